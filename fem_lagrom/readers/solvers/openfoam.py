"""Accounts for the time folders of an OpenFOAM case, whose fields VTK then reads.

VTK's reader takes either the reconstructed or the decomposed results, passes over folders that it
does not know, and ignores slip walls, cyclic patches and rotating zones. This module makes up for
each of those.
"""

import gzip
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from fem_lagrom.core.checks import InputError, warn
from fem_lagrom.readers.solvers.mesh_data import FileStep, MeshPiece
from fem_lagrom.readers.solvers.vtk_files import vtk_steps

_PATCH_TYPE = re.compile(rb'("[^"\n]+"|[^\s{};]+)\s*\{[^{}]*?\btype\s+(\w+)\s*;')
_IMPERMEABLE = b"noSlip", b"slip", b"partialSlip", b"maxwellSlipU", b"symmetry", b"symmetryPlane"
_MOST_ROUNDING = 1e-3  # Of the usual edge.


def case_steps(path: Path) -> list[FileStep]:
    """List a step for each time folder, in the case itself or else in its processors' folders."""
    case = path if path.is_dir() else path.parent
    whole = _time_folders(case)
    pieces = _decomposed_folders(case)
    _refuse_collated(case, {*whole, *pieces})
    if pieces.keys() > whole.keys():
        whole = {}
    elif not whole:
        raise InputError(f"The case '{case}' has no time folders. Run the solver first.")
    pieces = {time: folder for time, folder in pieces.items() if time not in whole}
    steps = [*_steps(path, whole, False), *_steps(path, pieces, True)]
    cyclic = _cyclic_patches(case)
    rotation = _file_of_rotation(case)
    steps = [step._replace(cyclic_patches=cyclic, rotation=rotation) for step in steps]
    return _without_unreadable_start(sorted(steps, key=lambda step: step.time or 0.0))


def _contents(file: Path) -> bytes:
    return gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()


def _cyclic_patches(case: Path) -> set[str]:
    folders = "constant", "processor0/constant"
    files = [file for each in folders for file in case.glob(f"{each}/**/polyMesh/boundary*")]
    files = [file for file in files if file.stem == "boundary"]
    types = [pair for file in files for pair in _PATCH_TYPE.findall(_contents(file))]
    return {name.decode("latin-1").lstrip("(") for name, kind in types if kind == b"cyclic"}


def _file_of_rotation(case: Path) -> str:
    """Return the name of a file that defines an active rotating frame (MRF or SRF), if any does."""
    patterns = "constant/**/[MS]RF*", "constant/**/fvOptions", "system/**/fvOptions"
    for file in (each for pattern in patterns for each in case.glob(pattern) if each.is_file()):
        text = re.sub(rb"(?s)/\*.*?\*/|//[^\n]*", b"", _contents(file))
        speeds = re.findall(rb"[\s;{](?:omega|rpm)\s+(?!(?:constant\s+)?0\s*;)", text)
        is_about_frames = re.search(rb"[MS]RF", file.name.encode() + text)
        if is_about_frames and len(speeds) > len(re.findall(rb"active\s+(no|false|off)", text)):
            return str(file)
    return ""


def _time_folders(parent: Path) -> dict[float, Path]:
    folders = {}
    for folder in parent.glob("[-.0-9]*/"):
        with suppress(ValueError):  # Others, such as 0.orig, hold no results.
            folders[float(folder.name)] = folder
    return folders


def _decomposed_folders(case: Path) -> dict[float, Path]:
    """Return the first processor's time folders, once it is certain that no piece is missing."""
    ranks = {int(each.name[9:]) for each in case.glob("processor*/") if each.name[9:].isdigit()}
    for boundary in case.glob("processor*/constant/polyMesh/boundary"):
        ranks |= set(map(int, re.findall(rb"neighbProcNo\s+(\d+)", boundary.read_bytes())))
    folders = [_time_folders(case / f"processor{k}") for k in range(max(ranks, default=-1) + 1)]
    times = {time for own in folders for time in own} - _time_folders(case).keys()
    for rank, own in enumerate(folders):
        if lacking := times - own.keys():
            raise InputError(
                f"'{case / f'processor{rank}'}' lacks the time {min(lacking):g}, which other "
                "processors have. Copy it too, or remove that time from them all."
            )
    shared = set.intersection(*map(set, folders)) if folders else set()
    return {time: folders[0][time] for time in shared}


def _refuse_collated(case: Path, readable: set[float]) -> None:
    for folder in case.glob("processors*/"):
        if unread := _time_folders(folder).keys() - readable:
            raise InputError(
                f"'{folder}' holds collated results, from the time {min(unread):g} on, which VTK "
                "cannot read. Run reconstructPar in the case first."
            )


def _steps(path: Path, folders: dict[float, Path], is_decomposed: bool) -> Iterator[FileStep]:
    """Yield the step that VTK's reader has for each of these folders."""
    offered = vtk_steps(path, ".foam", is_decomposed) if folders else []
    times = np.array([step.time for step in offered], float)
    for time, folder in folders.items():
        matches = np.flatnonzero(np.isclose(times, time, rtol=1e-12, atol=0))
        if not len(matches):
            raise InputError(f"VTK does not read '{folder}'. Mend that folder, or move it away.")
        # Derived fields, such as means, are often missing at first.
        names = {file.name.removesuffix(".gz") for file in folder.rglob("*") if file.is_file()}
        load = partial(_pieces, offered[matches[0]], folder)
        yield FileStep(f"'{path}' at time {time:g}", time, load, names, time_unit="s")


def _without_unreadable_start(steps: list[FileStep]) -> list[FileStep]:
    """Leave out initial conditions that VTK cannot parse. People write them, with directives."""
    if steps[0].time != 0:
        return steps
    try:
        steps[0].load()
    except InputError as error:
        fix = "Expand their directives with `foamDictionary -expand`"
        if len(steps) == 1:
            raise InputError(f"{error} The case has only its initial conditions. {fix}.") from None
        steps[1].load()  # If this fails too, the cause lies elsewhere.
        warn(
            f"The initial conditions in {steps[0].source} cannot be read, so the series starts at "
            f"{steps[1].time:g}. {fix} if you need them."
        )
        return steps[1:]
    return steps


def _pieces(step: FileStep, folder: Path) -> list[MeshPiece]:
    """Load a step, and mark the patches that the conditions on U close to the flow."""
    pieces = step.load()
    for piece in (each for each in pieces if each.dimension == 3):
        _require_precision(piece, step.source)
    walls = [name for file in _velocity_files(folder) for name in _impermeable_patches(file)]
    return [
        piece._replace(is_wall=piece.dimension == 2 and any(_names(w, piece.name) for w in walls))
        for piece in pieces
    ]


def _velocity_files(folder: Path) -> list[Path]:
    """List the files of U: that of the whole case, or those of its regions or its phases."""
    return [file for name in ("U", "U.*") for file in folder.rglob(name) if file.is_file()]


def _impermeable_patches(file: Path) -> list[str]:
    conditions = _contents(file).rpartition(b"boundaryField")[2].partition(b"{")[2]
    types = _PATCH_TYPE.findall(conditions)
    return [name.decode("latin-1") for name, kind in types if kind in _IMPERMEABLE]


def _names(key: str, patch: str) -> bool:
    """Tell whether the key of a condition names this patch. A key in quotes is a pattern."""
    with suppress(re.error):
        return bool(re.fullmatch(key.strip('"') if key[0] == '"' else re.escape(key), patch))
    return False


def _require_precision(piece: MeshPiece, source: str) -> None:
    """Refuse a mesh that lies so far from the origin that VTK's single precision distorts it."""
    largest = np.abs(piece.points).max()
    corners = piece.points[piece.blocks[0].nodes[:1000]]
    width = np.median(np.ptp(corners, axis=1).max(axis=1))
    if np.spacing(np.float32(largest)) / 2 > _MOST_ROUNDING * width:
        raise InputError(
            f"The mesh of {source} lies {largest:g} from the origin, and VTK would round its "
            "points to single precision. Move it to the origin with `transformPoints`."
        )
