"""The main loop of the paper's Algorithm 1, a line-search SQP method for min f(x) subject to c(x) ≤ 0.

At the iterate x, g is the gradient of f, J is the Jacobian of c, and H is a positive definite approximation
to the Hessian of the Lagrangian. The noise levels ε_f and ε_c bound the errors of the values. Further:

    v(x)    = max(0, max_i c_i(x)/w_i)       the violation, where w_i is the constraint scale (`scaling.py`)
    l_v(d)  = max(0, max_i (c + J·d)_i/w_i)  its linear model
    φ(x)    = f(x) + π·v(x)                  the merit function, with the penalty parameter π
    q(d)    = f + gᵀd + dᵀHd/2 + π·l_v(d)    its quadratic model
    ψ_o     = −(gᵀd + dᵀHd/2)                the predicted reduction of f
    ψ_v     = l_v(0) − l_v(d)                the predicted reduction of v, so that q(0) − q(d) = ψ_o + π·ψ_v
    ε_R     = ε_f + π·max_i ε_c,i/w_i        the noise level of φ

An iteration consists of the paper's steps 2 to 6:

2. Find ρ, the minimum of l_v(d) over a box of radius Δ, and a relaxation r ≥ ρ (`subproblems.py`).
3. Find the d that minimizes gᵀd + dᵀHd/2 subject to l_v(d) ≤ r (`subproblems.py`).
4. Choose π so that q(0) − q(d) ≥ θ₁·π·ψ_v (`penalty.py`).
5. Backtrack on α until φ(x) − φ(x + αd) ≥ θ₂·α·[q(0) − q(d)] − 2ε_R (`line_search.py`).
6. Move to x + αd, and update H (`hessian.py`) and Δ.

Algorithm 1 has no termination test. Here a `StoppingRule` decides when to stop, and what to do when no step
is taken.
"""

from .._problem.points import Iterate
from .history import IterationHistory
from .merit import Merit
from .multipliers import constraint_weights
from .presets import Components
from .protocols import Oracle, StoppingRule
from .status import NoStepReason, Stop


def algorithm_1(
    iterate: Iterate, oracle: Oracle, components: Components, rule: StoppingRule, history: IterationHistory
) -> Stop:
    """Iterate from the given starting point until the rule or the iteration limit gives a `Stop`.

    Each iterate is recorded in `history`, from which the caller takes the result.
    """
    scaling = components.scaling
    subproblems = components.subproblems
    while True:
        # Steps 2 and 3: the relaxation and the direction.
        step = subproblems.solve(iterate)

        # Step 4: the penalty parameter.
        penalty = components.penalty.update(step.psi_o, step.psi_v, step.multipliers)
        merit = Merit(penalty=penalty, constraint_scale=scaling.constraint_scale)
        history.record(iterate, step.multipliers, merit)

        reason = rule.test(iterate, step)
        if reason is None:
            reason = history.check_iteration_limit()
        if isinstance(reason, Stop):
            return reason

        # Step 5: the line search, unless the rule has given a reason not to take the step.
        accepted = None
        if reason is None:
            accepted = components.line_search.search(oracle, iterate, step, merit, rule.alpha)
        if accepted is None:
            if reason is None:
                reason = NoStepReason.LINE_SEARCH_FAILED
            outcome = rule.resolve(iterate, step, merit, reason)
            if isinstance(outcome, Stop):
                return outcome
            iterate = outcome
            continue

        # Step 6: move, and update H, Δ and the scales.
        history.accept_step(accepted.point, accepted.alpha)
        weights = None
        if iterate.jacobian_error is not None:
            weights = constraint_weights(iterate, step, merit.penalty, scaling)
        previous = iterate
        iterate = oracle.linearize(accepted.point, weights)
        hessian_was_updated = components.hessian.update(previous, iterate, step, accepted.u)
        if not hessian_was_updated:
            history.count_hessian_skip()
        subproblems.update_delta(step, accepted.alpha)
        stop = rule.after_step(previous, iterate, step, merit, accepted.alpha)
        if stop is not None:
            return stop
        scaling.update(previous, iterate)
