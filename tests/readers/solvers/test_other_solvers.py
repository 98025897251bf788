"""Snapshots that other programs wrote, in their own order of nodes and cells."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import field, rod, rows, study

import fem_lagrom as fl
from fem_lagrom.forms import HeatedCavity
from fem_lagrom.meshes import cavity

TIMES = np.array([0.0, 0.5, 2.0])


def exact(x, y, t):
    return 1 + t * x - 3 * y + t * t * y


@pytest.fixture
def shuffled():
    """The points, triangles and values of UnitSquareMesh(3, 3), in a random order."""
    mesh, generator = fd.UnitSquareMesh(3, 3), np.random.default_rng(0)
    order = generator.permutation(16)
    points = mesh.coordinates.dat.data_ro[order]
    cells = generator.permuted(np.argsort(order)[mesh.coordinates.cell_node_map().values], axis=1)
    return points, generator.permutation(cells), np.array([exact(*points.T, t) for t in TIMES])


def write_pvd(folder, points, cells, values):
    for k, row in enumerate(values):
        in_space = np.pad(points, ((0, 0), (0, 1)))
        meshio.Mesh(in_space, [("triangle", cells)], {"c": row}).write(folder / f"c_{k}.vtu")
    entries = "".join(f'<DataSet timestep="{t}" file="c_{k}.vtu"/>' for k, t in enumerate(TIMES))
    (folder / "c.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    return folder / "c.pvd"


def write_xdmf(folder, points, cells, values):
    with meshio.xdmf.TimeSeriesWriter(folder / "c.xdmf", data_format="XML") as writer:
        writer.write_points_cells(points, [("triangle", cells)])
        for time, row in zip(TIMES, values, strict=True):
            writer.write_data(time, point_data={"c": row})
    return folder / "c.xdmf"


def write_npz(folder, points, cells, values):
    np.savez(folder / "c.npz", points=points, cells=cells, t=TIMES, c=values)
    return folder / "c.npz"


def test_times_that_are_text_are_refused(shuffled, tmp_path):
    points, cells, values = shuffled
    np.savez(tmp_path / "c.npz", points=points, cells=cells, t=["noon"] * len(TIMES), c=values)
    with pytest.raises(fl.InputError, match="must be numbers"):
        fl.Snapshots.from_files(tmp_path / "c.npz", "c")


def require_exact(snapshots):
    assert snapshots.times == pytest.approx(TIMES)
    for state, time in zip(snapshots, TIMES, strict=True):
        x, y = fd.SpatialCoordinate(state.function_space().mesh())
        assert fd.errornorm(exact(x, y, time), state) < 1e-10


@pytest.mark.parametrize("write", [write_pvd, write_xdmf, write_npz])
def test_files_on_their_own_mesh_and_on_an_equations(write, shuffled, tmp_path):
    path = write(tmp_path, *shuffled)
    require_exact(fl.Snapshots.from_files(path, "c"))
    equation = rod(lambda e, u: u, fd.UnitSquareMesh(3, 3), degree=2)
    require_exact(fl.Snapshots.from_files(path, "c", equation=equation))


def test_arrays_and_a_pattern_of_files(shuffled, tmp_path):
    require_exact(fl.Snapshots.from_arrays(*shuffled, TIMES))
    write_pvd(tmp_path, *shuffled)
    require_exact(fl.Snapshots.from_files(tmp_path / "c_*.vtu", "c", times=TIMES))
    with pytest.raises(fl.InputError, match="from_arrays"):
        fl.POD().fit(shuffled[2])


def test_the_cause_is_named(shuffled, tmp_path):
    path = write_pvd(tmp_path, *shuffled)
    with pytest.raises(fl.InputError, match="Unknown field 'u'"):
        fl.Snapshots.from_files(path, "u")
    with pytest.raises(fl.InputError, match="cells"):
        fl.Snapshots.from_files(path, "c", equation=rod(lambda e, u: u, fd.UnitSquareMesh(4, 3)))
    (last := tmp_path / "c_2.vtu").write_bytes(last.read_bytes()[:400])
    with pytest.raises(fl.InputError, match=r"c_2.vtu' is truncated"):
        fl.Snapshots.from_files(path, "c")
    last.unlink()
    with pytest.raises(fl.InputError, match="incomplete"):
        fl.Snapshots.from_files(path, "c")


def test_checkpoints_of_several_runs_onto_a_rebuilt_mesh(tmp_path):
    for name, times, reorder in (("a", TIMES[:2], True), ("b", TIMES[1:], False)):
        mesh = fd.UnitSquareMesh(3, 3, reorder=reorder)
        with fd.CheckpointFile(str(tmp_path / f"{name}.h5"), "w") as file:
            for k, time in enumerate(times):
                state = field(
                    fd.FunctionSpace(mesh, "CG", 2), exact(*fd.SpatialCoordinate(mesh), time)
                )
                file.save_function(state, idx=k, name="c", timestepping_info={"time": time})
    equation = rod(lambda e, u: u, fd.UnitSquareMesh(3, 3), degree=2)
    paths = [tmp_path / "a.h5", tmp_path / "b.h5"]
    require_exact(fl.Snapshots.from_checkpoint(paths, "c", equation=equation))


def test_cells_of_second_degree_and_values_in_cells():
    points = np.array([(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)])
    (state,) = fl.Snapshots.from_arrays(points, [range(6)], [points.prod(axis=1)], [0])
    assert fd.assemble(state * fd.dx) == pytest.approx(1 / 24)
    square = [(0, 0), (1, 0), (1, 1), (0, 1), (3, 0), (3, 1)]
    (state,) = fl.Snapshots.from_arrays(square, [(0, 1, 2, 3), (1, 4, 5, 2)], [(1.0, 10.0)], [0])
    assert fd.assemble(state * fd.dx) == pytest.approx(21)


@pytest.mark.numbers_only
def test_a_study_of_cavity_data_keeps_the_boundaries_names(tmp_path):
    run = fl.FullOrderModel(HeatedCavity(cavity(2)), step=0.005).run(np.linspace(0, 0.1, 11))
    with fd.CheckpointFile(str(tmp_path / "data.h5"), "w") as file:
        for k, (state, time) in enumerate(zip(run, run.times, strict=True)):
            file.save_function(state, idx=k, name="state", timestepping_info={"time": time})
    (tmp_path / "case.toml").write_text(
        'equation.name = "HeatedCavity"\ndata = { file = "data.h5", state = "state" }\n'
        'models = { r = 6, regimes = "reconstructive" }\n'
    )
    study(tmp_path / "case.toml", tmp_path / "out")
    assert float(rows(tmp_path / "out")[0]["mean_energy"]) == pytest.approx(
        run.energy.mean(), rel=0.05
    )
