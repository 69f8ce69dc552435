"""The choice of new sample points that improve a surrogate model.

Each function returns scaled steps from the iterate, one in each row. Most pose a small problem of optimal
experimental design, which `Posterior.choose_points` solves greedily. From a list of *candidates* it picks
those that most reduce the weighted posterior variance of the changes of the Lagrangian L from the first
*target* to the other targets. Targets and candidates lie along the feasible directions of `decrease_bound`:
those in the null space of the active constraints, and those that lead inward from one of them.

`model.posterior(w)` is the Gaussian distribution of the error of the model of Σᵢ wᵢ·(f, c)ᵢ. The *unrelaxable
constraints* are the bounds and the linear constraints, which no sample point may violate. A noise level is
twice the standard deviation of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._linalg.ellipsoid import length_for_increase
from .decrease_bound import DecreaseBound, FeasibleDirections, feasible_directions, function_weights
from .model import SurrogateModel
from .posterior import Posterior
from .subproblem import SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

# The model needs more points if its error in the trust region exceeds this fraction of the predicted
# reduction.
MAX_MODEL_ERROR_FRACTION = 0.5

# The weight of a target along an inward direction, where one in the null space has the weight 1. An error
# across the active constraints affects the solution less than one along them.
INWARD_TARGET_WEIGHT = 0.3

# The distance of the candidates, as a fraction of the distance of the targets.
CANDIDATE_DISTANCE_FRACTION = 0.7

# A candidate is dropped if the bounds or linear constraints shorten it to this fraction of that distance.
MIN_CANDIDATE_DISTANCE_FRACTION = 1e-6

# The distance of the targets from a trial point, as a fraction of the length of the step.
TRIAL_DESIGN_RADIUS_FRACTION = 0.5

# The candidates along an uncertain direction, as offsets from its critical step on the grid of step lengths.
CANDIDATE_GRID_OFFSETS = np.arange(-1, 3)

# Each of those is multiplied by a random factor between this value and 1, so that no point is repeated.
MIN_CANDIDATE_SHORTENING = 0.8

# At least one point is chosen for every so many uncertain directions.
DIRECTIONS_PER_NEW_POINT = 3

# At the validation point, each null-space direction is to add this many noise levels to L.
VALIDATION_INCREASE = 4

# The longest move along one null-space direction toward the validation point, in variable scales.
MAX_VALIDATION_DISTANCE = 0.1

# The largest entry of a random exploratory step, in variable scales.
EXPLORATION_RADIUS = 0.2


class _Design(NamedTuple):
    """Targets and candidates around a centre, as steps from it."""

    targets: Array  # shape (directions, n), without the centre
    weights: Array  # one for each target
    candidates: Array  # shape (candidates, n)


def around_iterate(
    model: SurrogateModel,
    step: SurrogateStep,
    radius: float,
    predicted_reduction: float,
    count: int,
) -> Array:
    """Up to `count` steps that improve the model within the trust region.

    The result is empty if the weighted posterior standard deviation at every target is small compared with
    the predicted reduction.
    """
    directions = feasible_directions(model, step)
    posterior = model.posterior(function_weights(model, step))
    design = _axial_design(model, directions, radius)
    no_steps = design.candidates[:0]
    if len(design.candidates) == 0:
        return no_steps
    model_error = max_or_zero(design.weights * posterior.standard_deviation(design.targets, change=True))
    if model_error <= MAX_MODEL_ERROR_FRACTION * predicted_reduction:
        return no_steps
    origin = 0 * step.s[None]
    targets = np.concatenate((origin, design.targets))
    return design.candidates[posterior.choose_points(targets, design.weights, design.candidates, count)]


def around_step(model: SurrogateModel, step: SurrogateStep, min_length: float, count: int) -> Array:
    """A batch of up to `count` steps: first step.s, and then those that best improve the model near it.

    The size of the design is proportional to max(‖s‖∞, `min_length`).
    """
    directions = feasible_directions(model, step)
    posterior = model.posterior(function_weights(model, step))

    # The model is shifted to the trial point only so that the design is clipped from there.
    domain = model.domain
    shifted_domain = domain._replace(lower=domain.lower - step.s, upper=domain.upper - step.s)
    shifted_model = model._replace(value=step.value, domain=shifted_domain)
    radius = TRIAL_DESIGN_RADIUS_FRACTION * max(max_or_zero(np.abs(step.s)), min_length)
    design = _axial_design(shifted_model, directions, radius)

    centre = step.s[None]
    targets = np.concatenate((centre, centre + design.targets))
    candidates = np.concatenate((centre, centre + design.candidates))
    return candidates[posterior.choose_points(targets, design.weights, candidates, count, given=1)]


def along_uncertain_directions(
    bound: DecreaseBound, posterior: Posterior, max_decrease: float, count: int, rng: np.random.Generator
) -> Array:
    """Steps that tighten the bound on the remaining decrease where it is largest.

    A direction is uncertain if its possible decrease exceeds `max_decrease`, or half of the total divided by
    the number of directions. The targets are the critical steps of those directions. More than `count` steps
    are returned if there are many of them.
    """
    threshold = min(max_decrease, bound.total / len(bound.decrease) / 2)
    uncertain = (bound.decrease > threshold).nonzero()[0]
    critical_index = bound.critical_index[uncertain]

    last_index = bound.steps.shape[1] - 1
    grid_indices = np.clip(critical_index[:, None] + CANDIDATE_GRID_OFFSETS, 0, last_index)
    candidates = bound.steps[uncertain[:, None], grid_indices].reshape(grid_indices.size, -1)
    candidates = candidates * rng.uniform(MIN_CANDIDATE_SHORTENING, 1, (len(candidates), 1))

    origin = 0 * candidates[:1]
    targets = np.concatenate((origin, bound.steps[uncertain, critical_index]))
    min_count = math.ceil(len(uncertain) / DIRECTIONS_PER_NEW_POINT)
    chosen = posterior.choose_points(targets, np.ones(len(uncertain)), candidates, max(count, min_count))
    return candidates[chosen]


def validation_step(
    model: SurrogateModel, directions: FeasibleDirections, noise_level: float, rng: np.random.Generator
) -> Array:
    """The step to a validation point, with shape (1, n). `noise_level` is that of L.

    The posterior depends on the prior, which a few sample points hardly test. This step moves along all
    null-space directions p_j at once, so that an error in the reduced gradient shows in a single evaluation.
    It is Σ ±t_j·p_j with random signs, where |p_jᵀHp_j|·t_j²/2 = VALIDATION_INCREASE·`noise_level` and t_j is
    at most MAX_VALIDATION_DISTANCE. Its negative is taken if that is longer after clipping to the
    unrelaxable constraints.
    """
    null_space = directions.null_space
    lengths = length_for_increase(VALIDATION_INCREASE * noise_level, directions.curvature_along(null_space))
    lengths = np.minimum(lengths, MAX_VALIDATION_DISTANCE)
    signs = rng.choice((-1, 1), len(null_space))
    s = (lengths * signs) @ null_space
    forward = model.clip_steps(s[None])
    backward = model.clip_steps(-s[None])
    return backward if (backward * backward).sum() > (forward * forward).sum() else forward


def random_steps(model: SurrogateModel, rng: np.random.Generator) -> Array:
    """2 + n // 2 uniformly random steps. An entry that would violate a bound changes its sign."""
    n = model.coordinates.x.size
    steps = EXPLORATION_RADIUS * rng.uniform(-1, 1, (2 + n // 2, n))
    is_outside = (model.domain.lower > steps) | (model.domain.upper < steps)
    return np.where(is_outside, -steps, steps)


def _axial_design(model: SurrogateModel, directions: FeasibleDirections, radius: float) -> _Design:
    """A target at the distance `radius` along each feasible direction, and candidates somewhat nearer.

    There are also candidates along the negatives of the inward directions. All steps are clipped to the
    unrelaxable constraints.
    """
    feasible = directions.all
    n_null = len(directions.null_space)
    weights = np.ones(len(feasible))
    if n_null > 0:
        weights[2 * n_null :] = INWARD_TARGET_WEIGHT

    with_outward = np.concatenate((feasible, -directions.inward))
    candidates = model.clip_steps(CANDIDATE_DISTANCE_FRACTION * radius * with_outward)
    is_long_enough = np.abs(candidates).max(axis=1) > MIN_CANDIDATE_DISTANCE_FRACTION * radius
    return _Design(
        targets=model.clip_steps(radius * feasible), weights=weights, candidates=candidates[is_long_enough]
    )
