"""When the quasi-Newton model tests the noise levels, the supplied derivatives and the variable scales.

There are two kinds of test, both on a random line through the iterate. A *probe* compares the Jacobian with
the values at a few points. An *estimate* measures the noise level from more points, and checks the supplied
derivatives. A smooth problem pays for at most a probe at the start and one at the end.

A test that finds something which another model handles better raises `ModelFailure`.
"""

import numpy as np

from ..._arrays import TINY, Array, all_true, max_or_zero
from ..._noise.classify import Behaviour
from ..._noise.failed_evaluations import output_magnitude
from ..._noise.line_estimate import Line
from ..._noise.validity import MeasurementSite, still_holds
from ..._oracle.derivative_check import wrong_derivatives
from ..._oracle.differences import SQRT_EPS
from ..._oracle.noise_detection import detect_noise_in_difference, variable_with_implausible_derivative
from ..._oracle.probes import (
    crossed_kink_or_jump,
    prefetch_probe,
    probe_smoothness,
    step_confirms_derivatives,
    stopped_before_kink_or_jump,
)
from ..._oracle.scale_calibration import shrink_by_curvature, undo_enlargement
from ..._problem.points import Iterate, Point
from ..._sqp.status import Criterion, Stop, Termination
from ..protocol import ModelFailure, ModelKind, SolveContext, Symptom

# The values of these constants were chosen by trial on the benchmarks.

# The result of a probe is taken to hold within this scaled distance, in the ∞-norm.
PROBE_VALIDITY_RADIUS = 0.05
# With conjugate differences, noise below this fraction of an output's magnitude causes no switch of model.
CONJUGATE_NOISE_FRACTION = 1e-8
# A noise level below this fraction of its output hides no more than the default ftol, even if out of date.
HARMLESS_NOISE_FRACTION = 1e-6
# If this fraction of the evaluations nearby has failed, the cause is taken to be a hidden constraint.
HIDDEN_CONSTRAINT_FAILURE_FRACTION = 0.4
# After this many steps across a kink or a jump, the bundle method takes over, unless the jumps prove to be
# noise.
NONSMOOTH_STEPS_TO_SWITCH = 2
# After this many steps that seemed to cross a kink or a jump but proved smooth, no more steps are tested.
MAX_FALSE_NONSMOOTH_STEPS = 3
# Up to this many variables, a kink or jump of a constraint goes to the surrogate model. With more, the bundle
# method is faster.
MAX_NONSMOOTH_SURROGATE_VARIABLES = 12
# If a variable scale grows by more than this factor, its difference step was far too short.
SCALE_GROWTH_FOR_NEW_DIFFERENCES = 30


class NoiseSchedule:
    """Schedules the tests, and passes their results to the derivative oracle."""

    def __init__(self, context: SolveContext, alternatives: frozenset[ModelKind]) -> None:
        """`alternatives` has the models that could take over."""
        self._problem = context.problem
        self._derivatives = context.derivatives
        self._alternatives = alternatives
        self.first_curvature = 0.0  # of the objective, if the first probe has shown it
        self._classifies_at_once = False  # whether new noise is classified before it is used
        self._n_smooth_suspects = 0  # the steps that seemed to cross a kink or a jump, but proved smooth
        self._n_nonsmooth_steps = 0  # those that did cross one
        self._estimated_at: MeasurementSite | None = None  # where the noise was last estimated
        self._contradicted_at: Iterate | None = None  # where a probe last disagreed with the Jacobian
        self._confirmed_at: Iterate | None = None  # where a probe or a step last agreed with it

    def first_iterate(self, start: Point | Iterate, is_first_model: bool) -> Iterate:
        """The iterate at `start`, after a first test for noise."""
        derivatives = self._derivatives
        point = Point(
            x=start.x, f=start.f, c=start.c, outputs=start.outputs, supplied_jacobian=start.supplied_jacobian
        )
        point = derivatives.with_supplied_derivatives(point)
        # Noise at x0 is used unclassified, since the first steps are long and serve in any case.
        self._classifies_at_once = not is_first_model

        # If the probe is sure to follow the differences at once, their points go into one batch.
        line = None
        may_delay_probe = (
            derivatives.supplied_adapters
            or derivatives.noisy
            or self._problem.variable_scales.may_be_too_small
        )
        if is_first_model and self._surrogate_can_take_over and not may_delay_probe:
            line = prefetch_probe(self._problem, point.x)
        iterate = derivatives.linearize(point, None)
        if point.x.size > 0 and not derivatives.noisy:
            iterate = self._probe_first_iterate(iterate, line)
        elif point.x.size > 0 and is_first_model:
            iterate = self._estimate_unstated_levels(iterate)
        # What shows only later is more likely a kink or a narrow valley than noise.
        self._classifies_at_once |= not derivatives.noisy
        return derivatives.with_current_estimates(iterate)

    def reassess(self, iterate: Iterate, weights: Array, thorough: bool) -> bool:
        """Test the noise levels and the supplied derivatives near an iterate. True if anything changed.

        `weights` are those of the constraints in the Lagrangian. `thorough` is for a stall. An earlier probe
        nearby is then no reason to skip the test.
        """
        problem = self._problem
        derivatives = self._derivatives
        if self._surrogate_can_take_over:
            failing = problem.failure_detector.failing_adapter_near(
                iterate.x, iterate.x_scale, HIDDEN_CONSTRAINT_FAILURE_FRACTION
            )
            if failing is not None:
                raise _failure(Symptom.HIDDEN_CONSTRAINT, iterate)
        lagrangian_noise = iterate.noise.f + float(weights @ iterate.noise.c)
        here = MeasurementSite(iterate.x, iterate.f)
        if still_holds(self._estimated_at, here, iterate.x_scale, lagrangian_noise):
            return False
        if not thorough:
            levels = problem.noise_estimate.value_levels
            is_harmless = derivatives.noisy_derivatives and all_true(
                levels <= HARMLESS_NOISE_FRACTION * np.abs(iterate.outputs)
            )
            if is_harmless or _is_near(iterate, self._confirmed_at):
                return False

        line = problem.random_line(iterate.x)
        if derivatives.noisy or (thorough and derivatives.differenced_adapters):
            return self._estimate_noise(iterate, line, thorough)
        probe = probe_smoothness(problem, derivatives, iterate, line, thorough=thorough)
        if probe.smooth:
            self._confirmed_at = iterate
            return False
        self._contradicted_at = None if probe.agrees else iterate
        return self._estimate_noise(iterate, line)

    def values_contradict_gradient(self, iterate: Iterate) -> bool:
        """Whether a probe nearby disagreed with the Jacobian though there is no noise, as on a kink."""
        return not self._derivatives.noisy and _is_near(iterate, self._contradicted_at)

    def inspect_step(self, old: Iterate, new: Iterate, rejected: Point | None) -> None:
        """Look for noise, kinks and jumps in a step. If its α was small, `rejected` is the trial before."""
        if new.noisy:
            return
        if not self._derivatives.differenced_adapters:
            if step_confirms_derivatives(old, new):
                self._confirmed_at = new
            return
        if self._surrogate_can_take_over:
            self._look_for_noise_onset(old, new)
        if self._n_smooth_suspects < MAX_FALSE_NONSMOOTH_STEPS:
            self._look_for_kink_or_jump(old, new, rejected)

    def _look_for_noise_onset(self, old: Iterate, new: Iterate) -> None:
        derivatives = self._derivatives
        # A constraint that changes, though its gradient is zero at both ends, is a count or is clipped.
        has_gradient = (
            old.output_jacobian.any(axis=1) | new.output_jacobian.any(axis=1) | derivatives.is_supplied
        )
        has_changed = np.abs(new.outputs - old.outputs) > SQRT_EPS * np.abs(old.outputs)
        if (has_changed & ~has_gradient)[1:].any():
            less_violated = old if max_or_zero(old.c) < max_or_zero(new.c) else new
            raise _failure(Symptom.NONSMOOTH_CONSTRAINT, less_violated)
        variable = variable_with_implausible_derivative(derivatives, old, new)
        if variable is None:
            return
        if detect_noise_in_difference(self._problem, derivatives, new, variable):
            raise _failure(Symptom.NOISE, new)
        # Two of three values of a count often coincide, so that test can miss the noise.
        self._estimate_noise(new, self._problem.random_line(new.x))

    def _look_for_kink_or_jump(self, old: Iterate, new: Iterate, rejected: Point | None) -> None:
        """Remeshing, a lookup table or a maximum spoils the steps long before a probe would find noise."""
        test = crossed_kink_or_jump(self._problem, self._derivatives, old, new, rejected is not None)
        if test is None and rejected is not None and not self._derivatives.is_supplied[0]:
            test = stopped_before_kink_or_jump(self._problem, old, new, rejected)
        if test is None:
            return
        if test.behaviour is Behaviour.SMOOTH:
            self._n_smooth_suspects += 1
            return
        self._n_nonsmooth_steps += 1
        is_constraint = test.output > 0
        if (
            is_constraint
            and self._surrogate_can_take_over
            and new.x.size <= MAX_NONSMOOTH_SURROGATE_VARIABLES
        ):
            # Steps on its linearization would never satisfy that constraint.
            raise _failure(Symptom.NONSMOOTH_CONSTRAINT, new)
        if self._n_nonsmooth_steps != NONSMOOTH_STEPS_TO_SWITCH:
            return
        if test.behaviour is Behaviour.JUMP:
            self._estimate_noise(new, self._problem.random_line(new.x))
        if ModelKind.BUNDLE in self._alternatives and not self._derivatives.noisy:
            raise _failure(Symptom.KINK, new)

    def _estimate_unstated_levels(self, iterate: Iterate) -> Iterate:
        """The user has stated some noise levels. Estimate the others, and return the updated iterate."""
        derivatives = self._derivatives
        estimator = self._problem.noise_estimator
        is_unstated = np.isnan(estimator.stated_value_levels)
        is_unstated |= np.isnan(estimator.stated_derivative_levels) & derivatives.is_supplied
        if is_unstated.any() and self._estimate_noise(iterate, self._problem.random_line(iterate.x)):
            iterate = derivatives.differentiate(iterate, None)
        return self._enlarge_variable_scales(iterate)

    def _probe_first_iterate(self, original: Iterate, line: Line | None) -> Iterate:
        """Probe for noise, estimate it if the probe fails, and return the updated iterate.

        Variable scales that are far too large make the probe fail too, so smaller ones are tried first.
        """
        problem = self._problem
        derivatives = self._derivatives
        iterate = self._enlarge_variable_scales(original)
        if line is None:
            line = problem.random_line(iterate.x)
        probe = probe_smoothness(problem, derivatives, iterate, line)
        if probe.oversized or not probe.agrees:
            rescaled = self._try_smaller_scales(original, iterate, probe.oversized)
            if rescaled is not None:
                return rescaled
        self._contradicted_at = None if probe.agrees else iterate
        if probe.smooth:
            self.first_curvature = probe.curvature
        elif self._estimate_noise(iterate, line):
            iterate = self._enlarge_variable_scales(derivatives.differentiate(iterate, None))
        return iterate

    def _try_smaller_scales(self, original: Iterate, iterate: Iterate, is_oversized: bool) -> Iterate | None:
        """The iterate with smaller variable scales, if a probe agrees with them. Otherwise they are undone.

        `original` has the derivatives from before the scales were enlarged.
        """
        problem = self._problem
        saved_scales = problem.variable_scales
        have_shrunk = undo_enlargement(problem, original)
        if is_oversized:
            have_shrunk |= shrink_by_curvature(problem, iterate)
        if not have_shrunk:
            return None
        rescaled = self._derivatives.differentiate(iterate, None)
        probe = probe_smoothness(problem, self._derivatives, rescaled, problem.random_line(rescaled.x))
        if not probe.agrees:
            problem.rescale(saved_scales)
            return None
        self.first_curvature = probe.curvature
        return rescaled

    def _estimate_noise(self, iterate: Iterate, line: Line, thorough: bool = False) -> bool:
        """Estimate the noise and check the supplied derivatives. True if the iterate needs new derivatives.

        Supplied derivatives that are known to be noisy are called again only if `thorough`.
        """
        problem = self._problem
        derivatives = self._derivatives
        self._estimated_at = MeasurementSite(iterate.x, iterate.f)
        include_derivatives = thorough or not derivatives.noisy_derivatives
        changed = derivatives.measure_noise(iterate, line, self._classifies_at_once, include_derivatives)
        if derivatives.supplied_adapters and (thorough or not derivatives.noisy_derivatives):
            changed |= derivatives.replace_wrong(wrong_derivatives(problem, derivatives, iterate, line))
        if self._surrogate_can_take_over and derivatives.noisy_values:
            # In a narrow valley, cancellation looks like slight noise. Conjugate differences cope with it
            # better than the surrogate model.
            slight_levels = CONJUGATE_NOISE_FRACTION * output_magnitude(iterate) + TINY
            if not (
                derivatives.uses_conjugate and all_true(problem.noise_estimate.value_levels < slight_levels)
            ):
                raise _failure(Symptom.NOISE, iterate)
        return changed

    @property
    def _surrogate_can_take_over(self) -> bool:
        """Whether it is available, there are differences for it to replace, and no derivative is noisy."""
        derivatives = self._derivatives
        has_differences = bool(derivatives.differenced_adapters)
        return (
            ModelKind.SURROGATE in self._alternatives
            and has_differences
            and not derivatives.noisy_derivatives
        )

    def _enlarge_variable_scales(self, iterate: Iterate) -> Iterate:
        """Enlarge the scales that are too small, and take new differences if the steps were far too short."""
        derivatives = self._derivatives
        variable_scales = self._problem.variable_scales
        if not variable_scales.may_be_too_small:
            return iterate
        abs_jacobian = np.abs(iterate.jacobian)
        if iterate.jacobian_error is not None:
            abs_jacobian = np.maximum(abs_jacobian - iterate.jacobian_error, 0)
        enlarged = variable_scales.enlarged_by_influence(np.append(iterate.f, iterate.c), abs_jacobian)
        self._problem.rescale(enlarged)
        growth = (enlarged.initial / variable_scales.initial).max()
        if growth > SCALE_GROWTH_FOR_NEW_DIFFERENCES and derivatives.differenced_adapters:
            derivatives.reset_steps()
            return derivatives.differentiate(iterate, None)
        return iterate


def _is_near(iterate: Iterate, other: Iterate | None) -> bool:
    """Whether there is an `other` iterate, and the result of a test there holds at this one."""
    return other is not None and all_true(
        np.abs(iterate.x - other.x) <= PROBE_VALIDITY_RADIUS * iterate.x_scale
    )


def _failure(symptom: Symptom, iterate: Iterate) -> ModelFailure:
    criterion = Criterion.KINK if symptom is Symptom.KINK else Criterion.REMAINING_DECREASE
    return ModelFailure(symptom, Stop(Termination.STALLED, measured=np.inf, criterion=criterion), iterate)
