"""The interfaces through which Algorithm 1 gets values and derivatives, and learns when to stop.

A `Point` has the values f and c at some x. An `Iterate` also has the derivatives and the noise levels.
"""

from typing import Protocol

from .._arrays import Array
from .._problem.points import Iterate, Point
from .merit import Merit
from .status import NoStepReason, Stop
from .step import Step


class Oracle(Protocol):
    """The source of noisy values and derivatives.

    `origin` is the iterate at which the step to a trial point began. If it is given, the oracle compares with
    it in order to recognize a failed evaluation that has returned finite numbers.
    """

    def evaluate(self, x: Array, origin: Iterate | None = None, /) -> Point:
        """The values at a trial point. f is NaN if the evaluation of any function has failed."""

    def accept(self, point: Point, origin: Iterate | None = None, /) -> Point | None:
        """Prepare a trial point that passed the line search test to become the next iterate.

        Return None if a supplied derivative is not finite there, or the evaluation proves to have failed.
        """

    def linearize(self, point: Point, weights: Array | None, /) -> Iterate:
        """The iterate at an accepted point.

        `weights` says how much the accuracy of each constraint matters: see `constraint_weights`. It is None
        if the previous iterate's derivatives had no error bounds.
        """


class StoppingRule(Protocol):
    """Decides whether a step is taken, what happens if it is not, and when the stage ends."""

    @property
    def alpha(self) -> float:
        """The first step length α that the line search tries."""

    def test(self, iterate: Iterate, step: Step, /) -> NoStepReason | Stop | None:
        """Before the line search: None to take the step, a reason not to take it, or the end of the stage."""

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, reason: NoStepReason, /) -> Iterate | Stop:
        """After no step was taken: the iterate from which to continue, or the end of the stage."""

    def after_step(
        self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float, /
    ) -> Stop | None:
        """After a step of length `alpha` was accepted: None to continue, or the end of the stage."""
