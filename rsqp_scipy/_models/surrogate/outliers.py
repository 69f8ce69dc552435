"""Tests for values that the regression must leave out, because it misses them by far.

`is_gross_miss` compares new values with the previous model. `regress_without_outliers` is a leave-out test
within one regression. Neither can tell a failed evaluation from a real feature of the function.
`SurrogateBuilder` decides that later, by a *replicate*, which is an evaluation at almost the same point.

The outputs are the values that the user's functions return. The regression models each as
y(s) = b₀ + bᵀs + z(s), plus noise with the standard deviation σ. Here s = (x − iterate)/x_scale is the scaled
step, and z is a Gaussian process with terms of degree 2 to 4 (see `regression`). Some constraint outputs are
fitted after a logarithmic transformation (see `transform`), and y and σ are then in the transformed units.
The *window* is the part of the sample set that one regression uses.
"""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Indices, Mask
from .model import SurrogateModel
from .posterior import Posterior
from .regression import Regression
from .sample_set import SampleSet

# A plausible error up to this gives no scale for the output, and is replaced by inf.
MIN_PLAUSIBLE_ERROR = 1e-100

# The others were chosen by trial on the benchmarks.

# The multiple of σ in the plausible error of a prediction. See `prediction_errors`.
PLAUSIBLE_ERROR_SIGMAS = 30
# An error of over this many plausible errors is gross. It comes from a discontinuity or from exponential
# growth, and would spoil the regression at all other points.
GROSS_MISS_FACTOR = 20
# A sample point whose leave-one-out t statistic exceeds this is a suspect, and gets the leave-out test.
SUSPECT_T_STATISTIC = 3.5
# Up to this many suspects are left out together, as one outlier can mask another.
MAX_SUSPECTS = 3
# The regression without the suspects must keep this many degrees of freedom.
MIN_DOF_FOR_OUTLIER_TEST = 4
# A point that passed the test is not tested again until the sample set has grown by this many times n + 1.
RETEST_POINTS_PER_DIMENSION = 2
# A suspect is tested in the output in which its influence is largest. It is an outlier if the regression
# without all the suspects misses it by more than
#     factors[0]·(standard deviation of the prediction error) + factors[1]·‖b‖₁·‖s‖∞.
# The second term allows for curvature that the other points do not show.
OUTLIER_THRESHOLD_FACTORS = (10.0, 0.3)
# The same, once some evaluation is known to have returned a plausible but wrong value.
STRICT_OUTLIER_THRESHOLD_FACTORS = (4.0, 0.01)


def prediction_errors(model: SurrogateModel, S: Array, values: Array) -> tuple[Array, Array]:
    """The errors |value − y(s)| of the regression y at the rows s of S, and the errors that are plausible.

    All have the shape (steps, outputs). The plausible error is

        |y(s) − b₀| + ‖b‖₁·‖s‖∞ + distance + PLAUSIBLE_ERROR_SIGMAS·σ,

    or inf if that sum vanishes. Entry i of (f, c) is signᵢ·(y − limitᵢ) for the output `output_index[i]`,
    where the limit is the user's lb or ub, and 0 for the objective. The sign 0 marks a linear constraint,
    which has no output. `model.value` has these entries at s = 0, and the distance is the smallest |entry| of
    the output. So it is |f| for the objective, and inf for an output without a finite limit. `values` must
    have been transformed like those of the regression.
    """
    regression = model.regression
    distance = np.full(regression.value.size, np.inf)
    np.minimum.at(distance, model.output_index, np.where(model.sign != 0, np.abs(model.value), np.inf))
    predicted_change = regression.predict(S) - regression.value
    max_linear_change = np.abs(S).max(axis=1)[:, None] * np.abs(regression.jacobian).sum(axis=1)
    plausible = (
        np.abs(predicted_change) + max_linear_change + distance + PLAUSIBLE_ERROR_SIGMAS * regression.sigma
    )
    errors = np.abs(values - regression.value - predicted_change)
    # An output that is at its limit and has been constant has no scale yet, so any error is plausible.
    return errors, np.where(plausible > MIN_PLAUSIBLE_ERROR, plausible, np.inf)


def is_gross_miss(model: SurrogateModel, S: Array, values: Array) -> Mask:
    """For each row of S, whether the model's error in some output is far beyond the plausible one."""
    errors, plausible = prediction_errors(model, S, values)
    return np.asarray((errors > GROSS_MISS_FACTOR * plausible).any(axis=1))


def regress_without_outliers(
    sample_set: SampleSet,
    window: Indices,
    values: Array,
    regress: Callable[[Mask | slice], Regression],
    strict: bool,
) -> tuple[Regression, Mask]:
    """The regression on the sample points in `window` without the outliers, and their mask over `window`.

    `values` has the transformed outputs of the whole sample set. `regress(kept)` fits the points
    window[kept]. `strict` selects the lower threshold. The outcome of each test is recorded in `sample_set`,
    with the size of the set at that time. An outlier stays out of later windows, unless a replicate confirms
    it.
    """
    full = regress(slice(None))
    is_outlier = np.zeros(window.size, dtype=bool)
    suspects = _find_suspects(full, sample_set, window)
    if not suspects.size:
        return full, is_outlier

    is_suspect = np.zeros(window.size, dtype=bool)
    is_suspect[suspects] = True
    without_suspects = regress(~is_suspect)
    for k in suspects:
        output = int(full.influence[k].argmax())
        is_outlier[k] = _is_outlier(
            without_suspects, full.S[k : k + 1], output, values[window[k], output], strict
        )
    sample_set.record_outlier_test(window[suspects], is_outlier[suspects])

    if not is_outlier.any():
        return full, is_outlier
    if is_outlier[suspects].all():
        return without_suspects, is_outlier
    return regress(~is_outlier), is_outlier


def _find_suspects(regression: Regression, sample_set: SampleSet, window: Indices) -> Indices:
    """The positions in `window` of the points to test, in order of decreasing influence.

    `regression.influence`, with shape (points, outputs), is the fraction by which the generalized residual
    sum of squares falls if the point is left out. The influence h of a point is its largest over the outputs.
    Its leave-one-out t statistic is about √(dof·h/(1 − h)), where dof is the number of points less the number
    of affine coefficients.
    """
    n = regression.S.shape[1]
    influence = regression.influence.max(axis=1)
    has_large_residual = regression.dof * influence > SUSPECT_T_STATISTIC**2 * (1 - influence)
    size_at_last_test = sample_set.size_at_last_test[window]
    is_untested = size_at_last_test == 0
    is_due_again = len(sample_set.x) > size_at_last_test + RETEST_POINTS_PER_DIMENSION * (n + 1)
    suspects = (has_large_residual & (is_untested | is_due_again)).nonzero()[0]
    max_count = max(min(MAX_SUSPECTS, regression.dof - MIN_DOF_FOR_OUTLIER_TEST), 0)
    return suspects[np.argsort(-influence[suspects])][:max_count]


def _is_outlier(regression: Regression, s: Array, output: int, value: float, strict: bool) -> bool:
    """Whether a regression on other points misses this value of one output by far. s has shape (1, n).

    The prediction error has the variance var(y(s)) + σ², with the posterior variance of the Gaussian process.
    `Posterior` describes a weighted sum of the outputs, so a unit vector selects this one.
    """
    posterior = Posterior(regression, np.eye(1, regression.value.size, output)[0])
    error = value - regression.predict(s)[0, output]
    deviation = (posterior.standard_deviation(s)[0] ** 2 + posterior.noise_variance) ** 0.5
    max_linear_change = np.abs(regression.jacobian[output]).sum() * np.abs(s).max()
    factors = STRICT_OUTLIER_THRESHOLD_FACTORS if strict else OUTLIER_THRESHOLD_FACTORS
    return bool(abs(error) > np.dot(factors, (deviation, max_linear_change)))
