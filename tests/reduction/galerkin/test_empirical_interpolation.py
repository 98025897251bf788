"""Coefficients that mix the parameters with the position."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp
from mpi4py import MPI

import fem_lagrom as fl
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.equation import temporary_parameters
from fem_lagrom.models.variation import ParametricArray
from fem_lagrom.reduction.galerkin.empirical_interpolation import Coefficient, interpolant_of

X = np.linspace(0, 1, 400)


def interpolant(text, data, ranges):
    coefficient = Coefficient(text, np.array(data), {}, multiplies_state=True)
    return interpolant_of(coefficient, ranges, 1e-4, MPI.COMM_SELF)


def test_a_shifted_sine_needs_two_points_and_holds_outside_its_range():
    formulas, shapes, doubt = interpolant("sin(p + _c0)", [5 * X], {"p": (0.0, 1.0)})
    assert len(formulas) == 2
    assert ParametricArray(formulas, shapes).at({"p": 1.9}) == pytest.approx(np.sin(1.9 + 5 * X))
    assert [formula.evaluate(doubt, {"p": p}) for p in (1.9, 2.1)] == [0, 1]


def test_a_lognormal_field_of_ten_parameters_is_right_even_where_it_is_small():
    modes = np.array([np.cos(np.pi * k * X) / k for k in range(1, 11)])
    names = [f"z{k}" for k in range(10)]
    text = "exp(" + " + ".join(f"z{k} * _c{k}" for k in range(10)) + ")"
    formulas, shapes, _ = interpolant(text, modes, dict.fromkeys(names, (-1.0, 1.0)))
    assert len(formulas) < 100  # Polynomials of third degree alone would number 286.
    for z in np.random.default_rng(1).uniform(-1, 1, (50, 10)):
        found = ParametricArray(formulas, shapes).at(dict(zip(names, z, strict=True)))
        assert found == pytest.approx(np.exp(z @ modes), rel=1e-4)


@pytest.mark.parametrize("text", ["where(lt(_c0, p), 1, 2)", "sqrt(_c0 - p)", "sin(9e3 * p * _c0)"])
def test_a_moving_jump_and_undefined_or_rough_coefficients_are_not_interpolated(text):
    assert interpolant(text, [np.linspace(0, 1, 700)], {"p": (0.0, 1.0)}) is None


def test_a_saved_model_equals_the_projection_at_its_values(tmp_path):
    class Mapped(fl.Equation):
        """Both parameters are in the mass and in every degree, and one is in the Dirichlet data."""

        parameters, stiff = {"p": 1.0, "q": 1.0}, True

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "Lagrange", 1)

        def boundary_conditions(self):
            return fd.DirichletBC(self.space, exp(-self.q * self.mesh.coordinates[0]), 2)

        @property
        def stretch(self):
            x = fd.SpatialCoordinate(self.mesh)[0]
            return exp(self.p * x - self.q * x**2)

        def mass(self, fields, tests):
            return self.p * self.stretch * fields.u * tests.u * dx

        def rhs(self, fields, tests):
            u, v = fields.u, tests.u
            conductivity = (1 + self.p * self.mesh.coordinates[0]) / self.stretch
            return (self.stretch * (1 - u * u.dx(0)) * v - conductivity * u.dx(0) * v.dx(0)) * dx

    equation = Mapped(fd.UnitIntervalMesh(12))
    times = np.linspace(0, 1, 6)
    runs = []
    for q in (0.5, 2.0):
        equation.q = q
        runs.append(fl.FullOrderModel(equation, scheme="imex", step=0.05).run(times))
    basis = fl.POD().fit(runs, 4)
    ranges = {"p": (0.5, 2.0), "q": (0.5, 2.0)}
    fl.galerkin(equation, basis, parameters=ranges, check=False).save(tmp_path / "m.h5")
    model = fl.ReducedModel.load(tmp_path / "m.h5").with_parameters(p=1.7, q=0.6)
    with temporary_parameters(equation, model.parameters):
        direct = fl.galerkin(equation, basis, check=False)
    assert not model.system.rules
    assert model.system.mass == pytest.approx(direct.system.mass, abs=1e-6)
    for ours, theirs in zip(model.operators(), direct.operators(), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-5 * np.abs(theirs).max())
