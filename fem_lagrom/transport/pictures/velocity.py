"""Draws one frame of a velocity as it was read, with colours for speed and arrows for direction."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.readers import units
from fem_lagrom.readers.description import SolverSample
from fem_lagrom.readers.netcdf.divergence_check import frame_with_motion
from fem_lagrom.readers.netcdf.layouts.station import StationLayout
from fem_lagrom.readers.netcdf.reader import GriddedVelocity
from fem_lagrom.readers.solvers.mesh_data import lattice
from fem_lagrom.readers.solvers.tessellation import simplices_of
from fem_lagrom.transport.diagnostics import Speed
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.pictures import drawing
from fem_lagrom.transport.pictures.canvas import Canvas, canvas_of, canvas_of_simplices

_ARROWS = 28  # The number of arrows along the longer side of the map.


def solver_figure(sample: SolverSample) -> Figure:
    """Draw the sample's velocity, or the size of its field if that is no velocity."""
    mesh = sample.mesh
    values = sample.values
    parts = lattice(mesh.shape, mesh.degree).sub_cells()
    simplices = simplices_of(mesh.shape, mesh.cells[:, parts].reshape(-1, parts.shape[1]))
    canvas = canvas_of_simplices(mesh.points, simplices, ["xyz"[axis] for axis in mesh.axes])
    sizes = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    label = "speed" if sample.is_velocity else sample.name
    limits = drawing.limits_of(sizes)
    figure = drawing.field_figure(canvas, sizes, np.isnan(sizes), sample.title, label, limits)
    if sample.is_velocity and canvas.y is not None:
        tails, arrows = (np.column_stack([*map(canvas.sample, a.T)]) for a in (mesh.points, values))
        _draw_arrows(figure.axes[0], canvas, tails, tails + arrows)
    return figure


def gridded_figure(data: GriddedVelocity, start: str | None) -> Figure:
    """Draw the frame nearest to `start`, or else one in which the fluid moves."""
    if isinstance(data.layout, StationLayout):
        return _series_figure(data)
    if start is None:
        k = frame_with_motion(data.components, data.layout)[0]
    else:
        k = int(np.abs(data.times - data.clock.instant(start)).argmin())
    field = LagrangianField(Speed().compute(GridFlow.of(data), data.times[k]))
    canvas = canvas_of(field.chart)
    speed = field.values / data.clock.seconds
    names = ", ".join(component.name for component in data.components)
    when = f" at {data.clock.date(data.times[k])}" if data.components[0].time_name else ""
    title = textwrap.shorten(names, 50) + when
    limits = (0.0, drawing.limits_of(speed)[1])
    is_flagged = np.zeros(speed.shape, bool)
    label = _speed_label(data)
    figure = drawing.field_figure(canvas, speed, is_flagged, title, label, limits)
    _draw_arrows(figure.axes[0], canvas, *_arrows(data, k))
    return figure


def _arrows(data: GriddedVelocity, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tails and the heads (n, 2) of very short arrows, where frame k has motion."""
    layout = data.layout
    arrays = layout.read(data.components, k)
    velocity = layout.cartesian_velocity(arrays)
    speed = np.linalg.norm(velocity, axis=1, keepdims=True)
    is_shown = (speed[:, 0] > 0) & ~layout.nodes_affected_by([np.isnan(array) for array in arrays])
    tails = layout.points[is_shown]
    length = 1e-5 * np.nanmax(np.ptp(tails, axis=0)) if len(tails) else 0.0
    heads = tails + length * velocity[is_shown] / speed[is_shown]
    return layout.coordinates.positions(tails), layout.coordinates.positions(heads)


def _series_figure(data: GriddedVelocity) -> Figure:
    """Draw a station's two components against time."""
    values = [data.layout.read(data.components, k) for k in range(len(data.times))]
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(data.times, np.array(values), ".-", label=[each.name for each in data.components])
    axes.set(
        xlabel=data.clock.units or "time", ylabel=_speed_label(data).replace("speed", "velocity")
    )
    axes.legend()
    return figure


def _speed_label(data: GriddedVelocity) -> str:
    velocity = data.components[0].variable
    unit = units.speed_unit(velocity)
    if not units.unit_of(velocity):
        return "speed"
    length = units.in_pixels(unit)
    time = units.in_frames(unit)
    return f"speed ({'pixel' if length else 'm'}/{'frame' if time else 's'})"


def _draw_arrows(axes: Any, canvas: Canvas, tails: np.ndarray, heads: np.ndarray) -> None:
    """Draw arrows of equal length, one from the tail nearest to the middle of each square."""
    tails = canvas.place(tails)
    heads = canvas.place(heads)
    stretch = [1, canvas.aspect]
    is_moving = (tails != heads).any(axis=1)
    if not is_moving.any():
        return
    tails = tails[is_moving]
    heads = heads[is_moving]
    extent = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1) * stretch
    size = extent.max() / _ARROWS
    scaled = (tails - tails.min(axis=0)) * stretch / size
    order = np.argsort(np.linalg.norm(scaled % 1 - 0.5, axis=1))
    chosen = order[np.unique(scaled[order].astype(int), return_index=True, axis=0)[1]]
    arrows = (heads - tails)[chosen] * stretch
    arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
    style = {"color": "white", "pivot": "middle", "units": "x", "width": 0.06 * size}
    axes.quiver(*tails[chosen].T, *arrows.T, scale=1.5 / size, scale_units="x", **style)
