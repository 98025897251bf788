"""Unstructured meshes: their cells are found by convention or by geometry, never by name."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from planted import (
    CELL,
    EAST,
    METRES,
    NORTH,
    SPEED,
    Patch,
    assert_read_in_silence,
    compass_components,
    eddies,
    error,
    lon_lat,
    on_earth,
    read,
    velocity,
)
from scipy.spatial import ConvexHull, Delaunay

import fem_lagrom as fl
from fem_lagrom.transport.chart import chart_of
from fem_lagrom.transport.pictures.canvas import canvas_of

N = 16
POINTS = Patch(30).points(N, N).reshape(-1, 3)
NUMBERS = np.arange(N * N).reshape(N, N)
QUADS = np.stack([NUMBERS[:-1, :-1], NUMBERS[:-1, 1:], NUMBERS[1:, 1:], NUMBERS[1:, :-1]], -1)
QUADS = QUADS.reshape(-1, 4)
TRIANGLES = np.concatenate([QUADS[:, :3], QUADS[:, [0, 2, 3]]])
CENTRES = POINTS[TRIANGLES].mean(axis=1)


def at(points, dim):
    components = zip("uv", compass_components(points), strict=True)
    return {name: (dim, values, SPEED) for name, values in components}


def placed(points, dim, names="lon lat"):
    units = (EAST, NORTH)
    return {n: (dim, v, u) for n, v, u in zip(names.split(), lon_lat(points), units, strict=True)}


def unmarked(first=1):
    table = {"corners": (("three", "cell"), TRIANGLES.T + first)}
    return xr.Dataset(at(POINTS, "node") | placed(POINTS, "node") | table)


def beside_other_tables():
    """As FVCOM, whose table of neighbours has the same shape as its table of nodes."""
    mesh = Delaunay(np.column_stack(lon_lat(POINTS)) * [0.5, 1])
    sides = np.linalg.norm(np.diff(POINTS[mesh.simplices[:, [0, 1, 2, 0]]], axis=1), axis=2)
    kept = sides.max(axis=1) < 1.5 * CELL
    renumbered = np.append(np.where(kept, np.cumsum(kept), 0), 0)
    centres = POINTS[mesh.simplices[kept]].mean(axis=1)
    tables = {
        "around": (("cell", "three"), renumbered[mesh.neighbors[kept]]),
        "corners": (("cell", "three"), mesh.simplices[kept] + 1),
    }
    places = placed(centres, "cell", "lonc latc") | placed(POINTS, "node")
    return xr.Dataset(tables | at(centres, "cell") | places)


def ugrid(order="lat lon"):
    about = {"face_node_connectivity": "corners", "node_coordinates": order}
    return unmarked(0).assign(mesh=((), 0, about | {"cf_role": "mesh_topology"}))


def with_an_unused_first_node():
    """Its numbers start at 1 although it counts from 0."""
    data = ugrid()
    return data.isel(cell=(TRIANGLES > 0).all(axis=1) & (TRIANGLES < N * N - 1).all(axis=1))


def mixed_cells(padding):
    """As TUFLOW: the velocity's dimension has the cells' size, but another name."""
    halves = np.concatenate([QUADS[:50, :3], QUADS[:50, [0, 2, 3]]])
    fourth = halves[:, 2] + 1 if padding == "repeat" else np.full(len(halves), padding)
    table = np.concatenate([np.column_stack([halves + 1, fourth]), QUADS[50:] + 1])
    centres = np.concatenate([POINTS[halves].mean(axis=1), POINTS[QUADS[50:]].mean(axis=1)])
    table = {"cell_node": (("cell", "four"), table)}
    return xr.Dataset(table | at(centres, "cell3d") | placed(POINTS, "node", "node_X node_Y"))


def with_bounds():
    """As ICON: radians, and each cell with its own copy of its corners."""
    noise = np.random.default_rng(1).normal(0, 1e-8, (2, *TRIANGLES.shape))
    data = xr.Dataset(at(CENTRES, "ncells"))
    corners = np.radians(lon_lat(POINTS[TRIANGLES])) + noise
    for name, middle, bounds in zip(("clon", "clat"), lon_lat(CENTRES), corners, strict=True):
        data[name] = "ncells", np.radians(middle), {"units": "radian", "bounds": f"{name}_b"}
        data[f"{name}_b"] = ("ncells", "vertices"), bounds
    return data


def voronoi():
    """As MPAS: radians with no unit, and the triangles between the cells' centres."""
    lon, lat = np.radians(lon_lat(POINTS))
    u, v = compass_components(POINTS)
    table = np.concatenate([TRIANGLES + 1, [[1, 2, 0], [2, 0, 0]]])  # Two lie on the boundary.
    variables = {"lonCell": ("nCells", lon), "latCell": ("nCells", lat)}
    variables["cellsOnVertex"] = ("nVertices", "vertexDegree"), table
    speed = {"units": "m s^{-1}"}
    variables |= {"uZonal": ("nCells", u, speed), "uMeridional": ("nCells", v, speed)}
    return xr.Dataset(variables, attrs={"on_a_sphere": "YES"})


def with_one_vector():
    """As SCHISM."""
    data = unmarked()
    vector = np.stack([data.u, data.v], axis=-1)
    return data.drop_vars(["u", "v"]).assign(hvel=(("node", "two"), vector, SPEED))


MESHES = {
    "an unmarked table from 1": unmarked,
    "an unmarked table from 0": lambda: unmarked(0),
    "beside a table of neighbours": beside_other_tables,
    "UGRID with latitude first": ugrid,
    "UGRID with an unused first node": with_an_unused_first_node,
    "a file for the mesh": lambda: [ugrid()[["u", "v"]], ugrid().drop_vars(["u", "v"])],
    "padded with 0": lambda: mixed_cells(0),
    "padded with a large number": lambda: mixed_cells(999_999),
    "padded by repeating": lambda: mixed_cells("repeat"),
    "a wrong start_index": lambda: ugrid().assign(
        corners=ugrid().corners.assign_attrs(start_index=1)
    ),
    "a table with a time dimension": lambda: (
        unmarked().expand_dims(time=2).assign_coords(time=("time", [0, 1], {"units": "s"}))
    ),
    "bounds": with_bounds,
    "Voronoi cells": voronoi,
    "one vector variable": with_one_vector,
}


@pytest.mark.parametrize("name", MESHES)
def test_a_planted_flow_is_read_back(name):
    data = assert_read_in_silence(MESHES[name](), tolerance=0.03)
    assert data.layout.areas().sum() == pytest.approx((CELL * (N - 1)) ** 2, rel=0.01)


@pytest.mark.parametrize(("name", "when_dry"), [("wet_nodes", 0), ("dryFlagNode", 1)])
def test_dry_nodes_are_missing(name, when_dry):
    is_dry = np.arange(N * N) < 20
    data = read(unmarked().assign({name: ("node", np.where(is_dry, when_dry, 1 - when_dry))}))[0]
    assert np.array_equal(np.isnan(data.components[0].array_at(0, ["node"])), is_dry)


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_a_node_with_no_place_is_left_out():
    data = unmarked()
    data = data.assign(lon=data.lon.where(data.node > 0))
    result = fl.gridded_ftle(data, 1.0, diagnostic="ile")
    assert np.flatnonzero(result.ile.isnull()).tolist() == [0]
    canvas = canvas_of(chart_of(result)[0])
    assert np.isfinite([canvas.x, canvas.y]).all() and np.isfinite(canvas.aspect)
    assert all(np.isfinite(line).all() for line in fl.ridges(result))
    refined = fl.gridded_ftle(data, 1.0, diagnostic="ile", refine=2)
    assert np.nanmedian(refined.ile) == pytest.approx(np.nanmedian(result.ile), rel=0.2)


def test_a_table_by_name():
    data = unmarked().assign(half=(("some", "three"), TRIANGLES[: len(QUADS)] + 1))
    area = read(data, connectivity="half")[0].layout.areas().sum()
    assert area == pytest.approx((CELL * (N - 1)) ** 2 / 2, rel=0.01)
    with pytest.raises(fl.InputError, match="Did you mean 'corners'"):
        read(data, connectivity="corner")


def test_scattered_points_are_triangulated_around_their_bay():
    is_kept = ~((NUMBERS // N > 3) & (np.abs(NUMBERS % N - 7.5) < 4)).ravel()
    scattered = unmarked().drop_vars("corners").isel(node=is_kept)
    with pytest.raises(fl.InputError, match="connectivity='delaunay'"):
        read(scattered)
    data, said = read(scattered, connectivity="delaunay")
    assert not said
    assert error(data) < 1e-9
    water = 15 * 15 - 9 * 12
    assert water < data.layout.areas().sum() / CELL**2 < water + 15


def test_velocity_on_edges_or_in_stacked_layers_is_refused():
    on_edges = {name: ("edge", np.ones(700), SPEED | {"mesh": "mesh"}) for name in "uv"}
    with pytest.raises(fl.InputError, match="neither on the nodes nor on the faces"):
        read(ugrid().assign(on_edges))
    with pytest.raises(fl.InputError, match="one layer"):
        read(unmarked().assign({name: ("all", np.ones(1350), SPEED) for name in "uv"}))


def test_the_seam_of_a_periodic_mesh_is_left_out():
    seam = np.column_stack([NUMBERS[:-1, -1], NUMBERS[:-1, 0], NUMBERS[1:, 0]])
    points = CELL * np.column_stack([NUMBERS.ravel() % N, NUMBERS.ravel() // N])
    data = xr.Dataset({"nv": (("cell", "three"), np.concatenate([TRIANGLES, seam]))})
    for k in (0, 1):
        data["xy"[k]] = "node", points[:, k], METRES
        data["uv"[k]] = "node", eddies(points)[:, k], SPEED
    data, said = read(data)
    assert "seam" in said[0]
    assert data.layout.areas().sum() == pytest.approx((CELL * (N - 1)) ** 2)


def test_east_and_north_on_a_projected_mesh():
    """Far from the central meridian, north is turned by that meridian's distance from the axis."""
    crs = pyproj.CRS(3413)
    lon, lat = lon_lat(POINTS)
    x, y = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform(lon, lat)
    about = SPEED | {"grid_mapping": "crs"}
    data = unmarked().drop_vars(["lon", "lat"]).assign(crs=((), 0, crs.to_cf()))
    data = data.assign(x=("node", x, METRES), y=("node", y, METRES))
    data["u"] = "node", 0 * x, about | {"standard_name": "eastward_sea_water_velocity"}
    data["v"] = "node", 1 + 0 * x, about
    data = read(data)[0]
    to_pole = -np.column_stack([x, y]) / np.hypot(x, y)[:, None]
    assert velocity(data) == pytest.approx(to_pole, abs=1e-5)
    assert pyproj.CRS(data.attributes()["crs_wkt"]).to_epsg() == 3413


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
@pytest.mark.parametrize("dim", ["node", "cell"])
def test_zeros_below_the_sea_floor_are_land(dim):
    points, middle = (POINTS if dim == "node" else CENTRES), on_earth(*lon_lat(POINTS.mean(0)))
    is_rock = xr.DataArray(np.linalg.norm(points - middle, axis=1) < 4 * CELL, dims=dim)
    data = unmarked().assign(at(points, dim))
    data = data.assign({name: data[name].where(~is_rock, 0.0) for name in "uv"})
    is_land = fl.gridded_ftle(data, 1.0, diagnostic="ile").ile.isnull().values
    distances = np.linalg.norm(POINTS - middle, axis=1) / CELL
    assert is_land[distances < 2.5].all()
    assert not is_land[distances > 4].any()


def globe(count=1500):
    """A mesh with values on its cells, which turns at 20 m/s about the axis through 0 N, 0 E."""
    k = np.arange(count) + 0.5
    lon = 180 * (1 + np.sqrt(5)) * k % 360
    lat = np.degrees(np.arcsin(1 - 2 * k / count))
    lat[[0, -1]] = 90, -90
    nodes = on_earth(lon, lat)
    triangles = ConvexHull(nodes).simplices
    x, y = np.radians(lon_lat(nodes[triangles].mean(axis=1)))
    return xr.Dataset(
        {
            "u": ("cell", -20 * np.sin(y) * np.cos(x), SPEED),
            "v": ("cell", 20 * np.sin(x), SPEED),
            "corners": (("cell", "three"), triangles),
            "lon": ("node", lon, EAST),
            "lat": ("node", lat, NORTH),
        }
    )


def test_vectors_on_cells_keep_their_direction_at_a_pole():
    data = read(globe())[0]
    points = data.layout.points
    exact = 20 * np.cross([1, 0, 0], points) / np.linalg.norm(points[0])
    assert velocity(data) == pytest.approx(exact, abs=0.1)


def test_a_pole_is_one_seed():
    data = globe()
    data["u"] = data.u + 10  # This shears the flow.
    ftle = fl.FTLE(86_400).compute(fl.open_flow(data), 0)
    refined = fl.FTLE(86_400, resolution=2).compute(fl.open_flow(data), 0)
    for node, row in ((0, -1), (-1, 0)):
        on_pole = refined.ftle.isel(lat=row).values
        assert np.ptp(on_pole) == 0
        assert on_pole[0] == pytest.approx(float(ftle.ftle[node]), abs=0.3 * float(ftle.ftle.max()))


@pytest.mark.parametrize("velocity_dim", ["node", "cell"])
@pytest.mark.parametrize(
    ("name", "dim", "wet", "dry"),
    [
        ("wetdry_elem", "cell", 0, 1),
        ("dryFlagNode", "node", 0, 1),
        ("wet_cells", "cell", 1, 0),
        ("mesh2d_waterdepth", "cell", 2.5, 0),
    ],
)
@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_ground_that_falls_dry_flags_its_particles(velocity_dim, name, dim, wet, dry):
    places = {"node": POINTS, "cell": CENTRES}
    middle = POINTS.mean(axis=0)
    is_flat = np.linalg.norm(places[dim] - middle, axis=1) < 2 * CELL
    clock = {"time": ("time", np.arange(12.0), {"units": "s"})}
    values = np.where(is_flat & (np.arange(12)[:, None] > 7), dry, wet)
    flags = xr.Dataset({name: (("time", dim), values)}, clock)
    data = unmarked().assign(at(places[velocity_dim], velocity_dim))
    data = data.assign({c: data[c].expand_dims(time=12) for c in "uv"}).assign_coords(clock)
    points = np.column_stack(lon_lat(np.array([middle, POINTS[2 * N + 2]])))
    for source in (data.merge(flags), [data, flags]):
        reasons = fl.trajectories(fl.open_flow(source), points, 11, every=1).reason.values
        assert not reasons[0, :5].any()
        assert reasons[0, -1]
        assert not reasons[1].any()


def test_a_concave_face_is_cut_without_overlap():
    about = {"cf_role": "face_node_connectivity", "start_index": 0}
    x = "node", [0.0, 2, 4, 2], {"units": "m"}
    y = "node", [0.0, 1, 0, 3], {"units": "m"}
    speed = "node", np.ones(4), {"units": "m/s"}
    dart = (("face", "corner"), [[0, 1, 2, 3]], about)
    data = xr.Dataset({"u": speed, "v": speed, "faces": dart}, {"x": x, "y": y})
    assert read(data)[0].layout.areas().sum() == pytest.approx(4)
