"""A QR factorization for small matrices. It is not in `_arrays`, which workers import without SciPy."""

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr

from ._arrays import Array


def complete_qr(A: Array) -> tuple[Array, Array]:
    """The square Q of a tall matrix, and R with scratch below its diagonal. NumPy's wrapper is far slower."""
    (size, count), (factors, tau) = A.shape, dgeqrf(A)[:2]
    Q = np.zeros((size, size), order="F")
    Q[:, :count] = factors
    return dorgqr(Q, tau, overwrite_a=True)[0], factors[:count]
