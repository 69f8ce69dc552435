"""What Algorithm 1 is handed: an oracle, and a stopping rule."""

from typing import Protocol

from .._arrays import Array
from .._problem.points import Iterate, Point
from .merit import Merit
from .status import NoStepReason, Stop
from .step import Step


class Oracle(Protocol):
    def evaluate(self, x: Array, near: Iterate | None = None) -> Point:
        """The values at a trial point. f is NaN if any of them fails, for which `near` gives the scale."""

    def accept(self, point: Point, near: Iterate | None = None) -> Point | None:
        """A trial point that passed the line search, or None if it will not do as an iterate."""

    def linearize(self, point: Point, weights: Array | None) -> Iterate:
        """The iterate at an accepted point. `weights` say how much each row's accuracy matters."""


class StoppingRule(Protocol):
    @property
    def alpha(self) -> float:
        """The first trial step."""

    def test(self, iterate: Iterate, step: Step) -> NoStepReason | Stop | None:
        """A reason not to take the step, if there is one."""

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: NoStepReason) -> Iterate | Stop:
        """An iterate from which to go on, or the end."""

    def after_step(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> Stop | None:
        """Take note of an accepted step."""
