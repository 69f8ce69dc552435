"""Planes for rough noise, under which no difference is both accurate and clear of the kinks.

Each row is fitted, on scattered points, as the largest of several planes. The planes and the points that
belong to them are found in turn (Magnani and Boyd's least-squares partition).
"""

import numpy as np

from ..._arrays import Array
from ..._noise.line_estimate import SIGMAS_PER_LEVEL
from ..._problem.points import Point
from .model import BundleStep, CuttingPlanes
from .sampling import Sampler, stacked

POINTS, MOST_POINTS = 8, 24  # in a fit, for each n + 1
FITTING = 3.0  # planes may vouch if they miss the values by no more than so many noise levels
LEAST_SIGMA = 1e-4  # of the deviation of a row's values: a misfit that is allowed even without noise

# The partition.
ROUNDS = 8
RIDGE = 1e-3  # holds a plane with few points where it was. The steps are in units of the radius
FITS = 1.3  # a root mean square residual of so many deviations needs no further plane
WORTH = 0.85  # nor is one kept that leaves more than this share of the residual
POINTS_PER_COEFFICIENT = 1.5  # a further plane needs more than this, over all the planes
RCOND = 1e-8  # the first plane ignores singular values below this share of the largest


class Pieces:
    """A `Source` that scatters points over the trust region, and fits each row's planes to them."""

    nearby, flatness, patience = np.inf, 0.1, 12  # see `Source`

    def __init__(self, sampler: Sampler, noise: Array) -> None:
        self._sampler, self.noise, self._misfit = sampler, noise, noise
        self._since = sampler.functions.store.count  # earlier points cluster, and would sway the fit
        self._pieces: list[Array | None] = [None] * noise.size  # each row's, about the origin

    def planes(self, point: Point, radius: float) -> CuttingPlanes:
        sampler, x, n = self._sampler, point.x / self._sampler.size, point.x.size
        count = max(POINTS * (n + 1) - len(sampler.known(point.x, radius, self._since)[0]), 2 * (n + 1))
        scatter = radius * sampler.size * sampler.rng.uniform(-1, 1, (count, n))
        sampler.values(sampler.inside(point.x, point.x + scatter))
        S, table = (part[-MOST_POINTS * (n + 1) :] for part in sampler.known(point.x, radius, self._since))
        S, table = np.vstack((0 * x, S / radius)), np.vstack((stacked(point), table))
        found, self._misfit = [], np.zeros(self.noise.size)
        for row, (values, old) in enumerate(zip(table.T, self._pieces)):
            if old is not None:
                old = np.column_stack((old[:, 0] + old[:, 1:] @ x, old[:, 1:] * radius))
            idle = row and values.max() < -np.ptp(values)  # one plane will do, far from the limit
            sigma = np.inf if idle else self.noise[row] / SIGMAS_PER_LEVEL + LEAST_SIGMA * values.std()
            pieces, self._misfit[row] = fit_pieces(S, values, sigma, old)
            slopes = pieces[:, 1:] / radius
            self._pieces[row] = np.column_stack((pieces[:, 0] - slopes @ x, slopes))
            found.append(pieces)
        table = np.stack([np.resize(pieces, (max(map(len, found)), n + 1)) for pieces in found], axis=1)
        heights = table[:, :, 0]
        self._planes = CuttingPlanes(stacked(point), heights.max(axis=0) - heights, table[:, :, 1:] / radius)
        return self._planes

    def witnesses(self, weights: Array) -> CuttingPlanes | None:
        fitting = weights @ self._misfit < FITTING * weights @ self.noise
        return self._planes if fitting else None

    def metric(self, curvature: float) -> Array:
        return np.eye(self._sampler.size.size) / curvature**0.5

    def add(self, trial: Point, step: BundleStep) -> CuttingPlanes:
        values, errors, gradients = self._planes
        highest = (gradients @ step.d - errors).argmax(axis=0), np.arange(values.size)
        return CuttingPlanes(values, errors[highest][None], gradients[highest][None])

    def moved(self, held_back: bool) -> None:
        """Each fit starts afresh."""


def fit_pieces(S: Array, values: Array, sigma: float, start: Array | None) -> tuple[Array, float]:
    """Planes (height, slope), one in each row, and the root mean square residual. `start` has old ones."""
    A = np.column_stack((np.ones(len(S)), S))
    plane = np.linalg.lstsq(A, values, rcond=RCOND)[0][None]
    best = _grow(A, values, sigma, plane)
    if start is not None and len(start) > 1 and best[1] > FITS * sigma:
        best = min(best, _grow(A, values, sigma, start), key=lambda found: found[1])
    return best


def _grow(A: Array, values: Array, sigma: float, planes: Array) -> tuple[Array, float]:
    planes, misfit = _alternate(A, values, planes)
    while misfit > FITS * sigma and POINTS_PER_COEFFICIENT * (len(planes) + 1) * A.shape[1] < len(A):
        heights = A @ planes.T
        owner, residuals = heights.argmax(axis=1), values - heights.max(axis=1)
        worst = np.argsort(-np.bincount(owner, residuals**2))[:2]
        splits = [_split(A[owner == k], values[owner == k], planes[k]) for k in worst if (owner == k).any()]
        tried = [_alternate(A, values, np.concatenate((planes, new))) for new in splits]
        more, less = min(tried, key=lambda found: found[1])
        if less > WORTH * misfit:
            break
        planes, misfit = more, less
    return planes, misfit


def _split(A: Array, values: Array, plane: Array) -> Array:
    """Two planes for the points of one, on either side of the direction in which its residuals curve most."""
    centred = A[:, 1:] - A[:, 1:].mean(axis=0)
    side = centred @ np.linalg.eigh((centred.T * (values - A @ plane)) @ centred)[1][:, -1] > 0
    return np.array([_refit(A[half], values[half], plane) for half in (side, ~side)])


def _alternate(A: Array, values: Array, planes: Array) -> tuple[Array, float]:
    best, least, before = planes, np.inf, np.empty(0)
    for _ in range(ROUNDS):
        heights = A @ planes.T
        owner, misfit = heights.argmax(axis=1), float(np.mean((values - heights.max(axis=1)) ** 2)) ** 0.5
        used = np.unique(owner)
        if misfit < least:
            best, least = planes[used], misfit
        if np.array_equal(owner, before):
            break
        planes, before = np.array([_refit(A[owner == k], values[owner == k], planes[k]) for k in used]), owner
    return best, least


def _refit(A: Array, values: Array, plane: Array) -> Array:
    return plane + np.linalg.solve(A.T @ A + RIDGE * np.eye(plane.size), A.T @ (values - A @ plane))
