"""Each family of grids, with an analytic flow planted on its coordinates and metadata."""

import json

import meshio
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT
from PIL import Image
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
DEGREE, DAY, RATE = 6_371_000 * np.pi / 180, 86_400.0, 0.1
TIME = ("time", np.arange(11.0), {"units": "days since 2020-03-01"})
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])  # The grid's two directions.


def saddle(lon, lat):
    """East and north in m/s, on a last axis. Its FTLE is RATE a day."""
    return RATE * DEGREE / DAY * np.stack([lon + 0 * lat, 0 * lon - lat], axis=-1)


def control():
    lon = lat = np.linspace(-1, 1, 15)
    u, v = np.tile(saddle(lon, lat[:, None]), (11, 1, 1, 1)).transpose(3, 0, 1, 2)
    dims, units = ("time", "lat", "lon"), {"units": "m s-1"}
    coordinates = {"time": TIME, "lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)}
    return xr.Dataset({"u": (dims, u, units), "v": (dims, v, units)}, coordinates)


def trusted(result, name="ftle"):
    values = result[name].values[(result.escaped.values == 0) & result[name].notnull().values]
    assert values.size >= 20
    return values


def turned(nx, ny, di=0.0, dj=0.0):
    """Longitude and latitude (ny, nx) of a stretched, turned grid, offset by so many indices."""
    i, j = np.meshgrid(np.arange(nx) + di - 8, np.arange(ny) + dj - 7)
    return np.moveaxis(np.stack([0.1 * i + 0.002 * i * i, 0.08 * j], axis=-1) @ TURN, -1, 0)


def plane(dims, values, **attributes):
    return ("time", *dims), np.tile(values, (11, 1, 1)), {"units": "m/s"} | attributes


def staggered(names, u_at, v_at):
    """`names` are the dimensions of the centres, u and v."""
    lon, lat = turned(17, 15)
    u, v = saddle(*turned(*u_at)) @ TURN[0], saddle(*turned(*v_at)) @ TURN[1]
    variables = {"lon_rho": (names[0], lon, EAST), "lat_rho": (names[0], lat, NORTH)}
    return xr.Dataset(
        variables | {"u": plane(names[1], u), "v": plane(names[2], v)}, {"time": TIME}
    )


def roms():
    dims = [("eta_rho", "xi_rho"), ("eta_u", "xi_u"), ("eta_v", "xi_v")]
    return staggered(dims, (16, 15, 0.5, 0), (17, 14, 0, 0.5))


def croco():
    dims = [("eta_rho", "xi_rho"), ("eta_rho", "xi_u"), ("eta_v", "xi_rho")]
    data = staggered(dims, (16, 15, 0.5, 0), (17, 14, 0, 0.5))
    return data.assign_coords(
        {dim: np.arange(1.0, size + 1) for dim, size in data.sizes.items() if dim != "time"}
    )


def wrf():
    y, x = "south_north", "west_east"
    data = staggered(
        [(y, x), (y, f"{x}_stag"), (f"{y}_stag", x)], (18, 15, -0.5, 0), (17, 16, 0, -0.5)
    )
    data = data.assign(
        XLONG=data.lon_rho.expand_dims(time=11), XLAT=data.lat_rho.expand_dims(time=11)
    )
    data = data.assign(
        XTIME=("time", 1440.0 * np.arange(11), {"units": "minutes since 2020-03-01"})
    )
    return data.drop_vars(["lon_rho", "lat_rho", "time"]).rename(u="U", v="V", time="Time")


def nemo():
    files = []
    for name, k, at in (("uo", 0, (0.5, 0)), ("vo", 1, (0, 0.5))):
        lon, lat = turned(17, 15, *at)
        places = {"nav_lon": (("y", "x"), lon, EAST), "nav_lat": (("y", "x"), lat, NORTH)}
        data = xr.Dataset({name: plane("yx", saddle(lon, lat) @ TURN[k])}, places | {"time": TIME})
        levels = {f"depth{name[0]}": [0.506, 1.55]}
        files.append(data.expand_dims(levels, axis=1).rename(time="time_counter"))
    return files


def collocated(standard_names, directions):
    lon, lat = turned(17, 15)
    u, v = np.moveaxis(saddle(lon, lat) @ directions.T, -1, 0)
    named = {
        n: plane("ji", c, standard_name=s)
        for n, c, s in zip("uv", (u, v), standard_names, strict=True)
    }
    return xr.Dataset(
        named, {"ULONG": (("j", "i"), lon, EAST), "ULAT": (("j", "i"), lat, NORTH), "time": TIME}
    )


def scattered():
    lattice = np.stack(turned(17, 15), axis=-1).reshape(-1, 2)
    points = lattice + np.random.default_rng(0).uniform(-0.02, 0.02, lattice.shape)
    n = np.arange(17 * 15).reshape(15, 17)
    return points, np.stack([n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1]], axis=-1).reshape(
        -1, 4
    )


def fvcom():
    points, quads = scattered()
    triangles = np.concatenate([quads[:, :3], quads[:, [0, 2, 3]]])
    u, v = np.tile(saddle(*points[triangles].mean(axis=1).T).T[:, None], (1, 11, 1))
    data = {
        "u": (("time", "nele"), u, {"units": "meters s-1"}),
        "nv": (("three", "nele"), triangles.T + 1),
    }
    data |= {"v": (("time", "nele"), v, {"units": "meters s-1"}), "time": TIME}
    return xr.Dataset(
        data | {"lon": ("node", points[:, 0] % 360, EAST), "lat": ("node", points[:, 1], NORTH)}
    )


def ugrid():
    points, quads = scattered()
    u, v = np.tile(saddle(*points.T).T[:, None], (1, 11, 1))
    about = {"units": "m/s", "mesh": "mesh", "location": "node"}
    topology = {
        "cf_role": "mesh_topology",
        "face_node_connectivity": "faces",
        "node_coordinates": "a b",
    }
    data = {"mesh": ((), 0, topology), "faces": (("face", "corner"), quads, {"start_index": 0})}
    data |= {"a": ("n", points[:, 0], EAST), "b": ("n", points[:, 1], NORTH), "time": TIME}
    return xr.Dataset(data | {"u": (("time", "n"), u, about), "v": (("time", "n"), v, about)})


def mitgcm():
    data, faces = control(), control().lon.values - 1 / 14
    u = control().u.interp(lon=faces, kwargs={"fill_value": None}).rename(lon="XG")
    v = control().v.interp(lat=faces, kwargs={"fill_value": None}).rename(lat="YG")
    u["XG"].attrs, v["YG"].attrs = EAST, NORTH
    return data.assign(
        u=u.interpolate_na("XG", fill_value="extrapolate"),
        v=v.interpolate_na("YG", fill_value="extrapolate"),
    )


FAMILIES = {
    "ROMS": roms,
    "CROCO": croco,
    "WRF": wrf,
    "NEMO": nemo,
    "MITgcm": mitgcm,
    "POP": lambda: collocated(("sea_water_x_velocity", "sea_water_y_velocity"), TURN),
    "east and north": lambda: collocated(("eastward_wind", "northward_wind"), np.eye(2)),
    "FVCOM": fvcom,
    "UGRID": ugrid,
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_gives_the_exact_fields(name, tmp_path):
    made, paths = FAMILIES[name](), []
    for k, data in enumerate(made if isinstance(made, list) else [made]):
        data.to_netcdf(path := tmp_path / f"{k}.nc")
        paths.append(path)
    rate = RATE / 1440 if name == "WRF" else RATE
    options = {"select": {"depth": 0.5}} if name == "NEMO" else {}
    variants = [{}, {"diagnostic": "ile"}, {"refine": 3, "region": (-0.3, 0.3, -0.2, 0.2)}]
    for more in variants + [{"interpolation": "cubic"}] * (name not in ("FVCOM", "UGRID")):
        result = fl.gridded_ftle(paths, "2d", **options, **more)
        assert trusted(result, more.get("diagnostic", "ftle")) == pytest.approx(rate, rel=0.01)
    assert (
        np.abs(trusted(fl.gridded_ftle(paths, "2d", diagnostic="lavd", **options), "lavd")).max()
        < 5e-3
    )


def test_components_that_the_file_does_not_explain():
    data = collocated(("", ""), np.eye(2))
    with pytest.raises(fl.InputError, match="turned by up to 37 degrees"):
        fl.gridded_ftle(data, 2)
    assert trusted(fl.gridded_ftle(data, 2, components="east-north")) == pytest.approx(
        RATE, rel=0.01
    )


def test_east_and_north_on_a_map_projection():
    """A rigid turn about the pole."""
    x = np.linspace(-4e5, 4e5, 30)
    crs = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": 90.0}
    crs |= {
        "straight_vertical_longitude_from_pole": -45.0,
        "scale_factor_at_projection_origin": 1.0,
    }
    speed = 1e-6 * np.hypot(x, x[:, None])
    data = xr.Dataset(
        {"crs": ((), 0, crs)}, {"time": TIME} | {n: (n, x, {"units": "m"}) for n in "xy"}
    )
    for name, values, way in (("u", speed, "eastward"), ("v", 0 * speed, "northward")):
        data[name] = plane("yx", values, standard_name=f"{way}_wind", grid_mapping="crs")
    assert np.abs(trusted(fl.gridded_ftle(data, 5, ellipsoid="sphere"))).max() < 1e-3


def with_attributes(data, name, **attributes):
    data[name].attrs = attributes
    return data


def in_degrees_a_day(data):
    return data.assign(
        {n: (data[n] * DAY / DEGREE).assign_attrs(units="degrees/day") for n in "uv"}
    )


def filled(data, **attributes):
    return data.assign(
        {n: data[n].where(data.lat < 0.5, -9999).assign_attrs(attributes) for n in "uv"}
    )


def without_days(data, where=True):
    return data.where(~(data.time.isin([3, 4, 5]) & where))


ODDITIES = {
    "unit spelt otherwise": lambda d: with_attributes(d, "time", Unit="days since 2020-03-01"),
    "MATLAB's days": lambda d: with_attributes(d, "time", units="days since 0000-01-00"),
    "degrees a day": in_degrees_a_day,
    "valid range": lambda d: filled(d, valid_range=[-5.0, 5.0]),
    "missing frames": without_days,
    "decoded dates": xr.decode_cf,
    "a depth each": lambda d: d.assign(u=d.u.expand_dims(depthu=1), v=d.v.expand_dims(depthv=1)),
    "a file each": lambda d: [d[["v"]], d[["u"]]],
    "a file a day": lambda d: [d.isel(time=k) for k in reversed(range(11))],
    "overlapping files on two clocks": lambda d: [
        d.isel(time=slice(6)),
        d.isel(time=slice(5, None)).assign_coords(
            time=("time", 24.0 * np.arange(6), {"units": "hours since 2020-03-06"})
        ),
    ],
    "longitudes from 0 to 360": lambda d: d.assign_coords(lon=d.lon % 360).sortby("lon"),
}


@pytest.mark.parametrize("name", ODDITIES)
def test_ordinary_oddities(name):
    result = fl.gridded_ftle(ODDITIES[name](control()), "8d", gaps="bridge")
    assert trusted(result) == pytest.approx(RATE, rel=2e-3)
    assert int(result.ftle.isnull().sum()) == (60 if "range" in name else 0)


@pytest.mark.parametrize(
    ("change", "option", "value"),
    [
        (filled, "fill_value", -9999),
        (lambda data: with_attributes(data, "time"), "time_unit", "days"),
        (lambda data: with_attributes(data, "u"), "velocity_unit", "m/s"),
    ],
)
def test_what_the_file_does_not_state_must_be_given(change, option, value):
    data = change(control())
    with pytest.raises(fl.InputError, match=f"`{option}="):
        fl.gridded_ftle(data, 8)
    assert trusted(fl.gridded_ftle(data, 8, **{option: value})) == pytest.approx(RATE, rel=2e-3)


def test_time_axes():
    steady = fl.gridded_ftle(control().isel(time=0, drop=True), "2d")
    assert (steady.ftle.units, np.median(steady.ftle) * DAY) == (
        "s-1",
        pytest.approx(RATE, rel=0.01),
    )
    months = with_attributes(control(), "time", units="months since 2020-01-01", calendar="360_day")
    assert trusted(fl.gridded_ftle(months, "3d")) == pytest.approx(30 * RATE, rel=2e-3)
    nameless = with_attributes(control(), "time").rename(time="record")
    result = fl.gridded_ftle(nameless, 2, time_axis="record", time_unit="days")
    assert trusted(result) == pytest.approx(RATE, rel=2e-3)
    assert fl.gridded_ftle(control(), 1, "2020-03-01T12:00-05:00").start == pytest.approx(17 / 24)
    with pytest.raises(fl.InputError, match="cover 2020-03-01 00:00 to 2020-03-11 00:00"):
        fl.gridded_ftle(control(), "241h")
    with pytest.raises(fl.InputError, match="absurd"):
        fl.gridded_ftle(control().assign(u=(1e5 * control().u).assign_attrs(units="m/s")), 1)


def test_a_classic_file_that_was_cut_short(tmp_path):
    control().to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_64BIT_DATA", engine="netcdf4")
    assert trusted(fl.gridded_ftle(path, 2)) == pytest.approx(RATE, rel=2e-3)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(fl.InputError, match="truncated"):
        fl.gridded_ftle(path, 2)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_flags_say_why_and_do_not_depend_on_the_steps(interpolation):
    """A drift of 2.5 cells to the east: out of the grid, onto an island, and into a gap."""
    data = control()
    east = 2.5 / 7 * DEGREE / DAY / 10 * np.cos(np.radians(data.lat)) + 0 * data.u
    i, j = (xr.DataArray(np.arange(15), dims=dim) for dim in ("lon", "lat"))
    is_missing = (i == 8) & ((j == 3) | ((j == 11) & (data.time > 0)))
    data = data.assign(u=east.where(~is_missing).assign_attrs(units="m/s"), v=0 * data.v)
    few, many = (fl.gridded_ftle(data, 10, steps=n, interpolation=interpolation) for n in (2, 500))
    assert few.reason.equals(many.reason)
    assert many.reason.values[7].tolist() == [0] * 11 + [1] * 4
    assert many.reason.values[[3, 11], 6].tolist() == [2, 4]
    assert np.abs(trusted(many)).max() < 1e-5


@pytest.mark.parametrize("lat", [np.arange(-90, 91.0, 5), np.arange(-87.5, 90, 5)])
def test_a_turn_of_the_globe_over_its_poles(lat):
    lon = np.arange(-180, 181.0, 5)
    lam, phi = np.meshgrid(np.radians(lon), np.radians(lat))
    data = xr.Dataset(coords={"lon": lon, "lat": lat, "time": TIME})
    data["u"], data["v"] = (
        plane(("lat", "lon"), 20 * c) for c in (np.sin(phi) * np.cos(lam), -np.sin(lam))
    )
    result = fl.gridded_ftle(data, 2)
    assert result.steps < 100
    assert not result.escaped.any()
    assert np.abs(result.ftle.values).max() < 0.01


def test_a_wide_region_is_not_the_globe():
    lon, lat = np.sort((np.arange(100, 301.0, 4) + 180) % 360 - 180), np.arange(-20, 21.0, 4)
    data = xr.Dataset(coords={"lon": lon, "lat": lat, "time": TIME})
    wind = 20 * np.cos(np.radians(lat))[:, None] + 0 * lon
    result = fl.gridded_ftle(
        data.assign(u=plane(("lat", "lon"), wind), v=plane(("lat", "lon"), 0 * wind)), 2
    )
    assert result.escaped.sel(lon=-64).all()
    assert not result.escaped.sel(lon=[100, 176, -180]).any()
    assert np.abs(trusted(result)).max() < 2e-3


def double_gyre(n):
    x, y = np.linspace(0, 2, 2 * n + 1), np.linspace(0, 1, n + 1)
    a, b = np.meshgrid(np.pi * x, np.pi * y, indexing="ij")
    velocity = {"u": (("x", "y"), -np.sin(a) * np.cos(b)), "v": (("x", "y"), np.cos(a) * np.sin(b))}
    return xr.Dataset(velocity, {"x": x, "y": y})


@pytest.mark.parametrize(("interpolation", "order"), [("linear", 1), ("cubic", 3)])
def test_order_of_the_interpolation(interpolation, order):
    """The FTLE depends on the velocity's gradient, which loses one order."""
    options = {"interpolation": interpolation, "steps": 50, "region": (0.375, 0.625, 0.375, 0.625)}
    coarse, fine, limit = (
        fl.gridded_ftle(double_gyre(n), 1, refine=256 // n, **options).ftle for n in (16, 32, 256)
    )
    assert np.log2(np.abs(coarse - limit).mean() / np.abs(fine - limit).mean()) > order


def test_the_ridge_is_the_separatrix_and_the_vortices_are_the_gyres():
    lines = fl.ridges(fl.gridded_ftle(double_gyre(80), 1.0))
    (ridge,) = (
        line for line in lines if abs(line[:, 0].mean() - 1) < 0.2 and np.ptp(line[:, 1]) > 0.4
    )
    straight = ridge[(ridge[:, 1] > 0.1) & (ridge[:, 1] < 0.6)]  # It fades and forks at 0.7.
    assert straight[:, 0] == pytest.approx(1, abs=1e-3)
    loops = fl.vortex_boundaries(fl.gridded_ftle(double_gyre(40), 2.0, diagnostic="lavd"))
    centres = sorted(((loop.max(axis=0) + loop.min(axis=0)) / 2).tolist() for loop in loops)
    assert np.array(centres) == pytest.approx(np.array([[0.5, 0.5], [1.5, 0.5]]), abs=0.01)


@pytest.mark.parametrize(("horizon", "refine"), [(1.5, 4), (-1.5, 4), (4.5, 2)])
def test_a_series_that_shares_its_flow_maps_agrees_with_single_windows(horizon, refine):
    """The last is too coarse for that, and must fall back on direct windows."""
    data = double_gyre(12 if refine == 4 else 3)
    data = data * xr.DataArray(1 + 0.5 * np.sin(np.arange(15.0)), {"time": np.arange(15) / 2})
    options = {"refine": refine, "interpolation": "cubic" if refine == 4 else "linear", "steps": 60}
    series = fl.gridded_ftle(data, horizon, every=0.25, **options)
    single = fl.gridded_ftle(data, horizon, float(series.time[3]), **options)
    gap = np.linalg.norm(series.ftle[3] - single.ftle) / np.linalg.norm(single.ftle)
    assert 0 < gap < 0.02 if refine == 4 else gap == 0
    assert series.escaped[3].drop_vars("time").equals(single.escaped)


def invoke(*arguments):
    return CliRunner().invoke(app, ["ftle", *map(str, arguments)], catch_exceptions=False)


def test_the_command_writes_a_series_its_movie_and_its_curves(tmp_path):
    gyres = double_gyre(20)
    (gyres * xr.DataArray([1.0, 1.5, 2.0], {"time": [0, 1, 2]})).to_netcdf(
        source := tmp_path / "in.nc"
    )
    invoke(
        source,
        "--horizon=1",
        "--every=0.5",
        "--out",
        tmp_path / "a.nc",
        "--curves",
        tmp_path / "a.geojson",
    )
    series = xr.load_dataset(tmp_path / "a.nc")
    assert series.ftle.sel(time=0.5).values == pytest.approx(
        fl.gridded_ftle(source, 1, 0.5, steps=series.steps).ftle.values
    )
    assert Image.open(tmp_path / "a.gif").n_frames == 3
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert {feature["properties"]["start"] for feature in features} == {"t = 0", "t = 0.5", "t = 1"}
    invoke(source, "--horizon=1", "--out", tmp_path / "a.vtu", "--curves", tmp_path / "ridges.vtu")
    assert np.isclose(meshio.read(tmp_path / "ridges.vtu").points[:, 0], 1, atol=1e-3).sum() > 8


def test_a_picture_of_the_users_is_never_replaced(tmp_path):
    control().to_netcdf(tmp_path / "in.nc")
    (tmp_path / "a.vtu").write_text("")
    Image.new("RGB", (2, 2)).save(tmp_path / "a.png")
    with pytest.raises(fl.InputError, match="did not draw"):
        invoke(tmp_path / "in.nc", "--horizon=1", "--out", tmp_path / "a.nc", "--overwrite")
    assert Image.open(tmp_path / "a.png").size == (2, 2)


@pytest.mark.parametrize(
    ("names", "horizon", "select"),
    [
        ("agulhas", "30d", {}),
        ("era5_winds", "6h", {}),
        ("fvcom", "20min", {"siglay": 0}),
        ("roms_nordic", "1d", {"s_rho": "#-1"}),
        ("nemo_U nemo_V", "10d", {"depth": 0.5}),
    ],
)
def test_real_files_converge_in_the_steps(names, horizon, select):
    paths = [ROOT.parent / f"shared/ocean/{name}.nc" for name in names.split()]
    if not paths[0].exists():
        pytest.skip("This model's output is not ours to ship")
    usual = fl.gridded_ftle(paths, horizon, select=select)
    finer = fl.gridded_ftle(paths, horizon, select=select, steps=4 * usual.steps)
    assert (usual.escaped != finer.escaped).mean() < 0.02
    gap = (usual.ftle - finer.ftle).where(usual.escaped + finer.escaped == 0)
    assert np.sqrt((gap**2).mean()) < 0.01 * np.sqrt(np.mean(trusted(finer) ** 2))
