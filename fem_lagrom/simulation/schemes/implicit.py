"""The fully implicit time scheme, for stiff equations and for nonlinear or unsteady constraints."""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import largest
from fem_lagrom.fem.solvers.failures import SingularError
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.models.stepping.tableaux import ESDIRK_43, Tableau
from fem_lagrom.simulation.schemes.linearisation import Jacobian
from fem_lagrom.simulation.schemes.newton import NewtonTest, Verdict
from fem_lagrom.simulation.schemes.scheme import JacobianPoint, Scheme, rounded_step
from fem_lagrom.simulation.schemes.stage_solver import StageSolver

_SLOW_RATE = 0.1  # If Newton's method converges more slowly, the next step gets a new Jacobian.


class FullyImplicit(Scheme):
    """A stiffly accurate, diagonally implicit Runge-Kutta method, by default an L-stable one.

    For the increments z_k from the state u, and the loads f_k = f(u + z_k, t_k), a stage is

        M z_k = h sum over j <= k of a_kj f_j.

    Newton's method solves it with the matrix M - h a_kk J. The Jacobian J, and so the factors, are
    kept over the stages and the steps for as long as the iteration converges quickly.
    """

    tableau: Tableau = ESDIRK_43
    least_growth = 2.0
    cost = 10.0
    advice = "Newton's method also fails on a term that jumps with the state: smooth such a term."

    def __init__(
        self, discrete: Discretisation, parameters: SolverParameters, is_adaptive: bool = True
    ) -> None:
        super().__init__(discrete, parameters, is_adaptive)
        self._jacobian = Jacobian(discrete, has_own_solver=bool(parameters))
        self._is_linear = self._jacobian.is_exact_everywhere
        self._solvers.reused &= self._is_linear
        nodes = np.array(self.tableau.nodes)
        self._diagonal = self.tableau.weights[-1, -1]
        self._error_weights = self.tableau.error_weights * self._caution
        self._guesses = {k: _guess(nodes, k) for k in range(1, len(nodes))}
        conditions = [nodes, nodes**2, nodes**3, 3 * self.tableau.weights @ nodes**2]
        self._to_third_order = np.linalg.pinv(conditions)
        self._assembled_at: JacobianPoint | None = None
        self._increments, self._loads = np.zeros((2, len(nodes), len(discrete.evolving)))
        # A row with no mass is a constraint, which each stage meets by itself.
        self._has_mass = self._mass_times(np.random.default_rng(0).uniform(1, 2, self._size)) != 0

    @property
    def _size(self) -> int:
        return len(self.discrete.evolving)

    def euler_solver(self, h: float, state: np.ndarray, time: float) -> StageSolver:
        self._linearise(JacobianPoint(time, state.copy()))
        return self._solvers(h)

    def _linearise(self, jacobian_point: JacobianPoint) -> None:
        if jacobian_point is self._assembled_at or (self._is_linear and self._assembled_at):
            return
        self._assembled_at = None  # An interruption would leave the matrices half written.
        linearisation = self._jacobian.at(jacobian_point.state, jacobian_point.time)
        if not linearisation.is_finite():  # A root, or a norm, has no derivative at zero.
            size = largest(self.discrete.comm, jacobian_point.state) or 1.0
            noise = np.random.default_rng(0).uniform(size=self._size)
            nearby = jacobian_point.state + 1e-8 * size * noise
            linearisation = self._jacobian.at(nearby, jacobian_point.time)
        self._solvers.linearise(linearisation)
        self._assembled_at = jacobian_point

    def attempt(self, start: float, end: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._before = state
        self._start = start
        self._end = end
        self._times = self._stage_times(start, end)
        self.failure = None
        self._first_load = self.discrete.load(state, start).array.copy()
        self._loads[0] = self._first_load * self._has_mass
        self.jacobian_point = self.jacobian_point or JacobianPoint(start, state)
        has_converged = self._take_stages(careful=False)
        if not has_converged and (self.jacobian_point.time != start or not self._is_adaptive):
            self.jacobian_point = JacobianPoint(start, state)
            has_converged = self._take_stages(careful=True)
        if not has_converged:
            return np.full((2, self._size), np.nan)  # type: ignore[return-value]
        # The solve damps the stiff part of the estimate, as the method damps that of the error.
        difference = (end - start) * self._error_weights @ self._loads
        return state + self._increments[-1], self._solver().solve(difference).copy()

    def next_jacobian_point(self) -> JacobianPoint | None:
        return (
            None if self._is_linear or self._test.worst_rate > _SLOW_RATE else self.jacobian_point
        )

    def _solver(self) -> StageSolver:
        assert self.jacobian_point is not None
        self._linearise(self.jacobian_point)
        return self._solvers(self._diagonal * rounded_step(self._end - self._start))

    def _take_stages(self, careful: bool) -> bool:
        """Solve all the stages, and tell whether they converged.

        A `careful` pass starts each stage from the one before it, and not from an extrapolation.
        """
        h = self._end - self._start
        increments = self._increments
        self._test = NewtonTest(self.norms, self.control, self._is_adaptive)
        for k in range(1, len(increments)):
            known = h * self.tableau.weights[k, :k] @ self._loads[:k]
            if self._is_linear:
                increments[k] = 0.0
            else:
                increments[k] = increments[k - 1] if careful else self._guesses[k] @ increments[:k]
            try:
                if not self._converge(k, known, renews=careful and not self._is_adaptive):
                    return False
            except SingularError as error:  # A shorter step may be regular, if any step is.
                if self._is_linear and not self._is_adaptive:
                    raise
                self.failure = None if self._solvers.is_checked else error
                return False
            self._loads[k] = (self._mass_times(increments[k]) - known) / (h * self._diagonal)
        return True

    def _converge(self, k: int, known: np.ndarray, renews: bool) -> bool:
        """Solve stage k by Newton's method. If it `renews`, each iteration gets a new Jacobian."""
        state = self._before
        increment = self._increments[k]
        time = self._times[k]
        moved = self._boundary_change(state, time)
        rows = self.discrete.boundary.rows
        weight = self._diagonal * (self._end - self._start)
        is_zero = self._is_linear or k == 1
        self._test.begin_stage(is_last=k == len(self._times) - 1)
        while True:
            if renews:
                self.jacobian_point = JacobianPoint(time, state + increment)
            solver = self._solver()
            if is_zero and not self.discrete.time_formulas:
                residual = known + weight * self._first_load
            else:
                residual = known + weight * self.discrete.load(state + increment, time).array
            if not is_zero:
                residual -= self._mass_times(increment)
            change = solver.solve(residual, None if moved is None else moved - increment[rows])
            increment += change
            if self._is_linear:
                return True
            verdict = self._test.verdict(change, state + increment, renews)
            is_zero = False
            if verdict is not Verdict.CONTINUE:
                return verdict is Verdict.CONVERGED

    def dense(self, fraction: float) -> np.ndarray:
        s = fraction
        weights = self._to_third_order @ (np.array([s, s**2, s**3, s**3]) - s)
        weights[-1] += s
        return self._before + weights @ self._increments


def _guess(nodes: np.ndarray, k: int) -> np.ndarray:
    """Return the weights that predict stage k from a parabola through three earlier stages."""
    known = [0, *sorted(range(1, k), key=lambda j: abs(nodes[j] - nodes[k]))[:2]]
    powers = np.arange(len(known))
    weights = np.zeros(k)
    weights[known] = np.linalg.solve(nodes[known] ** powers[:, None], nodes[k] ** powers)
    return weights
