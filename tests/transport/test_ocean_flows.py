"""Sums, paths, snapshots and edges of gridded flows, against motions that are known exactly."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from helpers import SAMPLES
from oceans import DAY, DEGREE, EAST, NORTH, RADIUS, SPEED, invoke, lon_lat, mesh_file
from PIL import Image
from scipy.spatial import ConvexHull, Delaunay

import fem_lagrom as fl
from fem_lagrom.particles.domain import east_and_north, from_degrees, to_degrees
from fem_lagrom.particles.grids.grid import grid_triangles
from fem_lagrom.readers.netcdf.layouts.fold import find_fold
from fem_lagrom.transport.chart import chart_of
from fem_lagrom.transport.pictures.canvas import canvas_of

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")


def strain(rate, centre=0.0):
    """Its FTLE on the equator is this rate a day."""
    return lambda t, lon, lat: (rate * DEGREE / DAY * (lon - centre), -rate * DEGREE / DAY * lat)


def trusted(result):
    values = result[result.diagnostic].where(result.escaped == 0).values
    assert np.isfinite(values).sum() >= 20
    return values[np.isfinite(values)]


def currents_and_wind(wind_points=7):
    """The wind has its own grid, longitudes, names and clock, and grows with time."""
    currents = lon_lat(strain(0.1, -70), np.linspace(-71, -69, 21), np.linspace(-1, 1, 21))
    hours = ("time", np.arange(0, 300.0, 6), {"units": "hours since 2021-05-31"})
    axis = np.linspace(-1.5, 1.5, wind_points)
    wind = lon_lat(
        lambda t, lon, lat: [(t / 24 - 1) * part for part in strain(1.0, 290)(t, lon, lat)],
        290 + axis,
        axis[::-1],
        hours,
        ("u10", "v10"),
    )
    return currents, wind


@pytest.mark.parametrize(("wind_points", "result_points"), [(7, 21), (61, 61)])
def test_currents_plus_a_share_of_the_wind(wind_points, result_points):
    """The strain is 0.1 + 0.03 t a day, whose mean from day 1 to day 3 is 0.16."""
    currents, wind = map(fl.open_flow, currents_and_wind(wind_points))
    total = currents + 0.03 * wind
    assert total.span == pytest.approx((0, 10))
    result = fl.FTLE("2d").compute(total, "2021-06-02")
    assert result.sizes["lon"] == result_points  # The finer grid carries the sum.
    assert trusted(result) == pytest.approx(0.16, rel=1e-3)
    assert result.input_sum == "1 * (u, v) + 0.03 * (u10, v10)"
    other_order = fl.FTLE("2d").compute(wind * 0.03 + currents, "2021-06-02")
    assert 24 * trusted(other_order) == pytest.approx(0.16, rel=1e-3)
    assert trusted(fl.ILE().compute(currents - 0.01 * wind, 5)) == pytest.approx(0.05, rel=1e-2)


def test_a_sum_is_flagged_where_a_term_has_no_data_and_refused_where_it_cannot_be_formed():
    currents, wind = currents_and_wind()
    sea = fl.open_flow(currents.where(currents.lat < 0.65))
    result = fl.FTLE("1h").compute(sea + 0.03 * fl.open_flow(wind.sel(lon=slice(289.4, None))))
    assert result.ftle.sel(lat=slice(0.65, 1)).isnull().all()
    assert (result.reason.sel(lat=0, lon=slice(-70.95, -70.55)) == 4).all()
    assert not result.reason.sel(lat=0, lon=slice(-70.25, -69.25)).any()
    plane = xr.Dataset({n: (("y", "x"), np.eye(3)) for n in "uv"}, {"x": [0, 1, 2], "y": [0, 1, 2]})
    for other, message in [
        (wind.assign_coords(lon=wind.lon.copy(data=wind.lon - 90)), "do not overlap"),
        (wind.assign_coords(time=wind.time.copy(data=wind.time + 900)), "no time in common"),
        (plane, "globe"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            fl.FTLE("1d").compute(sea + fl.open_flow(other))


def test_the_paths_command_with_wind_and_a_table_of_releases(tmp_path):
    for name, data in zip(("sea", "air"), currents_and_wind(), strict=True):
        data.to_netcdf(tmp_path / f"{name}.nc")
    table = tmp_path / "points.csv"
    table.write_text("name,Latitude,Longitude,time\na,0,290.1,2021-06-02\nb,0,-70.2,2021-06-03\n")
    added = f"0.03*{tmp_path / 'air.nc'} velocity=u10,v10"
    line = ["paths", tmp_path / "sea.nc", "--add", added, "--points", table, "--horizon=2d"]
    invoke(*line, "--every=12h", "--out", tmp_path / "paths.nc")
    paths = xr.load_dataset(tmp_path / "paths.nc")
    assert (paths.featureType, paths.trajectory.cf_role) == ("trajectory", "trajectory_id")
    assert set(paths.reason.coords) == {"trajectory", "time", "lon", "lat"}
    assert paths.time.values[1, -1] == np.datetime64("2021-06-05")
    exact = [290 + 0.1 * np.exp(0.32), -70 - 0.2 * np.exp(0.38)]
    assert paths.lon.values[:, -1] == pytest.approx(exact, abs=1e-5)
    assert Image.open(tmp_path / "paths.png").size[0] > 500
    table.write_text("-70,0\n-70,north\n")
    with pytest.raises(fl.InputError, match="Line 2"):
        invoke(*line, "--out", tmp_path / "other.nc")


def test_paths_have_dates_that_xarray_reads_even_from_matlabs_day_numbers():
    time = ("time", 738_000 + np.arange(4.0), {"units": "days since 0000-01-00"})
    flow = fl.open_flow(lon_lat(strain(0.1), np.arange(-2.0, 3), np.arange(-2.0, 3), time))
    paths = xr.decode_cf(fl.trajectories(flow, [0.1, 0.1], "-1d"))
    assert paths.time.values[0, -1] == np.datetime64("2020-07-30")


def turning(axis):
    """The Cartesian velocity of one turn of the globe in 40 days."""
    return lambda points: 2 * np.pi / (40 * DAY) * np.cross(axis, points)


def turned(points, axis, days):
    angle, along = 2 * np.pi * days / 40, (points @ axis)[..., None] * axis
    return along + np.cos(angle) * (points - along) + np.sin(angle) * np.cross(axis, points)


def bipolar(i, j, fold):
    """A grid whose rows shrink to the line between two poles at 65 N, which is row `fold`."""
    plane = np.tan(np.radians(12.5)) * np.cosh(0.06 * (fold - j) + 2j * np.pi * i / 72)
    latitude = 90 - 2 * np.degrees(np.arctan(np.abs(plane)))
    return from_degrees(np.degrees(np.angle(plane)), latitude, RADIUS)


def tripolar(fold, velocity, is_staggered):
    """Components along the grid on a C grid, or east and north on the centres."""
    files = []
    for k, name in enumerate(("uo", "vo")):
        i, j = np.meshgrid(np.arange(72.0), np.arange(24.0))
        shift = 0.5 * np.eye(2)[k] * is_staggered
        points = bipolar(i + shift[0], j + shift[1], fold)
        lon, lat = np.moveaxis(to_degrees(points), -1, 0)
        way = east_and_north(lon, lat)[..., k, :]
        if is_staggered:
            ahead, behind = (
                bipolar(i + s * shift[0], j + s * shift[1], fold) for s in (1.01, 0.99)
            )
            way = (ahead - behind) / (np.linalg.norm(ahead - behind, axis=-1)[..., None] + 1e-30)
        standard = ("x", "y")[k] if is_staggered else ("eastward", "northward")[k]
        about = SPEED | {"standard_name": f"{standard}_sea_water_velocity"}
        places = {"nav_lon": (("y", "x"), lon, EAST), "nav_lat": (("y", "x"), lat, NORTH)}
        data = {name: (("y", "x"), np.sum(velocity(points) * way, axis=-1), about)}
        files.append(xr.Dataset(data, places))
    return files


@pytest.mark.parametrize(("fold", "is_staggered"), [(22, True), (23.5, True), (22.5, False)])
def test_particles_cross_the_fold_of_a_tripolar_grid(fold, is_staggered):
    axis = np.array([1.0, 0.0, 0.0])
    components = "grid" if is_staggered else "east-north"
    flow = fl.open_flow(tripolar(fold, turning(axis), is_staggered), components=components)
    starts = np.array([[60.0, 70.0], [125.0, 72.0]])
    paths = fl.trajectories(flow, starts, "4.5d")
    assert not paths.reason.any()
    ends = from_degrees(paths.lon.values[:, -1], paths.lat.values[:, -1], RADIUS)
    exact = turned(from_degrees(*starts.T, RADIUS), axis, 4.5)
    assert (exact[:, 1] < 0).all()  # They are on the other side.
    assert np.linalg.norm(ends - exact, axis=1).max() < 0.2 * DEGREE
    result = fl.FTLE("1d").compute(flow)
    near_fold = result.where(result.nav_lat > 80)
    assert near_fold.escaped.max() == 0
    assert DAY * np.median(np.abs(trusted(near_fold))) < 0.01
    picture = canvas_of(chart_of(result)[0])
    assert "North Pole" in picture.labels[0]


def test_a_grid_that_just_ends_has_no_fold():
    lon, lat = np.meshgrid(np.arange(0, 360.0, 5), np.arange(-87.5, 90, 5), indexing="ij")
    assert find_fold(from_degrees(lon, lat, 1.0)) is None
    assert find_fold(from_degrees(lon, lat / 2, 1.0)) is None


@pytest.mark.parametrize("periodic", ["x", "y", "x,y"])
def test_periodic_axes(periodic):
    """A shear sin(y) carried along y, or the same with x and y exchanged."""
    axis = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    dims = ("y", "x") if periodic == "y" else ("x", "y")
    drift = 2.0 * (periodic == "x,y")
    along, across = np.tile(np.sin(axis), (32, 1)), np.full((32, 32), drift)
    u, v = (across, along) if periodic == "y" else (along, across)
    data = xr.Dataset({"u": (dims, u), "v": (dims, v)}, {"x": axis, "y": axis})
    flow = fl.open_flow(data, periodic=periodic, interpolation="cubic")
    result = fl.FTLE(2.0, resolution=3).compute(flow).transpose(*dims)
    assert not result.escaped.any()
    s = result[dims[1]].values
    shear = (np.sin(s + 2 * drift) - np.sin(s)) / drift if drift else 2 * np.cos(s)
    assert result.ftle.values - np.arcsinh(abs(shear) / 2) / 2 == pytest.approx(0, abs=6e-3)
    assert fl.FTLE(2.0).compute(fl.open_flow(data)).escaped.any()


def test_the_coast_of_a_mesh_is_not_its_open_boundary():
    """A channel's banks are jagged, so the flow crosses them a little. Its east end is open."""
    x, y = np.meshgrid(np.arange(81.0), np.arange(21.0), indexing="ij")
    y[:, [0, -1]] += np.random.default_rng(0).uniform(-0.3, 0.3, (81, 2))
    points = 100 * np.column_stack([x.ravel(), y.ravel()])
    data = mesh_file(points, grid_triangles(x.shape), 1 + 0 * x.ravel(), 0 * x.ravel())
    reasons = fl.LAVD(250.0).compute(fl.open_flow(data)).reason.values.reshape(x.shape)
    assert set(reasons[5:70, [0, -1]].ravel()) == {0, 2}
    assert (reasons[-2:, 3:-3] == 1).all()
    assert not reasons[:70, 1:-1].any()


def test_the_picture_of_a_volume_is_its_middle_plane():
    points = np.random.default_rng(0).uniform(size=(200, 3))
    points = np.concatenate([points, np.indices((2, 2, 2)).reshape(3, -1).T]) * [3, 1, 2]
    places = {name: ("node", values) for name, values in zip("xyz", points.T, strict=True)}
    result = xr.Dataset(
        {"f": ("node", points @ [1, 10, 100])},
        places | {"tetrahedra": (("cell", "corner"), Delaunay(points).simplices)},
        {f"{name}_axis": name for name in "xyz"},
    )
    canvas = canvas_of(chart_of(result)[0])
    assert (canvas.labels, canvas.note) == (["x", "z"], ", at y = 0.5")
    assert canvas.sample(result.f.values) == pytest.approx(
        (canvas.x + 5 + 100 * canvas.y).mean(axis=1)
    )
    sides = np.diff(np.stack([canvas.x, canvas.y], axis=-1), axis=1)
    assert np.abs(np.linalg.det(sides)).sum() / 2 == pytest.approx(6)


def test_a_flow_that_is_zero_everywhere_is_pointed_out():
    data = lon_lat(strain(0.0), np.arange(4.0), np.arange(4.0))
    with pytest.warns(fl.TransportWarning, match="zero everywhere"):
        fl.gridded_ftle(data, 10)


def test_the_stored_sample_of_paths_matches_todays():
    stored = xr.load_dataset(SAMPLES / "v3/paths.nc", decode_times=False)
    flow = fl.open_flow(currents_and_wind()[0])
    today = fl.trajectories(flow, [[-70.2, 0.5], [-69.1, 0.0]], "2d", every="12h")
    assert (stored.format, stored.format_version) == (today.format, today.format_version)
    xr.testing.assert_allclose(stored, today)


def test_the_picture_of_a_global_mesh_has_no_triangle_across_the_map():
    points = np.random.default_rng(0).normal(size=(400, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    places = to_degrees(points)
    u = np.cos(np.radians(places[:, 1]))
    data = mesh_file(places, ConvexHull(points).simplices, u, 0 * u, (EAST, NORTH), ("lon", "lat"))
    canvas = canvas_of(chart_of(fl.ILE().compute(fl.open_flow(data)))[0])
    low_latitudes = np.abs(canvas.y).max(axis=1) < 60
    assert np.ptp(canvas.x[low_latitudes], axis=1).max() < 60
    assert np.ptp(canvas.x) == pytest.approx(360)


@pytest.mark.parametrize(("own", "asked"), [(300, -60), (-60, 300), (180, -180), (0, 360)])
def test_a_region_in_the_other_convention_of_longitudes(own, asked):
    data = lon_lat(strain(0.2, own), own + np.arange(-4, 4.1, 0.5), np.arange(-2, 2.1, 0.5))
    result = fl.gridded_ftle(data, "1d", region=(asked - 2, asked + 2, -1, 1))
    assert result.lon.values == pytest.approx(asked + np.arange(-2, 2.1, 0.5))
    assert trusted(result) == pytest.approx(0.2, rel=2e-3)
    assert fl.gridded_ftle(data, "1d", region=(0, 360, -1, 1)).sizes["lon"] == 17


def test_times_that_are_taken_from_the_dataset():
    def growing(t, lon, lat):
        return [t * part for part in strain(0.01)(t, lon, lat)]

    numbered = lon_lat(growing, np.linspace(-1, 1, 9), np.linspace(-1, 1, 9))
    for data in (numbered, xr.decode_cf(numbered)):
        result = fl.gridded_ftle(data, data.time[4] - data.time[2], data.time[5])
        assert trusted(result) == pytest.approx(0.06, rel=1e-3)
        paths = fl.trajectories(fl.open_flow(data), [[0.1, 0]] * 2, 1, data.time[[3, 6]])
        assert paths.time.values[:, 0].tolist() == [3, 6]


@pytest.mark.parametrize("horizon", [1.5, -1.5])
def test_a_series_is_right_in_a_storm_between_calm_windows(horizon):
    x, y, t = np.linspace(0, 2, 17), np.linspace(0, 1, 9), np.arange(0, 9.1, 0.25)
    a, b = np.meshgrid(np.pi * x, np.pi * y, indexing="ij")
    gyres = {"u": (("x", "y"), np.sin(a) * np.cos(b)), "v": (("x", "y"), -np.cos(a) * np.sin(b))}
    strength = xr.DataArray(0.2 + 8 * np.exp(-((t - 4.5) ** 4)), {"time": t})
    flow = fl.open_flow(xr.Dataset(gyres, {"x": x, "y": y}) * strength)
    ftle = fl.FTLE(horizon, resolution=2, steps=120)
    storm = ftle.compute(flow, every=0.25).ftle.sel(time=4.25)
    assert storm.values == pytest.approx(ftle.compute(flow, 4.25).ftle.values, abs=0.02)


def test_gridded_data_as_snapshots_with_areas_as_weights():
    lon, lat = np.arange(10, 20.1, 0.5), np.arange(40, 70.1, 0.5)

    def shear(t, lon, lat):
        return 0.02 * (lat - 30) * (1 + 0.1 * t), 0.1 * np.sin(t) + 0 * lat

    data = lon_lat(shear, lon, lat)
    flow = fl.open_flow(data.where(data.lon < 16.2))
    snapshots = fl.Snapshots.from_flow(flow, ftle=fl.FTLE("1d"))
    assert snapshots.times == pytest.approx(DAY * np.arange(10))
    assert snapshots.space.dim() == 3 * 13 * 61

    # The eigenvalues of the L2 product sum to the time mean of the integral of |u|^2 over water.
    fine = np.linspace(40, 70, 3001)
    east, north = shear(np.arange(10.0)[:, None], 0, fine)
    strips = 6 * DEGREE**2 * np.cos(np.radians(fine)) * (east**2 + north**2)
    basis = fl.POD().fit(snapshots, 2)
    assert sum(basis.eigenvalues) == pytest.approx(np.trapezoid(strips, fine).mean(), rel=1e-3)

    direct = DAY * snapshots.ftle[3].dat.data_ro, trusted(fl.FTLE("1d").compute(flow, 3))
    assert np.abs(np.subtract.outer(*direct)).min(axis=0).max() < 1e-12
    assert np.abs(np.subtract.outer(*direct)).min(axis=1).max() < 1e-12
    assert 0 < snapshots.escaped.dat.data_ro.mean() < 0.5
    for product in (fl.LambdaProduct(), fl.AlphaProduct(1e12)):
        assert len(fl.POD(product).fit(snapshots, 2)) == 2


def test_snapshots_of_the_whole_globe_close_at_the_seam_and_the_poles():
    data = lon_lat(
        lambda t, lon, lat: (np.cos(np.radians(lat)), 0 * lat),
        np.arange(0, 360.0, 5),
        np.arange(-90, 91.0, 5),
    )
    mesh = fl.Snapshots.from_flow(fl.open_flow(data), ["2021-06-02"]).space.mesh()
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(4 * np.pi * RADIUS**2, rel=3e-3)
    assert fd.assemble(1 * fd.ds(mesh)) == 0


def test_a_point_outside_the_domain_is_named():
    flow = fl.open_flow(currents_and_wind()[0])
    with pytest.warns(fl.TransportWarning, match=r"1 of the points, such as \(0.5, -70\)"):
        fl.trajectories(flow, [[-70, 0.5], [0.5, -70]], "1d")


def test_one_frame_from_another_year_is_added_with_a_warning():
    sea, air = currents_and_wind()
    with pytest.warns(fl.TransportWarning, match="one frame, from 1995-07-14"):
        fl.open_flow(sea) + fl.open_flow(air.isel(time=[0]), time_unit="hours since 1995-07-14")
