"""The viscous Burgers equation in one dimension."""

from typing import Any

import firedrake as fd
from firedrake import dx

from fem_lagrom import Equation


class Burgers(Equation):
    """u_t + u u_x = viscosity u_xx, with u = 0 at both ends and u = sin(pi x) at t = 0."""

    parameters = {"viscosity": 0.01}
    degree = 3
    stiff = True

    def function_space(self) -> Any:
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self) -> list[Any]:
        return [fd.DirichletBC(self.space, 0.0, "on_boundary")]

    def initial_state(self) -> dict[str, Any]:
        return {"u": fd.sin(fd.pi * fd.SpatialCoordinate(self.mesh)[0])}

    def rhs(self, fields: Any, tests: Any) -> Any:
        u = fields.u
        v = tests.u
        return -(u * u.dx(0) * v + self.viscosity * u.dx(0) * v.dx(0)) * dx(
            degree=3 * self.degree - 1
        )

    def velocity(self, fields: Any) -> Any:
        return fd.as_vector([fields.u])
