"""The edge of a region in which runs fail. It acts as one more row, known only by its sign.

A plane that separates the failed points nearby from the good ones lets steps slide along it.
"""

import numpy as np

from ..._arrays import Array
from ..._linalg.projection import project

LEAST_FAILURES = 2  # one failure, even if repeated, may be a hole and no region
NEAREST = 5  # for each n + 1: the failed points that count, and as many good ones
SAFE_SIDE = 0.5  # the plane lies this share of the margin off the middle, toward the good points


def separating_hyperplane(failed: Array, good: Array) -> tuple[Array, float] | None:
    """A unit normal a and a distance b ≥ 0, with a·s ≤ b at the good steps and a·s > b at the failed ones.

    It is the plane of widest margin, or None if no plane separates them. The step 0 is good.
    """
    if len(failed) < LEAST_FAILURES:
        return None
    count = NEAREST * (failed.shape[1] + 1)
    failed, good = (S[np.argsort(np.linalg.norm(S, axis=1))[:count]] for S in (failed, good))
    while len(failed) >= LEAST_FAILURES:
        # min ‖(a, b/unit)‖² subject to a·s − b ≥ 1 where runs fail, and ≤ −1 where they do not.
        unit = 10 * np.linalg.norm(failed[-1])
        rows = np.column_stack((np.concatenate((failed, good)), np.full(len(failed) + len(good), -unit)))
        rows[len(failed) :] *= -1
        if found := project(np.zeros(rows.shape[1]), rows, np.ones(len(rows)), 0, None):
            normal, length = found[0][:-1], np.linalg.norm(found[0][:-1])
            return normal / length, max(float(found[0][-1] * unit - SAFE_SIDE) / length, 0.0)
        failed, good = failed[: len(failed) // 2], good[: len(good) // 2 + 1]  # the edge may be curved
    return None
