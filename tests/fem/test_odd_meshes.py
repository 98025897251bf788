"""Gmsh files as people save them, and fields that must come back from storage exactly."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import field, gmsh_22

import fem_lagrom as fl

SQUARE = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]
HALVES = [(2, 9, 1, 2, 3), (2, 9, 1, 3, 4)]
SIDES = [(1, 2), (2, 3), (3, 4), (4, 1)]


def length(mesh, tag):
    return fd.assemble(1 * fd.ds(tag, domain=mesh))


def test_groups_may_overlap():
    lines = [(1, 5, *side) for side in SIDES] + [(1, 6, 1, 2)]
    mesh = gmsh_22(SQUARE, lines + HALVES + [(2, 8, 1, 2, 3)])
    assert [length(mesh, 5), length(mesh, 6)] == pytest.approx([6, 2])
    assert fd.assemble(1 * fd.dx(domain=mesh)) == pytest.approx(2)


def test_a_curve_that_gmsh_41_lists_reversed_or_twice(tmp_path):
    groups = ["1 5", "1 -5", "2 6 5", "1 5"]
    lines = ["$MeshFormat", "4.1 0 8", "$EndMeshFormat", "$Entities", "0 4 1 0"]
    lines += [f"{k} 0 0 0 2 1 0 {tags} 0" for k, tags in enumerate(groups, 1)]
    lines += ["1 0 0 0 2 1 0 1 9 0", "$EndEntities", "$Nodes", "1 4 1 4", "2 1 0 4", *"1234"]
    lines += [" ".join(map(str, point)) for point in SQUARE] + ["$EndNodes", "$Elements", "5 6 1 6"]
    for k, (a, b) in enumerate(SIDES, 1):
        lines += [f"1 {k} 1 1", f"{k} {a} {b}"]
    lines += ["2 1 2 2", "5 1 2 3", "6 1 3 4", "$EndElements", ""]
    (tmp_path / "m.msh").write_text("\n".join(lines))
    mesh = fl.read_mesh(tmp_path / "m.msh")
    assert [length(mesh, 5), length(mesh, 6)] == pytest.approx([6, 2])


@pytest.mark.parametrize("axes", [(0, 2, 1), (2, 0, 1)])
def test_any_plane_and_stray_points(axes):
    points = np.array([*SQUARE, (7, 7, 0)])[:, axes]
    mesh = gmsh_22(points, [(15, 3, 5), *HALVES])
    assert mesh.geometric_dimension == 2
    assert fd.assemble(1 * fd.dx(domain=mesh)) == pytest.approx(2)


def test_both_sides_of_a_slit_are_stored(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0), (1, 0, 0)]
    space = fd.FunctionSpace(gmsh_22(points, [(2, 9, 1, k, k + 1) for k in range(2, 6)]), "CG", 2)
    values = np.random.default_rng(0).normal(size=space.dim())
    fl.Snapshots([fd.Function(space, val=values)], [0]).save(tmp_path / "s.h5")
    assert np.array_equal(fl.Snapshots.load(tmp_path / "s.h5", space)[0].dat.data_ro, values)


def test_a_periodic_field_loads_under_another_numbering(tmp_path):
    def wave(reorder):
        mesh = fd.PeriodicSquareMesh(3, 4, 2 * np.pi, reorder=reorder)
        x, y = fd.SpatialCoordinate(mesh)
        return field(fd.FunctionSpace(mesh, "CG", 2), fd.sin(x + 1) * (2 + fd.cos(y + 2)))

    fl.Snapshots([wave(True)], [0]).save(tmp_path / "s.h5")
    other = wave(False)
    loaded = fl.Snapshots.load(tmp_path / "s.h5", other.function_space())[0]
    assert loaded.dat.data_ro == pytest.approx(other.dat.data_ro, abs=1e-13)


def test_a_locked_file_is_called_locked(tmp_path):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    fl.Snapshots([fd.Function(space)], [0]).save(path := tmp_path / "s.h5")
    hold = (
        "import fcntl, sys; f = open(sys.argv[1]); fcntl.flock(f, fcntl.LOCK_EX); print(); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(fl.InputError, match="locked by another process"):
            fl.Snapshots.load(path, space)
        holder.communicate(b"\n")
