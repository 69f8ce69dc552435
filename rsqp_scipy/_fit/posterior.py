"""What a regression leaves uncertain, and which points would reduce that most."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from .._arrays import Array, Indices
from .regression import JITTER, SEPARABLE, Regression, kernel, remainder, weigh

RIDGE = 1e-12  # keeps the plane's covariance finite along directions that the sites do not span


class Posterior:
    """The error of a weighted sum of the fitted rows, by universal kriging.

    The sum is treated as one process, which can only overstate its error. With `curvature`, each row may
    bend by at least that multiple of its slope: the points may have missed the directions in which it does.
    """

    def __init__(self, fit: Regression, weights: Array, curvature: float = 0.0) -> None:
        self._fit, squares = fit, weights * weights
        self.noise = float(squares @ fit.sigma**2) + 1e-300  # the variance of one sample
        self._amplitudes = (squares * fit.amplitude) @ fit.length[:, None] ** np.array([0, -2, -4, -6])
        least = curvature**2 * squares @ np.einsum("ij,ij->i", fit.jacobian, fit.jacobian)
        self._amplitudes[0] = max(self._amplitudes[0], least)
        C = weigh(self._amplitudes, fit.terms)
        C.flat[:: len(C) + 1] += self._amplitudes[3] * fit.remainder + self.noise / fit.counts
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
    def plane_covariance(self) -> Array:
        """Of the value and the gradient at the iterate."""
        root, basis = self._root, self._fit.basis
        root = root if basis is None else np.column_stack((root[:, 0], root[:, 1:] @ basis.T))
        return root.T @ root

    def error(self, T: Array, change: bool = False) -> Array:
        """The standard deviation of the value at each step, or of its change from the iterate."""
        explained, plane = self._factors(T)
        if change:
            plane -= self._root[:, :1]
        squares, (a2, a3, a4, a5) = T * T, self._amplitudes
        r = squares.sum(axis=1)
        prior = r * r * (a2 / 2 + r * (a3 / 6 + r * (a4 / 24 + r * a5 / 120)))
        separate = squares * squares * (a2 / 2 + squares * (a3 / 6 + squares * a4 / 24))
        prior += SEPARABLE * separate.sum(axis=1)
        return np.sqrt(np.maximum(prior - (explained**2).sum(axis=0), 0) + (plane**2).sum(axis=0))

    def choose(
        self, targets: Array, weights: Array, candidates: Array, count: int, given: int = 0, samples: int = 1
    ) -> Indices:
        """The candidates that most reduce the weighted variance of the changes from targets[0] to the others.

        They are picked one by one, after the first `given`. Each stands for the mean of so many `samples`.
        """
        points, k = np.concatenate((targets, candidates)), len(targets)
        explained, plane = self._factors(points)
        C = weigh(self._amplitudes, kernel(points, candidates)) - explained.T @ explained[:, k:]
        C += plane.T @ plane[:, k:]
        cross, C = (C[1:k] - C[0]) * weights[:, None], C[k:]
        unexplained = self._amplitudes[3] * remainder(candidates) + self.noise / samples
        chosen: list[int] = []
        for i in range(min(count, len(candidates))):
            variance = np.abs(C.diagonal()) + unexplained
            score = np.einsum("ij,ij->j", cross, cross) / variance
            score[chosen] = -1
            chosen.append(j := i if i < given else int(score.argmax()))
            gain = C[j] / variance[j]
            cross, C = cross - np.outer(cross[:, j], gain), C - np.outer(C[:, j], gain)
        return np.array(chosen, dtype=np.intp)

    def _factors(self, T: Array) -> tuple[Array, Array]:
        """The covariance at these steps is the prior's, less explainedᵀ·explained, plus planeᵀ·plane."""
        explained = self._whiten @ weigh(self._amplitudes, kernel(self._fit.S, T))
        return explained, self._root @ (self._fit.plane_terms(T).T - self._design.T @ explained)
