"""Evaluates F on difference stencils, inside the bounds and around points that fail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices
from .._evaluation.functions import Functions, NotFinite
from .._noise.failed_evaluations import FAILURE_RATIO

OPINIONS = 0.6, -0.7, 0.45  # factors on the offset of a value that may come from a failed run
REPLACEMENTS = 3  # of one point. Where rows jump on opposite sides of x, each side refutes the other for ever
RETRIES = -0.7, 0.6, -0.2, 0.15, -0.01, 0.008  # factors on a failed offset: each side in turn, ever nearer
ROOM_SHARE = 0.9  # of the distance to a bound, the most that a shortened stencil takes
ONE_SIDED_SHARE = 0.45  # half of that, for h where the offsets are h and 2h
MOST_SHORTENING = 3  # the side near a bound is used if that shortens its step by less than this factor
SAME_OFFSET = 1e-3  # the relative gap within which a secant's point serves for a parabola
POWER_LAW = 0.02  # a change is real if it shrinks as the offset or its square does, to this share of itself


class FailedCentre(Exception):
    """The run at x itself has failed. The argument is a neighbour that has not."""


class Site(NamedTuple):
    """Where to difference, and what."""

    x: Array
    values: Array
    which: Sequence[int]  # the adapters to difference
    noisy: bool  # whether any of them has more noise than rounding
    noise: Array  # for each row
    weights: Array  # for each row: |multiplier|, and zero if the row is not differenced
    axes: Array | None = None  # of a `Frame`, in place of the variables' own. A zero column is not sampled
    limits: tuple[Array, Array] | None = None  # of x + the move along each of them, in place of the bounds
    steepest: tuple[Array, Array] | None = None  # a slope above [0][row]/[1][variable] may be a failed run
    new: bool = False  # whether the run at x itself is in doubt


class Parabolas(NamedTuple):
    """For each row and variable, the parabola through the values at offsets 0, a and b."""

    step: Array
    a: Array
    b: Array
    slope: Array
    curvature: Array

    def replace(self, columns: Indices, other: Parabolas) -> None:
        for mine, theirs in zip(self, other):
            mine[..., columns] = theirs

    @property
    def amplification(self) -> Array:
        """The slope's error for each unit of noise: the sum of the formula's absolute weights."""
        a, b = self.a, self.b
        return (np.abs(b / a) + np.abs(a / b)) / np.abs(a - b) + np.abs(1 / a + 1 / b)


class Stencils:
    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self._secants: tuple[Site, Array, Array] | None = None  # the last ones: offsets and values
        self._first: tuple[Array, Array] | None = None  # a point that was taken ahead of its stencil, and F

    def first_secant(self, x: Array, step: float, which: Sequence[int]) -> tuple[Array, Array]:
        """The first point of `secants` at x, and F there. That stencil will not take it again."""
        point, offset = x.copy(), self._offsets(x, None, np.full(1, step), np.zeros(1, dtype=np.intp))[0]
        point[0] = np.clip(x + offset, self.functions.lower, self.functions.upper)[0]
        self._first = point, self.functions.values(point[None], which)[0]
        return self._first

    def secants(self, site: Site, step: Array) -> tuple[Array, Array]:
        """One point for each variable: the offsets, and the slopes to them."""
        columns = np.arange(step.size)
        a, shifted = self._shifted(site, columns, self._offsets(site.x, site.limits, step, columns)[0])
        self._secants = site, a, shifted
        return a, (shifted - site.values[:, None]) / a

    def _offsets(
        self, x: Array, limits: tuple[Array, Array] | None, step: Array, columns: Indices
    ) -> tuple[Array, Array]:
        """Two offsets inside the bounds: ±h, or h and 2h away from a bound."""
        lower, upper = limits or (self.functions.lower, self.functions.upper)
        above, below = (upper - x)[columns], (x - lower)[columns]
        cramped = np.minimum(above, below) < step
        if not cramped.any():
            return step, -step
        inward = np.where(above >= below, 1.0, -1.0)
        near, far = np.minimum(above, below), np.maximum(above, below)
        # The near side still serves if it has some room, but not on the bound, where many functions fail.
        both = near > step / MOST_SHORTENING
        a = inward * np.minimum(step, np.where(both, ROOM_SHARE, ONE_SIDED_SHARE) * far)
        b = np.where(both, -ROOM_SHARE * inward * near, 2 * a)
        return np.where(cramped, a, step), np.where(cramped, b, -step)

    def parabolas(self, site: Site, columns: Indices, step: Array) -> Parabolas:
        """Two points for each of these variables. Those of `secants` at the same site are not taken again."""
        a, b = self._offsets(site.x, site.limits, step, columns)
        known, self._secants = self._secants, None
        here = known and known[0].x is site.x and known[0].which == site.which and known[1].shape == a.shape
        if known and here and known[0].axes is site.axes and np.allclose(known[1], a, SAME_OFFSET, 0):
            a, at_a = known[1:]
            b, at_b = self._shifted(site, columns, b)
        else:
            offsets, shifted = self._shifted(site, np.tile(columns, 2), np.concatenate((a, b)))
            (a, b), (at_a, at_b) = np.split(offsets, 2), np.split(shifted, 2, axis=1)
        secant_a, secant_b = (at_a - site.values[:, None]) / a, (at_b - site.values[:, None]) / b
        b = np.where(a == b, -a, b)  # a variable with one representable neighbour gets a straight line
        curvature = 2 * (secant_a - secant_b) / (a - b)
        return Parabolas(step.copy(), a.copy(), b, secant_a - curvature * (a / 2), curvature)

    def _shifted(self, site: Site, columns: Indices, offsets: Array) -> tuple[Array, Array]:
        """F at x + offset·e_j, a column for each j, and the offsets as they came out.

        A point that fails is tried again on the other side, or nearer.
        """
        lower, upper = site.limits or (self.functions.lower, self.functions.upper)
        x, lower, upper = site.x[columns], lower[columns], upper[columns]
        moved = np.minimum(np.maximum(x + offsets, lower), upper)
        shifted = self._sample(site, columns, moved)
        self._screen(site, columns, moved, shifted, (lower, upper))
        for factor in (*RETRIES, None):
            bad = (~np.isfinite(shifted).all(axis=0) | (moved == x)).nonzero()[0]
            if not bad.size:
                break
            if factor is None:
                rows = ~np.isfinite(shifted)
                if rows.any():
                    name = self.functions.adapters[self.functions.adapters_of(rows)[0]].name
                    variable = self.functions.free[columns[bad[0]]]
                    raise NotFinite(f"{name} is NaN or inf on every side of x along x[{variable}]")
                return np.where(moved == x, offsets, moved - x), shifted
            again = x[bad] + factor * offsets[bad]
            inside = (lower[bad] <= again) & (again <= upper[bad]) & (again != x[bad])
            if inside.any():
                bad = bad[inside]
                moved[bad] = again[inside]
                shifted[:, bad] = self._sample(site, columns[bad], moved[bad])
                self._screen(site, columns, moved, shifted, (lower, upper))
        return moved - x, shifted

    def _screen(
        self, site: Site, columns: Indices, moved: Array, shifted: Array, limits: tuple[Array, Array]
    ) -> None:
        """Replace, in place, the points whose change is implausible and is not repeated nearby.

        The change shrinks with the step on a slope, keeps its size under noise, and vanishes after a failure.
        """
        replaced = np.zeros(columns.size, dtype=int)
        while (k := self._replace_worst(site, columns, moved, shifted, limits)) is not None:
            replaced[k] += 1
            if replaced[k] == REPLACEMENTS:
                break

    def _replace_worst(
        self, site: Site, columns: Indices, moved: Array, shifted: Array, limits: tuple[Array, Array]
    ) -> int | None:
        """Get second opinions on the least plausible change. Return its place if they have refuted it."""
        if site.steepest is None:
            return None
        x, changes = site.x[columns], shifted - site.values[:, None]
        allowed = site.steepest[0][:, None] * (np.abs(moved - x) / site.steepest[1][columns])
        allowed += FAILURE_RATIO * site.noise[:, None]
        if not (suspect := (np.abs(changes) > allowed) & np.isfinite(changes)).any():
            return None
        excess = np.where(suspect, np.abs(changes) / allowed, 0.0)
        k = int(np.argsort(-excess.max(axis=0))[0])
        row, column = excess[:, k].argmax(), columns[[k]]
        others: list[tuple[float, Array]] = []
        for factor in OPINIONS:
            again = x[k] + factor * (moved[[k]] - x[k])
            if not limits[0][k] <= again[0] <= limits[1][k] or again[0] == x[k]:
                continue
            values = self._sample(site, column, again)[:, 0]
            change = values[row] - site.values[row]
            if FAILURE_RATIO * abs(change) < abs(changes[row, k]) and abs(change) <= allowed[row, k]:
                self.functions.discard(self._points(site, column, moved[[k]]))
                moved[k], shifted[:, k] = again[0], values
                # Two runs may have failed alike, and this one in another row.
                self.functions.discard([point for _, point in others])
                return k
            if not others and np.abs(change / changes[row, k] - [factor, factor**2]).min() < POWER_LAW:
                return None
            others.append((change, self._points(site, column, again)[0]))
        seen = np.append(changes[row], [change for change, _ in others])
        for change, point in others:
            agreeing = seen[FAILURE_RATIO * np.abs(seen - change) < abs(change)]
            if site.new and agreeing.size > max(seen.size / 2, 2):
                raise FailedCentre(point)
        return None

    def _points(self, site: Site, columns: Indices, moved: Array) -> Array:
        if site.axes is not None:
            moves = (site.axes[:, columns] * (moved - site.x[columns])).T
            return np.clip(site.x + moves, self.functions.lower, self.functions.upper)
        points = np.repeat(site.x[None], columns.size, axis=0)
        points[np.arange(columns.size), columns] = moved
        return points

    def _sample(self, site: Site, columns: Indices, moved: Array) -> Array:
        points = self._points(site, columns, moved)
        if site.axes is not None:
            values, open_ = np.tile(site.values, (columns.size, 1)), site.axes[:, columns].any(axis=0)
            if open_.any():
                values[open_] = self.functions.values(points[open_], site.which)
            return values.T
        first, self._first = self._first, None
        if first is not None and np.array_equal(first[0], points[0]):
            rest = [self.functions.values(points[1:], site.which)] if len(points) > 1 else []
            return np.concatenate((first[1][None], *rest)).T
        return self.functions.values(points, site.which).T
