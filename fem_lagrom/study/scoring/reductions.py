"""Fits every basis of a study, builds its reduced models, and has `judge.py` score them.

Each result is saved as soon as it is made, so that a study can resume.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cache
from itertools import product

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import parallel_map
from fem_lagrom.core.times import Progress
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.reduction.alpha import AlphaChoice, choose_alpha
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.closures.closure import Closure
from fem_lagrom.reduction.closures.training import Training
from fem_lagrom.reduction.inference.api import model_and_skills
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.folder.ownership import FileInTheWayError
from fem_lagrom.study.folder.store import Origin, Store
from fem_lagrom.study.folder.stored_results import (
    ScoreFile,
    StoredScore,
    coarse_settings,
    holds_model,
    save_model,
    set_aside_orphans,
    stored_basis,
)
from fem_lagrom.study.recipes import (
    closure_named,
    fit_basis,
    galerkin_models,
    model_starting_at,
)
from fem_lagrom.study.results import BasisKey, ModelKey, Results, ScoredModel, plain
from fem_lagrom.study.scoring.judge import BasisJudge, Judge, pod_choices

Jobs = dict[ModelKey, bool]
"""For each model, whether it is scored over the whole run. The others only make forecasts."""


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
        file = ScoreFile(store, f"{regime}-validation", store.snapshot_files, settings.r)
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
            file.remember(StoredScore(asdict(choice), {}))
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

        missing = [job for job in jobs if job.r <= len(basis) and not holds_model(store, job)]
        for job, model in self._fitted_models(basis, training, data, missing):
            save_model(store, job, model)
        set_aside_orphans(store, key, basis)
        present = [job for job in jobs if job.file in store.folder.used]
        for job in present:
            self._results.models[job] = ReducedModel.load(store.path / job.file)
        self._score(basis, training, [job for job in present if jobs[job]])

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
            model = model_starting_at(coarse.model, basis.project(training[0]), training.times[0])
            origin = Origin(coarse_settings(self._case, section), store.snapshot_files)
            if not store.holds(job.file, origin):
                with store.writing(job.file, origin) as path:
                    model.save(path, case=store.stamp)
            self._results.bases[key] = basis
            self._results.models[job] = model
            if not section.forecast_only:
                self._score(basis, training, [job])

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

    def _fitted_models(
        self, basis: Basis, training: Snapshots, data: Callable[[], Snapshots], jobs: list[ModelKey]
    ) -> Iterator[tuple[ModelKey, ReducedModel]]:
        """Build and close models of one basis.

        `data` returns the `training` snapshots, with their gaps refined if the recipe asks for it.
        """
        notes = self._results.notes
        seed = self._case.seed
        for projection in dict.fromkeys(job.projection for job in jobs):
            own = [job for job in jobs if job.projection == projection]
            ranks = {job.r for job in own}
            if self._case.equation is None:
                models = {r: model_and_skills(basis[:r], training, None, seed)[0] for r in ranks}
            else:
                equation = self._judge.equation
                models = galerkin_models(equation, basis, ranks, self._settings, notes, projection)
            own = [job for job in own if job.r in models]
            yield from ((job, models[job.r]) for job in own if job.closure == "none")
            if closed := [job for job in own if job.closure != "none"]:
                arrays = Training(basis, data(), projection)
                work = [(closure_named(job.closure, seed), models[job.r], arrays) for job in closed]
                fits = parallel_map(self._comm, lambda each: Closure.fit_on_arrays(*each), work)
                yield from zip(closed, fits, strict=True)

    def _score(self, basis: Basis, training: Snapshots, jobs: list[ModelKey]) -> None:
        """Add the scores of these models of one basis. Only those not stored are computed."""
        files = {job: ScoreFile(self._store, job.name, [job.file]) for job in jobs}
        scores = {job: score for job in jobs if (score := files[job].recall())}
        if pending := [job for job in jobs if job not in scores]:
            judge = BasisJudge(self._judge, basis, training)
            timed_runs = parallel_map(self._comm, self._timed_runs, pending)
            for job, (runs, seconds) in zip(pending, timed_runs, strict=True):
                row, fields = judge.score(runs, seconds)
                arrays = {name: field.astype(np.float32) for name, field in fields.items()}
                scores[job] = StoredScore(plain(row), arrays)
                files[job].remember(scores[job])
                self._progress(min(1.0, (len(self._results.scores) + len(scores)) / self._total))
        for job in jobs:
            row, arrays = scores[job]
            self._results.scores.append(ScoredModel(job, row | job.columns, arrays))

    def _timed_runs(self, job: ModelKey) -> tuple[list[Trajectory], float]:
        """Return the runs on which a model is scored, and the seconds that one takes."""
        model = self._results.models[job]
        times = self._judge.snapshots.times
        members = self._settings.ensemble
        model.solve(model.initial, times[:2])  # This keeps the compilation out of the timing.
        clock = time.thread_time()
        runs = [model.solve(model.initial, times)]
        seconds = time.thread_time() - clock
        if members > 1:
            runs = model.ensemble(model.initial, times, members, seed=self._case.seed)
        return runs, seconds
