"""Removes the hanging nodes that adaptive solvers such as deal.II and ASPECT leave in a mesh.

A hanging node is a corner of fine cells that lies within the side of a coarse cell. These cells
share no whole side, so particles would take that side for a wall. `tessellation` therefore adds the
hanging nodes to the corners of the coarse cell. That cell becomes a polygon or a polyhedron, which
`splitting` then cuts into simplices.
"""

from functools import cache

import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.readers.meshes import edges_of, is_unshared
from fem_lagrom.readers.solvers.mesh_data import CellBlock, Nodes

_ALIGNED = 0.97  # The least cosine between an edge and its parts, which may follow an arc.


class HangingNodes:
    """The hanging nodes among `polygons`, which are 2D cells or the faces of hexahedra.

    The object is true if there are any. The search follows only the edges of unshared sides.
    """

    def __init__(self, polygons: list[CellBlock], nodes: Nodes) -> None:
        self._polygons = polygons
        self._nodes = nodes
        self._vertices = nodes.vertices
        self._locations = nodes.locations
        loops = [self._vertices[block.nodes] for block in polygons]
        if polygons[0].dimension == 2:
            edges = np.concatenate([edges_of(each).reshape(-1, 2) for each in loops])
            edges = edges[is_unshared(edges)]
        else:
            faces = np.concatenate(loops)
            edges = edges_of(faces[is_unshared(faces)]).reshape(-1, 2)
        edges = edges[edges[:, 0] != edges[:, 1]]
        links = csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(self._locations),) * 2)
        self._links = csr_array(links + links.T)
        self._between = cache(self._walk)
        self._divided = [(a, b) for a, b in self._overlapped_edges() if self._between(a, b)]
        self._added: list[tuple[int, dict[int, float]]] = []

    def __bool__(self) -> bool:
        return bool(self._divided)

    def _overlapped_edges(self) -> list[list[int]]:
        """Find the edges that a shorter edge runs along. Only these can hold hanging nodes."""
        counts = np.diff(self._links.indptr)
        ends = self._links.indices
        starts = np.repeat(np.arange(len(counts)), counts)
        spans = self._locations[ends] - self._locations[starts]
        lengths = np.linalg.norm(spans, axis=1)
        is_overlapped = np.zeros(len(ends), bool)
        for shift in range(1, counts.max()):
            one = np.flatnonzero(starts[shift:] == starts[:-shift])
            other = one + shift
            cosines = np.sum(spans[one] * spans[other], axis=1) / (lengths[one] * lengths[other])
            longer = np.where(lengths[one] > lengths[other], one, other)
            is_overlapped[longer[cosines > _ALIGNED]] = True
        return np.column_stack([starts, ends])[is_overlapped].tolist()

    def _walk(self, start: int, end: int) -> list[int]:
        """List the vertices within the straight edge from `start` to `end`.

        It always takes the shortest edge that points towards `end`. If that route does not arrive,
        the edge has no hanging nodes, and the list is empty.
        """
        route = [start]
        span = self._locations[end] - self._locations[start]
        length = np.linalg.norm(span)
        while route[-1] != end:
            near = self._links.indices[
                self._links.indptr[route[-1]] : self._links.indptr[route[-1] + 1]
            ]
            steps = self._locations[near] - self._locations[route[-1]]
            sizes = np.linalg.norm(steps, axis=1)
            is_ahead = steps @ span > _ALIGNED * length * sizes
            if (
                not is_ahead.any()
                or (self._locations[route[-1]] - self._locations[end]) @ span >= 0
            ):
                return []
            route.append(int(near[is_ahead][sizes[is_ahead].argmin()]))
        return route[1:-1]

    def conforming_polygons(self) -> list[CellBlock]:
        """Return the polygons, with the hanging nodes on their sides as further corners."""
        count = len(self._locations)
        divided = np.array(self._divided) @ [count, 1]
        blocks: list[CellBlock] = []
        rows: dict[int, list[list[int]]] = {}
        for block in self._polygons:
            keys = edges_of(self._vertices[block.nodes]) @ [count, 1]
            is_touched = np.asarray(np.isin(keys, divided).any(axis=1))
            blocks.append(block.rows(~is_touched))
            for loop, owner in zip(block.nodes[is_touched], block.owners[is_touched], strict=True):
                for part in self._quarters(loop.tolist()) if block.dimension == 3 else [loop]:
                    corners = self._with_hanging_nodes(list(part))
                    rows.setdefault(len(corners), []).append([owner, *corners])
        self._store_added_nodes()
        tables = map(np.array, rows.values())
        blocks += [CellBlock(blocks[0].dimension, table[:, 1:], table[:, 0]) for table in tables]
        return [block for block in blocks if len(block.nodes)]

    def _vertex(self, node: int) -> int:
        count = len(self._locations)
        return int(self._vertices[node]) if node < count else self._added[node - count][0]

    def _node_at(self, vertex: int, first: int, second: int) -> int:
        """Add a node at a vertex. Its value is interpolated between two nodes of a coarse cell."""
        count = len(self._locations)
        a, b = self._locations[[self._vertex(first), self._vertex(second)]]
        share = (self._locations[vertex] - a) @ (b - a) / ((b - a) @ (b - a))
        weights: dict[int, float] = {}
        for node, factor in ((first, 1 - share), (second, share)):
            own = {node: 1.0} if node < count else self._added[node - count][1]
            for source, weight in own.items():
                weights[source] = weights.get(source, 0.0) + factor * weight
        self._added.append((vertex, weights))
        return count + len(self._added) - 1

    def _store_added_nodes(self) -> None:
        entries = [(k, *item) for k, (_, own) in enumerate(self._added) for item in own.items()]
        rows, columns, weights = zip(*entries, strict=True)
        shape = len(self._added), len(self._locations)
        locations = self._locations[[vertex for vertex, _ in self._added]]
        self._nodes.add(csr_array((weights, (rows, columns)), shape=shape), locations)

    def _with_hanging_nodes(self, loop: list[int]) -> list[int]:
        corners = []
        own = set(map(self._vertex, loop))
        for first, second in zip(loop, loop[1:] + loop[:1], strict=True):
            inner = self._between(self._vertex(first), self._vertex(second))
            corners += [first, *(self._node_at(v, first, second) for v in inner if v not in own)]
        return corners

    def _middle(self, first: int, second: int) -> int | None:
        """Add a node at the hanging vertex halfway between two nodes, if there is such a vertex."""
        ends = [self._vertex(first), self._vertex(second)]
        if not (inner := self._between(*ends)):
            return None
        offsets = self._locations[inner] - self._locations[ends].mean(axis=0)
        return self._node_at(inner[np.linalg.norm(offsets, axis=1).argmin()], first, second)

    def _quarters(self, face: list[int]) -> list[list[int]]:
        """Quarter a hexahedron's face, until it matches the faces on its other side."""
        middles = [self._middle(face[k], face[(k + 1) % 4]) for k in range(4)]
        found = [node for node in middles if node is not None]
        if len(found) < 4 or (centre := self._middle(found[0], found[2])) is None:
            return [face]
        quarters = ([face[k], found[k], centre, found[k - 1]] for k in range(4))
        return [part for quarter in quarters for part in self._quarters(quarter)]
