"""Files from every released format version keep opening. Never regenerate their samples."""

import json
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import SAMPLES, Heated, gentle_ocean, rows, study

import fem_lagrom as fl
from fem_lagrom.cli import commands
from fem_lagrom.meshes import basin

V1, V2, V3, V4 = (SAMPLES / name for name in ("v1", "v2", "v3", "v4"))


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
@pytest.mark.parametrize("samples", [V1, V2, V3], ids=["1", "2", "3"])
def test_an_earlier_study_gets_the_errors_of_a_new_one(samples, tmp_path):
    shutil.copytree(samples / "study", tmp_path / "old")
    (resumed,) = study(V1 / "case.toml", tmp_path / "old")
    (new,) = study(V1 / "case.toml", tmp_path / "new")
    (stored,) = rows(samples / "study")
    for key in ("u_error", "ftle_error", "mean_energy"):  # The stored model is scored again.
        assert float(resumed[key]) == pytest.approx(float(stored[key]), rel=1e-6)
    for key in ("projection_error", "state_error"):  # A new model takes other steps.
        assert float(resumed[key]) == pytest.approx(float(new[key]), rel=1e-3)
    assert float(resumed["projection_error"]) > 1.1 * float(stored["projection_error"])
    assert resumed["flag"] == new["flag"]


@pytest.mark.numbers_only
def test_a_version_4_study_is_reused_with_its_score(tmp_path):
    """The sample has only the files that differ from those of version 3, from which it was made."""
    for samples in (V3, V4):
        shutil.copytree(samples / "study", tmp_path, dirs_exist_ok=True)
    for document in ("means.npz", "fields.vtu", *tmp_path.glob("*.csv")):
        (tmp_path / document).unlink()
    (reused,) = study(V1 / "case.toml", tmp_path)
    with h5py.File(V4 / "study/scores/predictive-alpha-0.1-none-r3.h5") as file:
        stored = json.loads(file.attrs["row"])
    assert float(reused["speedup"]) == pytest.approx(stored["speedup"], rel=1e-8)


@pytest.mark.parametrize("version", [3, 4])
def test_the_full_runs_of_a_stored_reduction_are_reused(version, tmp_path, capsys):
    folder = shutil.copytree(V3 / "model.reduce", tmp_path / "model.reduce")
    if version == 4:  # This manifest has adopted the runs of version 3.
        shutil.copy(V4 / "reduction.json", folder)
        for name in ("basis.h5", "evidence.txt"):
            (folder / name).unlink()
    commands.reduce(str(V1 / "case.toml"), tmp_path / "model.h5", [])
    assert "read from the folder" in capsys.readouterr().err
    for run in (V3 / "model.reduce").glob("run-*.h5"):
        assert (folder / run.name).read_bytes() == run.read_bytes()
    assert json.loads((folder / "reduction.json").read_text())["format_version"] == 4
    assert fl.ReducedModel.load(tmp_path / "model.h5").limits.error < 0.01


@pytest.mark.numbers_only
@pytest.mark.parametrize("samples", [V1, V2], ids=["1", "2"])
def test_a_stored_restart_resumes(samples, tmp_path, capsys):
    shutil.copytree(samples / "interrupted", tmp_path, dirs_exist_ok=True)
    resumed, stored = study(V1 / "case.toml", tmp_path)[0], rows(V1 / "study")[0]
    assert "Full model (resumed)" in capsys.readouterr().err
    for key in ("u_error", "ftle_error"):
        assert float(resumed[key]) == pytest.approx(float(stored[key]), rel=1e-4)


def test_version_2_objects_open_whole():
    """The model has a quadrature rule, moving Dirichlet data and noise."""
    expected, model = np.load(V2 / "expected.npz"), fl.ReducedModel.load(V2 / "model.h5")
    assert model.system.rules and model.system.dirichlet and model.system.noise
    run = fl.Trajectory.load(V2 / "trajectory.h5", model)
    assert run.at(run.times) == pytest.approx(run.coefficients, rel=1e-8)
    assert model.with_parameters(rate=1.5).tendency(model.initial, 0.3) == pytest.approx(
        expected["tendency"]
    )

    basis = fl.Basis.load(V2 / "basis.h5", fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 2))
    assert basis.eigenvalues == pytest.approx(expected["eigenvalues"])
    assert [fd.assemble(mode * fd.dx) for mode in basis] == pytest.approx(expected["integrals"])
    assert set(basis.parameters["rate"]) == {1.0}

    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2, reorder=False), "RT", 1)
    (state,) = fl.Snapshots.load(V2 / "snapshots.h5", space)
    assert fd.errornorm(fd.SpatialCoordinate(space.mesh()), state) < 1e-12

    with xr.open_dataset(V2 / "ftle.nc") as result:
        (ridge, *_) = fl.ridges(result)
    (feature, *_) = json.loads((V2 / "ridges.geojson").read_text())["features"]
    assert np.mean(feature["geometry"]["coordinates"], axis=0) == pytest.approx(
        ridge.mean(axis=0), abs=0.1
    )


def test_a_version_3_model_opens_whole():
    """It has interpolated arrays, a start that follows them, multipliers' modes and a table."""
    model = fl.ReducedModel.load(V3 / "model.h5")
    assert model.limits.ranges == {"width": (0.015, 0.025), "capacity": (1, 1)}
    assert model.limits.span == (0, 0.2)
    assert all(rule.multipliers for rule in model.system.rules)
    stored = fl.Trajectory.load(V3 / "trajectory.h5", model)
    assert stored.model.parameters != model.parameters
    run = stored.model.solve(stored.model.initial, stored.times)
    assert run.coefficients == pytest.approx(stored.coefficients, abs=1e-7)
    with h5py.File(V3 / "trajectory.h5") as file:
        assert run.energy == pytest.approx(file["energy"][()])


@pytest.mark.numbers_only
def test_a_version_3_restart_resumes(tmp_path, capsys):
    shutil.copytree(V3 / "interrupted", tmp_path / "resumed")
    (resumed,) = study(V1 / "case.toml", tmp_path / "resumed")
    assert "Full model (resumed)" in capsys.readouterr().err
    (whole,) = study(V1 / "case.toml", tmp_path / "whole")
    assert float(resumed["u_error"]) == pytest.approx(float(whole["u_error"]), rel=1e-6)


def test_a_version_3_coarse_model_opens_whole():
    model, equation = fl.ReducedModel.load(V3 / "coarse-model.h5"), Heated(basin(2, 2))
    stored = fl.Trajectory.load(V3 / "coarse-trajectory.h5", model)
    run = model.solve(model.initial, stored.times)
    assert run.coefficients == pytest.approx(stored.coefficients, abs=1e-6)
    basis, a = fl.Basis.load(V3 / "coarse-basis.h5", equation), run.coefficients[-1]
    state = basis.reconstruct(a)
    assert basis.project(state) == pytest.approx(a, abs=1e-8)
    assert fd.assemble(state**2 / 2 * fd.dx) == pytest.approx(run.energy[-1])
