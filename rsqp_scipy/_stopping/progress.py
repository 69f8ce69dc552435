"""What the stopping rule remembers of the run so far."""

from collections import deque

import numpy as np

from .._arrays import Array
from .._oracle.points import Iterate
from .._sqp.merit import Merit
from .._sqp.step import Step
from .._sqp.verdict import Finding
from .optimality import ROUNDING

MEMORY = 8  # the past points that φ must beat: π and the scaling change, so φ could fall round a circle
SLOW, SLOW_GROWTH = 30, 3  # steps after which a run counts as slow, and the factor to the next such count
RUN_CALLS = 900  # for each n + 1: a run with noise or kinks that has spent more is crawling, and stalls
CRAWL = 0.02  # near a minimum of v, steps with a smaller α can gain a little for ever, unless noise hides it


class Progress:
    def __init__(self, first: Iterate) -> None:
        self.steps, self.slow_at = 0, SLOW
        self.idle = 0  # steps since the last one that gained more than the noise
        self.stalls = 0  # failed line searches and findings of stagnation
        self.reversals = 0  # of successive steps that promised no more than the noise
        self.peak_gradient: Array = np.zeros(first.x.size)  # the largest |∂f/∂x_j|
        self.best_feasible: Iterate | None = None
        self._last: Step | None = None  # the step that led here
        self._references = deque([(first.f, first.c)], maxlen=MEMORY)

    def visit(self, iterate: Iterate, feasible: bool) -> None:
        self.peak_gradient = np.maximum(self.peak_gradient, np.abs(iterate.g))
        if feasible and (self.best_feasible is None or iterate.f < self.best_feasible.f):
            self.best_feasible = iterate

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        self.steps, self._last = self.steps + 1, step
        references = self._references if self.idle or new.noisy else [self._references[-1]]
        best = min(f + merit.penalty * merit.violation(c) for f, c in references)
        crawling = step.relaxation > 0 and alpha < CRAWL and not new.noisy
        if merit(new) < best - (2 * merit(new.noise) + ROUNDING * abs(new.f)) and not crawling:
            self._references.append((new.f, new.c))
            self.idle = self.reversals = 0
        else:
            self.idle += 1

    def interrupted(self, finding: Finding) -> None:
        self.idle, self._last = 0, None
        self.stalls += finding in (Finding.SEARCH_FAILED, Finding.STAGNANT)
        self.slow_at *= SLOW_GROWTH if finding is Finding.SLOW else 1

    def count_reversal(self, step: Step, size: Array) -> None:
        if self._last is not None and (step.d / size**2) @ self._last.d < 0:
            self.reversals += 1

    def reset_reversals(self) -> None:
        self.reversals = 0

    def reset_peak(self, gradient: Array) -> None:
        self.peak_gradient = gradient

    def reset_references(self, iterate: Iterate) -> None:
        self._references = deque([(iterate.f, iterate.c)], maxlen=MEMORY)
