"""Export an equation's outputs as sums over points, for states that are spanned by modes.

Integrals are split into pieces, as the right-hand side is. A piece that is at most quadratic gets
its exact matrix, as the energy does. Any other piece keeps all of its quadrature points, and a
probe keeps its one point. So the result equals Firedrake's value at the same state.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
import ufl

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.equation.assembly.quadrature_points import QuadraturePoints
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.export.pointwise import Pointwise, pointwise_value
from fem_lagrom.equation.functionals import Functional, PointValue
from fem_lagrom.equation.outputs import AssembledOutputs
from fem_lagrom.equation.terms.integral_form import with_indicators
from fem_lagrom.equation.terms.pieces import GENERAL, Piece, Summand, by_integral
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.equation.terms.quadrature_degrees import with_fixed_quadrature
from fem_lagrom.fem.algebra import assemble
from fem_lagrom.fem.arrays import assign, local_size, part_slices
from fem_lagrom.models.outputs import ModelOutputs, PointSum
from fem_lagrom.models.variation import ParametricArray

_AGREEMENT = 1e-8
_ONE = np.ones(1)
_NO_DATA = np.empty((0, 1))


class OutputExporter:
    """Writes the outputs in any modes. Get it as `discrete.derived(OutputExporter)`."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self._outputs = discrete.statement.outputs
        self._pieces = {
            name: discrete.split(with_fixed_quadrature(with_indicators(output.form)))
            for name, output in self._outputs.items()
        }
        self._integrands = {
            expression: pointwise_value(expression, discrete.expander)
            for output in self._outputs.values()
            for expression, _ in output.values
        }

    def outputs(
        self, offset: np.ndarray, modes: np.ndarray, unknown: Sequence[int] = ()
    ) -> ModelOutputs:
        """Return the outputs of the states offset + a @ modes.

        The modes do not give the `unknown` parts of the state. One more mode, which is random in
        just those parts, shows which outputs depend on them.
        """
        if not self._outputs:
            return ModelOutputs()
        discrete = self._discrete
        stranger = np.zeros_like(offset)
        for part in unknown:
            entries = part_slices(discrete.space)[part]
            stranger[entries] = np.random.default_rng(part).normal(size=len(stranger[entries]))
        fields = discrete.extended_modes(offset, [*modes, stranger])
        terms: dict[str, tuple[PointSum, ...] | None] = {}
        for name, own in self._terms(fields).items():
            is_known = not any(term.trial.parts[..., -1].any() for term in own)
            terms[name] = tuple(term.truncated(len(modes)) for term in own) if is_known else None
        points = {
            name: np.array(output.points)
            for name, output in self._outputs.items()
            if output.points and output.form.empty()
        }
        return ModelOutputs(terms, points)

    def _terms(self, fields: list[np.ndarray]) -> dict[str, tuple[PointSum, ...]]:
        """Return each output's terms, for the `fields` of `extended_modes`."""
        probed = self._probed(fields)
        terms = {}
        for name, output in self._outputs.items():
            integrals = self._integrals(self._pieces[name], fields)
            terms[name] = (*integrals, *(probed[value] for value in output.values))
        return terms

    def _integrals(self, pieces: list[Piece], fields: list[np.ndarray]) -> Iterator[PointSum]:
        general = []
        for piece in pieces:
            if piece.degree == GENERAL or piece.embedded:
                general.append(piece)
            else:
                yield _polynomial(piece, self._discrete.derived(Energy).matrix(piece, fields))
        for factor, summands in by_integral(general):
            yield self._quadrature(factor, summands, fields)

    def _quadrature(
        self, factor: str, summands: list[Summand], fields: list[np.ndarray]
    ) -> PointSum:
        """Return the term that has the quadrature points of all the ranks."""
        discrete = self._discrete
        total = sum(prod(monomial.variables, start=weight) for _, monomial, weight in summands)
        integrand = pointwise_value(total, discrete.expander)
        points = QuadraturePoints(summands[0].integral, discrete.functions)
        weights = np.concatenate(discrete.comm.allgather(points.weights))
        variables = integrand.variables
        size = 24.0 * len(variables) * len(weights) * len(fields[0])
        require_memory(size, "A nonlinear output", "Integrate it with a lower degree.")
        trial = np.empty((len(variables), len(points.weights), len(fields[0])))
        for field, rows in zip(discrete.functions, fields, strict=True):
            if own := [k for k, variable in enumerate(variables) if terminal(variable) is field]:
                trial[own] = points.of_rows([variables[k] for k in own], field, rows)
        trial = np.concatenate(discrete.comm.allgather(trial), axis=1)
        data = np.concatenate(discrete.comm.allgather(points.values(integrand.data)), axis=1)
        return _point_sum(integrand, factor, trial, data, weights)

    def _probed(self, fields: list[np.ndarray]) -> dict[PointValue, PointSum]:
        """Return the term of each value. One interpolation for each mode serves all the probes."""
        integrands = self._integrands.values()
        variables = list(dict.fromkeys(v for each in integrands for v in each.variables))
        functions = list(dict.fromkeys(f for each in integrands for f in each.data))
        trial = np.empty((0, 1, len(fields[0])))
        data = _NO_DATA
        if probes := self._discrete.statement.probe_points:
            evaluate = probes.evaluator(variables)
            trial = np.stack([evaluate() for _ in self._each_row(fields)], axis=2)
            data = probes.evaluator(functions)()
        terms = {}
        for value in (value for output in self._outputs.values() for value in output.values):
            integrand = self._integrands[value.expression]
            column = [probes.points.index(value.point) if probes and value.point else 0]
            own_trial = trial[_places(integrand.variables, variables)][:, column]
            own_data = data[_places(integrand.data, functions)][:, column]
            terms[value] = _point_sum(integrand, "1", own_trial, own_data, _ONE)
        return terms

    def _each_row(self, fields: list[np.ndarray]) -> Iterator[None]:
        """Give the state and the tied fields each of their rows in turn."""
        for rows in zip(*fields, strict=True):
            for function, row in zip(self._discrete.functions, rows, strict=True):
                assign(function, row)
            yield

    def check(self) -> None:
        """Compare the exported outputs with Firedrake's, at a random state of two modes."""
        discrete = self._discrete
        generator = np.random.default_rng(3)
        sizes = [local_size(function.function_space()) for function in discrete.functions]
        fields = [generator.uniform(0.4, 0.6, (3, size)) for size in sizes]
        a = np.array([0.3, -0.2])
        values = {name: float(symbol) for name, symbol in discrete.statement.symbols.items()}
        ours = ModelOutputs(dict(self._terms(fields))).of_states(a, len(a), values)
        for function, rows in zip(discrete.functions, fields, strict=True):
            assign(function, rows[0] + a @ rows[1:])
        expected = discrete.derived(AssembledOutputs).present_values()
        for (name, value), truth in zip(ours.items(), expected, strict=True):
            if np.isclose(value, truth, rtol=_AGREEMENT, atol=0, equal_nan=True):
                continue
            if not abs(value - truth) <= _AGREEMENT * self._gross_size(self._outputs[name]):
                raise InputError(
                    f"The output '{name}' cannot be reduced: our rewriting of it gives {value:g}, "
                    f"where Firedrake gives {truth:g}. Write it in another way, and report this."
                )

    def _gross_size(self, output: Functional) -> float:
        """Return the output's present size if nothing in it cancelled. It bounds the round-off."""
        integrals = [i.reconstruct(integrand=abs(i.integrand())) for i in output.form.integrals()]
        size = assemble(ufl.Form(integrals)) if integrals else 0.0
        if probes := self._discrete.statement.probe_points:
            probed = probes.evaluator([value.expression for value in output.values])()
            size += np.nansum(np.abs(probed))
        return size


def require_exportable_outputs(discrete: Discretisation) -> None:
    """Refuse outputs that a saved model could not give. Use `discrete.derived` to do it once."""
    if discrete.statement.outputs:
        discrete.derived(OutputExporter).check()


def _places(wanted: list, listed: list) -> list[int]:
    """Return the index of each expression. UFL's `==` makes `list.index` unreliable."""
    numbers = {expression: k for k, expression in enumerate(listed)}
    return [numbers[expression] for expression in wanted]


def _point_sum(
    integrand: Pointwise, factor: str, trial: np.ndarray, data: np.ndarray, weights: np.ndarray
) -> PointSum:
    flux = f"({factor}) * {integrand.fluxes[0]}"
    constant = ParametricArray(("1",), trial[None])
    return PointSum(tuple(integrand.steps), (flux,), constant, data, weights)


def _polynomial(piece: Piece, matrix: np.ndarray) -> PointSum:
    """Return the term of a piece that equals its factor times (1, a) . matrix (1, a)."""
    if piece.degree < 2:
        flux = "_j0"
        trial = np.append(matrix[0, 0], 2 * matrix[0, 1:])[None, None]
    else:
        flux = "_j0 * _j1"
        trial = np.array([matrix, np.diag(matrix.any(axis=1))])
    points = trial.shape[1]
    integrand = Pointwise([], [], [], [flux], [])
    return _point_sum(integrand, piece.formula, trial, np.empty((0, points)), np.ones(points))
