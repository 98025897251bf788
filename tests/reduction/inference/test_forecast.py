"""`fem-lagrom forecast`, a study with no equation, and the calibration of probabilities."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import rows, study
from typer.testing import CliRunner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.reduction.inference.history import History
from fem_lagrom.transport.skill.probability import (
    RidgeCalibration,
    RidgeOutcome,
    reliability,
    worst_bin,
)

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")


def gyres(amplitudes, times):
    """Two steady gyres, plus two more modes with these amplitudes (times, 2)."""
    x, y = np.linspace(0, 2, 41), np.linspace(0, 1, 21)[:, None]
    u = v = 0
    for k, a in zip((1, 0.5, 1.5), (np.ones(len(times)), *amplitudes.T), strict=True):
        u = u - a[:, None, None] * 0.3 * np.sin(k * np.pi * x) * np.cos(np.pi * y)
        v = v + a[:, None, None] * 0.3 * k * np.cos(k * np.pi * x) * np.sin(np.pi * y)
    dims = ("time", "y", "x")
    return xr.Dataset(
        {"u": (dims, u, {"units": "m/s"}), "v": (dims, v, {"units": "m/s"})},
        {
            "time": ("time", times, {"units": "s"}),
            "y": ("y", y[:, 0], {"units": "m"}),
            "x": ("x", x, {"units": "m"}),
        },
    )


@pytest.fixture(scope="module")
def swaying():
    times = 0.5 * np.arange(100)
    return gyres(0.5 * np.column_stack([np.sin(0.7 * times), np.cos(0.7 * times)]), times)


def forecast(data, folder, *flags):
    data.to_netcdf(folder / "data.nc")
    arguments = ["forecast", folder / "data.nc", "--out", folder / "out.nc", *flags]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return xr.load_dataset(folder / "out.nc"), result.stdout + " ".join(
        str(w.message) for w in caught
    )


@pytest.mark.parametrize("horizon", [4, -4])
def test_the_forecast_is_the_ftle_of_the_frames_that_were_withheld(swaying, horizon, tmp_path):
    flags = ["--horizon", horizon, "--horizons", 2, "--members", 2, "--hindcasts", 3]
    flags += ["--steps", 50, "--velocity-out", tmp_path / "u.nc"]
    result, said = forecast(
        swaying.isel(time=slice(80)), tmp_path, *flags, "--curves", tmp_path / "r.geojson"
    )
    assert result.time.values == pytest.approx(39.5 + np.array([0, 4]) + 4 * (horizon < 0))
    for k, start in enumerate(result.time.values):
        truth = fl.FTLE(horizon, steps=50).compute(fl.open_flow(swaying), start)
        assert result.ftle[k].values == pytest.approx(truth.ftle.values, abs=5e-3)
    paths = [
        fl.trajectories(fl.open_flow(source), [0.4, 0.3], 8, 39.5)
        for source in (tmp_path / "u.nc", swaying)
    ]
    assert paths[0].x.values == pytest.approx(paths[1].x.values, abs=5e-3)
    chances, is_ridge = result.ridge_probability.values, result.ridge.values == 1
    assert chances[is_ridge].mean() > 0.6 > 0.1 > chances[~is_ridge].mean()
    ours, frozen, _ = json.loads(result.attrs["forecast_skill"])[:3]
    assert ours["anomaly_correlation"] > 0.99 > 0.8 > frozen["anomaly_correlation"]
    assert "beat both the frozen flow and the mean flow" in said
    assert "altimetry" in said
    assert "are untested, since no higher bin" in said  # Three hindcasts have too few ridges.
    assert json.loads((tmp_path / "r.geojson").read_text())["features"]
    assert (tmp_path / "out.png").exists()


def test_a_hole_that_comes_and_goes_flags_its_seeds(swaying, tmp_path):
    data = swaying.isel(time=slice(60)).rename(x="lon", y="lat") * 1e-3
    data["lon"].attrs = {"units": "degrees_east"}
    data["lat"].attrs = {"units": "degrees_north"}
    data["u"].attrs = data["v"].attrs = {"units": "m/s"}
    is_hole = (abs(data.lon - 0.5) < 0.12) & (abs(data.lat - 0.5) < 0.12)
    flags = ["--horizon", 2, "--members", 2, "--hindcasts", 2, "--velocity-out", tmp_path / "u.nc"]
    result = forecast(data.where(~is_hole | (data.time % 3.5 != 0)), tmp_path, *flags)[0]
    is_far = (abs(data.lon - 1.4) < 0.4) & (abs(data.lat - 0.5) < 0.4)
    assert (result.reason == 4).where(is_hole, True).all()
    assert not result.escaped.where(is_far, 0).any()
    ours = json.loads(result.attrs["forecast_skill"])[0]  # The truth has the same holes.
    assert ours["flagged_share"] < 0.01
    assert ours["anomaly_correlation"] > 0.99
    velocity = xr.load_dataset(tmp_path / "u.nc")
    assert (velocity.u.isnull() == is_hole).all()
    truth = 1e-3 * swaying.v.isel(time=slice(59, 64)).values
    assert np.nanmax(np.abs(velocity.v.values - truth)) < 0.01 * np.abs(truth).max()
    assert fl.open_flow(tmp_path / "u.nc").span == (29.5, 31.5)


def test_the_velocity_on_a_solvers_mesh_is_read_back(tmp_path):
    points = np.array([(0.0, 0), (1, 0), (1, 1), (0, 1), (0.4, 0.5)])
    cells = [(k, (k + 1) % 4, 4) for k in range(4)]
    times = np.arange(4.0)
    velocity = np.random.default_rng(0).normal(size=(4, 5, 2))
    np.savez(tmp_path / "run.npz", points=points, cells=cells, t=times, u=velocity)
    history = History(fl.open_flow(tmp_path / "run.npz"), fl.FTLE(1.0), times)
    history.velocity(history.run).to_netcdf(tmp_path / "u.nc")
    flow = fl.open_flow(tmp_path / "u.nc")
    assert flow.velocity(flow.release(points), 2.0) == pytest.approx(velocity[2])


def test_noise_after_a_long_gap_gets_no_claim_of_skill(tmp_path):
    times = np.append(np.arange(10.0), 500 + np.arange(60))
    data = gyres(0.3 * np.random.default_rng(0).normal(size=(70, 2)), times)
    result, said = forecast(data, tmp_path, "--horizon", 4, "--members", 2, "--hindcasts", 8)
    assert "no skill at a lead of 4 s" in said
    assert "beat both" not in said
    assert "only from the 60 frames after it" in said
    assert "in 8 hindcasts" in said
    assert result.ftle.dims == ("y", "x")


@pytest.mark.parametrize(
    ("frames", "flags", "message"),
    [
        (20, ["--horizon", 5], "too short"),
        (1, ["--horizon", 5], "has 1 frame "),
        (40, ["--horizon", 0], "must not be zero"),
        (40, ["--horizon", 1, "--members", 1], "`members` must be"),
        (40, ["--horizon", 1, "--members", 10**7], "limit"),
    ],
)
def test_bad_requests_are_refused(swaying, frames, flags, message, tmp_path):
    with pytest.raises(fl.InputError, match=message):
        forecast(swaying.isel(time=slice(frames)), tmp_path, *flags)


def test_a_case_with_data_and_no_equation_infers_its_models(swaying, tmp_path):
    swaying.isel(x=slice(None, None, 2), y=slice(None, None, 2)).to_netcdf(tmp_path / "data.nc")
    case = tmp_path / "case.toml"
    case.write_text(
        'data = {file = "data.nc"}\nftle = {horizon = 3, steps = 10, resolution = 1}\n'
        'models = {r = 3, regimes = "predictive"}\nforecast = {starts = 3, horizons = 1}\n'
    )
    (row,) = study(case, tmp_path / "out")
    assert float(row["forecast_skill"]) > 0.999
    scores = {
        r["forecast"]: r["anomaly_correlation"] for r in rows(tmp_path / "out", "forecasts.csv")
    }
    assert float(scores["model"]) > 0.99 > float(scores["frozen flow"])
    model = fl.ReducedModel.load(tmp_path / "out/models/predictive-l2-none-r3.h5")
    assert model.closure["form"] == "linear"
    assert study(case, tmp_path / "out") == [row]
    with pytest.raises(fl.InputError, match=r"leave out models\.closures"):
        study(case, tmp_path / "out", "closures=regression")


def test_calibration_mends_an_overconfident_ensemble():
    generator = np.random.default_rng(0)

    def hindcast():
        scores = generator.random(20_000) ** 3
        return RidgeOutcome(scores, generator.random(len(scores)) < 0.05 + 0.6 * scores)

    def worst_gap(table):
        row = worst_bin(table)
        return abs(row["probability"] - row["frequency"])

    fitted, scored = hindcast(), hindcast()
    assert worst_gap(reliability(scored.scores, scored.had_ridge)) > 0.25
    assert worst_gap(RidgeCalibration([fitted]).reliability([scored])) < 0.05


def test_hindcasts_without_a_ridge_give_no_even_chance_of_one():
    calibration = RidgeCalibration([RidgeOutcome(np.zeros(1000), np.zeros(1000, bool))])
    assert calibration(np.array([0.0, 0.02])).max() < 0.01
