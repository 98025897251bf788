"""Compiled point location: walking from cell to cell.

A cell's *chart* is an affine map from space to near its reference coordinates. On a surface it
projects, and on a sphere it first draws the point along its radius into the cell's plane. In a cell
that is not affine, Newton's method then removes what is left. Points have three entries throughout,
and the compiler drops the spare ones.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from fem_lagrom.core.jit.compiling import compiled, helper, unsigned
from fem_lagrom.core.jit.particle_vectors import affine, polynomial
from fem_lagrom.core.shapes import SIDES, Form

SLACK = 1e-9  # A point that is this fraction of a cell outside it counts as inside.
NO_WALL = -1
_LONGEST_WALK = 10_000
_NEWTON_STEPS = 12


class Kind(NamedTuple):
    """The properties of a mesh for which a kernel is compiled. An empty tuple means no."""

    place: Form  # It maps reference coordinates to space.
    bend: Form  # It maps reference coordinates to those of the chart.
    is_bent: tuple
    is_periodic: tuple
    is_sphere: tuple


class Cells(NamedTuple):
    charts: np.ndarray  # (cells, dimension + 2, axes): centre, matrix by columns, and a spare row.
    places: np.ndarray  # (cells, monomials, width)
    bends: np.ndarray  # (cells, 1 + dimension, monomials, width): the map and its derivatives.
    neighbours: np.ndarray  # (cells, SIDES): a cell, or -1 - the number of a wall.
    periods: tuple  # There is one for each of three axes, and it is infinite if there is no period.
    radius: float  # The radius of a sphere, or 0.
    own_walls: int  # The number of true walls. Later ones border on another rank's cells.


@helper
def point_at(points: np.ndarray, p: int, axes: int) -> tuple:
    """Return row p of a contiguous array (n, axes)."""
    at = unsigned(p * axes)
    y = points.flat[at + unsigned(1)] if axes > 1 else 0.0
    return points.flat[at], y, (points.flat[at + unsigned(2)] if axes > 2 else 0.0)


@helper
def set_point(points: np.ndarray, p: int, axes: int, point: tuple) -> None:
    at = unsigned(p * axes)
    points.flat[at] = point[0]
    if axes > 1:
        points.flat[at + unsigned(1)] = point[1]
    if axes > 2:
        points.flat[at + unsigned(2)] = point[2]


@helper
def moved(point: tuple, scale: float, direction: tuple) -> tuple:
    x, y, z = point
    return x + scale * direction[0], y + scale * direction[1], z + scale * direction[2]


@helper
def scaled(scale: float, point: tuple) -> tuple:
    return scale * point[0], scale * point[1], scale * point[2]


@helper
def dot(a: tuple, b: tuple, axes: int) -> float:
    total = a[0] * b[0]
    if axes > 1:
        total += a[1] * b[1]
    if axes > 2:
        total += a[2] * b[2]
    return total


@helper
def _shortest(offset: float, period: float) -> float:
    return offset - period * np.rint(offset / period) if period < 1e300 else offset


@helper
def _offset(point: tuple, origin: tuple, periods: tuple, kind: Kind) -> tuple:
    """Return the vector from `origin` to the nearest periodic image of the point."""
    x, y, z = moved(point, -1.0, origin)
    if len(kind.is_periodic):
        return _shortest(x, periods[0]), _shortest(y, periods[1]), _shortest(z, periods[2])
    return x, y, z


@helper
def slacks(ref: tuple, form: Form) -> tuple:
    """Return how far inside each side the reference coordinates are, or 1 for a missing side."""
    dimension = len(form.dimension)
    simplex = len(form.simplex)
    xi, eta, zeta = ref
    return (
        xi,
        eta if dimension > 1 else 1.0,
        zeta if dimension > 2 else 1.0,
        1.0 - dot(ref, (1.0, 1.0, 1.0), simplex),
        1.0 - eta if simplex < 2 <= dimension else 1.0,
        1.0 - zeta if simplex < 3 <= dimension else 1.0,
    )


@helper
def least_slack(ref: tuple, form: Form) -> float:
    """Return the least of the `slacks`, which is negative outside the cell.

    It is written out, because a loop over a tuple compiles to branches.
    """
    a, b, c, d, e, f = slacks(ref, form)
    if len(form.dimension) < 3:
        return min(min(a, b), d if len(form.simplex) > 1 else min(d, e))
    return min(min(a, b), min(c, d), min(e, f))


@helper
def _nearest_side(ref: tuple, form: Form) -> int:
    (_, b, c, d, e, f) = slacks(ref, form)
    least = least_slack(ref, form)
    return max(
        1 * (b == least), 2 * (c == least), 3 * (d == least), 4 * (e == least), 5 * (f == least)
    )


@helper
def spare_row(cells: Cells, c: int, kind: Kind) -> tuple:
    """Return the last row of a cell's chart.

    On a sphere it is the vector n for which n . x = 1 in the cell's plane. On a flat quadrilateral
    it is the coefficient of xi eta in the bilinear map.
    """
    dimension = len(kind.place.dimension)
    axes = len(kind.place.components)
    return point_at(cells.charts, c * (dimension + 2) + dimension + 1, axes)


@helper
def reference(cells: Cells, c: int, point: tuple, kind: Kind) -> tuple:
    """Return the reference coordinates of a point in cell c; only roughly, if it is far outside."""
    dimension = len(kind.place.dimension)
    axes = len(kind.place.components)
    charts = cells.charts
    row = c * (dimension + 2)
    if len(kind.is_sphere):  # Beyond the horizon, any distant point in that direction will do.
        point = scaled(1 / max(dot(point, spare_row(cells, c, kind), 3), 1e-2), point)
    offset = _offset(point, point_at(charts, row, axes), cells.periods, kind)
    if not len(kind.is_bent):
        return affine(charts, (row + 1) * axes, offset, _centre(kind.place), kind.place)
    xi, eta, zeta = affine(charts, (row + 1) * axes, offset, (0.0, 0.0, 0.0), kind.place)
    if axes == dimension == 2 and len(kind.place.degree) == 1:
        return _uncentred(_untwisted(xi, eta, spare_row(cells, c, kind)), kind.place)
    return _unbent(cells.bends, c, (xi, eta, zeta), kind.bend)


@helper
def _centre(form: Form) -> tuple:
    simplex = len(form.simplex)
    middle = 1 / (simplex + 1)
    return middle, (middle if simplex > 1 else 0.5), (middle if simplex > 2 else 0.5)


@helper
def _uncentred(offset: tuple, form: Form) -> tuple:
    return moved(_centre(form), 1.0, offset)


@helper
def _untwisted(x: float, y: float, twist: tuple) -> tuple:
    """Invert the bilinear map (x, y) = (xi, eta) + twist xi eta, a quadratic equation in xi eta."""
    b = 1 + twist[0] * y + twist[1] * x
    discriminant = b * b - 4 * twist[0] * twist[1] * x * y
    is_near = b > 0 and discriminant > 0 and max(abs(x), abs(y)) < 1.5
    product = 2 * x * y / (b + np.sqrt(discriminant)) if is_near else 0.0
    return x - twist[0] * product, y - twist[1] * product, 0.0


@helper
def _cross(a: tuple, b: tuple) -> tuple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _unbent(bends: np.ndarray, c: int, target: tuple, form: Form) -> tuple:
    """Invert a curved cell's map by Newton's method, to give reference coordinates."""
    dimension = len(form.dimension)
    ref = rough = _uncentred(target, form)
    first = c * (1 + dimension)
    if least_slack(rough, form) < -0.75:
        return rough
    for _ in range(_NEWTON_STEPS):
        miss = moved(target, -1.0, polynomial(bends, first, ref, form))
        a = polynomial(bends, first + 1, ref, form)
        b = polynomial(bends, first + 2, ref, form) if dimension > 1 else (0.0, 1.0, 0.0)
        d = polynomial(bends, first + 3, ref, form) if dimension > 2 else (0.0, 0.0, 1.0)
        step = dot(miss, _cross(b, d), 3), dot(miss, _cross(d, a), 3), dot(miss, _cross(a, b), 3)
        step = scaled(1 / dot(a, _cross(b, d), 3), step)
        ref = moved(ref, 1.0, step)
        if dot(step, step, dimension) < 1e-13:
            return ref
    return rough


@helper
def _clamped(ref: tuple, form: Form) -> tuple:
    """Return a point of the reference cell that is near to these coordinates."""
    simplex = len(form.simplex)
    ones = (1.0, 1.0, 1.0)
    xi = max(ref[0], 0.0)
    eta = max(ref[1], 0.0)
    zeta = max(ref[2], 0.0)
    total = dot((xi, eta, zeta), ones, simplex) + max(1.0 - dot(ref, ones, simplex), 0.0)
    eta = eta / total if simplex > 1 else min(eta, 1.0)
    return xi / total, eta, (zeta / total if simplex > 2 else min(zeta, 1.0))


@helper
def on_sphere(point: tuple, radius: float) -> tuple:
    return scaled(radius / np.sqrt(dot(point, point, 3)), point)


@helper
def placed(cells: Cells, c: int, ref: tuple, near: tuple, kind: Kind) -> tuple:
    """Return the point with these reference coordinates, as the periodic image that is `near`."""
    point = polynomial(cells.places, c, ref, kind.place)
    if len(kind.is_sphere):
        return on_sphere(point, cells.radius)
    return moved(near, 1.0, _offset(point, near, cells.periods, kind))


@helper
def _way_out(neighbours: np.ndarray, c: int, ref: tuple, form: Form) -> int:
    """Return the next cell of a walk, or a wall if no crossed side has a neighbour."""
    ahead = neighbours.flat[unsigned(c * SIDES + _nearest_side(ref, form))]
    if ahead < 0:
        for side, slack in enumerate(slacks(ref, form)):
            if slack < -SLACK and neighbours[c, side] >= 0:
                ahead = neighbours[c, side]
    return ahead


@register_jitable
def sliver(hops: int) -> float:
    """Return the tolerance after this many hops on a surface.

    The charts of neighbouring cells leave thin gaps there, around which a walk would circle for
    ever.
    """
    return min(2e-5 * hops * hops, 0.5)


@helper
def walk(
    cells: Cells,
    points: np.ndarray,
    cell: np.ndarray,
    refs: np.ndarray,
    walls: np.ndarray,
    lost: np.ndarray,
    missing: int,
    kind: Kind,
) -> None:
    """Find the cells of the points lost[:missing], which lie outside those that they have now.

    All hop once in each pass. One that meets a wall gets its number in `walls`, and is moved onto
    it, unless another rank's cells lie beyond.
    """
    dimension = len(kind.place.dimension)
    axes = len(kind.place.components)
    for hop in range(_LONGEST_WALK + 1):
        if missing == 0:
            break
        slack = SLACK + (sliver(hop) if axes > dimension else 0.0)
        pending = missing
        missing = 0
        for entry in range(pending):
            p = lost[unsigned(entry)]
            c = cell[p]
            ref = point_at(refs, p, dimension)
            point = point_at(points, p, axes)
            ahead = _way_out(cells.neighbours, c, ref, kind.place)
            if ahead < 0 or hop == _LONGEST_WALK:
                walls[p] = max(-1 - ahead, NO_WALL)
                if walls[p] < cells.own_walls:
                    ref = _clamped(ref, kind.place)
                    set_point(refs, p, dimension, ref)
                    set_point(points, p, axes, placed(cells, c, ref, point, kind))
                continue
            cell[p] = ahead
            ref = reference(cells, ahead, point, kind)
            set_point(refs, p, dimension, ref)
            lost[unsigned(missing)] = p
            missing += least_slack(ref, kind.place) < -slack


@compiled("contract", "nnan", "nsz")
def locate(cells: Cells, points: np.ndarray, cell: np.ndarray, kind: Kind) -> tuple:
    """Update `cell` (n,) for the points (n, axes); give their reference coordinates and walls."""
    dimension = len(kind.place.dimension)
    axes = len(kind.place.components)
    n = len(cell)
    refs = np.empty((n, dimension))
    walls = np.full(n, NO_WALL, np.int32)
    lost = np.empty(n + 1, np.uint32)
    missing = 0
    for p in range(n):
        ref = reference(cells, cell[p], point_at(points, p, axes), kind)
        set_point(refs, p, dimension, ref)
        lost[unsigned(missing)] = p
        missing += least_slack(ref, kind.place) < -SLACK
    walk(cells, points, cell, refs, walls, lost, missing, kind)
    return refs, walls
