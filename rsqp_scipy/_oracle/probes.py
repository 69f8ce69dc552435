"""Cheap tests of whether the derivatives tell the truth about the values nearby."""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._noise.estimator import ROUNDING_LEVEL
from .._noise.failed_evaluations import FAILURE_RATIO, may_be_sentinel
from .._noise.jumps import is_smooth
from .._noise.line_estimate import DEFAULT_SPAN, NODES, Line, rounding_unit
from .._problem.points import Iterate
from .derivatives import DerivativeOracle
from .differences import SQRT_EPS
from .noisy_problem import NoisyProblem

_PAIR = [1, 3]  # two of the nodes of a full estimate, which can then reuse them
_THIRD = 4  # and one more, where a cubic may explain what a parabola misses
TINY_SPAN = 1e-7  # curvature is lost in rounding here, so one call checks a supplied derivative
STEEP = 30  # a slope of more values than this for each typical size may be noise
LEAP = 1e3  # and so may one of this many times its last size
NEARER_POINT_FRACTION = 1e-4  # at this share of the difference step, no slope or curvature can pass for noise
CONFIRMED = 100  # noise keeps a miss at the nearer point that is this many times what a slope would leave

# What a probe lets a row miss its Jacobian by. A row's terms are |J|·size.
NOISE_LEVELS = 4  # so many times its known noise
TERMS_SHARE = 1e-11  # up close: this share of its terms
MAGNITUDE_SHARE = 1e-13  # and this share of the largest magnitude seen, as such terms may cancel
CURVATURE_SHARE = 1e-9  # and this share of its quadratic term at SPAN, once that is known
WIDE_TERMS_SHARE, WIDE_CURVATURE_SHARE = 2e-7, 0.02  # at SPAN: these shares of its terms and quadratic term

# How a probe reads the rest.
MAY_BE_CUBIC = 0.3  # a misfit below this share of the quadratic term is worth a third point
SAME_CUBIC = 0.2  # and is explained if two estimates of the cubic term agree to this share
DIFFERENCE_ERROR = 1e-7  # of the terms: stands for the miss up close, which is not measured with differences
RESOLVED = 0.01  # a quadratic term is no noise if that miss is below this share of it
OVERSIZED = 10  # a quadratic term of this many times the value and the slope says that sizes are too large
OVERSIZED_MISFIT = 0.1  # and this share of them does, in a row that misses its Jacobian

# The sign of an edge on a step.
SHORT_STEP = 0.25  # in typical sizes
LOPSIDED, LEAST_MISS = 0.05, 1e-5  # the least miss, over the change of slope and over the row's terms

# The test of a supplied derivative.
STRETCH_NODES, STRETCH_LENGTH = [0.4, 0.7, 1], 0.6  # Simpson's nodes on the line, and the last less the first
NOISY_SPAN = 20  # with noise, the line is this many times as long
SECOND_STRETCH = 0.97  # the factor on those nodes for a second stretch
SAME_MISS = 0.3  # whose miss must agree with the first to this share
QUADRATURE_ERROR = 3  # a miss is excused up to so many gaps between Simpson's and the trapezoid rule
CHANGE_SHARE, STRETCH_NOISE = 1e-3, 6  # plus this share of the changes, plus so many noise levels


class Smoothness(NamedTuple):
    agrees: bool  # if not, there may be noise or a wrong derivative
    flat: bool = False  # some row shows no change, as rounded output does
    oversized: bool = False  # some sizes may be far too large
    curvature: float = 0.0  # of the objective, per typical size squared

    @property
    def smooth(self) -> bool:
        return self.agrees and not self.flat


def probe_smoothness(
    samples: NoisyProblem, oracle: DerivativeOracle, iterate: Iterate, line: Line, thorough: bool = False
) -> Smoothness:
    """Compare the Jacobian with the values on a line: two calls, or one if it is supplied.

    A supplied one gets two more if it fails the first, or with `thorough`.
    """
    functions, levels, values, jacobian = (
        samples.functions,
        samples.noise_estimator,
        iterate.outputs,
        iterate.output_jacobian,
    )
    terms = np.abs(jacobian) @ samples.variable_scales.at(iterate.x)
    magnitude = np.abs(values) + terms
    levels.raise_magnitude(magnitude)
    rounding = 20 * EPS * magnitude + NOISE_LEVELS * levels.value_levels
    if not oracle.differenced_adapters:
        x = line.points(TINY_SPAN, NODES[-1:])[0]
        miss = np.abs(functions.value(x) - values - jacobian @ (x - iterate.x))
        excused = rounding + TERMS_SHARE * terms + MAGNITUDE_SHARE * levels.magnitude
        if all_true(miss <= excused) and not thorough:
            return Smoothness(agrees=True)
    # Tiny differences cannot see noise that is smooth up close, so these points lie far wider apart.
    nodes, offset = NODES[_PAIR], line.offset(DEFAULT_SPAN)
    table = samples.outputs_at(line.points(DEFAULT_SPAN, nodes), iterate)
    near, far = (table - values) / nodes[:, None]
    quadratic = (far - near) / (nodes[1] - nodes[0])  # the parabola's slope at x is near − node·quadratic
    slope = jacobian @ offset
    allowed = WIDE_CURVATURE_SHARE * np.abs(quadratic) + WIDE_TERMS_SHARE * terms + rounding / nodes[0]
    if iterate.output_jacobian_error is not None:
        allowed += iterate.output_jacobian_error @ np.abs(offset)
    misfit = np.abs(near - nodes[0] * quadratic - slope)
    agrees = misfit <= allowed
    known = dict(zip(_PAIR, table))
    if not all_true(agrees) and all_true(agrees | (misfit < MAY_BE_CUBIC * np.abs(quadratic))):
        known[_THIRD] = samples.outputs_at(line.points(DEFAULT_SPAN, NODES[[_THIRD]]), iterate)[0]
        t = NODES[list(known), None]
        bends = ((np.array(list(known.values())) - values) / t - slope) / t
        cubic = np.diff(bends, axis=0) / np.diff(t, axis=0)  # twice over, from either pair of points
        agrees |= np.abs(cubic[1] - cubic[0]) < SAME_CUBIC * np.abs(cubic[0])
    line.keep_probe_results(
        known, misfit * (SQRT_EPS / DEFAULT_SPAN) if oracle.differenced_adapters else miss
    )
    # Sizes are too large if the quadratic term rivals the value itself, though all is smooth up close.
    resolved = (DIFFERENCE_ERROR * terms if oracle.differenced_adapters else miss) < RESOLVED * np.abs(
        quadratic
    )
    by_slope, by_secant = np.abs(values) + np.abs(slope), np.abs(values) + np.abs(near)
    limit = np.where(agrees, OVERSIZED * by_slope, OVERSIZED_MISFIT * by_secant)
    curved = resolved & (np.abs(quadratic) > limit) & (values != 0)
    oversized = bool((curved | ~np.isfinite(quadratic)).any())
    curvature = abs(float(quadratic[0])) / DEFAULT_SPAN**2
    if (
        not oracle.differenced_adapters
    ):  # a row without slope misses by its curvature and its rounding, even up close
        agrees &= miss <= excused + CURVATURE_SHARE * np.abs(quadratic)
        return Smoothness(all_true(agrees), False, oversized, curvature)
    flat = ((near == 0) & (far == 0)) | ~jacobian.any(axis=1)
    # A constraint that is constant here, and has room to spare, has nothing to measure yet.
    tight = samples.constraint_map.weights_on_outputs(np.concatenate(([1.0], iterate.c >= 0))) > 0
    flat &= tight | (near != 0) | (far != 0)
    return Smoothness(all_true(agrees), bool(flat.any()), oversized, curvature)


def prefetch_probe(samples: NoisyProblem, x: Array) -> Line:
    """The line for a probe at x, whose points go out with the differences that it is to check."""
    line = samples.random_line(x)
    samples.functions.prefetch(line.points(DEFAULT_SPAN, NODES[_PAIR]))
    return line


def step_confirms_derivatives(old: Iterate, new: Iterate) -> bool:
    """Whether a step has done a probe's work: it moved all variables, and the trapezoid rule holds."""
    s = new.x - old.x
    if not all_true(np.abs(s) >= TINY_SPAN * new.x_scale):
        return False
    miss = np.abs(new.outputs - old.outputs - (old.output_jacobian + new.output_jacobian).dot(s) / 2)
    return all_true(
        miss <= TERMS_SHARE * np.abs(new.output_jacobian).dot(new.x_scale) + 20 * EPS * np.abs(old.outputs)
    )


def detect_noise_at_start(samples: NoisyProblem, oracle: DerivativeOracle) -> bool:
    """Rough noise and rounded output show in the first difference, and one more call confirms them.

    Smooth functions seldom pay that call.
    """
    functions, x, start = samples.functions, samples.start.x, samples.start.outputs * ~oracle.is_supplied
    point, values = oracle.differences.first_point(samples.polyhedron, x, oracle.differenced_adapters)
    change, step = np.abs(values - start), abs(point[0] - x[0]) / samples.variable_scales.at(x)[0]
    if ((change > STEEP * step * np.abs(start)) & (np.abs(start) > SQRT_EPS * change)).any() and (
        confirm_roughness(samples, oracle, x, start, point, values)
    ):
        return True
    if not change.any() or all_true(rounding_unit(values[change != 0]) > 0):
        values = functions.values(
            samples.random_line(x).points(DEFAULT_SPAN, NODES[-1:]), oracle.differenced_adapters
        )[0]
        if (unit := rounding_unit(values) * (values != start) * ~may_be_sentinel(values, start)).any():
            return _adopt(samples, oracle, unit / 12**0.5, rounded=True)
    return False


def confirm_roughness(
    samples: NoisyProblem, oracle: DerivativeOracle, x: Array, start: Array, point: Array, values: Array
) -> bool:
    """Whether the change from x to a point of its stencil is noise, by one call far nearer to x."""
    nearer = samples.functions.values(
        x[None] + NEARER_POINT_FRACTION * (point - x), oracle.differenced_adapters
    )[0]
    change, second = np.abs(values - start), np.abs(nearer - start - NEARER_POINT_FRACTION * (values - start))
    rough = second > CONFIRMED * NEARER_POINT_FRACTION * change + ROUNDING_LEVEL * np.abs(start)
    failed = np.maximum(change, second) > FAILURE_RATIO * np.minimum(change, second)
    failed |= (FAILURE_RATIO * np.abs(nearer - values) < change) & (nearer != values)  # the run at x itself
    if rough.any() and all_true(change + second < np.inf) and not failed[rough].all():
        return _adopt(samples, oracle, np.std((start, values, nearer), axis=0, ddof=1) * rough, rounded=False)
    return False


def _adopt(samples: NoisyProblem, oracle: DerivativeOracle, sigma: Array, rounded: bool) -> bool:
    """Pool what three values have shown of the noise."""
    samples.noise_estimator.pool(sigma, 2, sigma > 0)
    samples.noise_estimator.set_stochastic((sigma > 0) & (not rounded), rounded)
    oracle.sync_with_noise_estimate()
    return True


def detect_noise_onset(samples: NoisyProblem, oracle: DerivativeOracle, old: Iterate, new: Iterate) -> bool:
    """Noise that sets in on the way, as a counted probability's does, makes the differences leap."""
    changes = np.abs(new.output_jacobian) * new.x_scale * ~oracle.is_supplied[:, None]
    before = np.abs(old.output_jacobian) @ old.x_scale + np.abs(old.outputs) + np.abs(new.outputs)
    if not (leap := changes / (before + 1e-300)[:, None]).max() > LEAP:
        return False
    point, j, start = new.x.copy(), leap.max(axis=0).argmax(), new.outputs * ~oracle.is_supplied
    point[j] += (
        SQRT_EPS
        * new.x_scale[j]
        * (1 if new.x[j] + SQRT_EPS * new.x_scale[j] < samples.domain.upper[j] else -1)
    )
    point = np.clip(point, samples.domain.lower, samples.domain.upper)
    values = start + new.output_jacobian[:, j] * (point[j] - new.x[j]) * ~oracle.is_supplied
    return confirm_roughness(samples, oracle, new.x, start, point, values)


def crossed_kink_or_jump(
    samples: NoisyProblem, oracle: DerivativeOracle, old: Iterate, new: Iterate, cut: bool
) -> tuple[int, bool] | None:
    """A suspect row, if there is one, and whether the step has crossed a kink or a jump of it.

    The suspects are the violated rows and, if the step was `cut` back, f.

    The sign costs nothing: the trapezoid rule misses by far more than the cube of a short step explains.
    """
    s = new.x - old.x
    if not 0 < (length := max_or_zero(np.abs(s) / new.x_scale)) < SHORT_STEP:
        return None
    slopes = np.array((old.output_jacobian.dot(s), new.output_jacobian.dot(s)))
    scale = np.abs(new.output_jacobian).dot(new.x_scale)
    miss = np.abs(new.outputs - old.outputs - (slopes[0] + slopes[1]) / 2)
    suspect = (miss > LOPSIDED * np.abs(slopes[1] - slopes[0])) & (miss > max(length**3, LEAST_MISS) * scale)
    suspect[0] &= cut
    if not suspect.any():
        return None
    near = samples.constraint_map.weights_on_outputs(np.append(1.0, np.maximum(old.c, new.c) > 0)) > 0
    if not (suspect := suspect & near & ~oracle.is_supplied & (scale > 0)).any():
        return None
    row = int(np.argmax(np.where(suspect, miss / scale, 0.0)))

    def sample(nodes: Array) -> Array:
        return samples.outputs_at(samples.project_samples(old.x, old.x + np.outer(nodes, s)))[:, row]

    return row, not is_smooth(sample, np.array((old.outputs[row], new.outputs[row])), slopes[:, row])


def wrong_derivatives(
    samples: NoisyProblem, oracle: DerivativeOracle, iterate: Iterate, line: Line
) -> list[int]:
    """The adapters whose supplied derivative, integrated along the line, plainly misses their change.

    The stretch leaves x out, where a jump would make any derivative look wrong.
    """
    if (miss := _miss(samples, oracle, iterate, line, 1.0)).any():
        # One failed run would do the same, so a second stretch must agree.
        miss *= np.abs(_miss(samples, oracle, iterate, line, SECOND_STRETCH) - miss) < SAME_MISS * np.abs(
            miss
        )
    return samples.functions.adapters_of(miss != 0)


def _miss(
    samples: NoisyProblem, oracle: DerivativeOracle, iterate: Iterate, line: Line, share: float
) -> Array:
    levels, supplied = samples.noise_estimator, oracle.supplied_adapters
    span = NOISY_SPAN * DEFAULT_SPAN if levels.is_noisy.any() else DEFAULT_SPAN
    points = line.points(span, share * np.array(STRETCH_NODES))
    table, jacobians = samples.functions.sample(points, supplied, supplied)
    table = samples.failure_detector.mask_sentinels(iterate, points, table)
    offset = STRETCH_LENGTH * share * line.offset(span)
    start, middle, end = (jacobian @ offset for jacobian in jacobians)
    simpson, trapezoid, change = (start + 4 * middle + end) / 6, (start + end) / 2, table[2] - table[0]
    allowed = (
        QUADRATURE_ERROR * np.abs(simpson - trapezoid)
        + CHANGE_SHARE * (np.abs(change) + np.abs(simpson))
        + STRETCH_NOISE * levels.value_levels
        + 2 * (levels.derivative_levels * np.abs(offset)).sum(axis=1)
        + ROUNDING_LEVEL * levels.magnitude
    )
    return np.where(oracle.is_supplied & (np.abs(change - simpson) > allowed), change - simpson, 0.0)
