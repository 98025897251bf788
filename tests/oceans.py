"""Small ocean files, for the tests of flows and paths."""

import numpy as np
import xarray as xr
from typer.testing import CliRunner

from fem_lagrom.cli.commands import app

RADIUS, DAY = 6_371_000.0, 86_400.0
DEGREE = np.radians(RADIUS)
EAST, NORTH, SPEED = {"units": "degrees_east"}, {"units": "degrees_north"}, {"units": "m/s"}
DAYS = ("time", np.arange(11.0), {"units": "days since 2021-06-01"})


def lon_lat(velocity, lon, lat, time=DAYS, names="uv"):
    """`velocity(t, lon, lat)` gives east and north in m/s."""
    places = np.meshgrid(time[1], lat, lon, indexing="ij")
    parts = velocity(places[0], places[2], places[1])
    data = {
        name: (("time", "lat", "lon"), part + 0 * places[0], SPEED)
        for name, part in zip(names, parts, strict=True)
    }
    return xr.Dataset(data, {"time": time, "lon": ("lon", lon, EAST), "lat": ("lat", lat, NORTH)})


def mesh_file(points, triangles, u, v, about=({"units": "m"},) * 2, names="xy"):
    table = {"cf_role": "face_node_connectivity", "start_index": 0}
    data = {"u": ("node", u, SPEED), "v": ("node", v, SPEED)}
    data["faces"] = (("face", "corner"), triangles, table)
    places = zip(names, points.T, about, strict=True)
    return xr.Dataset(data, {name: ("node", values, unit) for name, values, unit in places})


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
