"""The rotating shallow water equations, on H(div) elements with upwinding."""

from typing import Any

import firedrake as fd
from firedrake import div, dot, dS, dx, grad, inner, jump

from fem_lagrom import Equation, bounding_box


class ShallowWater(Equation):
    """u_t + (u . grad) u + coriolis k x u = -gravity grad(eta) and eta_t + div(h u) = 0.

    h = depth + eta, and no water crosses the walls. u is in a Raviart-Thomas space, and eta is
    discontinuous. It starts at rest, with the surface tilted as in the gravest seiche along y.
    """

    state = ("u", "eta")
    parameters = {"gravity": 1.0, "depth": 1.0, "coriolis": 1.0, "amplitude": 0.05}
    signed = ("coriolis", "amplitude")

    def function_space(self) -> Any:
        fluxes = fd.FunctionSpace(self.mesh, "RT", self.degree)
        return fluxes * fd.FunctionSpace(self.mesh, "DG", self.degree - 1)

    def boundary_conditions(self) -> list[Any]:
        return [fd.DirichletBC(self.space.sub(0), 0.0, "on_boundary")]

    def initial_state(self) -> dict[str, Any]:
        (_, south), (_, north) = bounding_box(self.mesh)
        y = fd.SpatialCoordinate(self.mesh)[1]
        return {"eta": self.amplitude * fd.cos(fd.pi * (y - south) / (north - south))}

    def rhs(self, fields: Any, tests: Any) -> Any:
        u = fields.u
        eta = fields.eta
        w = tests.u
        phi = tests.eta
        waves = self.gravity * eta * div(w) - self.depth * div(u) * phi
        rotation = self.coriolis * (u[1] * w[0] - u[0] * w[1])
        advection = inner(u, div(fd.outer(w, u))) + eta * dot(u, grad(phi))

        # The upwind flux is the central flux plus a penalty on the jumps across each facet.
        speed = dot(u("+"), fd.FacetNormal(self.mesh)("+"))
        mean = inner(fd.avg(u), jump(w)) + fd.avg(eta) * jump(phi)
        jumps = inner(jump(u), jump(w)) + jump(eta) * jump(phi)
        upwind = speed * mean + abs(speed) * jumps / 2
        degree = 3 * self.degree - 1
        return (waves + rotation + advection) * dx(degree=degree) - upwind * dS(degree=degree)

    def velocity(self, fields: Any) -> Any:
        return fields.u

    def quantities(self, fields: Any) -> dict[str, Any]:
        return {"eta": fields.eta, "u": fields.u}

    def energy(self, fields: Any) -> Any:
        """The energy of the linearised equations, which holds for small waves."""
        return 0.5 * (self.depth * inner(fields.u, fields.u) + self.gravity * fields.eta**2) * dx
