"""What the stopping rule remembers of the run so far."""

from collections import deque

from ..._problem.points import Iterate
from ..._sqp.merit import Merit
from ..._sqp.status import NoStepReason
from ..._sqp.step import Step

MEMORY = 8  # the past points that φ must beat: π and the scaling change, so φ could fall round a circle
CRAWL = 0.02  # near a minimum of v, steps with a smaller α can gain a little for ever, unless noise hides it
ROUNDING = 1e-13  # of f: a smaller change may be rounding


class Progress:
    def __init__(self, first: Iterate) -> None:
        self.steps = 0
        self.idle = 0  # steps since the last one that gained more than the noise
        self.stalls = 0  # pauses since the last such step or move
        self.least_violated = first
        self._references = deque([(first.f, first.c)], maxlen=MEMORY)

    def visit(self, iterate: Iterate, merit: Merit) -> None:
        best = self.least_violated
        if (merit.violation(iterate.c), iterate.f) < (merit.violation(best.c), best.f):
            self.least_violated = iterate

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        self.steps += 1
        references = self._references if self.idle or new.noisy else [self._references[-1]]
        best = min(f + merit.penalty * merit.violation(c) for f, c in references)
        crawling = step.relaxation > 0 and alpha < CRAWL and not new.noisy
        if merit(new) < best - (2 * merit(new.noise) + ROUNDING * abs(new.f)) and not crawling:
            self._references.append((new.f, new.c))
            self.idle = 0
        else:
            self.idle += 1

    def paused(self, finding: NoStepReason) -> None:
        self.idle = 0
        self.stalls += finding in (NoStepReason.LINE_SEARCH_FAILED, NoStepReason.NO_PROGRESS)

    def reset_references(self, iterate: Iterate) -> None:
        self._references = deque([(iterate.f, iterate.c)], maxlen=MEMORY)
