"""One result of a diagnostic, whether it comes from a mesh, from files or from a saved file."""

import firedrake as fd
import meshio
import numpy as np
import pytest
import xarray as xr
from helpers import SAMPLES, nodes
from matplotlib.figure import Figure
from PIL import Image

import fem_lagrom as fl

pytestmark = pytest.mark.filterwarnings("ignore:At .* particles left")


def saddle_on_a_mesh(**series):
    x, y = fd.SpatialCoordinate(fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1))
    flow = fl.PrescribedFlow(fd.as_vector([x, -y]))
    return fl.FTLE(0.5, resolution=4).compute(flow, 0.0, **series)


def saddle_in_a_file(**series):
    grid = xr.Dataset(coords={"y": np.linspace(1, -1, 13), "x": np.linspace(-1, 1, 17)})
    flow = fl.open_flow(grid.assign(u=0 * grid.y + grid.x, v=0 * grid.x - grid.y))
    return fl.FTLE(0.5).compute(flow, 0.0, **series)


@pytest.mark.parametrize("saddle", [saddle_on_a_mesh, saddle_in_a_file])
def test_values_and_flags_keep_their_places_in_every_form(saddle, tmp_path):
    """The FTLE is 1, and particles leave from beyond |x| = exp(-0.5) = 0.61."""
    field = fl.LagrangianField(saddle())
    for name in ("a.nc", "a.vtu"):
        field.save(tmp_path / name)
    saved = fl.LagrangianField(tmp_path / "a.nc")
    function = saved.to_function()
    mesh = meshio.read(tmp_path / "a.vtu")
    forms = [(each.points, each.values, each.escaped) for each in (field, saved)]
    forms.append((nodes(function), function.dat.data_ro, function.escaped.dat.data_ro))
    forms.append((mesh.points, mesh.point_data["ftle"], mesh.point_data["escaped"]))
    for points, values, escaped in forms:
        assert escaped[np.abs(points[:, 0]) > 0.61].all()
        assert not escaped[np.abs(points[:, 0]) < 0.45].any()
        assert values[escaped == 0] == pytest.approx(1, abs=1e-6)
    assert fd.assemble(1 * fd.dx(function.function_space().mesh())) == pytest.approx(4)
    axes = saved.plot(Figure().subplots())
    assert axes.get_title() == "FTLE from t = 0 over 0.5"
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["flagged"]


def test_each_frame_of_a_movie_shows_its_own_window(tmp_path):
    """The values rise to the east and then to the north, from viridis's purple to its yellow."""
    result = saddle_in_a_file(every=1.0, last=1.0)
    result["ftle"][0] = result.x + 0 * result.y
    result["ftle"][1] = result.y + 0 * result.x
    result["escaped"][:] = result["reason"][:] = 0
    fl.LagrangianField(result).save(tmp_path / "a.gif")
    movie = Image.open(tmp_path / "a.gif")
    for frame, step in enumerate([(0, 100), (-100, 0)]):
        movie.seek(frame)
        green = np.array(movie.convert("RGB"), int)[..., 1]
        middle = np.array(green.shape) // 2
        low, centre, high = (green[tuple(middle + k * np.array(step))] for k in (-1, 0, 1))
        assert low + 25 < centre < high - 25
        assert abs(green[tuple(middle + step[::-1])] - centre) < 8


@pytest.mark.parametrize("saddle", [saddle_on_a_mesh, saddle_in_a_file])
def test_a_series_saves_its_windows_and_a_movie(saddle, tmp_path):
    series = fl.LagrangianField(saddle(every=1.0, last=1.0))
    series.save(tmp_path / "a.nc")
    series.save(tmp_path / "a.gif")
    assert Image.open(tmp_path / "a.gif").n_frames == 2
    saved = fl.LagrangianField(tmp_path / "a.nc")
    assert saved.dates == ["t = 0", "t = 1"]
    assert saved[1].to_dataset().attrs["start"] == series[1].to_dataset().attrs["start"] == 1
    with pytest.raises(fl.InputError, match="is a series"):
        fl.ridges(saved)


def test_a_saved_field_keeps_its_sphere_or_its_periods(tmp_path):
    sphere = fd.IcosahedralSphereMesh(2.0, 3)
    height = fd.SpatialCoordinate(sphere)[2] - 1
    ring = fd.Function(fd.FunctionSpace(sphere, "CG", 1)).interpolate(fd.exp(-4 * height**2))
    fl.LagrangianField(ring).save(tmp_path / "sphere.nc")
    assert fl.ridges(tmp_path / "sphere.nc")[0][:, 1] == pytest.approx(30, abs=2)

    torus = fd.PeriodicUnitSquareMesh(16, 16)
    wave = fd.cos(2 * np.pi * (fd.SpatialCoordinate(torus)[1] - 0.3))
    fl.LagrangianField(
        fd.Function(ring.function_space().reconstruct(torus)).interpolate(wave)
    ).save(tmp_path / "torus.nc")
    saved = fl.LagrangianField(tmp_path / "torus.nc")
    (ridge,) = fl.ridges(saved)
    assert ridge[:, 1] == pytest.approx(0.3, abs=0.01)
    saved.save(tmp_path / "torus.vtu")
    mesh = meshio.read(tmp_path / "torus.vtu")
    sides = np.diff(mesh.points[mesh.cells[0].data, :2], axis=1)
    assert np.abs(np.linalg.det(sides)) == pytest.approx(1 / 16**2)


def test_a_result_of_an_earlier_release_opens_and_other_files_are_refused():
    assert len(fl.ridges(SAMPLES / "v2/ftle.nc"))
    with pytest.raises(fl.InputError, match="not a fem-lagrom ftle file"):
        fl.LagrangianField(SAMPLES / "v3/paths.nc")


def test_hindcasts_calibrate_the_probability_of_a_ridge():
    """The members always agree on a ridge at y = 0.3, which the truth has in one case of four."""
    space = fd.FunctionSpace(fd.PeriodicUnitSquareMesh(64, 32), "CG", 1)
    y = fd.SpatialCoordinate(space.mesh())[1]
    crest = fd.Constant(0.3)
    wave = fd.cos(2 * np.pi * (y - crest))
    right = fd.Function(space).interpolate(wave)
    crest.assign(0.8)
    wrong = fd.Function(space).interpolate(wave)
    hindcasts = [([right, right], truth) for truth in (right, wrong, wrong, wrong)]
    is_on_ridge = np.abs(nodes(right)[:, 1] - 0.3) < 1 / 64  # The nearest row of seeds.
    assert fl.ridge_probability([right, right]).dat.data_ro[is_on_ridge] == pytest.approx(1)
    chances = fl.ridge_probability([right, right], hindcasts=hindcasts).dat.data_ro
    assert chances[is_on_ridge] == pytest.approx(0.25, abs=0.01)
