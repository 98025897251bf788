"""Describes another solver's files for `fem-lagrom inspect`: every guess, and one frame.

The files are read as `velocity.read_velocity` reads them. `cli.inspect` prints and draws the
result.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.file_lists import Paths, listed_paths
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers.boundaries import named_boundaries
from fem_lagrom.readers.solvers.mesh_data import lattice
from fem_lagrom.readers.solvers.series import FileSeries, open_steps, steps_with
from fem_lagrom.readers.solvers.tessellation import Tessellation, simplices_of
from fem_lagrom.readers.solvers.velocity import (
    NodalMesh,
    VelocitySeries,
    fields_in,
    given_times,
    velocity_name,
)


class Description(NamedTuple):
    """The text that describes the files, and the values of one field in their last frame."""

    rows: list[tuple[str, str]]  # Pairs of a label and a text.
    title: str
    axis_names: list[str]
    points: np.ndarray  # (points, axes)
    simplices: np.ndarray  # (simplices, dimension + 1): they fill the mesh.
    values: np.ndarray  # (points, components)
    name: str
    is_velocity: bool


def describe(paths: Paths, options: ReadOptions) -> Description:
    """Describe the files. The arguments are those of `read_velocity`.

    Files with no times, with no velocity or with several velocities are described too.
    """
    times = given_times(options)
    steps = open_steps(paths, times)
    contents, _ = fields_in(steps)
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
        mesh = NodalMesh(field := series.field(last, name))
        values = mesh.values(field)
        about_velocity = problem
    else:
        flow = VelocitySeries(series, name, options)
        mesh = flow.mesh
        values = flow.values(last)
        place = flow.attributes["velocity_location"]
        about_velocity = f"'{name}', from the values on {place} (`velocity`)"
    files = listed_paths(paths)
    rows = [
        ("Files", f"{files[0]}" + f" and {len(files) - 1} more" * (len(files) > 1)),
        *_mesh_rows(mesh.tessellation),
        ("Times", _about_times(series)),
        ("Fields", "; ".join(f"{n} ({_kind(c)} on {at})" for n, (c, at) in contents.items())),
        ("Velocity", about_velocity),
    ]
    title = name + (f" at time {series.times[last]:g}" if series.has_times else "")
    cells = mesh.tessellation
    parts = lattice(cells.shape, cells.degree).sub_cells()
    simplices = simplices_of(cells.shape, cells.cells[:, parts].reshape(-1, parts.shape[1]))
    axis_names = ["xyz"[axis] for axis in cells.axes]
    return Description(rows, title, axis_names, cells.points, simplices, values, name, not problem)


def _kind(components: int) -> str:
    return "scalar" if components == 1 else f"{components} components"


def _mesh_rows(mesh: Tessellation) -> list[tuple[str, str]]:
    count = len(np.unique(mesh.parents))
    kind = mesh.shape.name
    cells = [f"{count:,} in the file", *mesh.notes]
    cells.append(
        f"{len(mesh.cells):,} {'curved ' * mesh.is_curved}{kind} cells of degree {mesh.degree}"
    )
    ranges = zip(mesh.axes, mesh.points.min(axis=0), mesh.points.max(axis=0), strict=True)
    boundaries = named_boundaries(mesh)
    return [
        ("Cells", "; ".join(cells)),
        (
            "Extent",
            ", ".join(f"{'xyz'[axis]} from {low:g} to {high:g}" for axis, low, high in ranges),
        ),
        ("Boundaries", ", ".join(f"{n} (tag {b.tag})" for n, b in boundaries.items()) or "none"),
    ]


def _about_times(series: FileSeries) -> str:
    if not series.has_times:
        if len(series) == 1:
            return "one frame, so the flow is steady"
        return f"{len(series)} frames with no times; give them with `times`"
    times = series.times
    gaps = np.diff(series.times)
    if len(times) == 1:
        return f"one frame, at {times[0]:g}, so the flow is steady (`times`)"
    is_even = gaps.max() < 1.001 * gaps.min()
    spacing = f"{gaps.mean():g}" if is_even else f"{gaps.min():g} to {gaps.max():g}"
    return f"{len(times)} frames from {times[0]:g} to {times[-1]:g}, {spacing} apart (`times`)"
