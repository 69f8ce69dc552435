"""A logarithmic scale for rows that blow up beyond their limit, as delays, stresses and probabilities do.

Such a row is a positive quantity q with a limit s, and log(q/s) is far nearer to a polynomial. The largest
margin seen stands in for s. As with Box and Cox's transformations, the likelihood decides where it is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Indices, Mask
from .regression import Regression

HEADROOM = 1.2  # s over the largest margin: a row that saturates there must keep a finite logarithm
WORTH_TRYING = 2  # a violation of so many margins: over a narrower range the logarithm changes little
BLOW_UP = 20.0  # a violation of so many s speaks for the logarithm, while there are too few data to tell
EVIDENCE = 4.0  # the gain in −2·log(likelihood) that the logarithm must show
AT_LIMIT = 1e-6  # within this share of the margin from the limit, the factor is its limiting value of 1


class Transform(NamedTuple):
    """v → limit + factor·scale·log(1 + (v − limit)/scale). The limit and the iterate's value stay put."""

    rows: Indices  # of F
    limit: Array
    scale: Array  # negative for a lower limit
    factor: Array

    def __call__(self, values: Array) -> Array:
        if not self.rows.size:
            return values
        values = values.copy()
        values[..., self.rows] = self.limit + self.factor * self.scale * np.log(self._ratio(values))
        return values

    def log_slopes(self, values: Array) -> Array:
        return np.log(self.factor / self._ratio(values))

    def _ratio(self, values: Array) -> Array:
        return np.maximum(1 + (values[..., self.rows] - self.limit) / self.scale, 1 - 1 / HEADROOM)


class Transforms:
    """Chooses the rows. Only those with one limit and no supplied derivative qualify."""

    def __init__(self, index: Indices, limit: Array, sign: Array, supplied: Mask) -> None:
        """Each row of (f, c) is sign·(F[index] − limit). An index beyond F is that of a linear row."""
        single = np.append(np.bincount(index, minlength=supplied.size)[: supplied.size] == 1, False)
        single[:-1] &= ~supplied
        places = (single[np.minimum(index, supplied.size)] & (index > 0)).nonzero()[0]
        self._rows, self._limit, self._sign = index[places], limit[places], sign[places]
        self._chosen = np.zeros(places.size, dtype=bool)

    def at(self, centre: Array, seen: Array, which: Mask | None = None) -> Transform:
        """For a fit around the values `centre`. `seen` has the values of all sites."""
        which = self._chosen if which is None else which
        rows, limit, sign = self._rows[which], self._limit[which], self._sign[which]
        if not rows.size:
            return Transform(rows, limit, limit, limit)
        margin = (sign * (limit - seen[:, rows])).max(axis=0, initial=1e-100)
        plain = Transform(rows, limit, HEADROOM * sign * margin, np.ones(rows.size))
        excess, logarithm = centre[rows] - limit, plain(centre)[rows] - limit
        return plain._replace(factor=np.where(np.abs(excess) > AT_LIMIT * margin, excess / logarithm, 1.0))

    def choose(
        self, centre: Array, seen: Array, values: Array, regress: Callable[[Array, Indices], Regression]
    ) -> None:
        """Compare the fits of `values` with and without the logarithm, for the rows where they differ."""
        margin = (self._sign * (self._limit - seen[:, self._rows])).max(axis=0, initial=0.0)
        violation = (self._sign * (values[:, self._rows] - self._limit)).max(axis=0)
        if not (tried := self._chosen | ((violation > WORTH_TRYING * margin) & (margin > 0))).any():
            return
        transform = self.at(centre, seen, tried)
        rows = transform.rows
        fit = regress(np.column_stack((values[:, rows], transform(values)[:, rows])), np.tile(rows, 2))
        plain, logarithmic = fit.deviance.reshape(2, -1)
        gain = plain - logarithmic + 2 * fit.dof * transform.log_slopes(values).mean(axis=0)
        blown_up = (violation > BLOW_UP * margin)[tried]
        self._chosen[tried] = np.where(blown_up, gain > -EVIDENCE, gain > EVIDENCE * ~self._chosen[tried])
