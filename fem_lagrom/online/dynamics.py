"""A reduced system at given parameter values, laid out for the compiled loops."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.core.vectors import LANES, aligned, padded
from fem_lagrom.online import conserving, kernel
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.online.tape import Register, Tape
from fem_lagrom.online.term import Term, summed_terms

_CONSERVING_RANK = 30  # Below it, the plain product is faster.


class Dynamics(NamedTuple):
    polynomial: kernel.Polynomial
    taped: kernel.Taped

    def private(self) -> "Dynamics":
        """A copy that one thread may run, since running writes to the tape's memory."""
        return self._replace(taped=self.taped._replace(memory=self.taped.memory.copy()))

    @property
    def work(self) -> float:
        """Roughly, the multiplications that take as long as one evaluation of the slope."""
        polynomial, taped = self
        tensors = polynomial.operators.shape[1] * polynomial.widths.sum() + len(
            polynomial.conserved
        )
        formulas = 5 * taped.on_points[:, 1].sum() + 50 * len(taped.on_time)
        return float(500 + tensors + taped.trial.size + taped.test.size + formulas)

    def slope(self, time: float, a: np.ndarray) -> np.ndarray:
        result, work = np.empty(len(a)), kernel.workspace(self.polynomial)
        kernel.slope_into(*self, work, float(time), np.array(a, dtype=float), result)
        return result

    def imposed(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The `states` (times, r), each made to meet the boundary inputs at its time."""
        states = np.array(states, dtype=float, order="C")
        if len(self.taped.keep):
            kernel.impose_on_rows(self.taped, np.array(times, dtype=float), states)
        return states

    def jacobian(self, time: float, a: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The slope's derivative (r, r), for modes whose coefficients have these `sizes`."""
        result = np.empty((len(a), len(a)))
        kernel.jacobian(*self, float(time), np.array(a, dtype=float), np.array(sizes), result)
        return result


def dynamics_of(system: ReducedSystem, parameters: Mapping[str, float]) -> Dynamics:
    tape, r = Tape(), system.rank
    jets = [[tape.reserve(rule.points) for _ in rule.trial] for rule in system.rules]
    fluxes = [[tape.reserve(rule.points) for _ in rule.fluxes] for rule in system.rules]

    def places(formulas: list[str]) -> np.ndarray:
        return np.array([tape.held(tape.value(f, parameters), 1).start for f in formulas], int)

    unsteady = [term for term in system.explicit_terms if formula.is_unsteady(term.formula)]
    steady = [term for term in system.explicit_terms if term not in unsteady]
    terms = [summed_terms(steady, r, parameters), *unsteady]
    polynomial = _polynomial(terms, places([term.formula for term in terms]), system)

    keep, lifts, inputs = np.empty((0, 0)), np.empty((0, r)), places([])
    if system.inputs:
        keep, lifts = system.inputs.imposing(system.mass, system.inverse_mass)
        inputs = places(list(system.inputs.formulas))

    trial, test = _record_rules(tape, system, parameters, jets, fluxes)
    test[:r] = system.inverse_mass @ test[:r]
    arrays = (*tape.finished(), trial, test, keep, lifts, inputs)
    return Dynamics(polynomial, kernel.Taped(*map(np.ascontiguousarray, arrays)))


def _polynomial(terms: list[Term], thetas: np.ndarray, system: ReducedSystem) -> kernel.Polynomial:
    """Only the first of the `terms` is steady."""
    r, packed = system.rank, [kernel.pack(*term.tensors) for term in terms]
    conserved, inverse_mass = np.empty(0), np.empty((0, 0))
    if r >= _CONSERVING_RANK and not any(term.quadratic.any() for term in terms[1:]):
        quadratic = np.tensordot(system.mass, terms[0].quadratic, axes=1)
        if not system.inputs and conserving.conserves(quadratic):
            conserved = conserving.pack(quadratic)
            packed = [operator[:, : 1 + r] for operator in packed]
            if np.abs(system.mass - np.eye(r)).max() > 1e-14:
                inverse_mass = aligned(padded(system.inverse_mass, LANES))
    widths = [np.flatnonzero(operator.any(axis=0)).max(initial=0) + 1 for operator in packed]
    return kernel.Polynomial(
        operators=aligned(padded(np.array(packed), LANES)),
        widths=np.array(widths),
        thetas=thetas,
        limiter=np.ascontiguousarray(system.limiter),
        conserved=conserved,
        inverse_mass=inverse_mass,
    )


def _record_rules(
    tape: Tape,
    system: ReducedSystem,
    parameters: Mapping[str, float],
    jets: list[list[Register]],
    fluxes: list[list[Register]],
) -> tuple[np.ndarray, np.ndarray]:
    """Put the rules on the tape, and give their trial and test values, as `Taped` holds them."""
    tape.has_points = True
    width = system.rank + max((rule.multipliers for rule in system.rules), default=0)
    trial, test = [np.empty((0, width + 1))], [np.empty((0, width))]
    for rule, own_jets, targets in zip(system.rules, jets, fluxes, strict=True):
        values = rule.evaluated(own_jets, parameters, tape.value)
        for value, target in zip(values, targets, strict=True):
            tape.copy(
                tape.value(f"({rule.formula}) * _flux", {**parameters, "_flux": value}), target
            )
        trial.append(rule.all_trials.reshape(-1, width + 1))
        test.append(rule.all_tests.reshape(-1, width))
    return np.concatenate(trial).T, np.concatenate(test).T
