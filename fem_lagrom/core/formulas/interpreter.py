"""Formulas as instructions for a compiled loop, so that a file's text is never run as code.

A `Tape` translates the formulas of a model into a table of instructions on one array of memory, and
`play` carries them out at each stage of a time step.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.formula import Call, Tree
from fem_lagrom.core.formulas.knots import Knots
from fem_lagrom.core.jit.compiling import compiled, inlined, unsigned

_NAMES = (
    "+", "-", "*", "/", "copy", "spread", "exp", "sqrt", "abs", "where", "**", "ln", "erf",
    "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2", "min", "max",
    "both", "either", "lt", "le", "gt", "ge", "eq", "ne", "interp", "input",
)  # fmt: skip
(
    _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _COPY, _SPREAD, _EXP, _SQRT, _ABS, _WHERE, _POWER, _LN,
    _ERF, _SIN, _COS, _TAN, _SINH, _COSH, _TANH, _ASIN, _ACOS, _ATAN, _ATAN2, _MIN, _MAX,
    _BOTH, _EITHER, _LT, _LE, _GT, _GE, _EQ, _NE, _INTERP, _INPUT,
) = range(len(_NAMES))  # fmt: skip


class Register(NamedTuple):
    """A range of a tape's memory, which holds one number, or one for each point."""

    start: int
    length: int


Value = Register | np.ndarray | float
"""What changes during a run is in a register. All else is worked out while the tape is built."""


class Tape:
    """Builds instructions, (operation, length, result, three operands), and their memory.

    Those that vary only with the time are kept apart from those that are added `on_points`.
    """

    def __init__(self) -> None:
        self._blocks: list[np.ndarray] = []
        self._size = 0
        self._known: dict[object, Register] = {}
        self._on_time: list[list[int]] = []
        self._on_points: list[list[int]] = []
        self.time = self.reserve(1)
        self._has_points = False

    @contextmanager
    def on_points(self) -> Iterator[list[int]]:
        """Record instructions on points. The list then holds their first number and their end."""
        numbers = [len(self._on_points)]
        known = dict(self._known)
        self._has_points = True
        yield numbers
        numbers.append(len(self._on_points))
        # These results exist only while this stretch is played, so no other may reuse them.
        self._has_points = False
        self._known = known

    def reserve(self, length: int, content: np.ndarray | float = 0.0) -> Register:
        self._blocks.append(np.full(length, content, dtype=float))
        self._size += length
        return Register(self._size - length, length)

    def value(self, text: str, names: Mapping[str, Value]) -> Value:
        with np.errstate(all="ignore"):
            return self._value(formula.parse(text), {**names, formula.TIME: self.time})

    def held(self, value: Value, length: int) -> Register:
        """Return a register of this length that holds the value."""
        if isinstance(value, Register):
            return value if value.length == length else self._emit("spread", length, [value])
        key = (length, np.asarray(value, dtype=float).tobytes())
        if key not in self._known:
            self._known[key] = self.reserve(length, value)
        return self._known[key]

    def copy(self, value: Value, target: Register) -> None:
        source = self.held(value, target.length).start
        self._on_points.append([_COPY, target.length, target.start, source, source, source])

    def finished(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the instructions on the time, those on points, and the memory."""
        on_time, on_points = (
            np.array(rows, np.uint64).reshape(-1, 6) for rows in (self._on_time, self._on_points)
        )
        return on_time, on_points, np.concatenate(self._blocks)

    def _value(self, tree: Tree, names: Mapping[str, Value]) -> Value:
        if not isinstance(tree, Call):
            return formula.value_of(tree, names)
        if tree.operation == "interp":
            return self._interpolated(self._value(tree.operands[0], names), tree, names)
        operands = [self._value(operand, names) for operand in tree.operands]
        if not any(isinstance(operand, Register) for operand in operands):
            return formula.OPERATIONS[tree.operation](*operands) * 1.0
        length = max(v.length if isinstance(v, Register) else np.size(v) for v in operands)
        exponent = operands[-1] if tree.operation == "**" else None
        if isinstance(exponent, float) and exponent in (2, 3, 4):
            power = base = self.held(operands[0], length)
            for _ in range(int(exponent) - 1):
                power = self._emit("*", length, [power, base])
            return power
        return self._emit(tree.operation, length, [self.held(v, length) for v in operands])

    def _interpolated(self, place: Value, call: Call, names: Mapping[str, Any]) -> Value:
        """Return the value at `place` of the table in this `call`."""
        source = call.operands[1]
        knots = formula.value_of(source, names)
        if not isinstance(knots, Knots):
            return knots
        if not isinstance(place, Register):
            return knots.at(place)
        table = _packed(knots)
        operands = [place, self.held(table, len(table))]
        if not isinstance(source, str):
            return self._emit("interp", place.length, operands)
        # The last operand is the input's number, by which `with_signals` finds the instruction.
        inputs = sorted(name for name, value in names.items() if isinstance(value, Knots))
        return self._emit("input", place.length, [*operands, Register(inputs.index(source), 1)])

    def _emit(self, name: str, length: int, operands: list[Register]) -> Register:
        key = (name, length, *operands)
        if key not in self._known:
            result = self._known[key] = self.reserve(length)
            starts = [operand.start for operand in (operands * 3)[:3]]
            rows = self._on_points if self._has_points else self._on_time
            rows.append([_NAMES.index(name), length, result.start, *starts])
        return self._known[key]


def _packed(knots: Knots) -> np.ndarray:
    """Return the number of knots, their points and their values, as the memory holds them."""
    return np.concatenate([[len(knots.points)], knots.points, knots.values])


def with_signals(
    on_time: np.ndarray, on_points: np.ndarray, memory: np.ndarray, signals: Mapping[str, Knots]
) -> dict[str, np.ndarray]:
    """Return a finished tape's arrays by name, with other `signals` for all of its inputs."""
    tables = [_packed(signals[name]) for name in sorted(signals)]
    starts = np.cumsum([len(memory), *map(len, tables)])
    arrays = {"on_time": on_time.copy(), "on_points": on_points.copy()}
    for instructions in arrays.values():
        reads_input = instructions[:, 0] == _INPUT
        instructions[reads_input, 4] = starts[instructions[reads_input, 5]]
    return arrays | {"memory": np.concatenate([memory, *tables])}


@inlined
def _rare(code: int, x: float, y: float) -> float:
    # fmt: off
    if code == _POWER: return x**y
    if code == _LN: return np.log(x)
    if code == _ERF: return math.erf(x)
    if code == _SIN: return np.sin(x)
    if code == _COS: return np.cos(x)
    if code == _TAN: return np.tan(x)
    if code == _SINH: return np.sinh(x)
    if code == _COSH: return np.cosh(x)
    if code == _TANH: return np.tanh(x)
    if code == _ASIN: return np.arcsin(x)
    if code == _ACOS: return np.arccos(x)
    if code == _ATAN: return np.arctan(x)
    if code == _ATAN2: return np.arctan2(x, y)
    if code == _MIN: return np.minimum(x, y)
    if code == _MAX: return np.maximum(x, y)
    if code == _BOTH: return 1.0 * (x != 0 and y != 0)
    if code == _EITHER: return 1.0 * (x != 0 or y != 0)
    if code == _LT: return 1.0 * (x < y)
    if code == _LE: return 1.0 * (x <= y)
    if code == _GT: return 1.0 * (x > y)
    if code == _GE: return 1.0 * (x >= y)
    if code == _EQ: return 1.0 * (x == y)
    return 1.0 * (x != y)
    # fmt: on


@compiled(allocates=False)
def _look_up(memory: np.ndarray, table: int, x: float) -> float:
    """Interpolate linearly in the table that starts at memory[table], as `np.interp` does."""
    count = int(memory[table])
    low = int(table) + 1
    high = low + count - 1
    if np.isnan(x):
        return x
    if x <= memory[low]:
        return memory[low + count]
    if x >= memory[high]:
        return memory[high + count]
    while high - low > 1:
        middle = (low + high) // 2
        if memory[middle] <= x:
            low = middle
        else:
            high = middle
    share = (x - memory[low]) / (memory[high] - memory[low])
    return memory[low + count] + share * (memory[high + count] - memory[low + count])


@compiled(allocates=False)
def play(instructions: np.ndarray, memory: np.ndarray) -> None:
    """Run the instructions. The common ones have loops of their own, which vectorise."""
    for k in range(len(instructions)):
        code = instructions[k, 0]
        n = instructions[k, 1]
        out = instructions[k, 2]
        x = instructions[k, 3]
        y = instructions[k, 4]
        z = instructions[k, 5]
        points = range(unsigned(0), n)
        # fmt: off
        if code == _ADD:
            for p in points: memory[out + p] = memory[x + p] + memory[y + p]
        elif code == _SUBTRACT:
            for p in points: memory[out + p] = memory[x + p] - memory[y + p]
        elif code == _MULTIPLY:
            for p in points: memory[out + p] = memory[x + p] * memory[y + p]
        elif code == _DIVIDE:
            for p in points: memory[out + p] = memory[x + p] / memory[y + p]
        elif code == _COPY:
            for p in points: memory[out + p] = memory[x + p]
        elif code == _SPREAD:
            for p in points: memory[out + p] = memory[x]
        elif code == _EXP:
            for p in points: memory[out + p] = np.exp(memory[x + p])
        elif code == _SQRT:
            for p in points: memory[out + p] = np.sqrt(memory[x + p])
        elif code == _ABS:
            for p in points: memory[out + p] = abs(memory[x + p])
        elif code == _WHERE:
            for p in points: memory[out + p] = memory[y + p] if memory[x + p] else memory[z + p]
        elif code in (_INTERP, _INPUT):
            for p in points: memory[out + p] = _look_up(memory, np.int64(y), memory[x + p])
        else:
            for p in points: memory[out + p] = _rare(code, memory[x + p], memory[y + p])
        # fmt: on
