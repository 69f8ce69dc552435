"""Estimate the noise level of each output from a few evaluations along a line.

The outputs are the values that the user's functions return. The noise level is ε = 2σ, where σ is the
standard deviation of the noise. The points are x + t·offset for nine *nodes* t in (0, 1). The *span* of the
line is the size of the offset in units of the variable scales.

The idea is Moré and Wild's (Estimating Computational Noise, 2011): high-order differences of a smooth
function vanish, and those of noise do not. Here the nodes are spaced unevenly, so that periodic noise cannot
alias, and the coefficients in a basis of polynomials that are orthonormal on the nodes take the place of the
differences. For independent noise each coefficient has standard deviation σ, whatever its degree.

If the smooth part of an output hides its noise, the line is shortened. If an output is flat, as rounded
output is over short distances, the line is lengthened.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array, Mask
from .failed_evaluations import REPLICATE_NODE_FACTOR
from .replicates import FAILURE_RATIO

# The noise level is ε = SIGMAS_PER_LEVEL·σ.
SIGMAS_PER_LEVEL = 2.0

# The remaining constants were chosen by trial on the benchmarks.

# The number of evaluations on a line.
N_NODES = 9
# Node k = 1, ..., 9 is (k − u_k)/9, with fixed irregular shifts u_k in [0, 0.6). There is no node at x, so
# that a kink or a singularity at x itself is not mistaken for noise.
NODES = (np.arange(1, N_NODES + 1) - 0.6 * (np.sqrt(np.arange(N_NODES, 0, -1) + 0.3) * 7 % 1)) / N_NODES
# A line gives no estimate if fewer of its evaluations are finite.
MIN_FINITE_NODES = N_NODES - 2

# The span of the first line. It is long enough to cross the jumps that remeshing and adaptive steps cause.
DEFAULT_SPAN = 0.02
# A line is not shortened further once its span is at most this.
MIN_LINE_SPAN = 1e-9
# A line is not lengthened further once its span is at least this.
MAX_LINE_SPAN = 1e6
# The span is divided by this when the line is first shortened.
FIRST_SPAN_DIVISOR = 8
# The span is divided by this each later time.
LATER_SPAN_DIVISOR = 100
# The span is multiplied by this when the line is lengthened.
SPAN_GROWTH_FACTOR = 6
# In each variable, a line covers at most this fraction of the distance to the bound.
LINE_FRACTION_TO_BOUND = 0.9
# On a line with a span below this, a level is accepted even if the caller considers it implausibly high.
ALWAYS_PLAUSIBLE_SPAN = 1e-4

# With T_k the mean square of the coefficients of degree k and above, the coefficients have stopped decaying
# at degree k if T_k ≤ MAX_TAIL_DECAY_ONE_DEGREE·T_{k+1} and T_k ≤ MAX_TAIL_DECAY_THREE_DEGREES·T_{k+3}.
# For N nodes, T_{N−3} stands in for the tails beyond it.
MAX_TAIL_DECAY_ONE_DEGREE = 3
MAX_TAIL_DECAY_THREE_DEGREES = 30
# A σ up to this fraction of the largest value is accepted without that test, since it is rounding error.
ROUNDING_SIGMA_FRACTION = 10 * EPS
# If the largest change between neighbouring nodes is this multiple of the median change, the output has a
# single jump or blows up. Its coefficients do not decay then either, but they do not measure noise.
ISOLATED_JUMP_RATIO = 300

# An output is treated as rounded if at least so many of its values on a line repeat an earlier one.
MIN_REPEATED_VALUES = 2
# Rounded output with fewer distinct values counts as flat, because a single gap does not establish a grid.
MIN_GRID_VALUES = 3
# Values lie on a grid if each gap, divided by the smallest gap, is within this of an integer.
GRID_TOLERANCE = 1e-3
# A value with at most so many significant decimal digits counts as rounded. About one float64 in 10,000 has
# so few by chance.
MAX_ROUNDED_DIGITS = 11
# The relative error up to which a value counts as an integer multiple of a power of ten.
DECIMAL_TOLERANCE = 4 * EPS


class Line:
    """A line segment from x in a random direction, within the bounds.

    Entry j of the direction is ±u_j·x_scale_j, with u_j uniform in [0.5, 1]. The sign is random, unless a
    bound is within x_scale_j of x_j. Then the direction points toward the farther bound.
    """

    def __init__(
        self, x: Array, x_scale: Array, lower: Array, upper: Array, rng: np.random.Generator
    ) -> None:
        self.x = x
        self._lower = lower
        self._upper = upper
        draw = rng.random(x.size) - 0.5
        upper_slack = upper - x
        lower_slack = x - lower
        is_near_bound = np.minimum(upper_slack, lower_slack) < x_scale
        increases = np.where(is_near_bound, upper_slack > lower_slack, draw > 0)
        self._direction = np.where(increases, x_scale, -x_scale) * (0.5 + np.abs(draw))
        # For each variable, the span at which it would arrive at its bound.
        self._span_to_bound = np.where(increases, upper_slack, lower_slack) / np.abs(self._direction)
        # The outputs that are already known on the line of span DEFAULT_SPAN, by index in NODES.
        self.known_outputs: dict[int, Array] = {}
        # For each output, an estimate of its deviation from the linearization at x over a tiny distance.
        self.short_range_noise: Array | float = 0.0

    def keep_probe_results(self, known_outputs: dict[int, Array], short_range_noise: Array) -> None:
        """Store what a smoothness test has found on this line, so that a noise estimate can reuse it."""
        self.known_outputs = known_outputs
        self.short_range_noise = short_range_noise

    @property
    def max_span(self) -> float:
        """The span at which the last variable would arrive at its bound, up to MAX_LINE_SPAN."""
        return min(float(self._span_to_bound.max(initial=0.0)), MAX_LINE_SPAN)

    def offset(self, span: float) -> Array:
        """The step from x to the end of the line: span·direction, with each entry cut short of its bound."""
        return self._direction * np.minimum(LINE_FRACTION_TO_BOUND * self._span_to_bound, span)

    def points(self, span: float, nodes: Array = NODES) -> Array:
        """The points x + t·offset(span), one row for each node t, clipped to the bounds."""
        points = self.x + nodes[:, None] * self.offset(span)
        return np.minimum(np.maximum(points, self._lower), self._upper)


def noise_deviation(nodes: Array, values: Array) -> tuple[Array, Mask]:
    """Estimate σ for each column of `values`, which has one row for each of the N nodes.

    Return σ, and whether the noise is resolved. Let T_k be the mean square of a column's coefficients of
    degree k and above, in the polynomials that are orthonormal on the nodes. Then σ² = T_k for the first k in
    2, ..., N − 4 at which the coefficients have stopped decaying. If there is no such k, the smooth part
    hides the noise. Then σ² = T_{N−3} is only an upper estimate, and counts as resolved only if it is as
    small as rounding error.
    """
    n_nodes = len(nodes)
    basis, _ = np.linalg.qr(np.vander(2 * nodes - 1, increasing=True))
    changes = values - values[0]
    unit = np.maximum(np.abs(changes).max(axis=0), TINY)  # keeps the squares from overflow and underflow
    squares = (basis.T @ (changes / unit)) ** 2
    tails = np.cumsum(squares[::-1], axis=0)[::-1] / np.arange(n_nodes, 0, -1)[:, None]  # row k is T_k

    last_degree = n_nodes - 3  # the last tail that is used is the mean of three squares
    degrees = np.arange(2, last_degree)
    has_stopped = tails[degrees] <= MAX_TAIL_DECAY_ONE_DEGREE * tails[degrees + 1]
    has_stopped &= (
        tails[degrees] <= MAX_TAIL_DECAY_THREE_DEGREES * tails[np.minimum(degrees + 3, last_degree)]
    )
    is_resolved = has_stopped.any(axis=0)
    degree = np.where(is_resolved, degrees[has_stopped.argmax(axis=0)], last_degree)
    sigma = unit * np.sqrt(tails[degree, np.arange(values.shape[1])])
    return sigma, is_resolved | (sigma <= ROUNDING_SIGMA_FRACTION * np.abs(values).max(axis=0))


def half_grid_spacing(values: Array) -> float:
    """Half the spacing of the uniform grid on which the values lie, or NaN if they lie on none.

    It bounds the error of rounding to that grid. The spacing is the smallest gap between distinct values, of
    which there must be at least two.
    """
    gaps = np.diff(np.unique(values))
    multiples = gaps / gaps.min()
    if np.abs(multiples - np.round(multiples)).max() < GRID_TOLERANCE:
        return float(gaps.min() / 2)
    return np.nan


def rounding_unit(values: Array) -> Array:
    """For each entry of a vector, the unit in its last place if it looks rounded, and otherwise zero.

    If the value has few decimal digits, the unit is the largest power of ten of which it is a multiple: 0.01
    for 3.14. Failing that, if the value is a float32, the unit is the spacing of float32 there.
    """
    leading_exponent = np.floor(np.log10(np.abs(values)))
    powers = 10.0 ** (leading_exponent[:, None] - np.arange(MAX_ROUNDED_DIGITS))
    multiples = values[:, None] / powers
    is_multiple = np.abs(multiples - np.round(multiples)) <= DECIMAL_TOLERANCE * np.abs(multiples)
    decimal_unit = powers[np.arange(values.size), is_multiple.argmax(axis=1)]
    single = values.astype(np.float32)
    float32_unit = np.where((single == values) & (values != 0), np.abs(np.spacing(single)), 0.0)
    return np.nan_to_num(np.where(is_multiple.any(axis=1), decimal_unit, float32_unit))


# sample(span, nodes, wanted) evaluates at these nodes of the line with this span. The result has shape
# (nodes, outputs), and NaN for a failed evaluation. Only the columns in the mask `wanted` need to be valid.
LineSampler = Callable[[float, Array, Mask], Array]


class LineValues(NamedTuple):
    """One output on one line."""

    span: float
    values: Array  # at NODES


class LineEstimate(NamedTuple):
    """The result of `estimate_on_line`."""

    levels: Array  # the noise level of each output, or NaN if it could not be estimated
    span: float  # of the longest line that was evaluated at all nodes
    lines: dict[int, LineValues]  # for each wanted output, the last line that was evaluated for it


def estimate_on_line(
    sample: LineSampler,
    outputs_at_x: Array,
    span: float,
    max_span: Array | float,
    wanted: Mask | None = None,
    max_plausible_level: Array | float = np.inf,
) -> LineEstimate:
    """Estimate the noise level of the `wanted` outputs, by default all, starting with a line of this span.

    Shorter lines follow for the outputs whose noise is unresolved or above `max_plausible_level`. Longer
    lines follow for those that are flat, until the span is at least `max_span`. Both limits may differ from
    output to output. An output that stays flat, unresolved or not finite gets NaN.
    """
    if wanted is None:
        wanted = np.ones(outputs_at_x.size, dtype=bool)
    search = _SpanSearch(sample, outputs_at_x, max_plausible_level)
    remaining = search.estimate_at(span, wanted)
    search.shorten(span, remaining.unresolved)
    longest_span = search.lengthen(span, remaining.flat, max_span)
    return LineEstimate(levels=search.levels, span=longest_span, lines=search.lines)


class _RemainingOutputs(NamedTuple):
    """The outputs for which a line had the wrong length."""

    flat: Mask  # these need a longer line
    unresolved: Mask  # these need a shorter line


class _SpanSearch:
    """The search for a span at which each output shows its noise. The fields are as in `LineEstimate`."""

    def __init__(self, sample: LineSampler, outputs_at_x: Array, max_plausible_level: Array | float) -> None:
        self._sample = sample
        self._outputs_at_x = outputs_at_x
        self._max_plausible_level = max_plausible_level
        self.levels = np.full(outputs_at_x.size, np.nan)
        self.lines: dict[int, LineValues] = {}

    def estimate_at(self, span: float, wanted: Mask) -> _RemainingOutputs:
        """Evaluate the line of this span, and update the levels of the wanted outputs.

        An output that repeats its values is treated as rounded, and its level is half the spacing of its
        grid. Any other output has the level 2σ, with σ from `noise_deviation`.
        """
        values = self._sample(span, NODES, wanted)
        for i in wanted.nonzero()[0]:
            self.lines[int(i)] = LineValues(span=span, values=values[:, i])
        finite = np.isfinite(values[:, wanted]).all(axis=1)
        if finite.sum() < MIN_FINITE_NODES:
            return _RemainingOutputs(flat=np.zeros_like(wanted), unresolved=wanted)
        values = np.where(wanted, values[finite], 0.0)

        n_distinct = 1 + (np.diff(np.sort(values, axis=0), axis=0) != 0).sum(axis=0)
        is_rounded = wanted & (n_distinct <= len(values) - MIN_REPEATED_VALUES)
        for i in (is_rounded & (n_distinct > 1)).nonzero()[0]:
            self.levels[i] = half_grid_spacing(values[:, i])
        flat = is_rounded & ((n_distinct < MIN_GRID_VALUES) | np.isnan(self.levels))

        sigma, is_resolved = noise_deviation(NODES[finite], values)
        levels = SIGMAS_PER_LEVEL * sigma
        changes = np.abs(np.diff(values, axis=0))
        is_resolved &= changes.max(axis=0) < ISOLATED_JUMP_RATIO * np.median(changes, axis=0)
        is_resolved &= (levels <= self._max_plausible_level) | (span < ALWAYS_PLAUSIBLE_SPAN)
        not_rounded = wanted & ~is_rounded
        self.levels[not_rounded] = np.where(is_resolved, levels, np.nan)[not_rounded]
        return _RemainingOutputs(flat=flat, unresolved=not_rounded & ~is_resolved)

    def shorten(self, span: float, unresolved: Mask) -> None:
        """Evaluate ever shorter lines until the noise of these outputs is resolved."""
        divisor = FIRST_SPAN_DIVISOR
        while unresolved.any() and span > MIN_LINE_SPAN:
            span /= divisor
            divisor = LATER_SPAN_DIVISOR
            unresolved = self.estimate_at(span, unresolved).unresolved

    def lengthen(self, span: float, flat: Mask, max_span: Array | float) -> float:
        """Try ever longer lines until these outputs vary. Return the longest span that was fully evaluated.

        One evaluation at the last node decides whether a line is worth its cost.
        """
        longest_span = span
        while True:
            flat = flat & (span < max_span)
            if not flat.any():
                return longest_span
            span *= SPAN_GROWTH_FACTOR
            outputs_at_end = self._sample(span, NODES[-1:], flat)[0]
            if not np.isfinite(outputs_at_end[flat]).all():
                return longest_span
            has_changed = outputs_at_end != self._outputs_at_x
            if has_changed[flat].any():
                left_plateau = self._has_left_plateau(span, flat, outputs_at_end)
                self.levels[left_plateau] = np.nan
                flat = flat & ~left_plateau
            if has_changed[flat].any():
                flat = self.estimate_at(span, flat).flat
                longest_span = span

    def _has_left_plateau(self, span: float, flat: Mask, outputs_at_end: Array) -> Mask:
        """Which of the flat outputs vary smoothly at the last node. It costs one evaluation next to the node.

        Rounded output is locally constant there too. An output that changes, but by far less than it has
        changed since x, is not rounded. It is only constant near x.
        """
        replicate = self._sample(span, NODES[-1:] * REPLICATE_NODE_FACTOR, flat)[0]
        local_change = np.abs(replicate - outputs_at_end)
        total_change = np.abs(outputs_at_end - self._outputs_at_x)
        return flat & (local_change > 0) & (FAILURE_RATIO * local_change < total_change)
