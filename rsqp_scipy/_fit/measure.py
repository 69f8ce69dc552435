"""Evaluations that measure the noise at an iterate of the fit."""

import numpy as np

from .._arrays import Array, Mask
from .._derivatives.probes import CLOSER
from .._samples import noise as line_noise
from .._samples.failures import ENOUGH, FAR_OFF, UNLUCKY, agreeing, failed_nodes
from .._samples.levels import AGREE, LINE_FREEDOM, LONGEST_LINE, NEGLIGIBLE
from .._samples.samples import Samples
from .model import Coordinates, Model
from .noise import borne_out, magnitude
from .oracle import FittedOracle

BESIDE = 1e-8  # the spacing of replicates, in typical sizes: within SLSQP's step, yet apart for a cache
RESOLVED = 1e-15  # plus this share of |x|, lest rounding undo the step
VARYING = 3  # a change of so many times what rounding and the slope explain calls for more samples
ROUNDED_SITES = 3  # that show the last place of rounded output, as one value may end in zeros
ROUNDED_FREEDOM = 2  # the weight of the level that they give
LEAST_FALL = 1e-5  # bounds the discount of earlier sites, which keep some weight if the noise vanishes


def replicate(samples: Samples, oracle: FittedOracle, model: Model, count: int) -> Model:
    """Evaluate right beside the iterate. The mean is its value, and the scatter is the rough noise."""
    frame, fit, iterate = model.frame, model.fit, model.iterate
    least = NEGLIGIBLE * magnitude(fit) + np.abs(fit.jacobian) @ _spacing(frame)
    runs = _replicates(samples, oracle, model, count, least)
    taken, runs = len(runs), runs[agreeing(runs, samples.levels.level.sigma + least)]
    oracle.note_failed(taken - len(runs))
    if len(runs) < 2:
        return model
    scatter = runs.std(axis=0, ddof=1)
    samples.levels.note_rough(rough := _rough_rows(samples, oracle, model, scatter, least))
    _adopt(samples, oracle, scatter, len(runs) - 1, rough)
    if samples.levels.rounded:  # the last place of a number moves with its size
        sigma = _rounding_level(oracle, frame)
        _adopt(samples, oracle, sigma, ROUNDED_FREEDOM, ~rough & (AGREE * sigma < samples.levels.level.sigma))
    # A repeatable row keeps its own sample, unless that came from a failed run.
    mean = np.where(rough, runs.mean(axis=0), runs[0])
    oracle.sites.replace(frame.x, mean, len(runs) if rough.any() else 1)
    return oracle.fit(samples.point(frame.x, mean)._replace(supplied=iterate.supplied))


def _spacing(frame: Coordinates) -> Array:
    return BESIDE * np.minimum(1, 1 / frame.size) + RESOLVED * np.abs(frame.x) / frame.size


def _beside(samples: Samples, oracle: FittedOracle, model: Model, count: int, share: float = 1.0) -> Array:
    """F at random points within this share of the spacing, less its fitted slope. NaNs are left out.

    That slope may be far off, and so is only taken out where that brings the values nearer to the iterate's.
    """
    frame = model.frame
    points = oracle.inside(frame, share * _spacing(frame) * samples.rng.uniform(-1, 1, (count, frame.x.size)))
    changes, slopes = oracle.sample(points) - model.iterate.raw, frame.steps(points) @ model.fit.jacobian.T
    finite = ~np.isnan(changes[:, 0])
    changes, slopes = changes[finite], slopes[finite]
    nearer = np.abs(changes - slopes).sum(axis=0) < np.abs(changes).sum(axis=0)
    return model.iterate.raw + (changes - nearer * slopes)


def _replicates(samples: Samples, oracle: FittedOracle, model: Model, count: int, least: Array) -> Array:
    """The iterate's sample, and about `count` more. Rounding and the slope explain a change of `least`."""
    raw, noise = model.iterate.raw, samples.levels
    first = count if noise.rough.any() else 1  # one point shows that there is nothing to average
    runs = np.vstack((raw, _beside(samples, oracle, model, first)))
    varying = np.asarray((np.abs(runs - raw) > VARYING * least).any(axis=0))
    if varying.any() or len(runs) < 2:
        if first < count:
            runs = np.vstack((runs, _beside(samples, oracle, model, count - first)))
        # A few samples may agree by luck, or most may have failed. So a far other level needs more of them.
        ratio = (runs.std(axis=0) / noise.level.sigma)[noise.rough]
        if len(runs) < ENOUGH and ((AGREE * ratio < 1) | (ratio > FAR_OFF)).any():
            runs = np.vstack((runs, _beside(samples, oracle, model, ENOUGH + 1 - len(runs))))
    return runs


def _rough_rows(samples: Samples, oracle: FittedOracle, model: Model, scatter: Array, least: Array) -> Mask:
    """The rows whose scatter is their noise.

    Noise that is smooth up close has a slope of its own, which says nothing of its level. Where the level
    so far leaves that open, a far nearer point decides.
    """
    known, level = samples.levels.rough, samples.levels.level.sigma
    rounding = NEGLIGIBLE * np.abs(model.iterate.raw)
    rough = scatter > np.where(known, rounding, np.maximum(least, level / FAR_OFF))
    if (unclear := rough & ~(known & (UNLUCKY * scatter > level))).any():
        nearer = _beside(samples, oracle, model, 1, CLOSER)
        rough &= ~unclear | (np.abs(nearer - model.iterate.raw) > scatter / (UNLUCKY * FAR_OFF)).all(axis=0)
    return rough


def _rounding_level(oracle: FittedOracle, frame: Coordinates) -> Array:
    """unit/√12, for the finest last place at the nearest sites. Infinite for a row that shows none."""
    nearest = np.argsort(np.abs(frame.steps(oracle.sites.x)).max(axis=1))[:ROUNDED_SITES]
    units = np.array([line_noise.rounding_unit(values) for values in oracle.sites.values[nearest]])
    return np.where(units > 0, units, np.inf).min(axis=0) / 12**0.5


def measure_on_line(samples: Samples, oracle: FittedOracle, model: Model) -> Model:
    """Measure the rows whose noise does not show up close: that of meshes, adaptive steps and rounding.

    The first that shows must prove to be real.
    """
    line, noise = samples.line(model.frame.x), samples.levels

    def sample(span: float, nodes: Array, rows: Mask) -> Array:
        values = oracle.sample(points := line.points(span, nodes))
        table = np.where(rows, values, 0.0)
        values[failed_nodes(nodes, table, lambda twin: oracle.sample(line.points(span, twin)))] = np.nan
        oracle.sites.add_distinct(points, values, model.frame.size)
        return values

    # Each further line costs nine points. None goes to a rough row, or to a flat one that is inactive.
    wanted = ~noise.rough
    tight = model.gather(np.append(True, model.iterate.c >= 0) * np.abs(model.sign)) > 0
    longest = np.where(tight, min(line.longest, LONGEST_LINE), 0.0)
    found = noise.estimate(line, model.iterate.raw, sample, line_noise.SPAN, longest, wanted).bound
    if not model.noisy.any() and not noise.are_real():
        found = 0 * found
    # A line may cross no jump of a mesh. So an earlier level stands as far as the fit still bears it out.
    found = np.maximum(found / line_noise.BOUND, model.fit.sigma * borne_out(noise, model.fit))
    _adopt(samples, oracle, found, LINE_FREEDOM, np.isfinite(found))
    return oracle.fit(model.iterate)


def _adopt(samples: Samples, oracle: FittedOracle, found: Array, freedom: float, rows: Mask) -> None:
    """If the noise has fallen far, the sites so far have more of it than new ones, and count for less."""
    before = samples.levels.level.sigma
    samples.levels.note_magnitude(np.abs(oracle.model.iterate.raw))
    samples.levels.pool(found, freedom, rows)
    fall = (samples.levels.level.sigma / before)[rows & (before > 0)]
    # With many rows, one such estimate is chance.
    if fall.size and (typical := float(np.median(fall))) < 1 / AGREE:
        oracle.sites.discount(max(AGREE * typical, LEAST_FALL) ** 2)
