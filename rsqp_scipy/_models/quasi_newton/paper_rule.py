"""The stopping rule of the paper's section 4, for ``preset="paper"``.

Without noise, a solve ends when ‖d‖ ≤ 1e-8. With noise it ends only at the iteration limit.
"""

import numpy as np

from ..._problem.points import Iterate
from ..._sqp.merit import Merit
from ..._sqp.status import Criterion, NoStepReason, Stop, Termination
from ..._sqp.step import Step

# The paper's tolerance on ‖d‖₂, in the user's units.
STEP_TOLERANCE = 1e-8
# A short step at a point with a larger violation v(x) means that the constraints cannot be satisfied.
VIOLATION_TOLERANCE = 1e-6


class PaperRule:
    """A `StoppingRule` that tries no recovery."""

    alpha = 1.0

    def test(self, iterate: Iterate, step: Step) -> NoStepReason | None:
        """Whether the step is short. Under noise that says nothing, unless no variable is free."""
        if iterate.noisy and step.d.size > 0:
            return None
        if np.linalg.norm(step.d) <= STEP_TOLERANCE:
            return NoStepReason.SMALL_PREDICTED_REDUCTION
        return None

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, reason: NoStepReason) -> Stop:
        """End the solve: as converged or infeasible after a short step, and otherwise as stalled."""
        length = float(np.linalg.norm(step.d))
        if reason is not NoStepReason.SMALL_PREDICTED_REDUCTION:
            return Stop(Termination.STALLED, length, STEP_TOLERANCE, Criterion.STEP_LENGTH)
        if step.violation > VIOLATION_TOLERANCE:
            worst = int(iterate.c.argmax())
            return Stop(Termination.INFEASIBLE, step.violation, VIOLATION_TOLERANCE, constraint=worst)
        return Stop(Termination.CONVERGED, length, STEP_TOLERANCE, Criterion.STEP_LENGTH)

    def after_step(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        """The rule keeps no state."""
