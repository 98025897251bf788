"""The Lagrangian ROM method on the four-gyre ocean."""

import sys

import firedrake as fd
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

small = "--small" in sys.argv  # The size at which the tests run it.
equation = QuasiGeostrophic(basin(3, 6) if small else basin(8, 16), degree=2 if small else 4)
times = np.linspace(0.5, 1.5, 21) if small else np.linspace(10, 30, 201)
full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3)
snapshots = full.run(times, ftle=fl.FTLE(horizon=0.05, steps=20))
truth = equation.fields(snapshots.mean()).psi

for product in (fl.L2Product(), fl.LambdaProduct(), fl.AlphaProduct(1e4)):
    basis = fl.POD(product).fit(snapshots, rank=10)
    rom = fl.galerkin(equation, basis, step=1e-3)
    run = rom.solve(basis.project(snapshots[0]), times)
    if run.blow_up_time is not None:
        print(f"{product}: blew up at t = {run.blow_up_time:.2f}")
        continue
    psi = equation.fields(basis.reconstruct(run.coefficients.mean(axis=0))).psi
    error = fd.assemble((psi - truth) ** 2 * fd.dx)
    print(f"{product}: mean-psi error {error:.3g}, mean energy {run.energy.mean():.4g}")
