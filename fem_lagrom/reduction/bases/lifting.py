"""Lifting modes, which carry Dirichlet data that vary, so that all other modes are zero there.

`pod.py` puts these modes into the basis. The reduced model then sets their coefficients from the
data, and solves the equation for the others.
"""

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import largest
from fem_lagrom.simulation.schemes.imex import ImplicitExplicit
from fem_lagrom.simulation.snapshots.snapshots import Snapshots

_ROUND_OFF = 1e-6  # This allows for single precision, in which other programs often write.


def boundary_signals(snapshots: Snapshots, rows: np.ndarray, centred: bool) -> np.ndarray:
    """Return orthonormal rows (signals, snapshots) that span the time series of boundary values.

    They are scaled by the square roots of the time weights, as the snapshot eigenproblem is.
    Combining the snapshots with a signal gives the state that correlates best with that signal. As
    a linear combination, it meets every linear constraint that the snapshots meet.
    """
    comm = snapshots.space.comm
    values = snapshots.states.values
    sample = values[:: max(1, len(values) // 16)]
    size = largest(comm, sample)
    if centred and snapshots.simulated:  # An offset adds only the round-off of double precision.
        size = largest(comm, sample - sample[0]) + _ROUND_OFF * size
    traces = np.hstack(comm.allgather(values[:, rows]))
    if centred:
        traces = traces - snapshots.weights @ traces
    if np.abs(traces).max(initial=0.0) <= 1e-3 * _ROUND_OFF * size:
        return np.empty((0, len(values)))
    signals, sizes, _ = np.linalg.svd(np.sqrt(snapshots.weights)[:, None] * traces, False)
    return signals.T[sizes > _ROUND_OFF * size * np.sqrt(traces.shape[1])]


def missing_lifts(discrete: Discretisation, modes: np.ndarray, duration: float) -> np.ndarray:
    """Return a state for each shape of the Dirichlet data that can vary but that no mode has.

    Each state is the response of the equation's linear terms to one shape, over `duration`. It
    meets the constraints, but ignores the flow. Training at a second parameter value gives a better
    one.
    """
    boundary = discrete.boundary
    comm = discrete.comm
    lifts: list[np.ndarray] = []
    if formula.TIME in boundary.embedded or not discrete.has_steady_linear_constraints:
        return modes[:0]
    solver = None
    for text, shape in boundary.terms.items():
        if not formula.symbols(text):
            continue
        traces = np.hstack(comm.allgather(np.vstack([modes, *lifts])[:, boundary.rows]))
        whole = np.concatenate(comm.allgather(shape))
        carried = np.linalg.lstsq(traces.T, whole, rcond=_ROUND_OFF)[0] @ traces
        if np.linalg.norm(whole - carried) > _ROUND_OFF * np.linalg.norm(whole):
            solver = solver or ImplicitExplicit(discrete, None).euler_solver(
                duration, modes[0], 0.0
            )
            lifts.append(solver.solve(0.0, shape).copy())
    return np.array(lifts).reshape(len(lifts), modes.shape[1])
