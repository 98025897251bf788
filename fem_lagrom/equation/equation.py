"""`Equation`: the class that users extend, and the start of the flow of data.

`discretise` turns an equation into the operators that all later stages use.
"""

import inspect
import keyword
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from types import MappingProxyType
from typing import Any, Self

import firedrake as fd

from fem_lagrom.core.checks import InputError, count, finite, unknown
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.formulas.table import as_signal, symbol_values
from fem_lagrom.core.parameters import changed_parameters, parameters_text
from fem_lagrom.equation.as_written import as_expression
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.functionals import Functional
from fem_lagrom.equation.statement import CheckResults, Fields, Statement
from fem_lagrom.equation.symbols import InputValue, Symbol, temporary_values
from fem_lagrom.fem.arrays import (
    Expression,
    Form,
    Function,
    Mesh,
    Space,
    represent,
    values_of,
)
from fem_lagrom.fem.meshes.boundaries import boundary_tags

_KEPT = 2  # This many discretisations are cached, for switching between parameter values.
_LOCK = threading.RLock()
_FIXED = {
    "mesh": "Make a new equation on the other mesh.",
    "degree": "Make a new equation with degree=..., because its space is made only once.",
    "parameters": "Assign one value at a time, as in equation.rate = 2.",
    "inputs": "Assign one signal at a time, as in equation.flux = table.",
    "t": "Give start=... to a run, or call equation.t.assign(...).",
}


class _ParameterValues(Mapping[str, Any]):
    """A mapping that reads the Constants at each access, so that it follows `Constant.assign`."""

    def __init__(self, constants: Mapping[str, Any]) -> None:
        self._constants = constants

    def __getitem__(self, name: str) -> Any:
        constant = self._constants[name]
        return constant.setting if isinstance(constant, InputValue) else float(constant)

    def __iter__(self) -> Iterator[str]:
        return iter(self._constants)

    def __len__(self) -> int:
        return len(self._constants)

    def __or__(self, other: Mapping[str, float]) -> dict[str, float]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(dict(self))

    def copy(self) -> dict[str, float]:
        return dict(self)


class Equation(ABC):
    """The equation mass(d state / dt, v) = rhs(fields, v), for all test functions v.

    A subclass must define `function_space` and `rhs`, and everything else has a default. The
    methods receive `fields`, which holds each state field and tied field under its name, and
    `tests`, which holds the test functions under the names of the state. Each parameter is a
    Constant `self.<name>`, which can be assigned between runs. The time is the Constant `self.t`.
    Each input is a scalar `self.<name>` that follows the time. Assign it a `Table` or a number.

    Args:
        mesh: Any Firedrake mesh.
        degree: The polynomial degree, if it is not the class's.
        parameters: Values for any of the class's `parameters` and `inputs`.
    """

    state: tuple[str, ...] = ("u",)
    """One name for each part of the function space."""
    multipliers: tuple[str, ...] = ()
    """State fields with no time derivative, such as pressure. Their rows are constraints."""
    parameters: Mapping[str, float] = MappingProxyType({})
    """Names and default values."""
    inputs: Mapping[str, Any] = MappingProxyType({})
    """Names and default signals: each a `Table` in the time, or a number for a constant one."""
    signed: tuple[str, ...] = ()
    """Parameters that may be zero or negative though their default is positive."""
    degree: int = 2
    """The default polynomial degree."""
    stiff: bool = False
    """Whether to step implicitly by default."""
    steady: bool = False
    """Whether the equation is 0 = rhs. Its runs then take no times."""
    _constants: Mapping[str, Any] = MappingProxyType({})
    _arguments: tuple[Any, Any]  # The constructor's arguments, which `equation_on` needs.

    def __init__(self, mesh: Mesh, degree: int | None = None, **parameters: Any) -> None:
        self.mesh = mesh
        self.degree = self.degree if degree is None else count("degree", degree)
        defaults = {name: finite(name, value) for name, value in self.parameters.items()}
        self.signed = (*self.signed, *(name for name, value in defaults.items() if value <= 0))
        self.t = Symbol(0.0, TIME)
        self._constants = constants = dict[str, Any]()
        self._discretisations: list[Discretisation] = []
        self._findings = CheckResults()
        if not isinstance(self.inputs, Mapping):
            raise InputError("inputs must map names to signals, like {'flux': Table(t, values)}.")
        signals = {name: parameters.pop(name, value) for name, value in self.inputs.items()}
        for name, value in changed_parameters(defaults, parameters, self.signed).items():
            self._require_free_name(name, "a parameter")
            constants[name] = Symbol(value, name)
        for name, signal in signals.items():
            self._require_free_name(name, "an input")
            constants[name] = InputValue(as_signal(name, signal), self.t, name)
        self.parameters = _ParameterValues({name: constants[name] for name in defaults})
        self.inputs = _ParameterValues({name: constants[name] for name in signals})
        self.space = self.function_space()
        if len(self.state) != len(self.space.subspaces):
            raise InputError(
                f"{type(self).__name__}.state = {self.state!r} must be a tuple with one name for "
                f"each of the function space's {len(self.space.subspaces)} parts."
            )
        if self.steady and self.inputs:
            raise InputError("A steady equation has no inputs. List them among its parameters.")
        for name in set(self.multipliers) - set(self.state):
            raise unknown("multiplier", name, self.state)

    def _require_free_name(self, name: str, kind: str) -> None:
        taken = name in (*dir(self), *self._constants, "space")
        if taken or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(f"'{name}' cannot name {kind}. Choose another name.")

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        equation = super().__new__(cls)
        equation._arguments = arguments, options
        return equation

    __new__.__signature__ = inspect.signature(__init__)  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        if name in self._constants:
            return self._constants[name]
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Let `equation.speed = 3` assign the parameter's Constant, and not replace it."""
        constant = self._constants.get(name)
        if constant is None:
            is_fixed = name in _FIXED and "space" in vars(self)
            if is_fixed and value != getattr(self, name):
                raise InputError(f"An equation's {name} cannot be replaced. {_FIXED[name]}")
            object.__setattr__(self, name, value)
        elif isinstance(constant, InputValue):
            constant.assign(value)
        elif isinstance(value, Real) or value is constant:
            constant.assign(float(value))
        else:
            raise InputError(
                f"The parameter '{name}' takes a number, not a {type(value).__name__}. For data "
                "that vary in time, list it in `inputs`. For a field, use a plain attribute."
            )

    def __repr__(self) -> str:
        values = parameters_text(self.parameters)
        return f"{type(self).__name__}({self.space.dim():,} unknowns, degree={self.degree}{values})"

    @abstractmethod
    def function_space(self) -> Space:
        """Return the state's function space on `self.mesh`. It may be scalar, vector or mixed."""

    @abstractmethod
    def rhs(self, fields: Fields, tests: Fields) -> Form:
        """Return the right-hand side, which may be any form that is linear in the `tests`.

        A Cofunction, such as a point source, may be added to it.
        """

    def velocity(self, fields: Fields) -> Expression:
        """Return the velocity that carries particles. Only Lagrangian fields need it."""
        raise InputError(
            f"{type(self).__name__} has no velocity, so it has no Lagrangian fields. Define "
            "velocity(self, fields), or do without the FTLE and the lambda and alpha bases."
        )

    def boundary_conditions(self) -> list[Any]:
        """Return the DirichletBCs on `self.space`. Other boundaries get the natural condition."""
        return []

    def tied_fields(self, fields: Fields) -> dict[str, tuple[Any, list[Any]]]:
        """Return {name: (a == L, bcs)} for fields that a linear problem ties to the state.

        A streamfunction is such a field. The other methods find it in `fields`, under its name.
        """
        return {}

    def mass(self, fields: Fields, tests: Fields) -> Form:
        """Return the form of the time derivative, by default the evolving fields' L2 product."""
        return self._evolving_product(fields, tests) * fd.dx

    def initial_state(self) -> dict[str, Expression]:
        """Return the values at t = 0, by field name. A field that is left out starts at zero."""
        return {}

    def quantities(self, fields: Fields) -> dict[str, Expression]:
        """Return the fields that a study reports. Each must be at most linear in the `fields`.

        The study ranks its models by their error in the first one.
        """
        return {name: getattr(fields, name) for name in self.state if name not in self.multipliers}

    def outputs(self, fields: Fields) -> dict[str, Form | Functional]:
        """Return the numbers that every run gives as its `outputs`, by name.

        Each is an integral such as `fields.u * dx`, a `probe`, or a sum of multiples of those. It
        may depend on the fields, the parameters, the inputs and the time in any way.
        """
        return {}

    def energy(self, fields: Fields) -> Form:
        """Return the energy, as a functional that is at most quadratic in the `fields`."""
        return 0.5 * self._evolving_product(fields, fields) * fd.dx

    def boundary(self, *names: str | int) -> tuple[int, ...]:
        """Return the tags of the boundaries with these `names` or tags, for DirichletBC and ds."""
        return boundary_tags(self.mesh, names)

    def fields(self, state: Function, time: float = 0.0) -> Fields:
        """Return the parts of a `state`, and its tied fields at `time`, as new Functions."""
        if state.function_space() != self.space:
            raise InputError("The state is not in the equation's space. Use one mesh for both.")
        return discretise(self).named_functions(values_of(state), time)

    def _evolving_product(self, left: Fields, right: Fields) -> Expression:
        names = [name for name in self.state if name not in self.multipliers]
        return sum(fd.inner(getattr(left, name), getattr(right, name)) for name in names)


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """Let only one thread use equations. They share Firedrake's caches, and often Constants."""
    with _LOCK:
        yield


@one_thread_at_a_time()
def discretise(equation: Equation) -> Discretisation:
    """Return the operators of the equation as it is now. Every stage gets them from here.

    This calls the user's methods, so call it once for a piece of work, and not in its loops.
    """
    values = changed_parameters(equation.parameters, equation.parameters, equation.signed)
    values.update(equation.inputs)
    built = equation._discretisations
    matching = [discrete for discrete in built if discrete.parameters == values]
    if built and not (matching or built)[0].statement.is_current():
        built.clear()
        equation._findings = equation._findings.forgotten()
    elif matching:
        return matching[0]
    symbols = {TIME: equation.t, **equation._constants}
    with temporary_values(symbols, {TIME: float(equation.t)}):
        statement = Statement(equation, symbols, equation._findings)
        if equation.steady and (unlisted := statement.unlisted_multipliers()):
            equation.multipliers = (*equation.multipliers, *unlisted)
            statement = Statement(equation, symbols, equation._findings)
        discrete = Discretisation(statement)
    built[:] = [discrete, *built[: _KEPT - 1]]
    return discrete


def equation_on(equation: Equation, mesh: Mesh, degree: int | None) -> Equation:
    """Construct the equation again on another `mesh`, with the same arguments and parameters."""
    kind = type(equation)
    (arguments, options) = equation._arguments
    arguments = [mesh if value is equation.mesh else value for value in arguments]
    options = {name: mesh if value is equation.mesh else value for name, value in options.items()}
    if degree is not None:
        names = list(inspect.signature(kind.__init__).parameters)[1 : 1 + len(arguments)]
        if "degree" in names:
            arguments[names.index("degree")] = degree
        else:
            options["degree"] = degree
    fix = "Make the coarse equation yourself, and give it in place of the mesh."
    try:
        other = kind(*arguments, **options)
        for name, value in symbol_values(equation).items():
            setattr(other, name, value)
        discretise(other)
    except Exception as error:
        raise InputError(f"{kind.__name__} cannot be made on this mesh ({error}). {fix}") from error
    if other.mesh is not mesh or degree not in (None, other.degree):
        raise InputError(f"{kind.__name__} chooses its own mesh or degree. {fix}")
    return other


@contextmanager
def temporary_parameters(equation: Equation, values: Mapping[str, Any]) -> Iterator[None]:
    """Give the parameters and the inputs these values inside a `with` block."""
    numbers = {name: value for name, value in values.items() if name not in equation.inputs}
    checked = changed_parameters(equation.parameters, numbers, equation.signed)
    built = equation._discretisations
    present = symbol_values(equation)
    before = [discrete for discrete in built if discrete.parameters == present]
    with temporary_values(equation._constants, {**values, **checked}):
        yield
    # The operators at the present values are the likeliest to be needed again.
    if before and before[0].statement.check_results is equation._findings:
        built[:] = [*before, *(each for each in built if each not in before)][:_KEPT]


def known_values(equation: Equation, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the `values` that belong to the equation's parameters and inputs."""
    return {name: value for name, value in values.items() if name in equation._constants}


def initial_function(equation: Equation) -> Function:
    """Interpolate the equation's `initial_state` into a new Function."""
    state = fd.Function(equation.space)
    parts = dict(zip(equation.state, state.subfunctions, strict=True))
    equation.t.assign(0.0)
    for name, value in equation.initial_state().items():
        if name not in parts:
            raise unknown("state field", name, parts)
        expression = as_expression(value)
        shape = parts[name].ufl_shape
        if expression.ufl_shape != shape:
            raise InputError(
                f"The initial {name} has the shape {expression.ufl_shape}, not its field's {shape}."
            )
        represent(expression, parts[name])
    return state
