"""Structured meshes built in place, and unstructured ones read from the files beside this."""

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from fem_lagrom import InputError, read_mesh
from fem_lagrom.core.checks import count, require_memory
from fem_lagrom.core.limits import require_within_limit

_HERE = Path(__file__).parent
_SIDES = {"left": 1, "right": 2, "bottom": 3, "top": 4}
_BYTES_PER_CELL = 200  # Building a mesh takes more than this.


def _check(cells: int) -> None:
    """Refuse a mesh of this many cells, if it is past the limit or would not fit in memory."""
    require_within_limit("cells", cells, "Ask for a coarser mesh.")
    require_memory(_BYTES_PER_CELL * cells, f"A mesh of {cells:,} cells", "Ask for a coarser mesh.")


def interval(cells: int = 64) -> Any:
    """[0, 1], with the boundaries left and right."""
    _check(count("cells", cells))
    mesh = fd.UnitIntervalMesh(cells)
    mesh.boundary_names = {"left": 1, "right": 2}
    return mesh


def basin(nx: int = 12, ny: int = 24) -> Any:
    """[0, 1] x [0, 2] as nx by ny squares, each cut in two; left, right, bottom and top."""
    _check(2 * count("nx", nx) * count("ny", ny))
    mesh = fd.RectangleMesh(nx, ny, 1.0, 2.0)
    mesh.boundary_names = _SIDES
    return mesh


def cavity(cells: int = 16) -> Any:
    """The unit square, finer near its walls left, right, bottom and top."""
    _check(4 * count("cells", cells) ** 2)
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="crossed")
    points = mesh.coordinates.dat.data
    points -= 0.5 * np.sin(2 * np.pi * points) / (2 * np.pi)
    mesh.boundary_names = _SIDES
    return mesh


def bay() -> Any:
    """An irregular basin about 1 wide and 2 long, with the boundaries coast and island."""
    return read_mesh(_HERE / "bay.msh")


def channel(coarse: bool = False) -> Any:
    """Schaefer and Turek's 2.2 x 0.41 channel: inlet, outlet, walls and cylinder."""
    return read_mesh(_HERE / ("channel-coarse.msh" if coarse else "channel.msh"))


def torus(cells: int = 12) -> Any:
    """The square [0, 2 pi] x [0, 2 pi], periodic in both directions."""
    _check(2 * count("cells", cells) ** 2)
    if cells < 3:
        raise InputError(f"A periodic mesh needs 3 or more cells each way, not {cells}.")
    return fd.PeriodicSquareMesh(cells, cells, 2 * np.pi)


def sphere(refinements: int = 3) -> Any:
    """The unit sphere, as 20 * 4^refinements flat triangles."""
    if refinements not in range(9):
        raise InputError(f"refinements must be a whole number from 0 to 8, not {refinements!r}.")
    return fd.UnitIcosahedralSphereMesh(refinements)
