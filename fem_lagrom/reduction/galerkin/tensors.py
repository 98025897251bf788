"""Compute the exact reduced tensors of constant, linear and quadratic terms, for `projector.py`.

With the offset as mode 0 and a_0 = 1, a piece of degree d is a tensor with d trial indices over the
r + 1 modes. Its entries with an index 0 then join the terms of lower degree in

    b + A a + B(a, a).
"""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.terms.pieces import Piece
from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import assign, summed
from fem_lagrom.models.modal.term import Term


def exact_term(
    piece: Piece, discrete: Discretisation, modes: list[np.ndarray], tests: np.ndarray
) -> Term:
    """Compute the piece's tensors with O(r) assemblies.

    The `modes` are those of `extended_modes`, and the `tests` have the shape (r, owned).
    """
    b, A, B = Term.zero(len(tests)).tensors
    if piece.degree == 0:
        b += summed(discrete.comm, tests @ piece.vector())
    elif piece.degree == 1:
        matrix = _Derivative(piece, discrete, modes, tests)()
        b += matrix[:, 0]
        A += matrix[:, 1:]
    else:
        derivative = _Derivative(piece, discrete, modes, tests)
        tensor = np.stack([derivative.at_mode(k) / 2 for k in range(len(tests) + 1)], axis=-1)
        b += tensor[:, 0, 0]
        A += 2 * tensor[:, 1:, 0]
        B = tensor[:, 1:, 1:].copy()
    return Term(piece.formula, b, A, B)


def joined_by_factor(terms: list[Term]) -> tuple[Term, ...]:
    """Add up the terms that have the same factor."""
    totals: dict[str, Term] = {}
    for term in terms:
        earlier = totals.get(term.formula)
        totals[term.formula] = earlier.plus(term) if earlier else term
    return tuple(totals.values())


class _Derivative:
    """The derivative of a piece along each of the r + 1 modes, tested with the r test functions."""

    def __init__(
        self, piece: Piece, discrete: Discretisation, modes: list[np.ndarray], tests: np.ndarray
    ) -> None:
        pairs = zip(discrete.functions, modes, strict=True)
        self._used = [(field, rows) for field, rows in pairs if piece.depends_on(field)]
        self._forms = [piece.jacobian(field) for field, _ in self._used]
        self._tests = tests
        self._comm = discrete.comm

    def __call__(self) -> np.ndarray:
        """Return the matrix (r, r + 1) at the present values of the fields."""
        total = np.zeros((len(self._tests), len(self._tests) + 1))
        for form, (_, rows) in zip(self._forms, self._used, strict=True):
            matrix = assemble_matrix(form)
            total += self._tests @ apply(matrix, rows).T
            matrix.destroy()  # Under MPI, PETSc would keep it until a collective clean-up.
        return summed(self._comm, total)

    def at_mode(self, k: int) -> np.ndarray:
        for field, rows in self._used:
            assign(field, rows[k])
        return self()
