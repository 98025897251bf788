"""`fem-lagrom predict`: integrate a saved reduced model and write its trajectory.

This is the online stage, and it needs no Firedrake.
"""

import json
import math
import warnings
from pathlib import Path

import numpy as np

from fem_lagrom.cli.outputs import Output, claim_outputs
from fem_lagrom.core.checks import DivergenceError, InputError, finite, positive, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.storage.files import header, reading
from fem_lagrom.core.terminal import is_first_mpi_rank, say
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.models.validity import LimitWarning


def _parameters(settings: list[str]) -> dict[str, float]:
    """Read the values of --set. A name may start with "parameters.", as it does in a case."""
    values = {}
    for setting in settings:
        key, _, text = setting.partition("=")
        try:
            values[key.strip().removeprefix("parameters.")] = float(text)
        except ValueError:
            raise InputError(f"--set takes NAME=NUMBER, not '{setting}'.") from None
    return values


def _write(run: Trajectory, out: Path, case: str) -> None:
    """Write CSV or NumPy's format if the suffix asks for it, and otherwise HDF5."""
    if out.suffix.lower() not in (".csv", ".npz"):
        run.save(out, case=case)
        return
    with out.open("wb") as stream:
        if out.suffix.lower() == ".npz":
            facts = {"parameters": run.model.parameters, "doubts": run.doubts}
            about = json.dumps(header("trajectory", case) | facts)
            np.savez(
                stream, t=run.times, coefficients=run.coefficients, energy=run.energy, header=about
            )
        else:
            names = ",".join(["t", "energy", *(f"a{k + 1}" for k in range(run.model.rank))])
            rows = np.column_stack([run.times, run.energy, run.coefficients])
            np.savetxt(stream, rows, fmt="%.17g", delimiter=",", header=names, comments="")


def predict(
    path: Path,
    until: float,
    out: Path,
    settings: list[str],
    every: float | None,
    step: float | None,
    overwrite: bool,
    precision: str | None = None,
) -> None:
    with warnings.catch_warnings():  # `solve` gives this warning, and once is enough.
        warnings.filterwarnings("ignore", ".* is outside the range of this model", LimitWarning)
        model = ReducedModel.load(path).with_parameters(**_parameters(settings))
    if precision is not None:
        model = model.with_precision(precision)
    if step is not None:
        model = model.with_step(positive("--step", step))
    if (span := finite("--until", until) - model.start) <= 0:
        raise InputError(f"--until must be later than the model's start, t = {model.start:g}.")
    intervals = 1000 if every is None else span / positive("--every", every)
    require_within_limit("output times", intervals, "Raise --every.")
    parts = math.ceil(intervals * (1 - 1e-9))
    require_memory(24.0 * parts * (model.rank + 2), "The trajectory", "Raise --every.")
    if not is_first_mpi_rank():
        return
    with reading(path, "model") as file:
        case = file.attrs["case"]
    with claim_outputs([path], [Output(out)], overwrite) as claim:
        run = model.solve(model.initial, np.linspace(model.start, until, parts + 1))
        with claim.replacing(out) as partial:
            _write(run, partial, case)
    if run.stop_time is not None:
        fix = "a shorter --step, or a model with more modes or a closure"
        fix = "a finer mesh, or more dissipation" if isinstance(model.system, CoarseSystem) else fix
        raise DivergenceError(
            f"The reduced model {run.status} at t = {run.stop_time:g}; '{out}' holds the run "
            f"until then. Try {fix}."
        )
    if model.system.rules or model.limits.error is not None:
        say(str(model))
    say(f"{run}: mean energy {run.energy.mean():.6g}. Wrote {out}")
