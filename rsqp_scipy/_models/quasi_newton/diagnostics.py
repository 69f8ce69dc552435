"""When Algorithm 1 tests the noise levels, the supplied derivatives and the variable scales.

There are two kinds of test, both on a random line through the iterate. A *probe* compares the Jacobian with
the values at a few points. An *estimate* measures the noise level from more points, and checks the supplied
derivatives. A smooth problem pays for at most a probe at the start and one at the end.
"""

import numpy as np

from ..._arrays import all_true, max_or_zero
from ..._evaluation.functions import NotFinite
from ..._noise.failed_evaluations import output_magnitude
from ..._noise.line_estimate import Line
from ..._oracle.derivative_check import wrong_derivatives
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.differences import SQRT_EPS
from ..._oracle.noise_detection import detect_noise_at_start, detect_noise_onset
from ..._oracle.noisy_problem import NoisyProblem
from ..._oracle.probes import (
    crossed_kink_or_jump,
    prefetch_probe,
    probe_smoothness,
    step_confirms_derivatives,
)
from ..._oracle.scale_calibration import shrink_by_curvature, undo_enlargement
from ..._problem.points import Iterate, Point

# The values of these constants were chosen by trial on the benchmarks.

# The result of a probe or an estimate is taken to hold within this scaled distance, in the ∞-norm.
NOISE_ESTIMATE_RADIUS = 0.05
# An estimate also needs f to have changed by at most |f| plus this many noise levels.
ESTIMATE_CHANGE_NOISE_LEVELS = 10
# With conjugate differences, noise below this fraction of an output's magnitude causes no switch of model.
CONJUGATE_NOISE_FRACTION = 1e-8
# A noise level below this fraction of its output hides no more than the default ftol, even if out of date.
HARMLESS_NOISE_FRACTION = 1e-6
# If this fraction of the evaluations nearby has failed, the cause is taken to be a hidden constraint.
HIDDEN_CONSTRAINT_FAILURE_FRACTION = 0.4
# After this many steps across a kink or a jump, the noise is estimated. If there is none, the bundle method
# takes over.
NONSMOOTH_STEPS_TO_SWITCH = 2
# After this many steps that seemed to cross a kink or a jump but proved smooth, no more steps are tested.
MAX_FALSE_NONSMOOTH_STEPS = 3
# Up to this many variables, a kink or jump of a constraint goes to the surrogate model. With more, the bundle
# method is faster.
MAX_NONSMOOTH_SURROGATE_VARIABLES = 12
# If a variable scale grows by more than this factor, its difference step was far too short.
SCALE_GROWTH_FOR_NEW_DIFFERENCES = 30


class Diagnostics:
    """Schedules the tests of one stage, and passes their results to the derivative oracle."""

    def __init__(
        self, problem: NoisyProblem, derivatives: DerivativeOracle, use_surrogate: str | None = None
    ) -> None:
        """`use_surrogate` says when the surrogate model takes over: "always", "noisy" or None (never)."""
        self._problem, self._derivatives, self._use_surrogate = problem, derivatives, use_surrogate
        self._noise_estimator, self._variable_scales = problem.noise_estimator, problem.variable_scales
        self._require_jumps = False  # whether piecewise smooth noise counts only once a jump has been found
        # The steps that seemed to cross a kink or a jump but proved smooth, and those that did cross one.
        self._n_false_nonsmooth_steps = self.n_nonsmooth_steps = 0
        self.first_curvature = 0.0  # of the objective, if the first probe has shown it
        self.surrogate_start: Point | Iterate | None = None  # set when the surrogate model is to take over
        self._estimated_at: Iterate | None = None  # where the noise was last estimated
        self._contradicted_at: Iterate | None = None  # where a probe last disagreed with the Jacobian
        self._confirmed_at: Iterate | None = None  # where a probe or a step last agreed with it

    def first_iterate(self, point: Point | Iterate) -> Iterate | None:
        """The first iterate, after a test for noise. None if the surrogate model is to take over."""
        problem, derivatives, is_x0, line = (
            self._problem,
            self._derivatives,
            point is self._problem.start,
            None,
        )
        if not all_true(np.isfinite(point.outputs)):
            functions = problem.functions
            adapter = functions.adapters[functions.adapters_of(~np.isfinite(point.outputs))[0]]
            raise NotFinite(f"{adapter.name} is NaN or inf at {'x0' if is_x0 else 'x'}")
        point = derivatives.with_supplied_derivatives(
            Point(point.x, point.f, point.c, point.outputs, point.supplied_jacobian)
        )
        self._require_jumps = not is_x0
        if is_x0 and self._may_use_surrogate:
            levels_are_stated = all_true(self._noise_estimator.uses_stated_level[~derivatives.is_supplied])
            if (
                (not levels_are_stated and detect_noise_at_start(problem, derivatives))
                or derivatives.noisy_values
                or self._use_surrogate == "always"
            ):
                self.surrogate_start = point
                return None
            # If the probe is sure to follow the differences at once, their points go into one batch.
            if not (
                derivatives.supplied_adapters or derivatives.noisy or self._variable_scales.may_be_too_small
            ):
                line = prefetch_probe(problem, point.x)
        iterate = derivatives.linearize(point, None)
        if point.x.size and not derivatives.noisy:
            iterate = self._probe_first_iterate(iterate, line)
        elif point.x.size and is_x0:
            iterate = self._estimate_unstated_levels(iterate)
        # A fast oscillation shows from the start. What shows only later is more likely a kink or a narrow
        # valley.
        self._require_jumps |= not derivatives.noisy
        return None if self.surrogate_start else derivatives.with_current_estimates(iterate)

    def reassess(self, iterate: Iterate, thorough: bool) -> bool:
        """Test the noise levels and the supplied derivatives near an iterate. True if anything changed.

        `thorough` is for a stall. An earlier probe nearby is then no reason to skip the test.
        """
        derivatives = self._derivatives
        if (
            self._may_use_surrogate
            and self._problem.failure_detector.failing_adapter_near(
                iterate.x, iterate.x_scale, HIDDEN_CONSTRAINT_FAILURE_FRACTION
            )
            is not None
        ):
            self.surrogate_start = iterate  # the surrogate model can move along a hidden constraint
            return False
        if self._is_near(iterate, self._estimated_at, NOISE_ESTIMATE_RADIUS):
            return False
        if not thorough and self._is_near(iterate, self._confirmed_at, NOISE_ESTIMATE_RADIUS, False):
            return False
        is_harmless = all_true(
            self._noise_estimator.value_levels <= HARMLESS_NOISE_FRACTION * np.abs(iterate.outputs)
        )
        if not thorough and derivatives.noisy_derivatives and is_harmless:
            return False
        line = self._problem.random_line(iterate.x)
        if derivatives.noisy or (thorough and derivatives.differenced_adapters):
            return self._estimate_noise(iterate, line, thorough)
        if not (
            probe := probe_smoothness(self._problem, derivatives, iterate, line, thorough=thorough)
        ).smooth:
            self._contradicted_at = None if probe.agrees else iterate
            return self._estimate_noise(iterate, line)
        self._confirmed_at = iterate
        return False

    def values_contradict_gradient(self, iterate: Iterate) -> bool:
        """Whether a probe nearby disagreed with the Jacobian though there is no noise, as on a kink."""
        return not self._derivatives.noisy and self._is_near(
            iterate, self._contradicted_at, NOISE_ESTIMATE_RADIUS, False
        )

    def inspect_step(self, old: Iterate, new: Iterate, was_shortened: bool) -> None:
        """Look for noise, kinks and jumps in a step. `was_shortened` says that its α was small."""
        derivatives, problem = self._derivatives, self._problem
        if not (derivatives.differenced_adapters or new.noisy) and step_confirms_derivatives(old, new):
            self._confirmed_at = new
        if new.noisy or not derivatives.differenced_adapters:
            return
        if self._may_use_surrogate:
            # A constraint that changes, though its gradient is zero at both ends, is a count or is clipped.
            is_flat = ~(
                old.output_jacobian.any(axis=1) | new.output_jacobian.any(axis=1) | derivatives.is_supplied
            )
            if (is_flat & (np.abs(new.outputs - old.outputs) > SQRT_EPS * np.abs(old.outputs)))[1:].any():
                self.surrogate_start = old if max_or_zero(old.c) < max_or_zero(new.c) else new
            elif detect_noise_onset(problem, derivatives, old, new):
                self.surrogate_start = new
        # Remeshing, a lookup table or a maximum spoils the steps long before a probe would find noise.
        if (
            self.surrogate_start
            or self._n_false_nonsmooth_steps >= MAX_FALSE_NONSMOOTH_STEPS
            or not (suspect := crossed_kink_or_jump(problem, derivatives, old, new, was_shortened))
        ):
            return
        output, is_nonsmooth = suspect  # output 0 is the objective
        self._n_false_nonsmooth_steps, self.n_nonsmooth_steps = (
            self._n_false_nonsmooth_steps + (not is_nonsmooth),
            self.n_nonsmooth_steps + is_nonsmooth,
        )
        if (
            is_nonsmooth
            and output
            and self._may_use_surrogate
            and new.x.size <= MAX_NONSMOOTH_SURROGATE_VARIABLES
        ):
            self.surrogate_start = new  # steps on its linearization would never satisfy that constraint
        elif is_nonsmooth and self.n_nonsmooth_steps == NONSMOOTH_STEPS_TO_SWITCH:
            self._estimate_noise(new, problem.random_line(new.x))

    def _estimate_unstated_levels(self, iterate: Iterate) -> Iterate:
        """The user has stated some noise levels. Estimate the others, and return the updated iterate."""
        derivatives, noise_estimator = self._derivatives, self._noise_estimator
        unstated = np.isnan(noise_estimator.stated_value_levels) | (
            np.isnan(noise_estimator.stated_derivative_levels) & derivatives.is_supplied
        )
        if (
            unstated.any()
            and self._estimate_noise(iterate, self._problem.random_line(iterate.x))
            and not self.surrogate_start
        ):
            iterate = derivatives.differentiate(iterate, None)
        return iterate if self.surrogate_start else self._enlarge_variable_scales(iterate)

    def _probe_first_iterate(self, iterate: Iterate, line: Line | None = None) -> Iterate:
        """Probe for noise, estimate it if the probe fails, and return the updated iterate.

        Variable scales that are far too large make the probe fail too, so smaller ones are tried first.
        """
        problem, derivatives, original, iterate = (
            self._problem,
            self._derivatives,
            iterate,
            self._enlarge_variable_scales(iterate),
        )
        probe = probe_smoothness(
            problem, derivatives, iterate, line := line or problem.random_line(iterate.x)
        )
        if probe.oversized or not probe.agrees:
            saved_scales = self._variable_scales.save()
            if undo_enlargement(problem, original) | (
                probe.oversized and shrink_by_curvature(problem, iterate)
            ):
                rescaled = derivatives.differentiate(iterate, None)
                if (
                    second_probe := probe_smoothness(
                        problem, derivatives, rescaled, problem.random_line(rescaled.x)
                    )
                ).agrees:
                    self.first_curvature = second_probe.curvature
                    return rescaled
                self._variable_scales.restore(saved_scales)  # the scales were not the cause
        self._contradicted_at = None if probe.agrees else iterate
        if probe.smooth:
            self.first_curvature = probe.curvature
        elif self._estimate_noise(iterate, line) and not self.surrogate_start:
            iterate = self._enlarge_variable_scales(derivatives.differentiate(iterate, None))
        return iterate

    def _estimate_noise(self, iterate: Iterate, line: Line, thorough: bool = False) -> bool:
        """Estimate the noise and check the supplied derivatives. True if the iterate needs new derivatives.

        Supplied derivatives that are known to be noisy are called again only if `thorough`.
        """
        derivatives, self._estimated_at = self._derivatives, iterate
        include_derivatives = thorough or not derivatives.noisy_derivatives
        changed = derivatives.measure_noise(iterate, line, self._require_jumps, include_derivatives)
        if derivatives.supplied_adapters and (thorough or not derivatives.noisy_derivatives):
            changed |= derivatives.replace_wrong(wrong_derivatives(self._problem, derivatives, iterate, line))
        # In a narrow valley, cancellation looks like slight noise. Conjugate differences cope with it better
        # than the surrogate model.
        keep_conjugate = derivatives.uses_conjugate and all_true(
            self._noise_estimator.value_levels < CONJUGATE_NOISE_FRACTION * output_magnitude(iterate) + 1e-300
        )
        if self._may_use_surrogate and derivatives.noisy_values and not keep_conjugate:
            self.surrogate_start = iterate
        return changed

    @property
    def _may_use_surrogate(self) -> bool:
        """Whether it is allowed, there are differences for it to replace, and no derivative is noisy."""
        derivatives = self._derivatives
        return (
            bool(
                self._use_surrogate
                and derivatives.differenced_adapters
                and self._variable_scales.initial.size
            )
            and not derivatives.noisy_derivatives
        )

    def _enlarge_variable_scales(self, iterate: Iterate) -> Iterate:
        """Enlarge the scales that are too small, and take new differences if the steps were far too short."""
        derivatives = self._derivatives
        if not self._variable_scales.may_be_too_small:
            return iterate
        abs_jacobian = np.abs(iterate.jacobian)
        if iterate.jacobian_error is not None:
            abs_jacobian = np.maximum(abs_jacobian - iterate.jacobian_error, 0)
        growth = self._variable_scales.enlarge_by_influence(
            np.concatenate(([iterate.f], iterate.c)), abs_jacobian
        )
        if growth > SCALE_GROWTH_FOR_NEW_DIFFERENCES and derivatives.differenced_adapters:
            derivatives.reset_steps()
            return derivatives.differentiate(iterate, None)
        return iterate

    def _is_near(
        self, iterate: Iterate, other: Iterate | None, radius: float, compare_f: bool = True
    ) -> bool:
        """Whether a test at `other` holds here: x is near and, with `compare_f`, f has not about halved."""
        return (
            other is not None
            and all_true(np.abs(iterate.x - other.x) <= radius * iterate.x_scale)
            and (
                not compare_f
                or abs(iterate.f - other.f)
                <= abs(iterate.f) + ESTIMATE_CHANGE_NOISE_LEVELS * self._problem.noise.f
            )
        )
