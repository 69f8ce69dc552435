"""Algorithm 1."""

from .._problem.points import Iterate
from .history import IterationHistory
from .merit import Merit
from .multipliers import constraint_weights
from .presets import Components
from .protocols import Oracle, StoppingRule
from .status import NoStepReason, Stop


def algorithm_1(
    iterate: Iterate, oracle: Oracle, parts: Components, rule: StoppingRule, log: IterationHistory
) -> Stop:
    """The numbers are the paper's steps, and step 1 gave `iterate`."""
    scaling, hessian, subproblems, penalty, search = parts
    while True:
        step = subproblems.solve(iterate)  # 2 and 3: the relaxation and the direction
        merit = Merit(penalty.update(step.psi_o, step.psi_v, step.multipliers), scaling.constraint_scale)  # 4
        log.record(iterate, step.multipliers, merit)
        finding = rule.test(iterate, step) or log.check_iteration_limit()
        if isinstance(finding, Stop):
            return finding
        move = None if finding else search.search(oracle, iterate, step, merit, rule.alpha)  # 5
        if move is None:
            outcome = rule.resolve(iterate, step, merit, finding or NoStepReason.LINE_SEARCH_FAILED)
            if isinstance(outcome, Stop):
                return outcome
            iterate = outcome
            continue
        log.accept_step(move.point, move.alpha)
        weights = (
            None
            if iterate.jacobian_error is None
            else constraint_weights(iterate, step, merit.penalty, scaling)
        )
        old, iterate = iterate, oracle.linearize(move.point, weights)  # 6
        if not hessian.update(old, iterate, step, move.u):
            log.count_hessian_skip()
        subproblems.update_delta(step, move.alpha)
        if stop := rule.after_step(old, iterate, step, merit, move.alpha):
            return stop
        scaling.update(old, iterate)
