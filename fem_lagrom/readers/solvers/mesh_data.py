"""The data that pass between the stages of this package, and the numbering of cells' nodes.

A reader returns `FileStep`s. Each loads `MeshPiece`s, whose cells are grouped in `CellBlock`s.
`series` joins the pieces into a `FileField`, and `tessellation` converts its `Geometry`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from fem_lagrom.core.shapes import Shape
from fem_lagrom.particles.meshes.cells import Lattice
from fem_lagrom.readers.meshes import first_coincident

LINE = Shape(1, 1)
TRIANGLE = Shape(2, 2)
QUADRILATERAL = Shape(2, 1)
TETRAHEDRON = Shape(3, 3)
PRISM = Shape(3, 2)
HEXAHEDRON = Shape(3, 1)

# The corners of each face, in order around it. The corners of the cell are numbered as in VTK.
FACES: dict[Shape, list[tuple[int, ...]]] = {
    TETRAHEDRON: [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)],
    PRISM: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    HEXAHEDRON: [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (3, 0, 4, 7),
    ],
}
PYRAMID_FACES = [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]


class CellBlock(NamedTuple):
    """Cells of one type.

    If there is a `shape`, each row of `nodes` is a Lagrange cell of this `degree`. Otherwise each
    row is a polygon. In two dimensions the polygon is a whole cell, and in three it is one face of
    a polyhedron.
    """

    dimension: int
    nodes: np.ndarray  # (rows, nodes per row): indices of the points.
    owners: np.ndarray  # (rows,): the index of the cell that each row belongs to.
    shape: Shape | None = None
    degree: int = 1
    to_lattice: np.ndarray | None = None
    """The matrix from values at a row's nodes to values at the nodes of `lattice(shape, degree)`.
    It is None if the two sets of nodes are the same, and in the same order."""

    def rows(self, chosen: np.ndarray) -> "CellBlock":
        return self._replace(nodes=self.nodes[chosen], owners=self.owners[chosen])


class MeshPiece(NamedTuple):
    """A mesh with its fields. It is a whole domain, one process's part, or a boundary patch."""

    name: str
    points: np.ndarray  # (points, 3)
    blocks: list[CellBlock]
    cell_count: int
    on_points: Mapping[str, np.ndarray]  # Each array has a row for each point.
    on_cells: Mapping[str, np.ndarray]  # Each array has a row for each cell.
    is_wall: bool = False  # Whether it is a patch that the file closes to the flow.

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)


class FileStep(NamedTuple):
    """One time step in a file. Its data stay on the disk until `load` is called."""

    source: str  # It names the file and the step in messages.
    time: float | None
    load: Callable[[], list[MeshPiece]]
    names: Collection[str] | None = None  # The fields' names, if known before loading.
    part: str = ""  # The part of the domain. Steps of different parts never replace each other.
    time_unit: str = ""  # It is empty unless the format states one.
    cyclic_patches: Collection[str] = ()  # The patches through which the flow leaves and returns.
    rotation: str = ""  # The file that makes a zone of the mesh turn, although it is stored fixed.


class Geometry(NamedTuple):
    """The cells of the highest dimension in all the pieces of a step."""

    points: np.ndarray  # (points, 3)
    blocks: list[CellBlock]
    cell_count: int
    patches: dict[str, list[np.ndarray]]  # The corners (faces, nodes, 3) of each named boundary.
    walls: Sequence[np.ndarray] = ()  # The corners of the faces that no flow crosses.


class FileField(NamedTuple):
    """One field at one time."""

    label: str  # It names the field and its file in messages.
    geometry: Geometry
    values: np.ndarray  # (points, components) or (cells, components)
    is_on_cells: bool


class Nodes:
    """The file's points, followed by the nodes that `tessellation` adds.

    Each added node is a linear combination of the file's points. So one sparse matrix carries the
    values of every frame to the converted mesh.

    Attributes:
        locations: The coordinates, with the shape (nodes, 3).
        weights: The sparse matrix from values at the file's points to values at the nodes.
        tolerance: Nodes that are closer than this coincide.
    """

    def __init__(self, points: np.ndarray, tolerance: float) -> None:
        self.locations = np.nan_to_num(points)
        self.tolerance = tolerance
        self.weights = eye_array(len(points), format="csr")
        self._vertices = np.empty(0, int)

    def add(self, combinations: csr_array, locations: np.ndarray | None = None) -> np.ndarray:
        """Add a node for each linear combination of the present nodes, and return their indices."""
        numbers = len(self.locations) + np.arange(combinations.shape[0])
        locations = combinations @ self.locations if locations is None else locations
        self.weights = vstack([self.weights, combinations @ self.weights], format="csr")
        self.locations = np.concatenate([self.locations, locations])
        return numbers

    def combinations(self, rows: np.ndarray, weights: np.ndarray) -> csr_array:
        """Apply the `weights` (m, k) to each row of nodes (n, k), giving a matrix with n m rows."""
        sums, columns = np.nonzero(np.abs(weights) > 1e-13)
        numbers = (len(weights) * np.arange(len(rows))[:, None] + sums).ravel()
        entries = np.tile(weights[sums, columns], len(rows)), (numbers, rows[:, columns].ravel())
        return csr_array(entries, shape=(len(rows) * len(weights), len(self.locations)))

    @property
    def vertices(self) -> np.ndarray:
        """For each node, return the index of the first node that coincides with it."""
        if len(self._vertices) != len(self.locations):
            self._vertices = first_coincident(self.locations, self.tolerance)
        return self._vertices


def have_the_same_cells(one: MeshPiece | Geometry, other: MeshPiece | Geometry) -> bool:
    return (
        np.array_equal(one.points, other.points, equal_nan=True)
        and len(one.blocks) == len(other.blocks)
        and all(
            a.shape == b.shape and np.array_equal(a.nodes, b.nodes)
            for a, b in zip(one.blocks, other.blocks, strict=True)
        )
    )


@cache
def lattice(shape: Shape, degree: int) -> Lattice:
    """Return the evenly spaced nodes of a reference cell, in the order that this package uses."""
    return Lattice(shape, degree, shape.exponents(degree) / degree)


@cache
def corner_nodes(shape: Shape, degree: int) -> np.ndarray:
    """Return the indices of the corners among the nodes of `lattice`, in VTK's order of corners."""
    linear = lattice(shape, 1)
    corners = linear.nodes[linear.sub_cells()[0]]
    distances = np.abs(corners[:, None] - lattice(shape, degree).nodes).sum(axis=-1)
    return distances.argmin(axis=1)


def interpolation(shape: Shape, degree: int, nodes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the matrix (targets, nodes) that evaluates the interpolant on the `nodes`."""
    return shape.monomials(degree, targets) @ np.linalg.inv(shape.monomials(degree, nodes))


def corner_weights(shape: Shape, targets: np.ndarray) -> np.ndarray:
    """Return the matrix (targets, corners) that interpolates between a straight cell's corners."""
    return interpolation(shape, 1, lattice(shape, 1).nodes[corner_nodes(shape, 1)], targets)


def linear_block(shape: Shape, corners: np.ndarray, owners: np.ndarray) -> CellBlock:
    """Make a block of straight cells from their `corners`, which are in VTK's order."""
    return CellBlock(shape.dimension, corners[:, np.argsort(corner_nodes(shape, 1))], owners, shape)


def corners_of(block: CellBlock) -> np.ndarray:
    """Return the corners, in VTK's order, of a block whose nodes are those of its lattice."""
    if block.shape is None:
        return block.nodes
    return block.nodes[:, corner_nodes(block.shape, block.degree)]


def face_blocks(corners: np.ndarray, owners: np.ndarray, faces: list[tuple]) -> list[CellBlock]:
    """Represent solid cells as polyhedra, with one block for each of their `faces`."""
    return [CellBlock(3, corners[:, list(face)], owners) for face in faces]


def in_space(points: np.ndarray) -> np.ndarray:
    """Pad points with zeros, so that they have three coordinates."""
    points = np.asarray(points, float).reshape(len(points), -1)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def spanned_axes(points: np.ndarray) -> np.ndarray:
    """Return the axes along which points (n, 3) vary by more than single-precision round-off."""
    extents = np.ptp(points, axis=0)
    noise = np.minimum(3e-7 * np.abs(points).max(axis=0), 1e-4 * extents.max())
    return np.flatnonzero(extents > 1e-7 * extents.max() + noise)
