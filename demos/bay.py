"""The whole ocean study on an irregular basin with an island, read from a Gmsh file."""

import sys

import matplotlib.pyplot as plt

import fem_lagrom as fl

small = {"degree": 1, "reynolds": 20, "rossby": 0.02, "start": 0.1, "stop": 0.5, "count": 11}
small |= {"r": 3, "bases": "alpha", "regimes": "predictive"}
study = fl.run_study("bay", "runs/bay", **small if "--small" in sys.argv else {})
print(study)

snapshots = study.snapshots
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 4.5), layout="compressed")
figure.colorbar(fl.plot(snapshots.equation.fields(snapshots.mean()).psi, left), label="mean psi")
figure.colorbar(fl.plot(snapshots.ftle[-1], right), label="FTLE, and its ridges")
fl.ridges(snapshots.ftle[-1]).plot(right)
figure.savefig("bay.png", dpi=100)
