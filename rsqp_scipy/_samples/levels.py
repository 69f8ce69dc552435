"""The noise levels in force. Every stage pools its measurements here, and reads them here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask
from .._evaluation.functions import Functions
from . import noise
from .failures import failed_nodes
from .jumps import has_jumps
from .noise import BOUND

FAR_TOO_SMALL = 10.0  # a measured level must be this many times the stated one to overrule it
AGREE = 5.0  # two estimates of one level, from a few samples each, seldom differ by this factor
NEGLIGIBLE = 300 * EPS  # noise below this share of a row's magnitude is ordinary rounding
STATED_FREEDOM = 50.0  # the degrees of freedom that a stated level counts for
MOST_FREEDOM = 8.0  # and the most for measured ones, as the level may change along the path
LINE_FREEDOM = 4.0  # what is left of a line's points once its trend is removed
CHUNK = 4096  # entries of a Jacobian that are fitted at a time: a fit takes several copies of its data
LONGEST_LINE = 0.5  # in typical sizes, for rows that look flat
WIDEST_START = 6 * noise.SPAN  # an estimate begins at the span that the last one needed, up to this
ROUGH_SPAN = 1e-6  # or at this one, if the noise is rough: no kink or bend can then add to it
ROUGH_SHARE = 0.03  # noise is rough if this share of its level shows at a tiny spacing
OWN_SHARE = 0.25  # of a positive objective: with more noise, some value nearby would be negative
MAGNITUDE_CAP = 1e4  # a row's remembered magnitude is at most this many times its values on the line
LEAST_DERIVATIVE_NOISE = 1e-9  # as a share of the entry: less is ignored

Screen = Callable[[Array, Array], Array]  # from points and F there, F with NaN for the runs that have failed


class Level(NamedTuple):
    """Each row's standard deviation, and the degrees of freedom behind it."""

    sigma: Array
    freedom: Array


class _Doubt(NamedTuple):
    """A line of this span, on which a row had these values, and the levels that were found there."""

    line: noise.Line
    span: float
    row: int
    values: Array
    found: Array


class Levels:
    """The noise of each row of F and of each entry of its supplied derivatives.

    `values` and `derivatives` are bounds, the paper's ε: twice the standard deviation. In the stated levels,
    NaN stands for "estimate it".
    """

    def __init__(self, functions: Functions, values: Array, derivatives: Array) -> None:
        self._functions = functions
        self.stated, self.stated_derivatives = values, derivatives
        self.as_stated: Mask = values > 0  # until a measurement refutes the level
        self.magnitude = np.zeros(functions.rows)  # the largest seen, as terms that large may cancel later
        self.derivatives = np.fmax(derivatives, 0.0)[:, None]  # (rows, 1), or (rows, n) once measured
        self.rough = np.zeros(functions.rows, dtype=bool)  # the rows whose noise shows at any spacing
        self._real = np.zeros(functions.rows)  # the levels that have shown their jumps, if smooth up close
        self._doubtful: list[_Doubt] = []  # until then, where they showed
        self.rounded = False  # whether the noise is the rounding of the output
        self.understated: dict[tuple[int, bool], tuple[float, float]] = {}  # (adapter, is its derivative)
        self.reach = self._span = noise.SPAN  # what the last line needed, and where the next begins
        self._set(np.fmax(values, 0.0) / BOUND, STATED_FREEDOM * self.as_stated)

    def _set(self, sigma: Array, freedom: Array) -> None:
        self.level, self.values = Level(sigma, freedom), BOUND * sigma
        self.noisy = (self.values > NEGLIGIBLE * self.magnitude) | self.as_stated  # by more than rounding

    def pool(self, found: Array, freedom: float, rows: Mask) -> None:
        """Pool standard deviations with earlier ones that agree. A stated level stands unless refuted."""
        sigma, weight = self.level
        bound = np.where(rows, BOUND * found, 0.0)
        refuted = (bound > FAR_TOO_SMALL * self.stated) & (bound > NEGLIGIBLE * self.magnitude)
        self._note_understated(refuted, self.stated, bound, False)
        self.as_stated = self.as_stated & ~refuted
        rows = rows & ~self.as_stated
        kept = np.minimum(weight, freedom / 2) * ~_differ(sigma, found)
        pooled = np.sqrt((kept * sigma**2 + freedom * found**2) / (kept + freedom))
        most = np.minimum(kept + freedom, max(MOST_FREEDOM, freedom))
        self._set(np.where(rows, pooled, sigma), np.where(rows, most, weight))

    def replace(self, sigma: Array) -> None:
        """Take standard deviations that already include all measurements, and are zero for mere rounding."""
        self.magnitude = np.minimum(self.magnitude, np.where(sigma > 0, sigma / NEGLIGIBLE, np.inf))
        self._set(np.where(self.as_stated, self.level.sigma, sigma), self.level.freedom * (sigma > 0))

    def forget(self) -> None:
        """What was measured has proved to be no noise."""
        self.derivatives = np.zeros_like(self.derivatives)
        self.understated.clear()
        self.rough, self._span = np.zeros_like(self.rough), noise.SPAN
        self.replace(np.zeros_like(self.values))

    def estimate(
        self,
        line: noise.Line,
        values: Array,
        sample: noise.Sample,
        span: float,
        longest: Array,
        wanted: Mask | None = None,
    ) -> noise.Estimate:
        """The levels on a line from a point with these values. They are not yet pooled.

        An objective that has never been negative errs by less than its value. If a line shows more, that is
        the error of its far ends, or their misfit, and a shorter line is called for.
        """
        most = np.full(values.size, np.inf)
        if values[0] > 0 and not self.rough[0] and self._functions.table.never_negative:
            most[0] = OWN_SHARE * values[0]
        estimate = noise.estimate(sample, values, span, longest, wanted, most)
        self._note_doubt(line, estimate.bound, estimate.looks)
        return estimate

    def _note_doubt(self, line: noise.Line, found: Array, looks: dict[int, tuple[float, Array]]) -> None:
        """Remember a row in which a line has shown far more noise than has proved real, for `are_real`."""
        shares = {
            i: found[i] / (np.nanmax(np.abs(values)) + 1e-300)
            for i, (_, values) in looks.items()
            if found[i] > AGREE * self._real[i] and not self.rough[i]
        }
        if shares and shares[row := max(shares, key=lambda i: shares[i])] > NEGLIGIBLE:
            self._doubtful.append(_Doubt(line, looks[row][0], row, looks[row][1], found))

    @property
    def smooth_up_close(self) -> bool:
        """Whether differences may see through the noise, as they do between the jumps of a mesh."""
        return not (self.rounded or self.rough.any() or self.as_stated.any())

    def are_real(self) -> bool:
        """Whether the levels are those of noise, and not of kinks or fast turns. It may cost a few calls."""
        if not (self.smooth_up_close and self._doubtful):
            return True
        # Test the latest line that accounts for its level in force: rounding must not vouch for a misfit.
        fitting = [d for d in self._doubtful if AGREE * d.found[d.row] > self.values[d.row]]
        line, span, row, values, found = (fitting or self._doubtful)[-1]
        functions, known, self._doubtful = self._functions, np.isfinite(values), []

        def sample(nodes: Array) -> Array:
            return functions.values(line.points(span, nodes), functions.everyone)[:, row]

        if real := has_jumps(sample, noise.NODES[known], values[known], found[row]):
            self._real = np.fmax(self._real, found)
        return real

    def note_rough(self, rough: Mask, rounded: bool = False) -> None:
        self.rough, self.rounded = rough, self.rounded or rounded

    def note_magnitude(self, magnitude: Array) -> None:
        self.magnitude = np.maximum(self.magnitude, magnitude)

    def measure(
        self, line: noise.Line, values: Array, supplied: Sequence[int] = (), screen: Screen | None = None
    ) -> bool:
        """Estimate the levels on a line, and return whether they changed enough to matter."""
        functions = self._functions
        jacobians: list[Array] = []
        nearby = np.abs(values)

        def sample(span: float, nodes: Array, rows: Mask) -> Array:
            table, new = np.empty((nodes.size, functions.rows)), np.ones(nodes.size, dtype=bool)
            if span == noise.SPAN and nodes is noise.NODES and not supplied:
                for k, known in line.known.items():
                    table[k], new[k] = known, False
            points, wanted = line.points(span, nodes[new]), () if jacobians else supplied
            owners = functions.owners(rows)
            found, derivatives = functions.sample(points, owners, wanted)
            table[new] = found if screen is None else screen(points, found)
            jacobians.extend(derivatives)
            failed = failed_nodes(
                nodes,
                np.where(rows, table, 0.0),
                lambda twin: functions.values(line.points(span, twin), owners),
            )
            for k in failed:
                functions.discard(line.points(span, nodes[[k]]))
            table[failed] = np.nan
            np.fmax(nearby, np.median(np.abs(table), axis=0), out=nearby)
            return table

        # A flat row is not followed far, where the other rows of its function might fail.
        longest = np.minimum(line.longest, np.where(np.arange(functions.rows) == 0, np.inf, LONGEST_LINE))
        span = ROUGH_SPAN if self.noisy.any() and self.rough[self.noisy].all() else self._span
        found, self.reach, _ = self.estimate(line, values, sample, span, longest)
        self._span = min(self.reach, WIDEST_START)
        # The values at a remote start must not make real noise pass for rounding.
        self.magnitude = np.clip(self.magnitude, nearby, MAGNITUDE_CAP * np.where(nearby > 0, nearby, np.inf))
        old, was_noisy = self.values, self.noisy
        self.pool(found / BOUND, LINE_FREEDOM, ~np.isnan(found))
        shown = line.fine_noise > ROUGH_SHARE * self.values
        self.rough = self.noisy & (shown | (self.rough & (ROUGH_SHARE * self.values < old)))
        changed = _differ(old, self.values)[self.noisy | was_noisy].any()
        if supplied:
            changed |= self._measure_derivatives(jacobians)
        return bool(changed)

    def _measure_derivatives(self, jacobians: list[Array]) -> bool:
        finite = np.array([np.isfinite(jacobian).all() for jacobian in jacobians])
        if finite.sum() < noise.POINTS - 2:
            return False
        entries = [jacobian.ravel() for jacobian, usable in zip(jacobians, finite) if usable]
        found: Array = np.zeros(entries[0].size)
        for start in range(0, found.size, CHUNK):
            table = np.array([entry[start : start + CHUNK] for entry in entries])
            sigma, shown = noise.deviation(noise.NODES[finite], table)
            # An entry that only looks noisy beside its own smooth change is left alone: a narrower line would
            # cost as many derivative calls again.
            shown &= sigma > LEAST_DERIVATIVE_NOISE * np.abs(table).max(axis=0)
            found[start : start + CHUNK] = np.where(shown, BOUND * sigma, 0.0)
        old, stated = self.derivatives, self.stated_derivatives[:, None]
        found = found.reshape(jacobians[0].shape)
        found = np.where(_differ(old, found), found, np.hypot(old, found) / 2**0.5)
        refuted = found > FAR_TOO_SMALL * stated
        self._note_understated(refuted, stated, found, True)
        self.derivatives = np.where(refuted | ~(stated > 0), found, stated)
        return bool(_differ(old.max(axis=1, initial=0.0), self.derivatives.max(axis=1, initial=0.0)).any())

    def _note_understated(self, refuted: Mask, stated: Array, found: Array, derivative: bool) -> None:
        functions = self._functions
        for i in functions.owners(refuted) if refuted.any() else ():
            block = functions.slices[i]
            self.understated[i, derivative] = (float(np.nanmin(stated[block])), found[block].max())


def _differ(old: Array, new: Array) -> Mask:
    return (new > AGREE * old) | (old > AGREE * new)
