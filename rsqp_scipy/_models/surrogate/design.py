"""The points that would teach the fit most."""

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._sqp.scaling import Scaling
from .decrease_bound import DecreaseBound, FeasibleDirections, feasible_directions, function_weights
from .model import SurrogateModel
from .posterior import Posterior
from .subproblem import SurrogateStep

UNCERTAIN = 0.5  # the model's error, over the predicted gain, from which a point goes to improving it
EDGE_WEIGHT = 0.3  # an error across the active rows costs less than one along them
SPREAD = 0.7  # of such points, in radii
SCATTER = 0.2  # of points in no particular direction, in typical sizes
BESIDE_STEP = 0.5  # and of those that go out with a step, in its lengths
CHALLENGE = 4  # in noise bands: the rise along each tangent at the point that tests a verdict
LEAST_STEP = 1e-6  # in radii: a candidate that the domain cuts to this length is dropped
RUNG_OFFSETS = np.arange(-1, 3)  # the candidates on a ray, counted from the rung where a gain may hide


def around_iterate(
    model: SurrogateModel, step: SurrogateStep, scaling: Scaling, radius: float, gain: float, count: int
) -> Array:
    """Steps that improve the model within the radius. None, if its error there is small beside this gain."""
    axes, posterior = (
        feasible_directions(model, step, scaling),
        model.posterior(function_weights(model, step, scaling)),
    )
    targets, weights, candidates = _cross(model, axes, radius)
    if (
        not len(candidates)
        or max_or_zero(weights * posterior.error(targets, change=True)) <= UNCERTAIN * gain
    ):
        return candidates[:0]
    return candidates[
        posterior.choose_points(np.concatenate((0 * step.s[None], targets)), weights, candidates, count)
    ]


def around_step(
    model: SurrogateModel, step: SurrogateStep, scaling: Scaling, least: float, count: int
) -> Array:
    """The step, and those that would best improve the model at its end."""
    axes, posterior = (
        feasible_directions(model, step, scaling),
        model.posterior(function_weights(model, step, scaling)),
    )
    domain, s = model.domain, step.s[None]
    there = model._replace(
        value=step.value, domain=domain._replace(lower=domain.lower - s[0], upper=domain.upper - s[0])
    )
    targets, weights, candidates = _cross(there, axes, BESIDE_STEP * max(max_or_zero(np.abs(step.s)), least))
    targets, candidates = np.concatenate((s, s + targets)), np.concatenate((s, s + candidates))
    return candidates[posterior.choose_points(targets, weights, candidates, count, given=1)]


def along_uncertain_directions(
    found: DecreaseBound, posterior: Posterior, limit: float, count: int, rng: np.random.Generator
) -> Array:
    """Steps that would close the rays that hide more than `limit`, or more than their share."""
    rays = (found.decrease > min(limit, found.total / len(found.decrease) / 2)).nonzero()[0]
    rungs = np.clip(found.critical_index[rays, None] + RUNG_OFFSETS, 0, found.steps.shape[1] - 1)
    S = found.steps[rays[:, None], rungs].reshape(rungs.size, -1)
    S = S * rng.uniform(0.8, 1, (len(S), 1))  # never the same point twice
    targets = np.concatenate((0 * S[:1], found.steps[rays, found.critical_index[rays]]))
    # At least one point for every three rays, rounded up.
    return S[posterior.choose_points(targets, np.ones(len(rays)), S, max(count, (len(rays) + 2) // 3))]


def validation_step(
    model: SurrogateModel, axes: FeasibleDirections, band: float, rng: np.random.Generator
) -> Array:
    """One step along all tangents at once, each as far as L should take to rise by a few noise bands.

    A posterior is only as good as its prior, which few points hardly test. A wrong slope shows at this one.
    """
    T = axes.null_space
    curvature = np.abs(np.einsum("ij,ij->i", T @ axes.H, T)) + 1e-300
    s = (np.minimum(np.sqrt(2 * CHALLENGE * band / curvature), SCATTER / 2) * rng.choice((-1, 1), len(T))) @ T
    return max(model.clip_steps(s[None]), model.clip_steps(-s[None]), key=lambda S: float((S * S).sum()))


def scattered(model: SurrogateModel, rng: np.random.Generator) -> Array:
    """A few steps that move all variables at once, away from the bounds."""
    S = SCATTER * rng.uniform(-1, 1, (2 + model.coordinates.x.size // 2, model.coordinates.x.size))
    return np.where((model.domain.lower > S) | (model.domain.upper < S), -S, S)


def _cross(model: SurrogateModel, axes: FeasibleDirections, radius: float) -> tuple[Array, Array, Array]:
    """The ends of the rays at this radius, how much each matters, and the points to choose from."""
    weights = np.full(len(axes.all), EDGE_WEIGHT if len(axes.null_space) else 1.0)
    weights[: 2 * len(axes.null_space)] = 1
    both_ways = np.concatenate((axes.all, -axes.inward))
    candidates = model.clip_steps(SPREAD * radius * both_ways)
    return (
        model.clip_steps(radius * axes.all),
        weights,
        candidates[np.abs(candidates).max(axis=1) > LEAST_STEP * radius],
    )
