"""Reduced time stepping against opinf's model: the same operators, RK4 and step."""

import numpy as np
import opinf
from harness import race, timed

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

STEP, STEPS = 1e-4, 5000
equation = QuasiGeostrophic(basin(6, 12), degree=3)
snapshots = fl.FullOrderModel(equation, tolerance=1e-3).run(np.linspace(0.2, 2, 181))
largest = fl.galerkin(equation, fl.POD().fit(snapshots, 50), step=STEP)


def compare(model: fl.ReducedModel) -> None:
    b, A, B = model.operators()
    kinds = opinf.operators
    quadratic = kinds.QuadraticOperator(B.reshape(model.rank, -1))
    peer = opinf.models.ContinuousModel(
        [kinds.ConstantOperator(b), kinds.LinearOperator(A), quadratic]
    )

    def theirs() -> np.ndarray:
        a = model.initial
        for _ in range(STEPS):
            k1 = peer.rhs(0, a)
            k2 = peer.rhs(0, a + STEP / 2 * k1)
            k3 = peer.rhs(0, a + STEP / 2 * k2)
            k4 = peer.rhs(0, a + STEP * k3)
            a = a + STEP / 6 * (k1 + 2 * (k2 + k3) + k4)
        return a

    times = [0, STEP * STEPS]
    title = f"Reduced model, r = {model.rank}, {STEPS} steps, against opinf"
    race(title, lambda: model.solve(model.initial, times).coefficients[-1], theirs, 1e-8)
    seconds = timed(lambda: model.ensemble(model.initial, times, 32))[1]
    print(f"  as one of an ensemble of 32: {seconds / 32:.4g} s")


for r in (10, 50):
    compare(largest[:r])
