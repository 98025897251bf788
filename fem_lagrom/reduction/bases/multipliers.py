"""Give each multiplier, such as a pressure, modes of its own.

They are zero in all other fields, and the other modes become zero in the multipliers. So the basis
gives every field. Each further mode goes to the field that has the largest remaining error, and so
the leading modes are again a basis. If the time steps need a multiplier, each evolving mode is
followed by its supremizer in that multiplier.

A force is a small difference of large pressures, which a POD would resolve only with very many
modes. So an output that reads a multiplier gets one mode: its gradient. What the modes then miss of
the multiplier is orthogonal to that gradient, and does not change the output.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import discretise
from fem_lagrom.equation.outputs import AssembledOutputs
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import part_slices, summed
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.reduction.bases.correlation import Correlation, Spectrum
from fem_lagrom.reduction.bases.lifting import boundary_signals
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.scales import FieldScales, run_weights
from fem_lagrom.reduction.bases.span import Span, field_entries, in_scales
from fem_lagrom.reduction.bases.supremizers import Supremizers
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation

_ROUND_OFF = 1e-14  # A remainder with this relative squared norm gives no mode.
_DEPENDENT = 1e-10  # Nor does a supremizer of which the modes miss only this much.
_SHARE = 0.1
"""A multiplier's squared error counts this much. Most of its true error comes from the others."""
_TRUSTED = 1e-12  # A POD mode with a smaller eigenvalue is too rough to be taken as orthogonal.
_MOST_OUTPUTS = 10  # A mode for each of more outputs would cost more than it saves.
_NUDGE = 1e-3

NO_OWNER = -1


def mode_owners(discrete: Discretisation, span: Span) -> np.ndarray | None:
    """Return the multiplier (r,) to which each mode belongs, or NO_OWNER for an evolving mode.

    The result is None if the multipliers have no modes of their own.
    """
    if not discrete.multiplier_parts or span.multipliers:
        return None
    own = np.array([span.modes[:, part].any(axis=1) for part in part_slices(span.space)])
    holds = summed(discrete.comm, own.astype(float)) > 0
    is_multiplier = holds[discrete.multiplier_parts].any(axis=0)
    if (holds[:, is_multiplier].sum(axis=0) > 1).any():  # It was fitted with no equation.
        return None
    return np.where(is_multiplier, holds.argmax(axis=0), NO_OWNER)


class _MultiplierModes:
    """The modes of one multiplier so far, and what they miss of its POD.

    Attributes:
        mean: The multiplier's mean, as a state.
        lifts: The number of POD modes that carry its Dirichlet data. They must come first.
    """

    def __init__(
        self, data: Snapshots, part: int, weights: np.ndarray, mass: Any, most: int
    ) -> None:
        self._mass = mass
        self._comm = data.space.comm
        entries = part_slices(data.space)[part]
        values = np.zeros_like(data.states.values)
        values[:, entries] = data.states.values[:, entries]
        rows = discretise(required_equation(data)).boundary.rows
        rows = rows[(rows >= entries.start) & (rows < entries.stop)]
        own = copy(data)
        own.states = FieldSeries(data.space, values, "multiplier")
        own.weights = weights
        signals = boundary_signals(own, rows, centred=True)
        self.lifts = len(signals)
        self.mean = weights @ values
        values -= self.mean
        correlation = Correlation([(values, partial(apply, mass))], weights, self._comm)
        _, directions = correlation.eigenpairs(min(most, len(values)), signals)
        self._remainders = (directions[:most] * np.sqrt(weights)) @ values
        self._remainders[self.lifts :, rows] = 0.0
        self._squares = self._squared_norms(self._remainders)
        self._modes = values[:0].copy()

    @property
    def missed(self) -> float:
        """The mean squared error of the snapshots' projections onto the modes so far."""
        return float(self._squares[self._squares > _ROUND_OFF].sum())

    def first_modes(self, data: Snapshots, is_in_outputs: bool) -> list[np.ndarray]:
        """Add the modes that carry the Dirichlet data and the outputs, and return them."""
        modes = [self.next_mode() for _ in range(self.lifts)]
        for gradient in self._output_gradients(data) if is_in_outputs else ():
            modes += self.modes_for(gradient)
        return modes

    def next_mode(self) -> np.ndarray:
        """Add the largest remainder of a POD mode, or the next lifting mode, and return it."""
        is_lift = len(self._modes) < self.lifts
        number = len(self._modes) if is_lift else self._squares.argmax()
        (mode,) = self.modes_for(self._remainders[number], floor=0.0)
        return mode

    def modes_for(self, vector: np.ndarray, floor: float = _DEPENDENT) -> list[np.ndarray]:
        """Add the mode that the `vector` needs. Return it in a list, which is empty for none."""
        (whole,) = self._squared_norms(vector[None])
        for _ in range(2):
            vector = vector - self._products(self._modes, vector) @ self._modes
        (square,) = self._squared_norms(vector[None])
        if not square > floor * whole:
            return []
        mode = vector / np.sqrt(square)
        self._modes = np.vstack([self._modes, mode])
        self._remainders -= np.outer(self._products(self._remainders, mode), mode)
        self._squares = self._squared_norms(self._remainders)
        return [mode]

    def _output_gradients(self, data: Snapshots) -> np.ndarray:
        """Return each output's gradient (outputs, owned) at the mean, among the POD's modes."""
        outputs = discretise(required_equation(data)).derived(AssembledOutputs)
        kept = self._squares > _TRUSTED
        shapes = self._remainders[kept] / np.sqrt(self._squares[kept])[:, None]
        states = data.weights @ data.states.values + _NUDGE * np.insert(shapes, 0, 0.0, axis=0)
        times = np.full(len(states), data.weights @ data.times)
        values = np.array(list(outputs.of_states(states, times).values()))
        return np.nan_to_num(values[:, 1:] - values[:, :1], posinf=0, neginf=0) @ shapes

    def _products(self, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return summed(self._comm, rows @ apply(self._mass, vector[None])[0])

    def _squared_norms(self, rows: np.ndarray) -> np.ndarray:
        return summed(self._comm, np.sum(rows * apply(self._mass, rows), axis=1))


def with_multiplier_modes(
    span: Span, spectrum: Spectrum, data: Snapshots, runs: Sequence[slice], most: int | None = None
) -> tuple[Span, Spectrum]:
    """Add the multipliers' modes to a `span` of the evolving fields, up to `most` modes in all.

    The `spectrum` is that of the span, and `runs` are the rows of each run in the snapshots `data`.
    """
    discrete = discretise(required_equation(data))
    l2 = l2_matrix(data.space)
    fields = FieldScales(data, runs, l2)
    parts = np.array([field.part for field in field_entries(data.space)])
    is_evolving = ~np.isin(parts, discrete.multiplier_parts)

    # Each multiplier is scaled to the size that the largest evolving field has in the span's norm.
    scales = np.array(span.scales or np.ones(len(parts)))
    unit = (fields.sizes / scales)[is_evolving].max() or 1.0
    sizes = np.where(fields.sizes > 0, fields.sizes, fields.sizes.max() or 1.0)
    scales = np.where(is_evolving, scales, sizes / unit)
    relative = in_scales(l2, data.space, unit * scales)

    own = {}
    offset = span.offset * discrete.evolving
    for part in discrete.multiplier_parts:
        if fields.sizes[parts == part].any():
            weights = run_weights(fields.run_squares @ ((parts == part) / sizes**2), runs)
            own[part] = _MultiplierModes(data, part, weights, relative, most or len(data))
            offset += own[part].mean

    evolving = span.modes * discrete.evolving * unit
    supremizers = _supremizers(discrete, data, evolving)
    missed = _missed_before(span, spectrum, data) / unit**2
    watched = discrete.derived(ConstraintTerms).parts_in_outputs
    if len(discrete.statement.outputs) > _MOST_OUTPUTS:
        watched = set()
    first = {part: each.first_modes(data, part in watched) for part, each in own.items()}
    modes = _in_order(evolving, missed, own, supremizers, first, most) / unit
    mass = in_scales(l2, data.space, scales)
    span = Span(data.space, offset, modes, mass, tuple(scales.tolist()))
    energies = data.weights @ span.coefficients(data.states.values) ** 2
    total = energies.sum() + unit**2 * (missed[-1] + sum(each.missed for each in own.values()))
    return span, Spectrum(energies, lambda: total)


def _missed_before(span: Span, spectrum: Spectrum, data: Snapshots) -> np.ndarray:
    """Return the mean squared errors (r + 1,) of the span's first 0, 1, ..., r modes."""
    leading = spectrum.leading[: len(span.modes)]
    leading = np.pad(leading, (0, len(span.modes) - len(leading)))
    beyond = max(spectrum.total - leading.sum(), 0.0)
    held = np.sum(data.weights @ span.coefficients(data.states.values) ** 2)
    return np.cumsum([beyond, *leading[::-1]])[::-1] * held / (leading.sum() or 1.0)


def _supremizers(
    discrete: Discretisation, data: Snapshots, modes: np.ndarray
) -> dict[int, np.ndarray]:
    """Return the supremizers of the evolving `modes`, in each multiplier that the steps need."""
    terms = discrete.derived(ConstraintTerms)
    if not terms.needs_own_modes:
        return {}
    values = data.states.values
    determined = terms.determined_parts(np.abs(values[-1]))
    finder = Supremizers(discrete, data.weights @ values, float(data.weights @ data.times))
    responses = finder.of_evolving_modes(modes, determined)
    needed = set(determined) - terms.saddle_parts if terms.implicit_parts else terms.nonlinear_parts
    found = {}
    for part in sorted(needed):
        entries = part_slices(data.space)[part]
        found[part] = np.zeros_like(responses)
        found[part][:, entries] = responses[:, entries]
    return found


def _in_order(
    evolving: np.ndarray,
    missed: np.ndarray,
    own: dict[int, _MultiplierModes],
    supremizers: dict[int, np.ndarray],
    first: dict[int, list[np.ndarray]],
    most: int | None,
) -> np.ndarray:
    """Merge the modes of all fields, each time for the field that misses most.

    The multipliers' modes end where they miss less than all the `evolving` modes do. Each
    multiplier begins with its `first` modes.
    """
    modes = []
    for number, mode in enumerate(evolving):
        modes.append(mode)
        for part, each in own.items():
            modes += [] if number else first[part]
            if part in supremizers:
                modes += each.modes_for(supremizers[part][number])
        is_last = number == len(evolving) - 1
        allowed = missed[number + 1] * (_SHARE if is_last else 1 / _SHARE)
        for each in own.values():
            while each.missed > allowed:
                modes.append(each.next_mode())
        if most and len(modes) >= most:
            break
    for part, each in {} if len(evolving) else own.items():
        modes += first[part]
        while each.missed:
            modes.append(each.next_mode())
    return np.array(modes[:most])
