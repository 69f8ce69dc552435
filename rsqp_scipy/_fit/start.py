"""The first model: from the evaluations so far, and from the few more that a gradient needs."""

import numpy as np
from scipy.linalg import orth

from .._arrays import Array, Mask
from .._evaluation.functions import NotFinite
from .._samples.failures import is_code
from .._samples.points import Iterate, Point
from .._samples.resizing import FIRST_STEP, VISIBLE, resize_by_effect
from .._samples.samples import Samples
from .model import Coordinates, Model
from .oracle import MEMORY, WIDEST_WINDOW, FittedOracle

USEFUL = (0.03, 1.0)  # sites at these distances stand in for a first step
SPANNED, MISSING = 0.1, 0.5  # singular values from which those span a direction, and one is left to step in
MORE_ROOM = 0.99  # a step is reversed if it gets less than this share as far as its opposite
RETRIES = (0.7, -0.7, 0.1, -0.1)  # for a step at which the functions fail
POWERS = 0.25, 4  # a change that shrinks as a power of the step between these is no failure
USUAL = 0.3  # the quantile of the changes that sets a row's scale: low, as many runs may have failed
NOISE_SCALE = 1e3  # the standard deviations added to that scale, lest noise pass for a failure
HEAVY = 0.1  # noise above this share of the first steps' changes is heavy
WIDE_RANGE = 10  # of a positive variable's bounds, for a fit in its logarithm
OFF_BOUND = 2  # and the least for x over its lower bound
VALUE_SHARE = 1e-3  # of a row's value, in the scale that compares sites: a flat row needs one too
OFF_ROWS = 1e-9  # in typical sizes: a point further from the linear equalities is not on them


def first_model(samples: Samples, oracle: FittedOracle, point: Point | Iterate) -> Model:
    """Raises NotFinite if the functions fail all around the point."""
    adopt_table(samples, oracle, point)
    _adopt_journal(samples, oracle, point)
    return _at_best_site(samples, oracle, _spanning_model(samples, oracle, point))


def inherited_model(samples: Samples, oracle: FittedOracle, model: Model) -> Model | None:
    """A model with what other runs paid for, if this one has just left their path in the journal."""
    return (
        _at_best_site(samples, oracle, oracle.fit(model.iterate))
        if _adopt_journal(samples, oracle, model.iterate)
        else None
    )


def _adopt_journal(samples: Samples, oracle: FittedOracle, point: Point | Iterate) -> bool:
    x, values = samples.functions.inherit(MEMORY * WIDEST_WINDOW)
    # Any site may become the iterate, and a difference may have crossed a linear row.
    if inside := [k for k in range(len(x)) if samples.region.contains(x[k])]:
        before = len(oracle.sites.x)
        adopt(samples, oracle, point, x[inside], values[inside])
        # They crowd around that run's answer, and would keep any new point further out from the fit.
        oracle.widen_window(len(oracle.sites.x) - before)
    return bool(inside)


def _at_best_site(samples: Samples, oracle: FittedOracle, model: Model) -> Model:
    better = better_site(samples, oracle, model)
    return model if better is None else _spanning_model(samples, oracle, better)


def better_site(samples: Samples, oracle: FittedOracle, model: Model) -> Point | None:
    """An earlier point that is far better than the iterate: from another run, or from before a plateau."""
    sites = oracle.sites
    index = (~sites.outlier).nonzero()[0]
    values = samples.rows.table(sites.x[index], sites.values[index])
    scales = np.abs(model.jacobian).sum(axis=1) + model.noise + VALUE_SHARE * np.abs(model.value) + 1e-300
    violation = np.maximum((values[:, 1:] - model.noise[1:]) / scales[1:], 0).max(axis=1, initial=0.0)
    merit = values[:, 0] / (scales[0] + np.ptp(values[:, 0])) + violation / FIRST_STEP
    here = (sites.x[index] == model.frame.x).all(axis=1)
    far = np.abs(model.frame.steps(sites.x[index])).max(axis=1) > 2 * FIRST_STEP
    best = np.where(far, merit, np.inf).argmin()
    if far[best] and merit[best] < merit[here].min(initial=np.inf) - VISIBLE * model.noise[0] / scales[0]:
        return oracle.accept(samples.point(sites.x[index[best]], sites.values[index[best]]))
    return None


def _spanning_model(samples: Samples, oracle: FittedOracle, point: Point | Iterate) -> Model:
    def again(size: Array, S: Array) -> tuple[Array, Array]:
        return _steps(samples, oracle, point, Coordinates(point.x, size), S)

    sites, frame = oracle.sites, oracle.frame(point.x)
    S = frame.steps(sites.x)
    distance = np.linalg.norm(S, axis=1)
    useful = (USEFUL[0] < distance) & (distance < USEFUL[1])
    if (basis := samples.region.basis(frame.size)) is None:
        basis = np.eye(point.x.size)
    directions = basis.T
    if useful.any():
        spanned = orth((S[useful] / distance[useful, None]).T, SPANNED)
        rest = basis - spanned @ (spanned.T @ basis)
        directions = orth(rest, MISSING).T[: basis.shape[1] - spanned.shape[1]]
    if len(directions):
        step = np.maximum(FIRST_STEP, oracle.least_step(point.x) / frame.size)
        points, changes = _steps(samples, oracle, point, frame, step * directions)
        if len(directions) == point.x.size:
            resize_by_effect(samples, point, points, changes, again, sites.add_distinct)
        finite = np.isfinite(changes[:, 0])
        sites.add(points[finite], changes[finite] + point.raw)
        if not finite.any():
            raise NotFinite("The functions fail on every side of x")
        if samples.levels.level.sigma[0] > HEAVY * np.median(np.abs(changes[finite, 0])):
            # Heavy noise forces steps as long as x itself, over which power laws are far from polynomial.
            lower, upper = samples.domain.lower, samples.domain.upper
            unlinked = ~samples.region.A.any(axis=0)
            wide = (lower > 0) & (upper > WIDE_RANGE * lower)
            oracle.use_logarithms(wide & (point.x > OFF_BOUND * lower) & unlinked)
    return oracle.fit(point)


def adopt_table(samples: Samples, oracle: FittedOracle, point: Point | Iterate) -> None:
    oracle.sites.replace(point.x, point.raw, 1)
    table = samples.functions.table.latest(MEMORY * WIDEST_WINDOW)
    adopt(samples, oracle, point, table.x[::-1], table.values[::-1])


def adopt(samples: Samples, oracle: FittedOracle, point: Point | Iterate, x: Array, values: Array) -> None:
    """Make sites of earlier evaluations, but not of those off the linear equalities or of failed runs."""
    frame = oracle.frame(point.x)
    S, usable = frame.steps(x), np.asarray(np.isfinite(values).all(axis=1))
    if (basis := samples.region.basis(frame.size)) is not None:
        usable &= np.abs(S - S @ basis @ basis.T).max(axis=1) < OFF_ROWS
    usable[usable] = ~_failed(samples, point, values[usable] - point.raw)
    oracle.sites.add_distinct(x[usable], values[usable], frame.size)


def _failed(samples: Samples, point: Point | Iterate, changes: Array) -> Mask:
    """Without a model, a number that stands for "failed" is told by its size alone."""
    usual = np.quantile(np.nan_to_num(np.abs(changes)), USUAL, axis=0) if len(changes) else 0.0
    scale = np.abs(point.raw) + usual + NOISE_SCALE * samples.levels.level.sigma
    return is_code(changes, scale) | np.isnan(changes[:, 0])


def _steps(
    samples: Samples, oracle: FittedOracle, point: Point | Iterate, frame: Coordinates, S: Array
) -> tuple[Array, Array]:
    """The points at these steps, or at their opposites where those have more room, and the changes of F."""
    ahead, behind = (np.linalg.norm(frame.steps(oracle.inside(frame, side)), axis=1) for side in (S, -S))
    S = np.where((ahead < MORE_ROOM * behind)[:, None], -S, S)
    points = oracle.inside(frame, S)
    changes = oracle.sample(points) - point.raw
    steep = np.zeros(len(S), dtype=bool)
    for factor in RETRIES:
        again = oracle.inside(frame, factor * S)
        if (failed := _failed(samples, point, changes) & ~steep & (again != point.x).any(axis=1)).any():
            before = np.abs(changes[failed]).max(axis=1)
            points[failed], changes[failed] = again[failed], oracle.sample(again[failed]) - point.raw
            # A huge change that shrinks with the step is the slope of a row with large units.
            share = np.abs(changes[failed]).max(axis=1) / before
            steep[failed] = (abs(factor) ** POWERS[1] < share) & (share < abs(factor) ** POWERS[0])
    changes[_failed(samples, point, changes) & ~steep] = np.nan
    return points, changes


def follow_sizes(samples: Samples, model: Model) -> None:
    """Tell the sizes how much each variable does to each row."""
    fit = model.fit
    if (samples.sizes.start > 1).any():
        effects = np.abs(fit.jacobian)
        effects[0] += np.abs(fit.first_hessian.diagonal())
        samples.sizes.follow(model.frame.x, effects)
