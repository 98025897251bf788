"""Files as other solvers write them. Linear fields and the meshes' volumes must come out exact."""

import warnings

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from FIAT import Lagrange
from FIAT.reference_element import ufc_simplex
from helpers import volume_of

import fem_lagrom as fl
from fem_lagrom.readers.description import solver_sample
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers.boundaries import named_boundaries
from fem_lagrom.readers.solvers.velocity import read_velocity as read_with_options

SLOPES = np.array([[1.0, 2, -1], [0.5, -1, 3], [2, 0, 1]])
RING = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], float)
CUBE = np.vstack([RING, RING + np.eye(3)[2]])


def read_velocity(paths, **options):
    return read_with_options(paths, ReadOptions(**options))


def strip(count):
    """The points and quadrilaterals of a square of side 1, graded along x."""
    x, y = np.meshgrid(np.linspace(0, 1, count + 1) ** 1.5, np.linspace(0, 1, count + 1))
    n = np.arange(x.size).reshape(x.shape)
    quads = np.stack([n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1]], axis=-1).reshape(-1, 4)
    return np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)]), quads


def linear(points):
    """A velocity that stays in the plane z = 0 if the points do."""
    return points @ SLOPES * [1, 1, np.ptp(points[:, 2]) > 0]


def write(path, points, cells, **fields):
    meshio.write_points_cells(path, points, cells, fields or {"u": linear(points)})
    return path


def collection(path, entries):
    lines = "".join(f'<DataSet timestep="{time}" file="{file.name}"/>' for time, file in entries)
    path.write_text(f"<VTKFile><Collection>{lines}</Collection></VTKFile>")
    return path


def require_whole(path, volume):
    """The mesh fills a box with no crack inside, and carries the linear velocity exactly."""
    velocity = read_velocity(path)
    axes = velocity.points.shape[1]
    assert volume_of(velocity) == pytest.approx(volume)
    assert velocity.values(0) == pytest.approx(velocity.points @ SLOPES[:axes, :axes])
    assert "other" not in named_boundaries(velocity.mesh.tessellation)


def test_pieces_and_mixed_cells(tmp_path):
    points, quads = strip(2)
    pentagon = np.array([(1, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 0.5, 0)], float)
    halves = quads[2:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    first = write(tmp_path / "a.vtu", points, [("quad", quads[:2]), ("triangle", halves)])
    second = write(tmp_path / "b.vtu", pentagon, [("polygon", [range(5)])])
    require_whole(collection(tmp_path / "c.pvd", [(0, first), (0, second)]), 2)


def test_solids_of_every_kind(tmp_path):
    points = np.vstack([CUBE, CUBE + np.eye(3)[0], CUBE + 2 * np.eye(3)[0], [(2.5, 0.5, 0.5)]])
    faces = [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
    prisms = 8 + np.array([(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)])
    pyramids = np.column_stack([16 + np.array(faces), np.full(6, 24)])
    cells = [("hexahedron", [range(8)]), ("wedge", prisms), ("pyramid", pyramids)]
    require_whole(write(tmp_path / "a.vtu", points, cells), 3)
    require_whole(
        write(tmp_path / "b.vtu", CUBE, [("polyhedron8", [list(map(np.array, faces))])]), 1
    )


@pytest.mark.parametrize(("kind", "cell"), [("quad", RING), ("hexahedron", CUBE)])
def test_hanging_nodes_leave_no_wall(kind, cell, tmp_path):
    fine = [(cell + corner) / 2 + [1, 0, 0] for corner in cell]
    points = np.vstack([cell, *fine])
    cells = np.arange(len(points)).reshape(-1, len(cell))
    require_whole(write(tmp_path / "a.vtu", points, [(kind, cells)]), 2)


def test_cell_centred_velocity_on_a_layer_gives_the_true_ftle(tmp_path):
    plane, quads = strip(8)
    points, cells = np.vstack([plane, plane + np.eye(3)[2] / 9]), np.hstack([quads, quads + 81])
    strain = (points[cells].mean(axis=1) - 0.5) * [1, -1, 0]
    meshio.Mesh(points, [("hexahedron", cells)], cell_data={"U": [strain]}).write(
        tmp_path / "a.vtu"
    )
    snapshots = fl.Snapshots.from_files(tmp_path / "a.vtu", "U")
    assert (snapshots.space.dim(), snapshots.space.value_shape) == (2 * 64, (2,))
    mesh = snapshots.space.mesh()
    x = fd.SpatialCoordinate(mesh)[0]
    assert fd.assemble(x * fd.ds(mesh.boundary_names["right"])) == pytest.approx(1)
    with pytest.warns(fl.TransportWarning, match="left"):
        result = fl.FTLE(0.3).compute(fl.open_flow(tmp_path / "a.vtu"))
        field = fl.FTLE(0.3).compute(fl.SampledFlow(list(snapshots), [0.0]))
    assert result.ftle.values[result.escaped.values == 0] == pytest.approx(1, abs=1e-6)
    assert field.dat.data_ro[field.escaped.dat.data_ro == 0] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "build", [lambda: fd.UnitSquareMesh(2, 2), lambda: fd.UnitCubeMesh(1, 1, 2, hexahedral=True)]
)
def test_firedrakes_own_discontinuous_output(build, tmp_path):
    def exact(mesh):
        x, *_, z = fd.SpatialCoordinate(mesh)
        step = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(z)
        return x * x * z - z**3 + step

    mesh = build()
    u = fd.Function(fd.FunctionSpace(mesh, "DG", 3), name="u").interpolate(exact(mesh))
    fd.VTKFile(str(tmp_path / "a.pvd")).write(u, time=0.5)
    (read,) = snapshots = fl.Snapshots.from_files(tmp_path / "a.pvd", "u")
    assert snapshots.times == [0.5]
    assert fd.norm(exact(snapshots.space.mesh()) - read) < 1e-10


def test_restarts_gaps_and_the_order_of_files(tmp_path):
    def frame(name, value):
        return write(
            tmp_path / f"{name}.vtu", RING, [("quad", [range(4)])], u=np.full((4, 2), value)
        )

    def values(paths, **options):
        velocity = read_velocity(paths, **options)
        return [(time, velocity.values(k)[0, 0]) for k, time in enumerate(velocity.times)]

    files = {t: frame(f"u_{t}", t) for t in (0.5, 1.0, 1.5, 2.0, 10.0)}
    rerun = collection(tmp_path / "a.pvd", [(t, files[t]) for t in (1.0, 1.5, 1.0, 1.5, 2.0)])
    with warnings.catch_warnings(action="error"):
        assert values(rerun) == [(1, 1), (1.5, 1.5), (2, 2)]
    restart = collection(tmp_path / "b.pvd", [(1.5, files[10]), (2.5, files[10])])
    with pytest.raises(fl.InputError, match=r"different values.*overlap="):
        values([rerun, restart])
    assert values([restart, rerun], overlap="last") == [(1, 1), (1.5, 10), (2.5, 10)]
    assert values([rerun, restart], overlap="first") == [(1, 1), (1.5, 1.5), (2, 2), (2.5, 10)]
    names = sorted(map(str, files.values()))
    with pytest.raises(fl.InputError, match=r"missing between.*`times"):
        values(names, times=1)
    assert values(names, times=list(files)) == [(t, t) for t in files]
    with pytest.raises(fl.InputError, match="missing between 2 and 10"):
        values(names, times=list(files), gaps="refuse")


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_a_path_across_missing_frames_is_flagged(tmp_path):
    still = write(tmp_path / "a.vtu", RING, [("quad", [range(4)])], u=np.full((4, 2), 0.01))
    path = collection(tmp_path / "a.pvd", [(time, still) for time in (0, 1, 2, 3, 8, 9, 10)])
    for gaps, reason in ((None, 4), ("bridge", 0)):
        assert (
            fl.trajectories(fl.open_flow(path, gaps=gaps), [0.2, 0.2], 10).reason[0, -1] == reason
        )


def test_the_choice_of_the_velocity(tmp_path):
    def chosen(*names):
        fields = {n: np.ones((4, 2) if n[0].isupper() else 4) for n in names}
        return read_velocity(
            write(tmp_path / f"{names[0]}.vtu", RING, [("quad", [range(4)])], **fields)
        )

    assert chosen("Vorticity", "vel_x", "vel_y").name == "vel_x,vel_y"
    assert chosen("Momentum", "density").name == "Momentum/density"
    assert chosen("UMean", "U").name == "U"
    for doubtful in (["Urel", "U"], ["Field"]):
        with pytest.raises(fl.InputError, match="`velocity"):
            chosen(*doubtful)
    with pytest.raises(fl.InputError, match="`velocity"):
        chosen("Water", "Air")
    assert "could each be" in solver_sample(tmp_path / "Water.vtu", ReadOptions()).facts["velocity"]


@pytest.mark.parametrize(("dimension", "degree"), [(2, 2), (3, 4)])
def test_a_checkpoint_of_fenics(dimension, degree, tmp_path):
    """FIAT, which FEniCS takes its elements from, gives the order of the degrees of freedom."""
    corners = CUBE[[2, 0, 1, 4][: dimension + 1], :dimension]
    duals = Lagrange(ufc_simplex(dimension), degree).dual_basis()
    nodes = corners[0] + np.array([next(iter(d.pt_dict)) for d in duals]) @ (
        corners[1:] - corners[0]
    )
    vector = (nodes**degree).T.ravel()
    arrays = {"cells": [range(dimension + 1)], "points": corners, "dofs": range(len(vector))}
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file.update({name: np.array(rows) for name, rows in (arrays | {"vector": vector}).items()})
    cells, points, *items = (
        f'<DataItem Format="HDF">u.h5:{n}</DataItem>' for n in [*arrays, "vector"]
    )
    kind = "Triangle" if dimension == 2 else "Tetrahedron"
    (tmp_path / "u.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Time Value="3"/><Topology TopologyType="{kind}">'
        f'{cells}</Topology><Geometry GeometryType="{"XYZ"[:dimension]}">{points}</Geometry>'
        f'<Attribute Name="u" ItemType="FiniteElementFunction" ElementFamily="CG" '
        f'ElementDegree="{degree}">{"".join(items)}</Attribute></Grid></Domain></Xdmf>'
    )
    velocity = read_velocity(tmp_path / "u.xdmf")
    assert velocity.times == [3]
    assert velocity.values(0) == pytest.approx(velocity.points**degree)


def test_arrays_in_tensor_order_or_with_a_mask():
    points, quads = strip(2)
    (state,) = fl.Snapshots.from_arrays(points, quads[:, [0, 1, 3, 2]], [points[:, 0]], [0])
    assert fd.assemble(state * fd.dx) == pytest.approx(0.5)
    with pytest.raises(fl.InputError, match="masked"):
        fl.Snapshots.from_arrays(points, quads, np.ma.masked_less([points[:, 0]], 0.1), [0])


def test_a_cell_whose_parts_would_overlap_is_refused(tmp_path):
    """The mean of the corners of a thin L lies outside it, and that of a thick L inside."""

    def area(width):
        points = np.array([[0, 0], [4, 0], [4, width], [width, width], [width, 4], [0, 4.0]])
        points = np.pad(points, ((0, 0), (0, 1)))
        meshio.Mesh(points, [("polygon", [range(6)])], {"U": points}).write(tmp_path / "l.vtu")
        mesh = read_with_options(tmp_path / "l.vtu", ReadOptions()).mesh.tessellation
        return np.abs(np.linalg.det(np.diff(mesh.points[mesh.corners], axis=1))).sum() / 2

    assert area(3) == pytest.approx(15)
    with pytest.raises(fl.InputError, match="concave"):
        area(1)
