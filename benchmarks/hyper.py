"""Hyper-reduced models: against our full model, on a finer mesh, and against pyMOR's DEIM."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner, pi, sin
from harness import best_of, race, relative_gap, report, timed
from scipy.sparse import bmat, diags, eye

import fem_lagrom as fl
from fem_lagrom.forms import FitzHughNagumo
from fem_lagrom.meshes import interval


class Reaction(fl.Equation):
    """Grepl, Maday, Nguyen and Patera's exponential sink."""

    parameters = {"rate": 1.0}
    degree, stiff = 1, True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, "on_boundary")]

    def rhs(self, fields, tests):
        u, v, (x, y) = fields.u, tests.u, fd.SpatialCoordinate(self.mesh)
        source = 100 * sin(2 * pi * x) * sin(2 * pi * y) * sin(2 * pi * self.t)
        sink = (fd.exp(self.rate * u) - 1) / self.rate
        return ((source - sink) * v - inner(grad(u), grad(v))) * dx(degree=2)


def reaction(cells: int, is_judged: bool) -> float:
    """The seconds of a reduced step."""
    equation, times = Reaction(fd.UnitSquareMesh(cells, cells)), np.linspace(0, 1, 41)
    full, runs = fl.FullOrderModel(equation, scheme="imex", step=2.5e-3), []
    for rate in (1.0, 6.0):
        equation.rate.assign(rate)
        runs.append(full.run(times))
    basis = fl.POD().fit(runs, 8)
    equation.rate.assign(3.5)
    stepped = fl.galerkin(equation, basis, step=1e-3)
    if is_judged:
        (truth, seconds), errors = timed(lambda: full.run(times).states.values), []
        models = [fl.galerkin(equation, basis, tolerance=tolerance) for tolerance in (1e-5, 0)]
        for model in models:
            a = model.solve(model.initial, times).coefficients
            errors.append(relative_gap(a @ basis.span.modes, truth))
        print(
            f"  {models[0]}; errors {errors[0]:.1e} and {errors[1]:.1e}; full model {seconds:.1f} s"
        )
        title = f"Reaction-diffusion, {equation.space.dim():,} unknowns, unseen parameter"
        gain = seconds / best_of(lambda: models[0].solve(models[0].initial, times))
        report(f"{title}, against our full model", f"{gain:,.0f}x")
        report("Its error, over that with every quadrature point", f"{errors[0] / errors[1]:.2f}")
    return best_of(lambda: stepped.solve(stepped.initial, times), 20) / 1000


def deim_model(times: np.ndarray, n: int) -> tuple:
    """pyMOR's POD-DEIM model of the same equations in differences, as a function of its sizes."""
    from pymor.algorithms.ei import deim
    from pymor.algorithms.pod import pod
    from pymor.algorithms.projection import project
    from pymor.algorithms.timestepping import ExplicitEulerTimeStepper
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import InstationaryModel
    from pymor.operators.constructions import VectorOperator
    from pymor.operators.ei import EmpiricalInterpolatedOperator
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import GenericParameterFunctional
    from pymor.vectorarrays.numpy import NumpyVectorSpace
    from scipy.integrate import solve_ivp

    set_log_levels({"pymor": "ERROR"})
    eps = 0.015

    class Cubic(Operator):
        """On the first `active` entries."""

        linear = False

        def __init__(self, size, active, name=None):
            self.__auto_init(locals())
            self.source = self.range = NumpyVectorSpace(size)

        def apply(self, U, mu=None):
            v = U.to_numpy()
            return self.range.make_array(
                -v * (v - 0.1) * (1 - v) / eps * (np.arange(self.size) < self.active)[:, None]
            )

        def jacobian(self, U, mu=None):
            v = U.to_numpy()[:, 0]
            return NumpyMatrixOperator(np.diag((3 * v * v - 2.2 * v + 0.1) / eps))

        def restricted(self, dofs):
            return Cubic(len(dofs), len(dofs)), np.array(dofs)

    second = diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), "lil") * (n - 1) ** 2
    second[0, 1] = second[-1, -2] = 2 * (n - 1) ** 2
    matrix = bmat([[-eps * second, eye(n) / eps], [-0.5 * eye(n), 2 * eye(n)]], "csc")
    constant, inlet = np.repeat([0.05 / eps, 0.05], n), 2 * (n - 1) * eps * np.eye(1, 2 * n)[0]
    cubic, space = Cubic(2 * n, n), NumpyVectorSpace(2 * n)

    def current(t: float) -> float:
        return 50000 * t**3 * np.exp(-15 * t)

    def slope(t: float, state: np.ndarray) -> np.ndarray:
        reaction = cubic.apply(space.make_array(state)).to_numpy()[:, 0]
        return constant + current(t) * inlet - matrix @ state - reaction

    pattern = abs(matrix) + eye(2 * n)
    truth = solve_ivp(
        slope, times[[0, -1]], 0 * inlet, "BDF", times, rtol=1e-8, jac_sparsity=pattern
    ).y
    states = space.make_array(truth)
    stimulus = GenericParameterFunctional(lambda mu: current(mu["t"][0]), {"t": 1})
    load = (
        VectorOperator(space.make_array(constant))
        + VectorOperator(space.make_array(inlet)) * stimulus
    )

    def solver(r: int, points: int, steps: int):
        modes, (dofs, collateral, _) = (
            pod(states, modes=r)[0],
            deim(cubic.apply(states), modes=points),
        )
        operator = NumpyMatrixOperator(matrix) + EmpiricalInterpolatedOperator(
            cubic, dofs, collateral, False
        )
        stepper = ExplicitEulerTimeStepper(steps)  # Its others are linear, or of first order too.
        model = InstationaryModel(
            times[-1], NumpyVectorSpace(r).zeros(), project(operator, modes, modes),
            project(load, modes, None), time_stepper=stepper, num_values=len(times),
        )  # fmt: skip
        return lambda: relative_gap(
            modes.to_numpy() @ model.solve().to_numpy()[:, : len(times)], truth
        )

    return solver


def fewest_steps(solver, error: float) -> int:
    """Of the solvers with ever more steps, the first whose error is within a tenth of `error`."""
    for steps in (160 * round(1.5**k) for k in range(18)):
        with np.errstate(all="ignore"):
            if solver(steps)() <= 1.1 * error:
                return steps
    raise SystemExit("No number of steps reaches the error.")


def nerve(r: int = 6) -> None:
    equation, times = FitzHughNagumo(interval(511)), np.linspace(0, 8, 161)
    run = fl.FullOrderModel(equation, scheme="imex").run(times)
    basis, deim = fl.POD().fit(run, r), deim_model(times, 512)

    def ours(steps: int | None):
        model = fl.galerkin(equation, basis, step=steps and times[-1] / steps)
        return lambda: relative_gap(
            model.solve(model.initial, times).coefficients @ basis.span.modes, run.states.values
        )

    def peer(steps: int):
        return deim(r + 2, 2 * r, steps)  # More modes leave room for its steps' error.

    error = ours(None)()
    our_steps, their_steps = fewest_steps(ours, error), fewest_steps(peer, error)
    print(f"  Error {error:.1e}, in {our_steps} steps of ours and {their_steps} of pyMOR's")
    title = "FitzHugh-Nagumo at equal error, against pyMOR's DEIM"
    race(title, ours(our_steps), peer(their_steps), 1.2, 3, lambda a, b: b / a)


if __name__ == "__main__":
    nerve()
    small, large = reaction(45, False), reaction(144, True)
    report("Its step, over that on a tenth of the unknowns", f"{large / small:.2f}")
