"""Evaluations that measure the noise at an iterate of the fit."""

import numpy as np

from ..._arrays import Array, Mask
from .. import noise as line_noise
from ..probes import CLOSER, random_line
from .model import Model
from .noise import AGREE, ROUNDING, magnitude
from .oracle import FittedOracle

BESIDE = 1e-8  # their distance in typical sizes: within SLSQP's step, yet no cache takes two for one point
FAR_OFF = 30  # a sample this many times the others' scatter away from them is a failed run
ENOUGH, UNLUCKY = 6, 4.0  # the scatter of so many samples is seldom too small by this factor
LINE_FREEDOM = 4.0  # what is left of a line's points once its trend is removed
LONGEST_LINE = 0.5  # in typical sizes, for rows that look flat


def pool(residuals: Array, sigma: Array) -> Array:
    """These samples, one in each row, without those of failed runs.

    The level so far speaks only where they are too few or too alike, as failed runs may have inflated it.
    """
    residuals = residuals[np.isfinite(residuals[:, 0])]
    if len(residuals) < 3:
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
    step = BESIDE * np.minimum(1, 1 / frame.size) + 1e-15 * np.abs(frame.x) / frame.size
    slope = np.abs(fit.jacobian) @ step
    least = ROUNDING * magnitude(fit) + slope

    def more(samples: Array, count: int, share: float = 1.0) -> Array:
        points = oracle.inside(frame, share * step * oracle.oracle.rng.uniform(-1, 1, (count, frame.x.size)))
        values = oracle.sample(points) - frame.steps(points) @ fit.jacobian.T
        return np.concatenate((samples, values[~np.isnan(values[:, 0])]))

    first = count if oracle.noise.rough.any() else 1  # one point shows that there is nothing to average
    samples = more(iterate.raw[None], first)
    if (varying := (np.abs(samples - iterate.raw) > 3 * least).any(axis=0)).any() or len(samples) < 2:
        samples = more(samples, count - first) if first < count else samples
        # A few samples may agree by luck, so a far lower level needs more of them.
        fallen = oracle.noise.rough & (AGREE * samples.std(axis=0) < oracle.noise.level.sigma)
        if len(samples) < ENOUGH and (fallen.any() or _lopsided(samples, varying)):
            samples = more(samples, ENOUGH + 1 - len(samples))
    taken, samples = len(samples), pool(samples, oracle.noise.level.sigma + least)
    oracle.note_failed(taken - len(samples))
    if len(samples) < 2:
        return model
    scatter = samples.std(axis=0, ddof=1)
    # Noise that is smooth up close has a slope of its own, which says nothing of its level. Where the level
    # so far leaves that open, a far nearer point decides.
    known, level = oracle.noise.rough, oracle.noise.level.sigma
    rough = scatter > np.where(known, least - slope, np.maximum(least, level / FAR_OFF))
    if (unclear := rough & ~(known & (UNLUCKY * scatter > level))).any():
        nearer = more(iterate.raw[None], 1, CLOSER)[1:]
        rough &= ~unclear | (np.abs(nearer - iterate.raw) > scatter / (UNLUCKY * FAR_OFF)).all(axis=0)
    oracle.noise.rough = rough
    _adopt(oracle, scatter, len(samples) - 1, rough)
    if oracle.noise.rounded:  # the last place of a number moves with its size
        nearest = np.argsort(np.abs(frame.steps(oracle.sites.x)).max(axis=1))[:3]
        units = np.array([line_noise.rounding_unit(values) for values in oracle.sites.values[nearest]])
        unit = np.where(units > 0, units, np.inf).min(axis=0) / 12**0.5
        _adopt(oracle, unit, 2, ~rough & (AGREE * unit < oracle.noise.level.sigma))
    # A repeatable row keeps its own sample, unless that came from a failed run.
    mean = np.where(rough, samples.mean(axis=0), samples[0])
    oracle.sites.replace(frame.x, mean, len(samples) if rough.any() else 1)
    return oracle.fit(oracle.oracle.point(frame.x, mean)._replace(supplied=iterate.supplied))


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
        oracle.sites.discount(max(AGREE * typical, 1e-5) ** 2)
