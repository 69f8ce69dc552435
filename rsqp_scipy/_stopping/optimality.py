"""Pure tests of an iterate, in the problem's own scales and beyond what the noise explains."""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask, every, largest
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate
from .._sqp.direction import Subproblems
from .._sqp.multipliers import least_squares_multipliers
from .._sqp.scaling import AutomaticScaling
from .._sqp.step import Step
from .._sqp.verdict import Stop, Termination

KINK_CURVATURE, KINK_GAP = 1e3, 0.01  # over the scale of L's terms, and over f's steepest slope so far
SLOPE_GAP = "the gap between the slopes on the two sides of x"
DEFAULT_FTOL, NOISY_FTOL = 1e-6, 1e-10  # SLSQP's; and one so small that the noise ends the run
GAIN_SHARE, CTOL_SHARE = 0.1, 1e-3  # of ftol: the gain that may be left, and a row's violation
LEAST_SCALE = 1e-6  # of the objective's recent scale: the least that ftol is relative to
VANISHED = 10  # in tolerances: a smaller |f| counts as zero
LOOSEST = 100  # in ftol·|f|: the most for the tolerance at any larger |f|
ROUNDING = 1e-13  # of f or its scale: a smaller change may be rounding
NOISE_MARGIN = 3  # in noise levels: the sample that a step aimed at, the present one, and one to spare
GRADIENT_FALL = 1e-2  # each entry of ∇L must fall to this share of the largest that ∂f/∂x_j has been
NOISE_SHARE = 0.01  # of the noise: the gain that an entry of ∇L may leave, if the tolerance is less
LEAST_CURVATURE = 1e-2  # of the objective's scale: the least κ that turns such an entry into a gain
ERROR_SHARE = 0.7  # of its error bound, what an entry of ∇L is allowed on top
FORWARD_ERROR = 3e-8  # of scale over size: and for the truncation error of forward differences, about 2·√EPS
MULTIPLIER_ERROR, NOISY_MULTIPLIER_ERROR = 0.1, 2  # the most for the error of Jᵀλ over the size of g
TINY, WIDE = 1e-3, 1e3  # in guessed sizes: a variable is untried if |x| is so tiny and its bounds so wide
UNTRIED_SHARE = 1e-6  # of the slope that is excused in other variables, what is in an untried one
RESOLVED = 3  # in error bounds: a smaller derivative cannot be told from zero
COARSE = 1e-5  # of the objective's scale: a larger error of g over the typical sizes vouches for nothing
LP_RADII = 1e-3, 1.0  # in typical sizes: of a short step and a long one that try to reduce v
SHORT_FALL, LONG_FALL = 1e-4, 0.1  # v is stationary if it falls no more, in units of √min(v, 1) and min(v, 1)
UNBOUNDED = 1e18  # the growth of x that counts as unbounded; for f it is the square


class Gap(NamedTuple):
    """The optimality gap. All but `error` are changes of the objective."""

    gain: float  # |gᵀd| + Σ|λ·c|: what the model says is left
    tolerance: float  # what `ftol` allows
    noise: float  # ε_f + Σ|λ|·ε_c: what the noise of the values hides
    slope_error: float  # what the error of ∇L can fake along d
    error: Array | None  # bounds each entry of ∇L

    @property
    def threshold(self) -> float:
        return max(self.tolerance, NOISE_MARGIN * self.noise + self.slope_error)


class Optimality:
    """No method changes anything."""

    def __init__(self, oracle: Oracle, subproblems: Subproblems, first: Iterate, ftol: float | None) -> None:
        assert isinstance(subproblems.scaling, AutomaticScaling)
        self.oracle, self.subproblems = oracle, subproblems
        self.scaling, self.ftol = subproblems.scaling, ftol
        self.ctol = CTOL_SHARE * (DEFAULT_FTOL if ftol is None else ftol)  # feasibility, in a row's scale
        self._first_f, self._first_scale = first.f, max(self.scaling.objective, EPS)  # a saddle has none
        self._far = UNBOUNDED * max(largest(np.abs(first.x)), 1.0)

    def kink(self, iterate: Iterate, step: Step, peak_gradient: Array, probed: Array | float) -> Stop | None:
        """A stall if differences straddle a kink, by their own two sides or by the gaps that a probe saw.

        They give no gradient then, and the gap swells the scales and error bounds until anything passes.
        """
        if iterate.noisy:
            return None
        oracle, size, weights = self.oracle, iterate.size, np.abs(step.multipliers)
        allowed = KINK_GAP * float(peak_gradient @ size)
        gap = float(np.sum(oracle.rows.gather(np.append(1.0, weights)) * probed))
        if (curvature := oracle.curvature(weights)) is not None:
            sharp = curvature * size**2 > KINK_CURVATURE * (
                self.scaling.objective + weights @ self.scaling.scales[1:]
            )
            gap = max(gap, oracle.differences.slope_gap(sharp * curvature, size, allowed))
        return Stop(Termination.STALLED, gap, allowed, SLOPE_GAP) if gap > allowed else None

    def gap(self, iterate: Iterate, step: Step) -> Gap:
        weights, error, slope_error = np.abs(step.multipliers), None, 0.0
        if iterate.error is not None:
            error = iterate.error[0] + weights @ iterate.error[1:]
            spread = error * step.d
            slope_error = float(spread @ spread) ** 0.5
        # The objective's own scale is |f|, but not above what f varies by, lest a constant hide everything,
        # and not far below, as f may vanish at the solution.
        scale = max(min(abs(iterate.f), self.scaling.objective), LEAST_SCALE * self.scaling.recent)
        ftol = self.ftol if self.ftol is not None else NOISY_FTOL if iterate.noisy else DEFAULT_FTOL
        gain = abs(step.slope) + float(weights.dot(np.abs(iterate.c)))
        noise = iterate.noise.f + float(weights.dot(iterate.noise.c))
        tolerance = GAIN_SHARE * ftol * scale
        if abs(iterate.f) > VANISHED * tolerance:  # not zero, however steep a wrong size makes f look
            tolerance = min(tolerance, LOOSEST * ftol * abs(iterate.f))
        return Gap(gain, tolerance, noise, slope_error, error)

    def at_noise_floor(self, gap: Gap) -> bool:
        """Whether the noise ends the run, and not a coarser `ftol` that the user asked for."""
        return self.oracle.noisy and not (self.ftol is not None and max(gap.gain, gap.noise) <= gap.tolerance)

    def row_tolerance(self, iterate: Iterate, relative: float | None = None) -> Array:
        """The largest c_i that counts as feasible, in its own scale and beyond its noise."""
        scales = self.scaling.scales[1:]
        relative = self.ctol if relative is None else relative
        # A row that no free variable moves has no scale, and is allowed the rounding of numbers near 1.
        tolerance = np.where(scales > 0, max(relative, 100 * EPS) * scales, 100 * EPS)
        return tolerance + 10 * EPS * np.abs(self.oracle.rows.limit[1:]) + NOISE_MARGIN * iterate.noise.c

    def feasible(self, iterate: Iterate, relative: float | None = None) -> bool:
        return every(iterate.c <= self.row_tolerance(iterate, relative))

    def stationary(self, iterate: Iterate, step: Step, gap: Gap, peak: Array, leeway: float) -> bool:
        """Whether each entry of ∇L is small. H has no say here, as a large H makes any step look short."""
        domain, size, scale = self.oracle.domain, self.scaling.size, self.scaling.objective
        gain = max(gap.tolerance, NOISE_SHARE * gap.noise)
        # At curvature κ a residual r leaves a gain of r²/2κ. κ is taken well below the objective's scale.
        allowed = (gain * max(min(abs(iterate.f), scale), LEAST_CURVATURE * scale)) ** 0.5 / size
        # A variable in small units could pass that test untouched, so its slope must also have fallen from
        # its `peak`. One that gains nothing over a typical size is excused, unless that is an untried guess.
        excused = gain / size
        if (untried := self._untried(iterate) & (peak > ROUNDING * scale / size)).any():
            excused[untried] *= UNTRIED_SHARE
        allowed = np.minimum(allowed, np.maximum(GRADIENT_FALL * peak, excused))
        if gap.error is not None:  # plain forward differences also err by h times the curvature
            truncation = 0 if self.oracle.central else FORWARD_ERROR * scale / size
            allowed = allowed + ERROR_SHARE * gap.error + truncation

        def balanced(multipliers: Array) -> bool:
            residual = iterate.g + multipliers @ iterate.J
            room = np.where(residual > 0, iterate.x - domain.lower, domain.upper - iterate.x)
            residual = np.abs(residual)  # a bound close by takes up what pushes against it
            return every((residual <= leeway * allowed) | (residual * room <= max(gap.tolerance, gap.noise)))

        if not balanced(step.multipliers):
            weight = 1 / (allowed + 1e-300)
            weight /= weight.max()
            if not balanced(least_squares_multipliers(iterate, step, domain.equalities, weight)):
                return False
        # Multipliers that are made of errors can balance any gradient.
        most = NOISY_MULTIPLIER_ERROR * leeway if iterate.noisy else MULTIPLIER_ERROR
        return self.subproblems.multiplier_error(iterate, step) <= most

    def unresolved(self, iterate: Iterate) -> bool:
        """Whether rounding leaves the differences too coarse to vouch for a solution."""
        if iterate.error is None:
            return False
        unseen = (np.abs(iterate.jacobian) <= RESOLVED * iterate.error).all(axis=0) & self._untried(iterate)
        coarse = iterate.error[0] @ self.scaling.size > COARSE * self.scaling.scales[0]
        return bool(coarse or (unseen.any() and not self.oracle.central))

    def violation_is_stationary(self, iterate: Iterate, step: Step) -> bool:
        """Whether no short step reduces v, or no long one by much."""
        least, unit = step.violation - 2 * self.scaling.violation(iterate.noise.c), min(step.violation, 1.0)
        near, far = (least - self.subproblems.least_violation(iterate, delta)[0] for delta in LP_RADII)
        return near <= SHORT_FALL * unit**0.5 or far <= LONG_FALL * unit

    def unbounded(self, iterate: Iterate) -> tuple[float, float, str] | None:
        """If f has fallen and x or f has run away at a feasible point: the measure, its limit and name."""
        if (fall := (self._first_f - iterate.f) / self._first_scale) > 1:
            for test in (
                (largest(self.scaling.size), self._far, "the largest |x|"),
                (fall, UNBOUNDED**2, "its fall, in units of its first scale,"),
            ):
                if test[0] > test[1] and self.feasible(iterate):
                    return test
        return None

    @property
    def has_run_away(self) -> bool:
        return largest(self.scaling.size) > self._far

    def _untried(self, iterate: Iterate) -> Mask:
        """The variables that have hardly left a start at zero. They may be far larger than was guessed."""
        sizes = self.oracle.sizes
        return sizes.guessed & (np.abs(iterate.x) < TINY * sizes.start) & (sizes.width > WIDE * sizes.start)
