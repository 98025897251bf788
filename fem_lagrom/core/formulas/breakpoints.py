"""Breakpoints: the times at which a forcing switches or peaks. Adaptive steps land on them.

A switch flips a comparison, and a pulse such as exp(-((t - c) / w)^2) is centred where a part of
it, here t - c, changes sign. So both are found as sign changes of a formula's parts, however brief
they are. A table has a breakpoint at each of its corners.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
from numba.extending import register_jitable

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.formula import TIME, Call, Tree
from fem_lagrom.core.formulas.knots import Knots

_SAMPLES = 4097
_BISECTIONS = 64
_PASSES = 2  # The second pass finds what happens only close to a breakpoint, as in abs(t - c) < w.


def breakpoints(
    formulas: Iterable[str], parameters: Mapping[str, float], start: float, end: float
) -> np.ndarray:
    """Return the sorted breakpoints of the formulas, strictly between `start` and `end`.

    A sign change gives two: the floating-point numbers just before it and just after it.
    """
    parts = set().union(*map(moving_parts, formulas))
    tables = [part for part in parts if part.operation == formula.INTERPOLATION]
    switches = parts.difference(tables)
    found = np.empty(0)
    for _ in range(_PASSES):
        samples = np.union1d(np.linspace(start, end, _SAMPLES), found)
        with np.errstate(all="ignore"):
            changes = [_sign_changes(part, parameters, samples) for part in switches]
        found = np.unique(np.concatenate([found, *changes]))
        if not found.size:
            break
    corners = [_corner_times(table, parameters, np.union1d(samples, found)) for table in tables]
    found = np.unique(np.concatenate([found, *corners]))
    return found[(found > start) & (found < end)]


@lru_cache(maxsize=4096)
def moving_parts(text: str) -> frozenset[Call]:
    """Return the parts of a formula that hold the time, without steady factors of the whole."""
    tree = formula.parse(text)
    while isinstance(tree, Call) and tree.operation == "*":
        moving = [part for part in tree.operands if TIME in formula.subtrees(part)]
        if len(moving) != 1:
            break
        (tree,) = moving
    calls = (part for part in formula.subtrees(tree) if isinstance(part, Call))
    return frozenset(call for call in calls if TIME in formula.subtrees(call))


def _corner_times(table: Call, parameters: Mapping[str, float], samples: np.ndarray) -> np.ndarray:
    """Return the times at which a table's argument, such as t - delay, passes a corner."""
    argument, source = table.operands
    knots = formula.value_of(source, parameters)
    assert isinstance(knots, Knots)
    if argument == TIME:
        return knots.corners
    with np.errstate(all="ignore"):
        places = formula.value_of(argument, {**parameters, TIME: samples})
    passed = np.searchsorted(knots.corners, places)
    times = [np.empty(0)]
    for k in np.flatnonzero(np.diff(passed)):
        first, last = sorted(passed[k : k + 2])
        shares = (knots.corners[first:last] - places[k]) / (places[k + 1] - places[k])
        times.append(samples[k] + shares * (samples[k + 1] - samples[k]))
    return np.concatenate(times)


def _sign_changes(part: Tree, parameters: Mapping[str, float], samples: np.ndarray) -> np.ndarray:
    def is_positive(times: np.ndarray) -> np.ndarray:
        return formula.value_of(part, {**parameters, TIME: times}) > 0

    signs = is_positive(samples)
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    before = samples[changes]
    after = samples[changes + 1]
    just_after = before + 1e-14 * (after - before)
    if changes.tolist() == [0] and is_positive(just_after) != signs[0]:
        return np.empty(0)  # It merely starts at zero.
    for _ in range(_BISECTIONS if changes.size else 0):
        middle = (before + after) / 2
        unchanged = is_positive(middle) == signs[changes]
        before = np.where(unchanged, middle, before)
        after = np.where(unchanged, after, middle)
    return np.concatenate([before, after])


@register_jitable
def is_instant(start: float, end: float, span: float) -> bool:
    """Tell whether two times differ by no more than round-off, in a run of length `span`."""
    return end - start <= 4e-15 * max(abs(start), abs(end)) + 1e-20 * span
