"""Values that the fit must leave out: those that it misses by far. A second run then tells a failure."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Indices, Mask
from .model import SurrogateModel
from .posterior import Posterior
from .regression import Regression
from .sample_set import SampleSet

NOISE_SCALE = 30  # the change that the model could account for includes so many standard deviations
GROSS = 20  # a miss of so many such changes is a cliff or an exponential, and would spoil the whole fit
SUSPECT = 3.5  # the leave-one-out t statistic from which a site is tested, by a fit without it
SUSPECTS = 3  # tested at once, as outliers hide each other
LEAST_FREEDOM = 4  # with less, a fit cannot judge a site
RETEST = 2  # new sites for each n + 1, after which one that passed may be tested again
# A fit leaves a site out if it misses it by so many deviations, plus this share of the change that the slope
# could make, which may be new curvature. The second pair is for once a run is known to have failed.
MISSES = (10.0, 0.3), (4.0, 0.01)


def surprises(model: SurrogateModel, S: Array, values: Array) -> tuple[Array, Array]:
    """By how much the model misses the values at these steps, and how much it could account for.

    That is each row's expected change, plus its distance from its limit.
    """
    fit = model.regression
    margin = np.full(fit.value.size, np.inf)
    np.minimum.at(margin, model.output_index, np.where(model.sign != 0, np.abs(model.value), np.inf))
    change = fit.predict(S) - fit.value
    expected = np.abs(change) + np.abs(S).max(axis=1)[:, None] * np.abs(fit.jacobian).sum(axis=1)
    # A row at its limit that has shown no change at all has no scale yet.
    scale = expected + margin + NOISE_SCALE * fit.sigma
    return np.abs(values - fit.value - change), np.where(scale > 1e-100, scale, np.inf)


def is_gross(model: SurrogateModel, S: Array, values: Array) -> Mask:
    miss, scale = surprises(model, S, values)
    return np.asarray((miss > GROSS * scale).any(axis=1))


def find_outliers(
    sites: SampleSet,
    window: Indices,
    values: Array,
    regress: Callable[[Mask | slice], Regression],
    wary: bool,
) -> tuple[Regression, Mask]:
    """The fit of a window without the sites that it misses by far, and where those are."""
    fit, outliers = regress(slice(None)), np.zeros(window.size, dtype=bool)
    share, n = fit.influence.max(axis=1), fit.S.shape[1]
    tested = sites.tested[window]
    due = (tested == 0) | (len(sites.x) > tested + RETEST * (n + 1))
    suspects = ((fit.dof * share > SUSPECT**2 * (1 - share)) & due).nonzero()[0]
    suspects = suspects[np.argsort(-share[suspects])][: max(min(SUSPECTS, fit.dof - LEAST_FREEDOM), 0)]
    if not suspects.size:
        return fit, outliers
    outliers[suspects] = True
    without = regress(~outliers)
    for k in suspects:
        row, s = fit.influence[k].argmax(), fit.S[k : k + 1]
        posterior = Posterior(without, np.eye(1, fit.value.size, row)[0])
        miss = values[window[k], row] - without.predict(s)[0, row]
        slope = np.abs(without.jacobian[row]).sum() * np.abs(s).max()
        deviation = (posterior.error(s)[0] ** 2 + posterior.noise_variance) ** 0.5
        outliers[k] = abs(miss) > np.dot(MISSES[wary], (deviation, slope))
    sites.mark(window[suspects], outliers[suspects])
    if outliers.any():
        fit = without if outliers[suspects].all() else regress(~outliers)
    return fit, outliers
