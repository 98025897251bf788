"""Scores the recommended recipes on the 8 x 16 ocean, for the table of docs/closures.md.

Usage: recipes.py FOLDER SEED SEED...

The full run of each seed is kept in FOLDER. Whatever is fitted sees only the training window.
"""

import sys
from pathlib import Path

folder, seeds, sys.argv[1:] = Path(sys.argv[1]), list(map(int, sys.argv[2:])), []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402
from fem_lagrom.reduction.closures.training import memory_of  # noqa: E402

equation = QuasiGeostrophic(basin(8, 16), degree=4)
ftle, STEP, MEMBERS = fl.FTLE(0.05, steps=20, resolution=4), 1e-3, 8


def ocean(seed: int) -> tuple[fl.FullOrderModel, fl.Snapshots]:
    full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3, seed=seed)
    path = folder / f"seed-{seed}.h5"
    if not path.exists():
        full.run(np.linspace(10, 80, 701), ftle=ftle).save(path)
    return full, fl.Snapshots.load(path, equation)


def forecast(full: fl.FullOrderModel, snapshots: fl.Snapshots, coarse) -> dict[str, float]:
    """Train on [10, 40], and give the anomaly correlations of forecasts that start in (40, 50)."""
    training = snapshots.until(40)
    climate, dense = training.mean_ftle().dat.data_ro, full.refined(training, 4)
    starts = range(len(training), len(snapshots.until(50)) - 1)

    def correlation(flow_from) -> float:
        scores = []
        for k in starts:
            try:
                field = ftle.compute(flow_from(k), snapshots.times[k]).dat.data_ro
            except fl.InputError:  # It blew up.
                scores.append(0.0)
                continue
            scores.append(np.corrcoef(field - climate, snapshots.ftle.values[k] - climate)[0, 1])
        return np.mean(scores)

    def score(model: fl.ReducedModel, basis: fl.Basis) -> float:
        a = basis.project(snapshots)[:, : model.rank]
        runs = {k: model.solve(a[k], snapshots.times[k : k + 1]) for k in starts}
        return correlation(lambda k: fl.ReducedFlow(equation, basis, runs[k]))

    row = {"Frozen flow": correlation(lambda k: snapshots[k : k + 1].flow())}
    basis = fl.POD(fl.EnergyProduct()).fit(dense, 150)
    largest = fl.galerkin(equation, basis, step=STEP, projection="energy", check=False)
    for r in (50, 150):
        row[f"Regression, r = {r}"] = score(fl.Regression().fit(largest[:r], basis, dense), basis)
    return row | {"Coarse mesh": score(coarse.model, coarse.basis)}


def squared_distance(left: fd.Function, right: fd.Function) -> float:
    return fd.assemble((left - right) ** 2 * fd.dx)


def mean_psi(snapshots: fl.Snapshots) -> fd.Function:
    return equation.fields(snapshots.mean()).psi.copy(deepcopy=True)


def climate(snapshots: fl.Snapshots, model: fl.ReducedModel, basis: fl.Basis) -> dict[str, float]:
    """Judge a model on [10, 80], by the medians of an ensemble."""
    times, true, true_psi = snapshots.times, snapshots.energy, mean_psi(snapshots)
    runs = model.ensemble(basis.project(snapshots[0]), times, MEMBERS)

    def psi_error(run: fl.Trajectory) -> float:
        mean = basis.reconstruct(run.coefficients.mean(axis=0))
        return squared_distance(equation.fields(mean).psi, true_psi)

    def ftle_error(run: fl.Trajectory) -> float:
        flow = fl.ReducedFlow(equation, basis, run)
        fields = fl.Snapshots([ftle.compute(flow, t) for t in times], times)
        return squared_distance(fields.mean(), snapshots.mean_ftle())

    scores = {
        "memory": [memory_of(times, run.energy) for run in runs],
        "error in mean psi": [psi_error(run) for run in runs],
        "error in mean FTLE": [ftle_error(run) for run in runs[:3]],
        "energy's mean over the truth's": [run.energy.mean() / true.mean() for run in runs],
        "energy's deviation over the truth's": [run.energy.std() / true.std() for run in runs],
    }
    return {name: np.median(values) for name, values in scores.items()}


def column(seed: int, coarse, means: dict[int, fd.Function]) -> dict[str, float]:
    """All the scores of one seed. `means` holds the mean psi of every seed's full run."""
    full, snapshots = ocean(seed)
    training, others = snapshots.until(45), [mean for s, mean in means.items() if s != seed]
    basis = fl.POD().fit(training, 20)
    plain = fl.galerkin(equation, basis, step=STEP, projection="energy", check=False)
    model = fl.Stochastic().fit(plain, basis, training)
    long_runs = model.ensemble(model.initial, np.linspace(10, 360, 101), MEMBERS, seed=1)
    failures = sum(run.status != "finished" for run in long_runs)
    second_run = np.median([squared_distance(mean, means[seed]) for mean in others])
    groups = {
        "Full model": {"memory": memory_of(snapshots.times, snapshots.energy)},
        "Second full run": {"error in mean psi": second_run},
        "Training mean": {"error in mean psi": squared_distance(mean_psi(training), means[seed])},
        "Stochastic, r = 20": climate(snapshots, model, basis) | {"failures to t = 360": failures},
        "Coarse mesh": climate(snapshots, coarse.model, coarse.basis),
        "Forecast": forecast(full, snapshots, coarse),
    }
    return {f"{group} | {name}": v for group, row in groups.items() for name, v in row.items()}


if __name__ == "__main__":
    if len(set(seeds)) < 2:
        sys.exit("Give two or more seeds, since each is the second full run of the others.")
    coarse = fl.coarsen(equation, basin(4, 8), degree=4, tolerance=1e-2)
    means = {seed: mean_psi(ocean(seed)[1]) for seed in seeds}
    columns = [column(seed, coarse, means) for seed in seeds]
    print("| | Seed |", " | ".join(map(str, seeds)), "| Median |")
    for name in columns[0]:
        values = [each[name] for each in columns]
        print(f"| {name} |", " | ".join(f"{v:.3g}" for v in [*values, np.median(values)]), "|")
