"""`fem-lagrom inspect`, which prints how the files would be read and draws one frame of them."""

import shutil
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_lagrom.cli.outputs import Output, claim_outputs
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import is_first_rank, say
from fem_lagrom.readers import units
from fem_lagrom.readers.netcdf import inspection
from fem_lagrom.readers.netcdf.divergence_check import frame_with_motion
from fem_lagrom.readers.netcdf.layouts.station import StationLayout
from fem_lagrom.readers.netcdf.layouts.unstructured import UnstructuredLayout
from fem_lagrom.readers.netcdf.reader import GriddedVelocity, read_velocity
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers.description import describe
from fem_lagrom.transport.diagnostics import Speed
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.flows.opening import files_read, sources_of
from fem_lagrom.transport.pictures import drawing
from fem_lagrom.transport.pictures.canvas import Canvas, canvas_of, canvas_of_simplices

# The options that override each of the reader's facts.
_OPTIONS = {
    "velocity": "--velocity, --select",
    "coordinates": "--coordinates, --ellipsoid",
    "grid": "--connectivity",
    "staggering": "--staggering",
    "orientation": "--components",
    "periodic": "--periodic",
    "motion": "--moving-grid",
    "units": "--velocity-unit, --length-unit",
    "times": "--time-axis, --time-unit, --calendar, --times",
    "overlaps": "--overlap",
    "gaps": "--gaps",
    "land": "--land, --fill-value",
}
_MOST_VARIABLES = 30
_ARROWS = 28  # The number of arrows along the longer side of the map.


def inspect_files(
    files: list[Path], options: ReadOptions, out: Path | None, start: str | None, overwrite: bool
) -> None:
    """Describe the files. By default, the picture `out` is named after the first of them."""
    if not is_first_rank():
        return
    kind, files = sources_of(files)
    if kind == "checkpoint":
        raise InputError(
            f"'{files[0]}' is a Firedrake CheckpointFile, in which nothing is guessed. Give it to "
            "`fem-lagrom ftle` or `fem-lagrom paths` directly."
        )
    describe = _describe_solver_output if kind == "solver" else _describe_gridded
    picture = out or Path(f"{files[0].resolve().stem}_inspect.png")
    outputs = [Output(out, (".png",))]
    with claim_outputs(files_read(files), outputs, overwrite, [] if out else [picture]) as claim:
        figure = describe(files, options, start)
        claim.write(picture, lambda path: drawing.save_picture(figure, path))
    say(f"\nWrote {picture}")


def _print_rows(rows: Iterable[tuple[str, str]]) -> None:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 60), 120)
    for label, text in rows:
        lines = textwrap.wrap(text, width - 14, break_on_hyphens=False, break_long_words=False)
        say(f"{label.capitalize():13} " + f"\n{'':14}".join(lines))


def _print_variables(files: list[Path]) -> None:
    """List the variables first, so that they help to choose an option if the reading fails."""
    rows = inspection.list_variables(files)
    shown = rows[:_MOST_VARIABLES]
    width = max((len(name) for name, _, _ in shown), default=0)
    say("Variables")
    for name, dims, unit in shown:
        say(f"  {name:{width}}  ({dims})  {unit}".rstrip())
    if rest := [name for name, _, _ in rows[len(shown) :]]:
        say(
            textwrap.fill(
                f"and {', '.join(rest)}", 100, initial_indent="  ", subsequent_indent="  "
            )
        )
    say("")


def _describe_solver_output(files: list[Path], options: ReadOptions, start: str | None) -> Figure:
    """Print the reading of another solver's files, and draw their last frame."""
    if start is not None:
        raise InputError("Only the last frame of a solver's files is drawn. Leave out --start.")
    description = describe(files, options)
    _print_rows(description.rows)
    _, title, axis_names, points, simplices, values, name, is_velocity = description
    canvas = canvas_of_simplices(points, simplices, axis_names)
    sizes = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    label = "speed" if is_velocity else name
    limits = drawing.limits_of(sizes)
    figure = drawing.field_figure(canvas, sizes, np.isnan(sizes), title, label, limits)
    if is_velocity and canvas.y is not None:
        tails, arrows = (np.column_stack([*map(canvas.sample, a.T)]) for a in (points, values))
        _draw_arrows(figure.axes[0], canvas, tails, tails + arrows)
    return figure


def _describe_gridded(files: list[Path], options: ReadOptions, start: str | None) -> Figure:
    """Print the reading of ocean, weather or PIV files, and draw the frame nearest to `start`."""
    _print_variables(files)
    with read_velocity(files, options) as data:
        if isinstance(data.layout, StationLayout):
            _print_rows(data.facts.items())
            return _series_figure(data)
        _print_facts(data)
        if start is None:
            k = frame_with_motion(data.components, data.layout)[0]
        else:
            k = int(np.abs(data.times - data.clock.instant(start)).argmin())
        return _figure(data, k)


def _print_facts(data: GriddedVelocity) -> None:
    covered = inspection.coverage(data)
    facts = dict(data.facts)
    share = f"{covered.is_land.mean():.0%} of the points"
    facts["land"] = f"{share}: {facts['land']}" if covered.is_land.any() else "none"
    facts["gaps"] += _gaps_in_space(data, covered)
    options_of = _OPTIONS | ({} if isinstance(data.layout, UnstructuredLayout) else {"grid": ""})
    _print_rows(
        (label, text + f"  [{options_of[label]}]" if options_of.get(label) else text)
        for label, text in facts.items()
    )


def _gaps_in_space(data: GriddedVelocity, covered: inspection.Coverage) -> str:
    text = ""
    if empty := covered.empty_frames:
        first = data.clock.date(data.times[empty[0]])
        text += f"; frames with no data at all: {len(empty)}, the first at {first}"
    if count := np.count_nonzero(covered.has_gaps):
        text += f"; {count:,} of {len(covered.has_gaps):,} points are missing or dry at times"
    if covered.frames_searched < len(data.times):
        text += f" ({covered.frames_searched} of the frames were searched for land and gaps)"
    return text


def _figure(data: GriddedVelocity, k: int) -> Figure:
    """Draw the speed of frame k in colour, with arrows for its direction as it was read."""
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
    _draw_arrows(figure.axes[0], canvas, *inspection.arrows(data, k))
    return figure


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
