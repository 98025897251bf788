"""Series of fields in files, read through meshio and NumPy."""

import contextlib
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import meshio
import numpy as np

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.core.files import existing_file

_BROKEN = (
    meshio.ReadError, ElementTree.ParseError, zlib.error, zipfile.BadZipFile,
    OSError, EOFError, ValueError, KeyError, IndexError, AssertionError,
)  # fmt: skip


class Frame(NamedTuple):
    """Fields at one time."""

    source: str  # For messages.
    time: float | None
    points: np.ndarray  # (points, dimension)
    cells: np.ndarray  # (cells, nodes a cell), in VTK's order.
    dimension: int | None  # The cells', if the format says it.
    fields: dict[str, np.ndarray]  # Each has a row a point or a row a cell.

    def field(self, name: str) -> np.ndarray:
        if name not in self.fields:
            raise InputError(f"In {self.source}: {unknown('field', name, self.fields)}")
        return self.fields[name]


def frames_in(path: Path) -> Iterator[Frame]:
    """The frames of any file that has a reader."""
    existing_file(path, "data file")
    try:
        yield from READERS[path.suffix.lower()](path)
    except InputError:
        raise
    except _BROKEN as error:
        raise InputError(
            f"'{path}' is truncated or damaged ({type(error).__name__}: {error}). Copy or write it "
            "again, or leave it out."
        ) from None


def _frame(source: str, time: float | None, mesh: meshio.Mesh) -> Frame:
    """With only the cells of the highest dimension: the others mark boundaries."""
    dimension = max(block.dim for block in mesh.cells)
    kept = [k for k, block in enumerate(mesh.cells) if block.dim == dimension]
    if len(kinds := {mesh.cells[k].type for k in kept}) > 1:
        raise InputError(f"{source} mixes {' and '.join(sorted(kinds))} cells. Use one kind.")
    cells = np.concatenate([mesh.cells[k].data for k in kept])
    fields = {n: np.concatenate([blocks[k] for k in kept]) for n, blocks in mesh.cell_data.items()}
    return Frame(source, time, mesh.points, cells, dimension, fields | dict(mesh.point_data))


def _joined(pieces: list[Frame]) -> Frame:
    """The pieces that several ranks wrote, as one frame."""
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    return pieces[0]._replace(
        points=np.concatenate([piece.points for piece in pieces]),
        cells=np.concatenate([p.cells + start for p, start in zip(pieces, starts, strict=False)]),
        fields={n: np.concatenate([p.field(n) for p in pieces]) for n in pieces[0].fields},
    )


def _read_vtu(path: Path) -> Iterator[Frame]:
    with contextlib.redirect_stderr(io.StringIO()):
        mesh = (meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk).read(str(path))
    time = mesh.field_data.get("TimeValue")
    yield _frame(f"'{path}'", None if time is None else float(np.ravel(time)[0]), mesh)


def _listed_frames(path: Path, name: str) -> Iterator[Frame]:
    listed = path.parent / name.replace("\\", "/")
    if not listed.is_file():
        raise InputError(
            f"The series '{path}' is incomplete: it lists '{name}', which is missing. Copy that "
            "file too, or take its line out."
        )
    return frames_in(listed)


def _read_pvtu(path: Path) -> Iterator[Frame]:
    pieces = ElementTree.parse(path).iter("Piece")
    yield _joined([next(_listed_frames(path, piece.attrib["Source"])) for piece in pieces])


def _read_pvd(path: Path) -> Iterator[Frame]:
    parts: dict[float, list[str]] = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        parts.setdefault(float(entry.attrib["timestep"]), []).append(entry.attrib["file"])
    for time, names in sorted(parts.items()):
        yield _joined([next(_listed_frames(path, name)) for name in names])._replace(time=time)


def _read_xdmf(path: Path) -> Iterator[Frame]:
    """FEniCSx writes a collection for each function, and meshio reads one at a time."""
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, cells = reader.read_points_cells()
        collections = [grid for grid in reader.domain if grid.get("GridType") == "Collection"]
        for step in range(max(map(len, collections))):
            point_data: dict[str, Any] = {}
            cell_data: dict[str, Any] = {}
            for collection in collections:
                if step < len(collection):
                    reader.collection = collection
                    time, at_points, in_cells = reader.read_data(step)
                    point_data, cell_data = point_data | at_points, cell_data | in_cells
            mesh = meshio.Mesh(points, cells, point_data, cell_data)
            yield _frame(f"step {step} of '{path}'", time, mesh)


def _read_npz(path: Path) -> Iterator[Frame]:
    """`points`, `cells`, perhaps `t` or `times`, and fields with time as their first axis."""
    with np.load(path) as file:
        arrays = dict(file)
    for name in {"points", "cells"} - set(arrays):
        raise InputError(f"'{path}' has no array '{name}'. It has: {', '.join(arrays)}.")
    points, cells = arrays.pop("points"), arrays.pop("cells")
    times = arrays.pop("t", None) if "t" in arrays else arrays.pop("times", None)
    yield from array_frames(f"'{path}'", points, cells, arrays, times)


def array_frames(
    source: str, points: Any, cells: Any, arrays: dict[str, Any], times: Any
) -> Iterator[Frame]:
    arrays = {name: np.asarray(values) for name, values in arrays.items() if np.ndim(values) > 1}
    if not arrays:
        raise InputError(f"{source} must hold a field shaped (times, points) or (times, cells).")
    count = max(map(len, arrays.values()))
    if times is not None and np.size(times) != count:
        raise InputError(
            f"There are {np.size(times)} times for {count} fields in {source}. Time must be the "
            "first axis."
        )
    points, cells = np.asarray(points), np.asarray(cells)
    for k in range(count):
        fields = {name: values[k] for name, values in arrays.items() if k < len(values)}
        time = None if times is None else float(times[k])
        yield Frame(f"frame {k} of {source}", time, points, cells, None, fields)


READERS: dict[str, Callable[[Path], Iterator[Frame]]] = {
    ".vtu": _read_vtu,
    ".vtk": _read_vtu,
    ".pvtu": _read_pvtu,
    ".pvd": _read_pvd,
    ".xdmf": _read_xdmf,
    ".xmf": _read_xdmf,
    ".npz": _read_npz,
}
