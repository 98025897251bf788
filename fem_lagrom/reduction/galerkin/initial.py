"""The initial state of a reduced model, as a function of its parameters.

If training began with the equation's own initial state, that state is projected at a few parameter
values, and interpolated to a checked accuracy. Otherwise, as after a spin-up, the first snapshots
are all that is known, and the model's start is interpolated between those of the runs.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fem_lagrom.equation.equation import discretise, temporary_parameters
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import anywhere, summed
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.signals import start_values
from fem_lagrom.models.start import Start
from fem_lagrom.models.validity import Ranges
from fem_lagrom.models.variation import ParametricArray, Variation
from fem_lagrom.reduction.bases.basis import initial_values
from fem_lagrom.reduction.galerkin.interpolation import Arrays, interpolate, through_points
from fem_lagrom.reduction.galerkin.projector import Projector
from fem_lagrom.reduction.replay import Run

_SAME_STATE = 1e-7
_PERTURBED_STATE = 0.03  # A first snapshot this close is the initial state with noise.
_LARGEST_ERROR = 0.02  # The interpolation is this poor only where a parameter moves a jump.
_NEARBY = 0.2  # A parameter with no range is sampled within this fraction of its value.


def start_of(projector: Projector, system: ModalSystem, ranges: Ranges) -> tuple[Start, float]:
    """Return the initial state of the model as a function of its parameters, and its time."""
    states = _FirstStates(projector, system, ranges)
    distances = [_distance(run, projector.parameters, ranges) for run in projector.runs]
    nearest = int(np.argmin(distances))
    run = projector.runs[nearest]
    time = float(run.times[0])
    trained = projector.basis.initial_states
    shift = None
    if time == 0 and trained is not None:  # The equation's initial state may have changed since.
        shift = states.shift_to(nearest, trained[nearest])
    if time == 0 and shift is None:
        shift = states.shift_to(nearest, initial_values(projector.equation, run.parameters))
    symbols = states.symbols()
    start = None if shift is None else states.of_equation(shift, symbols)
    if start is None:
        # After a spin-up, the first state depends on all that the inputs did until then.
        inputs = projector.equation.inputs
        symbols.update(inputs if time else ())
        histories = start_values({name: run.parameters[name] for name in inputs}, time)
        start = states.between_runs(time, histories)
        start = replace(
            start,
            ignored=tuple(sorted(symbols - start.variation.symbols)),
            held_at={name: value for name, value in histories.items() if name in symbols},
        )
    return start, time


def _distance(run: Run, parameters: Mapping[str, float], ranges: Ranges) -> float:
    """Return the distance of a run's parameter values from these, in units of the ranges."""
    return sum(abs(run.parameters[n] - parameters[n]) / np.ptp(ranges[n]) for n in ranges)


def _constant(arrays: Arrays) -> dict[str, ParametricArray]:
    return {name: ParametricArray(("1",), array[None]) for name, array in arrays.items()}


class _FirstStates:
    """Projects the equation's initial state, and the first snapshots of the runs."""

    def __init__(self, projector: Projector, system: ModalSystem, ranges: Ranges) -> None:
        self._projector = projector
        self._system = system
        self._ranges = ranges
        self._equation = projector.equation
        self._initial_state = partial(initial_values, projector.equation)
        self._comm = projector.discrete.comm

    def _first_snapshot(self, number: int) -> np.ndarray:
        basis = self._projector.basis
        if basis.starts is None:
            return basis.span.state(self._projector.runs[number].coefficients[0])
        return basis.starts[number]

    def _start_arrays(self, state: np.ndarray, values: Mapping[str, float]) -> Arrays:
        """Project a state, and return the arrays that a `Start` holds."""
        arrays = {"initial": self._projector.basis.span.coefficients(state)}
        if self._projector.spaces.is_orthogonal:
            return arrays
        followed = {n: value for n, value in values.items() if n not in self._system.frozen}
        with (
            temporary_parameters(self._equation, followed),
            self._projector.spaces_at(followed) as spaces,
        ):
            is_parametric = bool(spaces.discrete.mass_symbols)
            mass = (discretise(self._equation) if is_parametric else spaces.discrete).mass
            load = spaces.tests @ apply(mass, (state - spaces.span.offset)[None])[0]
        return arrays | {"initial_load": summed(self._comm, load)}

    def _range(self, name: str) -> tuple[float, float]:
        value = start_values(self._projector.parameters, 0.0)[name]
        reach = _NEARBY * (abs(value) or 1.0)
        return self._ranges.get(name, (value - reach, value + reach))

    def symbols(self) -> set[str]:
        """Find the parameters that change the initial state, by trying other values of each."""
        present = self._projector.parameters
        if not present or not (self._equation.initial_state() or self._has_data):
            return set()
        state = self._initial_state({})

        def changes(name: str) -> bool:
            """Tell whether the state differs at either end of this parameter's range."""
            trials = [{name: end} for end in self._range(name)]
            same = [np.array_equal(self._initial_state(t), state, equal_nan=True) for t in trials]
            return anywhere(self._comm, not all(same))

        return set(filter(changes, present))

    @property
    def _has_data(self) -> bool:
        discrete = self._projector.discrete
        return bool(discrete.boundary.symbols or discrete.read_as_numbers)

    def shift_to(self, number: int, own: np.ndarray) -> np.ndarray | None:
        """Return that run's perturbation of the state `own`, or None if it began elsewhere."""
        run = self._projector.runs[number]
        first = self._first_snapshot(number)
        followed = {n: v for n, v in run.parameters.items() if n not in self._system.frozen}
        values = self._projector.parameters | followed
        system = self._system.at(values)
        ours, theirs = (
            Start(Variation(_constant(self._start_arrays(state, values)))).coefficients(
                system, values
            )
            for state in (own, first)
        )
        # Lifts follow the Dirichlet data and multipliers the other fields, so neither is compared.
        gap = np.linalg.norm((ours - theirs) @ system.free)
        size = np.linalg.norm(run.coefficients, axis=1).max()
        if gap <= _SAME_STATE * size:
            return 0 * own
        if not gap <= _PERTURBED_STATE * size:
            return None
        if not self._projector.spaces.constraints:
            return first - own
        # The whole difference also holds the step that made the state meet this run's constraints.
        # That step is wrong at other parameter values, so keep only what the model sees here.
        with self._projector.spaces_at(followed) as spaces:
            return (theirs - ours) @ spaces.span.modes

    def of_equation(self, shift: np.ndarray, symbols: set[str]) -> Start | None:
        """Interpolate the equation's initial state plus a `shift`, or return None on failure."""
        spaces = self._projector.spaces
        if not spaces.is_orthogonal:
            symbols = (
                symbols
                | spaces.test_symbols
                | spaces.discrete.mass_symbols
                | spaces.discrete.read_as_numbers
            )
        ranges = {name: self._range(name) for name in sorted(symbols - {*self._system.frozen})}

        # Newton's method finds the first multipliers, from those of the training runs.
        guess = np.mean([run.coefficients[0] for run in self._projector.runs], axis=0)

        def sample(values: dict[str, float]) -> Arrays:
            arrays = self._start_arrays(self._initial_state(values) + shift, values)
            return arrays | {"initial": np.where(self._system.algebraic, guess, arrays["initial"])}

        present = _constant(sample({}))
        if not ranges:
            return Start(Variation(present))
        arrays, error_formula, error = interpolate(sample, ranges)
        if not error <= _LARGEST_ERROR:
            return None
        return Start(Variation(present | arrays, ranges, error_formula))

    def between_runs(self, time: float, histories: dict[str, float]) -> Start:
        """Interpolate the first snapshots of the runs that begin at this `time`.

        After a spin-up, only the runs whose inputs had these `histories` count.
        """
        names = [name for name in self._ranges if name not in self._system.frozen]
        numbers: dict[tuple[float, ...], int] = {}
        for number, run in enumerate(self._projector.runs):
            is_alike = not time or histories.items() <= start_values(run.parameters, time).items()
            if run.times[0] == time and is_alike:
                numbers.setdefault(tuple(run.parameters[name] for name in names), number)
        points = [dict(zip(names, place, strict=True)) for place in numbers]
        projected = list(
            map(self._start_arrays, map(self._first_snapshot, numbers.values()), points)
        )
        arrays = {
            name: through_points(points, np.array([each[name] for each in projected]))
            for name in projected[0]
        }
        return Start(Variation(arrays))
