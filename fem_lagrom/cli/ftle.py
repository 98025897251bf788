"""`fem-lagrom ftle`."""

from pathlib import Path
from typing import Any, NamedTuple

import meshio
import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.cli.outputs import require_free
from fem_lagrom.cli.terminal import is_first_rank, say, stages
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import existing_file, header, is_checkpoint, replacing
from fem_lagrom.core.plots import draw_grid
from fem_lagrom.gridded.dataset import import_xarray
from fem_lagrom.gridded.ftle import gridded_ftle
from fem_lagrom.gridded.units import Clock


class Request(NamedTuple):
    file: Path
    horizon: str
    start: str | None
    velocity: str | None
    steps: int | None
    resolution: int | None


def write_ftle(request: Request, out: Path, overwrite: bool) -> None:
    existing_file(request.file, "velocity file")
    require_free(out, request.file, overwrite, (".nc", ".nc4", ".vtu"))
    picture = out.with_suffix(".png")
    # x.nc and x.vtu share a picture, so only a picture with no such file beside it is a stranger's.
    if not any(out.with_suffix(suffix).exists() for suffix in (".nc", ".nc4", ".vtu")):
        require_free(picture, request.file, overwrite)
    (_from_mesh if is_checkpoint(request.file) else _from_grid)(request, out, picture)
    say(f"Wrote {out} and {picture}")


def _from_grid(request: Request, out: Path, picture: Path) -> None:
    if request.resolution is not None:
        raise InputError("--resolution is for meshes. Gridded data get a seed at each grid point.")
    if not is_first_rank():
        return
    names = [name.strip() for name in request.velocity.split(",")] if request.velocity else None
    with stages() as stage:
        result = gridded_ftle(
            request.file,
            request.horizon,
            request.start,
            velocity=names,
            steps=request.steps,
            progress=stage("Particles"),
        )
    x, y = (result[result.attrs[f"{name}_axis"]] for name in "xy")
    planes = {name: result[name].transpose(*x.dims, *y.dims).values for name in ("ftle", "escaped")}
    degrees = "degree" in str(x.attrs.get("units", "")) or "lon" in str(x.name).lower()
    grid = [np.unwrap(x.values, period=360) if degrees else x.values, y.values]
    if out.suffix.lower() == ".vtu":
        _write_grid_vtu(out, grid, planes)
    else:
        _write_netcdf(out, result)
    labels = [f"{a.name} ({a.attrs['units']})" if a.attrs.get("units") else a.name for a in (x, y)]
    _draw(picture, grid, planes["ftle"], labels, result.attrs, result["ftle"].attrs["units"])


def _from_mesh(request: Request, out: Path, picture: Path) -> None:
    from fem_lagrom.core.times import interpolation_weights, require_inside
    from fem_lagrom.fem.arrays import values_of
    from fem_lagrom.fem.checkpoint import open_checkpoint
    from fem_lagrom.fem.elements import node_points
    from fem_lagrom.fem.output import vtu_mesh
    from fem_lagrom.fem.sampling import Grid
    from fem_lagrom.transport import FTLE, SampledFlow

    horizon = Clock().duration(request.horizon)
    with open_checkpoint(request.file) as file:
        name = request.velocity or file.only_vector()
        indices, times = file.history(name)
        start = (
            times[-1 if horizon < 0 else 0]
            if request.start is None
            else Clock().instant(request.start)
        )
        window = np.sort([start, start + horizon])
        if len(times) > 1:
            require_inside((times[0], times[-1]), window)
        first, last = (interpolation_weights(times, time)[0] for time in window)
        needed = slice(first.start, last.stop)
        steps = max(100, 2 * len(times[needed])) if request.steps is None else request.steps
        ftle = FTLE(horizon, steps=steps, resolution=request.resolution)
        flow = SampledFlow([file.load(name, index) for index in indices[needed]], times[needed])
    fields = {"ftle": ftle.compute(flow, start), "escaped": ftle.escaped(flow, start)}
    space, settings = fields["ftle"].function_space(), {"horizon": horizon, "start": start}
    if out.suffix.lower() == ".vtu":
        picture_mesh = vtu_mesh(fields, request.resolution or flow.source.tracker.degree + 1)
        if is_first_rank():
            with replacing(out) as partial:
                picture_mesh.write(partial, "vtu")
    else:
        columns = dict(zip("xyz", node_points(space).T, strict=False))
        columns |= {name: values_of(field) for name, field in fields.items()}
        whole = {n: ("node", np.concatenate(space.comm.allgather(c))) for n, c in columns.items()}
        if is_first_rank():
            result = import_xarray().Dataset(whole, attrs=header("ftle") | settings)
            _write_netcdf(out, result.set_coords([name for name in whole if name not in fields]))
    grid = Grid(space.mesh(), 513)
    values = grid(fields["ftle"])
    if is_first_rank():
        _draw(picture, grid.axes, values, ["x", "y" if values.ndim > 1 else "FTLE"], settings, "1")


def _write_netcdf(out: Path, result: Any) -> None:
    with replacing(out) as partial:
        result.to_netcdf(partial)


def _write_grid_vtu(out: Path, grid: list[np.ndarray], planes: dict[str, np.ndarray]) -> None:
    points = np.stack(np.meshgrid(*grid, [0.0], indexing="ij"), axis=-1).reshape(-1, 3)
    n = np.arange(len(points)).reshape(len(grid[0]), -1)
    quads = np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], axis=-1).reshape(-1, 4)
    data = {name: plane.ravel() for name, plane in planes.items()}
    with replacing(out) as partial:
        meshio.Mesh(points, [("quad", quads)], point_data=data).write(partial, "vtu")


def _draw(
    path: Path,
    grid: list[np.ndarray],
    values: np.ndarray,
    labels: list[Any],
    settings: Any,
    unit: str,
) -> None:
    figure = Figure(figsize=(8, 6), layout="compressed")
    axes = figure.subplots()
    order = [np.argsort(axis) for axis in grid]
    artist = draw_grid(
        axes, [axis[k] for axis, k in zip(grid, order, strict=True)], values[np.ix_(*order)]
    )
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)
    axes.set_title(
        f"FTLE from t = {settings['start']:.10g} over a horizon of {settings['horizon']:g}"
    )
    if values.ndim > 1:
        figure.colorbar(artist, label="FTLE" if unit == "1" else f"FTLE ({unit})", extend="both")
    with replacing(path) as partial:
        figure.savefig(partial, dpi=150, bbox_inches="tight")
