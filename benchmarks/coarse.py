"""Forecasts of the four-gyre ocean's FTLE by coarse meshes, against 150 POD modes.

Usage: coarse.py [SEED...]. Each seed's full run trains the modes on [10, 40], and gives 25 later
starts. A score is the mean anomaly correlation of the FTLE over one horizon. A time is that of the
velocity alone. The modes and each coarse model are timed in turn.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

SEEDS = list(map(int, sys.argv[1:])) or [51, 52, 53, 54, 55]
sys.argv[1:] = []  # Firedrake would hand the arguments to PETSc.

import numpy as np  # noqa: E402
from harness import report, timed  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402

HORIZON = 0.05
TOLERANCE = 1e-2
MODES = 150
MEMBERS = 8
TRAINING_TIMES = np.linspace(10, 40, 301)
STARTS = np.linspace(40.4, 50, 25)
MESHES = [(4, 8, 3), (4, 8, 4), (4, 9, 4), (6, 12, 3), (8, 16, 3)]  # Cells along x and y; degree.
"""They were chosen on the seeds 31 and 32."""

equation = QuasiGeostrophic(basin(8, 16), degree=4)
ftle = fl.FTLE(HORIZON, steps=20, resolution=4)


class Ocean(NamedTuple):
    """One full run: its mean FTLE in training, its later snapshots, and the modes' model."""

    climate: np.ndarray
    truth: fl.Snapshots
    model: fl.ReducedModel
    basis: fl.Basis


def ocean(seed: int) -> Ocean:
    """The model follows the manual's recipe for forecasts. The full run is kept for next time."""
    full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3, seed=seed)
    path = Path(tempfile.gettempdir(), f"fem-lagrom-ocean-{seed}.h5")
    if not path.exists():
        full.run(np.append(TRAINING_TIMES, STARTS), ftle=ftle).save(path)
    run = fl.Snapshots.load(path, equation)
    training = run[: len(TRAINING_TIMES)]
    dense = full.refined(training, 4)
    basis = fl.POD(fl.EnergyProduct()).fit(dense, MODES)
    plain = fl.galerkin(equation, basis, step=0.002, projection="energy", check=False)
    model = fl.Regression().fit(plain, basis, dense)
    return Ocean(training.mean_ftle().dat.data_ro, run[len(training) :], model, basis)


def score(flows: list[fl.Flow], run: Ocean) -> float:
    correlations = []
    for flow, time, true in zip(flows, run.truth.times, run.truth.ftle, strict=True):
        fields = [field.dat.data_ro - run.climate for field in (ftle.compute(flow, time), true)]
        correlations.append(np.corrcoef(fields)[0, 1])
    return float(np.mean(correlations))


def model_score(model: fl.ReducedModel, basis: fl.Basis, run: Ocean) -> float:
    starts = zip(basis.project(run.truth), run.truth.times, strict=True)
    return score([fl.ReducedFlow(equation, basis, model.solve(a, [t])) for a, t in starts], run)


def frozen_score(run: Ocean) -> float:
    return score([run.truth[k : k + 1].flow() for k in range(len(run.truth))], run)


def milliseconds(model: fl.ReducedModel, starts: np.ndarray) -> tuple[float, float]:
    """The time of one forecast alone, and of one in an ensemble."""
    span = [0, HORIZON]
    _, alone = timed(lambda: [model.solve(a, span) for a in starts])
    _, together = timed(lambda: [model.ensemble(a, span, MEMBERS) for a in starts[::5]])
    return 1e3 * alone / len(starts), 1e3 * together / len(starts[::5]) / MEMBERS


def summary(scores: list[float]) -> str:
    return f"score {np.median(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"


oceans = [ocean(seed) for seed in SEEDS]
first = oceans[0]
modal_starts = first.basis.project(first.truth)
modal_times = []
for nx, ny, degree in MESHES:
    coarse = fl.coarsen(equation, basin(nx, ny), degree=degree, tolerance=TOLERANCE)
    scores = [model_score(coarse.model, coarse.basis, run) for run in oceans]
    sides = [(first.model, modal_starts), (coarse.model, coarse.basis.project(first.truth))]
    rounds = np.array([[milliseconds(*side) for side in sides] for _ in range(8)])
    modal, on_mesh = rounds[1:].swapaxes(0, 1)  # The first round compiles.
    modal_times.extend(modal)
    alone, together = np.median(on_mesh, axis=0)
    report(
        f"A forecast on {nx} x {ny} cells of degree {degree}",
        f"{summary(scores)}; {alone:.1f} ms; {together:.1f} ms in an ensemble; "
        f"{np.median(modal[:, 0] / on_mesh[:, 0]):.1f}x the speed of the modes",
    )

scores = [model_score(run.model, run.basis, run) for run in oceans]
alone, together = np.median(modal_times, axis=0)
report(
    f"A forecast by {MODES} POD modes",
    f"{summary(scores)}; {alone:.1f} ms; {together:.1f} ms in an ensemble",
)
report("The frozen flow", summary([frozen_score(run) for run in oceans]))
