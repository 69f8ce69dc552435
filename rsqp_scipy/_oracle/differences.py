"""Finite differences that suit the noise, with their error bounds.

Each variable has one step h for all functions. A central difference errs by at most ε/h + T·h²/6, where T
bounds the third derivative, and so is best at h = (3ε/T)^(1/3). Rows count as they do in the Lagrangian.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import EPS, Array, Indices
from .functions import Functions, NotFinite
from .sizes import Sizes

ROOT_EPS = EPS**0.5


@dataclass(frozen=True)
class StepOptions:
    """The user's choices. The steps have one entry for each free variable."""

    scheme: str = "auto"
    absolute: Array | None = None
    relative: Array | None = None


@dataclass(frozen=True)
class Site:
    """Where to difference, and what."""

    x: Array
    values: Array
    which: Sequence[int]  # the adapters to difference
    noisy: bool  # whether any of them has more noise than rounding
    noise: Array  # for each row
    weights: Array  # for each row: |multiplier|, and zero if the row is not differenced


@dataclass
class Parabolas:
    """For each row and variable, the parabola through the values at offsets 0, a and b."""

    step: Array
    a: Array
    b: Array
    slope: Array
    curvature: Array

    def replace(self, columns: Indices, other: Parabolas, chosen: Indices | slice = slice(None)) -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values()):
            mine[..., columns] = theirs[..., chosen]

    @property
    def amplification(self) -> Array:
        """The slope's error for each unit of noise: the sum of the formula's absolute weights."""
        a, b = self.a, self.b
        return (np.abs(b / a) + np.abs(a / b)) / np.abs(a - b) + np.abs(1 / a + 1 / b)


class Differences:
    def __init__(self, functions: Functions, sizes: Sizes, options: StepOptions) -> None:
        self.functions, self.sizes, self.options = functions, sizes, options
        self.curvature: Array | None = None  # ∂²F/∂x_j², from the last central differences
        self._curved_at = functions.x0
        self._step: Array | None = None  # None until there is noise or a need for central differences
        self._roughness = np.ones(functions.x0.size)  # measured over assumed third derivative
        self._columns = np.arange(functions.x0.size)
        self._last: tuple[Site, Parabolas] | None = None
        self._forward: tuple[Site, Array, Array] | None = None

    def restart(self, noisy: bool) -> None:
        """Forget steps that were chosen for another level of noise."""
        self.curvature = self._forward = self._last = None
        self._roughness[:] = 1
        x0 = self.functions.x0
        self._step = np.maximum(0.03 * self.sizes.start, self._least_step(x0, 0 * x0)) if noisy else None

    @property
    def evident_curvature(self) -> Array | None:
        """|∂²F/∂x_j²| from the last central differences, and zero where the noise could have made it."""
        return None if self._last is None else self._evident(*self._last)

    def _evident(self, site: Site, fit: Parabolas) -> Array:
        doubt = 8 * self._noise(site, fit.slope)[:, None] / np.abs(fit.a * (fit.a - fit.b))
        return np.where(np.abs(fit.curvature) > doubt, np.abs(fit.curvature), 0.0)

    def forward(self, site: Site) -> tuple[Array, Array]:
        """The Jacobian and its error bound from n points."""
        x, size = site.x, self.sizes.at(site.x)
        moved = float((np.abs(x - self._curved_at) / np.minimum(size, self.sizes.at(self._curved_at))).max())
        if site.noisy and (self.curvature is None or moved > 1.0):
            return self.central(site)
        tiny = self._step is None or not site.noisy
        step = self._least_step(x, ROOT_EPS * size) if tiny else self._step
        a, shifted = self._shifted(site, self._columns, self._offsets(x, step, self._columns)[0])
        self._forward = site, a, shifted
        slope = (shifted - site.values[:, None]) / a
        noise = self._noise(site, slope)[:, None]
        if not site.noisy or self.curvature is None:
            return slope, 2 * noise / np.abs(a)
        # The known curvature removes the leading error, as far as it still holds here.
        slope -= self.curvature * (a / 2)
        moved = min(1.0, moved)
        third = self._third(x, slope, self.curvature)
        return slope, 2 * noise / np.abs(a) + moved * np.abs(self.curvature * a) / 2 + third * a**2 / 6

    def central(self, site: Site) -> tuple[Array, Array]:
        """The Jacobian and its error bound from 2n points, and more where a step proves far off."""
        if self._step is None:
            self._step = self._least_step(site.x, EPS ** (1 / 3) * self.sizes.at(site.x))
        fit = self._parabolas(site, self._columns, self._step)
        for _ in range(4):
            ideal = self._ideal_step(site, fit)
            off = ((fit.step > 5 * ideal) | (ideal > 8 * fit.step)).nonzero()[0]
            if not off.size:
                break
            fit.replace(off, self._parabolas(site, off, np.maximum(ideal, fit.step / 30)[off]))
        return self._conclude(site, fit)

    def calibrate(self, site: Site) -> tuple[Array, Array]:
        """Measure the third derivatives, until now assumed, by central differences at a second step.

        The test follows Shi, Xie, Xuan and Nocedal (Adaptive Finite-Difference Interval Estimation, 2022).
        """
        if self._last is None or self._last[0].x is not site.x:
            self.central(site)
        assert self._last is not None
        fit, columns = self._last[1], self._columns
        least, most = self._step_limits(site, fit)
        straight = (site.weights @ self._evident(site, fit) == 0) & bool(1 and site.noisy)
        widest = np.where(straight, np.maximum(self.sizes.room / 2, most), most)
        step = np.where(2 * fit.step <= widest, np.minimum(4 * fit.step, widest), fit.step / 3)
        for _ in range(3):
            other = self._parabolas(site, columns, step[columns])
            noise = site.weights @ self._noise(site, fit.slope)
            products = np.abs(fit.a * fit.b)[columns], np.abs(other.a * other.b)
            # The two slopes differ by T·|a₁b₁ − a₂b₂|/6 and by their noise.
            hidden = noise * np.maximum(fit.amplification[columns], other.amplification)
            gap = site.weights @ np.abs(fit.slope[:, columns] - other.slope)
            third = 6 * np.maximum(gap - 0.0 * hidden, 0.25 * hidden) / np.abs(products[0] - products[1])
            assumed = (site.weights @ self._third(site.x, fit.slope, fit.curvature))[columns]
            ratio = third / assumed
            self._roughness[columns] *= np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1.0)
            better = (
                noise * other.amplification + third * products[1] / 6
                < noise * fit.amplification[columns] + third * products[0] / 6
            ).nonzero()[0]
            fit.replace(columns[better], other, better)
            step = self._ideal_step(site, fit)
            # A variable that shows neither curvature nor a third derivative may be larger than it seemed.
            faint = np.zeros(step.size, dtype=bool)
            faint[columns[better]] = True
            faint &= (
                straight
                & (2 * fit.step > most)
                & (site.weights @ self._evident(site, fit) == 0)
                & (8 * fit.step < self.sizes.room)
            )
            self.sizes.widen(site.x, 2 * fit.step)
            step = np.where(faint, 4 * fit.step, step)
            columns = columns[((step < fit.step / 2.5) | faint)[columns]]
            if not columns.size:
                break
        return self._conclude(site, fit)

    def _conclude(self, site: Site, fit: Parabolas) -> tuple[Array, Array]:
        self._step = self._ideal_step(site, fit)
        self.curvature, self._curved_at, self._last = fit.curvature, site.x, (site, fit)
        truncation = self._third(site.x, fit.slope, fit.curvature) * np.abs(fit.a * fit.b) / 6
        return fit.slope.copy(), self._noise(site, fit.slope)[:, None] * fit.amplification + truncation

    @staticmethod
    def _noise(site: Site, slope: Array) -> Array:
        """The noise of each row, and at least the rounding of its terms."""
        return site.noise + EPS * (np.abs(site.values) + np.abs(slope) @ np.abs(site.x))

    def _third(self, x: Array, slope: Array, curvature: Array) -> Array:
        """T, assuming that slope and curvature change by their own amount across a typical size."""
        size = self.sizes.widest(x)
        return (np.abs(curvature) + 1 * np.abs(slope) / size) * (self._roughness / size)

    def _ideal_step(self, site: Site, fit: Parabolas) -> Array:
        noise = site.weights @ self._noise(site, fit.slope)
        # What the noise alone could have put into the fit is no reason for a shorter step.
        rows = site.noise[:, None]
        slope = np.maximum(np.abs(fit.slope) - rows * fit.amplification, 0)
        curvature = np.maximum(np.abs(fit.curvature) - 4 * rows / np.abs(fit.a * (fit.a - fit.b)), 0)
        step = np.cbrt(3 * noise / (site.weights @ self._third(site.x, slope, curvature)))
        least, most = self._step_limits(site, fit)
        return np.maximum(np.minimum(np.where(np.isnan(step), fit.step, step), most), least)

    def _step_limits(self, site: Site, fit: Parabolas) -> tuple[Array, Array]:
        most = 0.5 * self.sizes.widest(site.x)
        most = np.minimum(most, (self.functions.upper - self.functions.lower) / 2)
        return self._least_step(site.x, 1e-11 * self.sizes.at(site.x)), most

    def _least_step(self, x: Array, default: Array) -> Array:
        if self.options.absolute is not None:
            default = self.options.absolute
        elif self.options.relative is not None:
            default = self.options.relative * np.maximum(np.abs(x), 1.0)
        return np.maximum(default, 4 * EPS * np.abs(x))

    def _offsets(self, x: Array, step: Array, columns: Indices) -> tuple[Array, Array]:
        """Two offsets inside the bounds: ±h, or h and 2h away from a bound."""
        above, below = (self.functions.upper - x)[columns], (x - self.functions.lower)[columns]
        cramped = np.minimum(above, below) < step
        if not cramped.any():
            return step, -step
        inward = np.where(above >= below, 1.0, -1.0)
        near, far = np.minimum(above, below), np.maximum(above, below)
        # The near side still serves if it has some room, but not on the bound, where many functions fail.
        both = near > step / 3
        a = inward * np.minimum(step, np.where(both, 0.9, 0.45) * far)
        return np.where(cramped, a, step), np.where(
            cramped, np.where(both, -0.9 * inward * near, 2 * a), -step
        )

    def _parabolas(self, site: Site, columns: Indices, step: Array) -> Parabolas:
        a, b = self._offsets(site.x, step, columns)
        known, self._forward = self._forward, None
        if (
            known
            and known[0].x is site.x
            and known[0].which == site.which
            and np.allclose(known[1], a, 1e-3, 0)
        ):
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

        A point that is not finite is tried again on the other side, or nearer.
        """
        x, lower, upper = site.x[columns], self.functions.lower[columns], self.functions.upper[columns]
        moved = np.minimum(np.maximum(x + offsets, lower), upper)
        shifted = self._sample(site, columns, moved)
        for factor in (-0.7, 0.6, -0.2, 0.15, -0.01, 0.008, None):
            bad = (~np.isfinite(shifted).all(axis=0) | (moved == x)).nonzero()[0]
            if not bad.size:
                break
            if factor is None:
                rows = ~np.isfinite(shifted).all(axis=1)
                if rows.any():
                    name = self.functions.adapters[self.functions.owners(rows)[0]].name
                    variable = self.functions.free[columns[bad[0]]]
                    raise NotFinite(f"{name} is NaN or inf on every side of x along x[{variable}]")
                return np.where(moved == x, offsets, moved - x), shifted
            again = x[bad] + factor * offsets[bad]
            inside = (lower[bad] <= again) & (again <= upper[bad]) & (again != x[bad])
            if inside.any():
                bad = bad[inside]
                moved[bad] = again[inside]
                shifted[:, bad] = self._sample(site, columns[bad], moved[bad])
        return moved - x, shifted

    def _sample(self, site: Site, columns: Indices, moved: Array) -> Array:
        points = np.repeat(site.x[None], columns.size, axis=0)
        points[np.arange(columns.size), columns] = moved
        return self.functions.values(points, site.which).T
