"""The quasi-geostrophic ocean, with free circulation round its islands."""

from typing import Any

import firedrake as fd
from firedrake import dot, ds, dx, grad, inner

from fem_lagrom import Equation, bounding_box

_PENALTY = 1e6  # It penalises flow through a shore. psi varies along one by about its inverse.


def curl(psi: Any) -> Any:
    return fd.as_vector([psi.dx(1), -psi.dx(0)])


class IslandOcean(Equation):
    """The flow of `QuasiGeostrophic`, with psi = 0 only on the boundary named `coast`.

    On each island psi is a constant that the flow sets. So the state is psi, and the momentum
    equation is tested with curl(v), which removes the pressure and leaves Kelvin's theorem round
    each island. `beta` scales the beta effect, and `drag` is a bottom friction.
    """

    state = ("psi",)
    parameters = {"reynolds": 450.0, "rossby": 0.0036, "wind": 1.0, "beta": 1.0, "drag": 0.0}
    signed = ("wind", "beta")
    degree = 3
    mainland: tuple[str | int, ...] = ("coast",)

    def function_space(self) -> Any:
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self) -> list[Any]:
        return [fd.DirichletBC(self.space, 0.0, self.boundary(*self.mainland))]

    def tied_fields(self, fields: Any) -> dict[str, Any]:
        omega = fd.TrialFunction(self.space)
        q = fd.TestFunction(self.space)
        vorticity = omega * q * dx == inner(grad(fields.psi), grad(q)) * dx
        return {"omega": (vorticity, [fd.DirichletBC(self.space, 0.0, "on_boundary")])}

    def mass(self, fields: Any, tests: Any) -> Any:
        normal = fd.FacetNormal(self.mesh)
        through_shore = dot(curl(fields.psi), normal) * dot(curl(tests.psi), normal)
        return inner(grad(fields.psi), grad(tests.psi)) * dx + _PENALTY * through_shore * ds

    def stress(self) -> Any:
        """The wind stress. Its curl is the forcing of `QuasiGeostrophic`."""
        (_, south), (_, north) = bounding_box(self.mesh)
        phase = 2 * fd.pi * (fd.SpatialCoordinate(self.mesh)[1] - south) / (north - south)
        return fd.as_vector([-(north - south) / (2 * fd.pi) * fd.cos(phase), 0])

    def rhs(self, fields: Any, tests: Any) -> Any:
        u = curl(fields.psi)
        v = tests.psi
        y = fd.SpatialCoordinate(self.mesh)[1]
        advection = (fields.omega + self.beta * y / self.rossby) * dot(u, grad(v))
        friction = inner(grad(fields.omega), grad(v)) / self.reynolds + self.drag * dot(u, curl(v))
        wind = self.wind * dot(self.stress(), curl(v)) / self.rossby
        return (advection - friction + wind) * dx(degree=max(3 * self.degree - 2, 4))

    def velocity(self, fields: Any) -> Any:
        return curl(fields.psi)

    def energy(self, fields: Any) -> Any:
        return 0.5 * inner(grad(fields.psi), grad(fields.psi)) * dx
