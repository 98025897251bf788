"""States at a series of times, with their Lagrangian fields."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.files import PathLike, reading
from fem_lagrom.core.plots import plot_energy
from fem_lagrom.core.times import increasing_times, time_weights
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import Function, Mesh, as_function, mesh_of
from fem_lagrom.fem.checkpoint import open_checkpoint
from fem_lagrom.fem.series import FieldSeries, require_space
from fem_lagrom.fem.storage import read_fields, stored_space, writing_fields
from fem_lagrom.transport.flows import SampledFlow


class Snapshots:
    """A sequence of states at increasing, possibly uneven, `times`.

    `ftle` is the FTLE or any other scalar Lagrangian field: one a snapshot, or one for all.
    With `equation`, bases know its constraints and boundary data, and `energy` is known.
    `weights` is the quadrature rule in time. After a run with an FTLE, `escaped` is the share of
    windows in which each seed's value rests on a particle that left the domain.
    """

    def __init__(
        self,
        states: Sequence[Function],
        times: ArrayLike,
        *,
        ftle: Sequence[Function] | Function | None = None,
        equation: Equation | None = None,
    ) -> None:
        grid = increasing_times(times)
        if isinstance(ftle, fd.Function):
            ftle = [ftle] * len(grid)
        series = FieldSeries._of(states, "snapshot")
        fields = None if ftle is None else FieldSeries._of(ftle, "ftle")
        for given in (series, fields):
            if given is not None and len(given) != len(grid):
                raise InputError(
                    f"There are {len(given)} {given._name} fields for {len(grid)} times."
                )
        if fields is not None:
            if fields.space.value_shape:
                raise InputError("The Lagrangian field must be a scalar.")
            same = fd.FunctionSpace(mesh_of(series.space), fields.space.ufl_element())
            require_space(fields.space, same, "ftle fields", "the snapshots")
        self._set(series, grid, fields, equation)

    def _set(
        self,
        states: FieldSeries,
        times: np.ndarray,
        ftle: FieldSeries | None,
        equation: Equation | None,
        escaped: Function | None = None,
        seconds: float = np.nan,
    ) -> None:
        if equation is not None:
            require_space(states.space, equation.space, "snapshots", "the equation")
        self._states, self.times, self.ftle, self.equation = states, times, ftle, equation
        self.space, self.weights = states.space, time_weights(times)
        self.escaped, self._seconds = escaped, seconds

    @classmethod
    def _of(cls, *parts: Any) -> "Snapshots":
        """From the arguments of `_set`, without copying."""
        snapshots = cls.__new__(cls)
        snapshots._set(*parts)
        return snapshots

    @classmethod
    def from_checkpoint(
        cls,
        path: PathLike,
        name: str,
        *,
        ftle: str | None = None,
        times: ArrayLike | None = None,
        equation: Equation | None = None,
    ) -> "Snapshots":
        """Every index of the function `name`, and of `ftle`, in a Firedrake CheckpointFile.

        `times` default to the file's own. An `equation` must be on a mesh loaded from this file.
        """
        with open_checkpoint(path, equation.mesh if equation else None) as file:
            indices, grid = file.history(name, times)
            states = [file.load(name, index) for index in indices]
            fields = ftle and [file.load(ftle, index) for index in file.history(ftle, grid)[0]]
        return cls(states, grid, ftle=fields, equation=equation)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Function]:
        return iter(self._states)

    def __getitem__(self, index: int | slice) -> Any:
        """A state, or for a slice the Snapshots at those times."""
        if not isinstance(index, slice):
            return self._states[index]
        ftle = None if self.ftle is None else self.ftle[index]
        return self._of(
            self._states[index], increasing_times(self.times[index]), ftle, self.equation
        )

    def __repr__(self) -> str:
        span = f"{len(self)} times on [{self.times[0]:g}, {self.times[-1]:g}]"
        ftle = "" if self.ftle is None else f", {self.ftle.space.dim():,} seeds"
        return f"Snapshots({span}, {self.space.dim():,} unknowns{ftle})"

    def until(self, time: float) -> "Snapshots":
        """Those up to and including `time`."""
        return self[: np.searchsorted(self.times, time + 1e-9 * np.ptp(self.times), side="right")]

    def mean(self) -> Function:
        return as_function(self.space, self.weights @ self._states._values, "mean")

    def mean_ftle(self) -> Function:
        ftle = self._required_ftle()
        return as_function(ftle.space, self.weights @ ftle._values, "mean_ftle")

    @cached_property
    def energy(self) -> np.ndarray:
        discrete = self._required_equation()._discrete
        return np.array(list(map(discrete.energy, self._states._values, self.times)))

    def flow(self) -> SampledFlow:
        """The velocity, interpolated between these snapshots."""
        equation = self._required_equation()
        return SampledFlow._of_states(equation, self._states._values, self.times)

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw energy against time, and return the axes."""
        return plot_energy(self.times, self.energy, axes, style)

    def _required_ftle(self) -> FieldSeries:
        if self.ftle is None:
            raise InputError("These snapshots have no FTLE fields. Pass ftle=... when making them.")
        return self.ftle

    def _required_equation(self) -> Equation:
        if self.equation is None:
            raise InputError(
                "These snapshots have no equation. Pass equation=... when making them."
            )
        return self.equation

    def save(self, path: PathLike, *, case: str = "") -> None:
        fields = {"state": self._states}
        if self.ftle is not None:
            fields["ftle"] = self.ftle
        if self.escaped is not None:
            fields["escaped"] = FieldSeries._of([self.escaped], "escaped")
        with writing_fields(path, "snapshots", fields, case) as file:
            file["t"] = self.times
            file.attrs["seconds"] = self._seconds

    @classmethod
    def load(
        cls, path: PathLike, onto: Equation | Any, *, seed_mesh: Mesh | None = None
    ) -> "Snapshots":
        """Read onto an equation or a function space, on any number of ranks.

        `seed_mesh` is needed only if the FTLE had a mesh of its own.
        """
        equation, space = (onto, onto.space) if isinstance(onto, Equation) else (None, onto)
        with reading(path, "snapshots") as file:
            states, ftle, escaped = read_fields(file["state"], space, "state"), None, None
            if "ftle" in file:
                seeds = stored_space(file["ftle"], seed_mesh or mesh_of(space))
                ftle = read_fields(file["ftle"], seeds, "ftle")
                if "escaped" in file:
                    escaped = read_fields(file["escaped"], seeds, "escaped")[0]
            return cls._of(
                states, file["t"][()], ftle, equation, escaped, float(file.attrs["seconds"])
            )
