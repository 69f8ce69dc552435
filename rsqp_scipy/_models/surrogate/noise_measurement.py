"""Evaluations that measure the noise at an iterate of the fit."""

import numpy as np

from ..._arrays import Array, Mask
from ..._noise import line_estimate as line_noise
from ..._noise.estimator import LEVEL_AGREEMENT_FACTOR, LINE_DOF, MAX_CONSTRAINT_SPAN, ROUNDING_LEVEL
from ..._noise.failed_evaluations import (
    RELIABLE_REPLICATE_COUNT,
    REPLICATE_OUTLIER_FACTOR,
    SCATTER_UNDERESTIMATE_FACTOR,
    consistent_replicates,
    failed_nodes,
)
from ..._oracle.noisy_problem import NoisyProblem
from ..._oracle.probes import NEARER_POINT_FRACTION
from .builder import SurrogateBuilder
from .model import Coordinates, SurrogateModel
from .noise_levels import fit_agrees_with_measurement, fitted_magnitude

BESIDE = 1e-8  # the spacing of replicates, in typical sizes: within SLSQP's step, yet apart for a cache
RESOLVED = 1e-15  # plus this share of |x|, lest rounding undo the step
VARYING = 3  # a change of so many times what rounding and the slope explain calls for more samples
ROUNDED_SITES = 3  # that show the last place of rounded output, as one value may end in zeros
ROUNDED_FREEDOM = 2  # the weight of the level that they give
LEAST_FALL = 1e-5  # bounds the discount of earlier sites, which keep some weight if the noise vanishes


def replicate(
    samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel, count: int
) -> SurrogateModel:
    """Evaluate right beside the iterate. The mean is its value, and the scatter is the rough noise."""
    frame, fit, iterate = model.coordinates, model.regression, model.iterate
    least = ROUNDING_LEVEL * fitted_magnitude(fit) + np.abs(fit.jacobian) @ _spacing(frame)
    runs = _replicates(samples, oracle, model, count, least)
    taken, runs = (
        len(runs),
        runs[consistent_replicates(runs, samples.noise_estimator.deviation.sigma + least)],
    )
    oracle.count_outliers(taken - len(runs))
    if len(runs) < 2:
        return model
    scatter = runs.std(axis=0, ddof=1)
    samples.noise_estimator.set_stochastic(rough := _rough_rows(samples, oracle, model, scatter, least))
    _adopt(samples, oracle, scatter, len(runs) - 1, rough)
    if samples.noise_estimator.is_rounding:  # the last place of a number moves with its size
        sigma = _rounding_level(oracle, frame)
        _adopt(
            samples,
            oracle,
            sigma,
            ROUNDED_FREEDOM,
            ~rough & (LEVEL_AGREEMENT_FACTOR * sigma < samples.noise_estimator.deviation.sigma),
        )
    # A repeatable row keeps its own sample, unless that came from a failed run.
    mean = np.where(rough, runs.mean(axis=0), runs[0])
    oracle.sample_set.replace(frame.x, mean, len(runs) if rough.any() else 1)
    return oracle.fit(samples.make_point(frame.x, mean)._replace(supplied_jacobian=iterate.supplied_jacobian))


def _spacing(frame: Coordinates) -> Array:
    return BESIDE * np.minimum(1, 1 / frame.x_scale) + RESOLVED * np.abs(frame.x) / frame.x_scale


def _beside(
    samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel, count: int, share: float = 1.0
) -> Array:
    """F at random points within this share of the spacing, less its fitted slope. NaNs are left out.

    That slope may be far off, and so is only taken out where that brings the values nearer to the iterate's.
    """
    frame = model.coordinates
    points = oracle.feasible_points(
        frame, share * _spacing(frame) * samples.rng.uniform(-1, 1, (count, frame.x.size))
    )
    changes, slopes = (
        oracle.sample(points) - model.iterate.outputs,
        frame.to_steps(points) @ model.regression.jacobian.T,
    )
    finite = ~np.isnan(changes[:, 0])
    changes, slopes = changes[finite], slopes[finite]
    nearer = np.abs(changes - slopes).sum(axis=0) < np.abs(changes).sum(axis=0)
    return model.iterate.outputs + (changes - nearer * slopes)


def _replicates(
    samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel, count: int, least: Array
) -> Array:
    """The iterate's sample, and about `count` more. Rounding and the slope explain a change of `least`."""
    raw, noise = model.iterate.outputs, samples.noise_estimator
    first = count if noise.is_stochastic.any() else 1  # one point shows that there is nothing to average
    runs = np.vstack((raw, _beside(samples, oracle, model, first)))
    varying = np.asarray((np.abs(runs - raw) > VARYING * least).any(axis=0))
    if varying.any() or len(runs) < 2:
        if first < count:
            runs = np.vstack((runs, _beside(samples, oracle, model, count - first)))
        # A few samples may agree by luck, or most may have failed. So a far other level needs more of them.
        ratio = (runs.std(axis=0) / noise.deviation.sigma)[noise.is_stochastic]
        if (
            len(runs) < RELIABLE_REPLICATE_COUNT
            and ((LEVEL_AGREEMENT_FACTOR * ratio < 1) | (ratio > REPLICATE_OUTLIER_FACTOR)).any()
        ):
            runs = np.vstack(
                (runs, _beside(samples, oracle, model, RELIABLE_REPLICATE_COUNT + 1 - len(runs)))
            )
    return runs


def _rough_rows(
    samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel, scatter: Array, least: Array
) -> Mask:
    """The rows whose scatter is their noise.

    Noise that is smooth up close has a slope of its own, which says nothing of its level. Where the level
    so far leaves that open, a far nearer point decides.
    """
    known, level = samples.noise_estimator.is_stochastic, samples.noise_estimator.deviation.sigma
    rounding = ROUNDING_LEVEL * np.abs(model.iterate.outputs)
    rough = scatter > np.where(known, rounding, np.maximum(least, level / REPLICATE_OUTLIER_FACTOR))
    if (unclear := rough & ~(known & (SCATTER_UNDERESTIMATE_FACTOR * scatter > level))).any():
        nearer = _beside(samples, oracle, model, 1, NEARER_POINT_FRACTION)
        rough &= ~unclear | (
            np.abs(nearer - model.iterate.outputs)
            > scatter / (SCATTER_UNDERESTIMATE_FACTOR * REPLICATE_OUTLIER_FACTOR)
        ).all(axis=0)
    return rough


def _rounding_level(oracle: SurrogateBuilder, frame: Coordinates) -> Array:
    """unit/√12, for the finest last place at the nearest sites. Infinite for a row that shows none."""
    nearest = np.argsort(np.abs(frame.to_steps(oracle.sample_set.x)).max(axis=1))[:ROUNDED_SITES]
    units = np.array([line_noise.rounding_unit(values) for values in oracle.sample_set.values[nearest]])
    return np.where(units > 0, units, np.inf).min(axis=0) / 12**0.5


def measure_on_line(samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel) -> SurrogateModel:
    """Measure the rows whose noise does not show up close: that of meshes, adaptive steps and rounding.

    The first that shows must prove to be real.
    """
    line, noise = samples.random_line(model.coordinates.x), samples.noise_estimator

    def sample(span: float, nodes: Array, rows: Mask) -> Array:
        values = oracle.sample(points := line.points(span, nodes))
        table = np.where(rows, values, 0.0)
        values[failed_nodes(nodes, table, lambda twin: oracle.sample(line.points(span, twin)))] = np.nan
        oracle.sample_set.add_distinct(points, values, model.coordinates.x_scale)
        return values

    # Each further line costs nine points. None goes to a rough row, or to a flat one that is inactive.
    wanted = ~noise.is_stochastic
    tight = model.weights_on_outputs(np.append(True, model.iterate.c >= 0) * np.abs(model.sign)) > 0
    longest = np.where(tight, min(line.max_span, MAX_CONSTRAINT_SPAN), 0.0)
    found = noise.estimate(
        line, model.iterate.outputs, sample, line_noise.DEFAULT_SPAN, longest, wanted
    ).levels
    if not model.noisy.any() and not noise.confirm_noise():
        found = 0 * found
    # A line may cross no jump of a mesh. So an earlier level stands as far as the fit still bears it out.
    found = np.maximum(
        found / line_noise.SIGMAS_PER_LEVEL,
        model.regression.sigma * fit_agrees_with_measurement(noise, model.regression),
    )
    _adopt(samples, oracle, found, LINE_DOF, np.isfinite(found))
    return oracle.fit(model.iterate)


def _adopt(samples: NoisyProblem, oracle: SurrogateBuilder, found: Array, freedom: float, rows: Mask) -> None:
    """If the noise has fallen far, the sites so far have more of it than new ones, and count for less."""
    before = samples.noise_estimator.deviation.sigma
    samples.noise_estimator.raise_magnitude(np.abs(oracle.model.iterate.outputs))
    samples.noise_estimator.pool(found, freedom, rows)
    fall = (samples.noise_estimator.deviation.sigma / before)[rows & (before > 0)]
    # With many rows, one such estimate is chance.
    if fall.size and (typical := float(np.median(fall))) < 1 / LEVEL_AGREEMENT_FACTOR:
        oracle.sample_set.discount(max(LEVEL_AGREEMENT_FACTOR * typical, LEAST_FALL) ** 2)
