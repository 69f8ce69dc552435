"""The interface through which the line search gets values and derivatives.

A `Point` has the values f and c at some x. An `Iterate` also has the derivatives and the noise levels.
"""

from typing import Protocol

from .._arrays import Array
from .._problem.points import Iterate, Point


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
