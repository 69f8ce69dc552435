"""The local model for ``preset="paper"``: Algorithm 1 as in the paper's section 4, with no recovery.

Without noise, a solve ends when ‖d‖ ≤ 1e-8. With noise it ends only at the iteration limit.
"""

import numpy as np

from ..._problem.points import Iterate, Point
from ..._sqp.line_search import AcceptedStep
from ..._sqp.presets import paper_components
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._sqp.step import Step
from ..._termination.criteria import PAPER_STEP_TOLERANCE, Basis, Certificate
from ..protocol import ModelFailure, Proposal, SolveContext, Symptom
from .line_search_model import LineSearchModel
from .noise_schedule import NoiseSchedule


class PaperLocalModel(LineSearchModel):
    """A `LocalModel` whose certificate is the length of its step."""

    def __init__(self, context: SolveContext, start: Point | Iterate) -> None:
        """The noise levels that the user has not stated are estimated at the start."""
        schedule = NoiseSchedule(context, alternatives=frozenset())
        first = schedule.first_iterate(start, is_first_model=True)
        components = paper_components(context.problem.domain, context.settings.parameters)
        super().__init__(context, first, Scaling.identity(first.x.size, first.c.size), components)

    def propose_step(self) -> Proposal[Step]:
        step, merit = self._solve_subproblems(self._iterate)
        predicted_f = self._iterate.f - step.psi_o
        return Proposal(self._iterate, step, step.multipliers, merit, resolution=0.0, predicted_f=predicted_f)

    def improve(self, proposal: Proposal[Step]) -> bool:
        return False

    def predicts_no_decrease(self, proposal: Proposal[Step]) -> bool:
        """Whether the step is short. Under noise that says nothing, unless no variable is free."""
        d = proposal.step.d
        if proposal.iterate.noisy and d.size > 0:
            return False
        return bool(np.linalg.norm(d) <= PAPER_STEP_TOLERANCE)

    def certify(self, proposal: Proposal[Step]) -> Certificate:
        iterate = proposal.iterate
        scaling = self._scaling
        return Certificate(
            point=iterate,
            f=iterate.f,
            c=iterate.c,
            constraint_weights=np.abs(proposal.multipliers),
            remaining_decrease=proposal.step.psi_o,
            radius=float(np.linalg.norm(proposal.step.d)),
            basis=Basis.STEP_LENGTH,
            objective_scale=scaling.objective_scale,
            constraint_scale=scaling.constraint_scale,
        )

    def recover(self, proposal: Proposal[Step], certificate: Certificate, refusal: Stop) -> None:
        """A short step is refused only at an infeasible point, which is then stationary for the violation."""
        raise ModelFailure(
            Symptom.NO_PROGRESS, refusal._replace(termination=Termination.INFEASIBLE), proposal.iterate
        )

    def update(self, proposal: Proposal[Step], trial: AcceptedStep | None) -> None:
        if trial is None:
            length = float(np.linalg.norm(proposal.step.d))
            stall = Stop(Termination.STALLED, length, PAPER_STEP_TOLERANCE, Criterion.STEP_LENGTH)
            raise ModelFailure(Symptom.NO_PROGRESS, stall, proposal.iterate)
        self._move(proposal, trial)

    def finish(self, certificate: Certificate | None) -> None:
        """The main loop has recorded every iterate already."""
