"""`fem-lagrom predict`: integrate a saved reduced model and write its trajectory.

This is the online stage, and it needs no Firedrake.
"""

import json
import math
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import fem_lagrom as fl
from fem_lagrom.cli import options
from fem_lagrom.core.checks import DivergenceError, InputError, finite, positive, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.terminal import is_first_mpi_rank, say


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


def _write(run: "fl.Trajectory", case: str, out: Path) -> None:
    """Write CSV or NumPy's format if the suffix asks for it, and otherwise HDF5."""
    from fem_lagrom.core.storage.files import header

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
            if run.doubts:  # A table has no header to hold them.
                names += ",untrusted"
                rows = np.column_stack([rows, np.ones(len(rows))])
            np.savetxt(stream, rows, fmt="%.17g", delimiter=",", header=names, comments="")


def predict(
    path: Annotated[Path, Argument(metavar="MODEL", help="A file from a study's models folder.")],
    until: Annotated[float, Option(help="The time to stop at.")],
    out: Annotated[Path, Option(help="A .h5, .npz or .csv file.")],
    settings: options.Changes = None,
    every: Annotated[
        float | None, Option(help="The time between outputs [default: a thousandth of the run].")
    ] = None,
    step: Annotated[float | None, Option(help="The RK4 step [default: the model's].")] = None,
    overwrite: options.Overwrite = False,
    precision: Annotated[
        str | None, Option(help="Either auto, or double to forbid single precision.")
    ] = None,
) -> None:
    """Integrate a saved reduced model, at other parameter values if you --set them."""
    from fem_lagrom.cli.outputs import Output, claim_outputs
    from fem_lagrom.core.storage.files import reading
    from fem_lagrom.models.coarse.system import CoarseSystem

    with warnings.catch_warnings():  # `solve` gives this warning, and once is enough.
        warnings.filterwarnings("ignore", ".* is outside the range of this model", fl.LimitWarning)
        model = fl.ReducedModel.load(path).with_parameters(**_parameters(settings or []))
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
        claim.write(out, partial(_write, run, case))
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
