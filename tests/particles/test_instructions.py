"""The particles' hand-written vector instructions against NumPy and SciPy, in both precisions."""

import firedrake as fd
import numpy as np
import pytest
import xarray as xr
from numba import njit
from planted import plane
from scipy.interpolate import RectBivariateSpline

import fem_lagrom as fl
from fem_lagrom.core.jit import particle_vectors as instructions
from fem_lagrom.core.shapes import Form, Shape, width
from fem_lagrom.particles.grids.axes import Axis
from fem_lagrom.particles.grids.grid import Grid
from fem_lagrom.particles.meshes import mesh_kernels

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")


@njit
def polynomials(frame, cells, refs, out, first, form):
    instructions.polynomials(frame, cells, refs, out, first, form)


@njit
def references(charts, cells, points, out, first, form):
    instructions.references(charts, cells, points, out, first, form)


@pytest.mark.parametrize(
    ("shape", "degree", "dtype"),
    [((1, 1), 5, "f8"), ((2, 2), 0, "f8"), ((2, 2), 4, "f4"), ((3, 2), 2, "f8"), ((3, 3), 3, "f4")],
)
def test_a_polynomial_is_the_sum_of_its_monomials(shape, degree, dtype):
    shape, random = Shape(*shape), np.random.default_rng(0)
    axes, cells = shape.dimension, np.arange(20, dtype=np.int32)
    points = random.uniform(size=(20, axes))
    monomials = shape.monomials(degree, points)
    frame = random.normal(size=(*monomials.shape, width(axes))).astype(dtype)
    form = Form.of(shape, degree, axes)
    values = mesh_kernels.evaluate(frame, cells, points, form)
    exact = np.einsum("nm,nmc->nc", monomials, frame)[:, :axes]
    assert values == pytest.approx(exact, abs=20 * float(np.finfo(dtype).eps))
    together, group = np.zeros_like(values), slice(3, 3 + instructions.GROUP)
    polynomials(frame, cells, points, together, group.start, form)
    assert together[group] == pytest.approx(exact[group], abs=20 * float(np.finfo(dtype).eps))
    assert not np.delete(together, group, axis=0).any()


def test_the_reference_coordinates_of_a_group():
    random, form = np.random.default_rng(0), Form.of(Shape(2, 2), 1, 2)
    charts, points = random.normal(size=(5, 4, 2)), random.normal(size=(instructions.GROUP, 2))
    cells, found = random.integers(5, size=len(points), dtype=np.int32), np.empty_like(points)
    references(charts, cells, points, found, 0, form)
    offsets = points - charts[cells, 0]
    assert found == pytest.approx(1 / 3 + np.einsum("na,nad->nd", offsets, charts[cells, 1:3]))


def test_a_spline_on_uneven_axes_and_the_rounding_of_its_arithmetic():
    random = np.random.default_rng(0)
    x, y = random.uniform(1, 2, 9).cumsum(), np.arange(7.0)
    values, grid = random.normal(size=(9, 7, 2)), Grid(Axis(x, degree=3), Axis(y, degree=3))
    points = random.uniform([x[0], 0], [x[-1], 6], (999, 2))
    exact = np.transpose(
        [RectBivariateSpline(x, y, each).ev(*points.T) for each in np.moveaxis(values, 2, 0)]
    )
    frame = grid.pack(values.reshape(-1, 2))
    assert grid.evaluate(frame, points) == pytest.approx(exact, abs=1e-13)
    single = frame.astype(np.float32)
    error = np.abs(grid.evaluate(single, points) - exact).mean()
    assert error < 5 * np.abs(single - frame).mean()  # `GridFlow` relies on this factor.


def test_single_precision_on_a_grid_adds_little_to_the_error_of_interpolation():
    def ftle(data, **options):
        return fl.gridded_ftle(data, 4e4, interpolation="cubic", **options)

    data = plane(100, 100)
    single, double = ftle(data), ftle(data, precision="double")
    assert (single.precision, double.precision) == ("single", "double")
    points = np.random.default_rng(0).uniform(1e5, 4e5, (50, 2))
    paths = [
        fl.trajectories(fl.open_flow(each, interpolation="cubic"), points, 4e4, **options).x[:, -1]
        for each, options in (
            (data, {"steps": 50}),
            (data, {"steps": 50, "precision": "double"}),
            (plane(199, 199, cell=2500.0), {"steps": 50, "precision": "double"}),
        )
    ]
    assert 0 < abs(paths[0] - paths[1]).mean() < 0.1 * abs(paths[1] - paths[2]).mean()
    assert abs(single.ftle - double.ftle).max() < 1e-4 * double.ftle.max()


def test_a_flow_that_the_grid_holds_exactly_stays_in_double_precision():
    axis = np.linspace(-1, 1, 101)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    data = xr.Dataset({"u": (("x", "y"), x), "v": (("x", "y"), -y)}, {"x": axis, "y": axis})
    assert fl.gridded_ftle(data, 0.1).precision == "double"
    with pytest.raises(fl.InputError, match="precision"):
        fl.FTLE(1.0, precision="half")


def test_single_precision_on_a_mesh_follows_the_error_of_the_steps():
    mesh = fd.UnitSquareMesh(32, 32)
    x, y = fd.SpatialCoordinate(mesh)
    gyre = fd.perp(fd.grad(fd.sin(fd.pi * x) * fd.sin(fd.pi * y)))
    flow = fl.SampledFlow(
        [fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3)).interpolate(gyre)], [0]
    )

    def ftle(steps, precision):
        field = fl.FTLE(0.3, steps=steps, resolution=1, precision=precision).compute(flow)
        return field.dat.data_ro

    limit, double = ftle(300, "double"), ftle(8, "double")
    assert np.array_equal(ftle(300, "auto"), limit)
    assert 0 < np.linalg.norm(ftle(8, "auto") - double) < 0.1 * np.linalg.norm(double - limit)


def test_a_series_of_a_reduced_flow_equals_its_windows(ocean):
    equation, snapshots = ocean
    basis = fl.POD().fit(snapshots, 6)
    model = fl.galerkin(equation, basis, step=0.01, check=False)
    run = model.solve(model.initial, np.arange(12) / 16)
    flow, ftle = fl.ReducedFlow(equation, basis, run), fl.FTLE(0.05, steps=4, precision="double")
    series = ftle.compute(flow, 0, every=1 / 16, last=run.times[-1])
    for field, start in zip(series, run.times, strict=True):
        assert field.dat.data_ro == pytest.approx(ftle.compute(flow, start).dat.data_ro, abs=1e-9)
