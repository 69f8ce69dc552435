"""Whether the run is still getting anywhere."""

from __future__ import annotations

from collections import deque

from .._arrays import Array
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate
from .line_search import Merit
from .step import Step


class Progress:
    def __init__(self, oracle: Oracle, first: Iterate) -> None:
        self.oracle = oracle
        self.steps = 0
        self.idle = 0  # steps since the last one that gained more than the noise
        self.reversals = 0  # of successive steps that promised no more than the noise
        self.last: Step | None = None  # the step that led here
        self._anchors: deque[tuple[float, Array]] = deque([(first.f, first.c)], maxlen=8)

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        self.steps, self.last = self.steps + 1, step
        penalty, scaling = merit
        violation, noise = scaling.violation(new.c), 2 * merit.noise(self.oracle) + 1e-13 * abs(new.f)
        # π and the scaling change, so φ could fall round a circle: in doubt it must beat several past points.
        anchors = self._anchors if self.idle or self.oracle.noisy else [self._anchors[-1]]
        best = min(f + penalty * scaling.violation(c) for f, c in anchors)
        # Near a minimum of v, steps cut to almost nothing can gain a little for ever, unless noise hides it.
        crawling = step.relaxation > 0 and alpha < 0.02 and not self.oracle.noisy
        if new.f + penalty * violation < best - noise and not crawling:
            self._anchors.append((new.f, new.c))
            self.idle = self.reversals = 0
        else:
            self.idle += 1

    def note_reversal(self, step: Step, size: Array) -> None:
        if self.last is not None and (step.d / size**2) @ self.last.d < 0:
            self.reversals += 1

    def restart(self, iterate: Iterate) -> None:
        self._anchors.clear()
        self._anchors.append((iterate.f, iterate.c))
