"""Finds supplied derivatives that disagree with the values of their functions.

F stacks the outputs of the user's functions, and J is its supplied Jacobian. On a segment from y to y + d,
the change ΔF = F(y + d) − F(y) is the integral of J·d. The check compares ΔF with Simpson's rule,

    S = (J(y) + 4·J(y + d/2) + J(y + d))·d/6.

Unlike a comparison with finite differences, this needs no short step, so it also works under noise.

The segment lies on a random feasible line x + t·offset from the iterate x. The *span* of the line is the size
of the offset in variable scales. A *noise level* ε is twice the standard deviation of the noise. An *adapter*
is the wrapper of one of the user's functions.
"""

import numpy as np

from .._arrays import Array
from .._noise.estimate import RELATIVE_ROUNDING_LEVEL
from .._noise.line_estimate import DEFAULT_SPAN, Line
from .._problem.points import Iterate
from .derivatives import DerivativeOracle
from .noisy_problem import NoisyProblem

# The start, the midpoint and the end of the segment, as fractions of a line from the iterate. The segment
# leaves out the iterate, because a jump of F there would make any derivative look wrong.
SIMPSON_NODES = (0.4, 0.7, 1.0)
# The last of these less the first.
SIMPSON_SEGMENT_LENGTH = 0.6

# The values of the remaining constants were chosen by trial on the benchmarks.

# If some output has a stated noise level, or one above rounding error, the line is this many times as long,
# so that ΔF exceeds the noise.
NOISY_DERIVATIVE_CHECK_SPAN_FACTOR = 20
# The tolerance on |ΔF − S| is a sum. It has this times |S − trapezoid rule|, for the quadrature error.
QUADRATURE_ERROR_FACTOR = 3
# It has this times |ΔF| + |S|, so that only a plain error is reported.
DERIVATIVE_CHECK_RELATIVE_TOLERANCE = 1e-3
# It has this times the noise level of the values.
DERIVATIVE_CHECK_VALUE_NOISE_FACTOR = 6
# For output i, it has this times Σ_j ε_ij·|d_j|, where ε_ij is the noise level of J_ij. Its last term, for
# rounding error, is RELATIVE_ROUNDING_LEVEL times the magnitude of the output. That is the size of the
# values, or of the terms that they sum, which the noise estimator has recorded in this solve.
DERIVATIVE_CHECK_JACOBIAN_NOISE_FACTOR = 2
# The factor on the nodes for a second segment, which is almost the same but has no node in common.
SECOND_SEGMENT_FACTOR = 0.97
# The discrepancies on the two segments must agree to this relative tolerance.
SEGMENT_AGREEMENT_TOLERANCE = 0.3


def wrong_derivatives(
    problem: NoisyProblem, derivatives: DerivativeOracle, iterate: Iterate, line: Line
) -> list[int]:
    """The indices of the user's functions whose supplied derivatives fail the check on this line.

    A single failed evaluation would cause a discrepancy too, so a second segment has to reproduce it.
    """
    discrepancy = _simpson_discrepancy(problem, derivatives, iterate, line, node_factor=1.0)
    is_wrong = discrepancy != 0
    if is_wrong.any():
        second = _simpson_discrepancy(problem, derivatives, iterate, line, SECOND_SEGMENT_FACTOR)
        is_wrong &= np.abs(second - discrepancy) < SEGMENT_AGREEMENT_TOLERANCE * np.abs(discrepancy)
    return problem.functions.adapters_of(is_wrong)


def _simpson_discrepancy(
    problem: NoisyProblem, derivatives: DerivativeOracle, iterate: Iterate, line: Line, node_factor: float
) -> Array:
    """ΔF − S for each output, on the segment with the nodes node_factor·SIMPSON_NODES.

    It is zero where it is within the tolerance, for the outputs without a supplied derivative, and where it
    is NaN. So an output whose evaluation fails, by NaN or by a known sentinel value such as 1e10, passes the
    check.
    """
    noise_estimate = problem.noise_estimate
    span = DEFAULT_SPAN
    if noise_estimate.is_noisy.any():
        span = NOISY_DERIVATIVE_CHECK_SPAN_FACTOR * DEFAULT_SPAN
    points = line.points(span, node_factor * np.array(SIMPSON_NODES))
    adapters = derivatives.supplied_adapters
    # Evaluate both the values and the derivatives of these adapters. The other outputs are zero.
    outputs, jacobians = problem.functions.sample(points, adapters, adapters)
    outputs = problem.failure_detector.mask_sentinels(iterate, points, outputs)

    d = SIMPSON_SEGMENT_LENGTH * node_factor * line.offset(span)
    at_start, at_midpoint, at_end = (jacobian @ d for jacobian in jacobians)
    simpson = (at_start + 4 * at_midpoint + at_end) / 6
    trapezoid = (at_start + at_end) / 2
    change = outputs[2] - outputs[0]
    discrepancy = change - simpson
    tolerance = (
        QUADRATURE_ERROR_FACTOR * np.abs(simpson - trapezoid)
        + DERIVATIVE_CHECK_RELATIVE_TOLERANCE * (np.abs(change) + np.abs(simpson))
        + DERIVATIVE_CHECK_VALUE_NOISE_FACTOR * noise_estimate.value_levels
        + DERIVATIVE_CHECK_JACOBIAN_NOISE_FACTOR * (noise_estimate.derivative_levels * np.abs(d)).sum(axis=1)
        + RELATIVE_ROUNDING_LEVEL * noise_estimate.magnitude
    )
    return np.where(derivatives.is_supplied & (np.abs(discrepancy) > tolerance), discrepancy, 0.0)
