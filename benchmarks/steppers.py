"""Our steppers against PETSc's TS, when both use our operators.

Usage: steppers.py [NAME...]. Each TS method gets the loosest tolerance that makes it as accurate as
our default run. Its Newton matrix is kept while its step changes little, as in CVODE.
"""

import sys

NAMES, sys.argv[1:] = sys.argv[1:], []  # Firedrake would hand them to PETSc.

import numpy as np  # noqa: E402
import petsctools  # noqa: E402
from equations import Judge, processor_seconds  # noqa: E402
from firedrake import PETSc  # noqa: E402
from harness import report  # noqa: E402
from pdes import PROBLEMS  # noqa: E402
from rivals import REUSED_LU, flat  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.equation.equation import discretise  # noqa: E402
from fem_lagrom.fem.algebra import add_matrices, with_fixed_rows  # noqa: E402
from fem_lagrom.fem.arrays import Buffer  # noqa: E402
from fem_lagrom.fem.solvers.solver import Solver  # noqa: E402
from fem_lagrom.simulation.model import snapshots_after  # noqa: E402
from fem_lagrom.simulation.schemes.linearisation import (  # noqa: E402
    Jacobian,
    linear_terms,
)

METHODS = {
    "explicit": {
        "RK 3bs": {"ts_type": "rk", "ts_rk_type": "3bs"},
        "RK 5dp": {"ts_type": "rk", "ts_rk_type": "5dp"},
    },
    "imex": {
        "ARKIMEX 3": {"ts_type": "arkimex", "ts_arkimex_type": "3", "snes_type": "ksponly"},
        "ARKIMEX 4": {"ts_type": "arkimex", "ts_arkimex_type": "4", "snes_type": "ksponly"},
    },
    "implicit": {
        "ARKIMEX 4": {"ts_type": "arkimex", "ts_arkimex_type": "4"},
        "BDF 4": {"ts_type": "bdf", "ts_bdf_order": 4},
    },
}
RACES = [
    ("BBM", "explicit"), ("Maxwell", "explicit"), ("Sod", "explicit"), ("KS", "imex"),
    ("GrayScott", "imex"), ("KS", "implicit"), ("GrayScott", "implicit"), ("SUPG", "implicit"),
    ("Porous", "implicit"),
]  # fmt: skip


class Callbacks:
    """TS's view of an equation with steady Dirichlet data and no constraints."""

    def __init__(self, equation, scheme):
        self.discrete, self.scheme = discretise(equation), scheme
        self.rows, self.mass = self.discrete.boundary.rows, self.discrete.mass
        self.mass_solver = Solver(with_fixed_rows(self.mass, self.rows), "The mass")
        self.jacobian = Jacobian(self.discrete, has_own_solver=False)
        self.linear = linear_terms(self.discrete, False).rhs[0] if scheme == "imex" else None
        self.work, self.shift = self.mass.createVecLeft(), np.nan
        self.slope = Buffer.on(equation.space)

    def explicit_part(self, ts, time, state, result):
        load = self.discrete.load(state.array_r, time)
        if self.linear:
            self.linear.mult(state, self.work)
            load.array -= self.work.array_r
        load.array[self.rows] = 0.0
        self.mass_solver.solve(load, self.slope)
        result.array_w[:] = self.slope.array

    def implicit_part(self, ts, time, state, rate, result):
        self.mass.mult(rate, result)
        if self.linear:
            self.linear.mult(state, self.work)
        load = self.work.array_r if self.linear else self.discrete.load(state.array_r, time).array
        with result as values:
            values -= load
            values[self.rows] = rate.array_r[self.rows]

    def newton_matrix(self, ts, time, state, rate, shift, matrix, _):
        slack = 1e-9 if self.linear else 0.3
        if abs(shift / self.shift - 1) < slack and ts.getSNES().getIterationNumber() % 4 < 3:
            return
        jacobian = self.linear or self.jacobian.at(state.array_r, time).rhs[0]
        summed = add_matrices([(shift, self.mass), (-1.0, jacobian)])
        summed.zeroRows(self.rows.astype(PETSc.IntType), shift)
        summed.copy(matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.shift = shift

    def states(self, options, tolerance, start, times):
        ts, state = PETSc.TS().create(), self.mass.createVecLeft()
        state.array_w[:], self.shift = start, np.nan
        if self.scheme != "implicit":
            ts.setRHSFunction(self.explicit_part, state.duplicate())
        if self.scheme != "explicit":
            ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
            ts.setIFunction(self.implicit_part, state.duplicate())
            pattern = add_matrices([(1.0, self.mass), (1.0, self.jacobian.at(start, 0.0).rhs[0])])
            pattern.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            ts.setIJacobian(self.newton_matrix, pattern)
            newton = {"snes_stol": tolerance, "snes_rtol": 1e-3, "snes_linesearch_type": "basic"}
            options = REUSED_LU | newton | {"ts_max_snes_failures": -1} | options
        size = np.sqrt(np.mean(start**2)) or 0.1
        options = options | {
            "ts_rtol": tolerance,
            "ts_atol": tolerance * size,
            "ts_max_steps": 10**6,
        }
        petsctools.set_from_options(ts, options)
        ts.setTimeStep(1e-3 * times[-1])
        ts.setMaxTime(times[-1])
        ts.setEvaluationTimes(times)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.solve(state)
        return [
            vector.array_r.copy() for vector in ts.getEvaluationSolutions()[1][1 - len(times) :]
        ]


def race(name, scheme):
    equation, times = PROBLEMS[name].equation(), PROBLEMS[name].times
    judge, model = Judge(equation, times), fl.FullOrderModel(equation, scheme=scheme)
    start, callbacks = judge.reference[0], Callbacks(equation, scheme)
    error = judge.worst(map(flat, snapshots_after(model, start, 0.0, times)[1:]))
    figures = []
    for method, options in METHODS[scheme].items():
        for tolerance in 10.0 ** -np.arange(3, 10.5, 0.5):
            if judge.worst(callbacks.states(options, tolerance, flat(start), times)) <= 1.5 * error:
                break
        arguments = options, tolerance, flat(start), times
        ratios = [
            processor_seconds(lambda a=arguments: callbacks.states(*a))
            / processor_seconds(lambda: snapshots_after(model, start, 0.0, times))
            for _ in range(3)
        ]
        figures.append(f"{np.median(ratios):.1f}x {method}")
    report(f"{name}, {scheme}, at an error of {error:.0e}", "; ".join(figures))


for name, scheme in RACES:
    if name in NAMES or not NAMES:
        race(name, scheme)
