"""The Lagrangian ROM method on the four-gyre ocean."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom import forms, meshes

if "--small" in sys.argv:  # A viscous ocean, which a coarse mesh resolves.
    equation = forms.QuasiGeostrophic(meshes.basin(4, 8), degree=3, reynolds=20, rossby=0.02)
    times = np.linspace(0.1, 2.1, 41)
else:
    equation = forms.QuasiGeostrophic(meshes.basin(8, 16), degree=4)
    times = np.linspace(10, 30, 201)
full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3)
snapshots = full.run(times, ftle=fl.FTLE(horizon=0.05, steps=20))
means = {"Full model": snapshots.mean()}
for product in (fl.L2Product(), fl.LambdaProduct(), fl.AlphaProduct(1e4)):
    basis = fl.POD(product).fit(snapshots, rank=10)
    run = fl.galerkin(equation, basis, step=1e-3).solve(basis.project(snapshots[0]), times)
    ratio = np.nanmean(run.energy) / snapshots.energy.mean()
    print(f"{product}: {run}, with {ratio:.3f} times the full model's energy")
    means[repr(product)] = basis.reconstruct(np.nanmean(run.coefficients, axis=0))

figure, row = plt.subplots(1, 4, figsize=(11, 3.8), layout="compressed")
for axes, (title, mean) in zip(row, means.items(), strict=True):
    psi = equation.fields(mean).psi
    print(f"{title}: the mean psi peaks at {psi.dat.data_ro.max():.2f} (Sverdrup's balance: 1)")
    figure.colorbar(fl.plot(psi, axes))
    axes.set_title(title)
figure.savefig("four_gyre.png", dpi=100)
