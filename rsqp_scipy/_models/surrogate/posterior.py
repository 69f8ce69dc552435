"""The posterior covariance of a regression by universal kriging, and the new points that reduce it most.

regression.py defines the model: an affine part with a flat prior, the kernels kₚ of degree p = 2, 3, 4, the
remainder r, and the hyperparameters aᵢ, ℓᵢ and σᵢ of output i. The outputs are independent, so their sum with
the weights wᵢ has the prior covariance and the noise variance

    k(s, t) = A₂·k₂(s, t) + A₃·k₃(s, t) + A₄·k₄(s, t),    Aₚ = Σᵢ wᵢ²·aᵢ/ℓᵢ^(2p−4),    σ² = Σᵢ wᵢ²·σᵢ²,

and a remainder of variance A₅·r(s). Its values at the sample points sⱼ, each the mean of mⱼ evaluations, have
the covariance

    C = [k(sᵢ, sⱼ)] + diag(A₅·r(sⱼ) + σ²/mⱼ) = L·Lᵀ.

Let x(s) = (1, s), let X have the rows x(sⱼ)ᵀ, and let k(s) be the vector of the k(sⱼ, s). The value and the
gradient at the iterate have the covariance (XᵀC⁻¹X)⁻¹ = GᵀG. The errors of the posterior mean at the steps
s and t, without the remainder, have the covariance

    cov(s, t) = k(s, t) − u(s)ᵀu(t) + v(s)ᵀv(t),    u(s) = L⁻¹·k(s),    v(s) = G·(x(s) − (L⁻¹X)ᵀ·u(s)).

The term in u is what the data explain, and the term in v is due to the estimation of the affine part.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._arrays import TINY, Array, Indices
from .regression import (
    COVARIANCE_JITTER,
    SEPARABLE_TERM_WEIGHT,
    Regression,
    combine_degrees,
    kernel,
    remainder_variance,
)

# The number of steps whose errors are computed at once. It limits the memory for the kernel matrices.
POSTERIOR_BLOCK_SIZE = 1000
# The columns of L⁻¹X are scaled to unit length, and this multiple of I is stacked below them. It keeps G
# finite along directions that the sample points do not span.
AFFINE_RIDGE = 1e-12


class Posterior:
    """The error of the sum of the fitted outputs with these `weights`.

    We condition on the values of the sum alone, and not on those of each output. That can only overstate the
    error. With `curvature` = κ, A₂ is at least κ²·Σᵢ wᵢ²·‖bᵢ‖², where bᵢ is the fitted gradient of output i.
    That allows for curvature in directions that the sample points have missed.
    """

    def __init__(self, regression: Regression, weights: Array, curvature: float = 0.0) -> None:
        self._regression = regression
        self._amplitudes = _amplitudes_by_degree(regression, weights, curvature)  # A₂, A₃, A₄, A₅
        self.noise_variance = float((weights * weights) @ regression.sigma**2) + TINY  # σ²

        C = combine_degrees(self._amplitudes, regression.kernel_terms)
        diagonal = slice(None, None, len(C) + 1)
        remainder = self._amplitudes[3] * regression.remainder
        C.flat[diagonal] += remainder + self.noise_variance / regression.counts
        C.flat[diagonal] *= 1 + COVARIANCE_JITTER
        L = dpotrf(C, lower=True)[0]
        self._L_inverse = dtrtri(L, lower=True)[0]
        self._whitened_design = self._L_inverse @ regression.design  # L⁻¹X
        self._G = _inverse_gram_factor(self._whitened_design)

    @property
    def value_error(self) -> float:
        """The standard deviation of the value at the iterate."""
        return float(np.linalg.norm(self._G[:, 0]))

    @property
    def affine_covariance(self) -> Array:
        """The covariance of (value, gradient) at the iterate, with shape (1 + n, 1 + n)."""
        G = self._G
        basis = self._regression.basis
        if basis is not None:  # the gradient was fitted in the coordinates of this basis
            G = np.column_stack((G[:, 0], G[:, 1:] @ basis.T))
        return G.T @ G

    def standard_deviation(self, T: Array, change: bool = False) -> Array:
        """The standard deviation √(cov(t, t) + A₅·r(t)) of the value at each row t of T.

        With `change`, that of the value at t less the value at the iterate. As k(0, ·) = 0 and u(0) = 0,
        this only replaces v(t) by v(t) − v(0), and v(0) is the first column of G.
        """
        if len(T) > POSTERIOR_BLOCK_SIZE:
            starts = range(0, len(T), POSTERIOR_BLOCK_SIZE)
            return np.concatenate(
                [self.standard_deviation(T[k : k + POSTERIOR_BLOCK_SIZE], change) for k in starts]
            )
        u, v = self._covariance_factors(T)
        if change:
            v -= self._G[:, :1]
        prior = self._prior_variance(T) + self._amplitudes[3] * remainder_variance(T)
        return np.sqrt(np.maximum(prior - (u**2).sum(axis=0), 0) + (v**2).sum(axis=0))

    def choose_points(
        self, targets: Array, weights: Array, candidates: Array, count: int, given: int = 0, samples: int = 1
    ) -> Indices:
        """The indices of up to `count` candidates at which to evaluate, chosen greedily.

        `targets` and `candidates` have one step in each row. Let Δᵢ be the change of the value from the first
        target to target i ≥ 1. The aim is a small Σᵢ ωᵢ²·var(Δᵢ), where `weights` has the ωᵢ. The mean of
        `samples` evaluations at a candidate s lowers that sum by

            Σᵢ ωᵢ²·cov(Δᵢ, s)² / (cov(s, s) + A₅·r(s) + σ²/samples).

        We take the candidate for which this is largest, condition all covariances on it, and repeat. The
        first `given` candidates are taken first, whatever their score. None is taken twice.
        """
        n_targets = len(targets)
        u, v = self._covariance_factors(np.concatenate((targets, candidates)))
        # cov(s, t) = k(s, t) + left(s)ᵀ·right(t). The second argument is always a candidate.
        left = np.concatenate((-u, v))
        left_of_targets = left[:, :n_targets]
        left_of_candidates = left[:, n_targets:]
        right = np.concatenate((u, v))[:, n_targets:]
        target_covariance = self._prior_covariance(targets, candidates) + left_of_targets.T @ right
        change_covariance = (target_covariance[1:] - target_covariance[0]) * weights[:, None]  # ωᵢ·cov(Δᵢ, s)
        variance = self._prior_variance(candidates) + np.einsum("ij,ij->j", left_of_candidates, right)
        error_variance = self._amplitudes[3] * remainder_variance(candidates) + self.noise_variance / samples

        n_choices = min(count, len(candidates))
        chosen: list[int] = []
        # As in a pivoted Cholesky factorization, choice i lowers cov(s, t) by updates[i, s]·updates[i, t].
        updates = np.zeros((n_choices, len(candidates)))
        for i in range(n_choices):
            total_variance = np.abs(variance) + error_variance
            score = np.einsum("ij,ij->j", change_covariance, change_covariance) / total_variance
            score[chosen] = -1
            j = i if i < given else int(score.argmax())
            chosen.append(j)
            if i + 1 == n_choices:
                break
            prior = self._prior_covariance(candidates[j : j + 1], candidates)[0]
            covariance = prior + left_of_candidates[:, j] @ right
            deviation = total_variance[j] ** 0.5
            updates[i] = (covariance - updates[:i, j] @ updates[:i]) / deviation
            change_covariance -= np.outer(change_covariance[:, j] / deviation, updates[i])
            variance -= updates[i] ** 2
        return np.array(chosen, dtype=np.intp)

    def _prior_covariance(self, S: Array, T: Array) -> Array:
        """k(s, t) for the rows s of S and t of T."""
        return combine_degrees(self._amplitudes, kernel(S, T))

    def _prior_variance(self, T: Array) -> Array:
        """k(t, t) = Σₚ Aₚ·[‖t‖²ᵖ + 3·Σᵢ tᵢ²ᵖ]/p! for each row t of T, by Horner's rule."""
        A2, A3, A4, _ = self._amplitudes
        squares = T * T
        norm2 = squares.sum(axis=1)
        isotropic = norm2 * norm2 * (A2 / 2 + norm2 * (A3 / 6 + norm2 * A4 / 24))
        separable = squares * squares * (A2 / 2 + squares * (A3 / 6 + squares * A4 / 24))
        return isotropic + SEPARABLE_TERM_WEIGHT * separable.sum(axis=1)

    def _covariance_factors(self, T: Array) -> tuple[Array, Array]:
        """u(t) and v(t), with one column for each row t of T."""
        u = self._L_inverse @ self._prior_covariance(self._regression.S, T)
        v = self._G @ (self._regression.design_matrix(T).T - self._whitened_design.T @ u)
        return u, v


def _amplitudes_by_degree(regression: Regression, weights: Array, curvature: float) -> Array:
    """A₂, A₃, A₄ and A₅, with the lower limit on A₂ that `curvature` sets."""
    squared_weights = weights * weights
    length_factors = regression.length_scale[:, None] ** np.array([0, -2, -4, -6])
    amplitudes = (squared_weights * regression.amplitude) @ length_factors
    squared_gradient_norms = np.einsum("ij,ij->i", regression.jacobian, regression.jacobian)
    amplitudes[0] = max(amplitudes[0], (curvature**2 * squared_weights) @ squared_gradient_norms)
    return amplitudes


def _inverse_gram_factor(B: Array) -> Array:
    """A matrix G with GᵀG = (BᵀB)⁻¹, apart from the ridge. It is R⁻ᵀ for B = Q·R."""
    column_norms = np.sqrt(np.einsum("ij,ij->j", B, B)) + TINY
    ridge = AFFINE_RIDGE * np.eye(column_norms.size)
    R = np.linalg.qr(np.concatenate((B / column_norms, ridge)), mode="r")
    return dtrtri(R)[0].T / column_norms
