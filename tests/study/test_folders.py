"""A study never touches a file that it cannot prove it wrote, and never reuses a stale one."""

import errno
import fcntl
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import SAMPLES, rows, study

import fem_lagrom as fl
from fem_lagrom.core.checks import StudyWarning
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.study.scoring.sweep import error_rows

pytestmark = pytest.mark.numbers_only


def write_case(folder, equation="Burgers", builder="interval"):
    (folder / "case.toml").write_text(
        f'equation.name = "{equation}"\nsnapshots = {{ stop = 0.2, count = 9 }}\n'
        f'mesh = {{ builder = "{builder}", arguments.cells = 6 }}\n'
        'models = { r = 2, regimes = "reconstructive" }\n'
    )
    return folder / "case.toml"


@pytest.mark.parametrize("released", [False, True])
def test_overwriting_keeps_every_file_of_the_users(released, tmp_path):
    case = write_case(tmp_path)
    if released:
        shutil.copytree(SAMPLES / "v1/study", tmp_path, dirs_exist_ok=True)
    else:
        study(case, tmp_path)
    mine = ["models/mine.py", "bases/notes.h5", "restart/log.txt", "scores/x/y.h5", "errors.txt"]
    for name in mine:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    assert len(study(case, tmp_path, "seed=1", overwrite=True)) == 1
    assert [(tmp_path / name).read_text() for name in mine] == mine
    assert not (tmp_path / "models/predictive-alpha-0.1-none-r3.h5").exists()


@pytest.mark.parametrize("name", ["errors.csv", "snapshots.h5", "study.json", "means.npz"])
def test_a_strangers_file_with_one_of_our_names_is_refused(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(fl.InputError, match="never replace"):
        study(write_case(tmp_path), tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_a_quantity_that_is_edited_in_a_helper_is_not_reused(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from factor import SIZE\nfrom fem_lagrom.forms import Burgers\n"
        "class Scaled(Burgers):\n    def quantities(self, f): return {'u': SIZE * f.u}\n"
    )
    case = write_case(tmp_path, "mine.py:Scaled")
    (tmp_path / "factor.py").write_text("SIZE = 1\n")
    study(case, tmp_path / "out")
    (tmp_path / "factor.py").write_text("SIZE = 3\n")
    with pytest.raises(fl.InputError, match="Python files that its form imports"):
        study(case, tmp_path / "out")


def test_a_helper_named_like_one_of_our_folders_is_the_users(tmp_path):
    (tmp_path / "meshes.py").write_text("from firedrake import UnitIntervalMesh as line\n")
    (tmp_path / "mine.py").write_text(
        "import meshes\ndef build(cells): return meshes.line(cells)\n"
    )
    assert (
        study(write_case(tmp_path, builder="mine.py:build"), tmp_path / "out")[0]["status"] == "ok"
    )


def test_a_result_that_the_case_reads_is_not_overwritten(tmp_path):
    study(write_case(tmp_path), tmp_path / "out")
    before = (tmp_path / "out/fields.vtu").read_bytes()
    (tmp_path / "data.toml").write_text(
        'models = { r = 1, regimes = "reconstructive" }\n'
        'data = { file = ["out/f*.vtu", "later.vtu"], state = "u mean", times = [0, 1] }\n'
    )
    shutil.copy(tmp_path / "out/fields.vtu", tmp_path / "later.vtu")
    with pytest.raises(fl.InputError, match=r"reads .*fields\.vtu"):
        study(tmp_path / "data.toml", tmp_path / "out", overwrite=True)
    assert (tmp_path / "out/fields.vtu").read_bytes() == before


def test_a_file_system_with_no_locks(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(StudyWarning, match="no locks"):
        assert len(study(write_case(tmp_path), tmp_path / "out", "bases=l2,h1")) == 2


def test_a_sweep_is_judged_where_it_was_not_trained(tmp_path):
    sweep = ["sweep.parameter=viscosity", "sweep.train=0.05,0.2", "sweep.test=0.1", "r=2,6"]
    study(write_case(tmp_path), tmp_path / "out", *sweep)
    small, large = (row for row in rows(tmp_path / "out", "sweep.csv") if row["role"] == "test")
    assert float(large["projection_error"]) <= float(large["error"]) < 1e-3
    assert float(large["error"]) < float(small["error"]) / 10
    assert large["flag"] == ""


def test_a_sweep_flags_a_model_that_doubts_its_own_run(tmp_path):
    done = fl.run_study(write_case(tmp_path), tmp_path / "out")
    basis = fl.POD().fit(done.snapshots.until(0.1), 3)
    model = fl.galerkin(done.snapshots.equation, basis)
    with pytest.warns(fl.LimitWarning):
        (row,) = error_rows(basis, {3: model}, done.snapshots)
    assert "outside the span of this model" in row["flag"]


def test_a_stalled_run_of_a_sweep_is_not_ok(tmp_path):
    """A strong flux that jumps at zero holds the coefficient there, so the steps collapse."""
    done = fl.run_study(write_case(tmp_path), tmp_path / "out")
    basis = fl.POD().fit(done.snapshots, 1)
    model = fl.galerkin(done.snapshots.equation, basis, check=False)
    flux = ("where(gt(_j0, 0), -20, 20)",)
    rule = Rule("1", (), flux, np.array([[[0, 1.0]]]), np.empty((0, 1)), np.ones((1, 1, 1)))
    model = replace(model, system=replace(model.system, rules=(rule,)))
    (row,) = error_rows(basis, {1: model}, done.snapshots)
    assert (row["status"], row["error"]) == ("blew-up", None)
    assert "stalled" in row["flag"]


def test_a_bare_key_may_name_a_parameter_that_the_case_does_not_list(tmp_path):
    done = fl.run_study(write_case(tmp_path), tmp_path / "out", viscosity=0.2)
    assert done.snapshots.parameters["viscosity"] == 0.2
    with pytest.raises(fl.InputError, match="Unknown parameter 'nu'"):
        fl.run_study(write_case(tmp_path), tmp_path / "other", nu=0.2)
