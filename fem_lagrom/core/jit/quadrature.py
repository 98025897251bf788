"""Batched quadrature: the compiled loop that integrates linear and quadratic terms over cells.

A *jet* is the value, or one reference derivative, of one component of a field. The loop adds

    sum over cells, points and products of  weight * test jet * first jet * second jet

to a vector. Each lane of a vector instruction works on one cell, or on one member of an ensemble.
`equation/assembly/batched_quadrature.py` derives the arrays from a form. This module needs no
Firedrake.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.jit.compiling import compiled, inlined, unsigned
from fem_lagrom.core.jit.vectors import (
    ROWS,
    WIDE,
    add_product,
    aligned,
    aligned_ones,
    gather,
    load,
    padded,
    rows_times_lanes,
    scatter_add,
    store,
    zeros,
    zeros_like,
)


class Jets(NamedTuple):
    """How the jets of the fields, or of the test function, follow from the entries of a vector."""

    entries: np.ndarray  # (components, cells, nodes): where each cell's nodal values stand.
    tables: np.ndarray  # (jets, nodes, points): each jet of each basis function.
    components: np.ndarray  # (jets,): the component of each jet, in increasing order.


class CellIntegrals(NamedTuple):
    """Integrals over all cells, by one quadrature rule, whose weights are in the tests' tables."""

    fields: Jets
    tests: Jets
    products: np.ndarray
    """(products, 3): the test jet, in increasing order, and two jets of the fields. The second jet
    of a linear term is the number of jets, which stands for the constant 1."""
    weights: np.ndarray  # (products, cells)


class Batches(NamedTuple):
    """The same integrals in flat arrays, with the cells in groups of WIDE.

    The last three arrays may be in single precision. The sums within one cell then are so too.
    """

    sizes: np.ndarray  # The numbers of batches, points, field nodes and test nodes.
    field_entries: np.ndarray  # (batches, components, nodes, WIDE)
    field_components: np.ndarray  # (jets,)
    test_entries: np.ndarray  # (batches, components, nodes, WIDE)
    first_tests: np.ndarray  # (components + 1,): the first test jet of each component.
    first_products: np.ndarray  # (test jets + 1,): the first product of each test jet.
    factors: np.ndarray  # (products, 2)
    field_tables: np.ndarray  # (jets, points, nodes)
    test_tables: np.ndarray  # (nodes, jets, points)
    weights: np.ndarray  # (batches, products, WIDE)


def in_batches(integrals: CellIntegrals, members: int = 1) -> Batches:
    """Pack the integrals for vectors in which entry i of member m stands at i + m."""
    fields, tests, products, weights = integrals
    # The other nodes hold differences from the first, so that rounding gives a constant no slope.
    field_tables = padded(fields.tables, ROWS)
    field_tables[:, 0] = field_tables.sum(axis=1)
    test_tables = padded(padded(tests.tables, ROWS), ROWS, axis=1)
    weights = padded(np.repeat(weights, members, axis=1), WIDE).reshape(len(products), -1, WIDE)
    (_, nodes, points) = field_tables.shape
    test_nodes = test_tables.shape[1]
    indices = (
        [weights.shape[1], points, nodes, test_nodes],
        _entries_in_batches(fields.entries, nodes, members),
        fields.components,
        _entries_in_batches(tests.entries, test_nodes, members),
        np.searchsorted(tests.components, np.arange(len(tests.entries) + 1)),
        np.searchsorted(products[:, 0], np.arange(len(tests.tables) + 1)),
        products[:, 1:],
    )
    numbers = (field_tables.swapaxes(1, 2), test_tables.swapaxes(0, 1), weights.swapaxes(0, 1))
    return Batches(
        *(np.ravel(array).astype(np.int32) for array in indices),
        *(aligned(array).ravel() for array in numbers),
    )


def _entries_in_batches(entries: np.ndarray, nodes: int, members: int) -> np.ndarray:
    """Added cells and nodes repeat earlier ones. Their weights and tables are zero."""
    by_member = entries[:, :, None] + np.arange(members)[:, None]
    entries = by_member.reshape(len(entries), entries.shape[1] * members, entries.shape[2])
    widths = [(0, 0), (0, -entries.shape[1] % WIDE), (0, nodes - entries.shape[2])]
    entries = np.pad(entries, widths, "wrap" if entries.size else "constant")
    return entries.reshape(len(entries), -1, WIDE, nodes).transpose(1, 0, 3, 2)


def in_single_precision(batches: Batches) -> tuple[Batches, float]:
    """Round the tables and the weights. The weights are divided by the scale that is returned."""
    scale = float(np.abs(batches.weights).max(initial=0)) or 1.0
    numbers = batches.field_tables, batches.test_tables, batches.weights / scale
    return Batches(*batches[:-3], *(aligned(array.astype(np.float32)) for array in numbers)), scale


def scratch_size(batches: Batches) -> int:
    """Return the length of the scratch array that `integrate` needs."""
    _, points, nodes, _ = batches.sizes
    jets = len(batches.field_components) + len(batches.first_products)
    return int(jets * points + (batches.field_components.max() + 1) * nodes) * WIDE


class Integrator:
    """Calls `integrate` from Python, on vectors that it has found to be long enough."""

    def __init__(self, batches: Batches, scale: float = 1.0) -> None:
        self._batches = batches
        self._scale = scale
        self._scratch = aligned_ones(scratch_size(batches))
        self.source_length = int(batches.field_entries.max(initial=-1)) + 1
        self.target_length = int(batches.test_entries.max(initial=-1)) + 1

    def add(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Add the integrals of the fields in `source` to `target`, and return that."""
        if len(source) < self.source_length or len(target) < self.target_length:
            raise ValueError("The vectors are too short for the integrals.")
        integrate(self._batches, self._scale, source, target, self._scratch)
        return target


@compiled("nsz", allocates=False)
def integrate(
    batches: Batches, scale: float, source: np.ndarray, target: np.ndarray, scratch: np.ndarray
) -> None:
    """Add `scale` times the integrals to `target`. The fields' nodal values are in `source`.

    It checks no index. Python calls it through an `Integrator`, and a mesh's program checks the
    entries when it is packed.
    """
    jet_length = batches.sizes[1] * WIDE
    scratch = scratch.view(batches.weights.dtype)
    jets = scratch[: (len(batches.field_components) + 1) * jet_length]
    fluxes = scratch[len(jets) : len(jets) + (len(batches.first_products) - 1) * jet_length]
    nodal = scratch[len(jets) + len(fluxes) :]
    for at in range(len(jets) - jet_length, len(jets)):
        jets[unsigned(at)] = 1.0
    for batch in range(batches.sizes[0]):
        _evaluate_jets(batches, batch, source, nodal, jets)
        _evaluate_fluxes(batches, batch, jets, fluxes)
        _add_tested(batches, batch, scale, fluxes, target)


@inlined
def _evaluate_jets(
    batches: Batches, batch: int, source: np.ndarray, nodal: np.ndarray, jets: np.ndarray
) -> None:
    """Gather the cells' nodal values, and multiply them by the tables."""
    points = batches.sizes[1]
    nodes = batches.sizes[2]
    components = batches.field_components
    length = (components[len(components) - 1] + 1) * nodes * WIDE
    for first in range(0, length, nodes * WIDE):
        origin = gather(source, batches.field_entries, batch * length + first, WIDE)
        store(nodal, first, origin)
        for at in range(first + WIDE, first + nodes * WIDE, WIDE):
            values = gather(source, batches.field_entries, batch * length + at, WIDE)
            store(nodal, at, add_product(values, -1.0, origin))
    for j in range(len(components)):
        first = components[j] * nodes * WIDE
        for row in range(j * points, (j + 1) * points, ROWS):
            sums = rows_times_lanes(
                batches.field_tables, row * nodes, nodes, nodes, nodal, first, WIDE
            )
            for offset, total in enumerate(sums):
                store(jets, (row + offset) * WIDE, total)


@inlined
def _evaluate_fluxes(batches: Batches, batch: int, jets: np.ndarray, fluxes: np.ndarray) -> None:
    """For each test jet, sum its weighted products, at ROWS points at a time."""
    points = batches.sizes[1]
    factors = batches.factors
    firsts = batches.first_products
    for j in range(len(firsts) - 1):
        for q in range(0, points, ROWS):
            a = b = c = d = e = zeros_like(jets, WIDE)
            for m in range(firsts[j], firsts[j + 1]):
                weight = load(batches.weights, (batch * (len(factors) // 2) + m) * WIDE, WIDE)
                left = (factors[unsigned(2 * m)] * points + q) * WIDE
                right = (factors[unsigned(2 * m + 1)] * points + q) * WIDE
                a = _add_term(a, weight, jets, left, right)
                b = _add_term(b, weight, jets, left + WIDE, right + WIDE)
                c = _add_term(c, weight, jets, left + 2 * WIDE, right + 2 * WIDE)
                d = _add_term(d, weight, jets, left + 3 * WIDE, right + 3 * WIDE)
                e = _add_term(e, weight, jets, left + 4 * WIDE, right + 4 * WIDE)
            for offset, total in enumerate((a, b, c, d, e)):
                store(fluxes, (j * points + q + offset) * WIDE, total)


@inlined
def _add_term(total: tuple, weight: tuple, jets: np.ndarray, left: int, right: int) -> tuple:
    scaled = add_product(zeros_like(jets, WIDE), weight, load(jets, left, WIDE))
    return add_product(total, scaled, load(jets, right, WIDE))


@inlined
def _add_tested(
    batches: Batches, batch: int, scale: float, fluxes: np.ndarray, target: np.ndarray
) -> None:
    """Multiply the fluxes by the test function's tables, and add the result to each cell's rows."""
    points = batches.sizes[1]
    nodes = batches.sizes[3]
    firsts = batches.first_tests
    stride = (len(batches.first_products) - 1) * points
    components = len(firsts) - 1
    for component in range(components):
        first = firsts[component] * points
        end = firsts[component + 1] * points
        for i in range(0, nodes, ROWS):
            at = i * stride + first
            row = (batch * components + component) * nodes + i
            sums = rows_times_lanes(
                batches.test_tables, at, stride, end - first, fluxes, first * WIDE, WIDE
            )
            for offset, total in enumerate(sums):
                scaled = add_product(zeros(WIDE), scale, total)
                scatter_add(target, batches.test_entries, (row + offset) * WIDE, scaled)
