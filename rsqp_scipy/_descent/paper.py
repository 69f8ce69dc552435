"""The paper's stopping rule: a short step without noise, and with noise only the iteration limit."""

import numpy as np

from .._samples.points import Iterate
from .._sqp.merit import Merit
from .._sqp.step import Step
from .._sqp.verdict import Finding, Stop, Termination

SHORT = 1e-8  # ‖d‖, as in the paper's section 4
FEASIBLE = 1e-6  # a short step at a larger violation is no success


class PaperRule:
    alpha = 1.0

    def test(self, iterate: Iterate, step: Step) -> Finding | None:
        short = not (iterate.noisy and step.d.size) and np.linalg.norm(step.d) <= SHORT
        return Finding.CANDIDATE if short else None

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding) -> Stop:
        if finding is Finding.CANDIDATE and step.violation > FEASIBLE:
            return Stop(Termination.INFEASIBLE, step.violation, FEASIBLE, row=int(iterate.c.argmax()))
        verdict = Termination.CONVERGED if finding is Finding.CANDIDATE else Termination.STALLED
        return Stop(verdict, float(np.linalg.norm(step.d)), SHORT, "the step's length")

    def moved(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        pass
