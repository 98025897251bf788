"""Linear and quadratic terms by batched quadrature, vectorised across cells.

On a straight simplex a term such as w_x p_y v is a sum of products of *reference* derivatives with
one weight a cell. So it takes a matrix product for each jet at the quadrature points, pointwise
products, and a matrix product back. The data stay in cache, unlike an assembled matrix.
"""

from collections import defaultdict
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from ufl import classes

from fem_lagrom.core.vectors import LANES, ROWS, aligned, padded
from fem_lagrom.equation.cell_layout import CellLayout, Slot
from fem_lagrom.equation.pieces import Summand
from fem_lagrom.equation.polynomial import terminal
from fem_lagrom.equation.quadrature import Products, Side, integrate
from fem_lagrom.fem.arrays import (
    Buffer,
    Expression,
    Function,
    Mesh,
    Space,
    cell_values,
    global_numbers,
    is_affine,
    mesh_of,
)
from fem_lagrom.fem.elements import is_lagrange, tabulate
from fem_lagrom.fem.internals import cell_quadrature, fiat_element, is_macro_element

_TEST = -1  # The field number of the test function.


class _Jet(NamedTuple):
    slot: Slot
    axis: int | None  # Of the derivative, if there is one.


class _Component(NamedTuple):
    element: Any  # FIAT's.
    rows: np.ndarray  # (cells, nodes a cell): global rows.


_Product = tuple[_Jet, ...]  # The test function's jet, then one or two of fields.


def can_batch(summand: Summand) -> bool:
    integral, jets = summand.integral, summand.monomial.jets
    return (
        len(jets) in (2, 3)
        and integral.integral_type() == "cell"
        and integral.subdomain_id() == "everywhere"
        and set(integral.metadata()) == {"quadrature_degree"}
        and is_affine(integral.ufl_domain())
        and all(mesh_of(terminal(jet).function_space()) is integral.ufl_domain() for jet in jets)
        and isinstance(summand.weight, classes.ScalarValue)
        and all(map(_is_plain_jet, jets))
    )


def _is_plain_jet(jet: Expression) -> bool:
    """Whether it is a value or first derivative of a Lagrange field that is smooth in each cell."""
    space = terminal(jet).function_space()
    if _component_and_axis(jet) is None or not is_lagrange(space):
        return False
    return not is_macro_element(space)


def _component_and_axis(jet: Expression) -> tuple[int, int | None] | None:
    """None for a jet that is restricted or differentiated twice."""
    indices: list[int] = []
    if isinstance(jet, classes.Indexed):
        jet, indices = jet.ufl_operands[0], [int(i) for i in jet.ufl_operands[1]]
    axis = None
    if isinstance(jet, classes.Grad):
        jet, axis = jet.ufl_operands[0], indices.pop()
    if not isinstance(jet, classes.Terminal):
        return None
    component = int(np.ravel_multi_index(indices, jet.ufl_shape)) if indices else 0
    return component, axis


def _described(jet: Expression, fields: list[Function]) -> _Jet:
    numbers = {id(field): k for k, field in enumerate(fields)}
    component, axis = _component_and_axis(jet) or (0, None)
    return _Jet(Slot(numbers.get(id(terminal(jet)), _TEST), component), axis)


def _components(spaces: dict[int, Space]) -> dict[Slot, _Component]:
    components = {}
    for field, space in spaces.items():
        count = 0
        for part in global_numbers(space).subfunctions:
            element = fiat_element(part.function_space())
            for rows in cell_values(part).astype(PETSc.IntType).transpose(2, 0, 1):
                components[Slot(field, count)] = _Component(element, rows)
                count += 1
    return components


def _in_reference_jets(terms: list[tuple[float, _Product]], mesh: Mesh) -> dict[_Product, Any]:
    """Scaled products of physical jets, as products of reference jets with a weight a cell."""
    # The nodes of the coordinates need not be the vertices, as in Firedrake's default DG1.
    corners = np.eye(mesh.topological_dimension + 1)[:, 1:]
    vertices = tabulate(mesh.coordinates.function_space(), corners).T @ cell_values(
        mesh.coordinates
    )
    jacobians = (vertices[:, 1:] - vertices[:, :1]).transpose(0, 2, 1)
    inverses, volumes = np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))

    def chain_rule(jet: _Jet) -> list[tuple[_Jet, Any]]:
        if jet.axis is None:
            return [(jet, 1.0)]
        return [(_Jet(jet.slot, k), inverses[:, k, jet.axis]) for k in range(inverses.shape[1])]

    weights: dict[_Product, Any] = defaultdict(float)
    for scale, jets in terms:
        for choice in product(*map(chain_rule, jets)):
            (test, *trials), factors = zip(*choice, strict=True)
            weights[test, *sorted(trials, key=str)] += scale * volumes * prod(factors)
    # Many cancel, as in a Jacobian. All ranks must agree on which, and keep at least one.
    used = np.any(mesh.comm.allgather([weight.any() for weight in weights.values()]), axis=0)
    used[0] = True
    return {key: weights[key] for key, keep in zip(weights, used, strict=True) if keep}


def _quadrature_rule(
    products: list[_Product], components: dict[Slot, _Component], asked: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights of the degree that the form asks for, or of a lower one that is exact."""
    exact = 0
    for jets in products:
        degrees = [components[jet.slot].element.degree() - (jet.axis is not None) for jet in jets]
        exact = max(exact, sum(degrees))
    return cell_quadrature(components[Slot(_TEST, 0)].element, min(exact, asked))


def _tabulated(
    jets: list[_Jet], components: dict[Slot, _Component], nodes: int, points: np.ndarray
) -> np.ndarray:
    """Each jet of each basis function at the points: (jets, nodes, points), padded to ROWS."""
    tables = np.zeros((len(jets), nodes, len(points)))
    for jet, table in zip(jets, tables, strict=True):
        derivative = tuple(int(k == jet.axis) for k in range(points.shape[1]))
        values = components[jet.slot].element.tabulate(1, points)[derivative]
        table[: len(values)] = values
    return padded(tables, ROWS)


def _numbered(weights: dict[_Product, Any], tests: list[_Jet], trials: list[_Jet]) -> Products:
    """A linear term has one factor, so its second is the row of ones after the last jet."""
    numbers = []
    for test, *factors in weights:
        first, second = [*map(trials.index, factors), len(trials)][:2]
        numbers.append((tests.index(test), first, second))
    by_cell = padded(np.array(list(weights.values())), LANES)
    by_batch = by_cell.reshape(len(weights), -1, LANES).transpose(1, 0, 2)
    return Products(np.array(numbers), aligned(by_batch))


class BatchedTerms:
    """Adds scaled summands, which `can_batch` and share a quadrature degree, to a vector."""

    def __init__(
        self, scaled: list[tuple[float, Summand]], fields: list[Function], test_space: Space
    ) -> None:
        spaces = {_TEST: test_space} | {k: f.function_space() for k, f in enumerate(fields)}
        components, terms = _components(spaces), []
        for scale, (_, monomial, weight) in scaled:
            jets = tuple(_described(j, fields) for j in monomial.test_jets + monomial.field_jets)
            terms.append((scale * float(weight), jets))
        weights = _in_reference_jets(terms, mesh_of(test_space))
        asked = scaled[0][1].integral.metadata()["quadrature_degree"]
        points, point_weights = _quadrature_rule(list(weights), components, asked)
        # By the test function's jet, and so by its slot, as the kernel needs.
        weights = dict(sorted(weights.items(), key=lambda item: str(item[0])))
        tests = list(dict.fromkeys(jets[0] for jets in weights))
        trials = list(dict.fromkeys(jet for jets in weights for jet in jets[1:]))

        def side(jets: list[_Jet]) -> tuple[CellLayout, Side]:
            layout = CellLayout({jet.slot: components[jet.slot].rows for jet in jets}, spaces)
            tables = _tabulated(jets, components, layout.index.shape[2], points)
            slots = np.array([layout.slots.index(jet.slot) for jet in jets])
            return layout, Side(layout.buffer.array, layout.index, tables, slots)

        self._nodal, trial_side = side(trials)
        self._loads, test_side = side(tests)
        self._trials = trial_side._replace(tables=trial_side.tables.transpose(0, 2, 1).copy())
        weighted = test_side.tables * padded(point_weights, ROWS)
        self._tests = test_side._replace(tables=weighted.transpose(1, 0, 2).copy())
        self._products = _numbered(weights, tests, trials)

    def __call__(self, fields: list[Buffer], total: Buffer) -> None:
        for field, scatter in self._nodal.scatters.items():
            scatter.scatter(fields[field].vec, self._nodal.buffer.vec)
        integrate(self._trials, self._products, self._tests)
        self._loads.scatters[_TEST].scatter(self._loads.buffer.vec, total.vec, addv=True, mode=True)
