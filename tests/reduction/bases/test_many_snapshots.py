"""Bases of more snapshots than a dense eigenproblem, or the memory, can take."""

import firedrake as fd
import numpy as np
import pytest
from helpers import SAMPLES, study, without_timings

import fem_lagrom as fl
from fem_lagrom.fem.fields import series
from fem_lagrom.fem.fields.series import FieldSeries


def travelling_waves(cells, count, decay=1, level=0.0):
    """Return 1,200 snapshots, and their eigenvalues. Wave k gives two, of 1 / (2 k^decay)^2."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "DG", 0)
    x = fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0]).dat.data_ro
    times, waves = np.arange(1200) / 1200, np.arange(1, count + 1)
    in_time, in_space = (np.exp(2j * np.pi * np.outer(each, waves)) for each in (-times, x))
    values = (in_time / waves**decay @ in_space.T).real + level
    snapshots = fl.Snapshots(FieldSeries(space, values, "u"), times)
    return snapshots, np.repeat(0.25 / waves ** (2 * decay), 2)


@pytest.mark.parametrize("centred", [False, True])
def test_the_leading_pairs_of_travelling_waves_and_the_rest_on_demand(centred):
    snapshots, exact = travelling_waves(100, 40, level=3 * centred)
    basis = fl.POD(subtract_mean=centred).fit(snapshots, 6)
    assert np.mean(basis.coefficients**2, axis=0) == pytest.approx(exact[:6], rel=1e-10)
    assert f"{exact[:6].sum() / exact.sum():.2%}" in repr(basis)
    assert basis.eigenvalues == pytest.approx(exact)


PRODUCTS = [fl.L2Product(), fl.LambdaProduct(), fl.AlphaProduct(10), fl.EnergyProduct()]


@pytest.mark.parametrize("product", PRODUCTS, ids=repr)
@pytest.mark.parametrize("centred", [False, True])
def test_blocks_from_a_file_give_the_same_basis(ocean, product, centred, tmp_path):
    equation, snapshots = ocean
    snapshots.save(tmp_path / "s.h5")
    method = fl.POD(product, subtract_mean=centred)
    whole = method.fit(snapshots, 4)
    streamed = method.fit_blocks(
        fl.Snapshots.load_in_blocks(tmp_path / "s.h5", equation, 8), 4, keep=40
    )
    assert streamed.error_bound < 1e-5
    assert streamed.eigenvalues[:4] == pytest.approx(whole.eigenvalues[:4], rel=1e-6)
    assert np.abs(streamed.coefficients) == pytest.approx(np.abs(whole.coefficients), abs=1e-3)
    assert streamed.times == pytest.approx(whole.times)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_bound_holds(seed):
    space, generator = (
        fd.FunctionSpace(fd.UnitIntervalMesh(60), "DG", 0),
        np.random.default_rng(seed),
    )
    values = generator.normal(size=(200, 60)) / np.arange(1, 61)
    snapshots = fl.Snapshots(FieldSeries(space, values, "u"), range(200))
    streamed = fl.POD().fit_blocks((snapshots[k : k + 20] for k in range(0, 200, 20)), 5, keep=7)

    def error(basis):
        return np.sqrt(1 - 60 * np.sum(basis.project(snapshots) ** 2) / np.sum(values**2))

    best = error(fl.POD().fit(snapshots, 5))
    assert best < error(streamed) < min(best + 2 * streamed.error_bound, 1.02 * best)
    assert streamed.error_bound < best


@pytest.mark.parametrize("horizon", [0.05, -0.07])
def test_a_basis_while_the_full_model_runs(ocean, horizon):
    full = fl.FullOrderModel(ocean[0], tolerance=1e-9, perturbation=1.0)
    times, ftle, method = (
        np.linspace(0.1, 0.5, 21),
        fl.FTLE(horizon, steps=4),
        fl.POD(fl.AlphaProduct(10)),
    )
    streamed = method.fit_blocks(full.run_in_blocks(times, 3, ftle=ftle), 3, keep=20)
    whole = method.fit(full.run(times, ftle=ftle), 3)
    assert streamed.eigenvalues[:3] == pytest.approx(whole.eigenvalues[:3], rel=1e-5)


def test_refined_snapshots_lie_on_the_same_run(ocean):
    equation, snapshots = ocean
    refined = fl.FullOrderModel(equation, tolerance=1e-9, perturbation=1.0).refined(
        snapshots[:9:2], 2
    )
    assert refined.states.values == pytest.approx(snapshots[:9].states.values, abs=1e-6)


@pytest.mark.numbers_only
def test_a_study_whose_snapshots_go_to_disk(tmp_path, monkeypatch):
    in_memory = study(SAMPLES / "tiny.toml", tmp_path / "a")
    monkeypatch.setattr(series, "machine_memory", lambda: 1e4)
    monkeypatch.setenv("FEM_LAGROM_SCRATCH", str(tmp_path / "nowhere"))
    with pytest.raises(fl.InputError, match="FEM_LAGROM_SCRATCH"):
        study(SAMPLES / "tiny.toml", tmp_path / "b")
    (tmp_path / "nowhere").mkdir()
    assert without_timings(study(SAMPLES / "tiny.toml", tmp_path / "b")) == without_timings(
        in_memory
    )
    assert not list((tmp_path / "nowhere").iterdir())


@pytest.mark.parametrize("size", [1, 4, 7])
def test_blocks_weigh_uneven_snapshots_as_one_run_does(size):
    generator = np.random.default_rng(size)
    space = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)
    times = np.cumsum(generator.lognormal(sigma=2, size=22))
    states = [fd.Function(space, val=row) for row in generator.normal(size=(22, 7))]
    snapshots = fl.Snapshots(states, times)
    whole = fl.POD().fit(snapshots, 4)
    basis = fl.POD().fit_blocks([snapshots[k : k + size] for k in range(0, 22, size)], 4)
    assert basis.eigenvalues[:4] == pytest.approx(whole.eigenvalues[:4], rel=1e-9)
    assert np.abs(basis.coefficients) == pytest.approx(np.abs(whole.coefficients), abs=1e-8)


@pytest.mark.parametrize(("cells", "waves", "stored"), [(100, 40, 80), (700, 300, 6)])
def test_a_file_keeps_the_eigenvalues_that_cost_little_and_their_whole_sum(
    cells, waves, stored, tmp_path
):
    snapshots, exact = travelling_waves(cells, waves)
    fl.POD().fit(snapshots, 6).save(tmp_path / "basis.h5")
    basis = fl.Basis.load(tmp_path / "basis.h5", snapshots.space)
    assert basis.eigenvalues == pytest.approx(exact[:stored])
    assert basis.spectrum.total == pytest.approx(exact.sum())


def test_more_modes_than_the_snapshots_hold_and_more_equal_eigenvalues_than_one_block():
    snapshots, exact = travelling_waves(100, 30, decay=0)
    with pytest.warns(UserWarning, match="Only 60 of 90 modes"):
        basis = fl.POD().fit(snapshots, 90)
    assert basis.eigenvalues == pytest.approx(exact)
    assert basis.training_error(basis.coefficients) < 1e-7
