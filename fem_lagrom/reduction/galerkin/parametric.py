"""Make a reduced system that follows its parameters, wherever they appear in the equation.

Parameters that are factors in the right-hand side, the mass or the energy are kept exactly. Those
in a coefficient that varies in space are made into factors (`varying_pieces.py`). For every other
parameter that has a range, as in a tied problem, the equation is projected at a few values
(`projector.py`), and all arrays that change are interpolated (`interpolation.py`).
"""

import itertools
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.terms.ufl_to_formula import sum_of
from fem_lagrom.models.dirichlet import DirichletConditions
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.variation import NUMBER, ParametricArray, Variation
from fem_lagrom.reduction.galerkin.empirical_quadrature import Selection
from fem_lagrom.reduction.galerkin.interpolation import Arrays, interpolate, own_sizes
from fem_lagrom.reduction.galerkin.projector import FactoredSystem, Projector

_NOISE = 1e-5  # No term's size is taken to be less than this fraction of the largest.
_DATA_SLACK = 0.02  # The fraction that the modes may miss of Dirichlet data whose shape varies.


class _OtherTerms(Exception):
    """The equation has other terms at other parameter values, as after an `if` in Python."""


def parametric_system(
    projector: Projector, selections: list[Selection] | None
) -> tuple[ModalSystem, float]:
    """Return the system at the equation's present values, and its relative interpolation error."""
    if not projector.varied:
        system, factored = projector.at({}, selections)
        return _present_system(system, Variation(factored), projector), 0.0
    first: list[FactoredSystem] = []

    def sample(values: dict[str, float]) -> Arrays:
        projected = projector.at(values, selections)
        first[:] = first or [projected]
        if _structure(projected) != _structure(first[0]):
            raise _OtherTerms
        numbers = _numbers(projected) if projector.discrete.read_as_numbers else {}
        return _arrays(projected) | numbers

    try:
        arrays, error_formula, error = interpolate(
            sample, projector.varied, lambda each: _sizes(each, first[0].system.scale)
        )
    except _OtherTerms:
        return first[0].system, np.inf
    if not np.isfinite(error):
        return first[0].system, np.inf
    system, factored = _with_varying_numbers(first[0], arrays)
    variation = Variation(_with_factors(arrays, factored), projector.varied, error_formula)
    return _present_system(system, variation, projector), error


def _with_factors(
    interpolated: dict[str, ParametricArray], factored: dict[str, ParametricArray]
) -> dict[str, ParametricArray]:
    """Join the interpolated arrays with those that are sums over factors."""
    arrays = {name: a for name, a in interpolated.items() if not name.startswith("numbers")}
    for name, array in factored.items():
        if name in interpolated:  # The array of each factor is itself a sum over polynomials.
            polynomials, parts = interpolated[name]
            products = tuple(
                f"({p}) * ({factor})" for p in polynomials for factor in array.formulas
            )
            array = ParametricArray(products, parts.reshape(-1, *parts.shape[2:]))
        arrays[name] = array
    return arrays


def _present_system(system: ModalSystem, variation: Variation, projector: Projector) -> ModalSystem:
    """Set the system to the present values, and drop the arrays that turned out to be constant."""
    for piece in dict.fromkeys(projector.varying.values()):
        doubt = sum_of([variation.doubt, *sorted(piece.doubts)])
        variation = replace(variation, ranges=variation.ranges | piece.ranges, doubt=doubt)
    system = replace(system, variation=variation).at(projector.parameters)
    arrays = {path: array for path, array in variation.arrays.items() if array.symbols}
    dirichlet = system.dirichlet
    if dirichlet and "inputs/targets" in arrays:
        dirichlet = replace(dirichlet, slack=_DATA_SLACK)
    elif dirichlet and _is_idle(dirichlet, projector.parameters):
        dirichlet = None
        arrays.pop("inputs/trace", None)
    return replace(system, dirichlet=dirichlet, variation=replace(variation, arrays=arrays))


def _is_idle(dirichlet: DirichletConditions, parameters: dict[str, float]) -> bool:
    """Tell whether the offset always meets the Dirichlet data, and the modes are zero there."""
    is_constant = not any(map(formula.symbols, dirichlet.formulas))
    return (
        is_constant
        and dirichlet.free.shape[1] == dirichlet.trace.shape[1]
        and dirichlet.is_met(parameters)
    )


def _with_formulas(projected: FactoredSystem, change: Callable[[str], str]) -> FactoredSystem:
    """Apply `change` to every formula, always in the same order."""

    def changed(texts: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(change, texts))

    system, factored = projected
    terms = tuple(replace(term, formula=change(term.formula)) for term in system.terms)
    rules = tuple(
        replace(r, formula=change(r.formula), steps=changed(r.steps), fluxes=changed(r.fluxes))
        for r in system.rules
    )
    dirichlet = system.dirichlet and replace(
        system.dirichlet, formulas=changed(system.dirichlet.formulas)
    )
    factored = {name: a._replace(formulas=changed(a.formulas)) for name, a in factored.items()}
    return FactoredSystem(replace(system, terms=terms, rules=rules, dirichlet=dirichlet), factored)


def _formulas(projected: FactoredSystem) -> list[str]:
    """Return all the formulas, in the order in which `_with_formulas` visits them."""
    found: list[str] = []

    def noted(text: str) -> str:
        found.append(text)
        return text

    _with_formulas(projected, noted)
    return found


def _structure(projected: FactoredSystem) -> tuple[list[str], dict[str, tuple[int, ...]]]:
    """Return what must be equal at all samples: the formulas without numbers, and the shapes."""
    shapes = {name: array.shape for name, array in _arrays(projected).items()}
    return [NUMBER.sub("#", text) for text in _formulas(projected)], shapes


def _arrays(projected: FactoredSystem) -> Arrays:
    """Return all the arrays that may differ between two samples."""
    return projected.system.arrays() | {n: a.parts for n, a in projected.factored.items()}


def _numbers(projected: FactoredSystem) -> Arrays:
    """Return the numbers in the formulas. They change if the form converts a parameter to float."""
    numbers = [number for text in _formulas(projected) for number in NUMBER.findall(text)]
    return {f"numbers/{k}": np.array(float(text)) for k, text in enumerate(numbers)}


def _with_varying_numbers(
    projected: FactoredSystem, arrays: dict[str, ParametricArray]
) -> FactoredSystem:
    """Write each number that varies as its polynomial in the parameters."""
    places = itertools.count()

    def polynomial(number: re.Match[str]) -> str:
        if (array := arrays.get(f"numbers/{next(places)}")) is None:
            return number.group()
        return sum_of([f"({float(c)!r}) * {text}" for text, c in zip(*array, strict=True)])

    return _with_formulas(projected, lambda text: NUMBER.sub(polynomial, text))


def _sizes(arrays: Arrays, scale: float) -> dict[str, float]:
    """Return the size with which each array's error is compared, for coefficients of this `scale`.

    The tensors of one term are judged by their combined effect, since some are only round-off.
    """
    sizes = own_sizes(arrays)
    effects = dict[str, float]()
    reach = {"b": 1.0, "A": scale, "B": scale**2}
    tensors = [(path, *path.rsplit("/", 1)) for path in sizes if path.startswith("terms/")]
    for path, term, name in tensors:
        effects[term] = effects.get(term, 0.0) + sizes[path] * reach[name]
    for path, term, name in tensors:
        sizes[path] = max(effects[term], _NOISE * max(effects.values())) / (reach[name] or 1.0)
    if "inputs/trace" in sizes:  # Its units are those of the modes' largest entry.
        rows = np.sqrt(len(arrays["inputs/trace"]))
        sizes["inputs/trace"] = 1 / rows
        sizes["inputs/targets"] = max(sizes["inputs/targets"], _NOISE * scale / rows)
    return sizes
