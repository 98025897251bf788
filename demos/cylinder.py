"""Vortex shedding behind a cylinder: a reduced model, and the backward FTLE of its wake."""

import sys
import warnings

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import CylinderFlow
from fem_lagrom.meshes import channel

times = np.linspace(0.02, 0.1, 17) if "--small" in sys.argv else np.linspace(6, 7, 51)
equation = CylinderFlow(channel(coarse=True))
snapshots = fl.FullOrderModel(equation, step=0.0025).run(times)

basis = fl.POD().fit(snapshots, rank=8)  # The mean is subtracted: it carries the inflow.
rom = fl.galerkin(equation, basis)
run = rom.solve(rom.initial, times)
print(f"The model has {run.energy.mean() / snapshots.energy.mean():.4f} times the full energy")
velocity = equation.fields(basis.reconstruct(run.coefficients[-1])).u
outflow = fd.assemble(velocity[0] * fd.ds(tuple(equation.boundary("outlet"))))
print(f"Its last outflow is {outflow:.6f}, and the inflow is 0.41")

flow = fl.ReducedFlow(equation, basis, run)
with warnings.catch_warnings(action="ignore", category=fl.TransportWarning):  # Shown below.
    ftle = fl.FTLE(-np.ptp(times) / 2, steps=80, resolution=8).compute(flow, times[-1])
fields = {"backward FTLE": ftle, "came through the inlet": ftle.escaped}

figure, rows = plt.subplots(2, figsize=(9, 4.2), layout="compressed")
for axes, (title, field) in zip(rows, fields.items(), strict=True):
    figure.colorbar(fl.plot(field, axes), aspect=8)
    axes.set_title(title)
figure.savefig("cylinder.png", dpi=110)
