"""The multipliers of a state, at other parameter values than the equation's."""

import firedrake as fd
import pytest

import fem_lagrom as fl
from fem_lagrom.forms import NavierStokes


class Pipe(NavierStokes):
    def profile(self):
        _, y = fd.SpatialCoordinate(self.mesh)
        return fd.as_vector([4 * y * (1 - y), 0])

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space.sub(0), self.profile(), (1, 3, 4))]


def test_the_pressure_is_that_of_the_given_viscosity():
    equation = Pipe(fd.UnitSquareMesh(4, 4), viscosity=0.1)
    state = fd.Function(equation.space)
    state.subfunctions[0].interpolate(equation.profile())
    full = fl.FullOrderModel(equation)
    for parameters, viscosity in (({"viscosity": 0.25}, 0.25), (None, 0.1)):
        pressure = full.consistent(state, parameters=parameters).subfunctions[1]
        assert pressure.dat.data_ro.max() == pytest.approx(8 * viscosity, rel=1e-3)
