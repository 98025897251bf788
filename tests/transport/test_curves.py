"""Ridges, vortex boundaries and their files, against shapes and flows that are known exactly."""

import json

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from helpers import ROOT
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from shapely.geometry import shape
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fem_lagrom as fl

AGULHAS = ROOT.parent / "shared" / "ocean" / "agulhas.nc"
TURN = np.linspace(0, 2 * np.pi, 61)


def steady(velocity, x, y):
    u, v = velocity(*np.meshgrid(x, y, indexing="ij"))
    return xr.Dataset({"u": (("x", "y"), u), "v": (("x", "y"), v)}, {"x": x, "y": y})


def gyres(x, y):
    return -np.sin(np.pi * x) * np.cos(np.pi * y), np.cos(np.pi * x) * np.sin(np.pi * y)


def length(line):
    return np.linalg.norm(np.diff(line, axis=0), axis=1).sum()


def circle(x, y, radius):
    ring = np.column_stack([x + radius * np.cos(TURN), y + radius * np.sin(TURN)])
    ring[-1] = ring[0]
    return ring


def test_the_separatrix_is_the_only_ridge_and_has_no_hook():
    data = steady(gyres, np.linspace(0, 2, 161), np.linspace(0, 1, 81))
    (ridge,) = fl.ridges(fl.gridded_ftle(data, 1.0))
    assert ridge[:, 0] == pytest.approx(1, abs=0.005)  # Under half the seeds' spacing.
    assert np.ptp(ridge[:, 1]) > 0.6


def test_a_steady_gyre_is_coherent_as_a_whole_however_long_it_turns():
    data = steady(gyres, np.linspace(0, 2, 61), np.linspace(0, 1, 31))
    found = fl.vortex_boundaries(fl.gridded_ftle(data, 30.0, diagnostic="lavd"))
    assert found.is_coherent == [True, True]
    assert min(shapely.Polygon(line).area for line in found) > 0.7


@pytest.mark.parametrize(("strain", "is_coherent"), [(0.05, True), (1.5, False)])
def test_a_vortex_that_a_strain_tears_apart_is_marked(strain, is_coherent, recwarn):
    """The vortex turns until the time 7, and then gives way to a pure strain."""

    def velocity(t, x, y):
        late = (1 + np.tanh(2 * (t - 7))) / 2
        spin = (1 - late) * np.exp(-(x * x + y * y))
        return np.array([late * strain * x - spin * y, spin * x - late * strain * y])

    axes = {
        "time": np.linspace(0, 8, 33),
        "x": np.linspace(-12, 12, 121),
        "y": np.linspace(-3, 3, 31),
    }
    u, v = velocity(*np.meshgrid(*axes.values(), indexing="ij"))
    data = xr.Dataset({"u": (tuple(axes), u), "v": (tuple(axes), v)}, axes)
    result = fl.gridded_ftle(data, 8, diagnostic="lavd", refine=3, region=(-2, 2, -2, 2))
    found = fl.vortex_boundaries(result)
    k = int(np.argmin([np.abs(line.mean(axis=0)).max() for line in found]))
    ends = solve_ivp(
        lambda t, p: velocity(t, *p.reshape(2, -1)).ravel(), (0, 8), found[k].T.ravel(), rtol=1e-7
    )
    stretch = length(ends.y[:, -1].reshape(2, -1).T) / length(found[k])
    assert found.is_coherent[k] is is_coherent
    assert (stretch < 2) == is_coherent
    assert any("tears apart" in str(each.message) for each in recwarn) != is_coherent
    found.plot(axes := Figure().subplots())
    assert ("--" in [line.get_linestyle() for line in axes.lines]) != is_coherent


@pytest.mark.parametrize(("width", "count"), [(0.3, 0), (4.0, 1)])
def test_a_streak_that_the_seeds_do_not_resolve_is_no_vortex(width, count):
    axis = np.arange(41.0)
    result = fl.gridded_ftle(steady(lambda x, y: (0 * x, 0 * y), axis, axis), 1, diagnostic="lavd")
    result["lavd"] += np.exp(-(((result.x - 20) / width) ** 2) - ((result.y - 20) / 6) ** 2)
    assert len(fl.vortex_boundaries(result)) == count


@pytest.mark.skipif(not AGULHAS.exists(), reason="The Agulhas altimetry is not in the project.")
@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_the_agulhas_rings():
    flow = fl.open_flow(AGULHAS, interpolation="cubic")
    found = fl.vortex_boundaries(fl.LAVD(30, resolution=4, region=(8, 20, -42, -33)).compute(flow))

    def marks_at(*place):
        near = (shapely.Polygon(line).distance(shapely.Point(place)) < 0.1 for line in found)
        return [mark for mark, is_near in zip(found.is_coherent, near, strict=True) if is_near]

    assert marks_at(8.8, -35.7) == [True]
    assert marks_at(16.8, -37.9) == [False]  # It splits in two in its fourth week.
    assert marks_at(10.6, -36.3) == []
    for days, resolution, mark in ((7, 4, True), (30, 16, False)):
        lavd = fl.LAVD(days, resolution=resolution, region=(15, 18.5, -39, -36.8))
        found = fl.vortex_boundaries(lavd.compute(flow))
        assert marks_at(16.8, -37.9) == [mark]


@pytest.mark.parametrize(
    "line", [[[178, 0], [184, 3]], [[178, 0], [-176, 3]], [[-182, 0], [184, 3]]]
)
def test_a_line_is_cut_on_the_antimeridian(line):
    (geometry,) = fl.Curves([np.array(line, float)], is_geographic=True).geometries()
    assert geometry["coordinates"] == [[[178, 0], [180, 1]], [[-180, 1], [-176, 3]]]


@pytest.mark.parametrize(("centre", "parts"), [(100, 1), (181, 2), (-179.5, 2), (300, 1)])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_vortex_keeps_its_area_across_the_antimeridian(centre, parts, direction):
    ring = circle(centre, -30, 2)[::direction]
    (geometry,) = fl.Curves([ring], "vortex", is_geographic=True).geometries()
    polygons = shapely.get_parts(area := shape(geometry))
    assert area.is_valid and area.within(shapely.box(-180, -90, 180, 90))
    assert [each.exterior.is_ccw for each in polygons] == [True] * parts
    assert area.area == pytest.approx(shapely.Polygon(ring).area)


def test_a_vortex_around_a_pole_is_a_cap():
    ring = np.column_stack([(np.degrees(TURN) + 33) % 360, np.full(len(TURN), -70.0)])
    ring[-1] = ring[0]
    (geometry,) = fl.Curves([ring], "vortex", is_geographic=True).geometries()
    assert shape(geometry).equals(shapely.box(-180, -90, 180, -70))


def test_curves_on_a_projection_are_saved_in_degrees(tmp_path):
    """UTM zone 33 has the meridian 15 E at an easting of 500 km, and the equator at 0."""
    axis = np.linspace(-3, 3, 41)
    data = steady(lambda x, y: np.array([-y, x]) * np.exp(-x * x - y * y), axis, axis)
    result = fl.gridded_ftle(data, 1, diagnostic="lavd")
    result = result.assign_coords(
        x=("x", axis + 500, {"units": "km"}), y=("y", axis, {"units": "km"})
    )
    result = result.drop_vars(["end_x", "end_y"]).assign_attrs(crs_wkt=pyproj.CRS(32633).to_wkt())
    fl.vortex_boundaries(result).save(tmp_path / "vortex.geojson")
    (feature,) = json.loads((tmp_path / "vortex.geojson").read_text())["features"]
    assert shape(feature["geometry"]).centroid.coords[0] == pytest.approx((15, 0), abs=1e-4)


@pytest.mark.parametrize("count", [0, 2])
def test_any_number_of_curves_in_every_format(count, tmp_path, capfd):
    curves = fl.Curves([circle(3 * k, 0, 1) for k in range(count)])
    curves.save(tmp_path / "c.geojson")
    assert len(json.loads((tmp_path / "c.geojson").read_text())["features"]) == count
    for name, reader in (("c.vtk", vtkDataSetReader()), ("c.vtu", vtkXMLUnstructuredGridReader())):
        curves.save(tmp_path / name)
        reader.SetFileName(str(tmp_path / name))
        reader.Update()
        assert reader.GetOutput().GetNumberOfCells() == 60 * count
    assert not capfd.readouterr().err  # That is where VTK complains.
