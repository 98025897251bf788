"""Fields as flat arrays of the entries that this rank owns, in PETSc's order."""

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_lagrom.core.vectors import aligned

# Firedrake and UFL ship no usable types; these names say what an argument is.
Mesh: TypeAlias = Any
Space: TypeAlias = Any
Function: TypeAlias = Any
Form: TypeAlias = Any
Expression: TypeAlias = Any


def values_of(function: Function) -> np.ndarray:
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def assign(function: Function, values: np.ndarray) -> Function:
    with function.dat.vec_wo as vector:
        vector.array_w[:] = values
    return function


def as_function(space: Space, values: np.ndarray, name: str | None = None) -> Function:
    return assign(fd.Function(space, name=name), values)


def local_size(space: Space) -> int:
    return len(values_of(fd.Function(space)))


def mesh_of(space: Space) -> Mesh:
    return space.subspaces[0].mesh()


def summed(comm: Any, values: Any) -> Any:
    """The sum over the ranks."""
    return values if comm.size == 1 else comm.allreduce(values, MPI.SUM)


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest coordinates of the whole mesh, on every rank."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lows = mesh.comm.allgather(points.min(axis=0, initial=np.inf))
    highs = mesh.comm.allgather(points.max(axis=0, initial=-np.inf))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def is_periodic(mesh: Mesh) -> bool:
    return mesh.coordinates.ufl_element().sobolev_space.name == "L2"


def is_affine(mesh: Mesh) -> bool:
    """Whether the cells are straight simplices that fill their space."""
    flat = mesh.topological_dimension == mesh.geometric_dimension
    return flat and mesh.is_piecewise_linear_simplex_domain() and not is_periodic(mesh)


def cell_values(function: Function) -> np.ndarray:
    """Nodal values on the cells that this rank owns: (cells, nodes a cell, components)."""
    space = function.function_space()
    data = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return data[space.cell_node_map().values]


def global_numbers(space: Space) -> Function:
    """The field whose every entry is its own row in PETSc's global numbering."""
    size = local_size(space)
    return as_function(space, np.arange(size) + (space.comm.exscan(size) or 0))


def scalar_element(space: Space) -> Any:
    element = space.ufl_element()
    return element.sub_elements[0] if space.value_shape else element


def is_lagrange(space: Space) -> bool:
    families = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}
    return all(sub.ufl_element().family() in families for sub in space.subspaces)


def at_nodes(space: Space, vector: Expression) -> np.ndarray:
    """A vector expression at the owned nodes of a Lagrange space: (nodes, components)."""
    (length,) = vector.ufl_shape
    target = fd.VectorFunctionSpace(space.mesh(), scalar_element(space), dim=length)
    return values_of(fd.Function(target).interpolate(vector)).reshape(-1, length)


def node_points(space: Space) -> np.ndarray:
    return at_nodes(space, fd.SpatialCoordinate(space.mesh()))


def reference_element(space: Space) -> Any:
    """The FIAT element of one component."""
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def reference_nodes(space: Space) -> np.ndarray:
    """Where a Lagrange element's nodes lie in the reference cell: (nodes a cell, dimension)."""
    nodes = reference_element(space).dual_basis()
    return np.array([next(iter(node.get_point_dict())) for node in nodes])


def boundary_rows(space: Space, conditions: list[Any]) -> np.ndarray:
    """The owned entries that Dirichlet conditions fix."""
    marks = fd.Function(space).assign(1.0)
    for condition in conditions:
        condition.zero(marks)
    return np.flatnonzero(values_of(marks) == 0)


class Buffer:
    """One block of memory, seen as a NumPy `array` and as a PETSc `vec`."""

    def __init__(self, size: int, comm: Any) -> None:
        self.array = aligned(np.zeros(size))
        self.vec = PETSc.Vec().createWithArray(self.array, (size, None), comm=comm)

    @classmethod
    def on(cls, space: Space) -> "Buffer":
        return cls(local_size(space), space.comm)
