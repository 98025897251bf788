"""The one-layer quasi-geostrophic equations, for a wind-driven ocean basin."""

from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner

from fem_lagrom import Equation, bounding_box


def jacobian(omega: Any, psi: Any) -> Any:
    """J(omega, psi) = omega_x psi_y - omega_y psi_x."""
    return omega.dx(0) * psi.dx(1) - omega.dx(1) * psi.dx(0)


class QuasiGeostrophic(Equation):
    """omega_t + J(omega, psi) - psi_x / Ro = laplace(omega) / Re + wind F / Ro.

    The vorticity is omega = -laplace(psi), and J is the Jacobian. On every coast, including those
    of islands, psi = omega = 0. This is the model of Xie et al. (arXiv:1808.05635).
    """

    state = ("omega",)
    parameters = {"reynolds": 450.0, "rossby": 0.0036, "wind": 1.0}
    signed = ("wind",)
    degree = 3

    def function_space(self) -> Any:
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self) -> list[Any]:
        return [fd.DirichletBC(self.space, 0.0, "on_boundary")]

    def tied_fields(self, fields: Any) -> dict[str, Any]:
        psi = fd.TrialFunction(self.space)
        q = fd.TestFunction(self.space)
        poisson = inner(grad(psi), grad(q)) * dx == fields.omega * q * dx
        return {"psi": (poisson, self.boundary_conditions())}

    def forcing(self) -> Any:
        """The wind's curl F is one period of a sine in y. On 0 < y < 2 it is sin(pi (y - 1))."""
        (_, south), (_, north) = bounding_box(self.mesh)
        y = fd.SpatialCoordinate(self.mesh)[1]
        return fd.sin(fd.pi * (2 * (y - south) / (north - south) - 1))

    def rhs(self, fields: Any, tests: Any) -> Any:
        omega = fields.omega
        psi = fields.psi
        v = tests.omega
        advection = -jacobian(omega, psi) * v
        beta_effect = psi.dx(0) * v / self.rossby
        friction = -inner(grad(omega), grad(v)) / self.reynolds
        wind = self.wind * self.forcing() * v / self.rossby
        # Degree 3k - 2 integrates advection exactly, so that it conserves energy and enstrophy.
        return (advection + beta_effect + friction + wind) * dx(degree=max(3 * self.degree - 2, 4))

    def velocity(self, fields: Any) -> Any:
        return fd.as_vector([fields.psi.dx(1), -fields.psi.dx(0)])

    def quantities(self, fields: Any) -> dict[str, Any]:
        return {"psi": fields.psi}

    def energy(self, fields: Any) -> Any:
        return 0.5 * inner(grad(fields.psi), grad(fields.psi)) * dx
