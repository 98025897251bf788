"""Formats, units, and the choice of the velocity among the variables."""

import gzip
import re
import shutil

import eccodes
import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from cf_xarray.units import units as registry
from planted import (
    SPEED,
    assert_read_in_silence,
    compass_components,
    error,
    on_earth,
    plane,
    read,
    velocity,
)

import fem_lagrom as fl
from fem_lagrom.readers import units


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_stores(version, tmp_path):
    plane().to_zarr(store := tmp_path / "store", zarr_format=version)
    assert_read_in_silence(store)
    assert_read_in_silence(shutil.make_archive(tmp_path / "packed", "zip", store))
    plane().to_zarr(store := tmp_path / "groups", group="surface", zarr_format=version)
    assert_read_in_silence(store)


def write_grib(path, fields):
    """The eddies as GRIB 2 from north to south, for each name, kind of level and level."""
    lon, lat = 10 + np.arange(20) / 20, 41 - np.arange(16) / 25
    u, v = compass_components(on_earth(*np.meshgrid(lon, lat)))
    with open(path, "wb") as file:
        for (name, kind, level), step in ((f, step) for f in fields for step in (0, 3)):
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
            keys = {"Ni": 20, "Nj": 16, "typeOfLevel": kind, "level": level, "shortName": name}
            for axis, values in (("longitude", lon), ("latitude", lat)):
                keys[f"{axis}OfFirstGridPointInDegrees"] = float(values[0])
                keys[f"{axis}OfLastGridPointInDegrees"] = float(values[-1])
            keys |= {"iDirectionIncrementInDegrees": 0.05, "jDirectionIncrementInDegrees": 0.04}
            for key, value in (
                keys | {"dataDate": 20230102, "dataTime": 600, "step": step}
            ).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, (u if "u" in name else v).ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def test_grib_with_winds_on_several_kinds_of_level(tmp_path):
    fields = [(name, "isobaricInhPa", level) for name in "uv" for level in (500, 850)]
    fields += [(name, "heightAboveGround", 10) for name in ("10u", "10v")]
    path = write_grib(tmp_path / "forecast.f000", fields)
    data = assert_read_in_silence(path, select={"isobaricInhPa": 850})
    assert [data.clock.date(t) for t in data.times] == ["2023-01-02 06:00", "2023-01-02 09:00"]
    assert_read_in_silence(path, velocity="u10,v10")
    assert list(tmp_path.iterdir()) == [path]  # No index is left beside it.

    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(fl.InputError, match=r"GRIB data in .* could not be read"):
        read(path)


def test_sound_netcdf_that_xarray_alone_would_not_open(tmp_path):
    plane().to_netcdf(path := tmp_path / "group.nc", group="ocean/surface")
    assert_read_in_silence(path)
    plane().to_netcdf(path := tmp_path / "scalar.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("level", 3)
        file.createVariable("profile", "f4", "level")
        file.createVariable("level", "f4")
    assert_read_in_silence(path)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(b"CDF", mtime=0), "Unpack it"),
        (b"version https://git-lfs", "git lfs pull"),
        (b"<!DOCTYPE html>", "web page"),
        (b"x,y,u,v\n", "neither NetCDF, Zarr nor GRIB"),
        (b"GRIB\0\0\0\2" + (24).to_bytes(8) + b"\0\0\0\0" + b"7777", "GRIB message .* no field"),
        (b"\x89HDF\r\n\x1a\n", "truncated or damaged"),
    ],
)
def test_a_file_is_called_what_it_is(contents, message, tmp_path):
    (path := tmp_path / "data.nc").write_bytes(contents)
    with pytest.raises(fl.InputError, match=message):
        read(path)


def test_the_default_fill_of_packed_values_is_missing(tmp_path):
    data, is_land = plane(), np.arange(24) < 5
    data.drop_vars(["u", "v"]).to_netcdf(path := tmp_path / "packed.nc")
    with netCDF4.Dataset(path, "a") as file:
        for name in "uv":
            variable = file.createVariable(name, "i2", ("y", "x"))
            variable.setncatts(SPEED | {"scale_factor": np.float32(5e-5), "add_offset": 0.1})
            variable[:, 5:] = data[name].values[:, 5:]
    values = read(path)[0].components[0].array_at(0, ("y", "x"))
    assert values == pytest.approx(np.where(is_land, np.nan, data.u), abs=5e-5, nan_ok=True)


def test_the_common_units_agree_with_pint():
    for base, sizes in units.COMMON_UNITS.items():
        for pattern, size in sizes.items():
            for spelling in re.sub(r"s\?", "", pattern).split("|"):
                # CF's year is the tropical one, and Pint's the Julian.
                slack = 3e-5 if size > 1e6 else 1e-12
                assert registry(spelling).to(base).magnitude == pytest.approx(size, rel=slack)


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("knots", 1852 / 3600),
        ("ft/s", 0.3048),
        ("M/S", 1),
        ("cms-1", 0.01),
        ("km h-1", 1 / 3.6),
        ("m.s**-1", 1),
        ("centimeter per second", 0.01),
        ("1e-3 m s-1", 1e-3),
    ],
)
def test_units_of_speed(unit, size):
    data = plane()
    scaled = data.assign({n: (data[n] / size).assign_attrs(units=unit) for n in "uv"})
    assert_read_in_silence(scaled, 1e-9)
    mislabelled = scaled.assign({n: scaled[n].assign_attrs(SPEED) for n in "uv"})
    assert_read_in_silence(mislabelled, 1e-9, velocity_unit=unit)


def piv(speed_unit):
    """A saddle that stretches by 3% a frame."""
    data = xr.Dataset(coords={n: (n, np.arange(-6.0, 7), {"units": "px"}) for n in "xy"})
    data["t"] = "t", np.arange(12.0), {"units": "frames"}
    rate = 0.03 + 0 * data.t * data.x * data.y
    about = {"units": speed_unit}
    return data.assign(
        u=(rate * data.x).assign_attrs(about), v=(-rate * data.y).assign_attrs(about)
    )


@pytest.mark.filterwarnings("ignore:At .* particles")
@pytest.mark.parametrize("speed_unit", ["pixel/frame", "pix/dt", "px"])
def test_pixels_and_frames(speed_unit):
    result = fl.gridded_ftle(piv(speed_unit), 10)
    assert (result.ftle.units, result.ftle[6, 6]) == ("frame-1", pytest.approx(0.03))
    sizes = {"length_unit": "0.05 mm", "time_unit": "0.002 s", "velocity_unit": "25 mm/s"}
    result = fl.gridded_ftle(piv(speed_unit), "0.02s", **sizes)
    assert result.ftle[6, 6] == pytest.approx(0.03)


def test_pixels_and_frames_do_not_mix_with_metres_and_seconds():
    for data, options in ((piv("m/s"), {}), (piv("px/frame"), {"time_unit": "s"})):
        with pytest.raises(fl.InputError, match="`length_unit` or `time_unit`"):
            read(data, **options)
    with pytest.raises(fl.InputError, match="does not fit a time axis in 'frames'"):
        fl.gridded_ftle(piv("px/frame"), "5s")


def named(names, factor=1.0, standard=None):
    data = plane()
    for name, way in zip("uv", ("eastward", "northward"), strict=True):
        data[name] = data[name].copy(data=factor * data[name].values)
        data[name].attrs |= {"standard_name": standard.format(way)} if standard else {}
    return data.rename(dict(zip("uv", names.split(), strict=True)))


@pytest.mark.parametrize(
    "names",
    [
        "V_x V_y",
        "horizontalVelX horizontalVelY",
        "u_sur v_sur",
        "CurrEast CurrNorth",
        "uvelu uvelv",
    ],
)
def test_names_that_differ_as_u_does_from_v(names):
    assert_read_in_silence(named(names).merge(named("u_err v_err", 0.1)))


@pytest.mark.parametrize(
    "rival",
    [
        named("u10 v10", 9),
        named("u v", 9, "{}_wind"),
        named("a b", 9, "{}_sea_ice_velocity"),
        named("utotal vtotal", 9),
    ],
)
def test_of_two_velocities_the_currents_are_taken_and_the_choice_is_told(rival):
    currents = named("water_u water_v")
    for source in ([currents, rival], [rival, currents], rival.merge(currents)):
        data, (warning,) = read(source)
        assert error(data) < 1e-9
        assert "`velocity='water_u,water_v'" in warning
        assert ",".join(rival.data_vars) in data.facts["velocity"]
        assert_read_in_silence(source, velocity="water_u,water_v")


def test_a_selected_level_settles_the_choice():
    deep = named("uo vo").expand_dims(depth=[0.5, 10])
    assert_read_in_silence(deep.merge(named("u v", 9)), select={"depth": 10})


def test_components_by_sign_and_by_index():
    data = plane()
    assert_read_in_silence(data.assign(v=data.v.copy(data=-data.v.values)), velocity="u,-v")
    vector = ("k", "y", "x"), np.stack([data.u, 0 * data.u, data.v]), SPEED
    data = data.drop_vars(["u", "v"]).assign(q=vector)
    assert_read_in_silence(data, velocity="q[0],q[2]")
    assert not velocity(read(data, velocity="q")[0])[:, 1].any()


def test_grib_after_a_long_preamble(tmp_path):
    path = write_grib(tmp_path / "a.grb", [(n, "heightAboveGround", 10) for n in ("10u", "10v")])
    path.write_bytes(b"An index of the records".ljust(6148, b"@") + path.read_bytes())
    assert "heightAboveGround = 10" in assert_read_in_silence(path).facts["velocity"]


def on_the_globe():
    lon, lat = -10 + np.arange(20) / 20, 41 + np.arange(16) / 25
    u, v = compass_components(on_earth(*np.meshgrid(lon, lat)))
    data = {"u": (("lat", "lon"), u, SPEED), "v": (("lat", "lon"), v, SPEED)}
    return xr.Dataset(data, {"lon": lon, "lat": lat})


@pytest.mark.parametrize(
    ("kind", "direction", "sign"), [("wind", "from", -1), ("sea_water", "velocity_to", 1)]
)
def test_a_speed_and_a_direction(kind, direction, sign):
    data = on_the_globe()
    about = {"standard_name": f"{kind}_{direction}_direction", "units": "degree"}
    data["a"] = np.degrees(np.arctan2(sign * data.u, sign * data.v)).assign_attrs(about)
    data["b"] = np.hypot(data.u, data.v).assign_attrs(SPEED, standard_name=f"{kind}_speed")
    assert_read_in_silence(data[["a", "b"]], 1e-12)
    assert_read_in_silence(data, 1e-12, velocity="eastward_b,northward_b")


def test_longitudes_in_degrees_west():
    data = on_the_globe()
    assert_read_in_silence(
        data.assign_coords(lon=("lon", -data.lon.values, {"units": "degrees_west"})), 1e-12
    )


def test_groups_inherit_coordinates_and_keep_their_variables_apart(tmp_path):
    data, path = on_the_globe(), tmp_path / "groups.nc"
    data.drop_vars(["u", "v"]).to_netcdf(path)
    bare = data.drop_vars(["lon", "lat"])
    bare.to_netcdf(path, mode="a", group="ocean/top")
    bare.copy(data={"u": 0 * bare.u, "v": 0 * bare.v}).to_netcdf(path, mode="a", group="bed")
    with pytest.raises(fl.InputError, match="u_ocean_top,v_ocean_top or u_bed,v_bed"):
        read(path)
    assert_read_in_silence(path, 1e-12, velocity="u_ocean_top,v_ocean_top")


@pytest.mark.parametrize("has_shape", [True, False])
def test_the_shape_of_the_earth_in_a_projection(has_shape):
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
        "standard_parallel": 70.0,
    }
    data = plane().assign(crs=((), 0, mapping | ({"epsg_code": "EPSG:3413"} if has_shape else {})))
    data = data.assign_coords(y=data.y.copy(data=data.y.values - 3e6))
    for name in "uv":
        data[name].attrs = SPEED | {"grid_mapping": "crs", "long_name": "x or y velocity"}
    if not has_shape:
        with pytest.raises(fl.InputError, match="`ellipsoid"):
            read(data)
    found = read(data, ellipsoid=None if has_shape else "WGS84")[0]
    latitude = pyproj.Transformer.from_crs(3413, 4326).transform(0, -3e6)[0]
    miss = abs(float(found.layout.coordinates.y[0, 0]) - latitude)
    assert miss < 1e-9
