"""The interface between the main loop and the local models.

A local model approximates the objective f and the constraints c ≤ 0 around the iterate. It computes a step
from that approximation, tests the step by a line search or in a trust region, and learns from the result. It
never declares success and never chooses its successor. When it predicts no further decrease, it returns a
`Certificate` for the termination test. When it cannot go on, it raises `ModelFailure`.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._arrays import Array
from .._oracle.derivatives import DerivativeOracle
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import Iterate, Point
from .._sqp.history import IterationHistory
from .._sqp.merit import Merit
from .._sqp.presets import Settings
from .._sqp.status import Stop
from .._termination.criteria import Certificate, TerminationTest
from .._termination.target import TargetTest

StepT = TypeVar("StepT")
TrialT = TypeVar("TrialT")


class ModelKind(Enum):
    """The three local models. The values are the names that users see."""

    QUASI_NEWTON = "quasi-Newton"
    SURROGATE = "surrogate"
    BUNDLE = "bundle"


class Symptom(Enum):
    """What a model has observed that keeps it from going on."""

    NOISE = auto()  # the outputs that are differenced have noise
    HIDDEN_CONSTRAINT = auto()  # many evaluations near the iterate have failed
    NONSMOOTH_CONSTRAINT = auto()  # a step has crossed a kink or a jump of a violated constraint
    KINK = auto()  # steps or the second-order check have found a kink
    OUTLIERS = auto()  # no progress, and evaluations often return wrong values
    DOMINANT_NOISE = auto()  # no progress, and the noise is too large for finite differences
    NO_PROGRESS = auto()  # no progress, for no known reason
    DIVERGENCE = auto()  # the problem is unbounded


class ModelFailure(Exception):
    """The model cannot go on from `point`. `stop` is the end of the solve if no other model takes over."""

    def __init__(self, symptom: Symptom, stop: Stop, point: Point | Iterate) -> None:
        super().__init__(symptom.name)
        self.symptom = symptom
        self.stop = stop
        self.point = point


class SolveContext(NamedTuple):
    """What all the models of one solve share."""

    problem: NoisyProblem
    derivatives: DerivativeOracle
    termination_test: TerminationTest
    history: IterationHistory
    settings: Settings
    target_test: TargetTest | None = None  # None without the option `f_target`


@dataclass(frozen=True)
class Proposal(Generic[StepT]):
    """The result of steps 2 to 4 of Algorithm 1 at one iterate."""

    iterate: Iterate
    step: StepT  # in the model's own form
    multipliers: Array  # λ, with both halves of each equality in one entry
    merit: Merit  # φ, with the updated penalty parameter
    resolution: float  # a decrease of f up to this is within the tolerance or the noise
    predicted_f: float = np.nan  # the model's value of f at the end of the step


class LocalModel(Protocol[StepT, TrialT]):
    """Any method but the last two may evaluate the user's functions, and may raise `ModelFailure`."""

    def propose_step(self) -> Proposal[StepT]:
        """Steps 2 to 4: the relaxation, the step and the penalty parameter."""

    def improve(self, proposal: Proposal[StepT]) -> bool:
        """Make the model more accurate, if its error could explain the step. Return whether it did."""

    def predicts_no_decrease(self, proposal: Proposal[StepT]) -> bool:
        """Whether the step promises too little to be tried, or steps have stopped making progress."""

    def certify(self, proposal: Proposal[StepT]) -> Certificate | None:
        """Estimate the remaining decrease. None if that has instead given a better iterate or model."""

    def recover(self, proposal: Proposal[StepT], certificate: Certificate, refusal: Stop) -> None:
        """Prepare to go on, after the termination test has refused the certificate."""

    def try_step(self, proposal: Proposal[StepT]) -> TrialT:
        """Step 5: evaluate trial points, and decide whether one is accepted."""

    def update(self, proposal: Proposal[StepT], trial: TrialT) -> None:
        """Step 6: move to an accepted point, and update the model and its Δ."""

    def describe_stall(self) -> ModelFailure:
        """The failure that describes the iterate, when the rule for giving up has interrupted the model."""

    def finish(self, certificate: Certificate | None) -> None:
        """Record the certified point in the history. Without one, a model may record its best point."""
