"""The one judge. Each stage proposes a point with what it measured there, and only `verdict` grants success.

Every test is written so that NaN fails it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._problem.points import Point
from .._sqp.status import Criterion, Stop, Termination

DEFAULT_FTOL, NOISY_FTOL = 1e-6, 1e-10  # SLSQP's; and one so small that the noise ends the run
GAIN_SHARE, ROW_SHARE = 0.1, 1e-3  # of ftol: the gain that may be left, and a row's violation
COARSEST = 1e-4  # the most for ftol that a coarse difference step implies
PROGRESS_SHARE, SCALE_SHARE = 1e-2, 1e-4  # where f vanishes, ftol is relative to these shares of the two
DECREASE_NOISE_FACTOR, VIOLATION_NOISE_FACTOR = (
    2,
    3,
)  # in noise levels: the gain that may be left, and a row's violation
# A step in typical sizes, and the fall of v below which it is stationary.
SHORT, LONG = (1e-3, 1e-4), (1.0, 0.1)
MAX_CALLS_PER_DIMENSION = (
    900  # for each n + 1 and 1,000 of maxiter: a run that has spent more is crawling, and stalls
)
# The growth of x that may be unbounded, and that counts as such; for f it is the square.
RUNAWAY, UNBOUNDED = 1e6, 1e18


class Certificate(NamedTuple):
    """What a stage has measured at its candidate, in the user's units."""

    f: float
    c: Array  # samples at the candidate, or their mean
    remaining_decrease: (
        float  # the most that f can still fall along the open directions; inf if one was not closed
    )
    lagrangian_noise: float  # of the Lagrangian
    constraint_noise: Array  # as far as raw samples scatter
    objective_scale: float  # how much f changes over the typical sizes
    constraint_scale: Array  # the same for c
    noisy: bool  # whether any function errs by more than rounding


class TerminationTest:
    def __init__(
        self, ftol: float | None, first: Point, limits: Array, maxiter: int, step: float = 0.0
    ) -> None:
        """`limits` are the numbers that the user compares the rows with.

        `step` is the difference step that the user has set, in typical sizes.
        """
        self.ftol, self._first = ftol, first
        self.ctol = max(ROW_SHARE * (DEFAULT_FTOL if ftol is None else ftol), 100 * EPS)
        self._rounding = 10 * EPS * np.abs(limits)
        self._milestones = (first.x, first.f), (first.x, first.f)  # the last two, a typical size apart
        # Forward differences with that step err by its square, and whoever set it expects no more.
        self._least_ftol = min(step * step, COARSEST)
        self.max_calls = MAX_CALLS_PER_DIMENSION * (first.x.size + 1) * max(maxiter / 1000, 1)
        self.divergence_limit = UNBOUNDED * max(max_or_zero(np.abs(first.x)), 1.0)

    def decide(self, evidence: Certificate) -> Stop:
        """A success, or a stall that names the test which failed."""
        f, c, gain, noise, row_noise, scale, row_scales, noisy = evidence
        allowed = self.feasibility_tolerance(row_scales, row_noise)
        if not all_true(c <= allowed):
            return stop_for_violation(Termination.STALLED, c, allowed)
        tolerance = self.objective_tolerance(f, scale, noisy)
        threshold = tolerance + DECREASE_NOISE_FACTOR * noise
        if not gain <= threshold < np.inf:
            return Stop(Termination.STALLED, gain, threshold)
        at_floor = noisy and (self.ftol is None or DECREASE_NOISE_FACTOR * noise > tolerance)
        return Stop(Termination.NOISE_FLOOR if at_floor else Termination.CONVERGED, gain, threshold)

    def objective_tolerance(self, f: float, scale: float, noisy: bool) -> float:
        """The gain that `ftol` lets remain.

        It is relative to |f|, or to the scale if that is less, so that a constant in f hides nothing. Where f
        vanishes it has a floor, which is never looser than SLSQP's absolute tolerance. So no slope or
        curvature, however large, can raise it above ftol·max(|f|, 1).
        """
        ftol = self.ftol if self.ftol is not None else NOISY_FTOL if noisy else DEFAULT_FTOL
        floor = PROGRESS_SHARE * abs(self._milestones[0][1] - f) + SCALE_SHARE * scale
        return GAIN_SHARE * max(ftol, self._least_ftol) * max(min(abs(f), scale), min(floor, 1.0))

    def decrease_threshold(self, f: float, scale: float, noisy: bool, noise: float) -> float:
        """The most that `verdict` lets remain."""
        return self.objective_tolerance(f, scale, noisy) + DECREASE_NOISE_FACTOR * noise

    def feasibility_tolerance(self, scales: Array, noise: Array, share: float | None = None) -> Array:
        """The largest c_i that counts as met: this share of its own scale, beyond its noise."""
        # A row that no free variable moves has no scale, and is allowed the rounding of numbers near 1.
        relative = np.where(scales > 0, max(share or self.ctol, 100 * EPS) * scales, 100 * EPS)
        return relative + self._rounding + VIOLATION_NOISE_FACTOR * noise

    def record_iterate(self, x: Array, f: float, size: Array) -> None:
        """An iterate. Progress counts over the last typical sizes only, so a remote start loosens nothing."""
        if max_or_zero(np.abs(x - self._milestones[1][0]) / size) > 1:
            self._milestones = self._milestones[1], (x, f)

    @staticmethod
    def is_locally_infeasible(excess: float, least: Callable[[float], float]) -> bool:
        """Whether v, beyond its noise, is stationary: no short step reduces it, or no long one by much.

        `least` gives the least linearized violation within a radius.
        """
        unit = min(excess, 1.0)
        return excess > 0 and (
            excess - least(SHORT[0]) <= SHORT[1] * unit**0.5 or excess - least(LONG[0]) <= LONG[1] * unit
        )

    def may_be_diverging(self, x: Array) -> bool:
        """Whether x has grown so far that the problem may be unbounded, which only Algorithm 1 can tell."""
        return max_or_zero(np.abs(x)) > self.divergence_limit * RUNAWAY / UNBOUNDED

    def check_unbounded(self, f: float, size: Array, first_scale: float) -> Stop | None:
        """For a feasible point: whether f has fallen, and x or f has run away."""
        if (fall := (self._first.f - f) / first_scale) > 1:
            if max_or_zero(size) > self.divergence_limit:
                return Stop(
                    Termination.UNBOUNDED, max_or_zero(size), self.divergence_limit, Criterion.X_DIVERGES
                )
            if fall > UNBOUNDED**2:
                return Stop(Termination.UNBOUNDED, fall, UNBOUNDED**2, Criterion.F_DIVERGES)
        return None


def stop_for_violation(termination: Termination, c: Array, allowed: Array) -> Stop:
    """It names the most violated of the rows that are not met."""
    row = int(np.argmax(np.where(c <= allowed, -np.inf, c)))
    return Stop(termination, float(c[row]), float(allowed[row]), Criterion.VIOLATION, constraint=row)


def stop_for_call_limit(limit: float) -> Stop:
    """The end of a run that has passed one of the solver's own limits on calls."""
    cause = (
        f"rsqp gives up after {limit:.0f} calls of fun on this problem, whatever maxfev is. "
        "Restart from x to go on."
    )
    return Stop(Termination.STALLED, cause=cause)
