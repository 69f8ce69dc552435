"""The first model: from the evaluations so far, and from the few more that a gradient needs."""

import numpy as np
from scipy.linalg import orth

from ..._arrays import Array, Mask
from ..._evaluation.functions import NotFinite
from ..._noise.failed_evaluations import is_sentinel
from ..._oracle.noisy_problem import NoisyProblem
from ..._oracle.scale_calibration import INITIAL_SAMPLE_STEP, VISIBLE_CHANGE_SIGMAS, calibrate_by_effect
from ..._problem.points import Iterate, Point
from .builder import MAX_WINDOW, STORED_WINDOWS, SurrogateBuilder
from .model import Coordinates, SurrogateModel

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


def initial_model(samples: NoisyProblem, oracle: SurrogateBuilder, point: Point | Iterate) -> SurrogateModel:
    """Raises NotFinite if the functions fail all around the point."""
    add_stored_evaluations(samples, oracle, point)
    _adopt_journal(samples, oracle, point)
    return _at_best_site(samples, oracle, _spanning_model(samples, oracle, point))


def inherited_model(
    samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel
) -> SurrogateModel | None:
    """A model with what other runs paid for, if this one has just left their path in the journal."""
    return (
        _at_best_site(samples, oracle, oracle.fit(model.iterate))
        if _adopt_journal(samples, oracle, model.iterate)
        else None
    )


def _adopt_journal(samples: NoisyProblem, oracle: SurrogateBuilder, point: Point | Iterate) -> bool:
    x, values = samples.functions.inherit(STORED_WINDOWS * MAX_WINDOW)
    # Any site may become the iterate, and a difference may have crossed a linear row.
    if inside := [k for k in range(len(x)) if samples.polyhedron.contains(x[k])]:
        before = len(oracle.sample_set.x)
        add_evaluations(samples, oracle, point, x[inside], values[inside])
        # They crowd around that run's answer, and would keep any new point further out from the fit.
        oracle.widen_window(len(oracle.sample_set.x) - before)
    return bool(inside)


def _at_best_site(samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel) -> SurrogateModel:
    better = better_site(samples, oracle, model)
    return model if better is None else _spanning_model(samples, oracle, better)


def better_site(samples: NoisyProblem, oracle: SurrogateBuilder, model: SurrogateModel) -> Point | None:
    """An earlier point that is far better than the iterate: from another run, or from before a plateau."""
    sites = oracle.sample_set
    index = (~sites.is_outlier).nonzero()[0]
    values = samples.constraint_map.values_at_points(sites.x[index], sites.values[index])
    scales = np.abs(model.jacobian).sum(axis=1) + model.noise + VALUE_SHARE * np.abs(model.value) + 1e-300
    violation = np.maximum((values[:, 1:] - model.noise[1:]) / scales[1:], 0).max(axis=1, initial=0.0)
    merit = values[:, 0] / (scales[0] + np.ptp(values[:, 0])) + violation / INITIAL_SAMPLE_STEP
    here = (sites.x[index] == model.coordinates.x).all(axis=1)
    far = np.abs(model.coordinates.to_steps(sites.x[index])).max(axis=1) > 2 * INITIAL_SAMPLE_STEP
    best = np.where(far, merit, np.inf).argmin()
    if (
        far[best]
        and merit[best] < merit[here].min(initial=np.inf) - VISIBLE_CHANGE_SIGMAS * model.noise[0] / scales[0]
    ):
        return oracle.accept(samples.make_point(sites.x[index[best]], sites.values[index[best]]))
    return None


def _spanning_model(
    samples: NoisyProblem, oracle: SurrogateBuilder, point: Point | Iterate
) -> SurrogateModel:
    def again(size: Array, S: Array) -> tuple[Array, Array]:
        return _steps(samples, oracle, point, Coordinates(point.x, size), S)

    sites, frame = oracle.sample_set, oracle.coordinates_at(point.x)
    S = frame.to_steps(sites.x)
    distance = np.linalg.norm(S, axis=1)
    useful = (USEFUL[0] < distance) & (distance < USEFUL[1])
    if (basis := samples.polyhedron.null_space_basis(frame.x_scale)) is None:
        basis = np.eye(point.x.size)
    directions = basis.T
    if useful.any():
        spanned = orth((S[useful] / distance[useful, None]).T, SPANNED)
        rest = basis - spanned @ (spanned.T @ basis)
        directions = orth(rest, MISSING).T[: basis.shape[1] - spanned.shape[1]]
    if len(directions):
        step = np.maximum(INITIAL_SAMPLE_STEP, oracle.min_step(point.x) / frame.x_scale)
        points, changes = _steps(samples, oracle, point, frame, step * directions)
        if len(directions) == point.x.size:
            calibrate_by_effect(samples, point, points, changes, again, sites.add_distinct)
        finite = np.isfinite(changes[:, 0])
        sites.add(points[finite], changes[finite] + point.outputs)
        if not finite.any():
            raise NotFinite("The functions fail on every side of x")
        if samples.noise_estimator.deviation.sigma[0] > HEAVY * np.median(np.abs(changes[finite, 0])):
            # Heavy noise forces steps as long as x itself, over which power laws are far from polynomial.
            lower, upper = samples.domain.lower, samples.domain.upper
            unlinked = ~samples.polyhedron.A.any(axis=0)
            wide = (lower > 0) & (upper > WIDE_RANGE * lower)
            oracle.use_logarithms(wide & (point.x > OFF_BOUND * lower) & unlinked)
    return oracle.fit(point)


def add_stored_evaluations(samples: NoisyProblem, oracle: SurrogateBuilder, point: Point | Iterate) -> None:
    oracle.sample_set.replace(point.x, point.outputs, 1)
    table = samples.functions.store.latest(STORED_WINDOWS * MAX_WINDOW)
    add_evaluations(samples, oracle, point, table.x[::-1], table.values[::-1])


def add_evaluations(
    samples: NoisyProblem, oracle: SurrogateBuilder, point: Point | Iterate, x: Array, values: Array
) -> None:
    """Make sites of earlier evaluations, but not of those off the linear equalities or of failed runs."""
    frame = oracle.coordinates_at(point.x)
    S, usable = frame.to_steps(x), np.asarray(np.isfinite(values).all(axis=1))
    if (basis := samples.polyhedron.null_space_basis(frame.x_scale)) is not None:
        usable &= np.abs(S - S @ basis @ basis.T).max(axis=1) < OFF_ROWS
    usable[usable] = ~_failed(samples, point, values[usable] - point.outputs)
    oracle.sample_set.add_distinct(x[usable], values[usable], frame.x_scale)


def _failed(samples: NoisyProblem, point: Point | Iterate, changes: Array) -> Mask:
    """Without a model, a number that stands for "failed" is told by its size alone."""
    usual = np.quantile(np.nan_to_num(np.abs(changes)), USUAL, axis=0) if len(changes) else 0.0
    scale = np.abs(point.outputs) + usual + NOISE_SCALE * samples.noise_estimator.deviation.sigma
    return is_sentinel(changes, scale) | np.isnan(changes[:, 0])


def _steps(
    samples: NoisyProblem, oracle: SurrogateBuilder, point: Point | Iterate, frame: Coordinates, S: Array
) -> tuple[Array, Array]:
    """The points at these steps, or at their opposites where those have more room, and the changes of F."""
    ahead, behind = (
        np.linalg.norm(frame.to_steps(oracle.feasible_points(frame, side)), axis=1) for side in (S, -S)
    )
    S = np.where((ahead < MORE_ROOM * behind)[:, None], -S, S)
    points = oracle.feasible_points(frame, S)
    changes = oracle.sample(points) - point.outputs
    steep = np.zeros(len(S), dtype=bool)
    for factor in RETRIES:
        again = oracle.feasible_points(frame, factor * S)
        if (failed := _failed(samples, point, changes) & ~steep & (again != point.x).any(axis=1)).any():
            before = np.abs(changes[failed]).max(axis=1)
            points[failed], changes[failed] = again[failed], oracle.sample(again[failed]) - point.outputs
            # A huge change that shrinks with the step is the slope of a row with large units.
            share = np.abs(changes[failed]).max(axis=1) / before
            steep[failed] = (abs(factor) ** POWERS[1] < share) & (share < abs(factor) ** POWERS[0])
    changes[_failed(samples, point, changes) & ~steep] = np.nan
    return points, changes


def update_variable_scales(samples: NoisyProblem, model: SurrogateModel) -> None:
    """Tell the sizes how much each variable does to each row."""
    fit = model.regression
    if (samples.variable_scales.initial > 1).any():
        effects = np.abs(fit.jacobian)
        effects[0] += np.abs(fit.objective_hessian.diagonal())
        samples.variable_scales.follow_effects(model.coordinates.x, effects)
