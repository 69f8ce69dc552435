"""What a fit says of the noise. It can mistake its own misfit for noise, so only measurements bear it out."""

import numpy as np

from .._arrays import EPS, Array, Mask
from .._samples.levels import MOST_FREEDOM, NEGLIGIBLE, Levels
from .regression import Regression

BELOW, ABOVE = 2, 3  # the factors within which the fit's level bears a measured one out
UNMEASURED = 1e-6  # without a measurement, the most for a level over the slope: misfit must not pass for it
PLAUSIBLE = 0.01  # a level above this share of a row's value and slope may stem from a remote start


def in_force(levels: Levels, fit: Regression) -> Array:
    """The fit's standard deviations, but no higher than the measured ones leave possible."""
    sigma, freedom = levels.level
    unmeasured = UNMEASURED * np.abs(fit.jacobian).sum(axis=1)
    # Replicates measure rough noise without bias, and all that the fit adds is misfit. A line may miss jumps.
    leeway = 1.5 / np.where(levels.rough, freedom, freedom**0.5)
    most = np.where(freedom > 0, sigma * (1 + leeway), unmeasured) + EPS * np.abs(fit.value)
    return np.where(levels.as_stated, sigma, np.minimum(fit.sigma, most))


def evident(levels: Levels, fit: Regression) -> Array:
    """Those in force, but zero where no measurement has shown more than rounding."""
    return np.where(levels.level.sigma > NEGLIGIBLE * magnitude(fit), in_force(levels, fit), 0.0)


def borne_out(levels: Levels, fit: Regression) -> Mask:
    """The rows in which the fit, with data to spare, agrees with the level that was measured."""
    sigma = levels.level.sigma
    agrees = (sigma / BELOW < fit.sigma) & (fit.sigma < ABOVE * sigma) & (fit.freedom > MOST_FREEDOM)
    return agrees & (sigma < PLAUSIBLE * (np.abs(fit.value) + np.abs(fit.jacobian).sum(axis=1)))


def magnitude(fit: Regression) -> Array:
    return np.abs(fit.value) + np.abs(fit.jacobian).sum(axis=1) + fit.spread
