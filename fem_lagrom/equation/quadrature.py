"""The compiled loop of batched quadrature. Each vector lane is one cell."""

import numpy as np
from numba import njit

from fem_lagrom.core.vectors import add_product, load, store, zeros

CELLS = 8
ROWS = 5  # Sums kept in registers. Points and nodes are padded to a multiple of it.


@njit(inline="always")
def _add_table_times(
    tables: np.ndarray, j: int, source: np.ndarray, first: int, out: np.ndarray, to: int
) -> None:
    """out[to:] += tables[j] @ source[first:], where out and source count in rows of CELLS."""
    for i in range(0, tables.shape[1], ROWS):
        a = b = c = d = e = zeros(CELLS)
        for k in range(tables.shape[2]):
            x = load(source, (first + k) * CELLS, CELLS)
            a = add_product(a, tables[j, i, k], x)
            b = add_product(b, tables[j, i + 1, k], x)
            c = add_product(c, tables[j, i + 2, k], x)
            d = add_product(d, tables[j, i + 3, k], x)
            e = add_product(e, tables[j, i + 4, k], x)
        for row, total in enumerate((a, b, c, d, e)):
            at = (to + i + row) * CELLS
            store(out, at, add_product(load(out, at, CELLS), 1.0, total))


@njit(cache=True, nogil=True)
def integrate(
    nodal: np.ndarray,
    tables: np.ndarray,
    sources: np.ndarray,
    products: np.ndarray,
    weights: np.ndarray,
    test_tables: np.ndarray,
    targets: np.ndarray,
    loads: np.ndarray,
    jets: np.ndarray,
    fluxes: np.ndarray,
) -> None:
    """loads[batch, target] = test table @ sum of weight * jet * jet, over all products.

    nodal and loads are (batches, components, nodes, CELLS), tables (jets, points, nodes),
    products (count, 3) and weights (batches, count, CELLS). jets and fluxes are scratch space,
    with a row for each jet and point; the last jet is the constant 1.
    """
    points, zero = tables.shape[1], zeros(CELLS)
    loads.reshape(-1)[:] = 0.0
    for batch in range(len(nodal)):
        for at in range(0, len(tables) * points * CELLS, CELLS):
            store(jets, at, zero)
        for at in range(0, fluxes.size, CELLS):
            store(fluxes, at, zero)
        for j in range(len(tables)):
            first = (batch * nodal.shape[1] + sources[j]) * nodal.shape[2]
            _add_table_times(tables, j, nodal, first, jets, j * points)
        for m in range(len(products)):
            weight = load(weights, (batch * len(products) + m) * CELLS, CELLS)
            flux, left, right = products[m, 0], products[m, 1], products[m, 2]
            for q in range(points):
                scaled = add_product(zero, weight, load(jets, (left * points + q) * CELLS, CELLS))
                other = load(jets, (right * points + q) * CELLS, CELLS)
                at = (flux * points + q) * CELLS
                store(fluxes, at, add_product(load(fluxes, at, CELLS), scaled, other))
        for j in range(len(test_tables)):
            to = (batch * loads.shape[1] + targets[j]) * loads.shape[2]
            _add_table_times(test_tables, j, fluxes, j * points, loads, to)
