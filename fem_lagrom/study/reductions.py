"""The reduced half of a study: every basis, r and closure, each saved as soon as it is scored."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.closures.closure import fit_on_arrays
from fem_lagrom.closures.training import Training
from fem_lagrom.core.checks import InputError
from fem_lagrom.core.times import Progress
from fem_lagrom.full.snapshots import Snapshots
from fem_lagrom.online.model import ReducedModel, Trajectory
from fem_lagrom.reduction.alpha import AlphaChoice, choose_alpha
from fem_lagrom.study.folder import Folder
from fem_lagrom.study.judge import BasisJudge, Judge
from fem_lagrom.study.recipes import CLOSURES, fit_basis, galerkin_models
from fem_lagrom.study.results import BasisKey, Results, Score
from fem_lagrom.study.scores import ScoreStore, Stored, plain
from fem_lagrom.study.spreading import spread


class Job(NamedTuple):
    closure: str
    r: int


class Reductions:
    def __init__(self, judge: Judge, folder: Folder, results: Results, progress: Progress) -> None:
        self._judge, self._results, self._progress = judge, results, progress
        self._case, self._comm, self._folder = judge.problem.case, judge.problem.comm, folder.path
        self._settings, self._stamp = self._case.models, self._case.model_dump_json()
        self._store = ScoreStore(folder, self._case, self._comm)
        settings = self._settings
        self._jobs = [Job(closure, r) for closure in settings.closures for r in sorted(settings.r)]
        bases = sum(len(settings.alpha) if name == "alpha" else 1 for name in settings.bases)
        self._total = len(settings.regimes) * bases * len(self._jobs)

    def run(self) -> None:
        for regime, end in self._results.training_ends.items():
            training = self._judge.snapshots.until(end)
            row = {"regime": regime, "yardstick": "training mean"}
            self._results.yardsticks.append(plain(row | self._judge.training_mean(training)))
            for key in self._keys(regime, training):
                try:
                    self._reduce(key, training)
                except InputError as error:
                    # Only the data could show this, and the other bases are still worth having.
                    self._results.notes.append(
                        f"The {regime} {key.label} basis is left out. {error}"
                    )
        row = {"regime": "", "yardstick": "sampling noise"}
        self._results.yardsticks.append(plain(row | self._judge.sampling_noise()))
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

    def _choose(self, regime: str, training: Snapshots) -> AlphaChoice:
        name, settings = f"{regime}-validation", self._settings
        if known := self._store.recall(name, settings.r):
            choice = AlphaChoice(**known.row)
        else:
            choice = choose_alpha(
                training,
                settings.r,
                subtract_mean=settings.subtract_mean,
                step=settings.step,
                seed=self._case.seed,
            )
            self._store.remember(name, settings.r, Stored(asdict(choice), {}))
        self._results.choices[regime] = choice
        return choice

    def _reduce(self, key: BasisKey, training: Snapshots) -> None:
        basis = fit_basis(key, training, max(self._settings.r), self._case)
        if len(basis) < max(self._settings.r):
            self._results.notes.append(
                f"The {key.regime} {key.label} basis has only {len(basis)} modes above round-off, "
                "so larger r are left out."
            )
        self._describe(key, basis)
        basis.save(self._folder / "bases" / f"{key.name}.h5", case=self._stamp)
        names = {
            job: f"{key.name}-{job.closure}-r{job.r}" for job in self._jobs if job.r <= len(basis)
        }
        known = {job: self._recall(name, key) for job, name in names.items()}
        for job, model, stored in self._scored(basis, training, [j for j in names if not known[j]]):
            if self._comm.rank == 0:
                model.save(self._folder / "models" / f"{names[job]}.h5", case=self._stamp)
            self._store.remember(names[job], key.alpha, stored)
            known[job] = stored
            done = len(self._results.scores) + sum(map(bool, known.values()))
            self._progress(done / self._total)
        for job, found in known.items():
            if found:
                choice = None if key.alpha is None else "auto" if key.automatic else "given"
                labels = {"regime": key.regime, "basis": key.basis, "alpha": key.alpha}
                labels |= {"closure": job.closure, "r": job.r, "alpha_choice": choice}
                row = found.row | labels | {"flag": self._judge.flag(found.row)}
                self._results.scores.append(Score(key, row, found.arrays))

    def _recall(self, name: str, key: BasisKey) -> Stored | None:
        stored = self._store.recall(name, key.alpha)
        has_model = self._comm.bcast((self._folder / "models" / f"{name}.h5").exists())
        return stored if has_model else None

    def _describe(self, key: BasisKey, basis: Basis) -> None:
        """Keep the spectrum, and pictures of the first mode and of those that end a model."""
        if key.basis != "random":
            self._results.spectra[key] = basis.eigenvalues / basis.eigenvalues.sum()
        if key.regime == self._settings.regimes[0]:
            ranks = sorted(r for r in self._settings.r if r <= len(basis))
            tens = [r for r in ranks if r % 10 == 0]
            origin = self._judge.picture(np.zeros_like(basis.span.offset))
            self._results.modes[key] = {
                k: self._judge.picture(basis.span.modes[k - 1]) - origin
                for k in [1, *(tens if len(tens) >= 3 else ranks)[:3]]
            }

    def _scored(
        self, basis: Basis, training: Snapshots, jobs: list[Job]
    ) -> Iterator[tuple[Job, ReducedModel, Stored]]:
        if not jobs:
            return
        settings, seed, times = self._settings, self._case.seed, self._judge.snapshots.times
        ranks = {job.r for job in jobs}
        models = galerkin_models(self._judge.equation, basis, ranks, settings, self._results.notes)
        jobs = [job for job in jobs if job.r in models]
        judge = BasisJudge(self._judge, basis, training)
        data = Training(basis, training) if any(job.closure != "none" for job in jobs) else None

        def integrate(job: Job) -> tuple[list[Trajectory], float]:
            model = models[job.r]
            if data and job.closure != "none":
                model = fit_on_arrays(CLOSURES[job.closure](seed=seed), model, data)
            model.solve(model.initial, times[:2])  # So that the timing leaves out any compiling.
            clock = time.thread_time()
            runs = [model.solve(model.initial, times)]
            seconds = time.thread_time() - clock
            if settings.ensemble > 1:
                runs = model.ensemble(model.initial, times, settings.ensemble, seed=seed)
            return runs, seconds

        for job, (runs, seconds) in zip(jobs, spread(self._comm, integrate, jobs), strict=True):
            row, arrays = judge.score(runs, seconds)
            pictures = {name: array.astype(np.float32) for name, array in arrays.items()}
            yield job, runs[0].model, Stored(plain(row), pictures)
