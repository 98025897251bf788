"""The runs of a `ReducedModel`: when each begins, and the reasons to doubt it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from fem_lagrom.core.checks import InputError, finite
from fem_lagrom.models.stepping.driver import (
    RunRequest,
    integrate,
)
from fem_lagrom.models.trajectory import Trajectory, doubts_about_strength

if TYPE_CHECKING:
    from fem_lagrom.models.model import ReducedModel

_SAME_TIME = 1e-12  # Times that differ by this fraction are the same but for round-off.


def runs_from(
    model: "ReducedModel",
    states: np.ndarray,
    members: list["ReducedModel"],
    times: np.ndarray,
    start: float | None,
) -> list[Trajectory]:
    """Run from each of the `states` (members, r), with the noise of that one of the `members`.

    The later states are perturbations of the first, and so belong to the same time.
    """
    is_own = bool((states[0] == model.initial).all())
    stops, doubts = stops_and_doubts(model, is_own, times, start)
    doubts += model.limits.doubts_about_parameters(model.parameters)
    strength = np.inf
    if is_own:
        doubts += doubts_about_initial(model)
        strength = model.limits.strength_of(model.inputs, stops[0], stops[-1])
    # The model was measured from its own start, however unlike the training states that is.
    is_excused = is_own and (len(states) == 1 or model.runnable.is_unfamiliar(model.initial))

    requests = [
        RunRequest(model.runnable, state, stops, member.system.noise)
        for state, member in zip(states, members, strict=True)
    ]
    return [
        Trajectory(
            model=member,
            times=times,
            coefficients=result.coefficients[-len(times) :],
            blow_up_time=result.blow_up_time,
            stall_time=result.stall_time,
            method=result.method.name,
            doubts=(*doubts, *([] if is_excused else doubts_about_state(model, state))),
            _strength=strength,
        )
        for member, state, result in zip(members, states, integrate(requests), strict=True)
    ]


def stops_and_doubts(
    model: "ReducedModel", is_own: bool, times: np.ndarray, start: float | None
) -> tuple[np.ndarray, list[str]]:
    """Return the `times` from the run's beginning on, and the doubts about them."""
    first_time, doubts = _first_time(model, is_own, float(times[0]), start)
    doubts += model.limits.doubts_about_times(first_time, times[-1])
    doubts += model.limits.doubts_about_inputs(model.inputs, first_time, times[-1])
    if is_own:
        strength = model.limits.strength_of(model.inputs, first_time, times[-1])
        doubts += doubts_about_strength(model, strength, times[-1])
    return np.append(first_time, times) if first_time < times[0] else times, doubts


def _first_time(
    model: "ReducedModel", is_own: bool, first_output: float, start: float | None
) -> tuple[float, list[str]]:
    """Return the time at which a run begins, and any doubt about it."""
    if start is None and not is_own:
        return first_output, []
    time = model.start if start is None else finite("start", start)
    if abs(time - first_output) <= _SAME_TIME * abs(time):
        return first_output, []
    if time < first_output:
        return time, []
    fault = f"This state belongs to t = {time:g}, but the times begin at {first_output:g}."
    fix = "Begin them later, or move the state there with start=times[0]."
    if start is not None or model.system.is_unsteady:
        raise InputError(f"{fault} {fix}")
    return first_output, [f"{fault} So this run is shifted in time. {fix}"]


def doubts_about_initial(model: "ReducedModel") -> list[str]:
    return [
        f"The equation's initial state depends on {name}, but this model's `initial` does not "
        "follow it to this value. Project the new initial state."
        for name in (model._start.unfollowed(model._start_values) if model._start else ())
    ]


def doubts_about_state(model: "ReducedModel", state: np.ndarray) -> list[str]:
    if not (model.limits.span and model.runnable.is_unfamiliar(state)):
        return []
    return [
        "This start is far from every state that the model was trained on, so its error is "
        "not known. Train it on runs from such states."
    ]


def unheeded_changes(model: "ReducedModel", changes: Iterable[str]) -> list[str]:
    """Return a message for each of the changed parameters that the model does not follow."""
    start = model._start
    in_start = {*start.ignored, *start.variation.symbols} if start else set()
    messages = [] if in_start.isdisjoint(changes) else doubts_about_initial(model)
    return messages + [
        f"The parameter '{name}' does not appear in the reduced equations, so changing it "
        "changes nothing. If it sets the initial state, project the new one."
        for name in changes
        if name not in in_start | model._outputs.symbols and not model.system.holds(name)
    ]
