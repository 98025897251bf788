"""`fem-lagrom inspect`: print how the files would be read, and draw one frame of them."""

import shutil
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_lagrom.cli.ftle_pictures import is_our_picture, save_picture
from fem_lagrom.cli.outputs import require_free
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import is_checkpoint
from fem_lagrom.core.terminal import is_first_rank, say
from fem_lagrom.foreign import describe, is_solver_output
from fem_lagrom.gridded import survey, units
from fem_lagrom.gridded.options import ReadOptions
from fem_lagrom.gridded.reader import GriddedVelocity, read_velocity

# The options that override each of the reader's facts.
_OPTIONS = {
    "velocity": "--velocity, --select",
    "coordinates": "--coordinates",
    "grid": "--connectivity",
    "staggering": "--staggering",
    "orientation": "--components",
    "periodic": "--periodic",
    "motion": "--moving-grid",
    "units": "--velocity-unit, --length-unit",
    "times": "--time-axis, --time-unit, --times",
    "overlaps": "--overlap",
    "gaps": "--gaps",
    "land": "--land",
}
_MOST_VARIABLES = 30
_ARROWS = 28  # Along the longer side of the map.
_LAND, _GAPS = "#cdbf9f", "#e4e4e4"


def inspect_files(
    files: list[Path], options: ReadOptions, out: Path | None, start: str | None, overwrite: bool
) -> None:
    """`out` is the picture. By default it is named after the first file, in the current folder."""
    picture = out or Path(f"{files[0].resolve().stem}_inspect.png")
    if out is None and picture.exists() and not is_our_picture(picture):
        raise InputError(
            f"The picture would replace '{picture}', which fem-lagrom did not draw. Give --out "
            "another name."
        )
    require_free(picture, files[0], overwrite or out is None, (".png",))
    if files[0].is_file() and is_checkpoint(files[0]):
        raise InputError(
            f"'{files[0]}' is a Firedrake CheckpointFile, in which nothing is guessed. Give it to "
            "`fem-lagrom ftle` directly."
        )
    if not is_first_rank():
        return
    describe_files = _describe_solver_output if is_solver_output(files) else _describe_gridded
    draw = describe_files(files, options, start)
    figure = Figure(figsize=(8, 6), layout="compressed")
    draw(figure.subplots())
    save_picture(figure, picture)
    say(f"\nWrote {picture}")


def _print_rows(rows: Iterable[tuple[str, str]]) -> None:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 60), 120)
    for label, text in rows:
        lines = textwrap.wrap(text, width - 14, break_on_hyphens=False, break_long_words=False)
        say(f"{label.capitalize():13} " + f"\n{'':14}".join(lines))


def _print_variables(files: list[Path]) -> None:
    """They come before the reading, so that they help with choosing an option if that fails."""
    rows = survey.list_variables(files)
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


def _describe_solver_output(
    files: list[Path], options: ReadOptions, start: str | None
) -> Callable[[Any], None]:
    """Print the reading of another solver's files, and return what draws their last frame."""
    unused = [name for name in options.given() if name not in ("velocity", "times")]
    if flags := [f"--{name.replace('_', '-')}" for name in unused + ["start"] * bool(start)]:
        raise InputError(f"{flags[0]} is for NetCDF, Zarr and GRIB files. Leave it out.")
    description = describe(files, options.velocity, options.times)
    _print_rows(description.rows)
    return description.draw


def _describe_gridded(
    files: list[Path], options: ReadOptions, start: str | None
) -> Callable[[Any], None]:
    """Print the reading of ocean, weather or PIV files, and return what draws their frame."""
    _print_variables(files)
    with read_velocity(files, options) as data:
        covered = survey.coverage(data)
        picture = survey.picture_of(data, None if start is None else data.clock.instant(start))
    facts = dict(data.facts)
    facts["land"] = f"{covered.is_land.mean():.0%} of the points: {facts['land']}"
    facts["gaps"] += _gaps_in_space(data, covered)
    options_of = _OPTIONS | ({} if data.triangles is not None else {"grid": ""})
    _print_rows(
        (label, text + f"  [{options_of[label]}]" if options_of.get(label) else text)
        for label, text in facts.items()
    )
    return lambda axes: _draw(axes, data, picture, covered)


def _gaps_in_space(data: GriddedVelocity, covered: survey.Coverage) -> str:
    text = ""
    if empty := covered.empty_frames:
        first = data.clock.date(data.times[empty[0]])
        text += f"; frames with no data at all: {len(empty)}, the first at {first}"
    if count := np.count_nonzero(covered.has_gaps):
        text += f"; {count:,} of {len(covered.has_gaps):,} points are missing or dry at times"
    if covered.frames_searched < len(data.times):
        text += f" ({covered.frames_searched} of the frames were searched for land and gaps)"
    return text


def _draw(
    axes: Any, data: GriddedVelocity, picture: survey.Picture, covered: survey.Coverage
) -> None:
    """The speed in colour, with arrows for the direction as it was read."""
    (x, y), triangles = picture.places.T, picture.triangles
    speed = np.linalg.norm(picture.velocity, axis=1)
    is_land = covered.is_land[triangles].any(axis=1)
    wet = triangles[~is_land]
    keys = []
    if is_land.any():
        land = ListedColormap([_LAND])
        axes.tripcolor(x, y, triangles[is_land], facecolors=np.zeros(is_land.sum()), cmap=land)
        keys.append(Patch(color=_LAND, label="land" if data.layout.domain.radius else "no flow"))
    if len(wet):
        top = np.quantile(speed[wet], 0.995) or 1.0
        artist = axes.tripcolor(x, y, wet, facecolors=speed[wet].mean(axis=1), vmin=0, vmax=top)
        axes.figure.colorbar(artist, extend="max").set_label(_speed_label(data), parse_math=False)
        if (has_gaps := covered.has_gaps[wet].any(axis=1)).any():
            grey, zeros = ListedColormap([_GAPS]), np.zeros(has_gaps.sum())
            axes.tripcolor(x, y, wet[has_gaps], facecolors=zeros, cmap=grey, alpha=0.45)
            keys.append(Patch(color=_GAPS, label="paler: missing at times"))

    aspect = 1.0
    if data.layout.domain.radius:
        aspect = 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.2)
        labels = ["longitude (degrees)", "latitude (degrees)"]
    else:
        both = data.layout.coordinates.both
        labels = [f"{c.name} ({units.unit_of(c) or 'no unit'})" for c in both]
    nodes = np.unique(wet)
    _draw_arrows(axes, picture, nodes[speed[nodes] > 0], aspect)
    names = ", ".join(component.name for component in data.components)
    when = f" at {data.clock.date(picture.time)}" if data.components[0].time_name else ""
    axes.set_title(names + when, parse_math=False, wrap=True)
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)
    axes.set_aspect(aspect)
    axes.margins(0)
    if keys:
        axes.figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)


def _speed_label(data: GriddedVelocity) -> str:
    velocity = data.components[0].variable
    unit = units.speed_unit(velocity)
    if not units.unit_of(velocity):
        return "speed"
    length, time = units.in_pixels(unit), units.in_frames(unit)
    return f"speed ({'pixel' if length else 'm'}/{'frame' if time else 's'})"


def _draw_arrows(axes: Any, picture: survey.Picture, nodes: np.ndarray, aspect: float) -> None:
    """An arrow of equal length at the node nearest to the middle of each square of a lattice."""
    if not len(nodes):
        return
    size = np.ptp(picture.places * [1, aspect], axis=0).max() / _ARROWS
    scaled = (picture.places[nodes] - picture.places.min(axis=0)) * [1, aspect] / size
    order = np.argsort(np.linalg.norm(scaled % 1 - 0.5, axis=1))
    squares = scaled[order].astype(int) @ [_ARROWS + 1, 1]
    chosen = nodes[order[np.unique(squares, return_index=True)[1]]]
    velocity = picture.velocity[chosen]
    arrows = velocity / np.linalg.norm(velocity, axis=1, keepdims=True)
    style = {"color": "white", "pivot": "middle", "units": "x", "width": 0.07 * size}
    axes.quiver(*picture.places[chosen].T, *arrows.T, scale=1.4 / size, scale_units="x", **style)
