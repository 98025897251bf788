"""`verify_operators`, which compares our operators with Firedrake's assembly of the same forms.

This is a tool for the author of a new equation. No other stage depends on it.
"""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.table import scaled
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import (
    Equation,
    discretise,
    initial_function,
    temporary_parameters,
)
from fem_lagrom.fem.arrays import anywhere, compare, largest, summed, values_of
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.correlation import Spectrum
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.span import Span, orthonormal_rows
from fem_lagrom.reduction.galerkin.parametric import parametric_system
from fem_lagrom.reduction.galerkin.projection import require_reducible
from fem_lagrom.reduction.galerkin.projector import Projector

_MODES = 4


def verify_operators(
    equation: Equation, basis: Basis | None = None, *, tolerance: float = 1e-9, seed: int = 0
) -> float:
    """Compare our operators with Firedrake's assembly of the forms as they were written.

    It checks the tied fields and the Dirichlet data as a run does. It measures the gaps in the
    tuned right-hand side, and in the reduced one (with every quadrature point) and its energy.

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
    _require_no_faults(discrete)
    if discrete.slow_reasons:  # Its forms are built anew at each stage, so nothing can be compared.
        warnings.warn("Only the full model was checked, as before every run.", stacklevel=2)
        return 0.0
    basis = _random_basis(equation, generator) if basis is None else basis
    time = generator.uniform(0.1, 1)
    a = _admissible_coefficients(discrete, basis, time, generator)
    state = basis.span.state(a)
    discrete.check(state, time, time)
    _require_no_faults(discrete)
    direct = plain_rhs(discrete, state, time)
    pairs = {"tuned right-hand side": (discrete.load(state, time).array.copy(), direct)}
    try:
        require_reducible(discrete, len(basis))
    except InputError as error:
        warnings.warn(f"Only the full model was checked. {error}", stacklevel=2)
    else:
        pairs |= _reduced_pairs(equation, basis, a, time, generator)
    gaps = {name: float(compare(*pair, discrete.comm).max()) for name, pair in pairs.items()}
    for name, size in gaps.items():
        if not size <= tolerance:
            raise AssertionError(f"The {name} differs from direct assembly by {size:.1e}.")
    return max(gaps.values())


def _require_no_faults(discrete: Discretisation) -> None:
    if faults := discrete.statement.check_results.faults:
        raise AssertionError(faults[0])


def plain_rhs(discrete: Discretisation, state: np.ndarray, time: float) -> np.ndarray:
    """Assemble the right-hand side with Firedrake, at this state and time."""
    discrete.set_functions(state, time)
    form = discrete.statement.rhs
    return np.zeros_like(state) if form.empty() else values_of(fd.assemble(form))


def _random_basis(equation: Equation, generator: np.random.Generator) -> Basis:
    space = equation.space
    mass = l2_matrix(equation.space, equation)
    vectors = np.array([smooth_noise(space, generator) for _ in range(_MODES)])
    modes = orthonormal_rows(vectors, mass, 1e-10)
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


def _reduced_pairs(
    equation: Equation, basis: Basis, a: np.ndarray, time: float, generator: np.random.Generator
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return our reduced energy and right-hand side, and Firedrake's, at random parameters."""
    projector = Projector(equation, basis, "l2", {})
    discrete = projector.discrete
    spaces = projector.spaces
    system, _ = parametric_system(projector, None)
    changed = dict(discrete.parameters)
    for name in sorted(set(changed) - set(system.frozen)):
        changed[name] = scaled(changed[name] or 1.0, generator.uniform(0.5, 2))
    # A random basis need not meet the Dirichlet data, so every mode tests the equation.
    system = replace(system.at(changed), dirichlet=None)
    if system.roles is not None:  # The residuals of the algebraic rows are compared as slopes.
        system = replace(system, roles=None, mass=np.eye(len(basis)))
    model = ReducedModel(system, changed, 1.0, a, 0.0)
    state = spaces.span.state(a)
    with temporary_parameters(equation, changed):
        energy = np.array([discrete.derived(Energy)(state, time)])
        direct = summed(discrete.comm, spaces.tests @ plain_rhs(discrete, state, time))
    ours = (system.mass @ model.tendency(a, time)) * ~spaces.is_read_out
    return {"energy": (model.energy(a[None]), energy), "reduced right-hand side": (ours, direct)}
