"""Seven steady problems of the reduced basis literature, and their solution by plain Firedrake."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pdes
from firedrake import div, ds, dx, grad, inner

import fem_lagrom as fl


class Steady(fl.Equation):
    steady = True
    degree = 1
    ranges = {}

    @classmethod
    def on_square(cls, cells):
        return cls(pdes.four_blocks(cells))

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]

    def plain_solution(self):
        """Solve the same form with nothing of ours, and return its fields."""
        state = fd.Function(self.space)
        self.solve_plainly(self.rhs(*map(self.named, (state, fd.TestFunction(self.space)))), state)
        return state.subfunctions

    def named(self, whole):
        parts = fd.split(whole) if len(self.state) > 1 else [whole]
        return SimpleNamespace(**dict(zip(self.state, parts, strict=True)))

    def solve_plainly(self, residual, state):
        options = {"snes_rtol": 1e-11, "snes_linesearch_type": "bt"}
        fd.solve(residual == 0, state, self.boundary_conditions(), solver_parameters=options)


class ThermalBlock(Steady):
    """Four materials, heated from below and cooled on top."""

    parameters = pdes.ThermalBlock.parameters
    ranges = dict.fromkeys(("k1", "k2", "k3", "k4"), (0.1, 1.0))
    boundary_conditions = pdes.ThermalBlock.boundary_conditions
    rhs = pdes.ThermalBlock.rhs


class ElasticBlock(Steady):
    """Four materials in plane strain, clamped on the left, and pulled and sheared on the right."""

    parameters = {"E1": 1.0, "E2": 1.0, "E3": 1.0, "pull": 0.0, "shear": 0.0}
    ranges = dict.fromkeys(("E1", "E2", "E3"), (1.0, 100.0)) | {"pull": (-1, 1), "shear": (-1, 1)}

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, (0, 0), 1)]

    def rhs(self, fields, tests):
        strain = fd.sym(grad(fields.u))
        stress = (strain + 0.3 / 0.4 * fd.tr(strain) * fd.Identity(2)) / 1.3
        form = inner(fd.as_vector([self.pull, self.shear]), tests.u) * ds(2)
        for tag, modulus in enumerate((self.E1, self.E2, self.E3, 10.0), start=11):
            form -= modulus * inner(stress, grad(tests.u)) * dx(tag)
        return form


class MovingSource(Steady):
    """Poisson's equation with a Gaussian source, whose centre may lie almost anywhere."""

    parameters = {"a": 0.5, "b": 0.5}
    ranges = {"a": (0.2, 0.8), "b": (0.2, 0.8)}

    def rhs(self, fields, tests):
        x, y = fd.SpatialCoordinate(self.mesh)
        source = fd.exp(-((x - self.a) ** 2 + (y - self.b) ** 2) / 0.25**2)
        return (source * tests.u - inner(grad(fields.u), grad(tests.u))) * dx


class MappedGeometry(Steady):
    """Poisson's equation on a square whose top bulges and whose sides lean, pulled back to it."""

    parameters = {"bulge": 0.0, "lean": 0.0}
    ranges = {"bulge": (-0.3, 0.4), "lean": (-0.25, 0.25)}

    def __init__(self, mesh):
        super().__init__(mesh)
        x, y = fd.SpatialCoordinate(mesh)
        shifts = fd.as_vector([0, y * fd.sin(np.pi * x)]), fd.as_vector([y**2, 0])
        space = mesh.coordinates.function_space()
        self.shifts = [fd.Function(space).interpolate(shift) for shift in shifts]

    def position(self):
        shift = self.bulge * self.shifts[0] + self.lean * self.shifts[1]
        return fd.SpatialCoordinate(self.mesh) + shift

    def rhs(self, fields, tests):
        stretch = grad(self.position())
        slopes = [fd.dot(grad(each), fd.inv(stretch)) for each in (fields.u, tests.u)]
        return (tests.u - inner(*slopes)) * fd.det(stretch) * dx(degree=1)

    def plain_solution(self):
        """Move the mesh itself."""
        moved = fd.Function(self.mesh.coordinates.function_space()).interpolate(self.position())
        space = fd.FunctionSpace(fd.Mesh(moved), "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        fd.solve((v - inner(grad(u), grad(v))) * dx == 0, u, fd.DirichletBC(space, 0, (1, 2, 3, 4)))
        return [fd.Function(self.space, val=u.dat.data_ro)]


class NonlinearElliptic(Steady):
    """The problem with an exponential sink of Grepl, Maday, Nguyen and Patera (2007)."""

    parameters = {"a": 1.0, "b": 1.0}
    ranges = {"a": (0.01, 10.0), "b": (0.01, 10.0)}

    def rhs(self, fields, tests):
        x, y = fd.SpatialCoordinate(self.mesh)
        source = 100 * fd.sin(2 * np.pi * x) * fd.sin(2 * np.pi * y)
        sink = self.a * (fd.exp(self.b * fields.u) - 1) / self.b
        return ((source - sink) * tests.u - inner(grad(fields.u), grad(tests.u))) * dx(degree=4)


class Stokes(Steady):
    """A channel with a varying inflow, a stiffer fluid in one quarter, and a force in another."""

    state = ("u", "p")
    multipliers = ("p",)
    parameters = {"speed": 1.0, "viscosity": 1.0, "force": 0.0}
    ranges = {"speed": (0.5, 2.0), "viscosity": (1.0, 30.0), "force": (-100.0, 100.0)}

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", 2) * fd.FunctionSpace(self.mesh, "CG", 1)

    def boundary_conditions(self):
        y = fd.SpatialCoordinate(self.mesh)[1]
        inflow = fd.as_vector([4 * self.speed * y * (1 - y), 0])
        velocity = self.space.sub(0)
        return [fd.DirichletBC(velocity, inflow, 1), fd.DirichletBC(velocity, (0, 0), (3, 4))]

    def rhs(self, fields, tests):
        friction = inner(grad(fields.u), grad(tests.u))
        form = (fields.p * div(tests.u) + div(fields.u) * tests.p - friction) * dx
        return form + (1 - self.viscosity) * friction * dx(11) + self.force * tests.u[1] * dx(14)


class NavierStokes(Stokes):
    """The driven cavity, with a lid whose speed is skewed to one side."""

    parameters = {"reynolds": 100.0, "skew": 0.0}
    ranges = {"reynolds": (10.0, 1000.0), "skew": (-0.5, 0.5)}

    def boundary_conditions(self):
        x = fd.SpatialCoordinate(self.mesh)[0]
        lid = fd.as_vector([4 * x * (1 - x) * (1 + self.skew * (2 * x - 1)), 0])
        velocity = self.space.sub(0)
        return [fd.DirichletBC(velocity, lid, 4), fd.DirichletBC(velocity, (0, 0), (1, 2, 3))]

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        forces = inner(grad(u), grad(v)) / self.reynolds + inner(grad(u) * u, v)
        return (fields.p * div(v) + div(u) * tests.p - forces) * dx

    def solve_plainly(self, residual, state):
        """Raise the Reynolds number in steps. A tiny penalty gives the pressure zero mean."""
        penalty = 1e-9 * fd.split(state)[1] * fd.TestFunctions(self.space)[1] * dx
        for reynolds in float(self.reynolds) * np.array([0.1, 0.3, 0.6, 1.0]):
            self.reynolds = reynolds
            super().solve_plainly(residual + penalty, state)
        pressure = state.subfunctions[1]
        pressure -= fd.assemble(pressure * dx)


PROBLEMS = [
    ThermalBlock, ElasticBlock, MovingSource, MappedGeometry, NonlinearElliptic, Stokes,
    NavierStokes,
]  # fmt: skip


def true_error(result, equation, values):
    """The worst L2 error of any field against plain Firedrake, relative to its variation."""
    for name, value in values.items():
        setattr(equation, name, value)
    (coefficients,) = result.model.with_parameters(**values).run().coefficients
    ours = result.basis.reconstruct(coefficients).subfunctions
    errors = []
    for field, truth in zip(ours, equation.plain_solution(), strict=True):
        parts = [truth[k] for k in range(truth.ufl_shape[0])] if truth.ufl_shape else [truth]
        square = fd.norm(truth) ** 2 - sum(fd.assemble(part * dx) ** 2 for part in parts)
        errors.append(fd.norm(field - truth) / np.sqrt(square))
    return np.max(errors)
