"""Experiments that correct the first guess of the typical sizes. Each moves doubtful variables in turn."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._noise.estimator import ROUNDING_LEVEL
from .._noise.line_estimate import DEFAULT_SPAN
from .._problem.points import Iterate, Point
from .noisy_problem import NoisyProblem

OFFSET = 30  # a larger start may be an offset, and not a size

# Without noise.
SHRINK_ROUNDS = 4  # at most, each with a call for every suspect variable
LEAST_SIZE = 1e-15  # for a size that was guessed
WORTH_SHRINKING = 3  # a size within this factor of its least is left alone
NONLINEAR = 0.5  # a row is far from linear if its quadratic term exceeds this share of its change and slope
EXCESS, GUESSED_EXCESS = 0.01, 1e3  # and this many times its value: the second at first, for a guessed size
LEAST_LENGTH = 1e-3  # in steps: the least size that one round may give
ABOVE_ROUNDING = 1e-7  # the share of a row's largest term from which a quadratic term counts
SIZE_SHARE = 0.1  # a size over the length at which the quadratic term rivals the largest term

# With noise.
INITIAL_SAMPLE_STEP = 0.1  # in typical sizes
VISIBLE_CHANGE_SIGMAS = 5.0  # the change, in standard deviations, that shows a variable's effect
# An effect is beyond doubt from this share of a row's largest change, and so many times VISIBLE.
LEADING, FAINT = 0.02, 10
RESIZE = 20.0  # the factor by which a doubtful size is tried again
# The powers of RESIZE in turn, while a variable shows no effect: it may be zero but for rounding.
GROWTH = 1, 1, 2, 4, 8, 16, 64
SATURATED = 0.25  # a size is too large if the shorter step still makes this share of the change
BESIDE = 1e-8  # in typical sizes: points this near differ by their noise alone


def shrink_by_curvature(samples: NoisyProblem, first: Iterate) -> bool:
    """Shrink the sizes over which a function is far from linear, and return whether there were any.

    Two kinds are suspect: a guess for a start at zero, and a large start, which may be an offset, as a date
    is.
    """
    functions, sizes, x = samples.functions, samples.variable_scales, first.x
    suspect, shrunk = sizes.is_guessed | (sizes.initial > OFFSET), False
    least = np.where(sizes.is_guessed, LEAST_SIZE, 1.0)
    # Noise too may outweigh a value that happens to be near zero, but not a thousandfold.
    excess = np.where(sizes.is_guessed, GUESSED_EXCESS, EXCESS)
    inward = np.where(functions.upper - x >= x - functions.lower, 1.0, -1.0)
    for _ in range(SHRINK_ROUNDS):
        columns = (suspect & (sizes.initial > WORTH_SHRINKING * least)).nonzero()[0]
        if not columns.size:
            break
        step = (DEFAULT_SPAN * sizes.initial * inward)[columns]
        points = samples.project_samples(x, x + step[:, None] * np.eye(x.size)[columns])
        change = functions.values(points, functions.all_adapters) - first.outputs
        linear, value = (points - x) @ first.output_jacobian.T, np.abs(first.outputs)
        quadratic = np.abs(change - linear)
        curved = quadratic > NONLINEAR * np.maximum(np.abs(change), np.abs(linear))
        curved &= (quadratic > excess[columns, None] * value) & (value > 0)
        # The length, in steps, over which the quadratic term catches up with the slope or with the value.
        lengths = np.where(curved, np.maximum(np.abs(linear) / quadratic, np.sqrt(value / quadratic)), 0)
        length = np.where(lengths.any(axis=1), np.clip(lengths.max(axis=1), LEAST_LENGTH, 1), 0.0)
        length[~np.isfinite(change).all(axis=1)] = 1
        size = np.zeros(x.size)
        size[columns] = length * np.abs(step)
        suspect, excess[:] = size > 0, EXCESS
        sizes.shrink(suspect, np.maximum(size, least))
        shrunk |= bool(suspect.any())
    return shrunk


def undo_enlargement(samples: NoisyProblem, first: Iterate) -> bool:
    """Take back the sizes that grew for want of slope, where there is curvature. Return whether any were.

    At a solution no variable has a slope. `first` has the derivatives from before the sizes grew.
    """
    functions, sizes, x = samples.functions, samples.variable_scales, first.x
    if not (columns := sizes.is_enlarged.nonzero()[0]).size:
        return False
    step = DEFAULT_SPAN * np.abs(x) * np.where(functions.upper - x >= x - functions.lower, 1.0, -1.0)
    moves = samples.project_samples(x, x + np.diag(step)[columns]) - x
    quadratic = np.abs(
        functions.values(x + moves, functions.all_adapters) - first.outputs - moves @ first.output_jacobian.T
    )
    terms = np.maximum(np.abs(first.outputs), np.abs(first.output_jacobian * first.x_scale).max(axis=1))
    # The length, in steps, over which the quadratic term, if above rounding, rivals the largest.
    lengths = np.where(quadratic > ABOVE_ROUNDING * terms, np.sqrt(terms / quadratic), np.inf).min(axis=1)
    size = np.full(x.size, np.inf)
    size[columns] = np.maximum(SIZE_SHARE * lengths * DEFAULT_SPAN, 1.0) * np.abs(x[columns])
    sizes.shrink(curved := size < sizes.initial / 2, size, from_start=False)
    return bool(curved.any())


def calibrate_by_effect(
    samples: NoisyProblem,
    point: Point | Iterate,
    points: Array,
    changes: Array,
    step: Callable[[Array, Array], tuple[Array, Array]],
    keep: Callable[[Array, Array, Array], None],
) -> None:
    """Correct the sizes that the first step along each variable shows to be far off, and redo those steps.

    A small start may only be meant to be off zero. A large one may be an offset, as a wavelength is.
    `step` takes sizes and steps, and returns the points and the changes of F. `keep` gets the spare ones.
    """
    sizes, x, raw, identity = samples.variable_scales, point.x, point.outputs, np.eye(point.x.size)
    visible = VISIBLE_CHANGE_SIGMAS * samples.noise_estimator.deviation.sigma + ROUNDING_LEVEL * np.abs(raw)
    large = (sizes.at(x) > OFFSET) & (sizes.bound_width > sizes.at(x))
    confirmed = np.zeros(x.size, dtype=bool)
    for power in GROWTH:
        size = sizes.at(x)
        leading = np.maximum(visible, LEADING * np.nan_to_num(np.abs(changes)).max(axis=0))
        small = (np.abs(changes) <= np.maximum(leading, FAINT * visible)).all(axis=1)
        small &= (2 * size < sizes.default) & ~confirmed
        if not (columns := (small | large).nonzero()[0]).size:
            break
        trial = np.where(small, np.minimum(RESIZE**power * size, sizes.default), size / RESIZE)
        again, change = step(trial, INITIAL_SAMPLE_STEP * identity[columns])
        # The first level is rough, so a faint change may be noise. A real one grows with the step.
        before = np.abs(changes[columns])
        grown = (before > visible) & ~(SATURATED * np.abs(change) < before)
        confirmed[columns] |= small[columns] & grown.any(axis=1)
        small &= ~confirmed
        # Over a size that is right, a far shorter step makes a far smaller change.
        least = np.maximum(SATURATED * before, leading)
        if power == GROWTH[0] and (np.abs(change) > least)[large[columns]].any():
            # Rule out scatter before a size is cut: a count may have passed for rounded output.
            S = BESIDE * identity[[0, -1, 0, -1]] * [[1], [0.8], [0.6], [0.4]]
            beside = step(size, S)[1]
            visible = np.fmax(visible, VISIBLE_CHANGE_SIGMAS * np.abs(beside).max(axis=0))
        large[columns] &= (np.abs(change) > np.maximum(least, visible)).any(axis=1)
        changed = (small | large)[columns]
        spare = ~changed & ~confirmed[columns]  # a step that confirms a size may lie far out
        keep(again[spare], change[spare] + raw, size)
        points[columns[changed]], changes[columns[changed]] = again[changed], change[changed]
        sizes.widen(x, np.where(small, trial, 0.0))
        sizes.shrink(large, trial)
    if sizes.may_be_too_small:
        slopes = np.nan_to_num(np.maximum(np.abs(changes), visible) / np.abs(points - x).sum(axis=1)[:, None])
        sizes.enlarge_by_influence(raw, slopes.T)
