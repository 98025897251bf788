"""Prepares the velocity in another solver's files for the particle engine.

This is the last stage of this package. `SolverFlow` takes its cells and frames from a
`VelocitySeries`.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.domain import Domain, point_tree
from fem_lagrom.readers.file_lists import Paths
from fem_lagrom.readers.meshes import LagrangeMesh
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers import periodic
from fem_lagrom.readers.solvers.boundaries import is_in_patch
from fem_lagrom.readers.solvers.mesh_data import (
    FileField,
    have_the_same_cells,
    lattice,
)
from fem_lagrom.readers.solvers.series import FileSeries, open_steps, steps_with
from fem_lagrom.readers.solvers.tessellation import Tessellation
from fem_lagrom.readers.solvers.velocity_names import velocity_name
from fem_lagrom.readers.timeline import checked_gaps

_OUT_OF_PLANE = 0.05  # At most this fraction of the speed may be normal to the plane.
_SEAM_JUMP = 1e-3  # The two ends of a period may differ by this fraction of the largest value.
_SHARP_EDGE = np.tan(np.radians(30) / 2) ** 2  # Walls that meet at a larger angle each count.
_OPTIONS = "velocity", "times", "periodic", "overlap", "gaps", "moving_grid"
_DISPLACEMENT = re.compile(r"(mesh_?)?disp(l|lacements?)?_?[xyz]?", re.IGNORECASE)
_NO_PERIODS = np.full(3, np.inf)


class NodalMesh(LagrangeMesh):
    """A tessellation that gives values at its nodes, even for a field that lies on cells."""

    def __init__(self, field: FileField, periods: np.ndarray = _NO_PERIODS) -> None:
        self.tessellation = mesh = Tessellation(field)
        self._periods = periods[mesh.axes]
        domain = Domain(tuple(np.append(self._periods, _NO_PERIODS)[:3].tolist()))
        element = lattice(mesh.shape, mesh.degree)
        super().__init__(element, mesh.points[mesh.vertices], mesh.cells, mesh.parents, domain)
        self.is_curved = mesh.is_curved
        self.vertices = mesh.vertices
        if domain.is_periodic:
            self.vertices = periodic.first_images(mesh.points, self._periods, mesh.tolerance)
            self._require_matching_sides(field.label)

    def _require_matching_sides(self, label: str) -> None:
        points = self.tessellation.points
        is_first = points - points.min(axis=0) <= self.tessellation.tolerance
        is_last = points.max(axis=0) - points <= self.tessellation.tolerance
        is_wall = (is_first | is_last)[self.walls].all(axis=1) & np.isfinite(self._periods)
        if is_wall.any() or (self.cells.sizes.max() > self._periods / 2).any():
            raise InputError(
                f"The opposite sides of {label} do not have the same faces, or lie too few cells "
                "apart, so they cannot be joined. Check `periodic`, or pass `periodic='none'`."
            )

    @cached_property
    def _fit(self) -> csr_array:
        return self.fit(self.tessellation.parent_centres()[:, self.tessellation.axes])

    @cached_property
    def is_on_boundary(self) -> np.ndarray:
        """Whether each node lies on the boundary."""
        return np.isin(self.vertices, self.walls)

    @cached_property
    def is_closed(self) -> np.ndarray:
        """For each of the walls of `cells`, whether the file says that no flow crosses it."""
        mesh = self.tessellation
        if not mesh.geometry.walls:
            return np.zeros(len(self.walls), bool)
        centres = np.concatenate([faces.mean(axis=1) for faces in mesh.geometry.walls])
        if len(pairs := point_tree(centres).query_pairs(mesh.tolerance, output_type="ndarray")):
            raise InputError(
                "The flow lies on both sides of a wall with no thickness, which particles would "
                f"cross at {centres[pairs[0, 0]]}. Give the wall a thickness, or export one side."
            )
        # A patch lies at its own place, and not at that of its image across a period.
        owners = mesh.vertices[mesh.corners[self.cells.wall_cells]]
        is_corner = self.vertices[owners][:, None] == self.walls[..., None]
        facets = np.take_along_axis(owners, is_corner.argmax(axis=2), axis=1)
        return is_in_patch(mesh, facets, mesh.geometry.walls)

    def along_walls(self, velocity: np.ndarray) -> np.ndarray:
        """Remove from a velocity (nodes, axes) its components across the closed walls."""
        if not self.is_closed.any():
            return velocity
        nodes, normals = self._wall_normals
        result = velocity.copy()
        result[nodes] -= np.einsum("nak,nbk,nb->na", normals, normals, velocity[nodes])
        return result

    @cached_property
    def _wall_normals(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes on closed walls, and their orthonormal normals (n, axes, axes), or zeros."""
        mesh = self.tessellation
        no_frames = np.zeros((1, *self.pack(mesh.points).shape))
        normals = self.cells.at_walls(no_frames, mesh.degree)[1][self.is_closed]
        facets = self.walls[self.is_closed]
        moments = np.zeros((len(self.vertices), len(mesh.axes), len(mesh.axes)))
        np.add.at(moments, facets, (normals[:, :, None] * normals[:, None])[:, None])
        nodes = np.flatnonzero(np.isin(self.vertices, facets))
        sizes, directions = np.linalg.eigh(moments[self.vertices[nodes]])
        return nodes, directions * (sizes > _SHARP_EDGE * sizes[:, -1:])[:, None]

    def values(self, field: FileField) -> np.ndarray:
        """Return the field's values at the nodes: (nodes, components)."""
        values = self.tessellation.values(field)  # This also refuses NaN.
        return self._fit @ np.nan_to_num(field.values) if field.is_on_cells else values


class VelocitySeries:
    """The velocity `name` of a series, on the mesh of its first frame. It is read on demand.

    Attributes:
        points: The nodes (nodes, axes). In discontinuous output, several of them coincide.
        degree: The polynomial degree of the velocity in each cell.
        attributes: Phrases that record what was read and guessed, for the attributes of a result.
    """

    def __init__(self, series: FileSeries, name: str, options: ReadOptions) -> None:
        self._series = series
        self.name = name
        self.options = options
        self.time_unit = series.time_unit
        self._periods = _NO_PERIODS
        if options.periodic:
            self._periods = periodic.periods_of(series.field(0, name), options.periodic)
        elif options.periodic is None and (cyclic := series.first_step.cyclic_patches):
            self._periods = periodic.stated_periods(series.field(0, name), cyclic)
        first = self._field(0, name)
        self.mesh = self._latest = NodalMesh(first, self._periods)
        mesh = self.mesh.tessellation
        self.points = mesh.points
        self.degree = mesh.degree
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
        if options.moving_grid != "freeze":
            self._refuse_displacement()
        self.missing_spans = checked_gaps(self.times, options.gaps)

    def _refuse_displacement(self) -> None:
        """Refuse a mesh whose motion is stored as a field, as in Exodus files, or as a rule."""
        if rotation := self._series.first_step.rotation:
            raise InputError(
                f"'{rotation}' makes a zone rotate, but its mesh and its velocity are stored at "
                "one angle. Pass `moving_grid='freeze'` to follow that velocity round a rotor at "
                "rest."
            )
        last = len(self._series) - 1
        for name in self._series.contents(last):
            if _DISPLACEMENT.fullmatch(name) and self._series.field(last, name).values.any():
                raise InputError(
                    f"The field '{name}' may move the mesh. Export the moved mesh, or pass "
                    "`moving_grid='freeze'` if the velocity belongs to the points as they are "
                    "stored."
                )

    def _field(self, k: int, name: str) -> FileField:
        return periodic.with_whole_periods(self._series.field(k, name), self._periods)

    @property
    def times(self) -> np.ndarray:
        return self._series.times

    def frame(self, k: int) -> np.ndarray:
        """Return the velocity at `times[k]`, as `CellMesh.advect` takes it."""
        return self.mesh.pack(self.values(k))

    def values(self, k: int) -> np.ndarray:
        """Return the velocity (nodes, axes) at `times[k]`."""
        field = self._field(k, self.name)
        meshes = (self.mesh, self._latest)
        same = (m for m in meshes if have_the_same_cells(m.tessellation.geometry, field.geometry))
        mesh = self._latest = next(same, None) or NodalMesh(field, self._periods)
        values = mesh.values(field)
        if self._uses_both:
            inner = mesh.values(self._field(k, f"cells/{self.name}"))
            values = np.where(mesh.is_on_boundary[:, None], values, inner)
        elif self.options.periodic and not mesh.tessellation.is_broken:
            self._require_no_jump(values, mesh, k)
        values = mesh.along_walls(self._along_axes(values, field.label))
        return values if mesh is self.mesh else self._transferred(values, mesh, field.label)

    def _require_no_jump(self, values: np.ndarray, mesh: NodalMesh, k: int) -> None:
        """Refuse a velocity that differs between the two ends of a period."""
        jumps = np.abs(values - values[mesh.vertices]).max(axis=1)
        points = mesh.tessellation.locations
        shifts = np.abs(points - points[mesh.vertices]) > mesh.tessellation.tolerance
        is_jump = (jumps > _SEAM_JUMP * np.abs(values).max()) & (shifts.sum(axis=1) == 1)
        if is_jump.any():
            axis = shifts[is_jump][0].argmax()
            raise periodic.unclear_seam(self._series.field(k, self.name), axis)

    def _along_axes(self, values: np.ndarray, label: str) -> np.ndarray:
        axes = self.mesh.tessellation.axes
        if values.shape[1] == len(axes):
            return values
        if values.shape[1] != 3:
            raise InputError(
                f"{label} has {values.shape[1]} components, but a velocity on this mesh has "
                f"{len(axes)}. Name another field with `velocity`."
            )
        if np.linalg.norm(np.delete(values, axes, axis=1)) > _OUT_OF_PLANE * np.linalg.norm(values):
            in_plane = ",".join(f"{self.name}_{axis}" for axis in self.axis_names)
            raise InputError(
                f"{label} also points out of the mesh's plane, which its particles would leave. To "
                f"follow only its part in the plane, pass `velocity='{in_plane}'`."
            )
        return values[:, axes]

    def _transferred(self, values: np.ndarray, other: NodalMesh, label: str) -> np.ndarray:
        """Interpolate values on the mesh of a later frame to the nodes of the first frame."""
        own = self.mesh.tessellation
        theirs = other.tessellation
        if own.shape.dimension != theirs.shape.dimension or set(own.axes) != set(theirs.axes):
            raise InputError(f"{label} is on another domain than the first frame. Leave it out.")
        # Each node is sought just inside its own cell, where a discontinuous field has one value.
        home_cells = np.unique(own.cells, return_index=True)[1] // len(own.cells.T)
        centres = self.points[own.cells[home_cells]].mean(axis=1)
        targets = self.points + 1e-5 * (centres - self.points)
        cells = other.cells.find(targets)
        distances, nearest = point_tree(theirs.points).query(targets)
        is_found = cells >= 0
        if (distances > self.mesh.cells.sizes[home_cells])[~is_found].any():
            raise InputError(
                f"The domain of {label} does not cover that of the first frame. A moving mesh "
                "cannot be read: resample the frames on one grid."
            )
        is_new = len(theirs.cells) != len(own.cells)
        is_new |= distances.max() > 1e-3 * self.mesh.cells.sizes.max()
        if is_new and self.options.moving_grid != "follow":
            raise InputError(
                f"The mesh changes at {label}. Pass `moving_grid='follow'` to interpolate each "
                "frame to the mesh of the first, which loses any finer detail."
            )
        result = values[nearest]
        found = cells[is_found]
        references, _ = other.cells.locate(np.ascontiguousarray(targets[is_found]), found)
        result[is_found] = other.cells.values(other.pack(values), theirs.degree, found, references)
        return result


def given_times(
    options: ReadOptions, kind: str = "a solver's mesh", allowed: Sequence[str] = _OPTIONS
) -> np.ndarray | float | None:
    """Return the user's times, or their spacing. Refuse any option that is not `allowed`."""
    if others := sorted(set(options.given()) - set(allowed)):
        raise InputError(f"The option '{others[0]}' does not apply to {kind}. Leave it out.")
    if options.times is None:
        return None
    try:
        times = np.array(options.times, float)
    except ValueError:
        raise InputError(f"The times must be numbers for {kind}, not {options.times}.") from None
    return float(times[0]) if len(times) == 1 else times


def read_velocity(paths: Paths, options: ReadOptions) -> VelocitySeries:
    """Open the velocity in any files that `Snapshots.from_files` reads, except checkpoints."""
    times = given_times(options)
    steps = open_steps(paths, times)
    name = velocity_name(steps, options)
    series = FileSeries(steps_with(steps, [name]), times, options.overlap)
    return VelocitySeries(series, name, options)
