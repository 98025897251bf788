"""`open_flow`, which opens files of any format as a `Flow`.

It passes a solver's output to `solvers`, a CheckpointFile to `fem`, a saved model to `model_flow`,
and everything else to `netcdf`. Only a CheckpointFile makes it load Firedrake.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage.files import is_checkpoint
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.readers.file_lists import listed_paths
from fem_lagrom.readers.netcdf.reader import read_velocity
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers import velocity as solver_velocity
from fem_lagrom.readers.solvers.formats import is_solver_output, referenced_paths
from fem_lagrom.readers.solvers.velocity import given_times
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.flows.grid_flow import GridFlow
from fem_lagrom.transport.flows.model_flow import SavedModelFlow, is_model_file
from fem_lagrom.transport.flows.solver_flow import SolverFlow

__all__ = ["open_flow"]


def open_flow(
    paths: Any,
    *,
    velocity: Sequence[str] | str | None = None,
    select: Mapping[str, Any] | None = None,
    times: ArrayLike | None = None,
    interpolation: str = "linear",
    **options: Any,
) -> Flow:
    """Open velocity files as a `Flow`, for `FTLE.compute`, `trajectories` and the like.

    Frames are read as they are needed, so the files may be larger than the memory.

    Args:
        paths: A path, a pattern such as "day*.nc", an xarray Dataset, or a list of those that
            splits the data by time or by component. Ocean, weather and PIV data may be NetCDF,
            Zarr or GRIB. Other solvers' data may be in any format of `Snapshots.from_files`.
            A saved model gives the flow of its run from its own start.
        velocity: The names of the two components, or of one vector, if they are not found.
        select: A level on each further dimension, as in {"depth": 0.5}; "#-1" is the last.
        times: The time of each frame, or the step between frames, if the files have no times.
        interpolation: "linear" or "cubic", in space. In time it is always cubic.
        options: Any other flag of `fem-lagrom inspect`, such as `periodic="x"` or
            `time_unit="days since 2020-01-01"`. Each states what the files leave open.
    """
    reading = ReadOptions.from_keywords(
        velocity=velocity, select=select, times=times, interpolation=interpolation, **options
    )
    return flow_from(paths, reading)


class Sources(NamedTuple):
    """The paths and xarray Datasets that a user gave, and the kind of reader that they need."""

    kind: Literal["solver", "checkpoint", "model", "gridded"]
    items: list[Any]


def sources_of(paths: Any) -> Sources:
    """Replace each pattern by its matches, and choose the reader by the first file."""
    is_single = isinstance(paths, str | os.PathLike | Mapping) or hasattr(paths, "dims")
    items: list[Any] = []
    for each in [paths] if is_single or not hasattr(paths, "__iter__") else paths:
        items += listed_paths(each) if isinstance(each, str | os.PathLike) else [each]
    are_files = items and all(isinstance(each, Path) for each in items)
    if are_files and is_solver_output(items):
        return Sources("solver", items)
    if are_files and is_model_file(items[0]):
        return Sources("model", items)
    return Sources("checkpoint" if are_files and is_checkpoint(items[0]) else "gridded", items)


def files_read(paths: Any) -> set[Path]:
    """Return the resolved path of every file and folder that opening these paths reads.

    Those are the matches of patterns, the files that an index such as a .pvd file lists, XDMF's
    heavy data, and the contents of Zarr stores and OpenFOAM cases. No field is read.
    """
    found: set[Path] = set()
    seen: set[Path] = set()
    waiting = [each for each in sources_of(paths).items if isinstance(each, Path)]
    while waiting:
        path = waiting.pop()
        # A link to an index lists files beside the link, so only the folder is resolved here.
        place = Path(os.path.realpath(path.parent)) / path.name
        if place in seen or not os.path.exists(path):
            continue
        seen.add(place)
        found.add(path.resolve())
        if is_solver_output(path):
            waiting += referenced_paths(path)
        elif path.is_dir():
            waiting += path.glob("*")
    return found


def flow_from(paths: Any, options: ReadOptions) -> Flow:
    """Open the paths with the reader that they need. The command line calls this with its flags."""
    kind, items = sources_of(paths)
    if kind == "solver":
        return SolverFlow(solver_velocity.read_velocity(items, options))
    if kind == "checkpoint":
        return _checkpoint_flow(items, options)
    if kind == "model":
        return SavedModelFlow(ReducedModel.load(only_model(items, options)))
    return GridFlow.of(read_velocity(items, options))


def only_model(paths: list[Path], options: ReadOptions) -> Path:
    """Return the path of a saved model, which takes no other file and no option for reading."""
    given_times(options, "a saved model", ())
    if len(paths) > 1:
        raise InputError(f"'{paths[0]}' is a saved model, which is a whole flow. Give it alone.")
    return paths[0]


def _checkpoint_flow(paths: list[Path], options: ReadOptions) -> Flow:
    from fem_lagrom.fem.fields.checkpoint import CheckpointSeries
    from fem_lagrom.transport.finite_element.checkpoint_flow import CheckpointFlow

    times = given_times(options, "a CheckpointFile", ("velocity", "times", "overlap", "gaps"))
    name = ",".join(options.velocity) if options.velocity else None
    return CheckpointFlow(CheckpointSeries(paths, name, times, options.overlap), options.gaps)
