"""The first surrogate model, from the evaluations so far and the few more that a gradient needs.

The sample set starts with the stored evaluations of this solve, those that the user has given, and those that
other solves left in the journal.

One new step is then taken along each direction that these points do not span. Steps are scaled,
s = d/x_scale. F is the vector of outputs, and σ̂ is the measured standard deviation of its noise.
"""

import numpy as np
from scipy.linalg import orth

from ..._arrays import Array, Indices, Mask
from ..._evaluation.functions import NotFinite
from ..._noise.failed_evaluations import is_sentinel
from ..._noise.replicates import is_wrong_change, retry_factors
from ..._oracle.noise_detection import detect_noise_by_repetition
from ..._oracle.noisy_problem import NoisyProblem
from ..._oracle.scale_calibration import INITIAL_SAMPLE_STEP, VISIBLE_CHANGE_SIGMAS, calibrate_by_effect
from ..._problem.points import Iterate, Point
from ..._sqp.feasibility import PointOrder
from .builder import MAX_WINDOW, STORED_WINDOWS, SurrogateBuilder
from .model import Coordinates, SurrogateModel
from .variation import model_scaling

# The most evaluations that are taken from the store, or from the journal: what the sample set would keep.
MAX_REUSED_EVALUATIONS = STORED_WINDOWS * MAX_WINDOW
# A step with an entry of this size outside the null space of the linear equalities does not satisfy them.
SAMPLE_EQUALITY_TOLERANCE = 1e-9

# The others were chosen by trial on the benchmarks.

# An existing sample point can replace a new step if its ‖s‖₂ is above this, so that noise does not dominate.
MIN_SPANNING_DISTANCE = 0.03
# Its ‖s‖₂ must also be below this, so that curvature does not dominate.
MAX_SPANNING_DISTANCE = 1.0
# The unit steps to such points span the singular vectors with at least this relative singular value.
SPANNED_SINGULAR_VALUE = 0.1
# Of what is left of the space, the singular vectors with at least this relative singular value get a step.
UNSPANNED_SINGULAR_VALUE = 0.5

# A step is reversed if the constraints leave it less than this fraction of the length of its opposite.
STEP_REVERSAL_FRACTION = 0.99
# A step whose evaluation fails is shortened to no less than this fraction. Noise would hide its effect.
MIN_INITIAL_RETRY_FRACTION = 0.1
# The quantile of the changes of an output that counts as typical. It is low, as many may be sentinel values.
TYPICAL_CHANGE_QUANTILE = 0.3
# The multiple of σ̂ in the expected change of an output, so that noise is not taken for a sentinel value.
EXPECTED_CHANGE_SIGMAS = 1e3

# Logarithmic variables are considered if the objective's σ̂ exceeds this fraction of its median change over
# the new steps.
LOG_VARIABLE_NOISE_FRACTION = 0.1
# A logarithmic variable needs a positive lower bound, and an upper bound of over this many times the lower.
LOG_VARIABLE_BOUND_RATIO = 10
# Its value must also be over this many times its lower bound.
LOG_VARIABLE_VALUE_RATIO = 2

# With ask and tell, the settings that are told may be rounded so coarsely that a variable has not moved. Its
# scale is then multiplied by this factor, at most so many times.
LOST_STEP_SCALE_FACTOR = 5
MAX_LOST_STEP_RETRIES = 2

# A better sample point replaces the iterate only if its ‖s‖∞ exceeds this, twice the usual new step.
MIN_BETTER_POINT_DISTANCE = 2 * INITIAL_SAMPLE_STEP


def initial_model(problem: NoisyProblem, builder: SurrogateBuilder, point: Point | Iterate) -> SurrogateModel:
    """The model at `point`, or at a clearly better sample point.

    Raises NotFinite if the evaluations fail at all new steps.
    """
    add_stored_evaluations(problem, builder, point)
    _add_journal_evaluations(problem, builder, point)
    model = _complete_and_fit(problem, builder, point)
    for _ in range(0 if problem.takes_short_steps else MAX_LOST_STEP_RETRIES):
        if _widen_unmoved_variables(problem, builder, point.x):
            model = _complete_and_fit(problem, builder, point)
    return _model_at_best_point(problem, builder, model)


def _widen_unmoved_variables(problem: NoisyProblem, builder: SurrogateBuilder, x: Array) -> bool:
    """Raise the scales of the variables whose steps the user has all rounded away. True if any has grown."""
    scales = problem.variable_scales
    is_unmoved = (builder.sample_set.x == x).all(axis=0)
    problem.rescale(scales.widened(x, is_unmoved * LOST_STEP_SCALE_FACTOR * scales.wide_at(x)))
    return bool((problem.variable_scales.at(x) > scales.at(x)).any())


def model_with_journal_points(
    problem: NoisyProblem, builder: SurrogateBuilder, model: SurrogateModel
) -> SurrogateModel | None:
    """A model that includes the evaluations of other solves, or None if the journal offers no new ones.

    The journal offers them once this solve has stopped repeating the points of the other solves.
    """
    if not _add_journal_evaluations(problem, builder, model.iterate):
        return None
    return _model_at_best_point(problem, builder, builder.fit(model.iterate))


def add_stored_evaluations(problem: NoisyProblem, builder: SurrogateBuilder, point: Point | Iterate) -> None:
    """Add `point` to the sample set, then the latest evaluations of this solve, and then the earlier ones."""
    builder.sample_set.replace(point.x, point.outputs, 1)
    stored = problem.functions.store.latest(MAX_REUSED_EVALUATIONS)
    add_evaluations(problem, builder, point, stored.x[::-1], stored.values[::-1])
    earlier = problem.earlier
    if len(earlier.x):
        distances = np.linalg.norm(builder.coordinates_at(point.x).to_steps(earlier.x), axis=1)
        nearest = np.argsort(distances, kind="stable")[:MAX_REUSED_EVALUATIONS]
        add_evaluations(problem, builder, point, earlier.x[nearest], earlier.values[nearest])


def add_evaluations(
    problem: NoisyProblem, builder: SurrogateBuilder, point: Point | Iterate, x: Array, values: Array
) -> None:
    """Add the rows of x, with F in the rows of `values`, to the sample set of a model around `point`.

    We leave out failed evaluations, duplicates, and points to which the step changes a linear equality.
    """
    coordinates = builder.coordinates_at(point.x)
    usable = np.asarray(np.isfinite(values).all(axis=1))
    basis = problem.polyhedron.null_space_basis(coordinates.x_scale)
    if basis is not None:
        S = coordinates.to_steps(x)
        usable &= np.abs(S - S @ basis @ basis.T).max(axis=1) < SAMPLE_EQUALITY_TOLERANCE
    usable[usable] = ~_is_huge(problem, point, values[usable] - point.outputs)
    builder.sample_set.add_distinct(x[usable], values[usable], coordinates.x_scale)


def _add_journal_evaluations(
    problem: NoisyProblem, builder: SurrogateBuilder, point: Point | Iterate
) -> bool:
    """Add the journal's points from other solves to the sample set, and return whether it had any.

    Any sample point may become the iterate, so only those inside the bounds and linear constraints count.
    """
    x, values = problem.functions.inherit(MAX_REUSED_EVALUATIONS)
    feasible = [k for k in range(len(x)) if problem.polyhedron.contains(x[k])]
    if not feasible:
        return False
    old_size = len(builder.sample_set.x)
    add_evaluations(problem, builder, point, x[feasible], values[feasible])
    # These points cluster at the other solve's solution. The regression uses only a window of the nearest
    # points, from which they would displace every new point that lies further out.
    builder.widen_window(len(builder.sample_set.x) - old_size)
    return True


def _model_at_best_point(
    problem: NoisyProblem, builder: SurrogateBuilder, model: SurrogateModel
) -> SurrogateModel:
    """A model at a clearly better sample point if there is one, and otherwise `model`."""
    better = _find_better_point(problem, builder, model)
    if better is None:
        return model
    return _complete_and_fit(problem, builder, better)


def _find_better_point(
    problem: NoisyProblem, builder: SurrogateBuilder, model: SurrogateModel
) -> Point | None:
    """A distant sample point that is clearly better than the iterate, or None.

    It may come from another solve, or from before this one stepped onto a plateau. The solve goes on from
    there, so it need not be feasible. A violation of INITIAL_SAMPLE_STEP constraint scales, beyond the noise,
    costs as much as the objective scale and the whole range of f together.
    """
    sample_set = builder.sample_set
    is_distant = np.abs(model.coordinates.to_steps(sample_set.x)).max(axis=1) > MIN_BETTER_POINT_DISTANCE
    candidates = (is_distant & ~sample_set.is_outlier).nonzero()[0]
    # The iterate comes last, so that it wins a tie.
    x = np.vstack((sample_set.x[candidates], model.iterate.x))
    outputs = np.vstack((sample_set.values[candidates], model.iterate.outputs))
    values = problem.constraint_map.values_at_points(x, outputs)

    scaling = model_scaling(model)
    objective_range = scaling.objective_scale + np.ptp(values[:, 0])
    order = PointOrder(
        tolerance=np.full(scaling.constraint_scale.size, np.inf),
        constraint_scale=scaling.constraint_scale,
        weights=objective_range / (INITIAL_SAMPLE_STEP * scaling.constraint_scale),
        margin=VISIBLE_CHANGE_SIGMAS * model.noise[0],
    )
    best = order.best(values[:, 0], values[:, 1:] - model.noise[1:])
    if best == candidates.size:
        return None
    return builder.accept(problem.make_point(x[best], outputs[best]))


def _complete_and_fit(
    problem: NoisyProblem, builder: SurrogateBuilder, point: Point | Iterate
) -> SurrogateModel:
    """Evaluate a step along each direction that the sample set does not span, and fit the model at `point`.

    If all n directions need a step, those steps also serve to correct the variable scales.
    """
    sample_set = builder.sample_set
    coordinates = builder.coordinates_at(point.x)
    directions = _unspanned_directions(problem, coordinates, sample_set.x)
    if not len(directions):
        return builder.fit(point)

    def evaluate_with_scale(x_scale: Array, S: Array) -> tuple[Array, Array]:
        return _evaluate_steps(problem, builder, point, Coordinates(x=point.x, x_scale=x_scale), S)

    step_lengths = np.maximum(INITIAL_SAMPLE_STEP, builder.min_step(point.x) / coordinates.x_scale)
    points, changes = _evaluate_steps(problem, builder, point, coordinates, step_lengths * directions)
    if len(directions) == point.x.size:
        # This overwrites the rows of `points` and `changes` for the variables whose scale it corrects.
        calibrate_by_effect(problem, point, points, changes, evaluate_with_scale, sample_set.add_distinct)
    succeeded = np.isfinite(changes[:, 0])
    sample_set.add(points[succeeded], changes[succeeded] + point.outputs)
    if not succeeded.any():
        raise NotFinite("The functions fail on every side of x")

    may_be_logarithmic = _may_be_logarithmic(problem, point.x)
    if may_be_logarithmic.any() and not (
        problem.takes_short_steps or problem.noise_estimate.has_noisy_values
    ):
        detect_noise_by_repetition(problem, point.x, point.outputs)  # the next decision needs σ̂
    median_objective_change = np.median(np.abs(changes[succeeded, 0]))
    if problem.noise_estimate.deviation.sigma[0] > LOG_VARIABLE_NOISE_FRACTION * median_objective_change:
        # Such noise needs steps as long as x itself, over which a power law is far from a polynomial in x.
        builder.use_logarithms(may_be_logarithmic)
    return builder.fit(point)


def _unspanned_directions(problem: NoisyProblem, coordinates: Coordinates, sample_points: Array) -> Array:
    """Orthonormal rows that, with the steps to the sample points, span the null space of the equalities.

    These are the linear equalities. Only sample points at a suitable distance count.
    """
    basis = problem.polyhedron.null_space_basis(coordinates.x_scale)
    if basis is None:
        basis = np.eye(coordinates.x.size)
    S = coordinates.to_steps(sample_points)
    distance = np.linalg.norm(S, axis=1)
    is_suitable = (distance > MIN_SPANNING_DISTANCE) & (distance < MAX_SPANNING_DISTANCE)
    if not is_suitable.any():
        return basis.T
    unit_steps = S[is_suitable] / distance[is_suitable, None]
    spanned = orth(unit_steps.T, SPANNED_SINGULAR_VALUE)
    complement = basis - spanned @ (spanned.T @ basis)
    n_missing = basis.shape[1] - spanned.shape[1]
    return orth(complement, UNSPANNED_SINGULAR_VALUE).T[:n_missing]


def _may_be_logarithmic(problem: NoisyProblem, x: Array) -> Mask:
    """The positive variables with wide bounds that are off their lower bound and in no linear constraint."""
    lower = problem.domain.lower
    has_wide_range = (lower > 0) & (problem.domain.upper > LOG_VARIABLE_BOUND_RATIO * lower)
    is_off_bound = x > LOG_VARIABLE_VALUE_RATIO * lower
    is_in_linear_constraint = problem.polyhedron.A.any(axis=0)
    return has_wide_range & is_off_bound & ~is_in_linear_constraint & (not problem.variable_scales.are_stated)


def _evaluate_steps(
    problem: NoisyProblem,
    builder: SurrogateBuilder,
    point: Point | Iterate,
    coordinates: Coordinates,
    S: Array,
) -> tuple[Array, Array]:
    """Evaluate at the steps in the rows of S. Return the points used, and the changes of F from `point`.

    A step is reversed if the bounds and linear constraints shorten it more than its opposite. A step that
    seems to fail is retried at other lengths, and its changes are NaN if it keeps failing.
    """

    def feasible_lengths(steps: Array) -> Array:
        return np.linalg.norm(coordinates.to_steps(builder.feasible_points(coordinates, steps)), axis=1)

    is_reversed = feasible_lengths(S) < STEP_REVERSAL_FRACTION * feasible_lengths(-S)
    S = np.where(is_reversed[:, None], -S, S)
    points = np.empty(S.shape)
    changes = np.full((len(S), point.outputs.size), np.nan)

    def evaluate(rows: Indices, factor: float) -> None:
        """Move these steps to `factor` times their length. One that has no space there counts as failed."""
        points[rows] = builder.feasible_points(coordinates, factor * S[rows])
        changes[rows] = np.nan
        rows = rows[(points[rows] != point.x).any(axis=1)]
        if rows.size:
            points[rows], outputs = builder.sample_at(points[rows])
            changes[rows] = outputs - point.outputs

    def check_huge_change(k: int, step_factor: float) -> None:
        """If the evaluation of step k has failed, its last check point takes its place."""
        end = points[k].copy()
        end_changes = changes[k].copy()
        output = int(np.abs(end_changes).argmax())

        def change_at(factor: float) -> float:
            evaluate(np.array([k]), factor * step_factor)
            if changes[k, output] == end_changes[output]:  # a sentinel value comes back unchanged
                changes[k] = np.nan
            return changes[k, output]

        if not is_wrong_change(end_changes[output], change_at):
            points[k] = end
            changes[k] = end_changes

    for factor in (1.0, *retry_factors(MIN_INITIAL_RETRY_FRACTION)):
        rows = np.isnan(changes[:, 0]).nonzero()[0]
        evaluate(rows, factor)
        for k in rows[_is_huge(problem, point, changes)[rows]]:
            check_huge_change(k, factor)
    return points, changes


def _is_huge(problem: NoisyProblem, point: Point | Iterate, changes: Array) -> Mask:
    """For each row of changes of F from `point`, whether it is as large as a sentinel value.

    There is no model to predict the change. We expect |F| + the typical change + a multiple of σ̂.
    """
    if not len(changes):
        return np.zeros(0, dtype=bool)
    typical_change = np.quantile(np.nan_to_num(np.abs(changes)), TYPICAL_CHANGE_QUANTILE, axis=0)
    noise_allowance = EXPECTED_CHANGE_SIGMAS * problem.noise_estimate.deviation.sigma
    expected_change = np.abs(point.outputs) + typical_change + noise_allowance
    return is_sentinel(changes, expected_change)


def update_variable_scales(problem: NoisyProblem, model: SurrogateModel) -> None:
    """Adapt the variable scales to the effect |∂Fᵢ/∂sⱼ| of each variable on each output.

    The effect on the objective includes |∂²f/∂sⱼ²|, as its gradient may vanish at a solution. Nothing is
    done unless some variable started with a scale above 1.
    """
    if not (problem.variable_scales.initial > 1).any():
        return
    effects = np.abs(model.regression.jacobian)
    effects[0] += np.abs(model.regression.objective_hessian.diagonal())
    problem.rescale(problem.variable_scales.following_effects(model.coordinates.x, effects))
