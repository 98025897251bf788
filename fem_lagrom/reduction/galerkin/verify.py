"""`verify_operators`, which compares our operators with Firedrake's assembly of the same forms.

This is a tool for the author of a new equation. No other stage depends on it.
"""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, assigned, discretise, initial_function
from fem_lagrom.fem.arrays import anywhere, largest, norm, summed, values_of
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.correlation import Spectrum
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.span import Span, orthonormalised
from fem_lagrom.reduction.galerkin.parametric import parametric_system
from fem_lagrom.reduction.galerkin.projection import require_reducible
from fem_lagrom.reduction.galerkin.projector import Projector

_MODES = 4


def verify_operators(
    equation: Equation, basis: Basis | None = None, *, tolerance: float = 1e-9, seed: int = 0
) -> float:
    """Compare our operators with Firedrake's assembly of the forms as they were written.

    It checks the tied fields, the Dirichlet data, the tuned right-hand side, and if the equation
    can be reduced, the reduced right-hand side (with every quadrature point) and energy.

    Args:
        equation: The equation, which is checked at a random state, time and parameter values.
        basis: The basis of the reduced operators. By default, a random one is used.
        tolerance: A larger relative gap raises AssertionError.
        seed: The seed of the random choices.

    Returns:
        The largest relative gap.
    """
    discrete = discretise(equation)
    generator = np.random.default_rng(seed)
    if faults := discrete.statement.check_results.faults:
        raise AssertionError(faults[0])
    if (
        discrete.slow_reasons
    ):  # Its forms are built anew at each stage, so there is nothing to compare.
        warnings.warn("Only the full model was checked, as before every run.", stacklevel=2)
        return 0.0
    basis = _random_basis(equation, generator) if basis is None else basis
    time = generator.uniform(0.1, 1)
    a = _admissible_coefficients(discrete, basis, time, generator)
    state = basis.span.state(a)
    direct = plain_rhs(discrete, state, time)
    gaps = {"tuned right-hand side": _gap(discrete, discrete.load(state, time).array, direct)}
    gaps |= _tie_gaps(discrete, time) | {"Dirichlet data": _boundary_gap(discrete, time)}
    try:
        require_reducible(discrete, len(basis))
    except InputError as error:
        warnings.warn(f"Only the full model was checked. {error}", stacklevel=2)
    else:
        gaps |= _reduced_gaps(equation, basis, a, time, generator)
    for name, size in gaps.items():
        if not size <= tolerance:
            raise AssertionError(f"The {name} differs from direct assembly by {size:.1e}.")
    return max(gaps.values())


def plain_rhs(discrete: Discretisation, state: np.ndarray, time: float) -> np.ndarray:
    """Assemble the right-hand side with Firedrake, at this state and time."""
    discrete.set_functions(state, time)
    form = discrete.statement.rhs
    return np.zeros_like(state) if form.empty() else values_of(fd.assemble(form))


def _gap(discrete: Discretisation, ours: np.ndarray, theirs: np.ndarray) -> float:
    return norm(discrete.comm, ours - theirs) / (norm(discrete.comm, theirs) or 1.0)


def _random_basis(equation: Equation, generator: np.random.Generator) -> Basis:
    space = equation.space
    mass = l2_matrix(equation.space, equation)
    vectors = np.array([smooth_noise(space, generator) for _ in range(_MODES)])
    modes = orthonormalised(vectors, mass, 1e-10)
    offset = values_of(initial_function(equation))
    scale = (largest(space.comm, offset) or 1.0) / largest(space.comm, modes)
    span = Span(space, offset, modes, mass)
    return Basis(span, Spectrum(np.ones(len(modes))), np.full((1, len(modes)), scale), np.zeros(1))


def _admissible_coefficients(
    discrete: Discretisation, basis: Basis, time: float, generator: np.random.Generator
) -> np.ndarray:
    """Draw random coefficients at which the right-hand side is finite.

    They shrink until the state lies in the domain of the equation's roots and logarithms.
    """
    a = np.abs(basis.coefficients).max() * generator.normal(size=len(basis))
    for _ in range(8):
        load = plain_rhs(discrete, basis.span.state(a), time)
        if not anywhere(discrete.comm, not np.isfinite(load).all()):
            return a
        a /= 4
    raise InputError("The right-hand side is not finite near the initial state. Pass a basis.")


def _tie_gaps(discrete: Discretisation, time: float) -> dict[str, float]:
    """Return the relative residual of each tied problem, at the present fields."""
    gaps = {}
    for tie, problem in zip(discrete.ties, discrete.statement.ties, strict=True):
        left = values_of(fd.assemble(fd.action(problem.lhs, problem.field)))
        right = values_of(fd.assemble(problem.rhs))
        for constant, integral in tie.gauges:
            excess, size = summed(discrete.comm, np.array([right - left, integral]) @ constant)
            right -= excess / size * integral
        met = problem.field.copy(deepcopy=True)
        rows = tie.boundary.rows
        for condition in problem.conditions:
            condition.apply(met)
        left[rows], right[rows] = values_of(problem.field)[rows], values_of(met)[rows]
        gaps[f"tied field {tie.name}"] = _gap(discrete, left, right)
    return gaps


def _boundary_gap(discrete: Discretisation, time: float) -> float:
    met = fd.Function(discrete.space)
    for condition in discrete.statement.conditions:
        condition.apply(met)
    return _gap(discrete, discrete.boundary(time), values_of(met)[discrete.boundary.rows])


def _reduced_gaps(
    equation: Equation, basis: Basis, a: np.ndarray, time: float, generator: np.random.Generator
) -> dict[str, float]:
    """Return the errors of the reduced energy and right-hand side, at random parameter values."""
    projector = Projector(equation, basis, "l2", {})
    discrete = projector.discrete
    spaces = projector.spaces
    system, _ = parametric_system(projector, None)
    changed = dict(discrete.parameters)
    for name in sorted(set(changed) - set(system.frozen)):
        changed[name] = (changed[name] or 1.0) * generator.uniform(0.5, 2)
    # A random basis need not meet the Dirichlet data, so every mode tests the equation.
    system = replace(system.at(changed), inputs=None)
    model = ReducedModel(system, changed, 1.0, a, 0.0)
    state = spaces.span.state(a)
    with assigned(equation, changed):
        energy = np.array([discrete.derived(Energy)(state, time)])
        direct = summed(discrete.comm, spaces.tests @ plain_rhs(discrete, state, time))
    gaps = {"energy": _gap(discrete, model.energy(a), energy)}
    if not any(rule.multipliers for rule in system.rules):  # Those change the state itself.
        reduced = system.mass @ model.tendency(a, time)
        gaps["reduced right-hand side"] = _gap(discrete, reduced, direct)
    return gaps
