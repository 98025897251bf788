"""One horizon of the forecast recipe, velocity only, against our full model on the 12 x 24 mesh."""

from functools import partial

import numpy as np
from harness import best_of, report, timed

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

equation, horizon = QuasiGeostrophic(basin(12, 24), degree=4), 0.05
full = fl.FullOrderModel(equation, tolerance=1e-3)
run = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3).run(np.linspace(2, 5, 301))
basis, starts = fl.POD(fl.EnergyProduct()).fit(run, 150), range(0, 300, 30)
largest = fl.galerkin(equation, basis, step=0.002, projection="energy")
# It is timed between snapshots, so that the first short steps of a run are left out.
seconds = np.mean([full.run([0.01, 0.01 + horizon], initial=run[k]).seconds for k in starts])
for r in (150, 50):
    model, a = fl.Regression().fit(largest[:r], basis, run), basis.coefficients[150, :r]
    single = best_of(partial(model.solve, a, [0, horizon]))
    member = timed(partial(model.ensemble, a, [0, horizon], 32))[1] / 32
    title = f"A forecast of one horizon, r = {r}, against our full model"
    report(title, f"{seconds / single:.0f}x; {seconds / member:.0f}x in an ensemble")
