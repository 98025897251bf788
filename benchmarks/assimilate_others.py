"""`assimilate` on three other flows: Kuramoto-Sivashinsky, a cylinder's wake and a periodic ocean.

Usage: assimilate_others.py [SEED [PART...]], where a part is ks, wake or layers. The truth is the
full model's, and it comes after the part of the run that gives the prior and the modes. Errors are
means over the second half of the analyses. The filter was designed on seed 0, and on no other.

The first part is DAPPER's experiment `KS.bocquet2019`, in which both sides get the same readings.
DAPPER runs in an environment of its own, which is made once in the temporary folder.
"""

import json
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

SEED = int(sys.argv[1]) if sys.argv[1:] else 101
PARTS = sys.argv[2:] or ["ks", "wake", "layers"]
sys.argv[1:] = []  # Firedrake would hand the arguments to PETSc.

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from pdes import KS  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import CylinderFlow, TwoLayer  # noqa: E402
from fem_lagrom.meshes import channel, torus  # noqa: E402

LENGTH = 32 * np.pi
GRID = LENGTH * np.arange(1, 129) / 128
WAKE_SENSORS = [(0.35, 0.22), (0.5, 0.15), (0.7, 0.25), (1.0, 0.18), (1.4, 0.23)]
# DAPPER also asks for Jupyter and a debugger, which it does not need here.
DAPPER_NEEDS = [
    "scipy", "numpy~=2.0", "matplotlib", "pyyaml", "ipython", "mpl-tools==0.4.1", "tqdm",
    "colorama", "tabulate~=0.8.3", "pathos", "dill==0.3.8", "patlib==0.3.7", "struct-tools==0.2.5",
    "threadpoolctl",
]  # fmt: skip


class ObservedKS(KS):
    """Kassam and Trefethen's start, with a sensor at each point of DAPPER's grid."""

    def initial_state(self):
        angle = self.x[0] / 16
        return {"u": fd.cos(angle) * (1 + fd.sin(angle))}

    def outputs(self, fields):
        return {f"u{k}": fl.probe(fields.u, [x]) for k, x in enumerate(GRID)}


class ObservedWake(CylinderFlow):
    """Five sensors measure the velocity across the channel."""

    def outputs(self, fields):
        return {f"v{k}": fl.probe(fields.u[1], point) for k, point in enumerate(WAKE_SENSORS)}


def full_run(name: str, equation: fl.Equation, times: np.ndarray, **settings) -> fl.Snapshots:
    """Return the full model's run, which is kept in the temporary folder."""
    path = Path(tempfile.gettempdir(), f"fem-lagrom-{name}.h5")
    if not path.exists():
        fl.FullOrderModel(equation, **settings).run(times).save(path)
    return fl.Snapshots.load(path, equation)


def columns(outputs: dict[str, np.ndarray]) -> np.ndarray:
    return np.stack(list(outputs.values()), axis=-1)


def late_size(errors: np.ndarray) -> float:
    """Return the mean over the second half of the times of the root mean square of (times, ...)."""
    late = errors[len(errors) // 2 :]
    return np.sqrt(np.mean(late.reshape(len(late), -1) ** 2, axis=1)).mean()


def verdict(analysis: fl.Analysis) -> str:
    print(analysis)
    return "it has doubts" if analysis.doubts else "it has no doubts"


def dapper_results(**arrays: np.ndarray) -> dict[str, tuple[float, list[float]]]:
    """Return the processor seconds of each of DAPPER's filters, and its error at each analysis."""
    environment = Path(tempfile.gettempdir(), "fem-lagrom-dapper")
    python = environment / "bin/python"
    if not python.exists():
        venv.create(environment, symlinks=True, with_pip=True)
    for wanted in (["--no-deps", "dapper==1.7.1"], DAPPER_NEEDS):
        subprocess.run([python, "-m", "pip", "install", "--quiet", *wanted], check=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "experiment.npz"), **arrays)
        script = Path(__file__).resolve().with_name("dapper_side.py")
        subprocess.run([python, script], cwd=folder, check=True)
        return json.loads(Path(folder, "results.json").read_text())


def kuramoto_sivashinsky(analyses: int = 400) -> None:
    equation = ObservedKS(fd.PeriodicIntervalMesh(128, LENGTH))
    times = 150.0 + np.arange(1100 + analyses)
    run = full_run(f"ks-{SEED}", equation, times, tolerance=1e-4, perturbation=1e-3, seed=SEED)
    values = columns(run.outputs)
    truth = values[-analyses:]
    readings = np.random.default_rng(SEED).normal(truth, 1.0)
    basis = fl.POD().fit(run[:1000], rank=80)
    # The fastest mode decays at a rate of 35. Left to itself, the model would take implicit steps.
    model = fl.galerkin(equation, basis, step=1 / 15, check=False)
    sensors = {"time": times[-analyses:], **dict(zip(model.output_names, readings.T, strict=True))}
    given = {"noise": 1.0, "prior": basis.project(run[:1000])}
    fl.assimilate(model, sensors={name: row[:3] for name, row in sensors.items()}, **given)

    theirs = dapper_results(truth=truth, readings=readings, prior=values[:1000])
    for name, (seconds, errors) in theirs.items():
        figure = f"error {late_size(np.array(errors)):.3f}; {1e3 * seconds / analyses:.1f} ms each"
        report(f"KS, DAPPER's {name}", figure)
    their_seconds, _ = theirs["LETKF with 16 members, from the truth"]
    for name, settings in {"the defaults": {}, "members=32": {"members": 32}}.items():
        clock = time.process_time()
        analysis = fl.assimilate(model, sensors=sensors, **given, **settings)
        seconds = time.process_time() - clock
        error = late_size(columns(model.outputs(analysis.mean, 0.0)) - truth)
        report(
            f"KS, ours with {name}, from the climate",
            f"error {error:.3f}; {1e3 * seconds / analyses:.1f} ms each, or "
            f"{their_seconds / seconds:.1f}x the LETKF with 16 members; {verdict(analysis)}",
        )


def velocities(flow: fl.Flow, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    particles = flow.release(points)
    return np.array([flow.velocity(particles, now) for now in times])


def report_velocity(title: str, analysis: fl.Analysis, truth: fl.Snapshots, points, prior) -> None:
    """Print the errors of the velocity at these points, as shares of what varies in the truth."""
    model = analysis.model
    times = analysis.times
    true = velocities(truth.flow(), points, times)
    size = late_size(true - true.mean(axis=0))
    particles = model.solve(prior[0], [0]).flow().release(points)

    def of_states(states: np.ndarray) -> np.ndarray:
        return np.array([model.solve(a, [0]).flow().velocity(particles, 0.0) for a in states])

    error = late_size(of_states(analysis.mean) - true)
    spreads = [of_states(members).std(axis=0, ddof=1) for members in analysis.members[9::10]]
    free = velocities(model.solve(prior.mean(axis=0), times).flow(), points, times)
    report(
        title,
        f"error {error / size:.1%}; with no observations {late_size(free - true) / size:.0%}; "
        f"spread over error {late_size(np.array(spreads)) / error:.2f}; {verdict(analysis)}",
    )


def wake() -> None:
    """The wake repeats itself, so the seed gives only the noise and the first time."""
    equation = ObservedWake(channel(coarse=True))
    run = full_run("wake", equation, np.linspace(6, 10, 201), step=0.0025)
    generator = np.random.default_rng(SEED)
    training = run[:51]
    truth = run[60 + int(generator.integers(40)) :][:100]
    outputs = truth.outputs
    points = generator.uniform([0.26, 0.0], [2.2, 0.41], (400, 2))
    basis = fl.POD().fit(training, rank=16)
    whole = fl.with_fields(equation, basis, fl.galerkin(equation, basis, check=False))
    trials = [
        ("8 modes", whole[:8], 0.05),
        ("16 modes", whole, 0.05),
        ("16 modes", whole, 0.005),
        ("16 modes with twice the true viscosity", whole.with_parameters(viscosity=2e-3), 0.05),
    ]
    for name, model, noise in trials:
        prior = basis.project(training)[:, : model.rank]
        sensors = {key: generator.normal(row, noise) for key, row in outputs.items()}
        sensors["time"] = truth.times
        analysis = fl.assimilate(model, sensors=sensors, noise=noise, prior=prior)
        report_velocity(f"The wake, {name}, noise {noise}", analysis, truth, points, prior)


def two_layers(interval: float = 0.1, reports: int = 100, noise: float = 0.01) -> None:
    """The meshes are those of the built-in case. The drifters float in the upper layer."""
    equation = TwoLayer(torus(10))
    times = np.append(np.linspace(30, 70, 201), 75 + interval * np.arange(4 * reports + 2) / 4)
    run = full_run(f"layers-{SEED}", equation, times, tolerance=1e-4, perturbation=0.1, seed=SEED)
    truth = run[201:]
    coarse = fl.coarsen(equation, torus(6))
    prior = coarse.basis.project(run[:201])
    generator = np.random.default_rng(SEED)
    starts, points = generator.uniform(0, 2 * np.pi, (2, 400, 2))
    length = interval * reports
    flow = truth.flow()
    tracks = fl.trajectories(flow, starts[:50], length, 75, every=interval, steps=8 * reports)
    for name in "xy":
        tracks[name].values[:] = generator.normal(tracks[name].values, noise)
    for count in (50, 15):
        drifters = tracks.isel(trajectory=slice(count))
        analysis = fl.assimilate(coarse, drifters=drifters, noise=noise, prior=prior)
        report_velocity(f"Two layers, {count} drifters", analysis, truth, points, prior)


for part in PARTS:
    {"ks": kuramoto_sivashinsky, "wake": wake, "layers": two_layers}[part]()
