"""Steps 2 to 6 of Algorithm 1 with a quasi-Newton Hessian and a line search.

This is what the default quasi-Newton model and the paper's preset have in common. They differ in their
`Components` and their scaling, and in when they propose a certificate.
"""

import numpy as np

from ..._problem.points import Iterate
from ..._sqp.line_search import AcceptedStep
from ..._sqp.merit import Merit
from ..._sqp.multipliers import constraint_weights
from ..._sqp.presets import Components
from ..._sqp.scaling import Scaling
from ..._sqp.status import Stop, Termination
from ..._sqp.step import QuadraticModel, Step
from ..protocol import ModelFailure, Proposal, SolveContext, Symptom


class LineSearchModel:
    """The iterate with its derivatives and scales, and the components of Algorithm 1."""

    def __init__(
        self, context: SolveContext, first: Iterate, scaling: Scaling, components: Components
    ) -> None:
        self._context = context
        self._iterate = first
        self._scaling = scaling
        self._components = components
        components.hessian.reset(first, scaling, context.derivatives.hessian_diagonal(None))

    def try_step(self, proposal: Proposal[Step]) -> AcceptedStep | None:
        """Step 5: the line search. None if it finds no acceptable point."""
        return self._components.line_search.search(self._context.derivatives, proposal.step, proposal.merit)

    def describe_stall(self) -> ModelFailure:
        return ModelFailure(Symptom.NO_PROGRESS, Stop(Termination.STALLED, measured=np.inf), self._iterate)

    def _quadratic_model(self, iterate: Iterate) -> QuadraticModel:
        return QuadraticModel(iterate, self._scaling, self._components.hessian.inverse_factor)

    def _solve_subproblems(self, iterate: Iterate) -> tuple[Step, Merit]:
        """Steps 2 to 4: the step, and the merit function with the updated penalty parameter."""
        components = self._components
        step = components.subproblems.solve(self._quadratic_model(iterate))
        penalty = components.penalty.update(step.psi_o, step.psi_v, step.multipliers, self._scaling)
        return step, Merit(penalty=penalty, constraint_scale=self._scaling.constraint_scale)

    def _move(self, proposal: Proposal[Step], accepted: AcceptedStep) -> None:
        """Step 6: take the derivatives at the accepted point, and update H and Δ."""
        components = self._components
        history = self._context.history
        old = proposal.iterate
        step = proposal.step
        history.accept_step(accepted.point, accepted.alpha)
        weights = None
        if old.jacobian_error is not None:
            weights = constraint_weights(old, step, proposal.merit.penalty, self._scaling)
        self._iterate = self._context.derivatives.linearize(accepted.point, weights)
        if not components.hessian.update(old, self._iterate, step, accepted.u):
            history.count_hessian_skip()
        components.subproblems.update_delta(step, accepted.alpha)
