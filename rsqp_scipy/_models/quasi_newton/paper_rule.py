"""The paper's stopping rule: a short step without noise, and with noise only the iteration limit."""

import numpy as np

from ..._problem.points import Iterate
from ..._sqp.merit import Merit
from ..._sqp.status import Criterion, NoStepReason, Stop, Termination
from ..._sqp.step import Step

SHORT = 1e-8  # ‖d‖, as in the paper's section 4
FEASIBLE = 1e-6  # a short step at a larger violation is no success


class PaperRule:
    alpha = 1.0

    def test(self, iterate: Iterate, step: Step) -> NoStepReason | None:
        short = not (iterate.noisy and step.d.size) and np.linalg.norm(step.d) <= SHORT
        return NoStepReason.SMALL_PREDICTED_REDUCTION if short else None

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: NoStepReason) -> Stop:
        if finding is NoStepReason.SMALL_PREDICTED_REDUCTION and step.violation > FEASIBLE:
            return Stop(Termination.INFEASIBLE, step.violation, FEASIBLE, constraint=int(iterate.c.argmax()))
        verdict = (
            Termination.CONVERGED
            if finding is NoStepReason.SMALL_PREDICTED_REDUCTION
            else Termination.STALLED
        )
        return Stop(verdict, float(np.linalg.norm(step.d)), SHORT, Criterion.STEP_LENGTH)

    def after_step(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        pass
