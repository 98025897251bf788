"""Check a finished four-gyre study against an independent run's means.

Usage: four_gyre_check.py STUDY REFERENCE.npz, where the reference has psi[ix, iy] and ftle[ix, iy]
on the study's 129 x 257 grid.
"""

import csv
import sys
from pathlib import Path
from statistics import geometric_mean

import numpy as np

RANKS = (10, 15, 20)
study = Path(sys.argv[1])
ours, reference = np.load(study / "means.npz"), np.load(sys.argv[2])


def integral(field: np.ndarray) -> float:
    return float(np.trapezoid(np.trapezoid(field, ours["y"]), ours["x"]))


gap = ours["psi"] - reference["psi"]
ftle = integral(reference["ftle"]) / 2
checks = [
    ("mean energy", ours["energy"].mean(), 270, 390),
    ("squared gap of mean psi's odd part", integral((gap - gap[:, ::-1]) ** 2 / 4), 0, 0.06),
    ("basin mean of the FTLE", integral(ours["ftle"]) / 2, 0.85 * ftle, 1.15 * ftle),
]
with (study / "errors.csv").open(encoding="utf-8") as file:
    errors = {
        (row["regime"], row["basis"], row["alpha"], int(row["r"])): float(row["psi_error"] or "inf")
        for row in csv.DictReader(file)
    }
for regime in ("reconstructive", "predictive"):
    pairs = {r: (errors[regime, "l2", "", r], errors[regime, "alpha", "10000", r]) for r in RANKS}
    # An E-ROM that blew up would make the mean infinite, whatever the others do.
    gains = {r: plain / alpha for r, (plain, alpha) in pairs.items() if np.isfinite(plain)}
    mean = geometric_mean(gains.values()) if gains and min(gains.values()) > 0 else 0.0
    checks.append((f"E-ROM over alpha = 1e4, {regime}, at r = {list(gains)}", mean, 10, np.inf))
for name, value, low, high in checks:
    print(f"{name}: {value:.4g} (wanted {low:.4g} to {high:.4g})")
sys.exit(not all(low <= value <= high for _, value, low, high in checks))
