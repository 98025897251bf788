"""One reduced model of Burgers' equation, trained at two viscosities and run at a third."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import Burgers
from fem_lagrom.meshes import interval

mesh = interval(16 if "--small" in sys.argv else 64)
times = np.linspace(0, 1, 51)
equations = {nu: Burgers(mesh, viscosity=nu) for nu in (0.01, 0.02, 0.04)}
runs = {nu: fl.FullOrderModel(equation).run(times) for nu, equation in equations.items()}

basis = fl.POD().fit([runs[0.01], runs[0.04]], rank=12)
rom = fl.galerkin(equations[0.01], basis).with_parameters(viscosity=0.02)
run = rom.solve(rom.initial, times)

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
for k, colour in zip((10, 25, 50), ("#0072B2", "#E69F00", "#009E73"), strict=True):
    full = runs[0.02][k]
    reduced = basis.reconstruct(run.coefficients[k])
    print(f"t = {times[k]:g}: relative error {fd.errornorm(full, reduced) / fd.norm(full):.1e}")
    fl.plot(full, axes, color=colour, label=f"full, t = {times[k]:g}")
    fl.plot(reduced, axes, color=colour, linestyle="", marker="o", markevery=8, label="reduced")
axes.set(ylabel="u", title="Prediction at the held-out viscosity 0.02")
axes.legend(loc="upper left", fontsize="small")
figure.savefig("burgers.png", dpi=110)
