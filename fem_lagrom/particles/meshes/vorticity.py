"""The vorticity on a mesh minus its mean, which the LAVD integrates."""

from collections.abc import Callable

import numpy as np
from scipy.special import factorial

from fem_lagrom.core.checks import InputError
from fem_lagrom.particles.meshes.cells import CellMesh, Lattice, shape_slopes

_INSET = 0.9  # The nodes move toward the centre, since a cell may be collapsed at a corner.


class VorticityDeviation:
    """Maps a frame of the velocity to a frame of its vorticity deviation.

    The vorticity is interpolated at nodes in each cell, which is exact in affine cells. On a plane
    or a sphere it is the first component. `summed` adds an array over the ranks' parts of the mesh.
    """

    def __init__(
        self, cells: CellMesh, degree: int, summed: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        shape = cells.shape
        if shape.dimension == 1:
            raise InputError("A flow in one dimension has no vorticity. Use the FTLE or the ILE.")
        if shape.dimension < cells.axes and not cells.domain.radius:
            raise InputError(
                "The LAVD needs a flat mesh or a sphere. Use the FTLE on other surfaces."
            )
        nodes = shape.centre + _INSET * (shape.exponents(degree) / degree - shape.centre)
        self._cells = cells
        self._summed = summed
        self._lattice = Lattice(shape, degree, nodes)
        self._slopes = shape_slopes(shape, degree, nodes)
        self._duals, jacobians = cells.duals_at(nodes)
        volumes = jacobians * _node_weights(self._lattice)
        self._weights = volumes / summed(volumes.sum())
        if radius := cells.domain.radius:
            self._upward = cells.points_at(nodes) / radius

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        axes = self._cells.axes
        nodes, dimension, monomials = self._slopes.shape
        slopes = self._slopes.reshape(-1, monomials) @ frame[..., :axes]
        slopes = slopes.reshape(len(frame), nodes, dimension, axes)

        def spin(i: int, j: int) -> np.ndarray:
            """Return d u_j / d x_i - d u_i / d x_j at the nodes of all the cells."""
            terms = self._duals[..., i] * slopes[..., j] - self._duals[..., j] * slopes[..., i]
            return terms.sum(axis=-1)

        vorticity = np.zeros((len(frame), nodes, axes))
        if axes == 2:
            vorticity[..., 0] = spin(0, 1)
        else:
            vorticity = np.stack([spin(1, 2), spin(2, 0), spin(0, 1)], axis=-1)
        if self._cells.domain.radius:
            vorticity[..., 0] = np.sum(vorticity * self._upward, axis=-1)
            vorticity[..., 1:] = 0.0
        mean = self._summed(np.tensordot(self._weights, vorticity, 2))
        return self._lattice.coefficients(vorticity - mean)


def _node_weights(lattice: Lattice) -> np.ndarray:
    """Return the integrals of the nodes' basis functions over the reference cell."""
    shape, degree, nodes = lattice
    powers = shape.exponents(degree)
    in_simplex = powers[:, : shape.simplex]
    integrals = factorial(in_simplex).prod(axis=1) / factorial(in_simplex.sum(1) + shape.simplex)
    integrals /= (powers[:, shape.simplex :] + 1).prod(axis=1)
    return np.linalg.solve(np.prod(nodes[:, None] ** powers, axis=-1).T, integrals)
