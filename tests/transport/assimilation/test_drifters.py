"""Drifters in a periodic flow whose closed form is known: a pattern that travels along x."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import SAMPLES
from oceans import invoke
from scipy.integrate import solve_ivp

import fem_lagrom as fl

SPEED = 0.3
NOISE = 0.002
INTERVAL = 0.1
END = 3.0
WAVES = 2 * np.pi * np.array([(1, 0), (0, 1), (1, 1), (1, -1)])


class Pattern(fl.Equation):
    """The streamfunction obeys psi_t + speed psi_x = 0, and the velocity is its curl."""

    state = ("psi",)
    parameters = {"speed": SPEED}
    degree = 3

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def rhs(self, fields, tests):
        return -self.speed * fields.psi.dx(0) * tests.psi * dx

    def velocity(self, fields):
        return fd.as_vector([fields.psi.dx(1), -fields.psi.dx(0)])

    def energy(self, fields):
        return inner(grad(fields.psi), grad(fields.psi)) * dx

    def outputs(self, fields):
        return {"gauge": fl.probe(fields.psi, [0.3, 0.6])}


def amplitudes(count, seed):
    return 0.03 * np.random.default_rng(seed).normal(size=(count, len(WAVES), 2)) @ [1, 1j]


TRUE = amplitudes(1, 0)[0]


def phases(points, time):
    return np.exp(1j * (points - [SPEED * time, 0]) @ WAVES.T)


def true_velocity(points, time):
    return (1j * TRUE * phases(points, time)).real @ WAVES @ [[0, -1], [1, 0]]


def table_of(times_of_drifters, seed=1):
    """Return rows of an identifier, a time and a noisy position, which is wrapped into the box."""
    generator = np.random.default_rng(seed)
    rows = []
    for number, times in enumerate(times_of_drifters):
        path = solve_ivp(
            lambda t, x: true_velocity(x, t),
            times[[0, -1]],
            generator.uniform(size=2),
            t_eval=times,
            rtol=1e-7,
        )
        fixes = generator.normal(path.y.T, NOISE) % 1
        rows.append(np.column_stack([np.full(len(times), number), times, fixes]))
    return np.concatenate(rows)


def irregular_times(count):
    """Each drifter has its own start, end and interval, and loses a fifth of its fixes."""
    generator = np.random.default_rng(2)
    for _ in range(count):
        first, last = generator.uniform([0, 0.8 * END], [0.3 * END, 1.2 * END])
        times = np.arange(first, min(last, END), INTERVAL * generator.uniform(0.7, 1.3))
        yield times[generator.uniform(size=len(times)) > 0.2]


TIMES = np.linspace(0, END, round(END / INTERVAL) + 1)
REGULAR = table_of([TIMES] * 20)
IRREGULAR = table_of(irregular_times(30))
POINTS = np.random.default_rng(3).uniform(size=(300, 2))


@pytest.fixture(scope="module")
def model():
    meshes = (fd.PeriodicUnitSquareMesh(cells, cells) for cells in (12, 6))
    return fl.coarsen(Pattern(next(meshes)), next(meshes)).model


@pytest.fixture(scope="module")
def prior(model):
    points = np.random.default_rng(4).uniform(size=(3000, 2))
    modes = model.fields.sample("psi", points, np.eye(model.rank), model.parameters)
    return np.linalg.lstsq(modes.T, (phases(points, 0) @ amplitudes(40, 5).T).real)[0].T


@pytest.fixture(scope="module")
def analysis(model, prior):
    return fl.assimilate(model, drifters=IRREGULAR, noise=NOISE, prior=prior)


def velocity_error(run, time):
    flow = run.flow()
    truth = true_velocity(POINTS, time)
    return np.linalg.norm(flow.velocity(flow.release(POINTS), time) - truth) / np.linalg.norm(truth)


def test_irregular_tracks_across_a_periodic_seam_give_the_flow(analysis):
    assert not analysis.doubts
    assert analysis.rejected == 0
    assert analysis.checks.used.sum() == len(IRREGULAR) - 30  # A first fix only starts a track.
    assert 0.7 < analysis.spread_over_error < 1.4
    best, *members = analysis.forecast(until=END + 0.5)
    assert len(members) == analysis.members.shape[1]
    errors = [velocity_error(run, END + 0.5) for run in members]
    assert velocity_error(best, END + 0.5) < min(errors)
    assert "free run" in str(analysis)


def test_a_model_that_is_taken_as_perfect_gives_the_closed_form(model, prior):
    analysis = fl.assimilate(model, drifters=IRREGULAR, noise=NOISE, prior=prior, model_noise=0)
    assert velocity_error(analysis.forecast(until=4, members=1)[0], END + 0.5) < 0.05
    recent = analysis.checks.recent
    assert recent.errors < 0.01 * min(recent.free_errors, recent.climate_errors)


def test_a_perfect_model_is_not_given_noise_that_it_does_not_need(model, prior):
    truth = model.solve(prior[0], np.linspace(0, END, 121))
    tracks = fl.trajectories(truth.flow(), POINTS[:20], END, every=INTERVAL, steps=240)
    generator = np.random.default_rng(9)
    for name in "xy":
        tracks[name].values[:] = generator.normal(tracks[name].values, NOISE)
    climate = [model.solve(state, [0, 1]).coefficients for state in prior[1:]]
    given = {"drifters": tracks, "noise": NOISE, "prior": np.concatenate(climate)}
    ours = fl.assimilate(model, **given)
    noisy = fl.assimilate(model, **given, model_noise=0.05)
    errors = [np.linalg.norm(each.mean[-1] - truth.coefficients[-1]) for each in (ours, noisy)]
    assert errors[0] < errors[1] / 2
    assert not ours.doubts


@pytest.mark.parametrize("speed", [0.5 * SPEED, 2 * SPEED])
def test_a_wrong_equation_is_doubted_though_the_next_fixes_are_forecast_well(model, prior, speed):
    wrong = model.with_parameters(speed=speed)
    analysis = fl.assimilate(wrong, drifters=REGULAR, noise=NOISE, prior=prior)
    (doubt,) = analysis.doubts
    assert "an error that lasts" in doubt


def test_a_wave_that_the_prior_lacks_is_doubted(model):
    points = np.random.default_rng(4).uniform(size=(3000, 2))
    modes = model.fields.sample("psi", points, np.eye(model.rank), model.parameters)
    waves = phases(points, 0) @ (amplitudes(40, 5) * [1, 1, 1, 0]).T
    prior = np.linalg.lstsq(modes.T, waves.real)[0].T
    assert fl.assimilate(model, drifters=REGULAR, noise=NOISE, prior=prior).doubts


def test_budgets_find_the_speed_with_the_default_noise(model, prior):
    given = {"prior": prior, "noise": NOISE, "parameters": {"speed": (0.1, 0.6)}}
    errors = []
    for seed, guess in enumerate([1.3, 0.7] * 2, 1):
        tracks = table_of([TIMES] * 20, seed)
        found = fl.assimilate(model.with_parameters(speed=guess * SPEED), drifters=tracks, **given)
        errors.append(abs(found.parameters["speed"][-1] - SPEED))
        assert errors[-1] < 3 * found.parameter_spreads["speed"][-1]
        assert not found.doubts
    assert np.mean(errors) < 0.02 * SPEED


def test_wild_fixes_are_rejected_and_counted(model, prior):
    table = REGULAR.copy()
    wild = [45, 200, 330, 464]  # The last of them ends a track.
    table[wild, 2] += 0.3
    analysis = fl.assimilate(model, drifters=table, noise=NOISE, prior=prior)
    assert analysis.times.tolist() == TIMES.tolist()
    assert analysis.rejected == len(wild)
    found = analysis.reports.fixes.points[analysis.reports.is_wild_fix]
    assert sorted(found.tolist()) == sorted(table[wild, 2:].tolist())
    clean = fl.assimilate(model, drifters=REGULAR, noise=NOISE, prior=prior)
    assert (np.abs(analysis.mean - clean.mean) < clean.members.std(axis=1)).mean() > 0.9


def test_times_that_differ_by_round_off_are_no_harm(model, prior):
    table = REGULAR[(REGULAR[:, 1] == 0) | (REGULAR[:, 1] > 0.25)] + [0, 1, 0, 0]
    table[0, 1] = np.nextafter(1, 0)
    assert not fl.assimilate(model, drifters=table, noise=NOISE, prior=prior).doubts


def test_tracks_of_another_flow_mark_the_result_and_its_forecasts(model, prior):
    table = REGULAR.copy()
    steps = np.random.default_rng(6).normal(0, 0.03, (20, len(TIMES), 2))
    table[:, 2:] = (POINTS[:20, None] + steps.cumsum(axis=1)).reshape(-1, 2)
    analysis = fl.assimilate(model, drifters=table, noise=NOISE, prior=prior)
    assert "Untrusted: The filter has lost the flow" in str(analysis)
    with pytest.warns(fl.LimitWarning, match="lost the flow"):
        runs = analysis.forecast(until=4, members=2)
    assert all("lost the flow" in run.doubts[0] for run in runs)


def test_drifters_and_a_sensor_find_the_speed(model, prior):
    times = np.linspace(0.02, END, 45)
    values = [(TRUE @ phases(np.array([0.3, 0.6]), time)).real for time in times]
    analysis = fl.assimilate(
        model.with_parameters(speed=1.3 * SPEED),
        drifters=REGULAR,
        sensors={"gauge": (times, np.random.default_rng(7).normal(values, 1e-3))},
        noise={"drifters": NOISE, "gauge": 1e-3},
        prior=prior,
        parameters={"speed": (0.1, 0.6)},
        model_noise=0,
    )
    assert analysis.checks.used.sum(axis=0).tolist() == [len(REGULAR) - 20, len(times)]
    assert analysis.parameters["speed"][-1] == pytest.approx(SPEED, rel=0.02)


def test_a_saved_analysis_goes_on_as_if_it_had_never_stopped(model, prior, tmp_path):
    table = REGULAR[np.random.default_rng(8).uniform(size=len(REGULAR)) > 0.2]
    whole = fl.assimilate(model, drifters=table, noise=NOISE, prior=prior)
    first = fl.assimilate(model, drifters=table[table[:, 1] < 1.55], noise=NOISE, prior=prior)
    model.save(tmp_path / "model.h5")
    first.save(tmp_path / "first.h5")
    np.savetxt(tmp_path / "tracks.csv", table, "%s", ",", header="buoy_id,t,x,y", comments="")
    script = """
import sys
import fem_lagrom as fl
analysis = fl.Analysis.load("first.h5", fl.ReducedModel.load("model.h5"))
analysis.update(drifters="tracks.csv").save("whole.h5")
assert "firedrake" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    resumed = fl.Analysis.load(tmp_path / "whole.h5", model)
    assert resumed.members == pytest.approx(whole.members, abs=1e-7)
    assert str(resumed) == str(whole)
    assert resumed.update(drifters=table) is resumed


def test_a_drifter_keeps_its_track_as_a_whole_number_and_late_reports_are_counted(model, prior):
    early = REGULAR[(REGULAR[:, 1] < 0.35) & (REGULAR[:, 0] < 19)]
    first = fl.assimilate(model, drifters=early, noise=NOISE, prior=prior)
    rows = [(int(number), *rest) for number, *rest in REGULAR[REGULAR[:, 1] < 0.55]]
    with pytest.warns(UserWarning, match="4 new reports are from before"):
        later = first.update(drifters=rows)
    assert later.checks.used.sum() == 19 * 5 + 1


def test_the_ftle_of_a_model_that_is_twice_too_fast_is_doubted(model, prior):
    wrong = model.with_parameters(speed=2 * SPEED)
    analysis = fl.assimilate(wrong, drifters=REGULAR, noise=NOISE, prior=prior)
    with pytest.warns(fl.LimitWarning, match="no skill"):
        forecast = analysis.forecast_ftle(fl.FTLE(1.5, resolution=3), members=2, hindcasts=3)
    assert "no skill" in forecast.attrs["doubts"]


def true_ftle(points, start, horizon):
    corners = points[:, None] + 1e-4 * np.array([[0, 0], [1, 0], [0, 1]])
    ends = solve_ivp(
        lambda t, x: true_velocity(x.reshape(-1, 2), t).ravel(),
        [start, start + horizon],
        corners.ravel(),
        rtol=1e-9,
    ).y[:, -1]
    ends = ends.reshape(-1, 3, 2)
    return np.log(np.linalg.norm((ends[:, 1:] - ends[:, :1]) / 1e-4, 2, axis=(1, 2))) / horizon


def test_the_command_goes_on_from_its_analysis_and_forecasts_the_ftle(
    model, prior, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    model.save("model.h5")
    fl.Trajectory(model, np.arange(len(prior), dtype=float), prior).save("prior.h5")
    line = "assimilate model.h5 --drifters tracks.csv --horizon 0.5 --analysis state.h5 "
    line += "--resolution 6 --members 4 --hindcasts 4 --prior prior.h5"

    def command(rows, options):
        np.savetxt("tracks.csv", rows, "%s", ",", header="id,time,x,y", comments="")
        return invoke(*f"{line} {options}".split())

    with pytest.warns(fl.LimitWarning, match="too short for hindcasts"):
        command(REGULAR[REGULAR[:, 1] < 0.65], f"--noise {NOISE} --out early.nc")
    assert "unchecked" in fl.LagrangianField("early.nc").doubts[0]
    with pytest.raises(fl.InputError, match="began with another --noise"):
        command(REGULAR, "--noise 1 --out late.nc")
    printed = command(REGULAR, "--out late.nc --curves ridges.geojson").output
    assert f"{len(TIMES)} analyses on [0, 3]" in printed

    field = fl.LagrangianField("late.nc")
    truth = true_ftle(field.points, END, 0.5)
    assert not field.doubts
    assert np.linalg.norm(field.values - truth) < 0.1 * np.linalg.norm(truth)
    chances = field.to_dataset()["ridge_probability"].values
    assert truth[chances > 0.5].mean() > np.quantile(truth, 0.7)
    assert (tmp_path / "late.png").exists()


def test_an_analysis_of_version_1_opens_and_goes_on():
    model = fl.ReducedModel.load(SAMPLES / "analysis-v1/model.h5")
    stored = fl.Analysis.load(SAMPLES / "analysis-v1/analysis.h5", model)
    assert stored.times.tolist() == TIMES[:11].tolist()
    assert stored.checks.used.sum(axis=0).tolist() == [100, 6]
    assert stored.ranges == {"speed": (0.1, 0.6)}
    later = stored.update(drifters=REGULAR[(REGULAR[:, 0] < 10) & (REGULAR[:, 1] < 1.25)])
    assert later.checks.used.sum(axis=0).tolist() == [120, 6]  # The drifters kept their tracks.
    (doubt,) = later.doubts  # Its 3 x 3 cells are too few for this flow.
    assert "speed wanders" in doubt


def test_every_form_of_tracks_gives_the_same_analysis(model, prior, tmp_path):
    run = model.solve(prior[0], [0, 0.5])
    paths = fl.trajectories(run.flow(), POINTS[:8], start=[0, 0.13] * 4, end=0.5, every=0.1)
    paths.to_netcdf(tmp_path / "paths.nc")
    columns = paths.to_dataframe().reset_index()[["trajectory", "time", "x", "y"]]
    forms = paths, tmp_path / "paths.nc", columns, columns.to_numpy()
    first, *others = (fl.assimilate(model, drifters=f, noise=NOISE, prior=prior) for f in forms)
    assert all(each.mean == pytest.approx(first.mean, abs=1e-9) for each in others)


@pytest.mark.parametrize(
    ("drifters", "message"),
    [
        (REGULAR[:, 1:], "columns id, time, x, y"),
        ([("a", "2024-01-01", 0.5, 0.5), ("a", "2024-01-02", 0.5, 0.6)], "has no calendar"),
        (np.vstack([REGULAR, REGULAR[3]]), "reports twice at t = 0.3"),
        (REGULAR[:: len(TIMES)], "No drifter has two fixes"),
        ({"time": [0, 1], "x": [0, 0], "y": [0, 0]}, "tells the drifters apart"),
        ({"id": [0, 0], "x": [0, 0], "y": [0, 0]}, "have no times"),
        ({"id": [0, 0], "time": [0, 1], "lon": [0, 0], "lat": [0, 0]}, "no column for x"),
        ({"id": [0, 0], "time": [0, 1], "x": [0, "east"], "y": [0, 0]}, "where a number"),
    ],
)
def test_bad_tracks_are_refused(model, drifters, message):
    with pytest.raises(fl.InputError, match=message):
        fl.assimilate(model, drifters=drifters, noise=NOISE)
