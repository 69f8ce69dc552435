"""The noise that a regression estimates, checked against the noise that was measured.

For each output there are two standard deviations. The fitted σ comes from the residuals of the regression,
and so includes its lack of fit. The measured σ̂, with ν degrees of freedom, comes from replicates, from points
on a line, or from the user. b₀ and b are the fitted value and the fitted gradient in scaled steps. Each
function here returns one entry for each output.
"""

import numpy as np

from ..._arrays import EPS, Array, Mask
from ..._noise.estimate import MAX_MEASURED_DOF, RELATIVE_ROUNDING_LEVEL, NoiseEstimate
from .regression import Regression

# These were chosen by trial on the benchmarks.

# σ may exceed σ̂ by the fraction SIGMA_EXCESS_FACTOR/ν for stochastic noise, which replicates measure without
# bias. For other noise the fraction is SIGMA_EXCESS_FACTOR/√ν, since a line may have missed the jumps.
SIGMA_EXCESS_FACTOR = 1.5
# Without a measurement, σ is at most this fraction of ‖b‖₁, so that lack of fit does not count as noise.
MAX_UNMEASURED_RELATIVE_SIGMA = 1e-6
# σ agrees with σ̂ only if it is above this multiple of σ̂.
MIN_AGREEING_SIGMA_RATIO = 0.5
# It must also be below this multiple of σ̂.
MAX_AGREEING_SIGMA_RATIO = 3
# A σ̂ above this fraction of |b₀| + ‖b‖₁ never counts as agreeing. It may have been measured at a remote
# start, where the output and its noise were far larger.
MAX_AGREEING_RELATIVE_SIGMA = 0.01


def bounded_sigma(noise_estimate: NoiseEstimate, regression: Regression) -> Array:
    """The fitted σ, but no more than the measurements allow. Where the user's level is in use, it is σ̂."""
    measured = noise_estimate.deviation
    excess = SIGMA_EXCESS_FACTOR / np.where(noise_estimate.is_stochastic, measured.dof, measured.dof**0.5)
    unmeasured_bound = MAX_UNMEASURED_RELATIVE_SIGMA * np.abs(regression.jacobian).sum(axis=1)
    bound = np.where(measured.dof > 0, measured.sigma * (1 + excess), unmeasured_bound)
    rounding_error = EPS * np.abs(regression.value)
    bounded = np.minimum(regression.sigma, bound + rounding_error)
    return np.where(noise_estimate.uses_stated_level, measured.sigma, bounded)


def confirmed_sigma(noise_estimate: NoiseEstimate, regression: Regression) -> Array:
    """`bounded_sigma` where σ̂ is above the level of ordinary rounding errors, and zero elsewhere."""
    is_above_rounding = noise_estimate.deviation.sigma > RELATIVE_ROUNDING_LEVEL * fitted_magnitude(
        regression
    )
    return np.where(is_above_rounding, bounded_sigma(noise_estimate, regression), 0.0)


def fit_agrees_with_measurement(noise_estimate: NoiseEstimate, regression: Regression) -> Mask:
    """Whether σ is close to a plausible σ̂, and has more degrees of freedom than a measurement counts for."""
    measured = noise_estimate.deviation.sigma
    if regression.dof <= MAX_MEASURED_DOF:
        return np.zeros(measured.size, dtype=bool)
    fitted = regression.sigma
    is_close = (MIN_AGREEING_SIGMA_RATIO * measured < fitted) & (fitted < MAX_AGREEING_SIGMA_RATIO * measured)
    magnitude = np.abs(regression.value) + np.abs(regression.jacobian).sum(axis=1)
    return is_close & (measured < MAX_AGREEING_RELATIVE_SIGMA * magnitude)


def fitted_magnitude(regression: Regression) -> Array:
    """|b₀| + ‖b‖₁ + the spread of the sample values: the magnitude to which rounding errors are relative."""
    return np.abs(regression.value) + np.abs(regression.jacobian).sum(axis=1) + regression.spread
