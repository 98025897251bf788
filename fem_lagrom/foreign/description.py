"""What `fem-lagrom inspect` shows of another solver's files: every guess, and one frame."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.foreign.boundaries import named_boundaries
from fem_lagrom.foreign.file_lists import Paths, listed_paths
from fem_lagrom.foreign.mesh_data import lattice
from fem_lagrom.foreign.series import FileSeries, open_steps, steps_with
from fem_lagrom.foreign.tessellation import Tessellation, simplices_of
from fem_lagrom.foreign.velocity import NodalMesh, VelocitySeries, fields_in, velocity_name

_ARROWS = 24  # Along the longer side of the picture.


class Description(NamedTuple):
    """The `rows` are pairs of a label and a sentence. The rest is one frame, on a plane."""

    rows: list[tuple[str, str]]
    title: str
    labels: list[str]  # Of the horizontal axis, the vertical axis and the colours.
    points: np.ndarray  # (n, 2), or (n, 1) on a line.
    triangles: np.ndarray  # (m, 3), or (m, 2) on a line.
    shades: np.ndarray  # (n,): the speed, or else the size of some field.
    velocity: np.ndarray | None  # (n, 2)

    def draw(self, axes: Any) -> None:
        """Draw the frame on Matplotlib axes."""
        axes.set_title(self.title, parse_math=False)
        axes.set_xlabel(self.labels[0])
        if self.points.shape[1] == 1:
            gaps = np.full((len(self.triangles), 1), np.nan)
            lines = (np.hstack([y[self.triangles], gaps]) for y in (self.points[:, 0], self.shades))
            axes.plot(*(line.ravel() for line in lines))
            axes.set_ylabel(self.labels[2], parse_math=False)
            return
        axes.set_ylabel(self.labels[1])
        artist = axes.tripcolor(*self.points.T, self.triangles, self.shades, shading="gouraud")
        axes.figure.colorbar(artist, ax=axes).set_label(self.labels[2], parse_math=False)
        extent = np.ptp(self.points, axis=0)
        axes.set_aspect("equal" if extent.min() > 0.02 * extent.max() else "auto")
        if self.velocity is not None and self.velocity.any():
            boxes = (self.points - self.points.min(axis=0)) * _ARROWS / extent.max()
            by_distance = np.argsort(np.linalg.norm(boxes % 1 - 0.5, axis=1))
            some = by_distance[np.unique(boxes[by_distance].astype(int), True, axis=0)[1]]
            scale = _ARROWS * np.linalg.norm(self.velocity[some], axis=1).max() / extent.max()
            arrows = *self.points[some].T, *self.velocity[some].T
            axes.quiver(*arrows, color="white", angles="xy", scale_units="xy", scale=scale or None)


def describe(
    paths: Paths, velocity: str | Sequence[str] | None = None, times: ArrayLike | None = None
) -> Description:
    """Describe the files, and take their last frame. The arguments are those of `read_velocity`.

    Files with no times, with no velocity or with several are described too.
    """
    steps = open_steps(paths, times is not None)
    contents, _ = fields_in(steps)
    if not contents:
        raise InputError(f"{steps[0].source} holds no fields on cells.")
    try:
        name, problem = velocity_name(steps, velocity), ""
    except InputError as error:
        name, problem = max(contents, key=lambda each: contents[each][0] in (2, 3)), str(error)
    series = FileSeries(steps_with(steps, [name]), times)
    last = len(series) - 1
    if problem:
        mesh = NodalMesh(field := series.field(last, name))
        values, about_velocity = mesh.values(field), problem
    else:
        flow = VelocitySeries(series, name)
        mesh, values = flow.mesh, flow.values(last)
        place = flow.attributes["velocity_location"]
        about_velocity = f"'{name}', from the values on {place} (--velocity)"
    files = listed_paths(paths)
    rows = [
        ("Files", f"{files[0]}" + f" and {len(files) - 1} more" * (len(files) > 1)),
        *_mesh_rows(mesh.tessellation),
        ("Times", _about_times(series)),
        ("Fields", "; ".join(f"{n} ({_kind(c)} on {at})" for n, (c, at) in contents.items())),
        ("Velocity", about_velocity),
    ]
    title = name + (f" at time {series.times[last]:g}" if series.has_times else "")
    return _with_frame(rows, title, mesh.tessellation, values, name, is_velocity=not problem)


def _kind(components: int) -> str:
    return "scalar" if components == 1 else f"{components} components"


def _mesh_rows(mesh: Tessellation) -> list[tuple[str, str]]:
    count, kind = len(np.unique(mesh.parents)), mesh.shape.name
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
        return "one frame, so the flow is steady" if len(series) == 1 else (
            f"{len(series)} frames with no times; give them with --times"
        )  # fmt: skip
    times, gaps = series.times, np.diff(series.times)
    if len(times) == 1:
        return f"one frame, at {times[0]:g}, so the flow is steady (--times)"
    is_even = gaps.max() < 1.001 * gaps.min()
    spacing = f"{gaps.mean():g}" if is_even else f"{gaps.min():g} to {gaps.max():g}"
    return f"{len(times)} frames from {times[0]:g} to {times[-1]:g}, {spacing} apart (--times)"


def _with_frame(
    rows: list[tuple[str, str]],
    title: str,
    mesh: Tessellation,
    values: np.ndarray,
    name: str,
    is_velocity: bool,
) -> Description:
    """A solid is cut across its thinnest direction. A surface is seen where it looks largest."""
    parts = lattice(mesh.shape, mesh.degree).sub_cells()
    simplices = simplices_of(mesh.shape, mesh.cells[:, parts].reshape(-1, parts.shape[1]))
    points, shown = mesh.points, np.arange(len(mesh.axes))
    if len(shown) > min(2, mesh.shape.dimension):
        extents = np.ptp(points, axis=0)
        widest_first = np.argsort(-extents.round(12), kind="stable")
        if mesh.shape.dimension == 2:
            a, b, c = points[simplices.T]
            widest_first = np.argsort(np.abs(np.cross(b - a, c - a)).sum(axis=0))
        shown, normal = np.sort(widest_first[: min(2, mesh.shape.dimension)]), widest_first[-1]
        if mesh.shape.dimension == 3:
            level = points[:, normal].min() + 0.49 * extents[normal]
            data, simplices = _cut(
                np.hstack([points, values]), simplices, points[:, normal] - level
            )
            points, values = data[:, :3], data[:, 3:]
            title += f", at {'xyz'[normal]} = {level:.3g}"
    shades = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    names = ["xyz"[axis] for axis in mesh.axes[shown]]
    labels = [names[0], names[-1], "speed" if is_velocity else name]
    arrows = values[:, shown] if is_velocity else None
    return Description(rows, title, labels, points[:, shown], simplices, shades, arrows)


def _cut(data: np.ndarray, tetrahedra: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The triangles in which the plane of zero height cuts tetrahedra, and the `data` there."""
    rising = np.take_along_axis(tetrahedra, np.argsort(heights[tetrahedra], axis=1), axis=1)
    below = (heights[rising] < 0).sum(axis=1)
    # For each number of corners below the plane, the edges that the triangles' corners lie on.
    cuts = {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    }
    edges = np.concatenate([rising[below == n][:, each].reshape(-1, 2) for n, each in cuts.items()])
    low, high = heights[edges.T, None]
    on_plane = (high * data[edges[:, 0]] - low * data[edges[:, 1]]) / (high - low)
    return on_plane, np.arange(len(edges)).reshape(-1, 3)
