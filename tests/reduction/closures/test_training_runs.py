"""Closures on several runs, on the runs of a sweep, and on another solver's snapshots."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, pi, sin

import fem_lagrom as fl

TIMES = np.linspace(0, 1, 41)


class Rod(fl.Equation):
    """Its two modes sin(n pi x) decay at the rates k (n pi)^2."""

    parameters, degree, stiff = {"k": 0.1}, 3, True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]

    def initial_state(self):
        return {"u": self.exact(0.0, 0.0, 0.0)}

    def exact(self, k, loss, time):
        (x,) = fd.SpatialCoordinate(self.mesh)
        rates = {n: k * (n * pi) ** 2 + loss for n in (1, 2)}
        return sum(fd.Constant(np.exp(-rate * time)) * sin(n * pi * x) for n, rate in rates.items())

    def rhs(self, fields, tests):
        return -self.k * fields.u.dx(0) * tests.u.dx(0) * dx


def measured(equation, k, loss, times=TIMES):
    """The exact states of a rod that also loses heat, of which the equation knows nothing."""
    equation.k = k
    states = [fd.Function(equation.space).interpolate(equation.exact(k, loss, t)) for t in times]
    return fl.Snapshots(states, times, equation=equation)


def error(model, basis, run):
    truth = basis.project(run)
    gap = model.solve(truth[0], run.times).coefficients - truth
    return np.linalg.norm(gap) / np.linalg.norm(truth)


@pytest.fixture
def rod():
    return Rod(fd.UnitIntervalMesh(8))


def test_a_closure_uses_the_parameters_of_its_run_also_after_saving(rod, tmp_path):
    rod.k = 0.05
    fl.FullOrderModel(rod).run(TIMES).save(tmp_path / "run.h5")
    rod.k = 0.2
    run = fl.Snapshots.load(tmp_path / "run.h5", rod)[:30]
    assert run.simulated and run.parameters == {"k": 0.05}
    basis = fl.POD().fit(run, 2)
    closed = fl.Regression().fit(fl.galerkin(rod, basis, check=False), basis, run)
    assert closed.parameters == {"k": 0.05} and rod.parameters["k"] == 0.2
    assert error(closed, basis, run) < 1e-3


@pytest.mark.parametrize("closure", [fl.Regression(1e-8), fl.DataDrivenCorrection(0.0)], ids=repr)
def test_several_runs_of_another_solver_teach_what_the_equation_lacks(rod, closure):
    runs = [measured(rod, k, loss=0.7) for k in (0.05, 0.2)]
    unseen = measured(rod, 0.1, loss=0.7)
    basis = fl.POD().fit(runs, 2)
    plain = fl.galerkin(rod, basis, check=False)
    closed = closure.fit(plain, basis, runs)
    assert closed.operators()[1] - plain.operators()[1] == pytest.approx(-0.7 * np.eye(2), abs=0.01)
    assert error(closed, basis, unseen) < 1e-3 < 0.1 < error(plain, basis, unseen)


@pytest.mark.parametrize(
    "closure", [fl.EddyViscosity(), fl.Calibration(10), fl.Stochastic(iterations=4)], ids=repr
)
def test_closures_that_match_statistics_take_runs_of_unlike_lengths(rod, closure):
    runs = [measured(rod, 0.05, 0.7), measured(rod, 0.2, 0.7, TIMES[:25])]
    basis = fl.POD().fit(runs, 2)
    plain = fl.galerkin(rod, basis, check=False)
    closed = closure.fit(plain, basis, runs)

    def misfit(model):
        paths = [
            model.with_parameters(**run.parameters).solve(basis.project(run[0]), run.times)
            for run in runs
        ]
        return abs(sum(a.energy.mean() - b.energy.mean() for a, b in zip(paths, runs, strict=True)))

    assert misfit(closed) < misfit(plain)


def test_sparse_snapshots_of_another_solver_are_flagged(rod):
    run = measured(rod, 0.1, 0.7, TIMES[::10])
    basis = fl.POD().fit(run, 2)
    with pytest.warns(UserWarning, match="too far apart"):
        fl.Regression().fit(fl.galerkin(rod, basis, check=False), basis, run)


def test_an_earlier_run_of_a_sweep_is_refined_at_its_own_parameters(rod):
    full, rod.k = fl.FullOrderModel(rod), 0.05
    run = full.run(TIMES[::10])
    rod.k = 0.2
    exact = rod.exact(0.05, 0.0, TIMES[5])
    assert fd.errornorm(exact, full.refined(run, 2)[1]) < 1e-3
    assert rod.parameters["k"] == 0.2
