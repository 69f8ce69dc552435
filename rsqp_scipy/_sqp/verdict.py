"""Why a stage pauses or ends. Pickled results name this module, so `Termination` stays here."""

from enum import Enum, auto
from typing import NamedTuple

from .._samples.points import Iterate, Point

# What a `Stop` may have measured.
GAIN, VIOLATION = "the gain left", "the violation"
KINK, JUMP = "the sharpness of a bend", "a jump in a value"
SHORTFALL = "what a row lacks of its margin"


class Termination(str, Enum):
    """The verdict in ``result.termination``. Each member equals its lower-case name, as a string."""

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


class Finding(Enum):
    """A reason not to take a step."""

    CANDIDATE = auto()  # the step promises so little that the judge should have a look
    INACCURATE = auto()  # the error of forward differences could explain the step
    STAGNANT = auto()  # no progress
    SEARCH_FAILED = auto()  # the line search found no point


class Handover(Enum):
    """A reason to end a stage that is no verdict."""

    NOISE = auto()  # differences would be spoilt by noise, or by failed runs
    SLOPE = auto()  # a better point was found beyond a plateau


class Stop(NamedTuple):
    """How a stage ended, and the test that decided it or the cause."""

    termination: Termination | Handover
    measured: float = 0.0
    threshold: float = 0.0
    measure: str = GAIN
    cause: str = ""
    row: int | None = None  # of c, if the measure is its violation
    refined: int = 0  # the points that `refine` added
    at: Point | Iterate | None = None  # where the next stage begins, if not at the best point

    @property
    def success(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.NOISE_FLOOR)


class Cancelled(Exception):
    """The user's callback has ended the run."""
