"""How long a measurement of the noise holds. All models measure again by this rule.

A model asks before it relies on a noise level for a certificate, and after steps that have failed.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, max_or_zero

# These values were chosen by trial on the benchmarks.

# A measurement holds up to this distance, in variable scales and the ∞-norm.
MEASUREMENT_VALIDITY_RADIUS = 0.1
# With noise, it holds only while f has changed by less than this many noise levels of the Lagrangian.
MEASUREMENT_VALIDITY_CHANGE = 20


class MeasurementSite(NamedTuple):
    """The iterate at which a measurement was made."""

    x: Array
    f: float


def still_holds(
    site: MeasurementSite | None,
    now: MeasurementSite,
    x_scale: Array,
    lagrangian_noise: float,
    radius: float = MEASUREMENT_VALIDITY_RADIUS,
) -> bool:
    """Whether there was a measurement, at `site`, and it applies at the iterate `now`.

    The points must be close, and so must their values of f, because noise often shrinks with f or with its
    excess over the minimum. With ε_L = `lagrangian_noise`, the test is |Δf| ≤ ε_L + |f|/2 and, unless ε_L is
    zero, |Δf| ≤ MEASUREMENT_VALIDITY_CHANGE·ε_L.
    """
    if site is None:
        return False
    distance = max_or_zero(np.abs(now.x - site.x) / x_scale)
    max_change = lagrangian_noise + abs(now.f) / 2
    if lagrangian_noise > 0:
        max_change = min(max_change, MEASUREMENT_VALIDITY_CHANGE * lagrangian_noise)
    return distance == 0 or (distance <= radius and abs(now.f - site.f) <= max_change)
