"""`ModelFields`: all the fields that a reduced model keeps, and their place in its file.

`reduction/fields.py` packs them with Firedrake. From there on, only NumPy and Numba are needed.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, require_memory, unknown
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.shapes import SIDES, Shape
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.fields.cell_field import CellField, FieldTerm
from fem_lagrom.models.fields.mesh import ModelMesh
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.meshes.cells import Lattice

if TYPE_CHECKING:
    from fem_lagrom.models.model import ReducedModel

_HIGHEST_DEGREE = 30  # A higher one in a file can only be damage.


@dataclass(frozen=True, eq=False)
class ModelFields:
    """A `mesh`, the state fields and tied fields on it by their names, and the `velocity`."""

    mesh: ModelMesh
    named: dict[str, CellField]
    velocity: CellField

    def field_at(self, name: str, parameters: Mapping[str, float]) -> CellField:
        """Return the field of this name, unless it is not known at these parameters."""
        if name not in self.named:
            raise unknown("field", name, self.named)
        self.named[name].require_valid(name, parameters)
        return self.named[name]

    def velocity_at(self, parameters: Mapping[str, float]) -> CellField:
        """Return the velocity, unless it is not known at these parameters."""
        self.velocity.require_valid("its velocity", parameters)
        return self.velocity

    def sample(
        self, name: str, points: ArrayLike, coefficients: np.ndarray, values: Mapping[str, Any]
    ) -> np.ndarray:
        """Return a field (n, ..., *its shape) at `points` (..., axes), for `coefficients` (n, r).

        The `values` are those of the parameters and, as an array (n,), of the time.
        """
        field = self.field_at(name, values)
        points = self.mesh.checked_points(points)
        shape = (len(coefficients), *points.shape[:-1], *field.shape)
        require_memory(8.0 * prod(shape), "The samples", "Ask for fewer points or times.")
        found = self.mesh.locate(points.reshape(-1, points.shape[-1]))
        return field.at(self.mesh, found, coefficients, values).reshape(shape)

    def write(self, group: h5py.Group, r: int) -> None:
        """Write the layout of docs/formats.md, for the first r modes. Shared ones go in once."""
        _write_mesh(group.create_group("mesh"), self.mesh)
        fields = list(dict.fromkeys([*self.named.values(), self.velocity]))
        terms = [term for field in fields for term in field.terms]
        modes = {id(term.modes): term.modes for term in terms if term.modes is not None}
        group.attrs["names"] = json.dumps(list(self.named))
        group["numbers"] = [fields.index(field) for field in self.named.values()]
        group.attrs["velocity"] = fields.index(self.velocity)
        for k, array in enumerate(modes.values()):
            group[f"modes/{k}"] = array[: 1 + r]
        for k, field in enumerate(fields):
            _write_field(group.create_group(f"list/{k}"), field, list(modes))

    @classmethod
    def read(cls, file: StoredGroup, r: int, parameters: Collection[str]) -> "ModelFields | None":
        """Read the fields, if there are any, of a model of r modes with these `parameters`."""
        if "fields" not in file:
            return None
        group = file.group("fields")
        mesh = _read_mesh(group.group("mesh"))
        modes: list[np.ndarray] = []
        while (path := f"modes/{len(modes)}") in group:
            modes.append(group.array(path, (1 + r, None)))
        fields = [_read_field(own, mesh, modes, r, parameters) for own in group.numbered("list")]
        names = group.texts("names")
        numbers = group.indices("numbers", (len(names),), len(fields))
        velocity = fields[_number_below(group, "velocity", len(fields))]
        is_vector = velocity.shape == mesh.points.shape[-1:] and velocity.terms
        if not velocity.refusal and (not is_vector or velocity.power):
            raise group.damaged("velocity", "names no vector of polynomials")
        named = {name: fields[k] for name, k in zip(names, numbers, strict=True)}
        return cls(mesh, named, velocity)


def fields_of(model: "ReducedModel") -> ModelFields:
    """Return the model's fields, or say how to give it some."""
    if model.fields is None:
        raise InputError(
            "This model holds no mesh and no modes, so it gives only coefficients. With Firedrake, "
            "add them by with_fields(equation, basis, model), and save what that returns."
        )
    return model.fields


def _number_below(group: StoredGroup, name: str, limit: int) -> int:
    if (number := group.whole_number(name)) >= limit:
        raise group.damaged(name, f"is not below {limit}")
    return number


def _write_mesh(group: h5py.Group, mesh: ModelMesh) -> None:
    shape, degree, nodes = mesh.geometry
    group.attrs.update(simplex=shape.simplex, degree=degree, radius=mesh.domain.radius)
    group.update(nodes=nodes, periods=mesh.domain.periods)
    # Neighbouring cells repeat each other's points, so both arrays compress well.
    group.create_dataset("points", data=mesh.points, compression="gzip")
    group.create_dataset("sides", data=mesh.sides.astype(np.int32), compression="gzip")


def _read_mesh(group: StoredGroup) -> ModelMesh:
    nodes = group.array("nodes", (None, None))
    points = group.array("points", (None, len(nodes), None))
    shape = Shape(nodes.shape[1], group.whole_number("simplex"))
    if not len(points) or not 1 <= shape.simplex <= shape.dimension <= points.shape[2] <= 3:
        raise group.damaged("points", "are not those of cells in one to three dimensions")
    degree = _number_below(group, "degree", _HIGHEST_DEGREE)
    if not degree or len(nodes) != len(shape.exponents(degree)):
        raise group.damaged("nodes", "do not fit the degree")
    x, y, z = group.array("periods", (3,), is_finite=False).tolist()
    if not (x > 0 and y > 0 and z > 0):
        raise group.damaged("periods", "are not positive")
    sides = group.array("sides", (len(points), SIDES, 4)).astype(np.int64)
    domain = Domain((x, y, z), abs(group.number("radius")))
    return ModelMesh(Lattice(shape, degree, nodes), points, sides, domain)


def _write_field(group: h5py.Group, field: CellField, modes: list[int]) -> None:
    """Write one field. `modes` lists the identities of the stored modes, in their order."""
    group.attrs.update(degree=field.degree, power=field.power, refusal=field.refusal)
    group.attrs["ranges"] = json.dumps(field.ranges)
    group["shape"] = np.array(field.shape, int)
    group.create_group("terms")
    for k, term in enumerate(field.terms):
        own = group.create_group(f"terms/{k}")
        own.attrs["formula"] = term.formula
        if term.modes is not None:
            own.attrs["modes"] = modes.index(id(term.modes))
        own.create_dataset("entries", data=term.entries, compression="gzip", shuffle=True)
        own.create_dataset("tables", data=term.tables, compression="gzip")


def _read_field(
    group: StoredGroup,
    mesh: ModelMesh,
    all_modes: list[np.ndarray],
    r: int,
    parameters: Collection[str],
) -> CellField:
    shape = tuple(group.indices("shape", (None,), 2**16).tolist())
    degree = _number_below(group, "degree", _HIGHEST_DEGREE)
    monomials = len(mesh.geometry.shape.exponents(degree))
    terms = []
    for own in group.numbered("terms"):
        modes = all_modes[_number_below(own, "modes", len(all_modes))] if "modes" in own else None
        unknowns = 1 + r if modes is None else modes.shape[1]
        entries = own.indices("entries", (len(mesh.points), None), unknowns)
        tables = own.array("tables", (None, entries.shape[1], monomials, prod(shape)))
        if not tables.size or len(tables) not in (1, len(entries)):
            raise own.damaged("tables", "are neither one nor as many as the cells")
        terms.append(FieldTerm(own.formula("formula", {*parameters, TIME}), modes, entries, tables))
    power = _number_below(group, "power", 3)
    ranges = group.ranges(parameters)
    return CellField(shape, degree, tuple(terms), power, ranges, group.text("refusal"))
