"""The reasons for which a step is not taken, a stage ends, or a solve ends.

A solve is one call of `minimize`. It consists of stages. Each stage uses one model of the functions
(quasi-Newton, surrogate or bundle) until it returns a `Stop`.
"""

from enum import Enum, auto
from typing import NamedTuple

from .._problem.points import Iterate, Point


class Termination(str, Enum):
    """The termination status in ``result.termination``. Each member equals its lower-case name, a string."""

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
    """The test that led to a `Stop`. Each comment says which quantity `Stop.measured` then is."""

    REMAINING_DECREASE = auto()  # the estimate of how much f can still decrease
    KINK = auto()  # the same quantity, but a kink was seen or is suspected
    JUMP = auto()  # the decrease of the merit function across a discontinuity
    VIOLATION = auto()  # c_i of the most violated constraint
    CONFIDENCE_MARGIN = auto()  # c_i plus the margin that the option `confidence` requires
    STEP_LENGTH = auto()  # ‖d‖, the paper's own test
    X_DIVERGES = auto()  # the largest |x_j|
    F_DIVERGES = auto()  # the decrease of f since the start, divided by the objective scale at the start


class NoStepReason(Enum):
    """Why an iteration of Algorithm 1 takes no step."""

    SMALL_PREDICTED_REDUCTION = auto()  # the QP predicts so little that the termination test is due
    INACCURATE_GRADIENT = auto()  # the error of forward differences could explain the step
    NO_PROGRESS = auto()  # the merit function has stopped decreasing, or the violation cannot be reduced
    LINE_SEARCH_FAILED = auto()  # the line search found no acceptable point


class ModelSwitch(Enum):
    """Why a stage ends without a termination status, so that the solve continues with another stage."""

    NOISE_FOUND = auto()  # noise or failed evaluations would make finite differences inaccurate
    NEW_START = auto()  # there is a point to start from: x0, or a better point beyond a plateau


class Stop(NamedTuple):
    """How a stage ended, and the test or the cause that ended it."""

    termination: Termination | ModelSwitch
    measured: float = 0.0  # the quantity that `criterion` names, or the count that hit a limit
    threshold: float = 0.0  # the value with which `measured` was compared
    criterion: Criterion = Criterion.REMAINING_DECREASE
    cause: str = ""  # an explanation, which becomes part of the result's message
    constraint: int | None = None  # the index in c of the constraint that is reported as violated
    n_refined: int = 0  # the number of points that were evaluated for the option `refine`
    restart_point: Point | Iterate | None = None  # where the next stage begins, if not at the best point

    @property
    def success(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.NOISE_FLOOR)


class Cancelled(Exception):
    """The user's callback has ended the solve."""
