"""The current noise levels of a solve. Every stage adds its measurements here, and reads the levels here.

The outputs F(x) are the stacked values that the user's functions return, with the objective first. Each
output has a noise level ε = 2σ, where σ is the standard deviation of its noise. ε serves as the paper's error
bound. A level that the user has stated is used unless a measurement far exceeds it. Other levels are pooled
from measurements, with their degrees of freedom (dof) as weights.

There are three kinds of noise:

- *Stochastic noise* shows at any spacing of the points, however small.
- *Rounded output* has few digits, and so is piecewise constant.
- *Piecewise smooth noise*, as from remeshing or adaptive steps, is smooth between small jumps. On a line,
  kinks and fast oscillations look the same, so `confirm_noise` searches for a jump.

The *span* of a line is its length in units of the variable scales (see `line_estimate`).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array, Mask
from .._evaluation.functions import Functions
from .failed_evaluations import failed_nodes
from .jumps import has_jumps
from .line_estimate import (
    DEFAULT_SPAN,
    MIN_FINITE_NODES,
    NODES,
    SIGMAS_PER_LEVEL,
    SPAN_GROWTH_FACTOR,
    Line,
    LineEstimate,
    LineSampler,
    estimate_on_line,
    noise_deviation,
)

# The thresholds in this module were chosen by trial on the benchmarks.

# A measured level overrules a stated one if it exceeds this multiple of it.
UNDERSTATED_LEVEL_RATIO = 10.0
# Two estimates of the same level, from a few samples each, seldom differ by more than this factor.
LEVEL_AGREEMENT_FACTOR = 5.0
# A level up to this fraction of an output's magnitude is floating-point rounding error, and not noise.
RELATIVE_ROUNDING_LEVEL = 300 * EPS
# After a measurement, an output's magnitude is at most this multiple of its size on the line. Otherwise the
# large values at a remote x0 could make real noise look like rounding error.
MAX_MAGNITUDE_RATIO = 1e4
# An objective that has never been negative has a level of at most this fraction of its value. With more
# noise, some value nearby would be negative.
MAX_RELATIVE_OBJECTIVE_NOISE = 0.25
# Noise is stochastic if more than this fraction of its level shows at a tiny spacing.
STOCHASTIC_LEVEL_FRACTION = 0.03
# In a supplied derivative, a σ up to this fraction of the entry is ignored.
MIN_RELATIVE_DERIVATIVE_NOISE = 1e-9

# The degrees of freedom that a stated level counts for.
STATED_LEVEL_DOF = 50.0
# Pooling raises the degrees of freedom to at most this, because the level may change along the path.
MAX_MEASURED_DOF = 8.0
# The degrees of freedom of an estimate on a line: about nine values less those that the trend takes.
LINE_DOF = 4.0

# The line for a flat constraint output is not lengthened further once it has this span. Far away, the other
# outputs of the same function might fail.
MAX_CONSTRAINT_SPAN = 0.5
# A measurement starts with the longest span that the previous one needed, up to this.
MAX_STARTING_SPAN = SPAN_GROWTH_FACTOR * DEFAULT_SPAN
# If all the noise is stochastic it starts with this span, over which kinks and curvature add nothing.
STOCHASTIC_NOISE_SPAN = 1e-6

# The noise of so many Jacobian entries is estimated at a time, to limit the memory for temporary arrays.
JACOBIAN_ENTRIES_PER_BATCH = 4096

# Takes points and the outputs there, one row for each, and returns the outputs with NaN for sentinel values.
SentinelFilter = Callable[[Array, Array], Array]


class NoiseDeviation(NamedTuple):
    """An estimate of the noise in each output."""

    sigma: Array  # the standard deviation
    dof: Array  # the degrees of freedom of that estimate, and zero if there is none


class _UnconfirmedNoise(NamedTuple):
    """A line on which an output looked noisy, and on which it has not yet been tested for jumps."""

    line: Line
    span: float
    output: int  # the index of that output
    values: Array  # its values at NODES
    levels: Array  # the levels of all outputs in the same estimate


class NoiseEstimator:
    """The noise levels of the outputs, and of the entries of their supplied derivatives.

    Vectors have one entry for each output. In the stated levels, NaN means that the user has stated none.
    """

    def __init__(
        self, functions: Functions, stated_value_levels: Array, stated_derivative_levels: Array
    ) -> None:
        n_outputs = functions.n_outputs
        self._functions = functions
        self.stated_value_levels = stated_value_levels
        self.stated_derivative_levels = stated_derivative_levels
        self.uses_stated_level: Mask = stated_value_levels > 0  # until a measurement overrules the level
        # The overruled levels, as (adapter index, whether for its derivative): (stated, measured).
        self.understated_noise: dict[tuple[int, bool], tuple[float, float]] = {}
        # The size to which an output's rounding error is proportional. Large earlier values count, since a
        # small value may be a sum of large terms that cancel.
        self.magnitude = np.zeros(n_outputs)
        # The levels of the supplied derivatives: shape (n_outputs, 1), and (n_outputs, n) once measured.
        self.derivative_levels = np.fmax(stated_derivative_levels, 0.0)[:, None]

        self.is_stochastic = np.zeros(n_outputs, dtype=bool)  # the outputs with stochastic noise
        self.has_rounded_output = False  # whether rounded output has been detected
        self._confirmed_levels = np.zeros(n_outputs)  # the largest levels from lines that had jumps
        self._unconfirmed: list[_UnconfirmedNoise] = []  # the lines that `confirm_noise` may test

        self.last_span = DEFAULT_SPAN  # the longest span that the latest call of `measure` needed
        self._starting_span = DEFAULT_SPAN  # for its next call

        self.deviation: NoiseDeviation
        self.value_levels: Array  # ε = 2σ
        self.is_noisy: Mask  # the outputs whose level is stated, or is above rounding error
        stated_sigma = np.fmax(stated_value_levels, 0.0) / SIGMAS_PER_LEVEL
        self._set_deviation(stated_sigma, np.where(self.uses_stated_level, STATED_LEVEL_DOF, 0.0))

    def _set_deviation(self, sigma: Array, dof: Array) -> None:
        """Set `deviation`, and the two fields that follow from it."""
        self.deviation = NoiseDeviation(sigma=sigma, dof=dof)
        self.value_levels = SIGMAS_PER_LEVEL * sigma
        self.is_noisy = (
            self.value_levels > RELATIVE_ROUNDING_LEVEL * self.magnitude
        ) | self.uses_stated_level

    def pool(self, sigma: Array, dof: float, measured: Mask) -> None:
        """Add a measurement of σ with `dof` degrees of freedom, for the outputs in the mask `measured`.

        The new estimate is σ² = (w·σ_old² + dof·sigma²)/(w + dof), with the weight w = min(dof_old, dof/2).
        If the two estimates disagree, the level has changed, and w = 0. A stated level stays as it is, unless
        the measurement overrules it.
        """
        levels = np.where(measured, SIGMAS_PER_LEVEL * sigma, 0.0)
        is_understated = levels > UNDERSTATED_LEVEL_RATIO * self.stated_value_levels
        is_understated &= levels > RELATIVE_ROUNDING_LEVEL * self.magnitude
        self._record_understated(is_understated, self.stated_value_levels, levels, of_derivative=False)
        self.uses_stated_level = self.uses_stated_level & ~is_understated

        old = self.deviation
        old_weight = np.minimum(old.dof, dof / 2) * ~_disagree(old.sigma, sigma)
        pooled_sigma = np.sqrt((old_weight * old.sigma**2 + dof * sigma**2) / (old_weight + dof))
        pooled_dof = np.minimum(old_weight + dof, max(MAX_MEASURED_DOF, dof))
        updated = measured & ~self.uses_stated_level
        self._set_deviation(
            np.where(updated, pooled_sigma, old.sigma), np.where(updated, pooled_dof, old.dof)
        )

    def set_sigma(self, sigma: Array) -> None:
        """Set σ without pooling, except where a stated level is in use. Zero stands for no noise.

        The magnitudes are lowered as needed, so that every positive σ counts as more than rounding error.
        """
        has_noise = sigma > 0
        self.magnitude = np.minimum(
            self.magnitude, np.where(has_noise, sigma / RELATIVE_ROUNDING_LEVEL, np.inf)
        )
        old = self.deviation
        self._set_deviation(np.where(self.uses_stated_level, old.sigma, sigma), old.dof * has_noise)

    def clear(self) -> None:
        """Discard the measured levels, because what was measured has turned out not to be noise."""
        self.derivative_levels = np.zeros_like(self.derivative_levels)
        self.understated_noise.clear()
        self.is_stochastic = np.zeros_like(self.is_stochastic)
        self._starting_span = DEFAULT_SPAN
        self.set_sigma(np.zeros_like(self.value_levels))

    def set_stochastic(self, is_stochastic: Mask, rounded: bool = False) -> None:
        """Set which outputs have stochastic noise. With `rounded`, also record that output is rounded."""
        self.is_stochastic = is_stochastic
        if rounded:
            self.has_rounded_output = True

    def raise_magnitude(self, magnitude: Array) -> None:
        """Record that the outputs, or the terms that they sum, have been as large as this."""
        self.magnitude = np.maximum(self.magnitude, magnitude)

    @property
    def is_piecewise_smooth(self) -> bool:
        """Whether the noise, if any, may be smooth between jumps, so that short differences are accurate."""
        return not (self.has_rounded_output or self.is_stochastic.any() or self.uses_stated_level.any())

    def estimate(
        self,
        line: Line,
        outputs_at_x: Array,
        sample: LineSampler,
        span: float,
        max_span: Array,
        wanted: Mask | None = None,
    ) -> LineEstimate:
        """Call `estimate_on_line` with these arguments, and keep the line for `confirm_noise`.

        The result is not pooled. If the objective has never been negative, its noise at x must be well below
        its value. A higher estimate comes from the far end of the line or from a poor polynomial fit, so the
        line is shortened.
        """
        max_plausible_level = np.full(outputs_at_x.size, np.inf)
        f = outputs_at_x[0]
        if f > 0 and not self.is_stochastic[0] and self._functions.store.objective_never_negative:
            max_plausible_level[0] = MAX_RELATIVE_OBJECTIVE_NOISE * f
        estimate = estimate_on_line(sample, outputs_at_x, span, max_span, wanted, max_plausible_level)
        self._record_unconfirmed(line, estimate)
        return estimate

    def _record_unconfirmed(self, line: Line, estimate: LineEstimate) -> None:
        """Keep the line for `confirm_noise` if some output shows far more noise than has been confirmed.

        Stochastic outputs need no confirmation. Of the others, the one with the largest level relative to its
        values is recorded, unless that level is only rounding error.
        """
        levels = estimate.levels
        is_unconfirmed = (levels > LEVEL_AGREEMENT_FACTOR * self._confirmed_levels) & ~self.is_stochastic
        relative_levels = {
            i: levels[i] / (np.nanmax(np.abs(on_line.values)) + TINY)
            for i, on_line in estimate.lines.items()
            if is_unconfirmed[i]
        }
        if not relative_levels:
            return
        output = max(relative_levels, key=lambda i: relative_levels[i])
        if relative_levels[output] > RELATIVE_ROUNDING_LEVEL:
            on_line = estimate.lines[output]
            self._unconfirmed.append(
                _UnconfirmedNoise(
                    line=line, span=on_line.span, output=output, values=on_line.values, levels=levels
                )
            )

    def confirm_noise(self) -> bool:
        """Whether the levels come from noise, and not from kinks or fast oscillations.

        Only piecewise smooth noise needs the test. One of the lines recorded since the last test is searched
        for a jump, which costs a few evaluations. If there is no such line, the result is true.
        """
        if not self.is_piecewise_smooth or not self._unconfirmed:
            return True
        # Prefer the latest line whose level accounts for the current one. On a line with a far lower level,
        # the jumps of rounding error could confirm a current level that is in fact due to a kink.
        relevant = [
            record
            for record in self._unconfirmed
            if LEVEL_AGREEMENT_FACTOR * record.levels[record.output] > self.value_levels[record.output]
        ]
        tested = relevant[-1] if relevant else self._unconfirmed[-1]
        self._unconfirmed = []

        def sample(nodes: Array) -> Array:
            points = tested.line.points(tested.span, nodes)
            return self._functions.values(points, self._functions.all_adapters)[:, tested.output]

        finite = np.isfinite(tested.values)
        found_jump = has_jumps(sample, NODES[finite], tested.values[finite], tested.levels[tested.output])
        if found_jump:
            self._confirmed_levels = np.fmax(self._confirmed_levels, tested.levels)
        return found_jump

    def measure(
        self,
        line: Line,
        outputs_at_x: Array,
        supplied_adapters: Sequence[int] = (),
        mask_sentinels: SentinelFilter | None = None,
    ) -> bool:
        """Estimate the levels on a line from x, and pool them with the current ones.

        The noise in the derivatives of `supplied_adapters`, which are indices of the user's functions, is
        measured too. Return whether some level has changed by more than LEVEL_AGREEMENT_FACTOR. Outputs
        that are noisy neither before nor after do not count.
        """
        sampler = _ScreenedSampler(self._functions, line, outputs_at_x, supplied_adapters, mask_sentinels)
        is_objective = np.arange(self._functions.n_outputs) == 0
        max_span = np.minimum(line.max_span, np.where(is_objective, np.inf, MAX_CONSTRAINT_SPAN))
        all_noise_is_stochastic = self.is_noisy.any() and self.is_stochastic[self.is_noisy].all()
        span = STOCHASTIC_NOISE_SPAN if all_noise_is_stochastic else self._starting_span
        estimate = self.estimate(line, outputs_at_x, sampler.sample, span, max_span)
        self.last_span = estimate.span
        self._starting_span = min(estimate.span, MAX_STARTING_SPAN)

        local = sampler.magnitude
        max_magnitude = MAX_MAGNITUDE_RATIO * np.where(local > 0, local, np.inf)
        self.magnitude = np.clip(self.magnitude, local, max_magnitude)

        old_levels = self.value_levels
        was_noisy = self.is_noisy
        self.pool(estimate.levels / SIGMAS_PER_LEVEL, LINE_DOF, ~np.isnan(estimate.levels))
        # Noise stays stochastic unless its level has risen so far that the old level is a negligible part.
        threshold = STOCHASTIC_LEVEL_FRACTION * self.value_levels
        shows_at_tiny_spacing = line.short_range_noise > threshold
        stays_stochastic = self.is_stochastic & (old_levels > threshold)
        self.is_stochastic = self.is_noisy & (shows_at_tiny_spacing | stays_stochastic)

        values_changed = bool(_disagree(old_levels, self.value_levels)[self.is_noisy | was_noisy].any())
        if not supplied_adapters:
            return values_changed
        derivatives_changed = self._update_derivative_levels(sampler.jacobians)
        return values_changed or derivatives_changed

    def _update_derivative_levels(self, jacobians: list[Array]) -> bool:
        """Pool the noise of the supplied Jacobians at NODES with the current levels, entry by entry.

        Levels that agree are pooled by their root mean square, and otherwise the new one is taken. Return
        whether the largest level of some output has changed by more than LEVEL_AGREEMENT_FACTOR.
        """
        measured = _jacobian_noise_levels(jacobians)
        if measured is None:
            return False
        old = self.derivative_levels
        pooled = np.where(_disagree(old, measured), measured, np.hypot(old, measured) / 2**0.5)
        stated = self.stated_derivative_levels[:, None]
        is_understated = pooled > UNDERSTATED_LEVEL_RATIO * stated
        self._record_understated(is_understated, stated, pooled, of_derivative=True)
        self.derivative_levels = np.where((stated > 0) & ~is_understated, stated, pooled)
        old_max = old.max(axis=1, initial=0.0)
        new_max = self.derivative_levels.max(axis=1, initial=0.0)
        return bool(_disagree(old_max, new_max).any())

    def _record_understated(
        self, is_understated: Mask, stated: Array, measured: Array, of_derivative: bool
    ) -> None:
        """For each adapter with an understated level, keep its smallest stated and largest measured level."""
        if not is_understated.any():
            return
        for i in self._functions.adapters_of(is_understated):
            block = self._functions.slices[i]
            self.understated_noise[i, of_derivative] = float(np.nanmin(stated[block])), measured[block].max()


class _ScreenedSampler:
    """The evaluations on a line for `NoiseEstimator.measure`, with the failed ones replaced by NaN."""

    def __init__(
        self,
        functions: Functions,
        line: Line,
        outputs_at_x: Array,
        supplied_adapters: Sequence[int],
        mask_sentinels: SentinelFilter | None,
    ) -> None:
        self._functions = functions
        self._line = line
        self._supplied_adapters = supplied_adapters
        self._mask_sentinels = mask_sentinels
        # The supplied Jacobians of F at the nodes of the first line. Later lines do not evaluate them.
        self.jacobians: list[Array] = []
        # For each output, the largest of |F(x)| and the medians of |F| on the lines so far.
        self.magnitude = np.abs(outputs_at_x)

    def sample(self, span: float, nodes: Array, wanted: Mask) -> Array:
        """A `LineSampler`. It calls the functions that have a wanted output."""
        functions = self._functions
        line = self._line
        outputs = np.empty((nodes.size, functions.n_outputs))
        is_new = np.ones(nodes.size, dtype=bool)
        # Known outputs come without derivatives, so they are of no use if derivatives are measured.
        if span == DEFAULT_SPAN and np.array_equal(nodes, NODES) and not self._supplied_adapters:
            for k, known in line.known_outputs.items():
                outputs[k] = known
                is_new[k] = False

        points = line.points(span, nodes[is_new])
        adapters = functions.adapters_of(wanted)
        adapters_to_differentiate = () if self.jacobians else self._supplied_adapters
        new_outputs, jacobians = functions.sample(points, adapters, adapters_to_differentiate)
        if self._mask_sentinels is not None:
            new_outputs = self._mask_sentinels(points, new_outputs)
        outputs[is_new] = new_outputs
        self.jacobians.extend(jacobians)

        def sample_replicates(replicate_nodes: Array) -> Array:
            return functions.values(line.points(span, replicate_nodes), adapters)

        failed = failed_nodes(nodes, np.where(wanted, outputs, 0.0), sample_replicates)
        for k in failed:
            functions.discard(line.points(span, nodes[[k]]))
        outputs[failed] = np.nan
        self.magnitude = np.fmax(self.magnitude, np.median(np.abs(outputs), axis=0))
        return outputs


def _jacobian_noise_levels(jacobians: list[Array]) -> Array | None:
    """The noise level of each entry, from the Jacobians at NODES. None if too few of them are finite.

    An entry whose smooth variation hides its noise gets the level zero. A shorter line could resolve that
    noise, but would cost as many derivative calls again.
    """
    finite = np.array([np.isfinite(jacobian).all() for jacobian in jacobians])
    if finite.sum() < MIN_FINITE_NODES:
        return None
    flattened = [jacobian.ravel() for jacobian, is_finite in zip(jacobians, finite) if is_finite]
    levels = np.zeros(flattened[0].size)
    for start in range(0, levels.size, JACOBIAN_ENTRIES_PER_BATCH):
        batch = slice(start, start + JACOBIAN_ENTRIES_PER_BATCH)
        values = np.array([entries[batch] for entries in flattened])
        sigma, is_resolved = noise_deviation(NODES[finite], values)
        is_significant = sigma > MIN_RELATIVE_DERIVATIVE_NOISE * np.abs(values).max(axis=0)
        levels[batch] = np.where(is_resolved & is_significant, SIGMAS_PER_LEVEL * sigma, 0.0)
    return levels.reshape(jacobians[0].shape)


def _disagree(old: Array, new: Array) -> Mask:
    """Where two estimates of a level differ by more than sampling error explains."""
    return (new > LEVEL_AGREEMENT_FACTOR * old) | (old > LEVEL_AGREEMENT_FACTOR * new)
