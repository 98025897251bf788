import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import SAMPLES, field

import fem_lagrom as fl
from fem_lagrom.fem.fields.output import vtu_mesh
from fem_lagrom.fem.fields.sampling import SamplingGrid
from fem_lagrom.fem.meshes.boundaries import boundary_tags
from fem_lagrom.meshes import bay

MESHES = SAMPLES / "meshes"  # A rectangle of 1 km by 2 km at UTM-like coordinates.


def measures(mesh):
    lengths = [
        fd.assemble(1 * fd.ds(boundary_tags(mesh, [n]), domain=mesh))
        for n in ("south shore", "côte", 7)
    ]
    return [fd.assemble(1 * fd.dx(domain=mesh)), *lengths]


@pytest.mark.parametrize("name", ["text-22", "text-41", "binary-22", "binary-41"])
def test_every_format_with_names_and_tags(name):
    assert measures(fl.read_mesh(MESHES / f"{name}.msh")) == pytest.approx([2e6, 1e3, 5e3, 1e3])
    scaled = fl.read_mesh(MESHES / f"{name}.msh", width=1)
    assert np.ravel(fl.bounding_box(scaled)) == pytest.approx([0, 0, 1, 2])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_as_windows_saves_it(encoding, tmp_path):
    path = tmp_path / "mon maillage é.MSH"
    path.write_text((MESHES / "text-41.msh").read_text("utf-8"), encoding=encoding, newline="\r\n")
    assert measures(fl.read_mesh(path)) == pytest.approx([2e6, 1e3, 5e3, 1e3])


def test_messages_list_what_is_there(tmp_path):
    with pytest.raises(fl.InputError, match=r"no physical surface.*south shore.*côte"):
        fl.read_mesh(MESHES / "outline.msh")
    for name in ("south shor", 3):
        with pytest.raises(fl.InputError, match=r"south shore \(tag 7\), côte \(tag 12\)"):
            boundary_tags(fl.read_mesh(MESHES / "text-22.msh"), [name])
    whole = (MESHES / "text-22.msh").read_bytes()
    for content, message in [
        (whole[:-200], "truncated"),
        (b"", "not a Gmsh"),
        (whole.replace(b"501000", b"fish", 1), "broken"),
    ]:
        (tmp_path / "bad.msh").write_bytes(content)
        with pytest.raises(fl.InputError, match=message):
            fl.read_mesh(tmp_path / "bad.msh")
    with pytest.raises(fl.InputError, match="does not exist"):
        fl.read_mesh(tmp_path / "absent.msh")


def test_grids_and_paraview_files_cover_the_domain_and_no_more(tmp_path):
    mesh = bay()
    x, y = fd.SpatialCoordinate(mesh)
    product, area = (
        field(fd.FunctionSpace(mesh, "CG", 2), x * y),
        fd.assemble(1 * fd.dx(domain=mesh)),
    )
    grid = SamplingGrid(mesh)
    values, exact = grid(product), np.outer(*grid.axes)
    inside = np.isfinite(values)
    assert values[inside] == pytest.approx(exact[inside], abs=1e-12)
    assert inside.sum() * np.prod([axis[1] - axis[0] for axis in grid.axes]) == pytest.approx(
        area, rel=0.003
    )
    assert mesh.tolerance == 0.5

    vtu_mesh({"f": product}, 3).write(tmp_path / "f.vtu")
    saved = meshio.read(tmp_path / "f.vtu")
    corners = saved.points[saved.cells_dict["triangle"], :2]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(area)
    assert saved.point_data["f"] == pytest.approx(saved.points[:, 0] * saved.points[:, 1])
