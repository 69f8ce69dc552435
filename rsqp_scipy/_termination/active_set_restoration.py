"""Restoration beside an iterate of Algorithm 1. It takes values only, and keeps the iterate's Jacobian."""

import numpy as np

from .._arrays import Array, Mask, all_true, max_or_zero
from .._oracle.noisy_problem import NoisyProblem
from .._problem.feasible_axes import feasible_axes_at
from .._problem.points import Iterate, Point
from .._sqp.restoration import LinearizedConstraints, Restoration
from .active_set import ActiveSet
from .criteria import TerminationTest

AIM = 1e-3  # of the violation that is allowed: a call or two more make a row's scale immaterial
PAIRS = 2  # with x itself, five samples: their mean has under half the noise
NEAR = 4  # in noise levels: a noisy row this near to its limit calls for the mean
MEAN_RADIUS = 0.01  # the widest scatter of the points of a mean, in typical sizes
MEAN_SHARE = 0.1  # that scatter over √(relative noise), so that curvature adds a hundredth of the noise
PLAUSIBLE = 10  # f may change by so many times its noise and what the gradient allows

Place = tuple[Iterate, Array]  # a point, and the best estimate of c there


class ActiveSetRestoration:
    def __init__(
        self, judge: TerminationTest, samples: NoisyProblem, open_: ActiveSet, scales: Array
    ) -> None:
        """`scales` are those of the rows."""
        self._judge, self._samples, self._open, self._scales = judge, samples, open_, scales
        self._distinct = samples.domain.n_distinct

    def restore(self, iterate: Iterate, gain: float, scale: float) -> tuple[Iterate, Array, float]:
        """The last iterate, c there, and what the slack of the firm rows could still gain.

        That is to end below `gain`. A step that aims at one sample of a noisy row would miss by that sample's
        noise, so it aims at a mean.
        """
        c, noise, forces = (
            iterate.c,
            iterate.noise.c,
            np.abs(self._open.multipliers) * self._open.strongly_active,
        )
        if not c.size or not iterate.x.size:
            return iterate, c, 0.0
        if iterate.noisy and noise[c > -NEAR * noise].any():
            c = self._mean(iterate)
        aim = self._judge.feasibility_tolerance(self._scales, 0.1 * noise, AIM * self._judge.ctol)
        lowest = -np.maximum(gain / (2 * np.count_nonzero(forces) * forces), aim)
        last, c = self._restoration(lowest, aim, 1e-6 * scale).run((iterate, c), self._active)
        allowed = self._judge.feasibility_tolerance(self._scales, noise)
        if not all_true(c <= allowed) and all_true(iterate.c <= allowed):
            last, c = iterate, iterate.c
        return last, c, float(forces @ np.maximum(-c - allowed, 0))

    def approach(self, iterate: Iterate, point: Point) -> Point | None:
        """A far point, after a step back to the rows. None if that leaves most of its violation."""
        noise, scales = iterate.noise.c, self._scales + 1e-300
        allowed = np.maximum(self._judge.feasibility_tolerance(self._scales, noise), iterate.c)
        if all_true(point.c <= allowed):
            return point
        there = iterate._replace(x=point.x, f=point.f, c=point.c, outputs=point.outputs)
        last = self._restoration(-np.inf + allowed, allowed, np.inf).run((there, point.c), self._active, 1)[0]
        before, after = (max_or_zero((c - allowed) / scales) for c in (point.c, last.c))
        return Point(last.x, last.f, last.c, last.outputs) if after <= before / 2 else None

    @property
    def _active(self) -> Mask:
        return self._open.strongly_active[: self._distinct].copy()

    def _restoration(self, lowest: Array, highest: Array, slack: float) -> Restoration[Place]:
        samples, rows, equalities = self._samples, slice(self._distinct), self._samples.domain.n_equalities
        scales = np.where(self._scales > 0, self._scales, 1.0)[rows]
        lowest = np.where(np.isnan(lowest), -np.inf, lowest)
        lowest[:equalities] = -highest[:equalities]

        def read(place: Place) -> LinearizedConstraints:
            iterate, c = place
            J = iterate.J[rows] * iterate.x_scale / scales[:, None]
            J[:, self._open.active_bounds] = 0
            c, noise, low, high = (values[rows] / scales for values in (c, iterate.noise.c, lowest, highest))
            return LinearizedConstraints(
                c, J, noise, low, high, (np.array(samples.domain[:2]) - iterate.x) / iterate.x_scale
            )

        def move(place: Place, s: Array) -> Place | None:
            iterate, c = place
            point = samples.evaluate(
                samples.project_samples(iterate.x, iterate.x[None] + s * iterate.x_scale)[0]
            )
            d = point.x - iterate.x
            # So short a step changes f as the gradient says, unless the run has failed.
            plausible = PLAUSIBLE * (float(np.abs(iterate.g) @ np.abs(d)) + iterate.noise.f) + slack
            if not abs(point.f - iterate.f) <= plausible + 1e-12 * abs(iterate.f):
                return None
            expected = c + iterate.J @ d  # only a surprise beyond a row's noise overrules its mean
            c = np.where(np.abs(point.c - expected) > 2 * iterate.noise.c, point.c, expected)
            return iterate._replace(x=point.x, f=point.f, c=point.c, outputs=point.outputs), c

        return Restoration(read, move)

    def _mean(self, iterate: Iterate) -> Array:
        """c, averaged over pairs of points around x: too near for curvature, yet each with its own noise."""
        samples, x, size, noise = self._samples, iterate.x, iterate.x_scale, iterate.noise.c
        terms, functions, (lower, upper) = np.abs(iterate.J) @ size, samples.functions, samples.domain[:2]
        relative = (noise / terms)[(noise > 0) & (terms > 0)]
        radius = min(MEAN_SHARE * np.median(relative) ** 0.5, MEAN_RADIUS) if relative.size else MEAN_RADIUS
        frame = feasible_axes_at(samples.polyhedron, x, size, radius * size)
        room = np.minimum(x - lower, upper - x) if frame is None else frame.max_step.min(axis=0)
        shifts = np.minimum(radius * size, room) * samples.rng.uniform(-1, 1, (PAIRS, x.size))
        if frame is not None:
            shifts = shifts @ frame.axes.T
        points = samples.project_samples(x, np.concatenate((x + shifts, x - shifts)))
        table = functions.values(points, functions.all_adapters[1:])
        mean = (table.sum(axis=0) + iterate.outputs) / (len(table) + 1)
        return samples.make_point(
            x, np.where(np.isfinite(mean) & samples.noise_estimator.is_noisy, mean, iterate.outputs)
        ).c
