"""The classifier that tells noise, jumps and kinks from a smooth function, for one output at a time.

On a few points of a line, all of these look like noise. They differ in how the irregularity changes as the
spacing h shrinks. That of stochastic noise, rounding and jumps stays, that of a kink falls like h, and that
of a smooth function like a higher power. For a function y(t) on an interval [a, b], the irregularity is the
residual of the trapezoid rule,

    R = y(b) − y(a) − (b − a)·(y′(a) + y′(b))/2,

with y′ from forward differences. If y is smooth, R = O((b − a)³). If y is piecewise linear with one kink,
|R| ≤ (b − a)·|y′(b) − y′(a)|/2. Across a jump, R tends to the height of the jump as the interval shrinks.
The interval is bisected until one of these cases is evident.

Stochastic noise spoils y′. A kink under such noise is found from second differences at several spacings, by
`second_differences_show_kink`.

`sample(t)` evaluates y at a vector of positions t. The ends of the line are t = 0 and t = 1.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, Mask

# These constants were chosen by trial on the benchmarks.

# The step in t of the forward differences on a line for a noise estimate.
LINE_DIFFERENCE_STEP = 1e-7
# The same along a step of the solver, which may be far shorter than such a line.
STEP_DIFFERENCE_STEP = 1e-4
# The maximum number of intervals that are tested, each half as long as the one before.
MAX_BISECTIONS = 9
# On a line, a residual or a change below this fraction of the noise level counts as zero.
NEGLIGIBLE_LEVEL_FRACTION = 0.03
# Along a step, the residual of each half of a smooth function is R/8, to within this fraction of |R|.
HALF_RESIDUAL_TOLERANCE = 0.12
# An interval indicates a jump if |R| > JUMP_RESIDUAL_RATIO·(b − a)·|y′(b) − y′(a)|.
JUMP_RESIDUAL_RATIO = 3
# So does an inflection point of a smooth function. But across a jump, a half keeps this fraction of |R|.
JUMP_RESIDUAL_FRACTION = 0.3
# A half indicates a kink if y′ changes over it by more than this fraction of its change over the whole.
KINK_DERIVATIVE_FRACTION = 0.8
# So many intervals in succession must indicate a jump or a kink.
CONFIRMATIONS = 2
# A smooth function is an oscillation if |R| was above the noise level in at least this many intervals.
OSCILLATION_INTERVALS = 2
# The noise may be stochastic if y(t + h) − y(t) differs between a and b by the noise level over this.
STOCHASTIC_INCREMENT_DIVISOR = 3
# A change is tested for stochastic noise at this fraction of its step. A smooth change shrinks at least by
# that factor, and noise does not shrink.
NEARER_POINT_FRACTION = 1e-4
# It is noise if the change at the nearer point is above this fraction of it.
MIN_PERSISTING_FRACTION = 0.01

# The spacings of the second differences, as fractions of the longest. Each is a quarter of the next.
KINK_TEST_RATIOS = np.array((1 / 16, 1 / 4, 1.0))
# A second difference D may depart from that of a parabola by KINK_TEST_NOISE_LEVELS·ε + KINK_TEST_MARGIN·|D|.
KINK_TEST_NOISE_LEVELS = 5.0
KINK_TEST_MARGIN = 0.4
# There, the noise level ε is at least this fraction of the largest absolute value on the line.
KINK_TEST_MIN_NOISE = 1e-9

Values = TypeVar("Values", float, Array)
Sampler = Callable[[Array], Array]


class Behaviour(Enum):
    """What makes a function look irregular."""

    SMOOTH = auto()  # it only varies too fast for the spacing
    KINK = auto()  # its derivative jumps
    OSCILLATION = auto()  # it is smooth, but stays irregular down to a spacing many times finer
    JUMP = auto()  # it is smooth between jumps, as with remeshing or adaptive steps
    ROUNDED = auto()  # it is constant between jumps
    STOCHASTIC = auto()  # it is irregular at any spacing


class _Interval(NamedTuple):
    """An interval [a, b] of the line. The arrays have one entry for a and one for b."""

    t: Array
    y: Array  # y(t)
    derivatives: Array  # y′(t), from forward differences with the step h
    h: float

    @property
    def signed_residual(self) -> float:
        """R."""
        return float(self.y[1] - self.y[0] - self.derivatives.mean() * (self.t[1] - self.t[0]))

    @property
    def residual(self) -> float:
        """|R|."""
        return abs(self.signed_residual)

    @property
    def derivative_change(self) -> float:
        """|y′(b) − y′(a)|."""
        return float(abs(self.derivatives[1] - self.derivatives[0]))


def classify_line(sample: Sampler, nodes: Array, values: Array, level: float) -> Behaviour:
    """Classify the apparent noise of y, whose `level` was estimated from its `values` at increasing `nodes`.

    The interval tested is that between neighbouring nodes over which y, less its least-squares cubic, changes
    most. If R is negligible there, it may be the ramp of a sawtooth. Then the interval with the largest
    change in the opposite direction is tested.
    """
    negligible = NEGLIGIBLE_LEVEL_FRACTION * level
    changes = np.diff(values - np.polyval(np.polyfit(nodes, values, 3), nodes))
    extremes = int(changes.argmax()), int(changes.argmin())
    for k in sorted(extremes, key=lambda k: -abs(changes[k])):
        t = nodes[k : k + 2]
        y = values[k : k + 2]
        derivatives = (sample(t + LINE_DIFFERENCE_STEP) - y) / LINE_DIFFERENCE_STEP
        interval = _Interval(t=t, y=y, derivatives=derivatives, h=LINE_DIFFERENCE_STEP)
        if not interval.residual < negligible:
            break
    return _classify_interval(sample, interval, level, negligible)


def is_smooth_on_step(sample: Sampler, values: Array, derivatives: Array) -> bool:
    """Whether y is smooth on [0, 1], given y and y′ at both ends. A failed evaluation counts as smooth.

    One bisection suffices, as a kink need not be told from a jump here.
    """
    interval = _Interval(t=np.array((0.0, 1.0)), y=values, derivatives=derivatives, h=STEP_DIFFERENCE_STEP)
    tolerance = HALF_RESIDUAL_TOLERANCE * interval.residual
    errors = [half.signed_residual - interval.signed_residual / 8 for half in _bisect(sample, interval)]
    return not np.abs(errors).max() > tolerance


def _classify_interval(sample: Sampler, interval: _Interval, level: float, negligible: float) -> Behaviour:
    """Bisect until R is repeatedly too large for a kink, or is below `negligible`."""
    n_jump_signs = 0
    previous_residual = 0.0
    n_kink_signs = 0
    n_irregular = 0  # the intervals with a residual above the level
    for _ in range(MAX_BISECTIONS):
        if not interval.derivatives.any() and interval.y[0] != interval.y[1]:
            return Behaviour.ROUNDED
        if _is_stochastic(sample, interval, level):
            return Behaviour.STOCHASTIC
        has_vanished = interval.residual < negligible
        if has_vanished and not 0 < n_kink_signs < CONFIRMATIONS:
            break
        width = interval.t[1] - interval.t[0]
        is_too_large_for_kink = interval.residual > JUMP_RESIDUAL_RATIO * interval.derivative_change * width
        if not is_too_large_for_kink:
            n_jump_signs = 0
        elif interval.residual > JUMP_RESIDUAL_FRACTION * previous_residual:
            n_jump_signs += 1
        else:
            n_jump_signs = 1
        previous_residual = interval.residual
        if n_jump_signs == CONFIRMATIONS:
            return Behaviour.JUMP
        if interval.residual > level:
            n_irregular += 1

        halves = _bisect(sample, interval)
        half = max(halves, key=lambda half: half.residual)
        if has_vanished:
            half = max(halves, key=lambda half: half.derivative_change)
        keeps_change = half.derivative_change > KINK_DERIVATIVE_FRACTION * interval.derivative_change
        n_kink_signs = n_kink_signs + 1 if keeps_change else 0
        interval = half
    if n_kink_signs >= CONFIRMATIONS:
        return Behaviour.KINK
    return Behaviour.OSCILLATION if n_irregular >= OSCILLATION_INTERVALS else Behaviour.SMOOTH


def persists_at_nearer_point(nearer_change: Array, change: Array | float) -> Mask:
    """Whether a change is stochastic noise, given the change over NEARER_POINT_FRACTION of its step."""
    return np.abs(nearer_change) > MIN_PERSISTING_FRACTION * np.abs(change)


def _is_stochastic(sample: Sampler, interval: _Interval, level: float) -> bool:
    """Whether the noise shows at any spacing. It costs two evaluations if the derivatives suggest so."""
    if interval.derivative_change * interval.h < level / STOCHASTIC_INCREMENT_DIVISOR:
        return False
    changes = sample(interval.t + NEARER_POINT_FRACTION * interval.h) - interval.y
    return bool(np.isnan(changes).any() or persists_at_nearer_point(changes, level).any())


def _bisect(sample: Sampler, interval: _Interval) -> list[_Interval]:
    """The two halves of the interval. They cost two evaluations."""
    midpoint = interval.t.mean()
    value, shifted_value = sample(midpoint + np.array((0.0, interval.h)))
    t = np.insert(interval.t, 1, midpoint)
    y = np.insert(interval.y, 1, value)
    derivatives = np.insert(interval.derivatives, 1, (shifted_value - value) / interval.h)
    return [_Interval(t[k : k + 2], y[k : k + 2], derivatives[k : k + 2], interval.h) for k in (0, 1)]


def second_differences_show_kink(centre: Array, values: Array, levels: Array) -> Mask:
    """Which outputs have a kink at a point, where they are `centre` and have these noise levels.

    `values` has one row for each position t in KINK_TEST_RATIOS on a line through the point, and then one for
    each −t. Let D(t) = y(t) + y(−t) − 2y(0). A parabola has D(t) = D(4t)/16, and a kink at the point has
    D(t) = D(4t)/4. So a kink shows as a D(t) well beyond D(4t)/16, but short of D(4t).
    """
    D = values.reshape(2, KINK_TEST_RATIOS.size, -1).sum(axis=0) - 2 * centre
    D = D * np.sign(D[-1])
    levels = np.maximum(levels, KINK_TEST_MIN_NOISE * np.abs(values).max(axis=0))
    allowed = KINK_TEST_NOISE_LEVELS * levels + KINK_TEST_MARGIN * np.abs(D[:-1])
    return np.asarray(((excess_over_parabola(D[:-1], D[1:]) > allowed) & (D[1:] > D[:-1])).any(axis=0))


def excess_over_parabola(inner: Values, outer: Values) -> Values:
    """D(t) − D(4t)/16, given D(t) and D(4t). It is 0 for a parabola, and 3·D(4t)/16 for a kink at t = 0."""
    return inner - outer / 16
