"""`with_fields`: give a reduced model its mesh and modes, so that it needs Firedrake no more.

Each field becomes a `CellField`. One that cannot be kept exactly holds the reason instead, which a
user sees only on asking for that field.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fem_lagrom.core.checks import InputError, require_memory
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import PathLike
from fem_lagrom.equation.discretisation import Discretisation
from fem_lagrom.equation.equation import Equation, discretise, known_values, temporary_parameters
from fem_lagrom.equation.observer import velocity_observer
from fem_lagrom.fem.arrays import Mesh, Space, degree_of, mesh_of, values_of
from fem_lagrom.fem.fields.cell_tables import CellTables, gathered, tables_of_matrix, tables_of_part
from fem_lagrom.fem.fields.series import require_space
from fem_lagrom.fem.meshes.geometry import cell_geometry, domain_of
from fem_lagrom.models.fields.cell_field import CellField, FieldTerm
from fem_lagrom.models.fields.mesh import ModelMesh
from fem_lagrom.models.fields.model_fields import ModelFields
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.validity import Ranges
from fem_lagrom.reduction.bases.basis import Basis
from fem_lagrom.reduction.bases.pairing import require_pair
from fem_lagrom.reduction.bases.span import with_parts_set
from fem_lagrom.reduction.galerkin.interpolation import interpolate

_INTERPOLATION_ERROR = 1e-5  # A tied field follows a parameter only if it is this accurate.
_FOR_FIELDS = "With Firedrake, get it from equation.fields(basis.reconstruct(a), time)."
_FOR_VELOCITY = "With Firedrake, ReducedFlow(equation, basis, run) takes any velocity."


def with_fields(equation: Equation | None, basis: Basis, model: ReducedModel) -> ReducedModel:
    """Return the model with its mesh and modes, which `save` then writes too.

    Its runs have `sample` and `flow`, and need no Firedrake for them. `reduce` and `coarsen` return
    such models, so this is for those of `galerkin` and `infer`.

    Args:
        equation: It names the fields, and gives the tied fields and the velocity. With None, the
            state is called "u", or its parts "u0", "u1" and so on, and a vector is the velocity.
        basis: The one that the model was reduced on, or a larger one that starts with it.
        model: The model.
    """
    kinds = (Equation | None, Basis, ReducedModel)
    if not all(map(isinstance, (equation, basis, model), kinds)):
        raise InputError(
            "with_fields takes an equation or None, a basis and a model, in that order."
        )
    if equation is not None:
        require_space(basis.space, equation.space, "basis", "the equation")
    require_pair(model, basis)
    if basis.span.projector is not None:
        if model.fields is None:
            raise InputError("A coarse model gets its mesh from coarsen. Call that again.")
        return model
    r = model.rank
    size = 24.0 * (1 + r) * basis.space.dim()
    require_memory(size, "The modes on the whole mesh", "Save the basis beside the model.")
    rows = np.vstack([basis.span.offset, basis.span.modes[:r]])
    states = StateModes(basis.space, rows, basis.span.multipliers)
    return replace(model, fields=packed_fields(equation, states, model))


def with_fields_if_possible(equation: Equation, basis: Basis, model: ReducedModel) -> ReducedModel:
    """Do as `with_fields` does, but leave the model as it is if its mesh cannot be kept.

    `fields_of` then sends the user to `with_fields`, which gives the cause.
    """
    try:
        return with_fields(equation, basis, model)
    except InputError:
        return model


def save_once(model: ReducedModel, path: PathLike, comm: Any) -> None:
    """Let the first rank save a model that all hold. The others wait until the file is there."""
    on_root(comm, partial(model.save, path))


class StateModes(NamedTuple):
    """The states (1, a) @ rows of a space. The parts that are `missing` do not follow from a."""

    space: Space
    rows: np.ndarray  # (1 + r, owned)
    missing: list[int]


class _Unknowns(NamedTuple):
    """The unknowns of the state or of a tied field: the sum of formula * (1, a) @ its modes."""

    space: Space
    modes: dict[str, np.ndarray | None]  # By their formula.
    is_missing: np.ndarray  # (unknowns,): whether each depends on a multiplier that a lacks.
    ranges: Ranges  # The values of the parameters for which the modes hold.
    first: int = 0  # The number of the first unknown in (1, a), if the modes are None.

    def terms(self, factor: str, cells: CellTables) -> tuple[FieldTerm, ...] | None:
        """Return the terms of a field, times a formula, or None if it needs a missing unknown."""
        if self.is_missing[cells.entries].any():
            return None
        entries = cells.entries + self.first
        return tuple(
            FieldTerm(
                factor if text == "1" else f"({factor}) * ({text})", modes, entries, cells.tables
            )
            for text, modes in self.modes.items()
        )

    def field(self, part: int = 0) -> CellField:
        cells = tables_of_part(self.space, part)
        shape = tuple(map(int, self.space.subspaces[part].value_shape))
        return CellField(
            shape, cells.degree, self.terms("1", cells) or (), cells.power, self.ranges
        )


def packed_fields(
    equation: Equation | None, states: StateModes, model: ReducedModel
) -> ModelFields:
    """Return the mesh, the fields and the velocity of the `states`, on every rank."""
    mesh = _whole_mesh(mesh_of(states.space))
    state = _state_unknowns(states)
    count = len(states.space.subspaces)
    plain_names = [f"u{k}" for k in range(count)] if count > 1 else ["u"]
    named = {
        name: _kept(name, partial(state.field, k), _FOR_FIELDS)
        for k, name in enumerate(equation.state if equation else plain_names)
    }
    if equation is None:
        velocity = _kept("its velocity", partial(_state_as_velocity, named, mesh), "")
        return ModelFields(mesh, named, velocity)
    with temporary_parameters(equation, known_values(equation, model.parameters)):
        packer = _EquationFields(equation, states, state, model)
        for k, tie in enumerate(packer.discrete.ties):
            named[tie.name] = _kept(tie.name, partial(packer.tied_field, k), _FOR_FIELDS)
        velocity = _kept("its velocity", partial(packer.velocity, named), _FOR_VELOCITY)
    return ModelFields(mesh, named, velocity)


def _kept(name: str, pack: Callable[[], CellField], remedy: str) -> CellField:
    try:
        return pack()
    # The user's velocity may fail in any way, which must not cost a model that never needs it.
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        return CellField(refusal=f"The model does not hold {name}. {cause}. {remedy}".strip())


def _whole_mesh(mesh: Mesh) -> ModelMesh:
    geometry, points, sides = cell_geometry(mesh)
    return ModelMesh(
        geometry, gathered(mesh.comm, points), gathered(mesh.comm, sides), domain_of(mesh)
    )


def _state_unknowns(states: StateModes) -> _Unknowns:
    """Gather the state's modes. Those of a coarse model are unit vectors, and are left out."""
    space, rows, missing = states
    marks = with_parts_set(space, np.zeros(rows.shape[1], bool), missing, True)
    is_missing = gathered(space.comm, marks)
    modes = gathered(space.comm, rows, axis=1)
    r = len(modes) - 1
    if r == space.dim() and np.array_equal(modes, np.eye(1 + r, r, k=-1)):
        return _Unknowns(space, {"1": None}, is_missing, {}, first=1)
    return _Unknowns(space, {"1": modes}, is_missing, {})


def _state_as_velocity(named: dict[str, CellField], mesh: ModelMesh) -> CellField:
    field = named.get("u", CellField())
    if field.shape != mesh.points.shape[-1:]:
        raise InputError("The state is not a velocity, so with_fields needs an equation")
    if field.power or not field.degree:
        raise InputError(f"Its element is no polynomial with a gradient. {_FOR_VELOCITY}")
    return field


class _EquationFields:
    """The fields that an equation derives from the state, at its present parameters."""

    def __init__(
        self, equation: Equation, states: StateModes, state: _Unknowns, model: ReducedModel
    ) -> None:
        self.discrete = discretise(equation)
        self._equation = equation
        self._states = states
        self._model = model
        self._unknowns = {0: state}  # By the number among the discretisation's functions.

    def tied_field(self, k: int) -> CellField:
        return self._unknowns_of(1 + k).field()

    def velocity(self, named: dict[str, CellField]) -> CellField:
        statement = self.discrete.statement
        written = statement.written("velocity", statement.fields)
        for name, field in named.items():
            is_plain = field.terms and field.degree and not field.power and not written.log.reads
            is_vector = field.shape == (statement.mesh.geometric_dimension,)
            if is_plain and is_vector and written.value is getattr(statement.fields, name):
                return field
        observer = velocity_observer(self.discrete)
        ranges = self._at_present(observer.embedded)
        terms: list[FieldTerm] = []
        for text, number, rows in observer.affine_terms():
            cells = tables_of_matrix(rows, observer.space)
            if number is None:
                terms.append(FieldTerm(text, None, cells.entries, cells.tables))
                continue
            unknowns = self._unknowns_of(number)
            if (own := unknowns.terms(text, cells)) is None:
                raise InputError("It depends on a multiplier that the modes do not give")
            terms += own
            ranges = _overlap(ranges, unknowns.ranges)
        if not terms:
            raise InputError("It is zero")
        shape = (statement.mesh.geometric_dimension,)
        return CellField(shape, degree_of(observer.space), tuple(terms), ranges=ranges)

    def _at_present(self, names: frozenset[str]) -> Ranges:
        """Return ranges that hold only the present value of each of the model's parameters."""
        for name in names.intersection(self._model.inputs):
            raise InputError(f"The input {name} is not a plain factor in it")
        return {n: (value, value) for n, value in self._model.parameters.items() if n in names}

    def _unknowns_of(self, number: int) -> _Unknowns:
        if number not in self._unknowns:
            self._unknowns[number] = self._tied_unknowns(number - 1)
        return self._unknowns[number]

    def _tied_unknowns(self, k: int) -> _Unknowns:
        """Solve for a tied field of each mode. It follows the parameters in the model's ranges."""
        tie = self.discrete.ties[k]
        if not tie.is_steady_linear:
            raise InputError(f"The problem for {tie.name} is unsteady or nonlinear in the state")
        reads = self.discrete.statement.ties[k].written_lhs.log.reads
        ranges = self._at_present(tie.symbols.union(reads))
        modes: dict[str, np.ndarray | None] = {"1": self._tied_modes(k, {})["modes"]}
        trained = self._model.limits.ranges | self._model.system.variation.ranges
        varied = {n: trained[n] for n in ranges if n in trained and trained[n][0] < trained[n][1]}
        if varied:
            fit = interpolate(partial(self._tied_modes, k), varied)
            if fit.error <= _INTERPOLATION_ERROR:
                ranges |= varied
                modes = dict(zip(*fit.arrays["modes"], strict=True)) if fit.arrays else modes
        is_missing = np.full(tie.space.dim(), self._needs_missing_multiplier(tie.name))
        return _Unknowns(tie.space, modes, is_missing, ranges)

    def _tied_modes(self, k: int, values: dict[str, float]) -> dict[str, np.ndarray]:
        with temporary_parameters(self._equation, values):
            discrete = discretise(self._equation)
            rows = np.array(list(_tied_rows(discrete, k, self._states.rows)))
        return {"modes": gathered(discrete.comm, rows, axis=1)}

    def _needs_missing_multiplier(self, name: str) -> bool:
        space, rows, missing = self._states
        if not missing:
            return False
        fields = self.discrete.named_functions(with_parts_set(space, rows[0], missing, np.nan), 0.0)
        return bool(np.isnan(gathered(space.comm, values_of(getattr(fields, name)))).any())


def _overlap(first: Ranges, second: Ranges) -> Ranges:
    """Return the ranges of parameters that lie within both."""
    common = first.keys() & second.keys()
    both = {n: (max(first[n][0], second[n][0]), min(first[n][1], second[n][1])) for n in common}
    return first | second | both


def _tied_rows(discrete: Discretisation, k: int, states: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a tied field of the offset, and then its change for each mode."""
    yield discrete.complete(states[0], 0.0)[1 + k].array.copy()
    origin = discrete.complete(np.zeros_like(states[0]), 0.0)[1 + k].array.copy()
    for mode in states[1:]:
        yield discrete.complete(mode, 0.0)[1 + k].array - origin
