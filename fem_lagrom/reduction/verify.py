"""The fast operators, checked against plain Firedrake."""

import firedrake as fd
import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.bases.pod import orthonormalised
from fem_lagrom.bases.products import l2_matrix
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import assign, summed, values_of
from fem_lagrom.fem.noise import smooth_noise
from fem_lagrom.reduction.projection import galerkin


def _random_basis(discrete: Discretisation, generator: np.random.Generator) -> Basis:
    vectors = np.array([smooth_noise(discrete.space, generator) for _ in range(5)])
    vectors[:, discrete.fixed_rows] = 0.0
    vectors[0, discrete.fixed_rows] = discrete.boundary_values
    mass = l2_matrix(discrete.space, discrete.equation)
    modes = orthonormalised(vectors[1:], mass, 1e-10)
    ones = np.ones(len(modes))
    return Basis(discrete.space, modes, vectors[0], mass, ones, ones[None], np.zeros(1))


def plain_rhs(discrete: Discretisation, state: np.ndarray, time: float) -> np.ndarray:
    """The right-hand side by Firedrake's own solve and assemble, from the forms as written."""
    assign(discrete.functions[0], state)
    discrete.equation.t.assign(time)
    for tie, field in zip(discrete.ties, discrete.functions[1:], strict=True):
        field.assign(0.0)
        fd.solve(
            tie.problem,
            field,
            bcs=tie.conditions,
            solver_parameters={"ksp_type": "preonly", "pc_type": "lu"},
        )
    return values_of(fd.assemble(discrete.rhs_form))


def verify_operators(
    equation: Equation, basis: Basis | None = None, *, tolerance: float = 1e-9, seed: int = 0
) -> float:
    """Compare the tuned right-hand side, reduced operators and energy with direct assembly.

    It uses a random state, time and parameter values, and a random basis unless one is given.
    Returns the largest relative gap, and raises AssertionError if that exceeds `tolerance`.
    """
    discrete, generator = equation._discrete, np.random.default_rng(seed)
    basis = _random_basis(discrete, generator) if basis is None else basis
    model, comm = galerkin(equation, basis, step=1.0), equation.space.comm
    a, time = model._scale * generator.normal(size=len(basis)), generator.uniform(0.1, 1)
    state = basis._state(a)

    def gap(ours: np.ndarray, theirs: np.ndarray) -> float:
        squares = summed(comm, np.array([np.sum((ours - theirs) ** 2), np.sum(theirs**2)]))
        return float(np.sqrt(squares[0] / (squares[1] or 1.0)))

    direct = plain_rhs(discrete, state, time)
    gaps = {
        "energy": gap(model.energy(a), np.array(fd.assemble(discrete.energy_form))),
        "tuned right-hand side": gap(
            discrete.fast_rhs(discrete.complete(state, time), time).array, direct
        ),
    }
    free = {n: v for n, v in equation.parameters.items() if n not in discrete.frozen}
    changed = {name: (value or 1.0) * generator.uniform(0.5, 2) for name, value in free.items()}
    try:
        for name, value in changed.items():
            equation._symbols[name].assign(value)
        direct = summed(comm, basis._modes @ plain_rhs(discrete, state, time))
    finally:
        for name, value in free.items():
            equation._symbols[name].assign(value)
    reduced = model._mass @ model.with_parameters(**changed).tendency(a, time)
    gaps["reduced right-hand side"] = gap(reduced, direct)
    for name, size in gaps.items():
        if not size <= tolerance:
            raise AssertionError(f"The {name} differs from direct assembly by {size:.1e}.")
    return max(gaps.values())
