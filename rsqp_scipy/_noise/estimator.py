"""The measurements that replace the noise estimate of a solve by a better one.

The outputs F(x) are the stacked values that the user's functions return, with the objective first. Their
noise levels ε = 2σ are measured on a line. There, kinks and fast smooth variation look like noise, so each
such line is kept until `classify_levels` has tested it (see `classify`).

The *span* of a line is its length in units of the variable scales (see `line_estimate`).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, Mask
from .._evaluation.functions import Functions
from .classify import Behaviour, classify_line
from .estimate import LEVEL_AGREEMENT_FACTOR, RELATIVE_ROUNDING_LEVEL, NoiseEstimate, levels_disagree
from .failed_evaluations import failed_nodes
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

# After so many outputs have proved to have no noise, the levels that are still unconfirmed are dropped too.
# They will be found again if they matter.
MAX_REFUTED_OUTPUTS = 2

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


class Focus(NamedTuple):
    """What a caller who has replicates and a regression still needs from a line: the other kinds of noise.

    The outputs with stochastic noise are then not measured.
    """

    may_lengthen: Mask  # the outputs that are worth a longer line if they are flat
    min_sigma: Array  # a lower limit on each measured σ, since a line may cross no jump of the noise


class _UnconfirmedNoise(NamedTuple):
    """A line on which some outputs looked noisy, and which has not been classified for them yet."""

    line: Line
    span: float
    values: Array  # of all outputs at NODES. They are NaN for the other outputs
    levels: Array  # of all outputs, as estimated on this line. They are NaN for the others


class NoiseEstimator:
    """Holds the `current` estimate, and the lines that still await their classification.

    Vectors have one entry for each output. In the stated levels, NaN means that the user has stated none.
    """

    def __init__(
        self, functions: Functions, stated_value_levels: Array, stated_derivative_levels: Array
    ) -> None:
        self._functions = functions
        self.stated_value_levels = stated_value_levels
        self.stated_derivative_levels = stated_derivative_levels
        self.current = NoiseEstimate.from_stated_levels(stated_value_levels, stated_derivative_levels)
        # The overruled levels, as (adapter index, whether for its derivative): (stated, measured).
        self.understated_noise: dict[tuple[int, bool], tuple[float, float]] = {}
        self._unconfirmed: list[_UnconfirmedNoise] = []  # the lines that `classify_levels` may test
        self._oscillation_is_noise = True  # until `resolve_oscillations`
        self.last_span = DEFAULT_SPAN  # the longest span that the latest call of `measure` needed
        self._starting_span = DEFAULT_SPAN  # for its next call

    def pool(self, sigma: Array, dof: float, measured: Mask) -> None:
        """Add a measurement of σ, for the outputs in the mask. It overrules a far lower stated level."""
        current = self.current
        levels = np.where(measured, SIGMAS_PER_LEVEL * sigma, 0.0)
        is_understated = levels > UNDERSTATED_LEVEL_RATIO * self.stated_value_levels
        is_understated &= levels > RELATIVE_ROUNDING_LEVEL * current.magnitude
        self._record_understated(is_understated, self.stated_value_levels, levels, of_derivative=False)
        current = replace(current, uses_stated_level=current.uses_stated_level & ~is_understated)
        self.current = current.pooled(sigma, dof, measured)

    def set_sigma(self, sigma: Array) -> None:
        """Set σ without pooling. Zero stands for no noise."""
        self.current = self.current.with_sigma(sigma)

    def clear(self, outputs: Mask | None = None) -> None:
        """Discard the measured levels of these outputs, or of all, which have turned out not to be noise."""
        if outputs is None:
            outputs = np.ones(self._functions.n_outputs, dtype=bool)
        for adapter in self._functions.adapters_of(outputs):
            self.understated_noise.pop((adapter, False), None)
            self.understated_noise.pop((adapter, True), None)
        self._starting_span = DEFAULT_SPAN
        self.current = self.current.without(outputs)

    def set_stochastic(self, is_stochastic: Mask, rounded: bool = False) -> None:
        """Set which outputs have stochastic noise. With `rounded`, also record that output is rounded."""
        has_rounded_output = self.current.has_rounded_output or rounded
        self.current = replace(
            self.current, is_stochastic=is_stochastic, has_rounded_output=has_rounded_output
        )

    def raise_magnitude(self, magnitude: Array) -> None:
        """Record that the outputs, or the terms that they sum, have been as large as this."""
        self.current = replace(self.current, magnitude=np.maximum(self.current.magnitude, magnitude))

    def _levels_on_line(
        self,
        line: Line,
        outputs_at_x: Array,
        sample: LineSampler,
        span: float,
        max_span: Array,
        wanted: Mask | None,
    ) -> LineEstimate:
        """Call `estimate_on_line` with these arguments, and keep the line for `classify_levels`.

        The result is not pooled. If the objective has never been negative, its noise at x must be well below
        its value. A higher estimate comes from the far end of the line or from a poor polynomial fit, so the
        line is shortened.
        """
        max_plausible_level = np.full(outputs_at_x.size, np.inf)
        f = outputs_at_x[0]
        if f > 0 and not self.current.is_stochastic[0] and self._functions.store.objective_never_negative:
            max_plausible_level[0] = MAX_RELATIVE_OBJECTIVE_NOISE * f
        estimate = estimate_on_line(sample, outputs_at_x, span, max_span, wanted, max_plausible_level)
        self._record_unconfirmed(line, estimate)
        return estimate

    def _record_unconfirmed(self, line: Line, estimate: LineEstimate) -> None:
        """Keep the line for the outputs that show far more noise than rounding or than was confirmed."""
        values = np.full((NODES.size, estimate.levels.size), np.nan)
        spans = np.full(estimate.levels.size, np.nan)
        for i, on_line in estimate.lines.items():
            values[:, i] = on_line.values
            spans[i] = on_line.span
        is_unconfirmed = estimate.levels > LEVEL_AGREEMENT_FACTOR * self.current.classified_levels
        is_unconfirmed &= estimate.levels > RELATIVE_ROUNDING_LEVEL * np.fmax.reduce(np.abs(values))
        for span in np.unique(spans[is_unconfirmed]):
            outputs = is_unconfirmed & (spans == span)
            levels = np.where(outputs, estimate.levels, np.nan)
            self._unconfirmed.append(_UnconfirmedNoise(line, span, np.where(outputs, values, np.nan), levels))

    def drop_lines(self, is_forbidden: Callable[[Array], bool]) -> bool:
        """Forget the unclassified lines with a forbidden point. True if one of them was needed."""
        kept = [
            record
            for record in self._unconfirmed
            if not any(is_forbidden(x) for x in record.line.points(record.span, NODES[[0, -1]]))
        ]
        has_dropped = len(kept) < len(self._unconfirmed)
        self._unconfirmed = kept
        return has_dropped and bool(self._needs_classification.any())

    @property
    def _needs_classification(self) -> Mask:
        return ~(
            self.current.is_stochastic | self.current.uses_stated_level | self.current.has_rounded_output
        )

    def classify_levels(self, matters: Mask | None = None) -> Mask:
        """Classify the outputs with recorded lines. Return those that prove to have no noise, and clear them.

        The objective comes first, and then the constraints by their level relative to their values. Once some
        noise is confirmed, only the outputs in `matters` are worth further evaluations, and by default none.
        The others stay unconfirmed, and so do all if the short steps of the classifier are not possible.
        """
        pending = self._needs_classification & self._has_record & self.current.is_noisy
        pending &= self._functions.evaluator.takes_short_steps
        is_refuted = np.zeros(pending.size, dtype=bool)
        has_confirmed = False
        relative_levels = self.current.value_levels / (self.current.magnitude + TINY)
        for lead in np.append(0, 1 + np.argsort(-relative_levels[1:])):
            if not pending[lead] or (has_confirmed and (matters is None or not matters[lead])):
                continue
            if is_refuted.sum() >= MAX_REFUTED_OUTPUTS:
                is_refuted |= pending
                break
            confirmed = self._classify(lead, pending)
            has_confirmed |= bool(confirmed.any())
            is_refuted[lead] = not confirmed[lead]
            pending &= ~(confirmed | is_refuted)
        self._keep_records_of(pending & ~is_refuted)
        if is_refuted.any():
            self.clear(is_refuted)
        return is_refuted

    @property
    def _has_record(self) -> Mask:
        has_record = np.zeros(self._functions.n_outputs, dtype=bool)
        for record in self._unconfirmed:
            has_record |= ~np.isnan(record.levels)
        return has_record

    def _keep_records_of(self, outputs: Mask) -> None:
        records = [
            record._replace(levels=np.where(outputs, record.levels, np.nan)) for record in self._unconfirmed
        ]
        self._unconfirmed = [record for record in records if not np.isnan(record.levels).all()]

    def _classify(self, lead: int, pending: Mask) -> Mask:
        """Classify one line of this output. Return the pending outputs whose noise that line confirms."""
        # A line counts for an output only if its level accounts for the current one. On a line with a far
        # lower level, the jumps of rounding error could confirm a level that is in fact due to a kink.
        min_levels = self.current.value_levels / LEVEL_AGREEMENT_FACTOR
        records = [record for record in self._unconfirmed if not np.isnan(record.levels[lead])]
        relevant = [record for record in records if record.levels[lead] > min_levels[lead]]
        tested = relevant[-1] if relevant else records[-1]

        def sample(nodes: Array) -> Array:
            return self._functions.values(
                tested.line.points(tested.span, nodes), self._functions.all_adapters
            )

        finite = np.isfinite(tested.values[:, lead])
        behaviour, shows_same = classify_line(
            sample, NODES[finite], tested.values[finite], tested.levels, lead
        )
        outputs = shows_same & pending & (tested.levels > min_levels)
        outputs[lead] = True
        if behaviour is Behaviour.KINK:
            self.current = replace(self.current, has_kink=self.current.has_kink | outputs)
        if not behaviour.is_noise or (behaviour is Behaviour.OSCILLATION and not self._oscillation_is_noise):
            return np.zeros_like(outputs)
        self.current = self.current.classified(outputs, behaviour, tested.levels)
        return outputs

    def resolve_oscillations(self) -> None:
        """From now on, treat smooth oscillations as part of the functions, and not as noise."""
        self._oscillation_is_noise = False
        if self.current.is_oscillation.any():
            self.clear(self.current.is_oscillation)

    def measure(
        self,
        line: Line,
        outputs_at_x: Array,
        supplied_adapters: Sequence[int] = (),
        mask_sentinels: SentinelFilter | None = None,
        focus: Focus | None = None,
    ) -> bool:
        """Estimate the levels on a line from x, and pool them with the current ones.

        The noise in the derivatives of `supplied_adapters`, which are indices of the user's functions, is
        measured too. Return whether some level has changed by more than LEVEL_AGREEMENT_FACTOR. Outputs
        that are noisy neither before nor after do not count. With a `focus`, all functions are called at
        every point, so that the points can serve as samples.
        """
        sampler = _ScreenedSampler(
            self._functions,
            line,
            outputs_at_x,
            supplied_adapters,
            mask_sentinels,
            calls_all=focus is not None,
        )
        is_objective = np.arange(self._functions.n_outputs) == 0
        max_span = np.minimum(line.max_span, np.where(is_objective, np.inf, MAX_CONSTRAINT_SPAN))
        is_noisy = self.current.is_noisy
        all_noise_is_stochastic = is_noisy.any() and self.current.is_stochastic[is_noisy].all()
        span = STOCHASTIC_NOISE_SPAN if all_noise_is_stochastic else self._starting_span
        wanted = None
        min_sigma: Array | float = 0.0
        if focus is not None:
            wanted = ~self.current.is_stochastic
            span = DEFAULT_SPAN
            max_span = np.where(focus.may_lengthen, min(line.max_span, MAX_CONSTRAINT_SPAN), 0.0)
            min_sigma = focus.min_sigma
        estimate = self._levels_on_line(line, outputs_at_x, sampler.sample, span, max_span, wanted)
        self.last_span = estimate.span
        self._starting_span = min(estimate.span, MAX_STARTING_SPAN)

        local = sampler.magnitude
        max_magnitude = MAX_MAGNITUDE_RATIO * np.where(local > 0, local, np.inf)
        before = self.current
        magnitude = np.clip(before.magnitude, local, max_magnitude)
        self.current = replace(before, magnitude=magnitude, has_kink=np.zeros_like(before.has_kink))
        self.pool(
            np.maximum(estimate.levels / SIGMAS_PER_LEVEL, min_sigma), LINE_DOF, ~np.isnan(estimate.levels)
        )
        after = self.current
        # Noise stays stochastic unless its level has risen so far that the old level is a negligible part.
        threshold = STOCHASTIC_LEVEL_FRACTION * after.value_levels
        shows_at_tiny_spacing = line.short_range_noise > threshold
        stays_stochastic = before.is_stochastic & (before.value_levels > threshold)
        self.set_stochastic(after.is_noisy & (shows_at_tiny_spacing | stays_stochastic))

        has_changed = levels_disagree(before.value_levels, after.value_levels)
        values_changed = bool(has_changed[before.is_noisy | after.is_noisy].any())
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
        old = self.current.derivative_levels
        pooled = np.where(levels_disagree(old, measured), measured, np.hypot(old, measured) / 2**0.5)
        stated = self.stated_derivative_levels[:, None]
        is_understated = pooled > UNDERSTATED_LEVEL_RATIO * stated
        self._record_understated(is_understated, stated, pooled, of_derivative=True)
        new = np.where((stated > 0) & ~is_understated, stated, pooled)
        self.current = replace(self.current, derivative_levels=new)
        old_max = old.max(axis=1, initial=0.0)
        new_max = new.max(axis=1, initial=0.0)
        return bool(levels_disagree(old_max, new_max).any())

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
        calls_all: bool,
    ) -> None:
        self._calls_all = calls_all
        self._functions = functions
        self._line = line
        self._supplied_adapters = supplied_adapters
        self._mask_sentinels = mask_sentinels
        # The supplied Jacobians of F at the nodes of the first line. Later lines do not evaluate them.
        self.jacobians: list[Array] = []
        # For each output, the largest of |F(x)| and the medians of |F| on the lines so far.
        self.magnitude = np.abs(outputs_at_x)

    def sample(self, span: float, nodes: Array, wanted: Mask) -> Array:
        """A `LineSampler`. It calls the functions that have a wanted output, or all."""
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
        adapters = functions.all_adapters if self._calls_all else functions.adapters_of(wanted)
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
