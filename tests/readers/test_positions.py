"""Tables of points as people and spreadsheets write them, and CF trajectory files."""

import numpy as np
import pytest
import xarray as xr

import fem_lagrom as fl
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.positions import read_positions
from fem_lagrom.readers.user_coordinates import Coordinates

GLOBE = Coordinates(("lon", "lat"), [{"units": "degrees"}] * 2, 6.371e6)
PLANE = Coordinates("xy", [{"units": "m"}] * 2)
CLOCK = Clock("days since 2024-01-01")
POINTS = [[-10.5, 55.125], [9, 54]]


@pytest.fixture
def read(tmp_path):
    def positions(text, coordinates=GLOBE, encoding="utf-8"):
        (tmp_path / "points.csv").write_bytes(text.encode(encoding))
        return read_positions(tmp_path / "points.csv", coordinates, CLOCK)

    return positions


@pytest.mark.parametrize(
    "text",
    [
        "-10.5,55.125\n9,54\n",
        "# Two buoys\n-10.5  55.125\n 9    54\n",
        "-10,5;55,125\r9;54",
        "# lat lon\n55.125 -10.5\n# A note\n54 9\n",
        "# lon and lat of buoys\n-10.5 55.125\n9 54\n",
        "lat\tlon\n55,125\t\N{MINUS SIGN}10,5\n54\t9\n",
        "\ufeffsep=;\nlon;lat;\n-10,5;55,125;\n;;\n9;54;\n",
        'Drifters, June\n\nname,Longitude (deg E),Latitude [N]\n"a; b",-10.5,55.125\nc,9,54\n',
        "lon,lat\n10.5W,55.125 N\n9°E,54N\n",
        "id,lon,lat\n#1,-10.5,55.125\n#2,9,54\n",
        "lon (°W),start_lat,lon_error\n10.5,55.125,1\n-9,54\n",
        "longitude,latitude\ndegrees_west,degrees_north\n10.5,55.125\n-9,54\n",
    ],
)
def test_one_table_in_many_dialects(text, read):
    points, times, *_ = read(text)
    assert points.tolist() == POINTS
    assert times is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac-roman"])
def test_encodings(encoding, read):
    text = "station,lon,lat\nSão João,-10.5,55.125\nÅ,9,54\n"
    assert read(text, encoding=encoding).points.tolist() == POINTS


@pytest.mark.parametrize(
    "text",
    [
        'x,y\n"1,500","2,250.5"\n',
        "x;y\n1.500;2.250,5\n",
        "x;y\n1 500;2250,5\n",
        "x (km) y [cm]\n1.5 225050\n",
        "x_km;y\n1,500;2250,5\n",
    ],
)
def test_thousands_and_units(text, read):
    assert read(text, PLANE).points == pytest.approx(np.array([[1500, 2250.5]]))


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("release_time", "2024-01-03T12:00"),
        ("StartDate", "2024/01/03 12:00"),
        ("Date/Time (UTC+2)", "3 Jan 2024 14:00"),
        ("date;time", "2024-01-03;12:00"),
        ("Released", "2024-01-03T12:00"),
        ("release;time", "7;2,5"),
        ("t0", "2,5"),
        ("time [h]", "60"),
        ("Time (hours since 2024-01-03)", "12"),
    ],
)
def test_a_column_of_times(title, cell, read):
    assert read(f"lon;lat;{title}\n0,5;30;{cell}\n").times == pytest.approx([2.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n10,5,55,25\n", "Line 2 .* more cells"),
        ('x,y\n350,800\n"1,500","2,250"\n', "Line 3 .* decimal mark"),
        ("x;y\n1.500;2.250\n", "Line 2 .* decimal mark"),
        ("x,y,time,start\n1,2,3,4\n", "two columns"),
        ("east,north\n1,2\n", "needs x, y"),
        ("x,y\n#N/A,#N/A\n3,4\n", "Line 2"),
        ("1,2\nx,y\n3,4\n", "Line 1 .* above the header"),
        ('id,x,y\n"a,1,2\nb,3,4\n', "Line 2 .* quote"),
        ("id,x,y\na,1,2\nTotal,1,2\n", "Line 3"),
        ("id,x,y\n# a,1,2\n", "Line 2 .* comment"),
        ("x,y,time\n1,2,01/02/2024\n", "Line 2 .* several dates"),
        ("x,y,time\n1,2,3\n1,2,\n", "Line 3"),
        ("x,y,date\n1,2,45296\n", "Line 2 .* date"),
        ("x,y,time\n1,2,45296.5\n", "Line 2 .* spreadsheet"),
        ("x,y,release\n1,2,7\n", "Line 2 .* date"),
        ("x,y,time,tz\n1,2,2024-01-05,CET\n", "time zones"),
        ("x,y,Datum\n1,2,2024-01-05\n", "'Datum' .* times"),
        ("x (kg),y\n1,2\n", "in 'kg'"),
        ("x,y\n", "no points"),
        ("", "no points"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message, read):
    with pytest.raises(fl.InputError, match=message):
        read(text, PLANE)


@pytest.mark.parametrize(
    "text",
    [
        "lon_deg,lon_min,lat_deg,lat_min\n2,30,10,30\n",
        "Lat,Minutes,Lon,Minutes\n2,30,10,30\n",
        "lon,lat,LatSec\n2,10,30\n",
        "lon,side,lat\n2,W,10\n3,E,10\n",
    ],
)
def test_an_angle_in_several_columns_is_refused(text, read):
    with pytest.raises(fl.InputError, match="part of an angle"):
        read(text)


def drifters(layout):
    """Two tracks, of which the second lacks its first fix."""
    lon = np.array([[-10.5, 1, 2], [np.nan, 9, 3]])
    lat = np.array([[55.125, 1, 2], [np.nan, 54, 3]])
    hours = np.array([[0.0, 12, 24]] * 2)
    about = {"units": "hours since 2024-01-02"}
    data = xr.Dataset(attrs={"featureType": "trajectory"})
    if layout == "table":
        dims = ("drifter", "fix")
        return data.assign(lon=(dims, lon), lat=(dims, lat), time=(dims, hours, about))
    if layout == "shared times":
        dims = ("time", "drifter")
        return data.assign(lon=(dims, lon.T), lat=(dims, lat.T), time=("time", hours[0], about))
    if layout == "contiguous":
        order = "C"
        data["size"] = "drifter", [3, 3], {"sample_dimension": "obs"}
    else:
        order = "F"
        data["owner"] = "obs", [0, 1] * 3, {"instance_dimension": "drifter"}
    data["east"] = "obs", lon.ravel(order), {"standard_name": "longitude"}
    return data.assign(lat=("obs", lat.ravel(order)), time=("obs", hours.ravel(order), about))


@pytest.mark.parametrize("layout", ["table", "shared times", "contiguous", "indexed"])
def test_trajectories_give_their_first_fixes(layout, tmp_path):
    drifters(layout).to_netcdf(tmp_path / "buoys.nc")
    fixes = read_positions(tmp_path / "buoys.nc", GLOBE, CLOCK)
    assert np.bincount(fixes.tracks).tolist() == [3, 2]
    assert fixes.first_of_each_track().points.tolist() == POINTS
    assert fixes.first_of_each_track().times.tolist() == [1, 1.5]
