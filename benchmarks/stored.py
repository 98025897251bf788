"""The snapshots of a finished study, for the benchmarks that build on one."""

import json
from pathlib import Path

import numpy as np

import fem_lagrom as fl
from fem_lagrom.reduction.galerkin.quantities import QuantityError, leading_observer
from fem_lagrom.study.case import Case
from fem_lagrom.study.problem import Problem


class Study:
    def __init__(self, folder: str) -> None:
        stored = json.loads(Path(folder, "study.json").read_text())["case"]
        problem = Problem(Case.model_validate_json(stored))
        self.equation = problem.equation
        self.snapshots = fl.Snapshots.load(Path(folder, "snapshots.h5"), self.equation)
        self.training = self.snapshots.until(problem.training_end("predictive"))

    def median_error(self, basis: fl.Basis, model: fl.ReducedModel) -> float:
        """In the mean of the first quantity, over 16 runs; a blow-up counts as the worst."""
        truth = self.snapshots.weights @ self.snapshots.states.values
        error = QuantityError(leading_observer(self.equation), basis, truth[None])
        runs = model.ensemble(model.initial, self.snapshots.times, 16)
        means = [self.snapshots.weights @ run.coefficients for run in runs]
        return float(np.median([error(a) if np.isfinite(a).all() else np.inf for a in means]))


def print_row(label: str, values: list[float]) -> None:
    """A Markdown row, ending in the geometric mean."""
    cells = [f"{float(f'{v:.2g}'):g}" for v in (*values, np.exp(np.mean(np.log(values))))]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)
