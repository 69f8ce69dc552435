"""Step 4 of Algorithm 1 on a surrogate model: the merit function, and what the model predicts for a step.

The merit function is φ = f + π·v. With the noise levels ε, the violation counts only beyond the noise:

    v = max(0, max_i (c_i − ε_i)/constraint_scale_i).
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._problem.points import Point
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty, MonotonePenalty
from ..._sqp.presets import AlgorithmParameters
from .model import SurrogateModel
from .subproblem import NOISE_EXPLAINED_VIOLATION, SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

# π is at least this many objective scales, since a constraint that is inactive in the model may be violated
# at the trial point.
MIN_SURROGATE_PENALTY = 0.3
# For a relaxed step, π is at least this many objective scales, so that mostly v decides its acceptance.
MIN_RELAXED_STEP_PENALTY = 30.0


def surrogate_penalty_rule(parameters: AlgorithmParameters) -> MonotonePenalty:
    """The rule that `predict` uses to update π."""
    return AdaptivePenalty(parameters.theta1, parameters.penalty0, MIN_SURROGATE_PENALTY)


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
    scaling = step.scaling
    constraint_scale = scaling.constraint_scale
    noise = model.noise[1:]
    violation = max_or_zero((model.value[1:] - noise) / constraint_scale)
    psi_o = model.value[0] - step.value[0]
    psi_v = violation - max_or_zero((step.value[1:] - noise) / constraint_scale)

    if step.is_relaxed:
        # The multipliers of a relaxed step depend on the radius and on r, and say nothing about the problem.
        penalty = penalty_rule.update(psi_o, psi_v, 0 * step.multipliers, scaling)
        penalty = max(penalty, MIN_RELAXED_STEP_PENALTY * scaling.objective_scale)
    else:
        penalty = penalty_rule.update(psi_o, psi_v, step.multipliers, scaling)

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
