"""A field of a reduced model, as a polynomial in each cell that is linear in the coefficients.

Two steps lead from the coefficients to a polynomial. The modes give the unknowns of a finite
element function, and each cell combines the few unknowns that live in it. So the dense part is only
as large as that function, and a coarse model's own unknowns need no dense part at all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.shapes import width
from fem_lagrom.models.fields.mesh import CellPoints, ModelMesh
from fem_lagrom.models.validity import Ranges, outside

_POINTS_AT_ONCE = 20_000  # Each point needs its cell's whole table, so this bounds the memory.


class FieldTerm(NamedTuple):
    """In cell c, the polynomial `formula` * (sum over k of z[entries[c, k]] * tables[c, k]).

    The unknowns z are (1, a) @ modes. If there are no modes, they are (1, a) itself.
    """

    formula: str  # It holds the parameters and the time.
    modes: np.ndarray | None  # (1 + r, unknowns). A truncated model uses the leading rows.
    entries: np.ndarray  # (cells, k)
    tables: np.ndarray  # (cells, k, monomials, components), or (1, ...) if all cells share one.

    def unknowns(self, coefficients: np.ndarray, wanted: Any = slice(None)) -> np.ndarray:
        """Return the `wanted` entries of z for each row of the `coefficients` (n, r)."""
        extended = np.insert(coefficients, 0, 1.0, axis=1)
        if self.modes is None:
            return extended[:, wanted]
        return extended @ self.modes[: extended.shape[1], wanted]

    def scaled(self, rows: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Multiply the rows (n, ...) by the formula. Each of the `values` is a number or (n,)."""
        factors = formula.evaluate(self.formula, values)
        return rows * np.reshape(factors, (-1, 1))


@dataclass(frozen=True, eq=False)
class CellField:
    """The sum of the `terms`, divided by the cell's Jacobian to this `power`.

    The power is not zero only for H(div) and H(curl) elements, in cells that are not affine.

    Attributes:
        shape: The shape of one value.
        degree: The degree of the polynomials.
        terms: There are none for a multiplier that the model lacks, which is NaN.
        ranges: The terms hold only for these values of the parameters that they cannot follow.
        refusal: Why the field could not be kept, and what to do. It is empty if it was kept.
    """

    shape: tuple[int, ...] = ()
    degree: int = 0
    terms: tuple[FieldTerm, ...] = ()
    power: int = 0
    ranges: Ranges = field(default_factory=dict)
    refusal: str = ""

    def require_valid(self, name: str, parameters: Mapping[str, float]) -> None:
        """Refuse a field that was not kept, or that does not hold at these parameters."""
        if self.refusal:
            raise InputError(self.refusal)
        for parameter in outside(self.ranges, parameters):
            low, high = self.ranges[parameter]
            known = f"= {low:g}" if low == high else f"from {low:g} to {high:g}"
            raise InputError(
                f"The model knows {name} only for {parameter} {known}, and not at "
                f"{parameters[parameter]:g}. With Firedrake, pack it at this value: "
                f"with_fields(equation, basis, model.with_parameters({parameter}=...))."
            )

    def at(
        self, mesh: ModelMesh, points: CellPoints, a: np.ndarray, values: Mapping[str, Any]
    ) -> np.ndarray:
        """Return the field (n, points, *shape) of coefficients `a` (n, r), or NaN off the mesh."""
        result = np.full((len(a), len(points.cells), *self.shape), np.nan)
        if not self.terms:
            return result
        inside = np.flatnonzero(points.cells >= 0)
        for first in range(0, len(inside), _POINTS_AT_ONCE):
            chosen = inside[first : first + _POINTS_AT_ONCE]
            some = CellPoints(points.cells[chosen], points.refs[chosen])
            monomials = mesh.geometry.shape.monomials(self.degree, some.refs)
            if self.power:
                monomials /= mesh.jacobians(some)[:, None] ** self.power
            parts = (_term_at(term, some.cells, monomials, a, values) for term in self.terms)
            result[:, chosen] = np.reshape(sum(parts), (len(a), len(chosen), *self.shape))
        return result

    def polynomials(self, a: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Return the frames (n, cells, monomials, width) of the coefficients `a` (n, r)."""
        components = prod(self.shape)
        cells = len(self.terms[0].entries)
        frames = np.zeros((len(a), cells, self.terms[0].tables.shape[2], width(components)))
        for term in self.terms:
            local = term.scaled(term.unknowns(a), values).T[term.entries]  # (cells, k, n)
            products = local.swapaxes(1, 2) @ term.tables.reshape(*term.tables.shape[:2], -1)
            frames[..., :components] += products.swapaxes(0, 1).reshape(*frames.shape[:3], -1)
        return frames


def _term_at(
    term: FieldTerm,
    cells: np.ndarray,
    monomials: np.ndarray,
    a: np.ndarray,
    values: Mapping[str, Any],
) -> np.ndarray:
    """Return a term (n, points * components), using only the unknowns of the points' cells."""
    tables = term.tables if len(term.tables) == 1 else term.tables[cells]
    weights = np.einsum("pm,pkmc->pck", monomials, tables)
    used, columns = np.unique(term.entries[cells], return_inverse=True)
    columns = np.broadcast_to(columns.reshape(len(cells), 1, -1), weights.shape)
    starts = np.arange(0, weights.size + 1, weights.shape[2])
    matrix = csr_array((weights.ravel(), columns.ravel(), starts))
    return term.scaled(term.unknowns(a, used), values) @ matrix.T
