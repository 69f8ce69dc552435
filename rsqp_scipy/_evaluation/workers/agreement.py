"""Whether the workers compute the caller's functions.

A worker imports modules afresh, so a setting made after the import, or a sample drawn during it, differs
there. The solver would take the gap between the two functions for noise, and report success too early. A
module can keep its state where no search finds it, as in compiled code, so we compare values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..._arrays import Array
from ..adapters import Adapter

# Noise, rounding and warm starts leave a gap too, but one that changes from point to point. The gap between
# two functions stays. Gaussian noise passes for steady at about one point in ten, and a coin flip at one in
# four, which makes a false alarm rarer than one in a million. Only a true alarm pays for all the points.
POINTS = 11
STEADY = 0.25  # the relative change up to which a gap counts as the same
SPACING = 3e-3  # of the way to a distant point: enough to change the rounding, and to miss a cache by point
ROUNDING = 1e-12  # a smaller relative gap is none
_FAILED = 1e300  # stands for NaN and inf, which then compare as numbers

Sampler = Callable[[Array, Sequence[int]], Array | None]  # some adapters' values, if the budgets allow


class Agreement:
    """Follows the run for a point to compare at. Equal repeatable functions cost one evaluation."""

    def __init__(self, adapters: Sequence[Adapter]) -> None:
        self._adapters = adapters
        self._ends: list[Array] = []  # the first point, and the farthest from it
        self._x: Array | None = None  # the last single point, and the caller's values there
        self._values: dict[int, Array] = {}
        self.sent: set[int] = set()  # the adapters that ran in the workers

    def note_point(self, x: Array) -> None:
        first = self._ends[0] if self._ends else x
        self._ends = [first.copy(), _farthest([*self._ends, x], first).copy()]

    def note_value(self, x: Array, adapter: int, value: Array) -> None:
        if self._x is None or (x != self._x).any():
            self._x, self._values = x.copy(), {}
        self._values[adapter] = value.copy()

    @property
    def last_point(self) -> Array | None:
        return self._x

    @property
    def ready(self) -> bool:
        """Whether there are values far from the start, near which two functions often agree, as at 0."""
        first, farthest = self._ends
        far = self._x is not None and (self._x == farthest).all() and (self._x != first).any()
        return bool(far) and self.sent <= self._values.keys()

    def check(self, here: Sampler, there: Sampler) -> None:
        """Raise an error if a steady gap lies between the values in the caller and in a worker."""
        which, start = sorted(self.sent), self._ends[0] if self._x is None else self._x
        way = _farthest(self._ends, start) - start  # between evaluated points, and so inside the bounds
        known = [self._values[i] for i in which if i in self._values]
        for k in range(POINTS):
            # Even steps could be a multiple of a rounding unit, and meet the same error at every point.
            x = start + k**0.5 * SPACING * way if k else start
            ours = np.concatenate(known) if k == 0 and len(known) == len(which) else here(x, which)
            if ours is None or (theirs := there(x, which)) is None:
                return
            with np.errstate(all="ignore"):
                gap = _finite(theirs) - _finite(ours)
                if k == 0:
                    first_gap, pairs = gap, list(zip(ours.tolist(), theirs.tolist()))
                    steady = np.abs(gap) > ROUNDING * np.abs(_finite(ours))
                steady &= np.abs(gap - first_gap) <= STEADY * np.abs(first_gap)
            if not steady.any():
                return
        entry = int(steady.argmax())
        names = [name for i in which for name in _entry_names(self._adapters[i], start.size)]
        raise RuntimeError(
            f"workers: {names[entry]} is another function in the workers than in the calling process. At "
            f"x = {start} it is {pairs[entry][0]!r} here and {pairs[entry][1]!r} there, and the gap stays at "
            "points nearby. A worker imports modules afresh: it misses what was set, seeded or drawn since, "
            "and draws its own samples. Pass such data in args or a closure, or use threads: "
            "workers=ThreadPoolExecutor().map. Delete any journal of this run, which holds values of both."
        )


def _farthest(points: Sequence[Array], origin: Array) -> Array:
    return max(points, key=lambda point: np.abs(point - origin).max())


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, _FAILED)


def _entry_names(adapter: Adapter, n: int) -> list[str]:
    assert adapter.n_outputs is not None
    if adapter.n_outputs > 1:
        return [f"row {i} of {adapter.name}" for i in range(adapter.n_outputs)]
    return [adapter.name] + ["the gradient of fun"] * (n if adapter.joint else 0)
