"""What a run tries before it accepts a verdict. A remedy returns an iterate to go on from, or None."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._oracle.diagnostics import Diagnostics
from .._oracle.points import Iterate
from .._oracle.probes import random_line
from .._sqp.merit import Merit
from .._sqp.presets import Parts
from .._sqp.step import Step
from .._sqp.verdict import Finding
from .optimality import Gap, Optimality
from .progress import Progress
from .saddles import Unexplored

STALLS = 20  # after this many, no more remedies are tried
RESTARTS = 5  # of H, at most
GAIN = 4  # in noise levels of φ, beyond the tolerance: what a restart must gain to earn another
ESCAPES = 50  # from saddles and flat cells, at most
NEARLY_SOLVED = 1e-6  # a start that promises less than this share of f is likely an earlier answer
FIRST_STEPS, CURVED = 2, 100  # within so many steps, a curvature of so many slopes becomes the scale of f
PERTURBATION = 0.3  # in typical sizes: enough to leave a saddle of v


class State(NamedTuple):
    """Where the loop was interrupted, and why."""

    iterate: Iterate
    step: Step
    merit: Merit
    gap: Gap
    finding: Finding
    weights: Array  # of the rows, for the oracle


class Remedies:
    def __init__(self, diagnostics: Diagnostics, parts: Parts, tests: Optimality, progress: Progress) -> None:
        self.diagnostics, self.search, self.tests, self.progress = diagnostics, parts.search, tests, progress
        self.oracle, self.scaling = diagnostics.oracle, tests.scaling
        self._restarts: list[Iterate] = []
        self._relocated = False
        self._saddles: list[float] = []  # f at each that was left

    def before_any_verdict(self, state: State) -> Iterate | None:
        if not state.iterate.x.size and state.finding is Finding.OPTIMAL:
            return None
        return self._first(
            state, self._precondition, self._replace_failed, self._rescale, self._remeasure, self._refine
        )

    def before_success(self, state: State) -> Iterate | None:
        """Leave a saddle or a maximum, unless the run has come back from leaving the last one."""
        iterate, gap, saddles = state.iterate, state.gap, self._saddles
        if len(saddles) >= ESCAPES or (saddles and iterate.f > saddles[-1] - gap.threshold):
            return None
        if (point := Unexplored(self.tests, iterate, state.step, gap).descent()) is None:
            return None
        saddles.append(iterate.f)
        self.progress.reset_references(new := self.oracle.linearize(point, state.weights))
        return self._reset_all(new, state.weights)

    def before_failure(self, state: State) -> Iterate | None:
        return self._first(state, self._restart, self._relocate) if state.iterate.x.size else None

    def _first(self, state: State, *remedies: Callable[[State], Iterate | None]) -> Iterate | None:
        if self.progress.stalls > STALLS:
            return None
        return next(filter(None, (remedy(state) for remedy in remedies)), None)

    def _precondition(self, state: State) -> Iterate | None:
        """A slow run starts H afresh from the curvature that central differences show."""
        if state.finding is not Finding.SLOW:
            return None
        oracle, iterate = self.oracle, state.iterate
        if oracle.can_use_central:
            iterate = oracle.difference(iterate, state.weights, oracle.differences.central)
        return self.reset_hessian(iterate, state.weights)

    def _replace_failed(self, state: State) -> Iterate | None:
        """No step can improve on a value that is too good to be true."""
        failed = state.finding is Finding.SEARCH_FAILED
        if new := self.oracle.replace_failed(state.iterate, state.weights) if failed else None:
            self.progress.reset_references(new)
        return new

    def _rescale(self, state: State) -> Iterate | None:
        if state.finding is Finding.SEARCH_FAILED and self.raise_scale(state.iterate, self.search.curvature):
            return self.reset_hessian(state.iterate, state.weights)
        return None

    def _remeasure(self, state: State) -> Iterate | None:
        """Measure the noise again, and check the supplied derivatives."""
        oracle, stagnant = self.oracle, state.finding is not Finding.OPTIMAL
        known = oracle.noisy, len(oracle.wrong)
        if state.finding is Finding.INACCURATE or not self.diagnostics.reassess(state.iterate, stagnant):
            return None
        new = oracle.difference(state.iterate, state.weights)
        return new if known == (oracle.noisy, len(oracle.wrong)) else self._reset_all(new, state.weights)

    def _refine(self, state: State) -> Iterate | None:
        """Central differences; then differences in place of noisy derivatives; then calibrated steps."""
        oracle, supplied, (iterate, step, _, gap, finding, weights) = self.oracle, self.oracle.supplied, state
        optimal = finding is Finding.OPTIMAL
        unresolved = optimal and self.tests.unresolved(iterate)
        if optimal and not (unresolved or self.tests.at_noise_floor(gap)):
            return None
        # At a vertex the constraints' values alone fix the solution, so differences would buy nothing.
        vertex = optimal and np.count_nonzero(step.multipliers) + step.held.size >= iterate.x.size
        # Without noise, even a user's "2-point" gives way where it could not vouch for a solution.
        if oracle.can_use_central or (unresolved and not (oracle.central or oracle.noisy)):
            oracle.use_central(True, overrule=True)
            new: Iterate | None = oracle.difference(iterate, weights)
        elif oracle.can_replace_noisy and not vertex:
            oracle.replace_noisy()
            new = oracle.difference(iterate, weights)
        else:
            new = self.diagnostics.calibrate(iterate, weights)
        if new is None:
            return None
        self.progress.reset_reversals()
        if supplied != oracle.supplied or not self.scaling.scales[0]:
            return self._reset_all(new, weights)
        if (new.wide_size > iterate.wide_size).any():
            self.scaling.update(None, new)
        return new

    def _restart(self, state: State) -> Iterate | None:
        """A fresh H deserves a try, unless the last one gained no more than the noise."""
        iterate, merit = state.iterate, state.merit
        gained = merit(self._restarts[-1]) - merit(iterate) if self._restarts else np.inf
        if len(self._restarts) >= RESTARTS or not gained > GAIN * merit(iterate.noise) + state.gap.tolerance:
            return None
        self._restarts.append(iterate)
        return self.reset_hessian(iterate, state.weights)

    def _relocate(self, state: State) -> Iterate | None:
        """Once, go back to a feasible point, or just away: v may be at a saddle, as where a gradient is 0."""
        if self._relocated or self.tests.feasible(state.iterate):
            return None
        self._relocated = True
        if feasible := self.progress.best_feasible:
            new: Iterate | None = self.oracle.difference(feasible, state.weights)
        else:
            (x,) = random_line(self.oracle, state.iterate.x).points(PERTURBATION, np.ones(1))
            new = self.oracle.iterate_at(x, state.weights)
        if new is None:
            return None
        self.progress.reset_references(new)
        self._restarts.clear()
        return self._reset_all(new, state.weights)

    def raise_scale(self, iterate: Iterate, curvature: float) -> bool:
        """A start at the solution has no slope to take a scale from, only the curvature seen first."""
        slope = self.scaling.objective
        if seen := self.progress.steps <= FIRST_STEPS and CURVED * slope < curvature < np.inf:
            self.scaling.raise_objective(curvature)
            if slope * slope < 1e-10 * abs(iterate.f) * curvature:  # nothing to gain: g fell before the start
                self.progress.reset_peak(curvature / self.scaling.size)
            elif slope * slope < NEARLY_SOLVED * abs(iterate.f) * curvature and not iterate.noisy:
                # One variable may have neither slope nor curvature, and yet far to go. So each entry of g
                # must have fallen from what it is some way off, as if the run had started there.
                (x,) = random_line(self.oracle, iterate.x).points(PERTURBATION, np.ones(1))
                if away := self.oracle.iterate_at(x, None):
                    self.progress.visit(away, feasible=False)
        return seen

    def reset_hessian(self, iterate: Iterate, weights: Array | None) -> Iterate:
        self.search.subproblems.restart(iterate, self.oracle.curvature(weights))
        self.progress.reset_reversals()
        return iterate

    def _reset_all(self, iterate: Iterate, weights: Array) -> Iterate:
        """Also drop the scales that came from the old derivatives."""
        self.scaling.update(None, iterate)
        self.progress.reset_peak(np.zeros(iterate.x.size))
        return self.reset_hessian(iterate, weights)
