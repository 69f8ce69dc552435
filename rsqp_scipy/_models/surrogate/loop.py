"""The paper's Algorithm 1 on surrogate models, with a trust region in place of the line search.

Each step costs one evaluation, or one batch of evaluations, after which the model is fitted again.
"""

import numpy as np

from ..._sqp.history import IterationHistory
from ..._sqp.status import Stop
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .rule import SurrogateRule
from .trust_region import SurrogateComponents, predict

# With n variables, one reported iteration stands for n // ITERATION_LENGTH_DIVISOR accepted steps, and for at
# least one. So `maxiter` allows about as much progress as it does with finite differences.
ITERATION_LENGTH_DIVISOR = 3


def algorithm_1_on_surrogates(
    model: SurrogateModel,
    builder: SurrogateBuilder,
    components: SurrogateComponents,
    rule: SurrogateRule,
    history: IterationHistory,
) -> Stop:
    """Iterate from `model`, the result of step 1, until `rule` or the iteration limit ends the stage."""
    trust_region = components.trust_region
    steps_per_iteration = max(model.coordinates.x.size // ITERATION_LENGTH_DIVISOR, 1)
    n_accepted = 0
    while True:
        # Steps 2 to 4: the relaxation, the step and the penalty parameter.
        components.scaling.update_from(model)
        step = components.subproblems.solve(model, trust_region.radius)
        prediction = predict(model, step, components.penalty, rule.tolerance(model))
        if trust_region.widen(step, prediction):
            continue
        multipliers = model.domain.merge_equality_multipliers(step.multipliers)
        history.record(model.iterate, multipliers, prediction.merit)

        # The rule may end the stage, or replace the model before any step is tried.
        outcome = rule.improve(model, step, prediction)
        if outcome is None:
            outcome = history.check_iteration_limit()
        if isinstance(outcome, Stop):
            return outcome
        if outcome is not None:
            model = outcome
            continue

        # Step 5: evaluate and test the trial point. `accept` adds any supplied derivatives, or returns None
        # if they are not finite.
        trial = builder.evaluate_steps(model, rule.batch(model, step))
        actual_reduction = prediction.actual_reduction(trial)
        accepted = builder.accept(trial) if trust_region.accepts(prediction, actual_reduction) else None

        # Step 6: fit the next model. The builder stays at the old iterate if the new regression shows that
        # the accepted point was a failed evaluation. The model refers to the array x of the point that was
        # chosen. Equality would not tell the two points apart after a step of length zero.
        model = builder.model_after_step(model, accepted, trust_region.radius)
        has_moved = model.iterate.x is trial.x
        if has_moved:
            if n_accepted % steps_per_iteration == 0:
                history.accept_step(trial, 1.0)
            n_accepted += 1
        else:
            actual_reduction = -np.inf
        trust_region.update(step, prediction, actual_reduction)
        rule.stepped(step, prediction, actual_reduction)
