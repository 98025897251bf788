"""One call makes a model of the heated cavity for a range of Rayleigh numbers, with its error."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import HeatedCavity
from fem_lagrom.meshes import cavity

cells, stop, highest = (2, 0.02, 8e3) if "--small" in sys.argv else (8, 0.3, 3e4)
equation = HeatedCavity(cavity(cells))
times = np.linspace(0, stop, 31)
result = fl.reduce(equation, times, parameters={"rayleigh": (3e3, highest)}, tolerance=0.01)
print(result)


def last_state(rayleigh):
    model = result.model.with_parameters(rayleigh=rayleigh)
    return result.basis.reconstruct(model.solve(model.initial, times).coefficients[-1])


# A check of our own, against a full run that `reduce` never saw.
equation.rayleigh.assign(6e3)
true = fl.FullOrderModel(equation).run(times)[-1].sub(0)
error = fd.norm(last_state(6e3).sub(0) - true) / fd.norm(true)
print(f"At Ra = 6,000 the last velocity is off by {error:.2%}")

figure = plt.figure(figsize=(12, 7.4), layout="constrained")
above, below = figure.subfigures(2)
result.plot(above)
for axes, rayleigh in zip(below.subplots(1, 3), np.geomspace(3e3, highest, 3), strict=True):
    colours = fl.plot(equation.fields(last_state(rayleigh)).temperature, axes)
    axes.set_title(f"The reduced model at Ra = {rayleigh:,.0f}")
below.colorbar(colours, label=f"temperature at t = {stop:g}")
figure.savefig("reduce.png", dpi=90)
