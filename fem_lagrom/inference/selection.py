"""Chooses the form, the penalty and the number of moved modes, by validating long forecasts.

Each candidate is fitted without the held-out data, and then forecasts them. The basis is fitted
again without those data too. The POD coefficients of any short, smooth record look like sine waves,
so in a basis that had seen them, a linear model would seem to forecast even a random walk.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from fem_lagrom.inference.cycles import cycles
from fem_lagrom.inference.polynomial import Form, Monomials, Polynomial
from fem_lagrom.inference.problem import Candidate, Problem, thetas_of
from fem_lagrom.inference.runs import Run, Segments, Subspace, split, stacked

_RANKS = (2, 3, 4, 6, 8, 10, 14, 20, 28)
_MOST_MOVED = 38
_MOST_UNKNOWNS = 1500
_LONGEST_LEAD = 40  # Units of time.
_MOST_FREQUENCIES = 8
_STARTS = 32
_GAIN = 0.03  # A larger model must lower the error by this share.
_LARGE_GAIN = 0.4  # This much in the logarithm is asked of forcing, or of not conserving energy.
_EXACT = 1e-6  # Relative errors below this are not told apart,
_NEGLIGIBLE = 0.2  # and neither are those below this share of the projection error.


def choose(runs: Sequence[Run], rank: int, is_centred: bool) -> Candidate:
    """The best model on a POD basis of this rank, for `runs` that hold the whole states."""
    fitted, held_out = split(runs)
    if not held_out:
        return Candidate(Form(0))
    subspace = Subspace.pod(fitted, rank, is_centred)
    floor = _NEGLIGIBLE**2 * subspace.squared_distances(stacked(held_out)).mean()
    search = _Search(subspace.project(fitted), subspace.project(held_out), floor)
    richest, *simpler = _dependences(runs)
    largest, misses = min(len(subspace.modes), _MOST_MOVED), 0
    for moved in (each for each in _RANKS if each < largest):
        misses = 0 if search.try_rank(moved, richest) else misses + 1
        if misses == 2:
            break
    search.try_rank(largest, richest)  # A closed system shows itself only with all its modes.
    for moved in sorted({search.best.form.moved, largest} - {0}):
        search.try_quadratic(Form(moved, moved, conserves=False), richest)
    gain = -_LARGE_GAIN  # Fewer factors interpolate better, so they may be somewhat worse here.
    for factors in simpler if search.best.form.moved else ():
        gain = _GAIN if search.consider(Candidate(search.best.form, factors), gain) else gain
    if richest == ("1",):
        search.try_forcing()
    return search.best


def _dependences(runs: Sequence[Run]) -> list[tuple[str, ...]]:
    """The ways in which the operators may depend on the parameters, from the richest on.

    They are quadratic in each parameter, linear in its reciprocal, or linear in it. The first two
    need enough values to tell them from the last.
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
    """It keeps the `best` candidate so far. The first one moves no mode.

    The `floor` is added to every squared error, so that no effort is spent far below it. The starts
    are disturbed by as much, so that a model that is unstable just off the data loses.
    """

    def __init__(
        self, fitted: list[Run], held_out: list[Run], floor: float, like: Problem | None = None
    ) -> None:
        self._data, self._problem = (fitted, held_out, floor), Problem(fitted, like)
        problem = self._problem
        self._floor = floor / problem.size**2 + _EXACT**2
        length = (max(len(run.times) for run in held_out) - 1) // problem.stride
        length = int(np.clip(0.8 * length, 1, _LONGEST_LEAD))
        self._leads = np.unique(np.geomspace(1, length, 10).round().astype(int)) - 1
        self._trials = [
            (runs, Segments.of(runs, problem.offsets(length), _STARTS).disturbed(self._floor**0.5))
            for runs in (problem.scaled(held_out), problem.runs)
        ]
        self.best = Candidate(Form(0))
        self._best_score = self._score(self.best, None)

    def _score(self, candidate: Candidate, equation: Polynomial | None) -> float:
        """The logarithm of the error, averaged over short and long leads.

        At each lead the error is the larger of those on the held-out and on the fitted data. So a
        run that comes to rest does not favour a model that never moves.
        """
        squares = [
            self._problem.squared_errors(equation, segments, thetas_of(runs, candidate.factors))
            for runs, segments in self._trials
        ]
        return float(np.mean(np.log(np.max(squares, axis=0)[self._leads] + self._floor))) / 2

    def consider(self, candidate: Candidate, gain: float = _GAIN) -> bool:
        """Lower its penalty until that twice fails to help. Return whether it is the new best."""
        if self._best_score - gain < np.log(self._floor) / 2:
            return False
        best, least, misses = candidate, np.inf, 0
        for tried, equation in self._problem.fits(candidate):
            if (score := self._score(tried, equation)) < least - _GAIN:
                best, least, misses = tried._replace(error=float(np.exp(score))), score, 0
            elif (misses := misses + 1) == 2:
                break
        if is_better := least < self._best_score - gain:
            self.best, self._best_score = best, least
        return is_better

    def try_forcing(self) -> None:
        """Consider cycles with ever more frequencies. What a cycle leaves decays to its mean."""
        (fitted, held_out, floor), gain = self._data, _LARGE_GAIN
        for count, cycle in enumerate(islice(cycles(fitted), _MOST_FREQUENCIES), 1):
            anomalies = cycle.removed_from(fitted), cycle.removed_from(held_out)
            rest = _Search(*anomalies, floor, self._problem)
            if rest._best_score < self._best_score - gain:
                self.best, self._best_score = (
                    Candidate(Form(0), frequencies=count),
                    rest._best_score,
                )
                gain = _GAIN

    def try_rank(self, moved: int, factors: tuple[str, ...]) -> bool:
        """Consider a linear and a quadratic model. Return whether one is the new best."""
        is_linear_better = self.consider(Candidate(Form(moved), factors))
        return self.try_quadratic(Form(moved, moved), factors) or is_linear_better

    def try_quadratic(self, form: Form, factors: tuple[str, ...]) -> bool:
        """Couple as many modes as the data and the cost allow."""
        data = form.moved * sum(len(run.times) - 1 for run in self._problem.runs)
        most = min(data, max(data / 2, _MOST_UNKNOWNS / 3), _MOST_UNKNOWNS)
        gain, fewest = _GAIN, min(form.moved, 2)
        if not form.conserves:  # It is meant for closed systems, in which all modes are coupled.
            gain, fewest = _LARGE_GAIN, form.moved
        for coupled in range(min(form.moved, 16), fewest - 1, -1):
            form = form._replace(coupled=coupled)
            if len(Monomials(form, 1).degrees) * len(factors) <= most:
                return self.consider(Candidate(form, factors), gain)
        return False
