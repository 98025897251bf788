"""Finding curves in a Function, or in the result of `gridded_ftle`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.gridded.maps import Map
from fem_lagrom.particles.curves import find_ridges, find_vortices, is_near
from fem_lagrom.particles.surface import Surface
from fem_lagrom.structures.curves import Curves


def ridges(field: Any, threshold: float | None = None, *, escaped: Any = None) -> Curves:
    """The ridges of an FTLE field in two dimensions, longest first.

    Forward in time they mark the lines that repel particles, and backward those that attract.

    Args:
        field: A scalar Function, or the Dataset from `gridded_ftle`.
        threshold: The least value on a ridge. By default a fifth of the field lies above it.
        escaped: With a Function, the diagnostic's `escaped`. No curve enters a flagged place.
    """
    surface, values, chart = _traceable(field, escaped)
    least = None if threshold is None else checks.finite("threshold", threshold)
    return on_map(find_ridges(surface, values, least), "ridge", surface, chart)


def ridge_probability(fields: Sequence[Any], threshold: float | None = None) -> Any:
    """A Function: the share of the fields in which a ridge passes within one seed spacing.

    Args:
        fields: FTLE Functions of one space, from the members of an ensemble.
        threshold: As for `ridges`.
    """
    from fem_lagrom.fem.series import as_series  # It loads Firedrake.
    from fem_lagrom.transport.surfaces import MeshMap

    chart = MeshMap(as_series(fields, "FTLE").space)
    lines = [find_ridges(chart.surface, chart.values(field), threshold) for field in fields]
    shares = np.mean([is_near(chart.surface, each) for each in lines], axis=0)
    return chart.function(shares, "ridge_probability")


def vortex_boundaries(field: Any, deficiency: float = 0.01, *, escaped: Any = None) -> Curves:
    """The outermost nearly convex contour around each peak of an LAVD field.

    Args:
        field: A scalar Function, or the Dataset from `gridded_ftle(..., diagnostic="lavd")`.
        deficiency: The area between a boundary and its convex hull may be this share of its own.
        escaped: As for `ridges`.
    """
    deficiency = checks.positive("deficiency", deficiency)
    surface, values, chart = _traceable(field, escaped)
    return on_map(find_vortices(surface, values, deficiency), "vortex", surface, chart)


def _traceable(field: Any, escaped: Any) -> tuple[Surface, np.ndarray, Any]:
    """A surface, the values that can be trusted on it, and what puts its points on a map."""
    if hasattr(field, "function_space"):
        from fem_lagrom.transport.surfaces import MeshMap  # It loads Firedrake.

        mesh_map = MeshMap(field.function_space())
        values = mesh_map.values(field)
        if escaped is not None:
            values[mesh_map.values(escaped) > 1e-9] = np.nan
        return mesh_map.surface, values, mesh_map
    chart = Map(field)
    trusted = field[field.attrs.get("diagnostic", "ftle")].where(field["escaped"] == 0)
    return chart.surface(), chart.plane(trusted).ravel(), chart


def on_map(lines: list[np.ndarray], kind: str, surface: Surface, chart: Any) -> Curves:
    domain = surface.domain
    if kind == "vortex":  # Round-off must not open them.
        lines = [np.concatenate([line[:-1], line[:1]]) for line in lines]
    return Curves(list(map(chart.place, lines)), kind, domain.periods[:2], bool(domain.radius))
