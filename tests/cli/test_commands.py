import subprocess
import sys

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, SAMPLES, command
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.cli.wording import with_flags
from fem_lagrom.study.case import load_case

MODEL = SAMPLES / "v1/model.h5"
pytestmark = pytest.mark.filterwarnings("ignore:At .* particles left")


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_bad_input_exits_with_2_and_one_line(tmp_path, environment):
    result = command(
        "study", "burgers", "--out", tmp_path / "out", "--set", "models.basis=l2", env=environment
    )
    assert result.returncode == 2
    assert len(result.stderr.splitlines()) == 1
    assert "models.bases" in result.stderr
    assert not (tmp_path / "out").exists()


def test_init_prints_a_case_that_loads(tmp_path):
    (tmp_path / "case.toml").write_text(text := invoke("init", "four-gyre-quick").stdout)
    assert "# " in text
    assert (
        load_case(str(tmp_path / "case.toml")).model_dump()
        == load_case("four-gyre-quick").model_dump()
    )


def test_doctor():
    result = invoke("doctor")
    assert (result.exit_code, result.stdout.count("ok  ")) == (0, 9)


def test_doctor_says_what_works_without_firedrake(monkeypatch):
    monkeypatch.setattr("fem_lagrom.cli.doctor.find_spec", lambda name: None)
    result = invoke("doctor")
    assert result.exit_code == 0
    assert "FAILED" not in result.stdout
    assert "saved models run" in result.stdout


def test_predict_needs_no_firedrake(tmp_path, environment):
    out = tmp_path / "run.h5"
    arguments = ["predict", MODEL, "--until", 0.4, "--out", out, "--set", "reynolds=5e1"]
    result = command(*arguments, env=environment | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    assert "numba" in result.stderr
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert not imported & {"firedrake", "petsc4py", "ufl"}
    model = fl.ReducedModel.load(MODEL).with_parameters(reynolds=50)
    with h5py.File(out) as file:
        assert np.array_equal(
            file["coefficients"], model.solve(model.initial, file["t"]).coefficients
        )
    with pytest.raises(fl.InputError, match="--overwrite"):
        invoke(*arguments)


def test_predict_writes_tables_and_checks_its_input(tmp_path):
    for name in ("run.csv", "run.npz"):
        invoke("predict", MODEL, "--until", 0.3, "--every", 0.1, "--out", tmp_path / name)
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert table["t"] == pytest.approx([0.1, 0.2, 0.3])
    assert np.array_equal(table["energy"], np.load(tmp_path / "run.npz")["energy"])
    for extra, message in [
        ("--set=reynold=1", "'reynolds'"),
        ("--set=rossby=0", "positive"),
        ("--until=0", "later"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            invoke("predict", MODEL, "--until=1", "--out", tmp_path / "new.h5", extra)


def test_ftle_of_netcdf_and_of_a_checkpoint_file(tmp_path):
    grid = xr.Dataset(coords={"x": np.linspace(-1, 1, 9), "y": np.linspace(1, -1, 7)})
    grid.assign(u=-0.5 * grid.x + 0 * grid.y, v=-grid.y + 0 * grid.x).to_netcdf(
        tmp_path / "grid.nc"
    )
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1), name="u")
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        for k, time in enumerate(np.linspace(0, 2, 21)):
            velocity.interpolate(fd.Constant(time) * fd.as_vector([-0.5 * x, -y]))
            file.save_function(velocity, idx=k, timestepping_info={"time": time})
    for source in ("grid.nc", "mesh.h5"):
        for suffix in (".nc", ".vtu"):
            out = tmp_path / f"from-{source[:4]}{suffix}"
            invoke("ftle", tmp_path / source, "--horizon", 1, "--start", 0.5, "--out", out)
            values = (
                xr.load_dataset(out).ftle.values
                if suffix == ".nc"
                else meshio.read(out).point_data["ftle"]
            )
            assert values == pytest.approx(-0.5, abs=1e-6)
            assert out.with_suffix(".png").stat().st_size > 5000
        assert np.ptp(fl.LagrangianField(out.with_suffix(".nc")).surface.points, axis=0).min() >= 1
    with pytest.raises(fl.InputError, match="past the data"):
        invoke("ftle", tmp_path / "mesh.h5", "--horizon", -3, "--out", tmp_path / "x.nc")


def test_killed_studies_end_as_an_uninterrupted_one_does(environment):
    line = [sys.executable, ROOT / "benchmarks/kills.py", "3"]
    result = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=1500)
    assert "3 kills" in result.stdout, result.stderr
    assert result.returncode == 0


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Raise `every`.", "Raise --every."),
        ('`time_unit="days since 2020-01-01"`', "--time-unit 'days since 2020-01-01'"),
        ('`select={"depth": 0}` or `resolution=2`', "--select depth=0 or --refine 2"),
        ('`velocity=("u", "v")`, `land=NAME`', "--velocity u,v, --land NAME"),
        ("`escaped`, `members=3` and `files`", "`escaped`, `members=3` and `files`"),
    ],
)
def test_a_command_names_its_own_flags_in_place_of_arguments(python, shell):
    assert with_flags(python, "ftle") == shell


def test_a_table_marks_a_run_that_has_doubts(tmp_path):
    model = SAMPLES / "v3/model.h5"
    last = fl.ReducedModel.load(model).limits.span[1]
    invoke("predict", model, "--until", last, "--out", tmp_path / "within.csv")
    with pytest.warns(fl.LimitWarning):
        invoke("predict", model, "--until", 2 * last, "--out", tmp_path / "beyond.csv")
    within = np.genfromtxt(tmp_path / "within.csv", delimiter=",", names=True)
    beyond = np.genfromtxt(tmp_path / "beyond.csv", delimiter=",", names=True)
    assert beyond.dtype.names == (*within.dtype.names, "untrusted")
    assert beyond["untrusted"].all()
