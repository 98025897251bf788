"""Fit a basis whose modes are linear combinations of the snapshots: the POD, or a random control.

The input is runs of the full model or of another solver. The result is the `Basis` onto which the
`reduction` package projects an equation.
"""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fem_lagrom.core.checks import InputError, count, positive, require_memory
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.fem.arrays import largest, part_slices
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.fem.fields.transfer import series_on
from fem_lagrom.reduction.bases.basis import Basis, initial_states_of, run_rows
from fem_lagrom.reduction.bases.correlation import Correlation, Spectrum
from fem_lagrom.reduction.bases.distances import Distances
from fem_lagrom.reduction.bases.incremental_pod import IncrementalPOD
from fem_lagrom.reduction.bases.lifting import boundary_signals, missing_lifts
from fem_lagrom.reduction.bases.multipliers import with_multiplier_modes
from fem_lagrom.reduction.bases.norm import Norm
from fem_lagrom.reduction.bases.products import InnerProduct, L2Product, is_blind_to_units, mass_of
from fem_lagrom.reduction.bases.scales import FieldScales
from fem_lagrom.reduction.bases.span import Span, by_entry, in_scales, orthonormal_rows
from fem_lagrom.simulation.snapshots.snapshots import Snapshots


def listed_runs(snapshots: Snapshots | Sequence[Snapshots]) -> list[Snapshots]:
    """Check that the argument is one run or a sequence of runs, and return it as a list."""
    runs = [snapshots] if isinstance(snapshots, Snapshots) else snapshots
    if (
        not isinstance(runs, Sequence)
        or not runs
        or not all(isinstance(r, Snapshots) for r in runs)
    ):
        raise InputError(
            "Fit to Snapshots, or to a list of them. Make those with Snapshots(states, "
            "times), Snapshots.from_arrays or Snapshots.from_files."
        )
    require_within_limit("snapshots", sum(map(len, runs)), "Fit to fewer runs, or to fewer times.")
    return list(runs)


def joined_runs(runs: list[Snapshots]) -> Snapshots:
    """Join several runs into one, on the first run's mesh. Each run gets the same total weight."""
    if len(runs) == 1:
        return runs[0]

    def joined(series: list[FieldSeries]) -> FieldSeries:
        space = series[0].space
        parts = [series_on(s, space, "runs' fields", "those of the first run") for s in series]
        return FieldSeries(space, np.concatenate([part.values for part in parts]), "pooled")

    size = 2.0 * sum(run.states.values.nbytes for run in runs)
    require_memory(size, "The joined runs", "Fit to fewer runs, or to fewer times.")
    ftles = [run.ftle for run in runs if run.ftle is not None]
    ftle = joined(ftles) if len(ftles) == len(runs) else None
    states = joined([run.states for run in runs])
    pool = Snapshots(states, np.arange(len(states)), ftle=ftle, equation=runs[0].equation)
    pool.times = np.concatenate([run.times for run in runs])
    pool.weights = np.concatenate([run.weights for run in runs]) / len(runs)
    pool.simulated = all(run.simulated for run in runs)
    return pool


def with_states(data: Snapshots, values: np.ndarray) -> Snapshots:
    """Return a copy of the snapshots that has other `values` (snapshots, owned) as its states."""
    other = copy.copy(data)
    other.states = FieldSeries(data.space, values, "scaled")
    return other


def _parameters_by_snapshot(runs: list[Snapshots]) -> dict[str, np.ndarray]:
    shared = [name for name in runs[0].parameters if all(name in run.parameters for run in runs)]
    lengths = list(map(len, runs))
    return {name: np.repeat([run.parameters[name] for run in runs], lengths) for name in shared}


def _assumed_parameters(runs: list[Snapshots]) -> tuple[str, ...]:
    """Return the parameters whose one value came from the equation, and was never stated."""
    return tuple(
        name
        for name, values in _parameters_by_snapshot(runs).items()
        if not np.ptp(values) and not all(name in run.stated_parameters for run in runs)
    )


def _needs_multiplier_modes(data: Snapshots) -> bool:
    equation = data.equation
    if equation is None or not equation.multipliers:
        return False
    terms = discretise(equation).derived(ConstraintTerms)
    slices = part_slices(data.space)
    sizes = [largest(data.space.comm, data.states.values[:, slices[k]]) for k in terms.parts]
    if not (data.simulated or all(sizes)):  # Another solver's files have left a multiplier out.
        return False
    return terms.allows_own_modes and (terms.needs_own_modes or equation.steady)


def basis_of(span: Span, spectrum: Spectrum, runs: list[Snapshots], data: Snapshots) -> Basis:
    """Make the basis with these modes, for the training `runs`, which are joined in `data`."""
    values = data.states.values
    lengths = tuple(map(len, runs))
    a = span.coefficients(values)
    # The sign of a mode's first large coefficient does not depend on numbering or partition.
    first_large = np.argmax(np.abs(a) >= 0.618 * np.abs(a).max(axis=0), axis=0)
    signs = np.where(a[first_large, np.arange(len(span.modes))] < 0, -1.0, 1.0)
    span = span._replace(modes=span.modes * signs[:, None])
    distances = None
    if data.equation is not None:
        norm = Norm.of(data, span.mass, span)
        distances = Distances.between(span, values, norm, run_rows(lengths), a * signs)
    return Basis(
        span=span,
        spectrum=spectrum,
        coefficients=a * signs,
        times=data.times,
        parameters=_parameters_by_snapshot(runs),
        inputs=tuple(dict(run.inputs) for run in runs),
        lengths=lengths,
        starts=values[np.cumsum([0, *lengths[:-1]])],
        distances=distances,
        states=values if distances is None else None,
        assumed=_assumed_parameters(runs),
        initial_states=initial_states_of(runs),
    )


class SnapshotMethod(ABC):
    """A way to fit a basis whose modes are linear combinations of the snapshots."""

    def __init__(self, subtract_mean: bool | None) -> None:
        self.subtract_mean = subtract_mean

    @abstractmethod
    def _directions(
        self, snapshots: Snapshots, centred: bool, rank: int | None, signals: np.ndarray
    ) -> tuple[Spectrum, np.ndarray]:
        """Return the spectrum, and rows (modes, snapshots) that define the modes.

        The `signals` come first, and the other rows are orthogonal to them. A row, times the square
        roots of the time weights, holds the coefficient of each snapshot in a mode.
        """

    @property
    def _scales_fields(self) -> bool:
        """Whether a field that is much smaller than another is first divided by its size."""
        return True

    def fit(
        self,
        snapshots: Snapshots | Sequence[Snapshots],
        rank: int | None = None,
        *,
        energy: float | None = None,
    ) -> Basis:
        """Fit the basis. If the Dirichlet data vary, its first modes carry them.

        If a reduced model cannot do without the multipliers, or the equation is steady, they get
        modes of their own. These come in addition to the `rank`.

        Args:
            snapshots: One run, or a list of runs, such as at several parameter values.
            rank: The number of modes. By default, all that are above round-off.
            energy: In place of a rank, the fraction of the sum of the eigenvalues to keep.
        """
        runs = listed_runs(snapshots)
        data = joined_runs(runs)
        if rank is not None and count("rank", rank) > len(data):
            raise InputError(f"r = {rank} is more than the {len(data)} snapshots. Lower r.")
        if energy is not None and (positive("energy", energy) > 1 or rank is not None):
            raise InputError("Give either a rank, or an energy fraction of at most 1.")
        fields = FieldScales(data, run_rows(list(map(len, runs))))
        centred = self.subtract_mean
        if centred is None:
            needs_lifting = data.equation is not None and discretise(data.equation).needs_lifting
            centred = needs_lifting or fields.has_offset
        scales = fields.relative_scales if self._scales_fields else ()
        span, spectrum = span_and_spectrum(self, data, centred, scales, rank, energy)
        if scales and fields.is_balanced_by_mass:  # The projection keeps the equation's weights.
            modes = orthonormal_rows(span.modes, mass_of(data), 0.0)
            span = Span(data.space, span.offset, modes, mass_of(data))
        if rank is not None and len(span.modes) < rank:
            message = f"Only {len(span.modes)} of {rank} modes are above round-off."
            warnings.warn(message, stacklevel=2)
        if _needs_multiplier_modes(data):
            rows = run_rows(list(map(len, runs)))
            span, spectrum = with_multiplier_modes(span, spectrum, data, rows)
        return basis_of(span, spectrum, runs, data)

    def _combined_snapshots(
        self, data: Snapshots, centred: bool, rank: int | None, energy: float | None
    ) -> tuple[Spectrum, np.ndarray, np.ndarray]:
        """Return the spectrum, the offset, and the modes before they are made orthonormal."""
        values = data.states.values
        rows = np.empty(0, int)
        if data.equation is not None:
            rows = discretise(data.equation).boundary.rows
        signals = boundary_signals(data, rows, centred)
        # The basis is too small to hold all the lifting modes.
        if len(signals) >= (rank or len(data)):
            signals = signals[:0]
            rows = rows[:0]
        spectrum, directions = self._directions(data, centred, rank, signals)
        if energy is not None:
            fractions = np.cumsum(spectrum.whole) / spectrum.total
            rank = max(int(np.searchsorted(fractions, energy * (1 - 1e-14))), len(signals)) + 1
        combinations = directions[:rank] * np.sqrt(data.weights)
        offset = data.weights @ values if centred else np.zeros(values.shape[1])
        vectors = combinations @ values
        if centred:
            vectors -= np.outer(combinations.sum(axis=1), offset)
        vectors[len(signals) :, rows] = 0.0  # Only round-off is left there.
        return spectrum, offset, vectors


def span_and_spectrum(
    method: SnapshotMethod,
    data: Snapshots,
    centred: bool,
    scales: tuple[float, ...],
    rank: int | None,
    energy: float | None = None,
) -> tuple[Span, Spectrum]:
    """Fit the modes to the snapshots `data`, with each field divided by its scale if it has one."""
    divisors = by_entry(data.space, scales) if scales else 1.0
    scaled = with_states(data, data.states.values / divisors) if scales else data
    spectrum, offset, vectors = method._combined_snapshots(scaled, centred, rank, energy)
    mass = in_scales(mass_of(data), data.space, scales)
    modes = _orthonormal_modes(data, vectors * divisors, mass, rank)
    return Span(data.space, offset * divisors, modes, mass, scales), spectrum


def _orthonormal_modes(
    data: Snapshots, vectors: np.ndarray, mass: Any, rank: int | None
) -> np.ndarray:
    """Orthonormalise the `vectors`, and add lifting modes for Dirichlet data that they lack."""
    values = data.states.values
    sample = values[:: max(1, len(values) // 16)]
    size = np.sqrt(squared_norms(mass, sample).max())
    modes = orthonormal_rows(vectors, mass, 1e-11 * size)
    if not len(modes):
        raise InputError("The snapshots are zero, or all alike, so they give no modes.")
    if data.equation is None:
        return modes
    lifts = missing_lifts(discretise(data.equation), modes, np.ptp(data.times) or 1.0)
    room = len(modes) if rank is None else rank - len(lifts)
    if not len(lifts) or room < 2 * len(lifts):  # The snapshots' own modes come first.
        return modes
    return orthonormal_rows(np.vstack([modes[:room], lifts]), mass, 0.0)


class POD(SnapshotMethod):
    """Proper orthogonal decomposition, by Sirovich's method of snapshots.

    It solves W C W v = mu v. Here C holds the inner products of the snapshots Y, and the diagonal
    matrix W holds the square roots of their weights in time. The modes Y W v are then made
    orthonormal in L2, in their order. A field that varies 30 times less than another is first
    divided by its relative size, unless the product is the energy's or your own.

    Args:
        product: The inner product. The default is that of L2.
        subtract_mean: By default, the mean is subtracted if the Dirichlet data are not zero, or if
            a field is mostly a constant: its norm is over five times that of what varies in it.
    """

    def __init__(
        self, product: InnerProduct | None = None, *, subtract_mean: bool | None = None
    ) -> None:
        super().__init__(subtract_mean)
        self.product = product or L2Product()

    def __repr__(self) -> str:
        return f"POD({self.product!r}, subtract_mean={self.subtract_mean})"

    @property
    def _scales_fields(self) -> bool:
        return is_blind_to_units(self.product)

    def _directions(
        self, snapshots: Snapshots, centred: bool, rank: int | None, signals: np.ndarray
    ) -> tuple[Spectrum, np.ndarray]:
        return Correlation.of(self.product, snapshots, centred).eigenpairs(rank, signals)

    def fit_blocks(
        self, blocks: Iterable[Snapshots], rank: int, *, keep: int | None = None
    ) -> Basis:
        """Fit the basis in one pass over snapshots that need not fit in memory (hierarchical POD).

        The result is the exact POD of compressed snapshots, whose error is at most its
        `error_bound`. So its projection error exceeds that of the best basis by at most twice this
        bound.

        Args:
            blocks: Snapshots of one run, in order, as from `FullOrderModel.run_in_blocks` or
                `Snapshots.load_in_blocks`.
            rank: The number of modes.
            keep: The number of directions that are kept from block to block. The default is
                3 * rank, and a larger number lowers the bound.
        """
        keep = 3 * count("rank", rank) if keep is None else count("keep", keep, least=rank)
        summary = IncrementalPOD(self.product, keep)
        for block in blocks:
            summary.absorb(listed_runs(block)[0])
        equivalent_snapshots = summary.equivalent_snapshots()
        basis = self.fit(equivalent_snapshots, min(rank, len(equivalent_snapshots)))
        return summary.true_basis(basis, equivalent_snapshots)


class RandomMixtures(SnapshotMethod):
    """A control for comparisons, whose modes are the mean and random combinations of the snapshots.

    Args:
        seed: The random seed of the combinations.
        subtract_mean: As for `POD`.
    """

    def __init__(self, seed: int = 0, *, subtract_mean: bool | None = None) -> None:
        super().__init__(subtract_mean)
        self.seed = count("seed", seed, least=0)

    def __repr__(self) -> str:
        return f"RandomMixtures(seed={self.seed}, subtract_mean={self.subtract_mean})"

    def _directions(
        self, snapshots: Snapshots, centred: bool, rank: int | None, signals: np.ndarray
    ) -> tuple[Spectrum, np.ndarray]:
        n = len(snapshots)
        directions = np.random.default_rng(self.seed).normal(size=(rank or n, n)) / np.sqrt(n)
        if not centred:
            directions[0] = np.sqrt(snapshots.weights)
        directions -= directions @ signals.T @ signals
        return Spectrum(np.ones(n)), np.vstack([signals, directions])
