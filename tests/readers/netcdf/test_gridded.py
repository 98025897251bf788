import numpy as np
import pytest
import xarray as xr

import fem_lagrom as fl

pytestmark = pytest.mark.filterwarnings("ignore:At .* particles left")

RADIUS, DAY = 6_371_000.0, 86_400.0


def plane(x=None, y=None):
    """A saddle whose rate, 0.2 t per day, gives the FTLE 0.1 (t0 + t1) per day."""
    x, y = (np.linspace(-50, 50, n) if axis is None else axis for axis, n in ((x, 21), (y, 17)))
    data = xr.Dataset(coords={"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})})
    data["time"] = ("time", np.linspace(0, 3, 31), {"units": "days since 2020-02-28"})
    rate = 0.2 * data.time / DAY * 1e3
    data["u"] = (rate * (data.x + 0 * data.y)).assign_attrs(units="m s-1")
    data["v"] = (-rate * (0 * data.x + data.y)).assign_attrs(units="m/s")
    return data


def ftle(data, tmp_path, *arguments, save=None, **options):
    data.to_netcdf(tmp_path / "in.nc", **save or {})
    return fl.gridded_ftle(tmp_path / "in.nc", *arguments, **options)


def trusted(result):
    values = result.ftle.values[result.escaped.values == 0]
    assert 50 < values.size < result.ftle.size
    return values


def in_centimetres_and_hours(data):
    data = data.assign(
        u=(100 * data.u).assign_attrs(units="cm/s"),
        v=(100 * data.v).assign_attrs(units="centimeters per second"),
    )
    return data.assign_coords(
        time=("time", 24 * data.time.values, {"units": "hours since 2020-02-28"})
    )


def by_standard_names(data):
    data.u.attrs["standard_name"] = "eastward_sea_water_velocity"
    data.v.attrs["standard_name"] = "northward_sea_water_velocity"
    return data.rename(u="first", v="second")


VARIANTS = {
    "plain": lambda data: data,
    "transposed": lambda data: data.transpose("y", "time", "x"),
    "descending": lambda data: data.isel(y=slice(None, None, -1), time=slice(None, None, -1)),
    "uneven": lambda data: data.isel(x=[0, 1, 3, 4, 7, 8, 10, 11, 12, 15, 16, 20]),
    "one depth": lambda data: data.expand_dims(depth=[0.5]),
    "standard names": by_standard_names,
}


@pytest.mark.parametrize("name", VARIANTS)
def test_layouts_give_the_exact_field_on_their_own_coordinates(name, tmp_path):
    data = VARIANTS[name](plane())
    result = ftle(data, tmp_path, 1.5, 1.0)
    assert trusted(result) == pytest.approx(0.35, abs=1e-7)
    assert np.array_equal(result.y, data.y)
    assert not result.escaped.sel(x=0, y=50)
    assert result.escaped.sel(x=50, y=0)
    assert result.ftle.units == "day-1"


def test_units_dates_and_backward_time(tmp_path):
    result = ftle(in_centimetres_and_hours(plane()), tmp_path, "-1.5d", "2020-03-01T12:00")
    assert trusted(result) == pytest.approx(0.35 / 24, abs=1e-8)  # 2020 has a 29 February.


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_packed_integers_and_land(engine, tmp_path):
    data = plane()
    data = data.where(land := ~((data.x < -42) & (data.y > 40)))
    packing = {"dtype": "int16", "scale_factor": 2e-5, "add_offset": 0.01, "_FillValue": -32767}
    result = ftle(
        data, tmp_path, 1.5, 1.0, save={"encoding": {"u": packing, "v": packing}, "engine": engine}
    )
    assert result.ftle.notnull().equals(land.transpose(*result.ftle.dims))
    assert result.ftle.sel(x=slice(-20, 20)).values == pytest.approx(0.35, abs=1e-3)


def globe(lon, u, v):
    data = xr.Dataset(coords={"longitude": lon, "latitude": np.arange(60, -60.5, -1.0)})
    lam, phi = xr.broadcast(np.radians(data.longitude), np.radians(data.latitude))
    return data.assign(uo=u(lam, phi), vo=v(lam, phi))


def test_a_rotation_of_the_globe_stretches_nothing(tmp_path):
    """About a tilted axis and across the seam. Without the metric this would show shear."""
    data = globe(
        np.arange(0, 360.0),
        lambda lam, phi: 10 * (np.cos(phi) + 0.3 * np.sin(phi) * np.cos(lam)),
        lambda lam, phi: -3 * np.sin(lam),
    )
    result = ftle(data, tmp_path, "3d", velocity_unit="m/s").sel(latitude=slice(45, -45))
    assert not result.escaped.any()
    assert np.abs(result.ftle * 3 * DAY).max() < 1e-3


def test_a_zonal_wind_shears_across_the_date_line(tmp_path):
    lon = (np.arange(150, 211.0) + 180) % 360 - 180
    data = globe(lon, lambda lam, _: 5 + 0 * lam, lambda lam, _: 0 * lam)
    result = ftle(data, tmp_path, 2 * DAY, velocity_unit="m/s")
    shear = 5 * 2 * DAY * np.tan(np.radians(45)) / RADIUS
    exact = np.arcsinh(shear / 2) / (2 * DAY)
    assert float(result.ftle.sel(longitude=178, latitude=45)) == pytest.approx(exact, rel=2e-3)


def test_warnings_and_refusals(tmp_path):
    with pytest.warns(fl.TransportWarning, match="too far for a horizon"):
        ftle(plane(), tmp_path, 0.2)
    odd = plane()
    odd.u.attrs["units"] = "kg"
    for data, arguments, message in [
        (plane(), (0,), "must not be zero"),
        (plane(), ("soon",), "not like"),
        (plane(), (2, 2), "past the data"),
        (plane().isel(time=[0, 2, 1, 30]), (1,), "must increase"),
        (plane().expand_dims(depth=[0, 5]), (1,), "2 entries along 'depth'"),
        (plane().rename(u="a"), (1,), "`velocity='u,v'.*a, v"),
        (odd, (1,), "'kg' of 'u' cannot be converted"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            ftle(data, tmp_path, *arguments)
