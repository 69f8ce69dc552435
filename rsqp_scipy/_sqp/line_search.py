"""Step 5: backtrack until φ(x) − φ(x + αd) ≥ θ₂·α·[q(0) − q(d)] − 2ε_R, where ε_R = ε_f + π·ε_c."""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from .._problem.points import Iterate, Point
from .merit import Merit
from .protocols import Oracle
from .step import Step
from .subproblems import Subproblems

REACH = 3.0  # the longest first trial, in typical sizes
TRIALS = 30  # then new derivatives are more use than more trials
FUNNEL, NARROWING = 1e-2, 0.95  # the violation that a Lagrangian step may leave, and its fall with each use
DECREASE = 0.1  # what such a step must gain, as a share of α·dᵀHd
AGREE = 0.7, 1.4  # two trials agree on the parabola if the ratio of its curvatures is in this range
SAFEGUARD, LEAST_CUT = 0.1, 1e-6  # the least factor on α from one trial to the next, and if they agree
SHORTEST = 1e-14  # the search ends at a shorter step, in typical sizes
BACKTRACKED, SHORTEST_BACKTRACKED = 1e-3, 1e-6  # or, once α is below this share of the first, at this length


class AcceptedStep(NamedTuple):
    point: Point
    alpha: float
    u: Array  # the move is Z·u


class HalvingLineSearch:
    """The paper's search: α = 1, 1/2, 1/4, ..."""

    def __init__(self, subproblems: Subproblems, theta2: float) -> None:
        self.subproblems, self.theta2 = subproblems, theta2
        self.observed_curvature = np.inf  # the least that the last search saw in f, per typical size squared
        self._reach = REACH

    def shrink_max_step(self, factor: float) -> None:
        """Shrink the longest first trial."""
        self._reach *= factor

    def search(
        self, oracle: Oracle, iterate: Iterate, step: Step, merit: Merit, alpha: float
    ) -> AcceptedStep | None:
        start, slack = merit(iterate), 2 * merit(iterate.noise)
        decrease = step.psi_o + merit.penalty * step.psi_v
        while alpha > EPS:
            trial = oracle.evaluate(self._add(iterate.x, alpha * step.d))
            passed = start - merit(trial) >= self.theta2 * alpha * decrease - slack
            if passed and (point := oracle.accept(trial)):
                return AcceptedStep(point, alpha, alpha * step.u)
            alpha /= 2
        return None

    def _add(self, x: Array, move: Array) -> Array:
        moved, domain = x + move, self.subproblems.domain
        moved[np.abs(moved) < 16 * EPS * np.abs(x)] = 0  # what is left of a sum that cancels is rounding
        return np.minimum(np.maximum(moved, domain.lower), domain.upper)


class InterpolatingLineSearch(HalvingLineSearch):
    """The same test, with α from a parabola, and two remedies for good steps that φ rejects.

    φ charges every row the sum of all multipliers, so it rejects steps along curved rows (the Maratos
    effect) and the run crawls. A trial that lowers the Lagrangian is therefore taken if its violation is
    inside a funnel that narrows with each use, and otherwise gets a second-order correction.
    """

    _funnel = FUNNEL

    def search(
        self, oracle: Oracle, iterate: Iterate, step: Step, merit: Merit, alpha: float
    ) -> AcceptedStep | None:
        self.observed_curvature, penalty = np.inf, merit.penalty
        if not EPS < step.length < np.inf:
            return None
        start, slope = (
            iterate.f + penalty * step.violation,
            step.directional_derivative - penalty * step.psi_v,
        )
        demanded = self.theta2 * (step.psi_o + penalty * step.psi_v)
        rounding = 4 * EPS * (abs(iterate.f) + penalty * (step.violation > 0))
        slack = 2 * merit(iterate.noise) + rounding
        alpha = first = min(alpha, self._reach / step.length)
        corrected: Step | None = None
        parabola = np.nan  # the curvature of the last one
        may_correct = iterate.c.size > 0
        for _ in range(TRIALS):
            d, u = (step.d, step.u) if alpha == 1 else (alpha * step.d, alpha * step.u)
            if corrected is not None:  # the arc x + α·d + α²·(the correction of the full step)
                d, u = d + alpha**2 * (corrected.d - step.d), u + alpha**2 * (corrected.u - step.u)
            trial = oracle.evaluate(self._add(iterate.x, d), iterate)
            rise, allowed = merit(trial) - start, slack - alpha * demanded
            if rise <= allowed or self._inside_funnel(iterate, step, merit, trial, alpha):
                if point := oracle.accept(trial, iterate):
                    return AcceptedStep(point, alpha, u)
                rise = np.nan
            if may_correct and rise < np.inf:
                curve = trial.c - iterate.c - iterate.J @ d
                rise_on_arc = trial.f - iterate.f + float(step.multipliers @ curve)
                if rise_on_arc - alpha * penalty * step.psi_v <= allowed:
                    may_correct, corrected = False, self._correct(iterate, step, curve / alpha**2, alpha)
                    if corrected is not None:
                        continue
            square = (alpha * step.length) ** 2 + 1e-300
            if square > 1e-6:  # over less, any noise would pass for curvature
                self.observed_curvature = min(
                    self.observed_curvature,
                    (trial.f - iterate.f - alpha * step.directional_derivative) / square,
                )
            # The minimum of the parabola with φ's value and slope at 0 and its value here. The usual
            # safeguard keeps it within [0.1, 0.5]·α, unless two trials agree on the parabola.
            excess = rise - alpha * slope
            least = LEAST_CUT if AGREE[0] * parabola < excess / square < AGREE[1] * parabola else SAFEGUARD
            parabola = excess / square
            alpha *= min(max(-0.5 * alpha * slope / excess, least), 0.5) if excess > 0 else 0.5
            # After much backtracking, so short a step more likely follows noise than the function.
            shortest = SHORTEST_BACKTRACKED if alpha < BACKTRACKED * first else SHORTEST
            if alpha * step.length < shortest or -alpha * slope < rounding:
                break
        return None

    def _inside_funnel(self, iterate: Iterate, step: Step, merit: Merit, trial: Point, alpha: float) -> bool:
        change = trial.f - iterate.f + float(step.multipliers @ (trial.c - iterate.c))
        if change <= -DECREASE * alpha * step.curvature and merit.violation(trial.c) <= self._funnel:
            self._funnel *= NARROWING
            return True
        return False

    def _correct(self, iterate: Iterate, step: Step, curve: Array, alpha: float) -> Step | None:
        """The step for c + curve, unless the correction would outweigh the step itself."""
        new, size = (
            self.subproblems.second_order_correction(iterate, iterate.c + curve, step),
            self.subproblems.scaling.x_scale,
        )
        if new is None or alpha * np.linalg.norm((new.d - step.d) / size) > np.linalg.norm(step.d / size):
            return None
        return new
