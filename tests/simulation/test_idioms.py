"""What modellers write, against exact values. The rod is insulated, so its mean is known."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import firedrake as fd
import numpy as np
import pyop2.global_kernel
import pytest
from firedrake import dx, grad, inner, sin
from helpers import rod

import fem_lagrom as fl
from fem_lagrom import forms
from fem_lagrom.equation.equation import discretise
from fem_lagrom.equation.observer import velocity_observer

pytestmark = pytest.mark.filterwarnings("error::fem_lagrom.SlowPathWarning")
SCHEMES = ["explicit", "imex", "implicit"]
SAMPLES = np.linspace(0, 1, 401)


def end_state(equation, end=1.0, **options):
    return fl.FullOrderModel(equation, **options).run([end])[0]


def mean(equation, end=1.0, **options):
    return fd.assemble(end_state(equation, end, **options) * dx)


def x_of(equation):
    return fd.SpatialCoordinate(equation.mesh)[0]


def uniform(equation, value):
    return fd.Function(equation.space).interpolate(value)


NUMBERS = {
    "interpolate": lambda e, u: uniform(e, 2 * x_of(e) * sin(e.t)),
    "literal": lambda e, u: math.sin(e.t),
    "Constant": lambda e, u: fd.Constant(sin(e.t)),
    "arithmetic on np.interp": lambda e, u: max(np.interp(e.t, SAMPLES, np.sin(SAMPLES)), 0.0),
}


@pytest.mark.parametrize("idiom", NUMBERS)
def test_a_source_that_turns_the_time_into_a_number_is_right_and_named(idiom):
    with pytest.warns(fl.SlowPathWarning, match=r"rhs turns the time .* line \d+ of test_idioms"):
        assert mean(rod(NUMBERS[idiom]), step=0.1) == pytest.approx(1 - math.cos(1), rel=1e-4)


def test_a_python_branch_on_the_time_is_seen_though_it_lies_between_the_probes():
    equation = rod(lambda e, u: 1.0 if 0.5 < float(e.t) < 0.6 else 0.0)
    with pytest.warns(fl.SlowPathWarning):
        assert mean(equation, tolerance=1e-4) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_switch_that_the_state_throws(scheme):
    equation = rod(lambda e, u: fd.conditional(u < 0.37, 1.0, 3.0))
    assert mean(equation, scheme=scheme) == pytest.approx(0.37 + 3 * 0.63, rel=2e-4)


def test_a_number_that_is_computed_from_the_state_follows_it():
    equation = rod(lambda e, u: -fd.assemble(u * dx), initial_state=lambda e: {"u": 1.0})
    with pytest.warns(fl.SlowPathWarning, match="from the fields"):
        assert mean(equation, step=0.1) == pytest.approx(1 / np.e, rel=1e-5)


def test_dirichlet_data_tied_loads_and_velocities_may_read_the_time_too():
    def tied_fields(e, fields):
        p, q = fd.TrialFunction(e.space), fd.TestFunction(e.space)
        return {"w": (p * q * dx == (fields.u + float(e.t)) * q * dx, [])}

    equation = rod(
        lambda e, u: 1.0,
        boundary_conditions=lambda e: fd.DirichletBC(e.space, float(e.t), "on_boundary"),
        tied_fields=tied_fields,
        velocity=lambda e, fields: fd.as_vector([float(e.t) * x_of(e)]),
    )
    with pytest.warns(fl.SlowPathWarning) as caught:
        state = end_state(equation, 0.5, step=0.1)
        observer = velocity_observer(discretise(equation))
    assert {str(w.message).split()[0] for w in caught} == {
        "boundary_conditions", "tied_fields", "velocity",
    }  # fmt: skip
    assert state.dat.data_ro == pytest.approx(0.5)
    assert equation.fields(state, 0.5).w.dat.data_ro == pytest.approx(1)
    assert observer(state.dat.data_ro, 0.5).max() == pytest.approx(0.5)


def test_new_numbers_are_not_compiled_again(monkeypatch):
    equation = rod(
        lambda e, u: math.exp(e.t) * x_of(e),
        boundary_conditions=lambda e: fd.DirichletBC(e.space, math.exp(e.t) * x_of(e), (1, 2)),
        initial_state=lambda e: {"u": x_of(e)},
    )
    with pytest.warns(fl.SlowPathWarning):
        model = fl.FullOrderModel(equation, step=0.05)
    model.run([0.1])
    load, kernels = pyop2.global_kernel.load, []
    monkeypatch.setattr(
        pyop2.global_kernel, "load", lambda *a, **k: kernels.append(a) or load(*a, **k)
    )
    assert fd.assemble(model.run([0.5])[0] * dx) == pytest.approx(math.exp(0.5) / 2)
    assert len(kernels) < 5  # The run has 50 stages, each with new numbers.


def test_a_value_that_the_user_caches_is_refused_when_it_would_be_stale():
    kept = cached_property(lambda e: fd.Constant(fd.cos(e.t)))
    with pytest.raises(fl.InputError, match="keeps the result"):
        end_state(rod(lambda e, u: e.kept, kept=kept), step=0.5)
    equation = rod(lambda e, u: e.kept, kept=cached_property(lambda e: fd.Constant(float(e.rate))))
    assert mean(equation, step=0.5) == pytest.approx(1)
    equation.rate = 2
    with pytest.raises(fl.InputError, match="cannot follow rate"):
        end_state(equation, step=0.5)


def test_a_run_sees_an_attribute_that_has_changed_since_the_last():
    equation = rod(lambda e, u: fd.Constant(e.power), power=1.0)
    model = fl.FullOrderModel(equation, step=0.5)
    assert model.run([1])[0].dat.data_ro == pytest.approx(1)
    equation.power = 3.0
    assert model.run([1])[0].dat.data_ro == pytest.approx(3)


def test_random_data_are_drawn_once():
    generator = np.random.default_rng(0)
    equation = rod(lambda e, u: fd.Constant(e.size * generator.normal()), size=1.0)
    model = fl.FullOrderModel(equation, step=0.5)
    assert np.array_equal(model.run([1]).states.values, model.run([1]).states.values)
    equation.size = 0.0
    assert not model.run([1]).states.values.any()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_spike_in_a_long_table_is_not_stepped_over(scheme):
    times = np.linspace(0, 1, 50_001)
    values = np.sin(3 * times)
    values[31_234] += 2e4
    equation = rod(lambda e, u: np.interp(e.t, times, values))
    assert mean(equation, scheme=scheme) == pytest.approx(np.trapezoid(values, times), rel=1e-4)


def test_a_saved_model_keeps_its_table(tmp_path):
    """u = g(t - rate) everywhere, if the source is the slope of the Dirichlet data g."""
    data = fl.Table([-2, -0.5, 0], [0, 0, 1])
    slope = fl.Table([-0.5, -0.5, 0, 0], [0, 2, 2, 0])
    equation = rod(
        lambda e, u: slope(e.t - e.rate),
        boundary_conditions=lambda e: fd.DirichletBC(e.space, data(e.t - e.rate), 1),
        initial_state=lambda e: {"u": fd.sin(fd.pi * x_of(e) / 2)},
    )
    times = np.linspace(0, 1.5, 16)
    run = fl.FullOrderModel(equation).run(times)
    assert fd.assemble(run[8] * fd.ds(1)) == pytest.approx(0.6)
    basis = fl.POD().fit(run, 2)
    fl.galerkin(equation, basis).save(tmp_path / "model.h5")
    model = fl.ReducedModel.load(tmp_path / "model.h5")
    state = basis.reconstruct(model.solve(model.initial, times).coefficients[8])
    assert fd.errornorm(run[8], state) < 1e-4


def test_a_table_of_a_field():
    """u' = -u below 1 and -1 above, so u falls from 2 to 1 and then decays."""
    loss = fl.Table([0, 0.5, 1], [0, 0.5, 1])
    equation = rod(lambda e, u: -loss(u), initial_state=lambda e: {"u": 2.0})
    assert mean(equation, 2.0) == pytest.approx(1 / np.e, rel=1e-3)


def test_a_long_sum_is_still_a_formula():
    def hats(e, u):
        return sum(fd.max_value(1 - abs(210 * e.t - k), 0) * k for k in range(1, 211))

    assert mean(rod(hats), step=0.25) == pytest.approx(105)


@pytest.mark.parametrize("is_assembled", [True, False])
def test_a_point_source(is_assembled):
    """With cold ends, a source q at 1/3 gives the peak 2 q / 9."""

    def rhs(e, fields, tests):
        points = fd.FunctionSpace(fd.VertexOnlyMesh(e.mesh, [[1 / 3]]), "DG", 0)
        delta = fd.interpolate(tests.u, fd.Cofunction(points.dual()).assign(1))
        source = e.rate * fd.assemble(delta) if is_assembled else delta
        return source - inner(grad(fields.u), grad(tests.u)) * dx

    equation = rod(
        None, rhs=rhs, boundary_conditions=lambda e: fd.DirichletBC(e.space, 0, "on_boundary")
    )
    if not is_assembled:
        with pytest.warns(fl.SlowPathWarning, match="assemble it first"):
            assert end_state(equation, 3, step=0.3).dat.data_ro.max() == pytest.approx(2 / 9)
        return
    run = fl.FullOrderModel(equation).run(np.linspace(0, 3, 31))
    assert run[30].dat.data_ro.max() == pytest.approx(2 / 9)
    basis = fl.POD(subtract_mean=False).fit(run, 2)
    model = fl.galerkin(equation, basis).with_parameters(rate=3.0)
    state = basis.reconstruct(model.solve(model.initial, [0, 3]).coefficients[-1])
    assert state.dat.data_ro.max() == pytest.approx(2 / 3, rel=1e-4)


def test_subdomain_data_limit_their_own_integral_alone():
    mesh = fd.UnitIntervalMesh(2)
    left = fd.SubDomainData(fd.SpatialCoordinate(mesh)[0] < 0.5)
    equation = rod(
        None,
        mesh,
        function_space=lambda e: fd.FunctionSpace(mesh, "DG", 0),
        rhs=lambda e, f, v: v.u * dx - f.u * v.u * dx(subdomain_data=left),
    )
    assert sorted(end_state(equation).dat.data_ro) == pytest.approx([1 - 1 / np.e, 1], rel=1e-4)


def test_coordinates_with_nodes_inside_the_cells():
    square = fd.PeriodicUnitSquareMesh(3, 3)
    coordinates = fd.Function(fd.VectorFunctionSpace(square, "DG", 1))
    mesh = fd.Mesh(coordinates.interpolate(3 * fd.SpatialCoordinate(square)))
    equation = rod(lambda e, u: -u * u, mesh, initial_state=lambda e: {"u": 1.0})
    assert end_state(equation).dat.data_ro == pytest.approx(0.5, rel=1e-4)


class Chain(fl.Equation):
    """A large steady field beside a tiny one that oscillates, and one that grows as t^5."""

    state, parameters = ("large", "tiny", "late"), {"size": 1.0}

    def function_space(self):
        constants = fd.FunctionSpace(self.mesh, "DG", 0)
        return constants * fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=2) * constants

    def initial_state(self):
        return {"large": 300.0, "tiny": [self.size, 0]}

    def rhs(self, fields, tests):
        rotation = 30 * inner(fd.perp(fields.tiny), tests.tiny)
        return (rotation + self.size * (1 - fields.tiny[0] / self.size) ** 2 * tests.late) * dx


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("size", [3e-7, 3e-18])
def test_each_field_is_held_to_the_tolerance(size, scheme):
    state = end_state(Chain(fd.UnitIntervalMesh(1), size=size), scheme=scheme)
    _, tiny, late = (part.dat.data_ro.ravel() / size for part in state.subfunctions)
    assert tiny == pytest.approx([np.cos(30), np.sin(30)], abs=1e-3)
    assert late == pytest.approx(1.5 - np.sin(30) / 15 + np.sin(60) / 120, rel=1e-3)


@pytest.mark.parametrize("scheme", ["imex", "implicit"])
def test_a_fluid_at_rest_under_gravity_takes_long_steps(scheme):
    """Its velocity is all round-off, which no step could hold to a relative tolerance."""

    class Resting(forms.NavierStokes):
        def rhs(self, fields, tests):
            return super().rhs(fields, tests) - 9.81 * tests.u[1] * dx

    shares = []
    model = fl.FullOrderModel(Resting(fd.UnitSquareMesh(3, 3)), scheme=scheme)
    velocity = model.run([1], progress=shares.append)[0].sub(0)
    assert fd.norm(velocity) < 1e-9
    assert len(shares) < 100


DIFFUSIVITIES = {"nonlinear": lambda e, u: u, "time-varying": lambda e, u: 1 + sin(e.t)}


@pytest.mark.parametrize("kind", DIFFUSIVITIES)
def test_stiff_diffusion_of_any_kind_needs_no_more_steps_on_a_finer_mesh(kind):
    counts = []
    for cells in (10, 160):
        equation, shares = rod(
            None,
            fd.UnitIntervalMesh(cells),
            rhs=lambda e, f, v: -DIFFUSIVITIES[kind](e, f.u) * f.u.dx(0) * v.u.dx(0) * dx,
            initial_state=lambda e: {"u": 1 + 1e-2 * fd.cos(fd.pi * x_of(e))},
        ), []  # fmt: skip
        state = fl.FullOrderModel(equation).run([0.2], progress=shares.append)[0]
        counts.append(len(shares))
    exponent = 0.2 + (kind == "time-varying") * (1 - np.cos(0.2))
    assert np.ptp(state.dat.data_ro) == pytest.approx(
        2e-2 * np.exp(-(np.pi**2) * exponent), rel=1e-2
    )
    assert counts[1] < 1.5 * counts[0] < 200


def restricted(e):
    return fd.RestrictedFunctionSpace(fd.FunctionSpace(e.mesh, "CG", 1), boundary_set=[1])


def switching(e):
    return [fd.DirichletBC(e.space, 0, 1 if float(e.t) < 0.5 else 2)]


REFUSALS = {
    "Steady problems": {"multipliers": ("u",)},
    "Steady problems are": {"mass": lambda e, f, v: fd.Constant(0) * f.u * v.u * dx},
    "nonlinear mass": {"mass": lambda e, f, v: (f.u + f.u**3) * v.u * dx},
    "time is not allowed in mass": {"mass": lambda e, f, v: (1 + float(e.t)) * f.u * v.u * dx},
    "Unknown cell tag '7'": {"rhs": lambda e, f, v: v.u * dx(7)},
    "Unknown interior facet tag '7'": {"rhs": lambda e, f, v: v.u("+") * fd.dS(7)},
    "RestrictedFunctionSpace": {"function_space": restricted},
    "same boundaries at all times": {"boundary_conditions": switching},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_solved_is_refused(message):
    with pytest.raises(fl.InputError, match=message), warnings.catch_warnings(action="ignore"):
        end_state(rod(lambda e, u: 1.0, **REFUSALS[message]), step=0.25)


MOVING = {
    "table": lambda t, x: fl.Table([1, 2, 3], [0, 1, 0])(100 * (t - 7.3) - x),
    "window": lambda t, x: fd.conditional(fd.And(t > 7.3 + x / 9, t < 7.31 + x / 9), 1.0, 0.0),
}


@pytest.mark.parametrize("kind", MOVING)
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_a_brief_pulse_that_moves_over_a_state_of_zero_is_released_whole(kind, scheme):
    equation = rod(lambda e, u: MOVING[kind](e.t, x_of(e)))
    assert mean(equation, 20, scheme=scheme) == pytest.approx(0.01, rel=1e-3)


def test_np_interp_keeps_its_values_beyond_the_ends():
    equation = rod(lambda e, u: np.interp(e.t, [0.25, 0.5], [1, 1], left=0, right=2))
    assert mean(equation) == pytest.approx(1.25, rel=1e-5)


@pytest.mark.parametrize("name", ["rate", "degree", "mesh", "parameters", "t"])
def test_what_the_forms_could_not_follow_cannot_be_assigned(name):
    with pytest.raises(fl.InputError, match=name):
        setattr(rod(lambda e, u: e.rate), name, fd.Constant(2.0))


def test_threads_that_share_an_equation_take_turns():
    equation = rod(lambda e, u: sin(e.t))
    with ThreadPoolExecutor(2) as pool:
        states = list(pool.map(lambda end: end_state(equation, end), (1, 2)))
    means = [fd.assemble(state * dx) for state in states]
    assert means == pytest.approx(1 - np.cos([1, 2]), rel=1e-4)


def test_one_sweep_of_a_preconditioner_is_called_inexact():
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.warns(UserWarning, match="applies its preconditioner only once"):
        end_state(rod(lambda e, u: e.rate), step=0.5, solver_parameters=options)


def test_a_mixed_formulation_steps_implicitly_and_a_pressure_does_not():
    class Smoothed(fl.Equation):
        state, multipliers = ("m", "u"), ("u",)

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "DG", 0) * fd.FunctionSpace(self.mesh, "DG", 0)

        def rhs(self, fields, tests):
            return ((1 - fields.u) * tests.m + (fields.u - fields.m) * tests.u) * dx

    equation = Smoothed(fd.UnitIntervalMesh(1))
    assert fl.FullOrderModel(equation).scheme == "implicit"
    assert fl.FullOrderModel(equation, step=0.1).scheme == "imex"
    assert end_state(equation).sub(0).dat.data_ro == pytest.approx(1 - np.exp(-1), rel=1e-4)
    assert fl.FullOrderModel(forms.NavierStokes(fd.UnitSquareMesh(3, 3))).scheme == "imex"
