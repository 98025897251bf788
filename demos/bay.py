"""The whole ocean study on an irregular basin with an island, read from a Gmsh file."""

import sys

import firedrake as fd
import matplotlib.pyplot as plt
from scipy.integrate import simpson

import fem_lagrom as fl

small = {"degree": 1, "reynolds": 20, "rossby": 0.02, "start": 0.1, "stop": 0.5, "count": 11}
small |= {"r": 3, "bases": "alpha", "regimes": "predictive"}
study = fl.run_study("bay", "runs/bay", **small if "--small" in sys.argv else {})
print(study)

# The wind's work must equal the energy that the flow gains and that friction takes.
snapshots = study.snapshots
equation = snapshots.equation
work = []
friction = []
for state in snapshots:
    fields = equation.fields(state)
    work.append(fd.assemble(equation.forcing() * fields.psi / equation.rossby * fd.dx))
    friction.append(fd.assemble(fields.omega**2 / equation.reynolds * fd.dx))
spent = snapshots.energy[-1] - snapshots.energy[0] + simpson(friction, x=snapshots.times)
print(f"The flow accounts for {spent / simpson(work, x=snapshots.times):.3f} of the wind's work")

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 4.5), layout="compressed")
figure.colorbar(fl.plot(equation.fields(snapshots.mean()).psi, left), label="mean psi")
figure.colorbar(fl.plot(snapshots.ftle[-1], right), label="FTLE, and its ridges")
fl.ridges(snapshots.ftle[-1]).plot(right)
figure.savefig("bay.png", dpi=100)
