"""Newton's method for the algebraic coefficients of a reduced model, in compiled code.

`modal_kernel.py` calls `begin`, then evaluates the terms for as long as `iterate` asks for that,
and ends with `finish`. Newton's method does not call the terms itself, because Numba would compile
them again for each call.

The Jacobian comes from differences, and its factors are kept while the iteration contracts fast.
A step is halved until the next correction is smaller than the step itself. That is Deuflhard's
natural monotonicity test, which does not depend on the units of the equations.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas.interpreter import play
from fem_lagrom.core.jit.compiling import compiled, helper, inlined
from fem_lagrom.core.jit.elimination import factorise, substitute

_TOLERANCE = 1e-12  # The slope is itself differenced, so it needs nearly all of its digits.
_ROUND_OFF = 1e-8  # A step this small that brings no gain is only round-off.
_SHIFT = 1e-7
_SLOW_CONTRACTION = 0.1
_LEAST_DAMPING = 1e-4
_MOST_TRIALS = 200

_SOURCE, _BASE_RESIDUAL, _RESIDUAL, _STEP, _CORRECTION = range(5)  # The rows of `vectors`.
_AT_BASE, _AT_TRIAL = -1, -2  # Any other phase is the column of the Jacobian that is being found.
_MEMORY = np.dtype(
    [
        ("phase", int),  # It says at which state the terms are being evaluated.
        ("trials", int),
        ("size", float),  # The relative size of the whole step.
        ("damping", float),  # The fraction of it that is being tried.
        ("has_factors", bool),
        ("is_fresh", bool),  # Whether the factors belong to the base.
        ("is_solved", bool),
    ],
    align=True,
)


class Algebra(NamedTuple):
    """The algebraic equations among the k packed coefficients, and the workspace for solving them.

    There are f equations: one for each algebraic combination that the Dirichlet data leave free.
    """

    entries: np.ndarray  # (k,): where a state holds each. It is empty if none is algebraic.
    is_algebraic: np.ndarray  # (r,), for the whole state.
    directions: np.ndarray  # (f, k): the free combinations.
    rates: np.ndarray  # (factors, f): the residuals that unit rates of the Dirichlet data cause.
    delay: float  # Those rates are differences over this time, which may be negative.
    scale: float  # The size of a coefficient.
    states: np.ndarray = np.empty((2, 0))  # The packed state and its load, each padded.
    base: np.ndarray = np.empty(0)  # (k,): the state from which the next step is taken.
    vectors: np.ndarray = np.empty((5, 0))  # (5, f)
    matrices: np.ndarray = np.empty((2, 0, 0))  # (2, f, f): the Jacobian, and its factors.
    pivots: np.ndarray = np.empty(0, np.int64)
    memory: np.ndarray = np.zeros(1, _MEMORY)


def with_workspace(algebra: Algebra, length: int) -> Algebra:
    """Give the equations a new workspace, for padded states of this `length`."""
    count = len(algebra.directions)
    return algebra._replace(
        states=np.ones((2, length)),
        base=np.empty(len(algebra.entries)),
        vectors=np.zeros((5, count)),
        matrices=np.empty((2, count, count)),
        pivots=np.empty(count, np.int64),
        memory=np.zeros(1, _MEMORY),
    )


@inlined
def set_source(
    algebra: Algebra, time: float, tape: np.ndarray, values: np.ndarray, places: np.ndarray
) -> None:
    """Find what the rate of the Dirichlet data adds to the residuals, as it does to a pressure.

    The `tape` leaves the factors of those data at these `places` of its memory, the `values`.
    """
    source = algebra.vectors[_SOURCE]
    for i in range(len(source)):
        source[i] = 0.0
    delay = time + algebra.delay - time
    for side in range(2):
        values[0] = time + side * delay
        play(tape, values)
        for k in range(len(algebra.rates)):
            for i in range(len(source)):
                source[i] += (2 * side - 1) * values[places[k]] * algebra.rates[k, i] / delay


@helper
def begin(algebra: Algebra, a: np.ndarray, members: int, first: int, lanes: int) -> None:
    """Pack `lanes` of the members of `a`, from the `first` on. They hold the first guess."""
    for k, entry in enumerate(algebra.entries):
        for lane in range(lanes):
            algebra.states[0, k * lanes + lane] = a[entry * members + first + lane]
            algebra.states[1, k * lanes + lane] = 0.0
    memory = algebra.memory[0]
    memory.phase = _AT_BASE
    memory.trials = 0
    memory.is_solved = len(algebra.directions) == 0


@helper
def finish(
    algebra: Algebra, a: np.ndarray, members: int, first: int, lanes: int, out: np.ndarray
) -> None:
    """Unpack the state into `a`, and set its slope in `out`. A failure gives NaN."""
    failure = 0.0 if algebra.memory[0].is_solved else np.nan
    for k, entry in enumerate(algebra.entries):
        for lane in range(lanes):
            at = entry * members + first + lane
            a[at] = algebra.states[0, k * lanes + lane]
            out[at] += algebra.states[1, k * lanes + lane] + failure
            if algebra.is_algebraic[entry]:
                a[at] += failure


@compiled("reassoc", "contract", allocates=False)
def iterate(algebra: Algebra) -> bool:
    """Use the load at the packed state. Tell whether it is needed at another, and move there."""
    memory = algebra.memory[0]
    residual = algebra.vectors[_RESIDUAL]
    for i in range(len(residual)):
        total = algebra.vectors[_SOURCE, i]
        for k in range(len(algebra.base)):
            total += algebra.directions[i, k] * algebra.states[1, k]
        residual[i] = total

    if memory.phase == _AT_TRIAL:
        _judge_trial(algebra.vectors, algebra.matrices[1], algebra.pivots, algebra.memory)
    if memory.phase == _AT_BASE:
        _keep_base(algebra)
    elif memory.phase >= 0:
        _keep_column(algebra)
    if memory.is_solved or memory.trials > _MOST_TRIALS:
        memory.has_factors &= memory.is_solved
        return False
    _move(algebra)
    return True


@helper
def _judge_trial(
    vectors: np.ndarray, factors: np.ndarray, pivots: np.ndarray, memories: np.ndarray
) -> None:
    """Make the trial the next base if it has helped. Otherwise damp it, or renew the Jacobian."""
    memory = memories[0]
    memory.trials += 1
    step = _norm(vectors[_STEP])
    contraction = _newton_step(factors, pivots, vectors[_RESIDUAL], vectors[_CORRECTION]) / step
    is_tiny = memory.size <= _ROUND_OFF
    if contraction <= 1 - memory.damping / 4:
        memory.phase = _AT_BASE
        memory.has_factors = contraction < _SLOW_CONTRACTION or is_tiny
    elif is_tiny:
        memory.is_solved = True
    elif not memory.is_fresh:
        memory.damping = 0.0  # This returns to the base, where new factors are then made.
        memory.has_factors = False
    elif memory.damping > _LEAST_DAMPING:
        memory.damping /= 2
    else:
        memory.trials += _MOST_TRIALS


@helper
def _keep_base(algebra: Algebra) -> None:
    """Take the next step from the present state, with a new Jacobian if that is due."""
    memory = algebra.memory[0]
    for k in range(len(algebra.base)):
        algebra.base[k] = algebra.states[0, k]
    for i in range(len(algebra.directions)):
        algebra.vectors[_BASE_RESIDUAL, i] = algebra.vectors[_RESIDUAL, i]
    memory.is_fresh = not memory.has_factors
    if memory.is_fresh:
        memory.phase = 0
    else:
        _propose_step(algebra)
        memory.is_solved = memory.size <= _TOLERANCE


@helper
def _keep_column(algebra: Algebra) -> None:
    """Store one column of the Jacobian. After the last one, factorise it and propose a step."""
    memory = algebra.memory[0]
    shift = _SHIFT * _size_of(algebra.base, algebra.scale)
    for i in range(len(algebra.directions)):
        change = algebra.vectors[_RESIDUAL, i] - algebra.vectors[_BASE_RESIDUAL, i]
        algebra.matrices[0, i, memory.phase] = change / shift
    memory.phase += 1
    if memory.phase == len(algebra.directions):
        factorise(0.0, algebra.matrices[0], algebra.matrices[1], algebra.pivots)
        memory.has_factors = True
        _propose_step(algebra)


@helper
def _propose_step(algebra: Algebra) -> None:
    memory = algebra.memory[0]
    vectors = algebra.vectors
    norm = _newton_step(
        algebra.matrices[1], algebra.pivots, vectors[_BASE_RESIDUAL], vectors[_STEP]
    )
    memory.size = norm / _size_of(algebra.base, algebra.scale)
    memory.damping = 1.0
    memory.phase = _AT_TRIAL


@helper
def _move(algebra: Algebra) -> None:
    """Set the packed state at which the phase needs the terms, and clear its load."""
    memory = algebra.memory[0]
    state = algebra.states[0]
    for k in range(len(algebra.base)):
        state[k] = algebra.base[k]
        algebra.states[1, k] = 0.0
    if memory.phase >= 0:
        shift = _SHIFT * _size_of(algebra.base, algebra.scale)
        for k in range(len(algebra.base)):
            state[k] += shift * algebra.directions[memory.phase, k]
    elif memory.damping == 0:
        memory.phase = _AT_BASE
    else:
        for i in range(len(algebra.directions)):
            length = memory.damping * algebra.vectors[_STEP, i]
            for k in range(len(algebra.base)):
                state[k] += length * algebra.directions[i, k]


@helper
def _newton_step(
    factors: np.ndarray, pivots: np.ndarray, residual: np.ndarray, step: np.ndarray
) -> float:
    """Set the `step` that would cancel the `residual`, and return its norm."""
    for i in range(len(step)):
        step[i] = residual[i]
    substitute(factors, pivots, step)  # The factors are those of minus the Jacobian.
    return _norm(step)


@helper
def _norm(vector: np.ndarray) -> float:
    squares = 0.0
    for entry in vector:
        squares += entry**2
    return np.sqrt(squares)


@helper
def _size_of(state: np.ndarray, least: float) -> float:
    size = least
    for coefficient in state:
        size = max(size, abs(coefficient))
    return size
