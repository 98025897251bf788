"""Project an equation's forms onto a basis, at any one set of parameter values.

Constant, linear and quadratic terms get exact tensors (`tensors.py`), and the others get quadrature
rules (`empirical_quadrature.py`). Parameters that are plain factors, or that appear inside a rule,
stay in formulas, and so do those of a coefficient in space (`varying_pieces.py`). All others are
built into the arrays, and `parametric.py` repeats the projection at several values to follow them.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.constraint_terms import mass_pieces
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, discretise, temporary_parameters
from fem_lagrom.equation.terms.pieces import GENERAL, Piece, by_integral
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import largest, summed
from fem_lagrom.models.dirichlet import DirichletConditions
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import TENSOR_NAMES, Term
from fem_lagrom.models.validity import Ranges
from fem_lagrom.models.variation import ParametricArray
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.galerkin.empirical_quadrature import (
    RuleTrainer,
    Selection,
    sparse_copy,
    whole_rule,
)
from fem_lagrom.reduction.galerkin.multiplier_rows import MultiplierRows
from fem_lagrom.reduction.galerkin.projection_spaces import ProjectionSpaces
from fem_lagrom.reduction.galerkin.tensors import exact_term, joined_by_factor
from fem_lagrom.reduction.galerkin.training import mode_sizes, sampled_rows, samples_of
from fem_lagrom.reduction.galerkin.varying_pieces import VaryingPiece, varying_pieces

Result = TypeVar("Result")


class FactoredSystem(NamedTuple):
    """A system, and those of its arrays that are sums over their own factors, by path."""

    system: ModalSystem
    factored: dict[str, ParametricArray]


def partition(
    discrete: Discretisation, pointwise: frozenset[str] = frozenset()
) -> tuple[list[Piece], list[Piece]]:
    """Split the pieces of the right-hand side into those that get tensors and those that get rules.

    A piece also gets a rule if the time, or one of the `pointwise` parameters, is built into it.
    """
    exact = []
    general = []
    for piece in discrete.pieces:
        if piece.degree == GENERAL or piece.embedded & {formula.TIME, *pointwise}:
            general.append(piece)
        else:
            exact.append(piece)
    return exact, general


def _parametric_mass(discrete: Discretisation) -> list[Piece]:
    """Return the pieces of the mass if it holds a parameter. Otherwise one matrix is enough."""
    return discrete.derived(mass_pieces) if discrete.mass_symbols else []


def _term_at(
    text: str, arrays: dict[str, ParametricArray], parameters: Mapping[str, float]
) -> Term:
    """Return the term with the factor `text`, and with these tensors at these `parameters`."""
    zeros = Term.zero(arrays["b"].parts.shape[1]).tensors
    pairs = zip(TENSOR_NAMES, zeros, strict=True)
    return Term(text, *(arrays[n].at(parameters) if n in arrays else zero for n, zero in pairs))


def _sum_of(
    fixed: list[tuple[str, np.ndarray]], varying: dict[VaryingPiece, ParametricArray], size: int
) -> ParametricArray:
    """Add up `fixed` matrices (size, size) and `varying` ones, each times its own factor."""
    pairs = list(fixed)
    for piece, array in varying.items():
        pairs += [(f"({piece.formula}) * {text}", part) for text, part in zip(*array, strict=True)]
    parts = np.reshape([part for _, part in pairs], (len(pairs), size, size))
    return ParametricArray(tuple(text for text, _ in pairs), parts)


class Projector:
    """Projects one equation onto one basis. Results that no varied parameter changes are cached.

    Args:
        equation, basis, projection: As for `galerkin`.
        ranges: The ranges of the parameters that the model should follow.
        pointwise: Parameters whose terms in the right-hand side are to get rules, not tensors.
        tolerance: The relative error of each coefficient that is interpolated.

    Attributes:
        varying: The pieces whose coefficients are interpolated.
        varied: The ranges of the parameters that are built into the arrays.
        frozen: The parameters that are built in and have no range, so that they cannot change.
    """

    def __init__(
        self,
        equation: Equation,
        basis: Basis,
        projection: str,
        ranges: Ranges,
        pointwise: frozenset[str] = frozenset(),
        tolerance: float = 1e-4,
    ) -> None:
        self.equation = equation
        self.basis = basis
        self._projection = projection
        self.discrete = discrete = discretise(equation)
        self.parameters = dict(discrete.parameters)
        self._pointwise = pointwise
        self._ranges = ranges
        multipliers = MultiplierRows(discrete, basis, equation.steady)
        self._supremizers = multipliers.supremizers
        self.spaces = self._new_spaces()
        self._roles = multipliers.roles(self.spaces)
        self.runs = basis.training_runs(self.parameters)
        self.sizes = mode_sizes(basis)

        everywhere = self.spaces.symbols | discrete.read_as_numbers
        self._moves_spaces = not everywhere.isdisjoint(ranges)
        self.varying = self._interpolate_coefficients(tolerance)
        pieces = self._pieces_with_tensors()
        others = (piece.embedded for piece in pieces if piece not in self.varying)
        built_in = everywhere.union(discrete.boundary.embedded, *others)
        self.varied = {name: ends for name, ends in ranges.items() if name in built_in}
        embedded = built_in.union(*(piece.embedded for piece in pieces))
        self.frozen = tuple(sorted(embedded.difference(ranges)))
        self.has_rules = bool(partition(discrete, self._pointwise)[1])
        self._moves_data = self._moves_spaces or not discrete.boundary.embedded.isdisjoint(ranges)
        self._kept: dict[Any, Any] = {}

    def _new_spaces(self) -> ProjectionSpaces:
        """Return the spaces at the equation's present parameter values."""
        discrete = discretise(self.equation)
        return ProjectionSpaces(discrete, self.basis.span, self._projection, self._supremizers)

    def _pieces_with_tensors(self) -> list[Piece]:
        discrete = self.discrete
        exact, _ = partition(discrete, self._pointwise)
        return [*exact, *discrete.derived(_parametric_mass), *discrete.derived(Energy).pieces]

    def _interpolate_coefficients(self, tolerance: float) -> dict[Piece, VaryingPiece]:
        """Interpolate the coefficients that vary, and give rules to those that are too rough."""
        discrete = self.discrete
        if self._moves_spaces:
            return {}
        exact, _ = partition(discrete, self._pointwise)
        found, rough = varying_pieces(exact, discrete, self._ranges, tolerance)
        for piece in rough:
            self._pointwise |= piece.embedded.intersection(self._ranges)
        for pieces in (discrete.derived(_parametric_mass), discrete.derived(Energy).pieces):
            found |= varying_pieces(pieces, discrete, self._ranges, tolerance)[0]
        return {piece: found[piece] for piece in self._pieces_with_tensors() if piece in found}

    @contextmanager
    def spaces_at(self, values: Mapping[str, float]) -> Iterator[ProjectionSpaces]:
        """Give the varied parameters these `values` inside a `with` block, and yield the spaces."""
        with temporary_parameters(
            self.equation, {n: v for n, v in values.items() if n in self.varied}
        ):
            yield self._new_spaces() if self._moves_spaces else self.spaces

    def at(self, values: Mapping[str, float], selections: list[Selection] | None) -> FactoredSystem:
        """Project the equation at these parameter `values`, with the selected points."""
        parameters = self.parameters | dict(values)
        with self.spaces_at(values) as spaces:
            discrete = spaces.discrete
            term = partial(exact_term, discrete=discrete, modes=spaces.modes, tests=spaces.tests)
            exact, _ = partition(discrete, self._pointwise)
            terms = joined_by_factor(self._each("rhs", exact, term))
            factored = {"mass": self._mass(spaces, term), "energy": self._energy(spaces)}
            for piece in self._varying_among(exact):
                arrays = self._term_arrays(piece)
                factored |= {f"terms/{len(terms)}/{name}": each for name, each in arrays.items()}
                terms += (_term_at(piece.formula, arrays, parameters),)
            terms += (spaces.read_out,) if spaces.read_out else ()
            whole = self._whole_rules(spaces)
            dirichlet = self._dirichlet_conditions(spaces)
        choices = zip(whole, selections or [Selection()] * len(whole), strict=True)
        rules = [sparse_copy(rule, selection, discrete.comm) for rule, selection in choices]
        system = ModalSystem(
            terms=terms,
            mass=factored["mass"].at(parameters),
            energy=factored["energy"].at(parameters),
            scale=float(np.abs(self.basis.coefficients).max()),
            signed=discrete.statement.signed,
            frozen=self.frozen,
            rules=tuple(rule for rule in rules if rule.points),
            switches=self.discrete.switch_formulas(most_cells=2000) if rules else (),
            dirichlet=dirichlet,
            projection=self._projection,
            roles=self._roles,
        )
        return FactoredSystem(system, factored)

    def selections(self, tolerance: float) -> list[Selection] | None:
        """Train the empirical quadrature on the basis's snapshots, and return each rule's points.

        None means that every point is kept.
        """
        if not self.has_rules:
            return None

        def rules_for(values: dict[str, float]) -> list[Rule]:
            with self.spaces_at(values) as spaces:
                return self._whole_rules(spaces)

        groups = [[run] for run in self.runs] if self._moves_spaces else [self.runs]
        ranges = {n: ends for n, ends in self._ranges.items() if n not in self.varied}
        ranges[formula.TIME] = (self.basis.times.min(), self.basis.times.max())
        samples = list(map(samples_of, groups))
        comm = self.discrete.comm
        owners = self.spaces.owners
        rows = [slice(None)] if owners is None else [owners == part for part in np.unique(owners)]
        return RuleTrainer(samples, rules_for, self.sizes, ranges, comm, rows).selections(tolerance)

    def _once(self, key: Any, varies: bool, compute: Callable[[], Result]) -> Result:
        """Return compute(). The result is cached unless it `varies`, or the spaces do."""
        if varies or self._moves_spaces:
            return compute()
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def _each(
        self, form: str, pieces: list[Piece], project: Callable[[Piece], Result]
    ) -> list[Result]:
        """Project each piece of a form, but for the `varying`. Reuse those that cannot change."""
        return [
            self._once(
                (form, k), not piece.embedded.isdisjoint(self.varied), partial(project, piece)
            )
            for k, piece in enumerate(pieces)
            if piece not in self.varying
        ]

    def _varying_among(self, pieces: list[Piece]) -> list[VaryingPiece]:
        return list(dict.fromkeys(self.varying[piece] for piece in pieces if piece in self.varying))

    def _term_arrays(self, piece: VaryingPiece) -> dict[str, ParametricArray]:
        project = partial(piece.term_arrays, self.spaces.modes, self.spaces.tests)
        return self._once(piece, False, project)

    def _mass(self, spaces: ProjectionSpaces, term: Callable[[Piece], Any]) -> ParametricArray:
        """Return the reduced mass matrix (r, r), as a sum over the factors that hold parameters."""
        discrete = spaces.discrete
        if pieces := discrete.derived(_parametric_mass):
            terms = joined_by_factor(self._each("mass", pieces, term))
            varying = {p: self._term_arrays(p)["A"] for p in self._varying_among(pieces)}
            return _sum_of([(t.formula, t.linear) for t in terms], varying, len(self.basis))

        def products() -> np.ndarray:
            return summed(discrete.comm, spaces.tests @ apply(discrete.mass, spaces.span.modes).T)

        return ParametricArray(("1",), self._once("mass", False, products)[None])

    def _energy(self, spaces: ProjectionSpaces) -> ParametricArray:
        """Return the matrix E (r + 1, r + 1) for which the energy is [1, a] E [1, a]."""
        energy = spaces.discrete.derived(Energy)
        parts = self._each("energy", energy.pieces, partial(energy.matrix, modes=spaces.modes))
        formulas = [piece.formula for piece in energy.pieces if piece not in self.varying]
        varying = {
            piece: self._once(piece, False, partial(piece.energy_matrix, spaces.modes))
            for piece in self._varying_among(energy.pieces)
        }
        return _sum_of(list(zip(formulas, parts, strict=True)), varying, len(self.basis) + 1)

    def _whole_rules(self, spaces: ProjectionSpaces) -> list[Rule]:
        """Return the rules of the terms that have no tensors, with all their points."""

        def compute() -> list[Rule]:
            discrete = spaces.discrete
            groups = by_integral(partition(discrete, self._pointwise)[1])
            return [whole_rule(*group, discrete, spaces.modes, spaces.tests) for group in groups]

        return self._once("rules", False, compute)

    def _dirichlet_conditions(self, spaces: ProjectionSpaces) -> DirichletConditions | None:
        """Write the Dirichlet data, if there are any, as conditions on the coefficients."""
        is_rebuilt = self._moves_data and not self._moves_spaces
        discrete = discretise(self.equation) if is_rebuilt else spaces.discrete
        span = spaces.span
        boundary = discrete.boundary
        comm = discrete.comm
        r = len(self.basis)
        shapes = {"1": np.zeros(len(boundary.rows))} | boundary.terms
        shapes["1"] = shapes["1"] - span.offset[boundary.rows]
        own = np.column_stack([span.modes[:, boundary.rows].T, *shapes.values()])
        unit = largest(comm, self.basis.span.modes)
        columns = np.concatenate(comm.allgather(own)) / unit
        if not columns.size:
            return None
        # Rows that are to be interpolated must mean the same at all parameter values.
        rows = columns if self._moves_data else np.linalg.qr(columns, mode="r")
        rows = rows / np.sqrt(len(columns))
        size = largest(comm, self.basis.span.offset) / unit
        times = self.basis.times
        return DirichletConditions(
            rows[:, :r], tuple(shapes), rows[:, r:], size, times[sampled_rows(self.basis)]
        )
