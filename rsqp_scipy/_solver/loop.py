"""The main loop: the paper's Algorithm 1, an SQP method for min f(x) subject to c(x) ≤ 0.

At the iterate x, g is the gradient of f, J is the Jacobian of c, and H is a positive definite approximation
to the Hessian of the Lagrangian. The noise levels ε_f and ε_c bound the errors of the values. Further:

    v(x)    = max(0, max_i c_i(x)/w_i)       the violation, where w_i is the constraint scale
    l_v(d)  = max(0, max_i (c + J·d)_i/w_i)  its linear model
    φ(x)    = f(x) + π·v(x)                  the merit function, with the penalty parameter π
    q(d)    = f + gᵀd + dᵀHd/2 + π·l_v(d)    its quadratic model
    ψ_o     = −(gᵀd + dᵀHd/2)                the predicted reduction of f
    ψ_v     = l_v(0) − l_v(d)                the predicted reduction of v, so that q(0) − q(d) = ψ_o + π·ψ_v
    ε_R     = ε_f + π·max_i ε_c,i/w_i        the noise level of φ

An iteration consists of the paper's steps 2 to 6:

2. Find ρ, the minimum of l_v(d) over a box of radius Δ, and a relaxation r ≥ ρ.
3. Find the d that minimizes gᵀd + dᵀHd/2 subject to l_v(d) ≤ r.
4. Choose π so that q(0) − q(d) ≥ θ₁·π·ψ_v.
5. Accept x + αd if φ(x) − φ(x + αd) ≥ θ₂·α·[q(0) − q(d)] − 2ε_R. A line search backtracks on α. A trust
   region tries α = 1 only, and shrinks its radius after a rejection.
6. Move, and update the model and Δ.

That is the quasi-Newton model. The surrogate and bundle models put their own approximations of f and c in the
place of q. Between steps 4 and 5, the loop adds what the paper leaves open: more accurate derivatives, the
termination test, and the rule for giving up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._models.protocol import LocalModel, SolveContext
from .._sqp.status import Stop
from .._termination.criteria import Certificate
from .give_up import ProgressMonitor


class LoopResult(NamedTuple):
    """A success with the certificate that it rests on. The target and the iteration limit have none."""

    stop: Stop
    certificate: Certificate | None = None


def algorithm_1(
    model: LocalModel[Any, Any],
    context: SolveContext,
    progress: ProgressMonitor,
    on_iteration: Callable[[], None] = lambda: None,
) -> LoopResult:
    """Iterate until a certificate passes the termination test, or the target or iteration limit is reached.

    A `ModelFailure` passes through, as do the exceptions for the limits on evaluations and time.
    `on_iteration` is called where the loop could be entered anew, as it has no state of its own.
    """
    history = context.history
    while True:
        on_iteration()
        proposal = model.propose_step()  # steps 2 to 4
        history.record(proposal.iterate, proposal.multipliers, proposal.merit)
        history.predicted_f = proposal.predicted_f
        progress.observe(proposal)
        reached = context.target_test and context.target_test.test(history.records[-1])
        if reached:
            return LoopResult(reached)

        if model.improve(proposal):
            continue

        if model.predicts_no_decrease(proposal):
            certificate = model.certify(proposal)
            if certificate is not None:
                stop = apply_termination_test(certificate, context)
                if stop.success:
                    return LoopResult(stop, certificate)
                model.recover(proposal, certificate, stop)
            if history.is_at_iteration_limit:
                return LoopResult(history.iteration_limit_stop)
            continue

        if history.is_at_iteration_limit:
            return LoopResult(history.iteration_limit_stop)
        trial = model.try_step(proposal)  # step 5
        model.update(proposal, trial)  # step 6


def apply_termination_test(certificate: Certificate, context: SolveContext) -> Stop:
    """The termination test, with the noise levels of the current noise estimate."""
    return context.termination_test.decide(certificate, context.problem.noise, context.derivatives.noisy)
