"""Parameters that are not plain factors of the right-hand side, and the limits of a model."""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, inner, pi, sin
from hypothesis import given
from hypothesis import strategies as st

import fem_lagrom as fl
from fem_lagrom.equation.equation import temporary_parameters
from fem_lagrom.models.variation import Variation
from fem_lagrom.reduction.galerkin.interpolation import interpolate, through_points

TIMES = np.linspace(0, 1, 11)
MESH = fd.UnitIntervalMesh(12)
X = fd.SpatialCoordinate(MESH)[0]


class Bar(fl.Equation):
    """capacity u_t = u_xx / 10 + source, with the parameter p wherever a subclass puts it."""

    parameters, stiff = {"p": 1.0}, True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 1)

    def initial_state(self):
        return {"u": fd.cos(pi * X)}

    def source(self, fields):
        return X

    def rhs(self, fields, tests):
        return (self.source(fields) * tests.u - 0.1 * fields.u.dx(0) * tests.u.dx(0)) * dx


def bar(**members):
    return type("Bar", (Bar,), members)(MESH)


def run_at(equation, p, times=TIMES):
    equation.p = p
    return fl.FullOrderModel(equation, scheme="imex", step=0.02).run(times)


def excess_error(model, basis, truth):
    """The model's error in the first field, over that of the truth's own projection."""
    errors = []
    for rows in (model.solve(model.initial, TIMES).coefficients, basis.project(truth)):
        pairs = zip(truth, map(basis.reconstruct, rows), strict=True)
        gaps = [fd.errornorm(*(state.subfunctions[0] for state in pair)) for pair in pairs]
        errors.append(np.linalg.norm(gaps))
    return errors[0] / errors[1]


def smoothed(equation, fields):
    w, q = fd.TrialFunction(equation.space), fd.TestFunction(equation.space)
    return {"w": ((w * q + equation.p * w.dx(0) * q.dx(0) / 20) * dx == fields.u * q * dx, [])}


PLACES = {
    "initial state": {"initial_state": lambda e: {"u": exp(-e.p * X)}},
    "factor of the mass": {"mass": lambda e, f, t: e.p * f.u * t.u * dx},
    "inside the mass": {"mass": lambda e, f, t: f.u * (t.u + t.u.dx(0) / (30 + e.p * X)) * dx},
    "energy": {"energy": lambda e, f: (exp(e.p * X) * f.u**2 + e.p * f.u) * dx},
    "source": {"source": lambda e, f: sin(e.p * X)},
    "tied problem": {"tied_fields": smoothed, "source": lambda e, f: X - f.w**3},
    "Dirichlet data": {
        "boundary_conditions": lambda e: fd.DirichletBC(e.space, exp(-e.p * X), "on_boundary"),
        "initial_state": lambda e: {"u": exp(-e.p * X)},
    },
    "Function": {"source": lambda e, f: e.p + fd.Function(e.space).interpolate(e.p**2 * X)},
    "float": {"source": lambda e, f: fd.Constant(math.sqrt(e.p)) * sin(f.u)},
}


@pytest.mark.parametrize("place", PLACES)
def test_a_saved_model_follows_a_parameter(place, tmp_path):
    equation = bar(**PLACES[place])
    truth, *runs = (run_at(equation, p) for p in (1.7, 1.0, 2.0, 3.0))
    basis = fl.POD().fit(runs, energy=1 - 1e-9)
    with warnings.catch_warnings(action="error", category=fl.LimitWarning):
        fl.galerkin(equation, basis).save(tmp_path / "m.h5")
        model = fl.ReducedModel.load(tmp_path / "m.h5").with_parameters(p=1.7)
        run = model.solve(model.initial, TIMES)
    assert equation.parameters["p"] == 3.0
    states = np.array([basis.span.state(a) for a in run.coefficients])
    assert states == pytest.approx(truth.states.values, abs=3e-3)
    assert run.energy == pytest.approx(truth.energy, rel=2e-3, abs=1e-4)
    r = model.rank - 1
    sliced = fl.ReducedModel.load(tmp_path / "m.h5")[:r].with_parameters(p=1.7)
    assert sliced.tendency(sliced.initial) == pytest.approx(model[:r].tendency(model[:r].initial))


def test_factors_need_no_range_and_other_parameters_are_refused():
    equation = bar(**PLACES["factor of the mass"], energy=lambda e, f: e.p**2 * f.u**2 * dx)
    model = fl.galerkin(equation, fl.POD().fit(run_at(equation, 1.0), 3), check=False)
    heavy, a = model.with_parameters(p=50), model.initial
    assert heavy.tendency(a) == pytest.approx(model.tendency(a) / 50)
    assert heavy.energy(a) == pytest.approx(2500 * model.energy(a))

    equation = bar(**PLACES["source"])
    basis = fl.POD().fit(run_at(equation, 1.0), 3)
    with pytest.raises(fl.InputError, match=r"fixed at p = 1.*parameters="):
        fl.galerkin(equation, basis).with_parameters(p=2)
    model = fl.galerkin(equation, basis, parameters={"p": (1, 3)}, check=False)
    with temporary_parameters(equation, {"p": 2.5}):
        direct = fl.galerkin(equation, basis, check=False)
    assert model.with_parameters(p=2.5).tendency(a) == pytest.approx(direct.tendency(a), abs=1e-6)
    with pytest.raises(fl.InputError, match="interpolated for p from 1 to 3"):
        model.with_parameters(p=40)
    with pytest.raises(fl.InputError, match="range of p"):
        fl.galerkin(equation, basis, parameters={"p": (3, 1)})


def test_a_parameter_that_moves_a_jump_stays_in_a_quadrature_rule():
    equation = bar(source=lambda e, f: fd.conditional(e.p / 4 > X, 1.0, 0.0))
    truth, *runs = (run_at(equation, p) for p in (1.7, 1.0, 2.0, 3.0))
    basis = fl.POD().fit(runs, 8)
    model = fl.galerkin(equation, basis).with_parameters(p=1.7)
    assert model.system.rules
    assert excess_error(model, basis, truth) < 2


def test_after_a_spin_up_the_start_lies_between_those_of_the_runs():
    equation = bar(source=lambda e, f: e.p * X)
    truth, *runs = (run_at(equation, p, TIMES[5:]) for p in (1.7, 1.0, 3.0))
    basis = fl.POD().fit(runs, 4)
    model = fl.galerkin(equation, basis)
    assert model.initial == pytest.approx(basis.project(runs[1][0]))
    assert model.with_parameters(p=1.7).initial == pytest.approx(basis.project(truth[0]))

    equation = bar(**PLACES["initial state"])
    model = fl.galerkin(equation, fl.POD().fit(run_at(equation, 1.0, TIMES[5:]), 2), check=False)
    with pytest.warns(fl.LimitWarning, match="initial state depends on p"):
        model.with_parameters(p=2)


def test_a_mapped_cavity_follows_its_width():
    """Stokes flow in [0, p] x [0, 1], written on the unit square. The constraint holds p."""

    class Stretched(fl.Equation):
        state, multipliers, parameters = ("u", "q"), ("q",), {"p": 1.0}

        def function_space(self):
            velocity = fd.VectorFunctionSpace(self.mesh, "Lagrange", 2)
            return velocity * fd.FunctionSpace(self.mesh, "Lagrange", 1)

        def boundary_conditions(self):
            x, y = fd.SpatialCoordinate(self.mesh)
            return fd.DirichletBC(self.space.sub(0), [4 * x * (1 - x) * y, 0], "on_boundary")

        def rhs(self, fields, tests):
            u, v = (
                fd.grad(w) * fd.diag(fd.as_vector([1 / self.p, 1])) for w in (fields.u, tests.u)
            )
            return (fields.q * fd.tr(v) + tests.q * fd.tr(u) - 0.02 * inner(u, v)) * dx

    equation = Stretched(fd.UnitSquareMesh(4, 4))
    truth, *runs = (run_at(equation, p) for p in (1.3, 1.0, 1.5, 2.0))
    basis = fl.POD().fit(runs, 10)
    model = fl.galerkin(equation, basis).with_parameters(p=1.3)
    end = basis.reconstruct(model.solve(model.initial, TIMES).coefficients[-1])
    assert fd.errornorm(truth[-1].sub(0), end.sub(0)) < 0.005 * fd.norm(truth[-1].sub(0))
    assert excess_error(model, basis, truth) < 1.5


def test_a_saved_model_warns_outside_its_limits(tmp_path, capsys):
    from fem_lagrom.cli.predict import predict

    equation = bar(source=lambda e, f: e.p * X)
    runs = [run_at(equation, p) for p in (1.0, 3.0)]
    basis = fl.POD().fit(runs, 3)
    fl.galerkin(equation, basis).save(tmp_path / "m.h5")
    model = fl.ReducedModel.load(tmp_path / "m.h5")
    assert (model.limits.ranges, model.limits.span) == ({"p": (1, 3)}, (0, 1))

    errors = []
    for run in runs:
        own = model.with_parameters(**run.parameters)
        ours = map(basis.reconstruct, own.solve(own.initial, TIMES).coefficients)
        gaps = [fd.errornorm(*pair) for pair in zip(run, ours, strict=True)]
        level = fd.Constant(fd.assemble(run.mean() * fd.dx))
        errors.append(np.linalg.norm(gaps) / np.linalg.norm([fd.norm(u - level) for u in run]))
    assert model.limits.error == pytest.approx(max(errors), rel=1e-4)
    assert f"error {max(errors):.1e} on the training data" in repr(model)
    assert "error" not in repr(model[:2])

    with pytest.warns(fl.LimitWarning, match="p = 4 is outside"):
        model.with_parameters(p=4)
    with pytest.warns(fl.LimitWarning, match="outside the span"):
        model.solve(model.initial, [0, 2])
    with pytest.warns(fl.LimitWarning, match="far from every state"):
        model.solve(30 * model.initial, TIMES)
    with pytest.warns(fl.LimitWarning) as caught:
        predict(tmp_path / "m.h5", 2.0, tmp_path / "a.csv", ["p=4"])
    assert len(caught) == 2
    assert "on the training data" in capsys.readouterr().out


@given(low=st.floats(0.01, 1), ratio=st.floats(1.01, 300), percent=st.integers(0, 100))
def test_interpolation_meets_its_tolerance_on_any_range(low, ratio, percent):
    def sample(values):
        return {"a": np.array([1 / math.hypot(1, values["k"]), 1.0]), "constant": np.ones(1)}

    arrays, _, error = interpolate(sample, {"k": (low, ratio * low)})
    k = low * ratio ** (percent / 100)
    assert error < 1e-4
    assert "constant" not in arrays
    assert arrays["a"].at({"k": k}) == pytest.approx(sample({"k": k})["a"], abs=1e-4)


def test_interpolation_sees_through_symmetry_and_knows_where_it_holds():
    ranges, calls = {"x": (-1.0, 1.0), "y": (1.0, 2.0), "z": (1.0, 2.0)}, []

    def sample(values):
        calls.append(values)
        return {"a": np.array([1 + math.sin(math.pi * values["x"]) * values["y"]])}

    arrays, doubt, _ = interpolate(sample, ranges)
    variation, point = Variation(arrays, ranges, doubt), {"x": 0.3, "y": 1.2, "z": 1.9}
    assert len(calls) < 120
    assert variation.at(point)["a"] == pytest.approx(sample(point)["a"], abs=1e-5)
    assert variation.extrapolation_error(point | {"y": 3.0}) < 1e-3
    assert variation.extrapolation_error(point | {"x": 4.0}) > 1

    points = [dict(zip("xy", row, strict=True)) for row in np.random.default_rng(0).random((7, 2))]
    values = np.array([[math.exp(p["x"] * p["y"])] for p in points])
    assert np.array(list(map(through_points(points, values).at, points))) == pytest.approx(values)
