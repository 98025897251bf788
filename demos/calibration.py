"""Calibrate three parameters to noisy sensors, and spread their uncertainty to an output."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import ds, dx, grad, inner
from scipy.optimize import least_squares

import fem_lagrom as fl

SENSORS = {"near": [0.6, 0.5], "bank": [0.9, 0.15], "far": [1.2, 0.5]}
NOISE = 0.02


class Spill(fl.Equation):
    """A leak that dies away pollutes a river. We want the flux that leaves downstream."""

    parameters = {"diffusivity": 0.06, "decay": 0.5, "leak": 1.0}
    stiff = True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0, 1)]

    def rhs(self, fields, tests):
        u = fields.u
        x, y = fd.SpatialCoordinate(self.mesh)
        source = 10 * self.leak * fd.exp(-self.t) * fd.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))
        change = source - u.dx(0) - self.decay * u
        return (change * tests.u - self.diffusivity * inner(grad(u), grad(tests.u))) * dx

    def outputs(self, fields):
        sensors = {name: fl.probe(fields.u, point) for name, point in SENSORS.items()}
        return sensors | {"outflow": fields.u * ds(2)}


cells = 5 if "--small" in sys.argv else 12
mesh = fd.RectangleMesh(2 * cells, cells, 2, 1)
times = np.linspace(0, 3, 31)
ranges = {"diffusivity": (0.03, 0.12), "decay": (0.2, 1.0), "leak": (0.5, 2.0)}
model = fl.reduce(Spill(mesh), times, parameters=ranges, tolerance=0.003).model

# The measurements come from the full model, at values that the reduced one never saw.
truth = {"diffusivity": 0.05, "decay": 0.7, "leak": 1.3}
true = fl.FullOrderModel(Spill(mesh, **truth)).run(times).outputs
generator = np.random.default_rng(0)
measured = {name: generator.normal(true[name], NOISE) for name in SENSORS}


def outputs_at(values):
    return model.with_parameters(**dict(zip(ranges, values, strict=True))).run(times).outputs


def misfit(values):
    outputs = outputs_at(values)
    return np.concatenate([outputs[name] - measured[name] for name in SENSORS]) / NOISE


low, high = np.transpose(list(ranges.values()))
fit = least_squares(misfit, (low + high) / 2, bounds=(low, high))
covariance = np.linalg.inv(fit.jac.T @ fit.jac)  # Laplace's approximation of the posterior.
samples = generator.multivariate_normal(fit.x, covariance, 2000)
outflow = model.sweep(dict(zip(ranges, samples.T, strict=True)), times)["outflow"]

for name, value, spread in zip(ranges, fit.x, np.sqrt(covariance.diagonal()), strict=True):
    print(f"{name} = {value:.4f} +- {spread:.4f}, and truly {truth[name]}")
print(f"The misfit is {np.sqrt(np.mean(fit.fun**2)):.2f} times the noise")
peaks = outflow.max(axis=1)
gap = abs(peaks.mean() - true["outflow"].max()) / peaks.std()
print(f"The outflow peaks at {peaks.mean():.4f} +- {peaks.std():.4f}: {gap:.1f} deviations off")

figure, (data, cloud, band) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
fitted = outputs_at(fit.x)
for name in SENSORS:
    (line,) = data.plot(times, fitted[name], label=name)
    data.plot(times, measured[name], ".", color=line.get_color())
data.set(title="Sensors, and the fitted model", xlabel="time", ylabel="concentration")
cloud.plot(samples[:, 1], samples[:, 2], ".", color="0.6", markersize=2, label="samples")
cloud.plot(truth["decay"], truth["leak"], "k*", markersize=12, label="truth")
cloud.set(title="Two of the three parameters", xlabel="decay", ylabel="leak")
band.fill_between(times, *np.percentile(outflow, [2.5, 97.5], axis=0), color="0.75", label="95%")
band.plot(times, true["outflow"], "k--", label="truth")
band.set(title="The outflow, which no sensor saw", xlabel="time", ylabel="flux")
for axes in (data, cloud, band):
    axes.legend(frameon=False)
figure.savefig("calibration.png", dpi=90)
