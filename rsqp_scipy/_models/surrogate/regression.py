"""Gaussian-process regression with a Taylor kernel.

In steps s from the iterate, each row is a free plane, plus terms of degree p = 2, 3, 4 with random
coefficients of variance a/(p!·ℓ^(2p−4)), plus a remainder of degree 5, plus noise of variance σ². With few
points its mean is Powell's least-Frobenius-norm model, and with many a least-squares fit. Each row's
amplitude a, length ℓ and noise σ are those of greatest restricted likelihood.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgesdd, dpotrf, dsyevd, dtrtri

from ..._arrays import EPS, Array
from ..._linalg.qr import complete_qr
from ..._noise.estimator import NoiseDeviation

SEPARABLE = 3.0  # the extra prior weight of terms in one variable: most functions couple few variables
RATIOS = 10.0 ** np.arange(-28, 3.1, 0.75)  # the values of σ²/a that are tried, over the largest variance
NOISE_CAP = 30.0  # σ stays below this many measured levels, lest a poor fit pass for noise
JITTER = 1e-13  # the share of its diagonal that keeps a covariance matrix definite
ACCURATE, REFINEMENTS = 0.1, 4  # the share of σ to which the mean is computed, in at most so many passes
RESOLVED = 1e-11  # an eigenvalue above this share of the largest needs no singular value decomposition
DEPENDENT = 1e-13  # the relative singular value below which the points do not fix the plane
ASSUMED_DECAY = 0.1  # the share of an assumed amplitude that outlives each degree of freedom


def kernel(S: Array, T: Array) -> Array:
    """The covariances of the terms of degree 2, 3 and 4 between two sets of points, stacked."""
    inner, S2, T2 = S @ T.T, S * S, T * T
    square = inner * inner
    terms = np.empty((3, *inner.shape))
    terms[0] = (square + SEPARABLE * (S2 @ T2.T)) / 2
    terms[1] = (square * inner + SEPARABLE * ((S2 * S) @ (T2 * T).T)) / 6
    terms[2] = (square * square + SEPARABLE * ((S2 * S2) @ (T2 * T2).T)) / 24
    return terms


def remainder(S: Array) -> Array:
    """The variance of the terms beyond degree 4, which count as independent from point to point."""
    return np.einsum("ij,ij->i", S, S) ** 5 / 120


def weigh(coefficients: Array, terms: Array) -> Array:
    return coefficients[:3].dot(terms.reshape(3, -1)).reshape(terms.shape[1:])


class Regression:
    """The fit of `values`, each the mean of `counts` samples, at the steps `S`.

    The plane varies only along the columns of `basis`, if there is one. One decomposition for each of the
    `lengths` serves all rows.
    """

    def __init__(
        self,
        S: Array,
        values: Array,
        counts: Array,
        level: NoiseDeviation,
        lengths: Sequence[float],
        basis: Array | None,
    ) -> None:
        (size, n), rows = S.shape, values.shape[1]
        self.S, self.counts, self.basis = S, counts, basis
        self.terms, self.remainder = kernel(S, S), remainder(S)
        self.design = self.plane_terms(S)
        weight, origin = np.sqrt(counts)[:, None], values[self.remainder.argmin()]
        self.spread = np.abs(values - origin).max(axis=0)
        unit = self.spread + np.maximum(level.sigma, 1e-150)  # keeps squares in range
        y = (values - origin) * (weight / unit)
        inverse, contrasts = _split(self.design * weight)
        self.dof = contrasts.shape[1]
        rounding = 2 * EPS * (np.abs(origin) + unit)
        alpha, plane = np.zeros((size, rows)), inverse @ y
        amplitude, variance = np.zeros(rows), (np.maximum(level.sigma, rounding) / unit) ** 2
        self.length, costs = np.full(rows, lengths[-1]), np.full((len(lengths), rows), np.inf)
        self.influence = np.zeros((size, rows))  # the share of each row's misfit that is due to each point
        prior = NoiseDeviation(level.sigma / unit, level.dof)
        weights, tried = weight * weight.T, []
        for k, length in enumerate(lengths if self.dof else ()):
            K = weigh(np.array((1, length**-2, length**-4)), self.terms)
            K.flat[:: size + 1] += self.remainder / length**6 + JITTER * K.diagonal() + 1e-100
            K *= weights
            eigenvalues, W = _eigen(K, contrasts)
            z, ratios = W.T @ y, RATIOS * K.diagonal().max()
            costs[k], scale, ratio = _likeliest(eigenvalues, z, ratios, prior, rounding / unit)
            tried.append((K, eigenvalues, W, z, scale, ratio))
        chosen = costs.argmin(axis=0)
        for k, (K, eigenvalues, W, z, scale, ratio) in enumerate(tried):
            if (best := (chosen == k).nonzero()[0]).size:
                z, scale, ratio = z[:, best], scale[best], ratio[best]
                precision = 1 / (eigenvalues[:, None] + ratio)
                found, curved = _solve(K, W, precision, ratio, y[:, best], ACCURATE * np.sqrt(scale * ratio))
                alpha[:, best], plane[:, best] = found, inverse @ (y[:, best] - curved)
                amplitude[best], variance[best], self.length[best] = scale, scale * ratio, lengths[k]
                misfit = (z * z * precision).sum(axis=0) + scale
                self.influence[:, best] = found * found / (((W * W) @ precision + 1e-300) * misfit)
        # −2·log(likelihood), in the units of the values.
        scaling = 2 * (self.dof + level.dof) * np.log(unit)
        self.deviance = costs.min(axis=0) + scaling if self.dof else np.zeros(rows)
        plane *= unit
        self.value, self.sigma = origin + plane[0], np.sqrt(variance) * unit
        self.jacobian = plane[1:].T if basis is None else (basis @ plane[1:]).T
        # Until the data show the curvature, it is taken to be as large as the slope.
        assumed = np.einsum("ij,ij->i", self.jacobian, self.jacobian) / n * ASSUMED_DECAY**self.dof
        self.amplitude = np.maximum(amplitude * unit**2, assumed)
        # The mean is plane + Σ_p Σ_k C_pk·(v_k·s)^p, where the v_k are the points and the unit vectors.
        alpha *= weight * unit
        square = self.length**2
        self._vectors = np.concatenate((S, np.eye(n)))
        self._coefficients = np.concatenate(
            [
                part
                for power, share in ((S * S, 2), (S**3, 6 * square), (S**4, 24 * square**2))
                for part in (alpha / share, SEPARABLE * power.T @ alpha / share)
            ]
        )

    def plane_terms(self, S: Array) -> Array:
        return np.column_stack((np.ones(len(S)), S if self.basis is None else S @ self.basis))

    def nonlinear_part(self, S: Array) -> Array:
        """What the rows add to their planes at one step, or at each of several."""
        t = S.dot(self._vectors.T)
        square = t * t
        return np.concatenate((square, square * t, square * square), axis=-1).dot(self._coefficients)

    def nonlinear_jacobian(self, s: Array) -> Array:
        t = self._vectors.dot(s)
        factors = np.concatenate((2 * t, 3 * t * t, 4 * t**3))[:, None] * self._coefficients
        return factors.reshape(3, t.size, -1).sum(axis=0).T.dot(self._vectors)

    def hessian(self, s: Array, weights: Array) -> Array:
        """Of the weighted sum of the rows."""
        t, (second, third, fourth) = self._vectors.dot(s), self._coefficients.dot(weights).reshape(3, -1)
        return (self._vectors.T * (2 * second + t * (6 * third + 12 * t * fourth))).dot(self._vectors)

    @cached_property
    def objective_hessian(self) -> Array:
        """That of row 0 at the iterate."""
        return self.hessian(np.zeros(self.S.shape[1]), np.eye(1, self.value.size)[0])

    def predict(self, S: Array) -> Array:
        return self.value + S.dot(self.jacobian.T) + self.nonlinear_part(S)


def _split(design: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of the plane's terms, and an orthonormal basis of the contrasts, which ignore it."""
    size, count = design.shape
    if size >= count:
        Q, R = complete_qr(design)
        if (diagonal := np.abs(R.diagonal())).min() > DEPENDENT * diagonal.max():
            return dtrtri(np.triu(R))[0] @ Q[:, :count].T, Q[:, count:]
    U, values, Vt = np.linalg.svd(design)
    rank = np.count_nonzero(values > DEPENDENT * values[0])
    return (Vt[:rank].T / values[:rank]) @ U[:, :rank].T, U[:, rank:]


def _eigen(K: Array, contrasts: Array) -> tuple[Array, Array]:
    """The eigenvalues of the contrasts' covariance, and the contrasts that belong to them."""
    shifted = (C := contrasts.T @ K @ contrasts).copy()
    shifted.flat[:: len(C) + 1] -= RESOLVED * K.diagonal().max()
    if dpotrf(shifted)[1] == 0:  # it is definite, so all eigenvalues are resolved
        eigenvalues, V, _ = dsyevd(C)
    else:
        # Far points swamp the near ones in rounding. A Cholesky factor has only the root of that range.
        V, roots = dgesdd(contrasts.T @ dpotrf(K, lower=True)[0], full_matrices=False)[:2]
        eigenvalues = roots * roots
    return eigenvalues, contrasts @ V


def _solve(
    K: Array, W: Array, precision: Array, ratio: Array, y: Array, enough: Array
) -> tuple[Array, Array]:
    """The weights α = W·precision·Wᵀ·y of the points, and K·α.

    Those of near points can be so large that their rounding swamps the others, hence iterative refinement.
    """
    alpha = W @ ((W.T @ y) * precision)
    curved = K @ alpha
    for _ in range(REFINEMENTS):
        correction = W @ ((W.T @ (y - curved - ratio * alpha)) * precision)
        alpha, curved = alpha + correction, curved + (change := K @ correction)
        if (np.abs(change) <= enough).all():
            break
    return alpha, curved


def _likeliest(
    eigenvalues: Array, z: Array, ratios: Array, prior: NoiseDeviation, rounding: Array
) -> tuple[Array, Array, Array]:
    """For each column of independent contrasts z: the least −2·log(likelihood), its a, and its σ²/a.

    A measured level enters as so many further contrasts of pure noise.
    """
    variances, extra, known = eigenvalues[:, None] + ratios, prior.dof[:, None], prior.sigma[:, None] ** 2
    count, least = eigenvalues.size + extra, rounding[:, None] ** 2
    misfit = (z * z).T @ (1 / variances) + extra * known / ratios
    most = np.where(extra > 0, NOISE_CAP**2 * known + least, np.inf)
    amplitude = np.minimum(np.maximum(misfit / count, least / ratios), most / ratios)
    log_determinant = count * np.log(amplitude) + np.log(variances).sum(axis=0) + extra * np.log(ratios)
    cost = log_determinant + misfit / amplitude
    best = np.arange(len(cost)), cost.argmin(axis=1)
    return cost[best], amplitude[best], ratios[best[1]]
