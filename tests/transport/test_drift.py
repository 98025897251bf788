"""Coasts, winds, gaps in time and random walks, against motions that are known exactly."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from oceans import DAY, DEGREE, EAST, NORTH, SPEED, invoke, lon_lat, mesh_file
from scipy.spatial import ConvexHull
from scipy.stats import chisquare

import fem_lagrom as fl
from fem_lagrom.core.times import interpolation_matrix
from fem_lagrom.particles.domain import to_degrees
from fem_lagrom.particles.grids.grid import grid_triangles
from fem_lagrom.transport.flows.sampling import flow_arrays

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
AXIS = np.linspace(-3, 3, 25)
CLOUD = 80_000  # The variance of so many particles has a standard error of 0.5%.


def days(values):
    return "time", np.array(values, float), {"units": "days since 2021-06-01"}


def even_flow(east, north, time=None, axis=AXIS):
    return lon_lat(lambda *_: (east, north), axis, axis, time or days(range(11)))


def on_plane(axis, u, v):
    return xr.Dataset({"u": (("x", "y"), u), "v": (("x", "y"), v)}, {"x": axis, "y": axis})


@pytest.mark.parametrize("copies", [1, 100])
def test_a_lone_particle_and_a_crowd_follow_the_same_exact_path(copies):
    """With u = t x / 10 and v = -t y / 10, x grows as exp(t^2 / 20). Frames are cubic in time."""
    grid = xr.Dataset(coords={"time": np.arange(6.0), "y": AXIS, "x": AXIS})
    rate = grid.time / 10 + 0 * grid.y + 0 * grid.x
    flow = fl.open_flow(grid.assign(u=rate * grid.x, v=-rate * grid.y))
    paths = fl.trajectories(flow, [[0.5, 2.0]] * copies, 4.0, every=2.0, steps=80)
    growth = np.exp(np.array([0, 4, 16]) / 20)
    assert paths.x.values[-1] == pytest.approx(0.5 * growth, rel=1e-7)
    assert paths.y.values[-1] == pytest.approx(2.0 / growth, rel=1e-7)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize("steps", [None, 1])
def test_a_beached_particle_stays_at_the_coast(interpolation, steps):
    """Land starts after 1 E. The second particle starts one cell from it, and is afloat."""
    sea = even_flow(0.4, 0.0)
    currents = fl.open_flow(sea.where(sea.lon < 1.1), interpolation=interpolation)
    flow = currents + 0.03 * fl.open_flow(even_flow(12.0, 0.0, axis=2 * AXIS))
    paths = fl.trajectories(flow, [[0, 0], [0.8, 0]], "10d", every="5d", steps=steps)
    assert paths.reason.values.tolist() == [[0, 2, 2]] * 2
    assert paths.lon.values[:, 1:] == pytest.approx(1.0, abs=0.03)


def test_a_wind_does_not_open_the_coast_of_a_mesh():
    """The channel's east end is open. The wind, on a finer grid, blows across its north bank."""
    x, y = np.meshgrid(np.linspace(0, 4, 41), np.linspace(0, 1, 11), indexing="ij")
    places = np.column_stack([x.ravel(), y.ravel()])
    speeds = np.full(x.size, 0.3), np.zeros(x.size)
    mesh = mesh_file(places, grid_triangles(x.shape), *speeds, (EAST, NORTH), ("lon", "lat"))
    wind = even_flow(0.0, 10.0, days([0]), np.linspace(-1, 5, 121))
    flow = 0.03 * fl.open_flow(wind) + fl.open_flow(mesh)
    paths = fl.trajectories(flow, [[1.5, 0.5], [3.9, 0.2]], "10d")
    assert paths.reason.values[:, -1].tolist() == [2, 1]
    assert [paths.lon[0, -1], paths.lat[0, -1]] == pytest.approx([2.0, 1.0], abs=2e-3)


def test_interpolation_in_time_is_cubic_and_bounded_on_any_spacing():
    times = np.cumsum(np.repeat([24.0, 1, 3, 0.1, 6], [6, 30, 10, 80, 8]))
    wanted = np.linspace(times[0], times[-1], 5000)
    near, weights = interpolation_matrix(times, wanted)
    assert weights @ times[near] ** 3 == pytest.approx(wanted**3)
    assert np.abs(weights).sum(axis=1).max() < 1.64  # Even frames reach 1.63, at their ends.


def test_hourly_frames_after_daily_ones_give_no_false_current():
    hours = np.r_[np.arange(-120.0, 0, 24), np.arange(121.0)]
    time = ("time", hours, {"units": "hours since 2021-06-01"})
    tide = lon_lat(lambda t, *_: ((t > 0) * np.sin(t / 2), 0.05), AXIS, AXIS, time)
    path = fl.trajectories(fl.open_flow(tide), [0, 0], "4d", -48, every="1h")
    speeds = np.abs(np.diff(path.lon[0])) * DEGREE / 3600
    assert speeds[:48].max() < 0.1
    assert speeds.max() == pytest.approx(1, abs=0.02)
    assert not path.reason.any()


@pytest.mark.parametrize("kind", ["left out", "empty", "in the wind", "in a solver's files"])
def test_missing_frames_flag_paths_and_fields(kind, tmp_path):
    whole = even_flow(0.1, 0.0)
    is_kept = (whole.time < 4.5) | (whole.time > 6.5)
    data = whole.where(is_kept, drop=kind != "empty")
    flow = fl.open_flow(data)
    if kind == "in the wind":
        flow = fl.open_flow(whole) + 0.03 * flow
    elif kind == "in a solver's files":
        points = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
        frames = np.full((9, *points.shape), 0.01)
        cells = grid_triangles((25, 25))
        np.savez(tmp_path / "a.npz", points=points, cells=cells, t=data.time, u=frames)
        flow = fl.open_flow(tmp_path / "a.npz")
    else:
        assert not fl.trajectories(fl.open_flow(data, gaps="bridge"), [0, 0], 10).reason.any()
    paths = fl.trajectories(flow, [[0, 0]] * 2, 3, [2, 7], every=1)
    assert paths.reason.values.tolist() == [[0, 0, 0, 4], [0, 0, 0, 0]]
    series = fl.FTLE(2).compute(flow, 2, every=1)
    assert ((series.reason & 4) > 0).values.reshape(7, -1).mean(axis=1).tolist() == [
        0,
        1,
        1,
        1,
        1,
        0,
        0,
    ]
    assert fl.ILE().compute(flow, 5).escaped.all()
    assert fl.LAVD(-2).compute(flow, 8).escaped.all()


@pytest.mark.parametrize(("period", "reason"), [(10, 0), (2, 4)])
def test_frames_that_do_not_follow_the_flow_are_flagged(period, reason):
    swaying = lon_lat(lambda t, *_: (0.1 * np.cos(2 * np.pi * t / period), 0.01), AXIS, AXIS)
    with pytest.warns(fl.TransportWarning, match="too far for a horizon"):
        assert fl.trajectories(fl.open_flow(swaying), [0, 0], 2, 4).reason[0, -1] == reason


def test_default_steps_follow_any_number_of_turns():
    x, y = np.meshgrid(AXIS, AXIS, indexing="ij")
    result = fl.FTLE(300.0, region=(-1, 1, -1, 1)).compute(fl.open_flow(on_plane(AXIS, -y, x)))
    assert result.steps == 2 * 300 * 12
    x, y = fd.SpatialCoordinate(fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1))
    path = fl.trajectories(fl.PrescribedFlow(fd.as_vector([-y, x])), [0.5, 0], 100, every=100)
    assert [path.x[0, -1], path.y[0, -1]] == pytest.approx(
        [np.cos(100) / 2, np.sin(100) / 2], abs=0.01
    )


def test_a_constant_wind_and_that_of_one_station():
    currents = fl.open_flow(even_flow(0.1, 0.0))
    hours = ("time", np.arange(241.0), {"units": "hours since 2021-06-01"})
    station = lon_lat(lambda t, *_: (0, t / 24), np.ones(1), np.ones(1), hours)
    for flow in (
        currents + 0.03 * np.array([0, 5]),
        currents - (0, -0.15),
        0.03 * fl.open_flow(station) + currents,
    ):
        path = fl.trajectories(flow, [0, 0], "10d")
        assert path.lat[0, -1] == pytest.approx(1.5 * DAY / DEGREE)
        assert path.lon[0, -1] == pytest.approx(DAY / DEGREE, rel=1e-3)
    broken = fl.open_flow(station.where(abs(station.time - 130) > 5))
    path = fl.trajectories(currents + 0.03 * broken, [0, 0], "10d", every="5d")
    assert path.reason.values.tolist() == [[0, 0, 4]]
    with pytest.raises(fl.InputError, match="one station"):
        fl.trajectories(fl.open_flow(station), [1, 1], "1d")


def test_a_sum_on_two_calendars_names_the_option():
    julian = even_flow(0.1, 0.0)
    julian.time.attrs["calendar"] = "julian"
    with pytest.raises(fl.InputError, match="calendar"):
        fl.open_flow(julian) + fl.open_flow(even_flow(0.0, 5.0))


def test_a_continuous_release_takes_about_as_many_steps_as_a_single_one():
    flow = fl.open_flow(even_flow(0.1, 0.0))
    starts = np.random.default_rng(0).uniform(0, 5, 3000)
    reports = []
    paths = fl.trajectories(flow, np.zeros((3000, 2)), 5, starts, every=1, progress=reports.append)
    assert paths.lon.values[:, -1] == pytest.approx(0.5 * DAY / DEGREE)
    assert len(reports) < 200


def sea_at_60_north(kind):
    """A slow current on each kind of grid, around 0 E, 60 N."""
    if kind == "lon-lat":
        return lon_lat(lambda *_: (1e-9, 0), 4 * AXIS, 60 + 2 * AXIS, days([0]))
    if kind == "global":
        return lon_lat(
            lambda *_: (1e-9, 0), np.arange(0, 360.0, 5), np.arange(-90, 91.0, 5), days([0])
        )
    if kind == "curvilinear":
        i, j = np.meshgrid(AXIS, AXIS)
        places = {
            "lon": (("j", "i"), 4 * i + j, EAST),
            "lat": (("j", "i"), 60 + 3 * np.sinh(j / 2) + i / 2, NORTH),
        }
        ways = {"u": "eastward", "v": "northward"}
        about = {
            n: SPEED | {"standard_name": f"{way}_sea_water_velocity"} for n, way in ways.items()
        }
        return xr.Dataset({n: (("j", "i"), 1e-9 + 0 * i, about[n]) for n in ways}, places)
    points = np.random.default_rng(0).normal(size=(2000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    speeds = np.full((2, 2000), 1e-9)
    triangles = ConvexHull(points).simplices
    return mesh_file(to_degrees(points), triangles, *speeds, (EAST, NORTH), ("lon", "lat"))


@pytest.mark.parametrize("kind", ["lon-lat", "global", "curvilinear", "mesh"])
def test_a_cloud_on_the_globe_spreads_as_2_k_t(kind):
    flow = fl.open_flow(sea_at_60_north(kind))
    cloud = np.tile([0.0, 60.0], (CLOUD, 1))
    paths = fl.trajectories(flow, cloud, "10d", every="5d", diffusivity=1000, steps=2)
    east = DEGREE * paths.lon[:, 1:] * np.cos(np.radians(paths.lat[:, 1:]))
    north = DEGREE * (paths.lat[:, 1:] - 60)
    for distances in (east, north):
        assert distances.var("trajectory").values == pytest.approx([1e4 * DAY, 2e4 * DAY], rel=0.02)
    assert not paths.reason.any()


def test_a_walk_is_brownian_between_each_particles_own_times():
    flow = fl.open_flow(on_plane(AXIS, *np.zeros((2, 25, 25))))
    starts = np.random.default_rng(1).uniform(0, 1, CLOUD)

    def paths(seed, count=CLOUD):
        options = {"every": 0.4, "diffusivity": 0.01, "steps": 2, "seed": seed}
        return fl.trajectories(flow, np.zeros((count, 2)), 1, starts[:count], **options).x.values

    x = paths(0)
    assert np.diff(x).var(axis=0) == pytest.approx([0.008, 0.008, 0.004], rel=0.02)
    assert x[:, -1].var() == pytest.approx(0.02, rel=0.02)
    assert np.array_equal(paths(1, 5), paths(1, 5))
    assert not np.array_equal(paths(1, 5), paths(2, 5))


def basin(kind, folder):
    """A gyre in the unit square. Its walls are land, the grid's edges, or those of a mesh."""
    if kind == "finite elements":
        x, y = fd.SpatialCoordinate(fd.UnitSquareMesh(8, 8))
        return fl.PrescribedFlow(
            fd.as_vector([x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x)])
        )
    axis = np.arange(-2, 19) / 16 if kind == "land" else np.arange(17) / 16
    x, y = np.meshgrid(axis, axis, indexing="ij")
    u = np.where(np.maximum(abs(x - 0.5), abs(y - 0.5)) > 0.5, np.nan, x * (1 - x) * (1 - 2 * y))
    v = -u.T
    if kind in ("land", "edges"):
        return fl.open_flow(on_plane(axis, u, v))
    points = np.column_stack([x.ravel(), y.ravel()])
    if kind == "mesh":
        return fl.open_flow(mesh_file(points, grid_triangles(x.shape), u.ravel(), v.ravel()))
    frames = [np.column_stack([u.ravel(), v.ravel()])]
    np.savez(folder / "a.npz", points=points, cells=grid_triangles(x.shape), u=frames, t=[0])
    return fl.open_flow(folder / "a.npz")


@pytest.mark.parametrize("kind", ["land", "edges", "mesh", "solver", "finite elements"])
def test_a_well_mixed_cloud_stays_uniform(kind, tmp_path):
    cloud = np.random.default_rng(1).uniform(size=(10_000, 2))
    paths = fl.trajectories(basin(kind, tmp_path), cloud, 2, every=2, diffusivity=0.02, steps=40)
    end = paths.isel(obs=-1)
    assert not end.reason.any()
    assert np.corrcoef(end.x, cloud[:, 0])[0, 1] < 0.6
    edges = np.array([0, 0.02, 0.1, 0.5, 0.9, 0.98, 1])  # Errors would gather along the walls.
    counts = np.histogram2d(end.x, end.y, [edges, edges])[0]
    assert counts.sum() > 9950
    expected = counts.sum() * np.outer(np.diff(edges), np.diff(edges))
    assert chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-3


def test_a_walk_leaves_by_an_open_edge_and_does_not_cross_a_dyke():
    x, _ = np.meshgrid(AXIS, AXIS, indexing="ij")
    flow = fl.open_flow(on_plane(AXIS, np.where(x == 2, np.nan, 0.0), 0.01 + 0 * x))
    paths = fl.trajectories(flow, [[2.5, 0]] * 500, 1, every=0.25, diffusivity=0.5, steps=4)
    assert paths.x.min() > 2.24
    assert set(paths.reason.values[:, -1]) == {0, 1}


def test_the_command_adds_a_constant_wind_and_a_walk_until_a_common_end(tmp_path):
    even_flow(0.1, 0.0).to_netcdf(tmp_path / "sea.nc")
    (tmp_path / "points.csv").write_text("lon,lat,time\n0,0,2021-06-01\n0,0,2021-06-05T12:00\n")
    line = ["paths", tmp_path / "sea.nc", "--points", tmp_path / "points.csv", "--add=0.03*0,5"]
    invoke(*line, "--end=2021-06-10", "--diffusivity=0.01", "--seed=3", "--out", tmp_path / "p.nc")
    end = xr.load_dataset(tmp_path / "p.nc").isel(obs=-1)
    assert (end.time == np.datetime64("2021-06-10")).all()
    misses = np.abs(DEGREE * end.lat.values - 0.15 * DAY * np.array([9, 4.5]))
    assert 1 < misses.max() < 600  # The walk's standard deviation is at most 125 m.
    assert (end.diffusivity, end.seed) == (0.01, 3)


def test_snapshots_leave_out_places_and_times_that_have_no_data():
    sea = even_flow(0.1, 0.0)
    cloudy = sea.where((sea.time != 3) | (sea.lon < 2.1))
    arrays = flow_arrays(fl.open_flow(cloudy), None, None, None)
    assert to_degrees(arrays.points)[:, 0].max() == pytest.approx(2)
    assert np.linalg.norm(arrays.velocities, axis=2) == pytest.approx(0.1)
    with pytest.raises(fl.InputError, match="Frames are missing around 2021-06-06"):
        flow_arrays(fl.open_flow(sea.drop_isel(time=[4, 5])), [2, 5], None, None)


@pytest.mark.parametrize("is_plane", [False, True])
def test_saved_paths_and_fields_keep_the_rules_of_cf(is_plane, tmp_path):
    """These are the rules of CF-1.8 by which the IOOS compliance checker judges such files."""
    sea = even_flow(
        0.1, 0.0, ("time", np.arange(0, 240.0, 6), {"units": "hours since 2021-6-1 06"})
    )
    if is_plane:
        sea = sea.rename(lon="x", lat="y")
        sea = sea.assign_coords({name: (name, 100 * AXIS, {"units": "km"}) for name in "xy"})
    flow = fl.open_flow(sea)
    fl.trajectories(flow, [0, 0], "3d").to_netcdf(tmp_path / "paths.nc")
    fl.FTLE("3d").compute(flow, every="5d").to_netcdf(tmp_path / "field.nc")
    for name in ("paths.nc", "field.nc"):
        assert xr.load_dataset(tmp_path / name).time.min() == np.datetime64("2021-06-01T06")
        saved = xr.load_dataset(tmp_path / name, decode_cf=False)
        assert saved.title and saved.history
        assert saved.reason.flag_masks.dtype == saved.reason.dtype
        assert len(saved.reason.flag_masks) == len(saved.reason.flag_meanings.split())
        for key, variable in saved.variables.items():
            assert {"long_name", "standard_name"} & set(variable.attrs), key
            assert "axis" not in variable.attrs or "standard_name" in variable.attrs, key
            assert key not in saved.dims or "_FillValue" not in variable.attrs, key


def test_paths_without_dates_do_not_claim_cf():
    paths = fl.trajectories(fl.open_flow(even_flow(0.1, 0.0), time_unit="days"), [0, 0], 1)
    assert "Conventions" not in paths.attrs
    assert paths.time.attrs == {"long_name": "time", "units": "days"}
