"""The typical size of each variable: the unit of its steps, probes and tolerances."""

from __future__ import annotations

import numpy as np

from .._arrays import Array


class Sizes:
    """A start that is not zero shows a variable's unit. Failing that, narrow bounds do, or else it is 1."""

    def __init__(self, x0: Array, lower: Array, upper: Array) -> None:
        self._width = upper - lower
        self._default = np.minimum(self._width, 1.0)
        magnitude = np.abs(x0)
        self._set(np.where(magnitude > 1e-100, magnitude, self._default))

    def _set(self, start: Array) -> None:
        self.start = np.minimum(start, self._width)
        self._least = np.minimum(self.start, 1.0)

    def at(self, x: Array) -> Array:
        """The sizes near x. A large start is forgotten, as it may only have been a poor guess."""
        return np.minimum(np.maximum(np.abs(x), self._least), self._width)

    def widest(self, x: Array) -> Array:
        """The sizes near x, with a large start remembered."""
        return np.maximum(self.at(x), self.start)

    def refine(self, values: Array, slopes: Array) -> float:
        """Enlarge the sizes of variables that started small only to be off zero. Return the largest factor.

        Such a variable has no weight in any row: its size changes the row far less than the row's largest
        term or its value.
        """
        if not (self.start < self._default).any():
            return 1.0
        terms = np.maximum(np.abs(values), (slopes * self.start).max(axis=1))
        influence = (slopes / np.where(terms > 0, terms, 1.0)[:, None]).max(axis=0)
        start = np.maximum(self.start, np.minimum(1.0 / influence, self._default))
        growth = float((start / self.start).max())
        self._set(start)
        return growth
