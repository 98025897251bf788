"""The full model against a plain Firedrake script with the same scheme and mesh.

First both take the same steps. Then ours adapts its steps as in the four-gyre study, and the
script takes the fewest fixed steps that are as accurate.
"""

from functools import partial

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from harness import race, relative_gap

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

SPAN = 0.25
equation = QuasiGeostrophic(basin(12, 24), degree=4)
start = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3).run([5.0])[0]
adaptive = fl.FullOrderModel(equation, tolerance=1e-3)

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
    return slope.dat.data_ro


def plain(span: float, steps: int) -> np.ndarray:
    state, h = start.dat.data_ro, span / steps
    for _ in range(steps):
        k1 = h * tendency(state)
        k2 = h * tendency(state + k1 / 3)
        k3 = h * tendency(state - k1 / 3 + k2)
        k4 = h * tendency(state + k1 - k2 + k3)
        state = state + (k1 + 3 * (k2 + k3) + k4) / 8
    return state


def final(model: fl.FullOrderModel, span: float) -> np.ndarray:
    return model.run([span], initial=start)[0].dat.data_ro


def fixed(span: float, steps: int) -> np.ndarray:
    """What `plain` gives, to round-off, but sooner."""
    try:
        return final(fl.FullOrderModel(equation, step=span / steps), span)
    except fl.DivergenceError:
        return np.full(V.dim(), np.inf)


title = f"Full model, {V.dim():,} unknowns, against plain Firedrake"
# The start is chaotic, so these steps are short enough for the strongest burst.
same_steps = partial(final, fl.FullOrderModel(equation, step=0.005 / 100), 0.005)
race(f"{title}, the same 100 steps", same_steps, partial(plain, 0.005, 100), agreement=1e-10)

exact = final(fl.FullOrderModel(equation, tolerance=1e-8), SPAN)
error = relative_gap(final(adaptive, SPAN), exact)
counts = (round(200 * 1.1**k) for k in range(50))
steps = next(n for n in counts if relative_gap(fixed(SPAN, n), exact) <= error)
title += f", the same error of {error:.1e} after {SPAN} time units ({steps} plain steps)"
race(title, partial(final, adaptive, SPAN), partial(plain, SPAN, steps), 2.1 * error, rounds=3)
