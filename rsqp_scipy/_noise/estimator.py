"""The noise levels in force. Every stage pools its measurements here, and reads them here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask
from .._evaluation.functions import Functions
from . import line_estimate as noise
from .failed_evaluations import failed_nodes
from .jumps import has_jumps
from .line_estimate import SIGMAS_PER_LEVEL

FAR_TOO_SMALL = 10.0  # a measured level must be this many times the stated one to overrule it
LEVEL_AGREEMENT_FACTOR = (
    5.0  # two estimates of one level, from a few samples each, seldom differ by this factor
)
ROUNDING_LEVEL = 300 * EPS  # noise below this share of a row's magnitude is ordinary rounding
STATED_FREEDOM = 50.0  # the degrees of freedom that a stated level counts for
MAX_MEASURED_DOF = 8.0  # and the most for measured ones, as the level may change along the path
LINE_DOF = 4.0  # what is left of a line's points once its trend is removed
CHUNK = 4096  # entries of a Jacobian that are fitted at a time: a fit takes several copies of its data
MAX_CONSTRAINT_SPAN = 0.5  # in typical sizes, for rows that look flat
WIDEST_START = 6 * noise.DEFAULT_SPAN  # an estimate begins at the span that the last one needed, up to this
ROUGH_SPAN = 1e-6  # or at this one, if the noise is rough: no kink or bend can then add to it
ROUGH_SHARE = 0.03  # noise is rough if this share of its level shows at a tiny spacing
OWN_SHARE = 0.25  # of a positive objective: with more noise, some value nearby would be negative
MAGNITUDE_CAP = 1e4  # a row's remembered magnitude is at most this many times its values on the line
LEAST_DERIVATIVE_NOISE = 1e-9  # as a share of the entry: less is ignored

Screen = Callable[[Array, Array], Array]  # from points and F there, F with NaN for the runs that have failed


class NoiseDeviation(NamedTuple):
    """Each row's standard deviation, and the degrees of freedom behind it."""

    sigma: Array
    dof: Array


class _Doubt(NamedTuple):
    """A line of this span, on which a row had these values, and the levels that were found there."""

    line: noise.Line
    span: float
    row: int
    values: Array
    found: Array


class NoiseEstimator:
    """The noise of each row of F and of each entry of its supplied derivatives.

    `values` and `derivatives` are bounds, the paper's ε: twice the standard deviation. In the stated levels,
    NaN stands for "estimate it".
    """

    def __init__(self, functions: Functions, values: Array, derivatives: Array) -> None:
        self._functions = functions
        self.stated_value_levels, self.stated_derivative_levels = values, derivatives
        self.uses_stated_level: Mask = values > 0  # until a measurement refutes the level
        self.magnitude = np.zeros(
            functions.n_outputs
        )  # the largest seen, as terms that large may cancel later
        self.derivative_levels = np.fmax(derivatives, 0.0)[:, None]  # (rows, 1), or (rows, n) once measured
        self.is_stochastic = np.zeros(
            functions.n_outputs, dtype=bool
        )  # the rows whose noise shows at any spacing
        self._real = np.zeros(
            functions.n_outputs
        )  # the levels that have shown their jumps, if smooth up close
        self._doubtful: list[_Doubt] = []  # until then, where they showed
        self.is_rounding = False  # whether the noise is the rounding of the output
        self.understated_noise: dict[
            tuple[int, bool], tuple[float, float]
        ] = {}  # (adapter, is its derivative)
        self.last_span = self._span = (
            noise.DEFAULT_SPAN
        )  # what the last line needed, and where the next begins
        self._set(np.fmax(values, 0.0) / SIGMAS_PER_LEVEL, STATED_FREEDOM * self.uses_stated_level)

    def _set(self, sigma: Array, freedom: Array) -> None:
        self.deviation, self.value_levels = NoiseDeviation(sigma, freedom), SIGMAS_PER_LEVEL * sigma
        self.is_noisy = (
            self.value_levels > ROUNDING_LEVEL * self.magnitude
        ) | self.uses_stated_level  # by more than rounding

    def pool(self, found: Array, freedom: float, rows: Mask) -> None:
        """Pool standard deviations with earlier ones that agree. A stated level stands unless refuted."""
        sigma, weight = self.deviation
        bound = np.where(rows, SIGMAS_PER_LEVEL * found, 0.0)
        refuted = (bound > FAR_TOO_SMALL * self.stated_value_levels) & (
            bound > ROUNDING_LEVEL * self.magnitude
        )
        self._note_understated(refuted, self.stated_value_levels, bound, False)
        self.uses_stated_level = self.uses_stated_level & ~refuted
        rows = rows & ~self.uses_stated_level
        kept = np.minimum(weight, freedom / 2) * ~_differ(sigma, found)
        pooled = np.sqrt((kept * sigma**2 + freedom * found**2) / (kept + freedom))
        most = np.minimum(kept + freedom, max(MAX_MEASURED_DOF, freedom))
        self._set(np.where(rows, pooled, sigma), np.where(rows, most, weight))

    def replace(self, sigma: Array) -> None:
        """Take standard deviations that already include all measurements, and are zero for mere rounding."""
        self.magnitude = np.minimum(self.magnitude, np.where(sigma > 0, sigma / ROUNDING_LEVEL, np.inf))
        self._set(
            np.where(self.uses_stated_level, self.deviation.sigma, sigma), self.deviation.dof * (sigma > 0)
        )

    def clear(self) -> None:
        """What was measured has proved to be no noise."""
        self.derivative_levels = np.zeros_like(self.derivative_levels)
        self.understated_noise.clear()
        self.is_stochastic, self._span = np.zeros_like(self.is_stochastic), noise.DEFAULT_SPAN
        self.replace(np.zeros_like(self.value_levels))

    def estimate(
        self,
        line: noise.Line,
        values: Array,
        sample: noise.LineSampler,
        span: float,
        longest: Array,
        wanted: Mask | None = None,
    ) -> noise.LineEstimate:
        """The levels on a line from a point with these values. They are not yet pooled.

        An objective that has never been negative errs by less than its value. If a line shows more, that is
        the error of its far ends, or their misfit, and a shorter line is called for.
        """
        most = np.full(values.size, np.inf)
        if values[0] > 0 and not self.is_stochastic[0] and self._functions.store.objective_never_negative:
            most[0] = OWN_SHARE * values[0]
        estimate = noise.estimate_on_line(sample, values, span, longest, wanted, most)
        self._note_doubt(line, estimate.levels, estimate.lines)
        return estimate

    def _note_doubt(self, line: noise.Line, found: Array, looks: dict[int, tuple[float, Array]]) -> None:
        """Remember a row in which a line has shown far more noise than has proved real, for `are_real`."""
        shares = {
            i: found[i] / (np.nanmax(np.abs(values)) + 1e-300)
            for i, (_, values) in looks.items()
            if found[i] > LEVEL_AGREEMENT_FACTOR * self._real[i] and not self.is_stochastic[i]
        }
        if shares and shares[row := max(shares, key=lambda i: shares[i])] > ROUNDING_LEVEL:
            self._doubtful.append(_Doubt(line, looks[row][0], row, looks[row][1], found))

    @property
    def is_piecewise_smooth(self) -> bool:
        """Whether differences may see through the noise, as they do between the jumps of a mesh."""
        return not (self.is_rounding or self.is_stochastic.any() or self.uses_stated_level.any())

    def confirm_noise(self) -> bool:
        """Whether the levels are those of noise, and not of kinks or fast turns. It may cost a few calls."""
        if not (self.is_piecewise_smooth and self._doubtful):
            return True
        # Test the latest line that accounts for its level in force: rounding must not vouch for a misfit.
        fitting = [
            d for d in self._doubtful if LEVEL_AGREEMENT_FACTOR * d.found[d.row] > self.value_levels[d.row]
        ]
        line, span, row, values, found = (fitting or self._doubtful)[-1]
        functions, known, self._doubtful = self._functions, np.isfinite(values), []

        def sample(nodes: Array) -> Array:
            return functions.values(line.points(span, nodes), functions.all_adapters)[:, row]

        if real := has_jumps(sample, noise.NODES[known], values[known], found[row]):
            self._real = np.fmax(self._real, found)
        return real

    def set_stochastic(self, rough: Mask, rounded: bool = False) -> None:
        self.is_stochastic, self.is_rounding = rough, self.is_rounding or rounded

    def raise_magnitude(self, magnitude: Array) -> None:
        self.magnitude = np.maximum(self.magnitude, magnitude)

    def measure(
        self, line: noise.Line, values: Array, supplied: Sequence[int] = (), screen: Screen | None = None
    ) -> bool:
        """Estimate the levels on a line, and return whether they changed enough to matter."""
        functions = self._functions
        jacobians: list[Array] = []
        nearby = np.abs(values)

        def sample(span: float, nodes: Array, rows: Mask) -> Array:
            table, new = np.empty((nodes.size, functions.n_outputs)), np.ones(nodes.size, dtype=bool)
            if span == noise.DEFAULT_SPAN and nodes is noise.NODES and not supplied:
                for k, known in line.known_outputs.items():
                    table[k], new[k] = known, False
            points, wanted = line.points(span, nodes[new]), () if jacobians else supplied
            owners = functions.adapters_of(rows)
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
        longest = np.minimum(
            line.max_span, np.where(np.arange(functions.n_outputs) == 0, np.inf, MAX_CONSTRAINT_SPAN)
        )
        span = ROUGH_SPAN if self.is_noisy.any() and self.is_stochastic[self.is_noisy].all() else self._span
        found, self.last_span, _ = self.estimate(line, values, sample, span, longest)
        self._span = min(self.last_span, WIDEST_START)
        # The values at a remote start must not make real noise pass for rounding.
        self.magnitude = np.clip(self.magnitude, nearby, MAGNITUDE_CAP * np.where(nearby > 0, nearby, np.inf))
        old, was_noisy = self.value_levels, self.is_noisy
        self.pool(found / SIGMAS_PER_LEVEL, LINE_DOF, ~np.isnan(found))
        shown = line.short_range_noise > ROUGH_SHARE * self.value_levels
        self.is_stochastic = self.is_noisy & (
            shown | (self.is_stochastic & (ROUGH_SHARE * self.value_levels < old))
        )
        changed = _differ(old, self.value_levels)[self.is_noisy | was_noisy].any()
        if supplied:
            changed |= self._measure_derivatives(jacobians)
        return bool(changed)

    def _measure_derivatives(self, jacobians: list[Array]) -> bool:
        finite = np.array([np.isfinite(jacobian).all() for jacobian in jacobians])
        if finite.sum() < noise.N_NODES - 2:
            return False
        entries = [jacobian.ravel() for jacobian, usable in zip(jacobians, finite) if usable]
        found: Array = np.zeros(entries[0].size)
        for start in range(0, found.size, CHUNK):
            table = np.array([entry[start : start + CHUNK] for entry in entries])
            sigma, shown = noise.noise_deviation(noise.NODES[finite], table)
            # An entry that only looks noisy beside its own smooth change is left alone: a narrower line would
            # cost as many derivative calls again.
            shown &= sigma > LEAST_DERIVATIVE_NOISE * np.abs(table).max(axis=0)
            found[start : start + CHUNK] = np.where(shown, SIGMAS_PER_LEVEL * sigma, 0.0)
        old, stated = self.derivative_levels, self.stated_derivative_levels[:, None]
        found = found.reshape(jacobians[0].shape)
        found = np.where(_differ(old, found), found, np.hypot(old, found) / 2**0.5)
        refuted = found > FAR_TOO_SMALL * stated
        self._note_understated(refuted, stated, found, True)
        self.derivative_levels = np.where(refuted | ~(stated > 0), found, stated)
        return bool(
            _differ(old.max(axis=1, initial=0.0), self.derivative_levels.max(axis=1, initial=0.0)).any()
        )

    def _note_understated(self, refuted: Mask, stated: Array, found: Array, derivative: bool) -> None:
        functions = self._functions
        for i in functions.adapters_of(refuted) if refuted.any() else ():
            block = functions.slices[i]
            self.understated_noise[i, derivative] = (float(np.nanmin(stated[block])), found[block].max())


def _differ(old: Array, new: Array) -> Mask:
    return (new > LEVEL_AGREEMENT_FACTOR * old) | (old > LEVEL_AGREEMENT_FACTOR * new)
