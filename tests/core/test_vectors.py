"""Each hand-written vector routine, beside the NumPy that it stands for."""

import numpy as np
import pytest
from numba import njit

from fem_lagrom.core.jit import vectors as v
from fem_lagrom.core.jit.vectors import LANES, ROWS


@njit
def every_routine(x, singles, index, out):
    loaded = v.load(x, 3, LANES)
    v.store(out, 0, v.zeros(LANES))
    v.store(out, LANES, loaded)
    v.store(out, 2 * LANES, v.load(singles, 1, LANES))
    v.store(out, 3 * LANES, v.gather(x, index, 2, LANES))
    v.store(out, 4 * LANES, v.add_product(loaded, singles[0], loaded))
    v.store(out, 5 * LANES, v.add_product(loaded, loaded, loaded))
    v.accumulate(out, 6 * LANES, 2.0, loaded)
    v.scatter_add(out[7], index, 0, loaded)
    for row, total in enumerate(v.rows_times_lanes(x, 0, 4, 3, x, 20, LANES)):
        v.store(out, (8 + row) * LANES, total)
    v.store(singles, 9, v.add_product(v.zeros_like(singles, LANES), 1.0, loaded))
    return v.lane_sum(loaded)


def test_the_routines_agree_with_numpy():
    generator = np.random.default_rng(0)
    x, out = generator.normal(size=50), np.ones((8 + ROWS, LANES))
    singles, index = x.astype(np.float32), generator.integers(LANES, size=12, dtype=np.int32)
    part = x[3 : 3 + LANES]
    expected = [
        np.zeros(LANES),
        part,
        singles[1 : 1 + LANES],
        x[index[2 : 2 + LANES]],
        part + singles[0] * part,
        part + part * part,
        1 + 2 * part,
        1 + np.bincount(index[:LANES], part, LANES),
        *x[: 4 * ROWS].reshape(ROWS, 4)[:, :3] @ x[20 : 20 + 3 * LANES].reshape(3, LANES),
    ]
    assert every_routine(x, singles, index, out) == pytest.approx(part.sum())
    assert out == pytest.approx(np.array(expected), abs=1e-14)
    assert np.array_equal(singles[9 : 9 + LANES], part.astype(np.float32))
