"""Reads XDMF files as `FileStep`s, for `formats`.

FEniCS and DOLFINx write two things that neither VTK nor meshio reads in full: collections in which
each function has its own times, and the finite element functions of `write_checkpoint`. VTK also
puts a plane grid along the wrong axes. So grids with plain arrays are read here, with h5py, and
computed arrays are left to VTK.
"""

import re
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import combinations, product
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.shapes import Shape
from fem_lagrom.core.storage.files import open_hdf5
from fem_lagrom.readers.solvers.mesh_data import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID_FACES,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    CellBlock,
    FileStep,
    MeshPiece,
    corner_nodes,
    corner_weights,
    corners_of,
    face_blocks,
    in_space,
    interpolation,
    lattice,
    linear_block,
)
from fem_lagrom.readers.solvers.numpy_files import lagrange_block
from fem_lagrom.readers.solvers.vtk_files import listed_file, vtk_steps

# The keys are the first letters of a TopologyType, such as Triangle_6.
_SHAPES = {
    "polyline": LINE, "edge": LINE, "tri": TRIANGLE, "quad": QUADRILATERAL, "tet": TETRAHEDRON,
    "wedge": PRISM, "hex": HEXAHEDRON,
}  # fmt: skip

# The TopologyType for each code in a Mixed topology.
_MIXED = {
    1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri_3", 5: "quad_4", 6: "tet_4",
    7: "pyramid_5", 8: "wedge_6", 9: "hex_8", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8",
    38: "tet_10", 41: "wedge_18", 48: "hex_20", 50: "hex_27",
}  # fmt: skip

_LISTED_POINTS = "xy", "xyz", "x_y", "x_y_z"
_AXES = "vxvy", "vxvyvz"
_EVEN_AXES = "origin_dxdy", "origin_dxdydz"
# These attributes change the meaning of an element unless they have one of these values.
_USUAL = {
    ("Grid", "GridType"): ("uniform", "collection", "tree"),
    ("Topology", "Order"): (),
    ("Geometry", "Origin"): ("0 0", "0 0 0"),
    ("DataItem", "Compression"): ("raw",),
}


def xdmf_steps(path: Path) -> list[FileStep]:
    """List a step for each grid that has fields. `series` joins those that share a time."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"'{path}' is truncated, or is not XML ({error}).") from None
    if _needs_vtk(root):
        if any(_kind(each) in ("2dcorectmesh", "2drectmesh") for each in root.iter("Topology")):
            raise InputError(
                f"'{path}' has computed arrays or a list of times on a plane grid, which VTK would "
                "misplace. Write plain arrays, with one Time in each Grid."
            )
        return vtk_steps(path, ".xdmf")
    for (tag, name), usual in _USUAL.items():
        for value in (each.get(name, "") for each in root.iter(tag)):
            if value.lower() not in ("", *usual):
                raise InputError(f"'{path}' has a {tag} with {name}='{value}', which is not read.")
    file = _File(path, root)
    steps = []
    for time, grid in (each for domain in root.iter("Domain") for each in _grids(domain, None)):
        source = f"'{path}'" if time is None else f"'{path}' at time {time:g}"
        attributes = grid.findall("Attribute")
        plain = [each for each in attributes if not _is_function(each)]
        if plain:
            names = [each.get("Name", "") for each in plain]
            steps.append(FileStep(source, time, partial(file.plain_fields, grid, plain), names))
        for each in filter(_is_function, attributes):
            load = partial(file.function, grid, each)
            steps.append(FileStep(source, time, load, [each.get("Name", "")]))
    is_temporal = any(g.get("CollectionType", "").lower() == "temporal" for g in root.iter("Grid"))
    if len(steps) > 1 and not is_temporal and all(step.time is None for step in steps):
        names = [name for step in steps for name in step.names or ()]
        return [FileStep(source, None, lambda: [p for step in steps for p in step.load()], names)]
    return steps


def _kind(element: Element) -> str:
    """Return the type of a Topology or of a Geometry, in lower case."""
    return (element.get(f"{element.tag}Type") or element.get("Type") or "").lower()


def _is_function(attribute: Element) -> bool:
    return attribute.get("ItemType") == "FiniteElementFunction"


def _needs_vtk(root: Element) -> bool:
    is_computed = any(
        each.get("ItemType", each.get("Type", "Uniform")).lower() != "uniform"
        for each in root.iter("DataItem")
    )
    refers = any("Reference" in each.attrib or each.get("href") for each in root.iter())
    lists_times = any(len(each.get("Value", "").split()) != 1 for each in root.iter("Time"))
    return is_computed or refers or lists_times


def _grids(parent: Element, time: float | None) -> Iterator[tuple[float | None, Element]]:
    """Yield each grid that is not a collection, with its own time or that of its collection."""
    for grid in parent.findall("Grid"):
        stamp = grid.find("Time")
        own = time if stamp is None else float(stamp.attrib["Value"])
        yield from [(own, grid)] if grid.find("Grid") is None else _grids(grid, own)


class _File:
    """Reads the arrays that the elements of one XDMF file refer to."""

    def __init__(self, path: Path, root: Element) -> None:
        self._path = path
        self._root = root
        self._mesh = lru_cache(maxsize=1)(self._read_mesh)

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"'{self._path}' cannot be read: {cause}.")

    def _array(self, item: Element | None) -> np.ndarray:
        if item is None:
            raise self._refusal("one of its elements has no DataItem")
        text = (item.text or "").strip()
        form = item.get("Format", "XML").lower()
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        try:
            if form == "hdf":
                name, _, place = text.rpartition(":")
                with open_hdf5(listed_file(self._path, name)) as file:
                    return np.asarray(file[place])
            if form == "binary":
                order = ">" if item.get("Endian") == "Big" else "<"
                code = {"float": "f", "uint": "u"}.get(kind, "i") + item.get("Precision", "4")
                count = int(np.prod(list(map(int, item.attrib["Dimensions"].split()))))
                source = listed_file(self._path, text)
                values = np.fromfile(source, order + code, count, offset=int(item.get("Seek", 0)))
            else:
                values = np.array(text.split(), float)
            return values.reshape(list(map(int, item.get("Dimensions", "-1").split())))
        except InputError:
            raise
        except (OSError, KeyError, ValueError) as error:
            raise self._refusal(
                f"the array '{text[:60]}' is missing or incomplete ({error}). Copy the data again"
            ) from None

    def _child(self, grid: Element, tag: str) -> Element:
        """Find a grid's Topology or Geometry, which it may include from another grid."""
        if (own := grid.find(tag)) is not None:
            return own
        for include in grid.findall("{*}include"):
            # An example is xpointer(/Xdmf/Domain/Grid[@Name='mesh'][1]/*[self::Topology or ...]).
            pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            place, _, last = pointer.rpartition("/")
            place = "." + place.removeprefix("/Xdmf").replace("][1]", "]")
            if place != "." and (tag in last or last == "*"):
                found = self._root.find(f"{place}/{tag}")
                if found is not None:
                    return found
        shared = self._root.findall(f".//{tag}")
        if len(shared) != 1:
            raise self._refusal(f"it is not clear which {tag} the grid '{grid.get('Name')}' has")
        return shared[0]

    def _read_mesh(self, topology: Element, geometry: Element) -> MeshPiece:
        if _kind(topology).endswith("mesh"):
            return self._structured_mesh(topology, geometry)
        points = self._listed_points(geometry)
        entries = self._array(topology.find("DataItem")).astype(np.int64)
        first = int(topology.get("BaseOffset", 0))
        if _kind(topology) == "mixed":
            groups = self._groups_of_mixed(entries.ravel().tolist())
        else:
            cells = _in_rows(entries, topology)
            groups = [(_kind(topology), cells, np.arange(len(cells)))]
        groups = [(kind, cells - first, owners) for kind, cells, owners in groups]
        blocks = [block for group in groups for block in self._blocks(points, *group)]
        return MeshPiece("", points, blocks, sum(len(cells) for _, cells, _ in groups), {}, {})

    def _listed_points(self, geometry: Element) -> np.ndarray:
        kind = _kind(geometry) or "xyz"
        if kind not in _LISTED_POINTS:
            raise self._refusal(f"a geometry of the type {kind} is not read on this topology")
        columns = [self._array(item).ravel() for item in geometry.findall("DataItem")]
        axes = len(kind.replace("_", ""))
        sizes = {len(column) * len(columns) / axes for column in columns}
        if len(columns) not in (1, axes) or len(sizes) > 1 or sizes.pop() % 1:
            raise self._refusal(f"its arrays do not fit a geometry of the type {kind}")
        return in_space(np.column_stack(columns).reshape(-1, axes))

    def _grid_points(self, geometry: Element, sizes: list[int]) -> np.ndarray:
        """Return the points of a structured grid. XDMF lists `sizes`, origin and steps z first."""
        if _kind(geometry) not in _AXES + _EVEN_AXES:
            return self._listed_points(geometry)
        arrays = [self._array(item).ravel() for item in geometry.findall("DataItem")]
        if _kind(geometry) in _AXES:
            axes = arrays[::-1]
        elif len(arrays) == 2 and len(arrays[0]) == len(arrays[1]) == len(sizes):
            axes = [x + dx * np.arange(n) for x, dx, n in zip(*arrays, sizes, strict=True)]
        else:
            raise self._refusal("its origin and its spacing do not fit its Dimensions")
        if [len(axis) for axis in axes if len(axis) > 1] != [n for n in sizes if n > 1]:
            raise self._refusal("its axes do not fit its Dimensions, which start with z or y")
        return in_space(
            np.column_stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")[::-1]])
        )

    def _structured_mesh(self, topology: Element, geometry: Element) -> MeshPiece:
        words = topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
        sizes = [int(word) for word in words if word.isdigit()]
        require_within_limit("cells", np.prod(sizes, dtype=float), "Write a coarser grid.")
        points = self._grid_points(geometry, sizes)
        if len(points) != np.prod(sizes) or len(sizes) > 3 or len(points) < 2:
            raise self._refusal("its points do not fit its Dimensions")
        numbers = np.arange(len(points)).reshape(sizes).squeeze()
        shape = Shape(numbers.ndim, 1)
        offsets = lattice(shape, 1).nodes[corner_nodes(shape, 1)].astype(int)[:, ::-1]
        firsts = numbers[(slice(-1),) * numbers.ndim].ravel()
        corners = firsts[:, None] + numbers[tuple(offsets.T)]
        block = linear_block(shape, corners, np.arange(len(corners)))
        return MeshPiece("", points, [block], len(corners), {}, {})

    def _groups_of_mixed(self, entries: list[int]) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Split a Mixed topology. For each type of cell, give its name, cells and indices."""
        rows: dict[tuple[str, int], list[list[int]]] = {}
        at = number = 0
        while at < len(entries):
            if (kind := _MIXED.get(entries[at])) is None:
                raise self._refusal(f"cells with the code {entries[at]} are not supported")
            if kind.startswith("poly"):  # These give their number of nodes first.
                at, size = at + 2, entries[at + 1]
            else:
                at = at + 1
                size = int(kind.partition("_")[2])
            rows.setdefault((kind, size), []).append([number, *entries[at : at + size]])
            at = at + size
            number = number + 1
        tables = [(kind, np.array(table)) for (kind, _), table in rows.items()]
        return [(kind, table[:, 1:], table[:, 0]) for kind, table in tables]

    def _blocks(
        self, points: np.ndarray, kind: str, cells: np.ndarray, owners: np.ndarray
    ) -> list[CellBlock]:
        if cells.min() < 0 or cells.max() >= len(points):
            raise self._refusal("its cells name points that it lacks")
        if kind == "polyvertex":
            return []
        if kind == "polygon":
            return [CellBlock(2, cells, owners)]
        if kind.startswith("pyramid") and cells.shape[1] == 5:
            return face_blocks(cells, owners, PYRAMID_FACES)
        shape = _shape_of(kind)
        if block := shape and lagrange_block(shape, points, cells, owners):
            return [block]
        raise self._refusal(f"{kind} cells with {cells.shape[1]} nodes are not supported")

    def _mesh_of(self, grid: Element) -> MeshPiece:
        return self._mesh(self._child(grid, "Topology"), self._child(grid, "Geometry"))

    def plain_fields(self, grid: Element, attributes: list[Element]) -> list[MeshPiece]:
        """Read the grid, with these attributes on its nodes or cells."""
        fields: dict[str, dict[str, np.ndarray]] = {"node": {}, "cell": {}}
        mesh = self._mesh_of(grid)
        for attribute in attributes:
            if (centre := attribute.get("Center", "Node").lower()) in fields:
                values = self._array(attribute.find("DataItem"))
                rows = len(mesh.points) if centre == "node" else mesh.cell_count
                # The array may be flat, or have the dimensions of a structured grid.
                fits = rows in np.cumprod(values.shape) or (
                    values.ndim == 1 and not values.size % rows
                )
                fields[centre][attribute.get("Name", "")] = (
                    values.reshape(rows, -1) if fits else values
                )
        return [mesh._replace(on_points=fields["node"], on_cells=fields["cell"])]

    def function(self, grid: Element, attribute: Element) -> list[MeshPiece]:
        """Read a function that FEniCS's `write_checkpoint` stored by its degrees of freedom.

        Each cell lists those of its first component, then those of the second, and so on.
        """
        mesh = self._mesh_of(grid)
        name = attribute.get("Name", "")
        family = attribute.get("ElementFamily")
        degree = int(attribute.get("ElementDegree", 1))
        (block,) = mesh.blocks
        shape = block.shape
        is_simplex = shape is not None and shape.simplex == shape.dimension and block.degree == 1
        if shape is None or family not in ("CG", "DG", "DQ") or (degree and not is_simplex):
            raise self._refusal(
                f"'{name}' is in the space {family}{degree} on {attribute.get('ElementCell')} "
                "cells. Interpolate it into a Lagrange space on simplices, or save it with `write`"
            )
        numbers, vector = (self._array(item).ravel() for item in attribute.findall("DataItem")[:2])
        values = vector[numbers.astype(np.int64)].reshape(mesh.cell_count, -1)
        if degree == 0:
            return [mesh._replace(on_cells={name: values})]
        nodes = _fenics_nodes(shape, degree)
        at_nodes = values.reshape(mesh.cell_count, -1, len(nodes)).swapaxes(1, 2)
        locations = corner_weights(shape, nodes) @ mesh.points[corners_of(block)]
        points = locations.reshape(-1, 3)
        rows = np.arange(locations.size // 3).reshape(-1, len(nodes))
        to_lattice = interpolation(shape, degree, nodes, lattice(shape, degree).nodes)
        cells = CellBlock(shape.dimension, rows, block.owners, shape, degree, to_lattice)
        if family == "CG":  # Cells that share a degree of freedom share its point.
            shared = numbers.reshape(mesh.cell_count, -1)[:, : len(nodes)].ravel()
            _, firsts, inverse = np.unique(shared, return_index=True, return_inverse=True)
            cells = cells._replace(nodes=firsts[inverse].reshape(rows.shape))
        fields = {name: at_nodes.reshape(len(points), -1)}
        return [MeshPiece("", points, [cells], mesh.cell_count, fields, {})]


def _shape_of(kind: str) -> Shape | None:
    return next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)


def _in_rows(entries: np.ndarray, topology: Element) -> np.ndarray:
    """Reshape the topology's entries to (cells, nodes per cell)."""
    if entries.ndim == 2 and entries.shape[1] > 1:
        return entries
    shape = _shape_of(_kind(topology))
    count = re.search(r"\d+$", _kind(topology))
    usual = int(count[0]) if count else len(corner_nodes(shape, 1)) if shape else 5
    return entries.reshape(-1, int(topology.get("NodesPerElement", usual)))


def _fenics_nodes(shape: Shape, degree: int) -> np.ndarray:
    """Return the reference nodes of FEniCS's Lagrange element on a simplex, in the order of UFC.

    Vertices come first, then the points inside edges, faces and the cell. Edges and faces are
    taken in reverse lexicographic order of their vertices.
    """
    corners = lattice(shape, 1).nodes[corner_nodes(shape, 1)]
    nodes = list(corners)
    for dimension in range(1, shape.dimension + 1):
        for first, *others in reversed(list(combinations(corners, dimension + 1))):
            for steps in product(range(1, degree), repeat=dimension):
                if sum(steps) < degree:
                    nodes.append(first + np.array(steps[::-1]) @ (others - first) / degree)
    return np.array(nodes)
