"""Below the noise floor: rounds of more and more samples at a few sites.

Each site enters the fit as one mean. So the fit stays small, and the time grows in step with the points.
"""

import numpy as np

from .._arrays import Array
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.decrease_bound import (
    bound_decrease,
    drop_insignificant_multipliers,
    feasible_directions,
    function_weights,
)
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.noise_levels import confirmed_sigma
from .._models.surrogate.subproblem import SurrogateStep
from .._noise.failed_evaluations import consistent_replicates
from .._oracle.noisy_problem import NoisyProblem
from .._sqp.scaling import Scaling

JITTER = 0.3  # a site's samples scatter by this share of the distance at which curvature equals the noise
JITTERS = 1e-7, 0.01  # and within these typical sizes: enough to cross rounding, and to keep a cache apart
WIDER, WIDEST = 4.0, 0.05  # the scatter grows so, and so far, while the noise looks smooth within it
SMOOTH = 3  # it looks so if the fitted σ is over so many times the scatter of the values within the sites
FREEDOM = 3  # which counts only with more degrees of freedom than this
MOST_RISE = 3  # of a level over that of the verdict: more is misfit, and would feed on itself
RCOND = 1e-6  # the relative singular value below which the samples show no slope along a direction
ITERATE_SHARE = 1.0  # with noisy active rows, the samples at the iterate for each one elsewhere
# For the sites of a round, at most: the memory grows with their number times that of the sites.
CANDIDATES = 2000
CHUNK = 64  # points in a batch: a budget that ends a round wastes no more than its own samples


class Refinement:
    def __init__(self, samples: NoisyProblem, oracle: SurrogateBuilder, scaling: Scaling) -> None:
        self.oracle, self.scaling, self._widening = oracle, scaling, 1.0
        self._levels, self._rng = samples.noise_estimator, samples.rng
        self._most = MOST_RISE * self._levels.deviation.sigma

    def plan(self, model: SurrogateModel, step: SurrogateStep, samples: int, most: int) -> Array:
        """The step to the site of each sample of a round. Empty, if no sample can improve x.
        It need not plan for more than `most` samples.

        The posterior knows the bias of far sites from the terms of higher degree, and so sets the spread.
        """
        weights, step = (
            function_weights(model, step, self.scaling),
            drop_insignificant_multipliers(model, step),
        )
        axes = feasible_directions(model, step, self.scaling)
        count, centre = len(axes.null_space), np.zeros((1, step.s.size))
        on_rows = (axes.active & model.noisy[1:]).any()
        if not count:
            return centre.repeat(2 * samples * (step.s.size + 1) * on_rows, axis=0)
        posterior, band = model.posterior(weights), float(np.linalg.norm(weights * model.noise))
        rungs = bound_decrease(model, step, axes, posterior, band, np.inf).steps[: 2 * count]
        # The first rung of each ray stands for the gradient along it, weighted by the curvature.
        targets = np.concatenate((centre, rungs[:, 0]))
        between = np.sqrt(np.abs(rungs[:, 1:] * rungs[:, :-1])) * np.sign(rungs[:, 1:])
        candidates = np.concatenate((rungs[:, 1:], between[:, 1:]), axis=1).reshape(-1, step.s.size)
        # Sums of two rays show how the directions are coupled, and each of their samples serves both.
        pairs = candidates.reshape(2 * count, -1, step.s.size)
        pairs = pairs + pairs[self._rng.permutation(2 * count)]
        candidates = np.concatenate(
            (centre, model.clip_steps(np.concatenate((candidates, pairs.reshape(-1, step.s.size)))))
        )
        if len(candidates) > CANDIDATES:
            candidates = np.concatenate((centre, self._rng.permutation(candidates[1:])[:CANDIDATES]))
        sites = candidates[
            posterior.choose_points(
                targets, np.ones(2 * count), candidates, min(2 * count + 2, most), 1, samples
            )
        ]
        extra = round(ITERATE_SHARE * len(sites)) * on_rows
        return np.tile(np.concatenate((sites, centre.repeat(extra, axis=0))), (samples, 1))

    def sample(self, model: SurrogateModel, step: SurrogateStep, plan: Array, most: int) -> SurrogateModel:
        """Evaluate a point beside each step of the plan, or the first `most` of them, and fit again."""
        oracle, fit, frame = self.oracle, model.regression, model.coordinates
        weights = model.weights_on_outputs(np.abs(function_weights(model, step, self.scaling) * model.sign))
        jitter = JITTER * ((weights @ fit.sigma) / (weights @ np.sqrt(fit.amplitude))) ** 0.5
        jitter = min(np.clip(np.nan_to_num(jitter), *JITTERS) * self._widening, WIDEST)
        scatter = self._rng.uniform(-jitter, jitter, plan.shape)
        # At a bound, clipping would give the same point again.
        outside = (plan + scatter < model.domain.lower) | (plan + scatter > model.domain.upper)
        points, plan = (
            oracle.feasible_points(frame, (plan + np.where(outside, -scatter, scatter))[:most]),
            plan[:most],
        )
        values = np.concatenate([oracle.sample(points[k : k + CHUNK]) for k in range(0, len(points), CHUNK)])
        S, site = frame.to_steps(points), np.unique(plan, axis=0, return_inverse=True)[1].ravel()
        residuals = values - fit.predict(S)
        # The steps and residuals of each site's samples, side by side, without those of failed runs.
        table = np.column_stack((S, residuals))
        places = [(site == k).nonzero()[0] for k in range(site.max() + 1)]
        groups = [
            table[k][good] for k in places if (good := consistent_replicates(residuals[k], fit.sigma)).any()
        ]
        if not groups:
            return model
        n = step.s.size
        within, freedom = _scatter(groups, n)
        noisy = confirmed_sigma(self._levels, fit) > 0
        # With smooth noise, the samples of a site share their error. In a rough row, the excess is misfit.
        smooth = noisy & ~self._levels.is_stochastic & (within < fit.sigma / SMOOTH) & (freedom > FREEDOM)
        shared = weights @ (fit.sigma * smooth) > weights @ fit.sigma / 2
        self._widening *= WIDER if shared else 1.0
        self._levels.pool(np.minimum(within, self._most), freedom, noisy & ~smooth & (freedom > FREEDOM))
        for group in groups:
            mean = group.mean(axis=0, keepdims=True)
            oracle.sample_set.add(
                frame.to_points(mean[:, :n]),
                fit.predict(mean[:, :n]) + mean[:, n:],
                1 if shared else len(group),
            )
        oracle.widen_window(len(groups) + 2)
        return oracle.fit(model.iterate)


def _scatter(groups: list[Array], n: int) -> tuple[Array, int]:
    """Each row's noise within the sites, and its degrees of freedom.

    The error of the fitted gradient is taken out, for each site apart once it has the samples. Otherwise
    that of far sites passes for noise, and the higher level sends the next round further out still.
    """
    centred = [group - group.mean(axis=0) for group in groups]
    if blocks := [block for block in centred if len(block) > n + 1 + FREEDOM]:
        freedom = sum(len(block) - 1 - n for block in blocks)
    else:
        blocks, freedom = [np.concatenate(centred)], sum(map(len, groups)) - len(groups) - n
    misses = [b[:, n:] - b[:, :n] @ np.linalg.lstsq(b[:, :n], b[:, n:], rcond=RCOND)[0] for b in blocks]
    return np.sqrt((np.concatenate(misses) ** 2).sum(axis=0) / max(freedom, 1)), freedom
