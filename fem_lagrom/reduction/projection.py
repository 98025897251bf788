"""Galerkin projection of an equation's forms."""

from dataclasses import replace

import numpy as np

from fem_lagrom.bases.basis import Basis
from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError, positive, require_memory
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.equation.pieces import GENERAL, Piece
from fem_lagrom.equation.pointwise import pointwise
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import largest, summed
from fem_lagrom.fem.series import require_space
from fem_lagrom.online.inputs import BoundaryInputs
from fem_lagrom.online.integrators import AutomaticStep
from fem_lagrom.online.model import ReducedModel, with_automatic_step
from fem_lagrom.online.system import ReducedSystem
from fem_lagrom.reduction.hyper import by_integral, reduced_rule, whole_rule
from fem_lagrom.reduction.tensors import exact_terms
from fem_lagrom.reduction.testing import tests_of

TOLERANCE = 1e-5
_SAMPLES = 32


def galerkin(
    equation: Equation,
    basis: Basis,
    *,
    step: float | None = None,
    tolerance: float = TOLERANCE,
    projection: str = "l2",
) -> ReducedModel:
    """The reduced model. Slice it for smaller r.

    Constant, linear and quadratic terms get exact tensors. Every other term gets a sparse, positive
    quadrature rule, trained on the basis's own snapshots. Dirichlet data are met exactly.

    Args:
        equation: Its parameters' values become the model's.
        basis: Modes in the equation's space.
        step: A fixed step for RK4. By default it is a safe one for the fastest rate at the
            training snapshots, and the model adapts its steps where that is not enough.
        tolerance: The relative error of each quadrature rule in training. 0 keeps every point.
        projection: "l2" tests the equation with the modes. "energy" tests it with the derivative
            of its energy, so that terms which conserve that energy still do.
    """
    require_space(basis.space, equation.space, "basis", "the equation")
    discrete = discretise(equation)
    require_reducible(discrete, len(basis))
    step = None if step is None else positive("step", step)
    inputs = _boundary_inputs(discrete, basis)
    tolerance = positive("tolerance", tolerance, or_zero=True)
    system = projected_system(discrete, basis, tolerance, projection)
    model = ReducedModel(
        system=replace(system, inputs=inputs),
        parameters=dict(discrete.parameters),
        step=step or np.inf,
        initial=basis.coefficients[0],
        start=float(basis.times[0]),
    )
    return model if step else with_automatic_step(model, _step_rule(basis))


def projected_system(
    discrete: Discretisation, basis: Basis, tolerance: float, projection: str = "l2"
) -> ReducedSystem:
    """The equations tested with every mode, before any Dirichlet data are imposed."""
    span, energy = basis.span, discrete.derived(Energy)
    modes = discrete.extended_modes(span.offset, span.modes)
    tests = tests_of(discrete, span, projection)
    varied = {name for name, values in basis.parameters.items() if np.ptp(values)}
    general = [piece for piece in discrete.pieces if _needs_quadrature(piece, varied)]
    exact = [piece for piece in discrete.pieces if piece not in general]
    rules = []
    for text, summands in by_integral(general):
        whole = whole_rule(text, summands, discrete, modes, tests)
        rules.append(reduced_rule(whole, basis, discrete, tolerance))
    return ReducedSystem(
        terms=exact_terms(exact, discrete, modes, tests),
        mass=summed(discrete.comm, tests @ apply(discrete.mass, span.modes).T),
        energy=energy.matrix(modes),
        scale=float(np.abs(basis.coefficients).max()),
        signed=discrete.statement.signed,
        frozen=tuple(sorted(frozen_parameters(discrete).union(*(p.embedded for p in exact)))),
        rules=tuple(rule for rule in rules if rule.points),
        projection=projection,
    )


def _needs_quadrature(piece: Piece, varied: set[str]) -> bool:
    """A tensor would fix a parameter that is not a factor: right only if training fixed it too."""
    return piece.degree == GENERAL or bool(piece.embedded & {formula.TIME, *varied})


def frozen_parameters(discrete: Discretisation) -> set[str]:
    """Those that are built into the mass, the energy, the tied fields or the constraints."""
    frozen = {*discrete.expander.symbols_in(discrete.statement.mass), *discrete.boundary.embedded}
    frozen.update(discrete.derived(Energy).symbols, *(tie.symbols for tie in discrete.ties))
    for piece in discrete.constraints:
        frozen.update(formula.symbols(piece.formula), piece.embedded)
    return frozen


def require_reducible(discrete: Discretisation, r: int) -> None:
    """Refuse, before any long work, an equation that no basis could reduce."""
    if formula.TIME in discrete.boundary.embedded:
        raise InputError(
            "The Dirichlet data mix time and space, so they cannot be reduced. Write them as a sum "
            "of products f(t) g(x)."
        )
    if not discrete.has_plain_constraints:
        raise InputError(
            "Only constraints that are steady and linear in the state can be reduced. Move the "
            "other terms of the multipliers' rows into the rows that have a time derivative."
        )
    discrete.extended_modes(np.zeros(len(discrete.evolving)), [])
    discrete.derived(Energy).require_quadratic()
    for _, summands in by_integral([p for p in discrete.pieces if _needs_quadrature(p, set())]):
        pointwise(summands, discrete.expander)
    require_memory(24.0 * (len(discrete.pieces) + 1) * r**3, f"A model with r = {r}", "Lower r.")


def _sampled(basis: Basis) -> slice:
    return slice(None, None, max(1, len(basis.times) // _SAMPLES))


def _boundary_inputs(discrete: Discretisation, basis: Basis) -> BoundaryInputs | None:
    """None if the offset meets the data once and for all, and the modes vanish on the boundary."""
    span, boundary, r = basis.span, discrete.boundary, len(basis)
    shapes = {"1": np.zeros(len(boundary.rows))} | boundary.terms
    shapes["1"] = shapes["1"] - span.offset[boundary.rows]
    own = np.column_stack([span.modes[:, boundary.rows].T, *shapes.values()])
    columns = np.concatenate(discrete.comm.allgather(own)) / largest(discrete.comm, span.modes)
    if not columns.size:
        return None
    small = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    size = largest(discrete.comm, span.offset) / largest(discrete.comm, span.modes)
    inputs = BoundaryInputs(
        small[:, :r], tuple(shapes), small[:, r:], size, basis.times[_sampled(basis)]
    )
    if not inputs.is_met(discrete.parameters) or not inputs.free.size:
        raise InputError(
            "The basis cannot meet the equation's Dirichlet conditions. Fit it, with the equation "
            "and subtract_mean=True, to snapshots that meet conditions of the same shape; and keep "
            "more modes than the conditions have independent shapes."
        )
    return inputs if boundary.symbols or inputs.free.shape[1] < r else None


def _step_rule(basis: Basis) -> AutomaticStep:
    gaps = np.abs(np.diff(basis.times))
    longest = np.median(gaps[gaps > 0]) / 4 if gaps.any() else np.inf
    samples = _sampled(basis)
    return AutomaticStep(basis.times[samples], basis.coefficients[samples], float(longest))
