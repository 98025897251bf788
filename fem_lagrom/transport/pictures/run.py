"""Draws a reduced run: its outputs and inputs against the time, and its fields at the end."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.core.parameters import parameters_text
from fem_lagrom.core.plots import colour_scale
from fem_lagrom.models.fields.nodes import RunOnNodes, available_fields
from fem_lagrom.models.run_tables import series_of
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.particles.domain import Domain
from fem_lagrom.readers.solvers.tessellation import simplices_of
from fem_lagrom.transport.chart import Chart
from fem_lagrom.transport.pictures.canvas import Canvas, canvas_of
from fem_lagrom.transport.pictures.drawing import draw_panel, limits_of

_MOST_PANELS = 9  # Of each kind.
_COLUMNS = 3
_FEW_CELLS = 2000  # The cells of a smaller mesh are cut more finely, to show their polynomials.


def run_figure(run: Trajectory) -> Figure:
    """Draw one panel for each series and each field. A steady run's outputs are written out."""
    series = series_of(run)
    if not run.model.steady and not run.model.output_names:
        series = {"energy": run.energy} | series
    curves = [] if run.model.steady else list(series)[:_MOST_PANELS]
    fields = available_fields(run.model)[0] if run.model.fields else {}
    maps = list(fields)[:_MOST_PANELS]
    count = max(len(curves) + len(maps), 1)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(4.2 * columns, 6), 0.5 + 3.3 * rows), layout="constrained")
    panels = (figure.add_subplot(rows, columns, k + 1) for k in range(count))
    for name, axes in zip(curves, panels, strict=False):
        axes.plot(run.times, series[name])
        axes.set_title(name, parse_math=False)
        axes.set_xlabel("time")
    if maps:
        mesh_cells = len(fields[maps[0]].terms[0].entries)
        nodes = RunOnNodes(run, fields, refinement=2 if mesh_cells < _FEW_CELLS else 1)
        canvas = _canvas(nodes)
        for name, axes in zip(maps, panels, strict=False):
            _draw_field(axes, canvas, nodes, name)
    figure.suptitle(_title(run, series), parse_math=False, wrap=True)
    return figure


def _title(run: Trajectory, series: dict[str, np.ndarray]) -> str:
    title = f"{run.model.rank:,} coefficients{parameters_text(run.model.parameters)}"
    if run.stop_time is not None:
        title += f": {run.status} at t = {run.stop_time:g}"
    if run.doubts:
        title += " (untrusted)"
    if run.model.steady and series:
        title += "\n" + ", ".join(f"{name} = {value:.5g}" for name, (value,) in series.items())
    return title


def _canvas(nodes: RunOnNodes) -> Canvas:
    simplices = simplices_of(nodes.mesh.geometry.shape, nodes.cells)
    domain = Domain(radius=nodes.mesh.domain.radius)  # A periodic seam has nodes on each side.
    return canvas_of(Chart(nodes.points, simplices, "xyz"[: nodes.points.shape[1]], domain))


def _draw_field(axes: Any, canvas: Canvas, nodes: RunOnNodes, name: str) -> None:
    """Draw a field at the run's last time. A vector or a tensor is drawn as its size."""
    (values,) = nodes.values(name, nodes.rows[-1:])
    if values.ndim > 1:
        values = np.linalg.norm(values.reshape(len(values), -1), axis=1)
        name = f"|{name}|"
    when = "" if nodes.run.model.steady else f" at t = {nodes.run.times[nodes.rows[-1]]:g}"
    scale = colour_scale([values])
    is_centred = scale["vmin"] == -scale["vmax"] != 0
    limits = (scale["vmin"], scale["vmax"]) if is_centred else limits_of(values)
    draw_panel(axes, canvas, values, np.zeros(len(values)), name + when, "", limits, scale["cmap"])
