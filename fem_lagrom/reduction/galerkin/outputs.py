"""Give a Galerkin model the outputs of its equation.

Parameters in an output itself stay in its formulas. But the tied fields of the modes depend on any
parameter of their problems, and then the outputs' arrays are interpolated.
"""

from dataclasses import replace

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import discretise, temporary_parameters
from fem_lagrom.equation.export.outputs import OutputExporter
from fem_lagrom.models.outputs import ModelOutputs
from fem_lagrom.models.variation import Variation
from fem_lagrom.reduction.galerkin.interpolation import Arrays, interpolate, own_sizes
from fem_lagrom.reduction.galerkin.projector import Projector

_USABLE = 1e-2
_ROUND_OFF = 1e-6  # An array that is this small beside the others is zero but for round-off.


def projected_outputs(projector: Projector) -> tuple[ModelOutputs, float]:
    """Return the outputs in the projector's modes, and their relative interpolation error."""
    discrete = projector.discrete
    span = projector.basis.span
    if not discrete.statement.outputs:
        return ModelOutputs(), 0.0

    def outputs_at(values: dict[str, float]) -> ModelOutputs:
        with temporary_parameters(projector.equation, values):
            exporter = discretise(projector.equation).derived(OutputExporter)
            return exporter.outputs(span.offset, span.modes, span.multipliers)

    outputs = outputs_at({})
    moving = {name for tie in discrete.ties for name in tie.symbols | discrete.read_as_numbers}
    ranges = {name: ends for name, ends in projector.varied.items() if name in moving}
    if not ranges or not _trials(outputs):
        return outputs, 0.0
    arrays, doubt, error = interpolate(lambda v: _trials(outputs_at(v)), ranges, _sizes)
    if not error <= _USABLE:
        raise InputError(f"The outputs are not smooth in {', '.join(ranges)}. Use narrower ranges.")
    terms = {
        name: own
        and tuple(replace(t, trial=arrays.get(f"{name}/{k}", t.trial)) for k, t in enumerate(own))
        for name, own in outputs.terms.items()
    }
    return replace(outputs, terms=terms, interpolation=Variation({}, ranges, doubt)), error


def _trials(outputs: ModelOutputs) -> Arrays:
    """Return the one array of each term that depends on the modes."""
    return {
        f"{name}/{k}": term.trial.parts[0]
        for name, terms in outputs.terms.items()
        for k, term in enumerate(terms or ())
    }


def _sizes(arrays: Arrays) -> dict[str, float]:
    sizes = own_sizes(arrays)
    least = _ROUND_OFF * max(sizes.values())
    return {name: max(size, least) for name, size in sizes.items()}
