"""How much f can still fall at a candidate, from curvature that is measured there.

With slope g and curvature κ along an axis, the gain left is g²/2κ. Where κ is lost in the noise, the axis
grows until L rises, falls, or has stayed level over the reach. A fall is a better point to go on from.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._linalg.qr import complete_qr
from .._noise.failed_evaluations import FAILURE_RATIO
from .._oracle.derivatives import DerivativeOracle
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import Point
from .active_set import Candidate, identify_active_set
from .active_set_restoration import ActiveSetRestoration
from .criteria import TerminationTest
from .reduced_lagrangian import RESOLVED, ReducedLagrangian
from .reduced_quadratic import BENT, NOISE_LEVELS, OFF, Quadratic, Shape, measure

RISE, NOISY_RISE = 100, 40  # what L is to rise by along an axis, in tolerances and in noise levels
# Under heavy noise the rise is at most this share of the scale, but never less than so many levels.
MOST_RISE, LEAST_RISE = 0.15, 12
BEYOND = 4  # in rises: the gain up to which a parabola holds without noise
GUESSED_RISE = 1e-7  # of |f| or 1, where there is no slope to take a scale from
ROUNDS = 8  # of measurements, each on the axes that the last one found
ACCURACY = 1e-3  # the share of the largest curvature to which one measurement tells the others
NARROWING = 0.01  # where L is no parabola the rise falls by this factor, twice at most
BACKTRACKING = 1.0, 0.25, 0.03  # the shares of Newton's step that are tried
STRIDE, STRIDES = 10, 16  # the growth of the steps down a straight slope, and the most of them


class CheckResult(NamedTuple):
    remaining_decrease: (
        float  # what is left at `point`, or at the candidate if there is none. inf if that is not known
    )
    point: Point | None = None  # the end of Newton's step, or a better point
    found_lower_point: bool = False  # whether the point is better by more than the threshold
    found_kink: bool = False


class SecondOrderCheck:
    def __init__(
        self, judge: TerminationTest, samples: NoisyProblem, oracle: DerivativeOracle, candidate: Candidate
    ) -> None:
        self._judge, self._samples, self._iterate = judge, samples, (iterate := candidate.iterate)
        self.objective_scale = float(
            candidate.function_scales[0]
        )  # it grows with the curvature that is found
        noise = iterate.noise.f + float(np.abs(candidate.multipliers) @ iterate.noise.c)
        threshold = judge.decrease_threshold(iterate.f, self.objective_scale, iterate.noisy, noise)
        allowed = judge.feasibility_tolerance(candidate.function_scales[1:], iterate.noise.c)
        self._open = identify_active_set(candidate, samples.domain, allowed, threshold)
        self._L = ReducedLagrangian(samples, oracle, iterate, self._open)
        self.restoration = ActiveSetRestoration(judge, samples, self._open, candidate.function_scales[1:])
        self.lagrangian_change = self._L.change
        self._frame = np.eye(self._open.null_space.shape[1])  # along each column, L is thought to rise by 1/2
        self.saw_kink = False  # whether L looked kinked at some length
        self.saw_nonquadratic_saddle = (
            False  # or like a saddle that is no parabola, as where several kinks meet
        )
        self.ends_on_saddle = (
            False  # whether the last look still showed such a saddle, though no walk went down
        )
        self.gradient_was_inaccurate = False  # whether the candidate's gradient was too poor to find the gain

    @property
    def has_null_space(self) -> bool:
        return bool(self._frame.size)

    @property
    def is_on_active_constraints(self) -> bool:
        """Whether the step onto the firm limits is too short to move the minimum along them."""
        return self._open.normal_step_curvature <= self.threshold

    @property
    def lagrangian_noise(self) -> float:
        return self._L.noise

    @property
    def threshold(self) -> float:
        return self._judge.decrease_threshold(
            self._iterate.f, self.objective_scale, self._iterate.noisy, self._L.noise
        )

    @property
    def inverse_factor(self) -> Array:
        """The factor of H⁻¹, with the curvature that was measured."""
        return np.column_stack((self._open.null_space @ self._frame, self._open.range_space))

    def run(self) -> CheckResult:
        if not self._frame.size:
            return CheckResult(0.0, self._trial(np.zeros(0), 0.0))
        report, L = self._measure(), self._L
        if report.point is None and not self._iterate.noisy:
            scatter, beside = L.second_opinion()
            if (
                L.change(beside) > FAILURE_RATIO * scatter + self.threshold
            ):  # the run at the candidate has failed
                self._samples.functions.discard([self._iterate.x])
                self.saw_kink = False
                return CheckResult(np.inf, beside, found_lower_point=True)
            if L.raise_noise(scatter) and NOISE_LEVELS * scatter > BENT * self._rise(NARROWING**2):
                return self._measure()
        return report

    def _measure(self) -> CheckResult:
        L, share, shape, gain = self._L, 1.0, Shape.PARABOLA, np.inf
        for first in (True, *[False] * (ROUNDS - 1)):
            rise = max(
                self._rise(share), GUESSED_RISE * (abs(self._iterate.f) or 1) * (not self.objective_scale)
            )
            if (model := measure(L, self._frame, rise, self.threshold / 2, first)) is None:
                break
            settled, curvature = self._learn(model, rise)
            self.saw_kink |= model.shape is Shape.KINKED
            saddle = max_or_zero(-model.curvature) * bool(model.shape) / (NOISE_LEVELS * L.noise)
            self.saw_nonquadratic_saddle, self.ends_on_saddle = (
                self.saw_nonquadratic_saddle or saddle > 1,
                saddle > model.slope.size**0.5,
            )
            settled &= (
                not self.objective_scale or 1 / OFF < self._rise(share) / rise < OFF or all_true(model.ended)
            )
            narrowest = share < NARROWING**1.5
            settled |= narrowest and model.shape is Shape.BENT  # no parabola fits a flat minimum
            last = narrowest or rise <= self._rise(0.0)
            if L.lowest[0] < -OFF * rise and model.shape and (report := self._fall(L.lowest[1])):
                return report
            # A kink stays one at any length, but a bend that flattens out becomes a parabola.
            if (
                Shape.KINKED in (shape, model.shape)
                and model.shape
                and (last or shape is Shape.KINKED or self._iterate.noisy)
            ):
                return CheckResult(np.inf, found_kink=True)
            shape, fallen = model.shape, L.lowest[0] < -2 * self.threshold - rise * (not model.shape)
            if shape is not Shape.KINKED and (settled or fallen):
                move, gain = self._newton(model, curvature)
                # In a curved valley a straight axis climbs the wall. The gain grows as 1/√rise there.
                sure = settled and (not shape or last or gain * share**0.5 < NARROWING * self.threshold)
                trusted = (
                    max(rise * (1 if shape or self._iterate.noisy else BEYOND), self.threshold)
                    if sure
                    else 0.0
                )
                if report := self._walk(model) or self._try(move, gain, model.unseen, trusted):
                    return report
            if (last and settled) or self._samples.calls > self._judge.max_calls:
                break
            share *= NARROWING if (settled or shape) and not last else 1.0
        return self._fall(L.lowest[1]) or CheckResult(gain if gain > self.threshold else np.inf)

    def _rise(self, share: float) -> float:
        tolerance = self._judge.objective_tolerance(
            self._iterate.f, self.objective_scale, self._iterate.noisy
        )
        noise = self._L.noise
        return max(
            share * RISE * tolerance,
            min(share * NOISY_RISE * noise, MOST_RISE * self.objective_scale),
            LEAST_RISE * noise,
        )

    def _learn(self, model: Quadratic, rise: float) -> tuple[bool, Array]:
        """Adopt the measured axes. Return whether they settle the matter, and the curvature to rely on."""
        L, size = self._L, np.abs(model.curvature)
        unsure = max(ACCURACY * max_or_zero(size), NOISE_LEVELS * L.noise * size.size**0.5 / 2, 1e-8 * rise)
        flat, steps = size < max(2 * rise / OFF, unsure), L.in_sizes(model.axes)
        length = np.linalg.norm(steps, axis=0)
        shortest = length <= 2 * L.shortest(steps / length)
        # Over too long an axis, walls hide what lies between them, unless there is no slope to speak of.
        steep = (size > 2 * OFF * rise) & (np.abs(model.slope) > self.threshold) & ~shortest
        L.raise_noise(max_or_zero(size * shortest) * EPS / RESOLVED)  # that of rounding x
        self.objective_scale = max(
            self.objective_scale, max_or_zero((size - NOISE_LEVELS * L.noise) / length**2)
        )
        measured = model.axes / np.sqrt(np.maximum(size, unsure))
        if 0 < (count := size.size) < len(self._frame):
            others = complete_qr(np.linalg.solve(self._frame, measured))[0][:, count:]
            measured = np.column_stack((measured, self._frame @ others))
        self._frame = measured if count else self._frame
        # Where there is no curvature to rely on, the slope counts over the whole axis.
        unbent = flat | (model.curvature < 0)
        curvature = np.maximum(
            unsure, np.where(unbent, np.maximum(model.curvature, np.abs(model.slope)), size)
        )
        error = L.slope @ model.axes - model.slope
        self.gradient_was_inaccurate = bool(
            (error**2 - 0.1 * model.slope**2) @ (1 / curvature) > self.threshold
        )
        return not (steep | (flat & ~model.ended)).any(), curvature

    def _newton(self, model: Quadratic, curvature: Array) -> tuple[Array, float]:
        """The move that minimizes the model within all limits, and its gain."""
        open_, root = self._open, np.sqrt(curvature)
        # The rows that are not firm lend their curvature, but their slope is the limits' business.
        loose = (open_.multipliers * ~open_.strongly_active) @ self._iterate.J @ open_.null_space
        axes = model.axes / root
        target = loose @ axes - model.slope / root
        w = open_.inequalities.along(axes).nearest(target)
        return axes @ w, float(target @ w - w @ w / 2)

    def _walk(self, model: Quadratic) -> CheckResult | None:
        """Go down where the parabola has no minimum: along negative curvature, and along a straight slope."""
        noise, curvature, slope = NOISE_LEVELS * self._L.noise, model.curvature, model.slope
        if curvature.size and curvature[0] < -ACCURACY * curvature[-1] - noise:
            axis = model.axes[:, 0] * (-1 if slope[0] > 0 else 1)
            if report := self._stride(self._open.inequalities.roomier(axis), 3):
                return report
        straight = slope * (model.ended & (np.abs(slope) > noise + np.abs(curvature)))
        return (
            self._stride(-model.axes @ straight / max_or_zero(np.abs(straight))) if straight.any() else None
        )

    def _stride(self, move: Array, count: int = STRIDES) -> CheckResult | None:
        """Ever longer steps, until L falls or rises by more than the threshold, or a limit ends them."""
        L, last = self._L, 0 * move
        for _ in range(count):
            move = self._open.inequalities.nearest(move)
            if not np.linalg.norm(move) > 2 * np.linalg.norm(last):
                break
            point = self._samples.evaluate(L.points(move[None])[0], self._iterate)
            if not abs(L.change(point)) <= 2 * self.threshold:
                return self._fall(point)
            if self._iterate.noisy:  # a further step could only be judged by its luck
                break
            last, move = move, STRIDE * move
        return None

    def _try(self, move: Array, gain: float, unseen: float, trusted: float) -> CheckResult | None:
        """Take Newton's step. Up to a gain of `trusted`, it lies among the points that made the model."""
        L, threshold = self._L, self.threshold
        if trusted and gain + unseen <= threshold and not L.lowest[0] < -gain - 2 * threshold:
            return CheckResult(gain + unseen, self._trial(move, gain))
        for share in BACKTRACKING if gain > threshold else ():
            point = self._trial(share * move)
            change = L.change(point)
            # Along the step, the parabola through this value leaves miss²/(gain + miss).
            miss = change + gain
            left = unseen + (miss * miss / (gain + miss) if gain + miss > 0 else np.inf)
            if share == 1 and gain <= trusted and left <= threshold >= (change - L.lowest[0]) / 2:
                return CheckResult(left, point)
            if report := self._fall(point if change < L.lowest[0] else L.lowest[1]):
                return report
            if share * gain < threshold:
                break
        return self._fall(L.lowest[1])

    def _trial(self, move: Array, gain: float = np.inf) -> Point:
        """The point after the move and the step onto the firm limits.

        Given its `gain`, it is the candidate if L rises there, or falls so far that the run has failed.
        """
        iterate, x = self._iterate, self._L.points(move[None], self._open.normal_step)[0]
        if not np.array_equal(x, iterate.x):
            point, allowed = (
                self._samples.evaluate(x, iterate),
                self._open.normal_step_curvature + 2 * self._L.noise,
            )
            if gain == np.inf or -2 * (gain + allowed + self.threshold) <= self._L.change(point) <= allowed:
                return point
        return Point(iterate.x, iterate.f, iterate.c, iterate.outputs, iterate.supplied_jacobian)

    def _fall(self, point: Point | None) -> CheckResult | None:
        """A point is better if L has fallen there, and still has after a step back to the rows."""
        least = -self.threshold - self._L.noise
        if point is None or not self._L.change(point) < least:
            return None
        point = self.restoration.approach(self._iterate, point)
        return (
            CheckResult(np.inf, point, found_lower_point=True)
            if point and self._L.change(point) < least
            else None
        )
