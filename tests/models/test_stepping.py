"""The adaptive integrator, tables of forcing, and long runs that a signal interrupts."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import fem_lagrom as fl
from fem_lagrom.core.formulas.knots import Knots
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.modal.rule import Rule
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import with_automatic_step
from fem_lagrom.models.stepping import integrators, radau, runge_kutta
from fem_lagrom.models.stepping.driver import RunRequest, integrate
from fem_lagrom.models.stepping.step_control import StepControl
from fem_lagrom.models.stepping.tableaux import CLASSICAL, triangular_tableau
from fem_lagrom.models.trajectory import doubts_until
from fem_lagrom.models.validity import Limits


def term(text, b=None, A=None, B=None):
    r = len(next(part for part in (b, A, B) if part is not None))
    parts = [
        np.zeros((r,) * n) if x is None else np.array(x, float) for n, x in enumerate((b, A, B), 1)
    ]
    return Term(text, *parts)


def automatic(*terms, longest=0.1, **parameters):
    """A model that chose its step at the state of all ones."""
    r = len(terms[0].constant)
    system = ModalSystem(terms=terms, mass=np.eye(r), energy=np.eye(r + 1), scale=1.0)
    model = fl.ReducedModel(system, parameters, np.inf, np.ones(r), 0.0)
    return with_automatic_step(model, AutomaticStep(np.zeros(1), np.ones((1, r)), longest))


@given(r=st.integers(2, 12), seed=st.integers(0, 1000), decades=st.integers(3, 9))
def test_a_stiff_linear_system_follows_its_exponential(r, seed, decades):
    vectors = np.linalg.qr(np.random.default_rng(seed).normal(size=(r, r)))[0]
    rates, times = np.logspace(0, decades, r), np.array([0, 1e-3, 0.3, 1.0])
    model = automatic(term("1", A=-vectors * rates @ vectors.T))
    exact = np.exp(-np.outer(times, rates)) * (np.ones(r) @ vectors) @ vectors.T
    run = model.solve(np.ones(r), times)
    assert run.method == "Radau IIA"
    assert run.coefficients == pytest.approx(exact, abs=1e-6)


def test_robertsons_reactions_match_scipy():
    """Their rates differ by nine orders of magnitude."""
    A, B = np.zeros((3, 3)), np.zeros((3, 3, 3))
    A[:2, 0], B[:2, 1, 2], B[1:, 1, 1] = (-0.04, 0.04), (1e4, -1e4), (-3e7, 3e7)
    times, start = [0, 0.4, 40, 4000], [1.0, 0, 0]
    exact = solve_ivp(
        lambda _, a: A @ a + B @ a @ a, (0, 4000), start, "BDF", times, rtol=1e-10, atol=1e-14
    )
    ours = automatic(term("1", A=A, B=B)).solve(start, times).coefficients
    assert ours == pytest.approx(exact.y.T, rel=1e-4)


def test_an_adaptive_run_finds_the_time_of_a_blow_up():
    run = automatic(term("1 + 0 * t", B=[[[1]]])).solve([2.0], [0, 0.25, 1])
    assert run.coefficients[1] == pytest.approx(4)
    assert run.blow_up_time == pytest.approx(0.5, abs=1e-5)
    assert np.isnan(run.coefficients[2])


@pytest.mark.parametrize("flux", ["-sqrt(_j0) - 1", "where(gt(_j0, 0), -1, 1)"])
def test_a_stall_is_not_a_blow_up(flux, tmp_path):
    """Both runs reach zero. There the first slope is undefined, and the second one jumps."""
    model = automatic(term("1", b=[0.0]))
    rule = Rule("1", (), (flux,), np.array([[[0, 1.0]]]), np.empty((0, 1)), np.ones((1, 1, 1)))
    model = replace(model, system=replace(model.system, rules=(rule,)))
    model.solve([1.0], [0, 0.5, 1000]).save(tmp_path / "run.h5")
    run = fl.Trajectory.load(tmp_path / "run.h5", model)
    assert (run.status, run.method, run.blow_up_time) == ("stalled", "Radau IIA", None)
    assert run.stall_time == pytest.approx(2 - 2 * np.log(2) if "sqrt" in flux else 1, rel=0.1)
    assert np.isnan(run.coefficients[:, 0]).tolist() == [False, False, True]


def test_steps_land_on_a_pulse_that_only_the_switches_of_a_rule_show(tmp_path):
    pulse = "where(both(gt({0}, 7.3), lt({0}, 7.301)), 1, 0)"
    arrays = np.zeros((1, 1, 2)), np.zeros((1, 1)), np.ones((1, 1, 1))
    rule = Rule("1", (), (pulse.format("t - _c0"),), *arrays)
    model = automatic(term("1", b=[0.0]))
    system = replace(model.system, rules=(rule,), switches=(pulse.format("t"),))
    replace(model, system=system).save(tmp_path / "model.h5")
    run = fl.ReducedModel.load(tmp_path / "model.h5").solve([0.0], [0, 20])
    assert run.coefficients[-1] == pytest.approx(1e-3, rel=1e-3)


def test_each_run_of_one_call_has_its_own_parameters_and_method():
    model = automatic(term("k", A=[[-1]]), k=1.0)
    rates = [1.0, 1.0, 1e4, 2.0]
    runnables = {k: model.with_parameters(k=k).runnable for k in rates}
    times = np.array([0, 1e-4, 0.5])
    results = integrate([RunRequest(runnables[k], np.ones(1), times) for k in rates])
    assert [each.method.name for each in results] == ["RK4", "RK4", "Radau IIA", "RK4"]
    for k, result in zip(rates, results, strict=True):
        assert result.coefficients[:, 0] == pytest.approx(np.exp(-k * times), abs=1e-5)


def test_a_new_table_is_a_new_method():
    """The method of Bogacki and Shampine has four stages, and order 3."""
    rows = [[1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]]
    method = integrators.Method(
        "BS3", triangular_tableau(rows, [-5 / 72, 1 / 12, 1 / 9, -1 / 8], 3)
    )
    dynamics = automatic(term("1", B=[[[-1]]])).runnable.dynamics
    errors = []
    for step in (0.02, 0.01):
        plan = integrators.Plan(method, dynamics, StepControl(1.0), step, np.arange(2.0), [])
        (result,) = integrators.explicit_runs(plan, np.ones((1, 1)), [])
        errors.append(abs(result.coefficients[1, 0] - 1 / 2))
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(("packed", "shape"), [(3, (3, 1)), (8, (1, 1)), (1, (8, 1)), (1, (1, 2))])
def test_the_compiled_loops_refuse_states_of_another_shape(packed, shape):
    kernels = automatic(term("1", b=[1.0])).runnable.dynamics.kernels(packed)
    work = runge_kutta.workspace_for(np.ones(shape))
    clock = runge_kutta.StepClock(0.0, 0.1)
    rest = np.ones(1), np.empty((1, *shape)), np.inf, 100
    with pytest.raises(ValueError, match="packed for"):
        runge_kutta.advance(*kernels, CLASSICAL, StepControl(1.0), work, clock, *rest)


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("members", lambda model: model.ensemble([1, 0], [0, 1], 10**9)),
        ("output times", lambda model: model.solve([1, 0], range(10**12))),
        ("steps", lambda model: model.with_step(1e-3).solve([1, 0], [0, 1e9])),
        ("steps", lambda model: model.solve([9, 0], [0, 1e12])),  # These steps adapt.
    ],
)
def test_a_run_that_would_never_end_is_refused(kind, call):
    with pytest.raises(fl.InputError, match=f"{kind} are more than the limit"):
        call(automatic(term("1", A=[[0, 1], [-1, 0]])))


def test_a_run_beyond_the_limits_is_marked_also_in_its_file(tmp_path):
    model = automatic(term("k", A=[[-1]]), k=1.0)
    model = replace(model, limits=Limits({"k": (0.5, 2)}, span=(0, 1)))
    assert model.solve([1.0], [0, 1]).doubts == ()
    with pytest.warns(fl.LimitWarning):
        model.with_parameters(k=3).solve([50.0], [0, 2]).save(tmp_path / "run.h5")
    with pytest.warns(fl.LimitWarning):
        run = fl.Trajectory.load(tmp_path / "run.h5", model)
    for doubt, words in zip(run.doubts, ("outside the span", "k = 3", "far from"), strict=True):
        assert words in doubt
    assert "untrusted" in repr(run)


def test_the_own_start_cannot_be_moved_back_in_silence():
    steady, forced = (replace(automatic(term(text, b=[1.0])), start=1.0) for text in ("1", "t"))
    with pytest.raises(fl.InputError, match="belongs to t = 1"):
        forced.solve(forced.initial, [0, 2])
    with pytest.warns(fl.LimitWarning, match="shifted in time"):
        assert steady.solve(steady.initial, [0, 2]).doubts
    assert forced.solve(forced.initial, [0, 2], start=0).coefficients[-1] == pytest.approx(3)
    assert forced.solve(forced.initial, [3]).coefficients[0] == pytest.approx(5)


def test_a_stated_error_loosens_the_steps_by_far_less_than_itself():
    A, times = np.array([[0, 30.0], [-30, 0]]), np.linspace(0, 10, 3)
    model = automatic(term("1 + 0 * t", A=A))
    exact = np.array([expm(A * time) @ np.ones(2) for time in times])
    for limits, allowed in ((Limits(), 1e-5), (Limits(error=0.01, measured_on="unseen"), 1e-3)):
        run = replace(model, limits=limits).solve(np.ones(2), times)
        assert run.coefficients == pytest.approx(exact, abs=allowed)


@pytest.mark.parametrize("step", [None, 2.5e-6])
def test_a_long_table_drives_a_saved_model(step, tmp_path):
    """The integral of a table is its trapezoidal sum, also over a spike between two outputs."""
    points = np.linspace(0.1, 0.9, 40_001)
    values = np.random.default_rng(0).normal(size=len(points))
    values[12_345] = 1e4
    # Steps land on a table's corners until it is straight to 1e-4 of its range, which is 1 here.
    values[::2] += 10
    model = automatic(term(f"k * interp(t, '{Knots(points, values).text}')", b=[1]), k=1.0)
    (replace(model, step=step) if step else model).save(tmp_path / "m.h5")
    run = fl.ReducedModel.load(tmp_path / "m.h5").with_parameters(k=2).solve([0.0], [0, 1])
    exact = np.trapezoid(values, points) + 0.1 * (values[0] + values[-1])
    assert run.coefficients[-1, 0] == pytest.approx(2 * exact, rel=1e-7)


def test_a_start_unlike_training_gets_adaptive_steps():
    """The logistic equation is a hundred times as fast at 100 as at its training state."""
    model, times = automatic(term("1", A=[[1]], B=[[[-1]]]), longest=1.0), np.linspace(0, 2, 5)
    assert model.solve([1.0], times).method == "RK4"
    for run in (model.solve([100.0], times), *model.ensemble([100.0], times, 3)):
        first = run.coefficients[0, 0]
        exact = 1 / (1 + (1 / first - 1) * np.exp(-times))
        assert run.coefficients[:, 0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("adaptive", [False, True])
def test_cutting_a_run_into_calls_changes_nothing(adaptive, monkeypatch):
    model = automatic(term("cos(t)", A=[[0, 3], [-3, 0]]))
    model, times = model if adaptive else replace(model, step=1e-3), [0, 0.002, 0.004, 1, 1.001, 3]
    whole = model.solve([1, 0], times).coefficients
    monkeypatch.setattr(integrators, "_WORK_PER_CALL", 1e5)
    assert model.solve([1, 0], times).coefficients == pytest.approx(whole, abs=1e-7)
    assert whole[:, 0] == pytest.approx(np.cos(3 * np.sin(times)), abs=1e-7)


@pytest.mark.parametrize("loop", [runge_kutta, radau])
def test_a_signal_is_handled_inside_one_long_interval(loop, monkeypatch):
    """Either run would take minutes. Python handles the signal after the first compiled call."""
    model = automatic(term("1 + 0 * t", A=[[0, 1], [-1, 0]]))
    model, advance = replace(model, step=0.05) if loop is runge_kutta else model, loop.advance

    def advance_and_signal(*arguments):
        result = advance(*arguments)
        signal.raise_signal(signal.SIGINT)
        return result

    monkeypatch.setattr(loop, "advance", advance_and_signal)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        model.solve([1, 0], [0, 1e8])
    signal.signal(signal.SIGINT, previous)


def test_a_factor_that_is_the_time_itself_advances():
    model = automatic(term("t", b=[1.0]))
    assert model.solve([0.0], [0, 2]).coefficients[-1] == pytest.approx([2.0])


def test_a_signal_that_arrives_inside_the_compiled_loop_is_raised_after_it():
    model = replace(automatic(term("1", A=[[0, 1], [-1, 0]])), step=0.05)
    model.solve([1, 0], [0, 1])
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    with pytest.raises(KeyboardInterrupt):
        model.solve([1, 0], [0, 1e8])
    signal.signal(signal.SIGALRM, previous)


@pytest.mark.filterwarnings("error")
def test_continuing_a_run_beyond_the_trained_span_is_doubted():
    model = replace(automatic(term("1", A=[[-1]])), limits=Limits(span=(0.0, 1.0)))
    run = model.solve(model.initial, [0, 0.5])
    assert run.at([1.0]) == pytest.approx(np.exp(-1), rel=1e-5)
    assert not doubts_until(run, 1.0)
    with pytest.warns(fl.LimitWarning, match="outside the span"):
        assert run.at([2.0]) == pytest.approx(np.exp(-2), rel=1e-5)
    assert "outside the span" in doubts_until(run, 2.0)[0]
