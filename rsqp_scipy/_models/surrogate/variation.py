"""The scaling of the surrogate model. The variation of a function is the 1-norm of its scaled gradient."""

import numpy as np

from ..._sqp.scaling import Scaling, min_constraint_scale
from .model import SurrogateModel

# The values in this module were chosen by trial on the benchmarks.

# A constraint scale is *established* if it is this many times the scale of a constraint without a gradient.
ESTABLISHED_SCALE_RATIO = 10
# An established scale is kept while it is within this factor of the current estimate. If the scales changed
# at every step, the merit function could decrease at every step of a cycle.
CONSTRAINT_SCALE_HYSTERESIS = 4.0
# An established scale grows by at most this factor for each new iterate.
MAX_CONSTRAINT_SCALE_GROWTH = 2.0


def model_scaling(model: SurrogateModel) -> Scaling:
    """The scaling from the gradients of one model."""
    variation = np.abs(model.jacobian).sum(axis=1)
    return Scaling.from_variation(model.coordinates.x_scale, variation, model.iterate, model.iterate.noise)


def lagged_scaling(model: SurrogateModel, previous_model: SurrogateModel, previous: Scaling) -> Scaling:
    """The scaling of `model`, in which the established constraint scales of `previous` follow with a lag.

    A rejected point with a huge violation makes the model steeper. The scale must not grow with it, or the
    next such violation would look small. So an established scale grows only when the iterate has moved.
    """
    scaling = model_scaling(model)
    old = previous_model.iterate
    has_moved = not np.array_equal(old.x, model.iterate.x)
    max_growth = MAX_CONSTRAINT_SCALE_GROWTH if has_moved else 1.0

    estimate = scaling.constraint_scale
    smallest = np.minimum(estimate / CONSTRAINT_SCALE_HYSTERESIS, max_growth * previous.constraint_scale)
    lagged = np.clip(previous.constraint_scale, smallest, estimate * CONSTRAINT_SCALE_HYSTERESIS)
    reference = np.minimum(previous.constraint_scale, previous.variation[1:] * CONSTRAINT_SCALE_HYSTERESIS)
    is_established = reference > ESTABLISHED_SCALE_RATIO * min_constraint_scale(old.c, old.noise.c)
    return scaling._replace(constraint_scale=np.where(is_established, lagged, estimate))
