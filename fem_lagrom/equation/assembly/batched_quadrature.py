"""Assemble linear and quadratic terms by quadrature that is vectorised across the cells.

On a straight simplex or a parallelogram, a term such as w_x p_y v is a sum of products of
derivatives in the reference cell, with one weight for each cell. Its assembly then has three steps:
a matrix product evaluates each factor at the quadrature points, the factors are multiplied point by
point, and another matrix product tests the result. The data stay in the cache, unlike an assembled
matrix.

This module derives the arrays from the pieces of a form, and `core/jit/quadrature.py` holds the
loop.
"""

from collections import defaultdict
from itertools import product
from math import prod
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from ufl import classes

from fem_lagrom.core.jit.quadrature import CellIntegrals, Integrator, Jets, in_batches
from fem_lagrom.equation.terms.pieces import Summand
from fem_lagrom.equation.terms.polynomial import terminal
from fem_lagrom.fem.arrays import (
    Buffer,
    Expression,
    Function,
    Mesh,
    Space,
    cell_values,
    degree_of,
    global_numbers,
    mesh_of,
)
from fem_lagrom.fem.fields.elements import cell_jacobians, is_affine, is_lagrange
from fem_lagrom.fem.internals import cell_quadrature, fiat_element, is_macro_element

_TEST = -1  # The field number of the test function.


class Slot(NamedTuple):
    """One scalar component of one field."""

    field: int
    component: int


class _Variable(NamedTuple):
    """The value or one first derivative of a scalar component."""

    slot: Slot
    axis: int | None  # The direction of the derivative, if there is one.

    @property
    def key(self) -> tuple[int, ...]:
        return (*self.slot, -1 if self.axis is None else self.axis)


class _Component(NamedTuple):
    element: Any  # A FIAT element.
    degree: int
    rows: np.ndarray  # (cells, nodes): positions in the vector of all the fields.


# One variable of the test function comes first, then one or two of the fields.
_Product = tuple[_Variable, ...]


def can_batch(summand: Summand) -> bool:
    """Tell whether the summand is a product of Lagrange fields with a constant coefficient.

    It must also be integrated over all the cells of a mesh that `is_affine`.
    """
    integral = summand.integral
    variables = summand.monomial.variables
    return (
        len(variables) in (2, 3)
        and integral.integral_type() == "cell"
        and integral.subdomain_id() == "everywhere"
        and set(integral.metadata()) == {"quadrature_degree"}
        and all(
            mesh_of(terminal(variable).function_space()) is integral.ufl_domain()
            for variable in variables
        )
        and isinstance(summand.weight, classes.ScalarValue)
        and all(map(_is_batchable, variables))
        and is_affine(integral.ufl_domain())
    )


def _is_batchable(variable: Expression) -> bool:
    """Tell whether this is a value or first derivative of a Lagrange field with smooth cells."""
    space = terminal(variable).function_space()
    if _component_and_axis(variable) is None or not is_lagrange(space):
        return False
    return not is_macro_element(space)


def _component_and_axis(variable: Expression) -> tuple[int, int | None] | None:
    """Return the component, and the axis of the derivative if there is one.

    The result is None for a variable that is restricted to a facet or differentiated twice.
    """
    indices: list[int] = []
    if isinstance(variable, classes.Indexed):
        variable, indices = variable.ufl_operands[0], [int(i) for i in variable.ufl_operands[1]]
    axis = None
    if isinstance(variable, classes.Grad):
        variable = variable.ufl_operands[0]
        axis = indices.pop()
    if not isinstance(variable, classes.Terminal):
        return None
    component = int(np.ravel_multi_index(indices, variable.ufl_shape)) if indices else 0
    return component, axis


def _described(variable: Expression, fields: list[Function]) -> _Variable:
    numbers = {id(field): k for k, field in enumerate(fields)}
    component, axis = _component_and_axis(variable) or (0, None)
    return _Variable(Slot(numbers.get(id(terminal(variable)), _TEST), component), axis)


def _components(spaces: dict[int, Space]) -> dict[Slot, _Component]:
    """Return the element and the global rows of each scalar component.

    The fields are numbered one after the other in one vector. The test function has its own vector.
    """
    components = {}
    first = 0
    for field, space in spaces.items():
        count = 0
        for part in global_numbers(space).subfunctions:
            element = fiat_element(part.function_space())
            degree = degree_of(part.function_space())
            for rows in cell_values(part).astype(PETSc.IntType).transpose(2, 0, 1):
                components[Slot(field, count)] = _Component(element, degree, first + rows)
                count += 1
        first += 0 if field == _TEST else space.dim()
    return components


def _in_reference_variables(
    terms: list[tuple[np.ndarray, _Product]], mesh: Mesh
) -> dict[_Product, Any]:
    """Rewrite products of physical derivatives as products of reference derivatives.

    Each term comes with its scale in each group (groups,). Each resulting product gets weights
    (groups, cells), which include the chain rule and the volume of the cell.
    """
    jacobians = cell_jacobians(mesh)
    inverses = np.linalg.inv(jacobians)
    volumes = np.abs(np.linalg.det(jacobians))

    def chain_rule(variable: _Variable) -> list[tuple[_Variable, Any]]:
        if variable.axis is None:
            return [(variable, 1.0)]
        return [
            (_Variable(variable.slot, k), inverses[:, k, variable.axis])
            for k in range(inverses.shape[1])
        ]

    weights: dict[_Product, Any] = defaultdict(float)
    for scale, variables in terms:
        for choice in product(*map(chain_rule, variables)):
            (test, *trials), factors = zip(*choice, strict=True)
            trials.sort(key=attrgetter("key"))
            weights[test, *trials] += np.outer(scale, volumes * prod(factors))
    # Many products cancel, as in J(u, psi). All ranks must drop the same ones, and keep one.
    used = np.any(mesh.comm.allgather([weight.any() for weight in weights.values()]), axis=0)
    used[0] = True
    return {key: weights[key] for key, keep in zip(weights, used, strict=True) if keep}


def _quadrature_rule(
    products: list[_Product], components: dict[Slot, _Component], asked: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rule of the degree that the form asks for, or of a lower degree that is exact."""
    element = components[Slot(_TEST, 0)].element
    is_simplex = element.get_reference_element().is_simplex()
    exact = 0
    for variables in products:
        degree = sum(components[variable.slot].degree for variable in variables)
        axes = [variable.axis for variable in variables if variable.axis is not None]
        # A quadrilateral has a degree along each axis, which only derivatives along it lower.
        lowered = len(axes) if is_simplex else min(axes.count(0), axes.count(1))
        exact = max(exact, degree - lowered)
    return cell_quadrature(element, min(exact, asked))


def _tabulated(
    variables: list[_Variable], components: dict[Slot, _Component], points: np.ndarray
) -> Jets:
    """Tabulate the basis functions of each variable at the points.

    A component with fewer nodes than the others is padded with nodes whose table is zero.
    """
    slots = list(dict.fromkeys(variable.slot for variable in variables))
    rows = [components[slot].rows for slot in slots]
    nodes = max(own.shape[1] for own in rows)
    entries = np.array([own[:, np.arange(nodes) % own.shape[1]] for own in rows])
    tables = np.zeros((len(variables), nodes, len(points)))
    for variable, table in zip(variables, tables, strict=True):
        derivative = tuple(int(k == variable.axis) for k in range(points.shape[1]))
        values = components[variable.slot].element.tabulate(1, points)[derivative]
        table[: len(values)] = values
    return Jets(entries, tables, np.array([slots.index(variable.slot) for variable in variables]))


def cell_integrals(
    groups: list[list[Summand]], fields: list[Function], test_space: Space
) -> CellIntegrals:
    """Build the arrays for groups of summands that `can_batch` and share a quadrature degree.

    The weights have the shape (groups, products, cells), so that each group can get its own factor.
    """
    spaces = {_TEST: test_space} | {k: f.function_space() for k, f in enumerate(fields)}
    components = _components(spaces)
    terms = []
    for in_group, summands in zip(np.eye(len(groups)), groups, strict=True):
        for _, monomial, weight in summands:
            variables = tuple(
                _described(j, fields) for j in monomial.test_variables + monomial.field_variables
            )
            terms.append((in_group * float(weight), variables))
    weights = _in_reference_variables(terms, mesh_of(test_space))
    products = sorted(weights, key=lambda variables: [variable.key for variable in variables])
    asked = groups[0][0].integral.metadata()["quadrature_degree"]
    points, point_weights = _quadrature_rule(products, components, asked)

    tests = list(dict.fromkeys(variables[0] for variables in products))
    trials = sorted(
        {variable for variables in products for variable in variables[1:]}, key=attrgetter("key")
    )
    numbers = []
    for test, *factors in products:
        first, second = [*map(trials.index, factors), len(trials)][:2]
        numbers.append((tests.index(test), first, second))
    test_variables = _tabulated(tests, components, points)
    return CellIntegrals(
        fields=_tabulated(trials, components, points),
        tests=test_variables._replace(tables=test_variables.tables * point_weights),
        products=np.array(numbers),
        weights=np.stack([weights[variables] for variables in products], axis=1),
    )


class BatchedTerms:
    """Adds scaled summands, which `can_batch` and share a quadrature degree, to a vector."""

    def __init__(
        self, scaled: list[tuple[float, Summand]], fields: list[Function], test_space: Space
    ) -> None:
        groups = defaultdict(list)
        for scale, summand in scaled:
            groups[scale].append(summand)
        trials, tests, products, weights = cell_integrals([*groups.values()], fields, test_space)
        self._nodal = LocalCopy(trials.entries, [field.function_space() for field in fields])
        self._loads = LocalCopy(tests.entries, [test_space])
        local = CellIntegrals(
            trials._replace(entries=self._nodal.entries),
            tests._replace(entries=self._loads.entries),
            products,
            np.tensordot(list(groups), weights, axes=1),
        )
        self._integrator = Integrator(in_batches(local))

    def __call__(self, fields: list[Buffer], total: Buffer) -> None:
        nodal = self._nodal.buffer
        loads = self._loads.buffer
        for field, scatter in self._nodal.scatters.items():
            scatter.scatter(fields[field].vec, nodal.vec)
        loads.array.fill(0.0)
        self._integrator.add(nodal.array, loads.array)
        self._loads.scatters[0].scatter(loads.vec, total.vec, addv=True, mode=True)


class LocalCopy:
    """A `buffer` on this rank for some entries of several distributed vectors.

    Args:
        entries: Positions in the vectors, which are numbered globally, one after the other.
        spaces: The space of each vector.

    Attributes:
        entries: The positions of the same entries in the buffer.
        scatters: By the number of a vector, the PETSc scatter from it to the buffer.
    """

    def __init__(self, entries: np.ndarray, spaces: list[Space]) -> None:
        wanted, places = np.unique(entries, return_inverse=True)
        self.entries = places.reshape(entries.shape)
        self.buffer = Buffer(len(wanted), PETSc.COMM_SELF)
        self.scatters = {}
        first = 0
        for number, space in enumerate(spaces):
            here = np.flatnonzero((wanted >= first) & (wanted < first + space.dim()))
            if space.comm.allreduce(len(here)):
                whole = Buffer.on(space).vec
                there = _index_set(wanted[here] - first)
                scatter = PETSc.Scatter().create(whole, there, self.buffer.vec, _index_set(here))
                self.scatters[number] = scatter
            first += space.dim()


def _index_set(entries: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(entries.astype(PETSc.IntType), PETSc.COMM_SELF)
