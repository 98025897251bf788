"""Take explicit steps of the full model on one rank, with no Python between the stages.

The equation is exported as a `MeshSystem`, and the Runge-Kutta loop of the `models` package steps
it. The general scheme in `explicit.py` checks that system before each run. It also repeats every
step that fails, so both paths fail and recover in the same way.
"""

import numpy as np

from fem_lagrom.core.checks import InputError, SlowPathWarning
from fem_lagrom.core.formulas.breakpoints import is_instant
from fem_lagrom.core.precision import SHARE_OF_ERROR
from fem_lagrom.equation.assembly.checked_form import AGREEMENT, recorded_fault
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.export.dae import RateEquations
from fem_lagrom.equation.export.operations import needs_points
from fem_lagrom.fem.solvers.solver import Solver
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.coarse.mesh_kernel import Program
from fem_lagrom.models.coarse.mesh_system import MeshSystem
from fem_lagrom.models.coarse.program import packed_program, work_of
from fem_lagrom.models.stepping import runge_kutta
from fem_lagrom.models.stepping.runge_kutta import StepClock
from fem_lagrom.models.stepping.tableaux import THREE_EIGHTHS
from fem_lagrom.simulation.schemes.explicit import ExplicitRungeKutta
from fem_lagrom.simulation.stepper import Position, Stepper, Tolerance

_MOST_UNKNOWNS = 60_000  # In a larger model, Python takes too little of the time to matter.
_MOST_FOR_POINTS = 1_000  # In a larger model, Firedrake's kernels are faster for general terms.
_WORK_PER_CALL = 1e9  # Python handles Ctrl-C and shows progress only between the calls.
# It is relative to the state, since a source that is off may still be round-off.
_ROUND_OFF = 1e-10

Run = tuple[np.ndarray, float, float]
"""The initial state, the start and the end of a run."""


class _Programs:
    """The compiled programs of one equation, by the error that decides their precision."""

    def __init__(self, discrete: Discretisation) -> None:
        self.system: MeshSystem | None = None
        self.by_error: dict[float, Program] = {}
        self.is_possible = _is_worth_compiling(discrete)

    def packed(self, scheme: ExplicitRungeKutta, error: float) -> Program | None:
        """Return the program for this accepted error, or None if the export fails."""
        discrete = scheme.discrete
        solver = scheme.mass_solver
        if error in self.by_error:
            return self.by_error[error]
        assert isinstance(solver, Solver)  # Runs with the user's own solvers are not compiled.
        try:
            self.system = self.system or RateEquations(discrete, solver).system()
            return packed_program(self.system, discrete.parameters, accepted_error=error)
        except Exception as failure:  # The general path runs whatever Firedrake can assemble.
            self.is_possible = False
            if not isinstance(failure, InputError):  # That would be a known limit of the export.
                reason = f"The time step could not be compiled ({failure!r}). Please report this."
                _warn_of_python_steps(reason, discrete)
            return None


def _is_worth_compiling(discrete: Discretisation) -> bool:
    unknowns = max(field.function_space().dim() for field in discrete.functions)
    pieces = discrete.pieces + [piece for tie in discrete.ties for piece in tie.pieces]
    has_points = any(needs_points(p, summand) for p in pieces for summand in p.summands)
    most = _MOST_FOR_POINTS if has_points else _MOST_UNKNOWNS
    return discrete.comm.size == 1 and unknowns <= most


def checked_program(
    scheme: ExplicitRungeKutta, accepted_error: float, run: Run, is_checked: bool
) -> Program | None:
    """Return the equation's compiled program, or None if it must take the general path.

    The program in double precision must agree with the scheme to round-off near the `run`. One that
    may use single precision replaces it if that adds little to the `accepted_error`. Programs that
    passed these tests earlier are not tested again if the run `is_checked` already.
    """
    discrete = scheme.discrete
    programs = scheme.discrete.derived(_Programs)
    if not programs.is_possible or discrete.irreducible:
        return None
    if is_checked and accepted_error in programs.by_error:
        return programs.by_error[accepted_error]
    if (exact := programs.packed(scheme, 0.0)) is None:
        return None
    if not _agrees(exact, scheme, run, AGREEMENT):
        programs.is_possible = False
        _warn_of_python_steps(
            recorded_fault("the time step", "its compiled form", discrete.statement), discrete
        )
        return None
    programs.by_error[0.0] = exact
    if accepted_error:
        rounded = programs.packed(scheme, accepted_error) or exact
        is_accurate = _agrees(rounded, scheme, run, max(AGREEMENT, SHARE_OF_ERROR * accepted_error))
        programs.by_error[accepted_error] = rounded if is_accurate else exact
    return programs.by_error[accepted_error]


def _warn_of_python_steps(reason: str, discrete: Discretisation) -> None:
    message = f"{reason} Until then Python takes the steps, which is right but slower."
    discrete.statement.check_results.warn_once(message, SlowPathWarning)


def _agrees(program: Program, scheme: ExplicitRungeKutta, run: Run, tolerance: float) -> bool:
    """Tell whether the program and the scheme give the same Dirichlet data and the same slope."""
    initial, start, end = run
    boundary = scheme.discrete.boundary
    span = (end - start) or 1.0
    for time, probe in scheme.discrete.probes(initial, start, end):
        state = probe.copy()
        slope = np.zeros(len(probe))
        with np.errstate(all="ignore"):
            mesh_kernel.impose(program, time, state)
            mesh_kernel.add_slope(program, time, state, slope)
            solver = scheme.euler_solver(0.0, probe, time)
            imposed = probe + solver.solve(0.0, boundary(time) - probe[boundary.rows])
            expected = span * scheme.slope(time, imposed)
            gaps = scheme.norms(state - imposed, span * slope - expected)
            sizes = scheme.norms(imposed, expected)
        # A probe that leaves the domain of a root or a logarithm cannot be judged.
        allowed = tolerance * sizes + _ROUND_OFF * sizes.max()
        if np.isfinite(sizes).all() and not (gaps <= allowed).all():
            return False
    return True


class CompiledStepper(Stepper):
    """A `Stepper` that takes many steps in each call of the compiled loop."""

    def __init__(
        self,
        program: Program,
        scheme: ExplicitRungeKutta,
        tolerance: Tolerance | None,
        initial: np.ndarray,
        start: float,
        end: float,
    ) -> None:
        super().__init__(scheme, tolerance, initial, start, end)
        self._program = program
        self._explicit = scheme
        fields = scheme.norms.table
        self._workspace = runge_kutta.workspace_for(initial[None], len(fields))
        self._history = np.empty((1, 1, len(initial)))
        self._attempts = max(int(_WORK_PER_CALL / (4 * work_of(program))), 1)
        self._reached: Position | None = None
        self._previous = np.nan
        self.cost /= 10
        self._control = self._control._replace(hands_back=True)
        if tolerance:
            self._control = self._control._replace(fields=fields)

    def advance(self, position: Position, target: float, pause: float) -> Position:
        work = self._workspace
        stop = self._next_stop(position.time, target)
        if is_instant(position.time, stop, self._span):
            return super().advance(position, target, pause)
        if position is not self._reached:
            work.state[:] = position.state
            work.peaks[:, 0] = position.peaks
            self._previous = np.nan
        clock = StepClock(
            float(position.time), float(position.step), position.error, self._previous
        )
        _, _, moment = runge_kutta.advance(
            None, self._program, THREE_EIGHTHS, self._control, work, clock, np.array([stop]),
            self._history, pause, self._attempts,
        )  # fmt: skip
        clock = StepClock(*moment)
        peaks = work.peaks[:, 0].copy()
        # The loop does not count its steps. One step of each call may be cut short by the stop.
        self.attempts += min(int((clock.time - position.time) / clock.step), self._attempts)
        position = Position(clock.time, work.state.copy(), clock.step, clock.error, peaks)
        if np.isnan(clock.previous):  # The loop has left a step to the general path.
            return super().advance(position, target, pause)
        self._reached = position
        self._previous = clock.previous
        self._last = clock.previous, position.time, position.state
        slopes = work.slopes[:, : work.length]
        self._explicit.adopt(clock.previous, clock.time, work.before, slopes)
        return position
