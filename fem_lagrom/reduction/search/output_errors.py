"""The errors of a model's outputs on a full run, and the size against which each is measured.

An error is relative to what varies in the output, as a field's is. But the variation of a conserved
mass, or of the lift on a symmetric body, is only noise. Such outputs are recognised by their
*reach*: how far they would move if each field changed by as much as it varies in the run.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import discretise, temporary_parameters
from fem_lagrom.equation.outputs import AssembledOutputs
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.reduction.bases.span import field_entries
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation

_ZERO = 1e-4  # An output is zero if it is smaller than this fraction of its reach.
_CONSTANT = 1e-3  # It is constant if it varies by less than this fraction of its reach and value.
_TRIALS = 3  # The reach is the largest response to so many random changes.


class TrueOutput(NamedTuple):
    """An output's `values` (times,) in a full run, its `size`, and the `measure` that gave it."""

    values: np.ndarray
    size: float
    measure: str

    def errors(self, ours: np.ndarray) -> np.ndarray:
        """Return the relative error at each time. A value that only one side lacks is far off."""
        gaps = np.abs(ours - self.values) / self.size
        is_undefined = ~np.isfinite(ours) & ~np.isfinite(self.values)
        return np.where(is_undefined, 0.0, np.where(np.isnan(gaps), np.inf, gaps))


_KNOWN = WeakKeyDictionary[Snapshots, dict[str, TrueOutput]]()  # Each run scores many models.


def true_outputs(run: Snapshots) -> dict[str, TrueOutput]:
    """Return the run's outputs, each with the size to which its error is relative."""
    if run not in _KNOWN:
        equation = required_equation(run)
        with temporary_parameters(equation, symbol_values(run)):
            measure_outputs(run, discretise(equation))
    return _KNOWN[run]


def measure_outputs(run: Snapshots, discrete: Discretisation) -> None:
    """Find the run's `true_outputs` now, while the equation has the run's parameter values."""
    outputs = discrete.derived(AssembledOutputs).of_states(run.states.values, run.times)
    reaches = _reaches(run, outputs, discrete) if outputs else {}
    _KNOWN[run] = {name: _with_size(values, reaches[name]) for name, values in outputs.items()}


def _with_size(values: np.ndarray, reach: float) -> TrueOutput:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    level = float(np.sqrt(np.mean(finite**2)))
    variation = float(finite.std())
    if level <= _ZERO * reach:
        return TrueOutput(values, reach or 1.0, "its reach, as it is zero")
    if variation <= _CONSTANT * min(level, reach or level):
        return TrueOutput(values, level, "its value")
    return TrueOutput(values, variation, "its variation")


def _reaches(
    run: Snapshots, outputs: dict[str, np.ndarray], discrete: Discretisation
) -> dict[str, float]:
    """Return how far each output moves when smooth noise is added to some of the run's states."""
    states = run.states.values
    rows = np.linspace(len(run) - 1, 0, _TRIALS, endpoint=False).round().astype(int)
    noise = discrete.derived(_trial_noise).copy()
    for _, entries in field_entries(run.space):
        noise[:, entries] *= _spread(states[:, entries], run)
    moved = discrete.derived(AssembledOutputs).of_states(states[rows] + noise, run.times[rows])
    changes = {name: np.abs(moved[name] - values[rows]) for name, values in outputs.items()}
    return {name: float(own[np.isfinite(own)].max(initial=0)) for name, own in changes.items()}


def _trial_noise(discrete: Discretisation) -> np.ndarray:
    generator = np.random.default_rng(0)
    return np.array([smooth_noise(discrete.space, generator) for _ in range(_TRIALS)])


def _spread(values: np.ndarray, run: Snapshots) -> float:
    """Return the standard deviation of one field's `values` on all the ranks."""
    comm = run.space.comm
    count = summed(comm, values.size)
    mean = summed(comm, values.sum()) / count
    return float(np.sqrt(summed(comm, np.sum((values - mean) ** 2)) / count))
