"""QR factorizations for small matrices. They are not in `_arrays`, which workers import without SciPy."""

import numpy as np
from scipy.linalg.lapack import dgeqp3, dgeqrf, dorgqr

from .._arrays import Array, Indices

EXACT_ERROR, LEAST_ERROR = 1e-12, 1e-7  # of a row's 1-norm, in the rank test: if it is exact, and if not


def complete_qr(A: Array) -> tuple[Array, Array]:
    """The square Q of a tall matrix, and R with scratch below its diagonal. NumPy's wrapper is far slower."""
    (size, count), (factors, tau) = A.shape, dgeqrf(A)[:2]
    Q = np.zeros((size, size), order="F")
    Q[:, :count] = factors
    return dorgqr(Q, tau, overwrite_a=True)[0], factors[:count]


def independent_rows(rows: Array, errors: Array | None, first: int = 0) -> Indices:
    """The rows that stand out from the span of the others by more than their error. The `first` are exact.

    Multipliers of the rest would be made of errors, and could balance any gradient. `errors` bounds each
    entry of the later rows, unless they are exact too.
    """
    error = EXACT_ERROR * np.abs(rows).sum(axis=1)
    error[:first] /= 10  # so that the pivoting takes them first
    if errors is not None:
        error[first:] = error[first:] * (LEAST_ERROR / EXACT_ERROR) + np.linalg.norm(errors, axis=1)
    factor, order = dgeqp3(rows.T / np.maximum(error, 1e-300))[:2]
    return np.sort(order[: np.count_nonzero(np.abs(factor.diagonal()) > 1)] - 1)
