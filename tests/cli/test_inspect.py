"""`fem-lagrom inspect`, and the record of the reading in a result."""

import re
from dataclasses import fields

import meshio
import numpy as np
import pytest
from helpers import ROOT
from PIL import Image
from planted import plane
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.readers.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspect(*arguments):
    return CliRunner().invoke(app, ["inspect", *map(str, arguments)])


def write_run():
    """A quarter of it is land, one point dries out once, and the frame at hour 3 is missing."""
    hours = "time", [0, 1, 2, 4, 5], {"units": "hours since 2024-02-01"}
    data = plane().expand_dims(time=5).assign_coords(time=hours).copy(deep=True)
    for name in "uv":
        data[name][:, :, :6] = data[name][1, 10, 10] = np.nan
    data.to_netcdf("run.nc")


def test_it_prints_and_draws_what_a_result_records():
    write_run()
    text = " ".join(inspect("run.nc", "--start", "2024-02-01T02:00").output.split())
    assert "u (time: 5, y: 20, x: 24) m s-1" in text
    assert "Land 25% of the points" in text
    assert "1 of 480 points are missing or dry at times" in text
    assert "between 2024-02-01 02:00 and 2024-02-01 04:00" in text
    attributes = fl.gridded_ftle("run.nc", 1).attrs
    recorded = [value for key, value in attributes.items() if key.startswith("input_")]
    assert len(recorded) == 14
    assert all(value in text for value in recorded)

    pixels = np.asarray(Image.open("run_inspect.png").convert("RGB"))
    assert 0.1 < np.mean((pixels == (0xCD, 0xBF, 0x9F)).all(axis=-1)) < 0.25  # The land.
    assert inspect("run.nc").exit_code == 0  # Its own picture may be replaced.


def test_every_option_is_offered_and_documented():
    write_run()
    offered = set(re.findall(r"--[a-z-]+", inspect("run.nc").output))
    flags = {"--" + option.name.replace("_", "-") for option in fields(ReadOptions)}
    assert flags - offered == {"--connectivity", "--interpolation"}
    assert flags <= set(re.findall(r"`(--[a-z-]+)", (ROOT / "docs/files.md").read_text()))


def test_the_variables_are_listed_also_when_the_reading_fails():
    plane().rename(u="first", v="second").expand_dims(depth=2).to_netcdf("odd.nc")
    result = inspect("odd.nc")
    assert "second  (depth: 2, y: 20, x: 24)" in result.output
    assert "`velocity=" in str(result.exception)


def test_a_picture_of_the_users_is_kept():
    plane().to_netcdf("run.nc")
    Image.new("RGB", (2, 2)).save("run_inspect.png")
    assert "did not draw" in str(inspect("run.nc", "--overwrite").exception)
    assert "exists" in str(inspect("run.nc", "--out", "run_inspect.png").exception)
    assert Image.open("run_inspect.png").size == (2, 2)


def test_another_solvers_file():
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])], {"wind": points}).write("a.vtu")
    assert "'wind'" in inspect("a.vtu", "--out", "a.png").output
    assert Image.open("a.png").width > 500
    assert "'land' does not apply" in str(inspect("a.vtu", "--land", "zeros").exception)
