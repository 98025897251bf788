"""Take explicit steps of the full model on one rank, with no Python between the stages.

The equation is exported as a `MeshSystem`, and the Runge-Kutta loop of the `models` package steps
it. The general scheme in `explicit.py` checks that system before each run. It also repeats every
step that fails, so both paths fail and recover in the same way.
"""

from functools import partial

import numpy as np

from fem_lagrom.core.checks import InputError, SlowPathWarning
from fem_lagrom.core.formulas.breakpoints import is_instant
from fem_lagrom.core.precision import SHARE_OF_ERROR
from fem_lagrom.equation.assembly.checked_form import AGREEMENT, recorded_fault
from fem_lagrom.equation.assembly.tuned_form import sort_terms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.export.dae import RateEquations
from fem_lagrom.fem.arrays import compare
from fem_lagrom.fem.solvers.solver import Solver
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.coarse.mesh_kernel import Program
from fem_lagrom.models.coarse.mesh_system import MeshSystem
from fem_lagrom.models.coarse.program import error_for_rounding, packed_program, work_of
from fem_lagrom.models.stepping import runge_kutta
from fem_lagrom.models.stepping.runge_kutta import StepClock
from fem_lagrom.models.stepping.step_control import StepControl
from fem_lagrom.simulation.schemes.explicit import ExplicitRungeKutta
from fem_lagrom.simulation.stepper import Position, Stepper

_MOST_UNKNOWNS = 60_000  # In a larger model, Python takes too little of the time to matter.
_MOST_FOR_POINTS = 1_000  # In a larger model, Firedrake's kernels are faster for general terms.
_WORK_PER_CALL = 1e9  # Python handles Ctrl-C and shows progress only between the calls.
# It is relative to the state, since a source that is off may still be round-off.
_ROUND_OFF = 1e-10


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
    has_points = sort_terms(pieces, discrete.space, discrete.statement.symbols).general
    most = _MOST_FOR_POINTS if has_points else _MOST_UNKNOWNS
    return discrete.comm.size == 1 and unknowns <= most


def checked_program(
    scheme: ExplicitRungeKutta,
    accepted_error: float,
    initial: np.ndarray,
    start: float,
    end: float,
    is_checked: bool,
) -> Program | None:
    """Return the equation's compiled program, or None if it must take the general path.

    The program in double precision must agree with the scheme to round-off near the `initial`
    state. One that may use single precision replaces it if that adds little to the
    `accepted_error`. Earlier programs are not tested again if the run `is_checked` already.
    """
    discrete = scheme.discrete
    programs = scheme.discrete.derived(_Programs)
    accepted_error = error_for_rounding(accepted_error)
    if not programs.is_possible or discrete.irreducible:
        return None
    if is_checked and accepted_error in programs.by_error:
        return programs.by_error[accepted_error]
    if (exact := programs.packed(scheme, 0.0)) is None:
        return None
    agrees = partial(_agrees, scheme, discrete.probes(initial, start, end), (end - start) or 1.0)
    if not agrees(exact, AGREEMENT):
        programs.is_possible = False
        _warn_of_python_steps(
            recorded_fault("the time step", "its compiled form", discrete.statement), discrete
        )
        return None
    programs.by_error[0.0] = exact
    if accepted_error:
        rounded = programs.packed(scheme, accepted_error) or exact
        is_accurate = agrees(rounded, max(AGREEMENT, SHARE_OF_ERROR * accepted_error))
        programs.by_error[accepted_error] = rounded if is_accurate else exact
    return programs.by_error[accepted_error]


def _warn_of_python_steps(reason: str, discrete: Discretisation) -> None:
    message = f"{reason} Until then Python takes the steps, which is right but slower."
    discrete.statement.check_results.warn_once(message, SlowPathWarning)


def _agrees(
    scheme: ExplicitRungeKutta,
    probes: list[tuple[float, np.ndarray]],
    span: float,
    program: Program,
    tolerance: float,
) -> bool:
    """Tell whether the program and the scheme give the same Dirichlet data and the same slope."""
    boundary = scheme.discrete.boundary
    for time, probe in probes:
        state = probe.copy()
        slope = np.zeros(len(probe))
        with np.errstate(all="ignore"):
            mesh_kernel.impose(program, time, state)
            mesh_kernel.add_slope(program, time, state, slope)
            solver = scheme.euler_solver(0.0, probe, time)
            imposed = probe + solver.solve(0.0, boundary(time) - probe[boundary.rows])
            ours = np.array([state, span * slope])
            expected = np.array([imposed, span * scheme.slope(time, imposed)])
        fields = scheme.norms.entries
        gaps = compare(ours, expected, scheme.discrete.comm, fields, floor=_ROUND_OFF / tolerance)
        # A probe that leaves the domain of a root or a logarithm cannot be judged.
        if np.isfinite(expected).all() and gaps.max() > tolerance:
            return False
    return True


class CompiledStepper(Stepper):
    """A `Stepper` that takes many steps in each call of the compiled loop."""

    def __init__(
        self,
        program: Program,
        scheme: ExplicitRungeKutta,
        control: StepControl,
        breakpoints: np.ndarray,
    ) -> None:
        fields = scheme.norms.table if control.tolerance else control.fields
        super().__init__(scheme, control._replace(fields=fields, hands_back=True), breakpoints)
        self._program = program
        self._explicit = scheme
        self._history = np.zeros((1, 1, program.length))
        self._workspace = runge_kutta.workspace_for(
            self._history[0], len(scheme.norms.table), scheme.tableau
        )
        self._attempts = max(int(_WORK_PER_CALL / (4 * work_of(program))), 1)
        self._reached: Position | None = None
        self._previous = np.nan
        self.cost /= 10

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
            None, self._program, self._explicit.tableau, self._control, work, clock,
            np.array([stop]), self._history, pause, self._attempts,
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
