"""The stopping test, which the paper leaves open.

No verdict stands on first sight. Before the run ends, the noise is looked at again and the derivatives are
made as good as they can be, and the run goes on if either changes anything.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from .._arrays import EPS, Array, largest
from .._oracle.points import Iterate
from .._oracle.watch import Watch
from .direction import Subproblems
from .line_search import Halving, Merit
from .multipliers import row_weights
from .optimality import Gap, Optimality
from .progress import Progress
from .scaling import AutomaticScaling
from .settle import settle
from .step import Step
from .verdict import Stop, Termination

UNBOUNDED = 1e18  # times the start


class Finding(Enum):
    SOLVED = auto()  # feasible and stationary, by the present derivatives
    BLURRED = auto()  # the error of forward differences could explain the step
    SLOW = auto()  # many steps, as when the variables' sizes are misjudged
    STUCK = auto()  # no progress


class PaperJudge:
    """The paper stops at ‖d‖ ≤ 1e-8 without noise, and with noise only at the iteration limit."""

    def __init__(
        self, watch: Watch, subproblems: Subproblems, search: Halving, first: Iterate, ftol: float | None
    ) -> None:
        self.watch, self.oracle, self.subproblems, self.search = watch, watch.oracle, subproblems, search

    @property
    def alpha(self) -> float:
        """The first trial step."""
        return 1.0

    def examine(self, iterate: Iterate, step: Step) -> Finding | None:
        """A reason not to take the step, if there is one."""
        short = not (self.oracle.noisy and step.d.size) and np.linalg.norm(step.d) <= 1e-8
        return Finding.SOLVED if short else None

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        """Take note of an accepted step."""

    def second_look(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding | None) -> Iterate:
        """After a finding or a failed line search, return an iterate from which to go on, or raise Stop."""
        if finding and step.violation > 1e-6:
            raise Stop(Termination.INFEASIBLE, step.violation, 1e-6, row=int(iterate.c.argmax()))
        verdict = Termination.CONVERGED if finding else Termination.STALLED
        raise Stop(verdict, float(np.linalg.norm(step.d)), 1e-8, "the step's length")


class Judge(PaperJudge):
    def __init__(
        self, watch: Watch, subproblems: Subproblems, search: Halving, first: Iterate, ftol: float | None
    ) -> None:
        super().__init__(watch, subproblems, search, first, ftol)
        assert isinstance(subproblems.scaling, AutomaticScaling)
        self.scaling, self.ftol = subproblems.scaling, ftol
        self.optimality = Optimality(self.oracle, self.scaling, ftol)
        self.progress = Progress(self.oracle, first)
        self._first, self._first_scale = first, self.scaling.objective
        self._far = UNBOUNDED * float(np.abs(first.x).max(initial=1.0))
        self._slow_at = 30
        self._restarts: list[Iterate] = []
        self._nudged = False
        self._stalls = 0
        self._refuge: Iterate | None = None  # the best feasible iterate so far
        self._settling = True  # whether `settle` is still trusted to remove a small violation
        self._verdict: Stop | None = None  # once reached, while the last step is still to be recorded
        if self._rescale(first, watch.first_curvature):
            subproblems.hessian.reset(first, None)

    @property
    def alpha(self) -> float:
        """At the floor it shrinks with each reversal, which averages the noise away (Kesten)."""
        return 1 / (1 + self.progress.reversals)

    def examine(self, iterate: Iterate, step: Step) -> Finding | None:
        if self._verdict is not None:
            raise self._verdict
        oracle, watch, progress = self.oracle, self.watch, self.progress
        self._test_unbounded(iterate)
        if step.violation <= self.optimality.ctol and (self._refuge is None or iterate.f < self._refuge.f):
            self._refuge = iterate
        self._gap = gap = self.optimality.gap(iterate, step)
        quiet = gap.gain <= gap.threshold
        if quiet and oracle.noisy:
            progress.note_reversal(step, self.scaling.size)
        if quiet and self._solved(iterate, step):
            return Finding.SOLVED
        blurred = step.curvature + gap.gain < 3.0 * gap.blur if oracle.noisy else quiet and progress.idle > 0
        if blurred and watch.can_centre:
            return Finding.BLURRED
        hasty = oracle.noisy and (watch.can_centre or watch.can_replace)  # better derivatives are at hand
        if progress.idle >= (3 if hasty else 8):
            return Finding.STUCK
        if (
            step.relaxation
            and step.psi_v <= 1e-7 * min(step.violation, 1.0)
            and not self.optimality.feasible(iterate)
        ):
            return Finding.STUCK
        if progress.steps >= self._slow_at and oracle.differenced:
            self._slow_at *= 3
            return Finding.SLOW
        return None

    def _solved(self, iterate: Iterate, step: Step) -> bool:
        gap = self._gap
        if self.oracle.noisy:
            # Where derivatives cannot be improved, only shorter steps can average their noise away.
            wandering = self.alpha * step.curvature > max(0.5 * gap.band, gap.goal)
            if (
                wandering
                and self.progress.reversals < 5
                and not (self.watch.can_centre or self.watch.can_replace)
            ):
                return False
        return self._passes(iterate, step, gap, 1.0)

    def _passes(self, iterate: Iterate, step: Step, gap: Gap, residual: float) -> bool:
        violation = (1e-3 if self.oracle.noisy else 1e-6) * self._settling
        return (
            self.optimality.feasible(iterate, max(violation, self.optimality.ctol))
            and self.optimality.stationary(iterate, step, gap, residual)
            and self.subproblems.doubt(iterate, step) <= (2.0 * residual if self.oracle.noisy else 0.1)
        )

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        gap = self._gap
        self._rescale(new, self.search.curvature)
        self.progress.moved(new, step, merit, alpha)
        if (
            self.oracle.central
            and not self.progress.idle
            and alpha > 0.1
            and step.curvature + gap.gain > 100.0 * gap.blur
            and (self.oracle.noisy or 0)
        ):
            self.watch.coarsen()

    def _test_unbounded(self, iterate: Iterate) -> None:
        fall = (self._first.f - iterate.f) / self._first_scale
        if (
            fall > 1
            and (fall > UNBOUNDED**2 or largest(self.scaling.size) > self._far)
            and self.optimality.feasible(iterate)
        ):
            if fall > UNBOUNDED**2:
                raise Stop(Termination.UNBOUNDED, fall, UNBOUNDED**2, "its fall over its first scale")
            raise Stop(Termination.UNBOUNDED, largest(self.scaling.size), self._far, "the largest |x|")

    def second_look(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding | None) -> Iterate:
        self.progress.idle, self.progress.last = 0, None
        weights = row_weights(iterate, step, merit.penalty, self.scaling)
        solved = finding is Finding.SOLVED
        self._stalls += finding in (None, Finding.STUCK)
        hopeful = self._stalls <= 20
        if (
            (iterate.x.size or not solved)
            and hopeful
            and (better := self._improve(iterate, step, weights, finding)) is not None
        ):
            return better
        if solved or self._nearly_solved(iterate, step):
            if (last := self._finish(iterate, step, merit)) is not None:
                return last
            self._settling = False
            if solved:
                return iterate
        feasible = self.optimality.feasible(iterate)
        if (
            iterate.x.size
            and hopeful
            and (better := self._retry(iterate, merit, weights, feasible)) is not None
        ):
            return better
        if feasible:
            raise self._stop(Termination.STALLED)
        # A stationary point of v: no short step reduces it, or no long one by much. A wrong Jacobian cannot tell.
        tolerance = self.optimality.tolerance()
        row = int(np.argmax((iterate.c - tolerance) / self.scaling.rows))
        noise = 2 * self.scaling.violation(self.oracle.noise_c)
        near, far = (
            step.violation - self.subproblems.least_violation(iterate, delta)[0] - noise
            for delta in (1e-3, 1.0)
        )
        stationary = near <= 1e-4 * min(step.violation, 1.0) ** 0.5 or far <= 0.1 * min(step.violation, 1.0)
        verdict = (
            Termination.INFEASIBLE
            if stationary and not (self._misled or self._refuge)
            else Termination.STALLED
        )
        raise Stop(verdict, iterate.c[row], tolerance[row], "the violation", row=row)

    def _improve(
        self, iterate: Iterate, step: Step, weights: Array, finding: Finding | None
    ) -> Iterate | None:
        """The same point with a better scale, better noise levels or better derivatives, if there are any."""
        oracle, watch, solved = self.oracle, self.watch, finding is Finding.SOLVED
        if finding is Finding.SLOW:  # central differences show the curvature along each variable
            centre = not oracle.central and oracle.options.steps.scheme == "auto"
            return self._afresh(oracle.again(iterate, weights, "central") if centre else iterate, weights)
        if finding is None and self._rescale(iterate, self.search.curvature):
            return self._afresh(iterate, weights)
        known = oracle.noisy, len(oracle.wrong)
        if finding is not Finding.BLURRED and watch.reassess(iterate, stuck=not solved):
            iterate = oracle.again(iterate, weights)
            return iterate if known == (oracle.noisy, len(oracle.wrong)) else self._forget(iterate, weights)
        if solved and not (oracle.noisy and not self._within_ftol) and not self.optimality.blind(iterate):
            return None
        # At a vertex the constraints' values alone fix the solution, so differences would buy nothing.
        vertex = np.count_nonzero(step.multipliers) + step.held.size >= iterate.x.size
        supplied, size = oracle.supplied, oracle.sizes.widest(iterate.x)
        better = watch.sharpen(iterate, weights, replace=not (solved and vertex and 1))
        if better is None:
            return None
        self.progress.reversals = 0
        if supplied != oracle.supplied or not self.scaling.scales[0]:
            return self._forget(better, weights)
        if (oracle.sizes.widest(iterate.x) > size).any():
            self.scaling.update(None, better)
        return better

    def _retry(self, iterate: Iterate, merit: Merit, weights: Array, feasible: bool) -> Iterate | None:
        """The remedies for a run that is stuck with the best derivatives."""
        # A fresh H deserves a try, unless the last one brought nothing.
        gained = merit(self._restarts[-1]) - merit(iterate) if self._restarts else np.inf
        if len(self._restarts) < 5 and gained > 4 * merit.noise(self.oracle) + self._gap.goal:
            self._restarts.append(iterate)
            return self._afresh(iterate, weights)
        if not (feasible or self._nudged) and 1:
            # Go back to a feasible point, or just away: v may be at a saddle, as where a gradient vanishes.
            self._nudged = True
            nudged = (
                self.oracle.again(self._refuge, weights)
                if self._refuge
                else self.watch.nudge(iterate, weights)
            )
            if nudged is not None:
                self.progress.restart(nudged)
                self._restarts.clear()
                return self._forget(nudged, weights)
        return None

    def _rescale(self, iterate: Iterate, curvature: float) -> bool:
        """A start at the solution has no slope to take a scale from, only the curvature seen first."""
        slope = self.scaling.objective
        if seen := self.progress.steps <= 2 and 100 * slope < curvature < np.inf:
            self.scaling.raise_objective(curvature)
            if (
                slope * slope < 1e-10 * abs(iterate.f) * curvature
            ):  # nothing to gain: the pull has fallen before
                self.optimality.pull = curvature / self.scaling.size
        return seen

    def _afresh(self, iterate: Iterate, weights: Array) -> Iterate:
        self.subproblems.restart(iterate, weights)
        self.progress.reversals = 0
        return iterate

    def _forget(self, iterate: Iterate, weights: Array) -> Iterate:
        """Start afresh, and also drop the scales that came from the old derivatives."""
        self.scaling.update(None, iterate)
        self.optimality.pull[:] = 0
        return self._afresh(iterate, weights)

    def _nearly_solved(self, iterate: Iterate, step: Step) -> bool:
        """With the best derivatives and still no progress, the floor is where the run stands, if it is low."""
        rounding = (
            10 * EPS * abs(iterate.f)
            + 1e-13 * self.scaling.objective
            + 1e-13 * float(np.abs(step.multipliers) @ self.scaling.scales[1:])
        )
        gap = self._gap._replace(goal=max(self._gap.goal, rounding))
        leeway = 10.0
        if gap.gain <= leeway * gap.threshold and self._passes(iterate, step, gap, 10.0):
            self._gap = gap._replace(goal=leeway * gap.threshold) if gap.gain > gap.threshold else gap
            return True
        return False

    def _finish(self, iterate: Iterate, step: Step, merit: Merit) -> Iterate | None:
        """Raise the verdict, or return the point to which it applies. None if no feasible one is found."""
        if self._misled:
            raise self._stop(Termination.STALLED)
        floor = self.oracle.noisy and not self._within_ftol
        last = settle(self.subproblems, self.optimality, iterate, step, merit, average=floor)
        if last is not None:
            self._verdict = self._stop(Termination.NOISE_FLOOR if floor else Termination.CONVERGED)
            if last is iterate:
                raise self._verdict
        return last

    @property
    def _within_ftol(self) -> bool:
        """Whether the user asked for less than the noise allows, and has it."""
        return self.ftol is not None and max(self._gap.gain, self._gap.band) <= self._gap.goal

    @property
    def _misled(self) -> bool:
        return bool(self.oracle.wrong) and self.oracle.options.trust_jac

    def _stop(self, termination: Termination) -> Stop:
        return Stop(termination, self._gap.gain, self._gap.threshold)
