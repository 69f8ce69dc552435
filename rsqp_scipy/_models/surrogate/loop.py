"""Algorithm 1 on fitted models: one evaluation, or one batch, for each step."""

from itertools import count

import numpy as np

from ..._sqp.history import IterationHistory
from ..._sqp.status import Stop
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .rule import SurrogateRule
from .trust_region import SurrogateComponents, predict

STEPS_PER_GRADIENT = 3  # an iteration is n/3 steps, so that `maxiter` goes about as far as with differences


def algorithm_1_on_surrogates(
    model: SurrogateModel,
    oracle: SurrogateBuilder,
    parts: SurrogateComponents,
    rule: SurrogateRule,
    log: IterationHistory,
) -> Stop:
    """The numbers are the paper's steps, and step 1 gave `model`."""
    scaling, subproblems, penalty, region = parts
    moves, per_iteration = count(), max(model.coordinates.x.size // STEPS_PER_GRADIENT, 1)
    while True:
        scaling.update_from(model)
        step = subproblems.solve(model, region.radius)  # 2 and 3: the relaxation and the direction
        prediction = predict(model, step, penalty, rule.tolerance(model))  # 4
        if region.widen(step, prediction):
            continue
        log.record(model.iterate, model.domain.merge_equality_multipliers(step.multipliers), prediction.merit)
        outcome = rule.improve(model, step, prediction) or log.check_iteration_limit()
        if isinstance(outcome, Stop):
            return outcome
        if outcome is not None:
            model = outcome
            continue
        trial = oracle.evaluate(model, rule.batch(model, step))  # 5
        gain = prediction.actual_reduction(trial)
        accepted = oracle.accept(trial) if region.accepts(prediction, gain) else None
        model = oracle.move(model, accepted, region.radius)  # 6
        if model.iterate.x is not trial.x:
            gain = -np.inf
        elif not next(moves) % per_iteration:
            log.accept_step(trial, 1.0)
        region.update(step, prediction, gain)
        rule.stepped(step, prediction, gain)
