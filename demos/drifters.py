"""Forecast the ridges of the four-gyre ocean from 100 noisy drifters, with no true state."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

is_small = "--small" in sys.argv
cells, seeds, reports = (6, 24, 40) if is_small else (8, 48, 120)
horizon = 0.05
interval = 0.005
noise = 0.002

# The truth is the full model. Its past stands for the climate, and its drifters are all we see.
equation = QuasiGeostrophic(basin(cells, 2 * cells), degree=4)
full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3)
spin_up = 6 if is_small else 20
ftle = fl.FTLE(horizon, resolution=seeds // cells)
past = full.run(np.linspace(spin_up / 2, spin_up, 101), ftle=ftle)
start = spin_up + 1
now = start + reports * interval
times = np.arange(start, now + horizon + interval, interval / 4)
truth = full.run(times, initial=past[-1], start=spin_up).flow()
generator = np.random.default_rng(0)
points = generator.uniform([0, 0], [1, 2], (100, 2))
tracks = fl.trajectories(truth, points, reports * interval, start, every=interval)
for name in "xy":
    tracks[name].values[:] = generator.normal(tracks[name].values, noise)

coarse = fl.coarsen(equation, basin(6, 12), degree=3, tolerance=1e-2)
analysis = fl.assimilate(coarse, drifters=tracks, noise=noise, prior=past)
print(analysis)

# Both meshes get their seeds on one lattice, so the fields can be compared point by point.
result = analysis.forecast_ftle(fl.FTLE(horizon, resolution=seeds // 6))
forecast = fl.LagrangianField(result)
true = ftle.compute(truth, now)
at_seeds = fd.PointEvaluator(equation.mesh, forecast.points).evaluate
climate = at_seeds(past.mean_ftle())
correlation = np.corrcoef(forecast.values - climate, at_seeds(true) - climate)[0, 1]
print(f"The forecast's anomaly correlation with the true FTLE is {correlation:.2f}")

figure = plt.figure(figsize=(10, 9.4), layout="constrained")
above, below = figure.subfigures(2)
analysis.plot(above)
chances = fl.LagrangianField(result.assign_attrs(diagnostic="ridge_probability"))
left, middle, right = below.subplots(1, 3)
fl.LagrangianField(true).plot(left, curves=fl.ridges(true), limits=(0, 80))
forecast.plot(middle, curves=fl.ridges(forecast), limits=(0, 80))
chances.plot(right, curves=fl.ridges(true), limits=(0, 1), cmap="Blues")
left.set_title("The true FTLE")
middle.set_title("The forecast")
right.set_title("The true ridges")
figure.savefig("drifters.png", dpi=90)
