"""Write a linear map from a function's unknowns to a field as a small table for each cell.

A reduced model keeps these tables, so that it can evaluate its fields without Firedrake. Every rank
gets those of the whole mesh. Cells and unknowns are numbered one rank after the other.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from scipy import sparse

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.algebra import apply, assemble, assemble_matrix, own_rows
from fem_lagrom.fem.arrays import (
    Space,
    as_function,
    assign,
    cell_values,
    degree_of,
    global_numbers,
    local_size,
)
from fem_lagrom.fem.fields.elements import broken_element, is_lagrange, shaped_space
from fem_lagrom.fem.internals import cell_nodes
from fem_lagrom.fem.meshes.geometry import lattice_of

_ROUND_OFF = 1e-10  # A projection that loses less than this fraction of a function is exact.


class CellTables(NamedTuple):
    """In cell c, a field times Jacobian**power is the sum of unknown[entries[c]] * tables[c]."""

    degree: int
    entries: np.ndarray  # (cells, k)
    tables: np.ndarray  # (cells, k, monomials, components), or (1, ...) if all cells share one.
    power: int = 0


def gathered(comm: Any, own: np.ndarray, axis: int = 0) -> np.ndarray:
    """Join the arrays of all the ranks along an axis."""
    return own if comm.size == 1 else np.concatenate(comm.allgather(own), axis=axis)


def tables_of_part(space: Space, number: int) -> CellTables:
    """Return the tables of one part of a space, in the unknowns of the whole space."""
    numbers = global_numbers(space).subfunctions[number]
    part = numbers.function_space().collapse()
    if is_lagrange(part) and _has_one_polynomial(part):
        nodal = gathered(space.comm, cell_values(numbers)).astype(np.int32)
        units = np.eye(nodal[0].size).reshape(1, -1, *nodal.shape[1:])
        return CellTables(degree_of(part), nodal.reshape(len(nodal), -1), _fitted(part, units))
    own = _projected_tables(part)
    in_whole = gathered(space.comm, numbers.dat.data_ro.ravel()).astype(np.int32)
    return own._replace(entries=in_whole[own.entries])


def tables_of_matrix(rows: sparse.csr_matrix, target: Space) -> CellTables:
    """Return the tables of a map into a discontinuous Lagrange space, from its owned `rows`."""
    nodes = cell_nodes(target)
    components = target.block_size
    by_cell = rows[(components * nodes[..., None] + np.arange(components)).ravel()]
    matrix = sparse.vstack(target.comm.allgather(by_cell), "coo")
    matrix.eliminate_zeros()
    per_cell = nodes.shape[1] * components
    cells, places = np.divmod(matrix.row.astype(np.int64), per_cell)

    # Each distinct column of a cell gets a slot. Spare slots repeat one, with a table of zeros.
    pairs, pair_of_entry = np.unique(cells * matrix.shape[1] + matrix.col, return_inverse=True)
    pair_cells, columns = np.divmod(pairs, matrix.shape[1])
    slots = np.arange(len(pairs)) - np.searchsorted(pair_cells, pair_cells)
    shape = matrix.shape[0] // per_cell, slots.max(initial=0) + 1
    entries = np.full(shape, columns[0] if len(columns) else 0, np.int32)
    entries[pair_cells, slots] = columns
    nodal = np.zeros((*shape, per_cell))
    nodal[cells, slots[pair_of_entry], places] = matrix.data
    tables = _fitted(target, nodal.reshape(*shape, -1, components))
    return CellTables(degree_of(target), entries, tables)


def _fitted(space: Space, nodal: np.ndarray) -> np.ndarray:
    """Return polynomials (..., monomials, components) from values at the space's nodes."""
    return np.ascontiguousarray(lattice_of(space).coefficients(nodal)[..., : nodal.shape[-1]])


def _has_one_polynomial(space: Space) -> bool:
    """Tell whether a Lagrange element has no sub-cells, and one degree in all directions."""
    shape, degree, nodes = lattice_of(space)
    return (
        len(nodes) == len(shape.exponents(degree))
        and not space.finat_element.complex.is_macrocell()
    )


def _projected_tables(space: Space) -> CellTables:
    """Project the space onto polynomials, and confirm on a random function that nothing is lost.

    The Piola maps multiply by the tangents and divide by the Jacobian, both of which vary in a cell
    that is not affine. There, a function times a power of the Jacobian is a polynomial.
    """
    mesh = space.mesh()
    own_degree = int(np.max(space.ufl_element().embedded_superdegree))
    tangents = degree_of(mesh.coordinates.function_space()) - mesh.ufl_cell().is_simplex
    random = np.random.default_rng(0).normal(size=local_size(space))
    for power in (0, 1, 2) if tangents else (0,):
        degree = own_degree + power * tangents * (mesh.geometric_dimension - 1)
        target = shaped_space(mesh, broken_element(mesh, degree), space.value_shape)
        weight = abs(fd.JacobianDeterminant(mesh)) ** power
        dx = fd.dx(degree=2 * degree + 2, domain=mesh)
        test = fd.TestFunction(target)
        load = assemble_matrix(weight * fd.inner(fd.TrialFunction(space), test) * dx)
        mass = fd.inner(fd.TrialFunction(target), test) * dx
        projection = assemble_matrix(fd.Tensor(mass).inv).matMult(load)

        polynomial = fd.Function(target)
        miss = weight * as_function(space, random) - polynomial
        squared_miss = fd.inner(miss, miss) * dx
        squared_size = assemble(squared_miss)
        assign(polynomial, apply(projection, random[None])[0])
        if assemble(squared_miss) <= _ROUND_OFF**2 * squared_size:
            return tables_of_matrix(own_rows(projection), target)._replace(power=power)
    raise InputError(f"Its element, {space.ufl_element()}, is not one polynomial in each cell.")
