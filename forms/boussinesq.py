"""Natural convection in a heated cavity, under the Boussinesq approximation."""

from typing import Any

import firedrake as fd
from firedrake import dot, dx, grad, inner

from fem_lagrom import Equation

from .navier_stokes import incompressible_flow, taylor_hood


class HeatedCavity(Equation):
    """The benchmark of de Vahl Davis (1983), on `meshes.cavity`.

    The left wall is hot, the right wall is cold, and the others are insulated. The equations are

        u_t + (u . grad) u + grad p = Pr laplace(u) + Ra Pr T e_y,    div u = 0,
        T_t + u . grad T = laplace(T).

    The unit of length is the width, and the unit of time is the time that heat takes to diffuse
    across it.
    """

    state = ("u", "p", "temperature")
    multipliers = ("p",)
    parameters = {"rayleigh": 1e4, "prandtl": 0.71}

    def __init__(self, mesh: Any, degree: int | None = None, **parameters: float) -> None:
        super().__init__(mesh, degree, **parameters)
        # Scaling the heat equation leaves the full model as it is. But each mode mixes u and T,
        # and without this, buoyancy swamps their Galerkin equations and makes them unstable.
        self._heat_weight = self.parameters["rayleigh"] * self.parameters["prandtl"]

    def function_space(self) -> Any:
        heat = fd.FunctionSpace(self.mesh, "Lagrange", self.degree)
        return taylor_hood(self.mesh, self.degree) * heat

    def boundary_conditions(self) -> list[Any]:
        return [
            fd.DirichletBC(self.space.sub(0), 0.0, "on_boundary"),
            fd.DirichletBC(self.space.sub(2), 0.5, self.boundary("left")),
            fd.DirichletBC(self.space.sub(2), -0.5, self.boundary("right")),
        ]

    def initial_state(self) -> dict[str, Any]:
        return {"temperature": 0.5 - fd.SpatialCoordinate(self.mesh)[0]}

    def _heat_test(self, tests: Any) -> Any:
        return self._heat_weight * tests.temperature

    def mass(self, fields: Any, tests: Any) -> Any:
        return (inner(fields.u, tests.u) + fields.temperature * self._heat_test(tests)) * dx

    def rhs(self, fields: Any, tests: Any) -> Any:
        T = fields.temperature
        s = self._heat_test(tests)
        flow = incompressible_flow(fields, tests, self.prandtl)
        buoyancy = self.rayleigh * self.prandtl * T * tests.u[1]
        heat = -dot(fields.u, grad(T)) * s - inner(grad(T), grad(s))
        return (flow + buoyancy + heat) * dx(degree=3 * self.degree - 1)

    def velocity(self, fields: Any) -> Any:
        return fields.u

    def energy(self, fields: Any) -> Any:
        return 0.5 * inner(fields.u, fields.u) * dx
