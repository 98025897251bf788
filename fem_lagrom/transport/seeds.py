"""Seeds: the nodes of a continuous space, and differences between neighbouring ones."""

from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.algebra import add_matrices, apply
from fem_lagrom.fem.arrays import (
    Mesh,
    Space,
    as_function,
    cell_values,
    global_numbers,
    node_points,
    reference_nodes,
)
from fem_lagrom.transport.tracker import Particles, Tracker


def seed_space(mesh: Mesh, resolution: int) -> Space:
    """A space with resolution + 1 even nodes along each edge.

    On intervals and triangles it is linear between the nodes, so sharp ridges do not overshoot.
    """
    if resolution > 1 and mesh.ufl_cell().cellname in ("interval", "triangle"):
        return fd.FunctionSpace(mesh, "Lagrange", 1, variant=f"equispaced,iso({resolution})")
    return fd.FunctionSpace(mesh, "Lagrange", resolution, variant="equispaced")


class Seeds:
    """Gradients by least squares over each seed's nearest neighbours.

    They are exact for linear maps, and central differences where the lattice is regular.
    """

    def __init__(self, tracker: Tracker, mesh: Mesh, resolution: int) -> None:
        self.space = seed_space(mesh, resolution)
        self.points = node_points(self.space)
        particles = tracker.release(self.points)
        if any(mesh.comm.allgather(particles is None)) or particles is None:
            raise InputError("Some seeds lie outside the flow's mesh. Use a seed mesh inside it.")
        self._particles = particles

        offsets = reference_nodes(self.space)[:, None] - reference_nodes(self.space)
        if mesh.ufl_cell().is_simplex:
            offsets = np.concatenate([offsets, -offsets.sum(-1, keepdims=True)], axis=-1) / 2
        i, j = np.nonzero(np.isclose(np.abs(offsets).sum(axis=-1), 1 / resolution))
        numbers = cell_values(global_numbers(self.space))[..., 0].astype(PETSc.IntType)
        self._pairs = numbers[:, i].ravel(), numbers[:, j].ravel()
        corners = np.array([cell_values(as_function(self.space, x))[..., 0] for x in self.points.T])
        spans = (corners[..., j] - corners[..., i]).reshape(len(corners), -1)
        differences = [self._matrix(w, -w) for w in spans / np.sum(spans**2, axis=0)]
        moments = np.array([apply(matrix, self.points.T) for matrix in differences])
        inverse = np.linalg.inv(moments.transpose(2, 0, 1))
        self._derivatives = [
            add_matrices(
                [(1.0, self._scaled(m, inverse[:, b, a])) for a, m in enumerate(differences)]
            )
            for b in range(len(differences))
        ]
        self._adjacency = self._matrix(*np.ones((2, spans.shape[1])))

    def _matrix(self, off_diagonal: np.ndarray, diagonal: np.ndarray) -> Any:
        rows, columns = self._pairs
        sizes = (len(self.points), None)
        matrix = PETSc.Mat().create(self.space.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        matrix.setPreallocationCOO(np.concatenate([rows, rows]), np.concatenate([columns, rows]))
        matrix.setValuesCOO(np.concatenate([off_diagonal, diagonal]))
        return matrix

    @staticmethod
    def _scaled(matrix: Any, factors: np.ndarray) -> Any:
        scaled, rows = matrix.copy(), matrix.createVecLeft()
        rows.array_w[:] = factors
        scaled.diagonalScale(rows)
        return scaled

    def release(self) -> Particles:
        return self._particles.copy()

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """(components, axes, n) from values (components, n) at the seeds."""
        return np.stack([apply(matrix, values) for matrix in self._derivatives], axis=1)

    def flow_map_gradient(self, particles: Particles) -> np.ndarray:
        d = self.points.shape[1]
        return np.eye(d)[..., None] + self.gradient(particles.positions[:d] - self.points.T)

    def flags(self, particles: Particles) -> np.ndarray:
        """1 where a seed's particle or a neighbour's has escaped, and 0 elsewhere."""
        return np.minimum(apply(self._adjacency, particles.escaped[None])[0], 1.0)
