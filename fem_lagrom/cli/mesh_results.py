"""Writes a result of `fem-lagrom ftle` that is a Function, as it is for a CheckpointFile."""

from typing import Any

import numpy as np

from fem_lagrom.cli.ftle_request import FtleRequest
from fem_lagrom.cli.outputs import Claim
from fem_lagrom.cli.pictures import field_figure, limits_of, save_picture
from fem_lagrom.core.storage.files import header
from fem_lagrom.core.terminal import is_first_mpi_rank
from fem_lagrom.fem.arrays import Function, Mesh, values_of
from fem_lagrom.fem.fields.elements import node_points
from fem_lagrom.fem.fields.output import vtu_mesh
from fem_lagrom.fem.fields.sampling import SamplingGrid
from fem_lagrom.fem.meshes.geometry import domain_of
from fem_lagrom.particles.domain import to_degrees
from fem_lagrom.particles.swarm import GAP, LEFT
from fem_lagrom.readers.netcdf.sources import import_xarray
from fem_lagrom.transport.pictures.canvas import Canvas


def canvas_of_mesh(mesh: Mesh) -> Canvas:
    """Make a regular grid over the mesh. Every rank must call this, and the grid's `sample`."""
    grid = SamplingGrid(mesh, 513)
    x, y = [*np.meshgrid(*grid.axes, indexing="ij"), None][:2]
    canvas = Canvas(np.asarray(x), y, grid, [grid.labels[0], grid.labels[-1]])
    return canvas._replace(place=to_degrees, period=360.0) if domain_of(mesh).radius else canvas


def write_function(
    request: FtleRequest, claim: Claim, flow: Any, field: Function, start: float, horizon: float
) -> None:
    name = request.diagnostic
    escaped = field.escaped
    fields = {name: field, "escaped": escaped}
    if request.wants_vtu:
        mesh = vtu_mesh(fields, request.resolution or flow.tracker.degree + 1)
        if is_first_mpi_rank():
            with claim.replacing(request.out) as partial:
                mesh.write(partial, "vtu")
    else:
        result = _dataset(fields, {"horizon": horizon, "start": start} | flow.attributes())
        if is_first_mpi_rank():
            with claim.replacing(request.out) as partial:
                result.to_netcdf(partial)

    curves = request.curves_in(field, escaped)
    canvas = canvas_of_mesh(field.function_space().mesh())
    values = canvas.sample(field)
    is_flagged = canvas.sample(escaped) > 0.5
    if not is_first_mpi_rank():
        return
    if request.curves:
        with claim.replacing(request.curves) as partial:
            curves.save(partial)
    title = f"{name.upper()} from t = {start:.10g} over a horizon of {horizon:g}"
    limits = limits_of(values[~is_flagged])
    canvas = canvas._replace(place=np.asarray)  # Curves are on the map already.
    figure = field_figure(canvas, values, is_flagged, curves, title, name.upper(), limits)
    save_picture(figure, request.picture)


def _dataset(fields: dict[str, Function], settings: dict) -> Any:
    """Gather the fields from all ranks into an xarray Dataset."""
    space = fields["escaped"].function_space()
    places = dict(zip("xyz", node_points(space).T, strict=False))
    columns = places | {name: values_of(field) for name, field in fields.items()}
    # On a mesh a particle can only leave, unless missing frames flag all the seeds.
    has_gap = any((f.reasons & GAP).any() for name, f in fields.items() if name != "escaped")
    columns["reason"] = (GAP if has_gap else LEFT) * columns["escaped"].astype(np.int8)
    whole = {name: ("node", np.concatenate(space.comm.allgather(c))) for name, c in columns.items()}
    result = import_xarray().Dataset(whole, attrs=header("ftle") | settings)
    return result.set_coords(list(places))
