"""The classifier that tells noise, jumps and kinks from a smooth function, for each output.

On a few points of a line, all of these look like noise. They differ in how the irregularity changes as the
spacing h shrinks. That of stochastic noise, rounding and jumps stays, that of a kink falls like h, and that
of a smooth function like a higher power. For a function y(t) on an interval [a, b], the irregularity is the
residual of the trapezoid rule,

    R = y(b) − y(a) − (b − a)·(y′(a) + y′(b))/2,

with y′ from forward differences. If y is smooth, R = O((b − a)³). If y is piecewise linear with one kink,
|R| ≤ (b − a)·|y′(b) − y′(a)|/2. Across a jump, R tends to the height of the jump as the interval shrinks.
The interval is bisected until one of these cases is evident for one output, the *lead*. The evaluations
return all outputs, so the same intervals confirm the noise of the others in which they show the same case.

Stochastic noise spoils y′. A kink under such noise is found from second differences at several spacings, by
`second_differences_show_kink`.

`sample(t)` evaluates the outputs at a vector of positions t, with a row for each.
The ends of the line are t = 0 and t = 1.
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
# The maximum number of bisections: on a line, and along a step.
MAX_BISECTIONS = 9
STEP_BISECTIONS = 3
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

    @property
    def is_noise(self) -> bool:
        return self not in (Behaviour.SMOOTH, Behaviour.KINK)


class _Interval(NamedTuple):
    """An interval [a, b] of the line. The arrays have a row for a and one for b, and a column per output."""

    t: Array
    y: Array  # y(t)
    derivatives: Array  # y′(t), from forward differences with the step h
    h: float
    nearer_changes: Array | None = None  # y(t + NEARER_POINT_FRACTION·h) − y(t), if that was evaluated

    @property
    def signed_residual(self) -> Array:
        """R."""
        return self.y[1] - self.y[0] - self.derivatives.mean(axis=0) * (self.t[1] - self.t[0])

    @property
    def residual(self) -> Array:
        """|R|."""
        return np.abs(self.signed_residual)

    @property
    def derivative_change(self) -> Array:
        """|y′(b) − y′(a)|."""
        return np.abs(self.derivatives[1] - self.derivatives[0])

    @property
    def kink_bound(self) -> Array:
        """(b − a)·|y′(b) − y′(a)|, which is twice the largest |R| across one kink between linear pieces."""
        return (self.t[1] - self.t[0]) * self.derivative_change


def classify_line(
    sample: Sampler, nodes: Array, values: Array, levels: Array, lead: int
) -> tuple[Behaviour, Mask]:
    """Classify the apparent noise of the output `lead`. Also return the outputs that show the same behaviour.

    The noise `levels` were estimated from the `values` at the increasing `nodes`, with a row for each node.
    """
    level = levels[lead]
    path = [_with_nearer_points(sample, _first_interval(sample, nodes, values, level, lead), level, lead)]
    behaviour = _evident_behaviour(path, level, lead)
    while behaviour is None:
        halves = _bisect(sample, path[-1])
        if path[-1].residual[lead] < NEGLIGIBLE_LEVEL_FRACTION * level:
            half = max(halves, key=lambda half: half.derivative_change[lead])  # to confirm a kink
        else:
            half = max(halves, key=lambda half: half.residual[lead])
        path.append(_with_nearer_points(sample, half, level, lead))
        behaviour = _evident_behaviour(path, level, lead)
    shows_same = [
        _evident_behaviour(path, levels[i], i, is_complete=True) is behaviour for i in range(levels.size)
    ]
    return behaviour, np.array(shows_same)


def classify_step(sample: Sampler, values: Array, derivatives: Array) -> Behaviour:
    """Whether one output is SMOOTH on [0, 1] or has one KINK, given y and y′ at both ends, as vectors.

    Any other irregularity is reported as a JUMP, for a noise estimate to examine. One bisection shows that a
    nearly cubic function is smooth. A sharp bend is smooth as soon as the more irregular half keeps neither R
    nor the change of y′. A failed evaluation counts as smooth.
    """
    interval = _Interval(t=np.array((0.0, 1.0)), y=values, derivatives=derivatives, h=STEP_DIFFERENCE_STEP)
    has_one_kink = True
    for _ in range(STEP_BISECTIONS):
        halves = _bisect(sample, interval)
        errors = [half.signed_residual - interval.signed_residual / 8 for half in halves]
        if not np.abs(errors).max() > HALF_RESIDUAL_TOLERANCE * interval.residual:
            return Behaviour.SMOOTH
        other, half = sorted(halves, key=lambda half: half.residual + half.kink_bound)
        keeps_residual = half.residual > JUMP_RESIDUAL_FRACTION * interval.residual
        keeps_derivative_change = (
            half.derivative_change > KINK_DERIVATIVE_FRACTION * interval.derivative_change
        )
        if not (keeps_residual or keeps_derivative_change):
            return Behaviour.SMOOTH
        is_localized = other.derivative_change < (1 - KINK_DERIVATIVE_FRACTION) * interval.derivative_change
        has_one_kink &= bool(is_localized and half.residual <= half.kink_bound)
        interval = half
    return Behaviour.KINK if has_one_kink else Behaviour.JUMP


def _first_interval(sample: Sampler, nodes: Array, values: Array, level: float, lead: int) -> _Interval:
    """The interval between neighbouring nodes over which the lead, less its fitted cubic, changes most.

    If R is negligible there, it may be the ramp of a sawtooth. Then the interval with the largest change in
    the opposite direction is taken.
    """
    changes = np.diff(values[:, lead] - np.polyval(np.polyfit(nodes, values[:, lead], 3), nodes))
    extremes = int(changes.argmax()), int(changes.argmin())
    for k in sorted(extremes, key=lambda k: -abs(changes[k])):
        t = nodes[k : k + 2]
        y = values[k : k + 2]
        derivatives = (sample(t + LINE_DIFFERENCE_STEP) - y) / LINE_DIFFERENCE_STEP
        interval = _Interval(t=t, y=y, derivatives=derivatives, h=LINE_DIFFERENCE_STEP)
        if not interval.residual[lead] < NEGLIGIBLE_LEVEL_FRACTION * level:
            break
    return interval


def _with_nearer_points(sample: Sampler, interval: _Interval, level: float, lead: int) -> _Interval:
    """If the lead's derivatives suggest stochastic noise, add the two evaluations that test for it."""
    if not interval.derivative_change[lead] * interval.h >= level / STOCHASTIC_INCREMENT_DIVISOR:
        return interval
    nearer_values = sample(interval.t + NEARER_POINT_FRACTION * interval.h)
    return interval._replace(nearer_changes=nearer_values - interval.y)


def _evident_behaviour(
    path: list[_Interval], level: float, i: int, is_complete: bool = False
) -> Behaviour | None:
    """What the nested intervals show of output i, or None if another bisection is needed and allowed."""
    last = path[-1]
    # A step of rounded output may fall within the difference step, but hardly within the nearer one.
    shortest_changes = last.derivatives if last.nearer_changes is None else last.nearer_changes
    if not shortest_changes[:, i].any() and last.y[0, i] != last.y[1, i]:
        return Behaviour.ROUNDED
    if last.nearer_changes is not None and persists_at_nearer_point(last.nearer_changes[:, i], level).any():
        return Behaviour.STOCHASTIC

    residuals = np.array([interval.residual[i] for interval in path])
    derivative_changes = np.array([interval.derivative_change[i] for interval in path])
    kink_bounds = np.array([interval.kink_bound[i] for interval in path])
    has_vanished = residuals[-1] < NEGLIGIBLE_LEVEL_FRACTION * level
    if not has_vanished and _shows_jump(residuals, kink_bounds):
        return Behaviour.JUMP

    n_kink_signs = _trailing_count(
        derivative_changes[1:] > KINK_DERIVATIVE_FRACTION * derivative_changes[:-1]
    )
    is_undecided = not has_vanished or 0 < n_kink_signs < CONFIRMATIONS
    if is_undecided and not is_complete and len(path) <= MAX_BISECTIONS:
        return None
    if n_kink_signs >= CONFIRMATIONS:
        return Behaviour.KINK
    is_oscillation = np.count_nonzero(residuals > level) >= OSCILLATION_INTERVALS
    return Behaviour.OSCILLATION if is_oscillation else Behaviour.SMOOTH


def _shows_jump(residuals: Array, kink_bounds: Array) -> bool:
    """Whether the last |R| were too large for a kink, and did not shrink as at an inflection point."""
    n_too_large = _trailing_count(residuals > JUMP_RESIDUAL_RATIO * kink_bounds)
    n_persisting = _trailing_count(residuals[1:] > JUMP_RESIDUAL_FRACTION * residuals[:-1])
    return n_too_large >= CONFIRMATIONS and n_persisting >= CONFIRMATIONS - 1


def _trailing_count(signs: Mask) -> int:
    """The number of true entries at the end of a vector."""
    return int(np.logical_and.accumulate(signs[::-1]).sum())


def _bisect(sample: Sampler, interval: _Interval) -> list[_Interval]:
    """The two halves of the interval. They cost two evaluations."""
    midpoint = interval.t.mean()
    value, shifted_value = sample(midpoint + np.array((0.0, interval.h)))
    t = np.insert(interval.t, 1, midpoint)
    y = np.insert(interval.y, 1, value, axis=0)
    derivatives = np.insert(interval.derivatives, 1, (shifted_value - value) / interval.h, axis=0)
    return [_Interval(t[k : k + 2], y[k : k + 2], derivatives[k : k + 2], interval.h) for k in (0, 1)]


def persists_at_nearer_point(nearer_change: Array, change: Array | float) -> Mask:
    """Whether a change is stochastic noise, given the change over NEARER_POINT_FRACTION of its step."""
    return np.abs(nearer_change) > MIN_PERSISTING_FRACTION * np.abs(change)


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
