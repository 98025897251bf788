"""Describes in words how files are read, for `fem-lagrom inspect`.

Files of every kind give *facts*: a phrase for each topic, such as "times" or "land". Nothing here
changes how the files are read.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.file_lists import Paths, listed_paths, summary_of_files
from fem_lagrom.readers.netcdf.layouts.station import StationLayout
from fem_lagrom.readers.netcdf.reader import GriddedVelocity
from fem_lagrom.readers.netcdf.sources import open_datasets
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers import velocity
from fem_lagrom.readers.solvers.boundaries import named_boundaries
from fem_lagrom.readers.solvers.series import (
    FileSeries,
    fields_in,
    one_step_of_each_kind,
    open_steps,
    steps_with,
)
from fem_lagrom.readers.solvers.tessellation import Tessellation
from fem_lagrom.readers.solvers.velocity_names import velocity_name
from fem_lagrom.readers.units import unit_of

_MOST_VALUES = 5e7  # In a larger series, only some frames are searched for land and gaps.


def list_variables(source: Any) -> list[tuple[str, str, str]]:
    """Return the name, the dimensions and the unit of each variable that is not a single value."""
    with open_datasets(source) as datasets:
        found: dict[str, Any] = {}
        for dataset in datasets:
            found |= {n: each for n, each in dataset.variables.items() if n not in found}
        return [
            (str(name), ", ".join(f"{d}: {n}" for d, n in each.sizes.items()), unit_of(each))
            for name, each in sorted(found.items(), key=lambda pair: -pair[1].size)
            if each.ndim
        ]


def gridded_facts(data: GriddedVelocity) -> dict[str, str]:
    """Return the reader's facts, with the land and the gaps that a search of the frames finds."""
    layout = data.layout
    facts = dict(data.facts)
    if isinstance(layout, StationLayout):
        return facts
    count = len(data.times)
    most = max(3, int(_MOST_VALUES / len(layout.points)))
    frames = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
    always: list[Any] = [True, True]
    still: list[Any] = [True, True]
    ever: list[Any] = [False, False]
    empty = []
    for k in frames:
        arrays = layout.read(data.components, k)
        if any(np.isnan(array).all() for array in arrays):
            empty.append(data.clock.date(data.times[k]))
            continue
        for i, array in enumerate(arrays):
            always[i] = always[i] & np.isnan(array)
            ever[i] = ever[i] | np.isnan(array)
            still[i] = still[i] & ~(np.abs(array) > 0)
    if empty:
        facts["gaps"] += f"; frames with no data at all: {len(empty)}, the first at {empty[0]}"
    if len(empty) == len(frames):
        return facts | {"land": f"100% of the points: {facts['land']}"}
    is_land = layout.land(always, still)
    share = f"{is_land.mean():.0%} of the points"
    facts["land"] = f"{share}: {facts['land']}" if is_land.any() else "none"
    has_gaps = layout.nodes_affected_by([ever[i] & ~always[i] for i in (0, 1)]) & ~is_land
    if gaps := np.count_nonzero(has_gaps):
        facts["gaps"] += f"; {gaps:,} of {len(has_gaps):,} points are missing or dry at times"
    if len(frames) < count:
        facts["gaps"] += f" ({len(frames)} of the frames were searched for land and gaps)"
    return facts


class SolverSample(NamedTuple):
    """The facts about another solver's files, and one field in their last frame."""

    facts: dict[str, str]
    title: str
    mesh: Tessellation
    values: np.ndarray  # (nodes, components)
    name: str
    is_velocity: bool


def solver_sample(paths: Paths, options: ReadOptions) -> SolverSample:
    """Describe the files, even if they have no times, no velocity or several velocities."""
    times = velocity.given_times(options)
    steps = open_steps(paths, times)
    contents, _ = fields_in(one_step_of_each_kind(steps))
    if not contents:
        raise InputError(f"{steps[0].source} holds no fields on cells.")
    try:
        name = velocity_name(steps, options)
        problem = ""
    except InputError as error:
        name = max(contents, key=lambda each: contents[each][0] in (2, 3))
        problem = str(error)
    series = FileSeries(steps_with(steps, [name]), times, options.overlap)
    last = len(series) - 1
    if problem:
        mesh = velocity.NodalMesh(field := series.field(last, name))
        values = mesh.values(field)
        about_velocity = problem
    else:
        flow = velocity.VelocitySeries(series, name, options)
        mesh = flow.mesh
        values = flow.values(last)
        about_velocity = f"'{name}', from the values on {flow.attributes['velocity_location']}"
    about_times = f"{len(series)} frames with no times" if last else "one frame of a steady flow"
    title = name
    if series.has_times:
        about_times = Clock(series.time_unit).summary(series.times)
        title += f" at time {series.times[last]:g}"
    kinds = {
        n: "scalar" if size == 1 else f"{size} components" for n, (size, _) in contents.items()
    }
    facts = {
        "files": summary_of_files(listed_paths(paths)),
        **_mesh_facts(mesh),
        "times": about_times,
        "fields": "; ".join(f"{n} ({kinds[n]} on {at})" for n, (_, at) in contents.items()),
        "velocity": about_velocity,
    }
    return SolverSample(facts, title, mesh.tessellation, values, name, not problem)


def _mesh_facts(nodal: velocity.NodalMesh) -> dict[str, str]:
    mesh = nodal.tessellation
    kind = f"{'curved ' * mesh.is_curved}{mesh.shape.name} cells of degree {mesh.degree}"
    cells = (
        f"{len(np.unique(mesh.parents)):,} in the file",
        *mesh.notes,
        f"{len(mesh.cells):,} {kind}",
    )
    axes = ["xyz"[axis] for axis in mesh.axes]
    ranges = zip(axes, mesh.points.min(axis=0), mesh.points.max(axis=0), strict=True)
    periods = [(a, p) for a, p in zip(axes, nodal.domain.periods, strict=False) if p < np.inf]
    boundaries = named_boundaries(mesh)
    return {
        "cells": "; ".join(cells),
        "extent": ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in ranges),
        "periodic": ", ".join(f"{axis} repeats after {p:g}" for axis, p in periods) or "no axis",
        "boundaries": ", ".join(f"{n} (tag {b.tag})" for n, b in boundaries.items()) or "none",
    }
