"""Writes numbers that must not depend on the number of ranks. Run it on one rank first."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import HeatedCavity
from fem_lagrom.meshes import cavity


class WatchedCavity(HeatedCavity):
    def outputs(self, fields):
        warmth = fields.temperature
        return {
            "gap": fl.probe(warmth**2, [0.5, 0.5]) - fl.probe(fields.u[1], [0.1, 0.2]),
            "sum": fd.exp(fields.u[1]) * fd.dx(degree=2) + warmth.dx(0) * fd.ds(1),
        }


folder, comm = Path(sys.argv[1]), fd.COMM_WORLD
equation = WatchedCavity(cavity(2))
snapshots = fl.FullOrderModel(equation, step=0.002).run(np.linspace(0, 0.1, 21))
if comm.size == 1:
    snapshots.save(folder / "serial.h5")
assert snapshots.states.values.shape[1] <= 0.8 * equation.space.dim() or comm.size == 1
basis = fl.POD(fl.EnergyProduct()).fit(snapshots, 4)
model = fl.EddyViscosity(0.1).fit(fl.galerkin(equation, basis), basis, snapshots)
flow = fl.ReducedFlow(equation, basis, model.solve(model.initial, snapshots.times))
views = [fl.FTLE(0.05), fl.ILE(), fl.LAVD(0.05, steps=10)]
numbers = {
    "energy": snapshots.energy,
    "loaded": basis.project(fl.Snapshots.load(folder / "serial.h5", equation)),
    "quadratic": model.operators()[2],
    "structures": [fd.norm(view.compute(flow, 0.04)) for view in views],
    "spectrum": fl.CoherentSets(0.02, steps=4).spectrum(flow, 0.04, 3)[0],
}
coarse = fl.coarsen(equation, fd.UnitSquareMesh(2, 2, comm=fd.COMM_SELF))
run = coarse.model.solve(coarse.basis.project(snapshots[10]), snapshots.times[10:13])
numbers["coarse"] = [fd.norm(coarse.basis.reconstruct(a)) for a in run.coefficients]
runs = {"full": snapshots, "reduced": model.run(snapshots.times), "coarse": run}
numbers |= {f"{kind} outputs": list(each.outputs.values()) for kind, each in runs.items()}
coarse.save(folder / "coarse.h5")
fl.with_fields(equation, basis, model).save(folder / "model.h5")
for name in ("coarse", "model"):
    saved = fl.ReducedModel.load(folder / f"{name}.h5").run([0.0, 0.01])
    numbers[f"{name} samples"] = saved.sample("u", [[0.3, 0.2], [0.6, 0.9]])
steady = type("SteadyCavity", (WatchedCavity,), {"steady": True})(equation.mesh, rayleigh=300)
numbers["steady"] = list(fl.FullOrderModel(steady).run().outputs.values())
if comm.rank == 0:
    np.savez(folder / f"{comm.size}.npz", **numbers)
