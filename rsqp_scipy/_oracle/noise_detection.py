"""Detects stochastic noise and rounded output from forward differences, at one or two more evaluations.

F stacks the outputs of the user's functions. Only the outputs without a supplied derivative are examined.
*Stochastic* noise shows at any spacing, so over a forward-difference step of about √eps it looks like a huge
derivative. *Rounded* output does not change over such a step, or has values with few digits. Whatever is
found goes into the noise estimator as a first, crude estimate of the standard deviation σ.

To *pool* σ into that estimate is to average the two variances, or to replace the old one if they disagree
(see `NoiseEstimator.pool`). An *adapter* is the wrapper of one of the user's functions.
"""

import numpy as np

from .._arrays import TINY, Array, all_true
from .._noise.classify import NEARER_POINT_FRACTION, persists_at_nearer_point
from .._noise.estimate import RELATIVE_ROUNDING_LEVEL
from .._noise.failed_evaluations import may_be_sentinel
from .._noise.line_estimate import DEFAULT_SPAN, NODES, rounding_unit
from .._noise.replicates import FAILURE_RATIO
from .._problem.points import Iterate
from .derivatives import DerivativeOracle
from .differences import SQRT_EPS
from .noisy_problem import NoisyProblem

# The degrees of freedom of a first estimate of σ, which rests on three values.
FIRST_NOISE_ESTIMATE_DOF = 2

# The values of the remaining constants were chosen by trial on the benchmarks.

# At the start, a difference may be noise if |∂F/∂x₀|·x_scale₀ exceeds this times |F|.
MAX_PLAUSIBLE_RELATIVE_DERIVATIVE = 30
# Later, it may be noise if |∂F/∂x_j|·x_scale_j exceeds this times the magnitude at the previous iterate.
MAX_PLAUSIBLE_DERIVATIVE_GROWTH = 1e3


def detect_noise_at_start(problem: NoisyProblem, derivatives: DerivativeOracle) -> bool:
    """Look for noise in the forward difference along the first variable at x0. Return whether there is any.

    The first gradient reuses that evaluation, so a smooth function seldom pays for this test.
    """
    x = problem.start.x
    outputs = problem.start.outputs * ~derivatives.is_supplied
    shifted_x, shifted_outputs = derivatives.differences.evaluate_first_point(
        problem.polyhedron, x, derivatives.differenced_adapters
    )
    change = np.abs(shifted_outputs - outputs)
    scaled_step = abs(shifted_x[0] - x[0]) / problem.variable_scales.at(x)[0]

    is_steep = change > MAX_PLAUSIBLE_RELATIVE_DERIVATIVE * scaled_step * np.abs(outputs)
    # Relative to a value of almost zero, any change is steep.
    is_nonzero = np.abs(outputs) > SQRT_EPS * change
    may_be_noise = (is_steep & is_nonzero).any()
    if may_be_noise and _detect_stochastic_noise(
        problem, derivatives, x, outputs, shifted_x, shifted_outputs
    ):
        return True

    may_be_rounded = not change.any() or all_true(rounding_unit(shifted_outputs[change != 0]) > 0)
    if may_be_rounded:
        return _detect_rounded_output(problem, derivatives, x, outputs)
    return False


def detect_noise_by_repetition(problem: NoisyProblem, x: Array, outputs: Array) -> None:
    """Evaluate at x once more, and record any difference from `outputs` as stochastic noise.

    This takes the place of `detect_noise_at_start` where short steps are not possible.
    """
    repeated = problem.outputs_at(x[None])[0]
    if not np.array_equal(problem.functions.used_points(x[None])[0], x):
        return
    sigma = np.std((outputs, repeated), axis=0, ddof=1)
    is_noisy = (sigma > RELATIVE_ROUNDING_LEVEL * np.abs(outputs)) & ~may_be_sentinel(repeated, outputs)
    problem.noise_estimator.pool(sigma, 1, is_noisy)
    problem.noise_estimator.set_stochastic(problem.noise_estimate.is_stochastic | is_noisy)


def variable_with_implausible_derivative(
    derivatives: DerivativeOracle, old: Iterate, new: Iterate
) -> int | None:
    """The variable whose forward difference suggests that noise has set in between two iterates, if any.

    A probability that is estimated by counting, for example, is exact only while it is zero. The sign is an
    entry of the new Jacobian J for which |Jᵢⱼ|·x_scale_j far exceeds |J_old|·x_scale + |F_old| + |F_new|.
    """
    is_differenced = ~derivatives.is_supplied
    scaled_jacobian = np.abs(new.output_jacobian) * new.x_scale * is_differenced[:, None]
    magnitude = np.abs(old.output_jacobian) @ old.x_scale + np.abs(old.outputs) + np.abs(new.outputs)
    growth = scaled_jacobian / (magnitude + TINY)[:, None]
    if not growth.max() > MAX_PLAUSIBLE_DERIVATIVE_GROWTH:
        return None
    return int(growth.max(axis=0).argmax())


def detect_noise_in_difference(
    problem: NoisyProblem, derivatives: DerivativeOracle, new: Iterate, j: int
) -> bool:
    """Whether the iterate's forward difference in variable j is noise. It is rebuilt from the Jacobian."""
    is_differenced = ~derivatives.is_supplied
    domain = problem.domain
    step = SQRT_EPS * new.x_scale[j]
    shifted_x = new.x.copy()
    shifted_x[j] += step if new.x[j] + step < domain.upper[j] else -step
    shifted_x = np.clip(shifted_x, domain.lower, domain.upper)
    outputs = new.outputs * is_differenced
    shifted_outputs = outputs + new.output_jacobian[:, j] * (shifted_x[j] - new.x[j]) * is_differenced
    return _detect_stochastic_noise(problem, derivatives, new.x, outputs, shifted_x, shifted_outputs)


def _detect_stochastic_noise(
    problem: NoisyProblem,
    derivatives: DerivativeOracle,
    x: Array,
    outputs: Array,
    shifted_x: Array,
    shifted_outputs: Array,
) -> bool:
    """Whether the change ΔF from x to `shifted_x` = x + h is noise. If it is, record the noise.

    F is evaluated once, at x + r·h for r = NEARER_POINT_FRACTION. The error of linear interpolation there,
    |F(x + r·h) − F(x) − r·ΔF|, is of the order r·|ΔF| or less for a smooth output, and of the order |ΔF| for
    a noisy one. The estimate of σ is the sample standard deviation of the three values.
    """
    nearer_x = x[None] + NEARER_POINT_FRACTION * (shifted_x - x)
    nearer_outputs = problem.functions.values(nearer_x, derivatives.differenced_adapters)[0]
    change = np.abs(shifted_outputs - outputs)
    error = np.abs(nearer_outputs - outputs - NEARER_POINT_FRACTION * (shifted_outputs - outputs))
    is_noisy = persists_at_nearer_point(error, change) & (error > RELATIVE_ROUNDING_LEVEL * np.abs(outputs))
    if not is_noisy.any() or not all_true(change + error < np.inf):
        return False

    # One failed evaluation causes a large error too, but then the other two values are close to each other.
    other_point_failed = np.maximum(change, error) > FAILURE_RATIO * np.minimum(change, error)
    base_point_failed = FAILURE_RATIO * np.abs(nearer_outputs - shifted_outputs) < change
    base_point_failed &= nearer_outputs != shifted_outputs
    if (other_point_failed | base_point_failed)[is_noisy].all():
        return False

    sigma = np.std((outputs, shifted_outputs, nearer_outputs), axis=0, ddof=1) * is_noisy
    _record_noise(problem, derivatives, sigma, rounded=False)
    return True


def _detect_rounded_output(
    problem: NoisyProblem, derivatives: DerivativeOracle, x: Array, outputs: Array
) -> bool:
    """Whether some output has few digits at a random point near x. If so, record its rounding as noise.

    Rounding to multiples of u leaves a uniform error with σ = u/√12. A value that equals the one at x, or
    that may be a sentinel value for a failed evaluation, is no evidence of rounding.
    """
    random_point = problem.random_line(x).points(DEFAULT_SPAN, NODES[-1:])
    new_outputs = problem.functions.values(random_point, derivatives.differenced_adapters)[0]
    is_evidence = (new_outputs != outputs) & ~may_be_sentinel(new_outputs, outputs)
    unit = rounding_unit(new_outputs) * is_evidence
    if not unit.any():
        return False
    _record_noise(problem, derivatives, unit / 12**0.5, rounded=True)
    return True


def _record_noise(problem: NoisyProblem, derivatives: DerivativeOracle, sigma: Array, rounded: bool) -> None:
    """Pool the positive entries of `sigma` into the noise estimate, as rounding or as stochastic noise."""
    problem.noise_estimator.pool(sigma, FIRST_NOISE_ESTIMATE_DOF, sigma > 0)
    is_stochastic = np.zeros(sigma.size, dtype=bool) if rounded else sigma > 0
    problem.noise_estimator.set_stochastic(is_stochastic, rounded)
    derivatives.reset_steps()
