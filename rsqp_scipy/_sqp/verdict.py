"""Why a run pauses or ends."""

from __future__ import annotations

from enum import Enum, auto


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


class Stop(Exception):
    """Ends the loop. The other arguments describe the test that decided it, or the cause."""

    def __init__(
        self,
        termination: Termination,
        measured: float = 0.0,
        threshold: float = 0.0,
        measure: str = "the gain left",
        cause: str = "",
        row: int | None = None,  # of c, if the measure is its violation
    ) -> None:
        self.termination, self.measured, self.threshold = termination, measured, threshold
        self.measure, self.cause, self.row = measure, cause, row

    @property
    def success(self) -> bool:
        return self.termination in (Termination.CONVERGED, Termination.NOISE_FLOOR)


class Finding(Enum):
    """A reason to look again before taking a step. A line search that fails is a fifth."""

    SOLVED = auto()  # feasible and stationary, by the present derivatives
    BLURRED = auto()  # the error of forward differences could explain the step
    SLOW = auto()  # many steps, as when the variables' sizes are misjudged
    STUCK = auto()  # no progress
