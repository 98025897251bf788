"""Fourteen equations of unlike kinds, which the benchmarks of the full model and of `reduce` share.

Each is a standard problem that other finite element projects use as a demo. `PROBLEMS` gives each
one a mesh, output times and a range for one parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import cos, div, dot, ds, dx, exp, grad, inner, pi, sin

import fem_lagrom as fl


def linear(mesh):
    return fd.FunctionSpace(mesh, "Lagrange", 1)


class Scalar(fl.Equation):
    """One continuous, piecewise linear field."""

    degree = 1

    def function_space(self):
        return linear(self.mesh)

    @property
    def x(self):
        return fd.SpatialCoordinate(self.mesh)


class Pair(Scalar):
    """Two continuous, piecewise linear fields."""

    def function_space(self):
        return linear(self.mesh) * linear(self.mesh)


class BBM(Scalar):
    """The Benjamin-Bona-Mahony equation (u - u_xx)_t + (speed + u) u_x = 0."""

    parameters = {"speed": 1.0}

    def initial_state(self):
        return {"u": 1 / fd.cosh((self.x[0] - 30) / 4) ** 2}

    def mass(self, fields, tests):
        return (fields.u * tests.u + inner(grad(fields.u), grad(tests.u))) * dx

    def energy(self, fields):
        return 0.5 * self.mass(fields, fields)

    def rhs(self, fields, tests):
        return -(self.speed + fields.u) * fields.u.dx(0) * tests.u * dx


class CamassaHolm(Pair):
    """Two peakons of m_t + (m u)_x + m u_x = 0, under the constraint m = u - alpha^2 u_xx."""

    state, multipliers = ("m", "u"), ("u",)
    parameters = {"alpha": 1.0}

    def initial_state(self):
        (x,) = self.x
        u = 0.5 / fd.cosh(x - 203 / 15) + 0.2 / fd.cosh(x - 403 / 15)
        return {"m": u - self.alpha**2 * div(grad(u))}

    def energy(self, fields):
        return (fields.u**2 + (self.alpha * fields.u.dx(0)) ** 2) / 2 * dx

    def rhs(self, fields, tests):
        m, u, p, q = fields.m, fields.u, tests.m, tests.u
        transport = m * (u * p.dx(0) - u.dx(0) * p)
        helmholtz = (u - m) * q + self.alpha**2 * u.dx(0) * q.dx(0)
        return (transport + helmholtz) * dx


def mixture(x, y):
    return 0.63 + 0.02 * (cos(pi * x) + cos(3 * pi * x) * cos(2 * pi * y))


def double_well_slope(c):
    """The derivative of 100 c^2 (1 - c)^2."""
    return 200 * c * (1 - c) * (1 - 2 * c)


class CahnHilliard(Pair):
    """Phase separation, with the chemical potential mu as a second unknown."""

    state, multipliers = ("c", "mu"), ("mu",)
    parameters = {"lam": 0.01}
    stiff = True

    def initial_state(self):
        return {"c": mixture(*self.x)}

    def rhs(self, fields, tests):
        c, mu, v, q = fields.c, fields.mu, tests.c, tests.mu
        potential = (mu - double_well_slope(c)) * q - self.lam * inner(grad(c), grad(q))
        return (potential - inner(grad(mu), grad(v))) * dx


class CahnHilliardBell(Scalar):
    """Phase separation as one fourth-order equation, with Nitsche's method at the walls."""

    state = ("c",)
    parameters = {"lam": 0.05}
    stiff = True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Bell", 5)

    def initial_state(self):
        return {"c": mixture(*self.x)}

    def rhs(self, fields, tests):
        c, v, normal = fields.c, tests.c, fd.FacetNormal(self.mesh)
        c_n, v_n = dot(grad(c), normal), dot(grad(v), normal)
        penalty = 250 / fd.CellSize(self.mesh) * c_n * v_n
        walls = (penalty - div(grad(c)) * v_n - div(grad(v)) * c_n) * ds
        bending = div(grad(c)) * div(grad(v)) * dx + walls
        return -inner(grad(double_well_slope(c)), grad(v)) * dx(degree=10) - self.lam * bending


class KS(Scalar):
    """The Kuramoto-Sivashinsky equation u_t + u u_x + u_xx + nu u_xxxx = 0."""

    parameters = {"nu": 1.0}
    stiff = True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Hermite", 3)

    def initial_state(self):
        angle = 2 * pi * self.x[0] / 22
        return {"u": cos(angle) + sin(2 * angle) / 2}

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        return (u.dx(0) * (v.dx(0) - u * v) - self.nu * div(grad(u)) * div(grad(v))) * dx


class Beam(Scalar):
    """An undamped elastic cantilever whose tip is pushed and then released."""

    state = ("d", "v")
    parameters = {"E": 1000.0, "load": 1.0}

    def function_space(self):
        vectors = fd.VectorFunctionSpace(self.mesh, "Lagrange", 1)
        return vectors * vectors

    def boundary_conditions(self):
        return [fd.DirichletBC(part, 0, 1) for part in self.space]

    def stress(self, displacement, poisson=0.3):
        strain = fd.sym(grad(displacement))
        dilation = poisson / (1 - 2 * poisson) * fd.tr(strain) * fd.Identity(2)
        return self.E / (1 + poisson) * (strain + dilation)

    def energy(self, fields):
        return (inner(fields.v, fields.v) + inner(self.stress(fields.d), grad(fields.d))) / 2 * dx

    def rhs(self, fields, tests):
        traction = self.load * fd.conditional(self.t < 0.8, self.t / 0.8, 0)
        motion = inner(fields.v, tests.d) - inner(self.stress(fields.d), grad(tests.v))
        return motion * dx + traction * tests.v[1] * ds(2)


class GrayScott(Pair):
    """An autocatalytic reaction with diffusion, on a torus."""

    state = ("u", "v")
    parameters = {"feed": 0.04, "kill": 0.06}
    stiff = True

    def initial_state(self):
        offset = self.x - fd.as_vector([0.5, 0.45])
        spot = exp(-80 * dot(offset, offset))
        return {"u": 1 - spot / 2, "v": spot / 4}

    def rhs(self, fields, tests):
        u, v, p, q = fields.u, fields.v, tests.u, tests.v
        reaction = u * v**2 * (q - p) + self.feed * (1 - u) * p - (self.feed + self.kill) * v * q
        return (reaction - 2e-4 * inner(grad(u), grad(p)) - 1e-4 * inner(grad(v), grad(q))) * dx


class Cavity(Scalar):
    """Incompressible flow under a moving lid, on Taylor-Hood elements."""

    state, multipliers = ("u", "p"), ("p",)
    parameters = {"lid": 1.0, "re": 100.0}
    degree = 2

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "Lagrange", 2) * linear(self.mesh)

    def boundary_conditions(self):
        velocity = self.space.sub(0)
        lid = fd.DirichletBC(velocity, fd.as_vector([self.lid, 0]), 4)
        return [lid, fd.DirichletBC(velocity, 0, (1, 2, 3))]

    def velocity(self, fields):
        return fields.u

    def rhs(self, fields, tests):
        u, p, v, q = fields.u, fields.p, tests.u, tests.p
        momentum = p * div(v) - inner(grad(u) * u, v) - inner(grad(u), grad(v)) / self.re
        return (momentum + q * div(u)) * dx


class Heat3D(Scalar):
    """Conduction in a block with an oscillating bottom, a convective top and a radiating side."""

    parameters = {"biot": 2.0}
    stiff = True

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, self.x[0] * sin(4 * self.t), "bottom")]

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        walls = self.biot * (1 - u) * v * fd.ds_t - u**4 * v * fd.ds_v(1)
        return walls - inner(grad(u), grad(v)) * dx


class SUPG(Scalar):
    """Advection and diffusion, with a streamline-upwind test function that depends on eps."""

    parameters = {"eps": 0.01}
    stiff = True
    wind = fd.as_vector([1.0, 1.0])

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]

    def upwinded(self, v):
        h = fd.CellDiameter(self.mesh)
        delay = 1 / fd.sqrt(8 / h**2 + (12 * self.eps / h**2) ** 2)
        return v + delay * dot(self.wind, grad(v))

    def mass(self, fields, tests):
        return fields.u * self.upwinded(tests.u) * dx

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        transport = (1 - dot(self.wind, grad(u))) * self.upwinded(v)
        return (transport - self.eps * inner(grad(u), grad(v))) * dx


class Maxwell(Scalar):
    """A damped mode of a conducting cavity, on edge and face elements."""

    state = ("E", "B")
    parameters = {"sigma": 0.1}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "N1curl", 1) * fd.FunctionSpace(self.mesh, "RT", 1)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space.sub(0), 0, "on_boundary")]

    def initial_state(self):
        return {"E": fd.as_vector([0, 0, sin(pi * self.x[0]) * sin(pi * self.x[1])])}

    def rhs(self, fields, tests):
        ampere = inner(fields.B, fd.curl(tests.E)) - self.sigma * inner(fields.E, tests.E)
        return (ampere - inner(fd.curl(fields.E), tests.B)) * dx


def four_blocks(cells):
    """The unit square, whose quarters have the tags 11 to 14."""
    mesh = fd.UnitSquareMesh(2 * round(cells / 2), 2 * round(cells / 2))
    x, y = fd.SpatialCoordinate(mesh)
    markers = []
    for row in (y < 0.5, y > 0.5):
        for column in (x < 0.5, x > 0.5):
            marker = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            markers.append(marker.interpolate(fd.conditional(fd.And(row, column), 1, 0)))
    return fd.RelabeledMesh(mesh, markers, [11, 12, 13, 14])


class ThermalBlock(Scalar):
    """Conduction through four materials, heated from below and cooled on top."""

    parameters = {"k1": 1.0, "k2": 0.5, "k3": 0.2, "k4": 0.1, "flux": 1.0}
    stiff = True

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, 4)]

    def rhs(self, fields, tests):
        form = self.flux * tests.u * ds(3)
        for tag, conductivity in enumerate((self.k1, self.k2, self.k3, self.k4), start=11):
            form -= conductivity * inner(grad(fields.u), grad(tests.u)) * dx(tag)
        return form


class Sod(Scalar):
    """Sod's shock tube: Euler's equations by finite volumes with Rusanov's flux."""

    state = ("U",)
    parameters = {"gamma": 1.4}

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "DG", 0, dim=3)

    def initial_state(self):
        density, pressure = (fd.conditional(self.x[0] < 0.5, 1, low) for low in (0.125, 0.1))
        return {"U": [density, 0, pressure / (self.gamma - 1)]}

    def rhs(self, fields, tests):
        (density, momentum, energy), normal = fields.U, fd.FacetNormal(self.mesh)[0]
        speed = momentum / density
        pressure = (self.gamma - 1) * (energy - momentum * speed / 2)
        flux = fd.as_vector([momentum, momentum * speed + pressure, (energy + pressure) * speed])
        signal = abs(speed) + fd.sqrt(self.gamma * pressure / density)
        damping = fd.max_value(signal("+"), signal("-")) / 2 * fd.jump(fields.U)
        inside = inner(fd.avg(flux) * normal("+") + damping, fd.jump(tests.U)) * fd.dS
        return -inside - inner(flux * normal, tests.U) * ds


class Porous(Scalar):
    """The porous medium equation u_t = k laplace(u^2), from a bump on a thin film."""

    parameters = {"k": 1.0}
    stiff = True

    def initial_state(self):
        offset = self.x - fd.as_vector([0.5, 0.5])
        return {"u": 0.05 + fd.max_value(1 - 16 * dot(offset, offset), 0)}

    def rhs(self, fields, tests):
        return -self.k * inner(grad(fields.u**2), grad(tests.u)) * dx


class Problem(NamedTuple):
    kind: type[fl.Equation]
    mesh: Callable[..., Any]  # It takes the number of cells along each direction.
    cells: tuple[int, ...]
    times: np.ndarray
    ranges: dict[str, tuple[float, float]]

    def equation(self, size: float = 1.0) -> fl.Equation:
        """The equation on a mesh with about `size` times the usual number of cells."""
        factor = size ** (1 / len(self.cells))
        return self.kind(self.mesh(*(round(factor * count) for count in self.cells)))


def _problem(kind, mesh, cells, stop, count=41, **ranges):
    return kind.__name__, Problem(kind, mesh, cells, np.linspace(0, stop, count), ranges)


def _circle(length):
    return lambda cells: fd.PeriodicIntervalMesh(cells, length)


def _block(nx, ny, layers):
    return fd.ExtrudedMesh(fd.UnitSquareMesh(nx, ny), layers)


PROBLEMS = dict(
    [
        _problem(BBM, _circle(100), (200,), 18, speed=(0.9, 1.1)),
        _problem(CamassaHolm, _circle(40), (100,), 10, alpha=(0.9, 1.1)),
        _problem(CahnHilliard, fd.UnitSquareMesh, (16, 16), 2e-4, 21, lam=(0.05, 0.06)),
        _problem(CahnHilliardBell, fd.UnitSquareMesh, (4, 4), 2e-4, 21, lam=(0.05, 0.06)),
        _problem(KS, _circle(22), (32,), 20, 81, nu=(0.9, 1.1)),
        _problem(Beam, lambda *n: fd.RectangleMesh(*n, 1, 0.1), (12, 2), 4, 81, E=(900.0, 1100.0)),
        _problem(GrayScott, fd.PeriodicUnitSquareMesh, (24, 24), 200, feed=(0.038, 0.042)),
        _problem(Cavity, fd.UnitSquareMesh, (8, 8), 4, lid=(0.5, 1.5)),
        _problem(Heat3D, _block, (4, 4, 4), 1, biot=(1.0, 3.0)),
        _problem(SUPG, fd.UnitSquareMesh, (16, 16), 1, eps=(0.005, 0.02)),
        _problem(Maxwell, fd.UnitCubeMesh, (3, 3, 3), 2, sigma=(0.05, 0.5)),
        _problem(ThermalBlock, lambda n, _: four_blocks(n), (12, 12), 3, k2=(0.1, 2.0)),
        _problem(Sod, fd.UnitIntervalMesh, (100,), 0.2, gamma=(1.3, 1.5)),
        _problem(Porous, fd.UnitSquareMesh, (24, 24), 0.5, k=(0.8, 1.2)),
    ]
)
