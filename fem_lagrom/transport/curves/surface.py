"""Triangles between the seeds of a field, on which `curves` and `vortices` trace their lines."""

from functools import cached_property

import numpy as np

from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.grids.grid import triangle_links
from fem_lagrom.particles.stencil import Stencil


class Surface:
    """`points` (n, axes) in a `domain`, joined by `triangles` (m, 3)."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray, domain: Domain) -> None:
        self.points = points
        self.triangles = triangles
        self.domain = domain
        ends = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1), axis=-1)
        keys = ends[..., 0].astype(np.int64) * len(points) + ends[..., 1]
        keys, sides = np.unique(keys, return_inverse=True)
        self.edges = np.column_stack(np.divmod(keys, len(points)))
        """The points at the two ends of each edge, with the shape (edges, 2)."""
        self._sides = sides.reshape(-1, 3)

    @cached_property
    def stencil(self) -> Stencil:
        links = triangle_links(self.triangles, len(self.points))
        return Stencil(self.points, links, 2, self.domain)

    @cached_property
    def is_inner_edge(self) -> np.ndarray:
        """Whether the Hessians at both ends of each edge are free of one-sided differences."""
        links = self.stencil.links.tocoo()  # Each link counts the triangles that it belongs to.
        is_near_boundary = np.zeros(len(self.points), bool)
        is_near_boundary[links.row[links.data == 1]] = True
        for _ in range(2):
            is_near_boundary[self.edges[is_near_boundary[self.edges].any(axis=1)]] = True
        return ~is_near_boundary[self.edges].any(axis=1)

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """Return each value, averaged with the mean of its neighbours."""
        links = self.stencil.links
        weights = links.sum(axis=1)
        return np.where(weights > 0, (values + links @ values / np.maximum(weights, 1)) / 2, values)

    def along(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return values at the points, at these fractions of the way along each edge."""
        return (1 - shares) * values[self.edges[:, 0]] + shares * values[self.edges[:, 1]]

    def trace(self, is_crossed: np.ndarray) -> list[np.ndarray]:
        """Return the chains of crossed edges, joined through each triangle that has two of them.

        A closed chain ends with the edge that it starts with.
        """
        crossed = is_crossed[self._sides]
        has_two = crossed.sum(axis=1) == 2
        following: dict[int, list[int]] = {}
        for a, b in self._sides[has_two][crossed[has_two]].reshape(-1, 2).tolist():
            following.setdefault(a, []).append(b)
            following.setdefault(b, []).append(a)
        chains = []
        # The chains with loose ends come first.
        for edge in sorted(following, key=lambda edge: len(following[edge])):
            chain = [edge]
            while following[chain[-1]]:
                chain.append(following[chain[-1]].pop())
                following[chain[-1]].remove(chain[-2])
            if len(chain) > 1:
                chains.append(np.array(chain))
        return chains

    def line(self, chain: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return the points (k, axes) of a chain. It runs on unbroken across a periodic seam."""
        first, second = self.points[self.edges[chain].T]
        points = first + shares[chain, None] * self.domain.shortest(second - first)
        steps = self.domain.shortest(np.diff(points, axis=0, prepend=points[:1]))
        return self.domain.onto(points[0] + steps.cumsum(axis=0))
