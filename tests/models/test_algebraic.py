"""Models with algebraic coefficients, against closed forms."""

import numpy as np
import pytest

import fem_lagrom as fl
from fem_lagrom.models.modal.algebraic import COUPLED, EVOLVING, PASSIVE
from fem_lagrom.models.modal.automatic_step import AutomaticStep
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.model import with_automatic_step

TIMES = np.linspace(0, 1, 5)


def draining_tank():
    """Torricelli's law h' = -v with 0 = v^2 - h, and a passive force h' = h - f, for (h, f, v)."""
    linear = np.array([[0.0, 0, -1], [1, -1, 0], [-1, 0, 0]])
    quadratic = np.zeros((3, 3, 3))
    quadratic[2, 2, 2] = 1.0
    system = ModalSystem(
        terms=(Term("1", np.zeros(3), linear, quadratic),),
        mass=np.array([[1.0, 0, 0], [1, 0, 0], [0, 0, 0]]),
        energy=np.eye(4),
        scale=1.0,
        roles=np.array([EVOLVING, PASSIVE, COUPLED]),
    )
    return fl.ReducedModel(system, {}, 0.01, np.array([1.0, 0.0, 30.0]), 0.0)


def exact(height, times):
    speed = np.sqrt(height) - times / 2
    return np.column_stack([speed**2, speed**2 + speed, speed])


def test_explicit_steps_solve_the_constraints_for_each_member(tmp_path):
    draining_tank().save(tmp_path / "tank.h5")
    model = fl.ReducedModel.load(tmp_path / "tank.h5")
    for run in model.ensemble(model.initial, TIMES, 3, spread=0.005):
        assert run.coefficients == pytest.approx(exact(run.coefficients[0, 0], TIMES), rel=1e-8)


def test_implicit_steps_solve_the_constraints():
    far_away = AutomaticStep(np.zeros(1), np.array([[9.0, 12, 3]]), longest=0.1)
    run = with_automatic_step(draining_tank(), far_away).run(TIMES)
    assert run.method == "Radau IIA"
    assert run.coefficients == pytest.approx(exact(1.0, TIMES), rel=1e-6)


def test_a_constraint_with_no_solution_gives_no_number():
    model = draining_tank()
    solved, unsolved = model.runnable.dynamics.imposed(np.zeros(2), [[4, 0, 0.1], [-1, 0, 1]])
    assert solved == pytest.approx([4, 6, 2])
    assert np.isnan(unsolved[1:]).all()
    run = model.solve([-1.0, 0.0, 1.0], TIMES)
    assert run.status != "finished" and np.isnan(run.coefficients).all()
