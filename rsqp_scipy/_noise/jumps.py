"""Tell a discontinuous function from a continuous one, by bisection along a line.

On a few points of a line, a function with kinks or fast oscillations looks like a noisy one. But it is
continuous, whereas the noise from remeshing, adaptive steps or rounded output consists of jumps. For a
function y(t) on an interval [a, b], the tests use the residual of the trapezoid rule,

    R = y(b) − y(a) − (b − a)·(y′(a) + y′(b))/2,

with y′ from forward differences. If y is smooth, R = O((b − a)³). If y is piecewise linear with one kink,
|R| ≤ (b − a)·|y′(b) − y′(a)|/2. Across a jump, R tends to the height of the jump as the interval shrinks.

`sample(t)` evaluates y at a vector of positions t. The ends of the line are t = 0 and t = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array

# These constants were chosen by trial on the benchmarks.

# The step h in t of the forward differences in `has_jumps`.
JUMP_TEST_STEP = 1e-7
# The maximum number of intervals that `has_jumps` tests, each half as long as the one before.
MAX_JUMP_BISECTIONS = 9
# A residual or a change below this fraction of the noise level counts as zero.
NEGLIGIBLE_LEVEL_FRACTION = 0.03
# An interval indicates a jump if |R| > JUMP_RESIDUAL_RATIO·(b − a)·|y′(b) − y′(a)|.
JUMP_RESIDUAL_RATIO = 3
# So many intervals in succession must indicate it.
JUMP_CONFIRMATIONS = 2
# The noise may be stochastic if y(t + h) − y(t) differs between a and b by the noise level over this.
STOCHASTIC_INCREMENT_DIVISOR = 3
# It is stochastic if y also changes over this fraction of h, which is too short for a steep function.
STOCHASTIC_TEST_STEP_FRACTION = 1e-4

# The step in t of the forward difference in `is_smooth`.
MIDPOINT_DIFFERENCE_STEP = 1e3 * JUMP_TEST_STEP
# In `is_smooth`, the residual of each half may differ from R/8 by this fraction of |R|.
HALF_RESIDUAL_TOLERANCE = 0.12


class _Interval(NamedTuple):
    """An interval [a, b] of the line. Each field has one entry for a and one for b."""

    t: Array
    y: Array  # y(t)
    increments: Array  # y(t + h) − y(t), with h = JUMP_TEST_STEP


def has_jumps(sample: Callable[[Array], Array], nodes: Array, values: Array, level: float) -> bool:
    """Whether the apparent noise of y comes from discontinuities. Stochastic noise counts as discontinuous.

    `values` has y at the increasing positions `nodes`, from which the noise level `level` was estimated. One
    interval between neighbouring nodes is bisected until its residual R either vanishes or is repeatedly too
    large for a kink.
    """
    interval = _likeliest_jump_interval(sample, nodes, values, level)
    n_indications = 0
    for _ in range(MAX_JUMP_BISECTIONS):
        if not interval.increments.any():  # y is piecewise constant, as rounded output is
            return True
        if _is_stochastic(sample, interval, level):
            return True
        derivatives = interval.increments / JUMP_TEST_STEP
        width = interval.t[1] - interval.t[0]
        residual = abs(interval.y[1] - interval.y[0] - derivatives.mean() * width)
        if residual < NEGLIGIBLE_LEVEL_FRACTION * level:
            return False
        if residual > JUMP_RESIDUAL_RATIO * abs(derivatives[1] - derivatives[0]) * width:
            n_indications += 1
        else:
            n_indications = 0
        if n_indications == JUMP_CONFIRMATIONS:
            return True
        interval = _half_with_larger_residual(sample, interval)
    return False


def _likeliest_jump_interval(
    sample: Callable[[Array], Array], nodes: Array, values: Array, level: float
) -> _Interval:
    """The interval between neighbouring nodes over which y, less its least-squares cubic, changes most.

    If R is negligible there, that interval may be the ramp of a sawtooth. The result is then the interval
    with the largest change in the opposite direction.
    """
    changes = np.diff(values - np.polyval(np.polyfit(nodes, values, 3), nodes))
    extremes = int(changes.argmax()), int(changes.argmin())
    for k in sorted(extremes, key=lambda k: -abs(changes[k])):
        t = nodes[k : k + 2]
        y = values[k : k + 2]
        increments = sample(t + JUMP_TEST_STEP) - y
        residual = abs(y[1] - y[0] - increments.mean() / JUMP_TEST_STEP * (t[1] - t[0]))
        if not residual < NEGLIGIBLE_LEVEL_FRACTION * level:
            break
    return _Interval(t=t, y=y, increments=increments)


def _is_stochastic(sample: Callable[[Array], Array], interval: _Interval, level: float) -> bool:
    """Whether the noise shows at any spacing. It costs two evaluations if the increments suggest so."""
    if abs(interval.increments[0] - interval.increments[1]) < level / STOCHASTIC_INCREMENT_DIVISOR:
        return False
    changes = sample(interval.t + STOCHASTIC_TEST_STEP_FRACTION * JUMP_TEST_STEP) - interval.y
    return not np.abs(changes).max() < NEGLIGIBLE_LEVEL_FRACTION * level


def _half_with_larger_residual(sample: Callable[[Array], Array], interval: _Interval) -> _Interval:
    """Bisect the interval, with two evaluations, and return the half with the larger |R|."""
    width = interval.t[1] - interval.t[0]
    midpoint = interval.t.mean()
    value, shifted_value = sample(midpoint + np.array((0.0, JUMP_TEST_STEP)))
    t = np.insert(interval.t, 1, midpoint)
    y = np.insert(interval.y, 1, value)
    increments = np.insert(interval.increments, 1, shifted_value - value)
    residuals = np.diff(y) - (increments[1:] + increments[:-1]) * width / (4 * JUMP_TEST_STEP)
    k = int(np.abs(residuals).argmax())
    return _Interval(t=t[k : k + 2], y=y[k : k + 2], increments=increments[k : k + 2])


def is_smooth(sample: Callable[[Array], Array], values: Array, derivatives: Array) -> bool:
    """Whether y is smooth on [0, 1], given y and y′ at 0 and 1. It costs two evaluations at the midpoint.

    If y is smooth, each half of the interval has about an eighth of the residual R of the whole. A half with
    a kink or a jump has more. If an evaluation is NaN, y counts as smooth.
    """
    value, shifted_value = sample(0.5 + np.array((0.0, MIDPOINT_DIFFERENCE_STEP)))
    y = np.insert(values, 1, value)
    dy = np.insert(derivatives, 1, (shifted_value - value) / MIDPOINT_DIFFERENCE_STEP)
    half_residuals = np.diff(y) - (dy[1:] + dy[:-1]) / 4
    residual = y[2] - y[0] - derivatives.mean()
    return not np.abs(half_residuals - residual / 8).max() > HALF_RESIDUAL_TOLERANCE * abs(residual)
