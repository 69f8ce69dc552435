"""What a regression leaves uncertain, and which points would reduce that most."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._arrays import Array, Indices
from .regression import JITTER, SEPARABLE, Regression, kernel, remainder, weigh

CHUNK = 1000  # steps whose errors are computed at a time
RIDGE = 1e-12  # keeps the plane's covariance finite along directions that the sites do not span


class Posterior:
    """The error of a weighted sum of the fitted rows, by universal kriging.

    The sum is treated as one process, which can only overstate its error. With `curvature`, each row may
    bend by at least that multiple of its slope: the points may have missed the directions in which it does.
    """

    def __init__(self, fit: Regression, weights: Array, curvature: float = 0.0) -> None:
        self._fit, squares = fit, weights * weights
        self.noise_variance = float(squares @ fit.sigma**2) + 1e-300  # the variance of one sample
        self._amplitudes = (squares * fit.amplitude) @ fit.length[:, None] ** np.array([0, -2, -4, -6])
        least = curvature**2 * squares @ np.einsum("ij,ij->i", fit.jacobian, fit.jacobian)
        self._amplitudes[0] = max(self._amplitudes[0], least)
        C = weigh(self._amplitudes, fit.terms)
        C.flat[:: len(C) + 1] += self._amplitudes[3] * fit.remainder + self.noise_variance / fit.counts
        C.flat[:: len(C) + 1] *= 1 + JITTER
        self._whiten = dtrtri(dpotrf(C, lower=True)[0], lower=True)[0]
        self._design = self._whiten @ fit.design
        length = np.sqrt(np.einsum("ij,ij->j", self._design, self._design)) + 1e-300
        R = np.linalg.qr(np.concatenate((self._design / length, RIDGE * np.eye(length.size))), mode="r")
        self._root = dtrtri(R)[0].T / length  # the plane's covariance is rootᵀ·root

    @property
    def value_error(self) -> float:
        """The standard deviation of the value at the iterate."""
        return float(np.linalg.norm(self._root[:, 0]))

    @property
    def affine_covariance(self) -> Array:
        """Of the value and the gradient at the iterate."""
        root, basis = self._root, self._fit.basis
        root = root if basis is None else np.column_stack((root[:, 0], root[:, 1:] @ basis.T))
        return root.T @ root

    def error(self, T: Array, change: bool = False) -> Array:
        """The standard deviation of the value at each step, or of its change from the iterate."""
        if len(T) > CHUNK:
            return np.concatenate([self.error(T[k : k + CHUNK], change) for k in range(0, len(T), CHUNK)])
        explained, plane = self._factors(T)
        if change:
            plane -= self._root[:, :1]
        prior = self._prior(T) + self._amplitudes[3] * remainder(T)
        return np.sqrt(np.maximum(prior - (explained**2).sum(axis=0), 0) + (plane**2).sum(axis=0))

    def choose_points(
        self, targets: Array, weights: Array, candidates: Array, count: int, given: int = 0, samples: int = 1
    ) -> Indices:
        """The candidates that most reduce the weighted variance of the changes from targets[0] to the others.

        They are picked one by one, after the first `given`. Each stands for the mean of so many `samples`.
        """
        k, size = len(targets), len(candidates)
        explained, plane = self._factors(np.concatenate((targets, candidates)))
        # The covariance of the candidates is the prior's, plus leftᵀ·right. Each choice adds a row to both.
        left, right = np.concatenate((-explained, plane)), np.concatenate((explained, plane))[:, k:]
        cross = weigh(self._amplitudes, kernel(targets, candidates)) + left[:, :k].T @ right
        cross, left = (cross[1:] - cross[0]) * weights[:, None], left[:, k:]
        variance = self._prior(candidates) + np.einsum("ij,ij->j", left, right)
        unexplained = self._amplitudes[3] * remainder(candidates) + self.noise_variance / samples
        chosen: list[int] = []
        roots = np.zeros((min(count, size), size))
        for i in range(len(roots)):
            total = np.abs(variance) + unexplained
            score = np.einsum("ij,ij->j", cross, cross) / total
            score[chosen] = -1
            chosen.append(j := i if i < given else int(score.argmax()))
            if i + 1 < len(roots):
                column = (
                    weigh(self._amplitudes, kernel(candidates[j : j + 1], candidates))[0] + left[:, j] @ right
                )
                roots[i] = (column - roots[:i, j] @ roots[:i]) / total[j] ** 0.5
                cross -= np.outer(cross[:, j] / total[j] ** 0.5, roots[i])
                variance -= roots[i] ** 2
        return np.array(chosen, dtype=np.intp)

    def _prior(self, T: Array) -> Array:
        """The variance of the terms of degree 2, 3 and 4 at each step."""
        squares, (a2, a3, a4, _) = T * T, self._amplitudes
        r = squares.sum(axis=1)
        separate = squares * squares * (a2 / 2 + squares * (a3 / 6 + squares * a4 / 24))
        return r * r * (a2 / 2 + r * (a3 / 6 + r * a4 / 24)) + SEPARABLE * separate.sum(axis=1)

    def _factors(self, T: Array) -> tuple[Array, Array]:
        """The covariance at these steps is the prior's, less explainedᵀ·explained, plus planeᵀ·plane."""
        explained = self._whiten @ weigh(self._amplitudes, kernel(self._fit.S, T))
        return explained, self._root @ (self._fit.plane_terms(T).T - self._design.T @ explained)
