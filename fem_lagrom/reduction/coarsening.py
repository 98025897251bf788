"""`coarsen`: the same equation on a coarse mesh, as a reduced model that needs no training.

The model's coefficients are the unknowns of the coarse space. Its basis holds the coarse basis
functions as fields on the fine mesh, so it can be used wherever a POD basis can.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fem_lagrom.core.checks import InputError, positive, require_memory
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.equation.assembly.checked_form import agree
from fem_lagrom.equation.constraint_terms import ConstraintTerms
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import (
    Equation,
    discretise,
    equation_on,
    initial_function,
    known_values,
    temporary_parameters,
)
from fem_lagrom.equation.export.dae import RateEquations
from fem_lagrom.equation.export.outputs import OutputExporter, require_exportable_outputs
from fem_lagrom.fem.algebra import apply, own_rows
from fem_lagrom.fem.arrays import (
    Mesh,
    Space,
    anywhere,
    compare,
    local_size,
    part_slices,
    summed,
    values_of,
)
from fem_lagrom.fem.fields.prolongation import prolongation, require_same_domain
from fem_lagrom.models.coarse import mesh_kernel
from fem_lagrom.models.coarse.mesh_system import formulas_in
from fem_lagrom.models.coarse.system import CoarseSystem
from fem_lagrom.models.model import ReducedModel, with_start
from fem_lagrom.models.signals import start_values
from fem_lagrom.models.start import Start
from fem_lagrom.models.stepping.dynamics import Dynamics
from fem_lagrom.models.variation import ParametricArray, Variation
from fem_lagrom.reduction.bases.basis import Basis, initial_values
from fem_lagrom.reduction.bases.correlation import Spectrum
from fem_lagrom.reduction.bases.pairing import fingerprint
from fem_lagrom.reduction.bases.products import l2_matrix
from fem_lagrom.reduction.bases.span import Span
from fem_lagrom.reduction.fields import StateModes, packed_fields, save_once

_AGREEMENT = 1e-6


@dataclass(frozen=True, eq=False)
class Coarsening:
    """The result of `coarsen`.

    Attributes:
        model: The coarse equation, as a reduced model. It keeps the coarse mesh and its fields.
        basis: It projects fine states onto the model's coefficients, and turns those into fields.
    """

    model: ReducedModel
    basis: Basis

    def __repr__(self) -> str:
        return (
            f"A coarse model with {self.model.rank:,} of the {self.basis.space.dim():,} unknowns. "
            "Its error is not known until you compare it with a full run."
        )

    def save(self, path: PathLike) -> None:
        """Write the model with its coarse mesh at `path`, for `ReducedModel.load`."""
        save_once(self.model, path, self.basis.space.comm)


def coarsen(
    equation: Equation,
    mesh: Mesh | Equation,
    *,
    degree: int | None = None,
    tolerance: float = 1e-3,
) -> Coarsening:
    """Make a model of the equation on a coarser mesh, which is saved and run without Firedrake.

    Args:
        equation: The fine equation. Its parameters' values become the model's.
        mesh: A coarse mesh of the same domain, with the same boundary tags. Under MPI, make it with
            comm=COMM_SELF. If the equation holds data on its own mesh, give the coarse equation.
        degree: The polynomial degree there. By default it is the equation's.
        tolerance: The error of each adaptive step in each field, relative to that field.
    """
    if not isinstance(equation, Equation):
        raise InputError(f"coarsen needs an Equation first, not a {type(equation).__name__}.")
    if equation.steady:
        raise InputError(
            "coarsen steps in time. Solve a steady equation on the coarse mesh itself."
        )
    tolerance = positive("tolerance", tolerance)
    coarse = _coarse_equation(equation, mesh, degree)
    r = coarse.space.dim()
    needed = 8.0 * r * (3 * local_size(equation.space) + 8 * r)
    require_memory(needed, f"A coarse model with {r:,} unknowns", "Use a coarser mesh.")
    with temporary_parameters(coarse, known_values(coarse, symbol_values(equation))):
        discrete = discretise(coarse)
        system = _system_of(discrete, coarse.stiff)
        dynamics = Dynamics(system, discrete.parameters)
        span = _coarse_span(coarse.space, equation.space, dynamics)
        initial = span.coefficients(initial_values(equation, {}))
        (initial,) = dynamics.imposed(np.zeros(1), initial[None])
        _require_agreement(dynamics, discrete, initial)
        require_exportable_outputs(discrete)
        outputs = discrete.derived(OutputExporter).outputs(np.zeros(r), np.eye(r))
    basis = Basis(span, Spectrum(np.ones(r)), initial[None], np.zeros(1))
    model = ReducedModel(
        system=replace(system, scale=float(np.abs(initial).max()) or 1.0),
        parameters=dict(discrete.parameters),
        step=dynamics.shortest_time_scale(0.0, initial),
        initial=initial,
        start=0.0,
        basis_fingerprint=fingerprint(basis),
        tolerance=tolerance,
        _outputs=outputs,
    )
    unknowns = StateModes(coarse.space, np.eye(1 + r, r, k=-1), [])
    model = replace(model, fields=packed_fields(coarse, unknowns, model))
    return Coarsening(with_start(model, _start_of(equation, span), 0.0), basis)


def _coarse_equation(equation: Equation, mesh: Mesh | Equation, degree: int | None) -> Equation:
    """Return the equation on the coarse mesh, after checking that it matches the fine one."""
    if isinstance(mesh, Equation):
        if degree not in (None, mesh.degree):
            raise InputError("A coarse equation has its own degree. Leave `degree` out.")
        _require_linear_multipliers(mesh)
        coarse = mesh
    elif hasattr(mesh, "coordinates"):
        _require_linear_multipliers(equation)
        _require_reproducible(equation)
        coarse = equation_on(equation, mesh, degree)
    else:
        raise InputError(f"coarsen needs a Firedrake mesh or an equation, not {mesh!r}.")
    if coarse.space.comm.size > 1:
        raise InputError(
            "Every rank needs the whole coarse mesh. Make it with comm=firedrake.COMM_SELF."
        )
    shapes = [[part.value_shape for part in each.space.subspaces] for each in (coarse, equation)]
    if (
        shapes[0] != shapes[1]
        or coarse.mesh.coordinates.ufl_shape != equation.mesh.coordinates.ufl_shape
    ):
        raise InputError("The coarse equation must have the same fields, in the same dimension.")
    require_same_domain(coarse.mesh, equation.mesh)
    if coarse.space.dim() > equation.space.dim():
        raise _not_coarser()
    return coarse


def _require_linear_multipliers(equation: Equation) -> None:
    """Refuse a constraint that one constant matrix cannot solve for its own multiplier."""
    if not equation.multipliers:
        return
    discrete = discretise(equation)
    terms = discrete.derived(ConstraintTerms)
    for piece in discrete.pieces:
        for summand in piece.summands:
            part = terms.row(summand)
            if part in terms.multipliers_in(summand) and not terms.is_steady_linear(piece, summand):
                name = discrete.statement.names[part]
                raise InputError(
                    f"The constraint of '{name}' is nonlinear in {name}, or gives it a factor that "
                    "varies with the time or the fields. A coarse model cannot solve such a "
                    "constraint. Use `reduce`, whose models can."
                )


def _require_reproducible(equation: Equation) -> None:
    """Refuse an equation that was changed after its construction, because a copy would differ."""
    pair = equation, equation_on(equation, equation.mesh, None)
    states = [values_of(initial_function(each)) for each in pair]
    is_same = np.array_equal(states[0], states[1])
    if not anywhere(equation.space.comm, not is_same):
        time, probe = discretise(equation).probes(states[0], 0.0, 1.0)[0]
        vectors = []
        forcings = []
        for discrete in map(discretise, pair):
            load = discrete.load(probe, time).array.copy()
            (mass,) = apply(discrete.mass, probe[None])
            energy = np.array([discrete.derived(Energy)(probe, time)])
            vectors.append([load, mass, discrete.boundary(time), energy])
            forcings.append(sorted(discrete.time_formulas))  # They hold every table whole.
        comm = equation.space.comm
        is_same = all(agree(a, b, [slice(None)], comm) for a, b in zip(*vectors, strict=True))
        is_same &= forcings[0] == forcings[1]
    if anywhere(equation.space.comm, not is_same):
        raise InputError(
            "This equation was changed after it was made, so it cannot be copied to another mesh. "
            "Make the coarse equation yourself, and give it in place of the mesh."
        )


def _not_coarser() -> InputError:
    return InputError(
        "The coarse space is finer than the equation's own, at least in places. Use fewer cells or "
        "a lower degree."
    )


def _coarse_span(coarse: Space, fine: Space, dynamics: Dynamics) -> Span:
    """Return the coarse basis functions on the fine mesh, with the L2 projection onto them."""
    modes = prolongation(coarse, fine)
    mass = l2_matrix(fine)
    gram = summed(fine.comm, modes @ apply(mass, modes).T)
    try:
        factor = cho_factor(gram)
    except np.linalg.LinAlgError:
        raise _not_coarser() from None
    if (factor[0].diagonal() ** 2 < 1e-8 * gram.diagonal()).any():
        raise _not_coarser()
    projector = np.vstack([np.zeros(len(gram)), cho_solve(factor, np.eye(len(gram)))])
    if dynamics.mesh and not any(map(formula.symbols, formulas_in(dynamics.mesh.impose))):
        # The conditions never change, so each projected state can meet them, as the model's do.
        scales = np.append(1.0, gram.diagonal())[:, None]
        projector = dynamics.imposed(np.zeros(len(projector)), scales * projector)
        projector[1:] = (projector[1:] - projector[0]) / scales[1:]
    return Span(fine, np.zeros(local_size(fine)), modes, mass, projector=projector)


def _system_of(discrete: Discretisation, is_stiff: bool) -> CoarseSystem:
    """Export the coarse equation and its energy as a system that needs no Firedrake."""
    rates = RateEquations(discrete)
    terms = ConstraintTerms(discrete)
    energy = Energy(discrete)
    terms.require_reducible(rates.determined)
    energy.require_quadratic()
    r = len(discrete.evolving)
    modes = discrete.extended_modes(np.zeros(r), np.eye(r))
    matrices = np.array([energy.matrix(piece, modes) for piece in energy.pieces])
    energies = ParametricArray(tuple(piece.formula for piece in energy.pieces), matrices)

    # These parameters appear in a matrix that is factorised, or in an array that is not rebuilt.
    frozen = discrete.mass_symbols.union(
        discrete.read_as_numbers,
        discrete.boundary.embedded,
        terms.operator_symbols,
        terms.symbols_in_rows(rates.differentiated),
        *(tie.symbols for tie in discrete.ties),
        *(piece.embedded for piece in energy.pieces),
    )
    return CoarseSystem(
        mass=own_rows(discrete.mass).toarray(),
        energy=energies.at(discrete.parameters),
        scale=1.0,
        signed=discrete.statement.signed,
        frozen=tuple(sorted(frozen - {formula.TIME})),
        variation=Variation({"energy": energies} if energy.symbols else {}),
        mesh=rates.system(passes=2 if terms.nonlinear_parts else 1, is_stiff=is_stiff),
    )


def _require_agreement(dynamics: Dynamics, discrete: Discretisation, initial: np.ndarray) -> None:
    """Check the operators against Firedrake, and then the compiled slope against them."""
    discrete.check(initial, 0.0, 1.0)
    program = dynamics.kernels().mesh
    for time, state in discrete.probes(initial, 0.0, 1.0):
        slope = np.zeros(len(state))
        mesh_kernel.impose(program, time, state)
        mesh_kernel.add_slope(program, time, state, slope)
        rough = state * np.random.default_rng(0).uniform(0.5, 1.5, len(state))
        sizes = discrete.load(rough, time).array.copy()  # No terms cancel at such a state.
        load = discrete.load(state, time).array
        (ours,) = apply(discrete.mass, slope[None])
        ours[discrete.boundary.rows] = load[discrete.boundary.rows]
        gaps = compare(
            ours, load, discrete.comm, part_slices(discrete.space), typical=sizes, floor=0
        )
        for name, gap in zip(discrete.statement.names, gaps, strict=True):
            if gap > _AGREEMENT:
                raise InputError(
                    f"The coarse model does not solve the equation for '{name}'. Its constraints "
                    "must be solvable on the coarse mesh, and a multiplier such as a pressure may "
                    "appear only in steady linear terms."
                )


def _start_of(equation: Equation, span: Span, follows_data: bool = True) -> Start:
    """Project the first state. It follows the parameters if it is affine in all of them.

    Its boundary values follow too, if they also are. Otherwise each run imposes its own on it.
    """
    values = start_values(symbol_values(equation), 0.0)
    rows = discretise(equation).boundary.rows
    on_boundary = initial_values(equation, {})[rows]

    def projected(changes: dict[str, float]) -> np.ndarray:
        state = initial_values(equation, {name: values[name] + changes[name] for name in changes})
        if not follows_data:
            state[rows] = on_boundary
        return span.coefficients(state)

    steps = {name: 0.1 * value or 0.1 for name, value in values.items()}
    usual = projected({})
    slopes = {name: (projected({name: step}) - usual) / step for name, step in steps.items()}
    slopes = {name: slope for name, slope in slopes.items() if slope.any()}
    # The finite differences must also predict the state after a larger change of all parameters.
    predicted = usual + sum(2.7 * steps[name] * slope for name, slope in slopes.items())
    gap = projected({name: 2.7 * steps[name] for name in slopes}) - predicted
    is_affine = np.abs(gap).max() <= 1e-9 * np.abs(predicted).max()
    if follows_data and not is_affine:
        return _start_of(equation, span, follows_data=False)
    followed = slopes if is_affine else {}
    formulas = ("1", *(f"{name} - ({values[name]!r})" for name in followed))
    initial = ParametricArray(formulas, np.array([usual, *followed.values()]))
    return Start(Variation({"initial": initial}), () if is_affine else tuple(slopes))
