"""The Lagrangian ROM method on the four-gyre ocean."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom import forms, meshes

small = "--small" in sys.argv  # The tests run the demo at this small size.
equation = forms.QuasiGeostrophic(meshes.basin(*(3, 6) if small else (8, 16)), 2 if small else 4)
times = np.linspace(0.5, 1.5, 21) if small else np.linspace(10, 30, 201)
full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3)
snapshots = full.run(times, ftle=fl.FTLE(horizon=0.05, steps=20))
means = {"Full model": snapshots.mean()}
for product in (fl.L2Product(), fl.LambdaProduct(), fl.AlphaProduct(1e4)):
    basis = fl.POD(product).fit(snapshots, rank=10)
    run = fl.galerkin(equation, basis, step=1e-3).solve(basis.project(snapshots[0]), times)
    print(f"{product}: {run}, mean energy {np.nanmean(run.energy):.4g}")
    means[repr(product)] = basis.reconstruct(np.nanmean(run.coefficients, axis=0))

figure, row = plt.subplots(1, 4, figsize=(11, 3.8), layout="compressed")
for axes, (title, mean) in zip(row, means.items(), strict=True):
    figure.colorbar(fl.plot(equation.fields(mean).psi, axes))
    axes.set_title(title)
figure.savefig("four_gyre.png", dpi=100)
