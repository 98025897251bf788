"""Finds curves in the result of a diagnostic, whether that is a Function or an xarray Dataset.

The result is first turned into values on a `Surface`. `particles` traces the curves there, and they
are then placed on the field's own map.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.core.checks import warn
from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.curves.geojson import Projection
from fem_lagrom.transport.curves.ridges import find_ridges, is_near
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.curves.vortices import find_vortices
from fem_lagrom.transport.pictures.maps import ResultMap


def ridges(field: Any, threshold: float | None = None, *, escaped: Any = None) -> Curves:
    """Find the ridges of an FTLE field in two dimensions, longest first.

    Ridges of the forward FTLE mark the lines that repel particles, and those of the backward FTLE
    mark the lines that attract them.

    Args:
        field: A scalar Function, or the Dataset from `FTLE.compute` or `gridded_ftle`.
        threshold: The lowest value on a ridge. By default, a fifth of the field lies above it.
        escaped: For a Function, a field that is 1 where no curve may enter. By default it is the
            diagnostic's own `escaped`.
    """
    least = None if threshold is None else checks.finite("threshold", threshold)
    surface, values, chart, _, projection = _on_surface(field, escaped)
    curves = on_map(find_ridges(surface, values, least), "ridge", surface, chart)
    curves._projection = projection
    return curves


def ridge_probability(fields: Sequence[Any], threshold: float | None = None) -> Any:
    """Return a Function with the fraction of the fields that have a ridge near each seed.

    A ridge is near if it passes within one spacing of the seeds.

    Args:
        fields: FTLE Functions of one space, from the members of an ensemble.
        threshold: As for `ridges`.
    """
    from fem_lagrom.fem.fields.series import as_series
    from fem_lagrom.transport.finite_element.surfaces import MeshMap

    chart = MeshMap(as_series(fields, "FTLE").space)
    lines = [find_ridges(chart.surface, _trusted(chart, f, None), threshold) for f in fields]
    shares = np.mean([is_near(chart.surface, each) for each in lines], axis=0)
    return chart.function(shares, "ridge_probability")


def vortex_boundaries(field: Any, deficiency: float = 0.01, *, escaped: Any = None) -> Curves:
    """Find the outermost coherent and nearly convex contour around each peak of an LAVD field.

    Over the horizon, the convex hull of a coherent boundary grows by at most 40%, in length and in
    area. A vortex with no such boundary is left out, unless it is stronger than all the others.
    It is then returned with a warning, and `is_coherent` marks it.

    Args:
        field: The result of `LAVD.compute`, or of `gridded_ftle(..., diagnostic="lavd")`. Any other
            scalar Function is accepted, but its contours cannot be tested for coherence.
        deficiency: The area between a boundary and its convex hull may be this fraction of its own.
        escaped: As for `ridges`.
    """
    deficiency = checks.positive("deficiency", deficiency)
    surface, values, chart, ends, projection = _on_surface(field, escaped)
    vortices = find_vortices(surface, values, deficiency, ends)
    curves = on_map([each.line for each in vortices], "vortex", surface, chart)
    curves._projection = projection
    if ends is not None:
        curves.is_coherent = [each.is_coherent for each in vortices]
    if torn := [line for line, each in zip(curves, vortices, strict=True) if not each.is_coherent]:
        places = ", ".join("({:.4g}, {:.4g})".format(*np.median(line, axis=0)) for line in torn[:5])
        warn(
            f"The flow tears apart {len(torn)} of the strongest vortices within the horizon, near "
            f"{places}. Their outlines are dashed, and marked as not coherent. Try a shorter "
            "horizon."
        )
    return curves


class _SurfaceField(NamedTuple):
    surface: Surface
    values: np.ndarray  # NaN where they cannot be trusted.
    chart: Any  # Its method `place` puts the surface's points on a map.
    ends: np.ndarray | None  # Where the particle from each point ends.
    projection: Projection | None


def _trusted(mesh_map: Any, field: Any, escaped: Any) -> np.ndarray:
    """Return a Function's values on its surface, with NaN where particles have escaped."""
    values = mesh_map.values(field)
    escaped = getattr(field, "escaped", None) if escaped is None else escaped
    if escaped is not None:
        values[mesh_map.values(escaped) > 1e-9] = np.nan
    return values


def _on_surface(field: Any, escaped: Any) -> _SurfaceField:
    if hasattr(field, "function_space"):
        from fem_lagrom.transport.finite_element.surfaces import MeshMap

        mesh_map = MeshMap(field.function_space())
        values = _trusted(mesh_map, field, escaped)
        ends = getattr(field, "end_point", None)
        ends = None if ends is None else mesh_map.gathered(ends)
        return _SurfaceField(mesh_map.surface, values, mesh_map, ends, None)
    chart = ResultMap(field)
    trusted = field[field.attrs.get("diagnostic", "ftle")].where(field["escaped"] == 0)
    columns = [chart.values_of(field[f"end_{a}"]).ravel() for a in "xyz" if f"end_{a}" in field]
    projection = None
    if field.attrs.get("crs_wkt") and not chart.domain.radius:
        projection = Projection(field.attrs["crs_wkt"], 1 / chart.place(np.ones((1, 2)))[0])
    ends = np.column_stack(columns) if columns else None
    return _SurfaceField(chart.surface(), chart.values_of(trusted).ravel(), chart, ends, projection)


def on_map(lines: list[np.ndarray], kind: str, surface: Surface, chart: Any) -> Curves:
    """Convert lines on a surface to curves on the map that `chart` describes."""
    domain = surface.domain
    if kind == "vortex":  # Round-off must not leave a gap in a closed line.
        lines = [np.concatenate([line[:-1], line[:1]]) for line in lines]
    return Curves(list(map(chart.place, lines)), kind, domain.periods[:2], bool(domain.radius))
