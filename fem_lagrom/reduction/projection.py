"""Galerkin projection of an equation's forms.

With the offset as mode 0 and a_0 = 1, a piece of degree d is a tensor with d trial indices over
the r + 1 modes. Its entries with an index 0 then fall into the terms of lower degree.
"""

from dataclasses import replace

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError, positive, require_memory
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.pieces import Piece
from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import assign, summed
from fem_lagrom.fem.series import require_space
from fem_lagrom.online.model import ReducedModel
from fem_lagrom.online.term import Term


def galerkin(equation: Equation, basis: Basis, *, step: float | None = None) -> ReducedModel:
    """The reduced model, in O(r) assemblies. Slice it for smaller r.

    The RK4 `step` defaults to a safe one for the fastest rate at the training snapshots.
    """
    discrete, r = equation._discrete, len(basis)
    require_space(basis.space, equation.space, "basis", "the equation")
    require_reducible(equation, r)
    _require_boundary_values(discrete, basis)
    modes = discrete.extended_modes(basis._offset, basis._modes)
    terms: dict[str, Term] = {}
    for piece in discrete.pieces:
        term = terms.setdefault(piece.formula, Term.zero(r, piece.formula))
        _add_piece(term, piece, discrete, modes)
    mass = basis._modes @ apply(assemble_matrix(discrete.mass_form), basis._modes).T
    energy = discrete.energy_matrix(modes)
    model = ReducedModel(
        _terms=tuple(terms.values()),
        _mass=summed(basis.space.comm, mass),
        _energy=energy,
        _signed=equation.signed,
        _frozen=tuple(sorted(discrete.frozen)),
        parameters=dict(equation.parameters),
        step=np.inf,
        initial=basis.coefficients[0],
        start=float(basis.times[0]),
        _scale=float(np.abs(basis.coefficients).max()),
    )
    return replace(model, step=_safe_step(model, basis) if step is None else positive("step", step))


def require_reducible(equation: Equation, r: int) -> None:
    discrete = equation._discrete
    for piece in discrete.pieces:
        for summand in piece.summands if formula.TIME in piece.embedded else ():
            raise InputError(
                f"The factor {discrete.expander.readable(summand.weight)} mixes time and space, so "
                "it cannot be reduced. Write it as a sum of products f(t) g(x)."
            )
    require_memory(24.0 * (len(discrete.pieces) + 1) * r**3, f"A model with r = {r}", "Lower r.")


def _require_boundary_values(discrete: Discretisation, basis: Basis) -> None:
    def largest(values: np.ndarray) -> float:
        return max(basis.space.comm.allgather(np.abs(values).max(initial=0.0)))

    rows = discrete.fixed_rows
    in_modes = largest(basis._modes[:, rows]) > 1e-6 * largest(basis._modes)
    in_offset = largest(basis._offset[rows] - discrete.boundary_values) > 1e-6 * largest(
        basis._offset
    )
    if in_modes or in_offset:
        raise InputError(
            "The basis does not meet the equation's Dirichlet conditions. Fit it with "
            "subtract_mean=True, to snapshots that all meet them."
        )


def _add_piece(term: Term, piece: Piece, discrete: Discretisation, modes: list[np.ndarray]) -> None:
    comm, tests = discrete.space.comm, modes[0][1:]
    b, A, B = term.tensors
    if piece.degree == 0:
        b += summed(comm, tests @ piece.vector())
        return
    used = [(f, m) for f, m in zip(discrete.functions, modes, strict=True) if piece.depends_on(f)]
    jacobians = [(piece.jacobian(field), trials) for field, trials in used]

    def derivative() -> np.ndarray:
        """The piece's derivative at the fields' present values, along each mode: (r, r + 1)."""
        total = np.zeros((len(tests), len(tests) + 1))
        for form, trials in jacobians:
            matrix = assemble_matrix(form)
            total += tests @ apply(matrix, trials).T
            matrix.destroy()  # Under MPI, PETSc would keep it until a collective clean-up.
        return summed(comm, total)

    def halved_at(k: int) -> np.ndarray:
        for field, values in used:
            assign(field, values[k])
        return derivative() / 2

    if piece.degree == 1:
        matrix = derivative()
        b += matrix[:, 0]
        A += matrix[:, 1:]
    else:
        tensor = np.stack([halved_at(k) for k in range(len(tests) + 1)], axis=-1)
        b += tensor[:, 0, 0]
        A += 2 * tensor[:, 1:, 0]
        B += tensor[:, 1:, 1:]


def _safe_step(model: ReducedModel, basis: Basis) -> float:
    """Well inside RK4's limit of 2.8 / rate, and short enough to follow the snapshots."""
    rate, stride = 1e-300, max(1, len(basis.times) // 32)
    for time, a in zip(basis.times[::stride], basis.coefficients[::stride], strict=True):
        _, A, B = model.operators(time)
        rate = max(rate, np.abs(np.linalg.eigvals(A + 2 * B @ a)).max())
    gaps = np.abs(np.diff(basis.times))
    return float(min(0.25 / rate, np.median(gaps) / 4 if gaps.size else np.inf))
