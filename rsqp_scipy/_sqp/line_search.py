"""Step 5: backtrack until φ(x) − φ(x + αd) ≥ θ₂·α·[q(0) − q(d)] − 2ε_R, where ε_R = ε_f + π·ε_c."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from .._evaluation.functions import NotFinite
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate, Point
from .direction import Subproblems
from .scaling import Scaling
from .step import Step

REACH = 3.0  # the longest first trial, in typical sizes


class Merit(NamedTuple):
    """φ = f + π·v."""

    penalty: float
    scaling: Scaling

    def __call__(self, point: Point | Iterate) -> float:
        return point.f + self.penalty * self.scaling.violation(point.c)

    def noise(self, oracle: Oracle) -> float:
        """ε_R."""
        if not oracle.has_levels:
            return 0.0
        return oracle.noise_f + self.penalty * self.scaling.violation(oracle.noise_c)


class Move(NamedTuple):
    point: Point
    supplied: Array | None  # the supplied derivatives there
    alpha: float
    u: Array  # the move is Z·u


class Halving:
    """The paper's search: α = 1, 1/2, 1/4, ..."""

    def __init__(self, oracle: Oracle, subproblems: Subproblems, theta2: float) -> None:
        self.oracle, self.subproblems, self.theta2 = oracle, subproblems, theta2
        self.curvature = np.inf  # the least that the last search saw in f, per typical size squared

    def __call__(self, iterate: Iterate, step: Step, merit: Merit, alpha: float) -> Move | None:
        start, slack = merit(iterate), 2 * merit.noise(self.oracle)
        decrease = step.psi_o + merit.penalty * step.psi_v
        while alpha > EPS:
            trial = self._try(iterate.x, alpha * step.d)
            passed = start - merit(trial) >= self.theta2 * alpha * decrease - slack
            if passed and (move := self._accept(trial, alpha, alpha * step.u)):
                return move
            alpha /= 2
        return None

    def _try(self, x: Array, move: Array) -> Point:
        moved = x + move
        moved[np.abs(moved) < 16 * EPS * np.abs(x)] = 0  # what is left of a sum that cancels is rounding
        return self.oracle.evaluate(np.minimum(np.maximum(moved, self.oracle.lower), self.oracle.upper))

    def _accept(self, trial: Point, alpha: float, u: Array) -> Move | None:
        """A point at which a supplied derivative is not finite is rejected like any other."""
        try:
            return Move(trial, self.oracle.supplied_derivatives(trial.x), alpha, u)
        except NotFinite:
            return None


class Interpolation(Halving):
    """The same test, with α from a parabola, and two remedies for good steps that φ rejects.

    φ charges every row the sum of all multipliers, so it rejects steps along curved rows (the Maratos
    effect) and the run crawls. A trial that lowers the Lagrangian is therefore taken if its violation is
    inside a funnel that narrows with each use, and otherwise gets a second-order correction.
    """

    def __init__(self, oracle: Oracle, subproblems: Subproblems, theta2: float) -> None:
        super().__init__(oracle, subproblems, theta2)
        self._funnel = 1e-2

    def __call__(self, iterate: Iterate, step: Step, merit: Merit, alpha: float) -> Move | None:
        self.curvature, penalty = np.inf, merit.penalty
        if not EPS < step.length < np.inf:
            return None
        start, slope = iterate.f + penalty * step.violation, step.slope - penalty * step.psi_v
        demanded = self.theta2 * (step.psi_o + penalty * step.psi_v)
        rounding = 4 * EPS * (abs(iterate.f) + penalty * (step.violation > 0))
        slack = 2 * merit.noise(self.oracle) + rounding
        alpha = first = min(alpha, REACH / step.length)
        bent: Step | None = None
        bowl = np.nan  # the last parabola's curvature
        may_bend = iterate.c.size > 0
        for _ in range(30):
            d, u = (step.d, step.u) if alpha == 1 else (alpha * step.d, alpha * step.u)
            if bent is not None:  # the arc x + α·d + α²·(the correction of the full step)
                d, u = d + alpha**2 * (bent.d - step.d), u + alpha**2 * (bent.u - step.u)
            trial = self._try(iterate.x, d)
            rise, allowed = merit(trial) - start, slack - alpha * demanded
            if rise <= allowed or self._inside_funnel(iterate, step, trial, alpha):
                if move := self._accept(trial, alpha, u):
                    return move
                rise = np.nan
            if may_bend and rise < np.inf:
                curve = trial.c - iterate.c - iterate.J @ d
                corrected = trial.f - iterate.f + float(step.multipliers @ curve)  # f's rise on the curve
                if corrected - alpha * penalty * step.psi_v <= allowed:
                    may_bend, bent = False, self._bend(iterate, step, curve / alpha**2, alpha)
                    if bent is not None:
                        continue
            square = (alpha * step.length) ** 2
            if square > 1e-6:  # over less, any noise would pass for curvature
                self.curvature = min(self.curvature, (trial.f - iterate.f - alpha * step.slope) / square)
            # The minimum of the parabola with φ's value and slope at 0 and its value here.
            excess = rise - alpha * slope
            least = 1e-6 if 0.7 * bowl < excess / square < 1.4 * bowl else 0.1  # if two trials agree on it
            bowl = excess / square
            alpha *= min(max(-0.5 * alpha * slope / excess, least), 0.5) if excess > 0 else 0.5
            # After much backtracking, so short a step more likely follows noise than the function.
            shortest = 1e-6 if alpha < 1e-3 * first else 1e-14
            if alpha * step.length < shortest or -alpha * slope < rounding:
                break
        return None

    def _inside_funnel(self, iterate: Iterate, step: Step, trial: Point, alpha: float) -> bool:
        change = trial.f - iterate.f + float(step.multipliers @ (trial.c - iterate.c))
        violation = self.subproblems.scaling.violation(trial.c)
        if change <= -0.1 * alpha * step.curvature and violation <= self._funnel:
            self._funnel *= 0.95
            return True
        return False

    def _bend(self, iterate: Iterate, step: Step, curve: Array, alpha: float) -> Step | None:
        """The step for c + curve, unless the correction would outweigh the step itself."""
        bent, size = self.subproblems.correct(iterate, iterate.c + curve, step), self.subproblems.scaling.size
        if bent is None or alpha * np.linalg.norm((bent.d - step.d) / size) > np.linalg.norm(step.d / size):
            return None
        return bent
