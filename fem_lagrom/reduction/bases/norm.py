"""`Norm`: the size of each field of a state, and of what varies in it.

An error is compared with a field's variation: its distance from its level, which is its mean over
space and time. So adding a constant to a field changes no relative error.
"""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.norms import CONSTANT
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import (
    Space,
    anywhere,
    largest,
    local_size,
    part_slices,
    represent,
    summed,
    values_of,
)
from fem_lagrom.fem.fields.elements import is_lagrange
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.reduction.bases.span import Span, field_entries
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

# A field may be round-off if it is this small beside the largest variation, or the largest norm.
_BESIDE_VARIATION = 1e-12
_BESIDE_NORM = 1e-15
_ROUND_OFF = 1e-11  # The share of the other fields' terms that solves and many steps may leave.
_IDLE = 1e-6  # A multiplier with this share of all the terms is only the round-off of its solves.
_NUDGE = 1e-6
_ROWS = 128  # States are taken in blocks of this size, so that they are never all copied.
_CONSTANTS: WeakKeyDictionary[Space, np.ndarray] = WeakKeyDictionary()


def evolving_entries(equation: Equation) -> dict[str, slice]:
    """Return the name and the owned entries of each field that has a time derivative."""
    return named_entries(equation, list(map(equation.state.index, equation.multipliers)))


def named_entries(equation: Equation, without: list[int]) -> dict[str, slice]:
    """Return the name and the owned entries of each field, but for those in the parts `without`."""
    fields = field_entries(equation.space)
    named: dict[str, slice] = {}
    for part, name in enumerate(equation.state):
        own = [field.entries for field in fields if field.part == part]
        if part not in without:
            named |= {f"{name}[{k}]" if own[1:] else name: each for k, each in enumerate(own)}
    return named


def blocks_of(count: int) -> list[slice]:
    """Split `count` states into blocks that are small enough to copy."""
    return [slice(first, first + _ROWS) for first in range(0, count, _ROWS)]


class Norm:
    """The norm that a `weight` matrix defines on each field. With None it is the Euclidean one.

    The equation and the times of the snapshots `data`, if given, say what is round-off.

    Attributes:
        fields: The owned entries of each field.
    """

    def __init__(self, space: Space, weight: Any, data: Snapshots | None = None) -> None:
        self.space = space
        self._weight = weight
        self._data = data
        self.fields = [field.entries for field in field_entries(space)]
        self._parts = [field.part for field in field_entries(space)]

    @classmethod
    def of(cls, data: Snapshots, weight: Any, span: Span | None = None) -> "Norm":
        """Return the norm of the errors in these snapshots.

        It leaves out the multipliers, unless a `span` is given that holds them.
        """
        norm = cls(data.space, weight, data)
        if data.equation is not None and (span is None or span.multipliers):
            norm.fields = list(evolving_entries(data.equation).values())
            norm._parts = [part for part in norm._parts if not norm._is_multiplier(part)]
        return norm

    def duals(self, rows: np.ndarray) -> np.ndarray:
        """Return the weight times each of the `rows` (count, owned)."""
        return rows if self._weight is None else apply(self._weight, rows)

    def products(self, rows: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Return the products (fields, rows, duals) of every row with every dual."""
        own = np.array([rows[:, field] @ duals[:, field].T for field in self.fields])
        return summed(self.space.comm, own)

    def squares(self, rows: np.ndarray, duals: np.ndarray | None = None) -> np.ndarray:
        """Return the squared norms (fields, count) of the `rows`, whose `duals` may be known."""
        duals = self.duals(rows) if duals is None else duals
        own = [np.einsum("ne,ne->n", rows[:, field], duals[:, field]) for field in self.fields]
        return summed(self.space.comm, np.array(own))

    def level(self, state: np.ndarray) -> np.ndarray:
        """Return the nearest state to this one in which every component is a constant."""
        constants, duals = self._unit_constants
        gram = summed(self.space.comm, duals @ constants.T)
        return np.linalg.lstsq(gram, summed(self.space.comm, duals @ state))[0] @ constants

    @cached_property
    def _unit_constants(self) -> tuple[np.ndarray, np.ndarray]:
        """The constant states with norm 1, or 0 where they have no weight, and their duals."""
        constants = _constant_states(self.space)
        duals = self.duals(constants)
        norms = np.sqrt(summed(self.space.comm, np.sum(constants * duals, axis=1)))
        divisors = np.where(norms > 0, norms, np.inf)[:, None]
        return constants / divisors, duals / divisors

    def run_squares(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared norms (fields, count) of a run's `states`, and of their variation.

        Both are zero for a field that is only round-off.
        """
        level = self.level(states.mean(axis=0))
        level_dual = self.duals(level[None])
        whole, varying = np.empty((2, len(self.fields), len(states)))
        for block in blocks_of(len(states)):
            deviations = states[block] - level
            duals = self.duals(deviations)
            varying[:, block] = self.squares(deviations, duals)
            whole[:, block] = self.squares(states[block], duals + level_dual)
        whole = np.abs(whole)
        norms = np.sqrt(whole.mean(axis=1))
        variation = np.sqrt(varying.mean(axis=1).max())
        least = max(_BESIDE_VARIATION * variation, _BESIDE_NORM * norms.max())
        for field in np.flatnonzero(norms > 0):
            entries = self.fields[field]
            part = self._parts[field]
            state = states[whole[field].argmax()]
            if self._is_multiplier(part):
                is_round_off = self._is_idle(entries, state)
            else:
                is_round_off = norms[field] <= least and self._is_round_off(entries, part, state)
            if is_round_off:
                whole[field] = 0.0
                varying[field] = 0.0
        return whole, varying

    def _is_multiplier(self, part: int) -> bool:
        equation = None if self._data is None else self._data.equation
        return bool(equation and equation.state[part] in equation.multipliers)

    def _is_idle(self, field: slice, state: np.ndarray) -> bool:
        """Tell whether a multiplier is negligible in every equation, as in a pure shear flow."""
        comm = self.space.comm
        nudge = _NUDGE * state * smooth_noise(self.space, np.random.default_rng(0))
        others = nudge.copy()
        others[field] = 0.0
        own_terms = self._terms_of(nudge - others, state)
        other_terms = self._terms_of(others, state)
        own, rest = (
            np.array([largest(comm, terms[part]) for part in part_slices(self.space)])
            for terms in (own_terms, other_terms)
        )
        return bool((own <= _IDLE * rest).all())

    def _terms_of(self, nudge: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the change of the right-hand side that a `nudge` causes, over _NUDGE."""
        assert self._data is not None and self._data.equation is not None
        discrete = discretise(self._data.equation)
        time = self._data.times[-1]
        before = discrete.load(state, time).array.copy()
        terms = (discrete.load(state + nudge, time).array - before) / _NUDGE
        terms[discrete.boundary.rows] = 0.0
        return terms

    def _is_round_off(self, field: slice, part: int, state: np.ndarray) -> bool:
        """Tell whether a tiny `field` of the `state` is round-off, or has a small unit.

        It is round-off if that of the other fields, in its own equation, adds up to as much during
        the run. With no equation we know only that the components of a vector share their unit.
        """
        comm = self.space.comm
        data = self._data
        if data is None or data.equation is None:
            vector = state[part_slices(self.space)[part]]
            return largest(comm, state[field]) < _ROUND_OFF * largest(comm, vector)
        discrete = discretise(data.equation)
        nudge = _NUDGE * state * smooth_noise(self.space, np.random.default_rng(0))
        nudge[field] = 0.0
        terms = self._terms_of(nudge, state)
        caused = _ROUND_OFF * np.ptp(data.times) * largest(comm, terms[field])
        return largest(comm, apply(discrete.mass, state[None])[0, field]) < caused


def field_sizes(norms: np.ndarray, variations: np.ndarray) -> np.ndarray:
    """Return the size of each field: its variation, or its norm if it does not vary."""
    return np.where(variations > CONSTANT * norms, variations, norms)


def _constant_states(space: Space) -> np.ndarray:
    """Return a row for each scalar component, in which that component is 1 and the others are 0."""
    known = _CONSTANTS.get(space)
    # The ranks may forget a space at different times, and all must take part in a projection.
    if not anywhere(space.comm, known is None):
        return np.asarray(known)
    states = []
    for part, entries in zip(space.subspaces, part_slices(space), strict=True):
        for values in _unit_fields(part, entries.stop - entries.start):
            states.append(np.zeros(local_size(space)))
            states[-1][entries] = values
    _CONSTANTS[space] = np.array(states)
    return np.array(states)


def _unit_fields(part: Space, size: int) -> list[np.ndarray]:
    """Return the `size` owned entries of each unit constant, in one part of a space."""
    units = np.eye(part.value_size)
    if is_lagrange(part):
        return [np.resize(unit, size) for unit in units]
    target = fd.Function(part.collapse())
    constants = (fd.Constant(unit.reshape(part.value_shape)) for unit in units)
    return [values_of(represent(constant, target)).copy() for constant in constants]
