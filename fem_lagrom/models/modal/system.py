"""The equations of a model in modes, as tensors and quadrature rules.

`galerkin` and `infer` build them, and `packing.py` packs them for the compiled loops.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import h5py
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.parameters import parameters_text
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal.algebraic import EVOLVING, PASSIVE, free_combinations
from fem_lagrom.models.modal.term import TENSOR_NAMES, Term, summed_terms
from fem_lagrom.models.validity import outside


@dataclass(frozen=True, eq=False, kw_only=True)
class ModalSystem(ModelSystem):
    """mass a' = the `terms` + the `rules`, under `dirichlet`; a closure then adds to a'.

    The derivatives of the `algebraic` coefficients do not appear, so their rows are equations for
    those coefficients themselves.
    """

    terms: tuple[Term, ...]
    switches: tuple[str, ...] = ()
    """Formulas in the time that show where the forcing inside the rules switches or peaks."""
    roles: np.ndarray | None = None
    """(r,): each coefficient's role, as `algebraic.py` defines it. With None, all are evolving."""

    @property
    def algebraic(self) -> np.ndarray:
        return super().algebraic if self.roles is None else self.roles != EVOLVING

    @property
    def description(self) -> str:
        points = sum(rule.points for rule in self.rules)
        return f", {points:,} quadrature points" if self.rules else ""

    def operators(self, values: Mapping[str, float]) -> Term:
        return summed_terms(self.explicit_terms, self.rank, values)

    def truncated(self, r: int) -> Self:
        return replace(
            self,
            terms=tuple(term.truncated(r) for term in self.terms),
            mass=self.mass[:r, :r],
            energy=self.energy[: r + 1, : r + 1],
            rules=tuple(rule.truncated(r) for rule in self.rules),
            dirichlet=self.dirichlet and self.dirichlet.truncated(r),
            variation=self.variation.truncated(r),
            roles=None if self.roles is None else self.roles[:r],
        )

    def packed_entries(self, with_passive: bool) -> np.ndarray:
        """List the coefficients that the compiled loops work on, with the evolving ones first."""
        assert self.roles is not None
        entries = np.argsort(self.roles, kind="stable")
        return entries if with_passive else entries[self.roles[entries] != PASSIVE]

    def among(self, entries: np.ndarray) -> Self:
        """Return the terms of only these coefficients, for packing. Noise and limiter keep all."""
        assert self.roles is not None
        dirichlet = self.dirichlet
        return replace(
            self,
            terms=tuple(term.among(entries) for term in self.terms),
            mass=self.mass[np.ix_(entries, entries)],
            rules=tuple(rule.among(entries) for rule in self.rules),
            dirichlet=dirichlet and replace(dirichlet, trace=dirichlet.trace[:, entries]),
            correction=self.correction and self.correction.among(entries),
            roles=self.roles[entries],
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that can depend on the parameters, by their paths in a file."""
        found = {"mass": self.mass, "energy": self.energy}
        for k, term in enumerate(self.terms):
            for name, tensor in zip(TENSOR_NAMES, term.tensors, strict=True):
                found[f"terms/{k}/{name}"] = tensor
        for k, rule in enumerate(self.rules):
            found |= {f"rules/{k}/{name}": array for name, array in rule.arrays.items()}
        if self.dirichlet:
            found |= {
                "inputs/trace": self.dirichlet.trace,
                "inputs/targets": self.dirichlet.targets,
            }
        return found

    def at(self, parameters: Mapping[str, float]) -> Self:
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
        dirichlet = self.dirichlet and replace(
            self.dirichlet, trace=new["inputs/trace"], targets=new["inputs/targets"]
        )
        system = replace(self, terms=tuple(terms), rules=tuple(rules), dirichlet=dirichlet)
        return replace(system, mass=new["mass"], energy=new["energy"])

    def after_changes(self, parameters: Mapping[str, float], changes: Mapping[str, float]) -> Self:
        for name in changes:
            if name in self.frozen:
                raise InputError(
                    f"This model is fixed at {name} = {parameters[name]:g}, because {name} is "
                    "built into its arrays. Fit the basis to runs at several values, or give "
                    f"galerkin a range with parameters={{'{name}': (low, high)}}."
                )
        new = {**parameters, **changes}
        if not self.variation.holds_at(new):
            name = outside(self.variation.ranges, new)[0]
            low, high = self.variation.ranges[name]
            raise InputError(
                f"This model's arrays were interpolated for {name} from {low:g} to {high:g}, and "
                f"do not hold at {new[name]:g}. Reduce the equation over a wider range."
            )
        system = self if self.variation.symbols.isdisjoint(changes) else self.at(new)
        if not system.is_regular:
            raise InputError(f"The model's mass is singular at{parameters_text(changes)[1:]}.")
        if system.dirichlet and not system.dirichlet.is_met(new):
            in_data = self.variation.symbols.union(*map(formula.symbols, system.dirichlet.formulas))
            for name in in_data.intersection(changes):
                raise InputError(
                    f"This model is fixed at {name} = {parameters[name]:g}, because its modes "
                    "cannot meet other Dirichlet data. Fit the basis to runs at several values of "
                    f"{name}."
                )
        return system

    @property
    def is_regular(self) -> bool:
        """Whether its mass can be inverted."""
        try:
            return bool(np.isfinite(self.inverse_mass).all())
        except np.linalg.LinAlgError:
            return False

    @cached_property
    def inverse_mass(self) -> np.ndarray:
        """The matrix from loads to a'. It acts on the `free` combinations."""
        free = self.free
        return free @ np.linalg.solve(free.T @ self.mass @ free, free.T)

    @property
    def free(self) -> np.ndarray:
        """Columns (r, free) that span the evolving combinations which no Dirichlet data fix."""
        if self.dirichlet and self.roles is None:
            return self.dirichlet.free
        return free_combinations(self.dirichlet, ~self.algebraic)

    @cached_property
    def solved_loads(self) -> np.ndarray:
        if self.roles is None:
            return self.inverse_mass
        residuals = np.eye(self.rank) - self.mass @ self.inverse_mass
        return np.where(self.algebraic[:, None], residuals, self.inverse_mass)

    @cached_property
    def explicit_terms(self) -> list[Term]:
        """The terms multiplied by `solved_loads`, followed by the closure's term."""
        closure = [] if self.correction is None else [self.correction]
        if self.roles is not None:
            closure = [term.times(np.diag(1.0 - self.algebraic)) for term in closure]
        return [term.times(self.solved_loads) for term in self.terms] + closure

    @cached_property
    def formulas(self) -> list[str]:
        found = [term.formula for term in self.terms]
        found += [text for rule in self.rules for text in rule.formulas]
        return [*found, *self.switches, *(self.dirichlet.formulas if self.dirichlet else ())]

    @property
    def has_constant_jacobian(self) -> bool:
        """Whether it is linear in the state, and only its sources vary in time."""
        for term in self.explicit_terms:
            if term.is_quadratic or (formula.is_unsteady(term.formula) and term.linear.any()):
                return False
        return not (self.rules or self.limiter.size)

    def write(self, file: h5py.File) -> None:
        self._write_common_parts(file, is_sparse=False)
        for k, term in enumerate(self.terms):
            layout.write_term(file.create_group(f"terms/{k}"), term)
        for k, rule in enumerate(self.rules):
            layout.write_rule(file.create_group(f"rules/{k}"), rule)
        if self.roles is not None:
            file["roles"] = self.roles
        if self.switches:
            file["switches"] = json.dumps(self.switches)
        if self.dirichlet:
            layout.write_dirichlet(file.create_group("inputs"), self.dirichlet)

    @classmethod
    def read(cls, file: StoredGroup, parameters: Collection[str]) -> Self:
        symbols = {*parameters, formula.TIME}
        parts = cls._read_common_parts(file, symbols, is_sparse=False)
        r = len(parts["mass"])
        if "rules" in file:
            rules = [layout.read_rule(group, r, symbols) for group in file.numbered("rules")]
            if len({rule.multipliers for rule in rules}) > 1:
                raise file.damaged("rules", "do not agree on the number of multipliers")
            parts["rules"] = tuple(rules)
        if "roles" in file:
            parts["roles"] = file.indices("roles", (r,), PASSIVE + 1)
        if "switches" in file:
            parts["switches"] = file.formulas("switches", symbols)
        if "inputs" in file:
            parts["dirichlet"] = layout.read_dirichlet(file.group("inputs"), r, symbols)
        terms = [layout.read_term(group, r, symbols) for group in file.numbered("terms")]
        system = cls(terms=tuple(terms), **parts)
        if "variation" in file:
            shapes = {path: array.shape for path, array in system.arrays().items()}
            variation = layout.read_variation(file.group("variation"), shapes, parameters)
            system = replace(system, variation=variation)
        if not system.is_regular:
            raise file.damaged("mass", "is singular")
        return system
