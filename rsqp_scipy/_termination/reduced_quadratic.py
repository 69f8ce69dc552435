"""The quadratic model of the reduced Lagrangian, and the conventions for measuring it.

ℓ(u) = L(x + Z·u) − L(x) is the change of the Lagrangian along the null space of the strongly active
constraints (see `reduced_lagrangian`). Its model is diagonal in a set of reduced steps aᵢ, the *axes*:

    ℓ(Σ wᵢ·aᵢ) ≈ Σ (gᵢ·wᵢ + κᵢ·wᵢ²/2),  where gᵢ ≈ ∇ℓ(0)ᵀaᵢ and κᵢ ≈ aᵢᵀ∇²ℓ·aᵢ.

The axes are not normalized. Their lengths are the distances at which ℓ was sampled, so gᵢ and κᵢ have the
units of f. Each length is chosen so that κᵢ/2 is near a *target increase* ρ, which is well above the noise.
Every curvature is then measured with about the same relative accuracy, however ill-conditioned ∇²ℓ is.

`curvature_sampling` measures the model.

The *unrelaxable constraints* are the bounds and the linear constraints, which no sample point may violate.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask, max_or_zero
from .reduced_lagrangian import ReducedLagrangian

# These constants were chosen by trial on the benchmarks.

# The largest length ‖Z·a/x_scale‖₂ of an axis a. If ℓ is constant up to that distance, it counts as constant.
MAX_AXIS_LENGTH = 0.5
# A curvature that differs from its target 2ρ by more than this factor calls for an axis of another length.
CURVATURE_MISMATCH_FACTOR = 30
# One measurement determines each κᵢ only to within this fraction of the largest.
RELATIVE_CURVATURE_ERROR = 1e-3
# A step adds a direction to a subspace if more than this fraction of its norm is orthogonal to the subspace.
MIN_NEW_DIRECTION_FRACTION = 0.05


class Shape(IntEnum):
    """How ℓ compares with its quadratic model, from best to worst."""

    QUADRATIC = 0
    # ℓ departs from the model, as in a curved valley or at a minimum like that of t⁴. When only values are
    # sampled, clearly negative curvature counts as this shape too.
    NONQUADRATIC = 1
    # ℓ grows like the distance from the candidate, and not like its square.
    KINK = 2


class ReducedQuadratic(NamedTuple):
    """The model of ℓ. It may have fewer axes than the null space has dimensions."""

    axes: Array  # aᵢ in column i
    gradient: Array  # gᵢ
    curvature: Array  # κᵢ, in ascending order
    at_max_length: Mask  # the axes that cannot usefully be made longer
    shape: Shape = Shape.QUADRATIC
    # The estimated decrease that the gradient outside the span of the axes allows within MAX_AXIS_LENGTH.
    unmeasured_decrease: float = 0.0


def negligible_curvature(target_increase: float) -> float:
    """2ρ/30. If |κᵢ| is smaller, axis i is too short to show its curvature."""
    return 2 * target_increase / CURVATURE_MISMATCH_FACTOR


def cannot_be_doubled(lagrangian: ReducedLagrangian, axes: Array) -> Mask:
    """Whether twice each axis exceeds MAX_AXIS_LENGTH, or crosses unrelaxable constraints on both sides."""
    if max_or_zero(np.abs(axes).ravel()) == 0:
        return np.ones(axes.shape[1], dtype=bool)
    lengths = np.linalg.norm(lagrangian.scaled_steps(axes), axis=0)
    max_multiple = np.maximum(
        lagrangian.unrelaxable.max_multiple(axes.T), lagrangian.unrelaxable.max_multiple(-axes.T)
    )
    return (lengths > MAX_AXIS_LENGTH / 2) | (max_multiple < 2)
