"""A proximal bundle method on the merit function, with a metric that learns from the smooth pieces only."""

import numpy as np

from .._arrays import EPS, Array, every, largest
from .._judge.judge import Evidence, Judge
from .._samples.points import Iterate, Noise, Point
from .._sqp.merit import Merit
from .._sqp.record import Logbook
from .._sqp.verdict import JUMP, Stop, Termination
from .model import NEARBY, Bundle, Combination, Planes, combine
from .sampling import Cut, Sampler, stacked

FIRST_STEP = 0.03
SERIOUS, GOOD = 0.01, 0.5  # the shares of the model's gain at which x moves, and at which steps grow
RESOLUTION = 1e-9  # gains below this share of the slope are lost between a point and its cut
ACCEPTABLE = 10.0  # the factor on the thresholds once there is no more progress
MOST_CALLS = 30_000  # in this stage
TRIALS, TRIALS_PER_N = 300, 50  # at most, serious or not
IDLE, IDLE_PER_N = 20, 2  # the most trials in which φ falls by no more than the goal
MET = 1e-12  # in its scale: a linear row that is violated by no more counts as met
LEAST_SLOPE = 1e-3  # of the first slope, for the objective's scale
STAIR_STEPS = 0.03, -0.03, 0.5, -0.5  # along each variable without slope, in typical sizes
LONGEST_CORRECTION = 0.2  # of the step's length

# The penalty parameter π.
RAISES, PENALTY_GROWTH = 8, 3  # the most increases in one step, and the factor of each
HALVED_SLACK = 0.01  # of the gain: a step may leave so much more than half the violation
LEAST_PROGRESS = 1e-3  # the share of the violation that a step must remove to owe its gain to feasibility
MOST_PENALTY = 1e6  # over the first slope: beyond it, π rises no further
MARGIN, LEAST_PENALTY = 2, 0.1  # π falls toward so many times ‖λ‖₁, plus this share of the slope

# The test for success. κ is the larger of these times the objective's scale and the goal.
KAPPA_SCALE, KAPPA_GOAL = 0.01, 100
TEST_REACH, LEAST_REACH = 1e4, 1e-6  # its `reach` over the goal, and the least over the slope
TEST_STEP = 0.1  # of NEARBY: the longest step after a failed test, so that its cut counts in the next

# The metric. Steps grow with the square of Z.
REACH, REACH_DECAY = 100, 0.1  # `reach` over the last gain, and the least share of its last value
QUADRATIC = 0.02  # L counts as quadratic along s if it leaves its parabola by less than this share of yᵀs
LEAST_CURVATURE = 0.01  # BFGS needs a yᵀs above this share of sᵀHs
GOOD_GROWTH, TEST_GROWTH = 2**0.5, 1.5  # the factors on Z after a good step, and after a failed test
BAD, BAD_SHRINK = -3, 0.8  # a ratio of gain to prediction below the first multiplies Z by the second
NULL_SHRINK = 0.7  # the factor after a null step whose cut does not rule it out
NO_CUT_SHRINK = 0.5  # and after a trial that gave no cut


class BundleMethod:
    def __init__(self, judge: Judge, sampler: Sampler, point: Point, cut: Cut) -> None:
        self._judge, self.sampler, self.point = judge, sampler, point
        self.bundle, self._cut = Bundle(cut), cut  # the one at `point`
        scales = np.abs(cut.jacobian).sum(axis=1)
        rows = np.where(scales[1:] > 0, scales[1:], np.maximum(np.abs(point.c), 1.0))
        self.merit = Merit(float(scales[0]) or 1.0, rows)
        self._first_slope = self._slope = self._reach = float(scales[0]) or abs(point.f) or 1.0
        self._curvature = 0.0  # of the objective
        self._flat = ~cut.jacobian.any(axis=0)  # the variables that have shown no slope
        self._first = point if every(self._excess() <= 0) else point._replace(f=np.inf)  # not to end above
        self._reset_metric(FIRST_STEP)

    def run(self, log: Logbook) -> Stop:
        n, functions = self.point.x.size, self.sampler.functions
        idle, record, moved = 0, self.point, False
        most_calls = min(functions.calls + MOST_CALLS, self._judge.most_calls)
        for _ in range(TRIALS + TRIALS_PER_N * n):
            if (step := self._step()) is None or idle > IDLE_PER_N * n + IDLE or functions.calls > most_calls:
                break
            if moved:
                self._write(log, step, self._planes())
            if step.gain <= self._goal() and every(self._excess() <= 0):
                verdict, lacking = self._test(log)
                if verdict.success or verdict.measure == JUMP:
                    return verdict
                step = step if lacking is None else _shortened(lacking, TEST_STEP * NEARBY)
            if limit := log.limit():
                return limit
            if moved := self._try(step):
                log.accept(self.point, 1.0)
                self._lower_penalty(step)
            idle += 1
            if self.merit(self.point) < self.merit(record) - self._goal():
                idle, record = 0, self.point
        return self._test(log, ACCEPTABLE)[0]

    def _step(self) -> Combination | None:
        """π rises until the step halves the violation, or owes half of its gain to feasibility."""
        planes, (penalty, rows) = self._planes(), self.merit
        for _ in range(RAISES):
            if (step := self._combine(planes, self.Z, self._reach)) is None:
                self._reset_metric(NEARBY)
                if (step := self._combine(planes, self.Z, self._reach)) is None:
                    return None
            now = self.merit(self.point) - self.point.f
            halved = step.violation <= now / 2 + HALVED_SLACK * step.gain
            leading = now - step.violation >= max(step.gain / 2, LEAST_PROGRESS * now)
            if halved or leading or penalty > MOST_PENALTY * self._first_slope:
                break
            self.merit = Merit(penalty := PENALTY_GROWTH * penalty, rows)
        assert step is not None
        slope = step.weights[:, 0] @ np.abs(planes.gradients[:, 0]).sum(axis=1)
        self._slope, self._weights = max(float(slope), LEAST_SLOPE * self._first_slope), step.weights
        return step

    def _lower_penalty(self, step: Combination) -> None:
        """Far above the multipliers, π turns the curvature of a row into a wall."""
        penalty, rows = self.merit
        needed = MARGIN * float(np.abs(_multipliers(self.sampler, step)) @ rows) + LEAST_PENALTY * self._slope
        self.merit = Merit(min(penalty, max(needed, penalty / 2)), rows)

    def _test(self, log: Logbook, leeway: float = 1.0) -> tuple[Stop, Combination | None]:
        """The judge's verdict on the nearby gradients, and a step to one that they lack.

        The metric has no say, as a small one makes any step look short. A residual r of their best convex
        combination leaves a gain of about r²/κ, where κ is well below the objective's scale.
        """
        goal, planes, point = leeway * self._goal(), self._planes(NEARBY), self.point
        scale = min(abs(point.f), self._slope)
        kappa = max(KAPPA_SCALE * scale, KAPPA_GOAL * goal)
        Z, reach = np.eye(point.x.size) / kappa**0.5, max(TEST_REACH * goal, LEAST_REACH * self._slope)
        step = self._combine(planes, Z, reach) if planes.errors.size else None
        gain = np.inf if step is None else max(step.gain, point.f - self.merit(self._first))
        if leeway > 1 and point.f > 0 and self.sampler.functions.table.never_negative:
            gain = min(gain, point.f)  # a search does not get stuck so near to zero by chance
        # The cuts resolve values no better than this, and so it is their noise.
        noise = (goal - self._judge.tolerance(point.f, self._slope, False)) / 2
        row_noise = (leeway**2 - 1) / 3 * self._judge.ctol * self.merit.rows
        verdict = self._judge.verdict(
            Evidence(point.f, point.c, gain, noise * 1.0001, row_noise, self._slope, self.merit.rows, False)
        )
        if verdict.success and step is not None:
            if (drop := self._stair()) > goal:
                return Stop(Termination.STALLED, drop, goal, JUMP), None
            self._write(log, step, planes)
        self.Z *= TEST_GROWTH
        return verdict, step

    def _stair(self) -> float:
        """The most that φ falls along the variables without slope, which may be unused or on a stair."""
        sampler, axes = self.sampler, np.eye(self._flat.size)[self._flat]
        points = [sampler.move(self.point.x, t * axis) for axis in axes for t in STAIR_STEPS]
        drops = [self.merit(self.point) - self.merit(sampler.evaluate(x)) for x in points]
        return float(np.nanmax([0.0, *drops]))

    def _try(self, step: Combination) -> bool:
        """Evaluate the step, add its cut and adapt the metric. Return whether x moved: a serious step."""
        step, sampler, start = _shortened(step, 1.0), self.sampler, self.merit(self.point)
        trial, length = sampler.evaluate(sampler.move(self.point.x, step.d)), largest(np.abs(step.d))
        self._reach = max(REACH * step.gain, REACH_DECAY * self._reach)
        cut = None if np.isnan(trial.f) else sampler.cut(trial, length)
        if cut is None:
            self.Z *= NO_CUT_SHRINK
        else:
            if start - self.merit(trial) < GOOD * step.gain:
                trial = self._corrected(trial, cut, step)
            self.bundle.add(cut, self._weights)
            self._flat &= ~cut.jacobian.any(axis=0)
            self._adapt(cut, step, (start - self.merit(trial)) / max(step.gain, 1e-300))
        if serious := start - self.merit(trial) > SERIOUS * step.gain:
            self.point, self._cut = trial, cut or self._cut
        return serious

    def _corrected(self, trial: Point, cut: Cut, step: Combination) -> Point:
        """A second-order correction, if it makes the step serious: back onto a curved kink or row.

        Across it φ's gradient departs from the model's, and φ's excess over the model tells how far to go.
        """
        price, start = self.merit.penalty / self.merit.rows, self.merit(self.point)
        across = cut.jacobian[0] - step.gradient
        if largest(trial.c) > 0:
            worst = np.argmax(price * trial.c)
            across = across + price[worst] * cut.jacobian[1 + worst]
        excess = self.merit(trial) - start + step.gain
        back = self.sampler.nearest_step(trial.x, -excess * across / (across @ across))
        if not 0 < np.linalg.norm(back) < LONGEST_CORRECTION * np.linalg.norm(step.d):
            return trial
        other = self.sampler.evaluate(self.sampler.move(trial.x, back))
        return other if self.merit(other) < min(self.merit(trial), start - SERIOUS * step.gain) else trial

    def _adapt(self, cut: Cut, step: Combination, ratio: float) -> None:
        """BFGS if the Lagrangian was a parabola along the step, as a kink would pass for huge curvature."""
        weights, old = step.weights.sum(axis=0), self._cut
        s, y = cut.x - old.x, weights @ (cut.jacobian - old.jacobian)
        u, curvature = np.linalg.lstsq(self.Z, s, rcond=None)[0], float(y @ s)
        rise = weights @ (cut.values - old.values - old.jacobian @ s)
        parabola = abs(rise - curvature / 2) < QUADRATIC * curvature
        if parabola and s @ s > NEARBY**2:
            own = float((cut.jacobian[0] - old.jacobian[0]) @ s / (s @ s))
            self._curvature = max(self._curvature / 2, min(own, curvature / float(s @ s)))
        if parabola and curvature > LEAST_CURVATURE * (u @ u) > 0:
            self.Z += np.outer(s, u / (u @ u * curvature) ** 0.5 - y @ self.Z / curvature)
        elif ratio > GOOD and step.error < 0.999 * step.gain:  # and it was the metric that held the step back
            self.Z *= GOOD_GROWTH
        elif ratio < BAD:
            self.Z *= BAD_SHRINK
        if not ratio > SERIOUS:  # a lowered cut may fail to rule the same step out
            values, errors, gradients = self._planes()
            model = values - errors[-1] + gradients[-1] @ step.d
            if self.merit(Noise(model[0], model[1:])) < self.merit(self.point) - step.gain / 2:
                self.Z *= NULL_SHRINK

    def _reset_metric(self, length: float) -> None:
        self.Z: Array = np.eye(self.point.x.size) * (length / self._slope) ** 0.5
        self._reach = self._slope

    def _goal(self) -> float:
        """The gain that `ftol` allows, or that the cuts can resolve."""
        f, slope = abs(self.point.f), self._slope
        resolved = min(
            RESOLUTION * max(slope, NEARBY * self._curvature), self._judge.tolerance(f, np.inf, False)
        )
        return max(self._judge.tolerance(f, slope, False), resolved, 20 * EPS * f)

    def _excess(self) -> Array:
        """Each row's violation beyond its tolerance."""
        return self.point.c - self._judge.allowance(self.merit.rows, 0 * self.point.c)

    def _planes(self, radius: float = np.inf) -> Planes:
        return self.bundle.planes(self.point.x / self.sampler.size, stacked(self.point), radius)

    def _combine(self, planes: Planes, Z: Array, reach: float) -> Combination | None:
        """The polyhedron stands for the linear rows that are met."""
        kept = self.sampler.linear[1:] & (self.point.c <= MET * self.merit.rows)
        price = self.merit.penalty / self.merit.rows * ~kept
        return combine(planes, price, self.sampler.polyhedron(self.point.x), Z, reach)

    def _write(self, log: Logbook, step: Combination, planes: Planes) -> None:
        write_record(log, self.sampler, self.point, step, planes, self.merit)


def write_record(
    log: Logbook, sampler: Sampler, point: Point, step: Combination, planes: Planes, merit: Merit
) -> None:
    """Each row's gradient is recorded as the step combined it."""
    size, weights = sampler.size, step.weights + 1e-100
    jacobian = np.einsum("ki,kij->ij", weights / weights.sum(axis=0), planes.gradients) / size
    iterate = Iterate(point.x, point.f, point.c, jacobian, None, Noise(0.0, 0 * point.c), False, size, size)
    log.write(iterate, _multipliers(sampler, step), merit)


def _multipliers(sampler: Sampler, step: Combination) -> Array:
    multipliers, linear, rows = step.weights.sum(axis=0), sampler.linear, sampler.rows
    multipliers[linear] += step.normal_weights[: np.count_nonzero(linear)]
    multipliers[1 : 1 + rows.equalities] -= multipliers[1 + rows.distinct :]
    multipliers[1 + rows.distinct :] = 0  # an equality's two rows share one signed multiplier
    return multipliers[1:]


def _shortened(step: Combination, length: float) -> Combination:
    share = length / max(largest(np.abs(step.d)), length)
    return step._replace(d=share * step.d, gain=share * step.gain)
