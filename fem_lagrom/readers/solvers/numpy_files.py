"""Reads NumPy arrays and .npz files as `FileStep`s.

Arrays do not say which type of cell they hold, so the type and the order of its nodes are worked
out from the points. A reader of a new format can pass its arrays to `array_steps`.
"""

import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.shapes import Shape
from fem_lagrom.readers.solvers.mesh_data import (
    PRISM,
    PYRAMID_FACES,
    CellBlock,
    FileStep,
    MeshPiece,
    corner_nodes,
    corner_weights,
    face_blocks,
    in_space,
    lattice,
    spanned_axes,
)

_HIGHEST_DEGREE = 10
_SAMPLED_CELLS = 200  # All cells order their nodes alike, so a sample is enough.


def npz_steps(path: Path) -> list[FileStep]:
    """Read `points`, `cells`, the optional `t` or `times`, and fields with time as first axis."""
    try:
        with np.load(path) as file:
            arrays = dict(file)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"'{path}' is truncated, or is not an archive of numerical arrays ({error}). Write it "
            "again with numpy.savez."
        ) from None
    for name in ("points", "cells"):
        if name not in arrays:
            raise InputError(f"'{path}' has no array '{name}'. It has: {', '.join(arrays)}.")
    points = arrays.pop("points")
    cells = arrays.pop("cells")
    times = arrays.pop("t", None) if "t" in arrays else arrays.pop("times", None)
    return array_steps(f"'{path}'", points, cells, arrays, times)


def array_steps(
    source: str, points: Any, cells: Any, arrays: Mapping[str, Any], times: Any
) -> list[FileStep]:
    """Make one step for each time, from plain arrays.

    Args:
        source: The name of the data in messages.
        points: The coordinates, with the shape (points, 1, 2 or 3).
        cells: Indices of points, counted from 0, with the shape (cells, nodes per cell).
        arrays: The fields by name, each with the shape (times, points or cells, ...).
        times: One time for each step, or None.
    """
    arrays = {name: _with_nans(values) for name, values in arrays.items() if np.ndim(values) > 1}
    if not arrays:
        raise InputError(f"{source} must hold a field shaped (times, points) or (times, cells).")
    count = max(map(len, arrays.values()))
    if times is not None and np.size(times) != count:
        raise InputError(
            f"There are {np.size(times)} times for {count} fields in {source}. Time must be the "
            "first axis."
        )
    require_within_limit("cells", len(np.atleast_1d(cells)), "Give a coarser mesh.")
    points, cells = _checked_mesh(source, _with_nans(points), np.asarray(cells))
    mesh = MeshPiece("", points, guessed_blocks(source, points, cells), len(cells), {}, {})
    if len(points) == len(cells):
        raise InputError(
            f"There are as many cells as points in {source}, so its values could lie on either. "
            "Add a point that no cell uses, with values of its own if they lie on the points."
        )

    def load(k: int) -> list[MeshPiece]:
        fields = {name: values[k] for name, values in arrays.items() if k < len(values)}
        on_cells = {n: rows for n, rows in fields.items() if len(rows) == len(cells)}
        on_points = {name: rows for name, rows in fields.items() if name not in on_cells}
        return [mesh._replace(on_points=on_points, on_cells=on_cells)]

    try:
        stamps = [None] * count if times is None else np.ravel(times).astype(float).tolist()
    except (TypeError, ValueError):
        raise InputError(f"The times of {source} must be numbers.") from None
    return [FileStep(f"frame {k} of {source}", stamps[k], partial(load, k)) for k in range(count)]


def _with_nans(values: Any) -> np.ndarray:
    """Replace masked entries by NaN, so that a fill value is never taken for data."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return np.array(list(map(_with_nans, values)))
    return np.asarray(values)


def _checked_mesh(source: str, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    if cells.ndim != 2 or cells.dtype.kind not in "iu" or not cells.size:
        raise InputError(f"{source} needs integers for cells, shaped (cells, nodes per cell).")
    if not points.ndim or not points.size or points[0].size > 3:
        raise InputError(f"The points of {source} must be shaped (points, 1, 2 or 3).")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"The cells of {source} name the points {cells.min()} to {cells.max()}, but "
            f"there are {len(points)}. Count them from 0."
        )
    if not np.isfinite(points[cells]).all():
        raise InputError(f"{source} needs finite points.")
    return in_space(points), cells.astype(np.int64)


def guessed_blocks(source: str, points: np.ndarray, cells: np.ndarray) -> list[CellBlock]:
    """Find the type of cell, of the highest dimension, whose nodes lie as the given ones do."""
    dimensions = len(spanned_axes(points[np.unique(cells)]))
    owners = np.arange(len(cells))
    sample = points[cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    if (dimensions, cells.shape[1]) == (3, 5):
        return face_blocks(cells, owners, PYRAMID_FACES)
    shapes = [Shape(d, s) for d in range(dimensions, 0, -1) for s in sorted({d, 1}, reverse=True)]
    for shape in shapes + [PRISM] * (dimensions == 3):
        if shape.dimension == 3 and _are_flat(sample):
            continue
        if block := lagrange_block(shape, points, cells, owners):
            return [block]
    raise InputError(
        f"The cells of {source} have {cells.shape[1]} nodes, which do not lie as those of any "
        "line, triangle, quadrilateral, tetrahedron, pyramid, prism or hexahedron. List each "
        "cell's corners first."
    )


def _are_flat(locations: np.ndarray) -> bool:
    """Tell whether every cell (cells, nodes, 3) lies in a plane, as those of a surface do."""
    sizes = np.linalg.svd(locations - locations.mean(axis=1, keepdims=True), compute_uv=False)
    return bool((sizes[:, 2] <= 1e-9 * sizes[:, 0]).all())


def lagrange_block(
    shape: Shape, points: np.ndarray, cells: np.ndarray, owners: np.ndarray
) -> CellBlock | None:
    """Read the cells as Lagrange cells of this shape, or return None if they do not fit it.

    Each cell must list its corners first. Programs order the other nodes differently, so their
    order is found from their coordinates.
    """
    if (found := _degree_with(shape, cells.shape[1])) is None:
        return None
    degree, is_present = found
    exponents = shape.exponents(degree)
    if shape.simplex == 1 and shape.dimension > 1:
        cells = _with_corners_in_a_ring(shape, points, cells)
    nodes = lattice(shape, degree).nodes
    order = _node_order(shape, degree, nodes[is_present], points, cells)
    if order is None:
        return None
    block = CellBlock(shape.dimension, cells[:, order], owners, shape, degree)
    if is_present.all():
        return block
    terms = shape.monomials(2, nodes)[:, (exponents == 2).sum(axis=1) <= 1]
    return block._replace(to_lattice=terms @ np.linalg.inv(terms[is_present]))


def _degree_with(shape: Shape, node_count: int) -> tuple[int, np.ndarray] | None:
    """Find the degree of a cell with this many nodes, and which nodes of its lattice it has."""
    for degree in range(1, _HIGHEST_DEGREE + 1):
        exponents = shape.exponents(degree)
        is_present = np.ones(len(exponents), bool)
        if degree == 2 and shape.simplex == 1 and len(exponents) > node_count:
            # A serendipity cell has nodes only on its corners and edges.
            is_present = (exponents == 1).sum(axis=1) <= 1
        if is_present.sum() == node_count:
            return degree, is_present
    return None


def _with_corners_in_a_ring(shape: Shape, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Put the corners of each face in order around it. DOLFINx and deal.II order them in a Z."""
    a, b, c, d = points[cells[:, :4].T]
    as_ring, as_z = (np.linalg.norm(np.cross(*p), axis=1) for p in ((c - a, d - b), (d - a, c - b)))
    if as_ring.sum() >= as_z.sum():
        return cells
    order = [0, 1, 3, 2, 4, 5, 7, 6][: 2**shape.dimension]
    return cells[:, [*order, *range(len(order), cells.shape[1])]]


def _node_order(
    shape: Shape, degree: int, nodes: np.ndarray, points: np.ndarray, cells: np.ndarray
) -> np.ndarray | None:
    """Find the column of `cells` for each reference node, or None if there is no close match.

    It solves the assignment problem that minimises the squared distances between the nodes and
    those of a straight cell. Unlike a search for the nearest node, this is also right in thin,
    curved cells.
    """
    corner_count = len(corner_nodes(shape, 1))
    locations = points[cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    weights = corner_weights(shape, nodes)
    straight = weights @ locations[:, :corner_count]
    sizes = np.maximum(np.ptp(locations, axis=1).max(axis=1), np.finfo(float).tiny)
    gaps = np.linalg.norm(straight[:, :, None] - locations[:, None], axis=-1) / sizes[:, None, None]
    order = weights.argmax(axis=1)
    is_inner = weights.max(axis=1) < 1 - 1e-6
    costs = (gaps[:, is_inner, corner_count:] ** 2).sum(axis=0)
    order[is_inner] = corner_count + scipy.optimize.linear_sum_assignment(costs)[1]
    misses = gaps[:, np.arange(len(order)), order]
    return order if misses.max() <= 0.6 / degree else None
