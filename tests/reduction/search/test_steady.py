"""Steady equations, against closed forms and against plain Firedrake."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, ds, dx, grad, inner
from scipy.optimize import brentq
from scipy.special import ellipk

import fem_lagrom as fl
from fem_lagrom.cli import commands


class Steady(fl.Equation):
    steady = True
    degree = 1

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]


class Wall(Steady):
    """Two layers in series. Linear elements hold the solution exactly."""

    parameters = {"k": 1.0, "cold": 293.0, "flux": 0.0}

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, self.cold, 1)]

    def rhs(self, fields, tests):
        conductivity = fd.conditional(fd.SpatialCoordinate(self.mesh)[0] < 0.5, self.k, 2)
        return self.flux * tests.u * ds(2) - conductivity * fields.u.dx(0) * tests.u.dx(0) * dx

    def outputs(self, fields):
        return {"rise": fl.probe(fields.u, [1.0]) - fl.probe(fields.u, [0.0])}


WALL = {"k": (0.1, 10), "cold": (280, 300), "flux": (-5, 5)}


def rise(k, flux):
    return flux * (0.5 / k + 0.25)


class Bratu(Steady):
    """It has no solution beyond heat = 3.51."""

    parameters = {"heat": 1.0}
    degree = 3

    def rhs(self, fields, tests):
        return (self.heat * fd.exp(fields.u) * tests.u - fields.u.dx(0) * tests.u.dx(0)) * dx

    def outputs(self, fields):
        return {"peak": fl.probe(fields.u, [0.5])}


def peak(heat, bracket=(0, 4.79)):
    theta = brentq(lambda theta: theta - np.sqrt(2 * heat) * np.cosh(theta / 4), *bracket)
    return 2 * np.log(np.cosh(theta / 4))


class UpperBratu(Bratu):
    def initial_state(self):
        return {"u": 4 * fd.sin(np.pi * fd.SpatialCoordinate(self.mesh)[0])}


class AllenCahn(Bratu):
    """Beyond heat = pi^2, it has a positive solution, its negative, and zero."""

    parameters = {"heat": 15.0}

    def initial_state(self):
        return {"u": fd.sin(np.pi * fd.SpatialCoordinate(self.mesh)[0])}

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        return (self.heat * (u - u**3) * v - u.dx(0) * v.dx(0)) * dx


class Wind(Steady):
    """Its solutions are hardest on an edge of the ranges, where `eps` is least and `g` largest."""

    parameters = {"angle": 0.5, "eps": 0.1, "g": 1.0}
    signed = ("angle", "g")

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, self.g, 1), fd.DirichletBC(self.space, 0, 2)]

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        advection = fd.cos(self.angle) * u.dx(0) + fd.sin(self.angle) * u.dx(1)
        return ((1 - advection) * v - self.eps * inner(grad(u), grad(v))) * dx


class Darcy(fl.Equation):
    """The flux is x whatever k is, and the pressure is (1 - x^2) / 2k."""

    steady = True
    state = ("q", "p")
    parameters = {"k": 1.0}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", 1) * fd.FunctionSpace(self.mesh, "DG", 0)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space.sub(0), 0, 1)]

    def rhs(self, fields, tests):
        q, p = fields.q, fields.p
        return (p * tests.q.dx(0) - q * tests.q / self.k + (1 - q.dx(0)) * tests.p) * dx

    def outputs(self, fields):
        return {"mean": fields.p * dx}


class Floating(Steady):
    """A heated rod with no Dirichlet condition. With no `loss`, its constant is free."""

    parameters = {"k": 1.0, "outflow": 1.0, "loss": 0.0}
    degree = 2

    def boundary_conditions(self):
        return []

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        inside = (1 - self.loss * u) * v - self.k * u.dx(0) * v.dx(0)
        return inside * dx - self.outflow * v * ds(2)

    def outputs(self, fields):
        return {"end": fields.u * ds(2)}


class Lamp(Steady):
    parameters = {"a": 0.5, "b": 0.5}

    def rhs(self, fields, tests):
        x, y = fd.SpatialCoordinate(self.mesh)
        source = fd.exp(-8 * ((x - self.a) ** 2 + (y - self.b) ** 2))
        return (source * tests.u - inner(grad(fields.u), grad(tests.u))) * dx(degree=3)


class Cavity(Steady):
    """Its pressure is not listed as a multiplier."""

    state = ("u", "p")
    parameters = {"reynolds": 600.0}

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", 2) * fd.FunctionSpace(self.mesh, "CG", 1)

    def boundary_conditions(self):
        x, y = fd.SpatialCoordinate(self.mesh)
        lid = fd.as_vector([fd.conditional(y > 0.999, 4 * x * (1 - x), 0), 0])
        return [fd.DirichletBC(self.space.sub(0), lid, "on_boundary")]

    def residual(self, u, p, v, q):
        forces = inner(grad(u), grad(v)) / self.reynolds + inner(grad(u) * u, v)
        return (p * div(v) + div(u) * q - forces) * dx

    def rhs(self, fields, tests):
        return self.residual(fields.u, fields.p, tests.u, tests.p)

    def velocity(self, fields):
        return fields.u


def reduced(equation, ranges, **options):
    return fl.reduce(equation, parameters=ranges, tolerance=1e-3, progress=False, **options)


@pytest.fixture(scope="module")
def wall():
    equation = Wall(fd.UnitIntervalMesh(4))
    return equation, reduced(equation, WALL)


@pytest.fixture(scope="module")
def bratu():
    equation = Bratu(fd.UnitIntervalMesh(16))
    return equation, reduced(equation, {"heat": (0.1, 3.4)})


def test_a_full_run_gives_one_state_and_plain_numbers():
    run = fl.FullOrderModel(Wall(fd.UnitIntervalMesh(4), k=0.3, flux=2)).run()
    assert len(run) == 1
    assert run[0].dat.data_ro.min() == pytest.approx(293)
    assert run.outputs == {"rise": pytest.approx(rise(0.3, 2))}
    assert isinstance(run.outputs["rise"], float)


def test_a_saved_model_follows_a_coefficient_a_load_and_dirichlet_data(wall, tmp_path):
    _, result = wall
    assert result.meets_tolerance
    result.model.save(tmp_path / "wall.h5")
    model = fl.ReducedModel.load(tmp_path / "wall.h5")
    run = model.with_parameters(k=0.37, cold=285, flux=-2).run()
    assert run.outputs["rise"] == pytest.approx(rise(0.37, -2))
    assert run.sample("u", [[0.0], [0.5]]) == pytest.approx(np.array([285, 285 - 1 / 0.37]))
    assert not run.doubts
    with pytest.warns(fl.LimitWarning):
        assert "outside the range" in model.with_parameters(k=20).run().doubts[0]


def test_a_sweep_has_one_number_for_each_value(wall, bratu):
    k, flux = np.random.default_rng(0).uniform((0.1, -5), (10, 5), (300, 2)).T
    assert wall[1].model.sweep({"k": k, "flux": flux})["rise"] == pytest.approx(rise(k, flux))
    heat = np.linspace(0.1, 3.4, 12)
    peaks = bratu[1].model.sweep({"heat": heat})["peak"]
    assert peaks == pytest.approx(np.array(list(map(peak, heat))), rel=1e-3)


def test_the_evidence_prints_and_plots(wall):
    _, result = wall
    assert "check, worst of 20" in str(result)
    assert "t in" not in str(result)
    assert len(result.plot().axes) == 3


def test_a_nonlinear_model_is_smooth_in_its_parameter(bratu):
    """The training solution from which Newton's method starts changes along the way."""
    model = bratu[1].model
    for heat in np.linspace(0.2, 3.0, 9):
        ends = [model.with_parameters(heat=heat + h).run().outputs["peak"] for h in (0, 1e-8)]
        slope = (peak(heat + 1e-4) - peak(heat - 1e-4)) / 2e-4
        assert (ends[1] - ends[0]) / 1e-8 == pytest.approx(slope, rel=5e-3)


@pytest.mark.filterwarnings("ignore::fem_lagrom.LimitWarning")
def test_a_problem_with_no_solution_is_an_error(bratu):
    equation, result = bratu
    with pytest.raises(fl.DivergenceError, match="no solution of the reduced model, heat=4"):
        result.model.with_parameters(heat=4).run()
    with pytest.raises(fl.DivergenceError, match="no solution of Bratu, heat=4"):
        reduced(equation, {"heat": (1, 4)})
    assert equation.parameters["heat"] == 1


def test_a_sweep_lists_a_value_with_no_solution_and_keeps_the_others(bratu):
    with pytest.warns(fl.LimitWarning) as caught:
        sweep = bratu[1].model.sweep({"heat": [1, 4, 3]})
    assert any("no solution" in str(warning.message) for warning in caught)
    assert sweep["peak"] == pytest.approx([peak(1), np.nan, peak(3)], rel=1e-3, nan_ok=True)
    assert list(sweep.failures) == [1]
    assert "heat=4" in sweep.failures[1]


def test_a_model_stays_on_the_upper_branch():
    model = reduced(UpperBratu(fd.UnitIntervalMesh(16)), {"heat": (0.5, 3.4)}).model
    heat = np.linspace(0.5, 3.4, 20)
    upper = [peak(each, bracket=(4.8, 20)) for each in heat]
    assert model.sweep({"heat": heat})["peak"] == pytest.approx(upper, rel=1e-3)


def test_a_model_keeps_the_sign_of_the_initial_state():
    model = reduced(AllenCahn(fd.UnitIntervalMesh(16)), {"heat": (11, 100)}).model
    m = np.linspace(0.1, 0.9, 20)  # The solution is a multiple of Jacobi's sn with this parameter.
    heat = 4 * (1 + m) * ellipk(m) ** 2
    assert model.sweep({"heat": heat})["peak"] == pytest.approx(np.sqrt(2 * m / (1 + m)), rel=1e-3)


def test_an_initial_state_that_leads_to_several_branches_is_refused():
    class Fickle(AllenCahn):
        def initial_state(self):
            return {"u": fd.sign(40 - self.heat) * super().initial_state()["u"]}

    with pytest.raises(fl.InputError, match="several solutions at heat = 100"):
        reduced(Fickle(fd.UnitIntervalMesh(16)), {"heat": (11, 100)})


def test_the_checks_find_a_weakness_on_an_edge_of_the_ranges():
    equation = Wind(fd.UnitSquareMesh(10, 10))
    result = reduced(equation, {"angle": (-1.2, 1.2), "eps": (0.05, 1), "g": (-1, 2)})
    equation.eps = 0.05
    equation.g = 2
    for equation.angle in (-0.9, -0.3, 0.3, 0.7):
        truth = fl.FullOrderModel(equation).run()[0].dat.data_ro
        (a,) = result.model.with_parameters(**equation.parameters).run().coefficients
        gap = result.basis.reconstruct(a).dat.data_ro - truth
        assert np.std(gap) / np.std(truth) < 1.5 * result.error
    assert result.meets_tolerance


def test_a_pressure_is_reduced_though_its_flux_is_fixed():
    model = reduced(Darcy(fd.UnitIntervalMesh(4)), {"k": (1, 10)}).model
    assert model.sweep({"k": [1, 7]})["mean"] == pytest.approx([1 / 3, 1 / 21])


def test_a_free_constant_gets_zero_mean_if_the_loads_cancel():
    equation = Floating(fd.UnitIntervalMesh(4))
    assert fl.FullOrderModel(equation).run().outputs["end"] == pytest.approx(-1 / 3)
    model = reduced(equation, {"k": (0.1, 10)}).model
    assert model.with_parameters(k=2).run().outputs["end"] == pytest.approx(-1 / 6)
    equation.outflow = 1.01
    with pytest.raises(fl.InputError, match=r"no steady state.* add up to -0\.01"):
        fl.FullOrderModel(equation).run()
    equation.loss = 1
    end = fl.FullOrderModel(equation).run().outputs["end"]
    assert end == pytest.approx(1 - 1.01 / np.tanh(1), rel=1e-4)


def test_galerkin_on_a_pod_of_steady_runs():
    equation = Bratu(fd.UnitIntervalMesh(16))
    runs = []
    for equation.heat in np.linspace(0.5, 3, 8):
        runs.append(fl.FullOrderModel(equation).run())
    assert runs[-1].outputs["peak"] == pytest.approx(peak(3), rel=1e-6)
    model = fl.galerkin(equation, fl.POD().fit(runs, 4))
    assert model.limits.error < 1e-4
    run = model[:3].with_parameters(heat=1.7).run()
    assert run.outputs["peak"] == pytest.approx(peak(1.7), rel=1e-4)


def test_the_stated_error_holds_over_the_whole_box():
    equation = Lamp(fd.UnitSquareMesh(8, 8))
    result = reduced(equation, {"a": (0.2, 0.8), "b": (0.2, 0.8)})
    truth = fd.Function(equation.space)
    fields, tests = (type("Fields", (), {"u": u}) for u in (truth, fd.TestFunction(equation.space)))
    residual = equation.rhs(fields, tests)
    problem = fd.NonlinearVariationalProblem(residual, truth, equation.boundary_conditions())
    solver = fd.NonlinearVariationalSolver(problem)
    errors = []
    for equation.a, equation.b in np.random.default_rng(0).uniform(0.2, 0.8, (100, 2)):
        solver.solve()
        (a,) = result.model.with_parameters(**equation.parameters).run().coefficients
        gap = result.basis.reconstruct(a).dat.data_ro - truth.dat.data_ro
        errors.append(np.std(gap) / np.std(truth.dat.data_ro))
    assert result.error / 10 < max(errors) <= result.error <= 1e-3


def test_navier_stokes_flow_has_the_right_pressure():
    equation = Cavity(fd.UnitSquareMesh(8, 8))
    truth = fd.Function(equation.space)
    (u, p), (v, q) = fd.split(truth), fd.TestFunctions(equation.space)
    residual = equation.residual(u, p, v, q) + 1e-9 * p * q * dx  # The pressure gets zero mean.

    def errors(state):
        pairs = zip(state.dat.data_ro, truth.dat.data_ro, strict=True)
        return np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])

    result = reduced(equation, {"reynolds": (20, 600)})
    assert result.meets_tolerance
    for equation.reynolds in (33, 170, 410, 590):
        fd.solve(residual == 0, truth, equation.boundary_conditions())
        run = result.model.with_parameters(**equation.parameters).run()
        assert errors(result.basis.reconstruct(run.coefficients[0])).max() < 1e-3
    assert errors(fl.FullOrderModel(equation).run()[0]).max() < 1e-5  # It starts from rest.


def test_what_makes_no_sense_is_refused(wall):
    equation, result = wall
    model = result.model
    full = fl.FullOrderModel(equation)
    unsteady = type("Unsteady", (Wall,), {"steady": False})(equation.mesh)
    empty = {"rhs": lambda self, fields, tests: (1 - fields.u) * tests.u * ds}
    singular = type("Singular", (Wall,), empty)(equation.mesh)
    timed = {"boundary_conditions": lambda self: [fd.DirichletBC(self.space, self.t, 1)]}
    for call, message in [
        (lambda: full.run([0, 1]), "takes no times"),
        (lambda: model.run([0, 1]), "takes no times"),
        (lambda: fl.reduce(equation, [0, 1], parameters=WALL), "takes no times"),
        (lambda: fl.reduce(equation, WALL), "parameters={'k'"),
        (lambda: fl.reduce(unsteady, parameters=WALL), "needs times"),
        (lambda: fl.FullOrderModel(unsteady).run(), "needs times"),
        (lambda: fl.reduce(equation), "until a parameter varies"),
        (lambda: fl.reduce(equation, parameters=WALL, budget=10), "at least 40"),
        (lambda: fl.FullOrderModel(equation, step=0.1), "no time steps"),
        (lambda: model.solve(model.initial, [0, 1]), "does not evolve"),
        (lambda: model.ensemble(model.initial, [0, 1], 3), "does not evolve"),
        (lambda: fl.EddyViscosity(0.1).fit(model, result.basis, full.run()), "more modes"),
        (lambda: fl.coarsen(equation, fd.UnitIntervalMesh(2)), "coarse mesh itself"),
        (lambda: fl.FullOrderModel(singular).run(), "steady problem is singular"),
        (lambda: fl.FullOrderModel(type("Timed", (Wall,), timed)(equation.mesh)).run(), "the time"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            call()


def test_the_command_reduces_a_steady_case_and_a_study_refuses_it(tmp_path):
    case = tmp_path / "wall.toml"
    case.write_text(
        f'equation.name = "{__file__}:Wall"\nparameters.flux = 3\n'
        'mesh = {builder = "interval", arguments.cells = 4}\nreduce.parameters.k = [0.1, 10]\n'
    )
    commands.reduce(str(case), tmp_path / "wall.h5")
    run = fl.ReducedModel.load(tmp_path / "wall.h5").with_parameters(k=4).run()
    assert run.outputs["rise"] == pytest.approx(rise(4, 3))
    with pytest.raises(fl.InputError, match="For a steady equation, use `reduce`"):
        fl.run_study(str(case), tmp_path / "study")
