"""`Basis`: orthonormal modes, ordered so that the first r of them are a basis too.

A basis is fitted to snapshots, and an equation is then projected onto it. It keeps what the later
stages need to know of those snapshots: their coefficients, times, parameter values and errors.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise, repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, leading
from fem_lagrom.core.formulas.table import Table, symbol_values
from fem_lagrom.core.plots import axes_or_new
from fem_lagrom.core.storage.files import PathLike, reading
from fem_lagrom.equation.equation import (
    Equation,
    initial_function,
    known_values,
    temporary_parameters,
)
from fem_lagrom.equation.validation import listed_conditions
from fem_lagrom.fem.algebra import scaled_matrix
from fem_lagrom.fem.arrays import Function, Space, as_function, local_size, part_slices, values_of
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.fem.fields.storage import read_fields, writing_fields
from fem_lagrom.fem.fields.transfer import series_on
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.file_layout import read_signals, write_signals
from fem_lagrom.reduction.bases.correlation import Spectrum
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.span import Span, in_scales, with_parts_set
from fem_lagrom.reduction.replay import Run
from fem_lagrom.simulation.snapshots.snapshots import Snapshots


def run_rows(lengths: Sequence[int]) -> list[slice]:
    """Return the rows of each run, among the snapshots of runs of these `lengths`."""
    return [slice(*pair) for pair in pairwise(accumulate(lengths, initial=0))]


def initial_values(equation: Equation, parameters: Mapping[str, float]) -> np.ndarray:
    """Return the equation's initial state (owned,) at these values, with its Dirichlet data."""
    with temporary_parameters(equation, known_values(equation, parameters)):
        function = initial_function(equation)
        for condition in listed_conditions(equation.boundary_conditions()):
            condition.apply(function)
        return values_of(function)


def initial_states_of(runs: list[Snapshots]) -> np.ndarray | None:
    """Return what a basis of these runs keeps as its `initial_states`."""
    equation = runs[0].equation
    has_start = any(run.simulated and run.times[0] == 0 for run in runs)
    if equation is None or equation.steady or not has_start:
        return None
    return np.array([initial_values(equation, symbol_values(run)) for run in runs])


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """The modes of a reduced model, in which state = offset + sum of a_i mode_i.

    `basis[i]` is a mode, and `basis[:r]` is a smaller basis. The modes are orthonormal in L2. If
    the fields differ much in size, or `reduce` made the basis, each field is first divided by its
    size. The modes that `coarsen` gives are the basis functions of the coarse mesh.

    Attributes:
        span: The offset and the modes, as arrays.
        spectrum: The `eigenvalues` that have been computed so far.
        coefficients: (snapshots, r): the L2 projections of the training snapshots.
        times: The times of the training snapshots.
        parameters: For each parameter, its value at each training snapshot.
        error_bound: After `fit_blocks`, a bound on the error of the compressed snapshots. It is a
            root mean square in the product's norm, relative to that of the snapshots.
        lengths: The number of snapshots in each training run, if it is known.
        starts: (runs, owned entries): the first snapshot of each training run, if it is known.
        distances: What `training_error` needs to know of the snapshots, if they had an equation.
        states: Otherwise, the snapshots themselves (snapshots, owned entries), if they are known.
        assumed: The `parameters` whose value the snapshots did not state.
        initial_states: (runs, owned entries): the equation's initial state when the basis was
            fitted, if a run may have begun there. It lets a model follow a later change.
        error_scale: What `training_error` is relative to: each field's "variation", or its "norm"
            if the basis comes from a file that does not hold the variation.
        inputs: The signals of each training run, if they are known.
    """

    span: Span
    spectrum: Spectrum
    coefficients: np.ndarray
    times: np.ndarray
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    error_bound: float = 0.0
    lengths: tuple[int, ...] = ()
    starts: np.ndarray | None = None
    distances: Distances | None = None
    states: np.ndarray | None = None
    assumed: tuple[str, ...] = ()
    initial_states: np.ndarray | None = None
    error_scale: str = "variation"
    inputs: tuple[dict[str, Table], ...] = ()

    @property
    def eigenvalues(self) -> np.ndarray:
        """All POD eigenvalues above round-off. Those beyond the modes are computed on first use.

        Under MPI, with more than 300 snapshots, every rank must take part in that first use.
        """
        return self.spectrum.whole

    @property
    def space(self) -> Space:
        """The function space of the modes."""
        return self.span.space

    @property
    def missing_parts(self) -> list[int]:
        """The numbers of the parts of the state that the modes do not give, and that are NaN."""
        return self.span.multipliers

    @property
    def runs(self) -> list[slice]:
        """The rows of `coefficients`, `times` and `parameters` that belong to each training run."""
        # If the lengths are not known, a new run begins wherever the time does not go on.
        firsts = np.flatnonzero(np.diff(self.times) <= 0) + 1
        return run_rows(self.lengths or np.diff([0, *firsts, len(self.times)]).tolist())

    def training_runs(self, parameters: Mapping[str, float]) -> list[Run]:
        """Return the training runs, with these `parameters` where their values are not known."""
        runs = []
        for rows, signals in zip(self.runs, chain(self.inputs, repeat({})), strict=False):
            known = {
                name: float(row[rows.start]) for name, row in self.parameters.items()
            } | signals
            values = {name: known.get(name, value) for name, value in parameters.items()}
            distances = (self.training_distances.of(rows),)
            runs.append(Run(self.times[rows], self.coefficients[rows], values, distances))
        return runs

    def training_error(self, coefficients: np.ndarray) -> float:
        """Return the worst L2 error of any field in any run, over its `error_scale`.

        The `coefficients` (snapshots, r) approximate all the training snapshots.
        """
        return max(self.training_distances.of(run).error(coefficients[run]) for run in self.runs)

    @property
    def knows_snapshots(self) -> bool:
        """Whether the distances to the training snapshots are known, and not only their modes."""
        return self.distances is not None or self.states is not None

    @cached_property
    def training_distances(self) -> Distances:
        """The distances to the training snapshots, or else to their projections."""
        if self.distances is not None:
            return self.distances
        norm = Norm(self.space, self.span.mass)
        if self.states is not None:
            return Distances.between(self.span, self.states, norm, self.runs, self.coefficients)
        return Distances.to_projections(self.span, self.coefficients, norm, self.runs)

    def __len__(self) -> int:
        return len(self.span.modes)

    def __iter__(self) -> Iterator[Function]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            return as_function(self.space, self.span.modes[index], f"mode_{index + 1}")
        r = leading(index, len(self))
        if r < len(self) and self.span.projector is not None:
            raise InputError("A coarse basis cannot be sliced. Coarsen onto a smaller mesh.")
        span = self.span._replace(modes=self.span.modes[:r])
        return replace(self, span=span, coefficients=self.coefficients[:, :r])

    def __repr__(self) -> str:
        if self.span.projector is not None:
            return f"Basis({len(self)} coarse functions of {self.space.dim():,} unknowns)"
        fraction = self.spectrum.leading[: len(self)].sum() / self.spectrum.total
        return f"Basis({len(self)} modes of {self.space.dim():,} unknowns, {fraction:.2%} captured)"

    @property
    def offset(self) -> Function:
        """The training mean if it was subtracted, and otherwise zero."""
        return as_function(self.space, self.span.offset, "offset")

    def project(self, states: Function | Snapshots) -> np.ndarray:
        """Return the L2 projection of `states`: (r,) for a Function, (n, r) for Snapshots.

        They may be on another copy of the mesh, as each run that is read from a file is.
        """
        if isinstance(states, Snapshots):
            series = series_on(states.states, self.space, "snapshots", "the basis")
            return self.span.coefficients(series.values)
        series = FieldSeries(states.function_space(), values_of(states)[None], "state")
        series = series_on(series, self.space, "state", "the basis")
        state = series.values[0]
        is_unknown = np.zeros(len(state), bool)
        for part in part_slices(self.space) if len(self.space.subspaces) > 1 else ():
            is_unknown[part] = np.isnan(state[part]).all()  # As a reconstructed multiplier may be.
        is_unknown = with_parts_set(self.space, is_unknown, self.missing_parts, True)
        return self.span.coefficients(np.where(is_unknown, self.span.offset, state))

    def reconstruct(self, coefficients: ArrayLike) -> Function:
        """Return the state that has these `coefficients` of the leading modes.

        The bases of `reduce` and `coarsen` give every field. In a plain POD the multipliers, such
        as a pressure, are among the `missing_parts` and are NaN. For the state of a reduced
        `model`, they come from
        `FullOrderModel.consistent(state, time, parameters=model.parameters | model.inputs)`.
        """
        a = np.asarray(coefficients)
        if a.ndim != 1 or len(a) > len(self):
            raise InputError(f"Give one row of at most {len(self)} coefficients, not {a.shape}.")
        state = with_parts_set(self.space, self.span.state(a), self.span.multipliers, np.nan)
        return as_function(self.space, state, "state")

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw the normalised eigenvalues on `axes` in a Matplotlib `style`. Return the axes."""
        axes = axes_or_new(axes)
        fractions = self.eigenvalues / self.spectrum.total
        axes.semilogy(np.arange(1, len(fractions) + 1), fractions, **style)
        axes.set(xlabel="mode", ylabel="eigenvalue / sum of eigenvalues")
        return axes

    def save(self, path: PathLike, *, case: str = "") -> None:
        """Write an HDF5 file at `path`. `case` is text to keep with it."""
        fields = {"modes": self.span.modes, "offset": self.span.offset[None]}
        optional = {"starts": self.starts, "initial_states": self.initial_states}
        fields |= {name: values for name, values in optional.items() if values is not None}
        series = {name: FieldSeries(self.space, values, name) for name, values in fields.items()}
        eigenvalues = self.spectrum.at_hand
        total = self.spectrum.total
        distances = self.training_distances._asdict() if self.knows_snapshots else {}
        if self.error_scale == "norm":
            del distances["variation_squares"]
        multipliers = np.array(self.span.multipliers, int)
        with writing_fields(path, "basis", series, case) as file:
            file.attrs["assumed"] = " ".join(self.assumed)
            file.attrs.update(total=total, error_bound=self.error_bound, multipliers=multipliers)
            file.update(eigenvalues=eigenvalues, coefficients=self.coefficients, t=self.times)
            file.create_group("parameters").update(self.parameters)
            file.update(scales=np.array(self.span.scales), lengths=np.array(self.lengths, int))
            if self.span.projector is not None:
                file["projector"] = self.span.projector
            for number, signals in enumerate(self.inputs):
                write_signals(file, signals, f"signals/{number}")
            if distances:
                file.create_group("distances").update(distances)

    @classmethod
    def load(cls, path: PathLike, onto: Equation | Space) -> "Basis":
        """Read the file at `path` `onto` an equation or a function space, on any ranks."""
        space = onto.space if isinstance(onto, Equation) else onto
        with reading(path, "basis", space.comm) as file:
            fields = {
                name: read_fields(file[name], space, name).values
                for name in ("modes", "offset", "starts", "initial_states")
                if name in file
            }
            eigenvalues = file["eigenvalues"][()]
            total = file.attrs.get("total", eigenvalues.sum())
            scales = tuple(map(float, file.get("scales", ())))
            projector = file["projector"][()] if "projector" in file else None
            multipliers = []
            if isinstance(onto, Equation) and projector is None:
                multipliers = list(map(onto.state.index, onto.multipliers))
            multipliers = list(file.attrs.get("multipliers", multipliers))
            evolving = with_parts_set(space, np.ones(local_size(space)), multipliers, 0.0)
            mass = in_scales(scaled_matrix(l2_matrix(space), evolving, evolving), space, scales)
            distances = {name: array[()] for name, array in file.get("distances", {}).items()}
            lacks_variation = bool(distances) and "variation_squares" not in distances
            if lacks_variation:
                distances["variation_squares"] = distances["snapshot_squares"]
            runs = range(len(file["lengths"]) if "signals" in file else 0)
            return cls(
                inputs=tuple(read_signals(StoredGroup(file), f"signals/{k}") for k in runs),
                span=Span(space, fields["offset"][0], fields["modes"], mass, scales, projector),
                lengths=tuple(map(int, file.get("lengths", ()))),
                starts=fields.get("starts"),
                initial_states=fields.get("initial_states"),
                assumed=tuple(file.attrs.get("assumed", "").split()),
                spectrum=Spectrum(eigenvalues, lambda: total),
                error_bound=float(file.attrs.get("error_bound", 0.0)),
                coefficients=file["coefficients"][()],
                times=file["t"][()],
                parameters={name: row[()] for name, row in file.get("parameters", {}).items()},
                distances=Distances(**distances) if distances else None,
                error_scale="norm" if lacks_variation else "variation",
            )
