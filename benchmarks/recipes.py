"""The two recommended recipes on runs of the 8 x 16 ocean: recipes.py FOLDER SEED...

Each seed's run is kept in FOLDER. Only its training windows are seen by anything that is fitted.
"""

import sys
from pathlib import Path

folder, seeds, sys.argv[1:] = Path(sys.argv[1]), list(map(int, sys.argv[2:])), []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402

equation = QuasiGeostrophic(basin(8, 16), degree=4)
ftle, STEP, MEMBERS = fl.FTLE(0.05, steps=20, resolution=4), 1e-3, 8


def ocean(seed: int) -> tuple[fl.FullOrderModel, fl.Snapshots]:
    full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3, seed=seed)
    path = folder / f"seed-{seed}.h5"
    if not path.exists():
        full.run(np.linspace(10, 80, 701), ftle=ftle).save(path)
    return full, fl.Snapshots.load(path, equation)


def forecast(full: fl.FullOrderModel, snapshots: fl.Snapshots) -> dict[str, float]:
    """Trained on [10, 40], and started from each snapshot in (40, 50)."""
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

    row = {"frozen": correlation(lambda k: snapshots[k : k + 1].flow())}
    basis = fl.POD(fl.EnergyProduct()).fit(dense, 150)
    largest, a = (
        fl.galerkin(equation, basis, step=STEP, projection="energy"),
        basis.project(snapshots),
    )
    for r in (50, 150):
        model = fl.Regression().fit(largest[:r], basis, dense)
        runs = {k: model.solve(a[k, :r], snapshots.times[k : k + 1]) for k in starts}
        row[f"r = {r}"] = correlation(lambda k, runs=runs: fl.ReducedFlow(equation, basis, runs[k]))
    return row


def squared_distance(left: fd.Function, right: fd.Function) -> float:
    return fd.assemble((left - right) ** 2 * fd.dx)


def climate(snapshots: fl.Snapshots, r: int) -> dict[str, float]:
    """Trained on [10, 45], and judged on [10, 80] by the medians of an ensemble."""
    training, psi = snapshots.until(45), equation.fields(snapshots.mean()).psi
    basis = fl.POD().fit(training, r)
    plain = fl.galerkin(equation, basis, step=STEP, projection="energy")
    model = fl.Stochastic().fit(plain, basis, training)
    runs = model.ensemble(model.initial, snapshots.times, MEMBERS)
    scores = []
    for run in runs:
        mean = equation.fields(basis.reconstruct(run.coefficients.mean(axis=0))).psi
        energies = (
            run.energy.mean() / snapshots.energy.mean(),
            run.energy.std() / snapshots.energy.std(),
        )
        scores.append([squared_distance(mean, psi), *np.subtract(energies, 1)])
    row = dict(zip(("psi", "energy", "deviation"), np.median(scores, axis=0), strict=True))
    errors = []
    for run in runs[:3]:
        flow = fl.ReducedFlow(equation, basis, run)
        fields = fl.Snapshots([ftle.compute(flow, t) for t in run.times], run.times)
        errors.append(squared_distance(fields.mean(), snapshots.mean_ftle()))
    long_runs = model.ensemble(model.initial, np.linspace(10, 360, 101), MEMBERS, seed=1)
    row |= {"ftle": np.median(errors), "blew up": sum(bool(run.blow_up_time) for run in long_runs)}
    return row | {
        "training mean's psi": squared_distance(equation.fields(training.mean()).psi, psi)
    }


def show(title: str, row: dict[str, float]) -> None:
    print(
        f"{title}: " + ", ".join(f"{name} {value:.3g}" for name, value in row.items()), flush=True
    )


if __name__ == "__main__":
    tables: dict[str, list[dict[str, float]]] = {}
    for seed in seeds:
        full, snapshots = ocean(seed)
        rows = {"Forecast's anomaly correlation": forecast(full, snapshots)}
        rows |= {f"Climate, r = {r}": climate(snapshots, r) for r in (20, 10)}
        for title, row in rows.items():
            show(f"Seed {seed}. {title}", row)
            tables.setdefault(title, []).append(row)
    for title, table in tables.items():
        show(f"Median. {title}", {key: np.median([row[key] for row in table]) for key in table[0]})
