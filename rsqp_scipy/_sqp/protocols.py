"""What the method is handed: an oracle, and a stopping rule."""

from typing import Protocol

from .._arrays import Array
from .._oracle.points import Iterate, Point
from .merit import Merit
from .step import Step
from .verdict import Finding


class Oracle(Protocol):
    def evaluate(self, x: Array) -> Point:
        """The values at a trial point. f is NaN if any of them fails."""

    def accept(self, point: Point) -> Point | None:
        """A trial point that passed the line search, or None if it will not do as an iterate."""

    def linearize(self, point: Point, weights: Array | None) -> Iterate:
        """The iterate at an accepted point. `weights` say how much each row's accuracy matters."""


class StoppingRule(Protocol):
    @property
    def alpha(self) -> float:
        """The first trial step."""

    def test(self, iterate: Iterate, step: Step) -> Finding | None:
        """A reason not to take the step, if there is one."""

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding) -> Iterate:
        """Raise Stop, or return an iterate from which to go on."""

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        """Take note of an accepted step."""
