"""The noise levels of the fit. A fit alone can mistake its own misfit for noise, so they are measured too."""

import numpy as np

from ..._arrays import EPS, Array, Mask
from ..levels import FAR_TOO_SMALL, Levels
from ..noise import BOUND
from ..probes import Roughness
from .regression import Level, Regression

STATED_FREEDOM = 50.0  # the weight of a stated level: the fit hardly moves it
MOST_FREEDOM = 8.0  # and the most weight of measured ones, as the level may change along the path
FIRST_FREEDOM = 2  # the weight of the level that the first difference showed
BELOW, ABOVE = 2, 3  # the factors within which the fit's level bears a measured one out
AGREE = 6.0  # two estimates from a few samples each seldom differ by this factor
UNMEASURED = 1e-6  # without a measurement, the most for a level over the slope: misfit must not pass for it
PLAUSIBLE = 0.01  # a level above this share of a row's value and slope may stem from a remote start
ROUNDING = 300 * EPS  # of a row's magnitude


class FittedNoise:
    """Standard deviations for each row of F."""

    def __init__(self, levels: Levels, first: Roughness | None = None) -> None:
        known, self._stated = levels.values * levels.noisy, np.nan_to_num(levels.stated) / BOUND
        self._as_stated = (self._stated > 0) & (known <= levels.stated)
        freedom = np.where(self._as_stated, STATED_FREEDOM, MOST_FREEDOM / 2)
        self.level = Level(known / BOUND, freedom * (known > 0))
        self.rough = levels.noisy & levels.rough  # the rows whose noise shows at any spacing
        self.rounded = first is not None and first.rounded
        if first is not None:
            self.update(first.sigma, FIRST_FREEDOM, first.sigma > 0)
            self.rough = (first.sigma > 0) & (not first.rounded)

    def in_force(self, fit: Regression) -> Array:
        """The fit's levels, but no higher than the measured ones leave possible."""
        sigma, freedom = self.level
        unmeasured = UNMEASURED * np.abs(fit.jacobian).sum(axis=1)
        most = np.where(freedom > 0, sigma * (1 + 2 / freedom**0.5), unmeasured) + EPS * np.abs(fit.value)
        return np.where(self._as_stated, self._stated, np.minimum(fit.sigma, most))

    def evident(self, fit: Regression) -> Array:
        """The levels in force, but zero where no measurement has shown more than rounding."""
        return np.where(self.level.sigma > ROUNDING * magnitude(fit), self.in_force(fit), 0.0)

    def borne_out(self, fit: Regression) -> Mask:
        """The rows in which the fit, with data to spare, agrees with the level that was measured."""
        sigma = self.level.sigma
        agrees = (sigma / BELOW < fit.sigma) & (fit.sigma < ABOVE * sigma) & (fit.freedom > MOST_FREEDOM)
        return agrees & (sigma < PLAUSIBLE * (np.abs(fit.value) + np.abs(fit.jacobian).sum(axis=1)))

    def update(self, found: Array, freedom: float, rows: Mask) -> None:
        """Pool a measurement with earlier ones that agree. A stated level stands unless refuted."""
        sigma, weight = self.level
        self._as_stated = self._as_stated & ~(rows & (found > FAR_TOO_SMALL * self._stated))
        rows = rows & ~self._as_stated
        kept = np.minimum(weight, freedom / 2) * ((found < AGREE * sigma) & (sigma < AGREE * found))
        pooled = np.sqrt((kept * sigma**2 + freedom * found**2) / (kept + freedom))
        most = np.minimum(kept + freedom, max(MOST_FREEDOM, freedom))
        self.level = Level(np.where(rows, pooled, sigma), np.where(rows, most, weight))


def magnitude(fit: Regression) -> Array:
    return np.abs(fit.value) + np.abs(fit.jacobian).sum(axis=1) + fit.spread
