"""The fit of parameters to budgets, on innovations whose right answer is known."""

import numpy as np
import pytest

from fem_lagrom.transport.assimilation.estimates import Budgets, fitted

pytestmark = pytest.mark.quick

STEPS = 100
SLOPES = np.array([[0.5, 1.0]])  # The first number shows the large scales, the second the eddies.


def estimated(errors, stated, has_budgets):
    """Return the last error and spread of a parameter that starts 1 off.

    The two innovations have these `errors` (STEPS, 2), and the filter takes their standard
    deviation to be `stated` (STEPS,).
    """
    error = np.ones(1)
    covariance = np.eye(1)
    for k, (row, deviation) in enumerate(zip(errors, stated, strict=True), 1):
        budgets = Budgets(np.array([[1.0, 0.0]]), np.ones(1), k) if has_budgets else None
        innovations = row - error @ SLOPES
        change, covariance = fitted(covariance, SLOPES, innovations, deviation * np.eye(2), budgets)
        error += change
    return error[0], np.sqrt(covariance[0, 0])


def test_a_lasting_error_of_the_eddies_does_not_bias_a_budget():
    errors = np.tile([0.0, 0.5], (STEPS, 1))
    plain, spread = estimated(errors, np.ones(STEPS), has_budgets=False)
    assert plain == pytest.approx((1 + 0.5 * STEPS) / (1 + 1.25 * STEPS))
    assert plain > 4 * spread
    assert abs(estimated(errors, np.ones(STEPS), has_budgets=True)[0]) < 0.02


def test_corrections_that_undo_each_other_cancel_whatever_their_stated_variance():
    signs = (-1.0) ** np.arange(STEPS)
    errors = np.column_stack([signs, np.zeros(STEPS)])
    error, _ = estimated(errors, 1 + 0.3 * signs, has_budgets=True)
    assert abs(error) < 0.05  # Weights of one over the variance would leave 1.1.


def test_the_spread_of_a_fit_to_budgets_is_its_error():
    generator = np.random.default_rng(0)
    stated = generator.uniform(0.3, 1.5, STEPS)
    trials = [
        estimated(generator.normal(size=(STEPS, 2)) * stated[:, None], stated, has_budgets=True)
        for _ in range(60)
    ]
    errors, spreads = np.transpose(trials)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(spreads[0], rel=0.25)
