"""Fields as flat NumPy arrays, which is how all later stages hold them.

An array has the entries that this MPI rank owns, in PETSc's order. The docstrings call their number
`owned`. A set of fields is a matrix with one field in each row.
"""

import atexit
import gc
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_lagrom.core.jit.vectors import aligned
from fem_lagrom.fem.internals import cell_nodes, own_quadrature, owned_entries

# Firedrake and UFL ship no usable types; these names say what an argument is.
Mesh: TypeAlias = Any
Space: TypeAlias = Any
Function: TypeAlias = Any
Form: TypeAlias = Any
Expression: TypeAlias = Any

# PETSc hangs as it ends if only some ranks have freed its objects, as one that drew a picture has.
if fd.COMM_WORLD.size > 1:
    atexit.register(gc.collect)


def values_of(function: Function) -> np.ndarray:
    """Return a copy of the function's owned entries."""
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def assign(function: Function, values: np.ndarray) -> Function:
    """Set the function's owned entries, and return it."""
    first = 0
    for dat in function.dat:
        part = dat.data_wo
        part[...] = values[first : first + part.size].reshape(part.shape)
        first += part.size
    if first != len(values):
        raise ValueError(f"A field with {first} entries cannot take {len(values)} values.")
    return function


def as_function(space: Space, values: np.ndarray, name: str | None = None) -> Function:
    """Return a new Function with these owned entries."""
    return assign(fd.Function(space, name=name), values)


def from_whole(space: Space, whole: np.ndarray, name: str | None = None) -> Function:
    """Return a Function from the entries of all the ranks, given one rank after the other."""
    size = local_size(space)
    first = space.comm.exscan(size) or 0
    return as_function(space, whole[first : first + size], name)


def local_size(space: Space) -> int:
    """Return the number of entries that this rank owns."""
    return sum(map(owned_entries, space.subspaces))


def mesh_of(space: Space) -> Mesh:
    """Return the mesh of a space, which may be mixed."""
    return space.subspaces[0].mesh()


def summed(comm: Any, values: Any) -> Any:
    """Return the sum of `values` over all the ranks."""
    return values if comm.size == 1 else comm.allreduce(values, MPI.SUM)


def anywhere(comm: Any, condition: Any) -> bool:
    """Tell whether the condition holds on some rank."""
    return bool(summed(comm, int(condition)))


def largest(comm: Any, values: np.ndarray) -> float:
    """Return the largest absolute entry of `values` on any rank."""
    return float(max(comm.allgather(np.abs(values).max(initial=0.0))))


def norm(comm: Any, values: np.ndarray) -> float:
    """Return the Euclidean norm of a vector that is distributed over the ranks."""
    return float(np.sqrt(summed(comm, np.vdot(values, values))))


def compare(
    ours: np.ndarray,
    reference: np.ndarray,
    comm: Any,
    parts: Sequence[slice] = (slice(None),),
    *,
    typical: np.ndarray | None = None,
    floor: float = 1e-6,
) -> np.ndarray:
    """Return the relative gap (..., parts) between vectors (..., owned) in each of their `parts`.

    A gap is relative to that part of the reference, or of `typical` if the reference may cancel to
    nothing. A `floor` times the largest part is added, since a part may be all round-off.

    A random state may lie outside the domain of a square root. The entries that then become NaN
    depend on the compiler, so they are left out. Any other NaN gives an infinite gap.
    """
    known = np.isfinite(reference)
    if anywhere(comm, not known.all()):
        known &= np.isfinite(ours)
    with np.errstate(all="ignore"):
        vectors = np.where(known, [ours - reference, reference if typical is None else typical], 0)
        squares = np.stack([np.sum(vectors[..., part] ** 2, axis=-1) for part in parts], axis=-1)
        gaps, sizes = np.sqrt(summed(comm, squares))
        ratios = np.where(gaps == 0, 0.0, gaps / (sizes + floor * sizes.max()))
    return np.where(np.isnan(ratios), np.inf, ratios)


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest coordinates of the whole `mesh`, on every rank."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    lows = mesh.comm.allgather(points.min(axis=0, initial=np.inf))
    highs = mesh.comm.allgather(points.max(axis=0, initial=-np.inf))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def is_periodic(mesh: Mesh) -> bool:
    """Tell whether the mesh is periodic, which Firedrake shows by discontinuous coordinates."""
    element = mesh.coordinates.ufl_element().sub_elements[0]
    factors = getattr(element, "factor_elements", [element])
    return any(factor.sobolev_space.name == "L2" for factor in factors)


def cell_values(function: Function) -> np.ndarray:
    """Return the nodal values on this rank's cells, with shape (cells, nodes, components)."""
    space = function.function_space()
    data = function.dat.data_ro_with_halos.reshape(-1, space.block_size)
    return data[cell_nodes(space)]


def cell_rows(space: Space) -> np.ndarray:
    """Return the global row number of each node of a scalar space, with shape (cells, nodes)."""
    return cell_values(global_numbers(space))[..., 0].astype(PETSc.IntType)


def global_numbers(space: Space) -> Function:
    """Return the field whose entries are their own row numbers in PETSc's global numbering."""
    size = local_size(space)
    return as_function(space, np.arange(size) + (space.comm.exscan(size) or 0))


def degree_of(space: Space) -> int:
    """Return the highest polynomial degree of the element along any direction."""
    return int(np.max(space.ufl_element().degree()))


def part_slices(space: Space) -> list[slice]:
    """Return the slice of the owned entries that each part of a mixed space takes."""
    ends = accumulate(map(owned_entries, space.subspaces), initial=0)
    return [slice(first, end) for first, end in pairwise(ends)]


def parts_of(space: Space) -> list[tuple[Space, slice]]:
    """Return each part of a mixed space, together with its slice of the owned entries."""
    parts = [part.collapse() for part in space.subspaces]
    return list(zip(parts, part_slices(space), strict=True))


def component_parts(space: Space) -> np.ndarray:
    """Return the number of the part to which each scalar component of a mixed space belongs."""
    sizes = [part.value_size for part in space.subspaces]
    return np.repeat(np.arange(len(sizes)), sizes)


def represent(expression: Expression, target: Function) -> Function:
    """Interpolate into `target`, or project where its element has no interpolation."""
    try:
        return target.interpolate(expression)
    except NotImplementedError:
        direct = {"ksp_type": "preonly", "pc_type": "lu"}
        return target.project(
            expression, solver_parameters=direct, form_compiler_parameters=own_quadrature()
        )


def boundary_rows(space: Space, conditions: list[Any]) -> np.ndarray:
    """Return the indices of the owned entries that the Dirichlet conditions fix."""
    marks = fd.Function(space).assign(1.0)
    for condition in conditions:
        condition.zero(marks)
    return np.flatnonzero(values_of(marks) == 0)


class Buffer:
    """One block of memory that is both a NumPy `array` and a PETSc `vec`, so no copies are made."""

    def __init__(self, size: int, comm: Any) -> None:
        self.array = aligned(np.zeros(size))
        self.vec = PETSc.Vec().createWithArray(self.array, (size, None), comm=comm)

    @classmethod
    def on(cls, space: Space) -> "Buffer":
        return cls(local_size(space), space.comm)
