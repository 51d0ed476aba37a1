"""Linear algebra on stacks of small matrices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

Array = NDArray[Any]
#: The relative error of a sum of some hundred products. A matrix that is positive
#: definite on paper stays so in floating point if its diagonal is raised by this share.
ROUNDING = 1e-13
_SMALLEST_BLOCK = 16  # rows, under which a call costs more than its arithmetic


def diagonal(stack: Array) -> Array:
    """Return a writable view of the diagonal of each matrix."""
    return np.einsum("...ii->...i", stack)


def diagonal_matrices(rows: Array) -> Array:
    """Return one diagonal matrix for each row."""
    return rows[..., None] * np.eye(rows.shape[-1])


def inverse_cholesky(stack: Array) -> Array:
    """Return lower-triangular ``L`` with ``L' L = inv(M)`` for each matrix ``M``.

    On small matrices this is over twice as fast as ``numpy.linalg.inv``.
    """
    factors = np.array(stack, order="C").mT  # Fortran order: LAPACK works in place
    factorize, invert = get_lapack_funcs(("potrf", "trtri"), (factors,))
    for factor in factors:  # keywords would cost a fifth of these calls
        if factorize(factor, 1, 1, 1)[1]:  # lower, clean, overwrite
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        invert(factor, 1, 0, 1)  # lower, no unit diagonal, overwrite
    return factors


def inverse_cholesky_by_halves(stack: Array) -> Array:
    """Do the same for many matrices, such that other threads can work meanwhile.

    SciPy's LAPACK holds Python's lock, and NumPy's products do not. So LAPACK gets only
    small blocks on the diagonal, and products join those.
    """
    if (half := stack.shape[1] // 2) < _SMALLEST_BLOCK:
        return inverse_cholesky(stack)
    factors = np.zeros_like(stack)
    top = factors[:, :half, :half] = inverse_cholesky_by_halves(stack[:, :half, :half])
    coupling = top @ stack[:, :half, half:]
    rest = stack[:, half:, half:] - coupling.mT @ coupling.copy()
    bottom = factors[:, half:, half:] = inverse_cholesky_by_halves(rest)
    np.matmul(-bottom, coupling.mT @ top, out=factors[:, half:, :half])
    return factors


def is_positive(matrix: Array) -> bool:
    """Tell whether one symmetric matrix is positive definite."""
    (factorize,) = get_lapack_funcs(("potrf",), (matrix,))
    return not factorize(matrix, 1)[1]


def invert(stack: Array) -> tuple[Array, Array]:
    """Return the inverse and the log-determinant of positive definite matrices."""
    factors = inverse_cholesky(stack)
    # Given one buffer twice, NumPy calls syrk, which is slower at these sizes.
    return factors.mT @ factors.copy(), -2 * np.log(diagonal(factors)).sum(axis=-1)


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the span of independent columns."""
    return np.linalg.qr(columns)[0]


def complement(columns: Array) -> Array:
    """Return an orthonormal basis of what is orthogonal to independent columns."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def unit_length(vectors: Array, axis: int = -1) -> Array:
    """Scale the vectors along an axis to a length of 1. Those of zeros stay so."""
    lengths = np.linalg.norm(vectors, axis=axis, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))


def column_dot(left: Array, right: Array) -> Array:
    """Return ``diag(left' right)`` for each band."""
    return np.einsum("...ki,...ki->...i", left, right)
