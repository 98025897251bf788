"""The calls that every kind of model must answer in the same way."""

from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fem_lagrom as fl
from fem_lagrom.models.noise import Noise

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.LimitWarning")

TIMES = np.linspace(0, 2, 41)
SHORT, LONG = np.array([0, 0.002]), np.array([0, 0.3, 2])
KINDS = ["galerkin", "hyper-reduced", "coarse", "closed", "closed coarse", "inferred"]


class Front(fl.Equation):
    """Fisher's equation. A large diffusivity k makes its models stiff."""

    parameters = {"k": 0.002}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 1)

    def initial_state(self):
        return {"u": fd.exp(-20 * fd.SpatialCoordinate(self.mesh)[0] ** 2)}

    def growth(self, u):
        return u * (1 - u)

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        return (self.growth(u) * v - self.k * u.dx(0) * v.dx(0)) * fd.dx


class CubicFront(Front):
    def growth(self, u):
        return u * (1 - u**2)


class StiffFront(Front):
    stiff = True


@cache
def training():
    run = fl.FullOrderModel(Front(fd.UnitIntervalMesh(12))).run(TIMES)
    return run, fl.POD().fit(run, rank=4)


@cache
def coarsening(is_stiff):
    fine = (StiffFront if is_stiff else Front)(training()[0].equation.mesh)
    return fl.coarsen(fine, fd.UnitIntervalMesh(4), tolerance=1e-6)


@cache
def model_of(kind, is_stiff):
    run, basis = training()
    if kind == "inferred":
        return fl.infer(basis, run)
    if kind == "closed":
        model = fl.Regression().fit(model_of("galerkin", False), basis, run)
    elif kind == "closed coarse":
        model = fl.Regression().fit(coarsening(is_stiff).model, coarsening(is_stiff).basis, run)
    elif kind == "coarse":
        model = coarsening(is_stiff).model
    else:
        equation = run.equation if kind == "galerkin" else CubicFront(run.equation.mesh)
        model = fl.galerkin(equation, basis, check=False)
    return model.with_parameters(k=8.0) if is_stiff else model


def with_noise(model, is_noisy):
    """The model with no noise, or with noise that spares the first member as `Regression` does."""
    mixing = 0.1 * model.system.scale * np.eye(model.rank)
    noise = Noise(mixing, 0.25, np.zeros(model.rank), spares_first=True) if is_noisy else None
    return replace(model, system=replace(model.system, noise=noise))


def by_scipy(run):
    """The run's coefficients from its model's tendency and the knots of its noise."""
    model, noise = run.model, run.model.system.noise
    forces = noise.knots(0, 10)[:, :-1].T if noise else np.zeros((model.rank, 10))

    def slope(t, a):
        return model.tendency(a, t) + [np.interp(t, 0.25 * np.arange(10), f) for f in forces]

    span = run.times[[0, -1]]
    first = run.coefficients[0]
    return solve_ivp(slope, span, first, "LSODA", run.times, rtol=1e-7, atol=1e-9).y.T


@pytest.fixture(
    params=[(k, s) for k in KINDS for s in (False, True) if (k, s) != ("inferred", True)], ids=str
)
def model(request):
    return model_of(*request.param)


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("times", [SHORT, LONG], ids=["short", "long"])
def test_each_member_equals_its_own_run_before_and_after_saving(model, is_noisy, times, tmp_path):
    model = with_noise(model, is_noisy)
    model.save(tmp_path / "model.h5")
    loaded = fl.ReducedModel.load(tmp_path / "model.h5")
    largest = model.ensemble(model.initial, times, 20, spread=0.05)
    alone = [run.model.solve(run.coefficients[0], times) for run in largest]
    # Members whose steps adapt together agree only to the sum of the errors of those steps.
    tolerance = (100 * model.tolerance if model.tolerance else 1e-12) * model.system.scale
    for members in (1, 2, 3, 5, 8, 9, 20):
        runs = model.ensemble(model.initial, times, members, spread=0.05)
        again = loaded.ensemble(loaded.initial, times, members, spread=0.05)
        for run, saved, single in zip(runs, again, alone[:members], strict=True):
            assert (run.status, run.method) == ("finished", single.method)
            assert np.abs(run.coefficients - single.coefficients).max() < tolerance
            assert np.array_equal(saved.coefficients, run.coefficients)
    for run in largest[0], largest[-1]:
        assert np.abs(run.coefficients - by_scipy(run)).max() < 2e-4 * model.system.scale
    quiet = with_noise(model, False)
    for run in largest[1:] if is_noisy else ():
        without = quiet.solve(run.coefficients[0], times).coefficients
        assert np.abs(run.coefficients - without).max() > 2e-5 * model.system.scale  # Not error.


def test_the_own_initial_state_starts_at_its_own_time(model):
    whole = model.solve(model.initial, LONG).coefficients
    assert np.abs(whole[1] - whole[0]).max() > 0.01 * model.system.scale
    for run in model.solve(model.initial, LONG[1:]), model.ensemble(model.initial, LONG[1:], 3)[0]:
        assert run.coefficients == pytest.approx(whole[1:], abs=1e-12)
    after_changes = model.solve(model.initial, LONG[1:], start=LONG[1])
    assert after_changes.coefficients[0] == pytest.approx(model.initial)


@pytest.mark.parametrize(
    ("kind", "is_stiff", "times", "methods"),
    [
        ("galerkin", False, LONG, ["RK4", "RK4"]),
        ("galerkin", True, LONG, ["Radau IIA", "RK4"]),
        ("hyper-reduced", False, LONG, ["Radau IIA", "RK4"]),
        ("coarse", False, LONG, ["adaptive RK4", "adaptive RK4"]),
        ("coarse", True, SHORT, ["adaptive RK4", "adaptive RK4"]),
        ("coarse", True, LONG, ["Radau IIA", "adaptive RK4"]),
    ],
)
def test_a_run_names_its_method_and_noise_needs_explicit_steps(kind, is_stiff, times, methods):
    model = with_noise(model_of(kind, is_stiff), True)
    assert [run.method for run in model.ensemble(model.initial, times, 2)] == methods


def test_an_inferred_model_is_not_told_that_it_has_a_closure():
    run, basis = training()
    with pytest.raises(fl.InputError, match="Infer it again"):
        model_of("inferred", False)[:2]
    with pytest.raises(fl.InputError, match="inferred model"):
        fl.Regression().fit(model_of("inferred", False), basis, run)
