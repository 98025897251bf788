import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.sparse import random_array

from fem_lagrom.fem.algebra import apply
from fem_lagrom.transport.flows.mixing import mixtures

counts, lengths = st.integers(1, 40), st.sampled_from([1, 7, 64, 1025, 2100])


@given(few=counts, many=counts, length=lengths)
def test_compiled_dense_products_match_numpy(few, many, length):
    generator = np.random.default_rng(few)
    right = generator.normal(size=(many, length))
    weights = generator.normal(size=(few, many)) * (generator.random((few, many)) < 0.3)
    assert np.abs(mixtures(weights, right) - weights @ right).max() < 1e-12


@given(count=counts, height=counts, width=counts)
def test_a_sparse_matrix_times_many_rows_matches_scipy(count, height, width):
    generator = np.random.default_rng(count)
    sparse = random_array((height, width), density=0.3, format="csr", rng=generator)
    parts = sparse.indptr, sparse.indices, sparse.data
    matrix = PETSc.Mat().createAIJ(sparse.shape, csr=parts, comm=PETSc.COMM_SELF)
    rows = generator.normal(size=(count, width))
    assert apply(matrix, rows) == pytest.approx(rows @ sparse.T, abs=1e-13)
