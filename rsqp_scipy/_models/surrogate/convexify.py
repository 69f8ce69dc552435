"""A positive definite replacement for the Hessian of a surrogate model, as a factor of its inverse."""

import numpy as np
from scipy.linalg.lapack import dsyevd

from ..._arrays import Array
from ..._linalg.qr import complete_qr

# A negative eigenvalue κ is replaced by NEGATIVE_CURVATURE_FRACTION·|κ|. The fraction is below 1 so that
# steps along negative curvature are long. Chosen by trial on the benchmarks.
NEGATIVE_CURVATURE_FRACTION = 0.3

# Callers take `min_curvature` as this fraction of a typical gradient norm divided by a typical step length.
# It only has to make the matrix definite, so it is small.
MIN_RELATIVE_CURVATURE = 1e-7


def convexified_inverse_factor(H: Array, active_normals: Array, min_curvature: float) -> Array:
    """A matrix M of shape (n, n) such that B = (M·Mᵀ)⁻¹ is a positive definite modification of H.

    `active_normals` has the gradient of one active constraint in each of its k rows. If H has no eigenvalue
    below −`min_curvature`, or unless 0 < k < n, the eigenvalues of H itself are modified.

    Otherwise the modification takes into account that, at a solution, H need only be definite on the null
    space of the active constraints. With orthonormal null-space and range-space bases Z and Y, it modifies
    the eigenvalues of the reduced Hessian ZᵀHZ, which gives R, and then those of the Schur complement
    YᵀHY − YᵀHZ·R⁻¹·ZᵀHY. The block ZᵀHY is kept. So if the reduced Hessian needs no modification, B and H
    give the same Newton step on the active constraints.
    """
    inverse_factor, min_eigenvalue = _modified_inverse_factor(H, min_curvature)
    n_active = len(active_normals)
    if min_eigenvalue >= -min_curvature or not 0 < n_active < len(H):
        return inverse_factor

    Q = np.ascontiguousarray(complete_qr(active_normals.T)[0])
    Y = Q[:, :n_active]
    Z = Q[:, n_active:]
    reduced_factor, _ = _modified_inverse_factor(Z.T @ H @ Z, min_curvature)
    null_space_columns = Z @ reduced_factor

    coupling = null_space_columns.T @ H @ Y
    schur_complement = Y.T @ H @ Y - coupling.T @ coupling
    schur_factor, _ = _modified_inverse_factor(schur_complement, min_curvature)
    range_space_columns = (Y - null_space_columns @ coupling) @ schur_factor
    return np.concatenate((null_space_columns, range_space_columns), axis=1)


def _modified_inverse_factor(matrix: Array, min_curvature: float) -> tuple[Array, float]:
    """V·diag(κ̃)^(−1/2) for the symmetric matrix V·diag(κ)·Vᵀ, and the smallest eigenvalue κ.

    The modified eigenvalues are κ̃ = max(κ, −NEGATIVE_CURVATURE_FRACTION·κ, `min_curvature`).
    """
    eigenvalues, eigenvectors, _ = dsyevd(matrix)
    reflected = np.maximum(eigenvalues, -NEGATIVE_CURVATURE_FRACTION * eigenvalues)
    modified = np.maximum(reflected, min_curvature)
    return eigenvectors / np.sqrt(modified), eigenvalues[0]
