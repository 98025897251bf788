"""Gmsh files, and boundaries by name."""

import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError, positive, unknown
from fem_lagrom.core.files import PathLike, decode_text, existing_file
from fem_lagrom.fem.arrays import Mesh, bounding_box

_GROUPS = {0: "point", 1: "curve", 2: "surface", 3: "volume"}


def read_mesh(path: PathLike, *, width: float | None = None, comm: Any = fd.COMM_WORLD) -> Mesh:
    """Read a Gmsh 2.2 or 4.1 file, text or binary, and keep its physical names.

    With `width`, the mesh is moved to the origin and scaled, evenly, to that extent in x.
    """
    data = _clean_bytes(existing_file(path, "mesh"))
    names = _physical_names(data)
    with tempfile.TemporaryDirectory() as folder:
        # PETSc reads only plain text, and only from a path without special characters.
        clean = Path(folder, "mesh.msh")
        clean.write_bytes(data)
        _check_cells(clean, path, names)
        mesh = fd.Mesh(str(clean), comm=comm)
    if width is not None:
        low, high = bounding_box(mesh)
        points = mesh.coordinates.dat.data
        points[:] = (points - low) * (positive("width", width) / (high[0] - low[0]))
    facets = mesh.topological_dimension - 1
    mesh.boundary_names = {name: tag for (dim, tag), name in names.items() if dim == facets}
    return mesh


def boundary_tags(mesh: Mesh, names: Iterable[str | int]) -> tuple[int, ...]:
    """The tags of boundaries given by physical name or tag."""
    known = getattr(mesh, "boundary_names", {})
    labels = {tag: f"{name} (tag {tag})" for name, tag in known.items()}
    tags = sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)
    for name in (names := list(names)):
        if known.get(name, name) not in tags:
            raise unknown("boundary", name, [labels.get(tag, tag) for tag in tags])
    return tuple(known.get(name, name) for name in names)


def _clean_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    if not re.match(rb"\$MeshFormat\s+\S+ 1 ", data):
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
    rows = re.findall(rb'(\d)[ \t]+(\d+)[ \t]+"(.*)"', section[1]) if section else []
    return {(int(dim), int(tag)): name.decode(errors="replace") for dim, tag, name in rows}


def _check_cells(clean: Path, path: PathLike, names: dict[tuple[int, int], str]) -> None:
    try:
        plex = PETSc.DMPlex().createFromFile(str(clean), interpolate=False, comm=PETSc.COMM_SELF)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"The mesh '{path}' is broken ({cause}). Export it again.") from None
    dimension = plex.getDimension()
    points = plex.getCoordinatesLocal().array.reshape(-1, plex.getCoordinateDim())
    if not np.isfinite(points).all():
        raise InputError(f"The mesh '{path}' has coordinates that are not finite. Export it again.")
    # Gmsh saves only physical groups, so without a physical surface just the outline is left.
    if dimension < 2 and (dimension < 1 or _has_extent_across(clean)):
        tags = plex.getLabelIdIS("Cell Sets").indices if plex.hasLabel("Cell Sets") else []
        groups = [f"{_GROUPS[dimension]} {t} {names.get((dimension, t), '')}".strip() for t in tags]
        raise InputError(
            f"The mesh '{path}' has no physical surface, so Gmsh saved no cells. It has: "
            f"{', '.join(groups) or 'no groups'}. Add a Physical Surface and mesh it again."
        )


def _has_extent_across(clean: Path) -> bool:
    """Whether a mesh of lines leaves the x axis. PETSc drops y and z unless it is told not to."""
    options = PETSc.Options()
    options["dm_plex_gmsh_spacedim"] = 3
    try:
        plex = PETSc.DMPlex().createFromFile(str(clean), interpolate=False, comm=PETSc.COMM_SELF)
    finally:
        del options["dm_plex_gmsh_spacedim"]
    return bool(np.ptp(plex.getCoordinatesLocal().array.reshape(-1, 3)[:, 1:], axis=0).any())
