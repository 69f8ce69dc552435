"""Steps along which a quadratic increases by a given amount: the semi-axes of the ellipsoid dᵀHd/2 = Δ.

Samples at their ends measure every curvature with the same relative accuracy, however ill-conditioned H is.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array


class SemiAxes(NamedTuple):
    """The semi-axis k is lengths[k]·directions[:, k], which equals M·coordinates[:, k]·lengths[k]."""

    directions: Array  # orthonormal columns
    lengths: Array
    coordinates: Array  # of each direction, in the columns of M


def length_for_increase(increase: Array | float, curvature: Array) -> Array:
    """√(2Δ/|κ|), the length over which each curvature κ changes a function by Δ = `increase`."""
    return np.sqrt(2 * increase / (np.abs(curvature) + TINY))


def semi_axes(inverse_factor: Array, increase: Array | float) -> SemiAxes:
    """The semi-axes for H⁻¹ = M·Mᵀ, in the span of the columns of M = `inverse_factor`.

    With the singular value decomposition M = U·Σ·Vᵀ, the curvature along column k of U is 1/Σₖ².
    """
    U, singular_values, Vt = np.linalg.svd(inverse_factor, full_matrices=False)
    singular_values = np.maximum(singular_values, TINY)
    lengths = length_for_increase(increase, singular_values**-2)
    return SemiAxes(directions=U, lengths=lengths, coordinates=Vt.T / singular_values)
