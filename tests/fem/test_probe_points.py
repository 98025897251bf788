"""Values at points, of the elements that need more of a cell than its corners."""

import firedrake as fd
import numpy as np

from fem_lagrom.fem.fields.probe_points import ProbePoints


def test_a_hermite_field_is_exact_on_uneven_cells_with_more_points_than_cells():
    mesh = fd.UnitIntervalMesh(4)
    mesh.coordinates.dat.data[:] **= 2
    (x,) = fd.SpatialCoordinate(mesh)
    cubic = fd.project(x**3, fd.FunctionSpace(mesh, "Hermite", 3))
    places = np.linspace(0, 1, 40)
    values = ProbePoints(mesh, [(each,) for each in places]).evaluator([cubic, cubic.dx(0)])()
    np.testing.assert_allclose(values, [places**3, 3 * places**2], atol=1e-6)


def test_the_normal_of_a_sphere_points_outwards_at_every_point():
    mesh = fd.UnitOctahedralSphereMesh(1)
    x = fd.SpatialCoordinate(mesh)
    mesh.init_cell_orientations(x)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x).dat.data_ro
    points = [tuple(each) for each in centres[::-3]]
    (heights,) = ProbePoints(mesh, points).evaluator([fd.dot(fd.CellNormal(mesh), x)])()
    assert (heights > 0.7).all()
