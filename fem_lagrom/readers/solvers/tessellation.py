"""Converts a file's cells, which may be of any types, to a conforming mesh of one type of cell.

Firedrake and the particle engine both need such a mesh. It is made once for each geometry from
`series`, along with the sparse matrix that carries every frame's values onto it. Cells keep their
type and their degree wherever possible. Otherwise these steps apply, in this order:

1. A mesh that is one cell thick becomes a plane.
2. Cells of higher degree are cut into straight cells between their nodes.
3. Hanging nodes are joined to the coarse cells that they lie on.
4. Mixed cells, prisms, polygons and polyhedra are split into triangles or tetrahedra.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.shapes import Shape
from fem_lagrom.readers.meshes import row_groups, simplex_sizes
from fem_lagrom.readers.solvers.hanging_nodes import HangingNodes
from fem_lagrom.readers.solvers.mesh_data import (
    HEXAHEDRON,
    PRISM,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    CellBlock,
    FileField,
    Nodes,
    corner_nodes,
    corner_weights,
    corners_of,
    interpolation,
    lattice,
    linear_block,
    spanned_axes,
)
from fem_lagrom.readers.solvers.splitting import as_polygons, corner_areas, into_simplices

_SINGLE = 1e-6  # A few times the relative round-off of single precision, which most files hold.
# A layer is a plane if the field changes across it by less than this fraction of its largest value.
_ACROSS = 1e-2
_SLIVER = 1e-2  # Of the size of a cell.

# The simplices that fill each kind of cell, by its corners in VTK's order.
_SIMPLICES: dict[Shape, list[tuple[int, ...]]] = {
    QUADRILATERAL: [(0, 1, 2), (0, 2, 3)],
    PRISM: [(0, 1, 2, 5), (0, 1, 4, 5), (0, 3, 4, 5)],
    HEXAHEDRON: [(0, 6, a, b) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}


class Tessellation:
    """The mesh of a field, as cells of one `shape` and `degree`.

    Args:
        field: A layer of solid cells is read as a plane if this field does not vary across it.
        like: The cell shape of a mesh that this one will be matched with, if there is one.

    Attributes:
        locations: The coordinates (nodes, 3). Nodes may coincide, as in discontinuous output.
        vertices: For each node, the first node that coincides with it.
        cells: The nodes (cells, nodes per cell), in the order of `lattice(shape, degree)`.
        parents: For each cell, the index of the file's cell that it is a part of.
        axes: The coordinate axes along which the mesh extends.
        notes: Phrases that tell the user what was done to the file's cells.
    """

    def __init__(self, field: FileField, like: Shape | None = None) -> None:
        self.geometry = field.geometry
        self._label = field.label
        self.notes: list[str] = []
        self._across: csr_array | None = None
        self._nodes = Nodes(self.geometry.points, _tolerance(field))
        blocks = self._on_lattices(self.geometry.blocks)
        if blocks[0].dimension == 3 and (like is None or like.dimension == 2):
            blocks = self._as_plane(blocks, field)
        block = self._of_one_kind(blocks, like)
        assert block.shape is not None
        self.shape = block.shape
        self.degree = block.degree
        self.parents = block.owners
        used, cells = np.unique(block.nodes, return_inverse=True)
        self.cells = cells.reshape(block.nodes.shape)
        self.locations = self._nodes.locations[used]
        _, firsts, groups = np.unique(self._nodes.vertices[used], True, True)
        self.vertices = firsts[groups]
        self._weights = self._nodes.weights[used]
        self.tolerance = self._nodes.tolerance
        self.axes = spanned_axes(self.locations)
        if len(self.axes) < self.shape.dimension:
            raise InputError(f"The cells of {field.label} are flat. Check their points.")
        self._restore_even_nodes()
        del self._nodes

    # The steps of the conversion.

    def _on_lattices(self, blocks: list[CellBlock]) -> list[CellBlock]:
        """Give all cells the same degree, with their nodes in the order of its `lattice`."""
        degree = max(block.degree for block in blocks)
        if degree > 1 and any(block.shape is None for block in blocks):
            raise InputError(
                f"{self._label} has cells of degree {degree} beside polygons, pyramids or "
                "polyhedra. Export it with linear cells."
            )
        return _one_block_each([self._at_degree(block, degree) for block in blocks])

    def _at_degree(self, block: CellBlock, degree: int) -> CellBlock:
        """Raise or lower the cells' degree, adding nodes where the file has none."""
        if block.shape is None:
            return block
        own, wanted = (lattice(block.shape, each).nodes for each in (block.degree, degree))
        weights = interpolation(block.shape, block.degree, own, wanted)
        weights = weights if block.to_lattice is None else weights @ block.to_lattice
        nodes = block.nodes[:, weights.argmax(axis=1)]
        is_new = np.abs(np.abs(weights).sum(axis=1) + weights.max(axis=1) - 2) > 1e-6
        is_new |= weights.max(axis=1) < 1 - 1e-6
        if is_new.any():
            added = self._nodes.add(self._nodes.combinations(block.nodes, weights[is_new]))
            nodes[:, is_new] = added.reshape(len(nodes), -1)
        return CellBlock(block.dimension, nodes, block.owners, block.shape, degree)

    def _as_plane(self, blocks: list[CellBlock], field: FileField) -> list[CellBlock]:
        """Replace a single layer of cells by its lower faces, if nothing varies across it."""
        if blocks[0].degree > 1 or any(block.shape == TETRAHEDRON for block in blocks):
            return blocks
        locations = self._nodes.locations
        used = locations[np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))]
        low = used.min(axis=0)
        thickness = np.ptp(used, axis=0)
        heights = (used - low) / np.maximum(thickness, np.finfo(float).tiny)
        thin = np.flatnonzero((np.minimum(heights, 1 - heights) < 1e-3).all(axis=0))
        if len(thin) in (0, 3) or not thickness.all():
            return blocks
        is_upper = locations[:, thin[-1]] > low[thin[-1]] + thickness[thin[-1]] / 2
        faces = [each for block in blocks for each in as_polygons(block)]
        lower = [each.rows(~is_upper[each.nodes].any(axis=1)) for each in faces]
        upper = [each.rows(is_upper[each.nodes].all(axis=1)) for each in faces]
        cells = {int(cell) for block in blocks for cell in np.unique(block.owners)}
        if any(cells != {int(c) for each in side for c in each.owners} for side in (lower, upper)):
            return blocks
        self._across = self._means(upper) - self._means(lower)
        if self._varies_across(field):
            self._across = None
            return blocks
        self.notes.append(f"one cell thick along {'xyz'[thin[-1]]}, so read as a plane")
        return [each._replace(dimension=2) for each in lower if len(each.nodes)]

    def _means(self, faces: list[CellBlock]) -> csr_array:
        """Return the matrix from the file's point values to their mean over each cell's faces."""
        cells = np.concatenate([np.repeat(each.owners, each.nodes.shape[1]) for each in faces])
        nodes = np.concatenate([each.nodes.ravel() for each in faces])
        shape = self.geometry.cell_count, len(self._nodes.locations)
        return (
            csr_array((1 / np.bincount(cells)[cells], (cells, nodes)), shape) @ self._nodes.weights
        )

    def _varies_across(self, field: FileField) -> bool:
        if self._across is None or field.is_on_cells:
            return False
        values = np.nan_to_num(field.values)
        return bool(np.abs(self._across @ values).max() > _ACROSS * np.abs(values).max())

    def _of_one_kind(self, blocks: list[CellBlock], like: Shape | None) -> CellBlock:
        """Return one conforming block. Cells are split into simplices only if that is needed."""
        blocks = self._without_degenerate(blocks)
        first, *others = blocks
        parents = np.arange(self.geometry.cell_count)
        is_usable = first.shape is not None and (first.shape != PRISM or like == PRISM)
        if is_usable and not others and self._is_regular(first) and not self._hanging(blocks):
            return first
        if first.degree > 1:
            self.notes.append(f"cut at the nodes of degree {first.degree} into straight cells")
            blocks, parents = _sub_cells(blocks)
        if hanging := self._hanging(blocks):
            self.notes.append("hanging nodes joined to the coarse cells")
            blocks = hanging.conforming_polygons()
        else:
            split = ([b] if b.shape == TETRAHEDRON else as_polygons(b) for b in blocks)
            blocks = [each for parts in split for each in parts]
        self.notes.append(f"split into {'triangles' if first.dimension == 2 else 'tetrahedra'}")
        (block,) = self._without_degenerate([into_simplices(blocks, self._nodes)])
        self._require_no_fold(block)
        return block._replace(owners=parents[block.owners])

    def _without_degenerate(self, blocks: list[CellBlock]) -> list[CellBlock]:
        """Make one block for each type of cell. Drop repeated cells and simplices of zero size."""
        tidied = []
        for block in _one_block_each(list(map(_with_shape, blocks))):
            if block.shape is not None:
                corners = self._nodes.vertices[corners_of(block)]
                is_kept = np.zeros(len(corners), bool)
                is_kept[np.unique(row_groups(corners), return_index=True)[1]] = True
                if block.shape.simplex == block.dimension:
                    locations = self._nodes.locations[corners]
                    widths = np.ptp(locations, axis=1).max(axis=1)
                    is_kept &= simplex_sizes(locations) > 1e-9 * widths**block.dimension
                block = block.rows(is_kept)
            tidied += [block] if len(block.nodes) else []
        if not tidied:
            raise InputError(f"The cells of {self._label} are flat. Check their points.")
        return tidied

    def _is_regular(self, block: CellBlock) -> bool:
        """Tell whether no cell has two corners in one place, and no quadrilateral is concave."""
        corners = self._nodes.vertices[corners_of(block)]
        if block.shape == QUADRILATERAL:
            return bool(corner_areas(self._nodes.locations[corners]).min() > 1e-9)
        return bool(np.diff(np.sort(corners, axis=1), axis=1).all())

    def _hanging(self, blocks: list[CellBlock]) -> HangingNodes | None:
        if blocks[0].dimension != 2 and any(block.shape != HEXAHEDRON for block in blocks):
            return None
        return HangingNodes([each for block in blocks for each in as_polygons(block)], self._nodes)

    def _require_no_fold(self, block: CellBlock) -> None:
        """Refuse simplices that overlap, by lying on the same side of their common facet.

        A sliver does no harm, since the values on both its sides come from the same nodes.
        """
        corners = self._nodes.vertices[block.nodes]
        axes = spanned_axes(self._nodes.locations[np.unique(corners)])
        if len(axes) != block.dimension:
            return
        corners = np.sort(corners, axis=1)
        size = block.dimension + 1
        locations = self._nodes.locations[:, axes][corners]
        volumes = np.linalg.det(locations[:, 1:] - locations[:, :1])
        facets = row_groups(np.concatenate([np.delete(corners, k, axis=1) for k in range(size)]))
        sides = np.concatenate([(-1) ** k * np.sign(volumes) for k in range(size)])
        shares = np.abs(volumes) / np.bincount(block.owners, np.abs(volumes))[block.owners]
        overlaps = np.bincount(facets, sides * np.tile(shares > _SLIVER, size))
        if len(folded := np.flatnonzero(np.abs(overlaps[facets]) > 1)):
            raise InputError(
                f"The cell of {self._label} at {locations[folded[0] % len(corners)].mean(axis=0)} "
                "is so concave that its parts overlap. Export the mesh as triangles or tetrahedra."
            )

    def _restore_even_nodes(self) -> None:
        """Interpolate to evenly spaced nodes, if straight cells have uneven ones.

        DOLFINx and others put the nodes at Gauss-Lobatto points, which would make the cells look
        curved.
        """
        if self.degree < 3 or not self.is_curved:
            return
        even = lattice(self.shape, self.degree).nodes
        corners = self.locations[self.corners]
        uneven = even.copy()
        slopes = 1e-3 * np.eye(self.shape.dimension)
        for _ in range(8):  # Newton's method finds the first cell's nodes in the reference cell.
            here, *near = (
                corner_weights(self.shape, uneven + d) @ corners[0] for d in (0, *slopes)
            )
            jacobians = np.stack([(each - here) / 1e-3 for each in near], axis=-1)
            misses = self.locations[self.cells[0]] - here
            uneven += (np.linalg.pinv(jacobians) @ misses[..., None])[..., 0]
        if self._deviates_from_straight(uneven):
            return
        nodes = Nodes(self.locations, self.tolerance)
        change = nodes.combinations(
            self.cells, interpolation(self.shape, self.degree, uneven, even)
        )
        firsts = np.unique(self.cells, return_index=True)[1]
        self.locations = change[firsts] @ self.locations
        self._weights = change[firsts] @ self._weights
        self.is_curved = False

    # The mesh.

    @property
    def corners(self) -> np.ndarray:
        """The nodes (cells, corners) at the cells' corners, in VTK's order."""
        return self.cells[:, corner_nodes(self.shape, self.degree)]

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the nodes along the `axes`."""
        return self.locations[:, self.axes]

    @cached_property
    def is_curved(self) -> bool:
        return self.degree > 1 and self._deviates_from_straight(
            lattice(self.shape, self.degree).nodes
        )

    def _deviates_from_straight(self, reference_nodes: np.ndarray) -> bool:
        """Tell whether any node is away from the image of its reference node in a straight cell."""
        corners = self.locations[self.corners]
        straight = corner_weights(self.shape, reference_nodes) @ corners
        misses = np.abs(self.locations[self.cells] - straight).max(axis=(1, 2))
        slack = 1e-5 * np.ptp(corners, axis=1).max(axis=1) + self.tolerance
        return bool((misses > slack).any())

    @property
    def is_broken(self) -> bool:
        """Whether each of the file's cells has points of its own, as for a discontinuous field."""
        blocks = self.geometry.blocks
        nodes = np.concatenate([block.nodes.ravel() for block in blocks])
        return self.geometry.cell_count > 1 and np.bincount(nodes).max() == 1

    def parent_centres(self) -> np.ndarray:
        """Return the centroids (n, 3) of the file's cells. Those of unused cells are zero."""
        simplices = self.locations[simplices_of(self.shape, self.corners)]
        parents = np.repeat(self.parents, len(simplices) // len(self.parents))
        sizes = simplex_sizes(simplices)
        count = self.geometry.cell_count
        moments = [np.bincount(parents, sizes * x, count) for x in simplices.mean(axis=1).T]
        totals = np.maximum(np.bincount(parents, sizes, count), np.finfo(float).tiny)
        return np.column_stack(moments) / totals[:, None]

    # Fields on the mesh.

    def values(self, field: FileField) -> np.ndarray:
        """Return the values (n, components) at the nodes, or in the cells for a field on cells."""
        values = field.values[self.parents] if field.is_on_cells else self._weights @ field.values
        if not np.isfinite(values).all():
            raise InputError(
                f"{field.label} holds NaN, infinity or masked values. Drop that frame, or leave "
                "out the cells that have no data."
            )
        if self._varies_across(field):
            raise InputError(
                f"The mesh is one cell thick, and {self._label} is the same on both its faces, but "
                f"{field.label} is not. Leave out the frames before it, or export a slice."
            )
        return values

    def has_jumps(self, values: np.ndarray) -> bool:
        """Tell whether coincident nodes have different `values` (nodes, components)."""
        return bool(np.abs(values - values[self.vertices]).max() > _SINGLE * np.abs(values).max())


def simplices_of(shape: Shape, corners: np.ndarray) -> np.ndarray:
    """Split cells with these `corners` into simplices. Those of one cell are consecutive."""
    if shape not in _SIMPLICES:
        return corners
    return corners[:, _SIMPLICES[shape]].reshape(-1, shape.dimension + 1)


def _tolerance(field: FileField) -> float:
    """Return the distance within which points coincide: above round-off, but below any edge."""
    shortest = np.inf
    largest = 0.0
    for block in field.geometry.blocks:
        locations = field.geometry.points[block.nodes]
        if not np.isfinite(locations).all():
            raise InputError(f"The mesh of {field.label} needs finite points.")
        largest = max(largest, np.abs(locations).max())
        lengths = np.linalg.norm(locations - np.roll(locations, 1, axis=1), axis=-1)
        is_real = lengths > _SINGLE * lengths.max(axis=1, keepdims=True)
        shortest = min(shortest, lengths[is_real].min(initial=np.inf))
    return float(min(_SINGLE * largest, 0.02 * shortest))


def _with_shape(block: CellBlock) -> CellBlock:
    """Make Lagrange cells of plane polygons that have three or four corners."""
    size = block.nodes.shape[1]
    if block.shape is not None or block.dimension != 2 or size > 4:
        return block
    return linear_block(TRIANGLE if size == 3 else QUADRILATERAL, block.nodes, block.owners)


def _one_block_each(blocks: list[CellBlock]) -> list[CellBlock]:
    """Join the blocks that have the same type of cell."""
    groups: dict[object, list[CellBlock]] = {}
    for block in blocks:
        groups.setdefault(block.shape or block.nodes.shape[1], []).append(block)
    return [
        group[0]._replace(
            nodes=np.concatenate([block.nodes for block in group]),
            owners=np.concatenate([block.owners for block in group]),
        )
        for group in groups.values()
    ]


def _sub_cells(blocks: list[CellBlock]) -> tuple[list[CellBlock], np.ndarray]:
    """Cut cells into straight cells between their nodes. Also return the parent of each."""
    cut = []
    parents = np.empty(0, int)
    for block in blocks:
        assert block.shape is not None
        parts = lattice(block.shape, block.degree).sub_cells()
        corners = block.nodes[:, parts].reshape(-1, parts.shape[1])
        cut.append(linear_block(block.shape, corners, len(parents) + np.arange(len(corners))))
        parents = np.concatenate([parents, np.repeat(block.owners, len(parts))])
    return cut, parents
