"""Outputs of full, reduced and coarse runs, against closed forms and Firedrake's own values."""

import re
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake import dS, ds, dx, grad, inner, pi, sin
from helpers import rod

import fem_lagrom as fl
from fem_lagrom.forms import NavierStokes

TIMES = np.linspace(0, 0.5, 11)


class Bar(fl.Equation):
    """u = exp(-k pi^2 t) sin(pi x) + exp(-4 k pi^2 t) sin(2 pi x), and w - c w'' = u."""

    parameters = {"k": 0.3, "c": 0.1, "speed": 2.0}
    degree = 3

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]

    def tied_fields(self, fields):
        w = fd.TrialFunction(self.space)
        q = fd.TestFunction(self.space)
        smoothing = (w * q + self.c * inner(grad(w), grad(q))) * dx
        return {"w": (smoothing == fields.u * q * dx, self.boundary_conditions())}

    def initial_state(self):
        (x,) = fd.SpatialCoordinate(self.mesh)
        return {"u": sin(pi * x) + sin(2 * pi * x)}

    def rhs(self, fields, tests):
        return -self.k * inner(grad(fields.u), grad(tests.u)) * dx

    def outputs(self, fields):
        u = fields.u
        (x,) = fd.SpatialCoordinate(self.mesh)
        return {
            "heat": 2 / self.speed**2 * (u * dx) + self.speed * self.t * fl.probe(x, 1.0),
            "loss": self.k * u.dx(0) * ds(1),
            "square": (u + 1) * fields.w * dx,
            "rough": fd.exp(u * sin(self.speed * x + self.t)) * dx(degree=8),
            "gap": fl.probe(u, [0.3]) - fl.probe(fields.w, [0.8]) / self.speed,
            "slope": fl.probe(fd.sqrt(x + u.dx(0) ** 2), [0.3]),
            "rate": self.k * self.speed,
        }


def exact(times, k=0.3, c=0.1, speed=2.0):
    """Return the outputs of the bar's exact solution, by Gauss's rule."""
    t = times[:, None]
    waves = np.pi * np.array([1, 2])
    sizes = np.exp(-k * waves**2 * t)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x = (nodes + 1) / 2

    def u(x):
        return sizes @ np.sin(np.multiply.outer(waves, x))

    def w(x):
        return sizes / (1 + c * waves**2) @ np.sin(np.multiply.outer(waves, x))

    return {
        "heat": 2 / speed**2 * sizes[:, 0] * 2 / np.pi + speed * times,
        "loss": k * sizes @ waves,
        "square": (u(x) + 1) * w(x) @ weights / 2,
        "rough": np.exp(u(x) * np.sin(speed * x + t)) @ weights / 2,
        "gap": u(0.3) - w(0.8) / speed,
        "slope": np.sqrt(0.3 + (sizes @ (waves * np.cos(0.3 * waves))) ** 2),
        "rate": np.full(len(times), k * speed),
    }


def assert_near(outputs, expected, tolerance):
    assert list(outputs) == list(expected)
    for name, values in expected.items():
        assert outputs[name] == pytest.approx(values, abs=tolerance * np.abs(values).max()), name


@pytest.fixture(scope="module")
def bar():
    equation = Bar(fd.UnitIntervalMesh(32))
    run = fl.FullOrderModel(equation, tolerance=1e-8).run(TIMES)
    basis = fl.POD().fit(run, 2)
    return equation, run, basis, fl.galerkin(equation, basis, parameters={"c": (0.05, 0.2)})


def test_a_full_run_has_the_exact_outputs_also_from_its_file(bar, tmp_path):
    equation, run, _, _ = bar
    assert_near(run.outputs, exact(TIMES), 1e-3)
    run.save(tmp_path / "run.h5")
    loaded = fl.Snapshots.load(tmp_path / "run.h5", Bar(equation.mesh, k=1.0))
    assert_near(loaded.outputs, run.outputs, 1e-12)
    assert_near(run[2:5].outputs, exact(TIMES[2:5]), 1e-3)


def test_a_reduced_run_follows_parameters_in_the_output_and_in_a_tied_field(bar):
    values = {"k": 0.5, "c": 0.17, "speed": 3.0}
    with pytest.warns(fl.LimitWarning, match="trained"):
        run = bar[3].with_parameters(**values).run(TIMES)
    assert_near(run.outputs, exact(TIMES, **values), 1e-3)


def test_a_truncated_model_gives_firedrakes_values_at_its_own_states(bar):
    equation, _, basis, model = bar
    run = model[:1].run(TIMES)
    states = fl.Snapshots(list(map(basis.reconstruct, run.coefficients)), TIMES, equation=equation)
    assert_near(run.outputs, states.outputs, 1e-6)
    assert np.abs(run.outputs["gap"] - exact(TIMES)["gap"]).max() > 0.05


def test_each_state_may_have_its_own_parameters(bar):
    model = bar[3]
    a = model.run(TIMES).coefficients
    c = np.array([0.06, 0.19])
    speed = np.array([1.0, 4.0])
    outputs = model.outputs([a, a], TIMES, {"c": c[:, None], "speed": speed[:, None]})
    for row in range(2):
        own = {name: values[row] for name, values in outputs.items()}
        assert_near(own, exact(TIMES, c=c[row], speed=speed[row]), 1e-3)
    beyond = model.outputs(a[0], 0.0, {"c": 50.0})
    assert np.isnan(beyond["gap"])
    assert beyond["loss"] == pytest.approx(exact(TIMES)["loss"][0], rel=1e-3)
    assert np.isnan(model.outputs(np.nan * a[0], 0.0)["rate"])


def test_a_saved_model_gives_its_outputs_with_no_firedrake(bar, tmp_path):
    bar[3].save(tmp_path / "bar.h5")
    script = (
        "import sys, numpy, fem_lagrom as fl\n"
        "model = fl.ReducedModel.load('bar.h5').with_parameters(c=0.17)\n"
        "numpy.savez('outputs', **model.run(numpy.linspace(0, 0.5, 11)).outputs)\n"
        "assert model.output_points['gap'].tolist() == [[0.3], [0.8]]\n"
        "assert 'firedrake' not in sys.modules\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert_near(np.load(tmp_path / "outputs.npz"), exact(TIMES, c=0.17), 1e-3)


def test_a_coarse_run_has_outputs(bar):
    model = fl.coarsen(bar[0], fd.UnitIntervalMesh(16), tolerance=1e-6).model
    assert_near(model.with_parameters(speed=3).run(TIMES).outputs, exact(TIMES, speed=3), 3e-3)


def test_a_changed_method_is_noticed():
    equation = rod(lambda e, u: 1.0, place=0.5, outputs=lambda e, f: {"s": fl.probe(f.u, e.place)})
    (x,) = fd.SpatialCoordinate(equation.mesh)
    state = fd.Function(equation.space).interpolate(x)
    run = fl.Snapshots([state], [0.0], equation=equation)
    assert run.outputs["s"] == pytest.approx([0.5])
    equation.place = 0.7
    assert run.outputs["s"] == pytest.approx([0.7])


BAD = {
    "outside the mesh": lambda e, f: {"s": fl.probe(f.u, [1.02])},
    "needs 1 coordinates": lambda e, f: {"s": fl.probe(f.u, [0.5, 0.5])},
    "one point": lambda e, f: {"s": fl.probe(f.u, [[0.5], [0.6]])},
    "each component": lambda e, f: {"s": fl.probe(grad(f.u), [0.5])},
    "Write the normal out": lambda e, f: {"s": fl.probe(fd.FacetNormal(e.mesh)[0], [1.0])},
    "must be one number": lambda e, f: {"s": f.u},
    "no test function": lambda e, f: {"s": fd.TestFunction(e.space) * dx},
    "Unknown boundary": lambda e, f: {"s": f.u * ds(7)},
    "dictionary": lambda e, f: [f.u * dx],
    "name must be text": lambda e, f: {"u": f.u * dx},
    "multiplied from the left": lambda e, f: {"s": (f.u * dx) / (f.u("+") * dS)},
    "inside the integral or the probe": lambda e, f: {"s": fl.probe(f.u, 0) * fl.probe(f.u, 1)},
    "turns t into a number": lambda e, f: {"s": (float(e.t) + f.u) * dx},
    "another mesh": lambda e, f: {"s": 1 * dx(fd.UnitIntervalMesh(2))},
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_output_is_refused_before_any_run(cause):
    with pytest.raises(fl.InputError, match=cause):
        fl.FullOrderModel(rod(lambda e, u: 1.0, outputs=BAD[cause]))


class Insulated(fl.Equation):
    """A warm spot in the middle of an insulated rod, at 300 K."""

    parameters = {"k": 0.02}
    stiff = True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", self.degree)

    def initial_state(self):
        (x,) = fd.SpatialCoordinate(self.mesh)
        return {"u": 300 + fd.exp(-100 * (x - 0.5) ** 2)}

    def rhs(self, fields, tests):
        return -self.k * inner(grad(fields.u), grad(tests.u)) * dx


class Watched(Insulated):
    def outputs(self, fields):
        return {
            "heat": fields.u * dx,
            "tilt": fl.probe(fields.u, [0.2]) - fl.probe(fields.u, [0.8]),
            "end": fl.probe(fields.u, [1.0]),
        }


def test_reduce_holds_a_faint_output_and_bears_a_constant_and_a_zero_one():
    mesh = fd.UnitIntervalMesh(30)
    options = {"parameters": {"k": (0.015, 0.03)}, "progress": False}
    result = fl.reduce(Watched(mesh), TIMES, **options)
    blind = fl.reduce(Insulated(mesh), TIMES, **options)
    assert result.meets_tolerance
    truth = fl.FullOrderModel(Watched(mesh, k=0.017), tolerance=1e-8).run(TIMES).outputs["end"]

    def error(model):
        ours = model.with_parameters(k=0.017).run(TIMES).outputs["end"]
        return np.sqrt(np.mean((ours - truth) ** 2)) / truth.std()

    assert error(result.model) < 0.01 < error(result.model[: blind.model.rank])
    for row in ("heat .* its value", "tilt .* as it is zero", "end .*% .*% .* its variation"):
        assert re.search(row, str(result))


class Channel(NavierStokes):
    """Stokes flow under a rising inflow, which ends as Poiseuille's."""

    parameters = {"viscosity": 1.0}

    def boundary_conditions(self):
        y = fd.SpatialCoordinate(self.mesh)[1]
        inflow = fd.as_vector([4 * y * (1 - y) * fd.tanh(4 * self.t), 0])
        return [fd.DirichletBC(self.space.sub(0), inflow, (1, 3, 4))]

    def rhs(self, fields, tests):
        friction = self.viscosity * inner(grad(fields.u), grad(tests.u))
        return (fields.p * fd.div(tests.u) + tests.p * fd.div(fields.u) - friction) * dx

    def outputs(self, fields):
        return {
            "drop": fl.probe(fields.p, [0, 0.5]) - fl.probe(fields.p, [1, 0.5]),
            "work": fields.p * fields.u[0] * ds(1),
            "flux": fields.u[0] * ds(2),
        }


def test_an_output_of_a_pressure_is_right_or_nan():
    equation = Channel(fd.UnitSquareMesh(3, 3))
    times = np.linspace(0, 3, 13)
    full = fl.FullOrderModel(equation).run(times)
    poiseuille = pytest.approx([8, 16 / 3, 2 / 3], rel=1e-3)
    assert [values[-1] for values in full.outputs.values()] == poiseuille
    coarse = fl.coarsen(equation, fd.UnitSquareMesh(2, 2), tolerance=1e-5).model.run(times)
    assert [values[-1] for values in coarse.outputs.values()] == poiseuille
    plain_pod = fl.galerkin(equation, fl.POD().fit(full, 2)).run(times)
    velocity = fd.Function(equation.space)
    velocity.sub(0).assign(full[-1].sub(0))
    for run in (plain_pod, fl.Snapshots([velocity], [3.0], equation=equation)):
        assert np.isnan([run.outputs["drop"], run.outputs["work"]]).all()
        assert run.outputs["flux"][-1] == pytest.approx(2 / 3)
