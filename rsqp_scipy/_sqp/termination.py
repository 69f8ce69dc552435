"""The stopping test, which the paper leaves open.

No verdict stands on first sight. Before the run ends, the noise is looked at again and the derivatives are
made as good as they can be, and the run goes on if either changes anything.
"""

from __future__ import annotations

import numpy as np

from .._arrays import EPS, Array, largest
from .._oracle.points import Iterate
from .._oracle.watch import Watch
from .direction import Subproblems
from .line_search import Halving, Merit
from .multipliers import row_weights
from .optimality import Gap, Optimality
from .progress import Progress
from .remedies import Remedies
from .scaling import AutomaticScaling
from .settle import settle
from .step import Step
from .verdict import Finding, Stop, Termination

PATIENCE = 8  # idle steps that make a run stuck, or 3 if better derivatives are at hand
STALLS = 20  # after this many, no more remedies are tried
SLOW = 30  # steps after which H starts afresh from measured curvature, and again at three times as many
UNBOUNDED = 1e18  # the growth of x that counts as unbounded; for f it is the square


class PaperJudge:
    """The paper stops at ‖d‖ ≤ 1e-8 without noise, and with noise only at the iteration limit."""

    def __init__(self, watch: Watch, search: Halving, first: Iterate, ftol: float | None) -> None:
        self.watch, self.oracle, self.search = watch, watch.oracle, search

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
    def __init__(self, watch: Watch, search: Halving, first: Iterate, ftol: float | None) -> None:
        super().__init__(watch, search, first, ftol)
        self.subproblems: Subproblems = search.subproblems
        assert isinstance(self.subproblems.scaling, AutomaticScaling)
        self.scaling, self.ftol = self.subproblems.scaling, ftol
        self.optimality = Optimality(self.oracle, self.scaling, ftol)
        self.progress = Progress(self.oracle, first)
        self.remedies = Remedies(watch, self.subproblems, self.optimality, self.progress)
        self._first_f, self._first_scale = first.f, self.scaling.objective
        self._far = UNBOUNDED * max(largest(np.abs(first.x)), 1.0)
        self._slow_at, self._stalls = SLOW, 0
        self._settling = True  # whether `settle` is still trusted to remove a small violation
        self._verdict: Stop | None = None  # once reached, while the last point is still to be recorded
        if self.remedies.rescale(first, watch.first_curvature):
            self.remedies.afresh(first, None)

    @property
    def alpha(self) -> float:
        """At the floor it shrinks with each reversal, which averages the noise away (Kesten's rule)."""
        return 1 / (1 + self.progress.reversals)

    def examine(self, iterate: Iterate, step: Step) -> Finding | None:
        if self._verdict is not None:
            raise self._verdict
        oracle, watch, progress, refuge = self.oracle, self.watch, self.progress, self.remedies.refuge
        self._test_unbounded(iterate)
        if step.violation <= self.optimality.ctol and (refuge is None or iterate.f < refuge.f):
            self.remedies.refuge = iterate
        self._gap = gap = self.optimality.gap(iterate, step)
        quiet = gap.gain <= gap.threshold
        if quiet and oracle.noisy:
            progress.note_reversal(step, self.scaling.size)
        if quiet and not self._wanders(step) and self._passes(iterate, step, gap):
            return Finding.SOLVED
        blurred = step.curvature + gap.gain < 3 * gap.blur if oracle.noisy else quiet and progress.idle > 0
        if blurred and watch.can_centre:
            return Finding.BLURRED
        if progress.idle >= (3 if oracle.noisy and watch.can_sharpen else PATIENCE):
            return Finding.STUCK
        out_of_reach = step.relaxation > 0 and step.psi_v <= 1e-7 * min(step.violation, 1.0)
        if out_of_reach and not self.optimality.feasible(iterate):
            return Finding.STUCK
        if progress.steps >= self._slow_at and oracle.differenced:
            self._slow_at *= 3
            return Finding.SLOW
        return None

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        self.remedies.rescale(new, self.search.curvature)
        self.progress.moved(new, step, merit, alpha)
        # Forward differences will do again if the step is far beyond what their error could explain.
        clear = self.oracle.noisy and step.curvature + self._gap.gain > 100 * self._gap.blur
        if clear and alpha > 0.1 and not self.progress.idle:
            self.watch.coarsen()

    def second_look(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding | None) -> Iterate:
        remedies, solved = self.remedies, finding is Finding.SOLVED
        weights = row_weights(iterate, step, merit.penalty, self.scaling)
        self.progress.idle, self.progress.last = 0, None
        self._stalls += finding in (None, Finding.STUCK)
        hopeful = self._stalls <= STALLS and (iterate.x.size > 0 or not solved)
        if hopeful and (better := self._improve(iterate, step, weights, finding)):
            return better
        if solved or self._nearly_solved(iterate, step):
            if last := self._finish(iterate, step, merit):
                return last
            self._settling = False
            if solved:
                return iterate
        feasible = self.optimality.feasible(iterate)
        if hopeful and iterate.x.size:
            better = remedies.restart(iterate, weights, merit, self._gap.goal)
            if better := better or (None if feasible else remedies.flee(iterate, weights)):
                return better
        raise self._stop(Termination.STALLED) if feasible else self._violated(iterate, step)

    def _improve(
        self, iterate: Iterate, step: Step, weights: Array, finding: Finding | None
    ) -> Iterate | None:
        """The same point with a better scale, better noise levels or better derivatives, if there are any."""
        remedies, solved = self.remedies, finding is Finding.SOLVED
        if finding is Finding.SLOW:
            return remedies.precondition(iterate, weights)
        if finding is None and remedies.rescale(iterate, self.search.curvature):
            return remedies.afresh(iterate, weights)
        if finding is not Finding.BLURRED and (
            better := remedies.reassess(iterate, weights, stuck=not solved)
        ):
            return better
        if not solved or self._at_floor or self.optimality.blind(iterate):
            return remedies.sharpen(iterate, step, weights, solved)
        return None

    def _wanders(self, step: Step) -> bool:
        """Whether noisy derivatives, the best to be had, still move f by more than its own noise."""
        if not self.oracle.noisy or self.watch.can_sharpen or self.progress.reversals >= 5:
            return False
        return self.alpha * step.curvature > max(0.5 * self._gap.band, self._gap.goal)

    def _passes(self, iterate: Iterate, step: Step, gap: Gap, leeway: float = 1.0) -> bool:
        """Feasible, or near enough for `settle`, and stationary by multipliers that mean something."""
        noisy, optimality = self.oracle.noisy, self.optimality
        return (
            optimality.feasible(iterate, max((1e-3 if noisy else 1e-6) * self._settling, optimality.ctol))
            and optimality.stationary(iterate, step, gap, leeway)
            and self.subproblems.doubt(iterate, step) <= (2 * leeway if noisy else 0.1)
        )

    def _nearly_solved(self, iterate: Iterate, step: Step) -> bool:
        """With the best derivatives and still no progress, ten times the thresholds will do."""
        terms = self.scaling.objective + float(np.abs(step.multipliers) @ self.scaling.scales[1:])
        gap = self._gap._replace(goal=max(self._gap.goal, 10 * EPS * abs(iterate.f) + 1e-13 * terms))
        if not (gap.gain <= 10 * gap.threshold and self._passes(iterate, step, gap, 10.0)):
            return False
        self._gap = self._gap._replace(blur=10 * gap.threshold)  # so that the message gives what was applied
        return True

    def _finish(self, iterate: Iterate, step: Step, merit: Merit) -> Iterate | None:
        """Raise the verdict, or return the point to which it applies. None if no feasible one is found."""
        if self.oracle.misled:
            raise self._stop(Termination.STALLED)
        last = settle(self.subproblems, self.optimality, iterate, step, merit, average=self._at_floor)
        if last is not None:
            self._verdict = self._stop(Termination.NOISE_FLOOR if self._at_floor else Termination.CONVERGED)
            if last is iterate:
                raise self._verdict
        return last

    def _violated(self, iterate: Iterate, step: Step) -> Stop:
        """Infeasible means that v is stationary: no short step reduces it, or no long one by much."""
        tolerance, unit = self.optimality.tolerance(), min(step.violation, 1.0)
        row = int(np.argmax((iterate.c - tolerance) / self.scaling.rows))
        least = step.violation - 2 * self.scaling.violation(self.oracle.noise_c)
        near, far = (least - self.subproblems.least_violation(iterate, delta)[0] for delta in (1e-3, 1.0))
        stationary = near <= 1e-4 * unit**0.5 or far <= 0.1 * unit
        refuted = self.oracle.misled or self.remedies.refuge
        verdict = Termination.INFEASIBLE if stationary and not refuted else Termination.STALLED
        return Stop(verdict, iterate.c[row], tolerance[row], "the violation", row=row)

    def _test_unbounded(self, iterate: Iterate) -> None:
        fall = (self._first_f - iterate.f) / self._first_scale
        if fall > 1:
            for test in (
                (largest(self.scaling.size), self._far, "the largest |x|"),
                (fall, UNBOUNDED**2, "its fall, in units of its first scale,"),
            ):
                if test[0] > test[1] and self.optimality.feasible(iterate):
                    raise Stop(Termination.UNBOUNDED, *test)

    @property
    def _at_floor(self) -> bool:
        """Whether the noise ends the run, and not a coarser `ftol` that the user asked for."""
        asked = self.ftol is not None and max(self._gap.gain, self._gap.band) <= self._gap.goal
        return self.oracle.noisy and not asked

    def _stop(self, termination: Termination) -> Stop:
        return Stop(termination, self._gap.gain, self._gap.threshold)
