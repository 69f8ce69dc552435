"""Gaussian-process regression whose prior is a Taylor series.

Model. Let s be the scaled step from the iterate, in n variables. Each output (the objective, or one value
of a nonlinear constraint function) is modelled separately, as

    y(s) = b₀ + bᵀs + z(s) + e(s).

The affine part b₀ + bᵀs has a flat prior, as in universal kriging. The nonlinear part z is a polynomial with
terms of degree p = 2, 3, 4 and Gaussian coefficients, so it has mean zero and the covariance

    cov(z(s), z(t)) = a·k(s, t),    k = Σₚ kₚ/ℓ^(2p−4),    kₚ(s, t) = [(sᵀt)ᵖ + 3·Σᵢ sᵢᵖ·tᵢᵖ]/p!.

The amplitude a is of the order of a squared second derivative. The length scale ℓ is about the distance at
which the higher degrees become as large as the quadratic. z and ∇z vanish at s = 0, so b₀ and b are the value
and the gradient at the iterate. The error e is independent from point to point, with the variance

    σ² + a·r(s)/ℓ⁶,    r(s) = ‖s‖¹⁰/5!.

σ is the standard deviation of the noise. The remainder r stands for the degrees above 4, and gives far points
less weight.

Data. The value at sample point sⱼ is the mean of mⱼ evaluations, so its noise has the variance σ²/mⱼ. We
multiply equation j by √mⱼ, which gives

    y ~ N(X·β, a·(K + ρ·I)),    β = (b₀, b),    ρ = σ²/a,

where row j of X is √mⱼ·(1, sⱼᵀ), and Kᵢⱼ = √(mᵢ·mⱼ)·[k(sᵢ, sⱼ) + δᵢⱼ·r(sⱼ)/ℓ⁶].

Hyperparameters. Let W have orthonormal columns that span the null space of Xᵀ, with WᵀKW = diag(λ). Their
number is `dof`, the number of points less the rank of X. The contrasts u = Wᵀy do not depend on β, and are
independent with the variances a·(λᵢ + ρ). Their likelihood is the restricted likelihood. A noise measurement
σ̂ with ν degrees of freedom counts as ν more contrasts of pure noise. So (a, ρ, ℓ) minimize the deviance

    D = Σᵢ [log(a·(λᵢ + ρ)) + uᵢ²/(a·(λᵢ + ρ))] + ν·[log(a·ρ) + σ̂²/(a·ρ)],

which is −2·log(likelihood) up to a constant. We try a grid of ℓ and ρ, and a then has a closed form. W and λ
depend on ℓ alone, so one eigendecomposition for each ℓ serves all outputs and all ρ.

Posterior mean. With P = W·diag(1/(λ + ρ))·Wᵀ and the pseudo-inverse X⁺,

    α = P·y,    β = X⁺·(y − K·α),    z(s) = Σⱼ √mⱼ·αⱼ·k(sⱼ, s).

n + 1 points give the linear interpolant. A few more give nearly Powell's least-Frobenius-norm quadratic, and
many give a least-squares fit. The posterior covariance is in posterior.py.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesdd, dpotrf, dsyevd, dtrtri

from ..._arrays import EPS, TINY, Array
from ..._linalg.qr import complete_qr
from ..._noise.estimate import NoiseDeviation

# The prior. These four were chosen by trial on the benchmarks.

# The factor of Σᵢ sᵢᵖ·tᵢᵖ in kₚ. It favours terms in a single variable, as most functions couple few.
SEPARABLE_TERM_WEIGHT = 3.0
# The grid of ρ, as multiples of the largest diagonal entry of K. It covers exact data and pure noise.
NOISE_RATIO_GRID = 10.0 ** np.arange(-28, 3.1, 0.75)
# σ is at most this many times a measured σ̂, so that a poor fit is not explained as noise.
MAX_FITTED_OVER_MEASURED_SIGMA = 30.0
# Few contrasts cannot show the curvature, so the amplitude that we report is at least ‖b‖²/n times this
# number to the power `dof`. Without contrasts, second derivatives are taken to be as large as first ones.
ASSUMED_AMPLITUDE_DECAY = 0.1

# Safeguards against rounding errors and underflow.

# The diagonal of a covariance matrix is raised by this fraction, so that its Cholesky factor exists.
COVARIANCE_JITTER = 1e-13
# Added to the diagonal of K, which would be zero for the sample point s = 0.
MIN_KERNEL_DIAGONAL = 1e-100
# The least unit in which an output is measured. Its square does not underflow.
MIN_OUTPUT_UNIT = 1e-150
# A singular value of X, or a diagonal entry of its R factor, below this fraction of the largest is zero.
DESIGN_RANK_TOLERANCE = 1e-13
# An eigenvalue λ above this fraction of the largest diagonal entry of K is well above K's rounding errors.
MIN_RESOLVED_EIGENVALUE = 1e-11
# Iterative refinement of α ends once K·α changes by no more than this fraction of σ.
MEAN_REFINEMENT_TOLERANCE = 0.1
# It also ends after this many corrections.
MAX_MEAN_REFINEMENTS = 4


def kernel(S: Array, T: Array) -> Array:
    """k₂, k₃ and k₄ between the rows of S and those of T, with shape (3, len(S), len(T))."""
    inner = S @ T.T
    inner2 = inner * inner
    S2 = S * S
    T2 = T * T
    terms = np.empty((3, *inner.shape))
    terms[0] = (inner2 + SEPARABLE_TERM_WEIGHT * (S2 @ T2.T)) / 2
    terms[1] = (inner2 * inner + SEPARABLE_TERM_WEIGHT * ((S2 * S) @ (T2 * T).T)) / 6
    terms[2] = (inner2 * inner2 + SEPARABLE_TERM_WEIGHT * ((S2 * S2) @ (T2 * T2).T)) / 24
    return terms


def remainder_variance(S: Array) -> Array:
    """r(s) = ‖s‖¹⁰/5! for each row s of S."""
    return np.einsum("ij,ij->i", S, S) ** 5 / 120


def combine_degrees(coefficients: Array, terms: Array) -> Array:
    """The sum of the three matrices from `kernel`, weighted by the first three coefficients."""
    return coefficients[:3].dot(terms.reshape(3, -1)).reshape(terms.shape[1:])


class _Hyperparameters(NamedTuple):
    """The best a and ρ for one ℓ. Each field has one entry for each output."""

    deviance: Array  # D
    amplitude: Array  # a
    noise_ratio: Array  # ρ


class _LengthScaleFit(NamedTuple):
    """The decomposition for one ℓ, and the hyperparameters that it leads to."""

    K: Array  # shape (points, points)
    eigenvalues: Array  # λ, shape (dof,)
    W: Array  # shape (points, dof)
    contrasts: Array  # u = Wᵀy, shape (dof, outputs)
    hyperparameters: _Hyperparameters


class _NormalizedFit(NamedTuple):
    """The regression of the normalized values y. The last axis of each field is that of the outputs."""

    alpha: Array  # α, one row for each point
    beta: Array  # β, one row for each column of X
    amplitude: Array  # a
    noise_variance: Array  # σ²
    length_scale: Array  # ℓ
    influence: Array  # see `_influence`; one row for each point
    deviance: Array  # D


class Regression:
    """The posterior mean and the hyperparameters of every output.

    `S` has the steps to the sample points, with shape (points, n). `values` has shape (points, outputs), and
    `counts` has the mⱼ. `measured` has σ̂ and ν for each output, and `length_scales` is the grid of ℓ. If
    there is a `basis`, with orthonormal columns, b is confined to its range: with linear equalities, the
    sample points span only their null space.
    """

    def __init__(
        self,
        S: Array,
        values: Array,
        counts: Array,
        measured: NoiseDeviation,
        length_scales: Sequence[float],
        basis: Array | None,
    ) -> None:
        n = S.shape[1]
        self.S = S
        self.counts = counts
        self.basis = basis
        # `Posterior` uses these three too. They are without the factors √mⱼ.
        self.kernel_terms = kernel(S, S)
        self.remainder = remainder_variance(S)
        self.design = self.design_matrix(S)

        # Shift each output by its value at the nearest point, and scale it to order one.
        offset = values[self.remainder.argmin()]
        self.spread = np.abs(values - offset).max(axis=0)  # of each output over the sample points
        unit = self.spread + np.maximum(measured.sigma, MIN_OUTPUT_UNIT)
        root_counts = np.sqrt(counts)[:, None]
        y = (values - offset) * (root_counts / unit)
        rounding_error = 2 * EPS * (np.abs(offset) + unit)

        design_inverse, contrast_basis = _decompose_design(self.design * root_counts)
        self.dof = contrast_basis.shape[1]
        normalized_noise = NoiseDeviation(sigma=measured.sigma / unit, dof=measured.dof)
        if self.dof > 0:
            fits = []
            for length_scale in length_scales:
                K = self._weighted_covariance(length_scale, root_counts)
                fits.append(_fit_length_scale(K, contrast_basis, y, normalized_noise, rounding_error / unit))
            fit = _posterior_mean(fits, length_scales, y, design_inverse)
            deviance = fit.deviance + 2 * (self.dof + measured.dof) * np.log(unit)
        else:
            noise_variance = (np.maximum(measured.sigma, rounding_error) / unit) ** 2
            fit = _affine_interpolant(y, design_inverse, noise_variance, length_scales[-1])
            deviance = fit.deviance

        # The results, in the units of `values`, with one entry for each output.
        beta = fit.beta * unit
        self.value = offset + beta[0]  # b₀
        self.jacobian = beta[1:].T if basis is None else (basis @ beta[1:]).T  # bᵀ, shape (outputs, n)
        self.sigma = np.sqrt(fit.noise_variance) * unit  # σ
        self.length_scale = fit.length_scale  # ℓ
        self.deviance = deviance  # D
        self.influence = fit.influence  # see `_influence`; shape (points, outputs)
        mean_square_gradient = np.einsum("ij,ij->i", self.jacobian, self.jacobian) / n
        assumed_amplitude = mean_square_gradient * ASSUMED_AMPLITUDE_DECAY**self.dof
        self.amplitude = np.maximum(fit.amplitude * unit**2, assumed_amplitude)  # a

        # z(s) = Σₚ Σₖ Cₚₖ·(vₖᵀs)ᵖ, where the vₖ are the steps sⱼ followed by the n unit vectors.
        self._vectors = np.concatenate((S, np.eye(n)))
        self._coefficients = _power_coefficients(S, fit.alpha * (root_counts * unit), fit.length_scale)

    def _weighted_covariance(self, length_scale: float, root_counts: Array) -> Array:
        """K for this ℓ."""
        K = combine_degrees(np.array((1, length_scale**-2, length_scale**-4)), self.kernel_terms)
        jitter = COVARIANCE_JITTER * K.diagonal()
        K.flat[:: len(K) + 1] += self.remainder / length_scale**6 + jitter + MIN_KERNEL_DIAGONAL
        K *= root_counts * root_counts.T
        return K

    def design_matrix(self, S: Array) -> Array:
        """The row (1, sᵀ) for each row s of S, or (1, sᵀ·basis) if there is a basis."""
        return np.column_stack((np.ones(len(S)), S if self.basis is None else S @ self.basis))

    def predict(self, S: Array) -> Array:
        """The posterior mean b₀ + bᵀs + z(s), with shape (outputs,) for one step, or (steps, outputs)."""
        return self.value + S.dot(self.jacobian.T) + self.nonlinear_part(S)

    def nonlinear_part(self, S: Array) -> Array:
        """z(s) = Σₚ Σₖ Cₚₖ·tₖᵖ, where tₖ = vₖᵀs. The shapes are those of `predict`."""
        t = S.dot(self._vectors.T)
        t2 = t * t
        return np.concatenate((t2, t2 * t, t2 * t2), axis=-1).dot(self._coefficients)

    def nonlinear_jacobian(self, s: Array) -> Array:
        """∇z(s) = Σₚ Σₖ p·Cₚₖ·tₖᵖ⁻¹·vₖ for each output, with shape (outputs, n)."""
        t = self._vectors.dot(s)
        factors = np.concatenate((2 * t, 3 * t * t, 4 * t**3))[:, None] * self._coefficients
        return factors.reshape(3, t.size, -1).sum(axis=0).T.dot(self._vectors)

    def hessian(self, s: Array, weights: Array) -> Array:
        """∇²z(s) = Σₚ Σₖ p·(p − 1)·Cₚₖ·tₖᵖ⁻²·vₖ·vₖᵀ, summed over the outputs with these weights."""
        t = self._vectors.dot(s)
        C2, C3, C4 = self._coefficients.dot(weights).reshape(3, -1)
        return (self._vectors.T * (2 * C2 + t * (6 * C3 + 12 * t * C4))).dot(self._vectors)

    @cached_property
    def objective_hessian(self) -> Array:
        """The Hessian of output 0, the objective, at s = 0."""
        objective_only = np.eye(1, self.value.size)[0]
        return self.hessian(np.zeros(self.S.shape[1]), objective_only)


def _decompose_design(X: Array) -> tuple[Array, Array]:
    """X⁺, and an orthonormal basis of the null space of Xᵀ. They come from QR if X has full column rank."""
    n_points, n_columns = X.shape
    if n_points >= n_columns:
        Q, R = complete_qr(X)
        diagonal = np.abs(R.diagonal())
        if diagonal.min() > DESIGN_RANK_TOLERANCE * diagonal.max():
            R_inverse = dtrtri(np.triu(R))[0]
            return R_inverse @ Q[:, :n_columns].T, Q[:, n_columns:]
    U, singular_values, Vt = np.linalg.svd(X)
    rank = np.count_nonzero(singular_values > DESIGN_RANK_TOLERANCE * singular_values[0])
    return (Vt[:rank].T / singular_values[:rank]) @ U[:, :rank].T, U[:, rank:]


def _fit_length_scale(
    K: Array, contrast_basis: Array, y: Array, measured: NoiseDeviation, rounding_error: Array
) -> _LengthScaleFit:
    """The contrasts, and the best a and ρ of each output, for the ℓ that gave K."""
    eigenvalues, W = _diagonalize_contrasts(K, contrast_basis)
    contrasts = W.T @ y
    noise_ratios = NOISE_RATIO_GRID * K.diagonal().max()
    best = _minimize_deviance(eigenvalues, contrasts, noise_ratios, measured, rounding_error)
    return _LengthScaleFit(K=K, eigenvalues=eigenvalues, W=W, contrasts=contrasts, hyperparameters=best)


def _diagonalize_contrasts(K: Array, Z: Array) -> tuple[Array, Array]:
    """λ and W = Z·V, where ZᵀKZ = V·diag(λ)·Vᵀ and Z is an orthonormal basis of the null space of Xᵀ."""
    reduced = Z.T @ K @ Z
    shifted = reduced.copy()
    shifted.flat[:: len(reduced) + 1] -= MIN_RESOLVED_EIGENVALUE * K.diagonal().max()
    _, cholesky_status = dpotrf(shifted)
    if cholesky_status == 0:  # every eigenvalue is above the shift
        eigenvalues, V, _ = dsyevd(reduced)
    else:
        # The small eigenvalues, of near points, are lost in the rounding errors of the entries of far points.
        # With K = L·Lᵀ, the singular values of ZᵀL are √λ, and span half as many orders of magnitude.
        L = dpotrf(K, lower=True)[0]
        V, singular_values, _, _ = dgesdd(Z.T @ L, full_matrices=False)
        eigenvalues = singular_values * singular_values
    return eigenvalues, Z @ V


def _minimize_deviance(
    eigenvalues: Array, contrasts: Array, noise_ratios: Array, measured: NoiseDeviation, rounding_error: Array
) -> _Hyperparameters:
    """Minimize D for each output, over a and over the grid `noise_ratios` of ρ.

    For a fixed ρ, with q = Σᵢ uᵢ²/(λᵢ + ρ) + ν·σ̂²/ρ,

        D = (dof + ν)·log a + Σᵢ log(λᵢ + ρ) + ν·log ρ + q/a,

    which is least at a = q/(dof + ν). We clip a so that σ = √(a·ρ) is at least the rounding error and, if
    ν > 0, not far above σ̂. Below, q, a and D have the shape (outputs, grid).
    """
    variances = eigenvalues[:, None] + noise_ratios
    measured_dof = measured.dof[:, None]
    measured_variance = measured.sigma[:, None] ** 2
    total_dof = eigenvalues.size + measured_dof
    q = (contrasts * contrasts).T @ (1 / variances) + measured_dof * measured_variance / noise_ratios

    min_variance = rounding_error[:, None] ** 2
    max_variance = np.where(
        measured_dof > 0, MAX_FITTED_OVER_MEASURED_SIGMA**2 * measured_variance + min_variance, np.inf
    )
    amplitude = np.maximum(q / total_dof, min_variance / noise_ratios)
    amplitude = np.minimum(amplitude, max_variance / noise_ratios)

    log_determinant = (
        total_dof * np.log(amplitude) + np.log(variances).sum(axis=0) + measured_dof * np.log(noise_ratios)
    )
    deviance = log_determinant + q / amplitude
    outputs = np.arange(len(deviance))
    best = deviance.argmin(axis=1)
    return _Hyperparameters(
        deviance=deviance[outputs, best], amplitude=amplitude[outputs, best], noise_ratio=noise_ratios[best]
    )


def _affine_interpolant(
    y: Array, design_inverse: Array, noise_variance: Array, length_scale: float
) -> _NormalizedFit:
    """β = X⁺·y and z = 0. Without contrasts the data say nothing of σ and ℓ, so the caller gives them."""
    n_outputs = y.shape[1]
    return _NormalizedFit(
        alpha=np.zeros(y.shape),
        beta=design_inverse @ y,
        amplitude=np.zeros(n_outputs),
        noise_variance=noise_variance,
        length_scale=np.full(n_outputs, length_scale),
        influence=np.zeros(y.shape),
        deviance=np.zeros(n_outputs),
    )


def _posterior_mean(
    fits: Sequence[_LengthScaleFit], length_scales: Sequence[float], y: Array, design_inverse: Array
) -> _NormalizedFit:
    """α and β of each output, for the ℓ of least deviance. `fits` has one entry for each length scale."""
    n_outputs = y.shape[1]
    deviances = np.array([fit.hyperparameters.deviance for fit in fits])
    choice = deviances.argmin(axis=0)
    result = _NormalizedFit(
        alpha=np.empty(y.shape),
        beta=np.empty((len(design_inverse), n_outputs)),
        amplitude=np.empty(n_outputs),
        noise_variance=np.empty(n_outputs),
        length_scale=np.array(length_scales)[choice],
        influence=np.empty(y.shape),
        deviance=deviances.min(axis=0),
    )
    for k, fit in enumerate(fits):
        outputs = (choice == k).nonzero()[0]
        if not outputs.size:
            continue
        amplitude = fit.hyperparameters.amplitude[outputs]
        noise_ratio = fit.hyperparameters.noise_ratio[outputs]
        noise_variance = amplitude * noise_ratio
        precision = 1 / (fit.eigenvalues[:, None] + noise_ratio)
        tolerance = MEAN_REFINEMENT_TOLERANCE * np.sqrt(noise_variance)
        alpha, K_alpha = _solve_for_alpha(fit.K, fit.W, precision, noise_ratio, y[:, outputs], tolerance)
        result.alpha[:, outputs] = alpha
        result.beta[:, outputs] = design_inverse @ (y[:, outputs] - K_alpha)
        result.amplitude[outputs] = amplitude
        result.noise_variance[outputs] = noise_variance
        result.influence[:, outputs] = _influence(
            fit.W, fit.contrasts[:, outputs], precision, alpha, amplitude
        )
    return result


def _solve_for_alpha(
    K: Array, W: Array, precision: Array, noise_ratio: Array, y: Array, tolerance: Array
) -> tuple[Array, Array]:
    """α = P·y and K·α for each column of y. `precision` is 1/(λ + ρ), with shape (dof, columns).

    The entries of α for near points can be so large that their rounding errors exceed the other entries. So
    we refine iteratively, α ← α + P·(y − (K + ρ·I)·α), until K·α changes by at most `tolerance`.
    """
    alpha = W @ ((W.T @ y) * precision)
    K_alpha = K @ alpha
    for _ in range(MAX_MEAN_REFINEMENTS):
        residual = y - K_alpha - noise_ratio * alpha
        correction = W @ ((W.T @ residual) * precision)
        change = K @ correction
        alpha = alpha + correction
        K_alpha = K_alpha + change
        if (np.abs(change) <= tolerance).all():
            break
    return alpha, K_alpha


def _influence(W: Array, contrasts: Array, precision: Array, alpha: Array, amplitude: Array) -> Array:
    """The fraction of each output's residual sum of squares yᵀPy that is due to each point.

    Leaving out point j lowers yᵀPy by αⱼ²/Pⱼⱼ. We divide that by yᵀPy + a, where a is the expected
    contribution of one more contrast, so that the fraction stays small if all residuals are negligible.
    """
    sum_of_squares = (contrasts * contrasts * precision).sum(axis=0) + amplitude
    P_diagonal = (W * W) @ precision + TINY
    return alpha * alpha / (P_diagonal * sum_of_squares)


def _power_coefficients(S: Array, weights: Array, length_scale: Array) -> Array:
    """The C for which Σⱼ wⱼ·k(sⱼ, s) = Σₚ Σₖ Cₚₖ·(vₖᵀs)ᵖ, where `weights` has the wⱼ of each output.

    With dₚ = p!·ℓ^(2p−4), Cₚₖ is wⱼ/dₚ for the vector sⱼ, and 3·Σⱼ wⱼ·sⱼᵢᵖ/dₚ for unit vector i. The result
    stacks the blocks for p = 2, 3, 4, and has the shape (3·(points + n), outputs).
    """
    length2 = length_scale**2
    powers = (S * S, S**3, S**4)
    divisors: tuple[Array | float, ...] = (2, 6 * length2, 24 * length2**2)
    blocks = []
    for power, divisor in zip(powers, divisors):
        blocks.append(weights / divisor)
        blocks.append(SEPARABLE_TERM_WEIGHT * power.T @ weights / divisor)
    return np.concatenate(blocks)
