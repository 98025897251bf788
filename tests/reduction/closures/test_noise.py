"""The closures that carry noise, and every closure under the energy projection."""

import firedrake as fd
import numpy as np
import pytest
from helpers import field, rod

import fem_lagrom as fl
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.reduction.closures.training import memory_of

CLOSURES = [
    fl.EddyViscosity(), fl.DataDrivenCorrection(), fl.Calibration(20), fl.Regression(1e-3),
]  # fmt: skip


@pytest.mark.parametrize("closure", CLOSURES, ids=repr)
def test_closures_make_up_for_missing_friction_under_the_energy_projection(ocean, closure):
    equation, snapshots = ocean
    basis = fl.POD(fl.EnergyProduct()).fit(snapshots, 3)
    plain = fl.galerkin(equation, basis, projection="energy").with_parameters(reynolds=40)
    models = plain, closure.fit(plain, basis, snapshots)
    energies = [model.solve(model.initial, snapshots.times).energy.mean() for model in models]
    before, after = np.abs(energies - snapshots.energy.mean())
    assert after < before / 2


@pytest.fixture(scope="module")
def jittery():
    """A rod that only cools, and data that something unseen keeps at 2 with a deviation of 0.5."""
    equation, generator = rod(lambda e, u: -5 * u), np.random.default_rng(0)
    levels = [0.0]
    for kick in generator.normal(size=1999):
        levels.append(0.6 * levels[-1] + 0.8 * kick)
    values = np.outer(2 + 0.5 * np.array(levels), field(equation.space, 1.0).dat.data_ro)
    series = FieldSeries(equation.space, values, "state")
    snapshots = fl.Snapshots(series, 0.1 * np.arange(2000), equation=equation)
    basis = fl.POD().fit(snapshots, 1)
    return fl.galerkin(equation, basis), basis, snapshots


def test_the_stochastic_closure_has_the_datas_statistics_and_its_noise_is_seeded(jittery, tmp_path):
    model, times = fl.Stochastic(seed=3).fit(*jittery), np.arange(0, 4000, 0.5)
    first, second = model.ensemble(model.initial, times, 2)
    assert abs(first.coefficients.mean()) == pytest.approx(2, rel=0.05)
    assert first.coefficients.std() == pytest.approx(0.5, rel=0.1)
    assert abs(np.corrcoef(first.coefficients.T, second.coefficients.T)[0, 1]) < 0.1
    assert np.corrcoef(first.coefficients[1:].T, first.coefficients[:-1].T)[0, 1] > 0.2

    model.save(tmp_path / "m.h5"), second.save(tmp_path / "run.h5")
    loaded = fl.ReducedModel.load(tmp_path / "m.h5")
    assert loaded.solve(model.initial, times).coefficients == pytest.approx(first.coefficients)
    again = fl.Trajectory.load(tmp_path / "run.h5", loaded).at(times[700:705])
    assert again == pytest.approx(second.coefficients[700:705])


def test_a_stochastic_closure_that_adds_no_noise_says_so(jittery):
    plain, basis, data = jittery
    full = fl.FullOrderModel(data.equation)
    exact = full.run(np.linspace(0, 1, 21), initial=field(data.space, 1.0))
    with pytest.warns(fl.LimitWarning, match="added no noise"):
        assert fl.Stochastic(iterations=2).fit(plain, basis, exact).closure["renewal"] == 0


class Cells(fl.Equation):
    """One unknown in each cell, which only decays."""

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "DG", 0)

    def rhs(self, fields, tests):
        return -5 * fields.u * tests.u * fd.dx


@pytest.mark.parametrize("memory", [0.4, 1.2])
def test_the_stochastic_closure_bursts_for_as_long_as_the_data_do(memory):
    """The state turns quickly about a mean of zero. Its energy is a cosine of a known memory."""
    equation, times = Cells(fd.UnitIntervalMesh(6)), np.arange(0, 60, 0.025)
    phases = np.outer(times, [17.0, 21.0, 26.0])
    amplitude = np.sqrt(1 + 0.9 * np.cos(2 * np.pi * times / (6 * memory)))
    values = amplitude[:, None] * np.hstack([np.cos(phases), np.sin(phases)])
    data = fl.Snapshots(FieldSeries(equation.space, values, "state"), times, equation=equation)
    basis = fl.POD().fit(data, 6)
    model = fl.Stochastic().fit(fl.galerkin(equation, basis, step=0.005, check=False), basis, data)
    run = model.solve(model.initial, np.arange(0, 1000, 0.05))
    assert memory / 1.5 < memory_of(run.times, run.energy) < 1.5 * memory
    assert run.energy.mean() == pytest.approx(data.energy.mean(), rel=0.15)
    assert run.energy.std() == pytest.approx(data.energy.std(), rel=0.25)


def test_the_memory_of_a_cosine_is_a_sixth_of_its_period():
    times = np.linspace(0, 1, 4000) ** 1.2 * 600
    assert memory_of(times, 3 + np.cos(2 * np.pi * times / 6)) == pytest.approx(1, rel=0.01)
    assert np.isnan(memory_of(times, 0 * times + 3))


def test_a_regressions_ensemble_spreads_as_far_as_it_errs(jittery):
    model, (_, basis, snapshots) = fl.Regression().fit(*jittery), jittery
    start, lead = basis.coefficients[0], snapshots.times[:5]
    guess, *others = (run.coefficients[-1, 0] for run in model.ensemble(start, lead, 200))
    assert guess == pytest.approx(model.solve(start, lead).coefficients[-1, 0])
    ends = np.array([model.solve(a, lead).coefficients[-1] for a in basis.coefficients[:400]])
    errors = ends - basis.coefficients[4:404]
    assert np.median(np.abs(others - guess)) == pytest.approx(np.median(np.abs(errors)), rel=0.35)
