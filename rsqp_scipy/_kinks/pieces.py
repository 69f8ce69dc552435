"""A row with kinks as the largest of several planes, fitted to noisy values.

The planes and the points that belong to them are found in turn (Magnani and Boyd's least-squares partition).
"""

import numpy as np

from .._arrays import Array

ROUNDS = 8
RIDGE = 1e-3  # holds a plane with few points where it was. The steps are in units of the radius
FITS = 1.3  # a root mean square residual of so many deviations needs no further plane
WORTH = 0.85  # nor is one kept that leaves more than this share of the residual
POINTS_PER_COEFFICIENT = 1.5  # a further plane needs more than this, over all the planes
RCOND = 1e-8  # the first plane ignores singular values below this share of the largest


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
