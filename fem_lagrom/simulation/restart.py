"""Restart files, from which a full run continues exactly as if it had never stopped."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage import seals
from fem_lagrom.core.storage.files import open_hdf5, reading
from fem_lagrom.fem.arrays import Space
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.fem.fields.storage import read_fields, writing_fields
from fem_lagrom.simulation.recorder import Recorder
from fem_lagrom.simulation.schemes.scheme import JacobianPoint
from fem_lagrom.simulation.stepper import Position

_INTERVAL = float(os.environ.get("FEM_LAGROM_RESTART_SECONDS", "20"))


class Journal:
    """Writes and reads the restart files of one run.

    Each file holds a `Position`, and the snapshots that were finished since the previous file. A
    position is written only after every FTLE window that was open at its time has closed, so
    velocities never need to be stored. Each file records what the run is `made_from`, and the
    identity of the previous file, so that the files of different runs are never joined.
    """

    def __init__(
        self, folder: Path, case: str, comm: Any, made_from: dict[str, Any] | None = None
    ) -> None:
        self._folder = folder
        self._case = case
        self._comm = comm
        self._made_from = made_from or {}
        self._previous: str | None = None
        self._files = self._written = 0
        self._pending: tuple[Position, float] | None = None
        self._due = time.monotonic() + _INTERVAL

    def _path(self) -> Path:
        return self._folder / f"restart-{self._files:06d}.h5"

    def _origin(self) -> dict[str, Any]:
        return self._made_from | {"file": self._path().name, "previous": self._previous}

    def _follows(self) -> bool:
        """Tell whether the next file exists and continues the files before it."""
        if not self._path().exists():
            return False
        with reading(self._path(), "restart") as file:
            if not seals.is_sealed(file):  # An earlier release wrote it.
                return self._previous is None
            return seals.made_from(file) == self._origin()

    def is_from_earlier_release(self) -> bool:
        """Tell whether a release without sealed files began this run. Call it before `restore`."""
        return on_root(self._comm, lambda: self._follows() and self._identity() is None)

    def _identity(self) -> str | None:
        with open_hdf5(self._path()) as file:
            return seals.identity(file) if seals.is_sealed(file) else None

    def _advance(self, recorder: Recorder) -> None:
        self._previous = on_root(self._comm, self._identity)
        self._files = self._files + 1
        self._written = recorder.finished

    def restore(self, recorder: Recorder) -> tuple[Position, float] | None:
        """Refill the recorder from the restart files.

        Return the last position and the seconds spent stepping up to it, or None if there are no
        files.
        """
        latest = None
        while on_root(self._comm, self._follows):
            with reading(self._path(), "restart", self._comm) as file:
                recorder.finished = int(file.attrs["finished"])
                for name, series in self._unwritten(recorder).items():
                    series.values[:] = read_fields(file[name], series.space, name).values
                latest = _read_position(file, recorder.series["state"].space)
            self._advance(recorder)
        return latest

    def _unwritten(self, recorder: Recorder) -> dict[str, FieldSeries]:
        new = {name: s[self._written : recorder.finished] for name, s in recorder.series.items()}
        return new | ({"escapes": recorder.escapes} if "ftle" in new else {})

    def note(self, position: Position, seconds: float, recorder: Recorder) -> None:
        """Note a step, and write a restart file if one is due and its windows have closed."""
        if self._pending is None and self._comm.bcast(time.monotonic() > self._due):
            self._pending = position, seconds
        if self._pending is None or recorder.finished == len(recorder.times):
            return
        kept, kept_seconds = self._pending
        if recorder.opening[recorder.finished] <= kept.time:
            return
        states = np.array(
            [kept.state, kept.jacobian_point.state] if kept.jacobian_point else [kept.state]
        )
        fields = self._unwritten(recorder)
        fields["position"] = FieldSeries(recorder.series["state"].space, states, "state")
        with writing_fields(self._path(), "restart", fields, self._case, self._origin()) as file:
            file.attrs["finished"] = recorder.finished
            file.attrs["position"] = [kept.time, kept.step, kept.error, kept_seconds]
            file.attrs["peaks"] = kept.peaks
            if kept.jacobian_point:
                file.attrs["anchor_time"] = kept.jacobian_point.time
        self._advance(recorder)
        self._pending = None
        self._due = time.monotonic() + _INTERVAL


def _read_position(file: Any, space: Space) -> tuple[Position, float]:
    """Read the position. Files before version 3 lack the `peaks` and the `jacobian_point`."""
    state, *others = read_fields(file["position"], space, "state").values
    at, step, error, seconds = file.attrs["position"].tolist()
    jacobian_point = JacobianPoint(float(file.attrs["anchor_time"]), others[0]) if others else None
    return Position(at, state, step, error, file.attrs.get("peaks", 0.0), jacobian_point), seconds
