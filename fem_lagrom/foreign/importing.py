"""From frames or checkpoints to series of fields, in an equation's space or in one of their own."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import PathLike
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import Mesh, Space, local_size, mesh_of, parts_of, represent, values_of
from fem_lagrom.fem.checkpoint import checked_times, open_checkpoint
from fem_lagrom.fem.elements import broken_element, shaped_space
from fem_lagrom.fem.series import FieldSeries
from fem_lagrom.fem.transfer import transferred
from fem_lagrom.foreign.cells import Matching, mesh_from
from fem_lagrom.foreign.readers import READERS, Frame, array_frames, frames_in

Paths = PathLike | Sequence[PathLike]
Names = str | Mapping[str, str]


class Imported(NamedTuple):
    states: FieldSeries
    times: np.ndarray
    ftle: FieldSeries | None


def listed_paths(paths: Paths) -> list[Path]:
    """A pattern's matches are put in natural order, so that run_2 comes before run_10."""

    def natural(name: str) -> list[Any]:
        return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    listed: list[Path] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        matches = [] if Path(path).exists() else sorted(glob.glob(str(path)), key=natural)
        listed += map(Path, matches or [str(path)])
    if not listed:
        raise InputError("The list of data files is empty.")
    return listed


def _has_reader(path: Path) -> bool:
    return path.suffix.lower() in READERS


def mesh_in(paths: Paths, name: Names) -> Mesh:
    """The mesh of the first file, on which the field `name` lives."""
    path = listed_paths(paths)[0]
    if _has_reader(path):
        return mesh_from(_first(frames_in(path), f"'{path}'"))
    with open_checkpoint(path) as file:
        return file.mesh(name if isinstance(name, str) else next(iter(name.values())))


def _first(frames: Iterable[Frame], source: str) -> Frame:
    for frame in frames:
        return frame
    raise InputError(f"{source} holds no fields.")


def import_files(
    paths: Paths, name: Names, ftle: str | None, times: ArrayLike | None, equation: Equation | None
) -> Imported:
    files = listed_paths(paths)
    if all(map(_has_reader, files)):
        frames = chain.from_iterable(map(frames_in, files))
        return _from_frames(frames, name, ftle, times, equation)
    return _from_checkpoints(files, name, ftle, times, equation)


def import_arrays(
    points: ArrayLike,
    cells: ArrayLike,
    values: ArrayLike | Mapping[str, ArrayLike],
    times: ArrayLike,
    ftle: ArrayLike | None,
    equation: Equation | None,
) -> Imported:
    arrays = dict(values) if isinstance(values, Mapping) else {"values": values}
    names = {name: name for name in arrays} if isinstance(values, Mapping) else "values"
    arrays |= {} if ftle is None else {"ftle": ftle}
    frames = array_frames("the arrays", points, cells, arrays, times)
    return _from_frames(frames, names, None if ftle is None else "ftle", None, equation)


def _sources(name: Names, equation: Equation | None) -> list[str | None]:
    """The file's name for each part of the state; None for a multiplier that it lacks."""
    if equation is None:
        return [name] if isinstance(name, str) else list(name.values())
    evolving = [field for field in equation.state if field not in equation.multipliers]
    names = {evolving[0]: name} if isinstance(name, str) else name
    for field in set(names) - set(equation.state):
        raise unknown("state field", field, equation.state)
    if missing := [field for field in evolving if field not in names]:
        raise InputError(
            f"The data lack the state's {' and '.join(missing)}. Name a field for each, as in "
            f"{ {field: field for field in evolving} }."
        )
    return [names.get(field) for field in equation.state]


def _own_space(frame: Frame, matching: Matching, name: str, mesh: Mesh) -> Space:
    """The space that holds a field as the file has it."""
    values = frame.field(name).reshape(len(frame.field(name)), -1)
    components, dimension = values.shape[1], mesh.geometric_dimension
    if components == 3 and not values[:, dimension:].any():
        components = dimension  # VTK pads vectors to three components.
    if matching.is_cellwise(frame, name):
        element = broken_element(mesh, 0)
    elif matching.is_broken:
        element = broken_element(mesh, matching.layout.degree)
    else:
        element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), matching.layout.degree)
    return shaped_space(mesh, element, (components,) if values.shape[1] > 1 else ())


def _values_in(space: Space, frame: Frame, matching: Matching, name: str | None) -> np.ndarray:
    if name is None:
        return np.zeros(local_size(space))
    field, target = matching.function(frame, name, space.value_shape), fd.Function(space)
    if matching.is_cellwise(frame, name):  # At a node between cells it has no one value.
        direct = {"ksp_type": "preonly", "pc_type": "lu"}
        return values_of(target.project(field, solver_parameters=direct))
    return values_of(represent(field, target))


def _from_frames(
    frames: Iterable[Frame],
    name: Names,
    ftle: str | None,
    times: ArrayLike | None,
    equation: Equation | None,
) -> Imported:
    frames, sources = iter(frames), _sources(name, equation)
    first = _first(frames, "The series")
    mesh = equation.mesh if equation else mesh_from(first)
    matching = Matching(first, mesh)
    if equation:
        space = equation.space
    else:
        spaces = [_own_space(first, matching, str(source), mesh) for source in sources]
        space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)
    parts = [part for part, _ in parts_of(space)]
    ftle_space = _own_space(first, matching, ftle, mesh) if ftle else None
    states, fields, stored = [], [], []
    for frame in chain([first], frames):
        if not matching.fits(frame):
            matching = Matching(frame, mesh)
        pairs = zip(parts, sources, strict=True)
        states.append(np.concatenate([_values_in(part, frame, matching, n) for part, n in pairs]))
        fields += [_values_in(ftle_space, frame, matching, ftle)] if ftle else []
        stored.append(frame.time)
    label = str(next(filter(None, sources)))
    known = None if None in stored else np.array(stored)
    return Imported(
        FieldSeries(space, np.array(states), label),
        checked_times(label, len(states), known, times),
        FieldSeries(ftle_space, np.array(fields), "ftle") if ftle else None,
    )


def _from_checkpoints(
    files: list[Path], name: Names, ftle: str | None, times: Any, equation: Equation | None
) -> Imported:
    """Each file has a mesh of its own, from which its fields are carried to a common one."""
    names = [name] if isinstance(name, str) else _sources(name, equation)
    label = str(next(filter(None, names)))
    space, ftle_space = equation and equation.space, None
    states, fields, stored = [], [], []
    for path in files:
        with open_checkpoint(path) as file:
            series = [source and file.series(source) for source in names]
            stored.append(file.times(label))
            field = file.series(ftle) if ftle else None
        if space is None:
            spaces = [part.space for part in series if part]
            space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)
        states.append(_joined_parts(series, space, f"fields in '{path}'"))
        if field is not None:
            if ftle_space is None:
                ftle_space = fd.FunctionSpace(mesh_of(space), field.space.ufl_element())
            fields.append(transferred(field, ftle_space, "ftle fields", "the state").values)
    values = np.concatenate(states)
    timed = [part for part in stored if part is not None]
    known = np.concatenate(timed) if len(timed) == len(stored) else None
    kept = np.ones(len(values), bool)
    if known is not None and times is None and len(known) == len(values):
        # A run that goes on from a checkpoint usually saves its first state again.
        for join in np.cumsum([len(part) for part in states])[:-1]:
            kept[join] = known[join] != known[join - 1]
        known = known[kept]
    if ftle and sum(map(len, fields)) != len(values):
        raise InputError(
            f"There are {sum(map(len, fields))} '{ftle}' fields for {len(values)} states."
        )
    return Imported(
        FieldSeries(space, values[kept], label),
        checked_times(label, int(kept.sum()), known, times),
        FieldSeries(ftle_space, np.concatenate(fields)[kept], "ftle") if ftle else None,
    )


def _joined_parts(series: list[Any], space: Space, what: str) -> np.ndarray:
    """The whole state, from one series or from one for each part."""
    other = "the equation or the first file"
    if len(series) == 1:
        return transferred(series[0], space, what, other).values
    counts = {len(part) for part in series if part}
    if len(counts) > 1:
        raise InputError(f"The {what} were saved unequally often: {sorted(counts)} times.")
    values = np.zeros((counts.pop(), local_size(space)))
    for part, (target, entries) in zip(series, parts_of(space), strict=True):
        if part:
            values[:, entries] = transferred(part, target, what, other).values
    return values
