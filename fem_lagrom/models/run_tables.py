"""Writes a reduced run for other programs: as CSV, or in NumPy's format."""

import csv
import json
from pathlib import Path

import numpy as np

from fem_lagrom.core.storage.files import header
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.readers.tables import as_text_cell


def write_run(run: Trajectory, case: str, path: Path) -> None:
    """Write CSV or NumPy's format if the suffix asks for it, and otherwise HDF5."""
    if path.suffix.lower() == ".csv":
        _write_csv(run, path)
    elif path.suffix.lower() == ".npz":
        _write_npz(run, case, path)
    else:
        run.save(path, case=case)


def series_of(run: Trajectory) -> dict[str, np.ndarray]:
    """Return the outputs and then the inputs, each at all the run's times."""
    outputs = run.model.outputs(run.coefficients, run.times)
    inputs = {name: signal.at(run.times) for name, signal in run.model.inputs.items()}
    return _joined(outputs, inputs, "input_")


def _joined(
    first: dict[str, np.ndarray], second: dict[str, np.ndarray], prefix: str
) -> dict[str, np.ndarray]:
    """Join named arrays. A name that the `first` have taken gets the prefix in the `second`."""
    joined = dict(first)
    for name, values in second.items():
        while name in joined:
            name = prefix + name
        joined[name] = values
    return joined


def _write_csv(run: Trajectory, path: Path) -> None:
    own = {"energy": run.energy}
    own |= {f"a{k}": column for k, column in enumerate(run.coefficients.T, 1)}
    if run.doubts:  # A table has no header to hold them.
        own["untrusted"] = np.ones(len(run.times))
    times = {} if run.model.steady else {"t": run.times}
    columns = _joined(times | series_of(run), own, "model_")
    # A spreadsheet reads other letters than ASCII's rightly only after a byte order mark.
    encoding = "ascii" if "".join(columns).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerow(map(as_text_cell, columns))
        np.savetxt(stream, np.column_stack(list(columns.values())), fmt="%.17g", delimiter=",")


def _write_npz(run: Trajectory, case: str, path: Path) -> None:
    outputs = run.model.outputs(run.coefficients, run.times)
    facts = {"parameters": run.model.parameters, "doubts": run.doubts}
    arrays = {"t": run.times, "coefficients": run.coefficients, "energy": run.energy}
    arrays |= {f"output_{name}": values for name, values in outputs.items()}
    arrays |= {f"input_{name}": signal.at(run.times) for name, signal in run.model.inputs.items()}
    with path.open("wb") as stream:
        about = json.dumps(header("trajectory", case) | facts)
        np.savez(stream, header=about, **arrays)  # type: ignore[arg-type]
