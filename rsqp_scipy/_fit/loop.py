"""Algorithm 1 on fitted models: one evaluation, or one batch, for each step."""

from itertools import count

import numpy as np

from .._sqp.record import Logbook
from .._sqp.verdict import Stop
from .model import Model
from .oracle import FittedOracle
from .rule import FitRule
from .trust_region import ModelParts, predict

STEPS_PER_GRADIENT = 3  # an iteration is n/3 steps, so that `maxiter` goes about as far as with differences


def algorithm_1_on_models(
    model: Model, oracle: FittedOracle, parts: ModelParts, rule: FitRule, log: Logbook
) -> Stop:
    """The numbers are the paper's steps, and step 1 gave `model`."""
    scaling, subproblems, penalty, region = parts
    moves, per_iteration = count(), max(model.frame.x.size // STEPS_PER_GRADIENT, 1)
    while True:
        scaling.follow(model)
        step = subproblems.solve(model, region.radius)  # 2 and 3: the relaxation and the direction
        prediction = predict(model, step, penalty, rule.tolerance(model))  # 4
        if region.widen(step, prediction):
            continue
        log.write(model.iterate, model.domain.signed(step.multipliers), prediction.merit)
        outcome = rule.improve(model, step, prediction) or log.limit()
        if isinstance(outcome, Stop):
            return outcome
        if outcome is not None:
            model = outcome
            continue
        trial = oracle.evaluate(model, rule.batch(model, step))  # 5
        gain = prediction.achieved(trial)
        accepted = oracle.accept(trial) if region.accepts(prediction, gain) else None
        model = oracle.move(model, accepted, region.radius)  # 6
        if model.iterate.x is not trial.x:
            gain = -np.inf
        elif not next(moves) % per_iteration:
            log.accept(trial, 1.0)
        region.update(step, prediction, gain)
        rule.stepped(step, prediction, gain)
