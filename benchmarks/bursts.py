"""Shows why large models lose the bursts, and tests a Lagrangian inner product for forecasts.

Usage: bursts.py FOLDER SEED. The full run is kept in FOLDER, as by recipes.py.
"""

from dataclasses import replace

import firedrake as fd
import numpy as np
from recipes import STEP, equation, ftle, ocean, seeds

import fem_lagrom as fl
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import as_function
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.models.modal.term import Term
from fem_lagrom.reduction.closures.training import Training

full, snapshots = ocean(seeds[0])
training = snapshots.until(40)
dense = full.refined(training, 4)
basis = fl.POD(fl.EnergyProduct()).fit(dense, 150)
largest = fl.galerkin(equation, basis, step=STEP, projection="energy")


def budgets(r: int) -> None:
    """The modes are orthonormal in vorticity, so |a|^2 / 2 is the enstrophy."""
    model, data = largest[:r], Training(basis[:r], dense, "energy")
    a, missed, energy = data.coefficients, data.residuals(model), model.system.energy[1:, 1:]
    _, _, quadratic = model.operators()

    def describe(name: str, states: np.ndarray) -> None:
        sample, energies = states[::10], model.energy(states)
        made = np.einsum("ijk,ni,nj,nk->", quadratic, sample, sample, sample, optimize=True)
        print(
            f"  {name}: energy {energies.mean():.0f} +- {energies.std():.0f}; "
            f"enstrophy over energy {np.mean(states**2) * r / 2 / energies.mean():.0f}; "
            f"advection grows enstrophy at the rate {2 * made / np.sum(sample**2):+.2f}"
        )

    print(f"r = {r}")
    describe("projected truth", a)
    describe("plain model", model.solve(model.initial, training.times).coefficients)
    rates = [2 * np.sum(a @ form * missed) / np.sum(a @ form * a) for form in (energy, np.eye(r))]
    print("  the discarded modes grow energy at {:+.2f} and enstrophy at {:+.2f}".format(*rates))
    # This moves energy from rough to smooth mixtures of the modes, and in the data adds none.
    roughness = np.linalg.inv(energy) / 2
    transfer = np.sum(a * a) / 2 / np.sum(a @ energy * a) * np.eye(r) - roughness
    rate = np.sum(a * missed) / np.sum(a @ transfer.T * a)
    for factor in (1, 3):
        term = replace(Term.zero(r), linear=factor * rate * transfer)
        closed = replace(model, system=replace(model.system, correction=term))
        run = closed.solve(model.initial, training.times)
        if run.blow_up_time is None:
            describe(f"with {factor} times that loss of enstrophy", run.coefficients)
        else:
            print(f"  with {factor} times that loss of enstrophy, it blows up")


def stretching_basis() -> fl.Basis:
    """The POD in the integral of w |u|^2, where w is the mean square of the particles' stretching.

    An error in the velocity moves a particle by about that error times its stretching.
    """
    weight = as_function(training.ftle.space, np.exp(2 * 0.05 * training.ftle.values).mean(axis=0))
    states = dense.states.values
    psi = discretise(equation).extended_modes(0 * states[0], states)[1][1:]
    u, v = fd.TrialFunction(equation.space), fd.TestFunction(equation.space)
    matrix = assemble_matrix(weight * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=7))
    mixtures = np.linalg.eigh(psi @ apply(matrix, psi).T)[1][:, -150:]
    return fl.POD().fit(
        fl.Snapshots(FieldSeries(equation.space, mixtures.T @ states, "u"), range(150))
    )


def forecast_score(modes: fl.Basis) -> float:
    plain = fl.galerkin(equation, modes, step=STEP, projection="energy")
    model, a = fl.Regression().fit(plain, modes, dense), modes.project(snapshots)
    climate, scores = training.mean_ftle().dat.data_ro, []
    for k in range(len(training), len(training) + 99):
        flow = fl.ReducedFlow(equation, modes, model.solve(a[k], snapshots.times[k : k + 1]))
        field = ftle.compute(flow, snapshots.times[k]).dat.data_ro
        scores.append(np.corrcoef(field - climate, snapshots.ftle.values[k] - climate)[0, 1])
    return float(np.mean(scores))


budgets(50)
for name, modes in (("energy", basis), ("stretching", stretching_basis())):
    print(f"The {name} basis forecasts with an anomaly correlation of {forecast_score(modes):.3f}")
