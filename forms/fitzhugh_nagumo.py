"""The FitzHugh-Nagumo model of a nerve fibre."""

from typing import Any

import firedrake as fd
from firedrake import dx

from fem_lagrom import Equation


class FitzHughNagumo(Equation):
    """Chaturantabut and Sorensen's case (SIAM J. Sci. Comput. 32, 2010), on `meshes.interval`.

    eps v_t = eps^2 v_xx + v (v - 0.1) (1 - v) - w + c and w_t = b v - gamma w + c. It starts at
    rest, and the current -v_x = stimulus t^3 exp(-15 t) enters on the left.
    """

    state = ("v", "w")
    parameters = {"eps": 0.015, "b": 0.5, "gamma": 2.0, "c": 0.05, "stimulus": 50000.0}
    signed = ("c", "stimulus")
    degree = 1
    stiff = True

    def function_space(self) -> Any:
        space = fd.FunctionSpace(self.mesh, "Lagrange", self.degree)
        return space * space

    def rhs(self, fields: Any, tests: Any) -> Any:
        v = fields.v
        w = fields.w
        reaction = (v * (v - 0.1) * (1 - v) - w + self.c) / self.eps * tests.v
        diffusion = -self.eps * v.dx(0) * tests.v.dx(0)
        recovery = (self.b * v - self.gamma * w + self.c) * tests.w
        current = self.stimulus * self.t**3 * fd.exp(-15 * self.t)
        stimulus = self.eps * current * tests.v * fd.ds(self.boundary("left"))
        return (reaction + diffusion + recovery) * dx + stimulus
