"""Chooses the form, the penalty and the number of moved modes, by validating long forecasts.

Each candidate is fitted without the held-out data, and then forecasts them. The basis is fitted
again without those data too. The POD coefficients of any short, smooth record look like sine waves,
so in a basis that had seen them, a linear model would seem to forecast even a random walk.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from fem_lagrom.reduction.inference.equations import InferredEquation, ModelForm, Monomials
from fem_lagrom.reduction.inference.periodic import periodic_parts
from fem_lagrom.reduction.inference.runs import Segments, Subspace, hold_out, stacked
from fem_lagrom.reduction.inference.training import Proposal, TrainingData, factor_values
from fem_lagrom.reduction.replay import Run

_RANKS = (2, 3, 4, 6, 8, 10, 14, 20, 28)
_MOST_MOVED = 38
_MOST_UNKNOWNS = 1500
_LONGEST_LEAD = 40  # It is in the units of time of `TrainingData`.
_MOST_FREQUENCIES = 8
_FREQUENCIES_WITH_EQUATION = 3  # Each fit of an equation takes time, so only a few are tried.
_STARTS = 32
_GAIN = 0.03  # A larger model must lower the logarithm of the error by this much.
_LARGE_GAIN = 0.4  # A forced model, or one that does not conserve energy, must gain this much.
_EXACT = 1e-6  # Relative errors below this count as equal.
_NEGLIGIBLE = 0.2  # Errors below this fraction of the projection error count as equal too.


def choose(runs: Sequence[Run], rank: int, is_centred: bool) -> Proposal:
    """Choose the best model on a POD basis of this rank. The `runs` hold the whole states."""
    fitted, held_out = hold_out(runs)
    if not held_out:
        return Proposal(ModelForm(0))
    subspace = Subspace.pod(fitted, rank, is_centred)
    floor = _NEGLIGIBLE**2 * subspace.squared_distances(stacked(held_out)).mean()
    search = _Search(subspace.project(fitted), subspace.project(held_out), floor)
    richest, *simpler = _dependences(runs)
    largest = min(len(subspace.modes), _MOST_MOVED)
    misses = 0
    for moved in (each for each in _RANKS if each < largest):
        misses = 0 if search.try_rank(moved, richest) else misses + 1
        if misses == 2:
            break
    search.try_rank(largest, richest)  # A closed system fits well only with all its modes.
    for moved in sorted({search.best.form.moved, largest} - {0}):
        search.try_quadratic(ModelForm(moved, moved, conserves=False), richest)
    gain = -_LARGE_GAIN  # Fewer factors interpolate better, so they may be somewhat worse here.
    for factors in simpler if search.best.form.moved else ():
        gain = _GAIN if search.consider(Proposal(search.best.form, factors), gain) else gain
    if richest == ("1",):
        search.try_forcing(search.best.form.moved or min(largest, 4))
    return search.best


def _dependences(runs: Sequence[Run]) -> list[tuple[str, ...]]:
    """List the ways in which the operators may depend on the parameters, the richest first.

    Each way is a tuple of factors theta_k. They are quadratic in each parameter, linear in its
    reciprocal, or linear in it. The first two need at least three values of the parameter.
    """
    values = {name: sorted({run.parameters[name] for run in runs}) for name in runs[0].parameters}
    varied = {name: each for name, each in values.items() if len(each) > 1}

    def centred(text: str, low: float, high: float) -> str:
        return f"(({text} - {(low + high) / 2!r}) / {(high - low) / 2!r})"

    linear = {name: centred(name, each[0], each[-1]) for name, each in varied.items()}
    curved = [name for name, each in varied.items() if len(each) > 2]
    options = []
    points = {tuple(run.parameters[name] for name in varied) for run in runs}
    if curved and len(points) > len(linear) + len(curved):
        options.append([*linear.values(), *(f"{linear[name]} ** 2" for name in curved)])
    for name in (name for name in curved if varied[name][0] > 0):
        reciprocal = centred(f"1 / {name}", 1 / varied[name][-1], 1 / varied[name][0])
        options.append(list((linear | {name: reciprocal}).values()))
    return [("1", *factors) for factors in [*options, list(linear.values())]]


class _Search:
    """Compares candidates, and keeps the `best` so far. The first one moves no mode.

    The `floor` is added to every squared error, so that no effort is spent far below it. The
    initial states are perturbed by as much, which exposes a model that is unstable just off the
    data.
    """

    def __init__(
        self, fitted: list[Run], held_out: list[Run], floor: float, like: TrainingData | None = None
    ) -> None:
        self._data = (fitted, held_out, floor)
        self._training = TrainingData(fitted, like)
        training = self._training
        self._floor = floor / training.size**2 + _EXACT**2
        length = (max(len(run.times) for run in held_out) - 1) // training.stride
        length = int(np.clip(0.8 * length, 1, _LONGEST_LEAD))
        self._leads = np.unique(np.geomspace(1, length, 10).round().astype(int)) - 1
        self._trials = [
            (runs, Segments.of(runs, training.offsets(length), _STARTS).perturbed(self._floor**0.5))
            for runs in (training.scaled(held_out), training.runs)
        ]
        self.best = Proposal(ModelForm(0))
        self._best_score = self._score(self.best, None)

    def _score(self, candidate: Proposal, equation: InferredEquation | None) -> float:
        """Return the logarithm of the error, averaged over short and long leads.

        At each lead the error is the larger of those on the held-out and on the fitted data. So a
        run that comes to rest does not favour a model that never moves.
        """
        squares = [
            self._training.squared_errors(
                equation, segments, factor_values(runs, candidate.factors)
            )
            for runs, segments in self._trials
        ]
        return float(np.mean(np.log(np.max(squares, axis=0)[self._leads] + self._floor))) / 2

    def _can_gain(self, gain: float) -> bool:
        return self._best_score - gain >= np.log(self._floor) / 2

    def consider(self, candidate: Proposal, gain: float = _GAIN) -> bool:
        """Fit and score a candidate, and return whether it is the new best.

        Its penalty is lowered until that has failed to help twice in a row.
        """
        if not self._can_gain(gain):
            return False
        best = candidate
        least = np.inf
        misses = 0
        for tried, equation in self._training.fits(candidate):
            if (score := self._score(tried, equation)) < least - _GAIN:
                best = tried._replace(error=float(np.exp(score)))
                least = score
                misses = 0
            elif (misses := misses + 1) == 2:
                break
        if is_better := least < self._best_score - gain:
            self.best = best
            self._best_score = least
        return is_better

    def try_forcing(self, moved: int) -> None:
        """Consider a periodic forcing, with the number of frequencies that forecasts best.

        What it leaves of the data decays, or follows a linear equation for the `moved` modes.
        """
        if not self._can_gain(_LARGE_GAIN):
            return
        (fitted, held_out, floor) = self._data
        best = None
        for count, part in enumerate(islice(periodic_parts(fitted), _MOST_FREQUENCIES), 1):
            residuals = part.removed_from(fitted), part.removed_from(held_out)
            search = _Search(*residuals, floor, self._training)
            if count <= _FREQUENCIES_WITH_EQUATION:
                search.consider(Proposal(ModelForm(moved)), _LARGE_GAIN)
            if best is None or search._best_score < best._best_score - _GAIN:
                best = search
                search.best = search.best._replace(frequencies=count)
        if best and best._best_score < self._best_score - _LARGE_GAIN:
            self.best = best.best
            self._best_score = best._best_score

    def try_rank(self, moved: int, factors: tuple[str, ...]) -> bool:
        """Consider a linear and a quadratic model. Return whether one is the new best."""
        is_linear_better = self.consider(Proposal(ModelForm(moved), factors))
        return self.try_quadratic(ModelForm(moved, moved), factors) or is_linear_better

    def try_quadratic(self, form: ModelForm, factors: tuple[str, ...]) -> bool:
        """Consider a quadratic model that couples as many modes as the data and the cost allow."""
        data = form.moved * sum(len(run.times) - 1 for run in self._training.runs)
        most = min(data, max(data / 2, _MOST_UNKNOWNS / 3), _MOST_UNKNOWNS)
        gain = _GAIN
        fewest = min(form.moved, 2)
        if not form.conserves:  # It is meant for closed systems, in which all modes are coupled.
            gain = _LARGE_GAIN
            fewest = form.moved
        for coupled in range(min(form.moved, 16), fewest - 1, -1):
            form = form._replace(coupled=coupled)
            if len(Monomials(form, 1).degrees) * len(factors) <= most:
                return self.consider(Proposal(form, factors), gain)
        return False
