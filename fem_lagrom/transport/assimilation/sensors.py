"""Predicts the readings of sensors, which are outputs of the model."""

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.transport.assimilation.climate import Climate
from fem_lagrom.transport.assimilation.observations import Readings
from fem_lagrom.transport.assimilation.window import GUESSES, Predictions, Window

_NUDGE = 0.1  # A pattern's effect on an output is measured with this share of it.


def sensor_places(model: ReducedModel, names: list[str]) -> dict[str, np.ndarray] | None:
    """Return the point of each sensor, or None unless they are all single probes."""
    points = model.output_points
    if all(len(points.get(name, ())) == 1 for name in names):
        return {name: points[name][0] for name in names}
    return None


class Sensors:
    """The `readings` of the outputs of a `model`. `noise` lists the errors of all observations."""

    def __init__(
        self,
        readings: Readings,
        noise: dict[str, float],
        model: ReducedModel,
        climate: Climate,
        axes: int,
    ) -> None:
        self.readings = readings
        self.is_wild = np.zeros(len(readings.times), bool)
        """Whether each reading has been rejected."""
        self._model = model
        self._patterns = climate.patterns
        names, self._sensors = np.unique(readings.labels, return_inverse=True)
        self._names = names.tolist()
        self._kinds = np.array([list(noise).index(name) for name in self._names], int)
        self._kind_count = len(noise)
        self._errors = np.array([noise[name] for name in self._names])
        places = sensor_places(model, self._names) if axes else None
        self._places = np.array([*places.values()]) if places else np.zeros((len(names), axes))
        self._order = np.argsort(readings.times, kind="stable")
        self._sorted_times = readings.times[self._order]
        if self._names:
            self._require_known(climate.centre)

    def _require_known(self, state: np.ndarray) -> None:
        outputs = self._model.outputs(state, self._sorted_times[0])
        for name in self._names:
            if not np.isfinite(outputs[name]):
                raise InputError(
                    f"The model gives no value for the output '{name}', which may need a field "
                    "that it lacks, such as a pressure. Leave that sensor out, or use `reduce`."
                )

    def within(self, after: float, until: float) -> np.ndarray:
        """Return the numbers of the readings in the interval (after, until]."""
        return self._order[slice(*np.searchsorted(self._sorted_times, [after, until], "right"))]

    def reject(self, which: np.ndarray, is_off: np.ndarray, is_suspect: np.ndarray) -> np.ndarray:
        """Mark and return those of these readings that are wild, and update `is_suspect` (kinds,).

        A sensor that `is_off` twice in a row shows that the flow has changed, so it is believed.
        """
        kinds = self._kinds[self._sensors[which]]
        self.is_wild[which] = is_off & ~is_suspect[kinds]
        is_suspect[kinds] = is_off
        return self.is_wild[which]

    def count_wild(self, after: float, until: float) -> np.ndarray:
        """Return the number (kinds,) of rejected readings in the interval (after, until]."""
        which = self.within(after, until)
        return np.bincount(
            self._kinds[self._sensors[which[self.is_wild[which]]]], minlength=self._kind_count
        )

    def predictions(self, which: np.ndarray, window: Window) -> Predictions:
        """Return the forecast of these readings, whose times must be among the window's."""
        stops = np.searchsorted(window.times, self.readings.times[which])
        stops, moments = np.unique(stops, return_inverse=True)
        scales, states, parameters = self._trial_states(window, stops)
        outputs = self._model.outputs(states, window.times[stops], parameters)
        sensors = self._sensors[which]
        values = np.array([outputs[name] for name in self._names])[sensors, :, moments].T

        members = len(window.variations) - len(window.steps)
        centres = np.tile(values[0], (len(scales), 1))
        centres[:members] = values[GUESSES:][:members].mean(axis=0)
        effects = (values[GUESSES:] - centres) / scales[:, None]
        innovations = self.readings.values[which] - centres[0]
        return Predictions(
            innovations=innovations,
            misses=np.vstack([innovations, self.readings.values[which] - values[1:GUESSES]]),
            variations=effects[: len(window.variations)],
            patterns=effects[len(window.variations) :],
            stretches=np.ones(len(which)),
            noise=np.diag(self._errors[sensors] ** 2),
            places=self._places[sensors],
            reports=np.arange(len(which)),
            kinds=self._kinds[sensors],
        )

    def _trial_states(
        self, window: Window, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Return the guesses, and then our own plus a multiple of each variation and pattern.

        The result holds those multiples, the states (n, stops, r), and their parameters (n, 1).
        """
        members = len(window.variations) - len(window.steps)
        scales = np.full(len(window.variations) + len(self._patterns), _NUDGE)
        scales[:members] = np.sqrt(members - 1)
        scales[members : len(window.variations)] = list(window.steps.values())
        patterns = np.repeat(self._patterns[:, None], len(stops), axis=1)
        changes = np.concatenate([window.variations[:, stops], patterns]) * scales[:, None, None]
        guesses = window.guesses[:, stops]
        states = np.concatenate([guesses, guesses[0] + changes])
        parameters = {}
        for k, (name, step) in enumerate(window.steps.items()):
            parameters[name] = np.full((len(states), 1), window.parameters[name])
            parameters[name][1:GUESSES] = self._model.parameters[name]
            parameters[name][GUESSES + members + k] += step
        return scales, states, parameters
