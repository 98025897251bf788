"""Finds curves in the result of a diagnostic, on the surface of its `LagrangianField`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.core.checks import InputError, warn
from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.curves.ridges import find_ridges, is_near
from fem_lagrom.transport.curves.vortices import find_vortices
from fem_lagrom.transport.diagnostics import Speed
from fem_lagrom.transport.field import LagrangianField
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.skill.ridge_skill import RidgeField


def has_map(flow: Flow) -> bool:
    """Tell whether a flow lies on a plane or a sphere, where its fields have curves."""
    if len(flow.coordinates.names) == 2:
        return True
    return LagrangianField(Speed(resolution=1).compute(flow)).chart.is_map


def ridges(field: Any, threshold: float | None = None, *, escaped: Any = None) -> Curves:
    """Find the ridges of an FTLE field in two dimensions, longest first.

    Ridges of the forward FTLE mark the lines that repel particles, and those of the backward FTLE
    mark the lines that attract them.

    Args:
        field: The result of `FTLE.compute`, or anything else that `LagrangianField` takes.
        threshold: The lowest value on a ridge. By default, a fifth of the field lies above it.
        escaped: For a Function, a field that is 1 where no curve may enter. By default it is the
            diagnostic's own `escaped`.
    """
    least = None if threshold is None else checks.finite("threshold", threshold)
    field = LagrangianField(field, escaped=escaped)
    return field.chart.curves(find_ridges(field.surface, field.trusted_values, least), "ridge")


def ridge_probability(
    fields: Sequence[Any],
    threshold: float | None = None,
    *,
    hindcasts: Sequence[tuple[Sequence[Any], Any]] = (),
) -> Any:
    """Return a Function with the chance that a ridge passes within one spacing of each seed.

    With `hindcasts`, it is calibrated as in studies and `fem-lagrom forecast`. Without them, it is
    only the fraction of the fields that have such a ridge.

    Args:
        fields: FTLE Functions of one space, from the members of an ensemble.
        threshold: As for `ridges`.
        hindcasts: Earlier forecasts at the same lead. Each is a pair: the members' FTLE Functions,
            and the true one.
    """
    from fem_lagrom.fem.fields.series import as_series
    from fem_lagrom.transport.finite_element.surfaces import function_on_chart
    from fem_lagrom.transport.skill.probability import RidgeCalibration, RidgeOutcome, agreement

    space = as_series(fields, "FTLE").space
    surface = LagrangianField(fields[0]).surface

    def with_ridges(functions: Sequence[Any]) -> list[RidgeField]:
        if any(each.function_space() != space for each in functions):
            raise InputError("The fields of the `hindcasts` must have the space of the `fields`.")
        found = []
        for field in LagrangianField(list(functions)):
            lines = find_ridges(surface, field.trusted_values, threshold)
            found.append(RidgeField(field.values, ~field.escaped, surface.points, lines))
        return found

    if hindcasts:
        outcomes = [
            RidgeOutcome.of(with_ridges(members), with_ridges([truth])[0], surface)
            for members, truth in hindcasts
        ]
        chances = RidgeCalibration(outcomes)(agreement(with_ridges(fields), surface))
    else:
        chances = np.mean([is_near(surface, each.ridges) for each in with_ridges(fields)], axis=0)
    return function_on_chart(space, chances, "ridge_probability")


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
    field = LagrangianField(field, escaped=escaped)
    vortices = find_vortices(field.surface, field.trusted_values, deficiency, field.ends)
    curves = field.chart.curves([each.line for each in vortices], "vortex")
    if field.ends is not None:
        curves.is_coherent = [each.is_coherent for each in vortices]
    if torn := [line for line, each in zip(curves, vortices, strict=True) if not each.is_coherent]:
        places = ", ".join("({:.4g}, {:.4g})".format(*np.median(line, axis=0)) for line in torn[:5])
        warn(
            f"The flow tears apart {len(torn)} of the strongest vortices within the horizon, near "
            f"{places}. Their outlines are dashed, and marked as not coherent. Try a shorter "
            "horizon."
        )
    return curves
