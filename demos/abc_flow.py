"""The FTLE of the Arnold-Beltrami-Childress flow on a periodic cube, against an ODE solution."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import fem_lagrom as fl

cells, horizon = (4, 1.0) if "--small" in sys.argv else (10, 2.0)
A, B, C = np.sqrt([3, 2, 1]).tolist()


def velocity(x, y, z, sin, cos):
    return [A * sin(z) + C * cos(y), B * sin(x) + A * cos(z), C * sin(y) + B * cos(x)]


mesh = fd.PeriodicBoxMesh(cells, cells, cells, *[2 * np.pi] * 3)
flow = fl.PrescribedFlow(fd.as_vector(velocity(*fd.SpatialCoordinate(mesh), fd.sin, fd.cos)))
field = fl.FTLE(horizon, steps=20, resolution=6).compute(flow)

# The reference follows six particles that lie close around each of some seeds.
places = fd.VectorFunctionSpace(mesh, field.ufl_element())
seeds = fd.Function(places).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
chosen = np.random.default_rng(0).choice(len(seeds), 300, replace=False)
starts = seeds[chosen].T[:, None, None] + 1e-5 * np.array([np.eye(3), -np.eye(3)]).T[..., None]
paths = solve_ivp(
    lambda _, points: np.ravel(velocity(*points.reshape(3, -1), np.sin, np.cos)),
    (0, horizon),
    starts.ravel(),
    rtol=1e-11,
    atol=1e-11,
)
ends = paths.y[:, -1].reshape(starts.shape)
gradients = (ends[:, :, 0] - ends[:, :, 1]).T / 2e-5
exact = np.log(np.linalg.norm(gradients, 2, axis=(1, 2))) / horizon
ours = field.dat.data_ro[chosen]
gap = np.linalg.norm(ours - exact) / np.linalg.norm(exact)
print(f"Relative to the ODE's, it differs by {gap:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
figure.colorbar(fl.plot(field, left), label="FTLE at z = pi")
right.plot(exact, ours, ".", exact, exact, "k-", markersize=4, linewidth=0.5)
right.set(xlabel="FTLE from the ODE", ylabel="FTLE on the mesh", aspect="equal")
figure.savefig("abc_flow.png", dpi=100)
