"""Cuts for functions that are piecewise smooth: the tangent planes at the trial points, kept as a bundle.

Points are scaled, x/x_scale, in the cuts, and so are all distances. The gradients are the supplied ones or
forward differences. Cut k, with the values v_k and gradients g_k at x_k, has at x the linearization error

    e_k = max(|v(x) − v_k − g_kᵀ(x − x_k)|, γ·‖x − x_k‖²)

in each function v of (f, c). The *concavity* γ ≥ 0 estimates how far that function is from convex. It lowers
distant planes, which might otherwise pass through v(x) by chance and look like tangents at x.

The matrix H of the QP takes BFGS updates, but only from steps along which the Lagrangian was smooth.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, TINY, Array, all_true, max_or_zero
from ..._oracle.differences import SQRT_EPS
from ..._problem.points import Point
from ..._sqp.hessian import (
    DAMPING_THRESHOLD,
    bfgs_update,
    clip_singular_values,
    is_quadratic_along_step,
)
from .model import BundleStep, CuttingPlanes
from .sampling import Sampler, stack_values

# The values of the constants in this module were chosen by trial on the benchmarks.

# A certificate at x may rest on the cuts with ‖x − x_k‖∞ up to this.
CERTIFYING_CUT_RADIUS = 1e-3
# The bundle holds CUTS_PER_VARIABLE·n + EXTRA_CUTS cuts. A minimum at a vertex needs n + 1.
CUTS_PER_VARIABLE = 3
EXTRA_CUTS = 10
# The method may make BASE_CUT_TRIALS + CUT_TRIALS_PER_VARIABLE·n trial steps in a row without progress.
BASE_CUT_TRIALS = 20
CUT_TRIALS_PER_VARIABLE = 2
# The singular values of M are at most this multiple of those for H = curvature·I. Along linear pieces of the
# functions they would grow without limit.
MAX_INVERSE_FACTOR_GROWTH = 30

# Each new cut multiplies the old concavity by this factor, so that distant regions are forgotten.
CONCAVITY_DECAY = 0.8
# A plane is no evidence of concavity unless it passes above a value v by more than the errors explain:
# CUT_GRADIENT_RELATIVE_ERROR·‖g‖·distance + CUT_VALUE_RELATIVE_ERROR·|v| + twice the noise level.
CUT_GRADIENT_RELATIVE_ERROR = 1e-5
CUT_VALUE_RELATIVE_ERROR = 10 * EPS

# Differences are taken at a random offset from the trial point. The offset is at most this fraction of ‖d‖∞,
# clipped to [MIN_CUT_OFFSET, MAX_CUT_OFFSET].
CUT_OFFSET_PER_STEP = 0.01
MIN_CUT_OFFSET = 1e-7
MAX_CUT_OFFSET = 1e-5
# If that cut fails its check, a second one is taken with the offset multiplied by this.
CUT_OFFSET_RETRY_FACTOR = 10
# The difference step is at most this fraction of the offset, so that it seldom crosses the kink.
DIFFERENCE_STEP_PER_OFFSET = 0.01
# It is at least this many units in the last place of x.
MIN_CUT_DIFFERENCE_ULPS = 4
# A cut's Jacobian J must predict the outputs F at one more point to within
# tolerance·|J|·|h| + CUT_CHECK_ROUNDING·(|F| + |J|·|x|), where h holds the difference steps.
CUT_CHECK_TOLERANCE = 1e-2
CUT_CHECK_ROUNDING = 30 * EPS
# The tolerance for the one check of the supplied derivatives.
SUPPLIED_CUT_CHECK_TOLERANCE = 1e-4


class Cut(NamedTuple):
    """The tangent planes of all functions at one point."""

    x: Array  # the scaled point
    values: Array  # (f, c) there
    jacobian: Array  # of (f, c) with respect to the scaled variables, shape (m + 1, n)


def bundle_capacity(n: int) -> int:
    """The number of cuts that the bundle holds, for n variables."""
    return CUTS_PER_VARIABLE * n + EXTRA_CUTS


class Bundle:
    """The cuts in use, the oldest first, and the concavity γ of each function."""

    def __init__(self, first: Cut, noise: Array | float = 0.0) -> None:
        """`noise` has the noise levels of (f, c)."""
        self._noise = noise
        self._cuts = [first]
        self._concavity: Array = np.zeros(first.values.size)

    def planes(self, x: Array, values: Array, radius: float = np.inf) -> CuttingPlanes:
        """The model around the scaled point x, where (f, c) = `values`, from the cuts within the radius."""
        points, cut_values, gradients = self._as_arrays()
        offsets = x - points
        errors = np.abs(values - cut_values - np.einsum("kij,kj->ki", gradients, offsets))
        errors = np.maximum(errors, np.outer((offsets**2).sum(axis=1), self._concavity))
        is_near = np.abs(offsets).max(axis=1) <= radius
        return CuttingPlanes(values=values, errors=errors[is_near], gradients=gradients[is_near])

    def add(self, cut: Cut, plane_multipliers: Array) -> None:
        """Add a cut. A full bundle drops its oldest cut with no multiplier in the last QP, or its oldest."""
        self._concavity = np.maximum(CONCAVITY_DECAY * self._concavity, self._concavity_shown_by(cut))
        if len(self._cuts) >= bundle_capacity(cut.x.size):
            is_active = plane_multipliers.any(axis=1)
            del self._cuts[int(is_active.argmin())]
        self._cuts.append(cut)

    def _concavity_shown_by(self, new: Cut) -> Array:
        """For each function, the maximum of excess_k/‖x_new − x_k‖² over the cuts k in the bundle.

        excess_k is the height by which the plane of either cut passes above the value at the point of the
        other, less what the errors of the cuts explain. It is not positive for a convex function.
        """
        points, values, gradients = self._as_arrays()
        offsets = new.x - points
        changes = new.values - values
        old_plane_excess = np.einsum("kij,kj->ki", gradients, offsets) - changes
        new_plane_excess = changes - offsets @ new.jacobian.T
        excess = np.maximum(old_plane_excess, new_plane_excess)
        distances = np.linalg.norm(offsets, axis=1)[:, None]
        gradient_norms = np.maximum(np.linalg.norm(gradients, axis=2), np.linalg.norm(new.jacobian, axis=1))
        rounding = CUT_VALUE_RELATIVE_ERROR * np.abs(new.values)
        excess -= CUT_GRADIENT_RELATIVE_ERROR * gradient_norms * distances + rounding + 2 * self._noise
        return (excess / (distances**2 + TINY)).max(axis=0)

    def _as_arrays(self) -> tuple[Array, Array, Array]:
        """The points, values and Jacobians of the cuts, each stacked along a new first axis."""
        points = np.array([cut.x for cut in self._cuts])
        values = np.array([cut.values for cut in self._cuts])
        jacobians = np.array([cut.jacobian for cut in self._cuts])
        return points, values, jacobians


class TangentCuts:
    """A `CutGenerator` that takes one cut at each trial point. Any noise must be piecewise smooth."""

    max_certifying_step = CERTIFYING_CUT_RADIUS / 10
    min_relative_curvature = 0.01

    def __init__(self, sampler: Sampler, supplied: list[int], start: Point, first_cut: Cut) -> None:
        """`supplied` lists the adapters (the user's callables) whose supplied derivatives are used."""
        self.noise: Array = sampler.noise
        self.max_trials_without_progress = BASE_CUT_TRIALS + CUT_TRIALS_PER_VARIABLE * first_cut.x.size
        self._sampler = sampler
        self._supplied = supplied
        self._bundle = Bundle(first_cut, self.noise)
        self._iterate = start
        self._iterate_cut = first_cut
        self._latest_cut = first_cut
        self._latest_cut_updated_hessian = False
        self._needs_offset = False  # whether a trial point has been so near a kink that its cut failed
        self._inverse_factor: Array = np.empty(0)  # M, which is empty until it is first asked for

    def planes(self, point: Point, radius: float) -> CuttingPlanes:
        """The model from all cuts in the bundle, whatever the radius.

        The nearest cut may be a little away from the iterate. So the model of each function is shifted to
        pass through its value there. Otherwise it would predict a reduction that no step can achieve.
        """
        self._iterate = point
        planes = self._planes_within(np.inf)
        return planes._replace(errors=planes.errors - planes.errors.min(axis=0))

    def certifying_planes(self, weights: Array) -> CuttingPlanes | None:
        """The planes of the cuts within CERTIFYING_CUT_RADIUS of the iterate."""
        planes = self._planes_within(CERTIFYING_CUT_RADIUS)
        return planes if planes.errors.size else None

    def inverse_factor(self, curvature: float) -> Array:
        """M, after its singular values have been limited to MAX_INVERSE_FACTOR_GROWTH/√curvature."""
        if not self._inverse_factor.size:
            self._inverse_factor = np.eye(self._iterate.x.size) / curvature**0.5
        max_singular_value = MAX_INVERSE_FACTOR_GROWTH / curvature**0.5
        self._inverse_factor = clip_singular_values(self._inverse_factor, 0.0, max_singular_value)
        return self._inverse_factor

    def add_trial(self, trial: Point, step: BundleStep) -> CuttingPlanes | None:
        """Take a cut at the trial point, add it to the bundle, and use it to update H."""
        cut = None
        if not (self._needs_offset or self._supplied):
            cut = _checked_cut(self._sampler, [], trial, MAX_CUT_OFFSET, CUT_CHECK_TOLERANCE)
            self._needs_offset = cut is None
        if cut is None:
            cut = _take_cut(self._sampler, self._supplied, trial, max_or_zero(np.abs(step.d)))
        if cut is None:
            return None
        self._bundle.add(cut, step.plane_multipliers)
        self._latest_cut = cut
        self._latest_cut_updated_hessian = self._update_hessian(cut, step.plane_multipliers.sum(axis=0))
        planes = self._planes_within(np.inf)
        return CuttingPlanes(values=planes.values, errors=planes.errors[-1:], gradients=planes.gradients[-1:])

    def accept_trial(self, overestimated_curvature: bool) -> None:
        """Halve an H that seems too large, unless a BFGS update has just corrected it."""
        self._iterate_cut = self._latest_cut
        if overestimated_curvature and not self._latest_cut_updated_hessian:
            self._inverse_factor *= 2**0.5

    def _planes_within(self, radius: float) -> CuttingPlanes:
        scaled_x = self._iterate.x / self._sampler.x_scale
        return self._bundle.planes(scaled_x, stack_values(self._iterate), radius)

    def _update_hessian(self, cut: Cut, weights: Array) -> bool:
        """The BFGS update from the iterate's cut to this one. Return whether it was made.

        Let L be the sum of (f, c) with these weights, s the step between the cuts, and y the change of ∇L.
        The update is skipped if yᵀs is small beside sᵀHs = uᵀu, where u = M⁻¹s. It is also skipped unless L
        was quadratic along the step, because a kink would be taken for a huge curvature.
        """
        old = self._iterate_cut
        M = self._inverse_factor
        s = cut.x - old.x
        y = weights @ (cut.jacobian - old.jacobian)
        u = np.linalg.lstsq(M, s, rcond=None)[0]
        curvature = float(y @ s)
        nonlinear_change = weights @ (cut.values - old.values - old.jacobian @ s)
        is_quadratic = is_quadratic_along_step(float(nonlinear_change), curvature)
        has_enough_curvature = curvature > DAMPING_THRESHOLD * (u @ u) > 0
        if not (is_quadratic and has_enough_curvature):
            return False
        self._inverse_factor = bfgs_update(M, u, y @ M)
        return True


def make_tangent_cuts(
    sampler: Sampler, supplied: list[int], trust_jac: bool, start: Point
) -> TangentCuts | None:
    """The generator with its first cut, at `start`. None if no cut there passes its check.

    The supplied derivatives of the adapters in `supplied` are checked here, once. If they fail, differences
    replace all of them, unless the user has set `trust_jac`.
    """
    if supplied:
        cut = _offset_cut(sampler, supplied, start.x, MAX_CUT_OFFSET, SUPPLIED_CUT_CHECK_TOLERANCE)
        if cut is not None:
            return TangentCuts(sampler, supplied, start, cut)
        if trust_jac:
            return None
    cut = _take_cut(sampler, [], start, np.inf)
    if cut is None:
        return None
    return TangentCuts(sampler, [], start, cut)


def _take_cut(sampler: Sampler, supplied: list[int], point: Point, step_length: float) -> Cut | None:
    """A cut at or near `point`, which ends a step with ‖d‖∞ = step_length.

    The result is None if the functions fail there, or if they are not smooth over a difference step.
    """
    functions = sampler.functions
    if len(supplied) == len(functions.adapters):
        jacobian = functions.derivatives(point.x, supplied)[:, functions.free]
        if not all_true(np.isfinite(jacobian)):
            return None
        return _make_cut(sampler, point.x, point.outputs, jacobian)
    offset = min(max(CUT_OFFSET_PER_STEP * step_length, MIN_CUT_OFFSET), MAX_CUT_OFFSET)
    cut = _offset_cut(sampler, supplied, point.x, offset, CUT_CHECK_TOLERANCE)
    if cut is not None:
        return cut
    return _offset_cut(sampler, supplied, point.x, CUT_OFFSET_RETRY_FACTOR * offset, CUT_CHECK_TOLERANCE)


def _offset_cut(
    sampler: Sampler, supplied: list[int], near: Array, offset: float, tolerance: float
) -> Cut | None:
    """A cut at a random point within the scaled distance `offset` of `near`. None if it fails its check.

    Steps of the bundle method tend to end on kinks, and differences across a kink give a gradient that
    belongs to neither side. So this cut is taken many difference steps away.
    """
    point = sampler.evaluate(sampler.move(near, sampler.random_step(near, offset)))
    if np.isnan(point.f):
        return None
    return _checked_cut(sampler, supplied, point, offset, tolerance)


def _checked_cut(
    sampler: Sampler, supplied: list[int], point: Point, offset: float, tolerance: float
) -> Cut | None:
    """The cut at `point`, with difference steps far below `offset`. None if it fails its check.

    It must predict the outputs at one more point, on the other side from the points of the differences.
    """
    x = point.x
    outputs = point.outputs
    h = _difference_steps(sampler, x, offset)
    jacobian = _output_jacobian(sampler, supplied, x, outputs, h)

    check_step = -h / sampler.x_scale * sampler.rng.uniform(0.5, 1, x.size) / x.size**0.5
    check_point = sampler.move(x, check_step)
    residual = np.abs(sampler.functions.value(check_point) - outputs - jacobian @ (check_point - x))
    rounding = CUT_CHECK_ROUNDING * (np.abs(outputs) + np.abs(jacobian) @ np.abs(x))
    max_residual = tolerance * np.abs(jacobian) @ np.abs(h) + rounding
    if not (all_true(residual <= max_residual) and all_true(np.isfinite(residual))):
        return None
    return _make_cut(sampler, x, outputs, jacobian)


def _difference_steps(sampler: Sampler, x: Array, offset: float) -> Array:
    """The difference step of each variable, in its own units. It is negative next to an upper bound."""
    functions = sampler.functions
    scaled_length = min(SQRT_EPS, DIFFERENCE_STEP_PER_OFFSET * offset)
    lengths = np.maximum(scaled_length * sampler.x_scale, MIN_CUT_DIFFERENCE_ULPS * np.spacing(np.abs(x)))
    ends = np.where(x + lengths > functions.upper, x - lengths, x + lengths)
    return ends.clip(functions.lower) - x


def _output_jacobian(sampler: Sampler, supplied: list[int], x: Array, outputs: Array, h: Array) -> Array:
    """The Jacobian of the outputs F at x: supplied, or else by one-sided differences with the steps h."""
    functions = sampler.functions
    jacobian: Array = np.zeros((functions.n_outputs, x.size))
    if supplied:
        jacobian = functions.derivatives(x, supplied)[:, functions.free]
    differenced = [i for i in functions.all_adapters if i not in supplied]
    if differenced:
        quotients = (functions.values(x + np.diag(h), differenced) - outputs).T / h
        jacobian = np.where(functions.outputs_of(differenced)[:, None], quotients, jacobian)
    return jacobian


def _make_cut(sampler: Sampler, x: Array, outputs: Array, output_jacobian: Array) -> Cut:
    """The cut for the outputs F and their Jacobian at x, all in the user's units."""
    return Cut(
        x=x / sampler.x_scale,
        values=sampler.constraint_map.values(x, outputs),
        jacobian=sampler.constraint_map.jacobian(output_jacobian) * sampler.x_scale,
    )
