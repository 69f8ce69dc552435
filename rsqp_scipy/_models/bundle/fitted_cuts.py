"""Cuts for functions with stochastic noise, where no difference is both accurate and clear of the kinks.

Each function of (f, c) is sampled at random points of the trust region, and fitted there by a maximum of
affine functions, or *planes*:

    minimize Σ_j (y_j − max_k (a_k + b_kᵀs_j))²  over the planes (a_k, b_k).

y_j is the value at sample point j, and s_j is the scaled step to it divided by the radius, so ‖s_j‖∞ ≤ 1.
The method is Magnani and Boyd's least-squares partition: assign each point to the plane that is highest
there, fit each plane to its points, and repeat. Planes are added until the *misfit*, the root mean square of
the residuals, is near the standard deviation σ of the noise. The noise level is 2σ.

An array of planes has one row (a_k, b_k) for each. The design matrix A has one row (1, s_j) for each point.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._noise.line_estimate import SIGMAS_PER_LEVEL
from ..._problem.points import Point
from .model import BundleStep, CuttingPlanes
from .sampling import Sampler, stack_values

# The values of the constants in this module were chosen by trial on the benchmarks.

# Numbers of sample points, as multiples of n + 1. Each model takes enough new points to have the first number
# in the trust region, and at least the second number. Of the points there, it uses the latest third number.
MIN_PLANE_SAMPLES = 8
MIN_NEW_PLANE_SAMPLES = 2
MAX_PLANE_SAMPLES = 24
# A certificate may rest on the planes if their misfit is below this many noise levels. Both are summed over
# the functions, with the weights of the Lagrangian.
MAX_CERTIFYING_MISFIT = 3.0
# σ is raised by this fraction of the standard deviation of the values, so that even a function without noise
# is allowed some misfit.
PLANE_SIGMA_PER_SPREAD = 1e-4

# The limit on the rounds of assigning the points and fitting the planes.
MAX_PARTITION_ROUNDS = 8
# The weight ρ of the term ρ·‖change of the plane‖² in each fit. It keeps a plane with few points in place.
PLANE_RIDGE_WEIGHT = 1e-3
# No plane is added once the misfit is at most this multiple of σ.
ACCEPTABLE_MISFIT_SIGMAS = 1.3
# New planes are kept only if they reduce the misfit to this fraction or less.
MAX_MISFIT_RATIO_AFTER_SPLIT = 0.85
# A plane is added only if that leaves more than this many points for each coefficient of the planes.
MIN_POINTS_PER_PLANE_COEFFICIENT = 1.5
# So many planes, those with the largest sums of squared residuals, are candidates for a split.
N_SPLIT_CANDIDATES = 2
# The fit of the first plane ignores singular values of A below this fraction of the largest.
FIRST_PLANE_RCOND = 1e-8


class MaxAffineFit(NamedTuple):
    """A maximum of planes that was fitted to the values of one function."""

    planes: Array  # shape (planes, n + 1)
    misfit: float  # the root mean square of the residuals


class FittedCuts:
    """A `CutGenerator` that samples the trust region, and fits the planes of each function to the values."""

    max_certifying_step = np.inf
    min_relative_curvature = 0.1
    max_trials_without_progress = 12

    def __init__(self, sampler: Sampler) -> None:
        self.noise = sampler.noise
        self._sampler = sampler
        # Evaluations from earlier models are not used. They cluster, and would dominate the fit.
        self._n_earlier_evaluations = sampler.functions.store.count
        self._model: CuttingPlanes | None = None  # the latest
        self._misfit: Array = np.zeros(self.noise.size)  # of each function in that model
        # The latest planes of each function, in terms of x/x_scale, so that they can start the next fit.
        self._previous_planes: list[Array | None] = [None] * self.noise.size

    def planes(self, point: Point, radius: float) -> CuttingPlanes:
        """Sample the trust region around `point`, and fit a new model.

        The linearization error of plane k is max_l a_l − a_k. So the model of each function is shifted to
        pass through its sampled value at `point`.
        """
        S, values = self._sample_trust_region(point, radius)
        scaled_x = point.x / self._sampler.x_scale
        fits = [self._fit_function(i, S, values[:, i], scaled_x, radius) for i in range(self.noise.size)]
        self._misfit = np.array([fit.misfit for fit in fits])
        # A cut has a plane for every function, so the functions with fewer planes repeat theirs.
        n_cuts = max(len(fit.planes) for fit in fits)
        cuts = np.stack([np.resize(fit.planes, (n_cuts, point.x.size + 1)) for fit in fits], axis=1)
        intercepts = cuts[:, :, 0]
        self._model = CuttingPlanes(
            values=stack_values(point),
            errors=intercepts.max(axis=0) - intercepts,
            gradients=cuts[:, :, 1:] / radius,
        )
        return self._model

    def certifying_planes(self, weights: Array) -> CuttingPlanes | None:
        """The whole model, if it fits the values to within a few noise levels."""
        fits_within_noise = weights @ self._misfit < MAX_CERTIFYING_MISFIT * weights @ self.noise
        return self._model if fits_within_noise else None

    def inverse_factor(self, curvature: float) -> Array:
        """H is always curvature·I."""
        return np.eye(self._sampler.x_scale.size) / curvature**0.5

    def add_trial(self, trial: Point, step: BundleStep) -> CuttingPlanes:
        """The plane of each function that is highest at the trial point. The model does not change."""
        model = self._model
        assert model is not None
        highest = (model.gradients @ step.d - model.errors).argmax(axis=0)
        each_function = np.arange(model.values.size)
        return CuttingPlanes(
            values=model.values,
            errors=model.errors[highest, each_function][None],
            gradients=model.gradients[highest, each_function][None],
        )

    def accept_trial(self, overestimated_curvature: bool) -> None:
        """There is nothing to update, since H is fixed and every model is fitted anew."""

    def _sample_trust_region(self, point: Point, radius: float) -> tuple[Array, Array]:
        """Evaluate at new random points. Return the s_j and (f, c) for the fit, with `point` in row 0."""
        sampler = self._sampler
        n = point.x.size
        steps, _ = sampler.stored_near(point.x, radius, self._n_earlier_evaluations)
        n_new = max(MIN_PLANE_SAMPLES * (n + 1) - len(steps), MIN_NEW_PLANE_SAMPLES * (n + 1))
        offsets = radius * sampler.x_scale * sampler.rng.uniform(-1, 1, (n_new, n))
        # The new values reach the fit through the store of evaluations.
        sampler.evaluate_batch(sampler.project_points(point.x, point.x + offsets))
        steps, values = sampler.stored_near(point.x, radius, self._n_earlier_evaluations)
        latest = slice(-MAX_PLANE_SAMPLES * (n + 1), None)
        S = np.vstack((0 * point.x, steps[latest] / radius))
        return S, np.vstack((stack_values(point), values[latest]))

    def _fit_function(self, i: int, S: Array, values: Array, scaled_x: Array, radius: float) -> MaxAffineFit:
        """Fit function i of (f, c) to its values at the points scaled_x + radius·S, and keep its planes."""
        start = self._previous_planes[i]
        if start is not None:
            start = np.column_stack((start[:, 0] + start[:, 1:] @ scaled_x, start[:, 1:] * radius))
        is_inactive_constraint = i > 0 and values.max() < -np.ptp(values)
        if is_inactive_constraint:
            sigma = np.inf  # one plane is enough
        else:
            sigma = self.noise[i] / SIGMAS_PER_LEVEL + PLANE_SIGMA_PER_SPREAD * values.std()
        fit = fit_max_affine(S, values, sigma, start)
        gradients = fit.planes[:, 1:] / radius
        self._previous_planes[i] = np.column_stack((fit.planes[:, 0] - gradients @ scaled_x, gradients))
        return fit


def fit_max_affine(S: Array, values: Array, sigma: float, start: Array | None) -> MaxAffineFit:
    """Fit a maximum of planes to `values` at the rows of S, whose noise has the standard deviation `sigma`.

    The search begins with the least-squares plane. If its misfit stays too large, and `start` holds several
    planes, a second search begins with those, and the better result is returned.
    """
    A = np.column_stack((np.ones(len(S)), S))
    plane = np.linalg.lstsq(A, values, rcond=FIRST_PLANE_RCOND)[0]
    fit = _add_planes(A, values, sigma, plane[None])
    if start is not None and len(start) > 1 and fit.misfit > ACCEPTABLE_MISFIT_SIGMAS * sigma:
        second_fit = _add_planes(A, values, sigma, start)
        if second_fit.misfit < fit.misfit:
            return second_fit
    return fit


def _add_planes(A: Array, values: Array, sigma: float, planes: Array) -> MaxAffineFit:
    """Fit these planes, and add more while the misfit is too large, falls enough, and the points suffice."""
    n_points, n_coefficients = A.shape
    fit = _partition_and_fit(A, values, planes)
    while fit.misfit > ACCEPTABLE_MISFIT_SIGMAS * sigma:
        if MIN_POINTS_PER_PLANE_COEFFICIENT * (len(fit.planes) + 1) * n_coefficients >= n_points:
            break
        larger_fit = _fit_with_split_plane(A, values, fit.planes)
        if larger_fit.misfit > MAX_MISFIT_RATIO_AFTER_SPLIT * fit.misfit:
            break
        fit = larger_fit
    return fit


def _fit_with_split_plane(A: Array, values: Array, planes: Array) -> MaxAffineFit:
    """The best fit that starts from `planes` and the two halves of one of those that fit worst."""
    plane_values = A @ planes.T
    assignment = plane_values.argmax(axis=1)
    residuals = values - plane_values.max(axis=1)
    sums_of_squares = np.bincount(assignment, residuals**2)
    fits = []
    for k in np.argsort(-sums_of_squares)[:N_SPLIT_CANDIDATES]:
        assigned = assignment == k
        if assigned.any():
            halves = _split_plane(A[assigned], values[assigned], planes[k])
            fits.append(_partition_and_fit(A, values, np.concatenate((planes, halves))))
    return min(fits, key=lambda fit: fit.misfit)


def _split_plane(A: Array, values: Array, plane: Array) -> Array:
    """Two planes for the points of one, each fitted to the points on one side of their mean s̄.

    The sides are taken along the direction in which the residuals r_j curve upward most: the eigenvector for
    the largest eigenvalue of Σ_j r_j·(s_j − s̄)(s_j − s̄)ᵀ.
    """
    centred = A[:, 1:] - A[:, 1:].mean(axis=0)
    residuals = values - A @ plane
    _, eigenvectors = np.linalg.eigh((centred.T * residuals) @ centred)
    is_ahead = centred @ eigenvectors[:, -1] > 0
    return np.array([_refit_plane(A[side], values[side], plane) for side in (is_ahead, ~is_ahead)])


def _partition_and_fit(A: Array, values: Array, planes: Array) -> MaxAffineFit:
    """The least-squares partition from these planes. Planes that are highest at no point are dropped.

    The misfit need not fall in every round, so the best round is returned.
    """
    best = MaxAffineFit(planes=planes, misfit=np.inf)
    previous_assignment = np.empty(0)
    for _ in range(MAX_PARTITION_ROUNDS):
        plane_values = A @ planes.T
        assignment = plane_values.argmax(axis=1)
        misfit = float(np.mean((values - plane_values.max(axis=1)) ** 2)) ** 0.5
        used = np.unique(assignment)
        if misfit < best.misfit:
            best = MaxAffineFit(planes=planes[used], misfit=misfit)
        if np.array_equal(assignment, previous_assignment):
            break
        previous_assignment = assignment
        planes = np.array(
            [_refit_plane(A[assignment == k], values[assignment == k], planes[k]) for k in used]
        )
    return best


def _refit_plane(A: Array, values: Array, plane: Array) -> Array:
    """The plane p that minimizes ‖values − A·p‖² + ρ·‖p − plane‖², with ρ = PLANE_RIDGE_WEIGHT."""
    normal_matrix = A.T @ A + PLANE_RIDGE_WEIGHT * np.eye(plane.size)
    return plane + np.linalg.solve(normal_matrix, A.T @ (values - A @ plane))
