"""The best sample point of a surrogate model, for a solve that ends without a certificate."""

import numpy as np

from ..._oracle.noisy_problem import NoisyProblem
from ..._sqp.history import FEASIBILITY_TOLERANCE, LOOSE_FEASIBILITY_TOLERANCE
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
    feasible = (
        values[:, 1:]
        <= NOISE_EXPLAINED_VIOLATION * model.noise[1:] + relative_tolerance * step.scaling.constraint_scale
    ).all(axis=1)
    if not feasible.any():
        return model
    multipliers = np.zeros_like(step.multipliers) if step.relaxation > 0 else step.multipliers
    penalty_weights = np.maximum(
        multipliers, MIN_BEST_POINT_MULTIPLIER * step.scaling.objective_scale / step.scaling.constraint_scale
    )
    merit = values[:, 0] + BEST_POINT_PENALTY_FACTOR * np.maximum(values[:, 1:], 0) @ penalty_weights
    merit[(sample_set.x[index] == model.coordinates.x).all(axis=1)] -= (
        model.noise[0] + multipliers @ model.noise[1:]
    )
    best = index[np.where(feasible, merit, np.inf).argmin()]
    if np.array_equal(sample_set.x[best], model.coordinates.x):
        return model
    return builder.fit(problem.make_point(sample_set.x[best], sample_set.values[best]))
