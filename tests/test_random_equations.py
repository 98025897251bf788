import pytest
from random_equations import check


@pytest.mark.parametrize("seed", range(8))
def test_a_random_equation_agrees_with_plain_firedrake(seed, tmp_path):
    check(seed, tmp_path)
