"""Forecast the ridges of a flow from noisy measurements of its velocity, with no equation."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl

# The "measurements" are of Shadden's double gyre, which sways with a period of 10.
cells, rank = (8, 2) if "--small" in sys.argv else (24, 4)
mesh = fd.RectangleMesh(2 * cells, cells, 2, 1)
t = fd.Constant(0)
x, y = fd.SpatialCoordinate(mesh)
space = fd.VectorFunctionSpace(mesh, "Lagrange", 2)
sway = 0.25 * fd.sin(2 * fd.pi * t / 10)
velocity = fd.perp(fd.grad(0.1 * fd.sin(fd.pi * (x + sway * x * (x - 2))) * fd.sin(fd.pi * y)))
times = np.arange(0, 48, 0.6)
generator = np.random.default_rng(0)
states = []
for time in times:
    t.assign(time)
    states.append(fd.Function(space).interpolate(velocity))
    states[-1].dat.data[:] *= 1 + 0.03 * generator.normal(size=states[-1].dat.data.shape)
snapshots = fl.Snapshots(states, times)

basis = fl.POD(subtract_mean=True).fit(snapshots, rank)
model = fl.infer(basis, snapshots)  # This prints the model's skill.
run = model.solve(basis.project(snapshots[-1]), [times[-1]])

flows = {
    "Truth": fl.PrescribedFlow(velocity, t),
    "Inferred model": fl.ReducedFlow(None, basis, run),
    "Frozen flow": snapshots[-1:].flow(),
}
ftle = fl.FTLE(10, steps=60, resolution=4)
fields = {title: ftle.compute(flow, times[-1] + 20) for title, flow in flows.items()}
for title in ("Inferred model", "Frozen flow"):
    correlation = np.corrcoef(fields[title].dat.data_ro, fields["Truth"].dat.data_ro)[0, 1]
    print(f"{title}: a correlation of {correlation:.3f} with the true FTLE")

figure, row = plt.subplots(1, 3, figsize=(10, 2.3), layout="compressed", sharey=True)
for axes, (title, field) in zip(row, fields.items(), strict=True):
    artist = fl.plot(field, axes, vmin=0, vmax=0.45)
    fl.ridges(field).plot(axes)
    axes.set_title(title)
    axes.label_outer()
figure.colorbar(artist, ax=row, label="FTLE", aspect=8)
figure.savefig("data_forecast.png", dpi=110)
