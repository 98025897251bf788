"""Prepares the velocity in another solver's files for the particle engine.

This is the last stage of this package. `lagrangian.SolverFlow` takes its cells, frames and seeds
from a `VelocitySeries`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError
from fem_lagrom.foreign.boundaries import outer_facets
from fem_lagrom.foreign.file_lists import Paths
from fem_lagrom.foreign.mesh_data import (
    FileField,
    FileStep,
    corner_nodes,
    corner_weights,
    have_the_same_cells,
    interpolation,
    lattice,
)
from fem_lagrom.foreign.nodes import first_coincident
from fem_lagrom.foreign.series import FileSeries, open_steps, steps_with
from fem_lagrom.foreign.tessellation import Tessellation, simplex_sizes, simplices_of
from fem_lagrom.foreign.velocity_names import velocity_among
from fem_lagrom.particles.cells import CellMesh, Lattice, side_keys
from fem_lagrom.particles.domain import Domain, point_tree
from fem_lagrom.particles.recovery import nodal_fit

_OUT_OF_PLANE = 0.05  # We warn if more than this fraction of the speed is normal to the plane.
_BYTES_PER_SEED = 700


class MeshSeeds(NamedTuple):
    """Points throughout the mesh at which particles start."""

    points: np.ndarray  # (n, axes)
    cells: np.ndarray  # (n,): a cell that contains each point.
    links: csr_array  # They join neighbouring seeds, for a `Stencil`.
    simplices: np.ndarray  # (m, dimension + 1): they fill the mesh, for pictures.
    weights: np.ndarray  # (n,): the length, area or volume that each stands for.


class NodalMesh:
    """A tessellation that gives values at its nodes, even for a field that lies on cells."""

    def __init__(self, field: FileField) -> None:
        self.tessellation = Tessellation(field)

    @cached_property
    def cells(self) -> CellMesh:
        mesh = self.tessellation
        linear = lattice(mesh.shape, 1)
        corners = mesh.vertices[mesh.corners[:, np.argsort(corner_nodes(mesh.shape, 1))]]
        geometry, nodes = linear, corners
        if mesh.is_curved:
            geometry, nodes = lattice(mesh.shape, mesh.degree), mesh.vertices[mesh.cells]
        return CellMesh(geometry, mesh.points[nodes], side_keys(linear, corners), Domain())

    @cached_property
    def _fit(self) -> csr_array:
        """The matrix from values in cells to values at nodes, by a linear least-squares fit."""
        mesh = self.tessellation
        vertices = mesh.vertices[mesh.cells]
        parents = np.repeat(mesh.parents, vertices.shape[1])
        shape = len(mesh.locations), mesh.geometry.cell_count
        incidence = csr_array((np.ones(vertices.size), (vertices.ravel(), parents)), shape)
        centres = mesh.parent_centres()[:, mesh.axes]
        fit = nodal_fit(incidence, mesh.points, centres, mesh.shape.dimension, Domain())
        return fit[mesh.vertices]

    @cached_property
    def is_on_boundary(self) -> np.ndarray:
        """Whether each node lies on the boundary."""
        return np.isin(self.tessellation.vertices, outer_facets(self.tessellation))

    def values(self, field: FileField) -> np.ndarray:
        """Return the field's values at the nodes: (nodes, components)."""
        values = self.tessellation.values(field)  # This also refuses NaN.
        return self._fit @ np.nan_to_num(field.values) if field.is_on_cells else values

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make a frame for `cells` from values (nodes, components)."""
        mesh = self.tessellation
        return lattice(mesh.shape, mesh.degree).coefficients(values[mesh.cells])

    def seeds(self, divisions: int) -> MeshSeeds:
        """Place evenly spaced seeds, which divide each edge of each cell into this many parts."""
        mesh = self.tessellation
        fine, own = lattice(mesh.shape, divisions), lattice(mesh.shape, mesh.degree)
        if mesh.is_curved:
            weights, nodes = (
                interpolation(mesh.shape, mesh.degree, own.nodes, fine.nodes),
                mesh.cells,
            )
        else:
            weights, nodes = corner_weights(mesh.shape, fine.nodes), mesh.corners
        locations = (weights @ mesh.points[mesh.vertices[nodes]]).reshape(-1, len(mesh.axes))
        coincident = first_coincident(
            locations, 1e-3 * mesh.tolerance + 1e-13 * np.abs(locations).max()
        )
        firsts, numbers = np.unique(coincident, return_inverse=True)
        points, numbers = locations[firsts], numbers.reshape(len(nodes), -1)
        first, second = (numbers[:, each].ravel() for each in _neighbours(fine))
        links = csr_array((np.ones(len(first)), (first, second)), shape=(len(points),) * 2)
        parts = fine.sub_cells()
        simplices = simplices_of(mesh.shape, numbers[:, parts].reshape(-1, parts.shape[1]))
        shares = (
            np.repeat(simplex_sizes(points[simplices]), simplices.shape[1]) / simplices.shape[1]
        )
        home_cells = (firsts // len(fine.nodes)).astype(np.int32)
        return MeshSeeds(
            points, home_cells, links, simplices, np.bincount(simplices.ravel(), shares)
        )


def _neighbours(nodes: Lattice) -> tuple[np.ndarray, ...]:
    """Return the pairs of a lattice's nodes that are one step apart along an edge of the cell."""
    steps, simplex = nodes.degree * (nodes.nodes[:, None] - nodes.nodes), nodes.shape.simplex
    within = np.abs(steps[..., :simplex]).sum(-1) + np.abs(steps[..., :simplex].sum(-1))
    return np.nonzero(np.isclose(within / 2 + np.abs(steps[..., simplex:]).sum(-1), 1))


class VelocitySeries:
    """The velocity `name` of a series, on the mesh of its first frame. It is read on demand.

    Attributes:
        points: The nodes (nodes, axes). In discontinuous output, several of them coincide.
        degree: The polynomial degree of the velocity in each cell.
        attributes: Phrases that record what was read and guessed, for the attributes of a result.
    """

    def __init__(self, series: FileSeries, name: str) -> None:
        self._series, self.name = series, name
        first = series.field(0, name)
        self.mesh = self._latest = NodalMesh(first)
        mesh = self.mesh.tessellation
        self.points, self.degree = mesh.points, mesh.degree
        self.axis_names = ["xyz"[axis] for axis in mesh.axes]
        # OpenFOAM's values at points are only means of those in cells, but they do satisfy the
        # boundary conditions. So we use them on the boundary, and the cells' values elsewhere.
        location = series.contents(0).get(name, (0, ""))[1] if mesh.degree == 1 else ""
        self._uses_both = location == "points and cells"
        place = "points"
        if first.is_on_cells or self._uses_both:
            place = "cells, fitted linearly to the points"
            place += "; on the boundary, the file's own values at points" * self._uses_both
        self.attributes = {
            "velocity": name,
            "velocity_location": place,
            "mesh": "; ".join([f"{len(mesh.cells):,} {mesh.shape.name} cells", *mesh.notes]),
        }
        self.values(0)  # This refuses a field that is not a velocity, before any long work.

    @property
    def times(self) -> np.ndarray:
        return self._series.times

    @property
    def cells(self) -> CellMesh:
        return self.mesh.cells

    def pack(self, values: np.ndarray) -> np.ndarray:
        """Make a frame (cells, monomials, width), which is linear in the values at the nodes."""
        return self.mesh.pack(values)

    def frame(self, k: int) -> np.ndarray:
        """Return the velocity at `times[k]`, as `CellMesh.advect` takes it."""
        return self.pack(self.values(k))

    def seeds(self, refine: int | None = None) -> MeshSeeds:
        """Place seeds on the nodes, and `refine` times as densely along every edge."""
        divisions = self.degree * checks.count("refine", 1 if refine is None else refine)
        count = len(self.mesh.tessellation.cells) * (divisions + 1.0) ** self.points.shape[1]
        checks.require_memory(_BYTES_PER_SEED * count / 4, "The seeds", "Lower --refine.")
        return self.mesh.seeds(divisions)

    def values(self, k: int) -> np.ndarray:
        """Return the velocity (nodes, axes) at `times[k]`."""
        field = self._series.field(k, self.name)
        meshes = (self.mesh, self._latest)
        same = (m for m in meshes if have_the_same_cells(m.tessellation.geometry, field.geometry))
        mesh = self._latest = next(same, None) or NodalMesh(field)
        values = mesh.values(field)
        if self._uses_both:
            inner = mesh.values(self._series.field(k, f"cells/{self.name}"))
            values = np.where(mesh.is_on_boundary[:, None], values, inner)
        values = self._along_axes(values, field.label)
        return values if mesh is self.mesh else self._transferred(values, mesh, field.label)

    def _along_axes(self, values: np.ndarray, label: str) -> np.ndarray:
        axes = self.mesh.tessellation.axes
        if values.shape[1] == len(axes):
            return values
        if values.shape[1] != 3:
            raise InputError(
                f"{label} has {values.shape[1]} components, but a velocity on this mesh has "
                f"{len(axes)}. Name another field with velocity= or --velocity."
            )
        if np.linalg.norm(np.delete(values, axes, axis=1)) > _OUT_OF_PLANE * np.linalg.norm(values):
            self._series.warn_once(
                "out of plane",
                f"{label} also points out of the mesh's plane. That component is ignored, so the "
                "particles stay in the plane.",
            )
        return values[:, axes]

    def _transferred(self, values: np.ndarray, other: NodalMesh, label: str) -> np.ndarray:
        """Interpolate values on the mesh of a later frame to the nodes of the first frame."""
        own, theirs = self.mesh.tessellation, other.tessellation
        if own.shape.dimension != theirs.shape.dimension or set(own.axes) != set(theirs.axes):
            raise InputError(f"{label} is on another domain than the first frame. Leave it out.")
        # Each node is sought just inside its own cell, where a discontinuous field has one value.
        home_cells = np.unique(own.cells, return_index=True)[1] // len(own.cells.T)
        targets = self.points + 1e-5 * (
            self.points[own.cells[home_cells]].mean(axis=1) - self.points
        )
        cells = other.cells.find(targets)
        distances, nearest = point_tree(theirs.points).query(targets)
        is_found = cells >= 0
        if (distances > self.cells.sizes[home_cells])[~is_found].any():
            raise InputError(
                f"The domain of {label} does not cover that of the first frame. A moving mesh "
                "cannot be read: resample the frames on one grid."
            )
        if len(theirs.cells) != len(own.cells) or distances.max() > 1e-3 * self.cells.sizes.max():
            self._series.warn_once(
                "new mesh",
                f"The mesh changes at {label}. Such frames are interpolated to the mesh of the "
                "first, and finer detail is lost.",
            )
        result, found = values[nearest], cells[is_found]
        references, _ = other.cells.locate(np.ascontiguousarray(targets[is_found]), found)
        result[is_found] = other.cells.values(other.pack(values), theirs.degree, found, references)
        return result


def fields_in(steps: Sequence[FileStep]) -> tuple[dict[str, tuple[int, str]], int]:
    """Return the `FileSeries.contents` of all the steps, and the least size of a velocity."""
    firsts = {frozenset(step.names or ()): step for step in reversed(steps)}
    contents: dict[str, tuple[int, str]] = {}
    axes = 0
    for series in (FileSeries([step]) for step in firsts.values()):
        contents |= series.contents(0)
        axes = max(axes, series.axis_count(0))
    return contents, axes


def velocity_name(steps: Sequence[FileStep], velocity: str | Sequence[str] | None) -> str:
    """Return the name that the user gave for the velocity or its components, or else our guess."""
    if velocity is not None:
        return velocity if isinstance(velocity, str) else ",".join(velocity)
    contents, axes = fields_in(steps)
    components = {name: count for name, (count, _) in contents.items()}
    return velocity_among(components, axes, steps[0].source)


def read_velocity(
    paths: Paths, velocity: str | Sequence[str] | None = None, times: ArrayLike | None = None
) -> VelocitySeries:
    """Open the velocity in any files that `Snapshots.from_files` reads, except checkpoints.

    Args:
        paths: Files, patterns, or the folder of an OpenFOAM case.
        velocity: The name of a vector field, or the names of its components.
        times: The time of each frame, or one number for their spacing. They replace the files' own.
    """
    steps = open_steps(paths, times is not None)
    name = velocity_name(steps, velocity)
    return VelocitySeries(FileSeries(steps_with(steps, [name]), times), name)
