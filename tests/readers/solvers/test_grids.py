"""Structured grids in VTK and XDMF, and periodic boxes."""

import numpy as np
import pytest
from helpers import volume_of
from scipy.integrate import solve_ivp

import fem_lagrom as fl
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers.velocity import read_velocity

X, Y, Z = np.array([1.0, 2, 3, 4]), np.array([5.0, 7, 9]), np.array([0.0, 3])


def words(values):
    return " ".join(map(str, np.ravel(values)))


def lattice(*axes):
    """The points (z, y, x, axes) of a grid."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)


def write_vtr(path, axes, **fields):
    def array(values, more=""):
        return f'<DataArray type="Float64" format="ascii" {more}>{words(values)}</DataArray>'

    extent = words([(0, len(axis) - 1) for axis in axes])
    data = "".join(array(v, f'Name="{n}" NumberOfComponents="3"') for n, v in fields.items())
    path.write_text(
        f'<VTKFile type="RectilinearGrid"><RectilinearGrid WholeExtent="{extent}">'
        f'<Piece Extent="{extent}"><PointData>{data}</PointData><Coordinates>'
        f"{''.join(map(array, axes))}</Coordinates></Piece></RectilinearGrid></VTKFile>"
    )
    return path


def test_a_rectilinear_grid_keeps_its_precision(tmp_path):
    axes = X, 5.5e6 + 0.1 * Y, [0]
    path = write_vtr(tmp_path / "a.vtr", axes, U=0 * lattice(*axes))
    assert np.unique(read_velocity(path, ReadOptions()).points[:, 1]).tolist() == list(axes[1])


def test_a_velocity_out_of_the_plane_or_on_a_displaced_mesh(tmp_path):
    field = lattice(X, Y, [9])
    path = write_vtr(tmp_path / "a.vtr", (X, Y, [0]), U=field)
    with pytest.raises(fl.InputError, match="velocity='U_x,U_y'"):
        fl.open_flow(path)
    velocity = read_velocity(path, ReadOptions(velocity="U_x,U_y"))
    assert velocity.values(0) == pytest.approx(velocity.points)
    path = write_vtr(tmp_path / "b.vtr", (X, Y, [0]), U=0 * field, displacement=field)
    with pytest.raises(fl.InputError, match="moving_grid='freeze'"):
        fl.open_flow(path)
    fl.open_flow(path, moving_grid="freeze")


def abc(points):
    x, y, z = np.moveaxis(points, -1, 0)
    parts = (
        np.sin(z) + 0.6 * np.cos(y),
        0.8 * np.sin(x) + np.cos(z),
        0.6 * np.sin(y) + 0.8 * np.cos(x),
    )
    return np.stack(parts, axis=-1)


@pytest.mark.parametrize("has_last_plane", [True, False])
def test_the_abc_flow_in_a_periodic_box(has_last_plane, tmp_path):
    axes = [2 * np.pi / 20 * np.arange(20 + has_last_plane)] * 3
    path = write_vtr(tmp_path / "abc.vtr", axes, U=abc(lattice(*axes)))
    periodic = "x,y,z"
    if not has_last_plane:
        with pytest.raises(fl.InputError, match=r"periodic='[xyz]=6.28318"):
            fl.open_flow(path, periodic=periodic)
        periodic = "x=6.283185,y=6.283185,z=6.283185"
    flow = fl.open_flow(path, periodic=periodic)
    starts = np.array([[6.0, 0.2, 0.3], [0.2, 3.0, 6.1]])
    ends = fl.trajectories(flow, starts, 1.5).isel(obs=-1)
    exact = np.array(
        [solve_ivp(lambda _, p: abc(p), (0, 1.5), s, rtol=1e-8).y[:, -1] for s in starts]
    )
    assert (np.abs(exact - np.pi) > np.pi).any(axis=1).all()  # Each crosses a side.
    assert np.column_stack([ends.x, ends.y, ends.z]) == pytest.approx(exact, abs=0.06)
    result = fl.FTLE(1.0).compute(flow)
    assert not result.escaped.any()
    first, last = (result.ftle.values[result.x == x] for x in (0, result.x.max()))
    assert np.sort(first) == pytest.approx(np.sort(last), abs=1e-4)


def item(values, more=""):
    return f'<DataItem Dimensions="{words(np.shape(values))}" {more}>{words(values)}</DataItem>'


def grid(topology, geometry, arrays, values, cells=""):
    return (
        f'<Grid><Topology {topology}>{cells}</Topology><Geometry GeometryType="{geometry}">'
        f'{"".join(map(item, arrays))}</Geometry><Attribute Name="u" Center="Node">'
        f'<Information Name="units" Value="m/s"/>{item(values)}</Attribute></Grid>'
    )


def read_xdmf(folder, grids):
    (folder / "u.xdmf").write_text(f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
    return read_velocity(folder / "u.xdmf", ReadOptions())


@pytest.mark.parametrize(
    ("topology", "geometry", "arrays"),
    [
        ("2DRectMesh", "VXVY", [X, Y]),
        ("2DCoRectMesh", "ORIGIN_DXDY", [[5, 1], [2, 1]]),
        ("2DSMesh", "XY", [lattice(X, Y)]),
        ("2DSMesh", "X_Y", np.meshgrid(X, Y)),
        ("3DRectMesh", "VXVYVZ", [X, Y, Z]),
        ("3DCoRectMesh", "ORIGIN_DXDYDZ", [[0, 5, 1], [3, 2, 1]]),
        ("3DSMesh", "XYZ", [lattice(X, Y, Z)]),
    ],
)
def test_structured_xdmf_grids(topology, geometry, arrays, tmp_path):
    points = lattice(*(X, Y, Z)[: int(topology[0])])
    about = f'TopologyType="{topology}" Dimensions="{words(points.shape[:-1])}"'
    velocity = read_xdmf(tmp_path, grid(about, geometry, arrays, points))
    assert velocity.axis_names == list("xyz"[: int(topology[0])])
    assert velocity.values(0) == pytest.approx(velocity.points)
    assert volume_of(velocity) == pytest.approx(12 if topology[0] == "2" else 36)


def test_a_spatial_collection_whose_cells_count_from_one(tmp_path):
    halves = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    about = 'TopologyType="Mixed" BaseOffset="1"'
    grids = "".join(grid(about, "XY", [half], half, item([4, 1, 2, 3])) for half in halves)
    velocity = read_xdmf(tmp_path, f'<Grid GridType="Collection">{grids}</Grid>')
    assert volume_of(velocity) == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"VXVY"', '"Polar"', "polar"),
        ('"VXVY"', '"VXVY" Origin="1 2"', "Origin"),
        ('Dimensions="3 4"', 'Dimensions="4 3"', "do not fit"),
        ('Dimensions="3 4"', 'Dimensions="3 4" Order="1 0"', "Order"),
        ("<Grid>", '<Grid GridType="Subset">', "Subset"),
        ('Dimensions="4"', 'Dimensions="4" Compression="Zlib"', "Zlib"),
        ('Dimensions="4"', 'Dimensions="4" ItemType="HyperSlab"', "computed arrays"),
    ],
)
def test_what_is_not_obeyed_is_refused(old, new, message, tmp_path):
    text = grid('TopologyType="2DRectMesh" Dimensions="3 4"', "VXVY", [X, Y], lattice(X, Y))
    with pytest.raises(fl.InputError, match=message):
        read_xdmf(tmp_path, text.replace(old, new))


def test_an_archive_of_objects_is_not_unpickled(tmp_path):
    np.savez(tmp_path / "u.npz", points=np.array([{}], object))
    with pytest.raises(fl.InputError, match="numerical arrays"):
        fl.open_flow(tmp_path / "u.npz")
