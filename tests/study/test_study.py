import fcntl
import shutil

import firedrake as fd
import numpy as np
import pytest
from helpers import SAMPLES, distance, gentle_ocean, rows, shared_mesh, study, without_timings
from PIL import Image

import fem_lagrom as fl
from fem_lagrom.meshes import basin
from fem_lagrom.study.folder import full_runs

TINY = SAMPLES / "tiny.toml"
numbers_only = pytest.mark.numbers_only


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study(TINY, folder, "title==<b>$\\x$ 1+1", "movie=true", "paper=true", "alpha=100,'auto'")
    return folder


@pytest.fixture(scope="module")
def snapshots(out):
    return fl.Snapshots.load(out / "snapshots.h5", gentle_ocean(basin(3, 6)))


def test_the_tables_agree_with_the_api(out, snapshots):
    table = rows(out)
    equation = snapshots.equation
    training = snapshots.until(0.3)  # The predictive model must have seen no more than this.
    basis = fl.POD(fl.AlphaProduct(100)).fit(training, 2)
    model = fl.galerkin(equation, basis, step=0.002)
    run = model.solve(model.initial, snapshots.times)

    def psi_error(state):
        return distance(equation.fields(state).psi, equation.fields(snapshots.mean()).psi) ** 2

    flow, ftle = fl.ReducedFlow(equation, basis, run), fl.FTLE(0.05, steps=4)
    mean_ftle = fl.Snapshots(
        [ftle.compute(flow, t) for t in snapshots.times], snapshots.times
    ).mean()
    lost = [distance(basis.reconstruct(basis.project(state)), state) ** 2 for state in snapshots]
    level = fd.Constant(fd.assemble(snapshots.mean() * fd.dx) / 2)  # The basin's area is 2.
    expected = {
        "psi_error": psi_error(basis.reconstruct(run.coefficients.mean(axis=0))),
        "ftle_error": fd.assemble((mean_ftle - snapshots.mean_ftle()) ** 2 * fd.dx),
        "mean_energy": run.energy.mean(),
        "energy_std": run.energy.std(),
        "projection_error": sum(lost) / sum(fd.norm(state - level) ** 2 for state in snapshots),
    }
    row = table[2]
    labels = [row[k] for k in ("regime", "basis", "alpha", "closure", "r", "status")]
    assert labels == ["predictive", "alpha", "100", "none", "2", "ok"]
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected, rel=1e-6)
    assert float(rows(out, "yardsticks.csv")[0]["psi_error"]) == pytest.approx(
        psi_error(training.mean())
    )
    assert table[0]["alpha"] == ""
    assert table[-1]["alpha_choice"] == "auto"
    assert len(list((out / "models").iterdir())) == len(table) == 6


def test_the_means_are_sampled_on_a_grid(out, snapshots):
    equation = snapshots.equation
    means = np.load(out / "means.npz")
    point = fd.PointEvaluator(equation.mesh, [[means["x"][30], means["y"][200]]])
    assert means["psi"][30, 200] == pytest.approx(
        point.evaluate(equation.fields(snapshots.mean()).psi)[0]
    )
    assert means["ftle"].shape == (129, 257)
    assert np.isfinite(means["ftle"]).all()


def test_the_movie_has_a_frame_for_each_snapshot(out):
    assert Image.open(out / "ftle.gif").n_frames == 17


def test_the_page_stands_alone_and_the_users_text_stays_text(out):
    page = (out / "report.html").read_text()
    assert "<h1>=&lt;b&gt;$\\x$ 1+1</h1>" in page
    assert "<b>" not in page
    assert page.count("<img") == page.count('src="data:') > 10
    assert rows(out)[0]["title"] == "'=<b>$\\x$ 1+1"


@numbers_only
def test_reuse_and_refusal(tmp_path, monkeypatch):
    first = study(TINY, tmp_path)
    stored = (tmp_path / "snapshots.h5").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(full_runs, "record_run", lambda *_, **__: pytest.fail("Nothing was reused"))
        assert study(TINY, tmp_path) == first
        changed = study(
            TINY,
            tmp_path,
            "r=3",
            "alpha=7",
            "closures=eddy-viscosity",
            "ensemble=4",
            "subgrid_ftle=true",
        )
    assert [(row["r"], row["closure"], row["members"]) for row in changed] == [
        ("3", "eddy-viscosity", "4")
    ] * 2
    assert (
        float(changed[0]["psi_error_low"])
        < float(changed[0]["psi_error"])
        < float(changed[0]["psi_error_high"])
    )
    assert float(changed[0]["ftle_subgrid_error"]) > 0
    for setting, named in [
        ("reynolds=21", "reynolds"),
        ("mesh.arguments.nx=4", "mesh"),
        ("seed=1", "seed"),
    ]:
        with pytest.raises(fl.InputError, match=f"{named}.*--overwrite"):
            study(TINY, tmp_path, setting)
    assert (tmp_path / "snapshots.h5").read_bytes() == stored
    (tmp_path / "notes.txt").write_text("mine")
    assert (
        study(TINY, tmp_path, "reynolds=21", overwrite=True)[0]["psi_error"]
        != first[0]["psi_error"]
    )
    assert (tmp_path / "notes.txt").exists()


@numbers_only
def test_a_held_or_foreign_folder_is_refused(tmp_path):
    with (tmp_path / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(fl.InputError, match="Another study is running"):
            study(TINY, tmp_path)
    (tmp_path / "errors.csv").write_text("mine")
    with pytest.raises(fl.InputError, match=r"holds errors\.csv"):
        study(TINY, tmp_path)


@numbers_only
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    from fem_lagrom.simulation import restart

    expected, usage, calls = study(TINY, tmp_path / "whole"), shutil.disk_usage, iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr(restart, "_INTERVAL", 0.0)
        patch.setattr(
            shutil, "disk_usage", lambda p: usage(p)._replace(free=10**9 * (next(calls) < 8))
        )
        with pytest.raises(OSError, match="No space"):
            study(TINY, tmp_path / "cut")
    assert any((tmp_path / "cut/restart").iterdir())
    assert without_timings(study(TINY, tmp_path / "cut")) == without_timings(expected)


@numbers_only
def test_a_changed_helper_of_the_users_form_is_noticed(tmp_path):
    (tmp_path / "case.toml").write_text(
        TINY.read_text().replace("QuasiGeostrophic", "mine.py:Mine")
    )
    (tmp_path / "wind_helper.py").write_text("STRENGTH = 1.0\n")
    (tmp_path / "mine.py").write_text(
        "import wind_helper\nfrom fem_lagrom.forms import QuasiGeostrophic\n"
        "class Mine(QuasiGeostrophic):\n"
        "    def forcing(self): return wind_helper.STRENGTH * super().forcing()\n"
    )
    study(tmp_path / "case.toml", tmp_path / "out")
    (tmp_path / "wind_helper.py").write_text("STRENGTH = 1.1\n")
    with pytest.raises(fl.InputError, match="its form"):
        study(tmp_path / "case.toml", tmp_path / "out")
    (tmp_path / "wind_helper.py").write_text("")
    with pytest.raises(fl.InputError, match=r"Line 4 of .*mine\.py.*STRENGTH"):
        study(tmp_path / "case.toml", tmp_path / "out")


def test_blow_up_is_a_result(tmp_path):
    table = study(
        TINY,
        tmp_path,
        "rossby=0.001",
        "stop=3",
        "models.step=1",
        "tolerance=1e-3",
        "bases=l2",
        "r=6",
    )
    assert [table[0][key] for key in ("status", "psi_error", "speedup")] == ["blew-up", "", ""]
    assert 0.1 < float(table[0]["blow_up_time"]) <= 3
    assert "no model survived" in (tmp_path / "report.html").read_text()


@numbers_only
def test_a_model_with_the_wrong_energy_is_flagged_and_the_verdict_says_so_first(tmp_path):
    """One half of the rod grows and the other decays. A single mode misses most of the growth."""
    (tmp_path / "rod.py").write_text(
        "from firedrake import *\nimport fem_lagrom as fl\n"
        "class Rod(fl.Equation):\n"
        "    def function_space(self): return FunctionSpace(self.mesh, 'DG', 0)\n"
        "    def initial_state(self): return {'u': 1.0}\n"
        "    def rhs(self, f, v): return (4 * self.mesh.coordinates[0] - 2) * f.u * v.u * dx\n"
    )
    (tmp_path / "case.toml").write_text(
        'equation = {name = "rod.py:Rod"}\nmesh = {builder = "interval", arguments = {cells = 2}}\n'
        'snapshots = {stop = 2, count = 41}\nmodels = {regimes = "predictive", train_until = 0.2}\n'
    )
    poor, good = (fl.run_study(tmp_path / "case.toml", tmp_path / "out", r=r) for r in (1, 2))
    (row,) = poor.tables["errors"]
    assert row["status"] == "ok"
    assert "times the true one" in row["flag"]
    assert poor.findings[0].startswith("No model is of use")
    assert good.tables["errors"][0]["flag"] is None
    assert good.findings[0].startswith("For long runs, use 2 modes of the l2 basis")


@numbers_only
def test_a_periodic_run_that_a_model_follows_is_not_said_to_have_sampling_noise(tmp_path):
    (tmp_path / "rod.py").write_text(
        "from firedrake import *\nimport fem_lagrom as fl\n"
        "class Rod(fl.Equation):\n"
        "    def function_space(self): return FunctionSpace(self.mesh, 'DG', 0)\n"
        "    def rhs(self, f, v): return (1 + 9 * sin(9 * self.t) - f.u) * v.u * dx\n"
    )
    (tmp_path / "case.toml").write_text(
        'equation = {name = "rod.py:Rod"}\nmesh = {builder = "interval", arguments = {cells = 2}}\n'
        'snapshots = {stop = 6, count = 121}\nmodels = {regimes = "predictive", r = 1}\n'
    )
    study = fl.run_study(tmp_path / "case.toml", tmp_path / "out")
    assert study.findings[0].startswith("For long runs, use")
    assert not any("second full run" in line for line in study.findings)


@numbers_only
def test_a_study_of_the_users_own_data(ocean, tmp_path):
    picks = [0, 1, 2, 4, 6, 9, 12, 16]
    with fd.CheckpointFile(str(tmp_path / "own.h5"), "w") as file:
        for index, k in enumerate(picks):
            when = {"time": ocean[1].times[k]}
            file.save_function(ocean[1][k], idx=index, name="omega", timestepping_info=when)
            mine = fd.Function(ocean[1].space).interpolate(ocean[1].ftle[k])
            file.save_function(mine, idx=index, name="mine", timestepping_info=when)
    (tmp_path / "case.toml").write_text(
        'equation = {name = "QuasiGeostrophic", degree = 2}\n'
        "parameters = {reynolds = 20, rossby = 0.02}\n"
        'data = {file = "own.h5", state = "omega", ftle = "mine"}\n'
        'models = {bases = ["l2", "alpha"], r = 8, regimes = "reconstructive"}\n'
    )
    for row in study(tmp_path / "case.toml", tmp_path / "out"):
        assert float(row["psi_error"]) < 1e-3
        assert row["speedup"] == row["ftle_error"] == ""


@numbers_only
@pytest.mark.parametrize(
    ("case", "settings", "column"),
    [
        ("burgers", ["stop=0.4", "count=21", "horizon=-0.05", "start=0.1"], "u_error"),
        ("cavity", ["mesh.arguments.cells=2", "stop=0.2", "count=21"], "temperature_error"),
        ("cylinder", ["start=0.02", "stop=0.07", "count=11", "horizon=0.01", "steps=2"], "u_error"),
    ],
)
def test_built_in_cases(case, settings, column, tmp_path):
    table = study(case, tmp_path, *settings, "r=2,6", "regimes=reconstructive")
    assert {row["status"] for row in table} == {"ok"}
    assert float(table[1][column]) < float(table[0][column])


@numbers_only
def test_the_north_sea_rescaled(tmp_path):
    mesh = f"mesh={{file='{shared_mesh('north_sea.msh')}', width=1}}"
    settings = [
        "degree=1",
        "scheme=imex",
        "snapshots.step=0.0005",
        "start=0.005",
        "stop=0.02",
        "count=4",
    ]
    settings += [
        "horizon=0.002",
        "r=2",
        "regimes=reconstructive",
        "models.step=1e-5",
        "perturbation=0",
    ]
    assert {row["status"] for row in study(TINY, tmp_path, mesh, *settings)} == {"ok"}
    assert 0.1 < np.isnan(np.load(tmp_path / "means.npz")["psi"]).mean() < 0.9
