"""The compiled loop of batched quadrature. Each vector lane is one cell."""

import numpy as np
from numba import njit

from fem_lagrom.core.vectors import (
    add_product,
    aligned_ones,
    gather,
    load,
    scatter_add,
    store,
    zeros,
)

CELLS = 8
ROWS = 5  # Sums kept in registers. Points and nodes are padded to a multiple of it.


@njit(inline="always")
def _multiply(
    tables: np.ndarray, j: int, work: np.ndarray, source: int, target: int, add: bool
) -> None:
    """Rows target... of `work` become, or gain, tables[j] @ its rows source..."""
    for i in range(0, tables.shape[1], ROWS):
        a = b = c = d = e = zeros(CELLS)
        for k in range(tables.shape[2]):
            x = load(work, (source + k) * CELLS, CELLS)
            a = add_product(a, tables[j, i, k], x)
            b = add_product(b, tables[j, i + 1, k], x)
            c = add_product(c, tables[j, i + 2, k], x)
            d = add_product(d, tables[j, i + 3, k], x)
            e = add_product(e, tables[j, i + 4, k], x)
        for row, total in enumerate((a, b, c, d, e)):
            at = (target + i + row) * CELLS
            store(work, at, add_product(load(work, at, CELLS), 1.0, total) if add else total)


@njit(cache=True, nogil=True)
def integrate(
    values: np.ndarray,
    value_index: np.ndarray,
    tables: np.ndarray,
    sources: np.ndarray,
    products: np.ndarray,
    weights: np.ndarray,
    test_tables: np.ndarray,
    targets: np.ndarray,
    loads: np.ndarray,
    load_index: np.ndarray,
) -> None:
    """loads = sum over cells of test table @ (sum over products of weight * jet * jet).

    The indices are (batches, components, nodes, CELLS), tables (jets, points, nodes), products
    (count, 3) and weights (batches, count, CELLS). One jet after the tables' is the constant 1.
    """
    points, zero = tables.shape[1], zeros(CELLS)
    inputs = value_index.shape[1] * value_index.shape[2]
    outputs = load_index.shape[1] * load_index.shape[2]
    # The rows of `work`: nodal values, then jets, fluxes and nodal loads from these rows on.
    jets = inputs
    fluxes = jets + (len(tables) + 1) * points
    results = fluxes + len(test_tables) * points
    work = aligned_ones((results + outputs) * CELLS)
    loads[:] = 0.0
    for batch in range(len(weights)):
        for row in range(inputs):
            at = (batch * inputs + row) * CELLS
            store(work, row * CELLS, gather(values, value_index, at, CELLS))
        for j in range(len(tables)):
            _multiply(tables, j, work, sources[j] * tables.shape[2], jets + j * points, False)
        for row in range(fluxes, results + outputs):
            store(work, row * CELLS, zero)
        for m in range(len(products)):
            weight = load(weights, (batch * len(products) + m) * CELLS, CELLS)
            flux = (fluxes + products[m, 0] * points) * CELLS
            left = (jets + products[m, 1] * points) * CELLS
            right = (jets + products[m, 2] * points) * CELLS
            for q in range(0, points * CELLS, CELLS):
                scaled = add_product(zero, weight, load(work, left + q, CELLS))
                total = load(work, flux + q, CELLS)
                store(work, flux + q, add_product(total, scaled, load(work, right + q, CELLS)))
        for j in range(len(test_tables)):
            target = results + targets[j] * test_tables.shape[1]
            _multiply(test_tables, j, work, fluxes + j * points, target, True)
        for row in range(outputs):
            at = (batch * outputs + row) * CELLS
            scatter_add(loads, load_index, at, load(work, (results + row) * CELLS, CELLS))
