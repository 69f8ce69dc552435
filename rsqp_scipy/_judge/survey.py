"""The evidence at a candidate of Algorithm 1: how much f can still fall, from curvature that was measured.

With slope g and curvature κ along an axis, the gain left there is g²/2κ. Where κ is lost in the noise, the axis
grows until L rises, falls, or has stayed level over the reach. A fall is a better point to go on from.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, every, largest
from .._derivatives.oracle import Oracle
from .._qr import complete_qr
from .._samples.failures import FAILED
from .._samples.points import Iterate, Point
from .._samples.samples import Samples
from .._sqp.step import Step
from .._sqp.verdict import KINK, Stop, Termination
from .curvature import NOISE_LEVELS, OFF, Quadratic, Shape, measure
from .directions import open_directions
from .judge import Evidence, Judge
from .lagrangian import RESOLVED, Lagrangian
from .landing import Landing

RISE, NOISY_RISE = 300, 40  # what L is to rise by along an axis, in tolerances and in noise levels
GUESSED_RISE = 1e-7
ROUNDS = 8  # of measurements, each on the axes that the last one found
ACCURACY = 1e-3  # the share of the largest curvature to which one measurement tells the others
NARROWING = 0.01  # where L is no parabola the rise falls by this factor, twice at most
BACKTRACKING = 1.0, 0.25, 0.03  # the shares of Newton's step that are tried
STRIDE, STRIDES = 10, 16  # the growth of the steps down a straight slope, and the most of them
STALE = 1e-6  # in typical sizes: after a longer last step, the result needs new derivatives


class Ruling(NamedTuple):
    """A success at `iterate`; or no `stop` and a better iterate; or a stall and no iterate."""

    stop: Stop | None
    iterate: Iterate | None = None
    Z: Array | None = None  # the factor of H⁻¹, with the curvature that was measured
    misled: bool = False  # whether the candidate's gradient was too poor to find the gain


class Survey:
    def __init__(
        self,
        judge: Judge,
        samples: Samples,
        oracle: Oracle,
        iterate: Iterate,
        step: Step,
        Z: Array,
        scales: Array,
        sloped: bool,
    ) -> None:
        """`scales` are those of (f, c). Unless values have borne the slopes out (`sloped`), no inequality is firm."""
        self._judge, self._samples, self._oracle, self._iterate = judge, samples, oracle, iterate
        self._scale, self._row_scales = float(scales[0]), scales[1:]
        noise = iterate.noise.f + float(np.abs(step.multipliers) @ iterate.noise.c)
        threshold = judge.threshold(iterate.f, self._scale, iterate.noisy, noise)
        self._allowed = judge.allowance(self._row_scales, iterate.noise.c)
        self._open = open_directions(
            iterate, step, Z, samples.domain, self._allowed, threshold if sloped else np.inf
        )
        self._L = Lagrangian(samples, oracle, iterate, self._open)
        self._landing = Landing(judge, samples, self._open, self._row_scales)
        self._model: Quadratic | None = None  # the last
        self._frame, self._misled = np.eye(self._open.along.shape[1]), False

    @property
    def has_directions(self) -> bool:
        return bool(self._frame.size)

    @property
    def on_the_rows(self) -> bool:
        """Whether the step onto the firm limits is too short to move the minimum along them."""
        return self._open.normal_cost <= self._threshold

    @property
    def _threshold(self) -> float:
        return self._judge.threshold(self._iterate.f, self._scale, self._iterate.noisy, self._L.noise)

    def run(self, weights: Array) -> Ruling:
        """`weights` are the oracle's, for any new iterate."""
        self._weights, L, iterate = weights, self._L, self._iterate
        if not self._frame.size:
            return self._land(self._trial(np.zeros(0)), 0.0)
        ruling = self._measure()
        if ruling.iterate is None and not iterate.noisy and (model := self._model) and model.slope.size:
            scatter, beside = L.second_opinion(model.axes, model.slope)
            if L.change(beside) > FAILED * scatter + self._threshold:  # the run at the candidate has failed
                self._samples.functions.discard([iterate.x])
                return Ruling(None, self._oracle.linearize(self._oracle.with_supplied(beside), weights))
            if L.raise_noise(scatter):
                return self._measure()
        return ruling

    def _measure(self) -> Ruling:
        L, share, shape = self._L, 1.0, Shape.PARABOLA
        doubt = Stop(Termination.STALLED, np.inf, self._threshold)
        for _ in range(ROUNDS):
            # Without any slope there is no scale yet, and H was guessed for one of |f| or 1.
            rise = max(self._rise(share), GUESSED_RISE * (abs(self._iterate.f) or 1) * (not self._scale))
            if (model := measure(L, self._frame, rise, self._threshold / 2)) is None:
                break
            self._model, (settled, curvature) = model, self._learn(model, rise)
            settled &= not self._scale or 1 / OFF < self._rise(share) / rise < OFF or every(model.ended)
            last = rise <= NOISY_RISE * L.noise or share < NARROWING**1.5
            if model.shape is Shape.KINKED:  # a kink stays one at any length
                if last or shape is Shape.KINKED:
                    return Ruling(doubt._replace(measure=KINK))
                share, shape = share * NARROWING, model.shape
            elif settled or L.lowest[0] < -max(rise, 2 * self._threshold):
                move, gain = self._newton(model, curvature)
                # In a curved valley a straight axis climbs the wall. At a lower rise the gain grows as its root.
                sure = (
                    model.shape is Shape.PARABOLA or last or gain * share**0.5 < NARROWING * self._threshold
                )
                trusted = max(rise, self._threshold) if settled and sure else 0.0
                if ruling := self._walk(model) or self._try(move, gain, model.unseen, trusted):
                    return ruling
                doubt, shape = doubt._replace(measured=gain + model.unseen), model.shape
                if settled and last:
                    break
                share *= NARROWING if settled else 1.0
        return self._descend(L.lowest[1]) or Ruling(doubt)

    def _rise(self, share: float) -> float:
        tolerance = self._judge.tolerance(self._iterate.f, self._scale, self._iterate.noisy)
        return max(share * RISE * tolerance, NOISY_RISE * self._L.noise)

    def _learn(self, model: Quadratic, rise: float) -> tuple[bool, Array]:
        """Adopt the measured axes. Return whether they settle the matter, and the curvature to rely on."""
        L, size = self._L, np.abs(model.curvature)
        unsure = max(ACCURACY * largest(size), NOISE_LEVELS * L.noise * size.size**0.5 / 2, 1e-8 * rise)
        flat = size < max(2 * rise / OFF, unsure)
        length = np.linalg.norm(L.in_sizes(model.axes), axis=0)
        # Over too long an axis, walls hide what lies between them, unless there is no slope to speak of.
        steep = (size > 2 * OFF * rise) & (np.abs(model.slope) > self._threshold)
        shortest = L.shortest(L.in_sizes(model.axes) / length)
        steep &= length > 2 * shortest
        L.raise_noise(largest(size * shortest / length) * EPS / RESOLVED)  # that of rounding x
        self._scale = max(self._scale, largest((size - NOISE_LEVELS * L.noise) / length**2))
        measured = model.axes / np.sqrt(np.maximum(size, unsure))
        if 0 < (count := size.size) < len(self._frame):
            others = complete_qr(np.linalg.solve(self._frame, measured))[0][:, count:]
            measured = np.column_stack((measured, self._frame @ others))
        self._frame = measured if count else self._frame
        error = L.slope @ model.axes - model.slope
        curvature = np.maximum(size, np.maximum(unsure, flat * np.abs(model.slope)))
        self._misled = bool(error**2 @ (1 / curvature) > self._threshold + model.slope**2 @ (0.1 / curvature))
        return not (steep | (flat & ~model.ended)).any(), curvature

    def _newton(self, model: Quadratic, curvature: Array) -> tuple[Array, float]:
        """The move that minimizes the model within all limits, and its gain."""
        iterate, open_ = self._iterate, self._open
        # The rows that are not firm lend their curvature, but their slope is the limits' business.
        loose = (open_.multipliers * ~open_.firm) @ iterate.J @ open_.along
        axes = model.axes / np.sqrt(curvature)
        target = loose @ axes - model.slope / np.sqrt(curvature)
        w = open_.limits.along(axes).nearest(target)
        return axes @ w, float(target @ w - w @ w / 2)

    def _walk(self, model: Quadratic) -> Ruling | None:
        """Go down where the parabola has no minimum: along negative curvature, and along a straight slope."""
        L, limits = self._L, self._open.limits
        if (
            model.curvature.size
            and model.curvature[0] < -ACCURACY * model.curvature[-1] - NOISE_LEVELS * L.noise
        ):
            axis = model.axes[:, 0] * (-1 if model.slope[0] > 0 else 1)
            if ruling := self._stride(limits.roomier(axis), 3):
                return ruling
        straight = model.ended & (np.abs(model.slope) > NOISE_LEVELS * L.noise + np.abs(model.curvature))
        if straight.any():
            return self._stride(
                -model.axes @ (model.slope * straight) / largest(np.abs(model.slope * straight))
            )
        return None

    def _stride(self, move: Array, count: int = STRIDES) -> Ruling | None:
        """Ever longer steps, until L falls or rises by more than the threshold, or a limit ends them."""
        L, last = self._L, 0 * move
        for _ in range(count):
            move = self._open.limits.nearest(move)
            if not np.linalg.norm(move) > 2 * np.linalg.norm(last):
                break
            point = self._samples.evaluate(L.points(move[None])[0], self._iterate)
            if not abs(L.change(point)) <= 2 * self._threshold:
                return self._descend(point)
            last, move = move, STRIDE * move
        return None

    def _try(self, move: Array, gain: float, unseen: float, trusted: float) -> Ruling | None:
        """Take Newton's step. Up to a gain of `trusted`, it lies among the points that made the model."""
        L, threshold = self._L, self._threshold
        if trusted and gain + unseen <= threshold and not L.lowest[0] < -gain - 2 * threshold:
            point = self._trial(move)
            if not L.change(point) <= threshold + self._open.normal_cost:
                point = self._trial(0 * move)
            return self._land(point, gain + unseen)
        for share in BACKTRACKING if gain > threshold else ():
            point = self._trial(share * move)
            change = L.change(point)
            # Along the step, the parabola through this value leaves miss²/(gain + miss).
            miss = change + gain
            left = miss**2 / (gain + miss) if gain + miss > 0 else np.inf
            lowest = L.lowest[0] >= change - 2 * threshold
            if share == 1 and gain <= trusted and left + unseen <= threshold and lowest:
                return self._land(point, left + unseen)
            if ruling := self._descend(point if change < L.lowest[0] else L.lowest[1]):
                return ruling
            if share * gain < threshold:
                break
        return self._descend(L.lowest[1])

    def _trial(self, move: Array) -> Point:
        """The point after the move and the step onto the firm limits."""
        iterate, x = self._iterate, self._L.points(move[None], self._open.normal)[0]
        if np.array_equal(x, iterate.x):
            return Point(iterate.x, iterate.f, iterate.c, iterate.raw, iterate.supplied)
        return self._samples.evaluate(x, iterate)

    def _descend(self, point: Point | None) -> Ruling | None:
        """Go on from a point if L has fallen there, and still has after a step back to the rows."""
        least = -self._threshold - self._L.noise
        if point is None or not self._L.change(point) < least:
            return None
        point = self._landing.approach(self._iterate, point)
        if point is None or not self._L.change(point) < least:
            return None
        if (accepted := self._oracle.accept(point, self._iterate)) is None:
            return None
        return self._go_on(self._oracle.linearize(accepted, self._weights))

    @property
    def _Z(self) -> Array:
        return np.column_stack((self._open.along @ self._frame, self._open.across))

    def _go_on(self, iterate: Iterate) -> Ruling:
        return Ruling(None, iterate, self._Z, self._misled)

    def _land(self, point: Point, gain: float) -> Ruling:
        """Restore feasibility from the point, and hand the evidence to the judge."""
        iterate, noise = self._iterate, self._L.noise
        if not (self.on_the_rows or np.isnan(point.f)) and (accepted := self._oracle.accept(point, iterate)):
            return self._go_on(self._oracle.linearize(accepted, self._weights))
        if point.x is iterate.x or np.isnan(point.f):
            pass
        elif largest(np.abs(point.x - iterate.x) / iterate.size) < STALE:
            if abs(self._L.change(point)) <= 2 * self._threshold + gain:  # else the run has failed
                iterate = iterate._replace(x=point.x, f=point.f, c=point.c, raw=point.raw)
        elif not (iterate.c.size or self._oracle.supplied):  # no row needs new differences, and H gives g
            Z, d = self._Z, point.x - iterate.x
            jacobian = iterate.jacobian + np.linalg.solve(Z.T, np.linalg.solve(Z, d))
            iterate = iterate._replace(x=point.x, f=point.f, raw=point.raw, jacobian=jacobian)
        elif accepted := self._oracle.accept(point, iterate):
            iterate = self._oracle.linearize(accepted, self._weights)
        last, c, slack = self._landing.restore(iterate, self._threshold - gain, self._scale)
        gain += slack + (0.0 if self.on_the_rows else self._open.normal_cost)
        scales = self._scale, self._row_scales
        stop = self._judge.verdict(Evidence(last.f, c, gain, noise, last.noise.c, *scales, last.noisy))
        return Ruling(stop, last if stop.success else None)
