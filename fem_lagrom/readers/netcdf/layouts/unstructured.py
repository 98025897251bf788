"""The layout of meshes of triangles and other polygons, as in FVCOM and the UGRID conventions.

`topology.py` finds the mesh. Here its polygons are cut into triangles, in which the velocity is
linear. Particles move through those in Cartesian coordinates.
"""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.shapes import Shape
from fem_lagrom.particles.domain import compass_at, from_degrees
from fem_lagrom.particles.grids.grid import grid_links, triangle_links, used_triangles
from fem_lagrom.particles.meshes.cells import Lattice
from fem_lagrom.particles.swarm import BEACHED, LEFT, Particles
from fem_lagrom.readers.meshes import LagrangeMesh, simplex_sizes
from fem_lagrom.readers.netcdf.coordinates import (
    CoordinatePair,
    checked_region,
    near_meridian,
    with_values,
)
from fem_lagrom.readers.netcdf.layouts.coast import MeshBoundary
from fem_lagrom.readers.netcdf.layouts.layout import (
    BYTES_PER_SEED,
    GridLayout,
    Seeding,
    compass_directions,
    numbers_of_used,
)
from fem_lagrom.readers.netcdf.layouts.topology import POLE, PolygonMesh
from fem_lagrom.readers.units import metres

_TRIANGLE = Lattice(Shape(2, 2), 1, np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))


def _fans(faces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each face into triangles (n, 3) from one corner, and return the face of each too.

    In a concave face, the corners are tried in turn until one gives triangles that do not overlap.
    """
    columns = np.arange(faces.shape[1])
    following = (columns + 1) % (faces >= 0).sum(axis=1, keepdims=True).clip(1)
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    for _ in columns:
        fans = np.stack([faces[:, [0, k - 1, k]] for k in columns[2:]])
        is_real = (fans >= 0).all(axis=2) & (fans != np.roll(fans, 1, 2)).all(axis=2)
        a, b, c = np.moveaxis(points[fans], 2, 0)
        normals = np.where(is_real[..., None], np.cross(b - a, c - a), 0.0)
        total = normals.sum(axis=0)
        is_folded = (np.sum((normals + 0.01 * total) * total, axis=2) < 0).any(axis=0)
        if not is_folded.any():
            return fans[is_real], np.nonzero(is_real)[1]
        is_turned = is_folded[:, None] & (faces >= 0)
        faces = np.where(is_turned, np.take_along_axis(faces, following, axis=1), faces)
    raise InputError(
        f"Cell {is_folded.argmax()} of the mesh crosses itself, or is too concave to be cut into "
        "triangles. List each cell's corners in order round it, or give a mesh of triangles."
    )


def _compass_of_faces(middles: np.ndarray, centres: np.ndarray | None, reach: float) -> np.ndarray:
    """Return east and north at the file's `centres`, or at the `middles` if those are far off."""
    if centres is None:
        return compass_at(middles)
    is_near = np.linalg.norm(centres - middles, axis=1, keepdims=True) < reach
    return compass_at(np.where(is_near, centres, middles))


def _merged_poles(seeding: Seeding, poles: Sequence[int]) -> Seeding:
    """Make one seed of all those in each column, 0 or -1, that lies on a pole."""
    numbers = seeding.numbers.copy()
    for pole in poles:
        numbers[:, pole] = numbers[:, pole].max()
    is_kept = np.isin(np.arange(len(seeding.particles)), numbers)
    renumbered = np.append(numbers_of_used(is_kept), -1)
    merged = renumbered[numbers[seeding.numbers >= 0]]  # The new number of each old seed.
    first, second = (merged[ends] for ends in seeding.links.nonzero())
    shape = (int(is_kept.sum()),) * 2
    links = csr_array((1.0 * (first != second), (first, second)), shape)
    links.eliminate_zeros()

    def triangles() -> np.ndarray:
        corners = merged[seeding.triangles()]
        return corners[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]

    return seeding._replace(
        particles=seeding.particles[is_kept],
        links=links,
        numbers=renumbered[numbers],
        triangles=triangles,
    )


class UnstructuredLayout(GridLayout):
    """A mesh with the velocity on its nodes or on its faces.

    Values on faces are fitted to the nodes by linear least squares. On a sphere they are fitted as
    Cartesian vectors, since east and north turn from face to face.
    """

    open_nodes: np.ndarray | None = None
    """The nodes of the open boundary, if the file marks them. The rest of the boundary is coast."""

    def __init__(self, polygons: PolygonMesh) -> None:
        self.coordinates = polygons.nodes
        self.domain = polygons.nodes.domain
        self.dims = [[polygons.dim], [polygons.dim]]
        self.points = polygons.points
        self.triangles, parents = _fans(polygons.faces, self.points)
        self._mesh = LagrangeMesh(_TRIANGLE, self.points, self.triangles, parents, self.domain)
        self._cells = self._mesh.cells
        self.directions = compass_directions(self.points, self.domain)
        self._cell_of_node = np.full(len(self.points), -1)
        self._cell_of_node[self.triangles] = np.arange(len(parents))[:, None]
        self._fit = self._incidence = None
        if not polygons.on_nodes:
            self._incidence = self._mesh.incidence(len(polygons.faces))
            middles = self._incidence.T @ self.points / self._incidence.sum(axis=0).clip(1)[:, None]
            self._fit = self._mesh.fit(middles)
            if self.domain.radius:
                reach = self._cells.sizes.max()
                self._face_compass = _compass_of_faces(middles, polygons.centres, reach)
                self._node_compass = self.directions.copy()

    def to_nodes(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        values = np.nan_to_num(np.stack(arrays, axis=-1))
        if self._fit is None:
            return values
        if not self.domain.radius:
            return self._fit @ values
        vectors = self._fit @ np.einsum("fc,fca->fa", values, self._face_compass)
        return np.nan_to_num(np.einsum("na,nca->nc", vectors, self._node_compass))

    def land(
        self, is_missing: Sequence[np.ndarray], always_zero: Sequence[np.ndarray]
    ) -> np.ndarray:
        is_land = self.nodes_affected_by(is_missing) | (self._cell_of_node < 0)
        is_zero = always_zero[0] & always_zero[1]
        if not self.has_zeros_on_land or is_zero.all():
            return is_land
        # Models write zeros below the sea floor. Zeros on single nodes are just a no-slip wall.
        if self._incidence is not None:
            return is_land | (self._incidence @ ~is_zero == 0)
        moving = self.triangles[~is_zero[self.triangles].all(axis=1)]
        return is_land | (np.bincount(moving.ravel(), minlength=len(is_land)) == 0)

    def nodes_affected_by(self, is_marked: Sequence[np.ndarray]) -> np.ndarray:
        either = is_marked[0] | is_marked[1]
        return either if self._fit is None else abs(self._fit) @ either > 1e-2

    def rates(self, components: np.ndarray) -> np.ndarray:
        return np.einsum("nc,nca->na", components, self.directions)

    def crossings(self, rates: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rates, axis=1) / self._cells.sizes[self._cell_of_node]

    def pack(self, values: np.ndarray) -> np.ndarray:
        return self._mesh.pack(values)

    def evaluate(self, frame: np.ndarray, particles: Particles) -> np.ndarray:
        return self._cells.evaluate(frame, 1, particles)

    def hazards(self, bits: np.ndarray) -> np.ndarray:
        return np.bitwise_or.reduce(bits[self.triangles], axis=1).astype(np.uint8)

    def advect(self, frames: np.ndarray, step: float, particles: Particles, hazards: Any) -> None:
        is_crossed = self._cells.open_walls(frames, 1)
        had_left = particles.statuses & LEFT
        if hazards.any():
            for k in range(0, len(frames) - 1, 2):
                self._cells.advect(frames[k : k + 3], 1, step, particles, is_crossed)
                particles.statuses |= hazards[particles.cells]
        else:
            self._cells.advect(frames, 1, step, particles, is_crossed)
        stopped = np.flatnonzero(particles.statuses & LEFT > had_left)
        if len(stopped):
            on_coast = stopped[~self._touches_open_sea[particles.cells[stopped]]]
            particles.statuses[on_coast] = particles.statuses[on_coast] & ~np.uint8(LEFT) | BEACHED

    @cached_property
    def _boundary(self) -> MeshBoundary:
        return MeshBoundary(self._mesh)

    @cached_property
    def _touches_open_sea(self) -> np.ndarray:
        """Whether each triangle has a corner on the open boundary."""
        assert self.open_nodes is not None  # `with_open_boundary` has set them.
        return np.isin(self.triangles, self.open_nodes).any(axis=1)

    def with_open_boundary(self, frames: Iterable[np.ndarray]) -> Self:
        """Return the layout, with an open boundary from these currents if the file marks none."""
        if self.open_nodes is not None:
            return self
        marked = copy.copy(self)
        marked.open_nodes = np.concatenate([self._boundary.open_nodes(each) for each in frames])
        return marked

    def displace(self, particles: Particles, offsets: np.ndarray, hazards: Any) -> None:
        """Move the particles by Cartesian offsets. The coast and land turn them back."""
        assert self.open_nodes is not None  # `with_open_boundary` has set them.
        before = particles.copy()
        self._cells.displace(particles, offsets, self._boundary.walls_between(self.open_nodes))
        on_land = hazards[particles.cells] & BEACHED > 0
        particles.positions[on_land] = before.positions[on_land]
        particles.cells[on_land] = before.cells[on_land]
        particles.statuses |= hazards[particles.cells]

    def locate(self, points: np.ndarray) -> Particles:
        return Particles.at(points, self._cells.find(points))

    def embed(self, positions: np.ndarray) -> np.ndarray:
        return positions

    def links(self, is_used: np.ndarray) -> csr_array:
        return triangle_links(self._used_triangles(is_used), int(is_used.sum()))

    def _used_triangles(self, is_used: np.ndarray) -> np.ndarray:
        return numbers_of_used(is_used)[self.triangles[is_used[self.triangles].all(axis=1)]]

    def areas(self) -> np.ndarray:
        areas = simplex_sizes(self.points[self.triangles])
        return np.bincount(self.triangles.ravel(), np.repeat(areas / 3, 3), len(self.points))

    def seeding(self, is_land: np.ndarray, refine: int, region: Sequence[float] | None) -> Seeding:
        if refine > 1 or region is not None:
            return self._regular_seeding(is_land, self._seed_axes(refine, region))
        particles = Particles.at(self.points[~is_land], self._cell_of_node[~is_land])
        about = {"cf_role": "face_node_connectivity", "start_index": 0}
        triangles = {"triangles": (("triangle", "corner"), self.triangles.astype(np.int32), about)}
        links = self.links(~is_land)
        place = self.coordinates
        numbers = numbers_of_used(~is_land)
        wet = partial(self._used_triangles, ~is_land)
        return Seeding(particles, links, numbers, place.x.dims, place, triangles, wet)

    def _seed_axes(self, refine: int, region: Sequence[float] | None) -> CoordinatePair:
        """Make even axes over the region or the mesh, with `refine` seeds along a usual edge."""
        own = self.coordinates
        x, y = (own.values(c) if own.is_geographic else c.values for c in own.both)
        x = x[self._cell_of_node >= 0]
        y = y[self._cell_of_node >= 0]
        if own.is_geographic:
            x = near_meridian(x, x[0])
        bounds = (x.min(), x.max(), y.min(), y.max()) if region is None else region
        west, east, south, north = checked_region(bounds, own.is_geographic)
        if own.is_geographic:
            degree = np.radians(self.domain.radius)
            units = [degree * np.cos(np.radians(south + north) / 2), degree]
        else:
            units = [metres(own.x), metres(own.y)]
        spacing = np.sqrt(3) * np.median(self._cells.sizes) / refine
        sizes = np.array([east - west, north - south]) * units / spacing + 3
        advice = "Lower `resolution`, or narrow `region`."
        require_within_limit("seeds", sizes.prod(), advice)
        require_memory(BYTES_PER_SEED * sizes.prod(), "The seeds", advice)
        x = with_values(own.x, np.linspace(west, east, int(sizes[0])), str(own.x.name))
        y = with_values(own.y, np.linspace(south, north, int(sizes[1])), str(own.y.name))
        if own.is_geographic:
            x.attrs = {"units": "degrees_east"}
            y.attrs = {"units": "degrees_north"}
        return CoordinatePair(x, y, own.is_geographic)

    def _regular_seeding(self, is_land: np.ndarray, axes: CoordinatePair) -> Seeding:
        """Place seeds on those points of a regular grid that lie in a triangle of water."""
        x, y = np.meshgrid(axes.values(axes.x), axes.values(axes.y), indexing="ij")
        points = np.column_stack([x.ravel(), y.ravel()])
        if axes.is_geographic:
            points = from_degrees(points[:, 0], points[:, 1], self.domain.radius)
        cells = self._cells.find(points)
        is_wet = (cells >= 0) & ~is_land[self.triangles].any(axis=1)[cells]
        if not is_wet.any():
            raise InputError("The region misses the mesh. Give west, east, south, north.")
        particles = Particles.at(points[is_wet], cells[is_wet])
        is_wet = is_wet.reshape(x.shape)
        links = grid_links(is_wet)
        triangles = partial(used_triangles, is_wet)
        seeding = Seeding(particles, links, numbers_of_used(is_wet), axes.dims, axes, {}, triangles)
        poles = [end for end in (0, -1) if axes.is_geographic and abs(y[0, end]) > POLE]
        return _merged_poles(seeding, poles) if poles else seeding
