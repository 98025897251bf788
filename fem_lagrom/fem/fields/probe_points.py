"""Evaluate UFL expressions at a few fixed points, by Firedrake's interpolation onto them."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import KDTree

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import Expression, Mesh, summed, values_of
from fem_lagrom.fem.internals import assemble_at_points

_REACH = 0.01  # A point may lie this fraction of a cell outside. Firedrake allows half a cell.


class ProbePoints:
    """Distinct `points` in a `mesh`. Each is evaluated on one rank, and known to all of them."""

    def __init__(self, mesh: Mesh, points: Sequence[tuple[float, ...]]) -> None:
        self.points = list(points)
        self._mesh = mesh
        self._comm = mesh.comm
        tolerance = mesh.tolerance
        try:
            self._cloud = fd.VertexOnlyMesh(
                mesh, points, missing_points_behaviour="ignore", tolerance=_REACH
            )
        finally:
            mesh.tolerance = tolerance
        own = values_of(self._cloud.coordinates).reshape(-1, mesh.geometric_dimension)
        self._own = KDTree(points).query(own)[1]
        found = summed(self._comm, np.bincount(self._own, minlength=len(points)))
        if not found.all():
            raise InputError(
                f"The probe at {list(points[found.argmin()])} lies outside the mesh. Move it "
                "inside, or onto the boundary as the mesh has it."
            )

    def evaluator(self, expressions: list[Expression]) -> Callable[[], np.ndarray]:
        """Return a function that gives the present values (expressions, points) of scalars."""
        count = len(expressions)
        if not count:
            return lambda: np.empty((0, len(self.points)))
        space = fd.VectorFunctionSpace(self._cloud, "DG", 0, dim=count)
        interpolation = fd.interpolate(ufl.as_vector(expressions), space)
        result = fd.Function(space)

        def evaluate() -> np.ndarray:
            assemble_at_points(interpolation, result, self._mesh)
            values = np.zeros((count, len(self.points)))
            values[:, self._own] = values_of(result).reshape(-1, count).T
            return summed(self._comm, values)

        return evaluate
