"""The barotropic vorticity equation on a rotating sphere."""

from typing import Any

import firedrake as fd
from firedrake import cross, dot, dx, grad, inner

from fem_lagrom import Equation


class BarotropicSphere(Equation):
    """zeta_t + u . grad(zeta + 2 rotation z) = viscosity laplace(zeta), on `meshes.sphere`.

    zeta = laplace(psi) and u = up x grad(psi). It starts from the Rossby-Haurwitz wave of
    wavenumber 4, psi = -wind z + amplitude z Re (x + i y)^4.
    """

    state = ("zeta",)
    parameters = {"rotation": 6.28, "viscosity": 1e-4, "wind": 0.68, "amplitude": 0.68}
    signed = ("rotation", "viscosity", "wind", "amplitude")

    def function_space(self) -> Any:
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def tied_fields(self, fields: Any) -> dict[str, Any]:
        psi = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return {"psi": (inner(grad(psi), grad(v)) * dx == -fields.zeta * v * dx, [])}

    def _up(self) -> Any:
        position = fd.SpatialCoordinate(self.mesh)
        return position / fd.sqrt(dot(position, position))

    def initial_state(self) -> dict[str, Any]:
        x, y, z = self._up()
        wave = z * (x**4 - 6 * x**2 * y**2 + y**4)
        return {"zeta": 2 * self.wind * z - 30 * self.amplitude * wave}

    def velocity(self, fields: Any) -> Any:
        return cross(self._up(), grad(fields.psi))

    def rhs(self, fields: Any, tests: Any) -> Any:
        absolute = fields.zeta + 2 * self.rotation * self._up()[2]
        advection = absolute * dot(self.velocity(fields), grad(tests.zeta))
        friction = self.viscosity * inner(grad(fields.zeta), grad(tests.zeta))
        return (advection - friction) * dx(degree=3 * self.degree)

    def quantities(self, fields: Any) -> dict[str, Any]:
        return {"psi": fields.psi, "zeta": fields.zeta}

    def energy(self, fields: Any) -> Any:
        return 0.5 * inner(grad(fields.psi), grad(fields.psi)) * dx
