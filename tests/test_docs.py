"""The manual's code and the demos run, from outside the checkout."""

import json
import re
import runpy
import shlex
import sys

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, command, rows

import fem_lagrom as fl
from fem_lagrom.study import case

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_tutorial():
    names = {}
    exec("\n".join(blocks("docs/tutorial.md", "python")), names)
    assert names["run"].energy == pytest.approx(names["snapshots"].energy, rel=0.1)


def test_the_page_on_snapshots():
    names = {}
    exec("\n".join(blocks("docs/snapshots.md", "python")), names)
    assert names["basis"].coefficients.shape == (200, 6)
    assert names["basis"].error_bound < 1e-4


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
def test_the_page_on_flows():
    names = {}
    exec("\n".join(blocks("docs/flows.md", "python")), names)
    assert names["paths"].sizes == {"trajectory": 2, "obs": 61}
    assert not names["paths"].reason.any()
    assert names["floating"].lon[0, -1] > names["paths"].lon[0, 40]  # The wind blows to the east.
    assert len(names["lagrangian"]) == 4


def test_the_notebook_forecasts_better_than_the_frozen_flow():
    names = {}
    for cell in json.loads((ROOT / "demos/forecast.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["skill"][1] > names["skill"][2]


def test_the_readme_example_meets_its_tolerance():
    (code,), names = blocks("README.md", "python"), {}
    exec(code, names)
    assert names["result"].cause is None
    assert fl.ReducedModel.load("front.h5").limits.error < 0.01


def test_add_your_own_equation(tmp_path, environment):
    (code, reduction), (settings,), (line,) = (
        blocks("docs/equations.md", kind) for kind in ("python", "toml", "sh")
    )
    assert (code + settings + line).count("\n") < 40
    (tmp_path / "plankton.py").write_text(code)
    (tmp_path / "plankton.toml").write_text(settings)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        exec(reduction, {})
    assert fl.ReducedModel.load("model.h5").limits.error < 0.01
    result = command(*shlex.split(line)[1:], env=environment)
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "plankton/report.html").exists()
    table = rows(tmp_path / "plankton")
    assert {row["basis"] for row in table} == {"l2", "lambda", "alpha"}
    assert float(table[1]["c_error"]) < 1e-5
    assert float(table[1]["ftle_error"]) < 1e-20  # This velocity does not depend on the state.


CLAIMS = {
    "abc_flow": {r"differs by (\S+)": lambda gap: gap < 0.05},
    "bickley_jet": {r"(\d+) vortices": lambda count: count == 6},
    "ocean_file": {r"(\d+) coherent eddies": lambda count: count >= 2},
    "burgers": {r"relative error (\S+)": lambda error: error < 1e-3},
    "four_gyre": {r"mean energy (\S+)": lambda energy: 10 < energy < 1e5},
}


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda path: path.stem)
def test_demo(demo, tmp_path, monkeypatch, capsys, environment):
    monkeypatch.setattr(sys, "argv", [str(demo), "--small"])
    monkeypatch.setattr("os.environ", environment)
    runpy.run_path(str(demo), run_name="__main__")
    printed = capsys.readouterr().out
    assert "nan" not in printed
    for claim, check in CLAIMS.get(demo.stem, {}).items():
        numbers = [float(number) for number in re.findall(claim, printed)]
        assert numbers
        assert all(map(check, numbers)), printed
    assert demo.stem in CLAIMS or any(tmp_path.rglob("*.png")) or any(tmp_path.rglob("*.html"))


def test_the_core_demo_is_short():
    assert len((ROOT / "demos/four_gyre.py").read_text().splitlines()) < 30


def test_every_name_key_and_link_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("api.md", "cases.md"))
    for name in fl.__all__:
        assert f"`{name}" in api
        assert getattr(fl, name).__doc__
    for section, kind in case.sections().items():
        for key in kind.model_fields:
            assert f"`{section}.{key}`" in keys
    for demo in (ROOT / "demos").glob("*.py"):
        assert f"images/{demo.stem}.png" in (ROOT / "docs/gallery.md").read_text()
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_page_on_coarse_meshes(capsys):
    exec("\n".join(blocks("docs/coarse.md", "python")), {})
    assert float(capsys.readouterr().out) > 0.8


def test_the_spill_keeps_all_that_was_released(capsys):
    exec("\n".join(blocks("docs/full_model.md", "python")), {})
    assert float(capsys.readouterr().out) == pytest.approx(3.14159265**0.5, rel=1e-4)
