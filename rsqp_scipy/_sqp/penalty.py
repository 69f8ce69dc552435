"""Step 4 of Algorithm 1: the penalty parameter π of the merit function φ = f + π·v.

v = max(0, max_i c_i/w_i) is the violation, with the constraint scales w, and l_v(d) is its linear model. The
QP step d predicts the reductions ψ_o = −(gᵀd + dᵀHd/2) of f and ψ_v = l_v(0) − l_v(d) of v. The quadratic
model q of φ therefore falls by ψ_o + π·ψ_v, and the paper requires

    q(0) − q(d) = ψ_o + π·ψ_v ≥ θ₁·π·ψ_v.

Taken literally, step 4 raises π whenever ψ_v > 0. As in the paper's lemma on the penalty parameter, we keep a
π that already satisfies the condition.
"""

import numpy as np

from .._arrays import Array
from .scaling import Scaling

# When π has to grow, it grows by at least this factor. The value is the paper's.
MIN_PENALTY_GROWTH = 1.1
# A ψ_v up to this value may be a rounding error, and is no reason to raise π.
NEGLIGIBLE_PSI_V = 1e-13

# The remaining values are for `AdaptivePenalty`, and were chosen by trial on the benchmarks.

# The target for π is this many times Σ|λ_i|·w_i, so that π stays large enough when the multipliers change.
PENALTY_TARGET_MARGIN = 1.5
# π keeps at least this fraction of its previous value, so that it does not oscillate with the multipliers.
PENALTY_RETAINED_FRACTION = 0.3
# The retained value is at most this many times (target + objective scale).
MAX_RETAINED_PENALTY_RATIO = 100
# By default π is at least this fraction of the objective scale, so that φ never ignores v.
DEFAULT_MIN_RELATIVE_PENALTY = 1e-8


class MonotonePenalty:
    """The paper's rule, in which π never decreases. It starts at `penalty0`, or at 1 if that is not given."""

    def __init__(self, theta1: float, penalty0: float | None) -> None:
        self.theta1 = theta1
        self.penalty0 = penalty0
        self.value = 0.0  # π, and zero before the first update

    def update(self, psi_o: float, psi_v: float, multipliers: Array, scaling: Scaling) -> float:
        """Set and return the π for a step with these predicted reductions and QP multipliers.

        The tentative π is kept if ψ_o + (1 − θ₁)·π·ψ_v ≥ 0. Otherwise π becomes the smallest value that
        satisfies this condition and is at least MIN_PENALTY_GROWTH times the tentative one.
        """
        self.value = self._tentative_value(multipliers, scaling)
        if psi_v > NEGLIGIBLE_PSI_V and psi_o + (1 - self.theta1) * self.value * psi_v < 0:
            required = -psi_o / ((1 - self.theta1) * psi_v)
            self.value = max(MIN_PENALTY_GROWTH * self.value, required)
        return self.value

    def _tentative_value(self, multipliers: Array, scaling: Scaling) -> float:
        """The π that is tested first: the previous one, or π₀ at the first update."""
        if self.value != 0:
            return self.value
        if self.penalty0 is not None and self.penalty0 != 0:
            return self.penalty0
        return 1.0


class AdaptivePenalty(MonotonePenalty):
    """The default rule, in which π follows the multipliers λ and may decrease.

    A solution minimizes φ only if π ≥ Σ|λ_i|·w_i, the 1-norm of the multipliers of the scaled constraints.
    With a much larger π, φ rejects good steps and magnifies the noise of the constraints. So the tentative π
    is a small multiple of that norm, and the paper's condition is then enforced as in the base class.

    π is never below `min_relative_penalty` times the objective scale. A `penalty0` is a lower bound too. It
    refers to the unscaled constraints, so the bound is π ≥ penalty0·min_i w_i.
    """

    def __init__(
        self,
        theta1: float,
        penalty0: float | None,
        min_relative_penalty: float = DEFAULT_MIN_RELATIVE_PENALTY,
    ) -> None:
        super().__init__(theta1, penalty0)
        self._min_relative_penalty = min_relative_penalty

    def _tentative_value(self, multipliers: Array, scaling: Scaling) -> float:
        """The largest of the target, the retained part of the previous π, and the lower bound."""
        objective_scale = scaling.objective_scale
        constraint_scale = scaling.constraint_scale
        lower_bound = self._min_relative_penalty * objective_scale
        if self.penalty0 is not None and constraint_scale.size:
            lower_bound = max(lower_bound, self.penalty0 * float(constraint_scale.min()))
        target = PENALTY_TARGET_MARGIN * float(np.abs(multipliers).dot(constraint_scale))
        max_retained = MAX_RETAINED_PENALTY_RATIO * (target + objective_scale)
        retained = min(PENALTY_RETAINED_FRACTION * self.value, max_retained)
        return max(target, retained, lower_bound)
