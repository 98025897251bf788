"""The velocity of a file's flow as arrays on a mesh of its water, for `Snapshots.from_flow`.

The mesh joins the file's own points, and has no cell on land. So its mass matrix weights each point
by the area that it stands for. Data on the globe lie on a sphere, with Cartesian components.
"""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, TransportWarning, require_memory, warn
from fem_lagrom.core.times import increasing_times
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.particles.swarm import GAP
from fem_lagrom.transport.datasets import FileSeeds
from fem_lagrom.transport.diagnostics import ILE, Diagnostic, fields_of, horizon_on, prepare
from fem_lagrom.transport.flows.file_flow import FileFlow
from fem_lagrom.transport.flows.flow import Flow, require_flow
from fem_lagrom.transport.seeds import Field
from fem_lagrom.transport.windows import overlaps, unwrapped


class FlowArrays(NamedTuple):
    """The mesh and the values of a flow. They are in metres and seconds, if the file has units."""

    points: np.ndarray  # (points, axes)
    cells: np.ndarray  # (cells, corners)
    velocities: np.ndarray  # (times, points, axes)
    times: np.ndarray
    fields: np.ndarray | None  # (times, points): the diagnostic's values.
    escaped: np.ndarray | None  # (points,): the fraction of those values that are flagged.


def flow_arrays(
    flow: Flow,
    times: Sequence[Any] | None,
    diagnostic: Diagnostic | None,
    region: Sequence[float] | None,
) -> FlowArrays:
    """Return the velocity, and the diagnostic of the window that starts at each of the times."""
    require_flow(flow)
    if not isinstance(flow, FileFlow):
        raise InputError("This flow is on a Firedrake mesh already. Use Snapshots.from_files.")
    if diagnostic is not None and not isinstance(diagnostic, Diagnostic):
        raise InputError(f'ftle must be a diagnostic, such as FTLE("10d"), not {diagnostic!r}.')
    placed = copy.copy(diagnostic or ILE())  # With no diagnostic, the ILE only places the seeds.
    placed.region = placed.region if region is None else region
    instants = _instants(flow, times, horizon_on(flow.clock, placed))
    ready, seeds, windows = prepare(placed, flow, instants)
    assert isinstance(seeds, FileSeeds)
    if (is_missing := overlaps(ready.missing_spans(), instants, instants)).any():
        raise InputError(
            f"Frames are missing around {flow.clock.date(instants[is_missing][0])}. Leave out that "
            'time, or open the files with gaps="bridge".'
        )
    particles = seeds.release()
    seconds = flow.clock.seconds
    size = 32.0 * len(instants) * seeds.stencil.points.size
    require_memory(size, "The snapshots", "Give fewer times.")
    velocities = np.array([ready.velocity(particles, time) for time in instants]) / seconds
    cells = _cells_with_data(seeds.simplices(), particles.statuses & GAP > 0)
    used, corners = np.unique(cells, return_inverse=True)
    points = seeds.stencil.points[used]
    fields = escaped = None
    if diagnostic:
        computed = dict(fields_of(placed, ready, seeds, windows))
        fields = np.array(
            [_filled(computed[k], seeds.stencil.points)[used] for k in sorted(computed)]
        )
        fields /= seconds if diagnostic._is_rate else 1.0
        escaped = np.mean([field.reasons[used] != 0 for field in computed.values()], axis=0)
        _warn_of_flags(escaped)
    cells = corners.reshape(cells.shape)
    return FlowArrays(points, cells, velocities[:, used], instants * seconds, fields, escaped)


def _cells_with_data(cells: np.ndarray, has_gap: np.ndarray) -> np.ndarray:
    """Return the cells that have no corner at which the velocity is missing at times."""
    whole = cells[~has_gap[cells].any(axis=1)]
    if not len(whole):
        raise InputError(
            "No cell of the grid lies wholly in water and has data at all the times. Choose "
            "another level, region or list of times."
        )
    if len(whole) < len(cells):
        warn(
            f"In {len(cells) - len(whole)} of {len(cells)} cells, the velocity is missing at some "
            "of the times. The snapshots leave those cells out, as they do land."
        )
    return whole


def _filled(field: Field, points: np.ndarray) -> np.ndarray:
    """Return the values, with each flagged one replaced by the nearest that can be trusted."""
    is_flagged = field.reasons != 0
    if is_flagged.all():
        raise InputError(
            "In one window, all the particles leave, beach or meet a gap. Shorten the horizon."
        )
    nearest = point_tree(points[~is_flagged]).query(points[is_flagged])[1]
    values = field.values.copy()
    values[is_flagged] = values[~is_flagged][nearest]
    return values


def _instants(flow: FileFlow, times: Sequence[Any] | None, duration: float) -> np.ndarray:
    """Return the given times, or all the file's times from which a window of the duration fits."""
    if times is not None:
        given = list(times) if np.ndim(times) else [times]
        return increasing_times([flow.clock.instant(unwrapped(time)) for time in given])
    ends = flow.times + duration
    slack = 1e-7 * abs(duration)
    fitting = flow.times[(ends >= flow.span[0] - slack) & (ends <= flow.span[1] + slack)]
    return fitting if len(fitting) else flow.times[:1]  # `prepare` then says what is lacking.


def _warn_of_flags(escaped: np.ndarray) -> None:
    if escaped.any():
        warnings.warn(
            f"{escaped.mean():.1%} of the Lagrangian field's values rest on particles that left, "
            "beached or met a gap. The nearest trusted values stand in for them, and the "
            "snapshots' `escaped` gives their share at each point.",
            TransportWarning,
            stacklevel=4,
        )
