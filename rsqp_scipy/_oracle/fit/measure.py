"""Evaluations that measure the noise at an iterate of the fit."""

import numpy as np

from ..._arrays import Array, Mask
from .. import noise as line_noise
from ..levels import LONGEST_LINE
from ..probes import CLOSER, random_line
from .model import Coordinates, Model
from .noise import AGREE, ROUNDING, magnitude
from .oracle import FittedOracle

BESIDE = 1e-8  # their distance in typical sizes: within SLSQP's step, yet no cache takes two for one point
RESOLVED = 1e-15  # plus this share of |x|, lest rounding undo the step
VARYING = 3  # a change of so many times what rounding and the slope explain calls for more samples
FAR_OFF = 30  # a sample this many times the others' scatter away from them is a failed run
LEAST_POOL = 3  # among fewer samples, none can be told from the others as a failed run
ENOUGH, UNLUCKY = 6, 4.0  # the scatter of so many samples is seldom too small by this factor
ROUNDED_SITES = 3  # that show the last place of rounded output, as one value may end in zeros
ROUNDED_FREEDOM = 2  # the weight of the level that they give
LINE_FREEDOM = 4.0  # what is left of a line's points once its trend is removed
LEAST_FALL = 1e-5  # bounds the discount of earlier sites, which keep some weight if the noise vanishes


def pool(residuals: Array, sigma: Array) -> Array:
    """These samples, one in each row, without those of failed runs.

    The level so far speaks only where they are too few or too alike, as failed runs may have inflated it.
    """
    residuals = residuals[np.isfinite(residuals[:, 0])]
    if len(residuals) < LEAST_POOL:
        return residuals
    miss = np.abs(residuals - np.median(residuals, axis=0))
    usual = np.median(miss, axis=0)
    sigma = np.where((usual > 0) & (len(residuals) >= ENOUGH), np.minimum(sigma, UNLUCKY * usual), sigma)
    return residuals[(miss <= FAR_OFF * np.maximum(usual, sigma)).all(axis=1)]


def _lopsided(samples: Array, rows: Mask) -> bool:
    """Whether two samples agree far better than the others do, which may then be failed runs."""
    gaps = np.diff(np.sort(samples[:, rows], axis=0), axis=0)
    return bool(gaps.size and np.median(gaps.min(axis=0) / gaps.max(axis=0)) < 1 / (UNLUCKY * FAR_OFF))


def replicate(oracle: FittedOracle, model: Model, count: int) -> Model:
    """Evaluate right beside the iterate. The mean is its value, and the scatter is the rough noise."""
    frame, fit, iterate = model.frame, model.fit, model.iterate
    slope = np.abs(fit.jacobian) @ _spacing(frame)
    least = ROUNDING * magnitude(fit) + slope
    samples = _replicates(oracle, model, count, least)
    taken, samples = len(samples), pool(samples, oracle.noise.level.sigma + least)
    oracle.note_failed(taken - len(samples))
    if len(samples) < 2:
        return model
    scatter = samples.std(axis=0, ddof=1)
    oracle.noise.rough = rough = _rough_rows(oracle, model, scatter, least, slope)
    _adopt(oracle, scatter, len(samples) - 1, rough)
    if oracle.noise.rounded:  # the last place of a number moves with its size
        sigma = _rounding_level(oracle, frame)
        _adopt(oracle, sigma, ROUNDED_FREEDOM, ~rough & (AGREE * sigma < oracle.noise.level.sigma))
    # A repeatable row keeps its own sample, unless that came from a failed run.
    mean = np.where(rough, samples.mean(axis=0), samples[0])
    oracle.sites.replace(frame.x, mean, len(samples) if rough.any() else 1)
    return oracle.fit(oracle.oracle.point(frame.x, mean)._replace(supplied=iterate.supplied))


def _spacing(frame: Coordinates) -> Array:
    return BESIDE * np.minimum(1, 1 / frame.size) + RESOLVED * np.abs(frame.x) / frame.size


def _beside(oracle: FittedOracle, model: Model, count: int, share: float = 1.0) -> Array:
    """F less its fitted slope, at random points within this share of the spacing. NaNs are left out."""
    frame = model.frame
    S = share * _spacing(frame) * oracle.oracle.rng.uniform(-1, 1, (count, frame.x.size))
    points = oracle.inside(frame, S)
    values = oracle.sample(points) - frame.steps(points) @ model.fit.jacobian.T
    return values[~np.isnan(values[:, 0])]


def _replicates(oracle: FittedOracle, model: Model, count: int, least: Array) -> Array:
    """The iterate's sample, and about `count` more. Rounding and the slope explain a change of `least`."""
    raw, noise = model.iterate.raw, oracle.noise
    first = count if noise.rough.any() else 1  # one point shows that there is nothing to average
    samples = np.vstack((raw, _beside(oracle, model, first)))
    varying = np.asarray((np.abs(samples - raw) > VARYING * least).any(axis=0))
    if varying.any() or len(samples) < 2:
        if first < count:
            samples = np.vstack((samples, _beside(oracle, model, count - first)))
        # A few samples may agree by luck, so a far lower level needs more of them.
        fallen = noise.rough & (AGREE * samples.std(axis=0) < noise.level.sigma)
        if len(samples) < ENOUGH and (fallen.any() or _lopsided(samples, varying)):
            samples = np.vstack((samples, _beside(oracle, model, ENOUGH + 1 - len(samples))))
    return samples


def _rough_rows(oracle: FittedOracle, model: Model, scatter: Array, least: Array, slope: Array) -> Mask:
    """The rows whose scatter is their noise.

    Noise that is smooth up close has a slope of its own, which says nothing of its level. Where the level
    so far leaves that open, a far nearer point decides.
    """
    known, level = oracle.noise.rough, oracle.noise.level.sigma
    rough = scatter > np.where(known, least - slope, np.maximum(least, level / FAR_OFF))
    if (unclear := rough & ~(known & (UNLUCKY * scatter > level))).any():
        nearer = _beside(oracle, model, 1, CLOSER)
        rough &= ~unclear | (np.abs(nearer - model.iterate.raw) > scatter / (UNLUCKY * FAR_OFF)).all(axis=0)
    return rough


def _rounding_level(oracle: FittedOracle, frame: Coordinates) -> Array:
    """unit/√12, for the finest last place at the nearest sites. Infinite for a row that shows none."""
    nearest = np.argsort(np.abs(frame.steps(oracle.sites.x)).max(axis=1))[:ROUNDED_SITES]
    units = np.array([line_noise.rounding_unit(values) for values in oracle.sites.values[nearest]])
    return np.where(units > 0, units, np.inf).min(axis=0) / 12**0.5


def measure_on_line(oracle: FittedOracle, model: Model) -> Model:
    """Measure the rows whose noise does not show up close: that of meshes, adaptive steps and rounding."""
    line, noise = random_line(oracle.oracle, model.frame.x), oracle.noise

    def sample(span: float, nodes: Array, rows: Mask) -> Array:
        values = oracle.sample(points := line.points(span, nodes))
        oracle.sites.add_distinct(points, values, model.frame.size)
        return values

    # The rough rows are measured already, and must not cost further lines.
    wanted = ~noise.rough
    # Nor must a flat row that has room to spare.
    tight = model.gather(np.append(True, model.iterate.c >= 0) * np.abs(model.sign)) > 0
    found = np.full(wanted.size, np.nan)
    found[wanted] = line_noise.estimate(
        lambda *where: sample(*where)[:, wanted],
        model.iterate.raw[wanted],
        line_noise.SPAN,
        np.where(tight, min(line.longest, LONGEST_LINE), 0.0)[wanted],
    )[0]
    # A line may cross no jump of a mesh. So an earlier level stands as far as the fit still bears it out.
    found = np.maximum(found / line_noise.BOUND, model.fit.sigma * noise.borne_out(model.fit))
    _adopt(oracle, found, LINE_FREEDOM, np.isfinite(found))
    return oracle.fit(model.iterate)


def _adopt(oracle: FittedOracle, found: Array, freedom: float, rows: Mask) -> None:
    """If the noise has fallen far, the sites so far have more of it than new ones, and count for less."""
    before = oracle.noise.level.sigma
    oracle.noise.update(found, freedom, rows)
    fall = (oracle.noise.level.sigma / before)[rows & (before > 0)]
    # With many rows, one such estimate is chance.
    if fall.size and (typical := float(np.median(fall))) < 1 / AGREE:
        oracle.sites.discount(max(AGREE * typical, LEAST_FALL) ** 2)
