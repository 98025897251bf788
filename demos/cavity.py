"""The heated cavity: a reduced model trained at two Rayleigh numbers, and run between them."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import HeatedCavity
from fem_lagrom.meshes import cavity

mesh = cavity(6 if "--small" in sys.argv else 8)
times = np.linspace(0, 0.6, 61)
equations = {ra: HeatedCavity(mesh, rayleigh=ra) for ra in (5e3, 1e4, 2e4)}
runs = {ra: fl.FullOrderModel(eq, tolerance=1e-4).run(times) for ra, eq in equations.items()}

basis = fl.POD().fit([runs[5e3], runs[2e4]], rank=20)
rom = fl.galerkin(equations[5e3], basis).with_parameters(rayleigh=1e4)
reduced = basis.reconstruct(rom.solve(rom.initial, times).coefficients[-1])

line = np.column_stack([np.full(1001, 0.5), np.linspace(0, 1, 1001)])
vertical = fd.PointEvaluator(mesh, line)
horizontal = fd.PointEvaluator(mesh, line[:, ::-1])
figure, columns = plt.subplots(1, 2, figsize=(8, 3.6), layout="compressed")
for axes, title, state in zip(columns, ("full", "reduced"), (runs[1e4][-1], reduced), strict=True):
    fields = equations[1e4].fields(state)
    u = vertical.evaluate(fields.u)[:, 0].max()
    v = horizontal.evaluate(fields.u)[:, 1].max()
    print(f"{title}: centre-line maxima {u:.3f} and {v:.3f} (de Vahl Davis: 16.178 and 19.617)")
    artist = fl.plot(fields.temperature, axes, vmin=-0.5, vmax=0.5)
    axes.set_title(f"{title}, Ra = 10,000")
figure.colorbar(artist, ax=columns, label="temperature")
figure.savefig("cavity.png", dpi=110)
