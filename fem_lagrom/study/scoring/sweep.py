"""The last stage of a study, which varies one parameter.

Each basis is fitted to runs at the training values. Its models are then judged at those values and
at the test values.
"""

from collections.abc import Callable
from typing import Any

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.times import Progress
from fem_lagrom.equation.equation import temporary_parameters
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import SweepSection
from fem_lagrom.study.folder.full_runs import stored_run
from fem_lagrom.study.folder.ownership import FileInTheWayError
from fem_lagrom.study.folder.store import SNAPSHOTS, Origin, Store
from fem_lagrom.study.folder.stored_results import (
    holds_model,
    save_model,
    set_aside_orphans,
    stored_basis,
)
from fem_lagrom.study.problem import Problem
from fem_lagrom.study.recipes import fit_basis, galerkin_models
from fem_lagrom.study.results import BasisKey, ModelKey, Results, plain
from fem_lagrom.study.scoring.judge import doubt_about, pod_choices


class Sweep:
    def __init__(
        self, section: SweepSection, problem: Problem, store: Store, results: Results
    ) -> None:
        self._section = section
        self._name = section.parameter
        self._problem = problem
        self._store = store
        self._results = results
        self._files: dict[float, str] = {}

    def run(self, base: Snapshots, stage: Callable[[str], Progress]) -> None:
        """Run the sweep. `base` is the run at the case's own parameter values."""
        section = self._section
        runs = {value: self._full_run(value, base, stage) for value in section.values}
        progress = stage("Parameter study")
        keys = self._keys()
        for done, key in enumerate(keys):
            progress(done / len(keys))
            try:
                with temporary_parameters(self._problem.equation, {self._name: section.train[0]}):
                    self._judge(key, self._basis(key, runs), runs)
            except FileInTheWayError:
                raise
            except InputError as error:
                self._results.notes.append(f"The {key.label} basis is not in the sweep. {error}")
        progress(1.0)

    def _full_run(
        self, value: float, base: Snapshots, stage: Callable[[str], Progress]
    ) -> Snapshots:
        if value == base.parameters[self._name]:
            self._files[value] = SNAPSHOTS
            return base
        with temporary_parameters(self._problem.equation, {self._name: value}):
            title = f"Full model at {self._name} = {value:g}"
            place = f"sweep/{self._name}={value!r}"
            self._files[value] = name = f"{place}.h5"
            return stored_run(self._problem, self._store, name, f"{place}/restart", title, stage)

    def _basis(self, key: BasisKey, runs: dict[float, Snapshots]) -> Basis:
        case = self._problem.case
        values = self._section.train
        rank = max(case.models.r)
        training = [runs[value] for value in values]
        files = [self._files[value] for value in values]
        settings = {"runs": files, "parameter": self._name, "rank": rank}
        data = Origin(settings | pod_choices(training[0]), files)
        return stored_basis(
            self._store,
            key,
            data,
            self._problem.equation,
            lambda: fit_basis(key, training, rank, case),
        )

    def _keys(self) -> list[BasisKey]:
        """Return the bases of the study's first regime, with any alpha that was chosen there."""
        settings = self._problem.case.models
        keys = dict.fromkeys(score.key for score in self._results.scores)
        keys = {k: None for k in keys if k.basis in settings.bases and k.refine == 1}
        return [key._replace(regime="sweep") for key in keys if key.regime == settings.regimes[0]]

    def _judge(self, key: BasisKey, basis: Basis, runs: dict[float, Snapshots]) -> None:
        trained = self._models(basis)
        for r, model in trained.items():
            job = ModelKey(key, model.system.projection, "none", r)
            if not holds_model(self._store, job):
                save_model(self._store, job, model)
        set_aside_orphans(self._store, key, basis)
        for value, run in runs.items():
            try:
                models = {r: self._model_at(model, value) for r, model in trained.items()}
            except InputError:  # The parameter is no plain factor, so its terms are reduced again.
                with temporary_parameters(self._problem.equation, {self._name: value}):
                    models = self._models(basis)
            labels = {
                "parameter": self._name,
                "value": value,
                "role": "train" if value in self._section.train else "test",
                "basis": key.basis,
                "alpha": key.alpha,
                "label": key.label,
            }
            self._results.sweep += [labels | row for row in error_rows(basis, models, run)]

    def _models(self, basis: Basis) -> dict[int, ReducedModel]:
        settings = self._problem.case.models
        projection = settings.projections[0]
        ranks = {r for r in settings.r if r <= len(basis)}
        return galerkin_models(self._problem.equation, basis, ranks, settings, [], projection)

    def _model_at(self, model: ReducedModel, value: float) -> ReducedModel:
        if not model.system.holds(self._name):  # It acts only through the initial state.
            return model
        return model.with_parameters(**{self._name: value})


def error_rows(
    basis: Basis, models: dict[int, ReducedModel], run: Snapshots
) -> list[dict[str, Any]]:
    """Return the errors of each model and of the run's projection, as `Distances` defines them."""
    norm = Norm.of(run, basis.span.mass)
    distances = Distances.between(basis.span, run.states.values, norm)
    rows = []
    for r, model in sorted(models.items()):
        trajectory = model.solve(distances.coefficients[0, :r], run.times)
        row = {
            "r": r,
            "status": "ok" if trajectory.stop_time is None else "blew-up",
            "error": distances.error(trajectory.coefficients, run.weights),
            "projection_error": distances.projection_error(r, run.weights),
            "flag": doubt_about([trajectory]),
        }
        rows.append(plain(row))
    return rows
