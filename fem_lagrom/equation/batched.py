"""Linear and quadratic terms by batched quadrature, vectorised across cells.

On a straight simplex a term such as w_x p_y v is a sum of products of *reference* derivatives with
one weight a cell. So it takes a matrix product for each jet at the quadrature points, pointwise
products, and a matrix product back. The data stay in cache, unlike an assembled matrix.
"""

from collections import defaultdict
from itertools import product
from math import prod
from typing import Any, NamedTuple

import FIAT
import numpy as np
from petsc4py import PETSc
from ufl import classes

from fem_lagrom.core.vectors import aligned, padded
from fem_lagrom.equation.pieces import Summand
from fem_lagrom.equation.polynomial import terminal
from fem_lagrom.equation.quadrature import CELLS, ROWS, integrate
from fem_lagrom.fem.arrays import (
    Buffer,
    Expression,
    Function,
    Space,
    cell_values,
    global_numbers,
    is_affine,
    is_lagrange,
    mesh_of,
    reference_element,
)

_TEST = -1


class _Jet(NamedTuple):
    field: int  # Index among the fields, or _TEST.
    component: int
    axis: int | None  # Of the derivative, if there is one.


def _component_and_axis(jet: Expression) -> tuple[int, int | None] | None:
    """None for a jet that is restricted or differentiated twice."""
    indices: list[int] = []
    if isinstance(jet, classes.Indexed):
        jet, indices = jet.ufl_operands[0], [int(i) for i in jet.ufl_operands[1]]
    axis = None
    if isinstance(jet, classes.Grad):
        jet, axis = jet.ufl_operands[0], indices.pop()
    if not jet._ufl_is_terminal_:
        return None
    return (int(np.ravel_multi_index(indices, jet.ufl_shape)) if indices else 0), axis


def can_batch(summand: Summand) -> bool:
    integral, jets = summand.integral, summand.monomial.jets
    return (
        len(jets) > 1
        and integral.integral_type() == "cell"
        and integral.subdomain_id() == "everywhere"
        and set(integral.metadata()) == {"quadrature_degree"}
        and is_affine(integral.ufl_domain())
        and isinstance(summand.weight, classes.ScalarValue)
        and all(
            _component_and_axis(jet) and _is_plain(terminal(jet).function_space()) for jet in jets
        )
    )


def _is_plain(space: Space) -> bool:
    return is_lagrange(space) and not any(
        reference_element(sub).is_macroelement() for sub in space.subspaces
    )


def _components(space: Space) -> list[tuple[Any, np.ndarray]]:
    """For each scalar component: its element, and its global rows (cells, nodes a cell)."""
    return [
        (reference_element(part.function_space()), cell_values(part)[..., c].astype(PETSc.IntType))
        for part in global_numbers(space).subfunctions
        for c in range(part.function_space().block_size)
    ]


class _CellLayout:
    """A local copy of the entries of distributed vectors that this rank's cells touch.

    `index` (batches, components, nodes, CELLS) points into `buffer`. Padding points at entry 0.
    """

    def __init__(self, rows: dict[tuple[int, int], np.ndarray], spaces: dict[int, Space]) -> None:
        self.slots = list(rows)
        cells = len(next(iter(rows.values())))
        nodes = max(table.shape[1] for table in rows.values())
        shape = (cells + -cells % CELLS, len(rows), nodes + -nodes % ROWS)
        index: np.ndarray = np.full(shape, -1)
        for slot, table in enumerate(rows.values()):
            index[:cells, slot, : table.shape[1]] = table
        index = index.reshape(-1, CELLS, *index.shape[1:]).transpose(0, 2, 3, 1)
        owner = np.array([field for field, _ in rows])[:, None, None]
        self.index: np.ndarray = np.zeros(index.shape, np.uint32)
        size, wanted = 1, {}
        for field in sorted(set(owner.flat)):
            used = (index >= 0) & (owner == field)
            entries, places = np.unique(index[used], return_inverse=True)
            self.index[used] = size + places
            wanted[field] = entries, size + np.arange(len(entries))
            size += len(entries)
        self.buffer = Buffer(size, PETSc.COMM_SELF)
        self.scatters = {}
        for field, pair in wanted.items():
            there, here = (
                PETSc.IS().createGeneral(entries.astype(PETSc.IntType), PETSc.COMM_SELF)
                for entries in pair
            )
            whole = Buffer.on(spaces[field]).vec
            self.scatters[field] = PETSc.Scatter().create(whole, there, self.buffer.vec, here)


def _reference_products(
    summands: list[tuple[float, list[_Jet]]], mesh: Any
) -> dict[tuple[_Jet, ...], np.ndarray]:
    """Products of physical jets rewritten in reference jets, with their weight in each cell."""
    vertices = cell_values(mesh.coordinates)
    jacobians = (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)
    inverses, volumes = np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))

    def chain_rule(jet: _Jet) -> list[tuple[_Jet, Any]]:
        if jet.axis is None:
            return [(jet, 1.0)]
        return [(jet._replace(axis=k), inverses[:, k, jet.axis]) for k in range(inverses.shape[1])]

    weights: dict[tuple[_Jet, ...], Any] = defaultdict(float)
    for scale, jets in summands:
        for choice in product(*map(chain_rule, jets)):
            (test, *trials), factors = zip(*choice, strict=True)
            weights[test, *sorted(trials, key=str)] += scale * volumes * prod(factors)
    # Many cancel, as in a Jacobian. All ranks must agree on which.
    used = np.any(mesh.comm.allgather([weight.any() for weight in weights.values()]), axis=0)
    used[0] = True
    return {key: weight for (key, weight), keep in zip(weights.items(), used, strict=True) if keep}


class BatchedTerms:
    """Adds scaled summands, which `can_batch` and share a quadrature degree, to a vector."""

    def __init__(
        self, scaled: list[tuple[float, Summand]], fields: list[Function], test_space: Space
    ) -> None:
        numbers = {id(field): k for k, field in enumerate(fields)}
        spaces = {_TEST: test_space} | {k: f.function_space() for k, f in enumerate(fields)}
        components = {k: _components(space) for k, space in spaces.items()}

        def describe(jet: Expression) -> _Jet:
            return _Jet(numbers.get(id(terminal(jet)), _TEST), *_component_and_axis(jet))  # type: ignore[misc]

        def element(jet: _Jet) -> Any:
            return components[jet.field][jet.component][0]

        summands = [
            (scale * float(weight), [describe(jet) for jet in m.test_jets + m.field_jets])
            for scale, (_, m, weight) in scaled
        ]
        products = _reference_products(summands, mesh_of(test_space))
        exact = max(
            sum(element(j).degree() - (j.axis is not None) for j in key) for key in products
        )
        degree = min(exact, scaled[0][1].integral.metadata()["quadrature_degree"])
        cell = components[_TEST][0][0].get_reference_element()
        rule = FIAT.create_quadrature(cell, degree)

        def prepare(jets: list[_Jet]) -> tuple[_CellLayout, np.ndarray, np.ndarray]:
            layout = _CellLayout({j[:2]: components[j.field][j.component][1] for j in jets}, spaces)
            tables = np.zeros((len(jets), layout.index.shape[2], len(rule.get_weights())))
            for jet, table in zip(jets, tables, strict=True):
                order = tuple(int(k == jet.axis) for k in range(cell.get_spatial_dimension()))
                values = element(jet).tabulate(1, rule.get_points())[order]
                table[: len(values)] = values
            return layout, tables, np.array([layout.slots.index(jet[:2]) for jet in jets])

        tests = list(dict.fromkeys(key[0] for key in products))
        trials = list(dict.fromkeys(jet for key in products for jet in key[1:]))
        self._nodal, tables, sources = prepare(trials)
        self._loads, test_tables, targets = prepare(tests)
        tables, test_tables = padded(tables, ROWS), padded(test_tables * rule.get_weights(), ROWS)
        weights = padded(np.array(list(products.values())), CELLS)
        indices = [[tests.index(v), *map(trials.index, jets), len(trials)] for v, *jets in products]
        self._arguments = (
            self._nodal.buffer.array,
            self._nodal.index,
            tables.transpose(0, 2, 1).copy(),
            sources,
            np.array([row[:3] for row in indices]),
            aligned(weights.reshape(len(products), -1, CELLS).transpose(1, 0, 2)),
            test_tables,
            targets,
            self._loads.buffer.array,
            self._loads.index,
        )

    def __call__(self, fields: list[Buffer], total: Buffer) -> None:
        for field, scatter in self._nodal.scatters.items():
            scatter.scatter(fields[field].vec, self._nodal.buffer.vec)
        integrate(*self._arguments)
        self._loads.scatters[_TEST].scatter(self._loads.buffer.vec, total.vec, addv=True, mode=True)
