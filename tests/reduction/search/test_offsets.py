"""An error is measured against what varies, whatever a field's offset and its unit."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx

import fem_lagrom as fl
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.products import l2_matrix

TIMES = np.linspace(0, 2, 21)
MESH = fd.UnitIntervalMesh(32)
pytestmark = pytest.mark.filterwarnings("error::fem_lagrom.LimitWarning")


class Rod(fl.Equation):
    """Heat diffuses from a hot spot of 5 degrees. The ends are insulated, or held."""

    parameters = {"k": 0.01}
    stiff = True

    def __init__(self, ambient, is_held=False):
        self.ambient = fd.Constant(ambient)
        self.is_held = is_held
        super().__init__(MESH)

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", 1)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, self.ambient, "on_boundary")] if self.is_held else []

    def spot(self, width=50):
        return 5 * fd.exp(-fd.Constant(width) * (fd.SpatialCoordinate(self.mesh)[0] - 0.4) ** 2)

    def initial_state(self):
        return {"u": self.ambient + self.spot()}

    def rhs(self, fields, tests):
        return -self.k * fd.inner(fields.u.dx(0), tests.u.dx(0)) * dx


class Species(Rod):
    """A vector holds the temperature, a trace of a second species, and a constant."""

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", 1, dim=3)

    def initial_state(self):
        return {"u": fd.as_vector([self.ambient + self.spot(), 1e-8 * self.spot(200), 7])}


def nodal_errors(model, basis, run):
    """The error of each component over its standard deviation, computed from nodal values."""
    rows = model.solve(model.initial, run.times).coefficients
    ours = np.array([basis.reconstruct(a).dat.data_ro for a in rows])
    truth = np.array([state.dat.data_ro for state in run])
    gaps = np.sqrt(np.mean((ours - truth) ** 2, axis=(0, 1)))
    return gaps / np.maximum(truth.std(axis=(0, 1)), 1e-10 * np.abs(truth).max(axis=(0, 1)))


def accurate_run(equation):
    return fl.FullOrderModel(equation, step=0.005).run(TIMES)


@pytest.mark.parametrize("is_held", [False, True])
def test_an_offset_changes_nothing_in_reduce(is_held):
    results = []
    for ambient in (0, 293.15, 1e5):
        rod = Rod(ambient, is_held)
        result = fl.reduce(rod, TIMES, parameters={"k": (0.01, 0.05)}, progress=False)
        assert nodal_errors(result.model, result.basis, accurate_run(rod)) < 2 * result.error
        results.append(result)
    assert all(result.meets_tolerance for result in results)
    assert len({result.model.rank for result in results}) == 1
    assert [result.error for result in results] == pytest.approx([results[0].error] * 3, rel=0.05)


@pytest.mark.parametrize("is_held", [False, True])
def test_galerkin_states_the_error_in_what_varies_and_an_offset_costs_no_mode(is_held):
    stated = []
    for ambient in (0, 293.15, 1e5):
        run = fl.FullOrderModel(Rod(ambient, is_held)).run(TIMES)
        basis = fl.POD().fit(run, 2)
        model = fl.galerkin(run.equation, basis)
        truth = accurate_run(run.equation)
        assert model.limits.error == pytest.approx(nodal_errors(model, basis, truth), rel=0.1)
        stated.append(model.limits.error)
    assert stated[2] == pytest.approx(stated[1], rel=0.02)
    assert stated[1] < stated[0]


def test_explicit_steps_resolve_what_varies():
    rod = Rod(1e5)
    run = fl.FullOrderModel(rod, scheme="explicit").run(TIMES)
    assert np.abs(run.states.values - accurate_run(rod).states.values).max() < 1e-3


ROD = """
import firedrake as fd
import fem_lagrom as fl

class Rod(fl.Equation):
    parameters = {"k": 0.01, "ambient": 1.0}
    stiff = True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", 1)

    def initial_state(self):
        (x,) = fd.SpatialCoordinate(self.mesh)
        return {"u": self.ambient + 5 * fd.exp(-50 * (x - 0.4) ** 2)}

    def rhs(self, fields, tests):
        return -self.k * fd.inner(fields.u.dx(0), tests.u.dx(0)) * fd.dx
"""
CASE = """
equation = { name = "rod.py:Rod" }
mesh = { builder = "interval", arguments = { cells = 32 } }
snapshots = { stop = 2, count = 21 }
models = { bases = "l2", r = [2], regimes = "reconstructive" }
sweep = { parameter = "k", train = [0.01, 0.03], test = [0.02] }
"""


@pytest.mark.numbers_only
def test_a_study_states_the_same_errors_at_any_offset(tmp_path):
    (tmp_path / "rod.py").write_text(ROD)
    (tmp_path / "rod.toml").write_text(CASE)
    found = []
    for ambient in (293.15, 1e5):
        out = tmp_path / f"at{ambient:.0f}"
        done = fl.run_study(tmp_path / "rod.toml", out, parameters={"ambient": ambient})
        (row,) = done.tables["errors"]
        sweep = [each["error"] for each in done.tables["sweep"]]
        found.append([row["state_error"], row["u_relative_error"], row["projection_error"], *sweep])
    (basis,) = done.bases.values()
    model = fl.galerkin(done.snapshots.equation, basis)
    assert row["state_error"] == pytest.approx(nodal_errors(model, basis, done.snapshots), rel=0.1)
    assert found[1] == pytest.approx(found[0], rel=0.02)


def test_a_trace_and_a_constant_beside_a_large_component():
    equation = Species(293.15)
    run = accurate_run(equation)
    blocks = fl.POD().fit_blocks([run[:10], run[10:]], 6)
    for basis in (fl.POD().fit(run), fl.POD().fit(run, 6), blocks):
        assert nodal_errors(fl.galerkin(equation, basis), basis, run)[:2].max() < 2e-3
    result = fl.reduce(equation, TIMES, progress=False)
    assert "error in u[1]" in str(result)
    assert nodal_errors(result.model, result.basis, run).max() < 0.01


class Plasma(Rod):
    """A density diffuses beside a temperature. Their `unit`s differ, and `push` couples them."""

    state = ("n", "T")
    parameters = {"k": 0.01, "unit": 1e19, "heat": 1.0, "push": 0.0}
    signed = ("heat",)

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", 1) * fd.FunctionSpace(self.mesh, "CG", 1)

    def initial_state(self):
        return {"n": self.unit * self.spot(5), "T": self.heat * self.spot(200)}

    def rhs(self, fields, tests):
        diffusion = fields.n.dx(0) * tests.n.dx(0) + fields.T.dx(0) * tests.T.dx(0)
        return (self.push * fields.n * tests.T - self.k * diffusion) * dx


@pytest.mark.parametrize(("heat", "push"), [(1, 0), (0, 1e-19)])
def test_a_field_with_a_tiny_unit_keeps_its_accuracy(heat, push):
    equation = Plasma(0)
    equation.heat = heat
    equation.push = push
    run = accurate_run(equation)
    truth = np.array([state.sub(1).dat.data_ro for state in run])
    basis = fl.POD().fit(run, 5)
    result = fl.reduce(equation, TIMES, progress=False)
    assert result.meets_tolerance
    for model, modes in ((fl.galerkin(equation, basis), basis), (result.model, result.basis)):
        rows = model.solve(model.initial, TIMES).coefficients
        ours = np.array([modes.reconstruct(a).sub(1).dat.data_ro for a in rows])
        assert np.sqrt(np.mean((ours - truth) ** 2)) / truth.std() < 1.5 * model.limits.error < 0.05


def test_round_off_from_another_field_is_not_taken_for_a_field():
    equation = Plasma(0)
    run = accurate_run(equation)
    equation.push = 1
    noise = np.random.default_rng(0).normal(size=(len(run), 33))
    run.states.values[:, 33:] = 1e-15 * equation.parameters["unit"] * noise
    basis = fl.POD().fit(run, 5)
    assert not basis.span.scales and basis.training_error(basis.coefficients) < 1e-3


def test_a_small_component_that_an_error_leaves_out_is_named():
    class Plane(fl.Equation):
        def function_space(self):
            return fd.VectorFunctionSpace(self.mesh, "DG", 0)

        def initial_state(self):
            x, y = fd.SpatialCoordinate(self.mesh)
            return {"u": fd.as_vector([x, 1e-8 * y])}

        def rhs(self, fields, tests):
            return -(fields.u[0] * tests.u[0] + 3 * fields.u[1] * tests.u[1]) * dx

    result = fl.reduce(Plane(fd.UnitSquareMesh(2, 2)), TIMES, progress=False)
    assert "small u[1]" in result.verdict and "small u[1]" in repr(result.model)


def test_a_model_follows_an_initial_state_that_changed_after_training(tmp_path):
    rod = Rod(0)
    fl.POD().fit(accurate_run(rod), 6).save(tmp_path / "basis.h5")
    basis = fl.Basis.load(tmp_path / "basis.h5", rod)
    assert fl.galerkin(rod, basis).limits.measured_on == "the training data"
    spot = rod.spot()
    rod.spot = lambda: 2 * spot
    model = fl.galerkin(rod, basis)
    assert nodal_errors(model, basis, accurate_run(rod)) < 1e-3
    assert "do not begin at its initial state" in repr(model)


def test_a_steady_solution_is_reduced():
    class Uniform(Rod):
        def initial_state(self):
            return {"u": self.ambient}

    result = fl.reduce(Uniform(293.15), TIMES, progress=False)
    assert result.model.rank == 1 and result.error < 1e-9


@pytest.mark.parametrize(("family", "degree"), [("RT", 1), ("Hermite", 3)])
def test_the_level_is_the_mean_also_where_the_unknowns_are_no_values(family, degree):
    mesh = fd.UnitSquareMesh(2, 2) if family == "RT" else MESH
    space = fd.FunctionSpace(mesh, family, degree)
    x = fd.SpatialCoordinate(mesh)
    state = fd.Function(space).project(x + fd.Constant([293, 0]) if family == "RT" else x[0] + 293)
    _, squares = Norm(space, l2_matrix(space)).run_squares(state.dat.data_ro[None])
    assert squares.sum() == pytest.approx(mesh.geometric_dimension / 12, rel=1e-3)


def own_runs(rod, values, is_stated, **options):
    """Exact solutions of the discrete equations, in which one cosine decays."""
    x = fd.Function(rod.space).interpolate(fd.SpatialCoordinate(MESH)[0]).dat.data_ro
    rate = 6 * 32**2 * (1 - np.cos(np.pi / 32)) / (2 + np.cos(np.pi / 32))
    runs = []
    for k in values:
        rows = np.outer(np.exp(-rate * k * TIMES), np.cos(np.pi * x))
        states = [fd.Function(rod.space, val=row) for row in rows]
        runs.append(
            fl.Snapshots(states, TIMES, parameters={"k": k} if is_stated else None, **options)
        )
    return runs


@pytest.mark.parametrize("has_equation", [False, True])
def test_own_runs_are_judged_only_at_known_parameter_values(has_equation, tmp_path):
    rod = Rod(0)
    options = {"equation": rod} if has_equation else {}

    def error(values, is_stated):
        fl.POD().fit(own_runs(rod, values, is_stated, **options), 1).save(tmp_path / "basis.h5")
        return fl.galerkin(rod, fl.Basis.load(tmp_path / "basis.h5", rod)).limits.error

    assert error([0.01, 0.05, 0.2], is_stated=True) < 1e-5
    assert error([0.01], is_stated=False) < 1e-5
    for values in ([0.01, 0.05, 0.2], [0.011]):
        with pytest.warns(fl.LimitWarning, match="error is not known.*parameters={'k'"):
            assert error(values, is_stated=False) is None


def test_the_error_on_snapshots_with_no_equation_includes_what_the_basis_misses():
    run = accurate_run(Rod(0))
    own = fl.Snapshots(list(run), TIMES, parameters=run.parameters)
    with warnings.catch_warnings(action="ignore"):
        errors = [fl.galerkin(run.equation, fl.POD().fit(r, 1)).limits.error for r in (run, own)]
    assert errors[0] > 0.1 and errors[1] == pytest.approx(errors[0])
