"""A run may rely on the check of the run before it, but still sees the equation as it is now."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx

import fem_lagrom as fl
from fem_lagrom.equation.discretisation import Discretisation

OUTSIDE = {"loss": 1.0}


class Tank(fl.Equation):
    """u' = k source - loss u, in which the loss doubles where the mean of u exceeds `brim`."""

    parameters = {"k": 1.0}
    brim = np.inf

    def __init__(self):
        super().__init__(fd.UnitIntervalMesh(2))
        self.source = fd.Function(self.space).assign(1)
        self.calls = 0

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 1)

    def rhs(self, fields, tests):
        self.calls += 1
        is_full = fields.u.dat.data_ro.mean() > self.brim
        loss = fd.Constant(OUTSIDE["loss"] * (2 if is_full else 1))
        return (self.k * self.source - loss * fields.u) * tests.u * dx


def level(model, first, span=0.1):
    initial = fd.Function(model.equation.space).assign(first)
    return model.run([span], initial=initial)[0].dat.data_ro.mean()


def exact(first, source=1.0, loss=1.0, span=0.1):
    return pytest.approx(source / loss + (first - source / loss) * np.exp(-loss * span), rel=1e-5)


def test_only_a_state_that_is_far_from_the_checked_one_is_checked_again(monkeypatch):
    model = fl.FullOrderModel(Tank())
    level(model, 2.0)
    checks = []
    monkeypatch.setattr(Discretisation, "check", lambda *arguments: checks.append(arguments))
    model.equation.calls = 0
    assert level(model, 2.5) == exact(2.5)
    assert (model.equation.calls, len(checks)) == (1, 0)
    assert level(model, 20.0) == exact(20.0)
    assert len(checks) == 1


CHANGES = {
    "parameter": (lambda e, _: setattr(e, "k", 3), {"source": 3}),
    "same Function": (lambda e, _: e.source.assign(3), {"source": 3}),
    "global": (lambda _, patch: patch.setitem(OUTSIDE, "loss", 3), {"loss": 3}),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_between_two_like_runs_is_seen(name, monkeypatch):
    change, values = CHANGES[name]
    model = fl.FullOrderModel(Tank())
    assert level(model, 2.0) == level(model, 2.0) == exact(2.0)
    change(model.equation, monkeypatch)
    assert level(model, 2.0) == exact(2.0, **values)


def test_a_number_that_a_method_takes_from_a_nearby_state_is_seen():
    equation = Tank()
    equation.brim = 2.3
    model = fl.FullOrderModel(equation)
    assert level(model, 2.0, span=0.01) == exact(2.0, span=0.01)
    with pytest.warns(fl.SlowPathWarning, match="computes numbers from the fields"):
        assert level(model, 2.8, span=0.01) == exact(2.8, loss=2, span=0.01)
