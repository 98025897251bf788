"""The class that users extend."""

import keyword
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType, SimpleNamespace
from typing import Any

import firedrake as fd

from fem_lagrom.core.checks import InputError, count, finite, unknown
from fem_lagrom.core.formula import TIME
from fem_lagrom.core.parameters import updated
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.fem.arrays import Expression, Form, Function, Mesh, Space, values_of
from fem_lagrom.fem.gmsh import boundary_tags

Fields = SimpleNamespace


class Equation(ABC):
    """mass(d state / dt, v) = rhs(fields, v) for all test functions v.

    A subclass gives `function_space`, `rhs` and `velocity`; all else has a default. Methods get
    `fields`, which holds each state and tied field under its name, and `tests`, which holds the
    test functions under the state's names. Each parameter is a Constant `self.<name>`, and the
    time is the Constant `self.t`.
    """

    state: tuple[str, ...] = ("u",)
    """One name for each part of the function space."""
    multipliers: tuple[str, ...] = ()
    """State fields with no time derivative, such as pressure. Their rows are constraints."""
    parameters: Mapping[str, float] = MappingProxyType({})
    """Names and default values."""
    signed: tuple[str, ...] = ()
    """Parameters that may be zero or negative though their default is positive."""
    degree: int = 2
    """The default polynomial degree."""
    stiff: bool = False
    """Whether to step the linear terms implicitly by default."""

    def __init__(self, mesh: Mesh, degree: int | None = None, **parameters: float) -> None:
        self.mesh = mesh
        self.degree = self.degree if degree is None else count("degree", degree)
        defaults = {name: finite(name, value) for name, value in self.parameters.items()}
        self.signed = (*self.signed, *(name for name, value in defaults.items() if value <= 0))
        self.parameters = MappingProxyType(updated(defaults, parameters, self.signed))
        self.t = fd.Constant(0.0)
        self._symbols = {TIME: self.t}
        for name, value in self.parameters.items():
            taken = hasattr(type(self), name) or name in (*vars(self), "space")
            if taken or not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(f"'{name}' cannot name a parameter. Choose another name.")
            self._symbols[name] = fd.Constant(value)
        self.space = self.function_space()
        if len(self.state) != len(self.space.subspaces):
            raise InputError(
                f"{type(self).__name__}.state = {self.state!r} must be a tuple with one name for "
                f"each of the function space's {len(self.space.subspaces)} parts."
            )
        for name in set(self.multipliers) - set(self.state):
            raise unknown("multiplier", name, self.state)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_symbols", ()):
            return self._symbols[name]
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        values = "".join(f", {name}={value:g}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({self.space.dim():,} unknowns, degree={self.degree}{values})"

    @abstractmethod
    def function_space(self) -> Space:
        """The state's space on `self.mesh`: scalar, vector or mixed."""

    @abstractmethod
    def rhs(self, fields: Fields, tests: Fields) -> Form:
        """The right-hand side, at most quadratic in the fields."""

    @abstractmethod
    def velocity(self, fields: Fields) -> Expression:
        """The vector that carries particles, at most linear in the fields."""

    def boundary_conditions(self) -> list[Any]:
        """Steady DirichletBCs on `self.space`. Other boundaries get the natural condition."""
        return []

    def tied_fields(self, fields: Fields) -> dict[str, tuple[Any, list[Any]]]:
        """Fields that follow from the state by a linear problem: {name: (a == L, bcs)}."""
        return {}

    def mass(self, fields: Fields, tests: Fields) -> Form:
        """The form of the time derivative: by default the L2 product of the evolving fields."""
        return self._evolving_product(fields, tests) * fd.dx

    def initial_state(self) -> dict[str, Expression]:
        """Values at t = 0, by field name. A field that is left out starts at zero."""
        return {}

    def quantities(self, fields: Fields) -> dict[str, Expression]:
        """What a study reports, each at most linear in the fields. The first ranks the models."""
        return {name: getattr(fields, name) for name in self.state if name not in self.multipliers}

    def energy(self, fields: Fields) -> Form:
        """A functional, at most quadratic in the fields."""
        return 0.5 * self._evolving_product(fields, fields) * fd.dx

    def boundary(self, *names: str | int) -> tuple[int, ...]:
        """The tags of boundaries given by physical name or by tag, for DirichletBC and ds."""
        return boundary_tags(self.mesh, names)

    def fields(self, state: Function, time: float = 0.0) -> Fields:
        """The state's parts and its tied fields, as new Functions."""
        if state.function_space() != self.space:
            raise InputError("The state is not in the equation's space. Use one mesh for both.")
        return self._discrete.named_functions(values_of(state), time)

    def _evolving_product(self, left: Fields, right: Fields) -> Expression:
        names = [name for name in self.state if name not in self.multipliers]
        return sum(fd.inner(getattr(left, name), getattr(right, name)) for name in names)

    @cached_property
    def _discrete(self) -> Discretisation:
        return Discretisation(self)
