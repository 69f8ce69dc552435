"""How far an iterate is from a solution, in the problem's own scales and beyond what the noise explains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask, every
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate, Point
from .multipliers import least_squares_multipliers
from .scaling import AutomaticScaling
from .step import Step

DEFAULT_FTOL = 1e-6


class Gap(NamedTuple):
    """All but `error` are changes of the objective."""

    gain: float  # |gᵀd| + Σ|λ·c|: what the model says is left
    goal: float  # what `ftol` allows
    band: float  # ε_f + Σ|λ|·ε_c: what the noise of the values hides
    blur: float  # what the error of ∇L can fake along d
    error: Array | None  # bounds each entry of ∇L

    @property
    def threshold(self) -> float:
        return max(self.goal, 3 * self.band + self.blur)


class Optimality:
    def __init__(self, oracle: Oracle, scaling: AutomaticScaling, ftol: float | None) -> None:
        self.oracle, self.scaling, self.ftol = oracle, scaling, ftol
        self.ctol = 1e-3 * (DEFAULT_FTOL if ftol is None else ftol)  # feasibility, relative to a row's scale
        self.pull: Array = np.zeros(oracle.lower.size)  # the largest |∂f/∂x_j| so far

    def gap(self, iterate: Iterate, step: Step) -> Gap:
        oracle, weights = self.oracle, np.abs(step.multipliers)
        self.pull = np.maximum(self.pull, np.abs(iterate.g))
        error, blur = None, 0.0
        if iterate.error is not None:
            error = iterate.error[0] + weights @ iterate.error[1:]
            spread = error * step.d
            blur = float(spread @ spread) ** 0.5
        # The objective's own scale is |f|, but not above what f varies by, lest a constant hide everything,
        # and not far below, as f may vanish at the solution.
        scale = max(min(abs(iterate.f), self.scaling.objective), 1e-6 * self.scaling.recent)
        ftol = self.ftol if self.ftol is not None else 1e-10 if oracle.noisy else DEFAULT_FTOL
        gain = abs(step.slope) + float(weights.dot(np.abs(iterate.c)))
        band = oracle.noise_f + float(weights.dot(oracle.noise_c))
        goal = 0.1 * ftol * scale
        if abs(iterate.f) > 10 * goal:  # f has not vanished, however steep a misjudged size makes it look
            goal = min(goal, 100 * ftol * abs(iterate.f))
        return Gap(gain, goal, band, blur, error)

    def tolerance(self, relative: float | None = None) -> Array:
        """The largest c_i that counts as feasible, in its own scale and beyond its noise."""
        scales = self.scaling.scales[1:]
        relative = self.ctol if relative is None else relative
        # A row that no free variable moves has no scale, and is allowed the rounding of numbers near 1.
        tolerance = np.where(scales > 0, max(relative, 100 * EPS) * scales, 100 * EPS)
        rounding = 10 * EPS * np.abs(self.oracle.rows.limit[1:])
        return tolerance + rounding + 3 * self.oracle.noise_c  # the sample aimed at, this one, and a margin

    def feasible(self, iterate: Iterate | Point, relative: float | None = None) -> bool:
        return every(iterate.c <= self.tolerance(relative))

    def stationary(self, iterate: Iterate, step: Step, gap: Gap, leeway: float = 1.0) -> bool:
        """Whether each entry of ∇L is small. H has no say here, as a large H makes any step look short."""
        oracle, size, scale = self.oracle, self.scaling.size, self.scaling.objective
        gain = max(gap.goal, 0.01 * gap.band)
        # At curvature κ a residual r leaves a gain of r²/2κ. κ is taken well below the objective's scale.
        allowed = (gain * max(min(abs(iterate.f), scale), 1e-2 * scale)) ** 0.5 / size
        # A variable in small units could pass that test untouched, so its pull must also have fallen.
        # A pull that gains nothing over a typical size is excused, unless that size is an untried guess.
        excused = gain / size
        if (untried := self._untried(iterate) & (self.pull > 1e-13 * scale / size)).any():
            excused[untried] *= 1e-6
        allowed = np.minimum(allowed, np.maximum(1e-2 * self.pull, excused))
        if gap.error is not None:  # plain forward differences also err by h times the curvature
            allowed = allowed + 0.7 * gap.error + (0 if oracle.central else 3e-8 * scale / size)

        def balanced(multipliers: Array) -> bool:
            residual = iterate.g + multipliers @ iterate.J
            room = np.where(residual > 0, iterate.x - oracle.lower, oracle.upper - iterate.x)
            residual = np.abs(residual)  # a bound close by takes up what pushes against it
            return every((residual <= leeway * allowed) | (residual * room <= max(gap.goal, gap.band)))

        if balanced(step.multipliers):
            return True
        weight = 1 / (allowed + 1e-300)
        return balanced(
            least_squares_multipliers(iterate, step, oracle.rows.equalities, weight / weight.max())
        )

    def blind(self, iterate: Iterate) -> bool:
        """Whether rounding leaves the differences too coarse to vouch for a solution."""
        if iterate.error is None:
            return False
        unseen = (np.abs(iterate.jacobian) <= 3 * iterate.error).all(axis=0) & self._untried(iterate)
        coarse = iterate.error[0] @ self.scaling.size > 1e-5 * self.scaling.scales[0]
        return bool(coarse or (unseen.any() and not self.oracle.central))

    def _untried(self, iterate: Iterate) -> Mask:
        """The variables that have hardly left a start at zero. They may be far larger than was guessed."""
        sizes = self.oracle.sizes
        return sizes.guessed & (np.abs(iterate.x) < 1e-3 * sizes.start) & (sizes.width > 1e3 * sizes.start)
