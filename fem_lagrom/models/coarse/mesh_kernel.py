"""The compiled right-hand side of a finite element model.

It carries out a `Program`, which `program.py` packs from a `MeshSystem`. All the program's arrays
lie in three pools, so that one compiled loop serves every equation. An ensemble has LANES members,
whose values of one entry stand side by side and so share each vector instruction.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas.interpreter import play
from fem_lagrom.core.jit.compiling import compiled, helper, inlined, unsigned
from fem_lagrom.core.jit.panels import Factors, sweep
from fem_lagrom.core.jit.quadrature import Batches, integrate
from fem_lagrom.core.jit.vectors import LANES, add_product, load, store, zeros

CLEAR, VECTOR, ADD_ROWS, SET_ROWS, CELLS, SINGLE_CELLS, FORMULAS, PANELS, SINGLE_PANELS = range(9)
STATE = LANES
"""Where the state starts in the memory. The time stands at 0."""


class Program(NamedTuple):
    """An instruction is (kind, place of its factor, number of its first array, start, stop)."""

    slope: np.ndarray  # (instructions, 5)
    impose: np.ndarray  # (instructions, 5)
    bounds: np.ndarray  # (arrays, 2): the start and stop of each array in its pool.
    indices: np.ndarray  # The pool of 32-bit integers.
    doubles: np.ndarray
    singles: np.ndarray
    on_time: np.ndarray  # The tape's instructions for the formulas in the time.
    on_points: np.ndarray  # The instructions for the formulas at quadrature points.
    memory: np.ndarray  # The time, the vector z, and the tape's registers.
    scratch: np.ndarray
    members: int
    length: int  # The length of the state of all the members.
    rate: int  # Where a' starts in the memory.
    imposes_always: bool  # Whether the state can leave its conditions within a step.


@compiled(allocates=False)
def impose(program: Program, time: float, a: np.ndarray) -> None:
    """Make the state `a` meet the Dirichlet conditions and the constraints at this time."""
    _read_state(program, time, a)
    _run(program, program.impose)
    for i in range(program.length):
        a[i] = program.memory[unsigned(STATE + i)]


@compiled(allocates=False)
def add_slope(program: Program, time: float, a: np.ndarray, out: np.ndarray) -> None:
    """Add a' to `out`. The state `a` gets the boundary values and multipliers of this time."""
    if len(out) < program.length:
        raise ValueError("The slope is too short for the program.")
    _read_state(program, time, a)
    if program.imposes_always:
        _run(program, program.impose)
    _run(program, program.slope)
    state = program.memory[STATE:]
    rate = program.memory[program.rate :]
    for i in range(program.length):
        a[i] = state[i]
        out[i] += rate[i]


@helper
def _read_state(program: Program, time: float, a: np.ndarray) -> None:
    if len(a) < program.length or program.members not in (1, LANES):
        raise ValueError("The state does not have the shape that the program was packed for.")
    program.memory[0] = time
    state = program.memory[STATE:]
    play(program.on_time, program.memory)
    for i in range(program.length):
        state[i] = a[i]


@inlined
def _array(pool: np.ndarray, bounds: np.ndarray, number: int) -> np.ndarray:
    return pool[bounds[number, 0] : bounds[number, 1]]


@compiled("contract", allocates=False)
def _run(program: Program, instructions: np.ndarray) -> None:
    memory = program.memory
    indices = program.indices
    doubles = program.doubles
    for k in range(len(instructions)):
        kind = instructions[k, 0]
        scale = memory[instructions[k, 1]]
        bounds = program.bounds[instructions[k, 2] :]
        start = instructions[k, 3]
        stop = instructions[k, 4]
        if kind == CLEAR:
            for i in range(unsigned(start), unsigned(stop)):
                memory[i] = 0.0
        elif kind == VECTOR:
            vector = _array(doubles, bounds, 0)
            target = memory[start:stop]
            for i in range(len(target)):
                target[i] += scale * vector[i]
        elif kind in (ADD_ROWS, SET_ROWS):
            rows = _array(indices, bounds, 0)
            firsts = _array(indices, bounds, 1)
            matrix = rows, firsts, _array(indices, bounds, 2), _array(doubles, bounds, 3)
            _multiply(matrix, scale, kind == ADD_ROWS, program.members, memory)
        elif kind == CELLS:
            integrate(_batches(indices, doubles, bounds), scale, memory, memory, program.scratch)
        elif kind == SINGLE_CELLS:
            batches = _batches(indices, program.singles, bounds)
            integrate(batches, scale, memory, memory, program.scratch)
        elif kind == FORMULAS:
            play(program.on_points[start:stop], memory)
        elif kind == PANELS:
            _solve(program, bounds, doubles)
        else:
            _solve(program, bounds, program.singles)


@helper
def _batches(indices: np.ndarray, numbers: np.ndarray, bounds: np.ndarray) -> Batches:
    return Batches(
        _array(indices, bounds, 0), _array(indices, bounds, 1), _array(indices, bounds, 2),
        _array(indices, bounds, 3), _array(indices, bounds, 4), _array(indices, bounds, 5),
        _array(indices, bounds, 6), _array(numbers, bounds, 7), _array(numbers, bounds, 8),
        _array(numbers, bounds, 9),
    )  # fmt: skip


@helper
def _solve(program: Program, bounds: np.ndarray, pool_of_panels: np.ndarray) -> None:
    indices = program.indices
    memory = program.memory
    shapes = _array(indices, bounds, 0)
    rows = _array(indices, bounds, 1)
    panels = _array(pool_of_panels, bounds, 2)
    inverse_pivots = _array(program.doubles, bounds, 3)
    sources = _array(indices, bounds, 4)
    targets = _array(indices, bounds, 5)
    factors = Factors(shapes, rows, panels, inverse_pivots)
    sweep(factors, memory, sources, memory, targets, program.scratch)


@compiled("contract", allocates=False)
def _multiply(matrix: tuple, scale: float, adds: bool, members: int, memory: np.ndarray) -> None:
    """Set the rows of the memory to scale * matrix @ memory, or add that to them.

    The rows are done in order, and each sees the results before it. So this loop is also the
    substitution with a triangular factor.
    """
    rows, firsts, columns, values = matrix
    for i in range(len(rows)):
        row = unsigned(rows[i])
        entries = range(unsigned(firsts[i]), unsigned(firsts[i + 1]))
        if members == 1:
            total = 0.0
            for at in entries:
                total += values[at] * memory[unsigned(columns[at])]
            memory[row] = scale * total + (memory[row] if adds else 0.0)
        else:
            totals = zeros(LANES)
            for at in entries:
                totals = add_product(totals, values[at], load(memory, columns[at], LANES))
            before = load(memory, rows[i], LANES) if adds else zeros(LANES)
            store(memory, rows[i], add_product(before, scale, totals))
