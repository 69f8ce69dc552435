"""The termination test, and the tests for infeasible and unbounded problems.

A model presents a `Certificate`, which holds what it has found out about one point. That is a solution if

    cᵢ ≤ ctol·sᵢ + rounding + 3·εᵢ  for every constraint i, and
    remaining decrease ≤ τ,         where τ = objective tolerance + 2·ε_L + resolution.

The remaining decrease is the model's estimate of how much f can still fall near the point, and τ is called
the termination threshold. εᵢ is the noise level of cᵢ, and ε_L = ‖(ε_f, λ₁·ε₁, ..., λₘ·εₘ)‖₂ that of the
Lagrangian. They come from the noise estimate alone. The resolution is the decrease that the model cannot
measure, even without noise, and it counts only up to a fixed limit. The scale of a function (sᵢ for cᵢ) is
how much it changes when each variable moves by its variable scale.

Only `TerminationTest.decide` declares success, and it changes nothing.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._problem.points import Iterate, NoiseBounds, Point
from .._sqp.feasibility import MIN_CTOL, feasibility_tolerance
from .._sqp.status import Criterion, Stop, Termination

# The default ftol without noise, which is that of SLSQP.
DEFAULT_FTOL = 1e-6
# The default ftol with noise. It is so small that the noise term decides the termination threshold.
NOISY_DEFAULT_FTOL = 1e-8
# The rounding term of the feasibility test is this times |lb| or |ub| of the user's constraint, because
# cᵢ is the difference between an output and that number.
CONSTRAINT_LIMIT_ROUNDING = 10 * EPS

# The paper's tolerance on ‖d‖₂, in the user's units, for `preset="paper"`.
PAPER_STEP_TOLERANCE = 1e-8
# The largest cᵢ that this preset accepts at such a step.
PAPER_VIOLATION_TOLERANCE = 1e-6

# The remaining constants were chosen by trial on the benchmarks.

# The objective tolerance is this fraction of ftol, times a magnitude of f.
OBJECTIVE_FTOL_FRACTION = 0.1
# ctol is this fraction of ftol.
CONSTRAINT_FTOL_FRACTION = 1e-3
# A difference step h that the user has set raises ftol to h², but not above this value.
MAX_FTOL_FROM_DIFFERENCE_STEP = 1e-4
# Where f vanishes, its magnitude is replaced by this fraction of its recent change ...
RECENT_CHANGE_FRACTION = 1e-2
# ... plus this fraction of the objective scale.
OBJECTIVE_SCALE_FRACTION = 1e-4
# The factor of ε_L in the termination threshold.
DECREASE_NOISE_FACTOR = 2
# The resolution counts up to the default tolerance, 1e-7·max(|f|, 1), plus this times the objective scale.
MAX_RELATIVE_RESOLUTION = 1e4 * EPS
# The restoration aims at the feasibility tolerance for this fraction of ctol. That takes an evaluation or two
# more, and makes the result insensitive to a poor constraint scale.
RESTORED_CTOL_FRACTION = 1e-3
# The noise levels in that tolerance are reduced to this fraction.
RESTORED_NOISE_FRACTION = 0.11

# A scaled violation up to this is no evidence of infeasibility: a kink or a vanishing gradient can leave it.
MIN_INFEASIBLE_VIOLATION = 1e-6
# The violation v is stationary if no scaled step within this radius reduces its linearization ...
SHORT_INFEASIBILITY_RADIUS = 1e-3
# ... by more than this times √min(v, 1).
SHORT_INFEASIBILITY_REDUCTION = 1e-4
# It is also stationary if no scaled step within this radius reduces its linearization ...
LONG_INFEASIBILITY_RADIUS = 1.0
# ... by more than this times min(v, 1).
LONG_INFEASIBILITY_REDUCTION = 0.1

# x may be diverging once ‖x‖∞ exceeds this multiple of max(‖x₀‖∞, 1).
SUSPECTED_DIVERGENCE_GROWTH = 1e6
# x has diverged at this multiple. f has diverged when it has fallen by the square of it, in objective scales.
DIVERGENCE_GROWTH = 1e18


class Basis(Enum):
    """What a remaining decrease rests on."""

    SAMPLED = auto()  # curvature that the second-order check has measured
    POSTERIOR = auto()  # the posterior of the surrogate model
    ASSUMED_CURVATURE = auto()  # the gradients of nearby cuts, and a low curvature that is assumed
    STEP_LENGTH = auto()  # the quasi-Newton step alone, as in the paper


class Certificate(NamedTuple):
    """What a model has found out about `point`, in the user's units. It holds for no other point."""

    point: Iterate
    f: float  # the objective there, from one evaluation or averaged over several
    c: Array  # the same for the constraints
    constraint_weights: Array  # |λ|, the weights of the constraints in ε_L
    remaining_decrease: float  # the estimate of how much f can still fall, or inf if there is none
    radius: float  # the scaled distance over which that was seen. For STEP_LENGTH it is ‖d‖₂
    basis: Basis
    objective_scale: float  # how much f changes over one variable scale
    constraint_scale: Array  # sᵢ, the same for each constraint
    resolution: float = 0.0  # the decrease that rounding or the model's construction hides
    constraint_noise_fraction: float = 1.0  # the error of `c` over that of one evaluation, at most 1
    suspects_kink: bool = False  # whether the functions did not look smooth around the point
    shows_kink: bool = False  # whether so many values say so that no further test is needed


def no_certificate(point: Iterate, objective_scale: float, constraint_scale: Array) -> Certificate:
    """The certificate of a point at which the remaining decrease could not be estimated. It never passes."""
    return Certificate(
        point=point,
        f=point.f,
        c=point.c,
        constraint_weights=np.zeros(point.c.size),
        remaining_decrease=np.inf,
        radius=0.0,
        basis=Basis.SAMPLED,
        objective_scale=objective_scale,
        constraint_scale=constraint_scale,
    )


def lagrangian_noise_level(noise: NoiseBounds, multipliers: Array) -> float:
    """ε_L, for errors that are independent from function to function."""
    terms = multipliers * noise.c
    return float(np.hypot(noise.f, np.linalg.norm(terms)))


class TerminationTest:
    """The tolerances of one solve, and the tests that use them."""

    def __init__(
        self,
        ftol: float | None,
        start: Point,
        constraint_limits: Array,
        difference_step: float = 0.0,
    ) -> None:
        """`ftol` is None if the user has not set it.

        `constraint_limits` has, for each entry of c, the lb or ub of the user's constraint. `difference_step`
        is the finite-difference step that the user has set, divided by the variable scale.
        """
        self.ftol = ftol
        self.ctol = max(CONSTRAINT_FTOL_FRACTION * (DEFAULT_FTOL if ftol is None else ftol), MIN_CTOL)
        self.divergence_limit = DIVERGENCE_GROWTH * max(max_or_zero(np.abs(start.x)), 1.0)
        self._start_f = start.f
        self._constraint_rounding = CONSTRAINT_LIMIT_ROUNDING * np.abs(constraint_limits)
        # Forward differences with step h locate a minimizer to O(h), which leaves an error of O(h²) in f.
        self._min_ftol = min(difference_step * difference_step, MAX_FTOL_FROM_DIFFERENCE_STEP)
        # See `record_iterate`.
        self._checkpoint_x = start.x
        self._checkpoint_f = start.f
        self._previous_checkpoint_f = start.f

    def decide(self, certificate: Certificate, noise: NoiseBounds, noisy: bool) -> Stop:
        """Apply the termination test. Return a success, or a stall that names the condition which failed.

        `noise` has the levels of the noise estimate, and `noisy` says whether any value or derivative has
        noise. NaN in any input fails the test. With noise, the success is NOISE_FLOOR unless the user has set
        ftol and the objective tolerance is at least the noise term of τ.
        """
        if certificate.basis is Basis.STEP_LENGTH:
            return _decide_as_in_the_paper(certificate)
        criterion = Criterion.KINK if certificate.suspects_kink else Criterion.REMAINING_DECREASE
        constraint_noise = min(certificate.constraint_noise_fraction, 1.0) * noise.c
        max_violation = self.feasibility_tolerance(certificate.constraint_scale, constraint_noise)
        if not all_true(certificate.c <= max_violation):
            return stop_for_violation(Termination.STALLED, certificate.c, max_violation)

        f = certificate.f
        scale = certificate.objective_scale
        decrease = certificate.remaining_decrease
        tolerance = self.objective_tolerance(f, scale, noisy)
        noise_term = DECREASE_NOISE_FACTOR * lagrangian_noise_level(noise, certificate.constraint_weights)
        max_resolution = (
            OBJECTIVE_FTOL_FRACTION * DEFAULT_FTOL * max(abs(f), 1.0) + MAX_RELATIVE_RESOLUTION * scale
        )
        threshold = tolerance + noise_term + float(np.minimum(certificate.resolution, max_resolution))
        if not (decrease <= threshold < np.inf and np.isfinite(f)):
            return Stop(Termination.STALLED, measured=decrease, threshold=threshold, criterion=criterion)
        if noisy and (self.ftol is None or noise_term > tolerance):
            return Stop(Termination.NOISE_FLOOR, measured=decrease, threshold=threshold)
        return Stop(Termination.CONVERGED, measured=decrease, threshold=threshold)

    def objective_tolerance(self, f: float, objective_scale: float, noisy: bool) -> float:
        """The remaining decrease that ftol allows. With s the objective scale, it is

            0.1·ftol·max(min(|f|, s), min(0.01·|recent change of f| + 0.0001·s, 1)).

        The first argument of the max makes the tolerance relative, and limits it by s so that adding a large
        constant to f does not loosen it. The second keeps it positive where f vanishes. Whatever s is, the
        result is below ftol·max(|f|, 1). A difference step that the user has set can raise ftol.
        """
        if self.ftol is not None:
            ftol = self.ftol
        elif noisy:
            ftol = NOISY_DEFAULT_FTOL
        else:
            ftol = DEFAULT_FTOL
        recent_change = abs(self._previous_checkpoint_f - f)
        floor = RECENT_CHANGE_FRACTION * recent_change + OBJECTIVE_SCALE_FRACTION * objective_scale
        magnitude = max(min(abs(f), objective_scale), min(floor, 1.0))
        return OBJECTIVE_FTOL_FRACTION * max(ftol, self._min_ftol) * magnitude

    def decrease_threshold(
        self, f: float, objective_scale: float, noisy: bool, lagrangian_noise: float
    ) -> float:
        """τ, for a model to aim at. `lagrangian_noise` may include half of the resolution."""
        return self.objective_tolerance(f, objective_scale, noisy) + DECREASE_NOISE_FACTOR * lagrangian_noise

    def feasibility_tolerance(
        self, constraint_scale: Array, constraint_noise: Array, ctol: float | None = None
    ) -> Array:
        """The largest cᵢ that counts as satisfied, ctol·sᵢ + rounding + 3·εᵢ. `ctol` replaces `self.ctol`."""
        if ctol is None:
            ctol = self.ctol
        return feasibility_tolerance(constraint_scale, constraint_noise, ctol) + self._constraint_rounding

    def restoration_target(self, constraint_scale: Array, constraint_noise: Array) -> Array:
        """The cᵢ at which the restoration before a certificate ends. It is well inside the tolerance."""
        noise = RESTORED_NOISE_FRACTION * constraint_noise
        return self.feasibility_tolerance(constraint_scale, noise, RESTORED_CTOL_FRACTION * self.ctol)

    def record_iterate(self, x: Array, f: float, x_scale: Array) -> None:
        """Make the iterate a checkpoint if it is more than one variable scale from the last checkpoint.

        The recent change of f is measured from the checkpoint before the last. Measuring it from x₀ would let
        a remote start loosen the objective tolerance.
        """
        if max_or_zero(np.abs(x - self._checkpoint_x) / x_scale) > 1:
            self._previous_checkpoint_f = self._checkpoint_f
            self._checkpoint_x = x
            self._checkpoint_f = f

    @staticmethod
    def is_locally_infeasible(violation: float, min_linearized_violation: Callable[[float], float]) -> bool:
        """Whether the constraint violation is significant and approximately stationary.

        `violation` is the scaled violation v less an allowance for its noise. `min_linearized_violation(Δ)`
        is the optimal value of the relaxation LP (step 2 of Algorithm 1) with radius Δ.
        """
        if not violation > MIN_INFEASIBLE_VIOLATION:
            return False
        magnitude = min(violation, 1.0)
        short_reduction = violation - min_linearized_violation(SHORT_INFEASIBILITY_RADIUS)
        if short_reduction <= SHORT_INFEASIBILITY_REDUCTION * magnitude**0.5:
            return True
        long_reduction = violation - min_linearized_violation(LONG_INFEASIBILITY_RADIUS)
        return long_reduction <= LONG_INFEASIBILITY_REDUCTION * magnitude

    def may_be_diverging(self, x: Array) -> bool:
        """Whether x has grown so much that the problem may be unbounded. `check_unbounded` decides that."""
        limit = self.divergence_limit * SUSPECTED_DIVERGENCE_GROWTH / DIVERGENCE_GROWTH
        return max_or_zero(np.abs(x)) > limit

    def check_unbounded(self, f: float, x_scale: Array, initial_objective_scale: float) -> Stop | None:
        """UNBOUNDED if f has fallen by more than its initial scale and either x or f has diverged.

        The variable scales grow with |x|, and stand for it here. The caller must check feasibility.
        """
        relative_decrease = (self._start_f - f) / initial_objective_scale
        if not relative_decrease > 1:
            return None
        max_x_scale = max_or_zero(x_scale)
        if max_x_scale > self.divergence_limit:
            return Stop(
                Termination.UNBOUNDED,
                measured=max_x_scale,
                threshold=self.divergence_limit,
                criterion=Criterion.X_DIVERGES,
            )
        if relative_decrease > DIVERGENCE_GROWTH**2:
            return Stop(
                Termination.UNBOUNDED,
                measured=relative_decrease,
                threshold=DIVERGENCE_GROWTH**2,
                criterion=Criterion.F_DIVERGES,
            )
        return None


def stop_for_violation(termination: Termination, c: Array, tolerance: Array) -> Stop:
    """A `Stop` that names the largest of the constraints that exceed their feasibility tolerance."""
    worst = int(np.argmax(np.where(c <= tolerance, -np.inf, c)))
    return Stop(
        termination,
        measured=float(c[worst]),
        threshold=float(tolerance[worst]),
        criterion=Criterion.VIOLATION,
        constraint=worst,
    )


def _decide_as_in_the_paper(certificate: Certificate) -> Stop:
    """The test of the paper's section 4, ‖d‖₂ ≤ 1e-8, at a point that must also be feasible."""
    max_violation = np.full(certificate.c.size, PAPER_VIOLATION_TOLERANCE)
    if not all_true(certificate.c <= max_violation):
        return stop_for_violation(Termination.STALLED, certificate.c, max_violation)
    termination = Termination.CONVERGED if certificate.radius <= PAPER_STEP_TOLERANCE else Termination.STALLED
    return Stop(termination, certificate.radius, PAPER_STEP_TOLERANCE, Criterion.STEP_LENGTH)
