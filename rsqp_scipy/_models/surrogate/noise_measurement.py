"""Evaluations that measure the noise of the outputs F at the iterate of a surrogate model.

Stochastic noise shows at any spacing, so `replicate` measures it from points that almost coincide with the
iterate. Piecewise smooth noise, as from a mesh or an adaptive step, and rounded output show only over longer
distances, so `measure_on_line` uses points along a line. Both pool what they find in the problem's noise
estimator, whose current standard deviation is written σ̂, and return a new model at the same iterate.

The outputs F are the stacked values that the user's functions return. Each entry of (f, c) is `model.sign`
times an output, plus a constant. The sign is 0 for a linear constraint. The *noise level* is ε = 2σ.
The regression is a Gaussian-process model of F in the scaled step s = d/x_scale, with the value b₀, the
gradient b = ∂F/∂s, and its own estimate of the noise, the *fitted σ*. The *count* of a sample point is the
effective number of evaluations in its value, whose noise has the variance σ²/count.

A *failed evaluation* returns NaN, or a finite but wrong value. `builder.outputs_at` gives NaN for those that
it recognizes at once. The others are found by comparing replicates.
"""

import numpy as np

from ..._arrays import Array, Mask
from ..._evaluation.log import Evaluations, concatenate
from ..._noise.classify import NEARER_POINT_FRACTION, persists_at_nearer_point
from ..._noise.estimate import LEVEL_AGREEMENT_FACTOR, RELATIVE_ROUNDING_LEVEL
from ..._noise.estimator import LINE_DOF, Focus
from ..._noise.line_estimate import rounding_unit
from ..._noise.replicates import (
    RELIABLE_REPLICATE_COUNT,
    REPLICATE_OUTLIER_FACTOR,
    SCATTER_UNDERESTIMATE_FACTOR,
    consistent_replicates,
)
from ..._oracle.noisy_problem import NoisyProblem
from .builder import SurrogateBuilder
from .model import Coordinates, SurrogateModel
from .noise_levels import fit_agrees_with_measurement, fitted_magnitude

# A replicate differs from the iterate by up to this many times min(x_scale, 1) in each variable. That is less
# than SLSQP's difference step, but a cache in the user's function still sees a new point.
NOISE_REPLICATE_SPACING = 1e-8
# This fraction of |x| is added to the spacing, so that the move is not lost in rounding.
MIN_RELATIVE_REPLICATE_SPACING = 1e-15

# The others were chosen by trial on the benchmarks.

# More replicates are taken if one differs from the iterate by this many times the change that rounding errors
# and the gradient explain.
UNEXPLAINED_CHANGE_FACTOR = 3
# With ask and tell, a point that the user has moved by more variable scales than this is no replicate.
MAX_REPLICATE_DISPLACEMENT = 0.01
# The last digit of rounded output is read from this many sample points, as one value may end in zeros.
ROUNDING_UNIT_POINTS = 3
# The degrees of freedom with which the standard deviation from that digit is pooled.
ROUNDING_UNIT_DOF = 2
# When the noise falls, the counts of the earlier sample points are multiplied by no less than the square of
# this, so that they keep some weight even if the noise vanishes.
MIN_SAMPLE_DISCOUNT_RATIO = 1e-5


def replicate(
    problem: NoisyProblem, builder: SurrogateBuilder, model: SurrogateModel, count: int
) -> SurrogateModel:
    """Evaluate about `count` replicates of the iterate, and decide which outputs have stochastic noise.

    The iterate's stored value counts as one more replicate, even if it is already a mean. A replicate is left
    out, and counted as a failed evaluation, if some output is farther from the median than
    REPLICATE_OUTLIER_FACTOR times the larger of the median absolute deviation and σ̂ + `explained_change`
    (see `consistent_replicates`). The model is returned unchanged if fewer than two remain.

    For the stochastic outputs, the sample standard deviation of the replicates, their *scatter*, is pooled
    with σ̂, and their mean becomes the iterate's value. If rounded output has been detected, the other
    outputs pool the σ of rounding to their last digit, provided that it is far below σ̂.
    """
    noise_estimator = problem.noise_estimator
    coordinates = model.coordinates
    regression = model.regression
    max_linear_change = np.abs(regression.jacobian) @ _replicate_spacing(coordinates)
    # The fitted magnitude is |b₀| + ‖b‖₁ + the spread of the sample values.
    explained_change = RELATIVE_ROUNDING_LEVEL * fitted_magnitude(regression) + max_linear_change

    replicates = _collect_replicates(problem, builder, model, count, explained_change)
    sigma = noise_estimator.current.deviation.sigma
    is_consistent = consistent_replicates(replicates.values, sigma + explained_change)
    builder.record_wrong_values(replicates.rows(~is_consistent))
    values = replicates.values[is_consistent]
    if len(values) < 2:
        return model

    scatter = values.std(axis=0, ddof=1)
    is_stochastic = _find_stochastic_outputs(problem, builder, model, scatter, explained_change)
    noise_estimator.set_stochastic(is_stochastic)
    old_sigma = noise_estimator.current.deviation.sigma
    # The estimator tells noise from rounding error by the magnitude of F.
    noise_estimator.raise_magnitude(np.abs(model.iterate.outputs))
    noise_estimator.pool(scatter, len(values) - 1, is_stochastic)
    if noise_estimator.current.has_rounded_output:
        # With a fixed number of digits, the rounding error falls with the magnitude of the output.
        rounding_sigma = _rounding_sigma(builder, coordinates)
        has_fallen = LEVEL_AGREEMENT_FACTOR * rounding_sigma < noise_estimator.current.deviation.sigma
        noise_estimator.pool(rounding_sigma, ROUNDING_UNIT_DOF, ~is_stochastic & has_fallen)
    _discount_if_noise_fell(builder, old_sigma, noise_estimator.current.deviation.sigma)

    # The other outputs keep the first usable value. It is the iterate's own, unless that evaluation failed.
    outputs = np.where(is_stochastic, values.mean(axis=0), values[0])
    builder.sample_set.replace(coordinates.x, outputs, len(values) if is_stochastic.any() else 1)
    point = problem.make_point(coordinates.x, outputs)
    return builder.fit(point._replace(supplied_jacobian=model.iterate.supplied_jacobian))


def _replicate_spacing(coordinates: Coordinates) -> Array:
    """The largest scaled step from the iterate to a replicate, for each variable."""
    x_scale = coordinates.x_scale
    resolution = MIN_RELATIVE_REPLICATE_SPACING * np.abs(coordinates.x) / x_scale
    return NOISE_REPLICATE_SPACING * np.minimum(1, 1 / x_scale) + resolution


def _evaluate_replicates(
    problem: NoisyProblem,
    builder: SurrogateBuilder,
    model: SurrogateModel,
    count: int,
    spacing_fraction: float = 1.0,
) -> Evaluations:
    """F at `count` random points within this fraction of the spacing, with one row for each that succeeds.

    The steps are uniform in a box, and the points are then projected onto the bounds and the linear
    constraints. The change that the fitted gradient predicts is subtracted. That gradient may be inaccurate,
    so this is done only for the outputs whose values it brings nearer to the iterate's.
    """
    coordinates = model.coordinates
    draws = problem.rng.uniform(-1, 1, (count, coordinates.x.size)) * problem.takes_short_steps
    requested = builder.feasible_points(
        coordinates, spacing_fraction * _replicate_spacing(coordinates) * draws
    )
    points, outputs = builder.sample_at(requested)
    changes = outputs - model.iterate.outputs
    linear_changes = coordinates.to_steps(points) @ model.regression.jacobian.T
    is_near = np.abs(points - requested) <= MAX_REPLICATE_DISPLACEMENT * coordinates.x_scale
    succeeded = ~np.isnan(changes[:, 0]) & is_near.all(axis=1)
    changes = changes[succeeded]
    linear_changes = linear_changes[succeeded]
    correction_helps = np.abs(changes - linear_changes).sum(axis=0) < np.abs(changes).sum(axis=0)
    return Evaluations(
        points[succeeded], model.iterate.outputs + (changes - correction_helps * linear_changes)
    )


def _collect_replicates(
    problem: NoisyProblem,
    builder: SurrogateBuilder,
    model: SurrogateModel,
    count: int,
    explained_change: Array,
) -> Evaluations:
    """F at the iterate, in the first row, and at about `count` replicates.

    `explained_change` is the change of each output that rounding errors and the gradient can cause. The first
    batch has `count` replicates, or just one if no output is known to be stochastic. If some of it succeeds,
    and no value differs from the iterate's by much more than `explained_change`, no more are taken.
    """
    noise_estimate = problem.noise_estimate
    outputs = model.iterate.outputs
    first_count = count if noise_estimate.is_stochastic.any() else 1

    def extended(replicates: Evaluations, n_more: int) -> Evaluations:
        return concatenate([replicates, _evaluate_replicates(problem, builder, model, n_more)])

    replicates = extended(Evaluations(model.coordinates.x[None], outputs[None]), first_count)
    varies = (np.abs(replicates.values - outputs) > UNEXPLAINED_CHANGE_FACTOR * explained_change).any()
    if len(replicates.x) >= 2 and not varies:
        return replicates
    if first_count < count:
        replicates = extended(replicates, count - first_count)

    # A few replicates may agree by chance, or most of them may be failed evaluations. So more are needed if
    # the standard deviation of a stochastic output, here with ddof = 0, is far from σ̂.
    ratio = (replicates.values.std(axis=0) / noise_estimate.deviation.sigma)[noise_estimate.is_stochastic]
    is_far_off = (LEVEL_AGREEMENT_FACTOR * ratio < 1) | (ratio > REPLICATE_OUTLIER_FACTOR)
    if len(replicates.x) < RELIABLE_REPLICATE_COUNT and is_far_off.any():
        replicates = extended(replicates, RELIABLE_REPLICATE_COUNT + 1 - len(replicates.x))
    return replicates


def _find_stochastic_outputs(
    problem: NoisyProblem,
    builder: SurrogateBuilder,
    model: SurrogateModel,
    scatter: Array,
    explained_change: Array,
) -> Mask:
    """The outputs for which `scatter`, the standard deviation of the replicates, is stochastic noise.

    The scatter must exceed rounding error. For an output that was not stochastic before, it must also exceed
    `explained_change` and σ̂/REPLICATE_OUTLIER_FACTOR, below which it is a negligible part of the noise.

    Piecewise smooth noise also makes replicates differ, by its own derivative, but that change shrinks with
    the spacing. So we evaluate at one far nearer point, where stochastic noise must still show. That point
    is not needed for an output that was stochastic before, if its scatter is not far below σ̂. Nor is it
    without short steps, since the replicates then repeat the iterate exactly.
    """
    was_stochastic = problem.noise_estimate.is_stochastic
    sigma = problem.noise_estimate.deviation.sigma
    outputs = model.iterate.outputs
    min_scatter = np.where(
        was_stochastic,
        RELATIVE_ROUNDING_LEVEL * np.abs(outputs),
        np.maximum(explained_change, sigma / REPLICATE_OUTLIER_FACTOR),
    )
    has_scatter = scatter > min_scatter
    is_consistent = was_stochastic & (SCATTER_UNDERESTIMATE_FACTOR * scatter > sigma)
    if not (problem.takes_short_steps and (has_scatter & ~is_consistent).any()):
        return has_scatter

    nearer_values = _evaluate_replicates(problem, builder, model, 1, NEARER_POINT_FRACTION).values
    # If that evaluation failed, `nearer_values` has no rows, and this is true for all outputs.
    still_varies = persists_at_nearer_point(nearer_values - outputs, scatter).all(axis=0)
    return has_scatter & (is_consistent | still_varies)


def _rounding_sigma(builder: SurrogateBuilder, coordinates: Coordinates) -> Array:
    """q/√12, the standard deviation of the error of rounding to multiples of q.

    For each output, q is the smallest unit of the last digit at the nearest sample points. It is inf if none
    of those values looks rounded.
    """
    sample_set = builder.sample_set
    distances = np.abs(coordinates.to_steps(sample_set.x)).max(axis=1)
    nearest = np.argsort(distances)[:ROUNDING_UNIT_POINTS]
    units = np.array([rounding_unit(values) for values in sample_set.values[nearest]])
    return np.where(units > 0, units, np.inf).min(axis=0) / 12**0.5


def measure_on_line(
    problem: NoisyProblem, builder: SurrogateBuilder, model: SurrogateModel
) -> SurrogateModel:
    """Measure the noise of the outputs that are not stochastic, on a random line from the iterate.

    The points are x + t·offset for nine *nodes* t in (0, 1), and they join the sample set. The *span* is the
    size of the offset in variable scales. σ is estimated from the high-degree coefficients of a polynomial
    through the values, much as in Moré and Wild's ECnoise (see `line_estimate`).

    A kink looks like noise on a line. So if `model.noisy` shows no noise above rounding error yet, the
    measured σ is replaced by zero unless `classify_levels` accepts it. That costs a few more evaluations.
    """
    noise_estimator = problem.noise_estimator
    before = noise_estimator.current
    # Only the objective and the constraints that are active or violated are worth a longer line.
    focus = Focus(
        may_lengthen=problem.constraint_map.outputs_of(model.iterate.c >= 0),
        min_sigma=model.regression.sigma * fit_agrees_with_measurement(before, model.regression),
    )
    store = problem.functions.store
    count_before = store.count
    line = problem.random_line(model.coordinates.x)
    noise_estimator.measure(line, model.iterate.outputs, mask_sentinels=builder.mask_failures, focus=focus)
    on_line = store.latest(store.count - count_before)
    builder.sample_set.add_distinct(on_line.x, on_line.values, model.coordinates.x_scale)

    if not model.noisy.any():
        is_smooth = noise_estimator.classify_levels()
        noise_estimator.pool(focus.min_sigma, LINE_DOF, is_smooth)
    _discount_if_noise_fell(builder, before.deviation.sigma, noise_estimator.current.deviation.sigma)
    return builder.fit(model.iterate)


def _discount_if_noise_fell(builder: SurrogateBuilder, old_sigma: Array, new_sigma: Array) -> None:
    """If σ̂ has fallen far, the sample points so far have more noise than new ones will, and lose weight.

    Their counts are multiplied by (LEVEL_AGREEMENT_FACTOR·r)², where r is the ratio of the new σ̂ to the old.
    We take the median of r over the outputs that have changed, since with many outputs one of them will have
    a small ratio by chance.
    """
    ratios = (new_sigma / old_sigma)[(new_sigma != old_sigma) & (old_sigma > 0) & (new_sigma > 0)]
    if not ratios.size:
        return
    ratio = float(np.median(ratios))
    if ratio < 1 / LEVEL_AGREEMENT_FACTOR:
        builder.sample_set.discount(max(LEVEL_AGREEMENT_FACTOR * ratio, MIN_SAMPLE_DISCOUNT_RATIO) ** 2)
