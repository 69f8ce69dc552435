"""Feasibility restoration: the last, short steps of a run. They follow the rows' normals, on values only."""

import numpy as np

from .._oracle.points import Iterate
from .._sqp.merit import Merit
from .._sqp.step import Step
from .optimality import Optimality

PAIRS = 4  # with x itself, nine samples: their mean has a third of the noise
STEPS, CONTRACTION = 8, 0.3  # the most steps, and the share of v that a step worth repeating leaves
NEAR = 4  # in noise levels: a noisy row this near to its limit calls for the mean
MERIT_SLACK = 1e-12  # of |f|: what φ may rise by beyond its noise, for rounding
PLAUSIBLE = 10  # f may fall by so many times its noise and what the gradient allows
FALL_SLACK = 1e-6  # and by this share of its scale


def restore(tests: Optimality, iterate: Iterate, step: Step, merit: Merit, average: bool) -> Iterate | None:
    """A feasible point beside a stationary iterate, with its derivatives, or None if there is none.

    Steps that follow a noisy gradient keep leaving curved rows, however exact those are. And a step that
    aims at one sample of a noisy row misses by that sample's noise, so with `average` it aims at a mean.
    """
    oracle, c, noise = tests.oracle, iterate.c, iterate.noise
    aim = 1e-3 * tests.ctol  # a call or two more make a row's scale immaterial
    if average and iterate.x.size and noise.c[c > -NEAR * noise.c].any():
        c = oracle.mean_constraints(iterate, PAIRS)
    elif tests.feasible(iterate, aim):
        return iterate
    last, found = iterate, iterate if tests.feasible(iterate) else None
    ceiling = merit(iterate) + 2 * merit(noise) + MERIT_SLACK * abs(iterate.f)
    for _ in range(STEPS):
        normal, before = tests.subproblems.normal(last, c, step), merit.violation(c)
        if normal is None or not normal.length > 0:
            break
        point = oracle.evaluate(np.clip(last.x + normal.d, oracle.domain.lower, oracle.domain.upper))
        # So short a step changes f as the gradient says, unless the run has failed.
        plausible = PLAUSIBLE * float(np.abs(iterate.g) @ np.abs(point.x - iterate.x)) + PLAUSIBLE * noise.f
        most = plausible + FALL_SLACK * tests.scaling.objective
        if not (merit(point) <= ceiling and iterate.f - point.f <= most):
            break
        # Only a surprise beyond a row's noise calls for another step.
        expected = c + iterate.J @ normal.d
        c = np.where(np.abs(point.c - expected) > 2 * noise.c, point.c, expected)
        last = iterate._replace(x=point.x, f=point.f, c=point.c, raw=point.raw)
        if tests.feasible(last):
            found = last
            if tests.feasible(last, aim) or merit.violation(c) > CONTRACTION * before:
                break
    return found
