"""The second-order check: estimate how much f can still fall near a candidate, from measured curvature.

A short quasi-Newton step does not prove optimality, because a Hessian approximation that is too large makes
every step short. So the check samples the reduced Lagrangian ℓ(u) = L(x + Z·u) − L(x), where Z spans the null
space of the strongly active constraints, and fits the model

    ℓ(Σ wᵢ·aᵢ) ≈ Σ (gᵢ·wᵢ + κᵢ·wᵢ²/2).

The axes aᵢ are scaled so that κᵢ/2 is near a target increase ρ (see `reduced_quadratic`). If no inequality
restricts the step, the remaining decrease is Σ gᵢ²/(2κᵢ), which is half the squared Newton decrement. It is
compared with the termination threshold τ = objective tolerance + 2·ε_L, for ε_L the noise level of L.

The check works in rounds:

1. Measure the model, on axes that come from the previous round or, at first, from the candidate's Hessian.
2. Update the estimates of the reduced Hessian, of ε_L and of the objective scale.
3. Stop if ℓ has a kink.
4. If the model is *resolved*, which means that every axis had a suitable length, or if a sample was clearly
   lower than the candidate, take the steps of `trial_steps`. Stop if they give a point to certify or a lower
   point.
5. If the model was resolved or ℓ was not quadratic, reduce ρ, so that the next samples lie nearer to x.

A lower point lets the solve go on, with the measured curvature as its Hessian approximation.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask, all_true, max_or_zero
from .._linalg.qr import complete_qr
from .._noise.replicates import FAILURE_RATIO
from .._oracle.derivatives import DerivativeOracle
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import Point
from .active_set import Candidate, identify_active_set
from .active_set_restoration import ActiveSetRestoration
from .criteria import DECREASE_NOISE_FACTOR, TerminationTest, lagrangian_noise_level
from .curvature_sampling import NONQUADRATIC_VALUE_MISFIT, measure_reduced_quadratic
from .reduced_lagrangian import LAGRANGIAN_NOISE_MARGIN, MIN_RELATIVE_SAMPLE_STEP, ReducedLagrangian
from .reduced_quadratic import (
    CURVATURE_MISMATCH_FACTOR,
    RELATIVE_CURVATURE_ERROR,
    ReducedQuadratic,
    Shape,
    negligible_curvature,
)
from .trial_steps import CheckResult, NewtonStep, TrialSteps

# These constants were chosen by trial on the benchmarks.

# The largest number of rounds.
MAX_CHECK_ROUNDS = 8

# At first, ρ is this many objective tolerances ...
TARGET_INCREASE_TOLERANCES = 100
# ... or this many times ε_L, if that is more.
TARGET_INCREASE_NOISE_LEVELS = 40
# Where the noise is large, the latter is limited to this fraction of the objective scale.
MAX_TARGET_INCREASE_PER_SCALE = 0.15
# But ρ is never less than this many times ε_L.
MIN_TARGET_INCREASE_NOISE_LEVELS = 12
# While the objective scale is zero, ρ is at least this fraction of |f|, or of 1 if f is zero too.
UNSCALED_TARGET_INCREASE = 1e-7
# Step 5 multiplies the *target fraction*, which starts at 1 and scales ρ, by this factor ...
TARGET_FRACTION_REDUCTION = 0.01
# ... at most twice.
MIN_TARGET_FRACTION = TARGET_FRACTION_REDUCTION * TARGET_FRACTION_REDUCTION

# The error of a measured curvature is taken to be at least this fraction of ρ.
MIN_CURVATURE_ERROR_PER_TARGET = 1e-8
# Without noise, the model of a quadratic ℓ is trusted for a predicted reduction of up to this many times ρ.
# The Newton step is then up to twice as long as an axis.
TRUSTED_TARGET_MULTIPLE = 4
# In the candidate's gradient, a squared error of up to this fraction of gᵢ² does not count as inaccurate.
TOLERATED_SQUARED_GRADIENT_ERROR = 0.1
# The least of k noisy curvatures is often negative, and one-sided samples amplify its error. So a saddle
# prevents a success only if it exceeds the noise margin by this factor times √k.
SADDLE_MARGIN_FACTOR = 2.0


class _Round(NamedTuple):
    """What steps 1 and 2 of one round have found."""

    model: ReducedQuadratic
    target_increase: float  # ρ
    target_fraction: float  # the factor by which step 5 has scaled ρ so far
    positive_curvature: Array  # κ̂ᵢ, which replace κᵢ in the Newton step
    is_resolved: bool  # whether measuring again with the same target fraction would add nothing
    is_at_min_target: bool  # whether ρ cannot be reduced any further


class SecondOrderCheck:
    """The check of one candidate. Constructing it identifies the active set, and `perform` samples."""

    def __init__(
        self,
        termination_test: TerminationTest,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        candidate: Candidate,
    ) -> None:
        iterate = candidate.iterate
        objective_scale = float(candidate.function_scales[0])
        constraint_scale = candidate.function_scales[1:]

        # ε_L depends on the active set, so the active set uses a τ from the candidate's own multipliers.
        noise = iterate.noise.f + float(np.abs(candidate.multipliers) @ iterate.noise.c)
        threshold = termination_test.decrease_threshold(iterate.f, objective_scale, iterate.noisy, noise)
        feasibility_tolerance = termination_test.feasibility_tolerance(constraint_scale, iterate.noise.c)
        active_set = identify_active_set(candidate, problem.domain, feasibility_tolerance, threshold)

        self._termination_test = termination_test
        self._problem = problem
        self._iterate = iterate
        self._active_set = active_set
        self._lagrangian = ReducedLagrangian(problem, derivatives, iterate, active_set)
        self.restoration = ActiveSetRestoration(termination_test, problem, active_set, constraint_scale)
        self._trial_steps = TrialSteps(problem, iterate, active_set, self._lagrangian, self.restoration)
        # M, where M·Mᵀ estimates the inverse of ∇²ℓ. The candidate's Hessian H has ZᵀHZ = I.
        self._reduced_inverse_factor: Array = np.eye(active_set.null_space.shape[1])

        # The objective scale, which is raised to the largest curvature that is measured.
        self.objective_scale = objective_scale
        # Whether ℓ appeared to have a kink in any round.
        self.saw_kink = False
        # Whether any round showed negative curvature together with a shape that is not quadratic. That
        # happens where several kinks meet.
        self.saw_nonquadratic_saddle = False
        # Whether the last round showed this too, by a wider margin.
        self.ends_on_saddle = False
        # Whether the candidate's gradient was too inaccurate to find the decrease that the last model shows.
        self.gradient_was_inaccurate = False
        # Whether replicates showed far more scatter than the noise estimate and rounding explain.
        self.found_unexpected_noise = False

    @property
    def has_null_space(self) -> bool:
        return self._reduced_inverse_factor.size > 0

    @property
    def is_on_active_constraints(self) -> bool:
        """Whether the step d onto the strongly active constraints is negligible: dᵀHd ≤ τ."""
        return self._active_set.normal_step_curvature <= self.threshold

    @property
    def multipliers(self) -> Array:
        """λ of the Lagrangian that is sampled."""
        return self._active_set.multipliers

    @property
    def resolution(self) -> float:
        """The part of τ that is due to rounding errors, and not to the noise estimate."""
        estimated = lagrangian_noise_level(self._iterate.noise, self.multipliers)
        return DECREASE_NOISE_FACTOR * max(self._lagrangian.noise - estimated, 0.0)

    @property
    def lagrangian_noise(self) -> float:
        """ε_L, which the check raises if it finds larger rounding errors."""
        return self._lagrangian.noise

    @property
    def threshold(self) -> float:
        """τ for the present estimates of the objective scale and of ε_L."""
        return self._termination_test.decrease_threshold(
            self._iterate.f, self.objective_scale, self._iterate.noisy, self._lagrangian.noise
        )

    @property
    def inverse_factor(self) -> Array:
        """[Z·M Y], a factor of H⁻¹: measured on the null space, and the candidate's on the range space Y."""
        measured = self._active_set.null_space @ self._reduced_inverse_factor
        return np.column_stack((measured, self._active_set.range_space))

    def lagrangian_change(self, point: Point) -> float:
        """The change of f from the candidate to a point after feasibility restoration, to first order."""
        return self._lagrangian.adjusted_change(point)

    def perform(self) -> CheckResult:
        """Carry out the check. At a vertex nothing is sampled, and the remaining decrease is zero."""
        if not self.has_null_space:
            no_step = NewtonStep(step=np.zeros(0), decrease=0.0)
            point = self._trial_steps.final_point(no_step, self.threshold)
            return CheckResult(remaining_decrease=0.0, point=point)
        result = self._run_rounds()
        if result.point is None and not self._iterate.noisy:
            return self._recheck_with_replicates(result)
        return result

    def _recheck_with_replicates(self, result: CheckResult) -> CheckResult:
        """Test two explanations for a check that gave no point, although the functions seem free of noise.

        The value at the candidate may be wrong, and far below the values next to it. Or the rounding errors
        may be larger than ε_L, and large enough to have changed the shape. Otherwise `result` stands.
        """
        noise, replicate = self._lagrangian.replicate_candidate()
        if self._lagrangian.adjusted_change(replicate) > FAILURE_RATIO * noise + self.threshold:
            self._problem.functions.discard([self._iterate.x])
            self.saw_kink = False
            return CheckResult(remaining_decrease=np.inf, point=replicate, has_restart_point=True)

        was_underestimated = self._lagrangian.raise_noise(noise)
        self.found_unexpected_noise = was_underestimated
        min_misfit = NONQUADRATIC_VALUE_MISFIT * self._target_increase(MIN_TARGET_FRACTION)
        if was_underestimated and LAGRANGIAN_NOISE_MARGIN * noise > min_misfit:
            return self._run_rounds()
        return result

    def _run_rounds(self) -> CheckResult:
        """The loop of the module's docstring."""
        target_fraction = 1.0
        previous_shape = Shape.QUADRATIC
        predicted_reduction = np.inf
        for index in range(MAX_CHECK_ROUNDS):
            current = self._measure(target_fraction, is_first_round=index == 0)
            if current is None:
                break
            shape = current.model.shape

            result = self._check_nonquadratic_shape(current, previous_shape)
            if result is not None:
                return result
            previous_shape = shape

            if self._should_take_steps(current):
                newton = self._trial_steps.newton_step(current.model, current.positive_curvature)
                predicted_reduction = newton.decrease
                result = self._take_steps(current, newton)
                if result is not None:
                    return result

            if current.is_resolved and current.is_at_min_target:
                break
            if not current.is_at_min_target and (current.is_resolved or shape is not Shape.QUADRATIC):
                target_fraction *= TARGET_FRACTION_REDUCTION
        return self._result_after_last_round(predicted_reduction)

    def _result_after_last_round(self, predicted_reduction: float) -> CheckResult:
        """A lower point if a sample is one, and otherwise a remaining decrease that is above τ."""
        result = self._trial_steps.try_lowest_sample(self.threshold)
        if result is not None:
            return result
        if predicted_reduction > self.threshold:
            return CheckResult(remaining_decrease=predicted_reduction)
        # A small prediction that could not be confirmed must not pass the termination test.
        return CheckResult(remaining_decrease=np.inf)

    # Steps 1 and 2: measure the model, and update the estimates.

    def _target_increase(self, target_fraction: float) -> float:
        """ρ = max(100·t·objective tolerance, min(40·t·ε_L, 0.15·objective scale), 12·ε_L) for fraction t."""
        iterate = self._iterate
        noise = self._lagrangian.noise
        tolerance = self._termination_test.objective_tolerance(iterate.f, self.objective_scale, iterate.noisy)
        for_tolerance = target_fraction * TARGET_INCREASE_TOLERANCES * tolerance
        for_noise = min(
            target_fraction * TARGET_INCREASE_NOISE_LEVELS * noise,
            MAX_TARGET_INCREASE_PER_SCALE * self.objective_scale,
        )
        return max(for_tolerance, for_noise, MIN_TARGET_INCREASE_NOISE_LEVELS * noise)

    def _measure(self, target_fraction: float, is_first_round: bool) -> _Round | None:
        """Measure the model and update the estimates from it. Return None if evaluations fail."""
        target = self._target_increase(target_fraction)
        if self.objective_scale == 0:
            magnitude = 1.0 if self._iterate.f == 0 else abs(self._iterate.f)
            target = max(target, UNSCALED_TARGET_INCREASE * magnitude)
        model = measure_reduced_quadratic(
            self._lagrangian,
            self._reduced_inverse_factor,
            target_increase=target,
            negligible_decrease=self.threshold / 2,
            may_reuse_gradient=is_first_round,
        )
        if model is None:
            return None

        # These use ε_L and τ as they were during the measurement.
        curvature_error = self._curvature_error(model, target)
        is_flat = np.abs(model.curvature) < max(negligible_curvature(target), curvature_error)
        lengths, at_min_length = self._axis_lengths(model)
        has_suitable_axes = self._has_suitable_axes(model, target, is_flat, at_min_length)
        positive_curvature = _positive_curvature(model, is_flat, curvature_error)

        self._update_noise_and_scale(model, lengths, at_min_length)
        self._update_inverse_factor(model, curvature_error)
        self._update_diagnostics(model, positive_curvature)

        is_resolved = has_suitable_axes and self._target_was_suitable(model, target, target_fraction)
        is_at_min_fraction = target_fraction <= MIN_TARGET_FRACTION
        if is_at_min_fraction and model.shape is Shape.NONQUADRATIC:
            is_resolved = True  # at a minimum like that of t⁴, no length makes ℓ quadratic
        is_at_noise_limit = target <= self._target_increase(0.0)
        return _Round(
            model=model,
            target_increase=target,
            target_fraction=target_fraction,
            positive_curvature=positive_curvature,
            is_resolved=is_resolved,
            is_at_min_target=is_at_min_fraction or is_at_noise_limit,
        )

    def _curvature_error(self, model: ReducedQuadratic, target: float) -> float:
        """The error of each κᵢ, for k axes: max(0.001·max|κᵢ|, 2·√k·ε_L, 10⁻⁸·ρ)."""
        return max(
            RELATIVE_CURVATURE_ERROR * max_or_zero(np.abs(model.curvature)),
            self._lagrangian.noise_margin * model.curvature.size**0.5 / 2,
            MIN_CURVATURE_ERROR_PER_TARGET * target,
        )

    def _axis_lengths(self, model: ReducedQuadratic) -> tuple[Array, Mask]:
        """The length ‖Z·aᵢ/x_scale‖ of each axis, and whether the rounding of x forbids halving it."""
        scaled_steps = self._lagrangian.scaled_steps(model.axes)
        lengths = np.linalg.norm(scaled_steps, axis=0)
        return lengths, lengths <= 2 * self._lagrangian.min_length(scaled_steps / lengths)

    def _has_suitable_axes(
        self, model: ReducedQuadratic, target: float, is_flat: Mask, at_min_length: Mask
    ) -> bool:
        """Whether no axis should and can be made longer or shorter.

        An axis is too short if its curvature does not show, which `is_flat` marks. It is too long if
        |κᵢ| > 30·2ρ, because samples that high can hide a decrease between them. That is ignored if |gᵢ| ≤ τ.
        """
        too_short = is_flat & ~model.at_max_length
        far_above_target = np.abs(model.curvature) > 2 * CURVATURE_MISMATCH_FACTOR * target
        too_long = far_above_target & (np.abs(model.gradient) > self.threshold) & ~at_min_length
        return not (too_short | too_long).any()

    def _target_was_suitable(self, model: ReducedQuadratic, target: float, target_fraction: float) -> bool:
        """Whether the updated ε_L and objective scale give about the same ρ, or no axis can grow anyway."""
        if self.objective_scale == 0 or all_true(model.at_max_length):
            return True
        ratio = self._target_increase(target_fraction) / target
        return 1 / CURVATURE_MISMATCH_FACTOR < ratio < CURVATURE_MISMATCH_FACTOR

    def _update_noise_and_scale(self, model: ReducedQuadratic, lengths: Array, at_min_length: Mask) -> None:
        """Raise ε_L to the effect of rounding x, and the objective scale to max (|κᵢ| − 4·ε_L)/lengthᵢ².

        Rounding x changes an axis of minimum length by the fraction EPS/MIN_RELATIVE_SAMPLE_STEP, and so it
        changes ℓ by that fraction of |κᵢ|.
        """
        magnitude = np.abs(model.curvature)
        self._lagrangian.raise_noise(max_or_zero(magnitude * at_min_length) * EPS / MIN_RELATIVE_SAMPLE_STEP)
        scaled_curvature = (magnitude - self._lagrangian.noise_margin) / lengths**2
        self.objective_scale = max(self.objective_scale, max_or_zero(scaled_curvature))

    def _update_inverse_factor(self, model: ReducedQuadratic, curvature_error: float) -> None:
        """Replace M by the matrix with the columns aᵢ/√max(|κᵢ|, curvature error).

        If the axes do not span the null space, they are completed by directions that are conjugate to them
        for the previous estimate, and that keep its curvature.
        """
        n_axes = model.curvature.size
        if n_axes == 0:
            return
        previous = self._reduced_inverse_factor
        factor = model.axes / np.sqrt(np.maximum(np.abs(model.curvature), curvature_error))
        if n_axes < len(previous):
            Q, _ = complete_qr(np.linalg.solve(previous, factor))
            factor = np.column_stack((factor, previous @ Q[:, n_axes:]))
        self._reduced_inverse_factor = factor

    def _update_diagnostics(self, model: ReducedQuadratic, positive_curvature: Array) -> None:
        """Set the four flags that the local model reads after the check.

        With eᵢ = ∇ℓ(0)ᵀaᵢ − gᵢ the error of the candidate's gradient, that gradient was inaccurate if
        Σ (eᵢ² − 0.1·gᵢ²)/κ̂ᵢ > τ. A saddle needs min κᵢ < −4·ε_L, and the wider margin is 2·√k times that.
        """
        error = self._lagrangian.gradient @ model.axes - model.gradient
        excess = error**2 - TOLERATED_SQUARED_GRADIENT_ERROR * model.gradient**2
        self.gradient_was_inaccurate = bool(excess @ (1 / positive_curvature) > self.threshold)

        if model.shape is Shape.KINK:
            self.saw_kink = True
        self.ends_on_saddle = False
        if model.shape is not Shape.QUADRATIC:
            significance = max_or_zero(-model.curvature) / self._lagrangian.noise_margin
            if significance > 1:
                self.saw_nonquadratic_saddle = True
            self.ends_on_saddle = significance > SADDLE_MARGIN_FACTOR * model.curvature.size**0.5

    # Steps 3 and 4: decide from the model.

    def _check_nonquadratic_shape(self, current: _Round, previous_shape: Shape) -> CheckResult | None:
        """If ℓ is not quadratic, return a sample that is lower by over 30·ρ, or else report a confirmed kink.

        A smooth but sharply curved ℓ can look like a kink, and becomes quadratic over a shorter distance. So
        a kink is confirmed if the next round is not quadratic either. It is accepted at once if ρ cannot be
        reduced or if there is noise.
        """
        shape = current.model.shape
        if shape is Shape.QUADRATIC:
            return None
        if self._lagrangian.lowest_change < -CURVATURE_MISMATCH_FACTOR * current.target_increase:
            result = self._trial_steps.try_lowest_sample(self.threshold)
            if result is not None:
                return result
        cannot_look_closer = current.is_at_min_target or self._iterate.noisy
        if previous_shape is Shape.KINK or (shape is Shape.KINK and cannot_look_closer):
            return CheckResult(remaining_decrease=np.inf, found_kink=True)
        return None

    def _should_take_steps(self, current: _Round) -> bool:
        """Whether ℓ shows no kink, and either the model is resolved or a sample is clearly lower.

        Clearly lower means by more than 2τ, or by more than 2τ + ρ if ℓ is quadratic.
        """
        if current.model.shape is Shape.KINK:
            return False
        min_decrease = 2 * self.threshold
        if current.model.shape is Shape.QUADRATIC:
            min_decrease += current.target_increase
        return current.is_resolved or self._lagrangian.lowest_change < -min_decrease

    def _take_steps(self, current: _Round, newton: NewtonStep) -> CheckResult | None:
        """Try the directions in which the model has no minimum, and then the Newton step."""
        model = current.model
        threshold = self.threshold
        result = self._trial_steps.try_unbounded_directions(model, threshold)
        if result is not None:
            return result
        trusted_decrease = self._trusted_decrease(current, newton.decrease)
        return self._trial_steps.try_newton_step(
            newton, model.unmeasured_decrease, trusted_decrease, threshold
        )

    def _trusted_decrease(self, current: _Round, predicted_reduction: float) -> float:
        """The largest predicted reduction for which the model may certify a point, or zero if it may not.

        A Newton step that predicts up to ρ lies among the points from which the model was made.
        """
        if not current.is_resolved:
            return 0.0
        is_quadratic = current.model.shape is Shape.QUADRATIC
        if not is_quadratic and not current.is_at_min_target:
            # A straight axis leaves a curved valley, so the curvature is overestimated, and the predicted
            # reduction grows like 1/√ρ as ρ falls. It must stay below τ down to the minimum target fraction,
            # whose square root is TARGET_FRACTION_REDUCTION.
            at_full_target = predicted_reduction * current.target_fraction**0.5
            if not at_full_target < TARGET_FRACTION_REDUCTION * self.threshold:
                return 0.0
        if is_quadratic and not self._iterate.noisy:
            return max(TRUSTED_TARGET_MULTIPLE * current.target_increase, self.threshold)
        return max(current.target_increase, self.threshold)


def _positive_curvature(model: ReducedQuadratic, is_flat: Mask, curvature_error: float) -> Array:
    """κ̂ᵢ, the curvature for the Newton step. It is κᵢ, but at least the error of κᵢ.

    Where κᵢ is negative or does not show, κ̂ᵢ is also at least |gᵢ|. That limits the step to the length of the
    axis, and a linear ℓ then predicts a reduction of |gᵢ|/2.
    """
    is_unreliable = is_flat | (model.curvature < 0)
    curvature = np.where(is_unreliable, np.maximum(model.curvature, np.abs(model.gradient)), model.curvature)
    return np.maximum(curvature_error, curvature)
