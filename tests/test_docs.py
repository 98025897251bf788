"""The manual's code and the demos run, from outside the checkout."""

import json
import math
import re
import runpy
import shlex
import sys

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT, command, rows

import fem_lagrom as fl
from fem_lagrom.study import case

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_page_on_steady_problems():
    names = {}
    exec("\n".join(blocks("docs/steady.md", "python")), names)
    assert names["result"].meets_tolerance
    assert names["run"].outputs["mean"] == pytest.approx(names["full"].outputs["mean"], rel=1e-3)
    assert names["means"].shape == (1000,)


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
    (code,) = blocks("README.md", "python")
    names = {}
    exec(code, names)
    assert names["result"].cause is None
    assert fl.ReducedModel.load("front.h5").limits.error < 0.01


def test_add_your_own_equation(tmp_path, environment):
    (code, reduction, *_), (settings,), (line,) = (
        blocks("docs/equations.md", kind) for kind in ("python", "toml", "sh")
    )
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


def test_a_residual_form_that_is_wrapped_gives_cole_and_hopfs_solution():
    names = {}
    exec("\n".join(blocks("docs/equations.md", "python")[2:4]), names)
    result = names["result"]
    state = result.basis.reconstruct(result.model.run([1.0]).coefficients[0])
    size = math.exp(-0.1 * math.pi**2)
    exact = 0.2 * math.pi * size * math.sin(math.pi / 4) / (2 + size * math.cos(math.pi / 4))
    point = names["fd"].PointEvaluator(names["mesh"], [[0.25]])
    assert point.evaluate(state) == pytest.approx([exact], rel=0.01)


# For each demo, patterns that find printed numbers, and the range in which each must lie.
CLAIMS = {
    "abc_flow": {r"differs by (\S+)": (0, 0.05)},  # From SciPy's solution.
    "bay": {r"(\S+) of the wind's work": (0.99, 1.01)},
    "bickley_jet": {r"(\d+) vortices": (6, 6)},  # As Rypina et al. found.
    "burgers": {r"relative error (\S+)": (0, 1e-3)},
    "calibration": {
        r"misfit is (\S+) times": (0.78, 1.22),  # Three deviations, for 93 measurements.
        r"(\S+) deviations off": (0, 3),
    },
    "cavity": {  # De Vahl Davis's values, to 2% on this coarse mesh.
        r"maxima (\S+) and": (0.98 * 16.178, 1.02 * 16.178),
        r"maxima \S+ and (\S+)": (0.98 * 19.617, 1.02 * 19.617),
    },
    "coherent_structures": {r"correlation of (\S+)": (0.995, 1)},
    "cylinder": {
        r"outflow is (\S+),": (0.41 - 1e-5, 0.41 + 1e-5),
        r"(\S+) times the full energy": (0.99, 1.01),
    },
    "data_forecast": {  # With the FTLE of the analytic double gyre.
        r"Inferred model: a correlation of (\S+)": (0.99, 1),
        r"Frozen flow: a correlation of (\S+)": (-1, 0.9),
    },
    "drifters": {  # The truth is the full model's. A frozen true flow scores about 0.5.
        r"true FTLE is (\S+)": (0.7, 1),
        r"spread is (\S+) times": (0.7, 1.4),
    },
    "four_gyre": {
        r"peaks at (\S+)": (0.7, 1.3),  # Sverdrup's 1; Munk's layer overshoots by up to 30%.
        r"(\S+) times the full model's energy": (0.98, 1.02),
    },
    "ocean_file": {r"(\d+) coherent eddies": (2, 4)},  # The file holds four.
    "reduce": {r"The error is (\S+)%": (0, 1), r"velocity is off by (\S+)%": (0, 1)},
}


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda path: path.stem)
def test_demo(demo, tmp_path, monkeypatch, capsys, environment):
    monkeypatch.setattr(sys, "argv", [str(demo), "--small"])
    monkeypatch.setattr("os.environ", environment)
    runpy.run_path(str(demo), run_name="__main__")
    printed = capsys.readouterr().out
    assert "nan" not in printed
    for claim, (least, most) in CLAIMS[demo.stem].items():
        numbers = [float(number) for number in re.findall(claim, printed)]
        assert numbers, printed
        assert all(least <= number <= most for number in numbers), printed
    assert (tmp_path / f"{demo.stem}.png").exists()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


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
        for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}#{anchor}"


def test_the_page_on_coarse_meshes(capsys):
    exec("\n".join(blocks("docs/coarse.md", "python")), {})
    assert float(capsys.readouterr().out) > 0.8


def test_the_spill_keeps_all_that_was_released(capsys):
    exec("\n".join(blocks("docs/full_model.md", "python")), {})
    assert float(capsys.readouterr().out) == pytest.approx(3.14159265**0.5, rel=1e-4)


def test_the_page_on_outputs():
    names = {}
    exec("\n".join(blocks("docs/outputs.md", "python")), names)
    assert names["heat"][-1] == pytest.approx(1.5, rel=0.01)
    assert not names["run"].doubts
    # With k = 1 the transient has gone by t = 2, and u = t + (1 - x)^2 / 2 - 1 / 6.
    assert names["sensors"][-1, -1] == pytest.approx(2 + 0.2**2 / 2 - 1 / 6, rel=0.01)
