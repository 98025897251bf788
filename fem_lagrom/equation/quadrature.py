"""The compiled loop of batched quadrature. Each vector lane is one cell."""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.compiling import compiled, inlined
from fem_lagrom.core.vectors import (
    LANES,
    ROWS,
    accumulate,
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
    tables: np.ndarray  # (jets, points, nodes) for fields; (jets, nodes, points) for loads.
    slots: np.ndarray  # (jets,): the slot that each jet belongs to.


class Products(NamedTuple):
    jets: np.ndarray  # (products, 3): the test function's jet, and the two factors'.
    weights: np.ndarray  # (batches, products, LANES)


@inlined
def _multiply(
    tables: np.ndarray, shape: tuple, j: int, work: np.ndarray, source: int, target: int, add: bool
) -> None:
    """The rows of `work` from `target` on become, or gain, table j times those from `source` on."""
    _, height, width = shape
    for i in range(0, height, ROWS):
        sums = rows_times_lanes(
            tables, (j * height + i) * width, width, width, work, source * LANES
        )
        for row, total in enumerate(sums):
            if add:
                accumulate(work, (target + i + row) * LANES, 1.0, total)
            else:
                store(work, (target + i + row) * LANES, total)


@compiled()
def integrate(fields: Side, products: Products, loads: Side) -> None:
    """loads = sum over cells of test table @ (sum over products of weight * jet * jet)."""
    values, value_index, _, sources = fields
    results, load_index, _, targets = loads
    tables, shape = fields.tables.ravel(), fields.tables.shape
    test_tables, test_shape = loads.tables.ravel(), loads.tables.shape
    factors, weights = products
    points, zero = shape[1], zeros(LANES)
    inputs = value_index.shape[1] * value_index.shape[2]
    outputs = load_index.shape[1] * load_index.shape[2]
    # The rows of `work`: nodal values, then jets (the last is 1), fluxes and nodal loads.
    first_jet = inputs
    first_flux = first_jet + (len(sources) + 1) * points
    first_load = first_flux + len(targets) * points
    work = aligned_ones((first_load + outputs) * LANES)
    results[:] = 0.0
    for batch in range(len(weights)):
        for row in range(inputs):
            at = (batch * inputs + row) * LANES
            store(work, row * LANES, gather(values, value_index, at, LANES))
        for j in range(len(sources)):
            _multiply(tables, shape, j, work, sources[j] * shape[2], first_jet + j * points, False)
        for row in range(first_flux, first_load + outputs):
            store(work, row * LANES, zero)
        for m in range(len(factors)):
            weight = load(weights, (batch * len(factors) + m) * LANES, LANES)
            flux = (first_flux + factors[m, 0] * points) * LANES
            left = (first_jet + factors[m, 1] * points) * LANES
            right = (first_jet + factors[m, 2] * points) * LANES
            for q in range(0, points * LANES, LANES):
                scaled = add_product(zero, weight, load(work, left + q, LANES))
                accumulate(work, flux + q, scaled, load(work, right + q, LANES))
        for j in range(len(targets)):
            target = first_load + targets[j] * test_shape[1]
            _multiply(test_tables, test_shape, j, work, first_flux + j * points, target, True)
        for row in range(outputs):
            at = (batch * outputs + row) * LANES
            scatter_add(results, load_index, at, load(work, (first_load + row) * LANES, LANES))
