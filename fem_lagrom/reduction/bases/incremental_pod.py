"""Incremental hierarchical POD, which compresses snapshots that arrive in blocks.

The method is that of Himpe, Leibner and Rave (SIAM J. Sci. Comput. 40, 2018). Each block is joined
to the directions that were kept so far, and the weakest directions are dropped. The squared norms
of what is dropped add up exactly, which gives an error bound. `POD.fit_blocks` uses this.
"""

from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.fem.arrays import largest, values_of
from fem_lagrom.fem.fields.series import FieldSeries, require_space
from fem_lagrom.fem.solvers.eigen import dense_eigenpairs
from fem_lagrom.reduction.bases.basis import Basis, initial_states_of
from fem_lagrom.reduction.bases.correlation import Correlation
from fem_lagrom.reduction.bases.products import (
    AlphaProduct,
    InnerProduct,
    L2Product,
    LambdaProduct,
    is_blind_to_units,
)
from fem_lagrom.reduction.bases.scales import FieldScales
from fem_lagrom.reduction.bases.span import by_entry
from fem_lagrom.simulation.snapshots.snapshots import Snapshots


class IncrementalPOD:
    """The compressed snapshots so far.

    Snapshot n is close to origin + coefficients[n] @ directions. The state and the FTLE each have
    an origin and directions, and share the coefficients.
    """

    def __init__(self, product: InnerProduct, keep: int) -> None:
        self._product = product
        self._keep = keep
        self._origins: list[np.ndarray] = []
        self._times = np.empty(0)
        self._widths = np.empty(0)
        self._coefficients = np.empty((0, 0))
        self._dropped = 0.0

    def _begin(self, block: Snapshots, series: list[np.ndarray]) -> None:
        self._like = block[:1]
        self._like.states = replace(block.states, values=series[0][:1].copy())
        self._like.ftle = None
        self._ftle_space = block.ftle.space if block.ftle else None
        # The lambda product's weight is known only at the end, so until then L2 stands in for it.
        merging = L2Product() if isinstance(self._product, LambdaProduct) else self._product
        self._weighs = [weigh for _, weigh in merging._correlation_terms(block)]
        scales = FieldScales(block).relative_scales if is_blind_to_units(self._product) else ()
        self._divisors = by_entry(block.space, scales) if scales else 1.0
        self._origins = [values.mean(axis=0) for values in series]
        self._sums = [np.zeros_like(origin) for origin in self._origins]
        self._directions = [values[:0].copy() for values in series]
        self._waiting = [values[:0].copy() for values in series]

    def absorb(self, block: Snapshots) -> None:
        """Merge all but the block's last snapshot, whose weight depends on the next time."""
        is_lagrangian = isinstance(self._product, AlphaProduct | LambdaProduct)
        series = [
            block.states.values,
            *([block.ftle.values] if block.ftle and is_lagrangian else []),
        ]
        if not self._origins:
            self._begin(block, series)
        require_space(block.space, self._like.space, "block", "the first")
        if len(self._times) and block.times[0] <= self._times[-1]:
            raise InputError("The blocks must follow each other in time, and not overlap.")
        self._times = np.append(self._times, block.times)
        if len(self._times) > 1:
            pairs = zip(self._waiting, series, strict=True)
            self._merge([[waiting, values[:-1]] for waiting, values in pairs])
        self._waiting = [values[-1:].copy() for values in series]

    def _merge(self, series: list[list[np.ndarray]]) -> None:
        """Add the next snapshots. The states and the FTLE each come as a list of arrays of rows."""
        widths = np.gradient(self._times) if len(self._times) > 1 else np.ones(1)
        widths = widths[len(self._widths) :][: sum(map(len, series[0]))]
        held = len(self._directions[0])
        roots = np.sqrt(widths)[:, None]
        stacks = []
        for k, pieces in enumerate(series):
            stacks.append(np.concatenate([self._directions[k], *pieces]))
            self._sums[k] += widths @ stacks[-1][held:]
            stacks[-1][held:] -= self._origins[k]
            stacks[-1][held:] *= roots
        terms = list(zip([stacks[0] / self._divisors, *stacks[1:]], self._weighs, strict=False))
        products = Correlation(terms, np.ones(len(stacks[0])), self._like.space.comm).matrix()
        squares, combinations = dense_eigenpairs(products)
        kept = min(self._keep, int(np.sum(squares > 1e-14 * squares[0])))
        self._dropped += np.abs(squares[kept:]).sum()
        combinations = combinations[:kept]
        self._directions = [combinations @ stack for stack in stacks]
        self._coefficients = np.vstack(
            [self._coefficients @ combinations[:, :held].T, combinations[:, held:].T / roots]
        )
        self._widths = np.append(self._widths, widths)

    def _centred_coefficients(self) -> np.ndarray:
        return self._coefficients - np.average(self._coefficients, axis=0, weights=self._widths)

    def equivalent_snapshots(self) -> Snapshots:
        """Return a few snapshots with the mean and covariance of all of them. Call this last."""
        if not self._origins:
            raise InputError("There are no blocks. A generator can be used only once.")
        self._merge([[waiting] for waiting in self._waiting])
        roots = np.sqrt(self._widths / self._widths.sum())[:, None]
        factor = np.asarray(np.linalg.qr(roots * self._centred_coefficients(), mode="r"))
        both_ways = np.sqrt(len(factor)) * np.vstack(
            [factor, -factor] if len(factor) else [np.zeros((1, 0))]
        )
        pairs = zip(self._sums, self._directions, strict=True)
        series = [total / self._widths.sum() + both_ways @ rows for total, rows in pairs]
        states = FieldSeries(self._like.space, series[0], "state")
        ftle = FieldSeries(self._ftle_space, series[1], "ftle") if series[1:] else None
        return Snapshots(states, np.arange(len(states)), ftle=ftle, equation=self._like.equation)

    def true_basis(self, basis: Basis, equivalent: Snapshots) -> Basis:
        """Give the basis of the `equivalent` snapshots the true ones' times and coefficients."""
        span = basis.span
        dropped = self._dropped / self._widths.sum()
        mean = span.coefficients(self._sums[0] / self._widths.sum())
        slopes = span.coefficients(self._directions[0] + span.offset)
        if isinstance(self._product, LambdaProduct):
            dropped *= largest(span.space.comm, values_of(equivalent.mean_ftle()))
        (states, weigh), *others = self._product._correlation_terms(equivalent)
        terms = [(states / self._divisors, weigh), *others]
        size = Correlation(terms, equivalent.weights, span.space.comm).trace()
        return replace(
            basis,
            spectrum=basis.spectrum.as_known(),
            coefficients=mean + self._centred_coefficients() @ slopes,
            times=self._times,
            parameters={n: np.full(len(self._times), v) for n, v in self._like.parameters.items()},
            inputs=(dict(self._like.inputs),),
            lengths=(len(self._times),),
            starts=self._like.states.values,
            initial_states=initial_states_of([self._like]),
            distances=None,
            states=None,
            assumed=tuple(sorted(self._like.parameters.keys() - self._like.stated_parameters)),
            error_bound=float(np.sqrt(dropped / size)),
        )
