"""The outputs of a reduced model, such as a drag or a sensor's value, as arrays and formulas.

`equation/export/outputs.py` derives them from the equation's `outputs`. Here they are evaluated for
many states at once, with NumPy alone.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import h5py
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.formulas import formula
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.modal.rule import fluxes_of
from fem_lagrom.models.variation import ParametricArray, Variation

_BLOCK = 2**16  # An integrand is evaluated for so many pairs of a state and a point at a time.


class OutputValues(dict[str, Any]):
    """The values of outputs by name. Asking for an unknown name lists the known ones."""

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(str(unknown("output", name, self)))


@dataclass(frozen=True, eq=False)
class PointSum:
    """The sum over the points p of weights[p] * integrand(p): one term of an output.

    The `steps` and the one entry of `fluxes` give the integrand, as in a `Rule`. A probe has one
    point. So has a linear integral, whose one jet is its value. A quadratic integral e . E e, with
    e = (1, a), has the jets E e and e at r + 1 points.
    """

    steps: tuple[str, ...]
    fluxes: tuple[str, ...]
    trial: ParametricArray  # Its parts (jets, points, r + 1), times (1, a), give the `_jK`.
    data: np.ndarray  # (functions, points): the `_cK`.
    weights: np.ndarray  # (points,)

    @property
    def formulas(self) -> tuple[str, ...]:
        return (*self.steps, *self.fluxes, *self.trial.formulas)

    @property
    def is_linear(self) -> bool:
        """Whether the sum is one fixed row times (1, a), as a plain probe of a linear field is."""
        return self.formulas == ("(1) * _j0", "1")

    def __call__(self, extended: np.ndarray, symbols: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the sum (n,) for the rows (1, a) of `extended`, and `symbols` of shape (n, 1)."""
        total = np.empty(len(extended))
        count = _BLOCK // max(len(self.weights), 1) + 1
        for first in range(0, len(extended), count):
            rows = slice(first, first + count)
            values = {name: column[rows] for name, column in symbols.items()}
            jets = sum(
                formula.evaluate(text, values) * (extended[rows] @ part.swapaxes(1, 2))
                for text, part in zip(*self.trial, strict=True)
            )
            (integrand,) = fluxes_of(self, jets, self.data, values, formula.evaluate)
            total[rows] = np.sum(np.atleast_2d(integrand * self.weights), axis=1)
        return total

    def truncated(self, r: int) -> "PointSum":
        return replace(self, trial=self.trial._replace(parts=self.trial.parts[..., : r + 1]))

    def write(self, group: h5py.Group) -> None:
        group.update(steps=json.dumps(self.steps), fluxes=json.dumps(self.fluxes))
        group.update(formulas=json.dumps(self.trial.formulas), data=self.data, weights=self.weights)
        compression = "gzip" if self.trial.parts.size else None  # A coarse model's is sparse.
        group.create_dataset("trial", data=self.trial.parts, compression=compression)

    @classmethod
    def read(cls, group: StoredGroup, r: int, symbols: Collection[str]) -> "PointSum":
        formulas = group.formulas("formulas", symbols)
        weights = group.array("weights", (None,))
        parts = group.array("trial", (len(formulas), None, len(weights), r + 1))
        data = group.array("data", (None, len(weights)), is_finite=False)
        steps, fluxes = group.integrand(symbols, parts.shape[1], len(data))
        if len(fluxes) != 1 or not formulas:
            raise group.damaged("fluxes" if formulas else "formulas", "has the wrong length")
        return cls(steps, fluxes, ParametricArray(formulas, parts), data, weights)


@dataclass(frozen=True, eq=False)
class ModelOutputs:
    """All the outputs of a model.

    Attributes:
        terms: The terms whose sum is each output. They are None for an output that needs a
            multiplier which the coefficients do not give.
        points: The points (count, dimension) of each output that has probes and no integral.
        interpolation: The ranges over which any `trial` was interpolated, and its error beyond.
    """

    terms: dict[str, tuple[PointSum, ...] | None] = field(default_factory=dict)
    points: dict[str, np.ndarray] = field(default_factory=dict)
    interpolation: Variation = field(default_factory=Variation)

    @cached_property
    def symbols(self) -> frozenset[str]:
        """All the names that the formulas use."""
        terms = [term for own in self.terms.values() for term in own or ()]
        texts = {text for term in terms for text in term.formulas}
        return frozenset().union(*map(formula.symbols, texts))

    @cached_property
    def _linear_rows(self) -> dict[str, np.ndarray]:
        """The row (r + 1,) of each output that has only linear terms."""
        return {
            name: np.sum([term.weights @ term.trial.parts[0, 0] for term in terms], axis=0)
            for name, terms in self.terms.items()
            if terms and all(term.is_linear for term in terms)
        }

    def of_states(
        self, coefficients: ArrayLike, r: int, values: Mapping[str, ArrayLike]
    ) -> dict[str, np.ndarray]:
        """Return each output (...) for `coefficients` (..., r), and the symbols' `values` there."""
        states = np.asarray(coefficients, dtype=float)
        if states.shape[-1:] != (r,):
            raise InputError(f"Give {r} coefficients per state, not the shape {states.shape}.")
        shape = states.shape[:-1]
        symbols = {name: _column(name, value, shape) for name, value in values.items()}
        extended = np.insert(states.reshape(-1, r), 0, 1.0, axis=1)
        zero = np.where(np.isfinite(extended).all(axis=1), 0.0, np.nan)
        holds = np.ravel(self.interpolation.holds_at_each(symbols))
        # One product serves all the linear outputs, of which an array of sensors has hundreds.
        rows = np.reshape(list(self._linear_rows.values()), (-1, r + 1))
        with np.errstate(all="ignore"):
            linear = (rows @ extended.T + zero).reshape(len(rows), *shape)
        outputs = {name: linear[k, ...] for k, name in enumerate(self._linear_rows)}
        for name, terms in self.terms.items():
            if name in outputs:
                continue
            total = np.full_like(zero, np.nan) if terms is None else zero.copy()
            for term in terms or ():
                with np.errstate(all="ignore"):
                    total += term(extended, symbols)
                if len(term.trial.formulas) > 1:
                    total = np.where(holds, total, np.nan)
            outputs[name] = total.reshape(shape)
        return OutputValues({name: outputs[name] for name in self.terms})

    def truncated(self, r: int) -> "ModelOutputs":
        terms = {
            name: own and tuple(term.truncated(r) for term in own)
            for name, own in self.terms.items()
        }
        return replace(self, terms=terms)

    def write(self, file: h5py.File) -> None:
        for k, (name, terms) in enumerate(self.terms.items()):
            group = file.create_group(f"outputs/{k}")
            group.attrs["name"] = name
            if name in self.points:
                group["points"] = self.points[name]
            if terms is not None:
                group.create_group("terms")
            for j, term in enumerate(terms or ()):
                term.write(group.create_group(f"terms/{j}"))
        if self.interpolation.ranges:
            layout.write_variation(file.create_group("output_variation"), self.interpolation)

    @classmethod
    def read(cls, file: StoredGroup, r: int, parameters: Collection[str]) -> "ModelOutputs":
        symbols = {*parameters, formula.TIME}
        outputs = cls()
        for group in file.numbered("outputs") if "outputs" in file else ():
            name = group.text("name")
            outputs.terms[name] = None
            if "terms" in group:
                terms = (PointSum.read(own, r, symbols) for own in group.numbered("terms"))
                outputs.terms[name] = tuple(terms)
            if "points" in group:
                outputs.points[name] = group.array("points", (None, None))
        if "output_variation" not in file:
            return outputs
        interpolation = layout.read_variation(file.group("output_variation"), {}, parameters)
        return replace(outputs, interpolation=interpolation)


def _column(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return the symbol's value at each of the states, which have this `shape`, as a column."""
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).reshape(-1, 1)
    except (TypeError, ValueError):
        raise InputError(f"Give one number for {name}, or an array of shape {shape}.") from None
