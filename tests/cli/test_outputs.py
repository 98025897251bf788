"""No command loses a file: not an input, not a rival's output, and not after a kill."""

import os
import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import meshio
import numpy as np
import pytest
import xarray as xr
from helpers import SAMPLES
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.cli.outputs import Output, claim_outputs
from fem_lagrom.core.storage.files import replacing
from fem_lagrom.transport.pictures import drawing

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.core.checks.TransportWarning")


def invoke(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def sink(times):
    axis = np.linspace(-1, 1, 9)
    grid = xr.Dataset(coords={"time": np.array(times, float), "y": axis, "x": axis})
    still = 0 * grid.time * grid.y * grid.x
    return grid.assign(u=still - 0.5 * grid.x, v=still - grid.y)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sink([0, 1]).to_netcdf("day0.nc")
    sink([2, 3]).to_netcdf("day1.nc")
    for name in ("link.nc", "side.png", "movie.gif"):
        os.symlink("day0.nc", name)
    Path("points.nc").write_text("x,y\n0.5,0.5\n")
    points = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]])
    meshio.Mesh(points, [("triangle", [[0, 1, 2]])], {"u": -points}).write("frame.vtu")
    Path("index.pvd").write_text(
        '<VTKFile type="Collection"><Collection><DataSet timestep="0" file="frame.vtu"/>'
        "</Collection></VTKFile>"
    )
    os.symlink(SAMPLES / "v1/model.h5", "model.h5")


@pytest.mark.parametrize(
    "line",
    [
        "ftle day*.nc --horizon 1 --out day1.nc",
        "ftle link.nc --horizon 1 --out day0.nc",
        "ftle day0.nc --horizon 1 --out new/../link.nc",
        "ftle day0.nc --horizon 1 --add 0.5*day[1].nc --out day1.nc",
        "ftle day0.nc --horizon 1 --out side.nc",
        "ftle day0.nc --horizon 1 --every 1 --out movie.nc",
        "ftle index.pvd --horizon 1 --out frame.vtu",
        "ftle index.pvd --horizon 1 --out new.nc --curves frame.vtu",
        "ftle day0.nc mask.nc --land mask --horizon 1 --out mask.nc",
        "ftle flow.zarr --horizon 1 --out flow.zarr/u/a.nc",
        "paths day*.nc --horizon 1 --at 0,0 --out day1.nc",
        "paths day0.nc --horizon 1 --points points.nc --out points.nc",
        "forecast day*.nc --horizon 1 --out day1.nc",
        "inspect day0.nc --out side.png",
        "predict model.h5 --until 1 --out model.h5",
    ],
)
def test_no_output_replaces_an_input(line):
    if "zarr" in line:
        sink([0, 1]).to_zarr("flow.zarr", consolidated=False)
    sink([0]).isel(time=0, drop=True).u.rename("mask").to_netcdf("mask.nc")
    before = contents()
    with pytest.raises(fl.InputError, match="is an input"):
        invoke(f"{line} --overwrite")
    assert contents() == before


@pytest.mark.parametrize("out", ["a.nc", "a.vtu"])
def test_two_commands_cannot_claim_one_output_or_its_picture(out):
    before = contents()
    with (
        claim_outputs([], [Output(Path("a.nc"))], False, [Path("a.png")]),
        pytest.raises(fl.InputError, match="Another command is running"),
    ):
        invoke(f"ftle day0.nc --horizon 1 --out {out} --overwrite")
    assert contents() == before


def test_a_file_that_appears_meanwhile_is_kept():
    with claim_outputs([], [Output(out := Path("a.nc"))], False) as claim:
        out.write_text("mine")
        with pytest.raises(fl.InputError, match="exists"):
            claim.write(out, lambda partial: partial.write_text("ours"))
    assert out.read_text() == "mine"


def test_only_the_same_command_replaces_what_an_interruption_left(monkeypatch):
    def interrupt(*_):
        raise SystemError

    line = "ftle day0.nc --horizon 1 --out a.nc --curves a.geojson"
    before = set(contents())
    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(drawing, "save_picture", interrupt)
        invoke(line)
    with monkeypatch.context() as patch, pytest.raises(fl.InputError, match="exists"):
        patch.setattr(sys, "orig_argv", ["python", "another", "command"])
        invoke(line)
    Path("a.geojson").write_text("mine")
    with pytest.raises(fl.InputError, match=r"a\.geojson' exists"):
        invoke(line)
    Path("a.geojson").unlink()
    invoke(line)
    assert set(contents()) - before == set(map(Path, ["a.nc", "a.geojson", "a.png"]))
    with pytest.raises(fl.InputError, match="exists"):
        invoke(line)


@contextmanager
def room_for(size):
    """Make larger writes fail, as they do on a full disk."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_is_named_as_the_cause():
    before = contents()
    large = sink(range(200))
    full = pytest.raises(OSError, match=r"too large: 'day0\.nc'")
    with full, room_for(50_000), replacing("day0.nc") as partial:
        large.to_netcdf(partial)
    invoke("predict model.h5 --until 1 --out run.csv")
    Path("run.csv").unlink()
    with pytest.raises(OSError, match=r"too large: 'run\.csv'"), room_for(50_000):
        invoke("predict model.h5 --until 1 --out run.csv")
    assert contents() == before
