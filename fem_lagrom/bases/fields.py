"""Bases in which every field of a mixed state counts alike, whatever its units.

`POD.fit` minimises one error for the whole state, so it overlooks a small field beside a large one.
Here each field and each run is first divided by its own size. `reduce` chooses among the layouts:

- "joint": every mode holds all the fields. This needs the fewest modes.
- "separate": each field has modes of its own.
- "shared": fields in the same space have the same shapes. A wave equation then stays Hamiltonian,
  as in the cotangent lift of Peng and Mohseni.
"""

import copy
from typing import Literal, NamedTuple

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.bases.correlation import Correlation, Spectrum
from fem_lagrom.bases.distances import ROUND_OFF, squares_by_field
from fem_lagrom.bases.pod import POD, basis_of, pooled
from fem_lagrom.bases.products import EnergyProduct, InnerProduct, mass_of
from fem_lagrom.bases.span import Span, by_entry, in_scales, orthonormalised
from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import anywhere, part_slices, parts_of, summed
from fem_lagrom.fem.series import FieldSeries
from fem_lagrom.full.snapshots import Snapshots, required_equation

FieldLayout = Literal["joint", "separate", "shared"]

_SMALLEST_RUN = 1e-6  # A run whose relative squared size is below this gets no further weight.
_SMALLEST_MODE = 1e-9  # A mode that holds less of its field than this is only round-off.


class _Modes(NamedTuple):
    """The modes of a group of fields. The first k of them miss the fraction `missed[k]`."""

    offset: np.ndarray
    vectors: np.ndarray
    eigenvalues: np.ndarray
    missed: np.ndarray


class FieldBases:
    """Fits bases of each of the `layouts` that suit the equation of the training `runs`.

    Attributes:
        sizes: The root mean square L2 norm of each part of the state. A multiplier has 0.
    """

    def __init__(self, runs: list[Snapshots]) -> None:
        self._runs, self._data = runs, pooled(runs)
        self._discrete = discretise(required_equation(self._data))
        self._entries = part_slices(self._data.space)
        self._mass = mass_of(self._data)
        self._squares = np.array(list(map(self._mean_squares, runs)))  # (runs, parts)
        self.sizes = np.sqrt(self._squares.mean(axis=0))
        self.sizes[self.sizes <= ROUND_OFF * self.sizes.max()] = 0.0
        self._groups = self._constrained_groups()

    def _mean_squares(self, run: Snapshots) -> np.ndarray:
        values = run.states.values
        squares = squares_by_field(values, apply(self._mass, values), self._entries)
        return summed(run.space.comm, squares.mean(axis=1))

    def _constrained_groups(self) -> list[list[int]]:
        """Group the parts that the constraints couple. A mode must hold all of a group or none.

        We perturb one part at a time, and see which constraints change.
        """
        discrete, time = self._discrete, self._data.times[-1]
        groups = [{part} for part in range(len(self._entries))]
        if not discrete.multiplier_parts:
            return [sorted(group) for group in groups]
        state = self._data.states.values[-1]
        before = discrete.load(state, time).array.copy()
        noise = np.random.default_rng(0).uniform(size=len(state))
        for part, entries in enumerate(self._entries):
            moved = state.copy()
            moved[entries] += (1e-3 * noise * (np.abs(state) + self.sizes.max()))[entries]
            has_changed = discrete.load(moved, time).array != before
            for row in discrete.multiplier_parts:
                if anywhere(discrete.comm, has_changed[self._entries[row]].any()):
                    linked = [group for group in groups if group & {part, row}]
                    groups = [group for group in groups if group not in linked]
                    groups.append(set().union(*linked))
        return sorted(sorted(group) for group in groups)

    @property
    def layouts(self) -> list[FieldLayout]:
        """The layouts that give different bases for this equation."""
        layouts: list[FieldLayout] = ["joint"]
        if len(self._groups) > 1:
            layouts.append("separate")
            if self._can_share():
                layouts.append("shared")
        return layouts

    def _can_share(self) -> bool:
        """Tell whether all fields have the same element, and vanish on the same boundaries."""
        discrete = self._discrete
        elements = {part.ufl_element() for part, _ in parts_of(discrete.space)}
        if len(elements) > 1 or discrete.multiplier_parts or discrete.needs_lifting:
            return False
        is_fixed = np.isin(np.arange(len(discrete.evolving)), discrete.boundary.rows)
        first, *others = (is_fixed[entries] for entries in self._entries)
        return not anywhere(discrete.comm, any((other != first).any() for other in others))

    def fit(self, layout: FieldLayout, product: InnerProduct, rank: int) -> Basis:
        """Fit the POD in this `product`, with at most `rank` modes in order of usefulness."""
        parts = list(range(len(self._entries)))
        if layout == "shared":
            found = [self._shared_modes(product, rank)]
        else:
            groups = [parts] if layout == "joint" else self._groups
            found = [self._modes(g, product, rank) for g in groups if self.sizes[g].any()]
        if not any(len(each.vectors) for each in found):
            raise InputError(
                "The solution is zero, or does not change, so there is nothing to reduce. Check "
                "the initial state, the forcing and the times."
            )
        # Each further mode goes to the field that has the largest remaining error.
        order = np.argsort(-np.concatenate([each.missed for each in found]), kind="stable")[:rank]
        vectors = np.concatenate([each.vectors for each in found])[order]
        eigenvalues = np.concatenate([each.eigenvalues for each in found])[order]
        total = sum(each.missed[0] for each in found if len(each.missed))
        space, scales = self._data.space, self._scales()
        mass = in_scales(self._mass, space, scales)
        offset = np.sum([each.offset for each in found], axis=0)
        span = Span(space, offset, orthonormalised(vectors, mass, 1e-11), mass, scales)
        return basis_of(span, Spectrum(eigenvalues, lambda: total), self._runs, self._data)

    def _scales(self) -> tuple[float, ...]:
        """Return each field's scale. A group shares one, so that its multiplier does no work."""
        scales = np.empty(len(self._entries))
        for group in self._groups:
            scales[group] = self.sizes[group].max() or self.sizes.max()
        return tuple(scales.tolist())

    def _modes(self, parts: list[int], product: InnerProduct, rank: int) -> _Modes:
        """Fit the POD of these `parts` of the state. The modes are zero in all other parts."""
        divisors = np.where(self.sizes > 0, self.sizes, self.sizes.max())
        if isinstance(product, EnergyProduct):  # The energy itself says how the fields compare.
            divisors[:] = self.sizes[parts].max()
        is_own = np.isin(np.arange(len(divisors)), parts)
        run_squares = self._squares @ (is_own / divisors**2)
        values = self._data.states.values * by_entry(self._data.space, is_own / divisors)
        modes = self._pod(values, self._weights(run_squares), product, rank)
        restore = by_entry(self._data.space, divisors)
        return modes._replace(offset=modes.offset * restore, vectors=modes.vectors * restore)

    def _shared_modes(self, product: InnerProduct, rank: int) -> _Modes:
        """Fit one POD to the snapshots of all the fields, and give its modes to every field."""
        states, first = self._data.states.values, self._entries[0]
        present = np.flatnonzero(self.sizes).tolist()
        values = np.zeros((len(present), *states.shape))
        for rows, part in zip(values, present, strict=True):
            rows[:, first] = states[:, self._entries[part]] / self.sizes[part]
        weights = [self._weights(self._squares[:, part]) for part in present]
        shapes = self._pod(
            np.concatenate(values), np.concatenate(weights) / len(present), product, rank
        )
        fields = len(self._entries)
        vectors = np.zeros((fields * len(shapes.vectors), states.shape[1]))
        for part, scale in enumerate(self._scales()):
            vectors[part::fields, self._entries[part]] = scale * shapes.vectors[:, first]
        eigenvalues, missed = (np.repeat(x, fields) for x in (shapes.eigenvalues, shapes.missed))
        return _Modes(shapes.offset, vectors, eigenvalues / fields, missed)

    def _weights(self, run_squares: np.ndarray) -> np.ndarray:
        """Weight the snapshots so that the relative errors of all runs count equally."""
        lengths = np.array(list(map(len, self._runs)))
        weights = 1 / np.maximum(run_squares, _SMALLEST_RUN * run_squares.max())
        return np.repeat(weights / weights.sum() / lengths, lengths)

    def _pod(
        self, values: np.ndarray, weights: np.ndarray, product: InnerProduct, rank: int
    ) -> _Modes:
        """Fit the POD of the rows `values`, with eigenvalues relative to their squared norm."""
        data = copy.copy(self._data)
        data.states = FieldSeries(data.space, values, "scaled")
        data.times, data.weights = np.resize(data.times, len(values)), weights
        centred, rank = self._discrete.needs_lifting, min(rank, len(values))
        spectrum, offset, vectors = POD(product)._combined_snapshots(data, centred, rank, None)
        whole = Correlation(product, data, False).trace() if centred else spectrum.total
        eigenvalues = spectrum.leading[: len(vectors)] / (whole or 1.0)
        beyond = max(spectrum.total / (whole or 1.0) - eigenvalues.sum(), 0.0)
        missed = np.cumsum(eigenvalues[::-1])[::-1] + beyond
        kept = missed > _SMALLEST_MODE**2
        return _Modes(offset, vectors[kept], eigenvalues[kept], missed[kept])
