"""Let a run rely on the check of an earlier one, if nothing that decides the check has changed.

Before a run, `discretise` calls the user's methods to see whether the equation has changed. The
check then calls them twice more, and compares our operators with Firedrake's. All that costs more
than the steps of a short run.
"""

from typing import NamedTuple

import numpy as np

from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation
from fem_lagrom.equation.symbols import temporary_values
from fem_lagrom.fem.arrays import compare, part_slices

_NEAR = 0.5  # Round-off depends on the state, so one that has changed by more is checked again.


class LastCheck(NamedTuple):
    """The operators of an `equation`, and the `state` near which they were last checked."""

    equation: Equation
    discrete: Discretisation
    state: np.ndarray

    def covers(self, equation: Equation, state: np.ndarray, start: float, end: float) -> bool:
        """Tell whether these operators are current, and are known to be right for this run.

        No term may depend on the time or switch with the state, since it could have been off in
        the check. The methods are called once, at a time within the run and near its first state.
        That shows both a change of the equation, and a number that they take from the fields.
        """
        discrete = self.discrete
        if equation is not self.equation or symbol_values(equation) != discrete.parameters:
            return False
        if discrete.time_formulas or discrete.may_jump:
            return False
        state = discrete.with_guessed_multipliers(state)
        if compare(state, self.state, discrete.comm, part_slices(discrete.space)).max() > _NEAR:
            return False
        time, probe = discrete.probes(state, start, end)[-1]
        with temporary_values(discrete.statement.symbols, {TIME: time}):
            discrete.set_functions(probe, time)
            return discrete.statement.is_repeated_here()
