"""`Basis`: orthonormal modes, ordered so that the first r of them are a basis too.

A basis is fitted to snapshots, and an equation is then projected onto it. It keeps what the later
stages need to know of those snapshots: their coefficients, times, parameter values and errors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, leading
from fem_lagrom.core.plots import axes_or_new
from fem_lagrom.core.storage.files import PathLike, reading
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import Function, Space, as_function, values_of
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.fem.fields.storage import read_fields, writing_fields
from fem_lagrom.fem.fields.transfer import transferred
from fem_lagrom.reduction.bases.correlation import Spectrum
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.span import Span, in_scales
from fem_lagrom.simulation.snapshots.snapshots import Snapshots


def run_rows(lengths: Sequence[int]) -> list[slice]:
    """Return the rows of each run, among the snapshots of runs of these `lengths`."""
    return [slice(*pair) for pair in pairwise(accumulate(lengths, initial=0))]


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

    @property
    def eigenvalues(self) -> np.ndarray:
        """All POD eigenvalues above round-off. Those beyond the modes are computed on first use.

        Under MPI, with more than 1,000 snapshots, every rank must take part in that first use.
        """
        return self.spectrum.whole

    @property
    def space(self) -> Space:
        """The function space of the modes."""
        return self.span.space

    @property
    def runs(self) -> list[slice]:
        """The rows of `coefficients`, `times` and `parameters` that belong to each training run."""
        # If the lengths are not known, a new run begins wherever the time does not go on.
        firsts = np.flatnonzero(np.diff(self.times) <= 0) + 1
        return run_rows(self.lengths or np.diff([0, *firsts, len(self.times)]).tolist())

    def training_error(self, coefficients: np.ndarray) -> float:
        """Return the worst L2 error of any evolving field in any training run, over its variation.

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
            series = transferred(states.states, self.space, "snapshots", "the basis")
            return self.span.coefficients(series.values)
        series = FieldSeries(states.function_space(), values_of(states)[None], "state")
        series = transferred(series, self.space, "state", "the basis")
        return self.span.coefficients(series.values[0])

    def reconstruct(self, coefficients: ArrayLike) -> Function:
        """Return the state that has these `coefficients` of the leading modes."""
        a = np.asarray(coefficients)
        if a.ndim != 1 or len(a) > len(self):
            raise InputError(f"Give one row of at most {len(self)} coefficients, not {a.shape}.")
        return as_function(self.space, self.span.state(a), "state")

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
        if self.starts is not None:
            fields["starts"] = self.starts
        series = {name: FieldSeries(self.space, values, name) for name, values in fields.items()}
        eigenvalues = self.eigenvalues
        total = self.spectrum.total
        distances = self.training_distances._asdict() if self.knows_snapshots else {}
        with writing_fields(path, "basis", series, case) as file:
            file.attrs["assumed"] = " ".join(self.assumed)
            file.attrs.update(total=total, error_bound=self.error_bound)
            file.update(eigenvalues=eigenvalues, coefficients=self.coefficients, t=self.times)
            file.create_group("parameters").update(self.parameters)
            file.update(scales=np.array(self.span.scales), lengths=np.array(self.lengths, int))
            if self.span.projector is not None:
                file["projector"] = self.span.projector
            if distances:
                file.create_group("distances").update(distances)

    @classmethod
    def load(cls, path: PathLike, onto: Equation | Space) -> "Basis":
        """Read the file at `path` `onto` an equation or a function space, on any ranks."""
        equation, space = (onto, onto.space) if isinstance(onto, Equation) else (None, onto)
        with reading(path, "basis", space.comm) as file:
            modes = read_fields(file["modes"], space, "modes").values
            (offset,) = read_fields(file["offset"], space, "offset").values
            eigenvalues = file["eigenvalues"][()]
            total = file.attrs.get("total", eigenvalues.sum())
            scales = tuple(map(float, file.get("scales", ())))
            projector = file["projector"][()] if "projector" in file else None
            mass = l2_matrix(space, equation if projector is None else None)
            starts = None
            if "starts" in file:
                starts = read_fields(file["starts"], space, "starts").values
            distances = {name: array[()] for name, array in file.get("distances", {}).items()}
            basis = cls(
                span=Span(space, offset, modes, in_scales(mass, space, scales), scales, projector),
                lengths=tuple(map(int, file.get("lengths", ()))),
                starts=starts,
                assumed=tuple(file.attrs.get("assumed", "").split()),
                spectrum=Spectrum(eigenvalues, lambda: total),
                error_bound=float(file.attrs.get("error_bound", 0.0)),
                coefficients=file["coefficients"][()],
                times=file["t"][()],
                parameters={name: row[()] for name, row in file.get("parameters", {}).items()},
            )
            if not distances:
                return basis
            if "variation_squares" not in distances:
                distances["variation_squares"] = _variation_squares(basis, distances, equation)
            return replace(basis, distances=Distances(**distances))


def _variation_squares(
    basis: Basis, stored: dict[str, np.ndarray], equation: Equation | None
) -> np.ndarray:
    """Estimate what varies in the snapshots of a file that does not say, from their projections."""
    norm = Norm(basis.space, basis.span.mass, equation)
    if len(norm.fields) != len(stored["snapshot_squares"]):  # It lists its fields in another way.
        return stored["snapshot_squares"]
    projected = Distances.to_projections(basis.span, basis.coefficients, norm, basis.runs)
    return projected.variation_squares + stored["remainder_squares"]
