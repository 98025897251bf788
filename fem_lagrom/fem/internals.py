"""The only module that uses names which Firedrake and the libraries under it do not make public.

These names can change in any release of Firedrake. Everything else in the package reaches them
through the functions below, so a port to a new release begins and ends here.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import FIAT
import firedrake as fd
import gem
import numpy as np
import petsctools
from finat.element_factory import as_fiat_cell
from finat.physically_mapped import PhysicallyMappedElement
from finat.point_set import PointSet
from firedrake import mesh as firedrake_mesh
from firedrake.assemble import OneFormAssembler, get_assembler
from firedrake.formmanipulation import split_form
from firedrake.interpolation import get_interp_node_map
from firedrake.solving_utils import set_defaults
from gem.interpreter import evaluate
from petsc4py import PETSc
from pyop2.global_kernel import compile_global_kernel
from tsfc.kernel_interface.common import lower_integral_type, set_quad_rule
from tsfc.ufl_utils import compute_form_data
from ufl.algorithms import extract_coefficients

# Meshes and function spaces.


def owned_entries(part: Any) -> int:
    """Return the number of entries that this rank owns, in a space that is not mixed."""
    return part.dof_dset.size * part.block_size


def cell_nodes(space: Any) -> np.ndarray:
    """Return the local node numbers (cells, nodes) of this rank's cells, including halo nodes."""
    cell_map = space.cell_node_map()
    if not space.extruded:
        return cell_map.values
    mesh = space.mesh()
    count = mesh.layers - 1
    layers = np.arange(count)[:, None]
    if mesh.extruded_periodic:  # The nodes on top of the last layer are those below the first.
        quotient = cell_map.offset_quotient
        layers = (layers + quotient) % count - quotient % count
    nodes = cell_map.values[:, None] + layers * cell_map.offset
    return nodes.reshape(-1, cell_map.arity)


def facet_tags(mesh: Any) -> list[int]:
    """Return the tags of the facets of the whole mesh."""
    return sorted(int(tag) for tag in mesh.topology.exterior_facets.unique_markers)


def cell_tags(mesh: Any) -> list[int]:
    """Return the tags of the cells of the whole mesh."""
    plex = mesh.topology_dm
    label = "Cell Sets"
    own = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(own)))


def plex_from_cell_list(dimension: int, cells: np.ndarray, points: np.ndarray, comm: Any) -> Any:
    """Build a DMPlex from the vertices of each cell. Only the first rank needs to give them."""
    return firedrake_mesh.plex_from_cell_list(dimension, cells, points, comm)


def original_data(condition: Any) -> Any:
    """Return the value of a DirichletBC as it was given, which `function_arg` does not keep."""
    return condition._original_arg


def place_of(condition: Any) -> tuple[Any, ...]:
    """Return the boundary, the part of the space and the nodes that a DirichletBC fixes."""
    return (
        repr(condition.sub_domain),
        tuple(condition._indices),
        np.asarray(condition.nodes).tobytes(),
    )


# Elements and quadrature rules.


def reference_element(space: Any) -> Any:
    """Return the FInAT element of one component."""
    return getattr(space.finat_element, "base_element", space.finat_element)


def nodes_per_cell(space: Any) -> int:
    """Return the number of basis functions on one cell, counting all components."""
    return space.finat_element.space_dimension()


def is_macro_element(space: Any) -> bool:
    """Tell whether the basis functions are only piecewise smooth inside a cell."""
    return any(reference_element(part).complex.is_macrocell() for part in space.subspaces)


def tabulated(element: Any, points: np.ndarray) -> np.ndarray:
    """Evaluate a scalar FInAT element at reference points, giving (basis functions, points)."""
    if not len(points):
        return np.empty((element.space_dimension(), 0))
    point_set = PointSet(points)
    functions = element.get_indices()
    table = element.basis_evaluation(0, point_set)[(0,) * points.shape[1]]
    (result,) = evaluate([gem.Indexed(table, functions)])
    values = result.broadcast(functions + point_set.indices)
    if values.size == element.space_dimension():  # A constant does not vary with the point.
        return np.repeat(values.reshape(-1, 1), len(points), axis=1)
    return values.reshape(-1, len(points))


def dual_points(element: Any) -> np.ndarray:
    """Return the reference points at which a FInAT element interpolates, in any order."""
    return np.array(element.dual_basis[1].points, dtype=float)


def fiat_element(space: Any) -> Any:
    """Return the FIAT element of one component, which can tabulate derivatives."""
    return reference_element(space).fiat_equivalent


def cell_quadrature(element: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of Firedrake's rule of this degree, on the element's cell."""
    rule = FIAT.create_quadrature(element.get_reference_element(), degree)
    return rule.get_points(), rule.get_weights()


def integral_quadrature(integral: Any, functions: list[Any]) -> tuple[Any, np.ndarray]:
    """Return Firedrake's quadrature rule for an integral, and its points in the reference cell.

    For a facet integral, the points of all the facets are listed one facet after the other.
    """
    cell = integral.ufl_domain().ufl_cell()
    kind = integral.integral_type()
    settings = dict(integral.metadata())
    set_quad_rule(settings, cell, kind, functions)
    rule = settings["quadrature_rule"]
    reference = as_fiat_cell(cell)
    dimension, entities = lower_integral_type(reference, kind)
    points = []
    for entity in entities:
        placed = reference.get_entity_transform(dimension, entity)
        points += [placed(point) for point in rule.point_set.points]
    return rule, np.array(points, dtype=float)


# The keys are the forms' signatures.
_KNOWN_DEGREES: dict[str, list[tuple[tuple[int, ...], Any]]] = {}
_MOST_KNOWN_DEGREES = 1000


def estimated_degrees(form: Any) -> list[tuple[tuple[int, ...], Any]]:
    """Return the indices of each block of a mixed form, with the quadrature degree that it gets.

    The estimate is slow, and is needed again whenever a parameter changes, so it is cached.
    """
    if (signature := form.signature()) not in _KNOWN_DEGREES:
        if len(_KNOWN_DEGREES) >= _MOST_KNOWN_DEGREES:
            _KNOWN_DEGREES.clear()
        _KNOWN_DEGREES[signature] = [
            (indices, data.integrals[0].metadata()["estimated_polynomial_degree"])
            for indices, block in split_form(form)
            if isinstance(block, fd.Form)  # Otherwise the form does not test this part.
            for data in compute_form_data(block).integral_data
        ]
    return _KNOWN_DEGREES[signature]


# Assembly and solvers.


def global_quadrature() -> dict[str, Any]:
    """Return the quadrature settings that the user has made in Firedrake's global parameters.

    Firedrake leaves them out of the key of its cache of kernels, so we always pass them on.
    """
    return {
        key: value
        for key, value in fd.parameters["form_compiler"].items()
        if "quadrature" in key and value not in ("auto", "default", None, -1, "-1")
    }


def own_quadrature() -> dict[str, Any] | None:
    """Return the compiler's settings for our own forms, whose degrees are always estimated."""
    settings = global_quadrature()
    return settings | {"quadrature_degree": "auto"} if settings else None


def assembler_of(form: Any, **options: Any) -> Any:
    """Return an assembler, which skips the checks that `fd.assemble` repeats at every call."""
    return get_assembler(form, form_compiler_parameters=global_quadrature() or None, **options)


def assemble_at_points(interpolation: Any, result: Any, mesh: Any) -> None:
    """Assemble an interpolation from a `mesh` into a `result` on a VertexOnlyMesh in it.

    Firedrake looks up a cell's size and orientation by the number of the point, not that of its
    cell. So they stand behind the right map while it works. Hermite's and Argyris's elements need
    the sizes, and H(div) on a surface needs the orientations.
    """
    cloud = result.function_space().mesh()
    known = vars(mesh)
    originals = {"cell_sizes": mesh.cell_sizes} if _needs_cell_sizes(interpolation) else {}
    if "_cell_orientations" in known:
        originals["_cell_orientations"] = mesh.cell_orientations()
    for name, field in originals.items():
        nodes = get_interp_node_map(mesh, cloud, fd.FunctionSpace(mesh, field.ufl_element()))
        known[name] = SimpleNamespace(dat=field.dat, cell_node_map=lambda nodes=nodes: nodes)
    try:
        fd.assemble(interpolation, tensor=result)
    finally:
        known.update(originals)


def _needs_cell_sizes(expression: Any) -> bool:
    """Tell whether the expression has a field with basis functions that may scale with the cell."""
    spaces = (field.function_space() for field in extract_coefficients(expression))
    parts = (part for space in spaces for part in space.subspaces)
    return any(isinstance(reference_element(part), PhysicallyMappedElement) for part in parts)


def with_operands(node: Any, operands: Sequence[Any]) -> Any:
    """Apply the UFL operator of `node` to other operands."""
    return node._ufl_expr_reconstruct_(*operands) if operands else node


def repeated_assembly(
    form: Any, space: Any, fields: list[Any]
) -> Callable[[list[np.ndarray]], np.ndarray]:
    """Return a function that assembles a linear form, given the owned entries of its `fields`.

    On a small mesh, Firedrake spends far longer in Python than in its compiled loops. A single rank
    has no halos to exchange, so there the function calls those loops directly.
    """
    assembler = get_assembler(form)
    tensor = fd.Cofunction(space.dual())
    assembler.assemble(tensor=tensor)

    def through_firedrake(values: list[np.ndarray]) -> np.ndarray:
        for field, entries in zip(fields, values, strict=True):
            with field.dat.vec_wo as vector:
                vector.array_w[:] = entries
        with assembler.assemble(tensor=tensor).dat.vec_ro as vector:
            return vector.array_r.copy()

    if space.comm.size > 1 or not isinstance(assembler, OneFormAssembler):
        return through_firedrake
    inputs = [_memory_of(field) for field in fields]
    outputs = _memory_of(tensor)
    kernels = [
        partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size)
        for loop in assembler.parloops(tensor)
    ]
    pointers = [loop.arglist for loop in assembler.parloops(tensor)]
    result = np.empty(space.dim())

    def directly(values: list[np.ndarray]) -> np.ndarray:
        for parts, entries in zip(inputs, values, strict=True):
            for place, memory in parts:
                memory[:] = entries[place]
        for _, memory in outputs:
            memory.fill(0.0)
        for kernel, arguments in zip(kernels, pointers, strict=True):
            kernel(*arguments)
        for place, memory in outputs:
            result[place] = memory
        return result

    directly.owner = assembler  # type: ignore[attr-defined]  # The pointers are into its data.
    return directly


def _memory_of(function: Any) -> list[tuple[slice, np.ndarray]]:
    """Return each part's slice of the function's entries, and the array that holds them."""
    arrays = [dat.data.reshape(-1) for dat in function.dat]
    ends = np.cumsum([0, *map(len, arrays)])
    return [(slice(ends[k], ends[k + 1]), array) for k, array in enumerate(arrays)]


def with_default_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Add to flat solver options the defaults that Firedrake uses for a linear problem."""
    defaults = fd.LinearVariationalSolver.DEFAULT_KSP_PARAMETERS
    return set_defaults(dict(options), (), ksp_defaults=dict(defaults))


def unread_options(solver: Any) -> set[str]:
    """Return the options that a KSP or a Firedrake solver was given, but has not read so far."""
    manager = petsctools.get_options(solver) if isinstance(solver, PETSc.KSP) else solver
    return set(manager.parameters) - manager._used_options
