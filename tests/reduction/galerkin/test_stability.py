"""Reduced models of equations that plain Galerkin projection gets wrong."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, exp, pi

import fem_lagrom as fl
from fem_lagrom.models.short_runs import trial_run
from fem_lagrom.reduction.galerkin.empirical_quadrature import RuleTrainer, Selection


class Pair(fl.Equation):
    """Two fields on a line."""

    def __init__(self, cells=24, mesh=fd.UnitIntervalMesh, **parameters):
        self.x = fd.SpatialCoordinate(line := mesh(cells))[0]
        super().__init__(line, **parameters)

    def function_space(self):
        return fd.MixedFunctionSpace([fd.FunctionSpace(self.mesh, "Lagrange", 1)] * 2)


def errors(model, basis, run):
    """For each field, the relative error of its nodal values over the run."""
    ours = map(basis.reconstruct, model.solve(model.initial, run.times).coefficients)
    ours, theirs = (
        np.array([[part.dat.data_ro for part in state.subfunctions] for state in states])
        for states in (ours, run)
    )
    return np.sqrt(np.sum((ours - theirs) ** 2, axis=(0, 2)) / np.sum(theirs**2, axis=(0, 2)))


class PhaseField(Pair):
    """The Cahn-Hilliard equation, with its chemical potential as a multiplier."""

    state, multipliers, parameters = ("c", "mu"), ("mu",), {"width": 0.02}

    def initial_state(self):
        return {"c": 0.2 * cos(pi * self.x) + 0.1 * cos(2 * pi * self.x)}

    def mobility(self, c):
        return 1

    def rhs(self, fields, tests):
        c, mu = fields.c, fields.mu
        definition = (c**3 - c - mu) * tests.mu + self.width * c.dx(0) * tests.mu.dx(0)
        return (definition - self.mobility(c) * mu.dx(0) * tests.c.dx(0)) * dx


class DegeneratePhaseField(PhaseField):
    def mobility(self, c):
        return 1.05 - c**2


@pytest.mark.parametrize("kind", [PhaseField, DegeneratePhaseField])
def test_a_nonlinear_constraint_is_reduced(kind, tmp_path):
    equation, runs = kind(), []
    for equation.width in (0.02, 0.015, 0.025):
        runs.append(fl.FullOrderModel(equation, tolerance=1e-4).run(np.linspace(0, 0.5, 21)))
    basis = fl.POD().fit(runs[1:], 10)
    fl.galerkin(equation, basis).save(tmp_path / "m.h5")
    model = fl.ReducedModel.load(tmp_path / "m.h5").with_parameters(width=0.02)
    assert errors(model, basis, runs[0])[0] < 3e-3
    assert fl.verify_operators(equation, basis) < 1e-9


def test_a_nonlinear_constraint_that_lacks_its_multiplier_is_refused():
    class Sphere(PhaseField):
        def rhs(self, fields, tests):
            return (fields.mu * tests.c + (fields.c**2 - 1) * tests.mu) * dx

    with pytest.raises(fl.InputError, match="constraint of 'mu' cannot be reduced"):
        fl.reduce(Sphere(), [0, 1], progress=False)


def test_a_multiplier_that_does_work_keeps_the_energy_at_any_parameter():
    """The Camassa-Holm equation conserves the H1 norm of u, where m = u - length^2 u_xx."""

    class Peakons(Pair):
        state, multipliers, parameters = ("m", "u"), ("u",), {"length": 0.2}

        def initial_state(self):
            return {"m": exp(2 * cos(2 * pi * self.x)) / 5}

        def product(self, u, v):
            return (u * v + self.length**2 * u.dx(0) * v.dx(0)) * dx

        def energy(self, fields):
            return self.product(fields.u, fields.u)

        def rhs(self, fields, tests):
            m, u = fields.m, fields.u
            transport = m * (u * tests.m.dx(0) - u.dx(0) * tests.m) * dx
            return transport + m * tests.u * dx - self.product(u, tests.u)

    equation, runs = Peakons(mesh=fd.PeriodicUnitIntervalMesh), []
    for equation.length in (0.2, 0.15, 0.25):
        runs.append(fl.FullOrderModel(equation, step=0.005).run(np.linspace(0, 0.3, 16)))
    basis = fl.POD().fit(runs[1:], 10)
    model = fl.galerkin(equation, basis, projection="energy", step=1e-3).with_parameters(length=0.2)
    assert errors(model, basis, runs[0])[0] < 0.02
    for r in (3, 10):
        energy = model[:r].solve(model[:r].initial, runs[0].times).energy
        assert np.ptp(energy) < 1e-7 * energy[0]
    assert energy == pytest.approx(runs[0].energy, rel=1e-3)


class Wave(Pair):
    state, parameters = ("d", "v"), {"speed": 12.0}

    def boundary_conditions(self):
        return [fd.DirichletBC(part, 0, "on_boundary") for part in self.space]

    def initial_state(self):
        return {"d": self.x * (1 - self.x) * exp(-30 * (self.x - 0.3) ** 2)}

    def energy(self, fields):
        return (fields.v**2 + (self.speed * fields.d.dx(0)) ** 2) * dx

    def rhs(self, fields, tests):
        return (fields.v * tests.d - self.speed**2 * fields.d.dx(0) * tests.v.dx(0)) * dx


def test_a_string_needs_the_energy_projection_and_galerkin_says_so():
    equation = Wave()
    run = fl.FullOrderModel(equation).run(np.linspace(0, 0.25, 81))
    with pytest.warns(fl.LimitWarning, match="on its own training data.*projection='energy'"):
        fl.galerkin(equation, fl.POD().fit(run, 10))

    basis = fl.POD(fl.EnergyProduct()).fit(run, 18)
    with warnings.catch_warnings(action="error", category=fl.LimitWarning):
        model = fl.galerkin(equation, basis, projection="energy")
    assert errors(model, basis, run).max() < 0.03
    # The start is the state of least error in the energy, at every rank.
    for r in (6, 18):
        gap = fd.Function(equation.space).assign(run[0] - basis.reconstruct(model[:r].initial))
        lost = fd.assemble(equation.energy(equation.fields(gap)))
        assert model[:r].energy(model[:r].initial) + lost == pytest.approx(run.energy[0])


@pytest.fixture(scope="module")
def spinodal():
    """Fourth-order Cahn-Hilliard, in which terms that are reduced in two ways nearly cancel."""

    class Spinodal(fl.Equation):
        stiff = True

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "Hermite", 3)

        def initial_state(self):
            x = fd.SpatialCoordinate(self.mesh)[0]
            return {"u": 0.6 + 0.02 * cos(4 * pi * x) + 0.01 * cos(6 * pi * x)}

        def rhs(self, fields, tests):
            u, v = fields.u, tests.u
            well = (u * (1 - u) * (1 - 2 * u)).dx(0) * v.dx(0)
            return -(well + 8e-4 * u.dx(0).dx(0) * v.dx(0).dx(0)) * dx

    equation = Spinodal(fd.PeriodicUnitIntervalMesh(32))
    run = fl.FullOrderModel(equation, scheme="imex").run(np.linspace(0, 0.12, 21))
    return equation, fl.POD().fit(run, 7), run


@pytest.mark.parametrize("tolerance", [1e-5, 1e-3])
def test_a_sparse_rule_is_as_stable_as_every_point_and_costs_less(spinodal, tolerance):
    equation, basis, run = spinodal
    sparse, whole = (fl.galerkin(equation, basis, tolerance=t) for t in (tolerance, 0))
    assert sparse.system.rules[0].points < whole.system.rules[0].points / 2
    assert errors(sparse, basis, run) < 2 * errors(whole, basis, run) + 10 * tolerance
    ours, theirs = (trial_run(m, m.initial, 3 * run.times, np.inf) for m in (sparse, whole))
    assert not ours.has_failed
    assert ours.work < theirs.work


def test_a_rule_that_spoils_the_model_is_replaced(spinodal, monkeypatch):
    equation, basis, run = spinodal
    planted = [Selection(np.array([3, 40]), np.array([30.0, 30.0]), 1e-6)]
    monkeypatch.setattr(RuleTrainer, "selections", lambda _, t: planted if t else None)
    assert errors(fl.galerkin(equation, basis, check=False), basis, run) < 0.01


def test_a_rule_that_fails_only_after_the_training_times_is_replaced(monkeypatch):
    """Growth at the rate 3 is checked only by a term that is zero in all the snapshots."""

    class Capped(fl.Equation):
        def function_space(self):
            return fd.FunctionSpace(self.mesh, "DG", 0)

        def initial_state(self):
            return {"u": 1.0}

        def rhs(self, fields, tests):
            return (3 * fields.u - 9 * fd.max_value(fields.u - 30, 0)) * tests.u * dx

    equation = Capped(fd.UnitIntervalMesh(8))
    basis = fl.POD().fit(fl.FullOrderModel(equation).run(np.linspace(0, 1, 11)), 1)
    planted = [Selection(np.array([0]), np.array([0.1]), 1e-6)]
    monkeypatch.setattr(RuleTrainer, "selections", lambda _, t: planted if t else None)
    model = fl.galerkin(equation, basis, check=False)
    assert model.solve(model.initial, [0, 4]).coefficients[-1] == pytest.approx([45], rel=1e-3)


def test_the_automatic_step_follows_a_start_unlike_those_of_training():
    class PredatorAndPrey(fl.Equation):
        def function_space(self):
            return fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=2)

        def initial_state(self):
            return {"u": [1.1, 1.0]}

        def rhs(self, fields, tests):
            prey, predators = fields.u
            return (prey * (1 - predators) * tests.u[0] + predators * (prey - 1) * tests.u[1]) * dx

    equation, times = PredatorAndPrey(fd.UnitIntervalMesh(1)), np.linspace(0, 15, 16)
    basis = fl.POD(subtract_mean=False).fit(fl.FullOrderModel(equation).run(times), 2)
    model, start = fl.galerkin(equation, basis), np.linalg.solve(basis.span.modes.T, [9.0, 1.0])
    with pytest.warns(fl.LimitWarning, match="far from every state"):
        states = model.solve(start, times).coefficients @ basis.span.modes
    # Every exact orbit conserves this sum.
    assert np.sum(states - np.log(states), axis=1) == pytest.approx(10 - np.log(9), rel=1e-2)
