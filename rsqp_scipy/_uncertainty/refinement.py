"""The sampling for the option `refine`, which averages the noise to locate the solution more accurately.

A *round* evaluates many replicates at a few *design points*. The replicates are scattered slightly around
their design point, and join the sample set as one mean. So the regression stays small, and the time is
proportional to the number of evaluations.

Steps are scaled steps from the iterate, L is the Lagrangian, and σ is the standard deviation of the noise.

The outputs are the values that the user's functions return. Each entry of (f, c) is `model.sign` times an
output, plus a constant, and the sign is 0 for a linear constraint. `model.posterior(w)` is the Gaussian
distribution of the error of the model of Σᵢ wᵢ·(f, c)ᵢ. To *pool* a measured σ into the noise estimate is to
average the two variances, with weights from their degrees of freedom (see `NoiseEstimator.pool`).
"""

import numpy as np

from .._arrays import Array
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.decrease_bound import (
    bound_decrease,
    drop_insignificant_multipliers,
    feasible_directions,
    function_weights,
)
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.noise_levels import confirmed_sigma
from .._models.surrogate.regression import Regression
from .._models.surrogate.subproblem import SurrogateStep
from .._noise.replicates import consistent_replicates
from .._oracle.noisy_problem import NoisyProblem

# The values in this module were chosen by trial on the benchmarks.

# Replicates are scattered uniformly over a box. Its half-width, the scatter radius, is this fraction of
# √(σ/κ), which is about the distance over which the curvature κ changes L by σ.
SCATTER_RADIUS_FRACTION = 0.3

# The smallest scatter radius, in variable scales. It lets replicates differ in their rounding errors, and
# keeps a cache in the user's function from returning the same value.
MIN_SCATTER_RADIUS = 1e-7

# The largest scatter radius, before any widening.
MAX_SCATTER_RADIUS = 0.01

# The scatter radius is widened by this factor after each round whose replicates had correlated errors.
SCATTER_WIDENING_FACTOR = 4.0

# The largest scatter radius, after widening.
MAX_WIDENED_SCATTER_RADIUS = 0.05

# Errors are correlated if the regression's σ exceeds the σ among replicates by more than this factor.
CORRELATED_ERROR_RATIO = 3

# The σ among replicates is used only if it has more degrees of freedom than this.
MIN_REPLICATE_DOF = 3

# A new measurement of σ is capped at this multiple of σ before the refinement. More would be lack of fit,
# and a larger σ would move the next design points outward and increase the lack of fit further.
MAX_REFINED_SIGMA_GROWTH = 3

# The relative singular value below which the replicates determine no derivative along a direction.
REPLICATE_GRADIENT_RCOND = 1e-6

# The limit on the candidates for design points. The memory grows with their number times that of the sample
# points.
MAX_DESIGN_CANDIDATES = 2000

# The number of points that are passed to the evaluator at a time.
REFINEMENT_BATCH_SIZE = 64

# After a round, the regression uses more sample points: one for each new mean, and this many besides.
EXTRA_REGRESSION_POINTS_PER_ROUND = 2


class Refinement:
    """Plans and evaluates the rounds of one refinement."""

    def __init__(self, problem: NoisyProblem, builder: SurrogateBuilder) -> None:
        self._builder = builder
        self._noise_estimator = problem.noise_estimator
        self._rng = problem.rng
        self._max_sigma = MAX_REFINED_SIGMA_GROWTH * problem.noise_estimate.deviation.sigma  # for each output
        self._scatter_widening = 1.0

    def plan(
        self, model: SurrogateModel, step: SurrogateStep, n_replicates: int, max_evaluations: int
    ) -> Array:
        """The step to the design point of each evaluation of a round. It is empty if none can improve x.

        With a null space of dimension k > 0, up to 2k + 2 design points are chosen, of which the first is the
        iterate. They minimize, greedily, the posterior variance of the reduced gradient. The posterior allows
        for terms of higher degree, which bias distant points, and so it also decides how far out they lie.
        Each design point appears `n_replicates` times. If an active constraint is noisy, its value matters
        too, and as many evaluations again go to the iterate. With k = 0 only such a constraint calls for
        evaluations, and all 2(n + 1)·`n_replicates` of them go to the iterate.

        The plan may be longer than `max_evaluations`, which only limits the number of design points.
        """
        n = step.s.size
        weights = function_weights(model, step)
        step = drop_insignificant_multipliers(model, step)
        directions = feasible_directions(model, step)
        n_null = len(directions.null_space)
        has_noisy_active_constraint = (directions.active & model.noisy[1:]).any()
        if n_null == 0:
            # The active constraints determine x, so only their values at the iterate matter.
            n_evaluations = 2 * n_replicates * (n + 1) if has_noisy_active_constraint else 0
            return np.zeros((n_evaluations, n))

        posterior = model.posterior(weights)
        lagrangian_noise = float(np.linalg.norm(weights * model.noise))
        bound = bound_decrease(model, step, directions, posterior, lagrangian_noise, np.inf)
        grid = bound.steps[: 2 * n_null]

        # The change of L over the shortest step along a direction stands for the derivative along it. That
        # step is shorter where the curvature is larger, and an error in the derivative matters less there.
        targets = np.concatenate((np.zeros((1, n)), grid[:, 0]))
        candidates = self._candidates(model, grid)
        n_points = min(2 * n_null + 2, max_evaluations)
        n_given = 1  # the first candidate, the iterate, is always chosen
        chosen = posterior.choose_points(
            targets, np.ones(2 * n_null), candidates, n_points, n_given, n_replicates
        )
        design_points = candidates[chosen]
        if has_noisy_active_constraint:
            design_points = np.concatenate((design_points, np.zeros(design_points.shape)))
        return np.tile(design_points, (n_replicates, 1))

    def _candidates(self, model: SurrogateModel, grid: Array) -> Array:
        """The steps from which the design points are chosen. The first is zero.

        `grid` has shape (directions, step lengths, n). The candidates are its steps other than the shortest,
        the geometric means of neighbours among those, and sums of such steps along two randomly paired
        directions. A sum shows how the two directions are coupled, and its evaluations serve both.
        """
        n_directions, _, n = grid.shape
        geometric_means = np.sqrt(np.abs(grid[:, 1:] * grid[:, :-1])) * np.sign(grid[:, 1:])
        axial = np.concatenate((grid[:, 1:], geometric_means[:, 1:]), axis=1)
        sums = axial + axial[self._rng.permutation(n_directions)]
        steps = model.clip_steps(np.concatenate((axial.reshape(-1, n), sums.reshape(-1, n))))

        origin = np.zeros((1, n))
        candidates = np.concatenate((origin, steps))
        if len(candidates) > MAX_DESIGN_CANDIDATES:
            subset = self._rng.permutation(candidates[1:])[:MAX_DESIGN_CANDIDATES]
            candidates = np.concatenate((origin, subset))
        return candidates

    def sample(
        self, model: SurrogateModel, step: SurrogateStep, plan: Array, max_evaluations: int
    ) -> SurrogateModel:
        """Evaluate a replicate for each of the first `max_evaluations` steps of `plan`, and fit a new model.

        The replicates of a design point become one sample point at their mean position. Its value is the old
        regression's prediction there plus their mean residual, so that their scatter adds no curvature bias.
        """
        builder = self._builder
        regression = model.regression
        coordinates = model.coordinates
        n = step.s.size
        weights = function_weights(model, step)
        output_weights = model.weights_on_outputs(np.abs(weights * model.sign))

        scattered = self._scatter(model, plan, output_weights)
        points = builder.feasible_points(coordinates, scattered[:max_evaluations])
        values = self._evaluate(points)
        steps = coordinates.to_steps(points)
        residuals = values - regression.predict(steps)
        groups = _group_replicates(plan[:max_evaluations], steps, residuals, regression.sigma)
        if len(groups) == 0:
            return model

        errors_are_correlated = self._update_noise_estimate(regression, groups, n, output_weights)
        if errors_are_correlated:
            self._scatter_widening *= SCATTER_WIDENING_FACTOR
        for group in groups:
            mean = group.mean(axis=0, keepdims=True)
            mean_step = mean[:, :n]
            mean_value = regression.predict(mean_step) + mean[:, n:]
            # A mean of correlated errors is no more accurate than one evaluation.
            effective_count = 1 if errors_are_correlated else len(group)
            builder.sample_set.add(coordinates.to_points(mean_step), mean_value, effective_count)
        builder.widen_window(len(groups) + EXTRA_REGRESSION_POINTS_PER_ROUND)
        return builder.fit(model.iterate)

    def _scatter(self, model: SurrogateModel, plan: Array, output_weights: Array) -> Array:
        """The steps of `plan`, each with a random offset within the scatter radius."""
        regression = model.regression
        sigma = output_weights @ regression.sigma
        curvature = output_weights @ np.sqrt(regression.amplitude)  # the typical size of second derivatives
        radius = SCATTER_RADIUS_FRACTION * (sigma / curvature) ** 0.5
        radius = np.clip(np.nan_to_num(radius), MIN_SCATTER_RADIUS, MAX_SCATTER_RADIUS)
        radius = min(radius * self._scatter_widening, MAX_WIDENED_SCATTER_RADIUS)

        offsets = self._rng.uniform(-radius, radius, plan.shape)
        # An offset is reflected at a bound, since clipping it would give the same point again.
        is_outside = (plan + offsets < model.domain.lower) | (plan + offsets > model.domain.upper)
        return plan + np.where(is_outside, -offsets, offsets)

    def _evaluate(self, points: Array) -> Array:
        """The outputs at each point, with NaN for a failed evaluation."""
        starts = range(0, len(points), REFINEMENT_BATCH_SIZE)
        return np.concatenate(
            [self._builder.outputs_at(points[k : k + REFINEMENT_BATCH_SIZE]) for k in starts]
        )

    def _update_noise_estimate(
        self, regression: Regression, groups: list[Array], n: int, output_weights: Array
    ) -> bool:
        """Pool the σ among replicates into the noise estimate. Return whether their errors are correlated.

        With piecewise smooth noise, nearby points have nearly the same error. The σ among replicates is then
        far below the regression's σ, and is not pooled. With stochastic noise such a gap is lack of fit. The
        round counts as correlated if the correlated outputs make up over half of the weighted sum of σ.
        """
        replicate_sigma, dof = _replicate_deviation(groups, n)
        if dof <= MIN_REPLICATE_DOF:
            is_measured = np.zeros(replicate_sigma.size, dtype=bool)
        else:
            is_measured = confirmed_sigma(self._noise_estimator.current, regression) > 0
        is_far_below = replicate_sigma < regression.sigma / CORRELATED_ERROR_RATIO
        is_correlated = is_measured & ~self._noise_estimator.current.is_stochastic & is_far_below
        capped_sigma = np.minimum(replicate_sigma, self._max_sigma)
        self._noise_estimator.pool(capped_sigma, dof, is_measured & ~is_correlated)

        correlated_sigma = output_weights @ (regression.sigma * is_correlated)
        return bool(correlated_sigma > output_weights @ regression.sigma / 2)


def _group_replicates(plan: Array, steps: Array, residuals: Array, sigma: Array) -> list[Array]:
    """One matrix for each distinct design point in `plan`, without failed evaluations and outliers.

    Each row belongs to one replicate. Its first n entries are the step, and the others are the residuals of
    the outputs. A design point without any usable replicate is left out.
    """
    _, labels = np.unique(plan, axis=0, return_inverse=True)
    labels = labels.ravel()
    table = np.column_stack((steps, residuals))
    groups = []
    for label in range(labels.max() + 1):
        members = (labels == label).nonzero()[0]
        is_usable = consistent_replicates(residuals[members], sigma)
        if is_usable.any():
            groups.append(table[members][is_usable])
    return groups


def _replicate_deviation(groups: list[Array], n: int) -> tuple[Array, int]:
    """The pooled standard deviation of each output among replicates, and its degrees of freedom.

    `groups` are those of `_group_replicates`. An affine function of the step is first removed from the
    residuals, because the error of the fitted gradient at a distant design point would otherwise be taken for
    noise. If some groups are large enough to determine their own gradients, only those are used. Otherwise
    each group has its own mean, and one gradient is fitted to all of them.
    """
    centred = [group - group.mean(axis=0) for group in groups]
    blocks = [block for block in centred if len(block) > n + 1 + MIN_REPLICATE_DOF]
    if len(blocks) > 0:
        dof = sum(len(block) - 1 - n for block in blocks)
    else:
        blocks = [np.concatenate(centred)]
        dof = len(blocks[0]) - len(groups) - n

    detrended = []
    for block in blocks:
        steps = block[:, :n]
        residuals = block[:, n:]
        gradients = np.linalg.lstsq(steps, residuals, rcond=REPLICATE_GRADIENT_RCOND)[0]
        detrended.append(residuals - steps @ gradients)
    sum_of_squares = (np.concatenate(detrended) ** 2).sum(axis=0)
    return np.sqrt(sum_of_squares / max(dof, 1)), dof
