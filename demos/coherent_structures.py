"""Four views of transport in the four-gyre ocean, from the full and from a reduced model."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

small = "--small" in sys.argv
equation = QuasiGeostrophic(basin(3, 6) if small else basin(8, 16), degree=2 if small else 4)
full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3)
training = full.run(np.linspace(0.1, 0.3, 41) if small else np.linspace(4, 8, 401))
basis = fl.POD().fit(training, rank=10 if small else 40)
rom = fl.galerkin(equation, basis)

# Both models start from one of the training snapshots.
k = len(training) // 2
window = training.times[k] + np.linspace(0, 0.05, 41)
flows = {
    "full": full.run(window, initial=training[k], start=window[0]).flow(),
    f"r = {len(basis)}": fl.ReducedFlow(equation, basis, rom.solve(basis.coefficients[k], window)),
}
views = [fl.FTLE(0.05), fl.ILE(), fl.LAVD(0.05), fl.CoherentSets(0.05)]

figure, grid = plt.subplots(2, 4, figsize=(10, 7), layout="compressed", sharex=True, sharey=True)
for column, view in zip(grid.T, views, strict=True):
    fields = [view.compute(flow, window[0]) for flow in flows.values()]
    correlation = np.corrcoef([field.dat.data_ro for field in fields])[0, 1]
    print(f"{type(view).__name__}: the two fields have a correlation of {correlation:.3f}")
    scale = {}
    for axes, name, field in zip(column, flows, fields, strict=True):
        artist = fl.plot(field, axes, **scale)
        scale = {"cmap": artist.cmap, "vmin": artist.norm.vmin, "vmax": artist.norm.vmax}
        axes.set_title(f"{type(view).__name__}, {name}", fontsize=10)
        axes.label_outer()
    figure.colorbar(artist, ax=column, location="bottom", aspect=10, pad=0.02)
figure.savefig("coherent_structures.png", dpi=100)
