"""The equations of a coarse model in its HDF5 file, as docs/formats.md describes them.

The compiled loop checks no index, so the reader checks every one against the size of z.
"""

import dataclasses
import json
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csr_matrix

from fem_lagrom.core.checks import require_memory
from fem_lagrom.core.jit.quadrature import CellIntegrals, Jets
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.coarse.mesh_system import (
    AddCellIntegrals,
    AddPointIntegrals,
    AddProducts,
    AddVectors,
    Clear,
    MeshSystem,
    Operation,
    Solve,
)


def write_mesh_system(group: h5py.Group, system: MeshSystem) -> None:
    """Write each distinct operation once, and the two lists of operations as their numbers."""
    operations = list(dict.fromkeys(system.slope + system.impose))
    group.attrs.update(size=system.size, rate=system.rate, is_stiff=system.is_stiff)
    group.attrs["mass"] = operations.index(system.mass)
    group.update(fields=system.fields, time_formulas=json.dumps(system.time_formulas))
    for name, section in (("slope", system.slope), ("impose", system.impose)):
        group[name] = np.array([operations.index(operation) for operation in section], int)
    for k, operation in enumerate(operations):
        own = group.create_group(f"operations/{k}")
        own.attrs["kind"] = type(operation).__name__
        names = [each.name for each in dataclasses.fields(operation) if each.repr]
        _write_parts(own, {name: getattr(operation, name) for name in names})


def _write_parts(group: h5py.Group, parts: dict[str, Any]) -> None:
    """Each of the named parts becomes an attribute, a dataset, or a group of its own parts."""
    for name, part in parts.items():
        if isinstance(part, np.ndarray):
            group[name] = part
        elif isinstance(part, csr_matrix):
            entries = part.tocoo()
            group.create_group(name).update(
                rows=entries.row, columns=entries.col, values=entries.data
            )
        elif isinstance(part, CellIntegrals | Jets):
            _write_parts(group.create_group(name), part._asdict())
        elif name == "matrices":
            numbered = {str(k): matrix for k, matrix in enumerate(part)}
            _write_parts(group.create_group(name), numbered)
        elif isinstance(part, tuple):
            group[name] = json.dumps(part)
        else:
            group.attrs[name] = part


def read_mesh_system(group: StoredGroup, unknowns: int, symbols: set[str]) -> MeshSystem:
    """Read the system of this many `unknowns`, whose formulas may use the `symbols`."""
    size = group.whole_number("size")
    rate = group.whole_number("rate")
    require_memory(200.0 * size, "The coarse model", "Check the file.")
    if not rate + unknowns <= size < 2**27:
        raise group.damaged("size", "does not fit the state")
    operations = [_read_operation(own, size, symbols) for own in group.numbered("operations")]
    slope, impose = (
        tuple(operations[k] for k in group.indices(name, (None,), len(operations)))
        for name in ("slope", "impose")
    )
    number = group.whole_number("mass")
    mass = operations[number] if number < len(operations) else None
    if not isinstance(mass, Solve) or not np.isin(mass.targets - rate, range(unknowns)).all():
        raise group.damaged("mass", "names no solve for the rate of change")
    fields = group.indices("fields", (None, 4), unknowns + 1)
    if not len(fields) or not fields[:, 2].all():
        raise group.damaged("fields", "is empty, or has a stride of 0")
    is_stiff = bool(group.whole_number("is_stiff"))
    in_time = group.formulas("time_formulas", symbols)
    return MeshSystem(size, unknowns, rate, slope, impose, mass, fields, is_stiff, in_time)


def _read_operation(group: StoredGroup, size: int, symbols: set[str]) -> Operation:
    kind = group.text("kind")
    if kind == "Clear":
        return Clear(_position(group, "start", size), _position(group, "stop", size))
    if kind == "Solve":
        sources = group.indices("sources", (None,), size)
        matrix = _read_matrix(group.group("matrix"), len(sources), len(sources))
        return Solve(matrix, sources, group.indices("targets", sources.shape, size))
    if kind == "AddPointIntegrals":
        return _read_point_integrals(group, size, symbols)
    formulas = group.formulas("formulas", symbols)
    if kind == "AddVectors":
        vectors = group.array("vectors", (len(formulas), None))
        return AddVectors(formulas, _position(group, "start", size - vectors.shape[1]), vectors)
    if kind == "AddProducts":
        matrices = [_read_matrix(own, size, size) for own in group.numbered("matrices")]
        if len(matrices) != len(formulas):
            raise group.damaged("matrices", "are not as many as the formulas")
        return AddProducts(formulas, tuple(matrices))
    if kind == "AddCellIntegrals":
        return AddCellIntegrals(
            formulas, _read_cells(group.group("integrals"), size, len(formulas))
        )
    raise group.damaged("kind", "names no operation")


def _position(group: StoredGroup, name: str, most: int) -> int:
    if (position := group.whole_number(name)) > most:
        raise group.damaged(name, "lies outside the model's vector")
    return position


def _read_matrix(group: StoredGroup, height: int, width: int) -> csr_matrix:
    values = group.array("values", (None,))
    rows = group.indices("rows", values.shape, height)
    return csr_matrix(
        (values, (rows, group.indices("columns", values.shape, width))), (height, width)
    )


def _read_point_integrals(group: StoredGroup, size: int, symbols: set[str]) -> AddPointIntegrals:
    data = group.array("data", (None, None))
    jets = _position(group, "jets", 10_000)
    if not (points := data.shape[1]):
        raise group.damaged("data", "has no points")
    steps, fluxes = group.integrand(symbols, jets, len(data))
    trial = _read_matrix(group.group("trial"), jets * points, size)
    test = _read_matrix(group.group("test"), size, len(fluxes) * points)
    return AddPointIntegrals(
        group.formula("formula", symbols), steps, fluxes, jets, trial, data, test
    )


def _read_cells(group: StoredGroup, size: int, formulas: int) -> CellIntegrals:
    weights = group.array("weights", (formulas, None, None))
    fields = _read_jets(group.group("fields"), size, weights.shape[2], None)
    tests = _read_jets(group.group("tests"), size, weights.shape[2], fields.tables.shape[2])
    products = group.indices("products", (weights.shape[1], 3), size)
    limits = len(tests.tables), len(fields.tables), len(fields.tables) + 1
    if not weights.size or (products >= limits).any() or (np.diff(products[:, 0]) < 0).any():
        raise group.damaged("products", "do not name the jets in order")
    return CellIntegrals(fields, tests, products, weights)


def _read_jets(group: StoredGroup, size: int, cells: int, points: int | None) -> Jets:
    entries = group.indices("entries", (None, cells, None), size)
    tables = group.array("tables", (None, entries.shape[2], points))
    components = group.indices("components", (len(tables),), len(entries))
    is_ordered = (np.diff(components) >= 0).all() and len(set(components)) == len(entries)
    if not tables.size or not is_ordered:
        raise group.damaged("components", "do not list every component in order")
    return Jets(entries, tables, components)
