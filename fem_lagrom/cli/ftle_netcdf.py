"""`fem-lagrom ftle` on NetCDF files."""

from typing import Any

import meshio
import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.cli.ftle_pictures import Canvas, figure_of, limits_of, save_movie, save_picture
from fem_lagrom.cli.ftle_request import Request
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import replacing
from fem_lagrom.core.terminal import stages
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.ftle import gridded_ftle
from fem_lagrom.gridded.maps import Map
from fem_lagrom.structures.curves import save_curves


def _options(request: Request) -> dict[str, Any]:
    if request.resolution is not None:
        raise InputError("--resolution is for meshes in checkpoints. For NetCDF, use --refine.")
    options = dict(request.for_netcdf)
    levels = [setting.partition("=") for setting in options.get("select", [])]
    if not all(equals for _, equals, _ in levels):
        raise InputError("--select takes DIMENSION=VALUE, as in --select depth=0.5.")
    options["select"] = {name.strip(): value.strip() for name, _, value in levels}
    if "region" in options:
        options["region"] = options["region"].split(",")
    return options


def from_netcdf(request: Request) -> None:
    name = request.diagnostic
    with stages() as stage:
        result = gridded_ftle(
            request.files,
            request.horizon,
            request.start,
            velocity=request.velocity,
            steps=request.steps,
            diagnostic=name,
            progress=stage("Particles"),
            **_options(request),
        )
    chart, clock = Map(result), Clock(result.attrs["time_units"], result.attrs["calendar"])
    with replacing(request.out) as partial:
        if request.wants_vtu:
            _vtu_mesh(chart, result, name).write(partial, "vtu")
        else:
            result.to_netcdf(partial)

    series = result if request.movie else result.expand_dims(time=[result.attrs["start"]])
    fields = [series.isel(time=k) for k in range(series.sizes["time"])]
    dates = [clock.date(float(field["time"])) for field in fields]
    curves = list(map(request.curves_in, fields))
    if request.curves:
        save_curves(curves, dates, request.curves)

    unit = result[name].attrs["units"]
    limits = limits_of(result[name].values[result["escaped"].values == 0])
    labels = [*chart.labels, name.upper() + f" ({unit})" * (unit != "1")]
    canvas = Canvas(chart.x, chart.y, chart.triangles, labels, bool(chart.domain.radius), limits)
    over = "" if name == "ile" else f" over {clock.length(result.attrs['horizon'])}"

    def figure(k: int) -> Figure:
        values, flags = chart.plane(fields[k][name]), chart.plane(fields[k]["escaped"])
        return figure_of(
            canvas, values, flags != 0, curves[k], f"{name.upper()} from {dates[k]}{over}"
        )

    save_picture(figure(0), request.picture)
    if request.movie:
        save_movie(map(figure, range(len(fields))), request.movie)


def _vtu_mesh(chart: Map, result: Any, name: str) -> meshio.Mesh:
    points = np.column_stack([chart.x.ravel(), chart.y.ravel(), np.zeros(chart.x.size)])
    cells = ("triangle", chart.triangles)
    if chart.x.ndim == 2:
        n = np.arange(len(points)).reshape(chart.x.shape)
        cells = (
            "quad",
            np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], -1).reshape(-1, 4),
        )
    data = {each: chart.plane(result[each]).ravel() for each in (name, "escaped", "reason")}
    return meshio.Mesh(points, [cells], point_data=data)
