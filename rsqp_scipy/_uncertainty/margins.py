"""The margins for the option `confidence`.

If the fitted value of a noisy inequality satisfies c_i + margin_i ≤ 0, the true c_i ≤ 0 should hold with the
probability `confidence`.

`model.noise` has the noise levels 2σ of (f, c). The noise estimate describes the outputs, the values that
the user's functions return, and entry i of (f, c) comes from the output `model.output_index[i]`. Noise is
*stochastic* if it shows at any spacing of the points.
"""

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array
from .._models.surrogate.model import SurrogateModel
from .._noise.estimate import NoiseEstimate
from .._noise.line_estimate import SIGMAS_PER_LEVEL
from .error_bars import fitted_value_deviations

# An inequality needs no margin if c_i ≤ −MARGIN_FREE_DISTANCE·(1 + quantile)·σ_i, where σ_i is the standard
# deviation of one evaluation. Chosen by trial on the benchmarks.
MARGIN_FREE_DISTANCE = 4.0

# The smallest number of degrees of freedom for Student's quantile, which is huge with fewer.
MIN_QUANTILE_DOF = 3.0

# The smallest quantile. It keeps the margins positive at confidence = 0.5, whose quantile is zero.
MIN_MARGIN_QUANTILE = 1e-3


def confidence_margins(
    model: SurrogateModel, noise_estimate: NoiseEstimate, confidence: float, is_refined: bool
) -> Array:
    """The margin of each entry of c at the model's iterate, in the user's units.

    It is a quantile times the posterior standard deviation of the fitted value. The quantile is that of
    Student's distribution, because the noise level is an estimate. Equalities, constraints without noise and
    inequalities that are far from active get no margin.

    With piecewise smooth noise, nearby sample points have nearly the same error, which averaging does not
    reduce. The standard deviation is then at least that of one evaluation. `is_refined` lifts this floor,
    because the refinement allows for correlated errors itself.
    """
    dof = np.maximum(noise_estimate.deviation.dof, MIN_QUANTILE_DOF)[model.output_index]
    quantile = stdtrit(dof, confidence)
    min_value = -MARGIN_FREE_DISTANCE * (1 + quantile) * model.noise / SIGMAS_PER_LEVEL

    # The masks are over (f, c). c lists the equalities first, and again after the inequalities.
    is_inequality = np.zeros(model.value.size, dtype=bool)
    is_inequality[1 + model.domain.n_equalities : 1 + model.domain.n_distinct] = True
    needs_margin = is_inequality & model.noisy & (model.value > min_value)
    if is_refined:
        has_floor = np.zeros_like(needs_margin)
    else:
        has_floor = needs_margin & ~noise_estimate.is_stochastic[model.output_index]

    floor = has_floor * model.noise / SIGMAS_PER_LEVEL
    deviations = np.maximum(fitted_value_deviations(model, needs_margin), floor)
    margins = np.maximum(quantile, MIN_MARGIN_QUANTILE) * deviations
    return margins[1:]
