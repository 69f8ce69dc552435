"""QR factorizations of small matrices, and a rank test that allows for errors in the entries.

LAPACK is called directly, because the overhead of NumPy's wrapper dominates for small matrices.
"""

import numpy as np
from scipy.linalg.lapack import dgeqp3, dgeqrf, dorgqr

from .._arrays import TINY, Array, Indices

# The rank test assumes that each row a has an error of at least a multiple of ‖a‖₁. Both multiples were
# chosen by trial on the benchmarks. This one is for a row that is exact up to rounding.
EXACT_ROW_RELATIVE_ERROR = 1e-12
# This one is for a row that comes with error bounds.
INEXACT_ROW_RELATIVE_ERROR = 1e-7
# The error of a preferred row is divided by this, so that the pivoting selects it before the other rows.
PREFERRED_ROW_PIVOT_FACTOR = 10


def complete_qr(A: Array) -> tuple[Array, Array]:
    """Factor an (m, k) matrix with m ≥ k as A = Q[:, :k]·R, and return Q and R.

    Q is orthogonal, with shape (m, m). R has shape (k, k), and only its upper triangle is meaningful: the
    entries below the diagonal are LAPACK's Householder vectors, not zeros.
    """
    n_rows, n_columns = A.shape
    factors, tau, _, _ = dgeqrf(A)
    reflectors = np.zeros((n_rows, n_rows), order="F")
    reflectors[:, :n_columns] = factors
    Q, _, _ = dorgqr(reflectors, tau, overwrite_a=True)
    return Q, factors[:n_columns]


def independent_rows(rows: Array, entry_errors: Array | None, n_preferred: int = 0) -> Indices:
    """The sorted indices of a subset of the rows that is linearly independent in spite of their errors.

    Each row is divided by its error, and QR with column pivoting is applied to the transpose. A row is kept
    if its pivot has |R_ii| > 1, that is, if its distance from the span of the rows selected before it exceeds
    its error. If the rows are constraint gradients, the multipliers of the others would be determined by the
    errors alone, and could cancel any objective gradient.

    The first `n_preferred` rows are exact. `entry_errors` bounds the error of each entry of the remaining
    rows, and is None if they are exact too.
    """
    row_errors = EXACT_ROW_RELATIVE_ERROR * np.abs(rows).sum(axis=1)
    row_errors[:n_preferred] /= PREFERRED_ROW_PIVOT_FACTOR
    if entry_errors is not None:
        min_errors = row_errors[n_preferred:] * (INEXACT_ROW_RELATIVE_ERROR / EXACT_ROW_RELATIVE_ERROR)
        row_errors[n_preferred:] = min_errors + np.linalg.norm(entry_errors, axis=1)
    R, pivot_order, _, _, _ = dgeqp3(rows.T / np.maximum(row_errors, TINY))
    rank = np.count_nonzero(np.abs(R.diagonal()) > 1)
    return np.sort(pivot_order[:rank] - 1)  # LAPACK counts from 1
