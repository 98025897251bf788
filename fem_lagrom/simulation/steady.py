"""Solve a steady equation, 0 = rhs, for `FullOrderModel.run` and for the full runs of `reduce`.

Newton's method solves F(x) = 0 from a guess x0. If its corrections grow, it follows the solutions
of F(x) = (1 - s) F(x0) from s = 0 to 1. From a state of rest, that raises the loads and the
boundary data gradually. F and its Jacobian are Firedrake's own assemblies, which read the
parameters' Constants, so one solver serves many parameter values.
"""

from functools import cache
from time import perf_counter

import numpy as np

from fem_lagrom.core.checks import DivergenceError, InputError
from fem_lagrom.core.continuation import solution_by_continuation
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.parameters import parameters_text
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.norms import FieldNorms
from fem_lagrom.fem.arrays import anywhere, summed, values_of
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.fem.internals import assembler_of
from fem_lagrom.fem.solvers.failures import SingularError
from fem_lagrom.fem.solvers.solver import Gauge
from fem_lagrom.simulation.schemes.choice import SchemeBuilder
from fem_lagrom.simulation.schemes.linearisation import Jacobian
from fem_lagrom.simulation.schemes.scheme import require_no_net_flux
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_TOLERANCE = 1e-8  # The last correction of each field, relative to it. Its square remains.
_ON_THE_WAY = 1e-3  # The same, for the steps of a continuation before its last.
_ROUND_OFF = 1e-6  # Corrections that stop shrinking below this share of a field are only noise.
_MOST_ITERATIONS = 40
_IMBALANCE = 1e-3  # Loads that cancel to this share are taken to differ only by their quadrature.
_LEAST_VARIATION = 0.01  # Distances are relative to at least this share of a field's norm.


class SteadySolver:
    """Solves the `equation` as it is now, with the solver options that the `builder` holds."""

    def __init__(self, equation: Equation, builder: SchemeBuilder) -> None:
        self._equation = equation
        self.discrete = discrete = discretise(equation)
        _require_timeless(discrete)
        self._solvers = builder.steady_solvers(discrete)
        self._jacobian = Jacobian(discrete, has_own_solver=False)
        self._assembler = assembler_of(discrete.rhs_form)
        self._norms = FieldNorms(discrete)
        self.is_linear = self._jacobian.is_exact_everywhere and not discrete.slow_reasons
        if self.is_linear and not discrete.ties:  # Otherwise one matrix cannot show what is free.
            self._solvers.gauged_parts = list(range(len(discrete.space.subspaces)))

    @property
    def is_current(self) -> bool:
        """Whether it can solve at the equation's present parameter values."""
        discrete = self.discrete
        present = self._equation.parameters
        changed = {name for name, value in discrete.parameters.items() if present[name] != value}
        if changed and any(map(self._is_of_field, self._solvers.gauges)):
            return False  # At other values, a term may fix that constant.
        built_in = discrete.read_as_numbers.union(*(tie.symbols for tie in discrete.ties))
        return not changed or (changed.isdisjoint(built_in) and not discrete.slow_reasons)

    def run(self, guess: np.ndarray) -> Snapshots:
        """Return the solution that is found from the `guess` (owned,), as one snapshot."""
        began = perf_counter()
        return self.snapshots_of(self.solution_from(guess), perf_counter() - began)

    def solution_from(self, guess: np.ndarray) -> np.ndarray | None:
        """Return the solution that is found from the `guess` (owned,), or None."""
        first_residual = cache(lambda: self._residual(guess))

        def solve(share: float, state: np.ndarray) -> np.ndarray | None:
            target = 0.0 if share == 1 else (1 - share) * first_residual()
            return self.newton(state, is_final=share == 1, target=target)

        return solution_by_continuation(solve, guess)

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the largest distance of two states in any field, relative to what varies in it."""
        states = [self._without_free_means(first), self._without_free_means(second)]
        gaps, *norms = self._norms(states[0] - states[1], *states)
        variations = np.maximum(*self._norms(*map(self._norms.deviations, states)))
        largest = np.maximum(*norms)
        sizes = self._norms.sizes(np.maximum(variations, _LEAST_VARIATION * largest))
        return float(np.max(gaps / (sizes + (_ROUND_OFF * largest.max() or 1.0))))

    def snapshots_of(self, state: np.ndarray | None, seconds: float) -> Snapshots:
        """Return the run that has this solution, or raise an error if there is none."""
        discrete = self.discrete
        if state is None:
            raise DivergenceError(
                f"Newton's method finds no solution of {type(self._equation).__name__}"
                f"{parameters_text(self._equation.parameters)}, even by continuation. It may have "
                "none at these values. If it has, start nearer to it: define initial_state, or "
                "give run(initial=...) a nearby solution. In reduce, narrow the ranges."
            )
        for gauge in self._solvers.gauges:
            if self._is_of_field(gauge):
                self._require_balance(gauge, state)
            else:
                require_no_net_flux(discrete, [gauge], state, self._load)
        state = self._without_free_means(state)
        series = FieldSeries(discrete.space, state[None], "state")
        snapshots = Snapshots(series, [0.0], equation=self._equation)
        snapshots.seconds = seconds
        return snapshots

    def _without_free_means(self, state: np.ndarray) -> np.ndarray:
        """Give the free constants zero mean. The first guess may have had another."""
        for constant, integral in self._solvers.gauges:
            total, volume = summed(self.discrete.comm, np.array([state, constant]) @ integral)
            state = state - total / volume * constant
        return state

    def _is_of_field(self, gauge: Gauge) -> bool:
        """Tell whether this free constant is not that of a multiplier."""
        return anywhere(self.discrete.comm, gauge.constant[self.discrete.evolving].any())

    def _require_balance(self, gauge: Gauge, state: np.ndarray) -> None:
        """Refuse the `state` if it solves the problem only after a uniform source is removed."""
        left = self._residual(state) @ gauge.constant
        loads = np.abs(self._residual(np.zeros_like(state)))
        net, gross = summed(self.discrete.comm, np.array([left, loads @ gauge.constant]))
        if abs(net) > _IMBALANCE * gross > 0:
            raise InputError(
                f"{type(self._equation).__name__}{parameters_text(self._equation.parameters)} has "
                f"no steady state: nothing fixes its constant, and its sources and boundary fluxes "
                f"add up to {net:.3g}. Make them cancel, as by subtracting a constant from the "
                "source, or add a Dirichlet or a Robin condition."
            )

    @np.errstate(all="ignore")
    def newton(
        self, guess: np.ndarray, is_final: bool, target: np.ndarray | float = 0.0
    ) -> np.ndarray | None:
        """Solve F(x) = target, only roughly unless it `is_final`. Return None if that fails."""
        if self.is_linear:  # From zero, no guess adds its own round-off.
            zero = np.zeros_like(guess)
            return self._correction(zero, self._residual(zero) - target)
        tolerance = _TOLERANCE if is_final else _ON_THE_WAY
        state = guess
        last_length = np.inf
        for iteration in range(_MOST_ITERATIONS):
            correction = self._correction(state, self._residual(state) - target)
            if correction is None:
                break
            state = state + correction
            changes, *norms = self._norms(correction, state, guess)
            sizes = self._norms.sizes(np.maximum(*norms))
            length = np.linalg.norm(changes)
            if not length < last_length:
                is_noise = changes < _ROUND_OFF * (sizes + _ROUND_OFF * sizes.max())
                return state if is_noise.all() else None
            if np.all(changes <= tolerance * sizes):
                return state
            if iteration:  # The second correction may be the larger, if one field drives another.
                last_length = length
        return None

    def _load(self, state: np.ndarray) -> np.ndarray:
        discrete = self.discrete
        discrete.set_functions(state, 0.0)
        if discrete.rhs.slow_reason:
            return discrete.load(state, 0.0).array.copy()
        return values_of(self._assembler.assemble())

    def _residual(self, state: np.ndarray) -> np.ndarray:
        """Return F. In the Dirichlet rows, it is the change that would meet the data."""
        boundary = self.discrete.boundary
        residual = self._load(state)
        residual[boundary.rows] = boundary.present_values() - state[boundary.rows]
        return residual

    def _correction(self, state: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        """Return the change that cancels the `residual` to first order, or None if none does."""
        linearisation = self._jacobian.at(state, 0.0)
        if not linearisation.rhs:
            raise InputError("The rhs of a steady equation must depend on its fields.")
        is_finite = linearisation.is_finite() and np.isfinite(residual).all()
        if anywhere(self.discrete.comm, not is_finite):
            return None
        self._solvers.linearise(linearisation)
        try:
            return self._solvers(1.0).solve(residual, residual[self.discrete.boundary.rows]).copy()
        except SingularError as error:
            if self.is_linear:
                raise
            if self._solvers.is_checked:
                return None
            raise InputError(
                f"{error} If it is singular only at the first guess, as where a coefficient "
                "vanishes with the field, give another guess in initial_state."
            ) from None


def _require_timeless(discrete: Discretisation) -> None:
    # A plain path lists the time among its formulas, whether it holds it or not.
    has_formulas = discrete.time_formulas and not discrete.slow_reasons
    symbols = discrete.read_as_numbers | discrete.expander.symbols_in(discrete.rhs_form)
    if has_formulas or TIME in symbols:
        raise InputError(
            "A steady equation cannot depend on the time. Make that value a parameter, or "
            "remove `steady = True`."
        )
