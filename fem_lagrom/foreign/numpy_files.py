"""Steps from NumPy arrays and .npz files, whose kind of cell must be told from the points."""

import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from fem_lagrom.core.checks import InputError
from fem_lagrom.foreign.mesh_data import (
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
    warn,
)
from fem_lagrom.particles.shapes import Shape

_HIGHEST_DEGREE = 10
_SAMPLED_CELLS = 200  # They decide the order of the nodes, which is the same in all cells.


def npz_steps(path: Path) -> list[FileStep]:
    """The file holds `points`, `cells`, perhaps `t` or `times`, and fields with time first."""
    try:
        with np.load(path) as file:
            arrays = dict(file)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(
            f"'{path}' is truncated, or is not an archive of numerical arrays ({error}). Write it "
            "again with numpy.savez."
        ) from None
    for name in {"points", "cells"} - set(arrays):
        raise InputError(f"'{path}' has no array '{name}'. It has: {', '.join(arrays)}.")
    points, cells = arrays.pop("points"), arrays.pop("cells")
    times = arrays.pop("t", None) if "t" in arrays else arrays.pop("times", None)
    return array_steps(f"'{path}'", points, cells, arrays, times)


def array_steps(
    source: str, points: Any, cells: Any, arrays: Mapping[str, Any], times: Any
) -> list[FileStep]:
    """Each of the `arrays` has the shape (times, points, ...) or (times, cells, ...)."""
    arrays = {name: _unmasked(values) for name, values in arrays.items() if np.ndim(values) > 1}
    if not arrays:
        raise InputError(f"{source} must hold a field shaped (times, points) or (times, cells).")
    count = max(map(len, arrays.values()))
    if times is not None and np.size(times) != count:
        raise InputError(
            f"There are {np.size(times)} times for {count} fields in {source}. Time must be the "
            "first axis."
        )
    points, cells = _checked_mesh(source, _unmasked(points), np.asarray(cells))
    mesh = MeshPiece("", points, guessed_blocks(source, points, cells), len(cells), {}, {})
    if len(points) == len(cells):
        warn(
            f"There are as many cells as points in {source}, and the values are taken to be at the "
            "points. If they belong to the cells, add a point that no cell uses."
        )

    def load(k: int) -> list[MeshPiece]:
        fields = {name: values[k] for name, values in arrays.items() if k < len(values)}
        on_cells = {n: rows for n, rows in fields.items() if len(rows) == len(cells) != len(points)}
        on_points = {name: rows for name, rows in fields.items() if name not in on_cells}
        return [mesh._replace(on_points=on_points, on_cells=on_cells)]

    stamps = [None] * count if times is None else np.ravel(times).astype(float).tolist()
    return [FileStep(f"frame {k} of {source}", stamps[k], partial(load, k)) for k in range(count)]


def _unmasked(values: Any) -> np.ndarray:
    """Masked entries become NaN, so that a fill value is never taken for data."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return np.array(list(map(_unmasked, values)))
    return np.asarray(values)


def _checked_mesh(source: str, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    if cells.ndim != 2 or cells.dtype.kind not in "iu" or not cells.size:
        raise InputError(f"{source} needs integers for cells, shaped (cells, nodes a cell).")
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
    """The cells, as the kind of the highest dimension that has this many nodes and fits them."""
    dimensions, owners = len(spanned_axes(points[np.unique(cells)])), np.arange(len(cells))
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
    """Whether each cell (cells, nodes, 3) lies in a plane, as a surface's quadrilaterals do."""
    sizes = np.linalg.svd(locations - locations.mean(axis=1, keepdims=True), compute_uv=False)
    return bool((sizes[:, 2] <= 1e-9 * sizes[:, 0]).all())


def lagrange_block(
    shape: Shape, points: np.ndarray, cells: np.ndarray, owners: np.ndarray
) -> CellBlock | None:
    """Cells of this shape that list their corners first; None if their nodes do not fit it.

    Programs order the other nodes differently, so the order is found from where they lie.
    """
    for degree in range(1, _HIGHEST_DEGREE + 1):
        exponents = shape.exponents(degree)
        is_present = np.ones(len(exponents), bool)
        if degree == 2 and len(exponents) > cells.shape[1]:  # A serendipity cell.
            is_present = (exponents == 1).sum(axis=1) <= 1 if shape.simplex == 1 else is_present
        if is_present.sum() == cells.shape[1]:
            break
    else:
        return None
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


def _with_corners_in_a_ring(shape: Shape, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """DOLFINx and deal.II number a face's corners in a Z. Read as a ring, they would cross."""
    a, b, c, d = points[cells[:, :4].T]
    as_ring, as_z = (np.linalg.norm(np.cross(*p), axis=1) for p in ((c - a, d - b), (d - a, c - b)))
    if as_ring.sum() >= as_z.sum():
        return cells
    order = [0, 1, 3, 2, 4, 5, 7, 6][: 2**shape.dimension]
    return cells[:, [*order, *range(len(order), cells.shape[1])]]


def _node_order(
    shape: Shape, degree: int, nodes: np.ndarray, points: np.ndarray, cells: np.ndarray
) -> np.ndarray | None:
    """For each reference node, its column of `cells`; None if some node has none near it.

    The columns are assigned so that the squared distances from a straight cell's nodes have the
    least sum. Unlike a search for the nearest node, this is also right in thin, curved cells.
    """
    corner_count = len(corner_nodes(shape, 1))
    locations = points[cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    weights = corner_weights(shape, nodes)
    straight = weights @ locations[:, :corner_count]
    sizes = np.maximum(np.ptp(locations, axis=1).max(axis=1), np.finfo(float).tiny)
    gaps = np.linalg.norm(straight[:, :, None] - locations[:, None], axis=-1) / sizes[:, None, None]
    order, is_inner = weights.argmax(axis=1), weights.max(axis=1) < 1 - 1e-6
    costs = (gaps[:, is_inner, corner_count:] ** 2).sum(axis=0)
    order[is_inner] = corner_count + scipy.optimize.linear_sum_assignment(costs)[1]
    misses = gaps[:, np.arange(len(order)), order]
    return order if misses.max() <= 0.6 / degree else None
