"""Work out, before an adaptive run, where its steps must land and what error they may make.

Both follow from the first state and from the forcing over the whole run.
"""

import numpy as np

from fem_lagrom.core.formulas.knots import Knots
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import part_slices, summed
from fem_lagrom.models.stepping.step_control import FADED, LEAST_STEPS, StepControl
from fem_lagrom.simulation.schemes.scheme import Scheme

_FORCING_SAMPLES = 64
_HIDDEN_SAMPLES = 1025
_MOST_DECAY = 1e3  # An explicit response is believed over this many of its own decay times.


def forcing_breakpoints(
    discrete: Discretisation, state: np.ndarray, start: float, end: float
) -> np.ndarray:
    """Return the times at which the forcing switches or peaks, in a run from `state`."""
    found = discrete.breakpoints(start, end)
    if discrete.hides_switches and end > start:
        return np.union1d(found, _sampled_corners(discrete, state, start, end))
    return found


def adaptive_control(
    scheme: Scheme,
    tolerance: float,
    absolute: float | None,
    state: np.ndarray,
    start: float,
    span: float,
    breakpoints: np.ndarray,
) -> StepControl:
    """Return the settings for a run from `state`.

    A step's error in each field may be absolute + tolerance * field, as root mean squares. If
    `absolute` is None, that part follows from each field's history and its forcing.
    """
    is_unsteady = bool(scheme.discrete.time_formulas)
    control = StepControl(span, longest=span / LEAST_STEPS if is_unsteady else np.inf)
    if absolute is not None:
        return control._replace(tolerance=tolerance, floors=absolute * np.sqrt(scheme.norms.counts))
    tolerance *= _varying_share(scheme, state, start, span)
    sizes = np.zeros(len(scheme.norms.evolving))
    if is_unsteady:
        sizes = _response_to_forcing(scheme, state, start, span, breakpoints)
    floors = tolerance * (1e-3 * sizes)
    return control._replace(tolerance=tolerance, floors=floors, faded=tolerance * FADED)


def _varying_share(scheme: Scheme, state: np.ndarray, start: float, span: float) -> float:
    """Return the factor that makes a relative tolerance hold for what varies in each field."""
    discrete = scheme.discrete
    norms = scheme.norms
    if norms.varying_share(state, 1e-8 * norms(state)[0]) == 1:  # No field is mostly a constant.
        return 1.0
    h = 1e-3 * span
    solver = scheme.euler_solver(h, state, start)
    changes = np.zeros(len(norms.evolving))
    for time in start + span * np.linspace(0, 1, 8 if discrete.time_formulas else 1):
        moved = discrete.boundary(time) - state[discrete.boundary.rows]
        response = solver.solve(h * discrete.load(state, time).array, moved)
        changes = np.maximum(changes, np.nan_to_num(norms(response)[0], posinf=0.0))
    return norms.varying_share(state, 100 * changes)


def _response_to_forcing(
    scheme: Scheme, state: np.ndarray, start: float, span: float, breakpoints: np.ndarray
) -> np.ndarray:
    """Estimate from below the size that each field will reach, even if it starts from rest.

    The estimate is the response to the largest change of the forcing, over a thousandth of the run.
    """
    discrete = scheme.discrete
    h = 1e-3 * span
    solver = scheme.euler_solver(h, state, start)
    breaks = breakpoints[:: 1 + len(breakpoints) // _FORCING_SAMPLES]
    first_load = discrete.load(state, start).array.copy()
    first_data = discrete.boundary(start)
    sizes = np.zeros(len(scheme.norms.evolving))
    strongest = np.zeros_like(state)
    for time in (*np.linspace(start, start + span, _FORCING_SAMPLES), *breaks):
        moved = discrete.boundary(time) - first_data
        response = solver.solve(h * (discrete.load(state, time).array - first_load), moved)
        own = np.nan_to_num(scheme.norms(response)[0], posinf=0.0)
        if own.max() > sizes.max():
            strongest = response.copy()
        sizes = np.maximum(sizes, own)

    # An explicit response ignores the terms that resist it, so in a long run it is far too large.
    with np.errstate(all="ignore"):
        reaction = solver.solve(h * (discrete.load(state + strongest, start).array - first_load))
        decays = np.nan_to_num(scheme.norms(reaction)[0] / sizes)
    return sizes / np.maximum(decays / _MOST_DECAY, 1.0)


def _sampled_corners(
    discrete: Discretisation, state: np.ndarray, start: float, end: float
) -> np.ndarray:
    """Return the times at which a forcing that no formula describes is seen to bend or jump.

    At a fixed state, a random sum of each field's load and of the Dirichlet data is tabulated.
    """
    _, probe = discrete.probes(state, start, end)[0]
    weights = np.random.default_rng(0).uniform(-1, 1, len(state))
    times = np.linspace(start, end, _HIDDEN_SAMPLES)
    sums = []
    with np.errstate(all="ignore"):
        for time in times:
            load = weights * discrete.load(probe, time).array
            data = weights[discrete.boundary.rows] @ discrete.boundary(time)
            sums.append([data, *(load[part].sum() for part in part_slices(discrete.space))])
    columns = np.nan_to_num(summed(discrete.comm, np.array(sums)), posinf=0.0, neginf=0.0).T
    return np.concatenate([Knots(times, column).corners for column in columns])
