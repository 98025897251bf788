"""`fem-lagrom inspect`, which prints how the files would be read and draws one frame of them."""

import shutil
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path

from matplotlib.figure import Figure

from fem_lagrom.cli.outputs import Output, claim_outputs
from fem_lagrom.cli.wording import with_flags
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.terminal import is_first_rank, say
from fem_lagrom.readers import description
from fem_lagrom.readers.netcdf.layouts.unstructured import UnstructuredLayout
from fem_lagrom.readers.netcdf.reader import read_velocity
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.transport.flows.opening import files_read, sources_of
from fem_lagrom.transport.pictures import drawing
from fem_lagrom.transport.pictures.velocity import gridded_figure, solver_figure

# The options that override each of the reader's facts.
_OPTIONS = {
    "velocity": "velocity select",
    "coordinates": "coordinates ellipsoid",
    "grid": "connectivity",
    "staggering": "staggering",
    "orientation": "components",
    "periodic": "periodic",
    "motion": "moving_grid",
    "units": "velocity_unit length_unit",
    "times": "time_axis time_unit calendar times",
    "overlaps": "overlap",
    "gaps": "gaps",
    "land": "land fill_value",
}
_MOST_VARIABLES = 30


def inspect_files(
    files: list[Path], options: ReadOptions, out: Path | None, start: str | None, overwrite: bool
) -> None:
    """Describe the files. By default, the picture `out` is named after the first of them."""
    if not is_first_rank():
        return
    kind, files = sources_of(files)
    if kind in ("checkpoint", "model"):
        what = "a saved model" if kind == "model" else "a Firedrake CheckpointFile"
        raise InputError(
            f"'{files[0]}' is {what}, in which nothing is guessed. Give it to "
            "`fem-lagrom ftle` or `fem-lagrom paths` directly."
        )
    describe = _describe_solver_output if kind == "solver" else _describe_gridded
    picture = out or Path(f"{files[0].resolve().stem}_inspect.png")
    outputs = [Output(out, (".png",))]
    with claim_outputs(files_read(files), outputs, overwrite, [] if out else [picture]) as claim:
        figure = describe(files, options, start)
        claim.write(picture, lambda path: drawing.save_picture(figure, path))
    say(f"\nWrote {picture}")


def _print_variables(files: list[Path]) -> None:
    """List the variables first, so that they help to choose an option if the reading fails."""
    rows = description.list_variables(files)
    shown = rows[:_MOST_VARIABLES]
    width = max((len(name) for name, _, _ in shown), default=0)
    say("Variables")
    for name, dims, unit in shown:
        say(f"  {name:{width}}  ({dims})  {unit}".rstrip())
    if rest := [name for name, _, _ in rows[len(shown) :]]:
        say(textwrap.indent(textwrap.fill(f"and {', '.join(rest)}", 98), "  "))
    say("")


def _print_facts(facts: Mapping[str, str], offered: Collection[str]) -> None:
    """Print each fact, followed by those of the `offered` options that override it."""
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 60), 120)
    for topic, fact in facts.items():
        options = ", ".join(f"`{n}`" for n in _OPTIONS.get(topic, "").split() if n in offered)
        text = with_flags(f"{fact}  [{options}]" if options else fact, "inspect")
        lines = textwrap.wrap(text, width - 14, break_on_hyphens=False, break_long_words=False)
        say(f"{topic.capitalize():13} " + f"\n{'':14}".join(lines))


def _describe_solver_output(files: list[Path], options: ReadOptions, start: str | None) -> Figure:
    """Print the reading of another solver's files, and draw their last frame."""
    if start is not None:
        raise InputError("Only the last frame of a solver's files is drawn. Leave out --start.")
    sample = description.solver_sample(files, options)
    _print_facts(sample.facts, ("velocity", "times", "periodic"))
    return solver_figure(sample)


def _describe_gridded(files: list[Path], options: ReadOptions, start: str | None) -> Figure:
    """Print the reading of ocean, weather or PIV files, and draw the frame nearest to `start`."""
    _print_variables(files)
    with read_velocity(files, options) as data:
        offered = {each.name for each in fields(options)}
        if not isinstance(data.layout, UnstructuredLayout):
            offered.remove("connectivity")
        _print_facts(description.gridded_facts(data), offered)
        return gridded_figure(data, start)
