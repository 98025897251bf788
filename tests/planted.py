"""A known flow of eddies, planted on the grids of several models, and the error of its reading."""

import warnings

import numpy as np
import xarray as xr

import fem_lagrom as fl
from fem_lagrom.readers.netcdf.reader import read_velocity
from fem_lagrom.readers.options import ReadOptions

RADIUS, CELL = 6_371_000.0, 5_000.0
SPEED, METRES = {"units": "m s-1"}, {"units": "m"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
# Wave vectors with wavelengths of about 20 cells, in general directions.
WAVES = np.array([[0.9, 0.5, -0.3], [-0.4, 0.8, 0.6], [0.3, -0.7, 0.9]]) * 0.3 / CELL


def eddies(points):
    """The velocity n x grad(psi), free of divergence, at points on a plane or on the Earth."""
    is_plane = points.shape[-1] == 2
    if is_plane:
        points = np.concatenate([points, 0 * points[..., :1]], axis=-1)
    gradient = np.cos(points @ WAVES.T + [0.3, 1.1, 2.0]) @ WAVES * CELL
    return (
        np.cross([0, 0, 1.0], gradient)[..., :2] if is_plane else np.cross(unit(points), gradient)
    )


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def on_earth(lon, lat):
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return RADIUS * np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
    )


def lon_lat(points):
    x, y, z = np.moveaxis(unit(points), -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def east_north(points):
    east = unit(np.cross([0, 0, 1.0], points))
    return east, np.cross(unit(points), east)


def compass_components(points):
    return [np.sum(eddies(points) * axis, axis=-1) for axis in east_north(points)]


class Patch:
    """A grid on the Earth whose first axis is turned by so many degrees from east."""

    def __init__(self, turn, lon=20.0, lat=60.0):
        self.origin = on_earth(lon, lat)
        east, north = east_north(self.origin)
        c, s = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        self.axes = c * east + s * north, c * north - s * east

    def points(self, nx, ny, di=0.0, dj=0.0):
        """(ny, nx, 3), at indices that are offset by di and dj."""
        i, j = np.meshgrid(np.arange(nx) + di, np.arange(ny) + dj)
        steps = i[..., None] * self.axes[0] + j[..., None] * self.axes[1]
        return RADIUS * unit(self.origin + CELL * steps)

    def component(self, k, *where):
        return eddies(self.points(*where)) @ self.axes[k]

    def coordinates(self, names, dims, *where):
        lon, lat = lon_lat(self.points(*where))
        first, second = names.split()
        return {first: (dims, lon, EAST), second: (dims, lat, NORTH)}


def plane(nx=24, ny=20, u_at=0.0, v_at=0.0, cell=CELL):
    """The eddies on even axes in metres. Each component may be offset along its own axis."""
    x, y = cell * np.arange(nx), cell * np.arange(ny)
    points = np.stack(np.meshgrid(x, y), axis=-1)
    u_shift, v_shift = CELL * np.diag([u_at, v_at])
    u, v = eddies(points + u_shift)[..., 0], eddies(points + v_shift)[..., 1]
    return xr.Dataset(
        {"u": (("y", "x"), u, SPEED), "v": (("y", "x"), v, SPEED)},
        {"x": ("x", x, METRES), "y": ("y", y, METRES)},
    )


def read(source, **options):
    """The reading, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_velocity(source, ReadOptions(**options))
    return data, [str(each.message) for each in caught if each.category is fl.TransportWarning]


def velocity(data, k=0):
    """Cartesian, at the nodes."""
    layout = data.layout
    planes = [c.array_at(k, dims) for c, dims in zip(data.components, layout.dims, strict=True)]
    return np.einsum("nc,nca->na", layout.to_nodes(planes), layout.directions)


def error(data, k=0):
    """The relative error of the velocity as it was read. Half a cell's shift gives over 0.04."""
    exact = eddies(data.layout.points)
    return np.linalg.norm(velocity(data, k) - exact) / np.linalg.norm(exact)


def assert_read_in_silence(source, tolerance=0.02, **options):
    data, said = read(source, **options)
    assert not said
    assert error(data) < tolerance
    return data
