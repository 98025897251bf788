"""The multipliers of reduced models, against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, div, dx, exp, grad, inner, pi, sin

import fem_lagrom as fl
from fem_lagrom.models.modal.algebraic import COUPLED, EVOLVING, PASSIVE
from fem_lagrom.reduction.bases.fields import FieldBases

TIMES = np.linspace(0, 1, 11)


def spaces(mesh, *elements):
    return fd.MixedFunctionSpace([fd.FunctionSpace(mesh, *each) for each in elements])


def relative_error(exact, field):
    return np.sqrt(fd.assemble((field - exact) ** 2 * dx(degree=6))) / fd.norm(field)


class Piston(fl.Equation):
    """A piston drives an incompressible column against friction, and a tracer c decays in it."""

    state, multipliers = ("u", "p", "c"), ("p",)
    parameters = {"friction": 1.0}
    inputs = {"speed": fl.Table([0, 0.5, 1], [0, 1, 0.5])}

    def function_space(self):
        return spaces(self.mesh, ("CG", 2), ("DG", 1), ("DG", 0))

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space.sub(0), self.speed, 1)]

    def initial_state(self):
        return {"c": 1.0}

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        flow = fields.p * v.dx(0) + u.dx(0) * tests.p - self.friction * u * u * v
        return (flow - fields.c * tests.c) * dx


def test_a_pressure_follows_the_rate_of_unseen_dirichlet_data(tmp_path):
    """The pressure is (u' + friction u^2) (1 - x). Where u' jumps, it is the one before."""
    equation = Piston(fd.UnitIntervalMesh(4))
    run = fl.FullOrderModel(equation).run(TIMES)
    (x,) = fd.SpatialCoordinate(equation.mesh)
    assert relative_error(fd.Constant(2 + 0.6**2) * (1 - x), run[3].subfunctions[1]) < 1e-6
    FieldBases([run]).fit("separate", fl.L2Product(), 9).save(tmp_path / "basis.h5")
    basis = fl.Basis.load(tmp_path / "basis.h5", equation)
    assert basis.missing_parts == []
    model = fl.galerkin(equation, basis, check=False)
    assert sorted(model.system.roles) == [EVOLVING, EVOLVING, PASSIVE]
    assert model.runnable.dynamics.algebra.directions.size == 0  # The steps solve nothing.

    model = model.with_inputs(speed=fl.Table([0, 0.5, 1], [0, -1, 1])).with_parameters(friction=3)
    coefficients = model.run([0, 0.25, 0.5, 0.75]).coefficients
    assert model.initial == pytest.approx(coefficients[0])
    states = map(basis.reconstruct, coefficients)
    for state, inlet in zip(states, [-2, -1.25, 1, 4], strict=True):
        assert relative_error(fd.Constant(inlet) * (1 - x), state.subfunctions[1]) < 1e-5
    assert fl.verify_operators(equation, basis) < 1e-9

    plain = fl.POD().fit(run)
    assert plain.missing_parts == [1]
    assert np.isnan(plain.reconstruct(plain.coefficients[3]).subfunctions[1].dat.data_ro).all()


class ShakenPiston(Piston):
    """A body force gives the pressure more shapes. The output is the force on both walls."""

    def rhs(self, fields, tests):
        (x,) = fd.SpatialCoordinate(self.mesh)
        shaking = 20 * sin(5 * self.t) * (2 * x - 1) + 9 * self.t * x**2
        return super().rhs(fields, tests) + shaking * tests.u * dx

    def outputs(self, fields):
        return {"force": 2 * fields.p * dx}


def test_one_pressure_mode_gives_a_force_exactly_also_at_a_corner_of_the_input():
    equation = ShakenPiston(fd.UnitIntervalMesh(4))
    basis = FieldBases([fl.FullOrderModel(equation).run(TIMES)]).fit("separate", fl.L2Product(), 9)
    model = fl.galerkin(equation, basis, check=False)
    assert model.system.algebraic[:2].any() and model.system.algebraic.sum() == 3
    first = np.flatnonzero(model.system.algebraic)[0]
    others = model.system.algebraic & (np.arange(model.rank) > first)

    equation.speed = speed = fl.Table([0, 0.3, 0.7], [0, 0.6, 0.2])  # TIMES miss these by 1e-16.
    rates = np.array([2, 2, 2, 2, -1, -1, -1, -1, 0, 0, 0])
    exact = rates + np.interp(TIMES, speed.points, speed.values) ** 2
    exact -= 20 / 3 * np.sin(5 * TIMES) + 4.5 * TIMES
    run = model.with_inputs(speed=speed).run(TIMES)
    coarse = fl.coarsen(equation, fd.UnitIntervalMesh(2)).model.run(TIMES)
    for each in (run, coarse, fl.FullOrderModel(equation).run(TIMES)):
        assert each.outputs["force"] == pytest.approx(exact, abs=1e-3)
    for coefficients in (run.coefficients * ~others, [run.at(time)[0] for time in TIMES]):
        assert run.model.outputs(coefficients, TIMES)["force"] == pytest.approx(exact, abs=1e-3)

    # At a jump the speed is the later one, and so is its rate. A jump nearby changes nothing.
    for moment, speed_and_rate in ((0.5, 1.2**2 + 1), (0.5 - 1e-12, 1.2**2 + 1), (0.5001, 0.2**2)):
        equation.speed = speed = fl.Table([0, moment, moment, 1], [0.2, 0.2, 1.2, 2.2 - moment])
        force = speed_and_rate - 20 / 3 * np.sin(2.5) - 2.25
        for each in (model.with_inputs(speed=speed), fl.FullOrderModel(equation)):
            assert each.run(TIMES).outputs["force"][5] == pytest.approx(force, abs=1e-3)


def test_a_pressure_that_is_only_round_off_gets_no_modes():
    equation = Piston(fd.UnitIntervalMesh(4))
    states = [fd.Function(equation.space) for _ in TIMES]
    noise = np.random.default_rng(0).normal(size=(len(TIMES), 8))
    for size, count in ((1e-10, 0), (1e-3, 8)):
        for state, time, pressure in zip(states, TIMES, size * noise, strict=True):
            for part, values in zip(state.dat, (1 + time, pressure, np.exp(-time)), strict=True):
                part.data[:] = values
        run = fl.Snapshots(states, TIMES, equation=equation)
        basis = FieldBases([run]).fit("separate", fl.L2Product(), 20)
        assert len(basis) == 2 + count


class Richards(fl.Equation):
    """Horizontal flow in Gardner's soil, where the saturation exp(2 h) obeys the heat equation."""

    state, multipliers, stiff = ("theta", "h"), ("h",), True
    parameters = {"ks": 0.1}

    def function_space(self):
        return spaces(self.mesh, ("CG", 2), ("CG", 2))

    def saturation(self, decay):
        return 0.5 + 0.4 * cos(pi * fd.SpatialCoordinate(self.mesh)[0]) * decay

    def initial_state(self):
        return {"theta": 0.1 + 0.3 * self.saturation(1), "h": fd.ln(self.saturation(1)) / 2}

    def rhs(self, fields, tests):
        saturation = exp(2 * fields.h)
        seepage = -self.ks * saturation * fields.h.dx(0) * tests.theta.dx(0)
        return (seepage + (fields.theta - 0.1 - 0.3 * saturation) * tests.h) * dx(degree=4)


def test_richards_equation_is_reduced_with_its_head():
    equation = Richards(fd.UnitIntervalMesh(12))
    result = fl.reduce(equation, TIMES, parameters={"ks": (0.05, 0.2)}, progress=False)
    assert result.meets_tolerance and "error in h" in str(result)
    run = result.model.with_parameters(ks=0.07).run([0, 0.33])
    theta, head = result.basis.reconstruct(run.coefficients[-1]).subfunctions
    saturation = equation.saturation(fd.Constant(np.exp(-(pi**2) * 0.07 * 0.33 / 0.6)))
    assert relative_error(0.1 + 0.3 * saturation, theta) < 3e-3
    assert relative_error(fd.ln(saturation) / 2, head) < 3e-3


class PorousMedium(fl.Equation):
    """Barenblatt's solution of u_t = (u u_x)_x in mixed form, with its flux given at both ends."""

    state, multipliers, stiff = ("flux", "u"), ("flux",), True

    def function_space(self):
        return spaces(self.mesh, ("CG", 2), ("DG", 1))

    def exact(self, x, time):
        u = 0.3 / (1 + time) ** (1 / 3) - x**2 / (6 * (1 + time))
        return u * x / (3 * (1 + time)), u

    def boundary_conditions(self):
        flux = self.space.sub(0)
        return [fd.DirichletBC(flux, 0, 1), fd.DirichletBC(flux, self.exact(1, self.t)[0], 2)]

    def initial_state(self):
        return dict(zip(self.state, self.exact(fd.SpatialCoordinate(self.mesh)[0], 0), strict=True))

    def rhs(self, fields, tests):
        law = fields.flux / fields.u * tests.flux - fields.u * tests.flux.dx(0)
        return (law - fields.flux.dx(0) * tests.u) * dx(degree=4)


def test_a_plain_pod_gives_the_flux_of_mixed_nonlinear_diffusion():
    equation = PorousMedium(fd.UnitIntervalMesh(12))
    run = fl.FullOrderModel(equation).run(TIMES)
    basis = fl.POD().fit(run, 3)
    model = fl.galerkin(equation, basis)
    assert list(model.system.roles).count(EVOLVING) == 3
    state = basis.reconstruct(model.run([0.77]).coefficients[0])
    exact = equation.exact(fd.SpatialCoordinate(equation.mesh)[0], 0.77)
    assert max(map(relative_error, exact, state.subfunctions)) < 1e-3

    joint = fl.POD().fit(fl.Snapshots(list(run), TIMES), 3)
    with pytest.raises(fl.InputError, match="need modes of their own"):
        fl.galerkin(equation, joint)


class Mantle(fl.Equation):
    """Creeping convection, whose viscosity falls with the temperature."""

    state, multipliers, stiff = ("u", "p", "T"), ("u", "p"), True
    parameters = {"contrast": 1.0}

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", 2) * spaces(self.mesh, ("CG", 1), ("CG", 1))

    def boundary_conditions(self):
        velocity, _, heat = self.space
        walls = fd.DirichletBC(velocity, 0, "on_boundary")
        return [walls, fd.DirichletBC(heat, 1, 3), fd.DirichletBC(heat, 0, 4)]

    def initial_state(self):
        x, y = fd.SpatialCoordinate(self.mesh)
        return {"T": 1 - y + 0.2 * cos(pi * x) * sin(pi * y)}

    def rhs(self, fields, tests):
        u, T, v = fields.u, fields.T, tests.u
        stokes = fields.p * div(v) + div(u) * tests.p + 2000 * T * v[1]
        stokes -= exp(-self.contrast * T) * inner(grad(u), grad(v))
        heat = inner(u, grad(T)) * tests.T + inner(grad(T), grad(tests.T))
        return (stokes - heat) * dx(degree=3)


def test_convection_with_a_varying_viscosity_gives_its_velocity_and_pressure():
    equation, runs = Mantle(fd.UnitSquareMesh(4, 4)), []
    for equation.contrast in (0.8, 1.2, 1.0):
        runs.append(fl.FullOrderModel(equation, tolerance=1e-4).run(0.05 * TIMES))
    basis = fl.POD().fit(runs[:2], 8)
    model = fl.galerkin(equation, basis, check=False)
    assert set(model.system.roles) == {EVOLVING, COUPLED, PASSIVE}
    ours = basis.reconstruct(model.run(0.05 * TIMES).coefficients[-1])
    for field, truth in zip(ours.subfunctions, runs[2][-1].subfunctions, strict=True):
        assert fd.errornorm(truth, field) < 3e-3 * fd.norm(truth)
