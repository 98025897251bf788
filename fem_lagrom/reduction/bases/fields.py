"""Bases in which every field of a mixed state counts alike, whatever its units.

The mean is subtracted, and each field and each run is divided by its own size. So no offset and no
unit changes these bases. `reduce` chooses among the layouts:

- "joint": every mode holds all the fields. This needs the fewest modes.
- "separate": each field has modes of its own.
- "shared": fields in the same space have the same shapes. A wave equation then stays Hamiltonian,
  as in the cotangent lift of Peng and Mohseni.

In every layout the multipliers have modes of their own, which `multipliers.py` adds.
"""

from typing import Literal, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.arrays import anywhere, parts_of
from fem_lagrom.reduction.bases.adjoint import with_adjoint_modes
from fem_lagrom.reduction.bases.basis import Basis, run_rows
from fem_lagrom.reduction.bases.correlation import Correlation, Spectrum
from fem_lagrom.reduction.bases.multipliers import with_multiplier_modes
from fem_lagrom.reduction.bases.pod import POD, basis_of, joined_runs, with_states
from fem_lagrom.reduction.bases.products import EnergyProduct, InnerProduct, l2_matrix, mass_of
from fem_lagrom.reduction.bases.scales import FieldScales, run_weights
from fem_lagrom.reduction.bases.span import Span, by_entry, in_scales, orthonormal_rows
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation

FieldLayout = Literal["joint", "separate", "shared"]

_SMALLEST_MODE = 1e-9  # A mode that holds less of its field than this is only round-off.


class _Modes(NamedTuple):
    """The modes of a group of fields. The first k of them miss the fraction `missed[k]`."""

    offset: np.ndarray
    vectors: np.ndarray
    eigenvalues: np.ndarray
    missed: np.ndarray


class FieldBases:
    """Fits bases of each of the `layouts` that suit the equation of the training `runs`."""

    def __init__(self, runs: list[Snapshots]) -> None:
        self._runs = runs
        self._data = joined_runs(runs)
        self._discrete = discretise(required_equation(self._data))
        self._rows = run_rows(list(map(len, runs)))
        self._fields = FieldScales(self._data, self._rows)
        self._sizes = self._fields.sizes
        self._entries = self._fields.norm.fields

    @property
    def layouts(self) -> list[FieldLayout]:
        """The layouts that give different bases for this equation."""
        layouts: list[FieldLayout] = ["joint"]
        if len(self._fields.groups) > 1 and self._fields.changes:
            layouts.append("separate")
            if self._can_share():
                layouts.append("shared")
        return layouts

    def _can_share(self) -> bool:
        """Tell whether all fields have the same element, and fixed data on the same boundaries."""
        discrete = self._discrete
        elements = {part.ufl_element() for part, _ in parts_of(discrete.space)}
        if len(elements) > 1 or len(self._entries) > len(discrete.space.subspaces):
            return False
        if discrete.multiplier_parts or discrete.boundary.is_unsteady or discrete.boundary.symbols:
            return False
        is_fixed = np.isin(np.arange(len(discrete.evolving)), discrete.boundary.rows)
        first, *others = (is_fixed[entries] for entries in self._entries)
        return not anywhere(discrete.comm, any((other != first).any() for other in others))

    def fit(self, layout: FieldLayout, product: InnerProduct, rank: int, output: str = "") -> Basis:
        """Fit the POD in this `product`, with at most `rank` modes in order of usefulness.

        If an `output` is named, some of the modes come from its adjoint.
        """
        parts = list(range(len(self._entries)))
        if layout == "shared":
            found = [self._shared_modes(product, rank)]
        else:
            groups = [parts] if layout == "joint" else self._fields.groups
            found = [self._modes(g, product, rank) for g in groups if self._sizes[g].any()]
        if not any(len(each.vectors) for each in found) and not self._multipliers_change():
            raise InputError(
                "The solution is zero, or does not change, so there is nothing to reduce. Check "
                "the initial state, the forcing, the times and the ranges of the parameters."
            )
        # Each further mode goes to the field that has the largest remaining error.
        order = np.argsort(-np.concatenate([each.missed for each in found]), kind="stable")[:rank]
        vectors = np.concatenate([each.vectors for each in found])[order]
        eigenvalues = np.concatenate([each.eigenvalues for each in found])[order]
        total = sum(each.missed[0] for each in found if len(each.missed))
        space = self._data.space
        scales = self._fields.scales
        mass = in_scales(mass_of(self._data), space, scales)
        offset = np.sum([each.offset for each in found], axis=0)
        span = Span(space, offset, orthonormal_rows(vectors, mass, 1e-11), mass, scales)
        spectrum = Spectrum(eigenvalues, lambda: total)
        if output:
            span = with_adjoint_modes(span, self._data, output, rank)
        if self._discrete.derived(ConstraintTerms).allows_own_modes:
            span, spectrum = with_multiplier_modes(span, spectrum, self._data, self._rows, rank)
        return basis_of(span, spectrum, self._runs, self._data)

    def _multipliers_change(self) -> bool:
        """Tell whether steady runs differ in a multiplier, as a pressure does at a fixed flux."""
        discrete = self._discrete
        if not (discrete.statement.steady and discrete.derived(ConstraintTerms).allows_own_modes):
            return False
        return FieldScales(self._data, self._rows, l2_matrix(self._data.space)).changes

    def _modes(self, fields: list[int], product: InnerProduct, rank: int) -> _Modes:
        """Fit the POD of these `fields` of the state. The modes are zero in all other fields."""
        space = self._data.space
        divisors = np.where(self._sizes > 0, self._sizes, self._sizes.max())
        if isinstance(product, EnergyProduct):  # The energy itself says how the fields compare.
            divisors[:] = self._sizes[fields].max()
        is_own = np.isin(np.arange(len(divisors)), fields)
        weights = run_weights(self._fields.run_squares @ (is_own / divisors**2), self._rows)
        values = self._data.states.values * by_entry(space, is_own / divisors)
        # A steady solution needs one mode, unless the offset alone can meet its Dirichlet data.
        # With no offset, a linear model stays accurate however small its load or its input is.
        is_driven = any(run.inputs != self._runs[0].inputs for run in self._runs)
        is_loaded = is_driven or self._discrete.statement.steady
        wants_mean = self._fields.has_offset if is_loaded else True
        needs_offset = self._discrete.needs_lifting and not (is_driven and self._can_rest())
        centred = (wants_mean and self._fields.changes) or needs_offset
        has_level = by_entry(space, self._fields.varies & centred)
        level = has_level * self._fields.norm.level(weights @ values)
        values -= level
        modes = self._pod(values, weights, product, rank, centred)
        restore = by_entry(space, divisors)
        offset = (level + modes.offset) * restore
        return modes._replace(offset=offset, vectors=modes.vectors * restore)

    def _can_rest(self) -> bool:
        """Tell whether the zero state meets all the conditions while the inputs are zero."""
        discrete = self._discrete
        values = discrete.parameters | dict.fromkeys(self._runs[0].inputs, 0.0)
        values[formula.TIME] = self._data.times
        terms = discrete.boundary.terms.items()
        has_data = any(np.any(formula.evaluate(text, values)) and row.any() for text, row in terms)
        has_source = any(piece.degree == 0 for piece in discrete.constraints)
        return not (anywhere(discrete.comm, has_data) or has_source)

    def _shared_modes(self, product: InnerProduct, rank: int) -> _Modes:
        """Fit one POD to the snapshots of all the fields, and give its modes to every field."""
        states = self._data.states.values
        first = self._entries[0]
        present = np.flatnonzero(self._sizes).tolist()
        weights = [run_weights(self._fields.run_squares[:, field], self._rows) for field in present]
        values = np.zeros((len(present), *states.shape))
        offset = np.zeros(states.shape[1])
        for rows, own_weights, field in zip(values, weights, present, strict=True):
            own = self._entries[field]
            offset[own] = own_weights @ states[:, own]
            rows[:, first] = (states[:, own] - offset[own]) / self._sizes[field]
        all_weights = np.concatenate(weights) / len(present)
        shapes = self._pod(np.concatenate(values), all_weights, product, rank, centred=False)
        fields = len(self._entries)
        vectors = np.zeros((fields * len(shapes.vectors), states.shape[1]))
        for field, scale in enumerate(self._fields.scales):
            vectors[field::fields, self._entries[field]] = scale * shapes.vectors[:, first]
        eigenvalues, missed = (np.repeat(x, fields) for x in (shapes.eigenvalues, shapes.missed))
        return _Modes(offset, vectors, eigenvalues / fields, missed)

    def _pod(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        product: InnerProduct,
        rank: int,
        centred: bool,
    ) -> _Modes:
        """Fit the POD of the rows `values`, with eigenvalues relative to their squared norm."""
        data = with_states(self._data, values)
        data.times = np.resize(data.times, len(values))
        data.weights = weights
        rank = min(rank, len(values))
        spectrum, offset, vectors = POD(product)._combined_snapshots(data, centred, rank, None)
        whole = Correlation.of(product, data, False).trace() if centred else spectrum.total
        eigenvalues = spectrum.leading[: len(vectors)] / (whole or 1.0)
        beyond = max(spectrum.total / (whole or 1.0) - eigenvalues.sum(), 0.0)
        missed = np.cumsum(eigenvalues[::-1])[::-1] + beyond
        kept = missed > _SMALLEST_MODE**2
        return _Modes(offset, vectors[kept], eigenvalues[kept], missed[kept])
