"""Forecasts of the four-gyre ocean's FTLE from drifters, against a plain ensemble Kalman filter.

Usage: assimilate.py [SEED [PART...]], where a part is skill, plain, ridges or wind. The full
model's run from that seed gives the prior on [10, 40], then five true flows. In each, the drifters
report 160 times. A score is the anomaly correlation of the FTLE over one horizon, as the mean of 11
analyses. The filter was designed on seed 0, and on no other.
"""

import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

SEED = int(sys.argv[1]) if sys.argv[1:] else 101
PARTS = sys.argv[2:] or ["skill", "plain", "ridges", "wind"]
sys.argv[1:] = []  # Firedrake would hand the arguments to PETSc.

import numba  # noqa: E402
import numpy as np  # noqa: E402
import xarray  # noqa: E402
from harness import report  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402
from fem_lagrom.transport.curves.ridges import find_ridges, is_near  # noqa: E402
from fem_lagrom.transport.skill.probability import (  # noqa: E402
    describe_bin,
    reliability,
    worst_bin,
)

HORIZON = 0.05
INTERVAL = 0.005
NOISE = 0.002
REPORTS = 160
SCORED = np.arange(60, REPORTS + 1, 10)
STARTS = [42, 44, 46, 48, 50]
BOX = np.array([1.0, 2.0])
GRID = np.stack(np.meshgrid(np.linspace(0, 1, 49), np.linspace(0, 2, 97), indexing="ij"), axis=-1)
RUNS = 12  # The members of a forecast whose FTLE is computed.

equation = QuasiGeostrophic(basin(8, 16), degree=4)
ftle = fl.FTLE(HORIZON, steps=20, resolution=4)
coarse = fl.coarsen(equation, basin(6, 12), degree=3, tolerance=1e-2)


def kept(name: str) -> Path:
    return Path(tempfile.gettempdir(), f"fem-lagrom-drifters-{SEED}-{name}")


if not kept("run.h5").exists():
    full = fl.FullOrderModel(equation, tolerance=1e-3, perturbation=1e-3, seed=SEED)
    full.run(np.append(np.linspace(10, 40, 301), STARTS), ftle=ftle).save(kept("run.h5"))
long_run = fl.Snapshots.load(kept("run.h5"), equation)
prior = coarse.basis.project(long_run.until(40))
climate = long_run.until(40).mean_ftle().dat.data_ro


class Truth(NamedTuple):
    """The tracks of 100 drifters with their noise, and the scored states with their FTLE."""

    tracks: xarray.Dataset
    states: fl.Snapshots


@cache
def truth(start: int) -> Truth:
    if not kept(f"{start}.nc").exists():
        full = fl.FullOrderModel(equation, tolerance=1e-4)
        first = {"initial": long_run[np.searchsorted(long_run.times, start)], "start": start}
        full.run(start + INTERVAL * SCORED, ftle=ftle, **first).save(kept(f"{start}.h5"))
        flow = full.run(start + INTERVAL * np.arange(4 * REPORTS + 2) / 4, **first).flow()
        generator = np.random.default_rng([SEED, start])
        points = BOX * generator.uniform(size=(100, 2))
        length = INTERVAL * REPORTS
        tracks = fl.trajectories(flow, points, length, start, every=INTERVAL, steps=8 * REPORTS)
        for name in "xy":
            tracks[name].values[:] = generator.normal(tracks[name].values, NOISE)
        tracks.to_netcdf(kept(f"{start}.nc"))
    states = fl.Snapshots.load(kept(f"{start}.h5"), equation)
    return Truth(xarray.load_dataset(kept(f"{start}.nc")), states)


def ftle_of(run: fl.Trajectory):
    return ftle.compute(fl.ReducedFlow(equation, coarse.basis, run), run.times[0])


def correlation(fields: list, true) -> float:
    mean = np.mean([field.dat.data_ro for field in fields], axis=0)
    return np.corrcoef(mean - climate, true.dat.data_ro - climate)[0, 1]


def velocities(flow: fl.Flow, now: float) -> np.ndarray:
    """Return the velocity at every third point of the grid, away from the walls."""
    return flow.velocity(flow.release(GRID[1::3, 1::3].reshape(-1, 2)), now)


def summary(values, digits: int = 3) -> str:
    low, mean, high = (f"{each(values):.{digits}f}" for each in (np.min, np.mean, np.max))
    return f"{mean} ({low} to {high})"


@cache
def analyses(start: int, drifters: int) -> list[fl.Analysis]:
    """Assimilate up to each scored report in turn."""
    tracks = truth(start).tracks.isel(trajectory=slice(drifters))
    first, *later = (tracks.isel(obs=slice(last + 1)) for last in SCORED)
    found = [fl.assimilate(coarse, drifters=first, noise=NOISE, prior=prior)]
    for known in later:
        found.append(found[-1].update(drifters=known))
    return found


def scores(start: int, drifters: int) -> tuple[float, float, float]:
    """Score the best guess and the runs' mean FTLE, and give the velocity's spread over error."""
    states = truth(start).states
    correlations = []
    variances = []
    errors = []
    for k, (analysis, true) in enumerate(zip(analyses(start, drifters), states.ftle, strict=True)):
        now = analysis.times[-1]
        runs = analysis.forecast(until=now + HORIZON)
        fields = list(map(ftle_of, runs[:RUNS]))
        correlations.append([correlation(fields[:1], true), correlation(fields, true)])
        best, *members = (velocities(run.flow(), now) for run in runs)
        variances.append(np.var(members, axis=0, ddof=1))
        errors.append((best - velocities(states[k : k + 1].flow(), states.times[k])) ** 2)
    return *np.mean(correlations, axis=0), np.sqrt(np.mean(variances) / np.mean(errors))


def score_of_states(start: int, states: np.ndarray) -> float:
    runs = (coarse.model.solve(state, [0, HORIZON]) for state in states)
    pairs = zip(runs, truth(start).states.ftle, strict=True)
    return np.mean([correlation([ftle_of(run)], true) for run, true in pairs])


@numba.njit(fastmath=True)
def on_grid(frames: np.ndarray, share: float, place: complex) -> complex:
    """Interpolate three frames of u + i v linearly, at a `share` of their time and at x + i y."""
    indices = 2 * share, 48 * min(max(place.real, 0), 1), 48 * min(max(place.imag, 0), 2)
    k, i, j = min(int(indices[0]), 1), min(int(indices[1]), 47), min(int(indices[2]), 95)
    total = 0j
    for a in range(k, k + 2):
        for b in range(i, i + 2):
            weight = (1 - abs(indices[0] - a)) * (1 - abs(indices[1] - b))
            rise = frames[a, b, j + 1] - frames[a, b, j]
            total += weight * (frames[a, b, j] + (indices[2] - j) * rise)
    return total


@numba.njit(fastmath=True)
def advect(frames: np.ndarray, places: np.ndarray) -> None:
    """Move each member's drifters (members, n) through its frames, by eight midpoint steps."""
    step = INTERVAL / 8
    for member, drifter in np.ndindex(places.shape):
        place = places[member, drifter]
        for k in range(8):
            middle = place + step / 2 * on_grid(frames[member], k / 8, place)
            place += step * on_grid(frames[member], (k + 0.5) / 8, middle)
        places[member, drifter] = complex(min(max(place.real, 0), 1), min(max(place.imag, 0), 2))


@cache
def gridded_modes() -> np.ndarray:
    units = np.eye(coarse.model.rank)
    flows = (coarse.model.solve(unit, [0]).flow() for unit in units)
    particles = coarse.model.run([0]).flow().release(GRID.reshape(-1, 2))
    return np.array([flow.velocity(particles, 0.0).ravel() for flow in flows], np.float32)


def plain_filter(tracks: xarray.Dataset, members: int = 200) -> np.ndarray:
    """Return the means of a deterministic filter (Sakov and Oke, 2008) with no localisation.

    Its settings were tuned by hand: the model's noise is a tenth of the prior's spread, and the
    error of a fix is taken as three times the true one. Each member's velocity is put on a grid.
    """
    generator = np.random.default_rng(0)
    anomalies = (prior - prior.mean(axis=0)) / np.sqrt(len(prior))
    fixes = np.stack([tracks.x.values.T, tracks.y.values.T], axis=-1).reshape(REPORTS + 1, -1)
    states = prior.mean(axis=0) + generator.normal(size=(members, len(prior))) @ anomalies
    means = [states.mean(axis=0)]
    for before, after in zip(fixes[:-1], fixes[1:], strict=True):  # noqa: RUF007
        states += generator.normal(0, 0.1, (members, len(prior))) @ anomalies
        times = np.linspace(0, INTERVAL, 3)
        runs = np.array([coarse.model.solve(state, times).coefficients for state in states])
        frames = np.concatenate(runs).astype(np.float32) @ gridded_modes()
        places = generator.normal(before, NOISE, (members, len(before)))
        advect(frames.view(np.complex64).reshape(members, 3, *GRID.shape[:2]), places.view(complex))
        states = runs[:, -1].copy()
        spread = places - places.mean(axis=0)
        total = spread.T @ spread + (members - 1) * (3 * NOISE) ** 2 * np.eye(len(before))
        gain = np.linalg.solve(total, spread.T @ (states - states.mean(axis=0)))
        states += (after - places + spread / 2) @ gain
        means.append(states.mean(axis=0))
    return np.array(means)


def race(start: int) -> tuple[float, float, float]:
    """Return the plain filter's score, its processor seconds, and ours."""
    tracks = truth(start).tracks
    clock = time.process_time()
    means = plain_filter(tracks)
    halfway = time.process_time()
    fl.assimilate(coarse, drifters=tracks, noise=NOISE, prior=prior)
    seconds = halfway - clock, time.process_time() - halfway
    return score_of_states(start, means[SCORED]), *seconds


def ridge_outcomes(start: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities of a ridge at scored report k, and where the true flow has one."""
    forecast = analyses(start, 100)[k].forecast_ftle(fl.FTLE(HORIZON, steps=20, resolution=5))
    true = fl.LagrangianField(truth(start).states.ftle[k])
    ridges = find_ridges(true.surface, true.trusted_values)
    return forecast.ridge_probability.values, is_near(fl.LagrangianField(forecast).surface, ridges)


if "skill" in PARTS:
    exact = [score_of_states(start, coarse.basis.project(truth(start).states)) for start in STARTS]
    report("The coarse model's score from the true state", summary(exact))
    for count in (100, 30):
        best, mean, ratio = np.transpose([scores(start, count) for start in STARTS])
        report(f"The score from {count} drifters, of the best guess", summary(best))
        report(f"The same, of the mean FTLE of {RUNS} runs", summary(mean))
        report("The same, spread over error in the velocity", summary(ratio, 2))
        doubts = [each.doubts for start in STARTS for each in analyses(start, count)]
        report("The same, analyses with a doubt", f"{sum(map(bool, doubts))} of {len(doubts)}")

if "plain" in PARTS:
    gridded_modes()
    advect(np.zeros((1, 3, *GRID.shape[:2]), np.complex64), np.zeros((1, 1), complex))
    analyses(STARTS[0], 100)  # Both sides have now loaded their kernels.
    plain, theirs, ours = np.transpose([race(start) for start in STARTS])
    report("The plain filter's score from 100 drifters", summary(plain))
    report(
        "Speed over the plain filter",
        f"{summary(theirs / ours, 1)}: {ours.mean():.1f} s against {theirs.mean():.1f} s",
    )

if "ridges" in PARTS:
    outcomes = [ridge_outcomes(start, k) for start in STARTS for k in (5, 10)]
    table = reliability(*map(np.concatenate, zip(*outcomes, strict=True)))
    report("The worst well-filled bin of ridge probabilities", describe_bin(worst_bin(table)))

if "wind" in PARTS:
    errors = []
    spreads = []
    doubted = 0
    for start, guess in zip(STARTS, [1.3, 0.7] * 3, strict=False):
        given = {"drifters": truth(start).tracks, "noise": NOISE, "prior": prior}
        model = coarse.model.with_parameters(wind=guess)
        analysis = fl.assimilate(model, **given, parameters={"wind": (0.5, 2)})
        errors.append(100 * abs(analysis.parameters["wind"][-1] - 1))
        spreads.append(100 * analysis.parameter_spreads["wind"][-1])
        doubted += bool(analysis.doubts)
    report(
        "The error of the wind's strength in %, started 30% off",
        f"{summary(errors, 1)}; the stated deviation is {summary(spreads, 1)}",
    )
    report("The same, in each flow", ", ".join(f"{error:.1f}" for error in errors))
    report("Those analyses with a doubt", f"{doubted} of {len(STARTS)}")
