"""Corrects the initial variable scales by evaluating the outputs F after a step along single variables.

The initial scale of x_j is |x0_j|. If x0_j is zero, the scale is *guessed*: it is 1, or the width of the
bounds if that is less. Either can be wrong by orders of magnitude. A large start may be an offset, as a date
or a wavelength is, around which the functions vary over much shorter distances. A small start may have been
chosen only to avoid zero.

Without noise, a scale is too large if the functions are far from linear over a small fraction of it. For a
step d, the *linear term* of an output is J·d, where J is the Jacobian of F, and its *quadratic term* is
|F(x + d) − F(x) − J·d|. With noise there is no Jacobian yet, so the changes of F over steps of two lengths
are compared.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Mask
from .._noise.estimate import RELATIVE_ROUNDING_LEVEL
from .._noise.line_estimate import DEFAULT_SPAN
from .._problem.points import Iterate, Point
from .noisy_problem import NoisyProblem

# Takes variable scales and scaled steps, one in each row. Returns the points that it has evaluated, which may
# differ from those asked for, and the changes F(point) − F(x), with NaN for a failed evaluation.
StepEvaluator = Callable[[Array, Array], tuple[Array, Array]]

# The values of all constants were chosen by trial on the benchmarks.

# A scale above this may come from a start that is an offset.
MIN_OFFSET_SCALE = 30

# Constants of `shrink_by_curvature`.

# The largest number of rounds. Each costs one evaluation for every variable that is still being tested.
MAX_SCALE_SHRINK_ROUNDS = 4
# The lower limit of a guessed scale. That of any other scale is 1.
MIN_GUESSED_SCALE = 1e-15
# A scale is tested only if it exceeds this times its lower limit.
MIN_SCALE_SHRINK_FACTOR = 3
# An output is far from linear if its quadratic term exceeds this times both its change and its linear term.
MIN_QUADRATIC_PER_CHANGE = 0.5
# The quadratic term must also exceed this times |F|.
MIN_QUADRATIC_PER_VALUE = 0.01
# This takes its place in the first round for a guessed scale. Noise can exceed a value that happens to be
# near zero, but hardly by this factor.
MIN_QUADRATIC_PER_VALUE_IF_GUESSED = 1e3
# One round gives a scale of at least this times its step.
MIN_SCALE_PER_TEST_STEP = 1e-3

# Constants of `undo_enlargement`.

# A quadratic term below this times the magnitude of its output may be rounding error, and is ignored.
MIN_QUADRATIC_PER_MAGNITUDE = 1e-7
# The new scale is this times the distance at which the quadratic term would equal that magnitude.
SCALE_PER_CURVATURE_LENGTH = 0.1

# Constants of `calibrate_by_effect`.

# The length of the first step along each variable, in variable scales.
INITIAL_SAMPLE_STEP = 0.1
# A change of an output is *visible* if it exceeds this many standard deviations of its noise, plus rounding.
VISIBLE_CHANGE_SIGMAS = 5.0
# A change is *significant* if it is visible and exceeds this times the largest that any variable causes.
SIGNIFICANT_CHANGE_FRACTION = 0.02
# A variable has a *clear effect* if some change is significant and exceeds this times the visible change.
CLEAR_EFFECT_FACTOR = 10
# A scale that may be too large is divided by this, and one that may be too small is multiplied by a power.
SCALE_TRIAL_FACTOR = 20.0
# That power in each round. It grows quickly because a start may differ from zero only by rounding error.
SCALE_TRIAL_EXPONENTS = (1, 1, 2, 4, 8, 16, 64)
# A change *grows with the step* if the shorter of two steps causes at most this fraction of the longer one's.
MAX_SHORT_STEP_CHANGE_FRACTION = 0.25
# The length of a step, in variable scales, over which the outputs change only by their noise.
SCATTER_TEST_STEP = 1e-8
# The factors on that length for four distinct replicates.
SCATTER_TEST_FACTORS = (1.0, 0.8, 0.6, 0.4)


def shrink_by_curvature(problem: NoisyProblem, iterate: Iterate) -> bool:
    """Shrink the scales over which some output is far from linear. Return whether there were any.

    The guessed scales and those that may be offsets are tested, each by a step of DEFAULT_SPAN times the
    scale. A scale that fails the test is reduced to at most that step, and is tested again.
    """
    functions = problem.functions
    variable_scales = problem.variable_scales
    if variable_scales.are_stated:
        return False
    x = iterate.x
    is_candidate = variable_scales.is_guessed | (variable_scales.initial > MIN_OFFSET_SCALE)
    min_scale = np.where(variable_scales.is_guessed, MIN_GUESSED_SCALE, 1.0)
    min_quadratic_per_value = np.where(
        variable_scales.is_guessed, MIN_QUADRATIC_PER_VALUE_IF_GUESSED, MIN_QUADRATIC_PER_VALUE
    )
    inward = problem.polyhedron.toward_farther_bound(x)
    any_shrunk = False
    for _ in range(MAX_SCALE_SHRINK_ROUNDS):
        variable_scales = problem.variable_scales
        can_shrink = variable_scales.initial > MIN_SCALE_SHRINK_FACTOR * min_scale
        tested = (is_candidate & can_shrink).nonzero()[0]
        if not tested.size:
            break
        step = (DEFAULT_SPAN * variable_scales.initial * inward)[tested]
        points = problem.project_samples(x, x + step[:, None] * np.eye(x.size)[tested])
        changes = functions.values(points, functions.all_adapters) - iterate.outputs
        lengths = _nonlinearity_lengths(iterate, points, changes, min_quadratic_per_value[tested])

        new_scale = np.zeros(x.size)
        new_scale[tested] = lengths * np.abs(step)
        is_candidate = new_scale > 0
        problem.rescale(variable_scales.shrunk(is_candidate, np.maximum(new_scale, min_scale)))
        if is_candidate.any():
            any_shrunk = True
        min_quadratic_per_value[:] = MIN_QUADRATIC_PER_VALUE
    return any_shrunk


def _nonlinearity_lengths(
    iterate: Iterate, points: Array, changes: Array, min_quadratic_per_value: Array
) -> Array:
    """For the step to each point, the fraction of it that should be the new scale, or zero to keep the scale.

    `changes` is F(point) − F(x), with shape (points, outputs). At the fraction t of the step, the linear term
    is t·l and the quadratic term is t²·q. The latter has overtaken both t·|l| and |F| at
    t = max(|l|/q, √(|F|/q)). The result is the largest such t among the outputs that are far from linear,
    clipped to at most 1. It is 1 where the evaluation has failed.
    """
    abs_outputs = np.abs(iterate.outputs)
    linear = (points - iterate.x) @ iterate.output_jacobian.T
    quadratic = np.abs(changes - linear)
    is_nonlinear = quadratic > MIN_QUADRATIC_PER_CHANGE * np.maximum(np.abs(changes), np.abs(linear))
    is_nonlinear &= (quadratic > min_quadratic_per_value[:, None] * abs_outputs) & (abs_outputs > 0)

    crossover = np.maximum(np.abs(linear) / quadratic, np.sqrt(abs_outputs / quadratic))
    crossover = np.where(is_nonlinear, crossover, 0)
    clipped = np.clip(crossover.max(axis=1), MIN_SCALE_PER_TEST_STEP, 1)
    lengths = np.where(crossover.any(axis=1), clipped, 0.0)
    lengths[~np.isfinite(changes).all(axis=1)] = 1
    return lengths


def undo_enlargement(problem: NoisyProblem, iterate: Iterate) -> bool:
    """Shrink the enlarged scales along which there is curvature. Return whether there were any.

    A scale is enlarged if the derivatives with respect to its variable are small. But they are also small
    near a stationary point, whatever the scale. `iterate` has the derivatives and the scales from before the
    enlargement.

    A step of DEFAULT_SPAN·|x_j| gives the quadratic term q of each output. That term would equal the output's
    magnitude m = max(|F|, max_j |∂F/∂x_j|·x_scale_j) after √(m/q) such steps. The new scale is a fraction of
    the shortest such distance, and at least |x_j|. It is adopted if it is less than half the enlarged scale.
    """
    functions = problem.functions
    variable_scales = problem.variable_scales
    x = iterate.x
    jacobian = iterate.output_jacobian
    tested = variable_scales.is_enlarged.nonzero()[0]
    if variable_scales.are_stated or not tested.size:
        return False

    step = DEFAULT_SPAN * np.abs(x) * problem.polyhedron.toward_farther_bound(x)
    steps = problem.project_samples(x, x + np.diag(step)[tested]) - x
    changes = functions.values(x + steps, functions.all_adapters) - iterate.outputs
    quadratic = np.abs(changes - steps @ jacobian.T)
    magnitude = np.maximum(np.abs(iterate.outputs), np.abs(jacobian * iterate.x_scale).max(axis=1))
    is_curved = quadratic > MIN_QUADRATIC_PER_MAGNITUDE * magnitude
    n_steps = np.where(is_curved, np.sqrt(magnitude / quadratic), np.inf).min(axis=1)

    scale_per_start = np.maximum(SCALE_PER_CURVATURE_LENGTH * n_steps * DEFAULT_SPAN, 1.0)
    new_scale = np.full(x.size, np.inf)
    new_scale[tested] = scale_per_start * np.abs(x[tested])
    is_too_large = new_scale < variable_scales.initial / 2
    problem.rescale(variable_scales.shrunk(is_too_large, new_scale, from_start=False))
    return bool(is_too_large.any())


def calibrate_by_effect(
    problem: NoisyProblem,
    point: Point | Iterate,
    points: Array,
    changes: Array,
    evaluate_steps: StepEvaluator,
    keep_samples: Callable[[Array, Array, Array], None],
) -> None:
    """Correct the scales that the first step along each variable shows to be far off, under noise.

    Row j of `points` is the end of the step from `point` along variable j, and row j of `changes` is the
    change of F over it. Each round repeats some of the steps with a trial scale:

    - A small scale whose variable has no clear effect is tried larger. It is confirmed, and stays as it is,
      if a visible change grows with the step. Otherwise the larger scale is adopted.
    - A scale that may be an offset is tried smaller. The smaller scale is adopted if some change is still
      significant and does not grow with the step. Otherwise its test ends.

    The constants above define these terms. Where a trial scale is adopted, the new step replaces the old one
    in `points` and `changes`, in place. The steps that end the test of an offset are passed on to
    `keep_samples(points, outputs, x_scale)`.
    """
    variable_scales = problem.variable_scales
    if variable_scales.are_stated:
        return
    x = point.x
    sigma = problem.noise_estimate.deviation.sigma
    visible_change = VISIBLE_CHANGE_SIGMAS * sigma + RELATIVE_ROUNDING_LEVEL * np.abs(point.outputs)
    x_scale = variable_scales.at(x)
    may_be_too_large = (x_scale > MIN_OFFSET_SCALE) & (variable_scales.bound_width > x_scale)
    is_confirmed = np.zeros(x.size, dtype=bool)

    for exponent in SCALE_TRIAL_EXPONENTS:
        x_scale = variable_scales.at(x)
        largest_change = np.nan_to_num(np.abs(changes)).max(axis=0)
        significant_change = np.maximum(visible_change, SIGNIFICANT_CHANGE_FRACTION * largest_change)
        clear_change = np.maximum(significant_change, CLEAR_EFFECT_FACTOR * visible_change)
        lacks_clear_effect = (np.abs(changes) <= clear_change).all(axis=1)
        may_be_too_small = lacks_clear_effect & (2 * x_scale < variable_scales.default) & ~is_confirmed
        tested = (may_be_too_small | may_be_too_large).nonzero()[0]
        if not tested.size:
            break

        larger_scale = np.minimum(SCALE_TRIAL_FACTOR**exponent * x_scale, variable_scales.default)
        trial_scale = np.where(may_be_too_small, larger_scale, x_scale / SCALE_TRIAL_FACTOR)
        new_points, new_changes = evaluate_steps(trial_scale, INITIAL_SAMPLE_STEP * np.eye(x.size)[tested])
        abs_old_changes = np.abs(changes[tested])
        abs_new_changes = np.abs(new_changes)

        is_confirmed[tested] |= may_be_too_small[tested] & _has_grown(
            abs_old_changes, abs_new_changes, visible_change
        )
        may_be_too_small &= ~is_confirmed

        # If the old scale is right, the shorter step causes no change above this.
        max_change = np.maximum(MAX_SHORT_STEP_CHANGE_FRACTION * abs_old_changes, significant_change)
        may_measure = exponent == SCALE_TRIAL_EXPONENTS[0] and problem.takes_short_steps
        if may_measure and (abs_new_changes > max_change)[may_be_too_large[tested]].any():
            # The noise may be far above its first estimate, as when a count was taken for rounded output.
            scatter = _measure_scatter(evaluate_steps, x_scale)
            visible_change = np.fmax(visible_change, VISIBLE_CHANGE_SIGMAS * scatter)
        may_be_too_large[tested] &= (abs_new_changes > np.maximum(max_change, visible_change)).any(axis=1)

        is_adopted = (may_be_too_small | may_be_too_large)[tested]
        # A step that has confirmed a small scale may end too far away to be a useful sample point.
        is_kept = ~is_adopted & ~is_confirmed[tested]
        keep_samples(new_points[is_kept], new_changes[is_kept] + point.outputs, x_scale)
        points[tested[is_adopted]] = new_points[is_adopted]
        changes[tested[is_adopted]] = new_changes[is_adopted]
        variable_scales = variable_scales.widened(x, np.where(may_be_too_small, trial_scale, 0.0))
        variable_scales = variable_scales.shrunk(may_be_too_large, trial_scale)
        problem.rescale(variable_scales)

    if variable_scales.may_be_too_small:
        # Estimate |∂F/∂x_j| from above, since the noise can hide any change that is not visible.
        step_lengths = np.abs(points - x).sum(axis=1)
        abs_derivatives = np.nan_to_num(np.maximum(np.abs(changes), visible_change) / step_lengths[:, None])
        problem.rescale(variable_scales.enlarged_by_influence(point.outputs, abs_derivatives.T))


def _has_grown(short_step_changes: Array, long_step_changes: Array, visible_change: Array) -> Mask:
    """For each variable, whether some visible change grows with the step, which noise would not do.

    The changes are absolute values, with shape (variables, outputs). NaN on the long step counts as growth.
    """
    stays_small = MAX_SHORT_STEP_CHANGE_FRACTION * long_step_changes < short_step_changes
    return np.asarray(((short_step_changes > visible_change) & ~stays_small).any(axis=1))


def _measure_scatter(evaluate_steps: StepEvaluator, x_scale: Array) -> Array:
    """The largest |change| of each output over four tiny steps, along the first and last variable in turn."""
    directions = np.eye(x_scale.size)[[0, -1, 0, -1]]
    steps = SCATTER_TEST_STEP * directions * np.array(SCATTER_TEST_FACTORS)[:, None]
    _, changes = evaluate_steps(x_scale, steps)
    return np.abs(changes).max(axis=0)
