"""Inputs: signals that an equation names, and that its models can change."""

import subprocess
import sys
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner

import fem_lagrom as fl
from fem_lagrom.cli import commands

TIMES = np.linspace(0, 2, 41)
PULSE = fl.Table([0, 0.31, 0.31, 0.93, 1.6], [0.5, 0.5, 2.8, 2.0, 0.2])


class Rod(fl.Equation):
    """Heat enters an insulated rod at x = 0."""

    parameters = {"k": 0.3}
    inputs = {"flux": fl.Table([0, 2], [1, 1])}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def rhs(self, fields, tests):
        return -self.k * inner(grad(fields.u), grad(tests.u)) * dx + self.flux * tests.u * ds(1)

    def outputs(self, fields):
        return {
            "heat": fields.u * dx,
            "sensor": fl.probe(fields.u, [0.8]),
            "power": self.flux * fields.u * ds(1),
        }


class Reactor(Rod):
    """Inputs stand in Dirichlet data, beside the state, and inside a nonlinear term."""

    inputs = {"flux": 1.0, "rate": fl.Table([0, 2], [0.5, 1.5])}

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, self.flux, 1)]

    def rhs(self, fields, tests):
        loss = self.rate * fields.u + fd.sin(self.rate * fields.u)
        return -(self.k * inner(grad(fields.u), grad(tests.u)) + loss * tests.u) * dx


def exact_rod(k, flux, x, times):
    """Return the heat and the temperature at x, from the cosine series and Duhamel's principle."""
    waves = np.pi * np.arange(1, 400)
    rates = k * waves**2
    stops = np.union1d(times, flux.points[flux.points < times[-1]])
    heat = [0.0]
    modes = [np.zeros(len(waves))]
    for h, before, after in zip(np.diff(stops), flux(stops[:-1]), flux(stops[1:]), strict=True):
        gain = -np.expm1(-rates * h) / rates
        ramp = (1 - gain / h) / rates
        heat.append(heat[-1] + h * (before + after) / 2)
        modes.append(modes[-1] * np.exp(-rates * h) + before * gain + (after - before) * ramp)
    rows = np.searchsorted(stops, times)
    return np.array(heat)[rows], (heat + 2 * np.array(modes) @ np.cos(waves * x))[rows]


def gap(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def rod_mesh():
    return fd.UnitIntervalMesh(16)


@pytest.fixture(scope="module")
def mesh():
    return rod_mesh()


@pytest.fixture(scope="module")
def rod(mesh):
    ranges = {"parameters": {"k": (0.1, 1)}, "inputs": {"flux": (0, 3)}}
    return fl.reduce(Rod(mesh), TIMES, progress=False, **ranges)


def test_the_full_model_follows_each_signal_and_its_runs_remember_it(mesh, tmp_path):
    equation = Rod(mesh, flux=PULSE)
    model = fl.FullOrderModel(equation)
    run = model.run(TIMES)
    with pytest.raises(KeyError, match="Did you mean 'heat'"):
        run.outputs["Heat"]
    equation.flux = 2
    assert equation.parameters == {"k": 0.3}
    np.testing.assert_allclose(model.run(TIMES).outputs["heat"], 2 * TIMES, atol=1e-8)

    run.save(tmp_path / "run.h5")
    heat, sensor = exact_rod(0.3, PULSE, 0.8, TIMES)
    power = PULSE(TIMES) * exact_rod(0.3, PULSE, 0.0, TIMES)[1]
    for each in (run, fl.Snapshots.load(tmp_path / "run.h5", equation)):
        assert gap(each.outputs["heat"], heat) < 1e-5
        assert gap(each.outputs["sensor"], sensor) < 1e-4
        assert gap(each.outputs["power"], power) < 5e-3
    refined = model.refined(run[4:9], 2)
    assert gap(refined.outputs["heat"], exact_rod(0.3, PULSE, 0, [0, *refined.times])[0][1:]) < 1e-5


def test_a_reduced_model_is_right_under_a_signal_that_it_never_saw(rod, tmp_path):
    assert rod.meets_tolerance and "flux in [0, 3]" in repr(rod)
    heat, sensor = exact_rod(0.47, PULSE, 0.8, TIMES)
    with warnings.catch_warnings(action="error"):
        run = rod.model.with_inputs(flux=PULSE).with_parameters(k=0.47).run(TIMES)
        other_order = rod.model.with_parameters(k=0.47).with_inputs(flux=PULSE).run(TIMES)
    assert gap(run.outputs["heat"], heat) < 0.01 and gap(run.outputs["sensor"], sensor) < 0.01
    assert gap(other_order.coefficients, run.coefficients) < 1e-10

    run.save(tmp_path / "run.h5")
    loaded = fl.Trajectory.load(tmp_path / "run.h5", rod.model)
    np.testing.assert_array_equal(loaded.outputs["power"], run.outputs["power"])


ASKING = """
import sys, warnings
sys.modules.update(dict.fromkeys(["firedrake", "ufl", "petsc4py", "mpi4py"]))  # They cannot load.
warnings.simplefilter("error", UserWarning)
import numpy as np
import fem_lagrom as fl

times = np.linspace(0, 2, 41)
table = fl.Table([0, 0.31, 0.31, 0.93, 1.6], [0.5, 0.5, 2.8, 2.0, 0.2])
model = fl.ReducedModel.load("rod.h5")
run = model.with_inputs(flux=table).with_parameters(k=0.47).run(times)
sweep = model.sweep({"k": np.linspace(0.1, 1, 12)}, times)
samples = run.sample("u", [[0.25], [0.5]])
np.savez("answers", run=run.outputs["sensor"], u=samples, **sweep)
"""


def test_a_saved_model_answers_questions_without_firedrake(rod, tmp_path, environment):
    rod.save(tmp_path / "rod.h5")
    subprocess.run([sys.executable, "-c", ASKING], cwd=tmp_path, env=environment, check=True)
    answers = np.load(tmp_path / "answers.npz")
    assert gap(answers["run"], exact_rod(0.47, PULSE, 0.8, TIMES)[1]) < 0.01
    for x, values in zip((0.25, 0.5), answers["u"].T, strict=True):
        assert gap(values, exact_rod(0.47, PULSE, x, TIMES)[1]) < 0.01
    for k, heat, far in zip(
        np.linspace(0.1, 1, 12), answers["heat"], answers["sensor"], strict=True
    ):
        assert gap(heat, TIMES) < 0.01
        assert gap(far, exact_rod(k, Rod.inputs["flux"], 0.8, TIMES)[1]) < 0.01


def test_a_linear_model_is_as_accurate_under_a_very_weak_signal(rod):
    weak = fl.Table(PULSE.points, 1e-4 * PULSE.values)
    sensor = rod.model.with_inputs(flux=weak).run(TIMES).outputs["sensor"]
    assert gap(sensor, exact_rod(0.3, weak, 0.8, TIMES)[1]) < 0.01


def test_a_nonlinear_model_doubts_a_signal_that_stays_very_weak(mesh, rod):
    class Cooled(Rod):
        def rhs(self, fields, tests):
            return super().rhs(fields, tests) - fields.u**2 * tests.u * dx

    model = fl.reduce(Cooled(mesh), TIMES, inputs={"flux": (0, 3)}, budget=3, progress=False).model
    with warnings.catch_warnings(action="error"):
        rod.model.with_inputs(flux=0.01).run(TIMES)  # It is linear.
        for flux in (0, 0.1, fl.Table([0, 0.2], [1, 0.01])):
            model.with_inputs(flux=flux).run(TIMES[20:])
        run = None
        for end in TIMES[1:]:  # A controller begins weakly, and later idles.
            run = model.with_inputs(flux=end if end < 0.5 else 0.01).run([end], after=run)

    weak = model.with_inputs(flux=0.05)
    with pytest.warns(fl.LimitWarning, match="below a tenth"):
        assert weak.run(TIMES).doubts and all(weak.sweep({"k": [0.3] * 8}, TIMES).doubts)
        run = None
        for end in TIMES[1:20]:
            run = weak.run([end], after=run)
    assert run.doubts
    assert not model.with_inputs(flux=2).run([2], after=run).doubts


def test_a_case_gives_the_range_of_an_input(tmp_path):
    (tmp_path / "rod.toml").write_text(
        f"equation.name = '{Path(__file__)}:Rod'\n"
        f"mesh.builder = '{Path(__file__)}:rod_mesh'\n"
        "snapshots = {start = 0.5, stop = 2, count = 31}\n"
        "reduce = {inputs = {flux = [0, 3]}, budget = 4}\n"
    )
    commands.reduce(str(tmp_path / "rod.toml"), tmp_path / "rod.h5")
    run = fl.ReducedModel.load(tmp_path / "rod.h5").with_inputs(flux=PULSE).run(TIMES)
    assert not run.doubts  # It starts at 0, though the case's times begin later.
    assert gap(run.outputs["sensor"], exact_rod(0.3, PULSE, 0.8, TIMES)[1]) < 0.01


def test_a_multiplier_follows_the_new_signal(mesh):
    class Supplied(Rod):
        """The multiplier w = u + flux acts on nothing, so it is found only at the output times."""

        state = ("u", "w")
        multipliers = ("w",)

        def function_space(self):
            return super().function_space() * super().function_space()

        def rhs(self, fields, tests):
            return super().rhs(fields, tests) + (fields.u + self.flux - fields.w) * tests.w * dx

        def outputs(self, fields):
            return {"total": fields.w * dx}

    model = fl.reduce(
        Supplied(mesh), TIMES, inputs={"flux": (0, 3)}, budget=3, progress=False
    ).model
    model.run(TIMES)
    total = model.with_inputs(flux=PULSE).run(TIMES).outputs["total"]
    assert gap(total, exact_rod(0.3, PULSE, 0, TIMES)[0] + PULSE(TIMES)) < 0.01


def test_steps_land_on_a_brief_pulse_of_a_new_signal(rod):
    brief = fl.Table([0.512, 0.512, 0.5121, 0.5121], [0, 0.01, 0.01, 0])
    quiet, kicked = (rod.model.with_inputs(flux=f).run(TIMES).outputs["heat"] for f in (0, brief))
    assert kicked[-1] - quiet[-1] == pytest.approx(1e-6, rel=0.02)


FINE = np.linspace(0, 2, 2001)


@pytest.mark.parametrize(
    ("signal", "doubt"),
    [
        (3.5, "flux = 3.5 is outside the range"),
        (fl.Table([0, 1, 2], [1, -0.2, 1]), "flux = -0.2 is outside the range"),
        (fl.Table(FINE, 1.5 + np.sin(200 * FINE)), "flux varies faster"),
    ],
)
def test_a_signal_beyond_training_is_doubted_after_saving_too(rod, tmp_path, signal, doubt):
    rod.model.save(tmp_path / "rod.h5")
    with pytest.warns(fl.LimitWarning, match=doubt):
        model = fl.ReducedModel.load(tmp_path / "rod.h5").with_inputs(flux=signal)
    with pytest.warns(fl.LimitWarning, match=doubt):
        assert doubt in model.run(TIMES).doubts[0]


def test_short_runs_that_follow_each_other_equal_one_long_run(rod):
    model = rod.model.with_parameters(k=0.8)
    levels = np.random.default_rng(0).uniform(0.5, 2.5, len(TIMES) - 1)
    run = None
    for level, end in zip(levels, TIMES[1:], strict=True):
        stepped = model.with_inputs(flux=level)
        run = stepped.run([end], after=run)
    stairs = fl.Table(np.repeat(TIMES, 2)[1:-1], np.repeat(levels, 2))
    whole = model.with_inputs(flux=stairs).run(TIMES)
    assert not run.doubts and not whole.doubts
    assert gap(run.coefficients[-1], whole.coefficients[-1]) < 1e-6
    assert stepped.runnable.dynamics.polynomial is model.runnable.dynamics.polynomial


def test_short_runs_that_switch_too_often_are_doubted_from_then_on(rod):
    run = rod.model.with_inputs(flux=0).run([0.002])
    with pytest.warns(fl.LimitWarning, match="varies faster"):
        for k in range(2, 6):
            run = rod.model.with_inputs(flux=3 * (k % 2)).run([0.002 * k], after=run)
        for end in (0.5, 1.0):
            run = rod.model.with_inputs(flux=1).run([end], after=run)
    assert "varies faster" in run.doubts[0]


@pytest.fixture(scope="module")
def reactor(mesh):
    """The equation, runs under two pairs of signals, and a third pair with its run."""
    equation = Reactor(mesh)
    wave = fl.Table(TIMES, 1.5 + 1.4 * np.sin(9 * TIMES))
    unseen = {"flux": fl.Table([0, 0.7, 2], [0.3, 2.5, 1]), "rate": fl.Table([0, 1], [1.4, 0.6])}
    runs = []
    for signals in ({"flux": PULSE, "rate": 0.5}, {"flux": wave, "rate": 1.5}, unseen):
        runs.append(fl.FullOrderModel(Reactor(mesh, **signals)).run(TIMES))
        runs[-1].equation = equation
    return equation, runs[:2], unseen, runs[2]


@pytest.mark.parametrize("kind", ["hyper-reduced", "closed", "coarse"])
def test_every_kind_of_model_takes_new_signals(reactor, kind, tmp_path):
    equation, training, unseen, truth = reactor
    if kind == "coarse":
        model = fl.coarsen(equation, fd.UnitIntervalMesh(8), tolerance=1e-4).model
    else:
        fl.POD().fit(training, 8).save(tmp_path / "basis.h5")
        basis = fl.Basis.load(tmp_path / "basis.h5", equation)
        model = fl.galerkin(equation, basis)
        assert model.system.rules and model.limits.error < 0.01
        assert model.limits.ranges["rate"] == (0.5, 1.5)
    if kind == "closed":
        model = fl.EddyViscosity().fit(model, basis, training)
    model.save(tmp_path / "model.h5")
    for each in (model, fl.ReducedModel.load(tmp_path / "model.h5")):
        with warnings.catch_warnings(action="ignore"):
            run = each.with_inputs(**unseen).run(TIMES)
        for name, values in truth.outputs.items():
            assert gap(run.outputs[name], values) < 0.01


def test_a_model_of_one_signal_doubts_any_other(mesh):
    equation = Rod(mesh, flux=PULSE)
    run = fl.FullOrderModel(equation).run(TIMES)
    model = fl.galerkin(equation, fl.POD().fit(run, 6))
    assert not model.run(TIMES).doubts
    with pytest.warns(fl.LimitWarning, match="trained on one other signal"):
        assert model.with_inputs(flux=1).run(TIMES).doubts

    # After a spin-up, the first state belongs to the signal until then.
    late = fl.galerkin(equation, fl.POD().fit(run[20:], 4), check=False)
    assert not late.run(TIMES[20:]).doubts
    with pytest.warns(fl.LimitWarning, match="initial state depends on flux"):
        assert late.with_inputs(flux=1).run(TIMES[20:]).doubts


def test_mistakes_are_refused(mesh, rod):
    class Delayed(Rod):
        def rhs(self, fields, tests):
            return super().rhs(fields, tests) + self.inputs["flux"](self.t - 0.1) * tests.u * ds(2)

    refusals = {
        "takes a number or a Table": lambda: Rod(mesh, flux=np.sin),
        "[Uu]nknown input": lambda: rod.model.with_inputs(flow=1),
        "finite": lambda: rod.model.with_inputs(flux=np.nan),
        "with_inputs": lambda: rod.model.with_parameters(flux=1),
        "is an input": lambda: fl.reduce(Rod(mesh), TIMES, parameters={"flux": (0, 1)}),
        "runs backward": lambda: fl.reduce(Rod(mesh), TIMES, inputs={"flux": (1, 0)}),
        "reads the table": lambda: fl.reduce(Delayed(mesh), TIMES, inputs={"flux": (0, 1)}),
        "belongs to t = 2": lambda: rod.model.run(TIMES, after=rod.model.run(TIMES)),
    }
    for message, call in refusals.items():
        with pytest.raises(fl.InputError, match=message):
            call()
