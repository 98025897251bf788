"""Solve a steady reduced model, 0 = its terms + its rules, at one or many parameter values.

A linear model is solved directly, for many values at once. Any other goes to the Newton solver of
the algebraic coefficients, which follows the branch of the nearest training solution.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import h5py
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import DivergenceError, InputError
from fem_lagrom.core.continuation import solution_on_branch
from fem_lagrom.core.parameters import parameters_text
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.modal.algebraic import COUPLED
from fem_lagrom.models.modal.packing import place_of_free_parameters
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.outputs import OutputValues
from fem_lagrom.models.stepping.dynamics import Dynamics
from fem_lagrom.models.variation import factors_of

if TYPE_CHECKING:
    from fem_lagrom.models.model import ReducedModel

_MOST_ENTRIES = 2**18  # Linear systems are solved in blocks of this size, which stay in the cache.
_PACKED = WeakKeyDictionary[ModalSystem, Dynamics]()


def steady_times(times: object, is_steady: bool, call: str) -> Any:
    """Return the `times` that a `call` was given, or the single time 0 of a steady run."""
    if call == "reduce" and isinstance(times, Mapping):
        raise InputError(f"Give the ranges by keyword, as in reduce(..., parameters={times!r}).")
    if is_steady and times is not None:
        raise InputError(f"This equation is steady, so {call} takes no times. Leave them out.")
    if not is_steady and times is None:
        raise InputError(
            f"This equation evolves in time, so {call} needs times, such as "
            "numpy.linspace(0, stop, 41). To solve 0 = rhs, give the equation `steady = True`."
        )
    return np.zeros(1) if is_steady else times


def as_numbers(outputs: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the `outputs` of a steady run without their axis for the time."""
    return OutputValues({name: float(values[0]) for name, values in outputs.items()})


@dataclass(frozen=True, eq=False)
class TrainingSolutions:
    """The `coefficients` (runs, r) of the full solutions at the `values` (runs, names)."""

    names: tuple[str, ...]
    values: np.ndarray
    coefficients: np.ndarray

    def truncated(self, r: int) -> "TrainingSolutions":
        return replace(self, coefficients=self.coefficients[:, :r])

    def nearest(self, parameters: Mapping[str, float]) -> tuple[dict[str, float], np.ndarray]:
        """Return the values and the coefficients of the solution nearest to these `parameters`."""
        row = nearest_row(self.values, [parameters[name] for name in self.names])
        return dict(zip(self.names, self.values[row].tolist(), strict=True)), self.coefficients[row]

    def write(self, file: h5py.File) -> None:
        group = file.create_group("steady")
        group.attrs["names"] = json.dumps(self.names)
        group.update(parameters=self.values, coefficients=self.coefficients)

    @classmethod
    def read(
        cls, file: StoredGroup, r: int, parameters: Collection[str]
    ) -> "TrainingSolutions | None":
        if "steady" not in file:
            return None
        group = file.group("steady")
        names = group.texts("names")
        values = group.array("parameters", (None, len(names)))
        if not len(values) or not set(names) <= set(parameters):
            raise group.damaged("parameters", "does not hold values of the model's parameters")
        return cls(names, values, group.array("coefficients", (len(values), r)))


def nearest_row(known: np.ndarray, wanted: ArrayLike) -> int:
    """Return which of the `known` rows is nearest to the `wanted`, in each column's own spread."""
    spreads = np.ptp(known, axis=0)
    spreads[spreads == 0] = 1.0
    return int(np.linalg.norm((known - wanted) / spreads, axis=1).argmin())


def steady_states(model: "ReducedModel", values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the coefficients (n, r) at the `values`, which hold an array (n,) for some parameters.

    With no values, n is 1. A row is NaN if no solution was found. The ranges are not checked.
    """
    system = model.system
    assert isinstance(system, ModalSystem) and model._solutions
    states = np.empty((max(map(len, values.values()), default=1), model.rank))
    if not _is_linear(system):
        for row, state in enumerate(states):
            state[:] = _newton_solution(system, model._solutions, _values_in(row, model, values))
        return states
    size = max(1, _MOST_ENTRIES // (model.rank**2 + sum(rule.points for rule in system.rules)))
    for first in range(0, len(states), size):
        rows = slice(first, first + size)
        changes = {name: np.asarray(column[rows], float) for name, column in values.items()}
        states[rows] = _LinearSystems(system, model.parameters, changes).solutions()
    return states


def failures_among(
    model: "ReducedModel", values: Mapping[str, np.ndarray], states: np.ndarray
) -> dict[int, str]:
    """Return a message for each row of NaN in the `states` that `steady_states` gave."""
    failures = {}
    for row in np.flatnonzero(~np.isfinite(states).all(axis=1)).tolist():
        failed = _values_in(row, model, values)
        failures[row] = (
            f"Newton's method finds no solution of the reduced model{parameters_text(failed)}. "
            "The equation may have none there. If it has, train a model nearer to these values, "
            "or keep more modes."
        )
    return failures


def require_converged(model: "ReducedModel", states: np.ndarray) -> None:
    """Raise an error if `steady_states` found no solution at the model's own values."""
    if failures := failures_among(model, {}, states):
        raise DivergenceError(failures[0])


def _values_in(
    row: int, model: "ReducedModel", values: Mapping[str, np.ndarray]
) -> dict[str, float]:
    return model.parameters | {name: float(column[row]) for name, column in values.items()}


def _is_linear(system: ModalSystem) -> bool:
    """Tell whether its rules are only sources, and its terms are linear in the same unknowns."""
    if any(path.startswith(("rules/", "inputs/trace")) for path in system.variation.arrays):
        return False
    is_quadratic = any(term.is_quadratic for term in system.terms)
    return not is_quadratic and not any(len(rule.trial) for rule in system.rules)


def _newton_solution(
    system: ModalSystem, known: TrainingSolutions, parameters: dict[str, float]
) -> np.ndarray:
    """Follow the branch of the nearest known solution to these `parameters`."""
    origin, first = known.nearest(parameters)

    def solve(share: float, guess: np.ndarray) -> np.ndarray | None:
        on_the_way = {n: (1 - share) * value + share * parameters[n] for n, value in origin.items()}
        (state,) = _packed(system, parameters | on_the_way).imposed(np.zeros(1), guess[None])
        return state if np.isfinite(state).all() else None

    solution = solve(0.0, first)  # The projection of a full solution does not quite solve these.
    if solution is not None and parameters | origin != parameters:
        solution = solution_on_branch(solve, solution, _relative_distance)
    return np.full(system.rank, np.nan) if solution is None else solution


def _relative_distance(first: np.ndarray, second: np.ndarray) -> float:
    size = max(first @ first, second @ second) ** 0.5
    return float(np.linalg.norm(first - second) / (size or 1.0))


def _packed(system: ModalSystem, parameters: dict[str, float]) -> Dynamics:
    """Return the equations with every coefficient algebraic, at these `parameters`.

    Packing takes longer than solving, so it is repeated only if the arrays change.
    """
    roles = np.full(system.rank, COUPLED)
    if set(system.variation.arrays) - {"mass", "energy"}:
        return Dynamics(replace(system.at(parameters), roles=roles), parameters)
    names = sorted(parameters)
    if system not in _PACKED:
        dynamics = Dynamics(replace(system, roles=roles), parameters)
        _PACKED[system] = dynamics.with_free_parameters(names)
    packed = _PACKED[system]
    assert packed.taped
    values = np.array([parameters[name] for name in names])
    return packed.with_memory(place_of_free_parameters(packed.taped), values)


class _LinearSystems:
    """The equations 0 = b + A a of n members, whose parameters have the `changes`, each (n,)."""

    def __init__(
        self, system: ModalSystem, parameters: Mapping[str, float], changes: Mapping[str, Any]
    ) -> None:
        self._system = system
        self._count = max(map(len, changes.values()), default=1)
        self._values = {**parameters, **{name: x[:, None] for name, x in changes.items()}}
        self._arrays = system.arrays()
        self._varying = system.variation.arrays if changes else {}

    def solutions(self) -> np.ndarray:
        """Return the coefficients (n, r). Only the free combinations of the modes are tested."""
        matrices = self._sum_of_terms("A")
        loads = self._sum_of_terms("b") + self._sources()
        dirichlet = self._system.dirichlet
        if not dirichlet:
            return -_solved(matrices, loads)
        targets = _times(self._array("inputs/targets"), self._factors(dirichlet.formulas))
        lifts = dirichlet.meeting(targets)
        loads += _times(matrices, lifts)
        free = dirichlet.free
        return lifts - _solved(free.T @ matrices @ free, loads @ free) @ free.T

    def _factors(self, formulas: Sequence[str]) -> np.ndarray:
        """Return the values (n, formulas) of these formulas."""
        factors = factors_of(tuple(formulas), self._values)
        return np.broadcast_to(factors, (self._count, len(formulas)))

    def _array(self, path: str) -> np.ndarray:
        """Return the system's array of this name. It has a first axis (n,) only if it varies."""
        if path not in self._varying:
            return self._arrays[path]
        formulas, parts = self._varying[path]
        return np.tensordot(self._factors(formulas), parts, axes=1)

    def _sum_of_terms(self, tensor: str) -> np.ndarray:
        """Return each member's "b" or "A": the sum of all the terms' parts, with their factors."""
        factors = []
        parts = []
        for k, term in enumerate(self._system.terms):
            path = f"terms/{k}/{tensor}"
            formulas, own = self._varying.get(path, (["1"], self._arrays[path][None]))
            factors.append(self._factors([term.formula]) * self._factors(formulas))
            parts.append(own)
        return np.tensordot(np.hstack(factors), np.concatenate(parts), axes=1)

    def _sources(self) -> np.ndarray:
        """Return the loads (n, r) of the rules, which do not depend on the coefficients."""
        loads = np.zeros((self._count, self._system.rank))
        for rule in self._system.rules:
            factor = self._factors([rule.formula])
            for flux, test in zip(rule.fluxes_at((), self._values), rule.test, strict=True):
                loads += factor * (np.broadcast_to(flux, (self._count, rule.points)) @ test)
        return loads


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve each member's linear system. The solution is NaN if its matrix is singular."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    if len(vectors) == 1:
        return np.full_like(vectors, np.nan)
    return np.vstack(list(map(_solved, matrices[:, None], vectors[:, None])))
