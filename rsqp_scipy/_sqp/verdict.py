"""Why a run pauses or ends. Pickled results name this module, so `Termination` stays here."""

from dataclasses import dataclass
from enum import Enum, auto

JUMP, STAIR = "a jump in a value", "the gain further along a variable without slope"  # measures of a `Stop`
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


@dataclass(eq=False)
class Stop(Exception):
    """Ends the loop. The other fields describe the test that decided it, or the cause."""

    termination: Termination
    measured: float = 0.0
    threshold: float = 0.0
    measure: str = "the gain left"
    cause: str = ""
    row: int | None = None  # of c, if the measure is its violation
    refined: int = 0  # the points that `refine` added

    @property
    def success(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.NOISE_FLOOR)


class Finding(Enum):
    """A reason not to take a step."""

    OPTIMAL = auto()  # feasible and stationary, by the present derivatives
    INACCURATE = auto()  # the error of forward differences could explain the step
    SLOW = auto()  # many steps, as when the variables' sizes are misjudged
    STAGNANT = auto()  # no progress
    SEARCH_FAILED = auto()  # the line search found no point
