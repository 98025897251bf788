"""Evaluate an equation's outputs at full states, by Firedrake's assembly of them as written.

Snapshots use this. It is also the reference with which `export/outputs.py` compares its arrays.
"""

import numpy as np

from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import largest, part_slices
from fem_lagrom.fem.internals import assembler_of


class AssembledOutputs:
    """The equation's outputs. Get them as `discrete.derived(AssembledOutputs)`."""

    def __init__(self, discrete: Discretisation) -> None:
        self._discrete = discrete
        self._outputs = discrete.statement.outputs
        self._assemblers = {
            name: assembler_of(output.form)
            for name, output in self._outputs.items()
            if not output.form.empty()
        }
        values = [value for output in self._outputs.values() for value in output.values]
        probed = dict.fromkeys(expression for expression, point in values if point)
        self._rows = {expression: row for row, expression in enumerate(probed)}
        probes = discrete.statement.probe_points
        self._columns = {point: k for k, point in enumerate(probes.points)} if probes else {}
        self._probe = probes.evaluator(list(probed)) if probes else lambda: np.empty((0, 0))

    def of_states(self, states: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return each output (count,) at the `states` (count, owned) and their `times`."""
        if not self._outputs:
            return {}
        rows = list(map(self._of_state, states, times))
        return dict(zip(self._outputs, np.transpose(rows), strict=True))

    def of_imported_states(self, states: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """Do the same for another solver's states, in which a multiplier that is left out is zero.

        An output is NaN if it changes with such a multiplier.
        """
        discrete = self._discrete
        outputs = self.of_states(states, times)
        for part in discrete.multiplier_parts if outputs else ():
            entries = part_slices(discrete.space)[part]
            if largest(discrete.comm, states[:, entries]) == 0:
                other = states.copy()
                other[:, entries] = np.random.default_rng(0).normal(0, 1e6, other[:, entries].shape)
                for name, values in self.of_states(other, times).items():
                    outputs[name][values != outputs[name]] = np.nan
        return outputs

    def _of_state(self, state: np.ndarray, time: float) -> np.ndarray:
        self._discrete.set_functions(state, time)
        return self.present_values()

    def present_values(self) -> np.ndarray:
        """Return all the outputs, for the values that the fields and the symbols now have."""
        probed = self._probe()
        totals = np.zeros(len(self._outputs))
        for k, (name, output) in enumerate(self._outputs.items()):
            if name in self._assemblers:
                totals[k] = self._assemblers[name].assemble()
            for expression, point in output.values:
                if point is None:
                    totals[k] += float(expression)
                else:
                    totals[k] += probed[self._rows[expression], self._columns[point]]
        return totals
