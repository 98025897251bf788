import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, pi, sin
from helpers import nodes, shared_mesh
from scipy.integrate import solve_ivp

import fem_lagrom as fl
from fem_lagrom.fem.arrays import cell_values, values_of
from fem_lagrom.meshes import basin, bay
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.tracker import SpaceTracker

LINEAR = {
    "saddle": ([[0.7, 0], [0, -0.7]], 0.7),
    "rotation": ([[0, -2], [2, 0]], 0.0),
    "shear": ([[0, 1.5], [0, 0]], np.arcsinh(1.5 * 0.8 / 2) / 0.8),
}


def box(cells, half, **options):
    return fd.RectangleMesh(cells, cells, half, half, originX=-half, originY=-half, **options)


def linear_flow(mesh, matrix):
    return fl.PrescribedFlow(fd.dot(fd.Constant(matrix), fd.SpatialCoordinate(mesh)))


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("horizon", [0.8, -0.8])
def test_exact_for_linear_flows(name, horizon):
    matrix, exact = LINEAR[name]
    field = fl.FTLE(horizon, steps=200, mesh=box(3, 0.4)).compute(linear_flow(box(7, 1), matrix))
    assert isinstance(field, fd.Function)
    assert field.dat.data_ro == pytest.approx(exact, abs=1e-9)


def test_negative_values_are_kept():
    field = fl.FTLE(1.0).compute(linear_flow(box(3, 1), [[-0.5, 0], [0, -1.0]]))
    assert field.dat.data_ro == pytest.approx(-0.5, abs=1e-8)


def curved():
    mesh = box(4, 1)
    x, y = fd.SpatialCoordinate(mesh)
    bent = as_vector([x + 0.1 * y * y, y])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(bent))


@pytest.mark.parametrize(
    "mesh",
    [lambda: box(3, 1, quadrilateral=True), curved, lambda: fd.UnitCubeMesh(2, 2, 2)],
    ids=["quadrilateral", "curved", "3d"],
)
def test_other_cells(mesh):
    mesh = mesh()
    rates = -np.diag([0.5, 1.0, 0.8][: mesh.geometric_dimension])
    field = fl.FTLE(0.2, steps=2, resolution=2).compute(linear_flow(mesh, rates))
    assert field.dat.data_ro == pytest.approx(-0.5, abs=1e-5)


def double_gyre(x, y, t, lib):
    """Shadden, Lekien and Marsden's flow, with A = 0.1, epsilon = 0.25 and period 10."""
    a = 0.25 * lib.sin(0.2 * pi * t)
    f, slope = a * x * x + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
    u, v = -lib.sin(pi * f) * lib.cos(pi * y), lib.cos(pi * f) * lib.sin(pi * y) * slope
    return [0.1 * pi * u, 0.1 * pi * v]


@pytest.mark.parametrize("horizon", [3.0, -3.0])
def test_double_gyre_converges_to_an_ode_solution(horizon):
    points = np.stack(np.meshgrid(np.arange(1, 8) / 4, np.arange(1, 4) / 4), axis=-1).reshape(-1, 2)
    stencil = points + 1e-6 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:, None]
    solution = solve_ivp(
        lambda t, z: np.ravel(double_gyre(*z.reshape(2, -1), t, np)),
        (1, 1 + horizon),
        stencil.reshape(-1, 2).T.ravel(),
        method="DOP853",
        rtol=1e-12,
        atol=1e-13,
    )
    ends = solution.y[:, -1].reshape(2, 4, -1)
    gradient = np.stack([ends[:, 0] - ends[:, 1], ends[:, 2] - ends[:, 3]]).T / 2e-6
    exact = np.log(np.linalg.norm(gradient, 2, axis=(1, 2))) / abs(horizon)
    errors = []
    for cells in (16, 32):
        mesh, time = fd.RectangleMesh(2 * cells, cells, 2, 1), fd.Constant(0.0)
        flow = fl.PrescribedFlow(
            as_vector(double_gyre(*fd.SpatialCoordinate(mesh), time, fd)), time
        )
        field = fl.FTLE(horizon, steps=30, resolution=4).compute(flow, 1.0)
        at = np.linalg.norm(nodes(field) - points[:, None], axis=-1).argmin(axis=1)
        errors.append(np.abs(field.dat.data_ro[at] - exact).max())
    assert errors[1] < 0.01
    assert errors[0] / errors[1] > 3


@pytest.mark.parametrize(
    "mesh", [bay, lambda: fl.read_mesh(shared_mesh("north_sea.msh"))], ids=["bay", "north-sea"]
)
def test_point_evaluation_agrees_with_firedrake(mesh):
    mesh, generator = mesh(), np.random.default_rng(0)
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 3, variant="equispaced"))
    velocity.dat.data[:] = generator.normal(size=velocity.dat.data.shape)
    corners = cell_values(mesh.coordinates)[generator.integers(mesh.num_cells(), size=3000)]
    tracker, weights = SpaceTracker(velocity.function_space()), generator.dirichlet([1] * 3, 3000)
    points = np.einsum("pk,pka->pa", weights, corners)
    ours = tracker.evaluate(tracker.pack(values_of(velocity)[None])[0], tracker.release(points))
    theirs = fd.PointEvaluator(mesh, points, tolerance=1e-9).evaluate(velocity)
    assert np.abs(ours - theirs).max() < 1e-10 * np.abs(theirs).max()


def test_particles_stay_inside_walls_even_with_reckless_steps():
    mesh = bay()
    psi = fd.Function(space := fd.FunctionSpace(mesh, "CG", 3))
    psi.dat.data[:] = np.random.default_rng(0).normal(size=space.dim())
    fd.DirichletBC(space, 0, "on_boundary").apply(psi)
    flow, ftle = fl.PrescribedFlow(fd.perp(fd.grad(psi))), fl.FTLE(0.05, steps=10)
    assert np.isfinite(ftle.compute(flow).dat.data_ro).all()
    tracker = flow.tracker
    particles = Windows(ftle, tracker).seeds.release()
    tracker.advect(flow.frames.at(np.zeros(21)), 0.005, particles)
    assert not particles.statuses.any()
    fd.PointEvaluator(
        mesh, particles.positions, tolerance=1e-6, missing_points_behaviour="error"
    ).evaluate(psi)


def test_corner_seeds_feel_their_saddle():
    x, y = fd.SpatialCoordinate(fd.UnitSquareMesh(16, 16))
    flow = fl.PrescribedFlow(as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)]))
    field = fl.FTLE(0.2, resolution=4).compute(flow)
    corners = np.isin(nodes(field).round(12), (0, 1)).all(axis=1)
    assert field.dat.data_ro[corners] == pytest.approx([pi] * 4, rel=0.01)


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_particles_that_leave_are_flagged(quadrilateral):
    mesh = fd.UnitSquareMesh(5, 5, quadrilateral=quadrilateral)
    flow, ftle = fl.PrescribedFlow(as_vector([1.0, 0.0]), mesh=mesh), fl.FTLE(0.25, steps=2)
    with pytest.warns(fl.TransportWarning, match="left the domain"):
        field = ftle.compute(flow)
    flagged = ftle.escaped(flow).dat.data_ro == 1
    assert np.array_equal(flagged, nodes(field)[:, 0] > 0.65)  # From 0.8 on, and their neighbours.
    assert field.dat.data_ro[~flagged] == pytest.approx(0, abs=1e-10)
    assert np.isfinite(field.dat.data_ro).all()


def test_sampled_flow_is_cubic_in_time_and_knows_its_limits():
    mesh = box(3, 1)
    space, times = fd.VectorFunctionSpace(mesh, "CG", 1), np.linspace(0, 1, 21) ** 1.3
    flow = fl.SampledFlow(
        [
            fd.Function(space).interpolate(fd.Constant(-(t**3)) * fd.SpatialCoordinate(mesh))
            for t in times
        ],
        times,
    )
    assert fl.FTLE(1.0).compute(flow).dat.data_ro == pytest.approx(-1 / 4, abs=1e-7)
    with pytest.warns(fl.TransportWarning, match="too far"):
        fl.FTLE(0.1).compute(flow, 0.8)
    with pytest.raises(fl.InputError, match="past the data"):
        fl.FTLE(0.5).compute(flow, 0.6)


def test_refusals():
    with pytest.raises(fl.InputError, match="must not be zero"):
        fl.FTLE(0)
    with pytest.raises(fl.InputError, match="outside"):
        fl.FTLE(1, mesh=basin(2, 2)).compute(linear_flow(box(3, 1), LINEAR["saddle"][0]))
