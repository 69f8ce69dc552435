"""Step 4: the penalty parameter π of the merit function φ = f + π·v."""

import numpy as np

from .._arrays import Array
from .scaling import Scaling

GROWTH = 1.1  # the paper's least increase
MARGIN = 1.5  # π over ‖λ‖₁: room for the multipliers to change
DECAY = 0.3  # π keeps this share of its last value, lest it swing with λ, unless that is far too large
FAR_TOO_LARGE = 100  # that is, so many times its target plus the objective's scale
LEAST = 1e-8  # of the objective's scale: φ must never ignore v
ROUNDING = 1e-13  # a ψ_v at this level is no reason to raise π


class MonotonePenalty:
    """The paper's π, which never falls."""

    def __init__(self, scaling: Scaling, theta1: float, penalty0: float | None) -> None:
        self.scaling, self.theta1, self.penalty0 = scaling, theta1, penalty0
        self.value = 0.0  # until the first update

    def update(self, psi_o: float, psi_v: float, multipliers: Array) -> float:
        """Keep π if q(0) − q(d) = ψ_o + π·ψ_v ≥ θ₁·π·ψ_v. Otherwise take the least π ≥ 1.1·π that passes."""
        self.value = self._start(multipliers)
        if psi_v > ROUNDING and psi_o + (1 - self.theta1) * self.value * psi_v < 0:
            self.value = max(GROWTH * self.value, -psi_o / ((1 - self.theta1) * psi_v))
        return self.value

    def _start(self, multipliers: Array) -> float:
        return self.value or self.penalty0 or 1.0


class AdaptivePenalty(MonotonePenalty):
    """π first moves toward a multiple of ‖λ‖₁, though never below a stated π₀.

    Below ‖λ‖₁ the solution does not minimize φ. Far above, φ rejects good steps and magnifies the noise.
    """

    def __init__(self, scaling: Scaling, theta1: float, penalty0: float | None, least: float = LEAST) -> None:
        """`least` is the share of the objective's scale below which π never falls."""
        super().__init__(scaling, theta1, penalty0)
        self._least = least

    def _start(self, multipliers: Array) -> float:
        scaling = self.scaling
        least = self._least * scaling.objective_scale
        if self.penalty0 is not None and scaling.constraint_scale.size:
            least = max(least, self.penalty0 * float(scaling.constraint_scale.min()))
        target = MARGIN * float(np.abs(multipliers).dot(scaling.constraint_scale))
        return max(target, min(DECAY * self.value, FAR_TOO_LARGE * (target + scaling.objective_scale)), least)
