"""`fem-lagrom reduce`: its files, its resuming, and two ranks."""

import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import TWO_RANKS, command

import fem_lagrom as fl
from fem_lagrom.cli import commands, reduce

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
    runs, limit, record_run = [], [np.inf], reduce.record_run

    def counted(*arguments, **options):
        if len(runs) >= limit[0]:
            raise KeyboardInterrupt
        runs.append(arguments)
        return record_run(*arguments, **options)

    monkeypatch.setattr(reduce, "record_run", counted)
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
    with pytest.raises(fl.InputError, match=r"other values of: .*snapshots\.stop"):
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


def test_bad_input_touches_no_file(tmp_path):
    (tmp_path / "mine.reduce").mkdir()
    (tmp_path / "mine.reduce/notes.txt").write_text("Mine.")
    for name, settings, message in [
        ("mine.h5", SETTINGS, "in the way"),
        ("model.txt", SETTINGS, "must end in"),
        ("model.h5", [*SMALL, "reduce.parameters.nu=[1, 2]"], "Unknown parameter"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            commands.reduce("burgers", tmp_path / name, settings, overwrite=True)
    assert [path.name for path in tmp_path.rglob("*")] == ["mine.reduce", "notes.txt"]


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
