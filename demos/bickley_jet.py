"""The Bickley jet's six vortices, found by the LAVD and by the coherent sets.

The parameters are those of Rypina et al. (2007), as in CoherentStructures.jl, in Mm and days.
"""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from scipy.cluster.vq import kmeans2

import fem_lagrom as fl

cells, days = (30, 10) if "--small" in sys.argv else (60, 40)
speed = 62.66e-6 * 86400
width = 1.77
radius = 6.371
mesh = fd.PeriodicRectangleMesh(cells, cells * 3 // 10, np.pi * radius, 6, direction="x")
x, y = fd.SpatialCoordinate(mesh)
t = fd.Constant(0)

second = 0.205 * speed
third = 0.461 * speed
drifts = (third + (5**0.5 - 1) * (second - third), second, third)
sizes = (0.0075, 0.15, 0.3)
waves = sum(sizes[n] * fd.cos(2 * (n + 1) / radius * (x - drifts[n] * t)) for n in range(3))
psi = speed * width * (waves / fd.cosh((y - 3) / width) ** 2 - fd.tanh((y - 3) / width))
# The waves' tails cross the walls, and are tapered so that no particle leaves.
psi -= speed * width * waves / np.cosh(3 / width) ** 2 * ((y - 3) / 3) ** 8
flow = fl.PrescribedFlow(fd.perp(fd.grad(psi)), t)

lavd = fl.LAVD(days, steps=8 * days, resolution=5).compute(flow)
outlines = fl.vortex_boundaries(lavd, deficiency=0.02)
outlines.save("bickley_jet.geojson")
print(f"The LAVD finds {len(outlines)} vortices")

# The leading eigenfunctions are nearly constant in each vortex, so they cluster there.
_, modes = fl.CoherentSets(days, steps=8 * days, resolution=3).spectrum(flow, count=8)
features = np.column_stack([mode.dat.data_ro for mode in modes[1:]])
centres = [np.median(features, axis=0)]
while len(centres) < 7:  # Start from the points that lie furthest apart.
    centres.append(features[np.linalg.norm(features[:, None] - centres, axis=2).min(1).argmax()])
labels = kmeans2(features, np.array(centres), minit="matrix")[1]
sets = fd.Function(modes[0].function_space(), val=labels.astype(float))

turns = [np.exp(2j * line[:, 0] / radius).mean() for line in outlines]  # The channel is a ring.
heights = [line[:, 1].mean() for line in outlines]
middles = np.column_stack([np.angle(turns) % (2 * np.pi) * radius / 2, heights])
found = set(np.rint(fd.PointEvaluator(mesh, middles).evaluate(sets))) - {0}
print(f"Of them, {len(found)} vortices have a coherent set of their own")

figure, rows = plt.subplots(2, figsize=(9, 5.6), layout="compressed", sharex=True)
figure.colorbar(fl.plot(lavd, rows[0]), label="LAVD", aspect=10)
fl.plot(fd.Function(sets.function_space(), val=1.0 * (labels > 0)), rows[1], cmap="Blues")
for axes, title in zip(rows, ("LAVD and vortex boundaries", "Coherent sets"), strict=True):
    outlines.plot(axes, color="red" if axes is rows[0] else "black", linewidth=1.2)
    axes.set_title(title)
figure.savefig("bickley_jet.png", dpi=100)
