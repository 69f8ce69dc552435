"""The bundle method as a stage: whether there is a kink to follow, and which source gives its planes."""

import numpy as np

from ..._arrays import Array
from ..._noise.failed_evaluations import may_be_sentinel
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Point
from ..._sqp.history import IterationHistory
from ..._sqp.presets import AlgorithmParameters
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import TerminationTest
from .fitted_cuts import Pieces
from .method import BundleMethod
from .sampling import Sampler, stacked
from .tangent_cuts import capacity, tangents

MOST_VARIABLES, MOST_ENTRIES = 200, 2_000_000  # of the bundle's gradients: beyond, its QP is too slow
EQUALITY_COST = 20  # in rows: all the planes of an equality are nearly active, so none can be left out
MOST_NOISY_VARIABLES = 20  # beyond, too many points are needed to tell the planes apart
LEVELS = 6  # the most times that the method starts with a new level of noise

# The test for a kink under noise.
SPANS, LINES = (0.002, 0.008, 0.032), 3  # in typical sizes, on so many lines
VISIBLE, SHARP = 5.0, 0.4  # what a parabola may miss of a bend: so many noise levels, and this share
LEAST_NOISE = 1e-9  # of the largest value


def bundle_method_is_applicable(samples: NoisyProblem) -> bool:
    n, rows = samples.start.x.size, 1 + samples.start.c.size + EQUALITY_COST * samples.domain.n_equalities
    return 0 < n <= MOST_VARIABLES and capacity(n) * rows * n <= MOST_ENTRIES


def run_bundle_method(
    last: Stop,
    x: Array,
    final: bool,
    constants: AlgorithmParameters,
    samples: NoisyProblem,
    oracle: DerivativeOracle,
    judge: TerminationTest,
    log: IterationHistory,
) -> Stop | None:
    """Go on from x, where the `last` stage ended. None if there is no reason to, or no way.

    Without noise any stall is a reason. With noise the planes are dear, so a kink must have shown. If this
    is the `final` stage, one beside x will do.
    """
    if not bundle_method_is_applicable(samples) or judge.may_be_diverging(x):
        return None
    levels = samples.noise_estimator
    if not oracle.noisy:
        if last.success or oracle.uses_wrong_derivative:
            return None
        # Kinks make a supplied derivative look noisy, so one that was replaced for that gets another try.
        supplied = [
            i
            for i, own in enumerate(samples.functions.adapters)
            if own.jac and i not in oracle.wrong_derivatives
        ]
        sampler, point = Sampler(samples, x), samples.evaluate_again(x)
        if np.isnan(point.f):
            return None
        source = tangents(sampler, supplied, oracle.trust_jac, point)
        return None if source is None else BundleMethod(judge, sampler, source, point, constants).run(log)
    seen, noise = last.criterion is Criterion.KINK, stacked(samples.noise)
    if x.size > MOST_NOISY_VARIABLES or levels.is_piecewise_smooth or not noise.any():
        return None
    if not (seen or final or last.restart_point):
        return None
    sampler, point = Sampler(samples, x), samples.evaluate_again(x)
    if np.isnan(point.f) or not (seen or _shows_kink(sampler, point, noise, nearby=final)):
        return None
    gained = False
    for _ in range(LEVELS):
        method = BundleMethod(judge, sampler, Pieces(sampler, stacked(samples.noise)), point, constants)
        stop = method.run(log)
        point, gained = method.point, gained or method.gained
        # Noise often shrinks with f, so a level from the start must not excuse the gain at the end.
        if not (stop.success and gained and levels.measure(samples.random_line(point.x), point.outputs)):
            return None if final and stop.termination is Termination.STALLED and not gained else stop
    return stop._replace(termination=Termination.STALLED)


def _shows_kink(sampler: Sampler, point: Point, noise: Array, nearby: bool) -> bool:
    """Whether a row of (f, c) bends too much up close for a parabola, on a few lines through the point.

    With `nearby` too little counts as well, as beside a kink. Steep smooth functions may pass for that.
    """
    x = point.x
    for _ in range(LINES):
        d = sampler.two_sided_step(x, SPANS[-1])
        values = sampler.values(sampler.move(x, np.outer(np.outer((1, -1), SPANS) / SPANS[-1], d)))
        if may_be_sentinel(values, stacked(point)).any():  # the edge of where runs fail is no kink
            continue
        bends = values.reshape(2, len(SPANS), -1).sum(axis=0) - 2 * stacked(point)
        noise = np.maximum(noise, LEAST_NOISE * np.abs(values).max(axis=0))
        miss = bends[:-1] - bends[1:] / 16  # a parabola bends 16 times as much over four times the span
        allowed = VISIBLE * noise + SHARP * np.abs(bends[:-1])
        if (((np.abs(miss) if nearby else miss) > allowed) & (bends[1:] > bends[:-1])).any():
            return True
    return False
