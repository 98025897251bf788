"""Check that a reduced model is used with the basis that it was reduced on.

A model's coefficients mean nothing in another basis, and the two are saved in separate files. So
`galerkin` gives each model the `fingerprint` of its basis, and every function that takes both
compares them.
"""

import warnings
from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.core.checks import InputError, leading
from fem_lagrom.core.storage.seals import first_unlike_row
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.products import l2_matrix

_PROBES = 3
_KNOWN: WeakKeyDictionary[Basis, np.ndarray] = WeakKeyDictionary()


def fingerprint(basis: Basis) -> np.ndarray:
    """Return an array (r + 1, 4) that has a row for the offset and a row for each mode.

    A row holds the field's L2 norm, and its L2 products with three fixed smooth fields of unit
    norm. Unlike a hash, it is the same on any number of ranks, up to round-off. Saved models hold
    these numbers, so the three fields must never change.
    """
    if basis not in _KNOWN:
        space = basis.space
        generator = np.random.default_rng(0)
        probes = [smooth_noise(space, generator) for _ in range(_PROBES)]
        fields = np.vstack([*probes, basis.span.offset, basis.span.modes])
        duals = apply(l2_matrix(space), fields)
        norms = np.sqrt(np.abs(summed(space.comm, np.einsum("ij,ij->i", fields, duals))))
        products = summed(space.comm, fields[_PROBES:] @ duals[:_PROBES].T) / norms[:_PROBES]
        _KNOWN[basis] = np.column_stack([norms[_PROBES:], products])
    return _KNOWN[basis]


def mismatch(model: ReducedModel, basis: Basis) -> str | None:
    """Say how the leading modes of `basis` differ from the model's, or else return None."""
    r = min(model.rank, len(basis))
    stored = model.basis_fingerprint
    if stored is None:
        # A model of an earlier release keeps only the coefficients of the first training state.
        gap = np.abs(model.initial[:r] - basis.coefficients[0, :r]).max()
        is_alike = gap <= 1e-6 * model.system.scale
        return None if is_alike else "its first training state differs"
    row = first_unlike_row(stored[: r + 1], fingerprint(basis)[: r + 1], model.system.scale)
    if row is None:
        return None
    return f"its mode {row} differs" if row else "its offset differs"


def require_pair(model: ReducedModel, basis: Basis) -> None:
    """Refuse a basis that is not the model's. If the model has no fingerprint, only warn."""
    leading(slice(model.rank), len(basis))
    if (cause := mismatch(model, basis)) is None:
        return
    advice = "Load the basis that was saved with the model, or reduce the equation on this one."
    if model.basis_fingerprint is not None:
        raise InputError(f"The model was not reduced on this basis: {cause}. {advice}")
    warnings.warn(
        f"The model does not seem to have been reduced on this basis: {cause}. {advice}",
        stacklevel=3,
    )
