"""Writes a result of `fem-lagrom ftle` that is an xarray Dataset, with its curves and pictures."""

from typing import Any

import meshio
import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.cli.ftle_request import FtleRequest
from fem_lagrom.cli.outputs import Claim
from fem_lagrom.cli.pictures import field_figure, limits_of, save_movie, save_picture
from fem_lagrom.readers.clock import Clock
from fem_lagrom.transport.curves.curves import save_curves
from fem_lagrom.transport.pictures.canvas import canvas_of, cells_of, points_of
from fem_lagrom.transport.pictures.maps import ResultMap

_VTK_SIMPLICES = {2: "line", 3: "triangle", 4: "tetra"}


def write_dataset(request: FtleRequest, claim: Claim, result: Any) -> None:
    name = request.diagnostic
    clock = Clock(result.attrs["time_units"], result.attrs["calendar"])
    with claim.replacing(request.out) as partial:
        if request.wants_vtu:
            _vtu_mesh(result, name).write(partial, "vtu")
        else:
            result.to_netcdf(partial)

    series = result if request.movie else result.expand_dims(time=[result.attrs["start"]])
    fields = [series.isel(time=k) for k in range(series.sizes["time"])]
    dates = [clock.date(float(field["time"])) for field in fields]
    curves = list(map(request.curves_in, fields))
    if request.curves:
        with claim.replacing(request.curves) as partial:
            save_curves(curves, dates, partial)

    canvas = canvas_of(fields[0])
    unit = result[name].attrs["units"]
    label = name.upper() + f" ({unit})" * (unit != "1")
    limits = limits_of(result[name].values[result["escaped"].values == 0])
    over = "" if name == "ile" else f" over {clock.length(result.attrs['horizon'])}"

    def figure(k: int) -> Figure:
        values = canvas.sample(fields[k][name])
        is_flagged = canvas.sample(fields[k]["escaped"]) > 0
        title = f"{name.upper()} from {dates[k]}{over}"
        return field_figure(canvas, values, is_flagged, curves[k], title, label, limits)

    save_picture(figure(0), request.picture)
    if request.movie:
        save_movie(map(figure, range(len(fields))), request.movie)


def _vtu_mesh(result: Any, name: str) -> meshio.Mesh:
    names = (name, "escaped", "reason")
    # The cells of a solver's mesh are written as they are. Gridded results go through their map.
    if (simplices := cells_of(result)) is not None and "triangle" not in result.dims:
        points = points_of(result)
        data = {each: result[each].values for each in names}
        cells = (_VTK_SIMPLICES[simplices.shape[1]], simplices)
    else:
        result_map = ResultMap(result)
        points = np.column_stack([result_map.x.ravel(), result_map.y.ravel()])
        data = {each: result_map.values_of(result[each]).ravel() for each in names}
        cells = (
            ("triangle", result_map.triangles)
            if result_map.x.ndim == 1
            else _quads(result_map.x.shape)
        )
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [cells], data)


def _quads(shape: tuple[int, ...]) -> tuple[str, np.ndarray]:
    n = np.arange(np.prod(shape)).reshape(shape)
    return "quad", np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], -1).reshape(-1, 4)
