"""The equations that determine the coefficients of the multipliers' own modes.

A pressure does not appear in its own constraint, so its rows are tested with supremizers. The
velocity's modes stay free of divergence, and its equations need no pressure. `projection_spaces.py`
makes the test functions of all the other multipliers.
"""

import numpy as np

from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.algebra import squared_norms
from fem_lagrom.fem.arrays import anywhere
from fem_lagrom.models.modal.algebraic import COUPLED, EVOLVING, PASSIVE
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.multipliers import NO_OWNER, mode_owners
from fem_lagrom.reduction.bases.supremizers import Supremizers
from fem_lagrom.reduction.galerkin.projection_spaces import ProjectionSpaces, typical_state


class MultiplierRows:
    """What a projection needs for the multipliers' own modes. It is the same at all parameters.

    Attributes:
        supremizers: The test functions (modes, owned) of each multiplier that needs them.
    """

    def __init__(self, discrete: Discretisation, basis: Basis, is_steady: bool) -> None:
        self._terms = terms = discrete.derived(ConstraintTerms)
        span = basis.span
        owners = mode_owners(discrete, span)
        self.supremizers: dict[int, np.ndarray] = {}
        self._working: set[int] = set()
        if owners is None:
            return
        pressures = terms.parts.difference(terms.determined_parts(typical_state(span, owners)))
        if terms.implicit_parts:
            pressures |= terms.saddle_parts
        pressures.intersection_update(owners.tolist())
        if not pressures:
            return
        mean = span.state(basis.coefficients.mean(axis=0))
        finder = Supremizers(discrete, mean, float(basis.times.mean()))
        gaps = np.diff(basis.times)
        rate = 0.0 if is_steady else 1 / np.median(gaps[gaps > 0] if (gaps > 0).any() else 1.0)
        for part in sorted(pressures):
            modes = span.modes[owners == part]
            found = finder.of_pressure_modes(modes, part, float(rate), span.mass)
            # They get the size of the other tests, so that all rows have the same units.
            scaled = span._replace(modes=found)
            sizes = np.sqrt(squared_norms(span.mass, found))
            weights = np.sqrt(squared_norms(span.mass, scaled.tests)) / sizes
            self.supremizers[part] = found * (weights / sizes)[:, None]
            if finder.does_work(modes, part):
                self._working.add(part)

    def roles(self, spaces: ProjectionSpaces) -> np.ndarray | None:
        """Return each coefficient's role. A multiplier is passive if no other row needs it."""
        owners = spaces.owners
        if owners is None or (owners == NO_OWNER).all():
            return None
        terms = self._terms
        needed = terms.nonlinear_parts | self._working
        if terms.implicit_parts or terms.has_moving_data:
            needed |= terms.parts - self.supremizers.keys()
        for part in sorted(terms.parts):
            tied = (rows[1:][owners == part].any() for rows in spaces.modes[1:])
            if anywhere(spaces.discrete.comm, any(tied)):
                needed.add(part)
        is_coupled = np.isin(owners, list(needed)) & ~spaces.is_read_out
        return np.select([owners == NO_OWNER, is_coupled], [EVOLVING, COUPLED], PASSIVE)
