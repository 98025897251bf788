"""The incompressible Navier-Stokes equations on Taylor-Hood elements."""

from typing import Any

import firedrake as fd
from firedrake import div, dot, dx, grad, inner

from fem_lagrom import Equation


def taylor_hood(mesh: Any, degree: int) -> Any:
    """A continuous velocity of this `degree`, and a continuous pressure of one degree less."""
    velocity = fd.VectorFunctionSpace(mesh, "Lagrange", degree)
    return velocity * fd.FunctionSpace(mesh, "Lagrange", degree - 1)


def incompressible_flow(fields: Any, tests: Any, viscosity: Any) -> Any:
    """The integrand of advection, friction, pressure and the constraint div u = 0."""
    u = fields.u
    p = fields.p
    v = tests.u
    q = tests.p
    momentum = -inner(dot(grad(u), u), v) - viscosity * inner(grad(u), grad(v)) + p * div(v)
    # In a closed domain the pressure is free up to a constant. The small term gives it zero mean.
    return momentum + q * (div(u) + 1e-11 * p)


class NavierStokes(Equation):
    """u_t + (u . grad) u + grad p = viscosity laplace(u) and div u = 0, between no-slip walls.

    Where a subclass sets no Dirichlet condition, the outflow condition viscosity du/dn = p n holds.
    """

    state = ("u", "p")
    multipliers = ("p",)
    parameters = {"viscosity": 1e-3}

    def function_space(self) -> Any:
        return taylor_hood(self.mesh, self.degree)

    def boundary_conditions(self) -> list[Any]:
        return [fd.DirichletBC(self.space.sub(0), 0.0, "on_boundary")]

    def rhs(self, fields: Any, tests: Any) -> Any:
        return incompressible_flow(fields, tests, self.viscosity) * dx(degree=3 * self.degree - 1)

    def velocity(self, fields: Any) -> Any:
        return fields.u


class CylinderFlow(NavierStokes):
    """Schaefer and Turek's case 2D-2 on `meshes.channel`: mean inflow 1, diameter 0.1, Re 100."""

    def _inflow(self) -> Any:
        y = fd.SpatialCoordinate(self.mesh)[1] / 0.41
        return fd.as_vector([6 * y * (1 - y), 0])

    def boundary_conditions(self) -> list[Any]:
        return [
            fd.DirichletBC(self.space.sub(0), self._inflow(), self.boundary("inlet")),
            fd.DirichletBC(self.space.sub(0), 0.0, self.boundary("walls", "cylinder")),
        ]

    def initial_state(self) -> dict[str, Any]:
        return {"u": self._inflow()}


class PulsatingCylinder(CylinderFlow):
    """Schaefer and Turek's case 2D-3: the mean inflow is `inflow` sin(pi t / 8), from rest."""

    parameters = {"viscosity": 1e-3, "inflow": 1.0}

    def _inflow(self) -> Any:
        return self.inflow * fd.sin(fd.pi * self.t / 8) * super()._inflow()
