"""`fem-lagrom reduce`: its files, its resuming, and two ranks."""

import json
import re
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import typer
from helpers import TWO_RANKS, command

import fem_lagrom as fl
from fem_lagrom.cli import commands
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import header
from fem_lagrom.core.storage.locks import exclusive
from fem_lagrom.study.folder import full_runs

SMALL = ["mesh.arguments.cells=8", "snapshots.count=6", "stop=0.3"]
SETTINGS = [*SMALL, "reduce.parameters.viscosity=[0.1, 0.2]"]


def path_of(file):
    model = fl.ReducedModel.load(file).with_parameters(viscosity=0.13)
    return model.solve(model.initial, np.linspace(0, 0.3, 4)).coefficients


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("reduce") / "model.h5"
    commands.reduce("burgers", out, SETTINGS)
    return out


@pytest.fixture
def started(monkeypatch):
    """A list of the full runs that were begun. The run after `limit[0]` of them is interrupted."""
    runs, limit, record_run = [], [np.inf], full_runs.record_run

    def counted(*arguments, **options):
        if len(runs) >= limit[0]:
            raise KeyboardInterrupt
        runs.append(arguments)
        return record_run(*arguments, **options)

    monkeypatch.setattr(full_runs, "record_run", counted)
    return runs, limit


def test_it_writes_a_model_with_its_limits_basis_and_evidence(finished):
    limits, folder = fl.ReducedModel.load(finished).limits, finished.with_suffix(".reduce")
    assert limits.ranges["viscosity"] == (0.1, 0.2) and 0 < limits.error <= 0.01
    assert "within the tolerance" in (folder / "evidence.txt").read_text()
    assert (folder / "evidence.png").exists() and (folder / "basis.h5").exists()


def test_an_interrupted_command_repeats_no_run_and_gives_the_same_model(
    finished, started, tmp_path
):
    (runs, limit), out = started, tmp_path / "model.h5"
    limit[0] = 3
    with pytest.raises(KeyboardInterrupt):
        commands.reduce("burgers", out, SETTINGS)
    assert not out.exists()
    with pytest.raises(fl.InputError, match=r"differ in: .*snapshots\.stop"):
        commands.reduce("burgers", out, [*SETTINGS, "stop=0.2"])
    limit[0] = np.inf
    commands.reduce("burgers", out, SETTINGS)
    assert len(runs) == len(list(finished.with_suffix(".reduce").glob("run-*")))
    assert path_of(out) == pytest.approx(path_of(finished), abs=1e-12)


def test_a_finished_model_is_neither_made_again_nor_replaced(finished, started, capsys):
    before = finished.read_bytes()
    commands.reduce("burgers", finished, SETTINGS)
    assert "up to date" in capsys.readouterr().out
    with pytest.raises(fl.InputError, match="--overwrite"):
        commands.reduce("burgers", finished, [*SETTINGS, "reduce.tolerance=0.001"])
    assert not started[0] and finished.read_bytes() == before


def test_a_missed_tolerance_gives_status_3_each_time(finished, tmp_path, capsys):
    shutil.copytree(finished.with_suffix(".reduce"), tmp_path / "model.reduce")
    for ending in ("Wrote", "up to date"):
        with pytest.raises(typer.Exit) as stop:
            commands.reduce("burgers", tmp_path / "model.h5", [*SETTINGS, "max_rank=1"])
        printed = capsys.readouterr().out
        assert stop.value.exit_code == 3
        assert "above the tolerance" in printed and ending in printed


def test_a_folder_serves_one_reduction_at_a_time(tmp_path):
    folder = tmp_path / "model.reduce"
    with exclusive(folder, folder / ".lock"), pytest.raises(fl.InputError, match="Another reduc"):
        commands.reduce("burgers", tmp_path / "model.hdf5", SETTINGS, overwrite=True)


def test_the_runs_in_a_folder_of_format_1_are_reused(finished, started, tmp_path):
    """That format had another manifest, and its files recorded no origin."""
    folder = shutil.copytree(finished.with_suffix(".reduce"), tmp_path / "model.reduce")
    present = json.loads((folder / "reduction.json").read_text())
    study = header("study") | {key: present[key] for key in ("identity", "scoring")}
    earlier = header("reduction", present["case"]) | {"study": study, "model": None}
    (folder / "reduction.json").write_text(json.dumps(earlier))
    for path in folder.glob("*.h5"):
        with h5py.File(path, "r+") as file:
            del file.attrs["made_from"]
            seals.seal(file)
    commands.reduce("burgers", tmp_path / "model.h5", SETTINGS)
    assert not started[0]
    assert path_of(tmp_path / "model.h5") == pytest.approx(path_of(finished), abs=1e-12)


def test_bad_input_touches_no_file(tmp_path):
    (tmp_path / "mine.reduce").mkdir()
    (tmp_path / "mine.reduce/evidence.txt").write_text("Mine.")
    for name, settings, message in [
        ("mine.h5", SETTINGS, "never replace"),
        ("model.txt", SETTINGS, "must end in"),
        ("model.h5", [*SMALL, "reduce.parameters.nu=[1, 2]"], "Unknown parameter"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            commands.reduce("burgers", tmp_path / name, settings, overwrite=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["mine.reduce", "evidence.txt"]


def test_two_ranks_make_the_same_model(finished, tmp_path, environment):
    out, settings = tmp_path / "model.h5", [f"--set={setting}" for setting in SETTINGS]
    done = command("reduce", "burgers", "--out", out, *settings, prefix=TWO_RANKS, env=environment)
    assert done.returncode == 0, done.stderr
    assert len(re.findall("within the tolerance", done.stdout)) == 1
    assert path_of(out) == pytest.approx(path_of(finished), abs=1e-5)


def test_one_rank_alone_can_print_a_basis_of_many_snapshots(tmp_path, environment):
    (tmp_path / "script.py").write_text(
        "import firedrake as fd, numpy as np, fem_lagrom as fl\n"
        "space = fd.FunctionSpace(fd.UnitIntervalMesh(4), 'CG', 1)\n"
        "field = fd.Function(space).assign(1)\n"
        "basis = fl.POD().fit(fl.Snapshots([field] * 1100, np.arange(1100)), 1)\n"
        "if space.comm.rank == 0:\n"
        "    print(basis)\n"
        "space.comm.barrier()\n"
    )
    line = [*TWO_RANKS, sys.executable, tmp_path / "script.py"]
    done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=300)
    assert "100.00% captured" in done.stdout, done.stderr
