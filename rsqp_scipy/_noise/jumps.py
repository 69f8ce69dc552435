"""Whether what looks like noise on a line is made of jumps.

A function that merely turns faster than the line's spacing looks the same, as does one with kinks. But those
are continuous: as an interval is halved, the change across it comes to lie between its two tangents. Across a
jump of a mesh, of an adaptive step or of rounded output, it never does.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array

TANGENT = 1e-7  # the step of a tangent, as a share of the line
CLOSER = 1e-4  # the share of that step at which only rough noise still shows
APART = 3  # a jump misses the mean of the two tangents by so many times their gap, at two spacings in a row
VANISHED = 0.03  # a miss below this share of the level is none
HALVINGS = 9
UNEVEN = 0.12  # of the whole miss: the most by which a smooth function's half departs from an eighth


def has_jumps(sample: Callable[[Array], Array], nodes: Array, values: Array, level: float) -> bool:
    """`sample` gives one row's values at nodes of a line, on which it has shown noise of this level."""
    residuals = values - np.polyval(np.polyfit(nodes, values, 3), nodes)
    # The steepest interval may be the ramp of a sawtooth, and then the steepest the other way has a jump.
    changes = np.diff(residuals)
    for k in sorted((int(changes.argmax()), int(changes.argmin())), key=lambda k: -abs(changes[k])):
        t, y = nodes[k : k + 2], values[k : k + 2]
        rises = sample(t + TANGENT) - y
        if not abs(y[1] - y[0] - rises.mean() / TANGENT * (t[1] - t[0])) < VANISHED * level:
            break
    apart = 0
    for _ in range(HALVINGS):
        if not rises.any():  # flat up close
            return True
        # The tangents of rough noise differ by its level. So may steep ones, but not over a far shorter step.
        alike = abs(rises[0] - rises[1]) < level / APART
        if not (alike or np.abs(sample(t + CLOSER * TANGENT) - y).max() < VANISHED * level):
            return True
        slopes, width = rises / TANGENT, t[1] - t[0]
        miss = abs(y[1] - y[0] - slopes.mean() * width)
        if miss < VANISHED * level:
            return False
        if (apart := (apart + 1) * (miss > APART * abs(slopes[1] - slopes[0]) * width)) == 2:
            return True
        value, beside = sample(t.mean() + np.array((0.0, TANGENT)))
        t, y, rises = np.insert(t, 1, t.mean()), np.insert(y, 1, value), np.insert(rises, 1, beside - value)
        k = int(np.abs(np.diff(y) - (rises[1:] + rises[:-1]) * width / (4 * TANGENT)).argmax())
        t, y, rises = t[k : k + 2], y[k : k + 2], rises[k : k + 2]
    return False


def is_smooth(sample: Callable[[Array], Array], values: Array, slopes: Array) -> bool:
    """Whether a row is smooth between nodes 0 and 1, where it has these values and slopes.

    The trapezoid rule then misses an eighth as much over each half. With a kink or jump, one keeps more.
    """
    value, beside = sample(0.5 + np.array((0.0, 1e3 * TANGENT)))
    y, t = np.insert(values, 1, value), np.insert(slopes, 1, (beside - value) / (1e3 * TANGENT))
    halves, whole = np.diff(y) - (t[1:] + t[:-1]) / 4, y[2] - y[0] - slopes.mean()
    return not np.abs(halves - whole / 8).max() > UNEVEN * abs(whole)
