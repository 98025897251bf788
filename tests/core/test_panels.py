import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from fem_lagrom.core.jit.panels import PanelCholesky


@given(n=st.integers(1, 80), percent=st.integers(0, 50), seed=st.integers(0, 1000))
def test_solves_any_positive_definite_matrix(n, percent, seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(n, n)) * (generator.random((n, n)) < percent / 100)
    matrix, right, solution = root @ root.T + np.eye(n), generator.normal(size=n), np.empty(n)
    PanelCholesky(sparse.csc_matrix(matrix)).solve(right, solution)
    assert solution == pytest.approx(np.linalg.solve(matrix, right), abs=1e-10)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        PanelCholesky(sparse.csc_matrix([[1.0, 2.0], [2.0, 1.0]]))
