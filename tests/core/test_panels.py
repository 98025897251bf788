import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from fem_lagrom.core.jit.panels import PanelCholesky
from fem_lagrom.core.jit.quadrature import CellIntegrals, Integrator, Jets, in_batches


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


def test_vectors_that_are_too_short_for_the_rows_are_refused():
    factors = PanelCholesky(sparse.csc_matrix([[2.0, 1.0], [1.0, 2.0]])).on_rows(np.array([1, 4]))
    vector = np.full(5, 3.0)
    factors.solve(vector, vector)
    assert vector == pytest.approx([3, 1, 3, 3, 1])
    with pytest.raises(ValueError, match="too short"):
        factors.solve(vector, np.empty(4))


def test_integrals_refuse_vectors_that_are_too_short():
    jets = Jets(np.array([[[0], [2]]]), np.ones((1, 1, 1)), np.zeros(1, int))
    squares = CellIntegrals(jets, jets, np.zeros((1, 3), int), np.array([[1.0, 10.0]]))
    integrator = Integrator(in_batches(squares))
    assert integrator.add(np.array([2.0, 7.0, 3.0]), np.zeros(3)) == pytest.approx([4, 0, 90])
    for lengths in ((2, 3), (3, 2)):
        with pytest.raises(ValueError, match="too short"):
            integrator.add(*map(np.ones, lengths))
