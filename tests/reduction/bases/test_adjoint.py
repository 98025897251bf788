"""Adjoint modes give an output that the snapshots say nothing about."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, pi

import fem_lagrom as fl
from fem_lagrom.reduction.bases.fields import FieldBases


class TiltedRod(fl.Equation):
    """With no tilt the temperature is symmetric, and its moment is zero."""

    parameters, signed, stiff = {"tilt": 0.0}, ("tilt",), True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 2)

    def rhs(self, fields, tests):
        (x,) = fd.SpatialCoordinate(self.mesh)
        source = cos(2 * pi * x) + self.tilt * cos(pi * x)
        return (source * tests.u - 0.1 * fields.u.dx(0) * tests.u.dx(0)) * dx(degree=6)

    def outputs(self, fields):
        return {"moment": (0.5 - fd.SpatialCoordinate(self.mesh)[0]) * fields.u * dx}


def test_the_moment_of_a_symmetric_rod_follows_an_unseen_tilt():
    equation, times = TiltedRod(fd.UnitIntervalMesh(12)), np.linspace(0, 2, 21)
    bases = FieldBases([fl.FullOrderModel(equation).run(times)])
    decay = 0.1 * pi**2
    exact = 2 / pi**2 * (1 - np.exp(-decay * times)) / decay
    for output, expected in (("", 0 * exact), ("moment", exact)):
        basis = bases.fit("joint", fl.L2Product(), 8, output)
        model = fl.galerkin(equation, basis, check=False).with_parameters(tilt=1)
        assert model.run(times).outputs["moment"] == pytest.approx(expected, abs=1e-4)
