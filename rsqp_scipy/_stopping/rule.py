"""The stopping rule, which the paper leaves open. `Rule.resolve` is Algorithm 1's only way to success.

CONVERGED, NOISE_FLOOR   optimal (if stuck, at ten times the thresholds); no remedy changes anything;
                         no derivative in use is known to be wrong or straddles a kink; no untried
                         direction leads down; and restoration ends at a feasible point
INFEASIBLE               stuck, at a stationary point of the violation, and no feasible point was ever seen
STALLED                  stuck in any other way, or crawling on noisy differences (`Rule.test`)
UNBOUNDED                x or f has run away at a feasible point (`Rule.test`)
the limits, NOT_FINITE   raised by the loop or the evaluator (`outcome.until_stopped`)
CALLBACK                 raised by the logbook's report
"""

import numpy as np

from .._arrays import EPS
from .._oracle.diagnostics import Diagnostics
from .._oracle.points import Iterate
from .._sqp.merit import Merit
from .._sqp.multipliers import row_weights
from .._sqp.presets import Parts
from .._sqp.step import Step
from .._sqp.verdict import Finding, Stop, Termination
from .optimality import ROUNDING, Gap, Optimality
from .progress import RUN_CALLS, Progress
from .remedies import Remedies, State
from .restoration import restore

PATIENCE, SHORT_PATIENCE = 8, 3  # idle steps that make a run stagnant; fewer with better derivatives at hand
ACCEPTABLE = 10.0  # the factor on the thresholds for a run with the best derivatives and still no progress
RESTORABLE, NOISY_RESTORABLE = 1e-6, 1e-3  # the violation, in a row's scale, that may be left to `restore`
HAND_OVER = 40_000  # n²·rows up to which the stage for kinks is sure to take over
LAST_STEPS, ENDGAME = 0.02, 1e5  # near the end: a step this short, and a gain this many times the goal
REVERSALS = 5  # after this many, the steps have averaged away what noise they can
INACCURATE, ACCURATE = 3, 100  # a step's worth over its error: below, central differences; above, forward
FORWARD_ALPHA = 0.1  # the way back to forward differences also needs a step with a larger α
OUT_OF_REACH = 1e-7  # of min(v, 1): a relaxed step that gains no more feasibility is stagnant


class Rule:
    def __init__(self, diagnostics: Diagnostics, parts: Parts, first: Iterate, ftol: float | None) -> None:
        self.oracle, self.search, self.progress = diagnostics.oracle, parts.search, Progress(first)
        self.diagnostics = diagnostics
        self.tests = Optimality(self.oracle, parts.subproblems, first, ftol)
        self.remedies = Remedies(diagnostics, parts, self.tests, self.progress)
        self._restorable = True  # until `restore` has failed once
        self._verdict: Stop | None = None  # once reached, while the restored point is still to be recorded
        if first.x is self.oracle.first.x and self.remedies.raise_scale(first, diagnostics.first_curvature):
            self.remedies.reset_hessian(first, None)

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding) -> Iterate:
        """No verdict stands on first sight: the run goes on whenever a remedy changes anything."""
        oracle, tests, gap, optimal = self.oracle, self.tests, self._gap, finding is Finding.OPTIMAL
        weights = row_weights(iterate, step, merit.penalty, tests.scaling)
        self.progress.interrupted(finding)
        if not optimal and self._is_stuck_on_kink(iterate, step):
            raise Stop(Termination.STALLED, gap.gain, gap.threshold)
        if remedied := self.remedies.before_any_verdict(State(iterate, step, merit, gap, finding, weights)):
            return remedied
        iterate = oracle.refresh(iterate)  # the noise levels may have moved a little
        if passed := gap if optimal else self._acceptable(iterate, step, gap):
            gap, at_floor = passed, tests.at_noise_floor(passed)
            if oracle.uses_wrong_derivative:
                raise Stop(Termination.STALLED, gap.gain, gap.threshold)
            if kink := tests.kink(iterate, step, self.progress.peak_gradient, self.diagnostics.slope_gap):
                raise kink
            if lower := self.remedies.before_success(
                State(iterate, step, merit, self._gap, finding, weights)
            ):
                return lower
            if last := restore(tests, iterate, step, merit, average=at_floor):
                success = Termination.NOISE_FLOOR if at_floor else Termination.CONVERGED
                self._verdict = Stop(success, gap.gain, gap.threshold)
                if last is iterate:
                    raise self._verdict
                return last
            self._restorable = False
            if optimal:
                return iterate
        if remedied := self.remedies.before_failure(State(iterate, step, merit, gap, finding, weights)):
            return remedied
        if tests.feasible(iterate):
            raise Stop(Termination.STALLED, gap.gain, gap.threshold)
        refuted = oracle.uses_wrong_derivative or self.progress.best_feasible
        infeasible = not refuted and tests.violation_is_stationary(iterate, step)
        failure = Termination.INFEASIBLE if infeasible else Termination.STALLED
        tolerance = tests.row_tolerance(iterate)
        row = int(np.argmax((iterate.c - tolerance) / merit.rows))
        raise Stop(failure, iterate.c[row], tolerance[row], "the violation", row=row)

    def test(self, iterate: Iterate, step: Step) -> Finding | None:
        if self._verdict is not None:
            raise self._verdict
        if runaway := self.tests.unbounded(iterate):
            raise Stop(Termination.UNBOUNDED, *runaway)
        self._iterate, self._gap = iterate, (gap := self.tests.gap(iterate, step))
        self.progress.visit(iterate, feasible=step.violation <= self.tests.ctol)
        calls = self.oracle.functions.evaluator.calls[0]
        if iterate.noisy and self.oracle.differenced and calls > RUN_CALLS * (iterate.x.size + 1):
            raise Stop(Termination.STALLED, gap.gain, gap.threshold)
        if iterate.noisy and gap.gain <= gap.threshold:
            self.progress.count_reversal(step, self.tests.scaling.size)
        finding = self._finding(iterate, step, gap)
        if finding is None and step.length < LAST_STEPS and gap.gain < ENDGAME * gap.threshold:
            self.diagnostics.anticipate(iterate)
        return finding

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        self.remedies.diagnostics.moved(self._iterate, new)
        self.remedies.raise_scale(new, self.search.curvature)
        self.progress.moved(new, step, merit, alpha)
        accurate = new.noisy and step.curvature + self._gap.gain > ACCURATE * self._gap.slope_error
        if accurate and alpha > FORWARD_ALPHA and not self.progress.idle:
            self.oracle.use_central(False)

    @property
    def alpha(self) -> float:
        """At the floor it shrinks with each reversal, which averages the noise away (Kesten's rule)."""
        return 1 / (1 + self.progress.reversals)

    def _finding(self, iterate: Iterate, step: Step, gap: Gap) -> Finding | None:
        oracle, progress, noisy, small = self.oracle, self.progress, iterate.noisy, gap.gain <= gap.threshold
        refinable = noisy and (oracle.can_use_central or oracle.can_replace_noisy)
        # Noisy derivatives, the best to be had, may still move f by more than its own noise.
        averaging = noisy and not refinable and progress.reversals < REVERSALS
        averaging = averaging and self.alpha * step.curvature > max(0.5 * gap.noise, gap.tolerance)
        if small and not averaging and self._is_kkt_point(iterate, step, gap):
            return Finding.OPTIMAL
        inaccurate = step.curvature + gap.gain < INACCURATE * gap.slope_error
        if (inaccurate if noisy else small and progress.idle > 0) and oracle.can_use_central:
            return Finding.INACCURATE
        if progress.idle >= (SHORT_PATIENCE if refinable else PATIENCE):
            return Finding.STAGNANT
        out_of_reach = step.relaxation > 0 and step.psi_v <= OUT_OF_REACH * min(step.violation, 1.0)
        out_of_reach |= step.relaxation > 0 and self.tests.has_run_away  # noisy rows always seem within reach
        if out_of_reach and not self.tests.feasible(iterate):
            return Finding.STAGNANT
        return Finding.SLOW if progress.steps >= progress.slow_at and oracle.differenced else None

    def _is_stuck_on_kink(self, iterate: Iterate, step: Step) -> bool:
        """The remedies would only crawl along it. The first stall has ruled noise out."""
        progress, small = self.progress, iterate.x.size * iterate.jacobian.size <= HAND_OVER
        again = progress.stalls >= 2 and progress.best_feasible is not None
        return small and again and self.tests.kink(iterate, step, progress.peak_gradient, 0.0) is not None

    def _is_kkt_point(self, iterate: Iterate, step: Step, gap: Gap, leeway: float = 1.0) -> bool:
        """Feasible, or near enough for `restore`, and stationary."""
        tests, peak = self.tests, self.progress.peak_gradient
        relative = max((NOISY_RESTORABLE if iterate.noisy else RESTORABLE) * self._restorable, tests.ctol)
        return tests.feasible(iterate, relative) and tests.stationary(iterate, step, gap, peak, leeway)

    def _acceptable(self, iterate: Iterate, step: Step, gap: Gap) -> Gap | None:
        """If the wider thresholds are met, the gap with the one that was applied, for the message."""
        scaling = self.tests.scaling
        terms = scaling.objective + float(np.abs(step.multipliers) @ scaling.scales[1:])
        wide = gap._replace(tolerance=max(gap.tolerance, 10 * EPS * abs(iterate.f) + ROUNDING * terms))
        if wide.gain <= ACCEPTABLE * wide.threshold and self._is_kkt_point(iterate, step, wide, ACCEPTABLE):
            return gap._replace(slope_error=ACCEPTABLE * wide.threshold)
        return None
