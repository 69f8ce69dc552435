"""The rule for giving up. It limits the calls of the objective, whichever model or test makes them.

An iterate is an *improvement* if it is acceptable to a filter of the latest improvements, in the sense of
Nocedal and Wright: against each of them, it has a significantly lower f or a significantly lower violation.
The filter needs no penalty parameter, so it compares the iterates of different models.

Let k be the number of calls that had been made at the last improvement, and let the *patience* be
P = max(PATIENCE_PER_DIMENSION, n)·(n + 2). A model is interrupted at

    min(k + max(k/2, P), MAX_CALLS_PER_DIMENSION·(n + 1)·max(maxiter/1000, 1))

calls. The first term ends a model that no longer improves, and the second a solve that improves too slowly.
A model that takes over has P calls of its own, but all such models together pass the first term by at most P.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._evaluation.evaluator import Evaluator
from .._models.protocol import Proposal
from .._sqp.status import Stop, Termination

# The values of these constants were chosen by trial on the benchmarks.

# See the formula above. The patience must cover a termination test, whose cost may grow like n².
PATIENCE_PER_DIMENSION = 40
MAX_CALLS_PER_DIMENSION = 900
# The number of improvements that the filter keeps, apart from those that a later one dominates.
FILTER_LENGTH = 32
# A decrease of f is significant if it exceeds the resolution by this fraction of Σ|λ_i|·max(c_i, 0), which is
# the increase of f that removing the violation would cause.
FILTER_RESTORATION_FRACTION = 0.1
# A violation is significantly lower if it is below this fraction of the other one, ...
FILTER_VIOLATION_FRACTION = 0.9
# ... less this, so that differences in rounding do not count.
FILTER_MIN_VIOLATION = 1e-10


class Improvements(NamedTuple):
    """What the rule remembers of a solve."""

    calls: int = 0  # of the objective, at the last improvement
    filter: tuple[tuple[float, Array], ...] = ()  # (f, c) at the latest improvements


def is_improvement(improvements: Improvements, proposal: Proposal[Any]) -> bool:
    """Whether the iterate of `proposal` is acceptable to the filter, beyond the noise and the tolerance."""
    iterate = proposal.iterate
    merit = proposal.merit
    violation = merit.violation(iterate.c) + FILTER_MIN_VIOLATION
    restoration_cost = float(np.abs(proposal.multipliers) @ np.maximum(iterate.c, 0))
    min_decrease = proposal.resolution + FILTER_RESTORATION_FRACTION * restoration_cost
    for f, c in reversed(improvements.filter):
        if iterate.f < f - min_decrease:
            continue
        if not violation < FILTER_VIOLATION_FRACTION * merit.violation(c - 2 * iterate.noise.c):
            return False
    return True


def _filter_with(improvements: Improvements, proposal: Proposal[Any]) -> tuple[tuple[float, Array], ...]:
    """The filter with the iterate of `proposal`, and without the entries that it dominates."""
    iterate = proposal.iterate
    merit = proposal.merit
    violation = merit.violation(iterate.c)
    entries = [(f, c) for f, c in improvements.filter if f < iterate.f or merit.violation(c) < violation]
    entries.append((iterate.f, iterate.c))
    return tuple(entries[-FILTER_LENGTH:])


def call_limit_without_improvement(improvements: Improvements, n: int) -> int:
    """The first term of the limit on calls."""
    return improvements.calls + max(improvements.calls // 2, _patience(n))


def _patience(n: int) -> int:
    return max(PATIENCE_PER_DIMENSION, n) * (n + 2)


class ProgressMonitor:
    """Follows the iterates, and keeps the evaluator's limit on calls up to date."""

    def __init__(self, evaluator: Evaluator, n: int, maxiter: int, enabled: bool) -> None:
        """The rule is not `enabled` for the paper's preset, which ends only at `maxiter`."""
        self._evaluator = evaluator
        self._n = n
        self._enabled = enabled
        self._max_calls = int(MAX_CALLS_PER_DIMENSION * (n + 1) * max(maxiter / 1000, 1))
        self._improvements = Improvements()

    @property
    def is_at_max_calls(self) -> bool:
        """Whether the second term of the limit has been reached."""
        return self._enabled and self._evaluator.calls[0] >= self._max_calls

    @property
    def is_exhausted(self) -> bool:
        """Whether a model that took over now would have no calls at all."""
        return self._enabled and self._evaluator.calls[0] >= self._limit_for_new_model()

    def start_model(self) -> None:
        """Put the limit into effect for a model that starts now."""
        if self._enabled:
            self._evaluator.limit_calls(self._limit_for_new_model())

    def restart(self) -> None:
        """Count the calls from now on, after an improvement that was found outside the main loop."""
        self._improvements = Improvements(calls=self._evaluator.calls[0])

    def _limit_for_new_model(self) -> int:
        usual = call_limit_without_improvement(self._improvements, self._n)
        extended = min(self._evaluator.calls[0], usual) + _patience(self._n)
        return min(max(usual, extended), self._max_calls)

    def observe(self, proposal: Proposal[Any]) -> None:
        """Extend the limit if the iterate is an improvement."""
        if not (self._enabled and is_improvement(self._improvements, proposal)):
            return
        entries = _filter_with(self._improvements, proposal)
        self._improvements = Improvements(calls=self._evaluator.calls[0], filter=entries)
        limit = call_limit_without_improvement(self._improvements, self._n)
        self._evaluator.limit_calls(min(limit, self._max_calls))

    def lift_limit(self) -> None:
        """End the rule's effect, for the evaluations that follow a model's main loop."""
        self._evaluator.limit_calls(None)

    def stop(self) -> Stop:
        """The end of a solve that has reached the limit."""
        calls = self._evaluator.calls[0]
        if calls >= self._max_calls:
            cause = f"rsqp gives up after {self._max_calls} calls of fun on this problem, whatever maxfev is."
        else:
            n_calls = calls - self._improvements.calls
            cause = f"the last {n_calls} calls of fun brought no significant improvement."
        return Stop(Termination.STALLED, cause=f"{cause} Restart from x to go on.")
