"""Every diagnostic on periodic meshes, spheres and cells that are not triangles; and curves."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, pi, sin
from helpers import nodes

import fem_lagrom as fl
from fem_lagrom.fem.fields.elements import node_points
from fem_lagrom.transport.finite_element.tracker import SpaceTracker


def bent(mesh, degree):
    x = fd.SpatialCoordinate(mesh)
    bulge = 0.1 * sin(pi * x[0]) * sin(pi * x[1]) * as_vector([1, 0.5, 0][: len(x)])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(x + bulge))


MESHES = {
    "quadrilaterals": lambda: bent(fd.UnitSquareMesh(3, 3, quadrilateral=True), 1),
    "curved triangles": lambda: bent(fd.UnitSquareMesh(3, 3), 2),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 2),
    "hexahedra": lambda: bent(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), 1),
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_spiral_sink_and_firedrakes_point_evaluation(name):
    mesh = MESHES[name]()
    x = fd.SpatialCoordinate(mesh) - as_vector([0.5] * mesh.geometric_dimension)
    flow = fl.PrescribedFlow(-x + 0.5 * as_vector([-x[1], x[0], 0][: len(x)]))
    assert fl.FTLE(0.3, steps=20).compute(flow).dat.data_ro == pytest.approx(-1, abs=1e-7)
    assert fl.ILE().compute(flow).dat.data_ro == pytest.approx(-1, abs=1e-7)
    assert fl.LAVD(0.3, steps=4).compute(flow).dat.data_ro == pytest.approx(0, abs=1e-7)

    tracker, generator = SpaceTracker(flow.tracker.space), np.random.default_rng(0)
    velocity = fd.Function(tracker.space)
    velocity.dat.data[:] = generator.normal(size=velocity.dat.data.shape)
    points = generator.uniform(size=(50, len(x)))
    ours = tracker.evaluate(
        tracker.pack(velocity.dat.data_ro.reshape(1, -1))[0], tracker.release(points)
    )
    assert ours == pytest.approx(
        fd.PointEvaluator(mesh, points, tolerance=1e-10).evaluate(velocity), abs=1e-7
    )


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_kolmogorovs_shear_across_the_seams_of_a_torus(quadrilateral):
    mesh = fd.PeriodicSquareMesh(8, 14, 2 * pi, quadrilateral=quadrilateral)
    flow, horizon = fl.PrescribedFlow(as_vector([3 + sin(fd.SpatialCoordinate(mesh)[1]), 0])), 4.0
    field = fl.FTLE(horizon, resolution=6).compute(flow)
    y = nodes(field)[:, 1]
    assert field.dat.data_ro == pytest.approx(
        np.arcsinh(horizon * abs(np.cos(y)) / 2) / horizon, abs=5e-3
    )
    assert fl.LAVD(horizon, resolution=6).compute(flow).dat.data_ro == pytest.approx(
        horizon * abs(np.cos(y)), abs=5e-3
    )
    heights = sorted(np.cos(line[:, 1]).mean() for line in fl.ridges(field))
    assert heights == pytest.approx([-1, 1], abs=1e-3)


@pytest.mark.parametrize(
    "build", [lambda: fd.UnitIcosahedralSphereMesh(3), lambda: fd.UnitCubedSphereMesh(3, degree=2)]
)
def test_a_rigid_turn_over_the_poles_of_a_sphere(build):
    x, _, z = fd.SpatialCoordinate(build())
    flow = fl.PrescribedFlow(as_vector([-z, 0, x]))
    assert fl.FTLE(2.0, resolution=2).compute(flow).dat.data_ro == pytest.approx(0, abs=0.02)
    lavd = fl.LAVD(1.0, resolution=2).compute(flow)
    assert lavd.dat.data_ro == pytest.approx(2 * abs(nodes(lavd)[:, 1]), abs=0.15)
    values = fl.CoherentSets(0.5, steps=5, resolution=1).spectrum(flow, count=4)[0]
    assert values == pytest.approx([0, 2, 2, 2], abs=0.05)


def test_an_infinite_velocity_is_refused():
    x, y = fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2))
    with pytest.raises(fl.InputError, match="NaN or infinity"):
        fl.FTLE(0.1).compute(fl.PrescribedFlow(as_vector([-y, x]) / (x * x + y * y)))


def test_the_double_gyres_separatrix_and_vortices_as_curves(tmp_path):
    x, y = fd.SpatialCoordinate(fd.RectangleMesh(15, 8, 2, 1))  # No seed lies on x = 1.
    flow = fl.PrescribedFlow(as_vector([-sin(pi * x) * cos(pi * y), cos(pi * x) * sin(pi * y)]))
    field = fl.FTLE(1.0, resolution=11).compute(flow)
    (ridge,) = (
        r for r in fl.ridges(field) if abs(r[:, 0].mean() - 1) < 0.2 and np.ptp(r[:, 1]) > 0.4
    )
    straight = ridge[(ridge[:, 1] > 0.1) & (ridge[:, 1] < 0.6)]  # It fades and forks at 0.7.
    assert straight[:, 0] == pytest.approx(1, abs=1e-3)

    backward = fl.FTLE(-1.0, resolution=11).compute(flow)
    chance = fl.ridge_probability([field, field, field, backward])
    places = np.array([(1, 0.1), (1, 0.9), (0.5, 0.5)])
    distances = np.linalg.norm(node_points(chance.function_space()) - places[:, None], axis=2)
    assert chance.dat.data_ro[distances.argmin(axis=1)] == pytest.approx([0.75, 0.25, 0])
    backward.escaped.assign(1)
    assert not fl.ridge_probability([backward]).dat.data_ro.any()

    fl.vortex_boundaries(fl.LAVD(2.0, resolution=5).compute(flow)).save(tmp_path / "v.geojson")
    shapes = [
        each["geometry"] for each in json.loads((tmp_path / "v.geojson").read_text())["features"]
    ]
    assert [shape["type"] for shape in shapes] == ["Polygon"] * 2
    centres = sorted(np.mean(shape["coordinates"][0], axis=0).tolist() for shape in shapes)
    assert np.array(centres) == pytest.approx(np.array([[0.5, 0.5], [1.5, 0.5]]), abs=0.02)
