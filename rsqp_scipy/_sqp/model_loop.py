"""Algorithm 1 on fitted models: one evaluation, or one batch, for each step."""

from itertools import count
from typing import NamedTuple, NoReturn

import numpy as np

from .._oracle.fit.model import Model
from .model_step import ModelSubproblems
from .presets import Constants
from .protocols import ModelOracle, ModelRule
from .record import Logbook
from .trust_region import ModelPenalty, ModelScaling, TrustRegion, predict
from .verdict import Stop, Termination

STEPS_PER_GRADIENT = 3  # an iteration is n/3 steps, so that `maxiter` goes about as far as with differences


class ModelParts(NamedTuple):
    scaling: ModelScaling
    subproblems: ModelSubproblems
    penalty: ModelPenalty
    region: TrustRegion


def model_parts(model: Model, constants: Constants) -> ModelParts:
    scaling = ModelScaling(model)
    penalty = ModelPenalty(scaling, constants.theta1, constants.penalty0)
    return ModelParts(scaling, ModelSubproblems(scaling), penalty, TrustRegion(constants.theta2))


def algorithm_1_on_models(
    model: Model, oracle: ModelOracle, parts: ModelParts, rule: ModelRule, log: Logbook, maxiter: int
) -> NoReturn:
    """Only an exception ends the loop. The numbers are the paper's steps, and step 1 gave `model`."""
    scaling, subproblems, penalty, region = parts
    moves, per_iteration = count(), max(model.frame.x.size // STEPS_PER_GRADIENT, 1)
    while True:
        scaling.follow(model)
        step = subproblems.solve(model, region.radius)  # 2 and 3: the relaxation and the direction
        prediction = predict(model, step, penalty, rule.tolerance(model))  # 4
        if region.widen(step, prediction):
            continue
        log.write(model.iterate, signed(model, step.multipliers), prediction.merit)
        if better := rule.improve(model, step, prediction):
            model = better
            continue
        if log.nit >= maxiter:
            raise Stop(Termination.ITERATION_LIMIT, log.nit, maxiter)
        trial = oracle.evaluate(model, rule.batch(model, step))  # 5
        gain = prediction.achieved(trial)
        accepted = oracle.accept(trial) if region.accepts(prediction, gain) else None
        model = oracle.move(model, accepted, region.radius)  # 6
        if model.iterate.x is not trial.x:
            gain = -np.inf
        elif not next(moves) % per_iteration:
            log.accept(trial, 1.0)
        region.update(step, prediction, gain)
        rule.stepped(prediction, gain)


def signed(model: Model, multipliers: np.ndarray) -> np.ndarray:
    """The multipliers with both rows of each equality in one."""
    multipliers, equalities, distinct = multipliers.copy(), model.domain.equalities, model.domain.distinct
    multipliers[:equalities] -= multipliers[distinct:]
    multipliers[distinct:] = 0
    return multipliers
