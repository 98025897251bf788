"""One velocity from every kind of source gives the same, analytic, fields and paths."""

import subprocess
import sys

import firedrake as fd
import meshio
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.particles.grids.grid import grid_triangles

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
AXIS, TIMES = np.linspace(-1, 1, 9), np.linspace(0, 2, 21)
CLOUD = 80_000  # The variance of so many particles has a standard error of 0.5%.
X, Y = np.meshgrid(AXIS, AXIS, indexing="ij")
POINTS, CELLS = np.column_stack([X.ravel(), Y.ravel()]), grid_triangles(X.shape)
# The strain (a x, -a y) with a = t / 4. From t = 0.5 to 1.5, the integral of a is 0.25.
FRAMES = TIMES[:, None, None] / 4 * POINTS * [1, -1]


def write_checkpoints(folder, parts):
    mesh = fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1)
    x, y = fd.SpatialCoordinate(mesh)
    velocity, rate = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1), name="u"), fd.Constant(0)
    for number, times in enumerate(np.array_split(TIMES, parts)):
        with fd.CheckpointFile(str(folder / f"run{parts}_{number}.h5"), "w") as file:
            for k, time in enumerate(times):
                rate.assign(time / 4)
                velocity.interpolate(rate * fd.as_vector([x, -y]))
                file.save_function(velocity, idx=k, timestepping_info={"time": time})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    u, v = FRAMES.reshape(-1, *X.shape, 2).transpose(3, 0, 1, 2)
    dims = ("time", "x", "y")
    data = xr.Dataset({"u": (dims, u), "v": (dims, v)}, {"time": TIMES, "x": AXIS, "y": AXIS})
    data.to_netcdf(folder / "grid.nc")
    np.savez(folder / "arrays.npz", points=POINTS, cells=CELLS, t=TIMES, u=FRAMES)
    for k, frame in enumerate(FRAMES):
        points, values = (np.pad(each, ((0, 0), (0, 1))) for each in (POINTS, frame))
        meshio.Mesh(points, [("triangle", CELLS)], {"u": values}).write(folder / f"step_{k}.vtu")
    write_checkpoints(folder, 1)
    write_checkpoints(folder, 2)
    return folder


def formula():
    x, y = fd.SpatialCoordinate(fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1))
    time = fd.Constant(0.0)
    return fl.PrescribedFlow(time / 4 * fd.as_vector([x, -y]), time)


SOURCES = {
    "formula": lambda folder: formula(),
    "NetCDF": lambda folder: fl.open_flow(folder / "grid.nc"),
    "NumPy": lambda folder: fl.open_flow(folder / "arrays.npz"),
    "VTK": lambda folder: fl.open_flow(str(folder / "step_*.vtu"), times=0.1),
    "checkpoint": lambda folder: fl.open_flow(folder / "run1_0.h5"),
    "two checkpoints": lambda folder: fl.open_flow(folder / "run2_*.h5"),
    "snapshots": lambda folder: fl.Snapshots.from_flow(fl.open_flow(folder / "grid.nc")).flow(),
}


def trusted(result):
    if isinstance(result, fd.Function):
        values, flags = result.dat.data_ro, result.escaped.dat.data_ro
    else:
        values, flags = result[result.diagnostic].values, result.escaped.values
    assert (flags == 0).sum() >= 20
    return values[flags == 0], flags.mean()


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_exact_fields_and_paths(source, folder):
    flow = SOURCES[source](folder)
    assert isinstance(flow, fl.Flow)
    values, flagged = trusted(fl.FTLE(1.0).compute(flow, 0.5))
    assert values == pytest.approx(0.25, rel=1e-6)
    assert 0.2 < flagged < 0.6
    assert trusted(fl.FTLE(-1.0).compute(flow, 1.5))[0] == pytest.approx(0.25, rel=1e-6)
    assert trusted(fl.ILE().compute(flow, 1.2))[0] == pytest.approx(0.3, rel=1e-6)
    assert trusted(fl.LAVD(1.0, steps=4).compute(flow, 0.5))[0] == pytest.approx(0, abs=1e-9)

    points, starts = np.array([[0.3, 0.8], [-0.2, 0.5], [0.95, 0.1], [3, 0]]), [0.5, 0.1, 0.5, 0]
    paths = fl.trajectories(flow, points, 1.0, starts, every=0.3)
    assert paths.time.values[1] == pytest.approx([0.1, 0.4, 0.7, 1.0, 1.1])
    growth = np.exp((paths.time.values[:2] ** 2 - paths.time.values[:2, :1] ** 2) / 8)
    assert paths.x.values[:2] == pytest.approx(points[:2, :1] * growth, rel=1e-7)
    assert paths.y.values[:2] == pytest.approx(points[:2, 1:] / growth, rel=1e-7)
    assert paths.reason.values[:, [0, -1]].tolist() == [[0, 0], [0, 0], [0, 1], [1, 1]]
    assert np.isnan(paths.x.values[2:, -1]).all()


@pytest.mark.parametrize("source", ["formula", "NetCDF", "NumPy"])
@pytest.mark.parametrize("options", [{"horizon": 0.9}, {"horizon": -0.5}, {"end": 2}, {"end": 0}])
def test_a_crowd_of_release_times(source, options, folder):
    starts = np.random.default_rng(0).uniform(0.5, 1.0, 200)
    paths = fl.trajectories(
        SOURCES[source](folder),
        [[0.3, 0.5]] * 200,
        options.get("horizon"),
        starts,
        end=options.get("end"),
        every=0.22,
    )
    times = paths.time.values
    assert times[np.arange(200), np.isnan(times).sum(axis=1)] == pytest.approx(starts)
    assert times[:, -1] == pytest.approx(options.get("end", starts + options.get("horizon", 0)))
    growth = np.exp((times**2 - starts[:, None] ** 2) / 8)
    assert paths.x.values == pytest.approx(0.3 * growth, rel=1e-6, nan_ok=True)
    assert paths.y.values == pytest.approx(0.5 / growth, rel=1e-6, nan_ok=True)
    assert not paths.reason.any()


@pytest.mark.parametrize("source", ["formula", "NetCDF", "NumPy"])
def test_a_random_walk_in_a_strain(source, folder):
    """With the rate a(t), the variance obeys v' = 2 a v + 2 K along x, and v' = -2 a v + 2 K."""
    cloud = np.zeros((CLOUD, 2))
    paths = fl.trajectories(SOURCES[source](folder), cloud, 2, every=2, diffusivity=1e-3, steps=20)
    for name, sign in (("x", 1), ("y", -1)):
        exact = 2e-3 * np.trapezoid(np.exp(sign * (4 - TIMES**2) / 4), TIMES)
        assert paths[name][:, -1].var() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("source", ["formula", "NetCDF", "NumPy"])
def test_a_series_of_windows(source, folder):
    series = fl.FTLE(1.0).compute(SOURCES[source](folder), 0.0, every=0.5, last=1.0)
    fields = series if isinstance(series, list) else [series.isel(time=k) for k in range(3)]
    assert [trusted(each)[0].mean() for each in fields] == pytest.approx([1 / 8, 2 / 8, 3 / 8])


def test_the_lavd_of_a_shear_on_a_grid_and_in_a_solvers_cells(tmp_path):
    """The vorticity of (y^2, 0) is -2y, its mean is 0, and a particle keeps its y."""
    fine = np.linspace(-1, 1, 41)
    x, y = np.meshgrid(fine, fine, indexing="ij")
    grid = xr.Dataset({"u": (("x", "y"), y**2), "v": (("x", "y"), 0 * y)}, {"x": fine, "y": fine})
    points, velocity = (np.stack(each, axis=-1).reshape(-1, 2) for each in ((x, y), (y**2, 0 * y)))
    np.savez(tmp_path / "a.npz", points=points, cells=grid_triangles(x.shape), u=[velocity], t=[0])
    for source in (grid, tmp_path / "a.npz"):
        result = fl.LAVD(0.2).compute(fl.open_flow(source))
        error = (result.lavd - 0.4 * abs(result.y)).where(result.escaped == 0)
        assert abs(error).max() < 0.0101  # The slope in a cell is that of its middle.
        assert (result.end_x - result.x - 0.2 * result.y**2).where(error.notnull()).std() < 1e-9


@pytest.mark.parametrize("name", ["grid.nc", "arrays.npz", "step_*.vtu", "run2_*.h5"])
def test_the_commands_read_every_format(name, folder, tmp_path):
    common = [folder / name, "--horizon=1", "--start=0.5", *["--times=0.1"] * ("vtu" in name)]
    for line in (["ftle", *common], ["paths", *common, "--at=0.5,0.5"]):
        out = tmp_path / f"{line[0]}.nc"
        CliRunner().invoke(app, [*map(str, line), f"--out={out}"], catch_exceptions=False)
        assert out.with_suffix(".png").stat().st_size > 5000
    field, paths = (xr.load_dataset(tmp_path / f"{each}.nc") for each in ("ftle", "paths"))
    assert field.ftle.where(field.escaped == 0).median() == pytest.approx(0.25)
    assert paths.x[0, -1] == pytest.approx(0.5 * np.exp(0.25))


def test_files_need_no_firedrake(folder, environment):
    code = (
        "import sys, fem_lagrom as fl\n"
        "for name in ('grid.nc', 'arrays.npz'):\n"
        "    fl.FTLE(1).compute(flow := fl.open_flow(name)), fl.trajectories(flow, [0, 0], 1)\n"
        "assert not {'firedrake', 'petsc4py', 'ufl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)


def test_a_periodic_extruded_mesh():
    """The shear (z, 0) stretches equally everywhere, on the seam of a vertical slice too."""
    mesh = fd.ExtrudedMesh(fd.PeriodicIntervalMesh(5, 2.0), 3)
    shear = fl.PrescribedFlow(fd.as_vector([fd.SpatialCoordinate(mesh)[1], 0]))
    field = fl.FTLE(0.7).compute(shear)
    assert not field.escaped.dat.data_ro.any()
    assert field.dat.data_ro == pytest.approx(np.arcsinh(0.35) / 0.7)


def test_what_does_not_fit_a_flow_is_refused(folder):
    grid, cells = fl.open_flow(folder / "grid.nc"), fl.open_flow(folder / "arrays.npz")
    for call, message in [
        (lambda: fl.FTLE(1).compute(folder / "grid.nc"), "open_flow"),
        (lambda: fl.FTLE(1, steps=10**12), "limit"),
        (lambda: fl.FTLE(1, resolution=10**12).compute(grid), "limit"),
        (lambda: fl.FTLE(1, resolution=10**5).compute(cells), "memory|limit"),
        (lambda: fl.FTLE(1, resolution=13).compute(formula()), "at most 12"),
        (lambda: fl.FTLE(1, region=(0, 1, 0, 1)).compute(formula()), "seed mesh"),
        (lambda: fl.FTLE("1h").compute(formula()), "unit"),
        (lambda: fl.trajectories(cells, [0, 0], "1s"), "unit"),
        (lambda: fl.trajectories(grid, np.broadcast_to(0.0, (10**9, 2)), 1), "limit"),
        (lambda: fl.trajectories(grid, [0, 0], 1, diffusivity=1e9), "limit"),
        (lambda: fl.trajectories(grid, [0, 0], 1, diffusivity=-1), "positive"),
        (lambda: fl.trajectories(grid, [0, 0], 1, end=1), "either"),
        (lambda: fl.trajectories(grid, [[0, 0]] * 2, start=[0, 1], end=0.5), "after them all"),
        (lambda: grid + np.ones(3), "two numbers"),
        (lambda: fl.FTLE(3).compute(cells), "past the data"),
        (lambda: fl.CoherentSets(1).compute(grid), "from_flow"),
        (lambda: fl.open_flow(folder / "arrays.npz", select={"z": 0}), "'select' does not apply"),
        (lambda: grid + 0.03 * formula(), "gridded files"),
        (lambda: fl.trajectories(grid, [[0, 0, 0]], 1), "rows of 2"),
        (lambda: fl.trajectories(grid, [[0, np.nan]], 1), "not finite"),
        (lambda: fl.trajectories(grid, [[5, 5]], 1), "outside"),
        (lambda: fl.trajectories(grid, [[0, 0]] * 3, 1, [0, 1]), "2 starts for 3"),
        (lambda: fl.trajectories(grid, [[0, 0]], 1, every=1e-15), "limit"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            call()
