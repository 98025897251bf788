"""Tables inside formulas, and the times at which they make a step stop."""

import numpy as np
import pytest

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas import formula
from fem_lagrom.core.formulas.breakpoints import breakpoints
from fem_lagrom.core.formulas.knots import Knots


def test_a_formula_keeps_its_table_exactly():
    points, values = np.sort(np.random.default_rng(0).normal(size=(2, 50_000)))
    text = f"2 * interp(t - delay, '{Knots(points, values).text}')"
    assert formula.symbols(text) == {"t", "delay"}
    assert np.array_equal(formula.evaluate(text, {"t": points, "delay": 0.0}), 2 * values)


@pytest.mark.parametrize(("argument", "expected"), [("t", 0.61234), ("2 * t - 1", 0.80617)])
def test_a_spike_in_a_long_smooth_table_is_a_breakpoint(argument, expected):
    points = np.linspace(0, 1, 100_001)
    values = 2 + np.sin(points)
    values[61_234] += 0.01
    found = breakpoints([f"interp({argument}, '{Knots(points, values).text}')"], {}, 0.0, 1.0)
    assert np.abs(found - expected).min() < 1e-12
    assert len(found) < 200


def test_a_repeated_point_is_a_jump():
    assert Knots([0, 1, 1, 2], [0, 0, 5, 5]).at([1 - 1e-12, 1]) == pytest.approx([0, 5])


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [([0, 2, 1], [0, 0, 0], "Sort"), ([0, 1], [0, np.nan], "Row 1"), ([0, 1], [0], "same length")],
)
def test_bad_tables_are_refused(points, values, message):
    with pytest.raises(InputError, match=message):
        Knots(points, values)


@pytest.mark.parametrize("text", ["-" * 20_000 + "k", "+".join("k" * 900), "interp(t, 'abc')"])
def test_absurd_formulas_get_a_short_refusal(text):
    with pytest.raises(InputError) as raised:
        formula.parse(text)
    assert len(str(raised.value)) < 300
