"""Competent solvers in plain Firedrake, Irksome and PETSc's TS, for equations with no tied fields.

Each reuses its solver, and its factors wherever the Jacobian is constant. `fastest_rival` tries
them all, each with the fewest steps or the loosest tolerance that reaches the error.
"""

import time
from types import SimpleNamespace
from typing import NamedTuple

import firedrake as fd
import irksome
import numpy as np
import petsctools
from firedrake import PETSc
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

# Both factorisations beat Firedrake's default, MUMPS, at these sizes. PETSc's own has the faster
# solves, and UMFPACK the faster factorisation.
REUSED_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
FRESH_LU = REUSED_LU | {"pc_factor_mat_solver_type": "umfpack"}
NEWTON = {"snes_rtol": 1e-6, "snes_stol": 1e-8, "snes_atol": 1e-14, "snes_max_it": 25}
ONE_JACOBIAN_A_STEP = {"snes_lag_jacobian": 25}
TOLERANCES = 10.0 ** -np.arange(2, 9.1, 0.5)
MOST_STEPS = 5000  # Between two outputs. An adaptive run that needs more has stalled.


def flat(function):
    return np.concatenate([part.dat.data_ro.ravel() for part in function.subfunctions])


def named(equation, function):
    parts = fd.split(function) if len(equation.state) > 1 else [function]
    return SimpleNamespace(**dict(zip(equation.state, parts, strict=True)))


class ClassicalRK4:
    """Explicit steps, with the mass matrix factorised once."""

    name = "RK4"

    def __init__(self, equation):
        space, self._time = equation.space, equation.t
        self.state, self._stage, self._slope = (fd.Function(space) for _ in range(3))
        tests = named(equation, fd.TestFunction(space))
        mass = equation.mass(named(equation, fd.TrialFunction(space)), tests)
        load = equation.rhs(named(equation, self._stage), tests)
        walls = [condition.reconstruct(g=0) for condition in equation.boundary_conditions()]
        problem = fd.LinearVariationalProblem(
            mass, load, self._slope, walls, constant_jacobian=True
        )
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=REUSED_LU)

    def restart(self, state):
        self.state.assign(state)
        self._slope.zero()  # It is the solver's first guess, and a failed run leaves NaN in it.

    def rate(self, t, values):
        self._time.assign(t)
        with self._stage.dat.vec_wo as vector:
            vector.array_w[:] = values
        self._solver.solve()
        return flat(self._slope)

    def step(self, t, h):
        u = flat(self.state)
        k1 = self.rate(t, u)
        k2 = self.rate(t + h / 2, u + h / 2 * k1)
        k3 = self.rate(t + h / 2, u + h / 2 * k2)
        k4 = self.rate(t + h, u + h * k3)
        with self.state.dat.vec_wo as vector:
            vector.array_w[:] = u + h / 6 * (k1 + 2 * (k2 + k3) + k4)


class Irksome:
    """One of Irksome's implicit methods. A nonlinear step assembles one Jacobian."""

    def __init__(self, equation, name, tableau):
        self.name, space, self._time = name, equation.space, equation.t
        self.state, self._h = fd.Function(space), fd.Constant(1.0)
        fields, tests = named(equation, self.state), named(equation, fd.TestFunction(space))
        rates = SimpleNamespace(**{key: irksome.Dt(field) for key, field in vars(fields).items()})
        rhs = equation.rhs(fields, tests)
        jacobian = expand_derivatives(fd.derivative(rhs, self.state))
        self._is_linear = self.state not in jacobian.coefficients()
        options = NEWTON | ONE_JACOBIAN_A_STEP | FRESH_LU
        if self._is_linear:
            options = REUSED_LU | {"snes_type": "ksponly"}
        self._stepper = irksome.TimeStepper(
            equation.mass(rates, tests) - rhs,
            tableau,
            self._time,
            self._h,
            self.state,
            bcs=equation.boundary_conditions(),
            solver_parameters=options,
            constant_jacobian=self._is_linear,
        )

    def restart(self, state):
        self.state.assign(state)
        self._stepper.stages.zero()  # They are Newton's first guess.

    def step(self, t, h):
        self._time.assign(t)
        if abs(float(self._h) / h - 1) > 1e-9:
            self._h.assign(h)
            self._stepper.invalidate_jacobian()
        self._stepper.advance()


class DormandPrince:
    """TS's adaptive explicit method of order 5, with the slopes of `ClassicalRK4`."""

    name = "TS RK 5dp"
    options = {"ts_type": "rk", "ts_rk_type": "5dp"}

    def __init__(self, equation):
        self.equation = equation
        self._slopes = ClassicalRK4(equation)

    def attach(self, ts, start):
        def slope(ts, t, state, result):
            result.array_w[:] = self._slopes.rate(t, state.array_r)

        self._slopes.restart(start)
        ts.setRHSFunction(slope, PETSc.Vec().createSeq(self.equation.space.dim()))


class BDF:
    """TS's adaptive backward differences of order 4, on Firedrake's assembly.

    Newton's matrix is kept while the step changes little and the iteration converges, as in CVODE.
    """

    name = "TS BDF 4"
    options = REUSED_LU | {
        "ts_type": "bdf", "ts_bdf_order": 4, "ts_max_snes_failures": -1, "snes_rtol": 1e-3,
        "snes_linesearch_type": "basic", "pc_factor_shift_type": "nonzero",
    }  # fmt: skip

    def __init__(self, equation):
        self.equation = equation
        space = equation.space
        self._state, self._rate, self._data = (fd.Function(space) for _ in range(3))
        self._shift = fd.Constant(1.0)
        self._conditions = equation.boundary_conditions()
        tests = named(equation, fd.TestFunction(space))
        rhs = equation.rhs(named(equation, self._state), tests)
        mass = equation.mass(named(equation, fd.TrialFunction(space)), tests)
        self._residual = get_assembler(equation.mass(named(equation, self._rate), tests) - rhs)
        self._jacobian = get_assembler(
            self._shift * mass - fd.derivative(rhs, self._state), mat_type="aij"
        )
        self._vector = self._residual.assemble()
        self._matrix = self._jacobian.assemble()
        self._data.assign(1)
        for condition in self._conditions:
            condition.zero(self._data)
        self._rows = np.flatnonzero(flat(self._data) == 0).astype(PETSc.IntType)

    def attach(self, ts, start):
        matrix = self._matrix.petscmat
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        ts.setIFunction(self._evaluate, matrix.createVecLeft())
        ts.setIJacobian(self._linearise, matrix)
        self._last_shift = np.nan

    def _set(self, t, state, rate):
        self.equation.t.assign(t)
        for function, vector in ((self._state, state), (self._rate, rate)):
            with function.dat.vec_wo as target:
                vector.copy(target)

    def _evaluate(self, ts, t, state, rate, result):
        self._set(t, state, rate)
        values = flat(self._residual.assemble(tensor=self._vector))
        for condition in self._conditions:
            condition.apply(self._data)
        values[self._rows] = (state.array_r - flat(self._data))[self._rows]
        result.array_w[:] = values

    def _linearise(self, ts, t, state, rate, shift, matrix, _):
        if abs(shift / self._last_shift - 1) < 0.3 and ts.getSNES().getIterationNumber() % 4 < 3:
            return
        self._set(t, state, rate)
        self._shift.assign(shift)
        self._jacobian.assemble(tensor=self._matrix)
        matrix.zeroRows(self._rows)
        self._last_shift = shift


class AdaptivePlan(NamedTuple):
    """One of TS's methods and its tolerance. It interpolates the outputs, which is the fastest."""

    method: object
    tolerance: float

    def counts(self, intervals):
        """Its work is taken to fall as that of graded steps, so that no search ends too soon."""
        return 1 / np.arange(1, intervals + 1) ** 2

    def states(self, start, times):
        ts = PETSc.TS().create()
        state = PETSc.Vec().createWithArray(flat(start))
        self.method.attach(ts, start)
        petsctools.set_from_options(ts, self.method.options | {"snes_stol": self.tolerance})
        ts.setTolerances(self.tolerance, PETSc.Vec().createWithArray(self._floors(start)))
        ts.setTimeStep(1e-3 * times[-1])
        ts.setMaxTime(2 * times[-1])
        ts.setSolution(state)
        output = state.duplicate()
        for moment in times[1:]:
            most = ts.getStepNumber() + MOST_STEPS
            while ts.getTime() < moment:
                ts.step()
                if ts.getStepNumber() > most:
                    raise fd.ConvergenceError("The steps have stalled.")
            ts.interpolate(moment, output)
            yield output.array_r.copy()

    def _floors(self, start):
        """Return each entry's absolute tolerance. The errors of multipliers do not count."""
        equation = self.method.equation
        floors = []
        for name, part in zip(equation.state, start.subfunctions, strict=True):
            values = flat(part)
            size = 1e30 if name in equation.multipliers else np.sqrt(np.mean(values**2)) or 0.1
            floors.append(np.full(len(values), self.tolerance * size))
        return np.concatenate(floors)

    def describe(self, times):
        return f"{self.method.name}, tolerance {self.tolerance:.0e}"


def methods(equation, needs_higher_order):
    """The likely winner comes first, since its time limits the search of the others."""
    if not (equation.stiff or equation.multipliers):
        yield ClassicalRK4(equation)
        yield Irksome(equation, "Gauss 2", irksome.GaussLegendre(2))
    else:
        yield Irksome(equation, "Radau IIA 2", irksome.RadauIIA(2))
        if needs_higher_order():
            yield Irksome(equation, "Radau IIA 3", irksome.RadauIIA(3))
    if equation.state != ("u", "p"):  # Its Newton iteration fails on the pressure in a closed box.
        yield Irksome(equation, "midpoint", irksome.GaussLegendre(1))


class Plan(NamedTuple):
    """A method, and its steps in the first output interval. If `graded`, later ones get fewer."""

    method: object
    steps: int
    graded: bool

    def counts(self, intervals):
        shares = 1 / np.arange(1, intervals + 1) if self.graded else np.ones(intervals)
        return np.ceil(self.steps * shares).astype(int)

    def states(self, start, times):
        """The state at each later time."""
        self.method.restart(start)
        for before, after, count in zip(
            times, times[1:], self.counts(len(times) - 1), strict=False
        ):
            h = (after - before) / count
            for k in range(count):
                self.method.step(before + k * h, h)
            yield flat(self.method.state)

    def describe(self, times):
        return f"{self.method.name}, {self.counts(len(times) - 1).sum():,} steps"


def _seconds(plan, reference, is_accurate, limit):
    """None if the plan is not accurate, and infinity if it would be slower than the `limit`."""
    counts, clock = np.cumsum(plan.counts(len(reference) - 1)), time.process_time()
    try:
        for k, state in enumerate(plan.states(reference[0], reference.times), start=1):
            spent = time.process_time() - clock
            if not is_accurate(k, state):
                return None
            if spent > limit or (
                spent > limit / 8 and spent * counts[-1] / counts[k - 1] > 2 * limit
            ):
                return np.inf
    except (fd.ConvergenceError, PETSc.Error):
        return None
    return time.process_time() - clock


def _fewest_steps(method, graded, seconds_of):
    """Double the steps until the plan is accurate or too slow, then bisect to within a fifth."""
    low, high = 0, 1
    while (seconds := seconds_of(Plan(method, high, graded))) is None:
        low, high = high, 2 * high
        if high > 10**6:
            raise RuntimeError(f"{method.name} fails at any step, so the race would be unfair.")
    while high - low > max(1, high // 5):
        middle = (low + high) // 2
        if (found := seconds_of(Plan(method, middle, graded))) is None:
            low = middle
        else:
            high, seconds = middle, found
    return Plan(method, high, graded), seconds


def fastest_rival(equation, reference, is_accurate, limit):
    """The best `Plan`, or None if none is accurate within `limit` seconds.

    `is_accurate(k, state)` judges the state at the time of snapshot k.
    """
    best, intervals = None, len(reference) - 1

    def needs_higher_order():
        """Its steps cost twice as much, and no method can take less than one an interval."""
        return best is None or best.counts(intervals).sum() > 2 * intervals

    def timed(plan):
        return _seconds(plan, reference, is_accurate, limit)

    for method in methods(equation, needs_higher_order):
        method.restart(reference[0])
        method.step(0.0, 1e-6 * reference.times[1])  # Compiles.
        for graded in (True, False) if equation.stiff or equation.multipliers else (False,):
            plan, seconds = _fewest_steps(method, graded, timed)
            if seconds < limit:
                best, limit = plan, seconds
            if plan.steps == 1:  # Grading has changed nothing.
                break
    method = (BDF if equation.stiff or equation.multipliers else DormandPrince)(equation)
    for tolerance in TOLERANCES:
        plan = AdaptivePlan(method, tolerance)
        if (seconds := timed(plan)) is not None:
            print(f"  {plan.describe(reference.times)}: {seconds:.2f} s", flush=True)
            return plan if seconds < limit else best
    print(f"  {method.name} reaches the error at no tolerance.", flush=True)
    return best
