"""Five more equations, of the kinds that other projects' demos solve.

They were written after `reduce` was, as a test of it. Each has a feature that the fourteen of
pdes.py lack.
"""

import firedrake as fd
import numpy as np
from firedrake import cos, div, dot, dS, ds, dx, exp, grad, inner, pi, sin
from pdes import Pair, Problem, Scalar, linear


class MixedHeat(Scalar):
    """The heat equation with the flux as an unknown, as in Irksome's demos.

    The conductivity stands in the constraint, and the multiplier comes first in the state.
    """

    state, multipliers, stiff = ("flux", "u"), ("flux",), True
    parameters = {"k": 0.1}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "RT", 1) * fd.FunctionSpace(self.mesh, "DG", 0)

    def rhs(self, fields, tests):
        x, y = self.x
        source = exp(-30 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)) * sin(3 * self.t) ** 2
        law = inner(fields.flux, tests.flux) / self.k - fields.u * div(tests.flux)
        return (law + (source - div(fields.flux)) * tests.u) * dx


class Reactor(Scalar):
    """Two species that flow along a channel and react to a third, as in the FEniCS tutorial.

    The product is far smaller than the reactants, and it starts at zero.
    """

    state, stiff = ("a", "b", "product"), True
    parameters = {"rate": 10.0}

    def function_space(self):
        return linear(self.mesh) * linear(self.mesh) * linear(self.mesh)

    def rhs(self, fields, tests):
        x, y = self.x
        reaction = self.rate * fields.a * fields.b
        sources = {
            "a": 0.1 * exp(-100 * ((x - 0.3) ** 2 + (y - 0.15) ** 2)) - reaction,
            "b": 0.1 * exp(-100 * ((x - 0.3) ** 2 + (y - 0.35) ** 2)) - reaction,
            "product": reaction - self.rate * fields.product,
        }
        total = 0
        for name, source in sources.items():
            c, v = getattr(fields, name), getattr(tests, name)
            total += (source - 8 * y * (0.5 - y) * c.dx(0)) * v - 0.01 * inner(grad(c), grad(v))
        return total * dx


class Rotation(Scalar):
    """A bell that a rigid rotation carries, by upwind DG, as in Firedrake's advection demo.

    The speed stands inside the absolute value of the upwind flux.
    """

    parameters = {"speed": 1.0}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "DQ", 1)

    def initial_state(self):
        x, y = self.x
        return {"u": exp(-60 * ((x - 0.3) ** 2 + (y - 0.5) ** 2))}

    def rhs(self, fields, tests):
        (x, y), q, v = self.x, fields.u, tests.u
        wind = self.speed * fd.as_vector([0.5 - y, x - 0.5])
        across = dot(wind, fd.FacetNormal(self.mesh))
        outflow = q * (across + abs(across)) / 2
        return q * dot(wind, grad(v)) * dx - fd.jump(outflow) * fd.jump(v) * dS - outflow * v * ds


class RotatingBasin(Scalar):
    """Linear shallow water on an f-plane, on compatible elements and in SI units, as in Gusto.

    The depth stands in the energy, and lengths and times are far from 1.
    """

    state = ("u", "eta")
    parameters = {"depth": 100.0}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "RT", 1) * fd.FunctionSpace(self.mesh, "DG", 0)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space.sub(0), 0, "on_boundary")]

    def initial_state(self):
        x, y = self.x / 1e6
        return {"eta": 0.5 * cos(pi * x) + 0.2 * cos(pi * x) * cos(2 * pi * y)}

    def energy(self, fields):
        return 0.5 * (self.depth * inner(fields.u, fields.u) + 9.81 * fields.eta**2) * dx

    def rhs(self, fields, tests):
        momentum = 9.81 * fields.eta * div(tests.u) - 1e-4 * inner(fd.perp(fields.u), tests.u)
        return (momentum - self.depth * div(fields.u) * tests.eta) * dx


class Schroedinger(Pair):
    """A breather of the focusing equation i psi_t + psi_xx / 2 + |psi|^2 psi = 0.

    Like deal.II's step-58, it is a cubic Schroedinger equation. The parameter stands only in the
    initial state, and the two fields are the real and the imaginary part.
    """

    state = ("real", "imaginary")
    parameters = {"amplitude": 1.2}

    def initial_state(self):
        return {"real": self.amplitude / fd.cosh(self.x[0] - 12)}

    def rhs(self, fields, tests):
        def hamiltonian(part, test):
            density = fields.real**2 + fields.imaginary**2
            return 0.5 * part.dx(0) * test.dx(0) - density * part * test

        real_row = hamiltonian(fields.imaginary, tests.real)
        return (real_row - hamiltonian(fields.real, tests.imaginary)) * dx


def _quadrilaterals(nx, ny):
    return fd.UnitSquareMesh(nx, ny, quadrilateral=True)


def _channel(nx, ny):
    return fd.RectangleMesh(nx, ny, 2, 0.5)


def _basin(nx, ny):
    return fd.SquareMesh(nx, ny, 1e6)


def _line(cells):
    return fd.PeriodicIntervalMesh(cells, 24)


def _until(stop):
    return np.linspace(0, stop, 41)


MORE_PROBLEMS = {
    problem.kind.__name__: problem
    for problem in [
        Problem(MixedHeat, fd.UnitSquareMesh, (12, 12), _until(2), {"k": (0.02, 0.5)}),
        Problem(Reactor, _channel, (32, 8), _until(4), {"rate": (2.0, 20.0)}),
        Problem(Rotation, _quadrilaterals, (12, 12), _until(3), {"speed": (0.5, 1.5)}),
        Problem(RotatingBasin, _basin, (10, 10), _until(86_400), {"depth": (50.0, 200.0)}),
        Problem(Schroedinger, _line, (96,), _until(3), {"amplitude": (0.8, 1.5)}),
    ]
}
