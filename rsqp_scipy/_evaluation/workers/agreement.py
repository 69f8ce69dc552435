"""Tests whether the workers compute the same functions as the calling process.

A worker imports modules afresh, so a setting made after the import, or a random sample drawn during it,
differs there. The solver would mistake the difference between the two functions for noise, and report success
too early. A module can keep such state where no inspection finds it, as in compiled code, so we compare
values.

Let F be the outputs of the functions that were sent to workers, and gap(x) = F_worker(x) − F_caller(x).
Noise, rounding and warm starts cause a gap too, but one that changes from point to point. The gap between two
different functions persists. So we compare at the points

    x_k = x_0 + √k·COMPARISON_SPACING·d,    k = 0, ..., N_COMPARISON_POINTS − 1,

where x_0 is a point that the solve has evaluated and d leads from it to a distant one. The functions differ
if some output i has |gapᵢ(x_0)| > MIN_RELATIVE_GAP·|F_caller,i(x_0)| and, at every k,

    |gapᵢ(x_k) − gapᵢ(x_0)| ≤ MAX_RELATIVE_GAP_CHANGE·|gapᵢ(x_0)|.

The test stops as soon as no output can meet these conditions. For equal, repeatable functions it costs one
evaluation if the caller's values at x_0 are known.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Mask
from ..adapters import Adapter

# A gap counts as unchanged if it changes by at most this fraction. A gap due to Gaussian noise does so at
# about one point in ten, and one due to noise with two values at one point in four.
MAX_RELATIVE_GAP_CHANGE = 0.25

# With ten points after the first, a false alarm is then rarer than one in a million.
N_COMPARISON_POINTS = 11

# The distance from x_0 to x_1 as a fraction of d. It is large enough to change the rounding errors, and to
# miss a cache that the user's function keeps by point.
COMPARISON_SPACING = 3e-3

# A gap of at most this fraction of the caller's value is attributed to rounding.
MIN_RELATIVE_GAP = 1e-12

# NaN and ±inf are replaced by this number, so that two failed evaluations agree with each other and differ
# from any successful one.
NON_FINITE_STAND_IN = 1e300

# Takes a point and the indices of some adapters. Returns their stacked values, or None if a budget is spent.
ValueSampler = Callable[[Array, Sequence[int]], Array | None]


class _Comparison(NamedTuple):
    """The outputs at one point."""

    in_caller: Array
    in_worker: Array

    @property
    def gap(self) -> Array:
        with np.errstate(all="ignore"):
            return _replace_non_finite(self.in_worker) - _replace_non_finite(self.in_caller)


class AgreementTest:
    """Observes the solve in order to choose x_0 and d, and carries out the comparison.

    x_0 is the last point that was evaluated as a batch of one, because such points are evaluated in the
    calling process. If there was none, it is the first point. Points include the fixed variables.
    """

    def __init__(self, adapters: Sequence[Adapter]) -> None:
        self._adapters = adapters
        self._first_point: Array | None = None
        self._farthest_point: Array | None = None  # from the first point, in the ∞-norm
        self.last_single_point: Array | None = None
        self._values_at_single_point: dict[int, Array] = {}  # the caller's, by the index of the adapter
        self.sent_adapters: set[int] = set()  # those that workers have evaluated

    def record_point(self, x: Array) -> None:
        """Record a point that is about to be evaluated, in whichever process."""
        if self._first_point is None or self._farthest_point is None:
            self._first_point = x.copy()
            self._farthest_point = x.copy()
        else:
            candidates = [self._first_point, self._farthest_point, x]
            self._farthest_point = _farthest_from(self._first_point, candidates).copy()

    def record_value(self, x: Array, adapter: int, value: Array) -> None:
        """Record a value that the calling process has computed for a batch of one point."""
        if self.last_single_point is None or (x != self.last_single_point).any():
            self.last_single_point = x.copy()
            self._values_at_single_point = {}
        self._values_at_single_point[adapter] = value.copy()

    @property
    def has_distant_values(self) -> bool:
        """Whether x_0 is the farthest point from the start so far, and the caller's values there are known.

        The test should wait for that, because two different functions often agree near the start, as at 0.
        """
        x = self.last_single_point
        if x is None:
            return False
        is_farthest = (x == self._farthest_point).all()
        has_moved = (x != self._first_point).any()
        return bool(is_farthest and has_moved) and self._knows_sent_values()

    def check(self, sample_in_caller: ValueSampler, sample_in_worker: ValueSampler) -> None:
        """Raise a RuntimeError if the functions differ. If a budget ends the test early, they pass."""
        assert self._first_point is not None and self._farthest_point is not None
        adapters = sorted(self.sent_adapters)
        start = self._first_point if self.last_single_point is None else self.last_single_point
        # The comparison points lie between two evaluated points, and therefore within the bounds.
        direction = _farthest_from(start, [self._first_point, self._farthest_point]) - start

        def compare_at(x: Array, in_caller: Array | None = None) -> _Comparison | None:
            if in_caller is None:
                in_caller = sample_in_caller(x, adapters)
            if in_caller is None:
                return None
            in_worker = sample_in_worker(x, adapters)
            if in_worker is None:
                return None
            return _Comparison(in_caller=in_caller, in_worker=in_worker)

        first = compare_at(start, self._known_values(adapters))
        if first is None:
            return
        gap_persists = _gap_exceeds_rounding(first)
        for k in range(1, N_COMPARISON_POINTS):
            if not gap_persists.any():
                return
            # Equal steps could be a multiple of a rounding unit, and meet the same error at every point.
            comparison = compare_at(start + k**0.5 * COMPARISON_SPACING * direction)
            if comparison is None:
                return
            gap_persists &= _gap_is_unchanged(first.gap, comparison.gap)
        if gap_persists.any():
            raise self._disagreement_error(adapters, start, first, output=int(gap_persists.argmax()))

    def _knows_sent_values(self) -> bool:
        return self.sent_adapters <= self._values_at_single_point.keys()

    def _known_values(self, adapters: Sequence[int]) -> Array | None:
        """The caller's stacked values of the sent adapters at x_0, if all of them have been recorded."""
        if not self._knows_sent_values():
            return None
        return np.concatenate([self._values_at_single_point[i] for i in adapters])

    def _disagreement_error(
        self, adapters: Sequence[int], x: Array, comparison: _Comparison, output: int
    ) -> RuntimeError:
        names = [name for i in adapters for name in _output_names(self._adapters[i], x.size)]
        caller_value = comparison.in_caller.item(output)
        worker_value = comparison.in_worker.item(output)
        return RuntimeError(
            f"workers: {names[output]} is a different function in the workers than in the calling process. "
            f"At x = {x} it is {caller_value!r} in the calling process and {worker_value!r} in a worker, and "
            "the gap persists at nearby points. A worker imports modules afresh: it misses whatever was set, "
            "seeded or drawn after the import, and draws its own random samples. Pass such data in args or a "
            "closure, or use threads: workers=ThreadPoolExecutor().map. Delete any journal of this solve, "
            "since it contains values of both functions."
        )


def _gap_exceeds_rounding(comparison: _Comparison) -> Mask:
    """The first condition in the module's docstring. A gap that overflows does not count."""
    gap = comparison.gap
    with np.errstate(all="ignore"):
        rounding = MIN_RELATIVE_GAP * np.abs(_replace_non_finite(comparison.in_caller))
    return np.isfinite(gap) & (np.abs(gap) > rounding)


def _gap_is_unchanged(first_gap: Array, gap: Array) -> Mask:
    """The second condition in the module's docstring."""
    with np.errstate(all="ignore"):
        return np.abs(gap - first_gap) <= MAX_RELATIVE_GAP_CHANGE * np.abs(first_gap)


def _farthest_from(origin: Array, points: Sequence[Array]) -> Array:
    return max(points, key=lambda point: np.abs(point - origin).max())


def _replace_non_finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, NON_FINITE_STAND_IN)


def _output_names(adapter: Adapter, n_variables: int) -> list[str]:
    """A name for each entry of the vector that `adapter.value` returns."""
    assert adapter.n_outputs is not None
    if adapter.n_outputs > 1:
        return [f"component {i} of {adapter.name}" for i in range(adapter.n_outputs)]
    if adapter.joint:
        return [adapter.name] + ["the gradient of fun"] * n_variables
    return [adapter.name]
