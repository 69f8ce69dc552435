"""Steps 4 and 5 of Algorithm 1 on a surrogate model: the merit function, the acceptance test and the radius.

A rejected trial point still improves the model. So the method does not backtrack along the step, but solves
the subproblem again with a smaller trust region ‖s‖∞ ≤ radius. Here s is the scaled step from the iterate.

The merit function is φ = f + π·v. With the noise levels ε, the violation counts only beyond the noise:

    v = max(0, max_i (c_i − ε_i)/constraint_scale_i).

A noise level is twice the standard deviation of the noise. The objective scale and the constraint scales
estimate how much each function changes when every variable moves by its variable scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import TINY, Array, Mask, max_or_zero
from ..._problem.points import Point
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty, MonotonePenalty
from ..._sqp.presets import AlgorithmParameters
from ..._sqp.scaling import MIN_SCALE_PER_VALUE, Scaling
from .model import SurrogateModel
from .subproblem import NOISE_EXPLAINED_VIOLATION, SurrogateStep, SurrogateSubproblem

# The values in this module were chosen by trial on the benchmarks.

# The first radius, in variable scales.
INITIAL_RADIUS = 0.3

# A restart raises the radius to at least this value.
MIN_RESTART_RADIUS = 0.03

# The radius never grows beyond this value.
MAX_SURROGATE_RADIUS = 3.0

# A step is poor if the ratio of its actual to its predicted reduction is below this value.
POOR_STEP_RATIO = 0.1

# A step is good if that ratio is above this value.
GOOD_STEP_RATIO = 0.6

# A step is at the boundary of the trust region if ‖s‖∞ exceeds this fraction of the radius.
BOUNDARY_STEP_FRACTION = 0.9

# A step is well inside the trust region if ‖s‖∞ is below this fraction of the radius.
INTERIOR_STEP_FRACTION = 0.3

# The radius is multiplied by this factor to widen it, and divided by it after a step well inside.
RADIUS_CHANGE_FACTOR = 2

# After a poor step the radius becomes this fraction of ‖s‖∞, within the two limits that follow.
POOR_STEP_RADIUS_FRACTION = 0.75

# The smallest ratio of the new radius to the old one after a poor step.
MIN_RADIUS_CONTRACTION = 0.2

# The largest such ratio.
MAX_RADIUS_CONTRACTION = 0.5

# A function whose gradient, value and noise are all below about this size gets the scale 1.
NEGLIGIBLE_FUNCTION_SCALE = 1e-100

# A constraint's scale is established once the norm of its gradient has exceeded this many times its floor.
ESTABLISHED_SCALE_RATIO = 10

# An established scale is kept while it is within this factor of the current estimate. If the scales changed
# at every step, φ could decrease at every step of a cycle.
CONSTRAINT_SCALE_HYSTERESIS = 4.0

# An established scale grows by at most this factor for each new iterate.
MAX_CONSTRAINT_SCALE_GROWTH = 2.0

# π is at least this many objective scales, since a constraint that is inactive in the model may be violated
# at the trial point.
MIN_SURROGATE_PENALTY = 0.3

# For a relaxed step, π is at least this many objective scales, so that mostly v decides its acceptance.
MIN_RELAXED_STEP_PENALTY = 30.0


class SurrogateScaling(Scaling):
    """The objective scale and the constraint scales, taken from a surrogate model.

    The scale of a function estimates its change when every variable moves by its own scale. It is the 1-norm
    of the gradient with respect to s, but at least the floor MIN_SCALE_PER_VALUE·|value| + ε. The objective
    scale always equals this estimate. A constraint scale, once established, follows it with hysteresis.
    """

    def __init__(self, model: SurrogateModel) -> None:
        m = model.value.size - 1
        super().__init__(model.coordinates.x_scale, 1.0, np.ones(m))
        self._is_established: Mask = np.zeros(m, dtype=bool)
        self._last_x = model.coordinates.x
        self.update_from(model)

    def update_from(self, model: SurrogateModel) -> None:
        gradient_norms = np.abs(model.jacobian).sum(axis=1)
        floors = MIN_SCALE_PER_VALUE * np.abs(model.value) + model.noise
        has_scale = gradient_norms + floors > NEGLIGIBLE_FUNCTION_SCALE
        estimates = np.where(has_scale, np.maximum(gradient_norms, floors), 1.0)
        self.objective_scale = float(estimates[0])

        # A rejected point with a huge violation makes the model steeper. The scale must not grow with it, or
        # the next such violation would look small. So a scale grows only at a new iterate. Each iterate has
        # its own array x, even after a step of length zero, so this test is not the same as equality.
        is_new_iterate = model.coordinates.x is not self._last_x
        self._last_x = model.coordinates.x
        max_growth = MAX_CONSTRAINT_SCALE_GROWTH if is_new_iterate else 1.0

        constraint_estimates = estimates[1:]
        previous = self.constraint_scale
        min_scale = np.minimum(constraint_estimates / CONSTRAINT_SCALE_HYSTERESIS, max_growth * previous)
        max_scale = constraint_estimates * CONSTRAINT_SCALE_HYSTERESIS
        lagged = np.minimum(np.maximum(previous, min_scale), max_scale)
        self.constraint_scale = np.where(self._is_established, lagged, constraint_estimates)
        self._is_established |= gradient_norms[1:] > ESTABLISHED_SCALE_RATIO * floors[1:]


class Prediction(NamedTuple):
    """What the surrogate model predicts for a step."""

    merit: Merit  # π and the constraint scales
    # What is subtracted from an evaluated c before v is taken: ε_c, less the margins that the option
    # `confidence` has added to the model's c.
    allowed_violation: Array
    merit_at_iterate: float  # φ(0) in the model
    predicted_reduction: float  # φ(0) − φ(s) in the model
    epsilon_r: float  # ε_R: changes of φ below this are noise, or are below the tolerance
    feasible: bool  # whether π·v ≤ ε_R at the iterate
    # Whether the step is relaxed, v exceeds what noise explains, and the step reduces v by less than that.
    blocked: bool

    @property
    def within_noise(self) -> bool:
        """Whether the iterate is feasible and the predicted reduction is too small to be observed."""
        return self.feasible and abs(self.predicted_reduction) < self.epsilon_r

    def actual_reduction(self, trial: Point) -> float:
        """The model's φ(0) less φ from the values at the trial point. It is −inf for a failed evaluation."""
        violation = self.merit.violation(trial.c - self.allowed_violation)
        reduction = self.merit_at_iterate - trial.f - self.merit.penalty * violation
        return -np.inf if np.isnan(reduction) else reduction


def predict(
    model: SurrogateModel, step: SurrogateStep, penalty_rule: MonotonePenalty, tolerance: float
) -> Prediction:
    """Update the penalty parameter π (step 4), and predict the effect of the step.

    The predicted reduction is ψ_o + π·ψ_v, where ψ_o and ψ_v are the model's reductions in f and in v.
    `tolerance` is a change of f that is too small to matter, and is treated like noise:

        ε_R = ε_f + min(λᵀε_c, π·max_i ε_i/constraint_scale_i) + tolerance.
    """
    scaling = penalty_rule.scaling
    constraint_scale = scaling.constraint_scale
    noise = model.noise[1:]
    violation = max_or_zero((model.value[1:] - noise) / constraint_scale)
    psi_o = model.value[0] - step.value[0]
    psi_v = violation - max_or_zero((step.value[1:] - noise) / constraint_scale)

    if step.is_relaxed:
        # The multipliers of a relaxed step depend on the radius and on r, and say nothing about the problem.
        penalty = penalty_rule.update(psi_o, psi_v, 0 * step.multipliers)
        penalty = max(penalty, MIN_RELAXED_STEP_PENALTY * scaling.objective_scale)
    else:
        penalty = penalty_rule.update(psi_o, psi_v, step.multipliers)

    scaled_noise = max_or_zero(noise / constraint_scale)
    epsilon_r = model.noise[0] + min(step.multipliers.dot(noise), penalty * scaled_noise) + tolerance
    explained_violation = NOISE_EXPLAINED_VIOLATION * scaled_noise
    return Prediction(
        merit=Merit(penalty=penalty, constraint_scale=constraint_scale),
        allowed_violation=noise - model.margins[1:],
        merit_at_iterate=model.value[0] + penalty * violation,
        predicted_reduction=psi_o + penalty * psi_v,
        epsilon_r=epsilon_r,
        feasible=penalty * violation <= epsilon_r,
        blocked=step.relaxation > 0 and psi_v < explained_violation < violation,
    )


class TrustRegion:
    """The radius, in variable scales, and the test that accepts a step. `theta2` is the paper's θ₂."""

    def __init__(self, theta2: float) -> None:
        self._theta2 = theta2
        self.radius = INITIAL_RADIUS
        self.n_poor_steps = 0  # the number of consecutive poor steps
        self._may_widen = True  # False after `widen` or a poor step

    def widen(self, step: SurrogateStep, prediction: Prediction) -> bool:
        """Enlarge the region if it limits the step to a reduction that the noise would hide.

        Return whether the subproblem is to be solved again. It happens at most once before the next `update`
        or `allow_widening`.
        """
        is_at_boundary = step.relative_length > BOUNDARY_STEP_FRACTION
        if not (self._may_widen and prediction.within_noise and is_at_boundary):
            return False
        self._enlarge()
        self._may_widen = False
        return True

    def restart(self, radius: float | None = None) -> None:
        """Reset the count of poor steps, and set the radius or else raise it to MIN_RESTART_RADIUS."""
        self.radius = max(self.radius, MIN_RESTART_RADIUS) if radius is None else radius
        self.n_poor_steps = 0

    def allow_widening(self) -> None:
        """Allow `widen` again, because new, distant sample points have made the model valid further out."""
        self._may_widen = True

    def accepts(self, prediction: Prediction, actual_reduction: float) -> bool:
        """The paper's test with α = 1: actual reduction ≥ θ₂·(predicted reduction) − 2ε_R."""
        return actual_reduction >= self._theta2 * prediction.predicted_reduction - 2 * prediction.epsilon_r

    def update(self, step: SurrogateStep, prediction: Prediction, actual_reduction: float) -> None:
        """Update the radius from the ratio (actual reduction + 2ε_R)/(|predicted reduction| + 2ε_R).

        The ratio is informative only if the predicted reduction is at least ε_R, or φ has increased by more
        than 2ε_R. Otherwise the radius is kept.
        """
        allowance = 2 * prediction.epsilon_r
        ratio = (actual_reduction + allowance) / (abs(prediction.predicted_reduction) + allowance + TINY)
        is_informative = (
            prediction.predicted_reduction >= prediction.epsilon_r or actual_reduction < -allowance
        )
        if is_informative and ratio < POOR_STEP_RATIO:
            self.n_poor_steps += 1
            self._may_widen = False
            contraction = POOR_STEP_RADIUS_FRACTION * step.relative_length
            self.radius *= max(min(contraction, MAX_RADIUS_CONTRACTION), MIN_RADIUS_CONTRACTION)
            return

        self.n_poor_steps = 0
        self._may_widen = True
        if not is_informative:
            return
        if ratio > GOOD_STEP_RATIO and step.relative_length > BOUNDARY_STEP_FRACTION:
            self._enlarge()
        elif step.relative_length < INTERIOR_STEP_FRACTION:
            self.radius /= RADIUS_CHANGE_FACTOR

    def _enlarge(self) -> None:
        self.radius = min(RADIUS_CHANGE_FACTOR * self.radius, MAX_SURROGATE_RADIUS)


class SurrogateComponents(NamedTuple):
    """The parts of Algorithm 1 on surrogate models that keep state from one step to the next."""

    scaling: SurrogateScaling  # the objective scale and the constraint scales
    subproblems: SurrogateSubproblem  # steps 2 and 3
    penalty: MonotonePenalty  # step 4
    trust_region: TrustRegion  # step 5


def surrogate_components(
    model: SurrogateModel, parameters: AlgorithmParameters, check_time: Callable[[], None]
) -> SurrogateComponents:
    """The components in their initial state. `check_time` raises an exception once the time is used up."""
    scaling = SurrogateScaling(model)
    return SurrogateComponents(
        scaling=scaling,
        subproblems=SurrogateSubproblem(scaling, check_time),
        penalty=AdaptivePenalty(scaling, parameters.theta1, parameters.penalty0, MIN_SURROGATE_PENALTY),
        trust_region=TrustRegion(parameters.theta2),
    )
