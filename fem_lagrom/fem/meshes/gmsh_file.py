"""Parse a Gmsh file into arrays, from which `gmsh.py` builds the mesh.

Unlike meshio, it keeps every physical group that an element belongs to.
"""

import contextlib
import io
import re
import struct
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import meshio
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.storage.files import decode_text

_ENTITIES = re.compile(rb"\$Entities\r?\n(.*?)\$EndEntities\r?\n", re.DOTALL)


class Elements(NamedTuple):
    """All the elements of one type. Each is listed once."""

    kind: str  # meshio's name, such as "triangle".
    dimension: int
    nodes: np.ndarray  # (elements, nodes of one element)
    groups: list[frozenset[int]]  # Each element's physical tags.


class GmshFile(NamedTuple):
    """The nodes, the elements and the physical names of a mesh file."""

    points: np.ndarray  # (nodes, 3)
    elements: list[Elements]
    names: dict[tuple[int, int], str]  # The keys are a dimension and a tag.
    periodic: Any  # meshio's list of periodic links, or None.


def read_gmsh_file(path: Path) -> GmshFile:
    """Parse a Gmsh 2.2 or 4.1 file, or raise an InputError that says what is wrong with it."""
    data = _clean_bytes(path)
    try:
        entity_groups = _entity_groups(data)
        mesh = _parsed(data)
    except (meshio.ReadError, ValueError, IndexError, KeyError, struct.error) as error:
        raise InputError(f"The mesh '{path}' is broken ({error}). Export it again.") from None
    if not np.isfinite(mesh.points).all():
        raise InputError(f"The mesh '{path}' has coordinates that are not finite. Export it again.")
    elements = _distinct_elements(mesh, entity_groups)
    if any(block.nodes.min() < 0 for block in elements):
        raise InputError(f"The mesh '{path}' is broken: it lacks some nodes. Export it again.")
    return GmshFile(mesh.points, elements, _physical_names(data), mesh.gmsh_periodic)


def _is_binary(data: bytes) -> bool:
    return bool(re.match(rb"\$MeshFormat\s+\S+ 1 ", data))


def _clean_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    if not _is_binary(data):
        # Names are the only free text in a mesh, so a legacy code page need not stop us.
        utf8 = data if 0 in data[:8] else data.decode(errors="replace").encode()
        lines = (line.strip() for line in decode_text(utf8, path).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    version = re.match(rb"\$MeshFormat\s+(\S+)", data)
    if not version or version[1] not in (b"2.2", b"4.1"):
        raise InputError(f"'{path}' is not a Gmsh 2.2 or 4.1 mesh. Export it in one of those.")
    if b"$EndElements" not in data:
        raise InputError(f"The mesh '{path}' is truncated or has no elements. Export it again.")
    return data


def _physical_names(data: bytes) -> dict[tuple[int, int], str]:
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", data, re.DOTALL)
    rows = re.findall(rb'(\d)[ \t]+-?(\d+)[ \t]+"(.*)"', section[1]) if section else []
    return {(int(dim), int(tag)): name.decode(errors="replace") for dim, tag, name in rows}


def _parsed(data: bytes) -> meshio.Mesh:
    """Read the file with meshio, without its entities and names, which we parse ourselves."""
    data = re.sub(rb"\$PhysicalNames.*?\$EndPhysicalNames\s*", b"", data, flags=re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_ENTITIES.sub(b"", data))
        return meshio.gmsh.read(copy)


def _entity_groups(data: bytes) -> dict[tuple[int, int], list[int]] | None:
    """Return the physical tags of each entity, by dimension and tag. Gmsh 2.2 files give None."""
    if not (section := _ENTITIES.search(data)):
        return None
    take = _number_reader(section[1], _is_binary(data))
    groups = {}
    for dimension, count in enumerate(take("Q", 4)):
        for _ in range(count):
            (tag,) = take("i", 1)
            take("d", 6 if dimension else 3)  # The bounding box.
            groups[dimension, tag] = take("i", *take("Q", 1))
            if dimension:
                take("i", *take("Q", 1))  # The bounding entities.
    return groups


def _number_reader(section: bytes, binary: bool) -> Callable[..., list[Any]]:
    """Return a function that reads the next `count` numbers of a `struct` type code."""
    stream = io.BytesIO(section)
    words = section.split()[::-1]

    def take(code: str, count: int) -> list[Any]:
        if binary:
            layout = struct.Struct(f"={count}{code}")
            return list(layout.unpack(stream.read(layout.size)))
        convert = float if code == "d" else int
        return [convert(words.pop()) for _ in range(count)]

    return take


def _distinct_elements(
    mesh: meshio.Mesh, entity_groups: dict[tuple[int, int], list[int]] | None
) -> list[Elements]:
    """List each element once, with all its groups.

    Gmsh 2.2 repeats an element for each of its groups. The sign of a tag only gives an orientation.
    """
    source = "gmsh:physical" if entity_groups is None else "gmsh:geometrical"
    found: dict[tuple[str, int], dict[frozenset[int], tuple[list[int], set[int]]]]
    found = defaultdict(dict)
    for k, block in enumerate(mesh.cells):
        tags = mesh.cell_data[source][k] if source in mesh.cell_data else np.zeros(len(block), int)
        for nodes, tag in zip(block.data.tolist(), tags.tolist(), strict=True):
            groups = [tag] if entity_groups is None else entity_groups.get((block.dim, tag), [])
            _, known = found[block.type, block.dim].setdefault(frozenset(nodes), (nodes, set()))
            known.update(abs(group) for group in groups if group)
    elements = []
    for (kind, dimension), members in found.items():
        cells, tag_sets = zip(*members.values(), strict=True)
        elements.append(Elements(kind, dimension, np.array(cells), list(map(frozenset, tag_sets))))
    return elements
