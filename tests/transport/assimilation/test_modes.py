"""The first noise of a model of modes: small for a right equation, and given up for a wrong one."""

import firedrake as fd
import numpy as np
import pytest

import fem_lagrom as fl

TIMES = np.linspace(0, 12, 121)
NOISE = 0.3


class Drift(fl.Equation):
    """A smooth bump goes round a circle, past 16 sensors."""

    parameters = {"speed": 1.0}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 2)

    def initial_state(self):
        (x,) = fd.SpatialCoordinate(self.mesh)
        return {"u": fd.exp(fd.cos(x))}

    def rhs(self, fields, tests):
        return -self.speed * fields.u.dx(0) * tests.u * fd.dx

    def outputs(self, fields):
        return {f"u{k}": fl.probe(fields.u, [k * np.pi / 8]) for k in range(16)}


@pytest.fixture(scope="module")
def analysed():
    """Return a function of the model's speed that gives the late error and the analysis."""
    equation = Drift(fd.PeriodicIntervalMesh(32, 2 * np.pi))
    run = fl.FullOrderModel(equation).run(np.append(np.linspace(0, 2 * np.pi, 40), 8 + TIMES))
    basis = fl.POD().fit(run[:40], rank=8)
    model = fl.galerkin(equation, basis, check=False)
    truth = run[40:].outputs
    generator = np.random.default_rng(0)
    sensors = {name: (TIMES, generator.normal(row, NOISE)) for name, row in truth.items()}
    given = {"sensors": sensors, "noise": NOISE, "prior": basis.project(run[:40])}

    def at_speed(speed, **settings):
        analysis = fl.assimilate(model.with_parameters(speed=speed), **given, **settings)
        ours = model.outputs(analysis.mean, TIMES)
        errors = np.array([ours[name] - truth[name] for name in truth])
        return np.sqrt(np.mean(errors[:, 80:] ** 2)), analysis

    return at_speed


def test_a_right_model_averages_many_poor_readings(analysed):
    error, analysis = analysed(1.0)
    # A fit of 8 modes to the 1,600 readings until then would leave NOISE * sqrt(8 / 1600).
    assert error < 1.5 * NOISE * np.sqrt(8 / 1600)
    assert analysis.settings["model_noise"][-1] < 0.01
    assert not analysis.doubts


def test_a_wrong_model_gets_more_noise_and_follows_the_truth(analysed):
    error, analysis = analysed(0.8)
    assert analysis.settings["model_noise"][-1] > 0.03
    assert error < NOISE * np.sqrt(8 / 16)  # That is the error of a fit to one time's readings.


def test_members_that_are_too_sure_are_doubted_behind_poor_sensors(analysed):
    _, analysis = analysed(0.95, model_noise=0, inflation=1)
    assert analysis.spread_over_error > 0.5
    (doubt,) = analysis.doubts
    assert "too sure" in doubt
