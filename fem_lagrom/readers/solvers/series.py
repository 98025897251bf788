"""Sorts the steps of all the given files into one series in time, and reads fields from it.

It stands between the readers and `tessellation`. A *frame* is the set of steps that share a time.
These are either pieces of one domain, which are joined, or repeats that a restart has left, of
which one is used. `readers.timeline` joins the times, as it does for files of any format.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, positive, unknown, warn
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.times import increasing_times
from fem_lagrom.readers import timeline
from fem_lagrom.readers.file_lists import (
    Paths,
    in_numerical_order,
    listed_paths,
    require_even_numbers,
)
from fem_lagrom.readers.solvers.formats import steps_in
from fem_lagrom.readers.solvers.mesh_data import (
    FileField,
    FileStep,
    Geometry,
    MeshPiece,
    have_the_same_cells,
)

_LOCATION_PREFIXES = "points/", "cells/"  # They choose between two fields of the same name.
_COMPONENTS = "_x", "_y", "_z"
# Repeats that differ by more than this fraction of the largest value are two different runs.
_DISAGREEMENT = 1e-2
_TAGS = ("geometryids", "gmsh:physical", "materialid", "manifoldid", "cellentityids")


class FileSeries:
    """Frames at increasing `times`.

    Args:
        steps: The steps, in the order in which they were written.
        times: Times that replace those of the steps. A single number is the spacing of the frames.
        overlap: Whether the run that starts "first" or "last" is used where two differ.
    """

    def __init__(
        self, steps: Sequence[FileStep], times: ArrayLike | None = None, overlap: str | None = None
    ) -> None:
        require_within_limit("snapshots", len(steps), "Give fewer files.")
        self._frames = _grouped_by_time(steps, overlap or "last")
        self._overlap = overlap
        self.first_step = steps[0]
        self.time_unit = steps[0].time_unit if times is None else ""
        self.has_times = times is not None or all(step.time is not None for step in steps)
        if times is None:
            own = [frame[-1].time for frame in self._frames]
            values = np.array(own, float) if self.has_times else np.arange(len(own), dtype=float)
        else:
            values = np.ravel(times)
            is_spacing = np.ndim(times) == 0 and len(steps) > 1
            # Files that all carry one time, or a wrong one, are told apart by the user's times.
            if len(values) == len(steps) or (is_spacing and len(self._frames) == 1):
                self._frames = [[step] for step in steps]
            if is_spacing:
                values = positive("The spacing of the times", values[0]) * np.arange(len(self))
        self._times = increasing_times(values)
        if len(self._times) != len(self._frames):
            raise InputError(f"There are {len(self._times)} times for {len(self._frames)} frames.")
        self._partial_fields: set[str] = set()  # Those of which the user has been warned.

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def times(self) -> np.ndarray:
        if not self.has_times and len(self) > 1:
            raise InputError(
                f"There are no times in {self._frames[0][0].source} or the files beside it. Give "
                "them with `times`: a list, or one number for their spacing."
            )
        return self._times

    def contents(self, k: int) -> dict[str, tuple[int, str]]:
        return fields_in(self._frames[k])[0]

    def field(self, k: int, name: str) -> FileField:
        """Read a field of frame k. The name "u,v" stacks two fields, and "a/b" divides them."""
        pieces = self._pieces(k, name)
        if not pieces and name.startswith("-") and "," not in name:
            field = self.field(k, name[1:])
            return field._replace(values=-field.values)
        if pieces or len(parts := _parts(name)) == 1:
            return self._joined_field(k, name, pieces)
        first, *others = (self.field(k, part) for part in parts)
        for other in others:
            is_alike = other.is_on_cells == first.is_on_cells
            if not (is_alike and have_the_same_cells(other.geometry, first.geometry)):
                raise InputError(f"{first.label} and {other.label} lie in different places.")
        if "," in name:
            return first._replace(values=np.hstack([each.values for each in (first, *others)]))
        with np.errstate(all="ignore"):  # Values that are not finite are refused later.
            return first._replace(values=first.values / others[0].values[:, :1])

    def _pieces(self, k: int, name: str) -> list[MeshPiece]:
        """Load the pieces of those steps of frame k that have the field, and drop the repeats."""
        kept: list[tuple[FileStep, list[MeshPiece]]] = []
        for step in self._frames[k]:
            pieces = step.load() if may_hold(step, name) else []
            if not any(_values(piece, name) is not None for piece in pieces):
                continue
            repeats = [earlier for earlier in kept if _is_repeat(*earlier, step, pieces)]
            for earlier, earlier_pieces in repeats:
                if self._overlap is None and _disagree(earlier_pieces, pieces, name):
                    raise InputError(
                        f"{earlier.source} and {step.source} hold different values of '{name}' at "
                        f"the time {self._times[k]:g}. Leave one out, give each its own time with "
                        "`times`, or for a flow choose the run with `overlap='last'` or 'first'."
                    )
            kept = [each for each in kept if not any(each is old for old in repeats)]
            kept.append((step, pieces))
        return [piece for _, pieces in kept for piece in pieces]

    def _joined_field(self, k: int, name: str, pieces: list[MeshPiece]) -> FileField:
        """Join the pieces of the highest dimension that hold the field. Others give patches."""
        source = self._frames[k][-1].source
        holders = [piece for piece in pieces if _values(piece, name) is not None]
        if not (dimension := max((piece.dimension for piece in holders), default=0)):
            if not (names := self.contents(k)) or name in names:
                raise InputError(
                    f"{source} holds no fields on cells. A cloud of points needs a mesh."
                )
            raise InputError(f"In {source}: {unknown('field', name, names)}")
        holders = [piece for piece in holders if piece.dimension == dimension]
        lacking = [p.name for p in pieces if p.dimension >= dimension and _values(p, name) is None]
        if lacking and name not in self._partial_fields:
            self._partial_fields.add(name)
            warn(
                f"{len(lacking)} of the parts of {source} have no '{name}', and are left out: "
                f"{', '.join(each or 'unnamed' for each in lacking)}."
            )
        label = f"'{name}' in {source}"
        is_on_cells = _is_on_cells(holders[0], name)
        columns = [_checked_values(piece, name, is_on_cells, label) for piece in holders]
        if len({values.shape[1] for values in columns}) > 1:
            raise InputError(f"The pieces of {label} differ in their number of components.")
        geometry = _geometry(holders, _patches(pieces, dimension - 1))
        walls = [p for p in pieces if p.is_wall and _values(p, name) is not None]
        geometry = geometry._replace(walls=[p.points[b.nodes] for p in walls for b in p.blocks])
        return FileField(label, geometry, np.concatenate(columns), is_on_cells)


def fields_in(steps: Sequence[FileStep]) -> tuple[dict[str, tuple[int, str]], int]:
    """Give each field's number of components and where it lies, and the cells' dimension."""
    pieces = [piece for step in steps for piece in step.load()]
    dimension = max((piece.dimension for piece in pieces), default=0)
    found: dict[str, tuple[int, str]] = {}
    for piece in (piece for piece in pieces if piece.dimension == dimension):
        for place, fields in (("points", piece.on_points), ("cells", piece.on_cells)):
            for name, values in fields.items():
                is_on_both = name in found and found[name][1] != place
                found[name] = values[:1].size, "points and cells" if is_on_both else place
    return found, dimension


def one_step_of_each_kind(steps: Sequence[FileStep]) -> list[FileStep]:
    """Return the first step with each set of fields, so that together they show all the fields."""
    return list({frozenset(step.names or ()): step for step in reversed(steps)}.values())


def open_steps(paths: Paths, times: ArrayLike | None = None) -> list[FileStep]:
    """List the steps of all the files. `times` are the user's, as `FileSeries` takes them."""
    files = in_numerical_order(listed_paths(paths))
    steps = [step for file in files for step in steps_in(file)]
    if times is not None and np.ndim(times) == 0 and len(steps) == len(files):
        require_even_numbers(files)
    return steps


def may_hold(step: FileStep, name: str) -> bool:
    """Tell whether the step may hold the field, or one part of a name such as "u,v"."""
    names = [name, *(_without_location(part.removeprefix("-")) for part in _parts(name))]
    names += [each[:-2] for each in names if each.lower().endswith(_COMPONENTS)]
    return step.names is None or any(each in step.names for each in names)


def steps_with(steps: list[FileStep], names: Iterable[str]) -> list[FileStep]:
    """Keep the steps at the times that have all these fields. In XDMF, each has its own times."""
    holders = {name: [step for step in steps if may_hold(step, name)] for name in names}
    for name, own in holders.items():
        if not own:
            known = sorted({each for step in steps for each in step.names or ()})
            raise InputError(f"In {steps[0].source}: {unknown('field', name, known)}")
    times = [{step.time for step in own} for own in holders.values()]
    shared = set.intersection(*times)
    if not shared:
        raise InputError(f"The fields {' and '.join(holders)} were never saved at the same time.")
    if len(shared) < max(map(len, times)):
        warn(f"Only the {len(shared)} times that have all of {', '.join(holders)} are used.")
    return [s for s in steps if s.time in shared and any(may_hold(s, name) for name in holders)]


def _runs(steps: Sequence[FileStep]) -> list[list[FileStep]]:
    """Split the steps wherever the time goes back, or a file repeats the time of another."""
    runs = [[steps[0]]]
    for before, step in pairwise(steps):
        if step.time <= before.time:  # type: ignore[operator]
            runs.append([])
        runs[-1].append(step)
    return runs


def _grouped_by_time(steps: Sequence[FileStep], keep: str) -> list[list[FileStep]]:
    """Group the steps into frames, each of which ends with those of the run to `keep`.

    Without times, each step is a frame.
    """
    if any(step.time is None for step in steps):
        return [[step] for step in steps]
    runs = _runs(steps)
    times = [np.array([step.time for step in run], float) for run in runs]
    distinct = increasing_times(np.unique(np.concatenate(times)))
    # A restart often reads its first time back from a file in single precision.
    rounding = min(1e-7 * np.abs(distinct).max(), 5e-4 * np.diff(distinct).max(initial=0))
    chosen = np.array([frame.time for frame in timeline.join(times, rounding, keep)[0]])
    tolerance = timeline.time_tolerance(times, rounding)
    frames: list[list[FileStep]] = [[] for _ in chosen]
    order = sorted(range(len(runs)), key=lambda k: times[k][0])
    for k in order if keep == "last" else order[::-1]:
        places = np.searchsorted(chosen, times[k] - tolerance).clip(max=len(chosen) - 1)
        for step, time, place in zip(runs[k], times[k], places, strict=True):
            if abs(chosen[place] - time) <= tolerance:
                frames[place].append(step)
    return frames


def _parts(name: str) -> list[str]:
    is_list = "," in name or name.startswith(_LOCATION_PREFIXES)
    parts = name.split(",") if is_list else name.split("/", 1)
    return [part.strip() for part in parts]


def _without_location(name: str) -> str:
    return name.partition("/")[2] if name.startswith(_LOCATION_PREFIXES) else name


def _is_on_cells(piece: MeshPiece, name: str) -> bool:
    if name.startswith(_LOCATION_PREFIXES):
        return name.startswith("cells/")
    return _array(piece.on_points, name) is None


def _values(piece: MeshPiece, name: str) -> np.ndarray | None:
    fields = piece.on_cells if _is_on_cells(piece, name) else piece.on_points
    return _array(fields, _without_location(name))


def _array(fields: Mapping[str, np.ndarray], name: str) -> np.ndarray | None:
    """Return a field, or the component of a vector that a name such as "U_x" stands for."""
    if name in fields or name[-2:].lower() not in _COMPONENTS or name[:-2] not in fields:
        return fields.get(name)
    vector = fields[name[:-2]]
    axis = _COMPONENTS.index(name[-2:].lower())
    return vector[:, axis] if vector.ndim == 2 and axis < vector.shape[1] else None


def _checked_values(piece: MeshPiece, name: str, is_on_cells: bool, label: str) -> np.ndarray:
    values = np.asarray(_values(piece, name))
    if len(values) != (piece.cell_count if is_on_cells else len(piece.points)):
        raise InputError(
            f"{label} has {len(values):,} values, but there are {len(piece.points):,} points and "
            f"{piece.cell_count:,} cells."
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{label} must hold real numbers, not {values.dtype}.")
    return values.reshape(len(values), -1).astype(float)


def _is_repeat(
    earlier: FileStep, old: list[MeshPiece], later: FileStep, new: list[MeshPiece]
) -> bool:
    """Tell whether the later step covers the same region again, and is not another piece of it."""
    if len(old) == len(new) and all(map(have_the_same_cells, old, new)):
        return True
    if earlier.part != later.part or earlier.source == later.source:
        return False
    boxes = []
    for pieces in (old, new):
        used = np.concatenate([p.points[b.nodes.ravel()] for p in pieces for b in p.blocks])
        boxes.append(np.array([used.min(axis=0), used.max(axis=0)]))
    return bool(np.abs(boxes[0] - boxes[1]).max() <= 1e-6 * np.ptp(boxes[0], axis=0).max())


def _disagree(old: list[MeshPiece], new: list[MeshPiece], name: str) -> bool:
    if len(old) != len(new) or not all(map(have_the_same_cells, old, new)):
        return True
    pairs = [(_values(a, name), _values(b, name)) for a, b in zip(old, new, strict=True)]
    return any(
        a.shape != b.shape or np.nanmax(np.abs(a - b)) > _DISAGREEMENT * np.nanmax(np.abs(b))
        for a, b in pairs
        if a is not None and b is not None
    )


def _geometry(pieces: list[MeshPiece], patches: dict[str, list[np.ndarray]]) -> Geometry:
    """Join the pieces. Their points and cells are numbered one piece after the other."""
    blocks = []
    points = 0
    cells = 0
    for piece in pieces:
        for block in piece.blocks:
            if block.dimension == piece.dimension and len(block.nodes):
                blocks.append(
                    block._replace(nodes=block.nodes + points, owners=block.owners + cells)
                )
        points = points + len(piece.points)
        cells = cells + piece.cell_count
    return Geometry(np.concatenate([piece.points for piece in pieces]), blocks, cells, patches)


def _patches(pieces: list[MeshPiece], dimension: int) -> dict[str, list[np.ndarray]]:
    """Collect the named boundaries. Each is a piece of its own, or tagged faces in a piece."""
    patches: dict[str, list[np.ndarray]] = {}
    for piece in pieces:
        tags = next((tags for n, tags in piece.on_cells.items() if n.lower() in _TAGS), None)
        for block in (block for block in piece.blocks if block.dimension == dimension):
            locations = piece.points[block.nodes]
            if piece.name and piece.dimension == dimension:
                patches.setdefault(piece.name, []).append(locations)
            elif tags is not None:
                own = tags.ravel()[block.owners]
                for tag in np.unique(own):
                    patches.setdefault(f"boundary_{tag:g}", []).append(locations[own == tag])
    return patches
