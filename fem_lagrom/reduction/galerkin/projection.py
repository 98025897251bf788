"""Galerkin projection: from an equation and a basis to a reduced model that has been checked.

The state is written as u = offset + sum of a_i mode_i, and the equation mass(du/dt, v) = rhs(u, v)
is required for r test functions v. That gives r ordinary differential equations for a.

This module orders the steps. `projector.py` projects the forms, `parametric.py` and `initial.py`
make the result follow the parameters, and `training_check.py` runs it over the training data.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import InputError, positive, require_memory
from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.export.operations import require_exportable
from fem_lagrom.equation.export.outputs import require_exportable_outputs
from fem_lagrom.equation.export.pointwise import pointwise
from fem_lagrom.equation.terms.pieces import by_integral
from fem_lagrom.fem.fields.series import require_space
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.model import ReducedModel, with_automatic_step, with_start
from fem_lagrom.models.steady import TrainingSolutions
from fem_lagrom.models.validity import Limits, LimitWarning, Ranges
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.multipliers import mode_owners
from fem_lagrom.reduction.bases.pairing import fingerprint
from fem_lagrom.reduction.galerkin.initial import start_of
from fem_lagrom.reduction.galerkin.outputs import projected_outputs
from fem_lagrom.reduction.galerkin.parametric import parametric_system
from fem_lagrom.reduction.galerkin.projector import Projector, partition
from fem_lagrom.reduction.galerkin.training import (
    automatic_step_for,
    checked_ranges,
    covering_ranges,
    trained_ranges,
    with_trained_signals,
)
from fem_lagrom.reduction.galerkin.training_check import (
    is_accurate_in_training,
    is_stable_elsewhere,
    with_training_error,
)

TOLERANCE = 1e-5
_ACCURATE = 1e-4  # An interpolation with a larger error is replaced, or gives a warning.
_USABLE = 1e-2


def galerkin(
    equation: Equation,
    basis: Basis,
    *,
    step: float | None = None,
    tolerance: float = TOLERANCE,
    projection: str = "l2",
    parameters: Mapping[str, tuple[float, float]] | None = None,
    check: bool = True,
) -> ReducedModel:
    """Project the equation onto the basis, and return the reduced model. Slice it for a smaller r.

    Constant, linear and quadratic terms get exact tensors. Every other term gets a sparse
    quadrature rule with positive weights, which is trained on the basis's own snapshots. Dirichlet
    data are met exactly. Parameters that are plain factors can change freely, and all others can
    change within their ranges.

    Args:
        equation: The full equation. The values of its parameters become those of the model.
        basis: Modes in the equation's space.
        step: A fixed step for RK4. By default it is a safe one for the fastest rate at the
            training snapshots, and the model adapts its steps where that is not enough.
        tolerance: The relative error of each quadrature rule in training. 0 keeps every point.
            It is tightened if the rules would make the model less stable than every point does.
        projection: "l2" tests the equation with the modes. "energy" tests it with the derivative
            of its energy, so that terms which conserve that energy still do.
        parameters: Ranges {name: (low, high)} that the model must be able to follow, beyond those
            of the runs that the basis was fitted to.
        check: Whether to run the model over its training data. It then prints that error, warns if
            it is large, and later warns of use outside the training's times and parameter ranges.
            The error is the worst of any field, relative to what varies in that field.
    """
    require_space(basis.space, equation.space, "basis", "the equation")
    require_reducible(discretise(equation), len(basis))
    _require_multiplier_modes(discretise(equation), basis)
    step = None if step is None else positive("step", step)
    if step and equation.steady:
        raise InputError("A steady equation takes no time steps. Leave out step.")
    tolerance = positive("tolerance", tolerance, or_zero=True)
    trained = trained_ranges(basis, equation)
    ranges = covering_ranges(equation.parameters, trained, checked_ranges(equation, parameters))
    builder = _Builder(equation, basis, projection, ranges, step, tolerance)
    model = builder.stable_model(tolerance)
    outputs, output_error = projected_outputs(builder.projector)
    builder.interpolation_error = max(builder.interpolation_error, output_error)
    model = replace(model, basis_fingerprint=fingerprint(basis), _outputs=outputs)
    if not check:
        return model
    limits = with_trained_signals(Limits(trained), basis, equation)
    model = replace(model, limits=limits)
    model = with_training_error(model, builder.projector)
    if builder.interpolation_error <= _ACCURATE:
        return model
    doubt = f", with arrays interpolated only to {builder.interpolation_error:.0e}"
    limits = replace(model.limits, measured_on=model.limits.measured_on + doubt)
    return model if limits.error is None else replace(model, limits=limits)


class _Builder:
    """Builds models of one equation and basis, at any tolerance of the quadrature."""

    def __init__(
        self,
        equation: Equation,
        basis: Basis,
        projection: str,
        ranges: Ranges,
        step: float | None,
        tolerance: float,
    ) -> None:
        self._equation = equation
        self._basis = basis
        self._projection = projection
        self._step = step
        # A coefficient is held to this at every point, which is stricter than in an integral.
        self._tolerance = float(np.clip(10 * tolerance, 1e-9, _ACCURATE))
        self._restart(ranges)
        self.interpolation_error = 0.0

    def stable_model(self, tolerance: float) -> ReducedModel:
        """Return the model, with sparse rules that are tightened until they match full ones."""
        whole = self._with_every_point
        for attempt in (tolerance, tolerance / 100):
            model = self._model(attempt)
            if not any(rule.error for rule in model.system.rules):
                return model
            projector = self.projector
            verdict = is_accurate_in_training(model, whole, projector.runs, attempt)
            is_accurate = projector.discrete.comm.bcast(verdict)
            if is_accurate and is_stable_elsewhere(model, whole, projector, self._ranges):
                return model
        return self._model(0.0)

    def _with_every_point(self, values: dict[str, float]) -> ReducedModel:
        return self._model_with_step(self.projector.at(values, None).system, values)

    def _model(self, tolerance: float) -> ReducedModel:
        """Build the complete model, whose quadrature rules meet this `tolerance`."""
        system = self._system(tolerance)
        parameters = self.projector.parameters
        if system.dirichlet and not (
            system.dirichlet.is_met(parameters)
            and (system.dirichlet.free.size or self._equation.steady)
        ):
            raise InputError(
                "The basis cannot meet the equation's Dirichlet conditions. Fit it, with the "
                "equation and subtract_mean=True, to snapshots that meet conditions of the same "
                "shape; and keep more modes than the conditions have independent shapes."
            )
        if self._equation.steady:
            return self._model_with_step(system, parameters)
        start = start_of(self.projector, system, self._ranges)
        return with_start(self._model_with_step(system, parameters), *start)

    def _model_with_step(self, system: ModalSystem, parameters: dict[str, float]) -> ReducedModel:
        """Make a model of the `system` that has a time step, and starts at the first snapshot."""
        basis = self._basis
        first = basis.coefficients[0], float(basis.times[0])
        model = ReducedModel(system, dict(parameters), self._step or np.inf, *first)
        if self._equation.steady:
            names = tuple(name for name in basis.parameters if name in parameters)
            values = np.reshape([basis.parameters[n] for n in names], (-1, len(basis.times))).T
            solutions = TrainingSolutions(names, values, basis.coefficients)
            return replace(model, step=1.0, _solutions=solutions)
        if self._step:
            return model
        return with_automatic_step(model, automatic_step_for(basis, self.projector.sizes))

    def _system(self, tolerance: float) -> ModalSystem:
        """Build the system that follows every parameter that it can, and warn of the others."""
        system, error = parametric_system(self.projector, self.projector.selections(tolerance))
        names = frozenset(self.projector.varied)
        if error > _ACCURATE and self._can_be_pointwise(names):
            # A term that is not smooth in a parameter, such as a moving source, gets a rule.
            self._restart(self._ranges, names)
            system, error = parametric_system(self.projector, self.projector.selections(tolerance))
        self.interpolation_error = error if error <= _USABLE else 0.0
        if error <= _ACCURATE:
            return system
        names = frozenset(self.projector.varied)
        outcome = f"They are interpolated with an error of {error:.1e}. Use narrower ranges."
        if error > _USABLE:
            outcome = "The model is fixed at the present values. Try narrower ranges."
            self._restart({n: ends for n, ends in self._ranges.items() if n not in names})
            system, _ = parametric_system(self.projector, self.projector.selections(tolerance))
        warnings.warn(
            f"The reduced equations are not smooth in {', '.join(sorted(names))}. {outcome}",
            LimitWarning,
            stacklevel=5,
        )
        return system

    def _can_be_pointwise(self, names: frozenset[str]) -> bool:
        """Tell whether a term that holds these parameters could get a quadrature rule."""
        discrete = self.projector.discrete
        return any(piece.embedded & names for piece in partition(discrete)[0])

    def _restart(self, ranges: Ranges, pointwise: frozenset[str] = frozenset()) -> None:
        self._ranges = ranges
        self.projector = Projector(
            self._equation, self._basis, self._projection, ranges, pointwise, self._tolerance
        )


def _require_multiplier_modes(discrete: Discretisation, basis: Basis) -> None:
    needs_them = discrete.derived(ConstraintTerms).needs_own_modes
    if needs_them and mode_owners(discrete, basis.span) is None:
        raise InputError(
            "This equation's multipliers need modes of their own, which the basis lacks. Fit it "
            "again, to snapshots that have the equation and hold its multipliers."
        )


def require_reducible(discrete: Discretisation, r: int) -> None:
    """Refuse, before any long work, an equation that no basis could reduce."""
    require_exportable(discrete)
    discrete.derived(ConstraintTerms).require_reducible()
    discrete.extended_modes(np.zeros(len(discrete.evolving)), [])
    discrete.derived(Energy).require_quadratic()
    discrete.derived(require_exportable_outputs)
    for _, summands in by_integral(partition(discrete)[1]):
        pointwise(summands, discrete.expander)
    require_memory(24.0 * (len(discrete.pieces) + 1) * r**3, f"A model with r = {r}", "Lower r.")
