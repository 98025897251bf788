"""The compiled loop of batched quadrature. Each vector lane is one cell."""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.compiling import compiled, inlined
from fem_lagrom.core.vectors import (
    LANES,
    ROWS,
    add_product,
    aligned_ones,
    gather,
    load,
    rows_times_lanes,
    scatter_add,
    store,
    zeros,
)


class Side(NamedTuple):
    """The fields that are read, or the loads that are written."""

    values: np.ndarray  # (entries,)
    entries: np.ndarray  # (batches, slots, nodes, LANES): each cell's entries.
    tables: np.ndarray  # (jets, points, nodes) for fields; (nodes, jets, points) for loads.
    slots: np.ndarray  # (jets,): the slot that each jet belongs to. For loads they are in order.


class Products(NamedTuple):
    jets: np.ndarray  # (products, 3): the test function's jet, in order, and the two factors'.
    weights: np.ndarray  # (batches, products, LANES)


@inlined
def _term(total: tuple, weight: tuple, jets: np.ndarray, left: int, right: int) -> tuple:
    scaled = add_product(zeros(LANES), weight, load(jets, left, LANES))
    return add_product(total, scaled, load(jets, right, LANES))


@inlined
def _fluxes(
    products: Products, batch: int, first: int, end: int, jets: np.ndarray, points: int, q: int
) -> tuple:
    """The sum of the products from `first` to `end`, at ROWS points from q on."""
    a = b = c = d = e = zeros(LANES)
    for m in range(first, end):
        weight = load(products.weights, (batch * len(products.jets) + m) * LANES, LANES)
        left = (products.jets[np.uint64(m), 1] * points + q) * LANES
        right = (products.jets[np.uint64(m), 2] * points + q) * LANES
        a = _term(a, weight, jets, left, right)
        b = _term(b, weight, jets, left + LANES, right + LANES)
        c = _term(c, weight, jets, left + 2 * LANES, right + 2 * LANES)
        d = _term(d, weight, jets, left + 3 * LANES, right + 3 * LANES)
        e = _term(e, weight, jets, left + 4 * LANES, right + 4 * LANES)
    return a, b, c, d, e


@compiled()
def integrate(fields: Side, products: Products, loads: Side) -> None:
    """loads = sum over cells of test table @ (sum over products of weight * jet * jet)."""
    tables, (_, points, nodes) = fields.tables.ravel(), fields.tables.shape
    test_tables, (test_nodes, tests, _) = loads.tables.ravel(), loads.tables.shape
    inputs, targets = fields.entries.shape[1] * nodes, loads.entries.shape[1]
    first_products = np.searchsorted(products.jets[:, 0], np.arange(tests + 1))
    first_tests = np.searchsorted(loads.slots, np.arange(targets + 1))
    nodal, fluxes = aligned_ones(inputs * LANES), aligned_ones(tests * points * LANES)
    jets = aligned_ones((len(fields.slots) + 1) * points * LANES)  # The last stays 1.
    loads.values[:] = 0.0
    for batch in range(len(products.weights)):
        for at in range(0, inputs * LANES, LANES):
            store(
                nodal, at, gather(fields.values, fields.entries, batch * inputs * LANES + at, LANES)
            )
        for j, slot in enumerate(fields.slots):
            for row in range(j * points, (j + 1) * points, ROWS):
                sums = rows_times_lanes(
                    tables, row * nodes, nodes, nodes, nodal, slot * nodes * LANES
                )
                for offset, total in enumerate(sums):
                    store(jets, (row + offset) * LANES, total)
        for j in range(tests):
            first, end = first_products[j], first_products[j + 1]
            for q in range(0, points, ROWS):
                for offset, total in enumerate(
                    _fluxes(products, batch, first, end, jets, points, q)
                ):
                    store(fluxes, (j * points + q + offset) * LANES, total)
        for slot in range(targets):
            first, end = first_tests[slot] * points, first_tests[slot + 1] * points
            for i in range(0, test_nodes, ROWS):
                at, stride = i * tests * points + first, tests * points
                sums = rows_times_lanes(test_tables, at, stride, end - first, fluxes, first * LANES)
                row = (batch * targets + slot) * test_nodes + i
                for offset, total in enumerate(sums):
                    scatter_add(loads.values, loads.entries, (row + offset) * LANES, total)
