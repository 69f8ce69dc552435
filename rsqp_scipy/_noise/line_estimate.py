"""Estimate noise from a few values along a line.

The idea is Moré and Wild's (Estimating Computational Noise, 2011): high-order differences of a smooth
function vanish, those of noise do not. Here the points are spaced unevenly, so that periodic noise
cannot alias, and the differences are the coefficients of orthonormal polynomials on those points. For
noise of standard deviation σ each coefficient has standard deviation σ, whatever its degree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask
from .failed_evaluations import FAILURE_RATIO, REPLICATE_NODE_FACTOR

N_NODES = 9
DEFAULT_SPAN = 0.02  # of the first line, in typical sizes: wide enough to cross meshes and adaptive steps
WIDEST, NARROWEST = 1e6, 1e-9
TRUSTED_SPAN = 1e-4  # an implausible level that persists below this span is believed
JUMP = 300  # a rise this many times the median is a jump or a blow-up, though its coefficients are level too
DIGITS = 11  # one float64 in 10,000 has so few by chance
SIGMAS_PER_LEVEL = 2.0  # an error bound, in standard deviations
ROOM_SHARE = 0.9  # of the distance to a bound, the most that a line takes
FIRST_NARROWING, NARROWING = 8, 100  # divisors of the span, while the smooth part hides the noise
WIDENING = 6  # its factor, while a row is flat
LEVEL_NEXT, LEVEL_LATER = 3, 30  # the most that a level tail's mean square falls, one and three degrees on
ON_GRID = 1e-3  # in spacings: how far a gap between values on a grid may be from a whole number
LEAST_DISTINCT = 3  # a row with fewer distinct values on a line is flat, as one gap shows no grid

# The line starts beside x, so that a kink or a singularity at x itself does not pass for noise.
NODES = (np.arange(1, N_NODES + 1) - 0.6 * (np.sqrt(np.arange(N_NODES, 0, -1) + 0.3) * 7 % 1)) / N_NODES


class Line:
    """A random line from x that stays inside the bounds."""

    def __init__(self, x: Array, size: Array, lower: Array, upper: Array, rng: np.random.Generator) -> None:
        self.x, self._lower, self._upper = x, lower, upper
        draw = rng.random(x.size) - 0.5
        above, below = upper - x, x - lower
        # The sign is random unless a bound is near. Then the line heads for the roomier side.
        upward = np.where(np.minimum(above, below) < size, above > below, draw > 0)
        self._direction = np.where(upward, size, -size) * (0.5 + np.abs(draw))
        self._room = np.where(upward, above, below) / np.abs(self._direction)
        self.known_outputs: dict[int, Array] = {}  # the values found so far at span SPAN, by node
        self.short_range_noise: Array | float = 0.0  # the noise that each row has shown at a tiny spacing

    def keep_probe_results(self, known: dict[int, Array], fine_noise: Array) -> None:
        self.known_outputs, self.short_range_noise = known, fine_noise

    @property
    def max_span(self) -> float:
        return min(float(self._room.max(initial=0.0)), WIDEST)

    def offset(self, span: float) -> Array:
        """From x to the end of a line of this span."""
        return self._direction * np.minimum(ROOM_SHARE * self._room, span)

    def points(self, span: float, nodes: Array = NODES) -> Array:
        points = self.x + nodes[:, None] * self.offset(span)
        return np.minimum(np.maximum(points, self._lower), self._upper)


def noise_deviation(nodes: Array, table: Array) -> tuple[Array, Mask]:
    """The noise's standard deviation in each column of `table`, and whether the column shows it.

    It does not if the coefficients still fall at the highest degrees: the smooth part hides the noise,
    and the number returned is only an upper limit.
    """
    count = len(nodes)
    basis = np.linalg.qr(np.vander(2 * nodes - 1, increasing=True))[0]
    centred = table - table[0]
    unit = np.maximum(np.abs(centred).max(axis=0), 1e-300)  # keeps the squares in range
    squares = (basis.T @ (centred / unit)) ** 2
    tails = np.cumsum(squares[::-1], axis=0)[::-1] / np.arange(count, 0, -1)[:, None]  # mean from degree k up
    # The noise starts at the first degree from which the tail is level: it loses little to the next two.
    first = np.arange(2, count - 3)
    level = tails[first] <= LEVEL_NEXT * tails[first + 1]
    level &= tails[first] <= LEVEL_LATER * tails[np.minimum(first + 3, count - 3)]
    shown = level.any(axis=0)
    degree = np.where(shown, first[level.argmax(axis=0)], count - 3)
    sigma = unit * np.sqrt(tails[degree, np.arange(table.shape[1])])
    return sigma, shown | (sigma <= 10 * EPS * np.abs(table).max(axis=0))


def half_grid_spacing(column: Array) -> float:
    """Half the spacing of the grid on which the values lie, or NaN if they lie on none."""
    gaps = np.diff(np.unique(column))
    multiples = gaps / gaps.min()
    return float(gaps.min() / 2) if np.abs(multiples - np.round(multiples)).max() < ON_GRID else np.nan


def rounding_unit(values: Array) -> Array:
    """The last place of each value that has few decimal digits or is a float32, and zero for any other."""
    places = 10.0 ** (np.floor(np.log10(np.abs(values)))[:, None] - np.arange(DIGITS))
    multiples = values[:, None] / places
    exact = np.abs(multiples - np.round(multiples)) <= 4 * EPS * np.abs(multiples)
    single = values.astype(np.float32)
    binary = np.where((single == values) & (values != 0), np.abs(np.spacing(single)), 0.0)
    return np.nan_to_num(
        np.where(exact.any(axis=1), places[np.arange(values.size), exact.argmax(axis=1)], binary)
    )


LineSampler = Callable[[float, Array, Mask], Array]


class LineEstimate(NamedTuple):
    levels: Array  # on the noise in each row
    span: float  # the widest that was needed
    lines: dict[int, tuple[float, Array]]  # for each row, the span that gave its bound and the values there


def estimate_on_line(
    sample: LineSampler,
    centre: Array,
    span: float,
    longest: Array | float,
    wanted: Mask | None = None,
    most: Array | float = np.inf,
) -> LineEstimate:
    """The noise in each row, or in those that are wanted.

    `sample(span, nodes, rows)` evaluates at least those rows on a line. The span shrinks for rows whose
    smooth part hides the noise, or that show more than the `most` that is plausible. It grows, up to
    `longest`, for rows that are flat, as rounded output is up close. A row that stays flat, or is not finite,
    gets NaN.
    """
    bound, looks = np.full(centre.size, np.nan), {}

    def look(span: float, rows: Mask) -> tuple[Mask, Mask]:
        table = sample(span, NODES, rows)
        looks.update({int(i): (span, table[:, i]) for i in rows.nonzero()[0]})
        finite = np.isfinite(table[:, rows]).all(axis=1)
        if finite.sum() < N_NODES - 2:
            return np.zeros_like(rows), rows
        table = np.where(rows, table[finite], 0.0)
        sigma, shown = noise_deviation(NODES[finite], table)
        distinct = 1 + (np.diff(np.sort(table, axis=0), axis=0) != 0).sum(axis=0)
        coarse = rows & (distinct <= len(table) - 2)
        for i in (coarse & (distinct > 1)).nonzero()[0]:
            bound[i] = half_grid_spacing(table[:, i])
        rises = np.abs(np.diff(table, axis=0))
        shown &= rises.max(axis=0) < JUMP * np.median(rises, axis=0)
        shown &= (SIGMAS_PER_LEVEL * sigma <= most) | (span < TRUSTED_SPAN)
        fine = rows & ~coarse
        bound[fine] = np.where(shown, SIGMAS_PER_LEVEL * sigma, np.nan)[fine]
        return coarse & ((distinct < LEAST_DISTINCT) | np.isnan(bound)), fine & ~shown

    flat, hidden = look(span, np.ones(centre.size, dtype=bool) if wanted is None else wanted)
    narrow = wide = span
    while hidden.any() and narrow > NARROWEST:
        narrow /= FIRST_NARROWING if narrow == span else NARROWING
        hidden = look(narrow, hidden)[1]
    while (flat := flat & (wide < longest)).any():
        wide *= WIDENING
        # One point at the far end tells whether a whole line is worth its cost.
        far = sample(wide, NODES[-1:], flat)[0]
        if not np.isfinite(far[flat]).all():
            break
        if (far != centre)[flat].any():
            # Rounded output is flat out there too. A row with a slope there has only left a plateau.
            slope = np.abs(sample(wide, NODES[-1:] * REPLICATE_NODE_FACTOR, flat)[0] - far)
            bound[left := flat & (slope > 0) & (FAILURE_RATIO * slope < np.abs(far - centre))] = np.nan
            flat &= ~left
        if (far != centre)[flat].any():
            flat, span = look(wide, flat)[0], wide
    return LineEstimate(bound, span, looks)
