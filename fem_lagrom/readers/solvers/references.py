"""Finds the other files that a solver's file refers to, without reading any fields.

`opening.files_read` uses this list, so that a command never writes over one of its inputs.
"""

import glob
import json
import re
from pathlib import Path
from xml.etree import ElementTree

from fem_lagrom.readers.solvers.formats import format_of
from fem_lagrom.readers.solvers.vtk_files import INDEX_SUFFIXES


def referenced_paths(path: Path) -> list[Path]:
    """List the files and folders that are read with this one. They may refer to others in turn."""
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
    if suffix in (*INDEX_SUFFIXES, ".pvd", ".pvtk", ".xdmf", ".xmf"):
        return [name for element in _elements(path) if (name := _name_in(element))]
    return []


def _elements(path: Path) -> list[ElementTree.Element]:
    """List the elements of an XML file, as far as it is whole. A solver may still be writing it."""
    elements = []
    try:
        for _, element in ElementTree.iterparse(path):
            elements.append(element)
    except ElementTree.ParseError:
        pass
    return elements


def _name_in(element: ElementTree.Element) -> str | None:
    text = (element.text or "").strip()
    heavy_data = {"hdf": text.rpartition(":")[0], "binary": text}
    links = map(element.get, ("file", "Source", "fileName", "href"))
    return heavy_data.get(element.get("Format", "").lower()) or next(filter(None, links), None)
