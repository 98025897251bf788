"""Reduced time stepping against two rivals, with the same operators, RK4 and step.

The strong rival is what a user would write for speed: RK4 in Numba, with one BLAS product on a
tensor that is packed by its symmetry. The other is opinf's model, which steps in Python.
"""

import numba
import numpy as np
import opinf
from harness import race, timed

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

STEP = 5e-4
equation = QuasiGeostrophic(basin(6, 12), degree=4)
full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3)
basis = fl.POD(fl.EnergyProduct()).fit(full.run(np.linspace(2, 5, 301)), 150)


@numba.njit(fastmath=True)
def packed_slope(operator, a, features, out):
    r = len(a)
    features[1 : r + 1] = a
    row = features[r + 1 :]
    for j in range(r):
        for k in range(j + 1):
            row[k] = a[j] * a[k]
        row = row[j + 1 :]
    np.dot(operator, features, out)


@numba.njit(fastmath=True)
def packed_rk4(operator, start, h, steps):
    a, stage, features = start.copy(), start.copy(), np.ones(operator.shape[1])
    slopes = np.zeros((4, len(a)))
    for _ in range(steps):
        for s, share in enumerate((0.0, 0.5, 0.5, 1.0)):
            for i in range(len(a)):
                stage[i] = a[i] + share * h * slopes[s - 1, i]
            packed_slope(operator, stage, features, slopes[s])
        for i in range(len(a)):
            a[i] += h / 6 * (slopes[0, i] + 2 * (slopes[1, i] + slopes[2, i]) + slopes[3, i])
    return a


def opinf_rk4(peer, a, h, steps):
    for _ in range(steps):
        k1 = peer.rhs(0, a)
        k2 = peer.rhs(0, a + h / 2 * k1)
        k3 = peer.rhs(0, a + h / 2 * k2)
        k4 = peer.rhs(0, a + h * k3)
        a = a + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return a


def compare(r: int, steps: int, repeats: int) -> None:
    """The flow is chaotic, so the runs are short enough to agree, and are repeated."""
    model = fl.galerkin(equation, basis[:r], step=STEP, projection="energy")
    (b, A, B), start, times = model.operators(), model.initial, [2, 2 + STEP * steps]
    j, k = np.tril_indices(r)
    operator = np.column_stack([b, A, (B[:, j, k] + B[:, k, j]) * np.where(j == k, 0.5, 1.0)])
    kinds = opinf.operators
    parts = kinds.ConstantOperator(b), kinds.LinearOperator(A)
    peer = opinf.models.ContinuousModel([*parts, kinds.QuadraticOperator(B.reshape(r, -1))])

    def repeated(run):
        return lambda: [run() for _ in range(repeats)][-1]

    ours = repeated(lambda: model.solve(start, times).coefficients[-1])
    title = f"Reduced model, r = {r}, {steps} steps, against"
    rival = repeated(lambda: packed_rk4(operator, start, STEP, steps))
    race(f"{title} RK4 in Numba on a packed tensor, with BLAS", ours, rival, 1e-4)
    rival = repeated(lambda: opinf_rk4(peer, start, STEP, steps))
    race(f"{title} opinf", ours, rival, 1e-4, rounds=1)
    seconds = timed(lambda: model.ensemble(start, times, 32))[1]
    print(f"  as one of an ensemble of 32: {repeats * seconds / 32:.4g} s")


compare(20, steps=2000, repeats=5)
compare(150, steps=200, repeats=1)
