"""The typical size of each variable: the unit of its steps, probes and tolerances."""

import numpy as np

from .._arrays import Array, Mask

LEEWAY = 100  # how far a size may lie above what x itself suggests
ZERO_START = 1e-100  # a start no larger than this counts as zero
ENLARGED = 3  # a size of more than this many times its start counts as enlarged
FAINT, LEADING = 0.2, 0.6  # a variable's effect on a row, as a share of the largest


class VariableScales:
    """A start that is not zero shows a variable's unit. Failing that, narrow bounds do, or else it is 1."""

    def __init__(self, x0: Array, lower: Array, upper: Array) -> None:
        self._x0, self.bound_width = x0, upper - lower
        self.default = np.minimum(self.bound_width, 1.0)
        magnitude = np.abs(x0)
        self.is_guessed = magnitude <= ZERO_START
        self._origin: Array | float = 0.0
        self._set(np.where(self.is_guessed, self.default, magnitude))

    def _set(self, start: Array, least: Array | None = None) -> None:
        self.initial = np.minimum(start, self.bound_width)
        self._least = np.minimum(self.initial, 1.0 if least is None else least)
        self._cached: tuple[Array | None, Array] = None, start

    def at(self, x: Array) -> Array:
        """The sizes near x. A large start is forgotten, as it may only have been a poor guess."""
        if self._cached[0] is not x:
            distance = np.minimum(np.abs(x - self._origin), np.abs(x))
            self._cached = x, np.minimum(np.maximum(distance, self._least), self.bound_width)
        return self._cached[1]

    def wide_at(self, x: Array) -> Array:
        """The sizes near x, with a large start half remembered."""
        size = self.at(x)
        return np.maximum(size, np.minimum(self.initial, LEEWAY * size))

    def enlarge_by_influence(self, values: Array, slopes: Array) -> float:
        """Enlarge the variables that started small only to be off zero. Return the largest factor.

        Such a variable has no weight in any row: its size changes the row far less than the row's largest
        term or its value.
        """
        terms = np.maximum(np.abs(values), (slopes * self.initial).max(axis=1))
        influence = (slopes / np.where(terms > 0, terms, 1.0)[:, None]).max(axis=0)
        start = np.maximum(self.initial, np.minimum(1 / influence, self.default))
        growth = float((start / self.initial).max())
        self._set(start)
        return growth

    @property
    def may_be_too_small(self) -> bool:
        return bool((self.initial < self.default).any())

    @property
    def is_enlarged(self) -> Mask:
        return ~self.is_guessed & (self.initial > ENLARGED * np.abs(self._x0))

    def save(self) -> tuple[Array | float, Array, Array]:
        return self._origin, self.initial, self._least

    def restore(self, saved: tuple[Array | float, Array, Array]) -> None:
        self._origin = saved[0]
        self._set(*saved[1:])

    def shrink(self, which: Mask, size: Array, from_start: bool = True) -> None:
        """The functions change over far less than these variables' sizes, which then count from x0."""
        self._origin = np.where(which & from_start, self._x0, self._origin)
        self._set(np.where(which, size, self.initial))

    def follow_effects(self, x: Array, effects: Array) -> None:
        """Under noise, the size of a variable that passes by zero must not fall with it and hide it.

        So a size falls only by half at a time, while its effect leads in some row, and grows back if it is
        faint in all. `effects` has the change of each row of F over each size.
        """
        shares = (effects / (effects.max(axis=1, keepdims=True) + 1e-300)).max(axis=0)
        size = self.at(x) * np.where(shares > LEADING, 0.5, np.where(shares <= FAINT, 2.0, 1.0))
        self._set(self.initial, np.maximum(size, np.minimum(self._least, 1.0)))

    def widen(self, x: Array, size: Array) -> None:
        """The noise hides what happens over less than this size."""
        if (wider := size > self.wide_at(x)).any():
            self._set(np.where(wider, size, self.initial), np.where(wider, size, self._least))
