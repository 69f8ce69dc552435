"""The stopping test, which the paper leaves open.

No verdict stands on first sight. Before the run ends, the noise is looked at again and the derivatives are
made as good as they can be, and the run goes on if either changes anything.
"""

from __future__ import annotations

from collections import deque
from enum import Enum, auto

import numpy as np

from .._arrays import EPS, Array
from .._oracle.oracle import Iterate, Oracle
from .direction import Step, Subproblems
from .hessian import SkippingBFGS
from .line_search import Merit
from .multipliers import least_squares_multipliers, row_weights
from .scaling import Scaling
from .verdict import Stop, Termination

DEFAULT_FTOL = 1e-6
UNBOUNDED = 1e18


class Finding(Enum):
    SOLVED = auto()  # feasible and stationary, by the present derivatives
    BLURRED = auto()  # the derivatives' error could explain the step
    STUCK = auto()  # no progress


class Judge:
    def __init__(self, oracle: Oracle, subproblems: Subproblems, first: Iterate, ftol: float | None) -> None:
        self.oracle, self.subproblems = oracle, subproblems
        self.scaling, self.hessian = subproblems.scaling, subproblems.hessian
        self.ftol = ftol
        self._first, self._first_scale = first, self.scaling.objective
        self._pull = np.zeros(first.x.size)  # the largest |∂L/∂x_j| so far
        self._recent: deque[Iterate] = deque([first], maxlen=1)
        self._anchors: deque[tuple[float, Array]] = deque([(first.f, first.c)], maxlen=8)
        self._idle = 0  # iterations since φ last fell by more than its noise
        self._reversals = 0
        self._last_d: Array | None = None
        self._sharpened_at: Array | None = None
        self._restarts = 0
        self._nudges = 0
        self._clear = False
        self._polished = False
        self._violation = np.inf
        self._measured = self._threshold = 0.0
        self._within_ftol = False
        self._delta = subproblems.delta

    @property
    def alpha(self) -> float:
        """The first trial step. At the floor it shrinks with each reversal, which averages the noise (Kesten)."""
        return 1 / (1 + self._reversals)

    def examine(self, iterate: Iterate, step: Step) -> Finding | None:
        oracle, weights = self.oracle, np.abs(step.multipliers)
        self._pull = np.maximum(self._pull, np.abs(iterate.g))
        # What is left to gain by the model, and what the noise of values and of derivatives can fake.
        gain = abs(step.slope) + float(weights @ np.abs(iterate.c))
        band = oracle.noise_f + float(weights @ oracle.noise_c)
        error, blur = None, 0.0
        if iterate.error is not None:
            error = iterate.error[0] + weights @ iterate.error[1:]
            spread = error * step.d
            blur = float(spread @ spread) ** 0.5
        goal = self._goal(iterate)
        self._measured, self._threshold = gain, max(goal, 3 * band + blur)
        quiet = gain <= self._threshold
        if (
            quiet
            and oracle.noisy
            and self._last_d is not None
            and (step.d / self.scaling.size**2) @ self._last_d < 0
        ):
            self._reversals += 1
        self._last_d = None
        if self._polished:
            return Finding.SOLVED
        # While the violation falls fast, one more step is worth it: it removes the violation altogether.
        falling = not oracle.noisy and 1e-12 < step.violation < 0.01 * self._violation and self.ftol is None
        if (
            quiet
            and not falling
            and self._feasible(iterate)
            and self._stationary(iterate, step, error, band, goal, 1.0)
        ):
            self._within_ftol = gain <= goal
            settled = self.alpha * float(step.u @ step.u) <= max(0.5 * band, goal) or self._reversals >= 5
            if settled or not oracle.noisy or oracle.can_sharpen:
                return Finding.SOLVED
        if oracle.differenced and oracle.noisy:
            curvature = float(step.u @ step.u) + gain
            if oracle.can_centre and curvature < 3.0 * blur:
                return Finding.BLURRED
            self._clear = curvature > 100.0 * blur
        if self._idle >= (3 if oracle.can_sharpen and oracle.noisy else 8):
            return Finding.STUCK
        if (
            step.violation > 0
            and step.psi_v <= 1e-7 * min(step.violation, 1.0)
            and step.relaxation > 0
            and not self._feasible(iterate)
        ):
            return Finding.STUCK
        return None

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        """Take note of an accepted step."""
        self._last_d = step.d
        value, noise = merit(new), 2 * merit.noise(self.oracle) + 1e-13 * abs(new.f)
        f, c = self._anchors[-1]
        # π and the scaling change, so φ alone could go round in a circle: it must beat several past points.
        if self._idle or self.oracle.noisy:
            best = min(f + merit.penalty * self.scaling.violation(c) for f, c in self._anchors)
        else:
            best = f + merit.penalty * self.scaling.violation(c)
        if value < best - noise:
            self._anchors.append((new.f, new.c))
            self._idle = self._reversals = 0
            if self._clear and alpha > 0.1:
                self.oracle.coarsen()
        else:
            self._idle += 1
        self._violation = step.violation
        if 1:
            if alpha < 0.1 and (step.violation > 0 or 0):
                self.subproblems.delta = min(self._delta, max(3 * alpha * step.length, 1e-4))
            else:
                self.subproblems.delta = min(self._delta, 4 * self.subproblems.delta)
        fall, size = self._first.f - new.f, self.oracle.sizes.start
        if (
            fall > 0
            and (
                fall > UNBOUNDED**2 * self._first_scale
                or (np.abs(new.x) > UNBOUNDED * np.maximum(size, 1)).any()
            )
            and self._feasible(new)
        ):
            raise Stop(Termination.UNBOUNDED, float(np.abs(new.x).max()), UNBOUNDED, "the largest |x|")

    def second_look(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding | None) -> Iterate:
        """The iterate from which to go on, with better derivatives or a fresh H. Otherwise raise Stop."""
        oracle, weights = self.oracle, row_weights(iterate, step, merit.penalty, self.scaling)
        solved, stuck = finding is Finding.SOLVED, finding in (None, Finding.STUCK)
        self._idle = 0
        if self._polished:
            raise self._verdict
        if finding is not Finding.BLURRED:
            was_noisy = oracle.noisy, len(oracle.wrong)
            if oracle.reassess(iterate, stuck):
                iterate = oracle.refresh(iterate, weights)
                if misled := was_noisy != (oracle.noisy, len(oracle.wrong)):
                    self.scaling.restart(iterate)
                    self._pull[:] = 0
                return self._afresh(iterate, weights, misled)
        if not solved or (oracle.noisy and not (self._within_ftol and self.ftol)) or self._blind(iterate):
            vertex = np.count_nonzero(step.multipliers) + step.held.size >= iterate.x.size
            supplied = oracle.supplied
            better = oracle.sharpen(iterate, weights, replace=not (solved and vertex and 1))
            if better is not None:
                self._reversals = 0
                return self._afresh(better, weights, supplied != oracle.supplied and 1)
        if solved or (self._feasible(iterate) and self._nearly_solved(iterate, step)):
            self._verdict = self._success()
            if self._verdict.termination is Termination.NOISE_FLOOR and 8:
                polished = self._polish(iterate, step, merit)
                if polished is not None:
                    self._polished = True
                    return polished
            raise self._verdict
        if self._may_restart(iterate, merit):
            return self._afresh(iterate, weights, True)
        if oracle.look_wider(iterate):
            return self._afresh(oracle.refresh(iterate, weights), weights, True)
        if self._feasible(iterate):
            raise Stop(Termination.STALLED, self._measured, self._threshold)
        if self._nudges < 2:
            self._nudges += 1
            nudged = oracle.nudge(iterate, 0.3, weights)
            if nudged is not None:
                self._anchors.clear()
                self._anchors.append((nudged.f, nudged.c))
                return self._afresh(nudged, weights, True)
        rho = self.subproblems.least_violation(iterate, 1e-3)[0]
        noise = 2 * self.scaling.violation(oracle.noise_c)
        stationary = step.violation - rho <= 1e-4 * min(step.violation, 1.0) ** 0.5 + noise
        row = np.argmax(self.scaling.weights * iterate.c)
        verdict = Termination.INFEASIBLE if stationary else Termination.STALLED
        raise Stop(verdict, iterate.c[row], self.tolerance()[row], "the violation")

    def _polish(self, iterate: Iterate, step: Step, merit: Merit) -> Iterate | None:
        """The last step aimed at one noisy sample of c. Aim at a mean instead, along the normals alone."""
        oracle = self.oracle
        if not oracle.noise_c[iterate.c > -4 * oracle.noise_c].any():
            return None
        normal = self.subproblems.normal(iterate, oracle.mean_constraints(iterate, 8), step)
        if normal is None:
            return None
        point = oracle.evaluate(np.clip(iterate.x + normal.d, oracle.lower, oracle.upper))
        if merit(point) <= merit(iterate) + 2 * merit.noise(oracle) and self._feasible(point):
            return Iterate(*point, *iterate[4:])
        return None

    def _afresh(self, iterate: Iterate, weights: Array, reset: bool) -> Iterate:
        if reset:
            self.hessian.reset(iterate, weights)
            self.subproblems.delta = self._delta
            self._reversals = 0
        return iterate

    def _may_restart(self, iterate: Iterate, merit: Merit) -> bool:
        """A fresh H deserves a try, unless the last one brought nothing."""
        if self._restarts:
            before = self._recent[0]
            gained = merit(before) - merit(iterate)
            if self._restarts >= 5 or not gained > 4 * merit.noise(self.oracle) + self._goal(iterate):
                return False
        self._recent.append(iterate)
        self._restarts += 1
        return True

    def _success(self) -> Stop:
        converged = not self.oracle.noisy or (self._within_ftol and self.ftol is not None)
        return Stop(
            Termination.CONVERGED if converged else Termination.NOISE_FLOOR, self._measured, self._threshold
        )

    def _goal(self, iterate: Iterate) -> float:
        """The gain below which the objective has converged: `ftol`, in the objective's own scale.

        That scale is |f|, but not above what f varies by, lest a constant hide everything, and not far
        below, as f may vanish at the solution.
        """
        ftol = self.ftol if self.ftol is not None else 1e-10 if self.oracle.noisy else DEFAULT_FTOL
        scale = self.scaling.objective
        return 0.1 * ftol * min(max(abs(iterate.f), 1e-6 * scale), scale)

    def tolerance(self) -> Array:
        """The largest c_i that counts as feasible."""
        ftol = DEFAULT_FTOL if self.ftol is None else self.ftol
        return max(1e-3 * ftol, 100 * EPS) * self.scaling.rows + 3 * self.oracle.noise_c

    def _feasible(self, iterate: Iterate) -> bool:
        return bool((iterate.c <= self.tolerance()).all())

    def _blind(self, iterate: Iterate) -> bool:
        """Whether rounding leaves the differences too coarse to vouch for a solution."""
        return (
            iterate.error is not None and iterate.error[0] @ self.scaling.size > 1e-5 * self.scaling.objective
        )

    def _stationary(
        self, iterate: Iterate, step: Step, error: Array | None, band: float, goal: float, leeway: float
    ) -> bool:
        """Whether each entry of ∇L is small, without trusting H: a large H makes any step look short."""
        size, scale = self.scaling.size, self.scaling.objective
        gain = max(goal, 0.01 * band)
        # At curvature κ a residual r leaves a gain of r²/2κ. κ is taken well below the objective's scale.
        allowed = (gain * max(min(abs(iterate.f), scale), 1e-2 * scale)) ** 0.5 / size
        # A variable in small units could pass that test untouched, so its pull must also have fallen.
        allowed = np.minimum(allowed, np.maximum(1e-2 * self._pull, gain / size))
        if error is not None:
            allowed = allowed + 1.0 * error + (0 if self.oracle.central else 3e-8 * scale / size)
        weight = 1 / (allowed + 1e-300)
        multipliers = least_squares_multipliers(
            iterate, step, self.oracle.rows.equalities, weight / weight.max()
        )
        for estimate in (step.multipliers, multipliers):
            residual = iterate.g + estimate @ iterate.J
            # A bound takes up what pushes against it.
            room = np.where(residual > 0, iterate.x - self.oracle.lower, self.oracle.upper - iterate.x)
            residual = np.abs(residual)
            if ((residual <= leeway * allowed) | (residual * room <= max(goal, band))).all():
                return True
        return False

    def _nearly_solved(self, iterate: Iterate, step: Step) -> bool:
        """With the best derivatives and still no progress, the floor is where the run stands, if it is low."""
        weights = np.abs(step.multipliers)
        band = self.oracle.noise_f + float(weights @ self.oracle.noise_c) + 10 * EPS * abs(iterate.f)
        error = None if iterate.error is None else iterate.error[0] + weights @ iterate.error[1:]
        goal = max(self._goal(iterate), 1e-14 * self.scaling.objective)
        self._within_ftol = False
        return self._measured <= 10 * max(self._threshold, goal) and self._stationary(
            iterate, step, error, band, goal, 10.0
        )


class PaperJudge:
    """The paper stops at ‖d‖ ≤ 1e-8 without noise, and with noise only at the iteration limit."""

    alpha = 1.0

    def __init__(self, oracle: Oracle, subproblems: Subproblems, first: Iterate, ftol: float | None) -> None:
        self.oracle = oracle

    def examine(self, iterate: Iterate, step: Step) -> Finding | None:
        return Finding.SOLVED if not self.oracle.noisy and np.linalg.norm(step.d) <= 1e-8 else None

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        pass

    def second_look(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding | None) -> Iterate:
        length = float(np.linalg.norm(step.d))
        if finding is None:
            raise Stop(Termination.STALLED, length, 1e-8, "the step's length")
        if step.violation > 1e-6:
            raise Stop(Termination.INFEASIBLE, step.violation, 1e-6)
        raise Stop(Termination.CONVERGED, length, 1e-8, "the step's length")
