"""`fem-lagrom predict`: run a saved reduced model, and write its outputs, fields and a picture.

This is the online stage, and it needs no Firedrake.
"""

import math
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

_INTERVALS = 1000
_FIELD_STRIDE = 10  # Of the default times, only every so many go into the file of fields.
_NO_TABLES = (".png", ".pvd", ".vtk", ".vtkhdf", ".vtu", ".xdmf")


def predict(
    path: Annotated[Path, Argument(metavar="MODEL", help="The file of a saved model.")],
    until: Annotated[
        float | None,
        Option(
            default_factory=lambda: None,
            show_default=False,
            help="The time to stop at [default: the end of --inputs, or of the training].",
        ),
    ],
    out: Annotated[Path, Option(help="A .csv, .npz or .h5 file. A .png is drawn beside it.")],
    settings: options.ModelChanges = None,
    every: Annotated[
        float | None, Option(help="The time between outputs [default: a thousandth of the run].")
    ] = None,
    step: Annotated[float | None, Option(help="The RK4 step [default: the model's].")] = None,
    overwrite: options.Overwrite = False,
    precision: Annotated[
        str | None, Option(help="Either auto, or double to forbid single precision.")
    ] = None,
    table: options.InputTable = None,
    fields: Annotated[
        Path | None,
        Option(help="A file for ParaView: .vtkhdf for a series, or .vtu for the last time."),
    ] = None,
    draw: Annotated[bool, Option(help="Whether to draw the .png.")] = True,
) -> None:
    """Run a saved reduced model, at other parameters or under other inputs if you give them."""
    from fem_lagrom.cli.outputs import Output, claim_outputs
    from fem_lagrom.cli.saved_model import changed_model
    from fem_lagrom.core.storage.files import reading
    from fem_lagrom.models.fields.paraview import SUFFIXES, fields_to_write, write_fields
    from fem_lagrom.models.run_tables import write_run

    if out.suffix.lower() in _NO_TABLES:
        raise InputError("--out takes a .csv, .npz or .h5 file. Name ParaView's with --fields.")
    model, inputs_end = changed_model(path, settings, table)
    if model.steady and (until, every, step) != (None, None, None):
        raise InputError("This model is steady, so leave out --until, --every and --step.")
    if precision is not None:
        model = model.with_precision(precision)
    if step is not None:
        model = model.with_step(positive("--step", step))
    times = None if model.steady else _times(model, _end(model, until, inputs_end), every)
    omissions = fields_to_write(model)[1] if fields else []
    if not is_first_mpi_rank():
        return
    with reading(path, "model") as file:
        case = file.attrs["case"]
    read = [path, table] if table else [path]
    outputs = [Output(out), Output(fields, SUFFIXES, "--fields")]
    is_drawn = draw and (model.fields or model.output_names)
    pictures = [out.with_suffix(".png")] if is_drawn and out.name else []
    with claim_outputs(read, outputs, overwrite, pictures) as claim:
        run = model.run(times)
        claim.write(out, partial(write_run, run, case))
        claim.write(fields, partial(write_fields, run, 1 if every else _FIELD_STRIDE))
        for picture in pictures:
            claim.write(picture, partial(_draw, run))
    for omission in omissions:
        say(f"Not in '{fields}': {omission}")
    _require_finished(run, out)
    _report(run, str(claim))


def _end(model: "fl.ReducedModel", until: float | None, inputs_end: float) -> float:
    """Return the time to stop at, which the table of the inputs must reach."""
    if until is None and math.isfinite(inputs_end):
        return inputs_end
    if until is None:
        if model.limits.span is None:
            raise InputError("This model has no span of its own. Give the time to stop: --until.")
        return model.limits.span[1]
    if finite("--until", until) > inputs_end and not math.isclose(until, inputs_end):
        raise InputError(
            f"The table of --inputs ends at t = {inputs_end:g}, before --until. Add a row for "
            f"t = {until:g}, or stop earlier."
        )
    return until


def _times(model: "fl.ReducedModel", end: float, every: float | None) -> np.ndarray:
    if (span := end - model.start) <= 0:
        raise InputError(f"--until must be later than the model's start, t = {model.start:g}.")
    intervals = _INTERVALS if every is None else span / positive("--every", every)
    require_within_limit("output times", intervals, "Raise --every.")
    parts = math.ceil(intervals * (1 - 1e-9))
    require_memory(24.0 * parts * (model.rank + 2), "The trajectory", "Raise --every.")
    return np.linspace(model.start, end, parts + 1)


def _draw(run: "fl.Trajectory", path: Path) -> None:
    from fem_lagrom.transport.pictures.drawing import save_picture
    from fem_lagrom.transport.pictures.run import run_figure

    save_picture(run_figure(run), path)


def _require_finished(run: "fl.Trajectory", out: Path) -> None:
    from fem_lagrom.models.coarse.system import CoarseSystem

    if run.stop_time is None:
        return
    fix = "a shorter --step, or a model with more modes or a closure"
    if isinstance(run.model.system, CoarseSystem):
        fix = "a finer mesh, or more dissipation"
    raise DivergenceError(
        f"The reduced model {run.status} at t = {run.stop_time:g}; '{out}' holds the run "
        f"until then. Try {fix}."
    )


def _report(run: "fl.Trajectory", written: str) -> None:
    model = run.model
    if model.system.rules or model.limits.error is not None:
        say(str(model))
    when = "" if model.steady else f" at t = {run.times[-1]:g}"
    for name, values in run.outputs.items():
        say(f"{name} = {np.ravel(values)[-1]:.6g}{when}")
    say(f"{run}: mean energy {run.energy.mean():.6g}. Wrote {written}")
