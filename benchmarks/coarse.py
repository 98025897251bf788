"""Forecasts of the four-gyre ocean's FTLE by coarse meshes, against the 150-mode recipe.

Usage: coarse.py [SEED...]. Each seed's full run gives a mean FTLE on [10, 30], and 25 later starts.
A score is the mean anomaly correlation of the FTLE over one horizon. A time is that of the velocity
alone. The recipe is timed in the code of the last release, in turn with each coarse model, so
this needs the repository's history.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

SEEDS, sys.argv[1:] = list(map(int, sys.argv[1:])) or [51, 52, 53, 54, 55], []

import numpy as np  # noqa: E402
from harness import RELEASE, released_source, report, timed  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402

HORIZON = 0.05
TOLERANCE = 1e-2
MESHES = [(4, 8, 3), (4, 8, 4), (4, 9, 4), (6, 12, 3), (8, 16, 3)]  # Cells along x and y; degree.
"""They were chosen on the seeds 31 and 32."""
RECIPE = """
import sys, timeit, numpy as np, fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin
equation = QuasiGeostrophic(basin(8, 16), degree=4)
run = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3).run(np.linspace(2, 4, 301))
basis = fl.POD(fl.EnergyProduct()).fit(run, 150)
plain = fl.galerkin(equation, basis, step=0.002, projection="energy")
model = fl.Regression().fit(plain, basis, run)
for request in sys.stdin:
    print(timeit.timeit(lambda: model.solve(model.initial, [0, 0.05]), number=10) / 10, flush=True)
"""

equation, ftle = QuasiGeostrophic(basin(8, 16), degree=4), fl.FTLE(HORIZON, steps=20, resolution=4)


def ocean(seed: int) -> tuple[np.ndarray, fl.Snapshots]:
    """The mean FTLE of the early part of a run, and the later snapshots."""
    path = Path(tempfile.gettempdir(), f"fem-lagrom-coarse-{seed}.h5")
    if not path.exists():
        times = np.append(np.linspace(10, 30, 101), np.linspace(30.4, 40, 25))
        full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3, seed=seed)
        full.run(times, ftle=ftle).save(path)
    run = fl.Snapshots.load(path, equation)
    return run[:101].mean_ftle().dat.data_ro, run[101:]


def score(coarse: fl.Coarsening, climate: np.ndarray, truth: fl.Snapshots) -> float:
    correlations = []
    for a, time, true in zip(coarse.basis.project(truth), truth.times, truth.ftle, strict=True):
        flow = fl.ReducedFlow(equation, coarse.basis, coarse.model.solve(a, [time]))
        fields = [field.dat.data_ro - climate for field in (ftle.compute(flow, time), true)]
        correlations.append(np.corrcoef(fields)[0, 1])
    return float(np.mean(correlations))


def seconds(coarse: fl.Coarsening, starts: np.ndarray) -> tuple[float, float, float]:
    """Time one forecast of the recipe, one of the coarse model, and one in an ensemble of 8."""
    recipe.stdin.write("\n")
    recipe.stdin.flush()
    rival, model, span = float(recipe.stdout.readline()), coarse.model, [0, HORIZON]
    _, alone = timed(lambda: [model.solve(a, span) for a in starts])
    _, together = timed(lambda: [model.ensemble(a, span, 8) for a in starts[::5]])
    return rival, alone / len(starts), together / len(starts[::5]) / 8


oceans, source = [ocean(seed) for seed in SEEDS], released_source()
options = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(source)}, "text": True}
pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
with subprocess.Popen([sys.executable, "-c", RECIPE], **options, **pipes) as recipe:
    for nx, ny, degree in MESHES:
        coarse = fl.coarsen(equation, basin(nx, ny), degree=degree, tolerance=TOLERANCE)
        scores, starts = (
            [score(coarse, *each) for each in oceans],
            coarse.basis.project(oceans[0][1]),
        )
        rounds = np.array([seconds(coarse, starts) for _ in range(8)])[1:]  # The first compiles.
        rival, alone, together = 1e3 * np.median(rounds, axis=0)
        report(
            f"A forecast on {nx} x {ny} cells of degree {degree}, against the recipe of {RELEASE}",
            f"score {np.median(scores):.3f} ({min(scores):.3f} to {max(scores):.3f}); "
            f"{np.median(rounds[:, 0] / rounds[:, 1]):.1f}x; {alone:.1f} ms against {rival:.1f}; "
            f"{together:.1f} ms in an ensemble",
        )
