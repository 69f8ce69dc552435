"""Cheap tests of whether the Jacobian agrees with the values nearby.

F stacks the outputs of the user's functions, J is its Jacobian, and ε is the noise level of each output. The
*variation* of an output is V = |J|·x_scale, its first-order change over the variable scales. Most tolerances
are relative to it. A *probe* evaluates F at one to four points x + t·p of a random line. The *node* t lies
between 0 and 1, and the *span* is the approximate size of the entries of p/x_scale.

A disagreement may be due to noise, a kink, a wrong derivative, or variable scales that are far too large. The
caller decides which further measurement to pay for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask, all_true, max_or_zero
from .._noise.classify import STEP_DIFFERENCE_STEP, Behaviour, classify_step
from .._noise.line_estimate import DEFAULT_SPAN, NODES, Line
from .._noise.replicates import is_wrong_value
from .._problem.points import Iterate, Point
from .derivatives import DerivativeOracle
from .differences import SQRT_EPS
from .noisy_problem import NoisyProblem

# The two nodes of a probe's parabola, as indices into NODES. A full noise estimate on the same line uses all
# of NODES, and can reuse the values.
PARABOLA_NODE_INDICES = [1, 3]
# The additional node that tests for a cubic term.
CUBIC_NODE_INDEX = 4
# The span of the short-range test. The second-order term, about its square, is at the level of rounding.
SHORT_RANGE_SPAN = 1e-7

# The values of the remaining constants were chosen by trial on the benchmarks. In their comments, q is the
# quadratic coefficient of the parabola F(x + t·p) ≈ F(x) + s·t + q·t² at DEFAULT_SPAN.

# The error of a value is taken to be this times its magnitude, plus the next term.
PROBE_ROUNDING_ERROR = 20 * EPS
# That term is this times ε.
PROBE_NOISE_FACTOR = 4

# The short-range test allows the error of a value, plus this times V, plus the next two terms.
SHORT_RANGE_VARIATION_TOLERANCE = 1e-11
# This times the largest magnitude that the output has had, because terms that large may be cancelling in it.
SHORT_RANGE_MAGNITUDE_TOLERANCE = 1e-13
# This times |q|, once q is known. It matters for an output whose gradient is zero.
SHORT_RANGE_CURVATURE_TOLERANCE = 1e-9

# The parabola test allows s and J·p to differ by their known errors, plus this times V, plus the next term.
PARABOLA_VARIATION_TOLERANCE = 2e-7
# This times |q|, for the terms of higher order.
PARABOLA_CURVATURE_TOLERANCE = 0.02
# A mismatch |s − J·p| below this times |q| may be a cubic term, which is worth one more evaluation.
MAX_CUBIC_MISMATCH = 0.3
# It is a cubic term if two estimates of its coefficient agree to this relative tolerance.
CUBIC_AGREEMENT_TOLERANCE = 0.2

# With differences there is no short-range test, and its residual is assumed to be this times V.
ASSUMED_SHORT_RANGE_RESIDUAL = 1e-7
# q is curvature, and not noise, if the short-range residual is below this times |q|.
MAX_RESIDUAL_PER_CURVATURE = 0.01
# The variable scales are too large if |q| exceeds this times |F| + |J·p|, in an output that passes the test.
OVERSIZED_SCALE_RATIO = 10
# The same ratio for an output that fails it. There the first difference quotient takes the place of J·p.
OVERSIZED_SCALE_RATIO_ON_MISMATCH = 0.1

# Only a step shorter than this, in variable scales, is tested for a kink or a jump.
MAX_KINK_TEST_STEP = 0.25
# The error of the trapezoid rule suggests one if it exceeds this times the change of the directional
# derivative over the step. A single kink gives a ratio between 0 and 1/2, depending on where it lies.
MIN_KINK_ERROR_PER_DERIVATIVE_CHANGE = 0.05
# Beyond a step, a kink is suspected if an output leaves its tangent this many times as fast as the curvature
# along the step predicts.
MIN_KINK_CURVATURE_RATIO = 10
# In both cases the error must also exceed this times V.
MIN_KINK_ERROR_PER_VARIATION = 1e-5


class Smoothness(NamedTuple):
    """The result of `probe_smoothness`."""

    agrees: bool  # whether J agrees with the values; if not, there may be noise or a wrong derivative
    flat: bool = False  # whether some output shows no change, as rounded output does over short distances
    oversized: bool = False  # whether some variable scales may be far too large
    curvature: float = 0.0  # the objective's |q|/span², or zero if no parabola was fitted

    @property
    def smooth(self) -> bool:
        return self.agrees and not self.flat


class NonsmoothnessTest(NamedTuple):
    """The result of `crossed_kink_or_jump` for a step that showed the sign of a kink or a jump."""

    output: int  # the index of the output that was tested
    behaviour: Behaviour  # SMOOTH if the sign has proved false


class _ShortRangeTest(NamedTuple):
    """The linear model against one value at SHORT_RANGE_SPAN. Each field has an entry for each output."""

    residual: Array  # |F(x + d) − F(x) − J·d|
    tolerance: Array  # the largest residual that rounding and the known noise explain


class _LineParabola(NamedTuple):
    """The parabola F(x) + s·t + q·t² that interpolates each output at t = 0 and at two nodes t₁ < t₂."""

    offset: Array  # p, shape (n,)
    outputs: Array  # F at the two nodes, shape (2, outputs)
    near_quotient: Array  # (F(x + t₁·p) − F(x))/t₁
    far_quotient: Array  # (F(x + t₂·p) − F(x))/t₂
    quadratic: Array  # q
    directional_derivative: Array  # J·p
    mismatch: Array  # |s − J·p|


def probe_smoothness(
    problem: NoisyProblem, derivatives: DerivativeOracle, iterate: Iterate, line: Line, thorough: bool = False
) -> Smoothness:
    """Compare the iterate's Jacobian with the values on a line from it.

    If all derivatives are supplied, the *short-range test* compares F with its linear model at one point very
    near x. If that passes, the probe ends, unless it is to be `thorough`.

    The *parabola test* interpolates F at x and two points, and compares the parabola's derivative with J·p.
    These points are far apart compared with a difference step, so that they show piecewise smooth noise too.
    A third point is evaluated if a cubic term could explain the mismatch. The values are left in `line`.
    """
    noise_estimator = problem.noise_estimator
    variation = np.abs(iterate.output_jacobian) @ problem.variable_scales.at(iterate.x)
    magnitude = np.abs(iterate.outputs) + variation
    noise_estimator.raise_magnitude(magnitude)
    value_error = PROBE_ROUNDING_ERROR * magnitude + PROBE_NOISE_FACTOR * noise_estimator.current.value_levels

    short_range = None
    if not derivatives.differenced_adapters:
        short_range = _test_short_range(problem, iterate, line, variation, value_error)
        if all_true(short_range.residual <= short_range.tolerance) and not thorough:
            return Smoothness(agrees=True)

    parabola = _fit_parabola(problem, iterate, line)
    abs_quadratic = np.abs(parabola.quadratic)
    known_outputs = dict(zip(PARABOLA_NODE_INDICES, parabola.outputs))
    agrees = parabola.mismatch <= _parabola_tolerance(iterate, parabola, variation, value_error)
    may_be_cubic = parabola.mismatch < MAX_CUBIC_MISMATCH * abs_quadratic
    if not all_true(agrees) and all_true(agrees | may_be_cubic):
        third_point = line.points(DEFAULT_SPAN, NODES[[CUBIC_NODE_INDEX]])
        known_outputs[CUBIC_NODE_INDEX] = problem.outputs_at(third_point, iterate)[0]
        agrees |= _is_cubic(iterate, parabola, known_outputs)

    if short_range is None:
        # This much noise in a forward difference, whose step is √eps, would cause the mismatch.
        short_range_noise = parabola.mismatch * (SQRT_EPS / DEFAULT_SPAN)
        oversized = _scales_are_too_large(iterate, parabola, agrees, ASSUMED_SHORT_RANGE_RESIDUAL * variation)
        flat = _has_flat_output(problem, iterate, parabola)
    else:
        short_range_noise = short_range.residual
        oversized = _scales_are_too_large(iterate, parabola, agrees, short_range.residual)
        flat = False
        tolerance = short_range.tolerance + SHORT_RANGE_CURVATURE_TOLERANCE * abs_quadratic
        agrees &= short_range.residual <= tolerance
    line.keep_probe_results(known_outputs, short_range_noise)
    curvature = float(abs_quadratic[0]) / DEFAULT_SPAN**2
    return Smoothness(agrees=all_true(agrees), flat=flat, oversized=oversized, curvature=curvature)


def _test_short_range(
    problem: NoisyProblem, iterate: Iterate, line: Line, variation: Array, value_error: Array
) -> _ShortRangeTest:
    """Evaluate F at one point very near x, and compare it with the linear model."""
    x = line.points(SHORT_RANGE_SPAN, NODES[-1:])[0]
    change = problem.functions.value(x) - iterate.outputs
    residual = np.abs(change - iterate.output_jacobian @ (x - iterate.x))
    tolerance = (
        value_error
        + SHORT_RANGE_VARIATION_TOLERANCE * variation
        + SHORT_RANGE_MAGNITUDE_TOLERANCE * problem.noise_estimate.magnitude
    )
    return _ShortRangeTest(residual=residual, tolerance=tolerance)


def _fit_parabola(problem: NoisyProblem, iterate: Iterate, line: Line) -> _LineParabola:
    """Evaluate F at two nodes, and interpolate. The difference quotient at the node t is s + q·t."""
    nodes = NODES[PARABOLA_NODE_INDICES]
    offset = line.offset(DEFAULT_SPAN)
    outputs = problem.outputs_at(line.points(DEFAULT_SPAN, nodes), iterate)
    near_quotient, far_quotient = (outputs - iterate.outputs) / nodes[:, None]
    quadratic = (far_quotient - near_quotient) / (nodes[1] - nodes[0])
    linear = near_quotient - nodes[0] * quadratic
    directional_derivative = iterate.output_jacobian @ offset
    return _LineParabola(
        offset=offset,
        outputs=outputs,
        near_quotient=near_quotient,
        far_quotient=far_quotient,
        quadratic=quadratic,
        directional_derivative=directional_derivative,
        mismatch=np.abs(linear - directional_derivative),
    )


def _parabola_tolerance(
    iterate: Iterate, parabola: _LineParabola, variation: Array, value_error: Array
) -> Array:
    """The largest |s − J·p| that higher-order terms and the known errors of F and J explain."""
    near_node = NODES[PARABOLA_NODE_INDICES[0]]
    tolerance: Array = (
        PARABOLA_CURVATURE_TOLERANCE * np.abs(parabola.quadratic)
        + PARABOLA_VARIATION_TOLERANCE * variation
        + value_error / near_node
    )
    if iterate.output_jacobian_error is not None:
        tolerance += iterate.output_jacobian_error @ np.abs(parabola.offset)
    return tolerance


def _is_cubic(iterate: Iterate, parabola: _LineParabola, known_outputs: dict[int, Array]) -> Mask:
    """Which outputs follow a cubic with the derivative J·p at x, given F at three nodes by their index.

    For such a cubic, (F(x + t·p) − F(x) − t·J·p)/t² is linear in t, with the cubic coefficient as its
    derivative. The first two nodes and the last two each give an estimate of that coefficient.
    """
    t = NODES[list(known_outputs), None]
    changes = np.array(list(known_outputs.values())) - iterate.outputs
    remainders = (changes / t - parabola.directional_derivative) / t
    first_estimate, second_estimate = np.diff(remainders, axis=0) / np.diff(t, axis=0)
    return np.abs(second_estimate - first_estimate) < CUBIC_AGREEMENT_TOLERANCE * np.abs(first_estimate)


def _scales_are_too_large(
    iterate: Iterate, parabola: _LineParabola, agrees: Mask, short_range_residual: Array
) -> bool:
    """Whether some output's quadratic term is large relative to its value and linear term, or not finite.

    The line covers only a small fraction of the variable scales, so that should not happen if they are right.
    `agrees` marks the outputs that have passed the parabola test.
    """
    abs_outputs = np.abs(iterate.outputs)
    abs_quadratic = np.abs(parabola.quadratic)
    max_quadratic = np.where(
        agrees,
        OVERSIZED_SCALE_RATIO * (abs_outputs + np.abs(parabola.directional_derivative)),
        OVERSIZED_SCALE_RATIO_ON_MISMATCH * (abs_outputs + np.abs(parabola.near_quotient)),
    )
    is_not_noise = short_range_residual < MAX_RESIDUAL_PER_CURVATURE * abs_quadratic
    is_too_curved = is_not_noise & (abs_quadratic > max_quadratic) & (iterate.outputs != 0)
    return bool((is_too_curved | ~np.isfinite(parabola.quadratic)).any())


def _has_flat_output(problem: NoisyProblem, iterate: Iterate, parabola: _LineParabola) -> bool:
    """Whether some output is constant on the line, or has a zero gradient although it is not.

    A constant output is ignored if all its constraints are strictly satisfied, as it does not matter yet.
    """
    is_constant = (parabola.near_quotient == 0) & (parabola.far_quotient == 0)
    has_zero_gradient = ~iterate.output_jacobian.any(axis=1)
    matters = problem.constraint_map.outputs_of(iterate.c >= 0)
    return bool(np.where(is_constant, matters, has_zero_gradient).any())


def prefetch_probe(problem: NoisyProblem, x: Array) -> Line:
    """Draw the line for a probe at x, and have its two points evaluated with the next batch of points.

    That batch is the difference stencil at x, so parallel workers need one round for both.
    """
    line = problem.random_line(x)
    problem.functions.prefetch(line.points(DEFAULT_SPAN, NODES[PARABOLA_NODE_INDICES]))
    return line


def step_confirms_derivatives(old: Iterate, new: Iterate) -> bool:
    """Whether the step d between two iterates makes a probe unnecessary.

    It must move every variable at least as far as the short-range test does, and the trapezoid rule
    F_new − F_old = (J_old + J_new)·d/2 must hold almost to rounding.
    """
    d = new.x - old.x
    if not all_true(np.abs(d) >= SHORT_RANGE_SPAN * new.x_scale):
        return False
    trapezoid = (old.output_jacobian + new.output_jacobian).dot(d) / 2
    error = np.abs(new.outputs - old.outputs - trapezoid)
    variation = np.abs(new.output_jacobian).dot(new.x_scale)
    tolerance = SHORT_RANGE_VARIATION_TOLERANCE * variation + PROBE_ROUNDING_ERROR * np.abs(old.outputs)
    return all_true(error <= tolerance)


def crossed_kink_or_jump(
    problem: NoisyProblem, derivatives: DerivativeOracle, old: Iterate, new: Iterate, backtracked: bool
) -> NonsmoothnessTest | None:
    """Test whether the short step d between two iterates has crossed a kink or a jump of some output.

    For a smooth output, the error of the trapezoid rule F_new − F_old ≈ (J_old + J_new)·d/2 is of the order
    V·‖d/x_scale‖³. A larger error is the sign of a kink or a jump, and looking for it costs nothing. The
    result is None if no output shows the sign. Otherwise the one with the largest error relative to V is
    classified by bisection.

    Only differenced outputs are candidates: those of constraints that are violated at either end, and the
    objective if the line search has `backtracked` far.
    """
    d = new.x - old.x
    scaled_length = max_or_zero(np.abs(d) / new.x_scale)
    if not 0 < scaled_length < MAX_KINK_TEST_STEP:
        return None
    old_derivative = old.output_jacobian.dot(d)
    new_derivative = new.output_jacobian.dot(d)
    variation = np.abs(new.output_jacobian).dot(new.x_scale)
    error = np.abs(new.outputs - old.outputs - (old_derivative + new_derivative) / 2)
    is_candidate = error > MIN_KINK_ERROR_PER_DERIVATIVE_CHANGE * np.abs(new_derivative - old_derivative)
    is_candidate &= error > max(scaled_length**3, MIN_KINK_ERROR_PER_VARIATION) * variation
    if not backtracked:
        is_candidate[0] = False
    if not is_candidate.any():
        return None
    matters = problem.constraint_map.outputs_of(np.maximum(old.c, new.c) > 0)
    is_candidate &= matters & ~derivatives.is_supplied & (variation > 0)
    if not is_candidate.any():
        return None
    output = int(np.argmax(np.where(is_candidate, error / variation, 0.0)))

    end_values = np.array((old.outputs[output], new.outputs[output]))
    end_derivatives = np.array((old_derivative[output], new_derivative[output]))
    behaviour = classify_step(_sampler_on_step(problem, old.x, d, output), end_values, end_derivatives)
    return NonsmoothnessTest(output=output, behaviour=behaviour)


def stopped_before_kink_or_jump(
    problem: NoisyProblem, old: Iterate, new: Iterate, rejected: Point
) -> NonsmoothnessTest | None:
    """Test whether a kink or a jump of f lies between the iterate `new` and the trial point beyond it.

    The line search from `old` has rejected that point. Its steps can approach a kink without ever crossing
    it. The sign is that f at the trial point is far above the parabola which fits f between the iterates.
    The result is None without that sign. Otherwise f is classified by bisection.
    """
    d = rejected.x - new.x
    accepted_d = new.x - old.x
    scaled_length = max_or_zero(np.abs(d) / new.x_scale)
    if not (0 < scaled_length < MAX_KINK_TEST_STEP and accepted_d.any()):
        return None
    derivative = new.g.dot(d)
    length_ratio = scaled_length / max_or_zero(np.abs(accepted_d) / new.x_scale)
    second_order_term = abs((new.g - old.g).dot(accepted_d)) * length_ratio**2 / 2
    excess = rejected.f - new.f - derivative
    variation = np.abs(new.g).dot(new.x_scale)
    if not excess > max(
        MIN_KINK_CURVATURE_RATIO * second_order_term, MIN_KINK_ERROR_PER_VARIATION * variation
    ):
        return None

    sample = _sampler_on_step(problem, new.x, d, output=0)
    (near_end,) = sample(np.array([1 - STEP_DIFFERENCE_STEP]))
    # That point is also a replicate of the trial point, whose value may come from a failed evaluation.
    if is_wrong_value(rejected.f, new.f + derivative, lambda _: near_end, may_be_noise=False):
        return None
    end_derivative = (rejected.f - near_end) / STEP_DIFFERENCE_STEP
    behaviour = classify_step(sample, np.array((new.f, rejected.f)), np.array((derivative, end_derivative)))
    return NonsmoothnessTest(output=0, behaviour=behaviour)


def _sampler_on_step(problem: NoisyProblem, x: Array, d: Array, output: int) -> Callable[[Array], Array]:
    """A function that evaluates one output at x + t·d, for a vector of t."""

    def sample(nodes: Array) -> Array:
        return problem.outputs_at(problem.project_samples(x, x + np.outer(nodes, d)))[:, output]

    return sample
