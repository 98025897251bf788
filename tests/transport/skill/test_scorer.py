"""The scorer of hindcasts, on fields whose ridges are known lines."""

import numpy as np
import pytest

from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.grids.grid import grid_triangles
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.skill.hindcasts import Scorer
from fem_lagrom.transport.skill.ridge_skill import RidgeField

AXIS = np.linspace(0, 1, 41)
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
SURFACE = Surface(POINTS, grid_triangles((41, 41)), Domain())
X, Y = POINTS.T
CLIMATE = np.zeros(len(X))


def ridge_at(x, is_trusted=X > -1):
    """A field with one ridge along y. Its flagged values are nonsense."""
    values = np.where(is_trusted, np.exp(-(((X - x) / 0.15) ** 2)), 50 * np.sin(40 * Y))
    return RidgeField.of(values, is_trusted, POINTS + np.array([x, 0]), SURFACE)


SCORER = Scorer(lambda x: [ridge_at(x), ridge_at(x + 0.1)], np.array([1.0, 2.0]), SURFACE)


def rows_of(forecaster):
    return SCORER.rows(SCORER.skills({"ours": forecaster}, [0.31, 0.41], CLIMATE)["ours"])


def test_each_lead_is_compared_with_its_own_truth():
    near, far = rows_of(lambda x: [ridge_at(x), ridge_at(x)])
    assert (near["lead"], near["starts"]) == (1, 2)
    assert near["anomaly_correlation"] == pytest.approx(1)
    assert far["ridge_distance"] == pytest.approx(0.1, rel=0.02)
    assert far["median_miss"] == pytest.approx(0.1)


def test_seeds_that_the_forecast_flags_are_left_out_and_counted():
    def forecaster(x):
        return [ridge_at(x, Y < 0.7), ridge_at(x + 0.1, Y < 0.3)]

    partly, mostly = rows_of(forecaster)
    assert partly["anomaly_correlation"] == pytest.approx(1)
    assert partly["ridge_distance"] == pytest.approx(0, abs=1e-9)
    assert partly["flagged_share"] == pytest.approx(np.mean(Y >= 0.7))
    assert (mostly["anomaly_correlation"], mostly["blew_up_share"]) == (0, 0)

    outcomes = SCORER.outcomes(lambda x: [forecaster(x)], [0.31])
    table = SCORER.reliability(outcomes, outcomes)
    assert sum(row["seeds"] for row in table if row["lead"] == 1) == np.sum(Y < 0.7)
