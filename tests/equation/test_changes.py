"""Whatever was changed or called before, an equation gives what a fresh copy of it gives."""

from itertools import cycle
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx
from helpers import rod

import fem_lagrom as fl
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.solvers.form_solver import FormSolver
from fem_lagrom.fem.solvers.gauges import free_constants
from fem_lagrom.reduction.galerkin.quantities import observers_of

pytestmark = pytest.mark.filterwarnings("error::fem_lagrom.SlowPathWarning")
TIMES = np.linspace(0, 0.2, 5)
OUTSIDE = {"loss": 1.0}  # The methods read this, but the equation does not hold it.
NUMBERS = ["heat", "inflow", "coupling", "strain", "weight", "start", "shown", "delay"]


class Rod(fl.Equation):
    """Each method reads an input of its own. Plain numbers become Constants, to share kernels."""

    parameters = {"k": 0.1}

    def __init__(self, mesh):
        super().__init__(mesh, 1)
        vars(self).update(dict.fromkeys(NUMBERS, 1.0))
        self.flux = fl.Table([0, 2], [1, 2])
        self.samples = np.ones(2)
        self.source = fd.Function(self.space).assign(1)
        self.gain = fd.Constant(1.0)
        self.side = 1

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def initial_state(self):
        return {"u": fd.Constant(self.start)}

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, fd.Constant(self.inflow), self.side)]

    def tied_fields(self, fields):
        p, q = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        return {"w": (p * q * dx == fd.Constant(self.coupling) * fields.u * q * dx, [])}

    def mass(self, fields, tests):
        return fd.Constant(self.heat) * fields.u * tests.u * dx

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        flux = self.flux(self.delay * self.t) + np.interp(self.t, [0, 1], self.samples)
        change = self.gain * self.source - fd.Constant(OUTSIDE["loss"]) * fields.w
        return (change * v - self.k * u.dx(0) * v.dx(0)) * dx + flux * v * ds

    def velocity(self, fields):
        (x,) = fd.SpatialCoordinate(self.mesh)
        return fd.as_vector([fd.Constant(self.strain) * x * (1 - x)])

    def energy(self, fields):
        return fd.Constant(self.weight) * fields.u**2 * dx

    def quantities(self, fields):
        return {"shown": fd.Constant(self.shown) * fields.u}


CHANGES = {name: lambda e, x, name=name: setattr(e, name, x) for name in [*NUMBERS, "k"]} | {
    "table": lambda e, x: setattr(e, "flux", fl.Table([0, 2], [1, x])),
    "array": lambda e, x: e.samples.fill(x),
    "new Function": lambda e, x: setattr(e, "source", fd.Function(e.space).assign(x)),
    "same Function": lambda e, x: e.source.assign(x),
    "Constant": lambda e, x: e.gain.assign(x),
    "global": lambda e, x: OUTSIDE.update(loss=x),
    "side": lambda e, x: setattr(e, "side", 3 - e.side),
    "stiff": lambda e, x: setattr(e, "stiff", not e.stiff),
}


def own_run(equation):
    states = np.random.default_rng(0).uniform(size=(len(TIMES), equation.space.dim()))
    states = [fd.Function(equation.space, val=row) for row in states]
    return fl.Snapshots(states, TIMES, equation=equation)


def reduced_run(equation, model):
    basis = fl.POD(fl.EnergyProduct()).fit(model.run(TIMES), 2)
    reduced = fl.galerkin(equation, basis, check=False)
    a = np.array([0.3, 0.7])
    return [*np.ravel(reduced.operators()[1]), *reduced.tendency(a, 0.1), reduced.energy(a)]


def coarse_slope(equation, model):
    coarse = fl.coarsen(equation, equation).model
    a = np.linspace(0.2, 0.9, coarse.rank)
    return [*coarse.initial, *coarse.tendency(a, 0.1), coarse.energy(a)]


CALLS = {
    "run": lambda e, model: model.run(TIMES).states.values,
    "ftle": lambda e, model: model.run([0], ftle=fl.FTLE(0.1)).ftle.values,
    "energy": lambda e, model: own_run(e).energy,
    "fields": lambda e, model: e.fields(own_run(e)[0]).w.dat.data_ro,
    "quantities": lambda e, model: observers_of(e)["shown"](own_run(e).states.values[0]),
    "galerkin": reduced_run,
    "coarsen": coarse_slope,
    "verify": lambda e, model: fl.verify_operators(e) < 1e-9,
}
SEEN_BY = {"strain": "ftle", "weight": "energy", "shown": "quantities", "coupling": "fields"}


@pytest.mark.parametrize("seed", [0])
def test_random_changes_and_calls_match_a_fresh_copy(seed):
    generator, mesh = np.random.default_rng(seed), fd.UnitIntervalMesh(4)
    equation, history = Rod(mesh), []
    model = fl.FullOrderModel(equation, step=0.05)
    others = cycle(generator.permutation(list(CALLS)))
    for name in generator.permutation(list(CHANGES)):
        # One call is sure to depend on the change. It also comes first, to fill the caches.
        calls = [next(others), SEEN_BY.get(name, "run")]
        CALLS[calls[1]](equation, model)
        history.append((name, generator.uniform(0.5, 1.5)))
        CHANGES[name](equation, history[-1][1])
        fresh = Rod(mesh)
        for change, value in history:
            CHANGES[change](fresh, value)
        for call in calls:
            expected = CALLS[call](fresh, fl.FullOrderModel(fresh, step=0.05))
            found = CALLS[call](equation, model)
            assert np.allclose(found, expected, rtol=1e-9, atol=1e-12), (history, call)
        assert discretise(equation) is discretise(equation)


def test_a_projection_and_an_old_run_see_what_was_replaced():
    """The heat in an insulated rod is the integral of the flux."""
    equation = rod(lambda e, u: e.flux(e.t), flux=fl.Table([0, 2], [1, 1]))
    run = fl.FullOrderModel(equation).run([0, 1, 2])
    assert run.energy == pytest.approx([0, 0.5, 2])
    basis = fl.POD().fit(run, 1)
    equation.flux = fl.Table([0, 2], [0, 6])
    model = fl.galerkin(equation, basis, check=False)
    end = basis.reconstruct(model.solve(model.initial, [0, 2]).coefficients[-1])
    assert end.dat.data_ro == pytest.approx(6, rel=1e-4)
    equation.energy = lambda fields: fields.u**2 * dx
    assert run.energy == pytest.approx([0, 1, 4])


def test_the_global_quadrature_degree_is_followed_and_reduced(monkeypatch):
    equation = rod(lambda e, u: fd.exp(-(u**2)), fd.UnitIntervalMesh(2))
    state = fd.Function(equation.space).interpolate(3 * fd.SpatialCoordinate(equation.mesh)[0])
    before = discretise(equation).load(state.dat.data_ro, 0.0).array.copy()
    form = equation.rhs(equation.fields(state), SimpleNamespace(u=fd.TestFunction(equation.space)))
    expected = fd.assemble(form, form_compiler_parameters={"quadrature_degree": 2}).dat.data_ro
    assert not np.allclose(before, expected)
    monkeypatch.setitem(fd.parameters["form_compiler"], "quadrature_degree", 2)
    assert discretise(equation).load(state.dat.data_ro, 0.0).array == pytest.approx(expected)
    assert not discretise(equation).irreducible
    assert fl.verify_operators(equation) < 1e-9


def test_a_global_quadrature_degree_reaches_firedrakes_solver_but_not_a_mean(monkeypatch):
    """The degree 0 integrates exp(x) as exp(1/2), and would give Simpson's end weights as 0."""
    mesh = fd.UnitIntervalMesh(1)
    (x,) = fd.SpatialCoordinate(mesh)
    constants, parabolas = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "CG", 2)
    mass = fd.exp(x) * fd.TrialFunction(constants) * fd.TestFunction(constants) * dx
    stiffness = assemble_matrix(
        fd.TrialFunction(parabolas).dx(0) * fd.TestFunction(parabolas).dx(0) * dx
    )

    def solution():
        return FormSolver(mass, [], [], "A mass", {"pc_type": "jacobi"}).solution_of(np.ones(1))

    assert solution() == pytest.approx(1 / (np.e - 1), rel=1e-3)
    monkeypatch.setitem(fd.parameters["form_compiler"], "quadrature_degree", 0)
    assert solution() == pytest.approx(np.exp(-0.5))
    (gauge,) = free_constants(stiffness, parabolas, np.empty(0, int))
    assert np.sort(gauge.integral) == pytest.approx([1 / 6, 1 / 6, 2 / 3])
