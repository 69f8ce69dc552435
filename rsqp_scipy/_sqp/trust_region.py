"""Step 5 of Algorithm 1 in a trust region ‖s‖∞ ≤ radius, where s is the scaled step.

This is for models that a rejected trial point still improves. They do not backtrack along the step, but solve
their subproblem again with a smaller radius. A *reduction* is one of the merit function φ, and ε_R is the
noise level of φ.
"""

from typing import NamedTuple

from .._arrays import TINY

# The values in this module were chosen by trial on the benchmarks.

# The radius never grows beyond this value.
MAX_RADIUS = 3.0
# A model fails once its radius is below this value.
MIN_RADIUS = 1e-10
# A step is poor if the ratio of its actual to its predicted reduction is below this value.
POOR_STEP_RATIO = 0.1
# A step is good if that ratio is above this value.
GOOD_STEP_RATIO = 0.6
# A step is at the boundary of the trust region if ‖s‖∞ exceeds this fraction of the radius.
BOUNDARY_STEP_FRACTION = 0.9
# A step is well inside the trust region if ‖s‖∞ is below this fraction of the radius.
INTERIOR_STEP_FRACTION = 0.3
# The radius is multiplied by this factor to enlarge it, and divided by it after a step well inside.
RADIUS_CHANGE_FACTOR = 2
# After a poor step the radius becomes this fraction of ‖s‖∞, ...
POOR_STEP_RADIUS_FRACTION = 0.75
# ... but the ratio of the new radius to the old one stays in this range.
MIN_RADIUS_CONTRACTION = 0.2
MAX_RADIUS_CONTRACTION = 0.5


class TrustRegion(NamedTuple):
    """The radius, in variable scales. The methods return a new trust region."""

    radius: float
    n_poor_steps: int = 0  # the number of consecutive poor steps that have led to it

    def after_step(self, length: float, predicted: float, actual: float, epsilon_r: float) -> "TrustRegion":
        """The update for a step with ‖s‖∞ = length, and with these reductions.

        It depends on the ratio (actual + 2ε_R)/(|predicted| + 2ε_R). That is informative only if the
        predicted reduction is at least ε_R, or φ has increased by more than 2ε_R. Otherwise the radius stays.
        """
        allowance = 2 * epsilon_r
        if not (predicted >= epsilon_r or actual < -allowance):
            return TrustRegion(self.radius)
        ratio = (actual + allowance) / (abs(predicted) + allowance + TINY)
        relative_length = length / self.radius
        if ratio < POOR_STEP_RATIO:
            contraction = POOR_STEP_RADIUS_FRACTION * relative_length
            contraction = max(min(contraction, MAX_RADIUS_CONTRACTION), MIN_RADIUS_CONTRACTION)
            return TrustRegion(contraction * self.radius, self.n_poor_steps + 1)
        if ratio > GOOD_STEP_RATIO and relative_length > BOUNDARY_STEP_FRACTION:
            return TrustRegion(self.enlarged().radius)
        if relative_length < INTERIOR_STEP_FRACTION:
            return TrustRegion(self.radius / RADIUS_CHANGE_FACTOR)
        return TrustRegion(self.radius)

    def enlarged(self) -> "TrustRegion":
        return self._replace(radius=min(RADIUS_CHANGE_FACTOR * self.radius, MAX_RADIUS))


def is_acceptable(predicted: float, actual: float, epsilon_r: float, theta2: float) -> bool:
    """The paper's test with α = 1: actual reduction ≥ θ₂·(predicted reduction) − 2ε_R."""
    return actual >= theta2 * predicted - 2 * epsilon_r
