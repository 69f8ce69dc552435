"""The last, short steps of a run. They follow the rows' normals and need values only."""

from __future__ import annotations

import numpy as np

from .._oracle.points import Iterate
from .direction import Subproblems
from .line_search import Merit
from .optimality import Optimality
from .step import Step

PAIRS = 4


def settle(
    subproblems: Subproblems,
    optimality: Optimality,
    iterate: Iterate,
    step: Step,
    merit: Merit,
    average: bool,
) -> Iterate | None:
    """A feasible point beside a stationary iterate, with its derivatives, or None if there is none.

    Steps that follow a noisy gradient keep leaving curved rows, however exact those are. And a step that
    aims at one sample of a noisy row misses by that sample's noise, so with `average` it aims at a mean.
    """
    oracle, c = optimality.oracle, iterate.c
    aim = 1e-3 * optimality.ctol  # a call or two more make a row's scale immaterial
    if average and iterate.x.size and oracle.noise_c[c > -4 * oracle.noise_c].any():
        c = oracle.mean_constraints(iterate, PAIRS)
    elif optimality.feasible(iterate, aim):
        return iterate
    last, found = iterate, iterate if optimality.feasible(iterate) else None
    ceiling = merit(iterate) + 2 * merit.noise(oracle) + 1e-12 * abs(iterate.f)
    for _ in range(8):
        normal, before = subproblems.normal(last, c, step), merit.scaling.violation(c)
        if normal is None or not normal.length > 0:
            break
        point = oracle.evaluate(np.clip(last.x + normal.d, oracle.lower, oracle.upper))
        if not merit(point) <= ceiling:
            break
        # Only a surprise beyond a row's noise calls for another step.
        expected = c + iterate.J @ normal.d
        c = np.where(np.abs(point.c - expected) > 2 * oracle.noise_c, point.c, expected)
        last = iterate._replace(**point._asdict())
        if optimality.feasible(last):
            found = last
            if optimality.feasible(last, aim) or merit.scaling.violation(c) > 0.3 * before:
                break
    return found
