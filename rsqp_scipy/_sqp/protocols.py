"""What the method is handed: an oracle, and a stopping rule."""

from typing import Protocol

from .._arrays import Array
from .._oracle.fit.model import Model
from .._oracle.points import Iterate, Point
from .merit import Merit
from .model_step import ModelStep
from .step import Step
from .trust_region import Prediction
from .verdict import Finding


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

    def test(self, iterate: Iterate, step: Step) -> Finding | None:
        """A reason not to take the step, if there is one."""

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding) -> Iterate:
        """Raise Stop, or return an iterate from which to go on."""

    def moved(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        """Take note of an accepted step."""


class ModelOracle(Protocol):
    def evaluate(self, model: Model, S: Array) -> Point:
        """Evaluate the points at these steps, and return the first. f is NaN if it fails."""

    def accept(self, point: Point) -> Point | None:
        """As for `Oracle`."""

    def move(self, model: Model, point: Point | None, radius: float) -> Model:
        """The model at an accepted point, or the next one at the old iterate."""


class ModelRule(Protocol):
    def tolerance(self, model: Model) -> float:
        """The change of f that is too small to matter, noise aside."""

    def improve(self, model: Model, step: ModelStep, prediction: Prediction) -> Model | None:
        """Raise Stop, or return a better model to go on from. None if the step is to be tried."""

    def batch(self, model: Model, step: ModelStep) -> Array:
        """The step, and those of any further points that go out with it."""

    def stepped(self, prediction: Prediction, gain: float) -> None:
        """Take note of a step that was tried."""
