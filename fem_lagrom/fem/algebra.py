"""Operations on PETSc matrices, and their products with the arrays of `arrays.py`.

All later stages use these in place of petsc4py's own calls.
"""

from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from fem_lagrom.fem.arrays import Form, anywhere, summed, values_of
from fem_lagrom.fem.internals import own_quadrature

_CACHED = 2**16  # So many numbers fit in the cache.
_BLOCK = 16  # For this many vectors or more, one matrix-matrix product is faster than a loop.


def assemble(form: Form, **options: Any) -> Any:
    """Assemble one of our own forms, or one of the user's as a `Statement` holds it.

    A global quadrature degree does not apply, since it could make an inner product singular. The
    user's own forms hold it in their integrals.
    """
    return fd.assemble(form, form_compiler_parameters=own_quadrature(), **options)


def assemble_vector(form: Form) -> np.ndarray:
    """Assemble a linear form as `assemble` does, and return the owned entries."""
    return values_of(assemble(form))


def assemble_matrix(form: Form) -> Any:
    """Assemble a bilinear form as `assemble` does, into a PETSc matrix with no conditions."""
    matrix = assemble(form, mat_type="aij").petscmat
    # Under MPI, PETSc frees unused matrices only when all ranks ask it to.
    PETSc.garbage_cleanup(matrix.comm)
    return matrix


def own_rows(matrix: Any) -> csr_matrix:
    """Return the rows of a PETSc matrix that this rank owns, as a SciPy matrix."""
    return csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))


def diagonal_matrix(values: np.ndarray, comm: Any) -> Any:
    """Return the diagonal matrix that has these owned entries."""
    sizes = (len(values), None)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=1, comm=comm)
    matrix.setDiagonal(PETSc.Vec().createWithArray(values, sizes, comm=comm))
    return matrix


def scaled_matrix(matrix: Any, rows: np.ndarray, columns: np.ndarray | None = None) -> Any:
    """Return diag(rows) @ matrix @ diag(columns), given the owned entries of the two diagonals."""
    result = matrix.copy()
    right, left = matrix.createVecs()
    left.array_w[:] = rows
    right.array_w[:] = 1.0 if columns is None else columns
    result.diagonalScale(left, right)
    return result


def with_fixed_rows(matrix: Any, rows: np.ndarray) -> Any:
    """Return a copy in which these owned rows, and their columns, are those of the identity."""
    free = np.ones(matrix.local_size[0])
    free[rows] = 0.0
    result = scaled_matrix(matrix, free, free)
    diagonal = matrix.getDiagonal()
    if anywhere(matrix.comm.tompi4py(), not diagonal.array_r.all()):  # The pattern may grow.
        return add_matrices([(1.0, result), (1.0, diagonal_matrix(1 - free, matrix.comm))])
    diagonal.array_w[:] = 1 - free
    result.setDiagonal(diagonal, addv=PETSc.InsertMode.ADD_VALUES)
    return result


def block_matrix(blocks: list[list[Any]]) -> Any:
    """Join a grid of blocks into one matrix. A block that is None is zero.

    On each rank, the owned rows of the first block come first, then those of the second, and so on.
    """
    if len(blocks) == 1:
        return blocks[0][0]
    return PETSc.Mat().createNest(blocks, comm=blocks[0][0].comm).convert("aij")


def add_matrices(scaled: list[tuple[float, Any]]) -> Any:
    """Return the sum of scale * matrix over the pairs. Their sparsity patterns may differ."""
    total = scaled[0][1].copy()
    total.scale(scaled[0][0])
    for scale, matrix in scaled[1:]:
        total.axpy(scale, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def apply(matrix: Any, rows: np.ndarray) -> np.ndarray:
    """Multiply each of the `rows` (count, owned) by the matrix, and return the results as rows."""
    if len(rows) >= _BLOCK and matrix.getType() == "seqaij":
        return _apply_in_blocks(own_rows(matrix), rows)  # SciPy is faster than PETSc.
    if len(rows) >= _BLOCK:
        sizes = (matrix.sizes[1], (None, len(rows)))
        block = PETSc.Mat().createDense(sizes, array=rows.T, comm=matrix.comm)
        product = matrix.matMult(block)
        result = product.getDenseArray().T.copy()
        product.destroy()
        block.destroy()
        return result
    right, left = matrix.createVecs()
    result = np.empty((len(rows), left.local_size))
    for row, target in zip(rows, result, strict=True):
        right.array_w[:] = row
        matrix.mult(right, left)
        target[:] = left.array_r
    return result


def _apply_in_blocks(matrix: csr_matrix, rows: np.ndarray) -> np.ndarray:
    """Multiply a few rows at a time, so that they are transposed within the processor's cache."""
    result = np.empty((len(rows), matrix.shape[0]))
    length = max(_CACHED // max(rows.shape[1], 1), 8)
    for first in range(0, len(rows), length):
        block = slice(first, first + length)
        result[block] = (matrix @ rows[block].T).T
    return result


def random_vectors(matrix: Any) -> np.ndarray:
    """Return two fixed random vectors (2, owned) with which the matrix can be tested."""
    return np.random.default_rng(matrix.comm.rank).normal(size=(2, matrix.local_size[0]))


def looks_symmetric(matrix: Any) -> bool:
    """Tell whether x . A y equals y . A x for two random vectors x and y."""
    vectors = random_vectors(matrix)
    products = summed(matrix.comm.tompi4py(), vectors @ apply(matrix, vectors).T)
    return bool(abs(products[0, 1] - products[1, 0]) <= 1e-12 * abs(products[0, 0]))


def looks_positive_definite(matrix: Any) -> bool:
    """Tell whether the matrix is symmetric and has a positive diagonal. This is no proof."""
    return looks_symmetric(matrix) and bool(matrix.getDiagonal().min()[1] > 0)


def squared_norms(matrix: Any, rows: np.ndarray) -> np.ndarray:
    """Return x . (matrix x) for each x of the `rows` (count, owned), summed over all ranks."""
    return summed(matrix.comm.tompi4py(), np.sum(rows * apply(matrix, rows), axis=1))
