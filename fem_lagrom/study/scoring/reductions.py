"""Fits every basis of a study, builds its reduced models, and has `judge.py` score them.

Each result is saved as soon as it is scored, so that a study can resume.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import parallel_map
from fem_lagrom.core.times import Progress
from fem_lagrom.models.model import ReducedModel, Trajectory
from fem_lagrom.reduction.alpha import AlphaChoice, choose_alpha
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.closures.closure import fit_on_arrays
from fem_lagrom.reduction.closures.training import Training
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.folder.ownership import FileInTheWayError
from fem_lagrom.study.folder.store import Origin, Store
from fem_lagrom.study.folder.stored_models import (
    coarse_settings,
    holds_model,
    save_model,
    set_aside_orphans,
    stored_basis,
)
from fem_lagrom.study.folder.stored_scores import ScoreFile, Stored, plain
from fem_lagrom.study.recipes import (
    closure_named,
    fit_basis,
    galerkin_models,
    inferred_models,
    starting_at,
)
from fem_lagrom.study.results import BasisKey, ModelKey, Results, Score
from fem_lagrom.study.scoring.judge import BasisJudge, Judge, pod_choices

Jobs = dict[ModelKey, bool]
"""For each model, whether it is scored over the whole run. The others only make forecasts."""


def _stored(row: dict[str, Any], fields: dict[str, np.ndarray]) -> Stored:
    return Stored(plain(row), {name: field.astype(np.float32) for name, field in fields.items()})


class Reductions:
    """The stage of a study that goes from the snapshots to the scored models."""

    def __init__(self, judge: Judge, store: Store, results: Results, progress: Progress) -> None:
        self._judge = judge
        self._results = results
        self._progress = progress
        self._case = store.case
        self._comm = store.comm
        self._store = store
        self._settings = settings = self._case.models
        self._choices = list(product(settings.projections, settings.closures, sorted(settings.r)))
        bases = sum(len(settings.alpha) if name == "alpha" else 1 for name in settings.bases)
        self._total = len(settings.regimes) * bases * len(self._choices) + len(settings.extra)

    def run(self) -> None:
        for regime, end in self._results.training_ends.items():
            training = self._judge.snapshots.until(end)
            row = {"regime": regime, "yardstick": "training mean"}
            self._results.yardsticks.append(plain(row | self._judge.training_mean(training)))
            for key, jobs in self._plan(regime, training).items():
                try:
                    self._reduce(key, jobs, training)
                except FileInTheWayError:
                    raise
                except InputError as error:
                    # Only the data could show this, and the other bases are still worth having.
                    self._results.notes.append(
                        f"The {regime} {key.label} basis is left out. {error}"
                    )
        self._coarse_models()
        row = {"regime": "", "yardstick": "sampling noise"}
        self._results.yardsticks.append(plain(row | self._judge.sampling_noise()))
        self._progress(1.0)

    def _plan(self, regime: str, training: Snapshots) -> dict[BasisKey, Jobs]:
        plan = {
            key: {ModelKey(key, *choice): True for choice in self._choices}
            for key in self._keys(regime, training)
        }
        for recipe in self._settings.extra if regime == self._judge.problem.forecast_regime else ():
            alpha = recipe.alpha if recipe.basis == "alpha" else None
            key = BasisKey(regime, recipe.basis, alpha, refine=recipe.refine)
            job = ModelKey(key, recipe.projection, recipe.closure, recipe.r)
            if recipe.r > (count := (len(training) - 1) * recipe.refine + 1):
                self._results.notes.append(
                    f"{job.name} is left out: it has only {count} snapshots."
                )
            else:
                plan.setdefault(key, {}).setdefault(job, not recipe.forecast_only)
        return plan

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
        store = self._store
        settings = self._settings
        file = ScoreFile(store, f"{regime}-validation", settings.r, store.snapshot_files)
        if known := file.recall():
            choice = AlphaChoice(**known.row)
        else:
            choice = choose_alpha(
                training,
                settings.r,
                subtract_mean=settings.subtract_mean,
                step=settings.step,
                seed=self._case.seed,
            )
            file.remember(Stored(asdict(choice), {}))
        self._results.choices[regime] = choice
        return choice

    def _reduce(self, key: BasisKey, jobs: Jobs, training: Snapshots) -> None:
        store = self._store
        rank = max(job.r for job in jobs)

        @cache
        def data() -> Snapshots:
            """Return the training data.

            Refining runs the full model, so it is done only when needed.
            """
            model = self._judge.problem.model
            return model.refined(training, key.refine) if key.refine > 1 else training

        basis = stored_basis(
            store,
            key,
            Origin(
                {"snapshots": len(training), "rank": rank} | pod_choices(training),
                store.snapshot_files,
            ),
            self._judge.equation,
            fit=lambda: fit_basis(key, data(), rank, self._case),
        )
        if len(basis) < rank:
            self._results.notes.append(
                f"The {key.regime} {key.label} basis has only {len(basis)} modes above round-off, "
                "so larger r are left out."
            )
        self._results.bases[key] = basis
        if any(jobs.values()):
            self._describe(key, basis)

        depends = key.alpha if rank == max(self._settings.r) else [key.alpha, rank]
        files = {job: ScoreFile(store, job.name, depends, [job.file]) for job in jobs}
        known = {job: self._recall(job, files[job], jobs[job]) for job in jobs}
        pending = {job: jobs[job] for job in jobs if not known[job] and job.r <= len(basis)}
        for job, model, stored in self._scored(basis, training, data, pending):
            save_model(store, job, model)
            files[job].remember(stored)
            known[job] = stored
            done = len(self._results.models) + sum(map(bool, known.values()))
            self._progress(done / self._total)
        set_aside_orphans(store, key, basis)
        for job, found in known.items():
            if found:
                self._results.models[job] = ReducedModel.load(store.path / job.file)
            if found and jobs[job]:
                self._add_score(job, found)

    def _add_score(self, job: ModelKey, stored: Stored) -> None:
        row = self._judge.completed(stored.row, stored.arrays.get("energy")) | job.columns
        self._results.scores.append(Score(job, plain(row), stored.arrays))

    def _coarse_models(self) -> None:
        """Build and score the coarse models. They need no training, so only scores are reused."""
        problem = self._judge.problem
        store = self._store
        training = self._judge.snapshots.until(problem.training_end(problem.forecast_regime))
        for section, degree, coarse in problem.coarse:
            basis = coarse.basis
            r = coarse.model.rank
            key = BasisKey(problem.forecast_regime, "coarse", degree=degree, unknowns=r)
            job = ModelKey(key, "l2", "none", r)
            if job in self._results.models:
                self._results.notes.append(f"{job.name} is listed twice. The first is used.")
                continue
            model = starting_at(coarse.model, basis.project(training[0]), training.times[0])
            origin = Origin(coarse_settings(self._case, section), store.snapshot_files)
            if not store.holds(job.file, origin):
                with store.writing(job.file, origin) as path:
                    model.save(path, case=store.stamp)
            self._results.bases[key] = basis
            self._results.models[job] = model
            if section.forecast_only:
                continue
            file = ScoreFile(store, job.name, None, [job.file])
            if not (stored := file.recall()):
                _, runs, seconds = self._integrate((job, model, None, True))
                stored = _stored(*BasisJudge(self._judge, basis, training).score(runs, seconds))
                file.remember(stored)
            self._add_score(job, stored)

    def _recall(self, job: ModelKey, file: ScoreFile, is_scored: bool) -> Stored | None:
        """Return the model's score, if both it and the model are still valid."""
        stored = file.recall() if holds_model(self._store, job) else None
        return stored if stored and (stored.row or not is_scored) else None

    def _describe(self, key: BasisKey, basis: Basis) -> None:
        """Keep the spectrum, and pictures of the first mode and of those that end a model."""
        if key.basis != "random":
            self._results.spectra[key] = basis.eigenvalues / basis.spectrum.total
        if key.regime == self._settings.regimes[0]:
            ranks = sorted(r for r in self._settings.r if r <= len(basis))
            tens = [r for r in ranks if r % 10 == 0]
            origin = self._judge.picture(np.zeros_like(basis.span.offset))
            self._results.modes[key] = {
                k: self._judge.picture(basis.span.modes[k - 1]) - origin
                for k in [1, *(tens if len(tens) >= 3 else ranks)[:3]]
            }

    def _scored(
        self, basis: Basis, training: Snapshots, data: Callable[[], Snapshots], jobs: Jobs
    ) -> Iterator[tuple[ModelKey, ReducedModel, Stored]]:
        """Build, close and score the models of one basis.

        `data` returns the `training` snapshots, with their gaps refined if the recipe asks for
        that.
        """
        settings = self._settings
        notes = self._results.notes
        judge = BasisJudge(self._judge, basis, training) if any(jobs.values()) else None
        for projection in dict.fromkeys(job.projection for job in jobs):
            own = [job for job in jobs if job.projection == projection]
            ranks = {job.r for job in own}
            if self._case.equation is None:
                models = inferred_models(basis, ranks, training, self._case.seed)
            else:
                equation = self._judge.equation
                models = galerkin_models(equation, basis, ranks, settings, notes, projection)
            own = [job for job in own if job.r in models]
            needs_data = any(job.closure != "none" for job in own)
            arrays = Training(basis, data(), projection) if needs_data else None
            work = [(job, models[job.r], arrays, jobs[job]) for job in own]
            for job, (model, runs, seconds) in zip(
                own, parallel_map(self._comm, self._integrate, work), strict=True
            ):
                row, fields = judge.score(runs, seconds) if judge and runs else ({}, {})
                yield job, model, _stored(row, fields)

    def _integrate(
        self, work: tuple[ModelKey, ReducedModel, Training | None, bool]
    ) -> tuple[ReducedModel, list[Trajectory], float]:
        """Return the closed model, its runs if it is to be scored, and the seconds of one run."""
        job, model, arrays, is_scored = work
        seed = self._case.seed
        times = self._judge.snapshots.times
        if arrays and job.closure != "none":
            model = fit_on_arrays(closure_named(job.closure, seed), model, arrays)
        if not is_scored:
            return model, [], np.nan
        model.solve(model.initial, times[:2])  # This keeps the compilation out of the timing.
        clock = time.thread_time()
        runs = [model.solve(model.initial, times)]
        seconds = time.thread_time() - clock
        if self._settings.ensemble > 1:
            runs = model.ensemble(model.initial, times, self._settings.ensemble, seed=seed)
        return model, runs, seconds
