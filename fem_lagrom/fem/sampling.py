"""Fields at fixed points, through Firedrake's point evaluation."""

import firedrake as fd
import numpy as np

from fem_lagrom.fem.arrays import Function, Mesh, bounding_box

_TOLERANCE = 1e-6  # Of a cell. Firedrake's default, 0.5, accepts points well outside the mesh.


class PointSampler:
    """Values at this rank's own points (n, dimension); NaN at those outside the mesh."""

    def __init__(self, mesh: Mesh, points: np.ndarray) -> None:
        tolerance = mesh.tolerance
        try:
            self._cloud = fd.VertexOnlyMesh(
                mesh,
                np.ascontiguousarray(points),
                missing_points_behaviour="ignore",
                tolerance=_TOLERANCE,
                redundant=False,
            )
        finally:
            mesh.tolerance = tolerance

    def __call__(self, field: Function) -> np.ndarray:
        """(n,) for a scalar field, and (n, components) for a vector."""
        element = fd.FiniteElement("DG", self._cloud.ufl_cell(), 0)
        if field.ufl_shape:
            element = fd.VectorElement(element, dim=field.ufl_shape[0])
        values = fd.Function(fd.FunctionSpace(self._cloud, element)).interpolate(field)
        ordered = fd.Function(fd.FunctionSpace(self._cloud.input_ordering, element)).assign(np.nan)
        ordered.interpolate(values)
        return ordered.dat.data_ro.copy().reshape(-1, *field.ufl_shape)

    @property
    def inside(self) -> np.ndarray:
        return ~np.isnan(self(fd.Constant(1.0)))


class Grid:
    """An even grid over a mesh's bounding box, with about `size` points along the longer side.

    In three dimensions it is the plane halfway up.
    """

    def __init__(self, mesh: Mesh, size: int = 257) -> None:
        low, high = bounding_box(mesh)
        self._comm = mesh.comm
        counts = np.maximum(np.rint((size - 1) * (high - low) / (high - low).max()), 16) + 1
        self.axes = [np.linspace(a, b, int(n)) for a, b, n in zip(low, high, counts, strict=True)][
            :2
        ]
        planes = np.meshgrid(*self.axes, *((low + high) / 2)[2:, None], indexing="ij")
        points = np.stack(planes, axis=-1).reshape(-1, len(low))
        self._sampler = PointSampler(mesh, points if self._comm.rank == 0 else points[:0])

    def __call__(self, field: Function) -> np.ndarray:
        """field[ix, iy] or field[ix, iy, component], on every rank."""
        values = self._comm.bcast(self._sampler(field))
        return values.reshape(*map(len, self.axes), *field.ufl_shape)
