"""States at a series of times, with their Lagrangian fields and their parameter values.

They come from the full model or from another solver's files. Bases and closures are fitted to them.
"""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, count, finite
from fem_lagrom.core.formulas.table import Table, changed_inputs, symbol_values
from fem_lagrom.core.parameters import changed_parameters
from fem_lagrom.core.plots import plot_energy
from fem_lagrom.core.storage.files import PathLike, reading
from fem_lagrom.core.times import increasing_times, time_weights
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, discretise, temporary_parameters
from fem_lagrom.equation.outputs import AssembledOutputs
from fem_lagrom.fem.arrays import Function, Mesh, Space, as_function, mesh_of
from fem_lagrom.fem.fields.elements import node_points
from fem_lagrom.fem.fields.series import FieldSeries, as_series, require_space
from fem_lagrom.fem.fields.storage import read_fields, stored_space, writing_fields
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.file_layout import read_signals, write_signals
from fem_lagrom.models.outputs import OutputValues
from fem_lagrom.models.steady import as_numbers
from fem_lagrom.particles.domain import point_tree
from fem_lagrom.readers.file_lists import Paths
from fem_lagrom.simulation.snapshots.importing import import_arrays, import_files
from fem_lagrom.transport.diagnostics import Diagnostic
from fem_lagrom.transport.finite_element.flows import SampledFlow, flow_of_states
from fem_lagrom.transport.flows.flow import Flow
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.sampling import flow_arrays


class Snapshots:
    """A sequence of states at increasing, possibly uneven, times.

    Args:
        states: Functions from one space.
        times: One for each state.
        ftle: The FTLE or any other scalar Lagrangian field: one a snapshot, or one for all.
        equation: With it, bases know the constraints and boundary data, and `energy` is known.
        parameters: The values at which the states were computed, by name. For a name that is left
            out, the equation's present value is assumed.
        inputs: The signals under which they were computed, if those are not the equation's.

    Attributes:
        states, ftle: Sequences of Functions, whose `values` (snapshots, owned entries) are arrays.
        weights: The quadrature rule in time.
        parameters: The stated and the assumed values. They are saved with the snapshots, and
            `refined`, bases and closures use them, whatever the equation has now.
        inputs: The signal of each of the equation's inputs, which is kept and used in the same way.
        escaped: After a run with an FTLE, the fraction of windows in which each seed's value
            cannot be trusted: a particle left the domain, or the flow was too fast to follow.
        seconds: After a run, the time spent stepping from the first snapshot to the last. It is
            CPU time on one rank, and wall time under MPI.
    """

    def __init__(
        self,
        states: Sequence[Function] | FieldSeries,
        times: ArrayLike,
        *,
        ftle: Sequence[Function] | Function | None = None,
        equation: Equation | None = None,
        parameters: Mapping[str, float] | None = None,
        inputs: Mapping[str, Table | float] | None = None,
    ) -> None:
        self.times = increasing_times(times)
        if isinstance(ftle, fd.Function):
            ftle = [ftle] * len(self.times)
        self.states = as_series(states, "snapshot")
        self.ftle = None if ftle is None else as_series(ftle, "ftle")
        for series in (self.states, self.ftle):
            if series is not None and len(series) != len(self.times):
                raise InputError(
                    f"There are {len(series)} {series.name} fields for {len(self.times)} times."
                )
        self.space = self.states.space
        self.weights = time_weights(self.times)
        if self.ftle is not None and self.ftle.space.value_shape:
            raise InputError("The Lagrangian field must be a scalar.")
        if self.ftle is not None and not isinstance(ftle, FieldSeries):
            same = fd.FunctionSpace(mesh_of(self.space), self.ftle.space.ufl_element())
            require_space(self.ftle.space, same, "ftle fields", "the snapshots")
        if equation is not None:
            require_space(self.space, equation.space, "snapshots", "the equation")
        self.equation = equation
        stated = {n: finite(f"The parameter {n}", v) for n, v in (parameters or {}).items()}
        self.parameters = stated
        if equation is not None:
            self.parameters = changed_parameters(equation.parameters, stated, equation.signed)
        self.inputs = changed_inputs(equation.inputs if equation else {}, inputs or {})
        self._assumed = {n: v for n, v in self.parameters.items() if n not in stated}
        self.escaped: Function | None = None
        self.seconds = np.nan
        self._simulated = False
        self._energies: WeakKeyDictionary[Energy, np.ndarray] = WeakKeyDictionary()
        self._outputs = WeakKeyDictionary[AssembledOutputs, dict[str, np.ndarray]]()

    @property
    def simulated(self) -> bool:
        """Whether our own full model computed the states, so that they obey the equation."""
        return self._simulated or bool(np.isfinite(self.seconds))

    @simulated.setter
    def simulated(self, value: bool) -> None:
        self._simulated = value

    @property
    def stated_parameters(self) -> dict[str, float]:
        """Those `parameters` that the user or the full model stated. The others are assumed."""
        assumed = {} if self.simulated else self._assumed
        return {n: value for n, value in self.parameters.items() if assumed.get(n) != value}

    @classmethod
    def from_checkpoint(
        cls,
        path: Paths,
        name: str,
        *,
        ftle: str | None = None,
        times: ArrayLike | None = None,
        equation: Equation | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> "Snapshots":
        """Read every time index of the function `name` from Firedrake CheckpointFiles.

        The arguments are those of `from_files`.
        """
        return cls.from_files(
            path, name, ftle=ftle, times=times, equation=equation, parameters=parameters
        )

    @classmethod
    def from_files(
        cls,
        path: Paths,
        name: str | Mapping[str, str],
        *,
        ftle: str | None = None,
        times: ArrayLike | None = None,
        equation: Equation | None = None,
        parameters: Mapping[str, float] | None = None,
        overlap: str | None = None,
    ) -> "Snapshots":
        """Read the output of any solver.

        Args:
            path: A file in a format that VTK reads, such as .pvd, .vtu, .vtm or Exodus; an .xdmf
                or .npz file; an OpenFOAM case; or a CheckpointFile. It may also be a list of
                them, or a pattern such as "run_*.vtu".
            name: The field, or its components as in "u,v". For a mixed state, a dictionary with
                the file's name for each state field.
            ftle: The name of a scalar Lagrangian field.
            times: Needed if the files hold none: one for each frame, or their spacing.
            equation: The fields are put into its space. Its mesh must have the same cells as the
                files', in any order.
            parameters: The values at which the fields were computed, by name.
            overlap: Whether the run that starts "first" or "last" is used where two runs differ
                at one time. By default they are refused.
        """
        states, times, fields = import_files(path, name, ftle, times, equation, overlap)
        return cls(states, times, ftle=fields, equation=equation, parameters=parameters)

    @classmethod
    def from_arrays(
        cls,
        points: ArrayLike,
        cells: ArrayLike,
        values: ArrayLike | Mapping[str, ArrayLike],
        times: ArrayLike,
        *,
        ftle: ArrayLike | None = None,
        equation: Equation | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> "Snapshots":
        """Make snapshots from NumPy arrays.

        Args:
            points: (points, dimension), in any order.
            cells: (cells, nodes of one cell): rows of `points`, corners first and in VTK's order.
            values: (times, points) or (times, cells), with a last axis for a vector; for a mixed
                state, one such array for each state field.
            times: The times of the values, in increasing order.
            ftle: A scalar Lagrangian field, shaped as `values`.
            equation: The fields are put into its space. Its mesh must have the same cells.
            parameters: The values at which the fields were computed, by name.
        """
        states, times, fields = import_arrays(points, cells, values, times, ftle, equation)
        return cls(states, times, ftle=fields, equation=equation, parameters=parameters)

    @classmethod
    def from_flow(
        cls,
        flow: Flow,
        times: Sequence[Any] | None = None,
        *,
        ftle: Diagnostic | None = None,
        region: Sequence[float] | None = None,
    ) -> "Snapshots":
        """Make snapshots of the velocity in ocean, weather or PIV files, in metres and seconds.

        They lie on triangles between the file's points, with land left out, so every inner product
        weights them by area. On the globe the velocity has three Cartesian components.

        Args:
            flow: The result of `open_flow`.
            times: Numbers on the file's time axis, or dates. By default they are all the file's
                times from which the horizon of `ftle` fits into the data.
            ftle: An `FTLE` or another diagnostic, for the lambda and alpha products. Its seeds
                become the points of the mesh.
            region: The west, east, south and north limits of the mesh.
        """
        data = flow_arrays(flow, times, ftle, region)
        snapshots = cls.from_arrays(
            data.points, data.cells, data.velocities, data.times, ftle=data.fields
        )
        if snapshots.ftle is not None and data.escaped is not None:
            rows = point_tree(data.points).query(node_points(snapshots.ftle.space))[1]
            snapshots.escaped = as_function(snapshots.ftle.space, data.escaped[rows], "escaped")
        return snapshots

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Function]:
        return iter(self.states)

    def __getitem__(self, index: int | slice) -> Any:
        """Return one state for an index, or the Snapshots at those times for a slice."""
        if not isinstance(index, slice):
            return self.states[index]
        part = copy.copy(self)
        part.times = increasing_times(self.times[index])
        part.states, part.weights = self.states[index], time_weights(part.times)
        part.ftle = None if self.ftle is None else self.ftle[index]
        part.parameters = dict(self.parameters)
        part.inputs = dict(self.inputs)
        part.simulated = self.simulated
        part.escaped = None
        part.seconds = np.nan
        part._energies = WeakKeyDictionary({key: e[index] for key, e in self._energies.items()})
        part._outputs = WeakKeyDictionary()
        return part

    def __repr__(self) -> str:
        span = f"{len(self)} times on [{self.times[0]:g}, {self.times[-1]:g}]"
        if self.equation is not None and self.equation.steady and len(self) == 1:
            span = "steady"
        ftle = "" if self.ftle is None else f", {self.ftle.space.dim():,} seeds"
        return f"Snapshots({span}, {self.space.dim():,} unknowns{ftle})"

    def until(self, time: float) -> "Snapshots":
        """Return the snapshots up to and including `time`."""
        return self[: np.searchsorted(self.times, time + 1e-9 * np.ptp(self.times), side="right")]

    def mean(self) -> Function:
        """Return the time mean of the state."""
        return as_function(self.space, self.weights @ self.states.values, "mean")

    def mean_ftle(self) -> Function:
        """Return the time mean of the Lagrangian field."""
        ftle = required_ftle(self)
        return as_function(ftle.space, self.weights @ ftle.values, "mean_ftle")

    @property
    def energy(self) -> np.ndarray:
        """The equation's energy at each time."""
        equation = required_equation(self)
        with temporary_parameters(equation, symbol_values(self)):
            energy = discretise(equation).derived(Energy)
            if energy not in self._energies:
                self._energies[energy] = np.array(list(map(energy, self.states.values, self.times)))
        return self._energies[energy]

    @property
    def outputs(self) -> dict[str, Any]:
        """Each of the equation's `outputs`, by name: (times,), or a number for a steady run."""
        equation = required_equation(self)
        with temporary_parameters(equation, symbol_values(self)):
            outputs = discretise(equation).derived(AssembledOutputs)
            if outputs not in self._outputs:
                evaluate = outputs.of_states if self.simulated else outputs.of_imported_states
                self._outputs[outputs] = evaluate(self.states.values, self.times)
        values = self._outputs[outputs]
        return as_numbers(values) if equation.steady and len(self) == 1 else OutputValues(values)

    def flow(self) -> MeshFlow:
        """Return the flow whose velocity is interpolated between these snapshots.

        Without an equation, the state itself must be the velocity.
        """
        if self.equation is None and self.space.value_shape:
            return SampledFlow(list(self), self.times)
        equation = required_equation(self)
        with temporary_parameters(equation, symbol_values(self)):
            return flow_of_states(discretise(equation), self.states.values, self.times)

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw energy against time on `axes`, in a Matplotlib `style`, and return the axes."""
        return plot_energy(self.times, self.energy, axes, style)

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write an HDF5 file at `path`. `case` is text to keep with it."""
        fields = {"state": self.states}
        if self.ftle is not None:
            fields["ftle"] = self.ftle
        if self.escaped is not None:
            fields["escaped"] = as_series([self.escaped], "escaped")
        with writing_fields(path, "snapshots", fields, case) as file:
            file["t"] = self.times
            write_signals(file, self.inputs)
            file.attrs.update(seconds=self.seconds, parameters=json.dumps(self.parameters))
            file.attrs["simulated"] = self.simulated
            file.attrs["stated"] = json.dumps(list(self.stated_parameters))

    @classmethod
    def load(
        cls, path: PathLike, onto: Equation | Space, *, seed_mesh: Mesh | None = None
    ) -> "Snapshots":
        """Read the file at `path` `onto` an equation or a function space, on any number of ranks.

        `seed_mesh` is needed only if the FTLE had a mesh of its own.
        """
        return cls._loaded(path, onto, seed_mesh, slice(None))

    @classmethod
    def load_in_blocks(
        cls,
        path: PathLike,
        onto: Equation | Space,
        size: int = 200,
        *,
        seed_mesh: Mesh | None = None,
    ) -> Iterator["Snapshots"]:
        """Read as `load` does, but yield `size` snapshots at a time, for `POD.fit_blocks`."""
        with reading(path, "snapshots", getattr(onto, "space", onto).comm) as file:
            total = len(file["t"])
        for first in range(0, total, count("size", size)):
            yield cls._loaded(path, onto, seed_mesh, slice(first, first + size))

    @classmethod
    def _loaded(
        cls, path: PathLike, onto: Equation | Space, seed_mesh: Mesh | None, chosen: slice
    ) -> "Snapshots":
        equation, space = (onto, onto.space) if isinstance(onto, Equation) else (None, onto)
        with reading(path, "snapshots", space.comm) as file:
            states = read_fields(file["state"], space, "state", chosen)
            ftle = None
            if "ftle" in file:
                seeds = stored_space(file["ftle"], seed_mesh or mesh_of(space))
                ftle = read_fields(file["ftle"], seeds, "ftle", chosen)
            snapshots = cls(states, file["t"][chosen], ftle=ftle, equation=equation)
            if "escaped" in file:
                snapshots.escaped = read_fields(file["escaped"], seeds, "escaped")[0]
            snapshots.seconds = float(file.attrs["seconds"])
            snapshots.simulated = bool(file.attrs.get("simulated", False))
            stated = json.loads(file.attrs.get("stated", "[]"))
            for name, value in json.loads(file.attrs.get("parameters", "{}")).items():
                if equation is None or name in equation.parameters:
                    snapshots.parameters[name] = value
                    snapshots._assumed[name] = value
            for name, signal in read_signals(StoredGroup(file)).items():
                if equation is None or name in equation.inputs:
                    snapshots.inputs[name] = signal
            for name in stated:
                snapshots._assumed.pop(name, None)
        return snapshots


def required_ftle(snapshots: Snapshots) -> FieldSeries:
    """Return the snapshots' FTLE fields, or raise an error that says how to get them."""
    if snapshots.ftle is None:
        raise InputError("These snapshots have no FTLE fields. Pass ftle=... when making them.")
    return snapshots.ftle


def required_equation(snapshots: Snapshots) -> Equation:
    """Return the snapshots' equation, or raise an error that says how to give it."""
    if snapshots.equation is None:
        raise InputError("These snapshots have no equation. Pass equation=... when making them.")
    return snapshots.equation
