"""Convert other solvers' files, arrays or checkpoints to the series of fields in `Snapshots`.

The `solvers` package reads the files, and `fem/meshes/from_cells.py` makes functions of their
values. This module chooses the space that holds them: the equation's, or else the one that the file
implies.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.core.checks import InputError, unknown
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import Mesh, Space, local_size, mesh_of, parts_of, represent, values_of
from fem_lagrom.fem.fields.checkpoint import CheckpointSeries, open_checkpoint
from fem_lagrom.fem.fields.elements import broken_element, shaped_space
from fem_lagrom.fem.fields.series import FieldSeries, allocate
from fem_lagrom.fem.fields.transfer import series_on
from fem_lagrom.fem.meshes.from_cells import Matching, mesh_from
from fem_lagrom.fem.meshes.geometry import shape_of
from fem_lagrom.readers.file_lists import Paths, listed_paths
from fem_lagrom.readers.solvers.mesh_data import FileField, have_the_same_cells
from fem_lagrom.readers.solvers.numpy_files import array_steps
from fem_lagrom.readers.solvers.series import FileSeries, open_steps, steps_with
from fem_lagrom.readers.solvers.tessellation import Tessellation
from fem_lagrom.transport.flows.opening import sources_of

Names = str | Mapping[str, str]

# It is relative to the vector. OpenFOAM leaves round-off in the unused component.
_NEGLIGIBLE = 1e-9
_HDF5 = (".h5", ".hdf5")


class Imported(NamedTuple):
    states: FieldSeries
    times: np.ndarray
    ftle: FieldSeries | None


def _are_for_firedrake(files: list[Path]) -> bool:
    """Tell whether the files are CheckpointFiles, or have the name of one but are damaged."""
    kind = sources_of(files).kind
    return kind == "checkpoint" or (kind == "gridded" and files[0].suffix.lower() in _HDF5)


def mesh_in(paths: Paths, name: Names) -> Mesh:
    """Read the mesh on which the field `name` lives from the first of the files."""
    files = listed_paths(paths)
    first = name if isinstance(name, str) else next(iter(name.values()))
    if not _are_for_firedrake(files):
        series = FileSeries(steps_with(open_steps(paths), [first]), overlap="last")
        return mesh_from(Tessellation(series.field(0, first)))
    with open_checkpoint(files[0]) as file:
        return file.mesh(first)


def import_files(
    paths: Paths,
    name: Names,
    ftle: str | None,
    times: ArrayLike | None,
    equation: Equation | None,
    overlap: str | None,
) -> Imported:
    if overlap not in (None, "first", "last"):
        raise unknown("overlap", overlap, ("first", "last"))
    files = listed_paths(paths)
    if _are_for_firedrake(files):
        return _from_checkpoints(files, name, ftle, times, equation, overlap)
    wanted = filter(None, [*_sources(name, equation), ftle])
    steps = steps_with(open_steps(files, times), wanted)
    return _from_series(FileSeries(steps, times, overlap), name, ftle, equation)


def import_arrays(
    points: ArrayLike,
    cells: ArrayLike,
    values: ArrayLike | Mapping[str, ArrayLike],
    times: ArrayLike,
    ftle: ArrayLike | None,
    equation: Equation | None,
) -> Imported:
    arrays = dict(values) if isinstance(values, Mapping) else {"values": values}
    names = {name: name for name in arrays} if isinstance(values, Mapping) else "values"
    arrays |= {} if ftle is None else {"ftle": ftle}
    series = FileSeries(array_steps("the arrays", points, cells, arrays, times), times)
    return _from_series(series, names, None if ftle is None else "ftle", equation)


def _sources(name: Names, equation: Equation | None) -> list[str | None]:
    """Return the file's name for each part of the state, or None for a multiplier that it lacks."""
    if equation is None:
        return [name] if isinstance(name, str) else list(name.values())
    evolving = [field for field in equation.state if field not in equation.multipliers]
    names = {evolving[0]: name} if isinstance(name, str) else name
    for field in set(names) - set(equation.state):
        raise unknown("state field", field, equation.state)
    if missing := [field for field in evolving if field not in names]:
        raise InputError(
            f"The data lack the state's {' and '.join(missing)}. Name a field for each, as in "
            f"{ {field: field for field in evolving} }."
        )
    return [names.get(field) for field in equation.state]


class _Sample(NamedTuple):
    """One field at one time, with its values on the tessellation of `matching`."""

    label: str
    matching: Matching
    values: np.ndarray
    is_on_cells: bool


class _Importer:
    """Brings fields onto one mesh: the given one, or else that of the first field."""

    def __init__(self, mesh: Mesh | None) -> None:
        self.mesh = mesh
        self._matchings: list[Matching] = []

    def sample(self, field: FileField) -> _Sample:
        matching = self._matching(field)
        return _Sample(field.label, matching, matching.theirs.values(field), field.is_on_cells)

    def _matching(self, field: FileField) -> Matching:
        for matching in reversed(self._matchings):
            if have_the_same_cells(matching.theirs.geometry, field.geometry):
                return matching
        theirs = Tessellation(field, None if self.mesh is None else shape_of(self.mesh))
        if self.mesh is None:
            self.mesh = mesh_from(theirs)
        self._matchings.append(Matching(theirs, self.mesh, field.label))
        return self._matchings[-1]


def _from_series(
    series: FileSeries, name: Names, ftle: str | None, equation: Equation | None
) -> Imported:
    """Read the fields at every time, choose their space, and convert them into it."""
    times = series.times
    sources = _sources(name, equation)
    importer = _Importer(equation.mesh if equation else None)
    samples: dict[str, list[_Sample]] = {each: [] for each in filter(None, [*sources, ftle])}
    for k in range(len(series)):
        for each, own in samples.items():
            own.append(importer.sample(series.field(k, each)))
    if equation:
        space = equation.space
    else:
        spaces = [_own_space(samples[str(source)], importer.mesh) for source in sources]
        space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)
    states = np.zeros((len(series), local_size(space)))
    for source, (part, entries) in zip(sources, parts_of(space), strict=True):
        for state, sample in zip(states, samples[source], strict=True) if source else ():
            state[entries] = _values_in(part, sample)
    fields = None
    if ftle:
        own_space = _own_space(samples[ftle], importer.mesh)
        values = np.array([_values_in(own_space, sample) for sample in samples[ftle]])
        fields = FieldSeries(own_space, values, "ftle")
    return Imported(FieldSeries(space, states, str(next(filter(None, sources)))), times, fields)


def _own_space(samples: list[_Sample], mesh: Mesh) -> Space:
    """Return the space that holds the field, at all its times, as the file represents it."""
    first = samples[0]
    dimension = mesh.geometric_dimension
    theirs = first.matching.theirs
    shape = first.values.shape[1:]
    if shape == (3,) and all(_unpadded(sample, (dimension,)) is not None for sample in samples):
        shape = (dimension,)
    if first.is_on_cells:
        element = broken_element(mesh, 0)
    elif theirs.is_broken or any(each.matching.theirs.has_jumps(each.values) for each in samples):
        element = broken_element(mesh, theirs.degree)
    else:
        element = fd.FiniteElement("Lagrange", mesh.ufl_cell(), theirs.degree)
    return shaped_space(mesh, element, shape if first.values.shape[1] > 1 else ())


def _unpadded(sample: _Sample, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the values in this `shape`, without the zeros that pad them to three dimensions.

    The result is None if they have another shape, or if more than zeros would be lost.
    """
    values = sample.values
    if values.shape[1] == np.prod(shape):
        return values
    if not shape or values.shape[1] != 3 ** len(shape) or max(shape) >= 3:
        return None
    # The components along the mesh's own axes are tried first, and then the leading ones.
    for axes in (sample.matching.axes, np.arange(3)):
        if len(axes) >= max(shape):
            kept = np.arange(values.shape[1]).reshape((3,) * len(shape))
            kept = kept[np.ix_(*(axes[:size] for size in shape))].ravel()
            if np.abs(np.delete(values, kept, axis=1)).max() <= _NEGLIGIBLE * np.abs(values).max():
                return values[:, kept]
    return None


def _values_in(space: Space, sample: _Sample) -> np.ndarray:
    values = _unpadded(sample, space.value_shape)
    if values is None:
        raise InputError(
            f"{sample.label} has {sample.values.shape[1]} components, but the shape "
            f"{space.value_shape} is wanted."
        )
    field = sample.matching.function(values, space.value_shape, sample.is_on_cells)
    target = fd.Function(space)
    if sample.is_on_cells and space != field.function_space():  # It has no one value at a vertex.
        direct = {"ksp_type": "preonly", "pc_type": "lu"}
        return values_of(target.project(field, solver_parameters=direct))
    return values_of(represent(field, target))


def _from_checkpoints(
    files: list[Path],
    name: Names,
    ftle: str | None,
    times: ArrayLike | None,
    equation: Equation | None,
    overlap: str | None,
) -> Imported:
    """Read CheckpointFiles, which hold the state whole or as one function for each part."""
    names = [name] if isinstance(name, str) else _sources(name, equation)
    series = CheckpointSeries(files, next(filter(None, names)), times, overlap)
    parts = [series.load(name=each) if each else None for each in names]
    spaces = [part.space for part in parts if part]
    if equation:
        space = equation.space
    else:
        space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)
    states = allocate(len(series.times), space)
    targets = parts_of(space) if len(parts) > 1 else [(space, slice(None))]
    for part, (target, entries) in zip(parts, targets, strict=True):
        if part:
            what = f"fields in '{files[0]}'"
            states[:, entries] = series_on(part, target, what, "the equation").values
    fields = None
    if ftle:
        stored = series.load(name=ftle)
        own_space = fd.FunctionSpace(mesh_of(space), stored.space.ufl_element())
        values = series_on(stored, own_space, "ftle fields", "the state").values
        fields = FieldSeries(own_space, values, "ftle")
    return Imported(FieldSeries(space, states, series.name), series.times, fields)
