"""Reads and checks the fixes of drifters and the readings of sensors, before any long work."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, positive, unknown
from fem_lagrom.core.storage.files import existing_file
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.positions import Positions, from_table, from_trajectories, read_positions
from fem_lagrom.readers.tables import MISSING, TextCell, TextTable, is_number, read_table
from fem_lagrom.transport.flows.model_flow import tracker_of
from fem_lagrom.transport.flows.tracker import Tracker

DRIFTERS = "drifters"
"""The name under which the drifters stand beside the sensors, in `noise` and in the checks."""

_TIME_TITLES = ("time", "t")
_STRAY = 5.0  # A fix that lies this many times its noise outside the mesh is wild.
_MOST_OUTSIDE = 0.2  # With a larger share of such fixes, the tracks do not belong to this mesh.


class Fixes(NamedTuple):
    """The positions of drifters, sorted by drifter and then by time."""

    labels: np.ndarray  # (n,): the identifier of each one's drifter, as text.
    times: np.ndarray
    points: np.ndarray  # (n, axes)
    cells: np.ndarray  # (n,): the cell of each, or -1 for one that is far outside the mesh.

    def chosen(self, which: np.ndarray) -> "Fixes":
        return Fixes(*(array[which] for array in self))

    @property
    def gaps(self) -> np.ndarray:
        """The times between successive fixes of one drifter."""
        return np.diff(self.times)[self.labels[1:] == self.labels[:-1]]


class Readings(NamedTuple):
    """The values of sensors, sorted by sensor and then by time."""

    labels: np.ndarray  # (n,): the name of each one's output.
    times: np.ndarray
    values: np.ndarray

    def chosen(self, which: np.ndarray) -> "Readings":
        return Readings(*(array[which] for array in self))

    @property
    def gaps(self) -> np.ndarray:
        """The times between successive readings of one sensor."""
        return np.diff(self.times)[self.labels[1:] == self.labels[:-1]]


NO_READINGS = Readings(np.empty(0, str), np.empty(0), np.empty(0))


def no_fixes(model: ReducedModel) -> Fixes:
    """Return an empty list of fixes, whose points have the axes of the model's mesh."""
    axes = model.fields.mesh.points.shape[-1] if model.fields else 0
    return Fixes(np.empty(0, str), np.empty(0), np.empty((0, axes)), np.empty(0, np.int32))


def checked_noise(noise: Any, has_drifters: bool, sensors: list[str]) -> dict[str, float]:
    """Return the standard deviation of the error of the drifters, and that of each sensor."""
    names = [DRIFTERS] * has_drifters + sensors
    if not isinstance(noise, Mapping):
        if has_drifters and sensors:
            raise InputError(
                "Drifters and sensors have different units, so one `noise` cannot serve both. Give "
                f"one for each, as in noise={{'{DRIFTERS}': 0.002, '{sensors[0]}': 0.1}}."
            )
        return dict.fromkeys(names, positive("noise", noise))
    for name in set(noise).difference(names):
        raise unknown("name in `noise`", name, names)
    if missing := [name for name in names if name not in noise]:
        raise InputError(f"`noise` gives no error for {', '.join(missing)}. Add it.")
    return {name: positive(f"The noise of {name}", noise[name]) for name in names}


def read_fixes(drifters: Any, model: ReducedModel, noise: float) -> Fixes:
    """Return the fixes in a file, a CF dataset or a table, with their cells in the model's mesh."""
    tracker = tracker_of(model)
    if tracker.axes > tracker.cells.shape.dimension:
        raise InputError("Drifters on a curved surface cannot be assimilated. Use `sensors`.")
    try:
        found = _positions(drifters, tracker)
    except InputError as error:
        if "`time_unit" not in str(error):  # That is an option of gridded files alone.
            raise
        raise InputError(
            "A model has no calendar and no unit of time. Give the drifters' times as plain "
            "numbers on its own time axis, such as the days since it started."
        ) from None
    if found.times is None:
        raise InputError(
            "The drifters' fixes have no times. Give them as numbers on the model's time axis, "
            "under the name 'time'."
        )
    if len(set(found.labels)) < len(found.labels):
        raise InputError("Two of the drifters have the same identifier. Give each its own.")
    labels = np.array(found.labels)[found.tracks]
    order = np.lexsort((found.times, labels))
    points = found.points[order]
    fixes = Fixes(labels[order], found.times[order], points, _cells_of(points, tracker, noise))
    _require_one_at_a_time("drifter", fixes)
    if (outside := np.mean(fixes.cells < 0)) > _MOST_OUTSIDE:
        axes = ", ".join(tracker.coordinates.names)
        raise InputError(
            f"{outside:.0%} of the drifters' fixes lie outside the model's mesh. Give them as "
            f"{axes}, in that order and in the mesh's unit."
        )
    return fixes


def _identifier(label: str) -> str:
    """Return 3 for 3.0, since an array of fixes turns its whole numbers into floats."""
    is_whole = "." in label and is_number(label) and float(label).is_integer()
    return str(int(float(label))) if is_whole else label


def spelt_as(fixes: Fixes, earlier: Fixes) -> Fixes:
    """Return the `fixes` with the identifiers that their drifters had in the `earlier` ones."""
    known = {_identifier(label): label for label in np.unique(earlier.labels)}
    own, numbers = np.unique(fixes.labels, return_inverse=True)
    labels = np.array([known.get(_identifier(label), label) for label in own], str)[numbers]
    return fixes._replace(labels=labels).chosen(np.lexsort((fixes.times, labels)))


def unseen_count(reports: Fixes | Readings, seen: Fixes | Readings) -> int:
    """Count the `reports` whose drifter or sensor has none at that time among those `seen`."""
    pairs = [set(zip(each.labels, each.times.round(9), strict=True)) for each in (reports, seen)]
    return len(pairs[0] - pairs[1])


def _positions(drifters: Any, tracker: Tracker) -> Positions:
    coordinates = tracker.coordinates
    if isinstance(drifters, str | os.PathLike):
        return read_positions(drifters, coordinates, Clock(), are_fixes=True)
    if hasattr(drifters, "variables"):
        return from_trajectories(drifters, Path(DRIFTERS), coordinates, Clock())
    titles = ["id", "time", *coordinates.names]
    try:
        if hasattr(drifters, "keys"):
            titles = list(drifters.keys())
            drifters = zip(*(drifters[title] for title in titles), strict=True)
        rows = [[str(cell) for cell in row] for row in drifters]
    except (TypeError, ValueError):
        rows = []
    if not rows or any(len(row) != len(titles) for row in rows):
        raise InputError(
            "Give `drifters` as a file, as a dataset like that of `trajectories`, or as a table "
            f"with the columns id, time, {', '.join(coordinates.names)}, all of one length."
        )
    table = TextTable(Path(DRIFTERS), ",", list(map(str, titles)), dict(enumerate(rows, 1)))
    return from_table(table, coordinates, Clock(), are_fixes=True)


def _cells_of(points: np.ndarray, tracker: Tracker, noise: float) -> np.ndarray:
    """Return each point's cell. Noise may put a fix just beyond a wall, which is no fault."""
    cells = tracker.cells.find(points)
    outside = np.flatnonzero(cells < 0)
    on_walls = points[outside]
    nearest = point_tree(tracker.cells.centres).query(on_walls)[1].astype(np.int32)
    tracker.cells.locate(on_walls, nearest)
    is_near = np.linalg.norm(on_walls - points[outside], axis=1) < _STRAY * noise
    cells[outside[is_near]] = nearest[is_near]
    return cells


def _require_one_at_a_time(kind: str, reports: Fixes | Readings) -> None:
    is_repeat = (np.diff(reports.times) == 0) & (reports.labels[1:] == reports.labels[:-1])
    for k in np.flatnonzero(is_repeat):
        raise InputError(
            f"The {kind} '{reports.labels[k]}' reports twice at t = {reports.times[k]:g}. "
            "Keep one of those reports."
        )


def read_readings(sensors: Any, model: ReducedModel) -> Readings:
    """Return the readings in a CSV file, a table with a column of times, or a mapping to pairs."""
    if isinstance(sensors, str | os.PathLike):
        sensors = _columns_in(existing_file(sensors, "file of sensors"))
    if not hasattr(sensors, "keys"):
        raise InputError("Give `sensors` as {name: (times, values)}, or as a table with 'time'.")
    title = next((each for each in _TIME_TITLES if each in sensors), None)
    parts = []
    for name in sensors:
        if name != title:
            _require_output(name, model)
            pair = sensors[name] if title is None else (sensors[title], sensors[name])
            parts.append(_series(name, pair))
    if not any(len(part.times) for part in parts):
        raise InputError("`sensors` holds no readings. Give {name: (times, values)}.")
    readings = Readings(*map(np.concatenate, zip(*parts, strict=True)))
    _require_one_at_a_time("sensor", readings)
    return readings


def _require_output(name: str, model: ReducedModel) -> None:
    if name == DRIFTERS:
        raise InputError(f"A sensor cannot have the name '{DRIFTERS}'. Rename that output.")
    if name not in model.output_names:
        raise unknown("output", name, model.output_names)


def _series(name: str, pair: Any) -> Readings:
    """Return one sensor's readings in the order of time. A value of NaN is a lost reading."""
    try:
        times, values = map(np.asarray, pair)
        times = times.astype(float, casting="same_kind")
        values = values.astype(float)
    except (TypeError, ValueError):
        times = values = np.array(np.nan)
    if times.ndim != 1 or times.shape != values.shape or not np.isfinite(times).all():
        raise InputError(
            f"Give the sensor '{name}' as (times, values), which are two lists of numbers of one "
            "length. The times must be finite, and on the model's time axis."
        )
    order = np.argsort(times)
    order = order[np.isfinite(values[order])]
    return Readings(np.full(len(order), name), times[order], values[order])


def _columns_in(path: Path) -> dict[str, np.ndarray]:
    """Return a table's columns by their titles, with NaN in the empty cells."""
    table = read_table(path, lambda titles: any(each in titles for each in _TIME_TITLES), 2)
    if len(set(table.titles)) < max(len(table.titles), 2):
        raise InputError(
            f"'{path}' needs a header with the title 'time', and the name of each sensor once."
        )
    is_known = np.zeros((len(table.rows), len(table.titles)), bool)
    cells = []
    for k, (line, row) in enumerate(table.rows.items()):
        if len(row) > len(table.titles):
            raise table.refusal(line, f"has more cells than the {len(table.titles)} columns.")
        is_known[k, : len(row)] = [text.lower() not in MISSING for text in row]
        cells += [TextCell(line, text) for text in row if text.lower() not in MISSING]
    values = np.full(is_known.shape, np.nan)
    values[is_known] = table.numbers(cells)
    return dict(zip(table.titles, values.T, strict=True))
