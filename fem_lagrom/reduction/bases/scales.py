"""`FieldScales`: how large each field of the training runs is, and how much of it is a constant.

From these a POD decides whether to subtract the mean, and by what to divide each field.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fem_lagrom.equation.equation import discretise
from fem_lagrom.equation.norms import CONSTANT
from fem_lagrom.fem.arrays import anywhere, part_slices
from fem_lagrom.reduction.bases.norm import Norm, field_sizes
from fem_lagrom.reduction.bases.products import mass_of
from fem_lagrom.reduction.bases.span import field_entries
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_SAMPLES = 32  # So many snapshots of a run show whether its only field is mostly a constant.
_MOSTLY_CONSTANT = 5.0  # That is the case if the field's norm is this many times its variation.
UNEVEN = 30.0  # A plain POD overlooks a field that is this many times smaller than another.
_SMALLEST_RUN = 1e-6  # A run whose relative squared size is below this gets no further weight.


def run_weights(run_squares: np.ndarray, runs: Sequence[slice]) -> np.ndarray:
    """Weight the snapshots so that the relative errors of all `runs` count equally."""
    lengths = np.array([run.stop - run.start for run in runs])
    weights = 1 / np.maximum(run_squares, _SMALLEST_RUN * run_squares.max())
    return np.repeat(weights / weights.sum() / lengths, lengths)


class FieldScales:
    """Measures the fields of the snapshots `data`, whose rows are split into `runs`.

    Attributes:
        norm: That of the `mass`. By default it is the L2 norm, in which a multiplier is zero.
        sizes: (fields,): the root mean square size of each, as `field_sizes` defines it.
        varies: (fields,): whether that size is the field's variation.
        run_squares: (runs, fields): the squared sizes in each run.
    """

    def __init__(
        self, data: Snapshots, runs: Sequence[slice] = (slice(None),), mass: Any = None
    ) -> None:
        self._data = data
        self.norm = Norm(data.space, mass_of(data) if mass is None else mass, data)
        self._samples = [data.states.values[run] for run in runs]
        if len(self.norm.fields) == 1:
            self._samples = [rows[:: max(1, len(rows) // _SAMPLES)] for rows in self._samples]
        squares = np.array([np.mean(self.norm.run_squares(rows), axis=2) for rows in self._samples])
        self._norms, self._variations = np.sqrt(squares.mean(axis=0))
        self.sizes = field_sizes(self._norms, self._variations)
        self.varies = (self.sizes > 0) & (self._variations > CONSTANT * self._norms)
        self.run_squares = np.where(self.varies, squares[:, 1], squares[:, 0])

    @cached_property
    def changes(self) -> bool:
        """Whether any field differs between the snapshots by more than round-off."""
        first = self._samples[0][0]
        squares = np.max([self.norm.squares(rows - first).max(axis=1) for rows in self._samples], 0)
        return bool(np.any((self.sizes > 0) & (squares > (CONSTANT * self._norms) ** 2)))

    @property
    def has_offset(self) -> bool:
        """Whether some field is mostly a constant, on which a POD would spend its first mode."""
        is_offset = (self.sizes > 0) & (self._norms > _MOSTLY_CONSTANT * self._variations)
        return bool(is_offset.any()) and self.changes

    @property
    def scales(self) -> tuple[float, ...]:
        """Each field's scale. A group shares one, so that its multiplier does no work."""
        scales = np.empty(len(self.sizes))
        for group in self.groups:
            scales[group] = self.sizes[group].max() or self.sizes.max()
        return tuple(scales.tolist())

    @property
    def relative_scales(self) -> tuple[float, ...]:
        """The `scales` over that of the largest field, or none if the fields are alike in size."""
        sizes = self.sizes[self.varies]
        if not sizes.size or sizes.max() < UNEVEN * sizes.min():
            return ()
        return tuple(min(scale / float(sizes.max()), 1.0) for scale in self.scales)

    @property
    def is_balanced_by_mass(self) -> bool:
        """Whether the equation's own `mass` weighs its fields so that they are alike in size."""
        if self._data.equation is None:
            return False
        norm = Norm(self._data.space, discretise(self._data.equation).mass)
        squares = np.hstack([norm.run_squares(rows)[1] for rows in self._samples])
        sizes = np.sqrt(np.abs(squares.mean(axis=1)))[self.varies]
        return bool(sizes.max() < UNEVEN * sizes.min())

    @cached_property
    def groups(self) -> list[list[int]]:
        """The fields that the constraints couple. A mode must hold all of a group or none.

        We perturb one field at a time, and see which constraints change.
        """
        data = self._data
        fields = field_entries(data.space)
        groups = [{number} for number in range(len(fields))]
        if data.equation is None or not data.equation.multipliers:
            return [sorted(group) for group in groups]
        discrete = discretise(data.equation)
        state = data.states.values[-1]
        before = discrete.load(state, data.times[-1]).array.copy()
        noise = np.random.default_rng(0).uniform(size=len(state))
        for number, (_, entries) in enumerate(fields):
            moved = state.copy()
            moved[entries] += (1e-3 * noise * (np.abs(state) + self.sizes.max()))[entries]
            has_changed = discrete.load(moved, data.times[-1]).array != before
            for part in discrete.multiplier_parts:
                if anywhere(discrete.comm, has_changed[part_slices(data.space)[part]].any()):
                    coupled = {number, *(k for k, each in enumerate(fields) if each.part == part)}
                    linked = [group for group in groups if group & coupled]
                    groups = [group for group in groups if group not in linked]
                    groups.append(set().union(*linked))
        return sorted(sorted(group) for group in groups)
