"""Files from every released format version keep opening. Never regenerate samples/v1."""

import json
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import SAMPLES, gentle_ocean, rows, study

import fem_lagrom as fl
from fem_lagrom.meshes import basin

V1 = SAMPLES / "v1"


def test_the_model_layout_is_enough_to_run_it_with_h5py_alone():
    with h5py.File(V1 / "model.h5") as file:
        assert json.loads(file.attrs["case"])["title"] == "A tiny ocean"
        assert "firedrake" in json.loads(file.attrs["libraries"])
        values, a = json.loads(file.attrs["parameters"]), file["initial"][()]
        theta = {
            "1": 1,
            "(1 / reynolds)": 1 / values["reynolds"],
            "(1 / rossby)": 1 / values["rossby"],
        }
        theta["(1 / rossby) * wind"] = values["wind"] / values["rossby"]

        def value(term):
            return theta[term.attrs["formula"]] * (term["b"] + term["A"] @ a + term["B"] @ a @ a)

        tendency = np.linalg.solve(file["mass"], sum(map(value, file["terms"].values()))) + value(
            file["correction"]
        )
        centre, weight, damping = file["limiter"]
        tendency -= weight @ (a - centre) ** 2 * damping * (a - centre)
    assert fl.ReducedModel.load(V1 / "model.h5").tendency(a) == pytest.approx(tendency)


def test_version_1_objects_open_whole():
    equation, model = gentle_ocean(basin(3, 6)), fl.ReducedModel.load(V1 / "model.h5")
    run = fl.Trajectory.load(V1 / "trajectory.h5", model)
    assert model.solve(model.initial, run.times).coefficients == pytest.approx(run.coefficients)
    snapshots = fl.Snapshots.load(V1 / "snapshots.h5", equation)
    expected = np.load(V1 / "expected.npz")
    assert snapshots.energy == pytest.approx(expected["energy"])
    assert fd.assemble(snapshots.mean_ftle() * fd.dx) == pytest.approx(expected["ftle_integral"])
    basis = fl.Basis.load(V1 / "basis.h5", equation)
    assert basis.project(snapshots.until(0.3)) == pytest.approx(basis.coefficients)


@pytest.mark.numbers_only
def test_a_version_1_study_is_reused(tmp_path):
    shutil.copytree(V1 / "study", tmp_path, dirs_exist_ok=True)
    (reused,), (stored,) = study(V1 / "case.toml", tmp_path), rows(V1 / "study")
    assert {key: reused[key] for key in stored} == stored  # Even the timings are.


@pytest.mark.numbers_only
def test_a_version_1_restart_resumes(tmp_path, capsys):
    shutil.copytree(V1 / "interrupted", tmp_path, dirs_exist_ok=True)
    resumed, stored = study(V1 / "case.toml", tmp_path)[0], rows(V1 / "study")[0]
    assert "Full model (resumed)" in capsys.readouterr().err
    for key in ("u_error", "ftle_error"):
        assert float(resumed[key]) == pytest.approx(float(stored[key]), rel=1e-4)
