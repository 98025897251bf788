"""`fem-lagrom ftle` on a Firedrake CheckpointFile."""

import numpy as np

from fem_lagrom.cli.ftle_pictures import Canvas, figure_of, limits_of, save_picture
from fem_lagrom.cli.ftle_request import Request
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import header, replacing
from fem_lagrom.core.terminal import is_first_rank
from fem_lagrom.core.times import interpolation_weights, require_inside
from fem_lagrom.fem.arrays import Function, values_of
from fem_lagrom.fem.checkpoint import open_checkpoint
from fem_lagrom.fem.elements import node_points
from fem_lagrom.fem.output import vtu_mesh
from fem_lagrom.fem.sampling import Grid
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.sources import import_xarray
from fem_lagrom.transport import FTLE, ILE, LAVD, SampledFlow
from fem_lagrom.transport.diagnostics import field_and_flags


def _flow(request: Request, horizon: float) -> tuple[SampledFlow, float, int]:
    """The flow over the window, the window's start, and the number of frames in it."""
    with open_checkpoint(request.files[0]) as file:
        name = request.velocity or file.only_vector()
        indices, times = file.history(name)
        start = times[-1 if horizon < 0 else 0]
        if request.start is not None:
            start = Clock().instant(request.start)
        window = np.sort([start, start + horizon * (request.diagnostic != "ile")])
        if len(times) > 1:
            require_inside((times[0], times[-1]), window)
        first, last = (interpolation_weights(times, time)[0] for time in window)
        needed = slice(first.start, last.stop)
        velocities = [file.load(name, index) for index in indices[needed]]
        return SampledFlow(velocities, times[needed]), start, len(velocities)


def from_checkpoint(request: Request) -> None:
    if request.for_netcdf:
        flag = next(iter(request.for_netcdf)).replace("_", "-")
        raise InputError(f"--{flag} is for NetCDF files, and this is a checkpoint. Leave it out.")
    if len(request.files) > 1:
        raise InputError("Give one checkpoint at a time. Only NetCDF files are joined.")
    name, horizon = request.diagnostic, Clock().duration(request.horizon)
    flow, start, frames = _flow(request, horizon)
    steps = max(100, 2 * frames) if request.steps is None else request.steps
    diagnostic = {
        "ftle": FTLE(horizon, steps=steps, resolution=request.resolution),
        "lavd": LAVD(horizon, steps=steps, resolution=request.resolution),
        "ile": ILE(backward=horizon < 0, resolution=request.resolution),
    }[name]
    field, escaped = field_and_flags(diagnostic, flow, start)
    fields = {name: field, "escaped": escaped}
    if request.wants_vtu:
        mesh = vtu_mesh(fields, request.resolution or flow.source.tracker.degree + 1)
        if is_first_rank():
            with replacing(request.out) as partial:
                mesh.write(partial, "vtu")
    else:
        _write_netcdf(request, fields, {"horizon": horizon, "start": start})

    curves, grid = request.curves_in(field, escaped), Grid(field.function_space().mesh(), 513)
    values, is_flagged = grid(field), grid(escaped) > 0.5
    if not is_first_rank():
        return
    if request.curves:
        curves.save(request.curves)
    x, y = [*np.meshgrid(*grid.axes, indexing="ij"), None][:2]
    labels = [grid.labels[0], grid.labels[-1], name.upper()]
    canvas = Canvas(np.asarray(x), y, None, labels, False, limits_of(values[~is_flagged]))
    title = f"{name.upper()} from t = {start:.10g} over a horizon of {horizon:g}"
    save_picture(figure_of(canvas, values, is_flagged, curves, title), request.picture)


def _write_netcdf(request: Request, fields: dict[str, Function], settings: dict) -> None:
    space = fields["escaped"].function_space()
    places = dict(zip("xyz", node_points(space).T, strict=False))
    columns = places | {name: values_of(field) for name, field in fields.items()}
    columns["reason"] = columns["escaped"].astype(np.int8)  # On a mesh a particle can only leave.
    whole = {name: ("node", np.concatenate(space.comm.allgather(c))) for name, c in columns.items()}
    if is_first_rank():
        result = import_xarray().Dataset(whole, attrs=header("ftle") | settings)
        with replacing(request.out) as partial:
            result.set_coords(list(places)).to_netcdf(partial)
