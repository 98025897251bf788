"""The scores of single fields, `run_study`, and the report in a real browser."""

import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import SAMPLES, distance, rows
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

import fem_lagrom as fl
from fem_lagrom.meshes import basin
from fem_lagrom.transport.skill.probability import reliability

TINY = SAMPLES / "tiny.toml"
SETTINGS = {
    "r": np.array([2, 8]),
    "projections": ("l2", "energy"),
    "title": "<i>Ocean</i>",
    "ftle": {"resolution": 6},
    "forecast": {"starts": 2, "horizons": 2},
    "coarse": {"arguments": {"nx": 2, "ny": 4}},
    "extra": {
        "basis": "energy",
        "r": 6,
        "closure": "regression",
        "refine": 2,
        "forecast_only": True,
    },
}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return fl.run_study(TINY, tmp_path_factory.mktemp("study"), **SETTINGS)


def test_the_scores_agree_with_the_api(done):
    snapshots, ftle = done.snapshots, fl.FTLE(0.05, steps=4, resolution=6)
    model, basis = done.models["predictive-l2-energy-none-r2"], done.bases["predictive-l2"]
    climate = snapshots.until(0.3).mean_ftle().dat.data_ro
    scores = {"model": [], "frozen flow": []}
    for k in (9, 16):  # The first and the last snapshot after training.
        start = snapshots.times[k]
        run = model.solve(basis[:2].project(snapshots[k]), [start])
        flows = fl.ReducedFlow(snapshots.equation, basis, run), snapshots[k : k + 1].flow()
        for name, flow in zip(scores, flows, strict=True):
            fields = ftle.compute(flow, start).dat.data_ro, snapshots.ftle.values[k]
            scores[name].append(np.corrcoef(fields - climate)[0, 1])
    table = [row for row in done.tables["forecasts"] if row["lead"] == 0.05]
    (own,) = (r for r in table if (r["basis"], r["projection"], r["r"]) == ("l2", "energy", 2))
    for row in (own, table[0]):
        assert row["anomaly_correlation"] == pytest.approx(
            np.mean(scores[row["forecast"]]), abs=1e-5
        )
    misses = {r["r"]: r["median_miss"] for r in table if r["forecast"] == "projected truth"}
    assert misses[8] < misses[6] < misses[2] / 5
    assert [row["projection"] for row in rows(done.report.parent)][:4] == [
        "l2",
        "l2",
        "energy",
        "energy",
    ]
    assert all(row["refine"] == 1 for row in done.tables["errors"])


def test_a_coarse_mesh_is_scored_like_any_model(done):
    snapshots, name = done.snapshots, "predictive-coarse-p2-none-r45"
    coarse = fl.coarsen(snapshots.equation, basin(2, 4), tolerance=1e-2)
    run = coarse.model.solve(coarse.basis.project(snapshots[0]), snapshots.times)
    pairs = list(zip(map(coarse.basis.reconstruct, run.coefficients), snapshots, strict=True))

    def level(field):
        return fd.Constant(fd.assemble(field * fd.dx) / 2)  # The basin's area is 2.

    variation = sum(fd.norm(s - level(snapshots.mean())) ** 2 for s in snapshots)
    error = sum(distance(*pair) ** 2 for pair in pairs) / variation
    row = done.tables["errors"][-1]
    assert (row["basis"], row["degree"], row["r"]) == ("coarse", 2, 45)
    assert row["state_error"] == pytest.approx(error**0.5, rel=1e-4)
    psi = snapshots.equation.fields(snapshots.mean()).psi
    size = fd.norm(psi - level(psi))
    assert row["psi_relative_error"] == pytest.approx(row["psi_error"] ** 0.5 / size)
    stored = fl.ReducedModel.load(done.report.parent / f"models/{name}.h5")
    assert stored.initial == pytest.approx(done.bases[name].project(snapshots[0]))
    costs = {row["model"]: row for row in done.tables["costs"]}
    assert costs.keys() == done.models.keys()
    assert all(row["seconds"] > 0 for row in costs.values())


def test_a_second_call_reuses_everything_and_shows_its_findings(done, capsys):
    again = fl.run_study(TINY, done.report.parent, **SETTINGS)
    assert again.tables == done.tables
    assert "Forecasts:" not in capsys.readouterr().err
    assert done.findings[0] in repr(again)
    assert again._repr_html_().count("<li>") == len(done.findings)


@pytest.mark.numbers_only
def test_with_no_predictive_regime_the_starts_follow_the_run_and_nothing_is_said_of_chaos(tmp_path):
    small = {"mesh": {"arguments": {"cells": 8}}, "count": 21, "r": 4, "regimes": "reconstructive"}
    burgers = fl.run_study("burgers", tmp_path, **small)
    assert len(burgers.tables["forecasts"]) == 3 * 5
    assert all(row["ridge_distance"] is None for row in burgers.tables["forecasts"])
    assert not any("second full run" in line for line in burgers.findings)


def test_reliability_tells_calibrated_odds_from_overconfident_ones():
    generator = np.random.default_rng(0)
    odds = generator.integers(9, size=100_000) / 8
    happened = generator.random(len(odds)) < odds
    for row in reliability(odds, happened):
        assert row["frequency"] == pytest.approx(row["probability"], abs=0.02)
    assert row["brier_skill"] == pytest.approx(odds.var() / 0.25, abs=0.01)
    assert reliability(np.rint(odds), happened)[-1]["frequency"] < 0.85


@pytest.fixture
def browser(environment):
    geckodriver = shutil.which("geckodriver")
    assert geckodriver, "Run the tests with ./run test, which installs a browser."
    options = webdriver.FirefoxOptions()
    options.add_argument("--headless")
    options.set_preference("network.dns.disabled", True)
    options.enable_bidi = True
    # Firefox from conda-forge does not look for GTK in its own environment.
    libraries = {"LD_LIBRARY_PATH": str(Path(geckodriver).parents[1] / "lib")}
    service = webdriver.FirefoxService(geckodriver, env=environment | libraries)
    with webdriver.Firefox(options, service) as driver:
        yield driver


@pytest.mark.parametrize("size", [(1280, 720), (375, 667)], ids=["laptop", "phone"])
def test_the_report_in_a_browser(done, browser, size):
    logged = []
    browser.script.add_javascript_error_handler(logged.append)
    browser.script.add_console_message_handler(logged.append)
    screen = {"width": size[0], "height": size[1]}
    browser.browsing_context.set_viewport(browser.current_window_handle, viewport=screen)
    browser.get(done.report.as_uri())

    def shown(selector):
        return [
            each for each in browser.find_elements("css selector", selector) if each.is_displayed()
        ]

    assert browser.execute_script("return innerWidth") == size[0]
    assert shown("h1")[0].text == "<i>Ocean</i>"
    (verdict,) = shown("#verdict")
    assert verdict.rect["y"] + verdict.rect["height"] < size[1]
    assert browser.execute_script("return document.documentElement.scrollWidth") <= size[0]
    assert len(shown(".frame svg")) == 3
    assert len(shown("#verdict li")) == 3
    assert size[0] < 500 or shown("#cost")[0].rect["y"] < size[1] / 2
    assert shown("#paper")[0].rect["y"] < 2 * size[1]

    webdriver.ActionChains(browser).send_keys(Keys.TAB, Keys.ARROW_RIGHT).perform()
    assert "lead 0.1" in shown("#when")[0].text
    assert [frame.get_attribute("data-text") for frame in shown(".frame")] == [
        shown("#when")[0].text
    ]

    Select(shown("#pick-family")[0]).select_by_value("alpha = 100")
    shown("#pick-r")[0].send_keys("2")
    (model,) = shown(".model")
    assert [model.get_attribute(f"data-{key}") for key in ("family", "r")] == ["alpha = 100", "2"]
    assert logged == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
