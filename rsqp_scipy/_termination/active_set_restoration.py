"""Feasibility restoration near a candidate solution, by Newton steps with the candidate's Jacobian.

`_sqp.restoration` takes least-norm steps that solve cᵢ + ∇cᵢᵀd = 0 for the strongly active and the violated
constraints, until each cᵢ lies in a target interval. This module chooses the intervals and evaluates the
steps. It computes no new derivatives. εᵢ is the noise level of cᵢ, and λᵢ is its multiplier.

A noise level is twice the standard deviation of the noise. c lists the equalities, then the inequalities up
to the index `n_distinct`, and then the equalities again with the opposite sign. The *unrelaxable constraints*
are the bounds and the linear constraints, which no sample point may violate.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, all_true, max_or_zero
from .._oracle.noisy_problem import NoisyProblem
from .._problem.feasible_axes import feasible_axes_at
from .._problem.points import Iterate, Point
from .._sqp.restoration import LinearizedConstraints, Restoration
from .active_set import ActiveSet
from .criteria import TerminationTest

# These constants were chosen by trial on the benchmarks.


# The constraints are averaged if a noisy one has cᵢ > −AVERAGING_NOISE_LEVELS·εᵢ.
AVERAGING_NOISE_LEVELS = 4
# The number of pairs x ± d in the average. With x that makes five points, whose mean has under half of the
# noise of one.
N_AVERAGING_PAIRS = 2
# The scaled radius of those points is this times √(noise level/constraint scale). If the curvature is about
# the constraint scale, it then biases the mean by about a hundredth of the noise level.
AVERAGING_RADIUS_FACTOR = 0.1
# The upper limit on that radius.
MAX_AVERAGING_RADIUS = 0.01

# The evaluation after a step d counts as failed if f changes by more than this times |g|ᵀ|d| + ε_f, ...
PLAUSIBLE_CHANGE_FACTOR = 10
# ... plus this fraction of the objective scale, ...
PLAUSIBLE_SCALE_FRACTION = 1e-6
# ... plus this fraction of |f|.
PLAUSIBLE_VALUE_FRACTION = 1e-12


class RestoredIterate(NamedTuple):
    """The result of the final restoration."""

    iterate: Iterate  # the last point, with the derivatives of the first
    c: Array  # the best estimate of c there, which is less noisy than `iterate.c` if c was averaged
    slack_decrease: float  # Σ |λᵢ|·max(−cᵢ − toleranceᵢ, 0) over the strongly active constraints


class _RestorationPoint(NamedTuple):
    iterate: Iterate  # a point, with the derivatives of the first
    c: Array  # the best estimate of c there


class ActiveSetRestoration:
    """Feasibility restoration for one active set. Variables on a strongly active bound do not move."""

    def __init__(
        self,
        termination_test: TerminationTest,
        problem: NoisyProblem,
        active_set: ActiveSet,
        constraint_scale: Array,
    ) -> None:
        self._termination_test = termination_test
        self._problem = problem
        self._active_set = active_set
        self._constraint_scale = constraint_scale

    def restore_solution(
        self, iterate: Iterate, max_slack_decrease: float, objective_scale: float
    ) -> RestoredIterate:
        """The final restoration, which precedes the termination test.

        A strongly active constraint with cᵢ < 0 leaves a decrease of |λᵢ·cᵢ| in f, to first order. The target
        intervals divide half of `max_slack_decrease` equally among those constraints. If the steps turn a
        feasible iterate into an infeasible one, they are undone.
        """
        if not iterate.c.size or not iterate.x.size:
            return RestoredIterate(iterate=iterate, c=iterate.c, slack_decrease=0.0)

        # A step that is computed from one noisy value of cᵢ would miss cᵢ = 0 by the error of that value.
        c = iterate.c
        noise = iterate.noise.c
        is_nearly_active = c > -AVERAGING_NOISE_LEVELS * noise
        if iterate.noisy and noise[is_nearly_active].any():
            c = self._average_constraints(iterate)

        test = self._termination_test
        weights = np.abs(self._active_set.multipliers) * self._active_set.strongly_active
        upper_target = test.restoration_target(self._constraint_scale, noise)
        max_slack = np.where(
            weights > 0, max_slack_decrease / (2 * np.count_nonzero(weights) * weights), np.inf
        )
        lower_target = -np.maximum(max_slack, upper_target)
        restoration = self._make_restoration(
            lower_target, upper_target, PLAUSIBLE_SCALE_FRACTION * objective_scale
        )
        end = restoration.restore(_RestorationPoint(iterate=iterate, c=c), self._active_set.strongly_active)

        tolerance = test.feasibility_tolerance(self._constraint_scale, noise)
        if not all_true(end.c <= tolerance) and all_true(iterate.c <= tolerance):
            end = _RestorationPoint(iterate=iterate, c=iterate.c)
        slack_decrease = float(weights @ np.maximum(-end.c - tolerance, 0))
        return RestoredIterate(iterate=end.iterate, c=end.c, slack_decrease=slack_decrease)

    def correct_trial_point(self, iterate: Iterate, point: Point) -> Point | None:
        """A trial point after at most one restoration step, or None if that does not halve its violation.

        This is a second-order correction. Violation counts only beyond the feasibility tolerance and beyond
        the violation at `iterate`, the candidate. A point without such violation is returned as it is.
        """
        tolerance = self._termination_test.feasibility_tolerance(self._constraint_scale, iterate.noise.c)
        upper_target = np.maximum(tolerance, iterate.c)
        if all_true(point.c <= upper_target):
            return point

        restoration = self._make_restoration(-np.inf, upper_target, extra_f_change=np.inf)
        start = _RestorationPoint(iterate=with_values_of(point, iterate), c=point.c)
        max_steps = 1
        corrected = restoration.restore(start, self._active_set.strongly_active, max_steps).iterate

        scale = self._constraint_scale + TINY
        violation_before = max_or_zero((point.c - upper_target) / scale)
        violation_after = max_or_zero((corrected.c - upper_target) / scale)
        if violation_after <= violation_before / 2:
            return Point(x=corrected.x, f=corrected.f, c=corrected.c, outputs=corrected.outputs)
        return None

    def _make_restoration(
        self, lower_target: Array | float, upper_target: Array, extra_f_change: float
    ) -> Restoration[_RestorationPoint]:
        """A restoration that ends when lower_target ≤ c ≤ upper_target."""
        domain = self._problem.domain

        def linearize(current: _RestorationPoint) -> LinearizedConstraints:
            iterate = current.iterate
            return LinearizedConstraints(
                c=current.c,
                J=iterate.J * iterate.x_scale,
                noise=iterate.noise.c,
                upper_target=upper_target,
                lower_target=lower_target,
                step_bounds=(np.array((domain.lower, domain.upper)) - iterate.x) / iterate.x_scale,
            )

        def take_step(current: _RestorationPoint, scaled_step: Array) -> _RestorationPoint | None:
            return self._take_step(current, scaled_step, extra_f_change)

        return Restoration(
            linearize, take_step, domain, self._constraint_scale, self._active_set.active_bounds
        )

    def _take_step(
        self, current: _RestorationPoint, scaled_step: Array, extra_f_change: float
    ) -> _RestorationPoint | None:
        """Evaluate the functions after a step. Return None if the evaluation seems to have failed.

        Over so short a step, f should change about as its gradient predicts. `extra_f_change` is added to the
        change that counts as plausible.
        """
        iterate = current.iterate
        (x,) = self._problem.project_samples(iterate.x, iterate.x[None] + scaled_step * iterate.x_scale)
        point = self._problem.evaluate(x)
        d = point.x - iterate.x

        first_order_bound = float(np.abs(iterate.g) @ np.abs(d)) + iterate.noise.f
        max_f_change = (
            PLAUSIBLE_CHANGE_FACTOR * first_order_bound
            + extra_f_change
            + PLAUSIBLE_VALUE_FRACTION * abs(iterate.f)
        )
        if not abs(point.f - iterate.f) <= max_f_change:
            return None

        # The prediction from an average is more accurate than the new value, unless they differ by over 2εᵢ.
        predicted = current.c + iterate.J @ d
        c = np.where(np.abs(point.c - predicted) > 2 * iterate.noise.c, point.c, predicted)
        return _RestorationPoint(iterate=with_values_of(point, iterate), c=c)

    def _average_constraints(self, iterate: Iterate) -> Array:
        """c at x, with each noisy output averaged over x and over random pairs x ± d.

        The pairs cancel the linear terms. They are close enough for curvature not to matter, but distinct, so
        that even deterministic noise differs between them. Only the constraint functions are requested.
        """
        problem = self._problem
        functions = problem.functions
        shifts = self._averaging_shifts(iterate)
        points = problem.project_samples(iterate.x, np.concatenate((iterate.x + shifts, iterate.x - shifts)))
        outputs = functions.values(points, functions.all_adapters[1:])
        mean = (outputs.sum(axis=0) + iterate.outputs) / (len(outputs) + 1)
        use_mean = np.isfinite(mean) & problem.noise_estimate.is_noisy
        return problem.make_point(iterate.x, np.where(use_mean, mean, iterate.outputs)).c

    def _averaging_shifts(self, iterate: Iterate) -> Array:
        """The random d of each pair x ± d, one in each row, shortened near the unrelaxable constraints."""
        problem = self._problem
        x = iterate.x
        radius = _averaging_radius(iterate) * iterate.x_scale
        feasible_axes = feasible_axes_at(problem.polyhedron, x, iterate.x_scale, radius)
        draws = problem.rng.uniform(-1, 1, (N_AVERAGING_PAIRS, x.size))
        if feasible_axes is None:
            max_step = np.minimum(x - problem.domain.lower, problem.domain.upper - x)
            return np.minimum(radius, max_step) * draws
        max_step = feasible_axes.max_step.min(axis=0)
        return (np.minimum(radius, max_step) * draws) @ feasible_axes.axes.T


def _averaging_radius(iterate: Iterate) -> float:
    """The scaled radius min(0.1·√r, 0.01), for r the median of εᵢ/(|∇cᵢ|ᵀx_scale) over noisy constraints."""
    noise = iterate.noise.c
    variation = np.abs(iterate.J) @ iterate.x_scale
    relative_noise = (noise / variation)[(noise > 0) & (variation > 0)]
    if not relative_noise.size:
        return MAX_AVERAGING_RADIUS
    return min(AVERAGING_RADIUS_FACTOR * np.median(relative_noise) ** 0.5, MAX_AVERAGING_RADIUS)


def with_values_of(point: Point, iterate: Iterate) -> Iterate:
    """An iterate at `point` that keeps the derivatives, scales and noise levels of a nearby `iterate`."""
    return iterate._replace(x=point.x, f=point.f, c=point.c, outputs=point.outputs)
