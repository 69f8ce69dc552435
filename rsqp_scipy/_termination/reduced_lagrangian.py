"""The Lagrangian around a candidate, as a function of the moves that the firm limits leave open."""

from functools import cached_property

import numpy as np

from .._arrays import EPS, Array, all_true
from .._noise.failed_evaluations import consistent_replicates
from .._noise.line_estimate import NODES
from .._oracle.derivatives import DerivativeOracle
from .._oracle.differences import SQRT_EPS
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import Iterate, Point
from .active_set import ActiveSet

RETRIES = 0.8, 0.3  # the shares of a move at which a failed run is tried again
RESOLVED = 1e4 * EPS  # the share of |x| below which a step is spoilt by rounding
SAME = 1e-4  # in typical sizes: what the errors of differences leave of a symmetry


class ReducedLagrangian:
    """Values count from that at the candidate, and are NaN where a run fails. It keeps the lowest point."""

    def __init__(
        self, samples: NoisyProblem, oracle: DerivativeOracle, iterate: Iterate, open_: ActiveSet
    ) -> None:
        self._samples, self._oracle, self._iterate, self._open = samples, oracle, iterate, open_
        self.hard, self._along, self._multipliers = open_.unrelaxable, open_.null_space, open_.multipliers
        self._weights = weights = np.concatenate(([1.0], open_.multipliers))
        # Noise may hide the slope of a large variable that passes by zero, so its axis may grow further.
        size = iterate.wide_x_scale if iterate.noisy else iterate.x_scale
        self._scaled, self._extent = open_.null_space / size[:, None], np.abs(iterate.x) / size
        self._gradient = weights @ iterate.jacobian
        self.slope = self._gradient @ open_.null_space
        terms = np.abs(iterate.jacobian) @ np.abs(iterate.x) + np.abs(np.append(iterate.f, iterate.c))
        levels = np.append(iterate.noise.f, iterate.noise.c) + 2 * EPS * terms
        self.noise = float(np.linalg.norm(weights * levels)) + 1e-200
        self.lowest: tuple[float, Point | None] = 0.0, None  # by `change`

    def in_sizes(self, moves: Array) -> Array:
        """The steps, in typical sizes, of the moves in the columns."""
        return self._scaled @ moves

    def shortest(self, directions: Array) -> Array:
        """The least length of a step along each of these unit columns."""
        return RESOLVED * (self._extent @ np.abs(directions))

    def room(self, moves: Array) -> Array:
        """The largest multiple of each move, one in each row, that the hard limits allow."""
        rates = moves @ self.hard.normals.T
        return np.where(rates > 0, self.hard.room / rates, np.inf).min(axis=1, initial=np.inf)

    def random_shares(self, count: int) -> Array:
        shares = self._samples.rng.uniform(0.5, 1, count)
        return shares / shares.sum()

    def points(self, moves: Array, shift: Array | float = 0.0) -> Array:
        x, domain = self._iterate.x, self._samples.domain
        points = x + moves @ self._along.T + shift
        if domain.linear.size:
            return self._samples.project_samples(x, points)
        return np.minimum(np.maximum(points, domain.lower), domain.upper)

    def values(self, moves: Array) -> Array:
        samples, iterate, points = self._samples, self._iterate, self.points(moves)
        raw = samples.outputs_at(points, iterate)
        table = samples.constraint_map.values_at_points(points, raw)
        table[~np.isfinite(raw).all(axis=1)] = np.nan
        changes = self._changes(table[:, 0], table[:, 1:])
        # A fall beyond a loose row is no gain, as no firm multiplier charges for it.
        crossed = (
            table[:, 1:] > np.maximum(iterate.c, 0) + 2 * iterate.noise.c
        ) & ~self._open.strongly_active
        changes[crossed.any(axis=1) & ~self._open.inequalities.allow(moves)] = np.nan
        if (k := np.nan_to_num(changes, nan=np.inf).argmin()) >= 0 and changes[k] < self.lowest[0]:
            self.lowest = float(changes[k]), samples.make_point(points[k], raw[k])
        return table[:, 0] - iterate.f + (table[:, 1:] - iterate.c) @ self._multipliers

    def near(self, moves: Array) -> tuple[Array, Array]:
        """The share of each move at which the functions did not fail, and the values there."""
        t, values = np.ones(len(moves)), self.values(moves)
        for share in RETRIES:
            if (failed := np.isnan(values)).any():
                t[failed], values[failed] = share, self.values(share * moves[failed])
        return t, values

    def second_opinion(self) -> tuple[float, Point]:
        """Sample right beside the candidate, where L is a parabola. Return the scatter, and a sample.

        Terms that cancel inside a function leave more rounding than its value shows.
        """
        line, nodes = self._samples.random_line(self._iterate.x), NODES[::2]
        points = [self._samples.evaluate(x, self._iterate) for x in line.points(10 * RESOLVED, nodes)]
        values = np.array([point.f + point.c @ self._multipliers for point in points])
        if not np.isfinite(values).any():
            return 0.0, points[-1]
        middle = int(np.argsort(values)[(np.isfinite(values).sum() - 1) // 2])
        values -= values[middle]
        values[~consistent_replicates(values[:, None], 0.0)] = 0
        values -= np.polyval(np.polyfit(nodes, values, 2), nodes)
        return 2 * float(np.std(values, ddof=3)), points[middle]

    def raise_noise(self, level: float) -> bool:
        """Return whether the noise was underrated."""
        raised, self.noise = level > 2 * self.noise, max(self.noise, level)
        return raised

    def change(self, point: Point) -> float:
        """How f would have changed, to first order, once the point is brought back to the rows."""
        return float(self._changes(point.f, point.c))

    def _changes(self, f: Array | float, c: Array) -> Array:
        iterate, firm = self._iterate, self._open.strongly_active
        c, before = (np.where(firm, values, np.maximum(values, 0)) for values in (c, iterate.c))
        return f - iterate.f + (c - before) @ self._multipliers

    def slope_error(self, axes: Array) -> Array:
        """Of the supplied slope along each axis."""
        if (error := self._iterate.jacobian_error) is None:
            return np.zeros(axes.shape[1])
        return np.linalg.norm((np.abs(self._weights) @ error)[:, None] * (self._along @ axes), axis=0)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(np.column_stack((self._along, self._open.range_space)), 0.0)

    def difference_error(self, axes: Array) -> Array:
        """The same for differences. Forward ones also err by their step times the curvature along it."""
        iterate, oracle = self._iterate, self._oracle
        if iterate.noisy or iterate.jacobian_error is None or oracle.uses_conjugate or not iterate.g.any():
            return np.full(axes.shape[1], np.inf)
        inverse = self._inverse  # H = inverseᵀ·inverse
        truncation = oracle.differences.user_step_or(iterate.x, SQRT_EPS * iterate.x_scale) * (
            inverse * inverse
        ).sum(axis=0)
        return (np.abs(self._weights) @ iterate.jacobian_error + truncation) @ np.abs(self._along @ axes)

    def has_gradients(self, axes: Array, enough: float) -> bool:
        """Whether all derivatives are supplied, and accurate enough to be measured with."""
        return not self._oracle.differenced_adapters and all_true(self.slope_error(axes) <= 10 * enough)

    def gradient_change(self, move: Array) -> tuple[float, Array, float] | None:
        """The share of the move that was made, the change of slope, and how far L lies above its parabola."""
        iterate, oracle = self._iterate, self._oracle
        for share in (1.0, *RETRIES):
            point = self._samples.evaluate(self.points(share * move[None])[0], iterate)
            if not np.isnan(point.f) and (accepted := oracle.accept(point, iterate)):
                break
        else:
            return None
        if (change := self.change(accepted)) < self.lowest[0]:
            self.lowest = change, accepted
        gradient, s = self._weights @ oracle.differentiate(accepted, None).jacobian, point.x - iterate.x
        value = point.f - iterate.f + (point.c - iterate.c) @ self._multipliers
        misfit = float(value - (gradient + self._gradient) @ s / 2)
        return share, (gradient - self._gradient) @ self._along, misfit

    def untried(self, axes: Array) -> Array:
        """A random move along these axes, among the directions that the symmetries of the start have hidden.

        A variable without slope stays where it is, and variables that are alike and start equal stay equal.
        """
        x, size, x0 = self._iterate.x, self._iterate.x_scale, self._samples.start.x
        order = np.lexsort((x, x0))
        parted = (np.diff(x0[order]) != 0) | (np.diff(x[order]) > SAME * size[order[1:]])
        group = np.empty(x.size, dtype=np.intp)
        group[order] = np.concatenate(([0], np.cumsum(parted)))
        draw = self._samples.rng.uniform(0.5, 1, x.size)
        mean = (np.bincount(group, draw) / np.bincount(group))[group]
        step = np.where(np.abs(x - x0) <= SAME * size, draw, draw - mean) * self._along.any(axis=1)
        return (
            np.linalg.lstsq(self.in_sizes(axes), step, rcond=None)[0]
            if step.any()
            else np.zeros(axes.shape[1])
        )
