"""The adaptive IMEX scheme, against a flow that is known exactly and that the elements can hold."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dx, grad, inner
from helpers import rod

import fem_lagrom as fl
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.arrays import values_of
from fem_lagrom.simulation.schemes.imex import AdaptiveImplicitExplicit


def test_steps_are_of_fourth_order_and_their_interpolation_of_third():
    """u' = u - u^2 has both an implicit and an explicit term, and gives the logistic curve."""
    equation = rod(lambda e, u: u - u**2)
    scheme = AdaptiveImplicitExplicit(discretise(equation), None)
    errors = []
    for h in (0.05, 0.025):
        after, _ = scheme.attempt(0.0, h, np.full(equation.space.dim(), 0.1))
        exact = 1 / (1 + 9 * np.exp(-h * np.array([1, 0.4])))
        errors.append([after[0], scheme.dense(0.4)[0]] - exact)
    assert np.log2(errors[0] / errors[1]) == pytest.approx([5, 4], abs=0.2)


class Strain(fl.Equation):
    """The flow a(t) (x, -y) has the pressure -(a' (x^2 - y^2) + a^2 (x^2 + y^2)) / 2."""

    state = ("u", "p")
    multipliers = ("p",)

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", 3) * fd.FunctionSpace(self.mesh, "CG", 2)

    def exact(self, t):
        x, y = fd.SpatialCoordinate(self.mesh)
        a = fd.sin(3 * t)
        pressure = -(3 * fd.cos(3 * t) * (x**2 - y**2) + a**2 * (x**2 + y**2 - 2 / 3)) / 2
        return a * fd.as_vector([x, -y]), pressure

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space.sub(0), self.exact(self.t)[0], "on_boundary")]

    def rhs(self, fields, tests):
        u = fields.u
        v = tests.u
        momentum = fields.p * div(v) - inner(grad(u) * u, v) - 0.1 * inner(grad(u), grad(v))
        return (momentum + tests.p * div(u)) * dx


def test_a_flow_under_moving_walls_has_its_velocity_and_its_pressure():
    equation = Strain(fd.UnitSquareMesh(2, 2))
    model = fl.FullOrderModel(equation)
    assert model.scheme == "imex"
    (state,) = model.run([1.0])
    exact = equation.exact(fd.Constant(1.0))
    for part, field, error in zip(state.subfunctions, exact, (1e-5, 1e-3), strict=True):
        expected = values_of(fd.Function(part.function_space()).interpolate(field))
        assert np.abs(values_of(part) - expected).max() < error * np.abs(expected).max()
