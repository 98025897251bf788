"""Scales the training data, and fits any candidate model to them with `shooting.py`.

`selection.py` makes a `TrainingData` of the data that it does not hold out, to compare candidates.
`reduced_model.py` makes another of all the data, to fit the candidate that won.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from fem_lagrom.core.formulas import formula
from fem_lagrom.reduction.inference.equations import InferredEquation, ModelForm, Monomials
from fem_lagrom.reduction.inference.runs import LONGEST_INTERVAL, Segments, median_interval, stacked
from fem_lagrom.reduction.inference.shooting import ShootingProblem, forecasts
from fem_lagrom.reduction.replay import Run

PENALTIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-13)

_CHANGE = 0.15  # Snapshots are skipped until the state changes by this fraction of its fluctuation.
_SEGMENT = 8  # The length of a shooting segment, in units of time.
_WORK = 2e9  # The most multiplications for one normal matrix. This limits the segments.
_LONG_FORECAST = 60  # The length of the forecasts that test stability, in units of time.
_DECAY_RATES = np.append(0.0, np.geomspace(1e-3, 2.0, 23))


class Proposal(NamedTuple):
    """A candidate model, which is yet to be fitted.

    Attributes:
        factors: The formulas of theta_0, theta_1 and so on, in the parameters.
        error: Its typical relative error in validation, once that is known.
        frequencies: The number of sinusoids in its periodic forcing. A forced model is linear.
    """

    form: ModelForm
    factors: tuple[str, ...] = ("1",)
    penalty: float = PENALTIES[0]
    error: float = 0.0
    frequencies: int = 0


class TrainingData:
    """Runs in scaled variables: d = (a - `mean`) / `size`, with time measured in a `unit`.

    The unit is the usual time between snapshots, or `stride` times that if they are very close.

    If the runs are what a periodic part leaves of other data, pass those as `like`. Their size and
    stride are then used, so that errors can be compared. The median then replaces the mean, which a
    spin-up would bias.
    """

    def __init__(self, runs: Sequence[Run], like: "TrainingData | None" = None) -> None:
        values = stacked(runs)
        self.mean = np.median(values, axis=0) if like else values.mean(axis=0)
        self.rank = values.shape[1]
        self.size: float = like.size if like else float(np.sqrt(values.var(axis=0).sum())) or 1.0
        self.stride: int = like.stride if like else _stride(runs, self.size)
        widest = max(np.diff(run.times).max() for run in runs)
        self.unit = self.stride * max(median_interval(runs), float(widest) / LONGEST_INTERVAL)
        self.runs = self.scaled(runs)
        self.longest = (max(len(run.times) for run in runs) - 1) // self.stride
        """The length of the longest run, in strides."""

    def scaled(self, runs: Sequence[Run]) -> list[Run]:
        return [
            Run((times - times[0]) / self.unit, (values - self.mean) / self.size, parameters)
            for times, values, parameters, _ in runs
        ]

    def offsets(self, length: int) -> np.ndarray:
        """Return the indices of a segment's snapshots, from its start, for a `length` in units."""
        return self.stride * np.arange(max(length, 1) + 1)

    @cached_property
    def decay_rates(self) -> np.ndarray:
        """For each mode, the rate of decay to its mean that forecasts it best on its own."""
        segments = Segments.of(self.runs, self.offsets(min(self.longest, 2 * _SEGMENT)), 400)
        leads = segments.times[:, 1:] - segments.times[:, :1]
        is_known = segments.is_known

        def squared_errors(rate: float) -> np.ndarray:
            decayed = np.exp(-rate * leads)[:, :, None] * segments.values[:, :1]
            return np.sum((decayed - segments.values[:, 1:])[is_known] ** 2, axis=0)

        return _DECAY_RATES[np.argmin(list(map(squared_errors, _DECAY_RATES)), axis=0)]

    def squared_errors(
        self, equation: InferredEquation | None, segments: Segments, thetas: np.ndarray
    ) -> np.ndarray:
        """Return the mean squared error at each lead.

        Modes that the equation does not move decay.
        """
        leads = segments.times[:, 1:] - segments.times[:, :1]
        paths = np.exp(-self.decay_rates * leads[:, :, None]) * segments.values[:, :1]
        if equation is not None:
            paths[:, :, : equation.monomials.form.moved] = forecasts(equation, segments, thetas)
        return segments.mean_by_lead(np.sum((paths - segments.values[:, 1:]) ** 2, axis=2))

    @cached_property
    def _rates(self) -> list[Run]:
        """The derivative of a spline through every `stride`-th snapshot, at all the snapshots."""
        rates = []
        for run in self.runs:
            last = len(run.times) - 1
            knots = np.linspace(0, last, last // self.stride + 1).round().astype(int)
            degree = 5 if len(knots) > 5 else 1
            spline = make_interp_spline(run.times[knots], run.coefficients[knots], degree)
            rates.append(run._replace(coefficients=spline.derivative()(run.times)))
        return rates

    def _shooting_problem(self, candidate: Proposal) -> ShootingProblem:
        monomials = Monomials(candidate.form, len(candidate.factors))
        moved = candidate.form.moved
        length = min(_SEGMENT, max(self.longest // 4, 1))
        unknowns = len(monomials.degrees)
        rows = max(_WORK / unknowns**2, 4 * unknowns)
        overlapping = 1.6 * sum(len(run.times) for run in self.runs) / length
        count = int(min(rows / (moved * length), max(overlapping, 30), 300)) + len(self.runs)
        segments = Segments.of(self.runs, self.offsets(length), count)
        samples = [Segments.of(runs, self.offsets(1), 2000) for runs in (self.runs, self._rates)]
        thetas = factor_values(self.runs, candidate.factors)
        return ShootingProblem(monomials, segments, thetas, *samples)

    def fits(self, candidate: Proposal) -> Iterator[tuple[Proposal, InferredEquation]]:
        """Fit the candidate with each penalty in turn, starting each fit from the one before."""
        problem = self._shooting_problem(candidate)
        equation = None
        for penalty in PENALTIES:
            equation = problem.fit(penalty, equation)
            yield candidate._replace(penalty=penalty), equation

    def final_fit(self, candidate: Proposal) -> InferredEquation:
        """Return the candidate's equation, fitted to all these data.

        With more data, a weak penalty can give an equation that is unstable just off the data. So
        it competes with the stronger penalties, in long forecasts from perturbed starts.
        """
        count = PENALTIES.index(candidate.penalty) + 1
        fits = list(islice(self.fits(candidate), count))
        segments = Segments.of(self.runs, self.offsets(min(self.longest, _LONG_FORECAST)), 48)
        segments = segments.perturbed(candidate.error)
        thetas = factor_values(self.runs, candidate.factors)
        errors = [self.squared_errors(equation, segments, thetas).mean() for _, equation in fits]
        return fits[int(np.argmin(errors))][1]


def factor_values(runs: Sequence[Run], factors: Sequence[str]) -> np.ndarray:
    """Return the values (runs, factors) of the formulas at each run's parameters."""
    return np.array([[formula.evaluate(f, run.parameters) for f in factors] for run in runs], float)


def _stride(runs: Sequence[Run], size: float) -> int:
    """Return the least lag over which the state changes by `_CHANGE`, beyond the noise."""

    def squared_change(lag: int) -> float:
        changes = np.concatenate([run.coefficients[lag:] - run.coefficients[:-lag] for run in runs])
        return float(np.mean(np.sum(changes**2, axis=1))) / size**2

    stride = 1
    most = min(len(run.times) for run in runs) // 30
    if most > 1:
        noise = max(4 * squared_change(1) - squared_change(2), 0) / 3  # This extrapolates to lag 0.
        while 2 * stride <= most and squared_change(stride) - noise < _CHANGE**2:
            stride *= 2
    return stride
