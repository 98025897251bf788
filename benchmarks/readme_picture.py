"""Draw four_gyre.png, the README's picture. Usage: readme_picture.py runs/four-gyre-quick."""

import sys
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
from stored import Study

import fem_lagrom as fl

folder, snapshots = Path(sys.argv[1]), Study(sys.argv[1]).snapshots
means = np.load(folder / "means.npz")
fields = {"Full model": means["psi"]}
for title, name in (("E-ROM", "l2"), (r"$\alpha$-ROM", "alpha-10000")):
    with h5py.File(folder / f"scores/predictive-{name}-none-r20.h5") as file:
        fields[f"{title}, 20 modes"] = file["mean"][()]

figure, row = plt.subplots(1, 4, figsize=(9, 3.6), layout="compressed", sharey=True)
figure.colorbar(fl.plot(snapshots.ftle[286], row[0]), label="FTLE")
row[0].set_title(f"FTLE at t = {snapshots.times[286]:g}", fontsize=11)
for axes, (title, psi) in zip(row[1:], fields.items(), strict=True):
    artist = axes.pcolormesh(means["x"], means["y"], psi.T, cmap="RdBu_r", vmin=-2.5, vmax=2.5)
    axes.set(xlabel="x", aspect="equal")
    axes.set_title(title, fontsize=11)
figure.colorbar(artist, label="mean streamfunction", extend="both")
figure.savefig("four_gyre.png", dpi=100)
