"""Sample fields on a regular grid, for the pictures and the tables of a study."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fem_lagrom.fem.arrays import Function, Mesh, bounding_box, cell_values
from fem_lagrom.fem.fields.elements import broken_element, is_lagrange, shaped_space, tabulate
from fem_lagrom.fem.meshes.geometry import cell_geometry, domain_of
from fem_lagrom.particles.domain import Domain, east_and_north, from_degrees
from fem_lagrom.particles.meshes.cells import CellMesh


class SamplingGrid:
    """A regular grid over a mesh's bounding box, with about `size` points along the longer side.

    In three dimensions it is the plane at half the height. On a sphere it is a map in degrees, and
    any other surface is viewed along its thinnest axis. The `labels` name its `axes`.
    """

    def __init__(self, mesh: Mesh, size: int = 257) -> None:
        self._mesh = mesh
        self._comm = mesh.comm
        domain = domain_of(mesh)
        self._east_and_north = None
        lattice, points, keys = cell_geometry(mesh)
        if domain.radius:
            self.labels = ["longitude", "latitude"]
            self.axes = [np.linspace(-180, 180, size), np.linspace(-90, 90, size // 2 + 1)]
            lon, lat = (plane.ravel() for plane in np.meshgrid(*self.axes, indexing="ij"))
            wanted = from_degrees(lon, lat, domain.radius)
            self._east_and_north = east_and_north(lon, lat)
        else:
            low, high = bounding_box(mesh)
            shown = np.sort(np.argsort(low - high)[: mesh.topological_dimension])
            self.labels = ["xyz"[axis] for axis in shown[:2]]
            self.axes, wanted = _plane(low[shown], high[shown], size)
            if len(shown) < len(low):
                points = points[..., shown]
                # A cell that is seen from its edge has no interior, so it is moved out of the box.
                widths = np.linalg.svd(points - points[:, :1], compute_uv=False)
                is_flat = widths[:, -1] < 1e-6 * widths[:, 0]
                keys[is_flat], points[is_flat] = -1, lattice.nodes + 2 * high[shown] - low[shown]
            domain = Domain()  # The box is the whole of a periodic mesh.
        cells = CellMesh(lattice, points, keys, domain)
        found = cells.find(wanted)
        self._own = found >= 0
        self._cells = found[found >= 0]
        self._refs = np.clip(cells.locate(wanted[self._own], self._cells)[0], 0, 1)
        self._tables: dict[object, np.ndarray] = {}

    def __call__(self, field: Function) -> np.ndarray:
        """Return the values [ix, iy] or [ix, iy, component] on every rank, or NaN off the mesh.

        A vector on a sphere gets its eastward and northward components.
        """
        if not is_lagrange(field.function_space()):
            degree = int(np.max(field.ufl_element().embedded_superdegree))
            space = shaped_space(self._mesh, broken_element(self._mesh, degree), field.ufl_shape)
            field = fd.Function(space).interpolate(field)
        nodal = cell_values(field)[self._cells]
        values = np.full((np.prod(list(map(len, self.axes))), nodal.shape[-1]), -np.inf)
        values[self._own] = np.einsum("np,pnc->pc", self._table(field), nodal)
        self._comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        values[values == -np.inf] = np.nan
        if self._east_and_north is not None and field.ufl_shape == (3,):
            values = np.einsum("pda,pa->pd", self._east_and_north, values)
        return values.reshape(*map(len, self.axes), *((-1,) if field.ufl_shape else ()))

    def _table(self, field: Function) -> np.ndarray:
        """Return the values (nodes, points) of the element's basis functions at the grid points."""
        element = field.ufl_element()
        if element not in self._tables:
            self._tables[element] = tabulate(field.function_space(), self._refs)
        return self._tables[element]


def _plane(low: np.ndarray, high: np.ndarray, size: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the axes of the grid, which are at most two, and its points (count, dimension)."""
    counts = np.maximum(np.rint((size - 1) * (high - low) / (high - low).max()), 16).astype(int) + 1
    axes = list(map(np.linspace, low[:2], high[:2], counts))
    planes = np.meshgrid(*axes, *((low + high) / 2)[2:, None], indexing="ij")
    return axes, np.stack(planes, axis=-1).reshape(-1, len(low))
