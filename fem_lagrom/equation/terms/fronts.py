"""Find when a front or a pulse passes each point, if its time varies in space.

The method is that of `core/formulas/breakpoints.py`, for all the cells at once.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.formula import TIME, Call, Tree
from fem_lagrom.models.stepping.step_control import LEAST_STEPS

_CELLS_AT_ONCE = 2000
_SAMPLED_POINTS = 200
_SAMPLES = 1025
_BISECTIONS = 64
_SMOOTH = {"exp": 0.0, "cosh": 0.0, "/": 0.0, "tanh": 1.0, "erf": 1.0}
"""The fronts that do not jump, and the size of each where its own value says nothing."""


class Front(NamedTuple):
    """A formula in the time, the parameters, and data `_dK` that vary in space."""

    formula: str
    rows: np.ndarray  # (points, data): the distinct values of the data.

    def formulas(self, every: int = 1) -> Iterator[str]:
        """Yield the formula with the data of each point written out."""
        template = re.sub(r"\b_d(\d+)\b", r"({\1!r})", self.formula)
        return (template.format(*row) for row in self.rows[::every].tolist())

    def breakpoints(self, parameters: Mapping[str, float], start: float, end: float) -> np.ndarray:
        """Return the times between `start` and `end` at which it switches or peaks anywhere."""
        found = []
        for first in range(0, len(self.rows), _CELLS_AT_ONCE):
            search = _Search(self.formula, self.rows[first : first + _CELLS_AT_ONCE], parameters)
            with np.errstate(all="ignore"):
                found.append(search.breakpoints(start, end))
        times = np.concatenate(found)
        return times[(times > start + 1e-14 * (end - start)) & (times < end)]

    def is_brief(self, parameters: Mapping[str, float], start: float, end: float) -> bool:
        """Tell whether the longest steps of a run would often pass over it without seeing it."""
        some = self._replace(rows=self.rows[:: 1 + len(self.rows) // _SAMPLED_POINTS])
        data = {f"_d{k}": column[:, None] for k, column in enumerate(some.rows.T)}
        tree = formula.parse(self.formula)

        def spread_at(times: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                values = formula.value_of(tree, {**parameters, **data, TIME: times})
                return np.ptp(values * np.ones((len(some.rows), len(times))), axis=1)

        # Pulses often lie at round times, where the steps of a real run would not end.
        steps = start + (end - start) * (np.arange(LEAST_STEPS) + 0.3819660113) / LEAST_STEPS
        seen = spread_at(steps)
        whole = spread_at(np.append(steps, some.breakpoints(parameters, start, end)))
        is_touched = whole > 0.1 * whole.max()
        return np.count_nonzero(is_touched & (seen < whole / 2)) > 0.1 * is_touched.sum()


class _Search:
    """Evaluates the parts of a formula at pairs of a cell and a time."""

    def __init__(self, text: str, rows: np.ndarray, parameters: Mapping[str, float]) -> None:
        self._tree = formula.parse(text)
        self._rows = rows
        self._parameters = parameters
        calls = (part for part in formula.subtrees(self._tree) if isinstance(part, Call))
        self._parts = {part for part in calls if TIME in formula.subtrees(part)}

    def breakpoints(self, start: float, end: float) -> np.ndarray:
        cells = np.repeat(np.arange(len(self._rows)), _SAMPLES)
        times = np.tile(np.linspace(start, end, _SAMPLES), len(self._rows))
        for _ in range(2):  # The second pass finds what happens close by, as in abs(t - c) < w.
            changes = [self._sign_changes(part, cells, times) for part in self._parts]
            places, found = map(np.concatenate, zip(*changes, strict=True))
            owners = cells[places]
            order = np.lexsort((found, places))
            cells = np.insert(cells, places[order] + 1, owners[order])
            times = np.insert(times, places[order] + 1, found[order])
        return self._shared_times(owners, found, start, end - start)

    def _value(self, part: Tree, cells: np.ndarray, times: np.ndarray) -> np.ndarray:
        data = {f"_d{k}": column[cells] for k, column in enumerate(self._rows.T)}
        return formula.value_of(part, {**self._parameters, **data, TIME: times})

    def _sign_changes(
        self, part: Tree, cells: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sample before each change, and the times just before and just after it."""
        signs = self._value(part, cells, times) > 0
        places = np.flatnonzero((signs[1:] != signs[:-1]) & (cells[1:] == cells[:-1]))
        before = times[places]
        after = times[places + 1]
        for _ in range(_BISECTIONS if places.size else 0):
            middle = (before + after) / 2
            unchanged = (self._value(part, cells[places], middle) > 0) == signs[places]
            before = np.where(unchanged, middle, before)
            after = np.where(unchanged, after, middle)
        return np.tile(places, 2), np.concatenate([before, after])

    def _shared_times(
        self, cells: np.ndarray, times: np.ndarray, start: float, span: float
    ) -> np.ndarray:
        """Move the times of a smooth front to the coarsest grid on which it looks the same.

        Many cells then share a step, so that a wide front costs no more on a finer mesh.
        """
        assert isinstance(self._tree, Call)
        if (size := _SMOOTH.get(self._tree.operation)) is None:
            return times
        peaks = self._value(self._tree, cells, times)
        slack = 0.1 * np.maximum(np.abs(peaks), size)
        is_close = np.ones(len(times), bool)
        shared = times
        for spacing in span / 2.0 ** np.arange(40, 6, -1):
            near = start + spacing * np.rint((times - start) / spacing)
            is_close &= np.abs(self._value(self._tree, cells, near) - peaks) <= slack
            shared = np.where(is_close, near, shared)
        return shared
