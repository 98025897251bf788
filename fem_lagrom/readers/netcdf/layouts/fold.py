"""The northern fold of a tripolar grid, as in NEMO, MOM and POP.

The last rows of such a grid meet themselves in reverse: the indices (i, j) and (c - i, d - j) are
one place. `CurvilinearLayout` continues the grid over the fold with mirrored rows, so that the
velocity is interpolated across it, and it returns particles from those rows to the real ones.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.particles.domain import point_tree

MIRRORED_ROWS = 6
_SEARCHED_ROWS = 5  # Models repeat up to three rows beyond the fold.


class Fold(NamedTuple):
    """A fold, given by the sums c and d of the indices of a point and of its mirror image."""

    i_sum: int
    j_sum: int

    def over_fold(self, values: np.ndarray, offset: np.ndarray, sign: float = 1) -> np.ndarray:
        """Add mirrored rows beyond the fold to values (i, j, ...) that cover one period in i.

        The values lie at their indices plus the `offset`, and the mirrored ones are multiplied by
        `sign`. They also replace any rows beyond the fold that the file has, since models often
        mask those.
        """
        i_sum, j_sum = np.round(np.array(self) - 2 * np.asarray(offset)).astype(int)
        kept = min(j_sum // 2 + 1, values.shape[1])
        sources = np.clip(j_sum - np.arange(kept, values.shape[1] + MIRRORED_ROWS), 0, kept - 1)
        mirrored = values[:, sources][(i_sum - np.arange(len(values))) % len(values)]
        return np.concatenate([values[:, :kept], mirrored if sign > 0 else -mirrored], axis=1)

    def reflect_positions(self, positions: np.ndarray) -> None:
        """Replace the indices (n, 2) that lie beyond the fold by their mirror images."""
        is_beyond = positions[:, 1] > self.j_sum / 2
        positions[is_beyond] = np.array(self) - positions[is_beyond]


def find_fold(points: np.ndarray) -> Fold | None:
    """Find the fold of a grid of points (i, j, axes) that is periodic in i, or return None.

    If there is a fold, the row that would follow the last one is an earlier row in reverse.
    """
    columns, rows = points.shape[:2]
    if rows < 2 * MIRRORED_ROWS:
        return None
    step = points[:, -1] - points[:, -2]
    last_rows = points[:, -_SEARCHED_ROWS:].reshape(-1, points.shape[-1])
    distances, nearest = point_tree(last_rows).query(points[:, -1] + step)
    i, j = np.divmod(nearest, _SEARCHED_ROWS)
    sums = np.column_stack([(i + np.arange(columns)) % columns, 2 * rows - _SEARCHED_ROWS + j])
    is_close = distances < 0.3 * np.linalg.norm(step, axis=1)
    candidates, votes = np.unique(sums[is_close], axis=0, return_counts=True)
    if votes.max(initial=0) <= columns / 2:
        return None
    return Fold(*candidates[votes.argmax()].tolist())
