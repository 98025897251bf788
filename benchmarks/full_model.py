"""The full model against a plain Firedrake script with the same scheme, steps and mesh."""

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from harness import race

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

STEP, STEPS = 2.5e-4, 100
equation = QuasiGeostrophic(basin(12, 24), degree=4)
start = fl.FullOrderModel(equation, tolerance=1e-3).run([0.5])[0]
ours = fl.FullOrderModel(equation, step=STEP)

V = equation.space
omega, psi, slope = (fd.Function(V) for _ in range(3))
u, v, y = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(equation.mesh)[1]
wind = fd.assemble(fd.sin(fd.pi * (y - 1)) / 0.0036 * v * dx(degree=10))
advection = omega.dx(0) * psi.dx(1) - omega.dx(1) * psi.dx(0)
load = ((psi.dx(0) / 0.0036 - advection) * v - inner(grad(omega), grad(v)) / 450) * dx(degree=10)


def reused_solver(a: fd.Form, L: fd.Form, unknown: fd.Function) -> fd.LinearVariationalSolver:
    problem = fd.LinearVariationalProblem(
        a, L, unknown, fd.DirichletBC(V, 0, "on_boundary"), constant_jacobian=True
    )
    # The fastest of PETSc's direct solvers here, and far faster than the default, MUMPS.
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    return fd.LinearVariationalSolver(problem, solver_parameters=direct)


poisson = reused_solver(inner(grad(u), grad(v)) * dx, omega * v * dx, psi)
mass = reused_solver(u * v * dx, load + wind, slope)


def tendency(state: np.ndarray) -> np.ndarray:
    omega.dat.data_wo[:] = state
    poisson.solve()
    mass.solve()
    return STEP * slope.dat.data_ro


def plain() -> np.ndarray:
    state = start.dat.data_ro
    for _ in range(STEPS):
        k1 = tendency(state)
        k2 = tendency(state + k1 / 3)
        k3 = tendency(state - k1 / 3 + k2)
        k4 = tendency(state + k1 - k2 + k3)
        state = state + (k1 + 3 * (k2 + k3) + k4) / 8
    return state


race(
    f"Full model, {V.dim():,} unknowns, {STEPS} steps, against plain Firedrake",
    lambda: ours.run([STEP * STEPS], initial=start)[0].dat.data_ro,
    plain,
    agreement=1e-10,
)
