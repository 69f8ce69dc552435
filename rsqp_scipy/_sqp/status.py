"""The reasons for which a solve, which is one call of `minimize`, ends."""

from enum import Enum, auto
from typing import NamedTuple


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
    TARGET = "target"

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
    TARGET = auto()  # f plus an allowance for its error
    X_DIVERGES = auto()  # the largest |x_j|
    F_DIVERGES = auto()  # the decrease of f since the start, divided by the objective scale at the start


class Stop(NamedTuple):
    """How a solve ends, and the test or the cause that ended it."""

    termination: Termination
    measured: float = 0.0  # the quantity that `criterion` names, or the count that hit a limit
    threshold: float = 0.0  # the value with which `measured` was compared
    criterion: Criterion = Criterion.REMAINING_DECREASE
    cause: str = ""  # an explanation, which becomes part of the result's message
    constraint: int | None = None  # the index in c of the constraint that is reported as violated
    n_refined: int = 0  # the number of points that were evaluated for the option `refine`

    @property
    def success(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.NOISE_FLOOR, Termination.TARGET)


class Cancelled(Exception):
    """The user's callback has ended the solve."""
