"""Small problems and shortcuts that several test files use."""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner, pi, sin

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.readers.solvers.seed_lattice import seed_lattice
from fem_lagrom.readers.solvers.tessellation import simplex_sizes

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "tests/samples"


def shared_mesh(name):
    path = ROOT.parent / "shared/meshes" / name
    if not path.exists():
        pytest.skip(f"{name} belongs to the Thetis project and is not shipped")
    return path


def gmsh_22(points, elements):
    """A mesh from points (x, y, z) and elements (Gmsh's type, physical group, *nodes from 1)."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [f"{k} {x} {y} {z}" for k, (x, y, z) in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for k, (kind, group, *corners) in enumerate(elements, 1):
        lines.append(f"{k} {kind} 2 {group} 1 {' '.join(map(str, corners))}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.msh")
        path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
        return fl.read_mesh(path)


def sine(mesh, m, n):
    """An L2-normalised eigenfunction of the Laplacian on [0, 1] x [0, 2]."""
    x, y = fd.SpatialCoordinate(mesh)
    return np.sqrt(2) * sin(m * pi * x) * sin(n * pi * y / 2)


def wavenumber2(m, n):
    return pi**2 * (m**2 + n**2 / 4)


def field(space, expression):
    return fd.Function(space).interpolate(expression)


def distance(left, right):
    return np.sqrt(fd.assemble(inner(left - right, left - right) * dx(degree=10)))


def nodes(function):
    """The coordinates of a scalar Lagrange field's nodes."""
    space = function.function_space()
    vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element())
    return field(vectors, fd.SpatialCoordinate(space.mesh())).dat.data_ro


def gentle_ocean(mesh, degree=2, **parameters):
    """Nonlinear, but viscous enough for short runs to be predictable."""
    return QuasiGeostrophic(mesh, degree, **{"reynolds": 20, "rossby": 0.02} | parameters)


class _Rod(fl.Equation):
    parameters = {"rate": 1.0}
    degree, stiff = 1, True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def rhs(self, fields, tests):
        return (self.source(fields.u) * tests.u - inner(grad(fields.u), grad(tests.u))) * dx


def rod(source, mesh=None, **members):
    """u_t = laplace(u) + source(equation, u). It stays uniform unless `members` change that."""
    return type("Rod", (_Rod,), {"source": source} | members)(mesh or fd.UnitIntervalMesh(3))


class Heated(fl.Equation):
    """Advection and diffusion, with every kind of term that the framework has to carry."""

    parameters = {"diffusivity": 0.1, "frequency": 3.0, "inflow": 1.0, "width": 0.3}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, self.inflow, self.boundary("left"))]

    def velocity(self, fields):
        return fd.as_vector([0 * fields.u + 0.0, 0.2 * fd.cos(self.t) * fields.u])

    def rhs(self, fields, tests):
        u, v, (x, y) = fields.u, tests.u, fd.SpatialCoordinate(self.mesh)
        advection = -inner(self.velocity(fields), grad(u)) * v
        diffusion = -self.diffusivity * (1 + x) * inner(grad(u), grad(v))
        source = sin(self.frequency * self.t) * fd.exp(-y / self.width) * v
        reaction = fd.conditional(x < 0.5, -(u**2), u) * v
        radiation = (0.1 - u * u) * v * fd.ds(self.boundary("right"))
        return (advection + diffusion + source + reaction) * dx + radiation


def command(*arguments, prefix=(), **options):
    """Run fem-lagrom in a process of its own."""
    line = [*prefix, sys.executable, "-m", "fem_lagrom", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=900, **options)


def study(case, out, *settings, overwrite=False):
    """Run a study in this process, and return its rows."""
    from fem_lagrom.cli import commands

    commands.study(str(case), out, list(settings), overwrite)
    return rows(out)


def rows(out, name="errors.csv"):
    with (out / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def without_timings(table):
    return [{key: value for key, value in row.items() if key != "speedup"} for row in table]


TWO_RANKS = ("mpiexec", "-n", "2")


def volume_of(velocity):
    """The volume that the seeds of a solver's velocity fill."""
    seeds = seed_lattice(velocity.mesh.cells, velocity.degree)
    return simplex_sizes(seeds.points[seeds.simplices]).sum()
