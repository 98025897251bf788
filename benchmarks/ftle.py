"""One FTLE window against NumbaCS, each side at its loosest settings within 1% of its own limit.

With no argument the window comes from a short run of our own. An .npz file can give it instead:
psi(x, y, t[k]) = sum of psi_coefficients[k, m - 1, n - 1] sin(m pi x) sin(n pi y / 2).
"""

import sys
from functools import partial

import firedrake as fd
import numpy as np
from harness import race, relative_gap, timed
from numbacs.diagnostics import ftle_grid_2D
from numbacs.flows import get_flow_2D, get_interp_arrays_2D
from numbacs.integration import flowmap_grid_2D
from scipy.fft import dstn

import fem_lagrom as fl
from fem_lagrom.fem.fields.elements import node_points
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

x, y = np.linspace(0, 1, 129), np.linspace(0, 2, 257)


def own_window() -> tuple[np.ndarray, np.ndarray]:
    equation = QuasiGeostrophic(basin(8, 16), degree=4)
    run = fl.FullOrderModel(equation, tolerance=1e-3).run(np.linspace(3, 3.05, 21))
    points = fd.PointEvaluator(equation.mesh, np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
    grids = [points.evaluate(equation.fields(state).psi).reshape(129, 257) for state in run]
    spectra = dstn(np.array(grids)[:, 1:-1, 1:-1], type=1, axes=(1, 2)) / (128 * 256)
    return run.times - 3, spectra[:, :64, :128]


times, spectra = (
    (np.load(sys.argv[1])[key] for key in ("t", "psi_coefficients"))
    if sys.argv[1:]
    else own_window()
)
horizon = times[-1]
kx, ky = np.pi * np.arange(1, spectra.shape[1] + 1), np.pi / 2 * np.arange(1, spectra.shape[2] + 1)
sin_x, sin_y = np.sin(np.outer(x, kx)), np.sin(np.outer(ky, y))
u = sin_x @ spectra @ (ky[:, None] * np.cos(np.outer(ky, y)))
v = -(np.cos(np.outer(x, kx)) * kx) @ spectra @ sin_y

# Both sides get the velocity on the 129 x 257 grid, and the same points as seeds.
mesh = basin(32, 64)
space = fd.VectorFunctionSpace(mesh, "Lagrange", 4, variant="equispaced")
i, j = np.rint(node_points(space) * 128).astype(int).T
flow = fl.SampledFlow(
    [
        fd.Function(space, val=np.column_stack([a[i, j], b[i, j]]))
        for a, b in zip(u, v, strict=True)
    ],
    times,
)
seeds = tuple(
    np.rint(node_points(fl.ILE(resolution=4).compute(flow).function_space()) * 128).astype(int).T
)
coefficients = get_interp_arrays_2D(times, x, y, u, v)  # NumbaCS keeps only their address.
splines = get_flow_2D(*coefficients, extrap_mode="linear")


def ours(steps: int) -> np.ndarray:
    field = np.empty((129, 257))
    field[seeds] = fl.FTLE(horizon, steps=steps, resolution=4).compute(flow).dat.data_ro
    return np.maximum(field[1:-1, 1:-1], 0)  # NumbaCS clips, and leaves out the boundary.


def peer(method: str, tolerance: float) -> np.ndarray:
    ends = flowmap_grid_2D(
        splines, 0.0, horizon, x, y, np.ones(1), method=method, rtol=tolerance, atol=tolerance / 100
    )
    return ftle_grid_2D(ends, horizon, x[1], y[1])[1:-1, 1:-1]


my_limit, my_compile = timed(partial(ours, 300))
their_limit, their_compile = timed(partial(peer, "dop853", 1e-7))
print(f"Converged fields, with compiling: ours {my_compile:.1f} s, peer {their_compile:.1f} s")
steps = next(n for n in range(4, 200, 2) if relative_gap(ours(n), my_limit) < 0.01)
choices = []
for method in ("dop853", "lsoda"):
    for tolerance in 10.0 ** -np.arange(2, 7, 0.5):
        field, seconds = timed(partial(peer, method, tolerance))
        if relative_gap(field, their_limit) < 0.01:
            choices.append((seconds, method, tolerance))
            break
_, method, tolerance = min(choices)
title = f"FTLE, 129 x 257 seeds, {steps} steps, against NumbaCS ({method}, rtol {tolerance:.1g})"
# The stencils differ, six neighbours against four, which shows on ridges one seed wide.
race(title, partial(ours, steps), partial(peer, method, tolerance), agreement=0.05)
