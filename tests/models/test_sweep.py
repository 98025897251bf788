"""Runs at many parameter values, and their smoothness in those values."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import fem_lagrom as fl
from fem_lagrom.models.dirichlet import DirichletConditions
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import with_automatic_step, with_start
from fem_lagrom.models.outputs import ModelOutputs, PointSum
from fem_lagrom.models.start import Start
from fem_lagrom.models.steady import TrainingSolutions
from fem_lagrom.models.validity import Limits
from fem_lagrom.models.variation import ParametricArray, Variation

TIMES = np.linspace(0, 1, 11)
KINDS = ["explicit", "given step", "forced", "rule", "boundary", "delayed", "varying mass"]


def model_of(kind, r=6, conserves=True):
    """Return a' = -k D a + B(a, a) + push b from a start that follows `push`, with one extra."""
    generator = np.random.default_rng(0)
    zero = Term.zero(r)
    B = generator.normal(size=(r, r, r)) / r
    B = B - conserves * B.transpose(2, 1, 0)
    b, first = generator.normal(size=(2, r))
    signal = {"forced": " * interp(t, flux)", "delayed": " * interp(t - 0.1 * k, flux)"}
    terms = (
        replace(zero, formula="k", linear=-np.diag(np.geomspace(1, 60, r))),
        replace(zero, quadratic=B),
        replace(zero, formula="push" + signal.get(kind, ""), constant=b),
    )
    system = ModalSystem(terms=terms, mass=np.eye(r), energy=np.eye(r + 1), scale=3.0)
    if kind == "rule":
        trial = generator.normal(size=(1, 9, r + 1))
        rule = Rule("k", (), ("-tanh(push * _j0)",), trial, np.empty((0, 9)), trial[..., 1:])
        system = replace(system, rules=(rule,))
    if kind == "boundary":
        data = DirichletConditions(np.eye(r)[:1], ("push",), np.ones((1, 1)), 1.0, TIMES)
        system = replace(system, dirichlet=data)
    if kind == "varying mass":
        mass = ParametricArray(("push",), np.eye(r)[None])
        system = replace(system, variation=Variation({"mass": mass}))
    flux = fl.Table([0.33, 0.33, 0.8], [0, 2, 1])
    model = fl.ReducedModel(system, {"k": 1.0, "push": 1.0}, 0.002, first, 0, inputs={"flux": flux})
    if kind != "given step":
        states = first * np.linspace(-2, 2, len(TIMES))[:, None]
        model = with_automatic_step(model, AutomaticStep(TIMES, states, longest=0.025))
    return with_start(
        model, Start(Variation({"initial": ParametricArray(("push",), first[None])})), 0
    )


def by_loop(model, values, times=TIMES):
    rows = zip(*values.values(), strict=True)
    return [model.with_parameters(**dict(zip(values, row, strict=True))).run(times) for row in rows]


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_equals_the_loop(kind, monkeypatch):
    model = model_of(kind)
    generator = np.random.default_rng(1)
    values = {"k": generator.uniform(0.1, 2.5, 70), "push": generator.uniform(0.5, 1.5, 70)}
    runs = by_loop(model, values, TIMES[2:])
    if kind == "explicit":
        assert {run.method for run in runs} == {"RK4", "Radau IIA"}
    if kind not in ("delayed", "varying mass"):
        monkeypatch.delattr(fl.ReducedModel, "run")  # No member may take the slow way.
    sweep = model.sweep(values, TIMES[2:])
    np.testing.assert_allclose(sweep.coefficients, [run.coefficients for run in runs], atol=1e-10)


def test_a_steady_sweep_takes_no_times_and_gives_one_number_for_each_run():
    """0 = -k a + 1, with the output k a^2, which is 1 / k."""
    term = Term("k", np.zeros(1), -np.eye(1), np.zeros((1, 1, 1)))
    terms = term, replace(Term.zero(1), constant=np.ones(1))
    system = ModalSystem(terms=terms, mass=np.eye(1), energy=np.eye(2), scale=1.0)
    value = ParametricArray(("1",), np.array([0.0, 1.0]).reshape(1, 1, 1, 2))
    square = PointSum((), ("k * _j0 ** 2",), value, np.empty((0, 1)), np.ones(1))
    model = replace(
        fl.ReducedModel(system, {"k": 1.0}, 1.0, np.ones(1), 0.0),
        _solutions=TrainingSolutions(("k",), np.ones((1, 1)), np.ones((1, 1))),
        _outputs=ModelOutputs({"power": (square,)}),
    )
    np.testing.assert_allclose(model.sweep({"k": [0.5, 2, 4]})["power"], [2, 0.5, 0.25])
    with pytest.raises(fl.InputError, match="takes no times"):
        model.sweep({"k": [1]}, TIMES)


def test_a_sweep_marks_each_run_that_fails_or_leaves_the_limits():
    """a' = k a^2 from a = 1 is 1 / (1 - k t), which blows up at t = 1 / k."""
    term = Term("k", np.zeros(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    system = ModalSystem(terms=(term,), mass=np.eye(1), energy=np.eye(2), scale=1.0)
    model = fl.ReducedModel(
        system, {"k": 0.5}, 1e-3, np.ones(1), 0.0, limits=Limits({"k": (0, 0.7)})
    )
    k = np.array([0.1, 0.2, 0.3, 4.0, 0.4, 0.5, 0.8, 0.6, 0.7])
    with pytest.warns(fl.LimitWarning, match="k = 4 is outside") as caught:
        sweep = model.sweep({"k": k}, TIMES)
    assert len(caught) == 1
    assert [number for number, doubts in enumerate(sweep.doubts) if doubts] == [3, 6]
    assert list(sweep.failures) == [3] and sweep.failures[3].startswith("blew up at t = 0.25")
    exact = 1 / (1 - np.outer(k, TIMES) + 1e-300)
    exact[3, 3:] = np.nan
    np.testing.assert_allclose(sweep.coefficients[..., 0], exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], "by name"),
        ({"c": [1, 2]}, "parameter 'c'"),
        ({"flux": [1, 2]}, "is an input"),
        ({"k": [1, 2], "push": [1, 2, 3]}, "same length"),
        ({"k": []}, "for each run"),
        ({"k": [1, np.nan, 2]}, "parameter k"),
        ({"k": [1, -1, 2]}, "positive"),
    ],
)
def test_mistakes_are_refused(values, message):
    with pytest.raises(fl.InputError, match=message):
        model_of("forced").sweep(values, TIMES)


@pytest.mark.parametrize("kind", ["explicit", "forced", "rule", "rounded", "rounded, conserving"])
def test_finite_differences_with_scipys_tiny_steps_give_the_derivative(kind):
    model = model_of(kind)
    if kind.startswith("rounded"):
        model = model_of("given step", r=60, conserves="conserving" in kind)
        model = replace(model, limits=Limits(span=(0, 1), error=0.01))
        assert model.runnable.explicit_dynamics is not model.runnable.dynamics
    for k in (0.37, 1.0, 2.2):
        offsets = np.array([0, 1.5e-8, -1e-3, 1e-3] * 2)
        values = {"k": k + offsets}
        looped = np.array([run.coefficients for run in by_loop(model, {"k": k + offsets[:4]})])
        for here, near, below, above, *_ in (looped, model.sweep(values, TIMES).coefficients):
            central = (above - below) / 2e-3
            assert np.abs((near - here) / 1.5e-8 - central).max() < 0.01 * np.abs(central).max()


def test_least_squares_recovers_parameters_with_its_default_differences():
    model = model_of("rule")
    data = model.with_parameters(k=0.4, push=1.3).run(TIMES).coefficients

    def misfit(x):
        return (model.sweep({"k": x[0], "push": x[1]}, TIMES).coefficients[0] - data).ravel()

    fit = least_squares(misfit, [1.0, 1.0], bounds=(0.1, 3))
    np.testing.assert_allclose(fit.x, [0.4, 1.3], rtol=1e-6)
