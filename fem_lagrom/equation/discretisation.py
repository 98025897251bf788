"""An equation's forms, checked and split, and its fields as arrays."""

from collections.abc import Iterable
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl

from fem_lagrom.core import formula
from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.equation.fast import FastForm, is_unsteady
from fem_lagrom.equation.pieces import Piece, split, with_fixed_quadrature
from fem_lagrom.equation.polynomial import Expander
from fem_lagrom.fem.algebra import Solver, apply, assemble_matrix
from fem_lagrom.fem.arrays import (
    Buffer,
    Expression,
    Form,
    Function,
    Space,
    as_function,
    assign,
    boundary_rows,
    summed,
    values_of,
)
from fem_lagrom.fem.gmsh import boundary_tags

if TYPE_CHECKING:
    from fem_lagrom.equation.equation import Equation


def _applied(function: Function, conditions: list[Any]) -> np.ndarray:
    for condition in conditions:
        condition.apply(function)
    return values_of(function)


class Tie:
    """A field that solves a(field, q) = L(earlier fields, q) under Dirichlet conditions."""

    def __init__(self, problem: Any, conditions: list[Any], load: FastForm) -> None:
        self.problem, self.conditions, self._load = problem, conditions, load
        space = problem.lhs.arguments()[0].function_space()
        self._rows = boundary_rows(space, conditions)
        lift = _applied(fd.Function(space), conditions)
        self._lift_load = apply(assemble_matrix(problem.lhs), lift[None])[0]
        self._boundary_values = lift[self._rows]
        self._solver = Solver(assemble_matrix(problem.lhs, conditions))

    def solve(self, fields: list[Buffer], time: float, result: Buffer) -> None:
        load = self._load(fields, time)
        load.array -= self._lift_load
        load.array[self._rows] = self._boundary_values
        self._solver.solve(load, result)


class Discretisation:
    """What the later stages need of an equation.

    `functions` are the state and the tied fields that its forms are written in. `frozen` collects
    the parameters that enter otherwise than as a factor of terms in the right-hand side.
    """

    def __init__(self, equation: "Equation") -> None:
        self.equation, self.space = equation, equation.space
        self.frozen: set[str] = set()
        self.functions = [fd.Function(self.space, name="_".join(equation.state))]
        self.fields = self.parts(self.functions[0])
        self.tests = self.parts(fd.TestFunction(self.space))
        self.conditions = self._checked(equation.boundary_conditions())
        self.fixed_rows = boundary_rows(self.space, self.conditions)
        self.ties = [
            self._tie(name, *tie) for name, tie in equation.tied_fields(self.fields).items()
        ]
        self.buffers = [Buffer.on(function.function_space()) for function in self.functions]
        self.mass_form = equation.mass(self.parts(fd.TrialFunction(self.space)), self.tests)
        self._freeze(self.mass_form, "mass")
        self.rhs_form = self.prepared(equation.rhs(self.fields, self.tests), "rhs", arguments=1)
        self.pieces = self.split(self.rhs_form)
        self.frozen.update(*(piece.embedded - {formula.TIME} for piece in self.pieces))
        self.evolving = np.concatenate(
            [
                np.full(part.dat.data_ro.size, name not in equation.multipliers)
                for name, part in zip(equation.state, self.functions[0].subfunctions, strict=True)
            ]
        )
        self._constraint_source = self._check_constraints()

    def parts(self, function: Expression) -> SimpleNamespace:
        names = self.equation.state
        parts = ufl.split(function) if len(names) > 1 else [function]
        return SimpleNamespace(**dict(zip(names, parts, strict=True)))

    @property
    def evolving_components(self) -> list[bool]:
        """For each scalar component of the state, whether it has a time derivative."""
        parts = zip(self.equation.state, self.space.subspaces, strict=True)
        return [n not in self.equation.multipliers for n, p in parts for _ in range(p.value_size)]

    @property
    def expander(self) -> Expander:
        return Expander(self.functions, self.equation._symbols)

    def split(self, form: Form) -> list[Piece]:
        return split(form, self.expander)

    def fast(self, pieces: list[Piece], space: Space) -> FastForm:
        return FastForm(pieces, space, self.functions[:], self.equation.parameters, self.equation.t)

    def complete(self, state: np.ndarray, time: float) -> list[Buffer]:
        """The state and its tied fields, in buffers that the next call overwrites."""
        self.buffers[0].array[:] = state
        for tie, buffer in zip(self.ties, self.buffers[1:], strict=True):
            tie.solve(self.buffers, time, buffer)
        return self.buffers

    def set_functions(self, state: np.ndarray, time: float) -> None:
        """Make the forms, as Firedrake assembles them, stand for this state."""
        for function, buffer in zip(self.functions, self.complete(state, time), strict=True):
            assign(function, buffer.array)
        self.equation.t.assign(time)

    def named_functions(self, state: np.ndarray, time: float) -> SimpleNamespace:
        self.set_functions(state, time)
        parts = [*self.functions[0].subfunctions, *self.functions[1:]]
        return SimpleNamespace(
            **{
                name: as_function(part.function_space().collapse(), values_of(part), name)
                for name, part in zip(vars(self.fields), parts, strict=True)
            }
        )

    def initial_state(self) -> np.ndarray:
        state = fd.Function(self.space)
        parts = dict(zip(self.equation.state, state.subfunctions, strict=True))
        self.equation.t.assign(0.0)
        for name, value in self.equation.initial_state().items():
            if name not in parts:
                raise unknown("state field", name, parts)
            parts[name].interpolate(ufl.as_ufl(value))
        return values_of(state)

    @cached_property
    def boundary_values(self) -> np.ndarray:
        return _applied(fd.Function(self.space), self.conditions)[self.fixed_rows]

    @property
    def needs_lifting(self) -> bool:
        """Whether zero breaks the boundary conditions or the constraints."""
        return (
            bool(summed(self.space.comm, int(self.boundary_values.any())))
            or self._constraint_source
        )

    @cached_property
    def fast_rhs(self) -> FastForm:
        return self.fast(self.pieces, self.space)

    @cached_property
    def energy_form(self) -> Form:
        return self.prepared(self.equation.energy(self.fields), "energy", arguments=0)

    def energy(self, state: np.ndarray, time: float) -> float:
        self.set_functions(state, time)
        return float(fd.assemble(self.energy_form))

    def extended_modes(self, offset: np.ndarray, modes: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Each field's rows (r + 1, owned), whose mixture (1, a) is it at offset + a @ modes."""

        def fields(state: np.ndarray) -> list[np.ndarray]:
            return [buffer.array.copy() for buffer in self.complete(state, 0.0)]

        origin = fields(np.zeros_like(offset))
        rows = [fields(offset), *(list(map(np.subtract, fields(mode), origin)) for mode in modes)]
        return [np.array(field) for field in zip(*rows, strict=True)]

    def energy_matrix(self, modes: list[np.ndarray]) -> np.ndarray:
        """E such that the energy is (1, a) E (1, a), from the `extended_modes`."""
        self._freeze(self.energy_form, "the energy")
        constant, total = 0.0, np.zeros((len(modes[0]),) * 2)
        for piece in self.split(self.energy_form):
            scale = formula.evaluate(piece.formula, self.equation.parameters)
            used = [
                (f, m) for f, m in zip(self.functions, modes, strict=True) if piece.depends_on(f)
            ]
            if piece.degree == 0:
                constant += scale * fd.assemble(piece.form)
            for field, left in used:
                slope = piece.jacobian(field)
                if piece.degree == 1:
                    total[0] += scale * left @ values_of(fd.assemble(slope))
                for other, right in used:
                    if other in slope.coefficients():
                        curvature = assemble_matrix(fd.derivative(slope, other))
                        total += scale / 2 * left @ apply(curvature, right).T
        total = summed(self.space.comm, (total + total.T) / 2)
        total[0, 0] += constant
        return total

    def prepared(self, form: Form, name: str, arguments: int) -> Form:
        if not isinstance(form, ufl.Form) or len(form.arguments()) != arguments:
            needs = "a test function in every term" if arguments else "no test function"
            raise InputError(f"{name} must return a UFL form, such as (...) * dx, with {needs}.")
        for integral in form.integrals():
            if integral.integral_type() == "exterior_facet":
                self._check_tags(integral.subdomain_id())
        return with_fixed_quadrature(form)

    def _check_tags(self, where: Any) -> None:
        if isinstance(where, tuple | list):
            for part in where:
                self._check_tags(part)
        elif not isinstance(where, str):
            boundary_tags(self.equation.mesh, [where])
        elif where not in ("on_boundary", "everywhere", "top", "bottom"):
            raise InputError(f"Firedrake takes tags, not names: write self.boundary('{where}').")

    def _checked(self, conditions: Any) -> list[Any]:
        conditions = [conditions] if isinstance(conditions, fd.DirichletBC) else list(conditions)
        for condition in conditions:
            self._check_tags(condition.sub_domain)
            self._freeze(ufl.as_ufl(condition._original_arg), "Dirichlet data")
        return conditions

    def _freeze(self, part: Form | Expression, name: str) -> None:
        nodes = [i.integrand() for i in part.integrals()] if isinstance(part, ufl.Form) else [part]
        found = set().union(*map(self.expander.symbols_in, nodes))
        if formula.TIME in found:
            raise InputError(f"The time is not allowed in {name}. Move that term into rhs.")
        self.frozen |= found

    def _tie(self, name: str, problem: Any, conditions: list[Any]) -> Tie:
        for side in (problem.lhs, problem.rhs):
            self._freeze(side, f"the problem for {name}")
        pieces = self.split(self.prepared(problem.rhs, f"L for {name}", arguments=1))
        if any(p.degree > 1 for p in pieces) or set(problem.lhs.coefficients()) & {*self.functions}:
            raise InputError(f"The problem for {name} must be linear in the other fields.")
        space = problem.lhs.arguments()[0].function_space()
        tie = Tie(problem, self._checked(conditions), self.fast(pieces, space))
        self.functions.append(fd.Function(space, name=name))
        setattr(self.fields, name, self.functions[-1])
        return tie

    def _check_constraints(self) -> bool:
        """Refuse constraints that are not steady and linear. Tell whether they have a source."""
        if not self.equation.multipliers:
            return False
        (test,) = self.rhs_form.arguments()
        only = [0 if evolves else test[k] for k, evolves in enumerate(self.evolving_components)]
        pieces = self.split(ufl.replace(self.rhs_form, {test: ufl.as_vector(only)}))
        if any(
            p.degree == 2 or is_unsteady(p) or any(map(p.depends_on, self.functions[1:]))
            for p in pieces
        ):
            raise InputError("The rows of the multipliers must be steady and linear in the state.")
        self.frozen.update(*(formula.symbols(piece.formula) for piece in pieces))
        return any(piece.degree == 0 for piece in pieces)
