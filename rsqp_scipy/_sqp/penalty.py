"""Step 4: the penalty parameter π of the merit function φ = f + π·v."""

from __future__ import annotations

import numpy as np

from .scaling import Scaling
from .step import Step


class Penalty:
    """The paper's π, which never falls."""

    def __init__(self, scaling: Scaling, theta1: float, penalty0: float | None) -> None:
        self.scaling, self.theta1, self.penalty0 = scaling, theta1, penalty0
        self.value = 1.0 if penalty0 is None else penalty0

    def update(self, step: Step) -> float:
        """Keep π if q(0) − q(d) = ψ_o + π·ψ_v ≥ θ₁·π·ψ_v. Otherwise take the least π ≥ 1.1·π that passes."""
        # A ψ_v at the level of rounding is no reason to raise π.
        if step.psi_v > 1e-13 and step.psi_o + (1 - self.theta1) * self.value * step.psi_v < 0:
            self.value = max(1.1 * self.value, -step.psi_o / ((1 - self.theta1) * step.psi_v))
        return self.value


class FollowingPenalty(Penalty):
    """π first moves toward a multiple of ‖λ‖₁, though never below a stated π₀.

    Below ‖λ‖₁ the solution does not minimize φ. Far above, φ rejects good steps and magnifies the noise.
    """

    def __init__(self, scaling: Scaling, theta1: float, penalty0: float | None) -> None:
        super().__init__(scaling, theta1, penalty0)
        self.value = 0.0

    def update(self, step: Step) -> float:
        scaling = self.scaling
        least = 1e-8 * scaling.objective
        if self.penalty0 is not None and scaling.rows.size:
            least = self.penalty0 * float(scaling.rows.min())
        target = 1.5 * float(np.abs(step.multipliers).dot(scaling.rows))
        self.value = max(target, min(0.3 * self.value, 100 * (target + scaling.objective)), least)
        return super().update(step)
