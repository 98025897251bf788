"""The commands on a saved model that has inputs, outputs and a mesh, against closed forms."""

import csv

import firedrake as fd
import meshio
import numpy as np
import pytest
import xarray as xr
from firedrake import dx
from helpers import SAMPLES, command
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.readers.signal_tables import read_signals


class Bath(fl.Equation):
    """Under the heating 2 t, u = (x + 2 / k^2) exp(-k t) + 2 t / k - 2 / k^2."""

    parameters = {"k": 1.0}
    inputs = {"heating": 0.0}
    degree = 1

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def initial_state(self):
        return {"u": fd.SpatialCoordinate(self.mesh)[0]}

    def rhs(self, fields, tests):
        return (self.heating - self.k * fields.u) * tests.u * dx

    def outputs(self, fields):
        return {"=heat, J": fields.u * dx, "energy": fl.probe(fields.u, [0.25, 0.5])}

    def velocity(self, fields):
        x, y = fd.SpatialCoordinate(self.mesh)
        return self.k * self.heating * fd.as_vector([0.25 * (0.5 - x), 0.5 - y])


class Plate(fl.Equation):
    """The solution is u = x / k."""

    steady = True
    parameters = {"k": 1.0}
    degree = 1
    function_space = Bath.function_space

    def rhs(self, fields, tests):
        return (fd.SpatialCoordinate(self.mesh)[0] - self.k * fields.u) * tests.u * dx

    def outputs(self, fields):
        return {"heat": fields.u * dx}

    def velocity(self, fields):
        return fd.as_vector([-fields.u, 0])


def exact(x, t, k=2.0):
    return (x + 2 / k**2) * np.exp(-k * t) + 2 * t / k - 2 / k**2


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def columns(path):
    with path.open(encoding="utf-8") as stream:
        titles, *rows = csv.reader(stream)
    return dict(zip(titles, np.array(rows, float).T, strict=True))


@pytest.fixture(scope="module")
def bath(tmp_path_factory):
    """The arguments that give the model at k = 2, under the heating 2 t up to t = 1."""
    folder = tmp_path_factory.mktemp("bath")
    fine, coarse = (fd.UnitSquareMesh(n, n) for n in (4, 2))
    fl.coarsen(Bath(fine), coarse, tolerance=1e-9).save(folder / "bath.h5")
    table = "Logger 7\nTime (s);note;heating [W]\n0,0;cold;0,0\n0,5;;1,0\n1,0;warm;2,0\n"
    (folder / "heating.csv").write_text(table, "utf-16")
    return [folder / "bath.h5", "--set", "k=2", "--inputs", folder / "heating.csv"]


def test_predict_writes_outputs_fields_and_a_picture_without_firedrake(bath, tmp_path, environment):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    files = ["--out", tmp_path / "run.csv", "--fields", tmp_path / "run.vtkhdf"]
    result = command("predict", *bath, *files, env=environment | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "numba" in imported and not imported & {"firedrake", "petsc4py", "ufl"}
    table = columns(tmp_path / "run.csv")
    assert list(table)[:6] == ["t", "'=heat, J", "energy", "heating", "model_energy", "a1"]
    assert table["t"][-1] == 1
    assert table["'=heat, J"] == pytest.approx(exact(0.5, table["t"]), abs=1e-6)
    assert table["energy"] == pytest.approx(exact(0.25, table["t"]), abs=1e-6)
    assert (tmp_path / "run.png").stat().st_size > 5000

    reader = vtkHDFReader()
    reader.SetFileName(str(tmp_path / "run.vtkhdf"))
    reader.UpdateTimeStep(0.75)
    grid = reader.GetOutput()
    assert (reader.GetNumberOfSteps(), grid.GetNumberOfCells()) == (101, 8)
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T
    u, velocity = (vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("u", "velocity"))
    assert len(x) == 9 and u == pytest.approx(exact(x, 0.75), abs=1e-6)
    assert velocity[:, 1] == pytest.approx(3 * (0.5 - y))


def test_predict_refuses_before_it_loses_a_file_or_invents_an_input(bath, tmp_path):
    (tmp_path / "mine.png").write_text("A photograph")
    out = ["--out", tmp_path / "new.csv"]
    for arguments, message in [
        ([*bath, "--out", tmp_path / "mine.csv", "--overwrite"], "did not draw"),
        ([*bath, "--out", bath[-1], "--overwrite"], "is an input"),
        ([*bath, *out, "--until", 2], "ends at t = 1"),
        ([*bath, *out, "--set", "heating=1"], "leave out --inputs"),
        ([*bath, *out, "--fields", tmp_path / "a.pvd"], ".vtkhdf or .vtu"),
        ([bath[0], *out], "--until"),
        ([SAMPLES / "v3/model.h5", *out, "--fields", tmp_path / "a.vtu"], "with_fields"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            invoke("predict", *arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.png"]


def test_ftle_and_paths_take_a_saved_model(bath, tmp_path):
    series = ["--horizon", 0.5, "--every", 0.5, "--no-draw"]
    invoke("ftle", *bath, *series, "--out", tmp_path / "ftle.nc")
    ftle = xr.load_dataset(tmp_path / "ftle.nc").ftle.values
    assert ftle == pytest.approx(np.broadcast_to([[-0.25], [-0.75]], (2, 25)), abs=1e-5)
    invoke("paths", *bath, "--horizon", 1, "--at", "0.1,0.9", "--out", tmp_path / "paths.nc")
    end = xr.load_dataset(tmp_path / "paths.nc").y.values[0, -1]
    assert end == pytest.approx(0.5 + 0.4 * np.exp(-2), abs=1e-6)
    with pytest.raises(fl.InputError, match="past the data"):
        invoke("ftle", *bath, "--horizon", 2, "--out", tmp_path / "late.nc")
    with pytest.raises(fl.InputError, match="does not apply to a saved model"):
        fl.open_flow(bath[0], velocity="u")


def test_predict_and_the_flow_of_a_steady_model(tmp_path):
    model = tmp_path / "plate.h5"
    fl.reduce(Plate(fd.UnitSquareMesh(2, 2)), parameters={"k": (1, 4)}, progress=False).save(model)
    files = ["--out", tmp_path / "a.csv", "--fields", tmp_path / "a.vtu"]
    with pytest.raises(fl.InputError, match="steady"):
        invoke("predict", model, "--until", 1, *files)
    invoke("predict", model, "--set", "k=2", *files)
    table = columns(tmp_path / "a.csv")
    assert "t" not in table and table["heat"] == pytest.approx([0.25])
    fields = meshio.read(tmp_path / "a.vtu")
    assert fields.point_data["u"] == pytest.approx(fields.points[:, 0] / 2)
    flow = fl.ReducedModel.load(model).with_parameters(k=2).run().flow()
    back = fl.trajectories(flow, [[0.2, 0.5]], -1.0)
    assert back.x.values[0, -1] == pytest.approx(0.2 * np.exp(0.5))


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5\n2 3\n",
        "# t q\n0 1.5\n2 3\n",
        "T,q,t\n9,1.5,0\n9,3,2\n",
        "\ufeffQ (W)\tTIME\r\nW\ts\r\n1,5\t0\r\n\r\n# A note\r\n3\t2\r\n",
    ],
)
def test_a_table_of_inputs_is_read_as_it_was_saved(text, tmp_path):
    (tmp_path / "q.txt").write_text(text, "utf-8")
    signal = read_signals(tmp_path / "q.txt", ["q"])["q"]
    assert [*signal.points, *signal.values] == [0, 2, 1.5, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,flux\n0,1\n", "no column for q"),
        ("t,q,q\n0,1,2\n", "several columns"),
        ("hour,q\n0,1\n", "t or time"),
        ("t,q\n0,1,5\n", "3 cells"),
        ("t,q\n0,1\n1,\n", "Line 3"),
        ("t,q\n0,n/a\n1,2\n", "Line 2"),
        ("t,q\n1,1\n0,2\n", "back in time"),
        ("t,q\n", "no numbers"),
    ],
)
def test_an_unclear_table_of_inputs_is_refused(text, message, tmp_path):
    (tmp_path / "q.csv").write_text(text)
    with pytest.raises(fl.InputError, match=message):
        read_signals(tmp_path / "q.csv", ["q"])
