"""What a fit says of the noise. It can mistake its own misfit for noise, so only measurements bear it out."""

import numpy as np

from ..._arrays import EPS, Array, Mask
from ..._noise.estimator import MAX_MEASURED_DOF, ROUNDING_LEVEL, NoiseEstimator
from .regression import Regression

BELOW, ABOVE = 2, 3  # the factors within which the fit's level bears a measured one out
UNMEASURED = 1e-6  # without a measurement, the most for a level over the slope: misfit must not pass for it
PLAUSIBLE = 0.01  # a level above this share of a row's value and slope may stem from a remote start


def bounded_sigma(levels: NoiseEstimator, fit: Regression) -> Array:
    """The fit's standard deviations, but no higher than the measured ones leave possible."""
    sigma, freedom = levels.deviation
    unmeasured = UNMEASURED * np.abs(fit.jacobian).sum(axis=1)
    # Replicates measure rough noise without bias, and all that the fit adds is misfit. A line may miss jumps.
    leeway = 1.5 / np.where(levels.is_stochastic, freedom, freedom**0.5)
    most = np.where(freedom > 0, sigma * (1 + leeway), unmeasured) + EPS * np.abs(fit.value)
    return np.where(levels.uses_stated_level, sigma, np.minimum(fit.sigma, most))


def confirmed_sigma(levels: NoiseEstimator, fit: Regression) -> Array:
    """Those in force, but zero where no measurement has shown more than rounding."""
    return np.where(
        levels.deviation.sigma > ROUNDING_LEVEL * fitted_magnitude(fit), bounded_sigma(levels, fit), 0.0
    )


def fit_agrees_with_measurement(levels: NoiseEstimator, fit: Regression) -> Mask:
    """The rows in which the fit, with data to spare, agrees with the level that was measured."""
    sigma = levels.deviation.sigma
    agrees = (sigma / BELOW < fit.sigma) & (fit.sigma < ABOVE * sigma) & (fit.dof > MAX_MEASURED_DOF)
    return agrees & (sigma < PLAUSIBLE * (np.abs(fit.value) + np.abs(fit.jacobian).sum(axis=1)))


def fitted_magnitude(fit: Regression) -> Array:
    return np.abs(fit.value) + np.abs(fit.jacobian).sum(axis=1) + fit.spread
