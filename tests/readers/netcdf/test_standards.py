"""Each entry of CF and GRIB that can change a velocity, a place or a time is obeyed or refused."""

import eccodes
import numpy as np
import pyproj
import pytest
import xarray as xr
from planted import EAST, METRES, NORTH, RADIUS, SPEED, lon_lat, on_earth, read, velocity
from scipy.spatial.transform import Rotation

import fem_lagrom as fl

DIMS = ("time", "y", "x")
DAYS = np.arange(3.0)
X = np.arange(4.0)
RAMP = np.broadcast_to(X, (3, 4, 4))


def box(u=RAMP, **about_u):
    """Three frames in which u is 0, 1, 2 and 3 along x, unless it is given."""
    return xr.Dataset(
        {"u": (DIMS, u, SPEED | about_u), "v": (DIMS, np.ones((3, 4, 4)), SPEED)},
        {"time": ("time", DAYS, {"units": "days since 2024-01-01"})}
        | {name: (name, 1e3 * X, METRES) for name in "xy"},
    )


def described(data, names, **attributes):
    for name in names.split():
        data[name].attrs |= attributes
    return data


def flagged(values, **about):
    flags = DIMS, np.broadcast_to(np.array(values, "i1"), (3, 4, 4)), about
    return box(ancillary_variables="qc").assign(qc=flags)


def drying(name, **about):
    """The last column is dry in the last frame only."""
    return box().assign({name: (DIMS, 1.0 * ((RAMP < 3) | (DAYS < 2)[:, None, None]), about)})


PACKED = RAMP.astype("i2")
GOOD = [0, 1, 2, np.nan]
VALUES = {
    "packing": (box(PACKED, scale_factor=0.5, add_offset=1.0), [1, 1.5, 2, 2.5]),
    "_FillValue": (box(_FillValue=3.0), GOOD),
    "missing_value": (box(missing_value=3.0), GOOD),
    "valid_max": (box(valid_max=2.5), GOOD),
    "valid_min": (box(valid_min=0.5), [np.nan, 1, 2, 3]),
    "a packed valid_range": (
        box(PACKED, add_offset=5.0, valid_range=np.array([0, 2], "i2")),
        [5, 6, 7, np.nan],
    ),
    "_Unsigned": (
        box(-PACKED.astype("i1"), _Unsigned="true", scale_factor=0.01, valid_max=np.int8(-2)),
        [0, np.nan, 2.54, 2.53],
    ),
    "flag_values": (
        flagged([1, 1, 2, 4], flag_values=[1, 2, 4], flag_meanings="good suspect bad_data"),
        GOOD,
    ),
    "flag_masks": (flagged([0, 1, 1, 3], flag_masks=[1, 2], flag_meanings="filled land"), GOOD),
    "a mask that changes": (drying("wetdry_mask_u"), GOOD),
    "no water": (drying("h", standard_name="sea_floor_depth_below_sea_surface"), GOOD),
    "a mean over an area": (box(cell_methods="area: mean where sea time: point"), X),
}


@pytest.mark.parametrize("name", VALUES)
def test_attributes_of_values_are_obeyed(name, tmp_path):
    data, expected = VALUES[name]
    data.to_netcdf(path := tmp_path / "box.nc")
    u = read(path)[0].components[0]
    assert u.array_at(2, ("y", "x"))[0] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "land"), [("wetdry_mask_rho", None), ("waterdepth", None), ("sea", "sea")]
)
def test_a_mask_on_the_centres_counts_at_every_time(name, land):
    data = drying(name).assign_coords(xu=("xu", 1e3 * (X + 0.5), METRES))
    data["u"] = ("time", "y", "xu"), RAMP, SPEED
    u = read(data, land=land)[0].components[0]
    assert u.array_at(1, ("xu", "y"))[:, 0] == pytest.approx(X)
    assert np.isnan(u.array_at(2, ("xu", "y"))[:, 0]).tolist() == [False, False, True, True]


def bounded(method, ends=DAYS):
    data = described(box(), "u v", cell_methods=method)
    data["ends"] = ("time", "two"), np.column_stack([ends - 1, ends])
    return described(data, "time", bounds="ends")


@pytest.mark.parametrize("prepare", [xr.Dataset.copy, xr.decode_cf], ids=["numbers", "dates"])
@pytest.mark.parametrize(
    ("method", "first"),
    [("time: mean (interval: 1 hr)", "2023-12-31 12:00"), ("time: point", "2024-01-01 00:00")],
)
def test_a_time_mean_counts_at_the_middle_of_its_bounds(method, first, prepare):
    for source in (bounded(method), bounded(method).isel(time=0)):
        data = read(prepare(source))[0]
        assert data.clock.date(data.times[0]) == first


CONE = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [45.0, 55.0],
    "longitude_of_central_meridian": 10.0,
    "latitude_of_projection_origin": 50.0,
    "earth_radius": 6.371e6,
}
SHAPELESS = {key: value for key, value in CONE.items() if key != "earth_radius"}
ON_A_SPHERE = "+proj=lcc +lat_1=45 +lat_2=55 +lat_0=50 +lon_0=10 +R=6371000"


def mapped(mapping, reference="crs"):
    data = described(box().assign(crs=((), 0, mapping)), "u v", grid_mapping=reference)
    axes = {name: (name, 100 * X, {"units": "km"}) for name in "xy"}
    return described(data.assign_coords(axes), "u", standard_name="x_wind")


PLACES = {
    "false_easting": (
        mapped(CONE | {"false_easting": 400.0, "false_northing": 300.0}),
        ON_A_SPHERE + " +x_0=400000 +y_0=300000",
    ),
    "one standard_parallel": (
        mapped(CONE | {"standard_parallel": 45.0}),
        ON_A_SPHERE.replace("=55", "=45"),
    ),
    "semi_major_axis alone": (mapped(SHAPELESS | {"semi_major_axis": 6.371e6}), ON_A_SPHERE),
    "an ellipsoid": (
        mapped(SHAPELESS | {"semi_major_axis": 6378388.0, "inverse_flattening": 297.0}),
        ON_A_SPHERE.replace("+R=6371000", "+ellps=intl"),
    ),
    "longitude_of_prime_meridian": (
        mapped(CONE | {"longitude_of_prime_meridian": 2.0}),
        ON_A_SPHERE.replace("lon_0=10", "lon_0=12"),
    ),
    "several mappings": (mapped(CONE, "wgs84: lon lat crs: x y"), ON_A_SPHERE),
}


@pytest.mark.parametrize("name", PLACES)
def test_attributes_of_a_grid_mapping_are_obeyed(name):
    data, definition = PLACES[name]
    corner = lon_lat(read(data)[0].layout.points[-1])
    assert corner == pytest.approx(pyproj.Proj(definition)(3e5, 3e5, inverse=True), abs=1e-8)


def on_the_globe(mapping):
    data = mapped({"grid_mapping_name": "latitude_longitude"} | mapping)
    return data.assign_coords(x=("x", X, EAST), y=("y", X, NORTH))


def track():
    return box().isel(x=0, y=0, drop=True).assign(lon=("time", DAYS), lat=("time", DAYS))


REFUSED = {
    "maximum over time": box(cell_methods="time: maximum"),
    "sum over depth": box(cell_methods="depth: sum time: mean"),
    "standard_error": box(standard_name="eastward_wind standard_error"),
    "westward": box(standard_name="westward_wind"),
    "holds flags": box(flag_values=[0, 1]),
    "tie points": box(coordinate_interpolation="lat: lon: bilinear"),
    "gathering": described(box(), "x", compress="lat lon"),
    "ragged": box().assign(count=("station", [2, 2], {"sample_dimension": "x"})),
    "along a track": track(),
    "flag_meanings": flagged(1, flag_values=[1], flag_meanings="good bad"),
    "outside them": bounded("time: mean", DAYS + 9),
    "'climatology'.*`calendar": described(box(), "time", calendar="climatology"),
    "'month_lengths'.*`calendar": described(box(), "time", month_lengths=[34] * 12),
    "'utc'.*`calendar": described(box(), "time", units_metadata="leap_seconds: utc"),
    "'cubed_sphere' of 'u' is not understood": mapped({"grid_mapping_name": "cubed_sphere"}),
    "'geostationary'": mapped({"grid_mapping_name": "geostationary"}).assign_coords(
        {
            n: (n, X / 99, {"units": "rad", "standard_name": f"projection_{n}_coordinate"})
            for n in "xy"
        }
    ),
    "`ellipsoid": mapped(SHAPELESS),
    "radius of 3.39e": on_the_globe({"earth_radius": 3.39e6}),
    "Greenwich": on_the_globe({"longitude_of_prime_meridian": 2.0}),
    "degrees south": described(on_the_globe({}), "y", units="degrees_south"),
    "`length_unit": box().assign_coords(x=X, y=X),
    "different grids or levels": [
        box().isel(time=[k]).assign_coords(depth=((), 5.0 * k, METRES)) for k in (0, 1)
    ],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_obeyed_is_refused(message):
    with pytest.raises(fl.InputError, match=message):
        read(REFUSED[message])


def test_the_user_gives_the_calendar():
    data = read(described(box(), "time", calendar="climatology"), calendar="360_day")[0]
    assert data.clock.date(59) == "2024-02-30 00:00"


@pytest.mark.parametrize("depths", [[0.0, 10.0, 30.0], [30.0, 10.0, 0.0]])
def test_a_depth_between_two_levels_is_interpolated(depths):
    profile = xr.DataArray(depths, {"depth": ("depth", depths, METRES)})
    data = box()
    data["u"] = (data.u * profile).where((profile < 30) | (data.y > 0)).assign_attrs(SPEED)
    data["v"] = (data.v + 0 * profile).assign_attrs(SPEED)
    u = read(data, select={"depth": 14})[0].components[0].array_at(1, ("y", "x"))
    assert u[1] == pytest.approx(14 * X)
    assert np.isnan(u[0]).all()  # The bed lies above the lower level.
    with pytest.raises(fl.InputError, match="no level at 45"):
        read(data, select={"depth": 45})
    with pytest.raises(fl.InputError, match="no level at 14"):
        read(data.rename(depth="k").assign_coords(k=depths), select={"k": 14})


def periodic_box(indices, stream):
    """A box of length 2 pi and 16 cells, whose flow is free of divergence."""
    x = 2 * np.pi / 16 * indices
    u, v = (np.broadcast_to(each, (len(x), len(x))) for each in stream(x, x[:, None]))
    return xr.Dataset({"u": (("y", "x"), u), "v": (("y", "x"), v)}, {"x": x, "y": x})


def vortices(x, y):
    return 2 + np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)


@pytest.mark.parametrize(
    ("indices", "stream", "is_in_doubt"),
    [
        (np.arange(16) + 0.5, vortices, False),
        (np.arange(17.0), vortices, False),
        (np.arange(-3, 19) + 0.3, vortices, False),
        (np.arange(16.0), lambda x, y: (1, np.sin(4 * x)), False),
        (np.arange(16) + 0.5, lambda x, y: (1, np.cos(x)), True),
        (np.arange(17.0), lambda x, y: (1, np.cos(x)), True),
        (np.arange(17.0), lambda x, y: (1, np.exp(-4 * (x - 3) ** 2)), True),
        (np.arange(16.0), lambda x, y: (1, x), True),
    ],
)
def test_the_period_of_a_box_is_right_or_asked_for(indices, stream, is_in_doubt):
    data = periodic_box(indices, stream)
    if is_in_doubt:
        with pytest.raises(fl.InputError, match=r"period of 'x' in doubt.*periodic='x="):
            read(data, periodic="x")
    found = read(data, periodic={"x": 2 * np.pi} if is_in_doubt else "x")[0]
    assert (found.layout.grid.x.period, len(found.layout.grid.x)) == (pytest.approx(2 * np.pi), 16)


@pytest.mark.parametrize("drop", [False, True], ids=["with a place", "a bare series"])
def test_a_single_station(drop):
    data = box(RAMP + DAYS[:, None, None]).assign_coords(x=("x", X, EAST), y=("y", X, NORTH))
    found = read(data.isel(x=2, y=1, drop=drop))[0]
    assert found.layout.read(found.components, 1) == [3, 1]
    with pytest.raises(fl.InputError, match="one station"):
        found.layout.locate(found.layout.points)


@pytest.mark.parametrize(("size", "message"), [(10**5, "limit"), (10**4, "memory")])
def test_a_huge_grid_is_refused_before_it_is_read(size, message, monkeypatch):
    monkeypatch.setenv("FEM_LAGROM_MEMORY", "4")
    still = ("y", "x"), np.broadcast_to(0.0, (size, size))
    with pytest.raises(fl.InputError, match=message):
        read(xr.Dataset({"u": still, "v": still}, {n: np.arange(size) for n in "xy"}))


# GRIB. The wind is given at the places that ecCodes computes for each message.

REGULAR = {
    "Ni": 5, "Nj": 4, "iDirectionIncrementInDegrees": 1.0, "jDirectionIncrementInDegrees": 1.0,
    "longitudeOfFirstGridPointInDegrees": 358.0, "longitudeOfLastGridPointInDegrees": 2.0,
    "latitudeOfFirstGridPointInDegrees": 3.0, "latitudeOfLastGridPointInDegrees": 0.0,
}  # fmt: skip
WESTWARD = {
    "iScansNegatively": 1,
    "longitudeOfFirstGridPointInDegrees": 2.0,
    "longitudeOfLastGridPointInDegrees": 358.0,
}
NORTHWARD = {
    "jScansPositively": 1,
    "latitudeOfFirstGridPointInDegrees": 0.0,
    "latitudeOfLastGridPointInDegrees": 3.0,
}
MEAN = {"productDefinitionTemplateNumber": 8, "stepType": "avg"}


def write_grib(path, messages, sample="regular_ll_pl_grib2", wind=None):
    """By default u is the latitude plus the number of the message, and v the longitude."""
    with path.open("wb") as file:
        for number, keys in enumerate(messages):
            for k, name in enumerate("uv"):
                message = eccodes.codes_grib_new_from_samples(sample)
                usual = {"shortName": name, "dataDate": 20240101, "dataTime": 0, "bitsPerValue": 24}
                for key, value in (REGULAR | usual | keys).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, np.arange(20.0))
                lon = (eccodes.codes_get_array(message, "longitudes") + 180) % 360 - 180
                lat = eccodes.codes_get_array(message, "latitudes")
                values = np.full(20, wind[k]) if wind else (lat + number, lon)[k]
                if keys.get("alternativeRowScanning"):
                    rows = np.tile([-2.0, -1, 0, 1, 2], (4, 1))
                    rows[1::2] = rows[1::2, ::-1]
                    values = rows.ravel() if k else values
                eccodes.codes_set_values(message, values)
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path


@pytest.mark.parametrize(
    "scanning", [{}, WESTWARD, NORTHWARD, WESTWARD | NORTHWARD, {"alternativeRowScanning": 1}]
)
def test_grib_scanning_is_obeyed(scanning, tmp_path):
    data = read(write_grib(tmp_path / "wind.grib", [scanning]))[0]
    lon, lat = lon_lat(data.layout.points)
    components = data.layout.to_nodes(data.layout.read(data.components, 0))
    assert components == pytest.approx(np.column_stack([lat, lon]), abs=1e-4)


@pytest.mark.parametrize("scanning", [{}, WESTWARD, NORTHWARD])
@pytest.mark.parametrize("follows_grid", [0, 1])
def test_grib_components_on_a_rotated_grid(scanning, follows_grid, tmp_path):
    pole = {"latitudeOfSouthernPoleInDegrees": -30.0, "longitudeOfSouthernPoleInDegrees": 0.0}
    keys = scanning | pole | {"uvRelativeToGrid": follows_grid}
    data = read(write_grib(tmp_path / "wind.grib", [keys], "rotated_ll_pl_grib2", (1.0, 2.0)))[0]
    axis = [-np.cos(np.pi / 6), 0, 0.5] if follows_grid else [0, 0, 1]
    east = np.cross(axis, data.layout.points)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north = np.cross(data.layout.points / 6.371e6, east)
    assert velocity(data) == pytest.approx(east + 2 * north, abs=0.02)


@pytest.mark.parametrize(
    ("messages", "hours", "numbers"),
    [
        ([{"step": 0}, {"step": 6}, {"step": 12}, {"dataTime": 600}], [0, 6, 12], [0, 3, 2]),
        ([MEAN | {"stepRange": "0-6"}, MEAN | {"stepRange": "6-12"}], [3, 9], [0, 1]),
    ],
    ids=["cycles of unequal length", "means"],
)
def test_grib_cycles_and_steps_are_obeyed(messages, hours, numbers, tmp_path):
    data = read(write_grib(tmp_path / "wind.grib", messages))[0]
    assert list(map(data.clock.date, data.times)) == [f"2024-01-01 {h:02}:00" for h in hours]
    u = data.components[0]
    least = [u.array_at(k, data.layout.dims[0]).min() for k in range(len(hours))]
    assert least == pytest.approx(numbers, abs=1e-4)


@pytest.mark.parametrize(
    ("messages", "message"),
    [
        ([{"jPointsAreConsecutive": 1}], "scanning mode 32"),
        ([{"scanningMode": 8}], "scanning mode 8"),
        ([{"step": 0}, NORTHWARD | {"step": 3}], "different grids"),
        ([{}, {}], "different messages"),
        ([MEAN | {"stepType": "max", "stepRange": "0-6"}], "step type 'max'"),
    ],
)
def test_grib_that_is_not_obeyed_is_refused(messages, message, tmp_path):
    with pytest.raises(fl.InputError, match=message):
        read(write_grib(tmp_path / "wind.grib", messages))


def test_a_reduced_gaussian_grid_needs_no_option(tmp_path):
    with (path := tmp_path / "wind.grib").open("wb") as file:
        for name in "uv":
            message = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib1")
            eccodes.codes_set(message, "shortName", name)
            eccodes.codes_set_values(message, eccodes.codes_get_array(message, "latitudes"))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    data = read(path)[0]
    u = data.layout.to_nodes(data.layout.read(data.components, 0))[:, 0]
    assert u == pytest.approx(lon_lat(data.layout.points)[1], abs=0.01)


@pytest.mark.parametrize("unit", ["degrees", "degree", "Degrees_N"])
def test_a_latitude_in_plain_degrees(unit):
    data = box().rename(x="lon", y="lat")
    data = data.assign_coords(lon=("lon", X, {"units": "degrees"}), lat=("lat", X, {"units": unit}))
    assert lon_lat(read(data)[0].layout.points[-1]) == pytest.approx((3, 3))


@pytest.mark.parametrize("land", [None, "mask"])
@pytest.mark.parametrize("has_own_file", [False, True])
@pytest.mark.parametrize(
    ("values", "about"),
    [
        ([0, 0, 0, 1], {"standard_name": "land_binary_mask"}),
        ([1, 1, 1, 0], {"standard_name": "land_binary_mask", "option_0": "land"}),  # As in CROCO.
        ([1, 1, 1, 0], {"standard_name": "sea_binary_mask"}),
        ([0, 0, 2, 1], {"flag_values": [0, 1, 2], "flag_meanings": "water land near_land"}),
        ([1, 1, 5, 6], {"flag_masks": [1, 2, 4], "flag_meanings": "water land ice"}),
    ],
)
def test_a_land_mask_stops_currents_but_not_winds(values, about, has_own_file, land):
    def first_row(data, grid):
        source = [data, grid] if has_own_file else data.merge(grid)
        return read(source, land=land)[0].components[0].array_at(2, ("x", "y"))[:, 0]

    grid = xr.Dataset({"mask": (("y", "x"), [values] * 4, about)}, {"x": box().x})
    assert first_row(box(), grid) == pytest.approx(GOOD, nan_ok=True)
    if land is None:
        assert first_row(box(standard_name="x_wind"), grid) == pytest.approx(X)
    if has_own_file:
        with pytest.raises(fl.InputError, match="neither on the points"):
            first_row(box(), grid.isel(x=slice(None, None, -1)))


@pytest.mark.parametrize("top", [87.5, 90])
def test_paths_by_the_pole_of_a_rotated_grid_are_right_or_flagged(top):
    """A rigid rotation carries particles over the grid's pole, and past it at any distance."""
    x = np.arange(0, 360.0, 5)
    y = np.arange(-top, top + 1, 5)
    lon, lat = np.radians(np.meshgrid(x, y))
    about = SPEED | {"grid_mapping": "pole", "long_name": "along the grid"}
    pole = {"grid_north_pole_latitude": 20.0, "grid_north_pole_longitude": 140.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    data = xr.Dataset(
        {
            "u": (("y", "x"), 20 * np.sin(lat) * np.cos(lon), about),
            "v": (("y", "x"), -20 * np.sin(lon), about),
            "pole": ((), 0, pole),
        },
        {
            "x": ("x", x, {"units": "degrees", "standard_name": "grid_longitude"}),
            "y": ("y", y, {"units": "degrees", "standard_name": "grid_latitude"}),
        },
    )
    crs = pyproj.CRS.from_cf(pole)
    to_true = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform
    starts = on_earth(np.arange(270, 200, -5), 60)
    ends = Rotation.from_rotvec([-20 * 3e5 / RADIUS, 0, 0]).apply(starts)
    starts, ends = (np.column_stack(to_true(*lon_lat(each))) for each in (starts, ends))
    with pytest.warns(fl.TransportWarning):
        last = fl.trajectories(fl.open_flow(data), starts, 3e5).isel(obs=-1)
    misses = np.linalg.norm(on_earth(last.lon.values, last.lat.values) - on_earth(*ends.T), axis=1)
    assert last.reason[0] > 0
    assert misses[last.reason == 0].max() < 0.01 * 20 * 3e5


@pytest.mark.parametrize("about", [{}, {"long_name": "x component"}])
def test_an_x_that_may_not_be_the_grids_is_refused(about):
    i, j = np.meshgrid(X, X)
    data = box(**about).rename(u="v_x", v="v_y", x="i", y="j").drop_vars(["i", "j"])
    data = data.assign_coords(x=(("j", "i"), i - j, METRES), y=(("j", "i"), i + j, METRES))
    with pytest.raises(fl.InputError, match="`components="):
        read(data)


def test_one_kind_of_grib_level_must_be_chosen():
    aloft = described(box(), "u v", GRIB_typeOfLevel="maxWind")
    low = described(box(), "u v", GRIB_typeOfLevel="heightAboveGround").rename(u="u10", v="v10")
    with pytest.raises(fl.InputError, match=r"kinds of level.*u10,v10"):
        read([aloft, low])
    assert read([aloft, low], velocity="u10,v10")[0].components[0].name == "u10"
