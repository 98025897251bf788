"""Phillips's two-layer quasi-geostrophic model of baroclinic instability."""

from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner

from fem_lagrom import Equation

from .quasi_geostrophic import jacobian


class TwoLayer(Equation):
    """Eddies on two equal layers that flow east at +shear and -shear, on `meshes.torus`.

    The state is each layer's potential vorticity anomaly, q = laplace(psi) + F (other psi - psi),
    where F is the `coupling`. With U the layer's own speed and the velocity (U - psi_y, psi_x),
    q_t + J(psi, q) + U q_x + (beta + 2 F U) psi_x = viscosity laplace(q) - drag q.
    """

    state = ("upper", "lower")
    parameters = {"shear": 1.0, "coupling": 4.0, "beta": 2.0, "viscosity": 0.05, "drag": 0.3}
    signed = ("shear", "beta", "viscosity", "drag")
    degree = 3

    def function_space(self) -> Any:
        layer = fd.FunctionSpace(self.mesh, "Lagrange", self.degree)
        return layer * layer

    def tied_fields(self, fields: Any) -> dict[str, Any]:
        # The barotropic part (the layers' mean) and the baroclinic part (half their difference)
        # obey separate equations. The barotropic streamfunction is free up to a constant.
        space = fd.FunctionSpace(self.mesh, "Lagrange", self.degree)
        psi = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        stiffness = inner(grad(psi), grad(v)) * dx
        mean = stiffness == -(fields.upper + fields.lower) / 2 * v * dx
        stretching = 2 * self.coupling * psi * v * dx
        difference = stiffness + stretching == -(fields.upper - fields.lower) / 2 * v * dx
        return {"barotropic": (mean, []), "baroclinic": (difference, [])}

    def _layer(self, q: Any, psi: Any, speed: Any, v: Any) -> Any:
        advection = jacobian(psi, q) + speed * q.dx(0)
        restoring = (self.beta + 2 * self.coupling * speed) * psi.dx(0)
        friction = self.viscosity * inner(grad(q), grad(v)) + self.drag * q * v
        return -(advection + restoring) * v - friction

    def rhs(self, fields: Any, tests: Any) -> Any:
        mean = fields.barotropic
        difference = fields.baroclinic
        upper = self._layer(fields.upper, mean + difference, self.shear, tests.upper)
        lower = self._layer(fields.lower, mean - difference, -self.shear, tests.lower)
        return (upper + lower) * dx(degree=max(3 * self.degree - 2, 2 * self.degree))

    def velocity(self, fields: Any) -> Any:
        psi = fields.barotropic + fields.baroclinic
        return fd.as_vector([self.shear - psi.dx(1), psi.dx(0)])

    def quantities(self, fields: Any) -> dict[str, Any]:
        return {"psi": fields.barotropic + fields.baroclinic}

    def energy(self, fields: Any) -> Any:
        kinetic = sum(inner(grad(psi), grad(psi)) for psi in (fields.barotropic, fields.baroclinic))
        return (kinetic + 2 * self.coupling * fields.baroclinic**2) * dx
