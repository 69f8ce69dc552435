"""What a run tries before it accepts a verdict. Each remedy returns an iterate from which to go on."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._oracle.points import Iterate
from .._oracle.watch import Watch
from .direction import Subproblems
from .line_search import Merit
from .optimality import Optimality
from .progress import Progress
from .step import Step

RESTARTS = 5


class Remedies:
    def __init__(
        self, watch: Watch, subproblems: Subproblems, optimality: Optimality, progress: Progress
    ) -> None:
        self.watch, self.subproblems, self.optimality, self.progress = (
            watch,
            subproblems,
            optimality,
            progress,
        )
        self.oracle, self.scaling = watch.oracle, optimality.scaling
        self.refuge: Iterate | None = None  # the best feasible iterate so far
        self._restarts: list[Iterate] = []
        self._fled = False

    def rescale(self, iterate: Iterate, curvature: float) -> bool:
        """A start at the solution has no slope to take a scale from, only the curvature seen first."""
        slope = self.scaling.objective
        if seen := self.progress.steps <= 2 and 100 * slope < curvature < np.inf:
            self.scaling.raise_objective(curvature)
            if slope * slope < 1e-10 * abs(iterate.f) * curvature:  # nothing to gain: the pull fell before
                self.optimality.pull = curvature / self.scaling.size
        return seen

    def precondition(self, iterate: Iterate, weights: Array) -> Iterate:
        """Start H afresh from the curvature along each variable, which central differences show."""
        if self.watch.can_centre:
            iterate = self.oracle.again(iterate, weights, "central")
        return self.afresh(iterate, weights)

    def reassess(self, iterate: Iterate, weights: Array, stuck: bool) -> Iterate | None:
        """Look at the noise again, and at whether the supplied derivatives are right."""
        oracle = self.oracle
        known = oracle.noisy, len(oracle.wrong)
        if not self.watch.reassess(iterate, stuck):
            return None
        iterate = oracle.again(iterate, weights)
        return iterate if known == (oracle.noisy, len(oracle.wrong)) else self._forget(iterate, weights)

    def sharpen(self, iterate: Iterate, step: Step, weights: Array, solved: bool) -> Iterate | None:
        """Get better derivatives."""
        oracle = self.oracle
        # At a vertex the constraints' values alone fix the solution, so differences would buy nothing.
        vertex = np.count_nonzero(step.multipliers) + step.held.size >= iterate.x.size
        supplied, size = oracle.supplied, oracle.sizes.widest(iterate.x)
        better = self.watch.sharpen(
            iterate, weights, not (solved and vertex), solved and self.optimality.blind(iterate)
        )
        if better is None:
            return None
        self.progress.reversals = 0
        if supplied != oracle.supplied or not self.scaling.scales[0]:
            return self._forget(better, weights)
        if (oracle.sizes.widest(iterate.x) > size).any():
            self.scaling.update(None, better)
        return better

    def restart(self, iterate: Iterate, weights: Array, merit: Merit, goal: float) -> Iterate | None:
        """A fresh H deserves a try, unless the last one brought nothing."""
        gained = merit(self._restarts[-1]) - merit(iterate) if self._restarts else np.inf
        if len(self._restarts) >= RESTARTS or not gained > 4 * merit.noise(self.oracle) + goal:
            return None
        self._restarts.append(iterate)
        return self.afresh(iterate, weights)

    def flee(self, iterate: Iterate, weights: Array) -> Iterate | None:
        """Once, go back to a feasible point, or just away: v may be at a saddle, as where a gradient is 0."""
        if self._fled:
            return None
        self._fled = True
        away = self.oracle.again(self.refuge, weights) if self.refuge else self.watch.nudge(iterate, weights)
        if away is None:
            return None
        self.progress.restart(away)
        self._restarts.clear()
        return self._forget(away, weights)

    def afresh(self, iterate: Iterate, weights: Array | None) -> Iterate:
        self.subproblems.restart(iterate, weights)
        self.progress.reversals = 0
        return iterate

    def _forget(self, iterate: Iterate, weights: Array) -> Iterate:
        """Start afresh, and also drop the scales that came from the old derivatives."""
        self.scaling.update(None, iterate)
        self.optimality.pull[:] = 0
        return self.afresh(iterate, weights)
