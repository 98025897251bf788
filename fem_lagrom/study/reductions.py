"""The reduced half of a study: every basis, r and closure, each saved as soon as it is scored."""

import json
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fem_lagrom import bases, closures
from fem_lagrom.closures.training import Training
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import reading, writing
from fem_lagrom.core.threads import thread_count, thread_map
from fem_lagrom.core.times import Progress
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.online.model import ReducedModel, Trajectory
from fem_lagrom.reduction.alpha import AlphaChoice, choose_alpha
from fem_lagrom.reduction.projection import galerkin
from fem_lagrom.study.folder import on_root
from fem_lagrom.study.judge import BasisJudge, Judge
from fem_lagrom.study.results import BasisKey, Results, Score

Job = tuple[str, int]  # A closure and an r.

_PRODUCTS: dict[str, Callable[[], bases.InnerProduct]] = {
    "l2": bases.L2Product,
    "lambda": bases.LambdaProduct,
    "h1": bases.H1Product,
    "energy": bases.EnergyProduct,
}
_CLOSURES: dict[str, Callable[..., closures.Closure]] = {
    "eddy-viscosity": closures.EddyViscosity,
    "data-driven": closures.DataDrivenCorrection,
    "calibration": closures.Calibration,
}


def _spread(comm: Any, work: Callable[[Job], Any], jobs: list[Job]) -> Iterator[Any]:
    """`map` over all threads of all ranks; every rank gets every result."""
    if comm.size == 1:
        yield from thread_map(work, jobs)
        return
    batch = comm.size * comm.bcast(thread_count())
    for first in range(0, len(jobs), batch):
        part = jobs[first : first + batch]
        done = comm.allgather(list(thread_map(work, part[comm.rank :: comm.size])))
        yield from (done[k % comm.size][k // comm.size] for k in range(len(part)))


def _plain(row: dict[str, Any]) -> dict[str, Any]:
    """With None for every number that does not exist."""
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}


class Reductions:
    def __init__(self, judge: Judge, folder: Path, results: Results, progress: Progress) -> None:
        self._judge, self._folder, self._results, self._progress = judge, folder, results, progress
        self._case, self._comm = judge.problem.case, judge.problem.comm
        self._settings, self._stamp = self._case.models, self._case.model_dump_json()
        self._jobs = [
            (name, r) for name in self._settings.closures for r in sorted(self._settings.r)
        ]
        per_regime = sum(
            len(self._settings.alpha) if b == "alpha" else 1 for b in self._settings.bases
        )
        self._total = len(self._settings.regimes) * per_regime * len(self._jobs)

    def run(self) -> None:
        for regime, end in self._results.training_ends.items():
            training = self._judge.snapshots.until(end)
            row = {"regime": regime, "yardstick": "training mean"}
            self._results.yardsticks.append(_plain(row | self._judge.training_mean(training)))
            for key in self._keys(regime, training):
                self._reduce(key, training)
        row = {"regime": "", "yardstick": "sampling noise"}
        self._results.yardsticks.append(_plain(row | self._judge.sampling_noise()))
        self._progress(1.0)

    def _keys(self, regime: str, training: Snapshots) -> Iterator[BasisKey]:
        for name in self._settings.bases:
            for alpha in self._settings.alpha if name == "alpha" else [None]:
                if alpha != "auto":
                    yield BasisKey(regime, name, alpha)
                elif (chosen := self._choose(regime, training).alpha) is not None:
                    yield BasisKey(regime, name, chosen, automatic=True)
                else:
                    self._results.notes.append(
                        f"In the {regime} regime no alpha was stable in validation, so none was "
                        "chosen. Try a larger r, a shorter models.step or a closure."
                    )

    def _recall(
        self, name: str, depends: Any
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        path = self._folder / "scores" / f"{name}.h5"

        def read() -> Any:
            if path.exists():
                with reading(path, "score") as file:
                    if file.attrs["settings"] == self._signature(depends):
                        return json.loads(file.attrs["row"]), {key: file[key][()] for key in file}

        return on_root(self._comm, read)

    def _remember(
        self, name: str, depends: Any, row: dict[str, Any], arrays: dict[str, np.ndarray]
    ) -> None:
        if self._comm.rank == 0:
            with writing(self._folder / "scores" / f"{name}.h5", "score", self._stamp) as file:
                file.attrs.update(settings=self._signature(depends), row=json.dumps(row))
                file.update(arrays)

    def _signature(self, depends: Any) -> str:
        shared = self._settings.model_dump(exclude={"bases", "alpha", "r", "closures", "regimes"})
        return json.dumps([shared, max(self._settings.r), depends])

    def _choose(self, regime: str, training: Snapshots) -> AlphaChoice:
        name, settings = f"{regime}-validation", self._settings
        if known := self._recall(name, settings.r):
            choice = AlphaChoice(**known[0])
        else:
            choice = choose_alpha(
                training,
                settings.r,
                subtract_mean=settings.subtract_mean,
                step=settings.step,
                seed=self._case.seed,
            )
            self._remember(name, settings.r, asdict(choice), {})
        self._results.choices[regime] = choice
        return choice

    def _fit_basis(self, key: BasisKey, training: Snapshots) -> bases.Basis:
        centre, rank = self._settings.subtract_mean, max(self._settings.r)
        if key.basis == "random":
            method: Any = bases.RandomMixtures(self._case.seed, subtract_mean=centre)
        else:
            product = _PRODUCTS[key.basis]() if key.alpha is None else bases.AlphaProduct(key.alpha)
            method = bases.POD(product, subtract_mean=centre)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            basis = method.fit(training, rank)
        if len(basis) < rank:
            self._results.notes.append(
                f"The {key.regime} {key.label} basis has only {len(basis)} modes above round-off, "
                "so larger r are left out."
            )
        return basis

    def _reduce(self, key: BasisKey, training: Snapshots) -> None:
        try:
            basis = self._fit_basis(key, training)
        except InputError as error:
            # Only the data could show this, and the other bases are still worth having.
            self._results.notes.append(f"The {key.regime} {key.label} basis is left out. {error}")
            return
        self._describe(key, basis)
        names = {
            job: f"{key.name}-{job[0]}-r{job[1]}" for job in self._jobs if job[1] <= len(basis)
        }
        known = {job: self._recall(name, key.alpha) for job, name in names.items()}
        basis.save(self._folder / "bases" / f"{key.name}.h5", case=self._stamp)
        for job, name in names.items():
            if not self._comm.bcast((self._folder / "models" / f"{name}.h5").exists()):
                known[job] = None
        fresh = self._scored(basis, training, [job for job in names if not known[job]])
        for job, name in names.items():
            if found := known[job]:
                row, arrays = found
            else:
                model, row, arrays = next(fresh)
                if self._comm.rank == 0:
                    model.save(self._folder / "models" / f"{name}.h5", case=self._stamp)
                self._remember(name, key.alpha, row, arrays)
            choice = None if key.alpha is None else "auto" if key.automatic else "given"
            row |= {"regime": key.regime, "basis": key.basis, "alpha": key.alpha}
            row |= {"closure": job[0], "r": job[1], "alpha_choice": choice}
            self._results.scores.append(Score(key, row, arrays))
            self._progress(len(self._results.scores) / self._total)

    def _describe(self, key: BasisKey, basis: bases.Basis) -> None:
        """Keep the spectrum, and pictures of the first mode and of those that end a model."""
        if key.basis != "random":
            self._results.spectra[key] = basis.eigenvalues / basis.eigenvalues.sum()
        if key.regime == self._settings.regimes[0]:
            ranks = sorted(r for r in self._settings.r if r <= len(basis))
            tens = [r for r in ranks if r % 10 == 0]
            origin = self._judge.picture(np.zeros_like(basis._offset))
            self._results.modes[key] = {
                k: self._judge.picture(basis._modes[k - 1]) - origin
                for k in [1, *(tens if len(tens) >= 3 else ranks)[:3]]
            }

    def _scored(self, basis: bases.Basis, training: Snapshots, jobs: list[Job]) -> Iterator[Any]:
        """A model, its row and its arrays for each job. Nothing is done until one is asked for."""
        settings, seed, times = self._settings, self._case.seed, self._judge.snapshots.times
        largest = galerkin(self._judge.equation, basis, step=settings.step)
        largest.solve(largest.initial, times[:2])  # So that no run's time includes compiling.
        judge = BasisJudge(self._judge, basis, training)
        data = Training(basis, training) if any(name != "none" for name, _ in jobs) else None

        def integrate(job: Job) -> tuple[list[Trajectory], float]:
            model: ReducedModel = largest[: job[1]]
            if data and job[0] != "none":
                model = _CLOSURES[job[0]](seed=seed)._fit(model, data)
            clock = time.thread_time()
            runs = [model.solve(model.initial, times)]
            seconds = time.thread_time() - clock
            if settings.ensemble > 1:
                runs = model.ensemble(model.initial, times, settings.ensemble, seed=seed)
            return runs, seconds

        for runs, seconds in _spread(self._comm, integrate, jobs):
            row, arrays = judge.score(runs, seconds)
            yield runs[0].model, _plain(row), {k: v.astype(np.float32) for k, v in arrays.items()}
