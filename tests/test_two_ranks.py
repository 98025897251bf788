import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, SAMPLES, TWO_RANKS, command, study, without_timings

TINY = SAMPLES / "tiny.toml"


@pytest.mark.numbers_only
def test_a_study_matches_one_rank_and_its_files_open_on_one(tmp_path, environment):
    settings = ["bases='l2','lambda','alpha','random'", "snapshots.step=0.002"]
    arguments = [f"--set={setting}" for setting in settings]
    result = command(
        "study", TINY, "--out", tmp_path / "two", *arguments, prefix=TWO_RANKS, env=environment
    )
    assert result.returncode == 0, result.stderr
    serial = study(TINY, tmp_path / "one", *settings)
    parallel = study(TINY, tmp_path / "two", *settings)
    for score in (tmp_path / "two/scores").iterdir():
        score.unlink()
    reopened = study(TINY, tmp_path / "two", *settings)
    for table in (parallel, reopened):
        for ours, theirs in zip(without_timings(table), serial, strict=True):
            for key in (
                "psi_error",
                "ftle_error",
                "mean_energy",
                "projection_error",
                "forecast_skill",
            ):
                assert float(ours[key]) == pytest.approx(float(theirs[key]), rel=1e-6)
    one, two = (np.load(tmp_path / name / "means.npz") for name in ("one", "two"))
    assert two["ftle"] == pytest.approx(one["ftle"], abs=1e-8)


def test_constraints_closures_structures_and_loading(tmp_path, environment):
    script = [sys.executable, ROOT / "tests/on_any_ranks.py", tmp_path]
    for prefix in ((), TWO_RANKS):
        subprocess.run([*prefix, *script], env=environment, check=True, timeout=900)
    one, two = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2))
    for name in one:
        assert two[name] == pytest.approx(one[name], rel=1e-6, abs=1e-9), name


def test_an_error_on_one_rank_ends_all(tmp_path, environment):
    (tmp_path / "case.toml").write_text(TINY.read_text().replace("QuasiGeostrophic", "bad.py:Bad"))
    (tmp_path / "bad.py").write_text(
        "from fem_lagrom.forms import QuasiGeostrophic\n"
        "class Bad(QuasiGeostrophic):\n"
        "    def forcing(self): return 1 / (1 - self.mesh.comm.rank) * super().forcing()\n"
    )
    result = command(
        "study", tmp_path / "case.toml", "--out", tmp_path, prefix=TWO_RANKS, env=environment
    )
    assert result.returncode == 2
    assert "(rank 1): Line 3" in result.stderr
