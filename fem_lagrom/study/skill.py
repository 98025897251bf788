"""Computes the FTLE of a study's forecasts, and compares it with the true one.

`forecasts.py` supplies the velocity. The scores themselves are those of `inference/ridge_skill.py`.
"""

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.inference.ridge_skill import FieldSkill, RidgeField, field_skill
from fem_lagrom.transport.diagnostics import Windows
from fem_lagrom.transport.surfaces import MeshMap


class Comparer:
    """Anomalies are measured from the `climate`: the owned values of the training mean FTLE.

    Every rank holds the whole of each field.
    """

    def __init__(self, windows: Windows, climate: np.ndarray) -> None:
        self._windows, self._comm = windows, windows.space.comm
        self._climate = self._whole(climate)
        self.chart: MeshMap | None
        try:
            self.chart = MeshMap(windows.space)
        except InputError:  # Only fields in two dimensions have ridges that are lines.
            self.chart = None
        self.surface = self.chart.surface if self.chart else None

    def _whole(self, owned: np.ndarray) -> np.ndarray:
        return owned if self._comm.size == 1 else np.concatenate(self._comm.allgather(owned))

    def field(self, frames: np.ndarray) -> RidgeField:
        """Return the FTLE of a window, from its frames in the order of time."""
        in_order = frames[::-1].copy() if self._windows.diagnostic.horizon < 0 else frames
        values, flags, ends = map(self._whole, self._windows.follow(in_order))
        return RidgeField.of(values, flags == 0, ends, self.surface)

    def skill(self, forecast: RidgeField | None, truth: RidgeField) -> FieldSkill:
        return field_skill(forecast, truth, self._climate, self.surface)
