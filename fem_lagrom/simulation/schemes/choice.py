"""Choose the time scheme of a run, and keep it with its factors for the next run."""

import warnings

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.solvers.form_solver import needs_form
from fem_lagrom.fem.solvers.solver import SolverParameters
from fem_lagrom.simulation.schemes.explicit import ExplicitRungeKutta
from fem_lagrom.simulation.schemes.imex import AdaptiveImplicitExplicit, ImplicitExplicit
from fem_lagrom.simulation.schemes.implicit import FullyImplicit
from fem_lagrom.simulation.schemes.scheme import Scheme
from fem_lagrom.simulation.schemes.stage_solver import StageSolvers

SCHEMES: dict[str, type[Scheme]] = {
    "explicit": ExplicitRungeKutta,
    "imex": AdaptiveImplicitExplicit,
    "implicit": FullyImplicit,
}


class SchemeBuilder:
    """Builds schemes with the user's solver options. It keeps the last one that it built."""

    def __init__(self, parameters: SolverParameters, is_mixed: bool) -> None:
        self._for_stages, self._for_ties = _for_stages_and_ties(parameters, is_mixed)
        self.has_own_solvers = bool(self._for_stages or self._for_ties)
        self._built: tuple[tuple[object, ...], Scheme] | None = None

    def scheme(self, discrete: Discretisation, name: str, is_adaptive: bool) -> Scheme:
        discrete.solve_ties_with(self._for_ties)
        key = (discrete, discrete.slow_reasons, name, is_adaptive)
        if self._built is None or self._built[0] != key:
            # A user who fixes the step gets the cheaper one of the two IMEX methods.
            kind = ImplicitExplicit if name == "imex" and not is_adaptive else SCHEMES[name]
            _require_suitable(kind, discrete)
            self._built = key, kind(discrete, self._for_stages, is_adaptive)
        return self._built[1]

    def steady_solvers(self, discrete: Discretisation) -> StageSolvers:
        """Return the linear solvers for Newton's method on a steady equation."""
        discrete.solve_ties_with(self._for_ties)
        return StageSolvers(discrete, self._for_stages, reused=False)


def default_scheme(discrete: Discretisation, stiff: bool, is_free: bool) -> str:
    """Choose the scheme. A run `is_free` if the user has chosen neither its step nor its solver."""
    if stiff or not discrete.has_steady_linear_constraints:
        return "implicit"
    if not discrete.multiplier_parts:
        return "explicit"
    is_mixed_formulation = is_free and discrete.derived(Discretisation.determined_multipliers)
    return "implicit" if is_mixed_formulation else "imex"


def rival_scheme(discrete: Discretisation, name: str) -> str:
    """Return the scheme to try if the one of this `name` stalls."""
    if name != "implicit":
        return "implicit"
    return "imex" if discrete.multiplier_parts else "explicit"


def earlier_default_scheme(discrete: Discretisation, default: str) -> str:
    """Return the default scheme of earlier releases, with which their interrupted runs resume.

    They took IMEX steps for a stiff quadratic equation.
    """
    is_quadratic = all(piece.degree <= 2 for piece in discrete.pieces)
    is_quadratic &= all(tie.is_steady_linear for tie in discrete.ties)
    may_split = (
        is_quadratic and discrete.has_steady_linear_constraints and not discrete.slow_reasons
    )
    return "imex" if default == "implicit" and may_split else default


def _require_suitable(kind: type[Scheme], discrete: Discretisation) -> None:
    if not (issubclass(kind, FullyImplicit) or discrete.has_steady_linear_constraints):
        raise InputError(
            "Constraints that are unsteady or nonlinear, or whose form is rebuilt at every stage, "
            "need scheme = 'implicit'."
        )
    if issubclass(kind, ExplicitRungeKutta) and discrete.multiplier_parts:
        raise InputError("An equation with constraints needs scheme = 'imex' or 'implicit'.")


def _for_stages_and_ties(
    parameters: SolverParameters, is_mixed: bool
) -> tuple[SolverParameters, SolverParameters]:
    """Split the user's options into those for the time steps and those for the tied fields.

    Without the key "tied", both get the same options, unless these suit only a time step's matrix.
    """
    options = dict(parameters or {})
    tied = options.pop("tied", None)
    if unused := [key for key in options if key.partition("_")[0] in ("snes", "ts")]:
        warnings.warn(
            f"The solver_parameters {', '.join(unused)} have no effect. They are options of the "
            "linear solves, and `tolerance` controls the steps and Newton's method.",
            stacklevel=5,
        )
        options = {key: value for key, value in options.items() if key not in unused}
    kind = options.get("pc_type", "lu")
    is_inexact = options.get("ksp_type") == "preonly" and kind not in ("lu", "cholesky")
    is_for_blocks = kind == "fieldsplit" or (is_mixed and needs_form(options))
    if tied is None and not (is_inexact or is_for_blocks):
        tied = options
    return options or None, tied or None
