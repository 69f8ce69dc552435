"""Finite differences that suit the noise, with their error bounds.

Each variable has one step h for all functions. A central difference errs by at most ε/h + T·h²/6, where T
bounds the third derivative, and so is best at h = (3ε/T)^(1/3). Rows count as they do in the Lagrangian.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._evaluation.functions import Functions
from .._linalg.qr import complete_qr
from .._problem.feasible_axes import feasible_axes_at
from .._problem.polyhedron import Polyhedron
from .._problem.variable_scales import VariableScales
from .stencils import Parabolas, Site, Stencils

SQRT_EPS = EPS**0.5
FIRST_STEP = 0.03  # with noise, in typical sizes: the ideal step for a relative level of 1e-5
TOO_LONG, TOO_SHORT = 5, 8  # a step that is off the ideal by these factors is worth two more points
LEAST_CROSSING = 1e-12  # in typical sizes: a shorter step across a linear row would be lost in rounding
THIN = 1e-3  # noise hides what happens along an axis with less room than this share of its step
SHORTEST_STEP, LONGEST_STEP = 1e-11, 0.5  # the limits of the ideal step, in typical sizes
CORRECTIONS = 4  # rounds for steps that are far off
BEND_NOISE = 4  # times ε/|a·(a − b)|: half the bound on what noise adds to a curvature
TURNED = 0.05  # axes with an entry that has changed by more, in typical sizes, are other axes
# Along a conjugate axis: the least rise, in noise levels, and the longest step, in typical sizes.
CONJUGATE_RISE, CONJUGATE_STEP = 100, 0.01


@dataclass(frozen=True)
class DifferenceOptions:
    """The user's choices. The steps have one entry for each free variable."""

    scheme: str = "auto"
    absolute: Array | None = None
    relative: Array | None = None


class FiniteDifferences:
    def __init__(self, functions: Functions, sizes: VariableScales, options: DifferenceOptions) -> None:
        self.functions, self.sizes, self.options = functions, sizes, options
        self.curvature: Array | None = None  # ∂²F/∂x_j², from the last central differences
        self._curved_at = functions.x0
        self._step: Array | None = None  # None until there is noise or a need for central differences
        self._columns = np.arange(functions.x0.size)
        self._last: tuple[Site, Parabolas] | None = None
        self._stencils = Stencils(functions)
        self._axes: Array | None = None  # of the last frame

    def restart(self, noisy: bool) -> None:
        """Forget steps that were chosen for another level of noise."""
        self.curvature = self._last = None
        least = self.user_step_or(self.functions.x0, np.zeros(self._columns.size))
        self._step = np.maximum(FIRST_STEP * self.sizes.initial, least) if noisy else None

    @property
    def significant_curvature(self) -> Array | None:
        """|∂²F/∂x_j²| from the last central differences, and zero where the noise could have made it."""
        if self._last is None:
            return None
        site, fit = self._last
        # Noise adds at most 4ε/h² to a central second difference, where |a·(a − b)| = 2h².
        error = 8 * self._noise(site, fit.slope)[:, None] / np.abs(fit.a * (fit.a - fit.b))
        return np.where(np.abs(fit.curvature) > error, np.abs(fit.curvature), 0.0)

    def within_polyhedron(
        self, region: Polyhedron, site: Site, scheme: Callable[[Site], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """The scheme's Jacobian and error bound, from points inside the linear rows that x meets.

        Only a step as short as SLSQP's may cross one. So with noise the slope across an equality is unknown.
        """
        if not region.b.size:
            return scheme(site)
        x, size = site.x, self.sizes.at(site.x)
        crossing = self._crossing(x, size)
        step = self.user_step_or(x, EPS ** (1 / 3) * size) if self._step is None else self._step
        if scheme == self.forward and not site.noisy:
            step = self.user_step_or(x, SQRT_EPS * size)
            if not _crosses(region, x, step, crossing):
                return scheme(site)
        old, frame = self._axes, feasible_axes_at(region, x, size, step)
        self._axes = None if frame is None else frame.axes
        if frame is None:
            return scheme(site)
        if old is None or np.abs((frame.axes - old) * size / size[:, None]).max() > TURNED:
            self.curvature = self._last = None  # they were measured along other axes
        closed = frame.max_step.max(axis=0) < THIN * step if site.noisy else np.zeros(x.size, dtype=bool)
        room = frame.max_step
        if not site.noisy:
            room = np.maximum(room, np.minimum(frame.max_step_in_bounds, crossing))
        room = np.where(closed, np.inf, room)
        slope, bound = scheme(site._replace(axes=frame.axes * ~closed, limits=(x - room[1], x + room[0])))
        # Each variable takes the error of its own axis. That of a short axis counts less, as a step can use
        # little of it: spread over the other variables, it would excuse any gradient.
        share = np.minimum(frame.max_step.max(axis=0) / step, 1.0)
        return slope @ frame.inverse, bound * share * np.maximum(np.abs(frame.inverse.diagonal()), 1.0)

    def first_point(self, region: Polyhedron, x: Array, which: Sequence[int]) -> tuple[Array, Array]:
        """The first point of forward differences without noise, and F there, ahead of the others."""
        size = self.sizes.at(x)
        step = self.user_step_or(x, SQRT_EPS * size)
        crossing = self._crossing(x, size)
        return self._stencils.first_secant(
            x, (crossing if _crosses(region, x, step, crossing) else step)[0], which
        )

    def _crossing(self, x: Array, size: Array) -> Array:
        """The longest step that may cross a linear row: SLSQP's."""
        return self.user_step_or(x, np.clip(SQRT_EPS, LEAST_CROSSING * size, SQRT_EPS * size))

    def forward(self, site: Site) -> tuple[Array, Array]:
        """The Jacobian and its error bound from n points."""
        x, size = site.x, self.sizes.at(site.x)
        if not site.noisy:
            a, slope = self._stencils.secants(site, self.user_step_or(x, SQRT_EPS * size))
            return slope, 2 * self._noise(site, slope)[:, None] / np.abs(a)
        # With noise the steps are long, and the curvature, while it holds, removes their leading error.
        moved = float((np.abs(x - self._curved_at) / np.minimum(size, self.sizes.at(self._curved_at))).max())
        stale = moved > 1 and self.options.scheme == "2-point"  # "auto" renews it by the error bound
        if self._step is None or self.curvature is None or stale:
            return self.central(site)
        a, slope = self._stencils.secants(site, self._step)
        slope -= self.curvature * (a / 2)
        truncation = moved * np.abs(self.curvature * a) / 2 + self._third(x, slope, self.curvature) * a**2 / 6
        return slope, 2 * self._noise(site, slope)[:, None] / np.abs(a) + truncation

    def central(self, site: Site) -> tuple[Array, Array]:
        """The Jacobian and its error bound from 2n points, and more where a step proves far off."""
        if self._step is None:
            self._step = self.user_step_or(site.x, EPS ** (1 / 3) * self.sizes.at(site.x))
        fit = self._stencils.parabolas(site, self._columns, self._step)
        for _ in range(CORRECTIONS):
            ideal = self._ideal_step(site, fit)
            off = ((fit.step > TOO_LONG * ideal) | (ideal > TOO_SHORT * fit.step)).nonzero()[0]
            if not off.size:
                break
            step = ideal[off]
            fit.replace(off, self._stencils.parabolas(site, off, step))
        self._step = self._ideal_step(site, fit)
        self.curvature, self._curved_at, self._last = fit.curvature, site.x, (site, fit)
        truncation = self._third(site.x, fit.slope, fit.curvature) * np.abs(fit.a * fit.b) / 6
        return fit.slope.copy(), self._noise(site, fit.slope)[:, None] * fit.amplification + truncation

    def conjugate(self, site: Site, Z: Array, last: Array) -> tuple[Array, Array]:
        """Central differences along conjugate axes, where H⁻¹ = Z·Zᵀ. `last` is a Jacobian from nearby.

        In a narrow valley the walls swamp any difference along a variable, but not one along the floor. See
        Powell, "Updating conjugate directions by the BFGS formula" (1987). Each step is as long as it takes
        for the curvature to stand well out of the noise.
        """
        x, size, functions = site.x, self.sizes.at(site.x), self.functions
        noise = self._noise(site, last)
        # The rise is the geometric mean of the noise and the value: it is far from both.
        least, value = site.weights @ noise, site.weights @ np.abs(site.values)
        rise = max(CONJUGATE_RISE * least, (least * value) ** 0.5)
        room = np.minimum(functions.upper - x, x - functions.lower)
        longest = np.minimum(CONJUGATE_STEP * size, functions.upper - functions.lower)
        own = np.minimum(np.sqrt(2 * rise * (Z * Z).sum(axis=1)), longest)  # the most that any axis moves x_j
        # A variable beside its bound has an axis of its own, and the others leave it alone.
        near = room < own
        axes, count = np.zeros_like(Z), np.count_nonzero(near)
        if count < x.size:
            along = Z if not count else Z @ complete_qr(Z[near].T)[0][:, count:]
            directions, lengths, _ = np.linalg.svd(along[~near] / size[~near, None], full_matrices=False)
            step = np.clip((2 * rise) ** 0.5 * lengths, SHORTEST_STEP, CONJUGATE_STEP)
            axes[np.ix_(~near, ~near)] = directions * step * size[~near, None]
        axes[near, near] = np.clip(own, SHORTEST_STEP * size, EPS ** (1 / 3) * size)[near]
        unit = np.where(near, axes.diagonal(), size)  # of the move along each axis, as `Stencils` counts it
        unit[~near] = (np.abs(axes / size[:, None]).max(axis=0) * size)[~near]
        axes /= unit
        limits = np.where(near, functions.lower, -np.inf), np.where(near, functions.upper, np.inf)
        fit = self._stencils.parabolas(site._replace(axes=axes, limits=limits), self._columns, unit)
        # A bound for each variable cannot say how small the error is along the floor. This is the least.
        bound = np.outer(noise, 1 / (max_or_zero(unit / size) * size))
        return np.linalg.solve(axes.T, fit.slope.T).T, bound

    @staticmethod
    def _noise(site: Site, slope: Array) -> Array:
        """The noise of each row, and at least the rounding of its terms."""
        return site.noise + EPS * (np.abs(site.values) + np.abs(slope) @ np.abs(site.x))

    def _third(self, x: Array, slope: Array, curvature: Array) -> Array:
        """T, assuming that slope and curvature change by their own amount across a typical size."""
        size = self.sizes.wide_at(x)
        return (np.abs(curvature) + np.abs(slope) / size) / size

    def _ideal_step(self, site: Site, fit: Parabolas) -> Array:
        noise = site.weights @ self._noise(site, fit.slope)
        # What the noise alone could have put into the fit is no reason for a shorter step.
        rows = site.noise[:, None]
        slope = np.maximum(np.abs(fit.slope) - rows * fit.amplification, 0)
        curvature = np.maximum(np.abs(fit.curvature) - BEND_NOISE * rows / np.abs(fit.a * (fit.a - fit.b)), 0)
        step = np.cbrt(3 * noise / (site.weights @ self._third(site.x, slope, curvature)))
        least, most = self._step_limits(site)
        return np.maximum(np.minimum(np.where(np.isnan(step), fit.step, step), most), least)

    def _step_limits(self, site: Site) -> tuple[Array, Array]:
        """On a quadratic the ideal step is infinite, so it needs a cap."""
        most = LONGEST_STEP * self.sizes.wide_at(site.x)
        most = np.minimum(most, self.sizes.bound_width / 2)
        return self.user_step_or(site.x, SHORTEST_STEP * self.sizes.at(site.x)), most

    def user_step_or(self, x: Array, default: Array) -> Array:
        if self.options.absolute is not None:
            default = self.options.absolute
        elif self.options.relative is not None:
            default = self.options.relative * np.maximum(np.abs(x), 1.0)
        return np.maximum(default, 4 * EPS * np.abs(x))


def _crosses(region: Polyhedron, x: Array, step: Array, allowed: Array) -> bool:
    """Whether a step along an axis may end further beyond a linear row than the allowed ones would."""
    rows = np.abs(region.A)
    return not all_true(
        region.A @ x - region.b + (rows * step).max(axis=1) <= 2 * (rows * allowed).max(axis=1)
    )
