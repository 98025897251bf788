"""Chooses the reader for a file by its suffix, and follows the files that list other files.

To add a format, write a function from a path to a list of `FileStep`s, and add it to `READERS`.
`numpy_files.npz_steps` is a short example.
"""

import glob
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage.files import existing_file
from fem_lagrom.readers.file_lists import Paths, listed_paths
from fem_lagrom.readers.solvers import vtk_files
from fem_lagrom.readers.solvers.mesh_data import FileStep, MeshPiece
from fem_lagrom.readers.solvers.numpy_files import npz_steps
from fem_lagrom.readers.solvers.openfoam import case_steps
from fem_lagrom.readers.solvers.xdmf import xdmf_steps


def _listed_steps(index: Path, entries: list[tuple[str, float, str]]) -> list[FileStep]:
    """Make the steps of an index file. Each entry is a file's name, its time and its part."""

    def load(path: Path) -> list[MeshPiece]:
        own = steps_in(path)
        if len({step.time for step in own}) > 1:
            raise InputError(f"'{index}' gives one time to '{path}', which holds several. Name it.")
        return [piece for step in own for piece in step.load()]

    steps = []
    for name, time, part in entries:
        path = vtk_files.listed_file(index, name)
        steps.append(FileStep(f"'{path}'", time, partial(load, path), part=part))
    return steps


def _pvd_steps(path: Path) -> list[FileStep]:
    text = path.read_bytes()
    if b"</Collection>" not in text:  # The solver is still running, or was stopped.
        text = text[: text.rfind(b">") + 1] + b"</Collection></VTKFile>"
    try:
        entries = [
            (entry.attrib["file"], float(entry.get("timestep") or 0), entry.get("part", ""))
            for entry in ElementTree.fromstring(text).iter("DataSet")
        ]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise InputError(f"'{path}' is not a valid ParaView collection ({error}).") from None
    return _listed_steps(path, entries)


def _file_series_steps(path: Path) -> list[FileStep]:
    try:
        files = json.loads(path.read_bytes())["files"]
        entries = [(str(entry["name"]), float(entry["time"]), "") for entry in files]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"'{path}' is not a valid ParaView file series ({error}).") from None
    return _listed_steps(path, entries)


READERS: dict[str, Callable[[Path], list[FileStep]]] = {
    **{suffix: partial(vtk_files.vtk_steps, suffix=suffix) for suffix in vtk_files.READERS},
    ".foam": case_steps,
    ".openfoam": case_steps,
    ".pvd": _pvd_steps,
    ".series": _file_series_steps,
    ".xdmf": xdmf_steps,
    ".xmf": xdmf_steps,
    ".npz": npz_steps,
}
FORMATS = ", ".join(sorted(READERS)) + ", and the folder of an OpenFOAM case"

_HINTS = {
    r"\.f\d{5}$": " For Nek5000, name the .nek5000 file that visnek writes.",
    r"\.(nc4?|cdf|zarr|gri?b2?)$": " For gridded data, use Snapshots.from_flow(open_flow(...)).",
}


def format_of(path: Path) -> str | None:
    """Return the key of `READERS` for this path, or None if it has no reader."""
    if (path / "system" / "controlDict").is_file() or (path / "constant" / "polyMesh").is_dir():
        return ".foam"
    # Exodus numbers the files of a run as in out.e-s002, and those of processes as in out.e.4.0.
    name = re.sub(r"(\.e|\.exo)(-s\.?\d+)?(\.\d+\.\d+)?$", r"\1", path.name.lower())
    return next((suffix for suffix in READERS if name.endswith(suffix)), None)


def is_solver_output(paths: Paths) -> bool:
    """Tell whether this package reads the first file. It reads neither NetCDF nor checkpoints."""
    return format_of(listed_paths(paths)[0]) is not None


def steps_in(path: Path) -> list[FileStep]:
    """List the steps of a file in any format that has a reader."""
    suffix = format_of(path)
    if not path.is_dir():
        existing_file(path, "data file")
    if suffix is None:
        hint = "".join(text for pattern, text in _HINTS.items() if re.search(pattern, path.name))
        raise InputError(
            f"There is no reader of solvers' output for '{path}'. These are read: {FORMATS}.{hint}"
        )
    try:
        steps = READERS[suffix](path)
    except PermissionError as error:
        raise InputError(f"You have no permission to read '{error.filename}'.") from None
    if not steps:
        raise InputError(f"'{path}' holds no fields.")
    return steps


def referenced_paths(path: Path) -> list[Path]:
    """List the files and folders that are read with this one. They may refer to others in turn.

    A command must never write over any of them.
    """
    suffix = format_of(path)
    if suffix in (".foam", ".openfoam"):
        case = path if path.is_dir() else path.parent
        patterns = "system", "constant", "processor*", "[-0-9]*"
        return [each for pattern in patterns for each in case.glob(pattern) if each.is_dir()]
    try:
        return [path.parent / name.replace("\\", "/") for name in _names_in(path, suffix)]
    except (OSError, ValueError, KeyError, TypeError):  # The reader says what is wrong with it.
        return []


def _names_in(path: Path, suffix: str | None) -> list[str]:
    if suffix == ".series":
        return [str(entry["name"]) for entry in json.loads(path.read_bytes())["files"]]
    if suffix == ".cas.h5":
        return [path.name.replace(".cas.", ".dat.")]
    if suffix in (".case", ".encas", ".nek5000"):
        # Their words name files, with stars or a format such as %05d in place of a number.
        words = path.read_text(errors="replace").replace('"', " ").split()
        patterns = {re.sub(r"(\*|%\d*d)+", "*", word) for word in words}
        return [name for each in patterns - {"*"} for name in glob.glob(each, root_dir=path.parent)]
    if suffix in (*vtk_files.INDEX_SUFFIXES, ".pvd", ".pvtk", ".xdmf", ".xmf"):
        return vtk_files.linked_names(path)
    return []
