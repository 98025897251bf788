"""`read_mesh`, which makes a Firedrake mesh from a Gmsh file that `gmsh_file.py` has parsed."""

import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd
import meshio
import numpy as np
from petsc4py import PETSc

from fem_lagrom.core.checks import InputError, positive
from fem_lagrom.core.storage.files import PathLike, existing_file
from fem_lagrom.fem.arrays import Mesh, bounding_box
from fem_lagrom.fem.meshes.gmsh_file import Elements, GmshFile, read_gmsh_file

_GROUPS = {0: "point", 1: "curve", 2: "surface", 3: "volume"}


def read_mesh(path: PathLike, *, width: float | None = None, comm: Any = fd.COMM_WORLD) -> Mesh:
    """Read the Gmsh 2.2 or 4.1 file at `path`, text or binary, with all its groups and names.

    A mesh in a plane such as x-z gets that plane's two coordinates, and any other surface keeps
    all three. With `width`, the mesh is moved to the origin and scaled, evenly, to that extent in
    x. It is distributed over the MPI communicator `comm`.
    """
    file = read_gmsh_file(existing_file(path, "mesh"))
    dimension = max((block.dimension for block in file.elements), default=0)
    cells = [block for block in file.elements if block.dimension == dimension]
    used = np.unique(np.concatenate([block.nodes.ravel() for block in cells] + [[]])).astype(int)
    axes = _axes_with_extent(file.points[used], dimension)
    _require_cells(file, cells, len(axes), path)
    facets = [_on_cells(b, used) for b in file.elements if b.dimension == dimension - 1]
    mesh = fd.Mesh(_plex(file, [*facets, *cells], used, axes, path, comm), comm=comm)
    if width is not None:
        low, high = bounding_box(mesh)
        points = mesh.coordinates.dat.data
        points[:] = (points - low) * (positive("width", width) / (high[0] - low[0]))
    mesh.boundary_names = {
        name: tag for (dim, tag), name in file.names.items() if dim == dimension - 1
    }
    return mesh


def _axes_with_extent(points: np.ndarray, dimension: int) -> np.ndarray:
    if not len(points):
        return np.arange(dimension)
    extent = np.ptp(points, axis=0)
    return np.flatnonzero(extent > 1e-12 * extent.max() + 1e-15 * np.abs(points).max())


def _require_cells(file: GmshFile, cells: list[Elements], axes: int, path: PathLike) -> None:
    """Refuse a file whose cells are missing, of mixed types, or flat."""
    dimension = cells[0].dimension if cells else 0
    # Gmsh saves only physical groups, so without a physical surface just the outline is left.
    if dimension == 0 or (dimension == 1 and axes > 1):
        tags = sorted({tag for block in cells for groups in block.groups for tag in groups})
        names = [f"{_GROUPS[dimension]} {t} {file.names.get((dimension, t), '')}" for t in tags]
        raise InputError(
            f"The mesh '{path}' has no physical surface, so Gmsh saved no cells. It has: "
            f"{', '.join(map(str.strip, names)) or 'no groups'}. Add a Physical Surface and mesh "
            "it again."
        )
    if len(cells) > 1:
        raise InputError(
            f"The mesh '{path}' mixes {' and '.join(block.kind for block in cells)} cells, and "
            "Firedrake takes one kind. Mesh it again with or without Recombine throughout."
        )
    if axes < dimension:
        raise InputError(f"The cells of the mesh '{path}' are flat. Check its coordinates.")


def _on_cells(facets: Elements, used: np.ndarray) -> Elements:
    """Drop the facets that belong to no group, or to a part of the geometry that has no cells."""
    kept = np.isin(facets.nodes, used).all(axis=1) & np.array(list(map(bool, facets.groups)))
    groups = [facets.groups[k] for k in np.flatnonzero(kept)]
    return facets._replace(nodes=facets.nodes[kept], groups=groups)


def _plex(
    file: GmshFile,
    blocks: list[Elements],
    used: np.ndarray,
    axes: np.ndarray,
    path: PathLike,
    comm: Any,
) -> Any:
    """Build the DMPlex by writing a clean Gmsh file for PETSc to read.

    PETSc accepts only one tag for each element. So each distinct set of physical groups gets a
    temporary tag, which `_expand_label` then replaces by the tags of those groups.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    sets = list(dict.fromkeys(groups for block in blocks for groups in block.groups))
    numbers = {groups: k for k, groups in enumerate(sets, start=1)}
    tags = [np.array([numbers[groups] for groups in block.groups]) for block in blocks]
    clean = meshio.Mesh(
        np.pad(file.points[used][:, axes], ((0, 0), (0, 3 - len(axes)))),
        [(block.kind, np.searchsorted(used, block.nodes)) for block in blocks],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        gmsh_periodic=_renumbered_links(file.periodic, used),
    )
    options = PETSc.Options()
    options["dm_plex_gmsh_spacedim"] = len(axes)
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "mesh.msh")
            meshio.gmsh.write(copy, clean, "2.2", binary=False, float_fmt=".17g")
            plex = PETSc.DMPlex().createFromFile(str(copy), interpolate=True, comm=comm)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"The mesh '{path}' is broken ({cause}). Export it again.") from None
    finally:
        del options["dm_plex_gmsh_spacedim"]
    plex.setName("firedrake_default_topology")
    for label in ("Face Sets", "Cell Sets"):
        _expand_label(plex, label, sets)
    return plex


def _renumbered_links(links: Any, used: np.ndarray) -> Any:
    renumbered = []
    for dimension, entities, affine, pairs in links or []:
        pairs = pairs[np.isin(pairs, used).all(axis=1)]
        affine = affine if affine is not None and len(affine) else None
        renumbered.append([dimension, entities, affine, np.searchsorted(used, pairs)])
    return renumbered or None


def _expand_label(plex: Any, label: str, sets: list[frozenset[int]]) -> None:
    if not plex.hasLabel(label):
        return
    numbers = plex.getLabelIdIS(label).indices
    members = {number: plex.getStratumIS(label, number).indices for number in numbers}
    plex.removeLabel(label)
    plex.createLabel(label)
    for number, points in members.items():
        for tag in sets[number - 1]:
            for point in points:
                plex.setLabelValue(label, point, tag)
