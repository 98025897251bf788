"""The equations of a reduced model, as arrays and formulas.

`galerkin`, `coarsen` and `infer` build them, `layout.py` stores them, and `dynamics.py` packs them
for the compiled loops.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fem_lagrom.core import formula
from fem_lagrom.core.breakpoints import breakpoints
from fem_lagrom.online.inputs import BoundaryInputs
from fem_lagrom.online.mesh_system import MeshSystem
from fem_lagrom.online.noise import Noise
from fem_lagrom.online.rule import Rule
from fem_lagrom.online.term import TENSOR_NAMES, Term
from fem_lagrom.online.variation import Variation


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """mass a' = the `terms` + the `rules`, under the `inputs`; a closure then adds to a'."""

    terms: tuple[Term, ...]
    mass: np.ndarray  # (r, r)
    energy: np.ndarray  # (r + 1, r + 1): the energy is (1, a) E (1, a).
    scale: float  # The largest coefficient in training.
    signed: tuple[str, ...] = ()  # Parameters that may be zero or negative.
    frozen: tuple[str, ...] = ()  # Parameters that cannot change.
    rules: tuple[Rule, ...] = ()
    inputs: BoundaryInputs | None = None
    projection: str = "l2"  # What the equation was tested with.
    correction: Term | None = None
    noise: Noise | None = None
    limiter: np.ndarray = field(default_factory=lambda: np.empty((3, 0)))
    """Rows c, w and k, if there are any: a' loses (w . d^2) k d, where d = a - c."""
    threshold: float = 0.0
    """The limiter acts only by as much as w . d^2 exceeds this."""
    variation: Variation = field(default_factory=Variation)
    """How the arrays above depend on the parameters. They hold the values at the model's own."""
    mesh: MeshSystem | None = None
    """The equations of a coarse model, which then has no terms, rules or inputs."""

    @property
    def rank(self) -> int:
        return len(self.mass)

    def truncated(self, r: int) -> "ReducedSystem":
        return replace(
            self,
            terms=tuple(term.truncated(r) for term in self.terms),
            mass=self.mass[:r, :r],
            energy=self.energy[: r + 1, : r + 1],
            rules=tuple(rule.truncated(r) for rule in self.rules),
            inputs=self.inputs and self.inputs.truncated(r),
            variation=self.variation.truncated(r),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that can depend on the parameters, by their paths in a file."""
        found = {"mass": self.mass, "energy": self.energy}
        for k, term in enumerate(self.terms):
            for name, tensor in zip(TENSOR_NAMES, term.tensors, strict=True):
                found[f"terms/{k}/{name}"] = tensor
        for k, rule in enumerate(self.rules):
            found |= {f"rules/{k}/{name}": array for name, array in rule.arrays.items()}
        if self.inputs:
            found |= {"inputs/trace": self.inputs.trace, "inputs/targets": self.inputs.targets}
        return found

    def at(self, parameters: Mapping[str, float]) -> "ReducedSystem":
        """Return the system with its arrays worked out for these parameter values."""
        if not self.variation.arrays:
            return self
        new = self.arrays() | self.variation.at(parameters)
        terms = [
            Term(term.formula, *(new[f"terms/{k}/{name}"] for name in TENSOR_NAMES))
            for k, term in enumerate(self.terms)
        ]
        rules = [
            rule.with_arrays({name: new[f"rules/{k}/{name}"] for name in rule.arrays})
            for k, rule in enumerate(self.rules)
        ]
        inputs = self.inputs and replace(
            self.inputs, trace=new["inputs/trace"], targets=new["inputs/targets"]
        )
        system = replace(self, terms=tuple(terms), rules=tuple(rules), inputs=inputs)
        return replace(system, mass=new["mass"], energy=new["energy"])

    @property
    def is_regular(self) -> bool:
        """Whether its mass can be inverted."""
        try:
            return bool(self.mesh or np.isfinite(self.inverse_mass).all())
        except np.linalg.LinAlgError:
            return False

    @cached_property
    def inverse_mass(self) -> np.ndarray:
        """The matrix from loads to a'. It acts on the combinations that the inputs leave free."""
        if self.mesh:
            return self.mesh.inverse_mass()
        free = self.inputs.free if self.inputs else np.eye(self.rank)
        return free @ np.linalg.solve(free.T @ self.mass @ free, free.T)

    @cached_property
    def explicit_terms(self) -> list[Term]:
        """The terms multiplied by the inverse mass, followed by the closure's term."""
        closure = [] if self.correction is None else [self.correction]
        return [term.times(self.inverse_mass) for term in self.terms] + closure

    @cached_property
    def formulas(self) -> list[str]:
        """All the formulas through which the parameters and the time enter."""
        found = [term.formula for term in self.terms] + (self.mesh.formulas if self.mesh else [])
        found += [text for rule in self.rules for text in rule.formulas]
        return found + list(self.inputs.formulas if self.inputs else ())

    def holds(self, parameter: str) -> bool:
        """Tell whether the parameter has any effect on it."""
        in_formulas = any(parameter in formula.symbols(text) for text in self.formulas)
        return in_formulas or parameter in self.frozen or parameter in self.variation.symbols

    @cached_property
    def is_unsteady(self) -> bool:
        return any(map(formula.is_unsteady, self.formulas))

    def breakpoints(self, parameters: Mapping[str, float], start: float, end: float) -> np.ndarray:
        """Return the times between `start` and `end` at which the forcing switches or peaks."""
        if not self.is_unsteady:
            return np.empty(0)
        known = {*parameters, formula.TIME}
        forcing = [text for text in self.formulas if formula.symbols(text) <= known]
        return breakpoints(forcing, parameters, start, end)

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether it is linear in the state, and only its sources vary in time."""
        for term in self.explicit_terms:
            if term.is_quadratic or (formula.is_unsteady(term.formula) and term.linear.any()):
                return False
        return not (self.rules or self.limiter.size or self.mesh)
