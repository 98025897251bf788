"""Adjoint modes, for an output that is far less accurate than the fields are.

The error that a Galerkin model makes in an output is its residual, times what its test functions
miss of that output's adjoint solution. Snapshots may hold very little of it: the flow past a
cylinder is nearly symmetric, while the adjoint of its lift is antisymmetric. So some of the modes
are taken from adjoint solutions, with the equation linearised at a few of the snapshots.
"""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import discretise
from fem_lagrom.equation.terms.pieces import derivative_forms
from fem_lagrom.fem.algebra import apply, assemble_vector, squared_norms
from fem_lagrom.fem.arrays import norm, summed
from fem_lagrom.reduction.bases.span import Span, by_entry
from fem_lagrom.reduction.bases.supremizers import Supremizers
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation

_QUANTILES = (0.3, 0.6, 0.8, 0.97)  # Those of the norms of the snapshots at which we linearise.
_STEPS = 60
_STEPS_IN_A_RUN = 160
_SPACING = 3  # Every third evolving mode is an adjoint one.
_LEADING = 6  # So many modes come before the first, since they may carry Dirichlet data.
_ROUND_OFF = 1e-12  # A remainder with this relative squared norm gives no mode.


def with_adjoint_modes(span: Span, data: Snapshots, output: str, most: int) -> Span:
    """Mix the adjoint modes of this `output` into a `span` of the evolving fields.

    The result has at most `most` modes. It is the same span if the output has no integral.
    """
    discrete = discretise(required_equation(data))
    adjoints = _adjoint_states(discrete, span, data, output)
    if not len(adjoints):
        return span
    adjoints *= by_entry(span.space, span.scales) ** 2  # The span's tests divide by this.
    comm = discrete.comm
    duals = apply(span.mass, adjoints)
    missed = summed(comm, adjoints @ duals.T)  # The products of what the modes so far miss.
    least = _ROUND_OFF * missed.trace()
    modes = np.empty((0, adjoints.shape[1]))
    waiting = list(span.modes)
    while len(modes) < most:
        is_due = not waiting or (len(modes) >= _LEADING and len(modes) % _SPACING == 0)
        if is_due:
            squares, combinations = comm.bcast(np.linalg.eigh(missed))
            is_due = squares[-1] > least
        if is_due:
            vector = combinations[:, -1] @ adjoints / np.sqrt(squares[-1])
        elif waiting:
            vector = waiting.pop(0)
        else:
            break
        for _ in range(2):
            vector = vector - summed(comm, modes @ apply(span.mass, vector[None])[0]) @ modes
        if (square := squared_norms(span.mass, vector[None])[0]) > _ROUND_OFF:
            modes = np.vstack([modes, vector / np.sqrt(square)])
            held = summed(comm, duals @ modes[-1])
            missed -= np.outer(held, held)
        elif is_due:  # Only round-off is left of the adjoint solutions.
            least = np.inf
    return span._replace(modes=modes)


def _adjoint_states(
    discrete: Discretisation, span: Span, data: Snapshots, output: str
) -> np.ndarray:
    """Return the adjoint solutions (count, owned), by implicit Euler steps backward in time."""
    values = data.states.values
    form = discrete.statement.outputs[output].form
    gradients = {} if form.empty() else derivative_forms(form, discrete.functions[:1])
    order = np.argsort(squared_norms(span.mass, values), kind="stable")
    rate = _STEPS_IN_A_RUN / np.ptp(data.times)
    states = []
    for quantile in _QUANTILES if gradients else ():
        row = order[int(quantile * len(order))]
        linearised = Supremizers(discrete, values[row], float(data.times[row]))
        gradient = assemble_vector(gradients[0])
        if norm(discrete.comm, gradient) > 0:
            states += linearised.adjoint_steps(gradient, rate, _STEPS)
    return np.reshape(states, (len(states), values.shape[1]))
