"""Why a stage pauses or ends."""

from enum import Enum, auto
from typing import NamedTuple

from .._problem.points import Iterate, Point


class Termination(str, Enum):
    """The verdict in ``result.termination``. Each member equals its lower-case name, as a string."""

    __module__ = "rsqp_scipy"  # pickled results then use the public name, which will never move

    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    INFEASIBLE = "infeasible"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    EVALUATION_LIMIT = "evaluation_limit"
    TIME_LIMIT = "time_limit"
    UNBOUNDED = "unbounded"
    NOT_FINITE = "not_finite"
    CALLBACK = "callback"

    def __str__(self) -> str:
        return str(self.value)


class Criterion(Enum):
    """The test behind a `Stop`. It says what `Stop.measured` and `Stop.threshold` are."""

    REMAINING_DECREASE = auto()  # the estimate of how much f can still fall
    KINK = auto()  # the same quantity, but a kink was seen or is suspected
    JUMP = auto()  # the fall of the merit function across a discontinuity
    VIOLATION = auto()  # c_i of the most violated constraint
    CONFIDENCE_MARGIN = auto()  # c_i plus the margin that `confidence` asks for
    STEP_LENGTH = auto()  # ‖d‖, the paper's own test
    X_DIVERGES = auto()  # the largest |x_j|
    F_DIVERGES = auto()  # the fall of f since the start, over its scale at the start


class NoStepReason(Enum):
    """A reason not to take a step."""

    SMALL_PREDICTED_REDUCTION = auto()  # the step promises so little that the judge should have a look
    INACCURATE_GRADIENT = auto()  # the error of forward differences could explain the step
    NO_PROGRESS = auto()  # no progress
    LINE_SEARCH_FAILED = auto()  # the line search found no point


class ModelSwitch(Enum):
    """A reason to end a stage that is no verdict."""

    NOISE_FOUND = auto()  # differences would be spoilt by noise, or by failed runs
    NEW_START = auto()  # a better point was found beyond a plateau


class Stop(NamedTuple):
    """How a stage ended, and the test that decided it or the cause."""

    termination: Termination | ModelSwitch
    measured: float = 0.0
    threshold: float = 0.0
    criterion: Criterion = Criterion.REMAINING_DECREASE
    cause: str = ""
    constraint: int | None = None  # of c, if the measure is its violation
    n_refined: int = 0  # the points that `refine` added
    restart_point: Point | Iterate | None = None  # where the next stage begins, if not at the best point

    @property
    def success(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.NOISE_FLOOR)


class Cancelled(Exception):
    """The user's callback has ended the run."""
