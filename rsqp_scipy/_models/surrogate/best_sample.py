"""The best sample point of a surrogate model, for a solve that ends without a certificate."""

import numpy as np

from ..._oracle.noisy_problem import NoisyProblem
from ..._sqp.feasibility import FEASIBILITY_TOLERANCE, LOOSE_FEASIBILITY_TOLERANCE, PointOrder
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .subproblem import NOISE_EXPLAINED_VIOLATION, SurrogateStep

# A violation c_i > 0 has the penalty weight
# BEST_POINT_PENALTY_FACTOR·max(λ_i, MIN_BEST_POINT_MULTIPLIER·objective scale/constraint scale).
# Both values were chosen by trial on the benchmarks.
BEST_POINT_PENALTY_FACTOR = 10
MIN_BEST_POINT_MULTIPLIER = 0.3


def model_at_best_point(
    problem: NoisyProblem, builder: SurrogateBuilder, step: SurrogateStep
) -> SurrogateModel:
    """The model at the best sample point that is feasible within the noise, or at the iterate if none is.

    The values at the points in the regression are moved towards the model, by at most one noise level, so
    that a favourable error does not decide. Another point must beat the iterate by the noise level of L.
    """
    model = builder.model
    sample_set = builder.sample_set
    index = (~sample_set.is_outlier).nonzero()[0]
    values = (
        problem.constraint_map.values_at_points(sample_set.x[index], sample_set.values[index]) + model.margins
    )
    in_regression = np.isin(index, builder.window)
    smoothed = model.value_at(model.coordinates.to_steps(sample_set.x[index[in_regression]]))
    values[in_regression] += np.clip(smoothed - values[in_regression], -model.noise, model.noise)
    # A nonlinear constraint without stochastic noise may have piecewise smooth noise, not yet detected.
    relative_tolerance = np.where(
        problem.noise_estimate.is_stochastic[model.output_index[1:]] | (model.sign[1:] == 0),
        FEASIBILITY_TOLERANCE,
        LOOSE_FEASIBILITY_TOLERANCE,
    )
    scaling = step.scaling
    multipliers = np.zeros_like(step.multipliers) if step.relaxation > 0 else step.multipliers
    min_multipliers = MIN_BEST_POINT_MULTIPLIER * scaling.objective_scale / scaling.constraint_scale
    order = PointOrder(
        tolerance=NOISE_EXPLAINED_VIOLATION * model.noise[1:] + relative_tolerance * scaling.constraint_scale,
        constraint_scale=scaling.constraint_scale,
        weights=BEST_POINT_PENALTY_FACTOR * np.maximum(multipliers, min_multipliers),
    )
    lagrangian_noise = model.noise[0] + multipliers @ model.noise[1:]
    is_iterate = sample_set.is_at(model.coordinates.x)[index]
    k = order.best(values[:, 0] - lagrangian_noise * is_iterate, values[:, 1:])
    if order.violation(values[k, 1:]) > 0:
        return model
    best = index[k]
    if np.array_equal(sample_set.x[best], model.coordinates.x):
        return model
    return builder.fit(problem.make_point(sample_set.x[best], sample_set.values[best]))
