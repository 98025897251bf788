"""Schaefer and Turek's case 2D-2, and a reduced model over 100 periods. It draws cylinder.png."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import CylinderFlow
from fem_lagrom.meshes import channel

DIAMETER, RANK = 0.1, 12


def upward_crossings(times: np.ndarray, signal: np.ndarray) -> np.ndarray:
    signal = signal - (signal.max() + signal.min()) / 2
    k = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    return times[k] - signal[k] * (times[k + 1] - times[k]) / (signal[k + 1] - signal[k])


equation = CylinderFlow(channel())
snapshots = fl.FullOrderModel(equation, step=0.002).run(np.linspace(6, 8, 201))
probe = fd.PointEvaluator(equation.mesh, [[0.4, 0.2]])


def cross_flow(states: list[fd.Function]) -> np.ndarray:
    return np.array([probe.evaluate(state.sub(0))[0, 1] for state in states])


full = cross_flow(list(snapshots))
frequency = 1 / np.diff(upward_crossings(snapshots.times, full)).mean()
print(
    f"{equation}\nStrouhal number {frequency * DIAMETER:.4f} (Schaefer and Turek: 0.295 to 0.305)"
)

basis = fl.POD().fit(snapshots.until(7), RANK)
rom = fl.galerkin(equation, basis)
run = rom.solve(rom.initial, 6 + np.arange(0, 102 / frequency, 0.005))
reduced = cross_flow([basis.offset]) + run.coefficients @ cross_flow(list(basis))
frequencies = 1 / np.diff(upward_crossings(run.times, reduced))
worst = np.abs(frequencies / frequency - 1).max()
print(f"r = {RANK}: over {len(frequencies)} periods, the worst is {worst:.3%} from that frequency")

figure, (early, drift) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
early.plot(snapshots.times, full, color="black", label="full")
early.plot(run.times[:400], reduced[:400], "--", color="#E69F00", label=f"r = {RANK}")
early.set(xlabel="time", ylabel="cross-flow at (0.4, 0.2)")
drift.plot(100 * (frequencies / frequency - 1), color="#E69F00")
drift.set(xlabel="period", ylabel="frequency error (%)")
figure.legend(loc="outside upper left", ncols=2, frameon=False)
figure.savefig("cylinder.png", dpi=100)
if not (0.295 <= frequency * DIAMETER <= 0.305 and len(frequencies) >= 100 and worst < 0.01):
    raise SystemExit("The validation failed.")
