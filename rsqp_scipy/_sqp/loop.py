"""Algorithm 1."""

from .._samples.points import Iterate
from .merit import Merit
from .multipliers import row_weights
from .presets import Parts
from .protocols import Oracle, StoppingRule
from .record import Logbook
from .verdict import Finding, Stop


def algorithm_1(iterate: Iterate, oracle: Oracle, parts: Parts, rule: StoppingRule, log: Logbook) -> Stop:
    """The numbers are the paper's steps, and step 1 gave `iterate`."""
    scaling, hessian, subproblems, penalty, search = parts
    while True:
        step = subproblems.solve(iterate)  # 2 and 3: the relaxation and the direction
        merit = Merit(penalty.update(step.psi_o, step.psi_v, step.multipliers), scaling.rows)  # 4
        log.write(iterate, step.multipliers, merit)
        finding = rule.test(iterate, step) or log.limit()
        if isinstance(finding, Stop):
            return finding
        move = None if finding else search.run(oracle, iterate, step, merit, rule.alpha)  # 5
        if move is None:
            outcome = rule.resolve(iterate, step, merit, finding or Finding.SEARCH_FAILED)
            if isinstance(outcome, Stop):
                return outcome
            iterate = outcome
            continue
        log.accept(move.point, move.alpha)
        weights = None if iterate.error is None else row_weights(iterate, step, merit.penalty, scaling)
        old, iterate = iterate, oracle.linearize(move.point, weights)  # 6
        if not hessian.update(old, iterate, step, move.u):
            log.count_hessian_skip()
        subproblems.adapt(step, move.alpha)
        if stop := rule.moved(old, iterate, step, merit, move.alpha):
            return stop
        scaling.update(old, iterate)
