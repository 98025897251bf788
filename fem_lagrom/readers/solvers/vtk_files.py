"""Reads every format that VTK knows as `FileStep`s: its own, OpenFOAM, Exodus, CGNS and others.

This module runs VTK's readers, and `vtk_cells` converts their output. `formats` calls it for each
suffix in `READERS`.
"""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.solvers.mesh_data import FileStep, MeshPiece

_XML = {
    ".vtu": "UnstructuredGrid", ".vtp": "PolyData", ".vts": "StructuredGrid",
    ".vtr": "RectilinearGrid", ".vti": "ImageData",
}  # fmt: skip

# For each suffix, the module of `vtkmodules` and the class in it that reads such files.
READERS = {
    **{suffix: f"vtkIOXML.vtkXML{kind}Reader" for suffix, kind in _XML.items()},
    **{f".p{suffix[1:]}": f"vtkIOXML.vtkXMLP{kind}Reader" for suffix, kind in _XML.items()},
    **dict.fromkeys((".vtm", ".vtmb"), "vtkIOXML.vtkXMLMultiBlockDataReader"),
    ".vtpd": "vtkIOXML.vtkXMLPartitionedDataSetReader",
    ".vtpc": "vtkIOXML.vtkXMLPartitionedDataSetCollectionReader",
    ".vthb": "vtkIOXML.vtkXMLUniformGridAMRReader",
    ".vtk": "vtkIOLegacy.vtkDataSetReader",
    ".pvtk": "vtkIOParallel.vtkPDataSetReader",
    **dict.fromkeys((".vtkhdf", ".hdf"), "vtkIOHDF.vtkHDFReader"),
    **dict.fromkeys((".foam", ".openfoam"), "vtkIOParallel.vtkPOpenFOAMReader"),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii"), "vtkIOExodus.vtkExodusIIReader"),
    **dict.fromkeys((".case", ".encas"), "vtkIOEnSight.vtkGenericEnSightReader"),
    ".cgns": "vtkIOCGNSReader.vtkCGNSReader",
    ".tec": "vtkIOGeometry.vtkTecplotReader",
    ".nek5000": "vtkIOParallel.vtkNek5000Reader",
    ".cas.h5": "vtkIOFLUENTCFF.vtkFLUENTCFFReader",
    **dict.fromkeys((".xdmf", ".xmf"), "vtkIOXdmf2.vtkXdmfReader"),
}
INDEX_SUFFIXES = [s for s in READERS if READERS[s].startswith("vtkIOXML") and s not in _XML]
"""The formats whose files only list other files."""
_TIME_NAMES = ("timevalue", "time")  # Writers store the time in field data of these names.


def _vtk_class(name: str) -> Any:
    module, _, kind = name.partition(".")
    try:
        return getattr(importlib.import_module(f"vtkmodules.{module}"), kind)
    except ImportError:
        raise InputError("This format is read by VTK, which is an extra: pip install vtk") from None


def vtk_steps(path: Path, suffix: str, is_decomposed: bool = False) -> list[FileStep]:
    """List the steps of a file, or those in one layout of an OpenFOAM case."""
    for name in linked_names(path) if suffix in INDEX_SUFFIXES else ():
        listed_file(path, name)  # VTK would skip some missing files in silence.
    with _raising_vtk_errors(path):
        reader = _reader_of(path, suffix, is_decomposed)
        key = _vtk_class("vtkCommonExecutionModel.vtkStreamingDemandDrivenPipeline").TIME_STEPS()
        times = reader.GetOutputInformation(0).Get(key) or ()
    load = partial(_single_step, path, suffix, path.stat().st_mtime_ns)
    if not times or suffix == ".vtk":  # The reader of legacy files gives each the time 0.
        return [FileStep(f"'{path}'", load()[0], lambda: load()[1])]
    # A long series has a file for each step, so we do not keep their readers open.
    if len(times) == 1 and suffix != ".foam":
        return [FileStep(f"'{path}'", _as_written(times[0]), lambda: load()[1])]

    @lru_cache(maxsize=1)
    def load_at(k: int) -> list[MeshPiece]:
        with _raising_vtk_errors(path):
            if hasattr(reader, "SetTimeStep"):  # Exodus files can repeat a time.
                reader.SetTimeStep(k)
            reader.UpdateTimeStep(times[k])
        return _pieces(reader.GetOutputDataObject(0), path)

    return [
        FileStep(f"'{path}' at time {time:g}", _as_written(time), partial(load_at, k))
        for k, time in enumerate(times)
    ]


def _as_written(time: float) -> float:
    """Round a time that was stored in single precision to the decimal that it stood for."""
    single = np.float32(time)
    return float(str(single)) if float(single) == time and time % 1 else float(time)


@lru_cache(maxsize=2)
def _single_step(path: Path, suffix: str, changed: int) -> tuple[float | None, list[MeshPiece]]:
    """Read a file's time and pieces. `changed` makes the cache miss if the file is rewritten."""
    with _raising_vtk_errors(path):
        reader = _reader_of(path, suffix)
        reader.Update()
    output = reader.GetOutputDataObject(0)
    pieces = _pieces(output, path)
    for data in [output, *(leaf for _, leaf in _leaves(output))]:
        fields = data.GetFieldData()
        for array in filter(None, map(fields.GetArray, range(fields.GetNumberOfArrays()))):
            if str(array.GetName()).lower() in _TIME_NAMES and array.GetNumberOfValues() == 1:
                return _as_written(array.GetTuple1(0)), pieces
    return None, pieces


def _reader_of(path: Path, suffix: str, is_decomposed: bool = False) -> Any:
    """Make a reader that has read the header, and will read all the fields and patches."""
    reader = _vtk_class(READERS[suffix])()
    kind = reader.GetClassName()
    if kind == "vtkGenericEnSightReader":
        reader.SetCaseFileName(str(path))
    else:
        reader.SetFileName(str(path / "case.foam" if path.is_dir() else path))
    if kind == "vtkPOpenFOAMReader":
        reader.SetCaseType(0 if is_decomposed else 1)
    reader.UpdateInformation()
    if kind == "vtkDataSetReader":
        for attribute in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
            getattr(reader, f"ReadAll{attribute}On")()
    elif kind == "vtkPOpenFOAMReader":
        for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            reader.SetPatchArrayStatus(name, int("group/" not in name))
    elif kind == "vtkExodusIIReader":
        reader.SetApplyDisplacements(0)
        for objects in (reader.NODAL, reader.ELEM_BLOCK):
            reader.SetAllArrayStatus(objects, 1)
        for k in range(reader.GetNumberOfObjects(reader.SIDE_SET)):
            reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    elif kind == "vtkCGNSReader":
        reader.EnableAllBases()
        reader.EnableAllPointArrays()
        reader.EnableAllCellArrays()
        reader.SetLoadBndPatch(True)
    elif kind == "vtkNek5000Reader":
        reader.EnableAllPointArrays()
    elif kind == "vtkXMLUniformGridAMRReader":
        reader.SetMaximumLevelsToReadByDefault(0)  # Zero means all the levels.
    return reader


def _leaves(data: Any) -> Iterator[tuple[str, Any]]:
    """Yield the datasets within a reader's output, with their names."""
    if data is None:
        return
    if not data.IsA("vtkCompositeDataSet"):
        yield "", data
        return
    iterator = data.NewIterator()
    iterator.InitTraversal()
    while not iterator.IsDoneWithTraversal():
        name = iterator.HasCurrentMetaData() and iterator.GetCurrentMetaData().Get(data.NAME())
        yield name or "", iterator.GetCurrentDataObject()
        iterator.GoToNextItem()


def _pieces(output: Any, path: Path) -> list[MeshPiece]:
    from fem_lagrom.readers.solvers.vtk_cells import piece_from

    leaves = [(name, leaf) for name, leaf in _leaves(output) if leaf.IsA("vtkDataSet")]
    return [piece_from(leaf, name, f"'{path}'") for name, leaf in leaves if leaf.GetNumberOfCells()]


def linked_names(path: Path) -> list[str]:
    """List the files that an XML file names, as far as it is whole. It may still be growing."""
    names = []
    with suppress(ElementTree.ParseError):
        for _, element in ElementTree.iterparse(path):
            text = (element.text or "").strip()
            heavy_data = {"hdf": text.rpartition(":")[0], "binary": text}
            names.append(heavy_data.get(element.get("Format", "").lower()))
            names += map(element.get, ("file", "Source", "fileName", "href"))
    return [name for name in names if name]


def listed_file(index: Path, name: str) -> Path:
    """Return the file that an index, such as a .pvd or a .pvtu file, refers to by this name."""
    path = index.parent / name.replace("\\", "/")
    if not path.is_file():
        raise InputError(
            f"'{index}' is incomplete: it lists '{name}', which is missing. Copy that file too, or "
            "name the files that you have, and give their times with `times`."
        )
    return path


@contextmanager
def _raising_vtk_errors(path: Path) -> Iterator[None]:
    """Raise VTK's errors as exceptions. By default it prints them and returns partial data."""
    windows = _vtk_class("vtkCommonCore.vtkOutputWindow")
    logger = _vtk_class("vtkCommonCore.vtkLogger")
    window = _vtk_class("vtkCommonCore.vtkStringOutputWindow")()
    before = windows.GetInstance()
    verbosity = logger.GetCurrentVerbosityCutoff()
    windows.SetInstance(window)
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    try:
        yield
    finally:
        windows.SetInstance(before)
        logger.SetStderrVerbosity(verbosity)
    for report in window.GetOutput().split("\n\n"):
        heading, _, text = report.strip().partition("\n")
        if heading.startswith("ERROR") or "Error reading" in text:
            raise _unreadable(path, " ".join(text.split("): ", 1)[-1].split()))


def _unreadable(path: Path, reason: str) -> InputError:
    from fem_lagrom.readers.solvers.formats import FORMATS

    if _is_cut_short(path):
        return InputError(f"'{path}' is truncated. Copy or write it again, or leave it out.")
    return InputError(
        f"VTK cannot read '{path}'. It reports: {reason.rstrip('.')}. Check that the file is "
        f"whole, and that its suffix names its format. These are read: {FORMATS}."
    )


def _is_cut_short(path: Path) -> bool:
    """Tell whether the file is empty, or is one of VTK's XML files and lacks the closing tag."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(2000)
        file.seek(max(0, path.stat().st_size - 2000))
        return not head or (b"<VTKFile" in head and b"</VTKFile>" not in file.read())
