"""A bundle method in a trust region, on the merit function.

Each row is modelled as the largest of several planes. Where they come from is the business of a `Source`.
See Kiwiel, "Proximity control in bundle methods" (1990), and Schramm and Zowe's bundle trust region (1992).
"""

import numpy as np

from ..._arrays import EPS, Array, all_true, max_or_zero
from ..._problem.points import Iterate, NoiseBounds, Point
from ..._sqp.history import IterationHistory
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty
from ..._sqp.presets import AlgorithmParameters
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import (
    DECREASE_NOISE_FACTOR,
    VIOLATION_NOISE_FACTOR,
    Certificate,
    TerminationTest,
    stop_for_call_limit,
)
from .model import BundleStep, CutGenerator, CuttingPlanes, solve_bundle_subproblem
from .sampling import Sampler

FIRST_RADIUS, LARGEST_RADIUS = 0.03, 2.0  # in typical sizes
POOR, GOOD, BAD = 0.1, 0.5, -3  # shares of the predicted gain
EDGE = 0.9  # the share of the radius from which a step has reached it
CURVATURE = 0.1  # of the first metric, over the objective's slope: low, so that no step looks short
STEERING = 10  # the QP charges so many times π for a violation, so that its multipliers can exceed π
LEAST_PENALTY = 0.1  # of the objective's scale
LONGEST_CORRECTION = 0.5  # of the step's length
REACH, REACH_DECAY = 100, 0.1  # the QP's `reach` over the last gain, and the least share of its last value
LEAST_SLOPE = 1e-3  # of the first slope, for the objective's scale
MET = 1e-12  # in its scale: a linear row that is violated by no more counts as met
STAIR_STEPS = 0.03, -0.03, 0.5, -0.5  # along each variable without slope, in typical sizes
MOST_CALLS = 30_000  # in this stage
RESOLUTION = 1e-7  # a gain below this share of the slope is lost between a point and its cut
LEAST_KAPPA = 100  # in thresholds: the curvature that the test for success assumes where f vanishes
TEST_REACH, LEAST_REACH = 1e4, 1e-6  # that test's `reach` over the threshold, and the least over the slope


class BundleMethod:
    def __init__(
        self,
        judge: TerminationTest,
        sampler: Sampler,
        source: CutGenerator,
        point: Point,
        constants: AlgorithmParameters,
    ) -> None:
        self._judge, self._sampler, self._source, self._theta2 = judge, sampler, source, constants.theta2
        self.point, self._radius = point, FIRST_RADIUS
        self._planes = source.planes(point, self._radius)
        slopes = np.abs(self._planes.gradients).sum(axis=2).max(axis=0) + source.noise
        rows = np.where(slopes[1:] > 0, slopes[1:], np.maximum(np.abs(point.c), 1.0))
        self._first_slope = self._reach = float(slopes[0]) or abs(point.f) or 1.0
        self._scaling = Scaling(sampler.size, self._first_slope, rows)
        self._penalty = AdaptivePenalty(self._scaling, constants.theta1, constants.penalty0, LEAST_PENALTY)
        self._merit = Merit(self._first_slope, rows)
        self._weights = np.eye(1, slopes.size)[0]  # of the rows of (f, c) in the Lagrangian
        self._flat = ~self._planes.gradients.any(axis=(0, 1))  # the variables that have shown no slope
        self._first_f = point.f if self._feasible() else np.inf  # no success may lie above it
        self.gained = False  # more than the threshold

    def run(self, log: IterationHistory) -> Stop:
        functions, source = self._sampler.functions, self._source
        most_calls = min(functions.calls + MOST_CALLS, self._judge.max_calls)
        idle, record = 0, self.point
        while idle <= source.patience and functions.calls <= most_calls and (step := self._step()):
            # The step may combine cuts from far away so that they cancel. The nearest is the gradient at x.
            nearest = np.eye(len(self._planes.errors))[self._planes.errors.argmin(axis=0)].T
            self._write(log, step, self._planes, nearest)
            radius = None
            if step.gain <= self._threshold() - self._band() / 2 and self._feasible():
                verdict, lacking = self._test(log)
                if verdict.success or verdict.criterion is Criterion.JUMP:
                    return verdict
                # Planes that cannot vouch were spread too widely. Those that can may have seen too little.
                radius = self._radius / 2 if lacking is None else min(2 * self._radius, LARGEST_RADIUS)
                step = step if lacking is None else lacking.within(min(source.nearby, self._radius))
            if limit := log.check_iteration_limit():
                return limit
            if self._try(step):
                log.accept_step(self.point, 1.0)
            self._radius, idle = radius or self._radius, idle + 1
            self._planes = source.planes(self.point, self._radius)
            if (fall := self._merit(record) - self._merit(self.point)) > self._threshold():
                idle, record, self.gained = 0, self.point, True
            elif fall < -self._threshold() - self._band():  # π has changed
                record = self.point
        stop = self._test(log, last=True)[0]
        return stop if stop.success or functions.calls <= most_calls else stop_for_call_limit(most_calls)

    def _step(self) -> BundleStep | None:
        """Steps 2 to 4. A high price for violation takes the place of the relaxation."""
        scaling, planes, source = self._scaling, self._planes, self._source
        Z = source.metric(CURVATURE * scaling.objective_scale)
        if (step := self._combine(planes, Z, self._reach, self._radius)) is None:
            return None
        slope = step.weights[:, 0] @ np.abs(planes.gradients[:, 0]).sum(axis=1)
        scaling.objective_scale = max(float(slope), LEAST_SLOPE * self._first_slope)
        self._weights = step.weights.sum(axis=0)
        multipliers = np.abs(self._sampler.domain.merge_equality_multipliers(self._weights[1:]))
        if multipliers @ scaling.constraint_scale > EDGE * STEERING * self._merit.penalty:
            multipliers = multipliers / STEERING  # the rows are not met, so λ answers to the price alone
        psi_o, psi_v = self._gains(step)
        self._merit = Merit(self._penalty.update(psi_o, psi_v, multipliers), scaling.constraint_scale)
        return step._replace(gain=psi_o + self._merit.penalty * psi_v)

    def _gains(self, step: BundleStep) -> tuple[float, float]:
        """ψ_o and ψ_v: what the step gains in f, and in the violation."""
        price = STEERING * self._merit.penalty
        psi_v = self._merit.violation(self.point.c) - step.violation / price
        return step.gain - price * psi_v, psi_v

    def _try(self, step: BundleStep) -> bool:
        """Step 5: evaluate the step, and adapt the radius. Return whether x has moved."""
        sampler, source, merit = self._sampler, self._source, self._merit
        start, band, length = merit(self.point), self._band(), max_or_zero(np.abs(step.d))
        trial = sampler.evaluate(sampler.move(self.point.x, step.d))
        self._reach = max(REACH * step.gain, REACH_DECAY * self._reach)
        if (plane := None if np.isnan(trial.f) else source.add(trial, step)) is None:
            self._radius, gain = length / 4, start - merit(trial)
        else:
            self._flat &= ~plane.gradients[0].any(axis=0)
            if start - merit(trial) < GOOD * step.gain:
                trial = self._corrected(trial, plane.gradients[0], step, start)
            gain = start - merit(trial)
            # A poor step is no fault of the radius if the new plane rules it out from now on.
            ruled_out = merit(_values(plane.at(step.d))) >= start - step.gain / 2 and gain > BAD * step.gain
            if gain > GOOD * step.gain and length > EDGE * self._radius:
                self._radius = min(2 * self._radius, LARGEST_RADIUS)
            elif gain + band < POOR * step.gain and not ruled_out:
                self._radius /= 2
        if moved := gain + band > self._theta2 * step.gain:
            self.point = trial
            source.moved(gain > GOOD * step.gain and length < self._radius / 2)
        return moved

    def _corrected(self, trial: Point, jacobian: Array, step: BundleStep, start: float) -> Point:
        """A second-order correction, if it is better: back onto a curved kink or row.

        Across it φ's gradient departs from the model's, and φ's excess over the model tells how far to go.
        """
        sampler, merit = self._sampler, self._merit
        across, price = jacobian[0] - step.gradient, merit.penalty / merit.constraint_scale
        if max_or_zero(trial.c) > 0:
            worst = np.argmax(price * trial.c)
            across = across + price[worst] * jacobian[1 + worst]
        excess = merit(trial) - start + step.gain
        back = sampler.nearest_step(trial.x, -excess * across / (across @ across))
        if not 0 < np.linalg.norm(back) < LONGEST_CORRECTION * np.linalg.norm(step.d):
            return trial
        other = sampler.evaluate(sampler.move(trial.x, back))
        return other if merit(other) < min(merit(trial), start - self._theta2 * step.gain) else trial

    def _test(self, log: IterationHistory, last: bool = False) -> tuple[Stop, BundleStep | None]:
        """The judge's verdict on the planes that may vouch, and the step that they propose.

        The metric and the radius have no say, as either can make any step look short. A residual r of the
        best convex combination of the gradients leaves a gain of about r²/κ, for a low curvature κ.
        """
        source, point, slope, rows = (
            self._source,
            self.point,
            self._scaling.objective_scale,
            self._merit.constraint_scale,
        )
        threshold, step, gain = self._threshold(), None, np.inf
        if planes := source.witnesses(self._weights):
            # The slope may be that of a narrow valley's walls, so |f| limits κ too.
            kappa = min(source.flatness * slope, max(source.flatness * abs(point.f), LEAST_KAPPA * threshold))
            Z = np.eye(point.x.size) / kappa**0.5
            step = self._combine(planes, Z, max(TEST_REACH * threshold, LEAST_REACH * slope), np.inf)
        if step is not None:
            psi_o, psi_v = self._gains(step)
            gain = max(psi_o + self._merit.penalty * psi_v, point.f - self._first_f)
        noise, functions = self._noise(), self._sampler.functions
        # As at the tip of a norm: no search gets stuck by chance where a loss has all but vanished.
        vanished = self._judge.objective_tolerance(0.0, np.inf, False) * min(functions.outputs_at_x0[0], 1.0)
        if last and point.f <= max(vanished, threshold) and functions.store.objective_never_negative:
            gain, noise = min(gain, point.f), max(noise, vanished / DECREASE_NOISE_FACTOR)
        found = Certificate(
            point.f, point.c, gain, noise, source.noise[1:], slope, rows, bool(source.noise.any())
        )
        verdict = self._judge.decide(found)
        if verdict.success and planes and step:
            if (drop := self._stair()) > threshold:
                return Stop(Termination.STALLED, drop, threshold, Criterion.JUMP), None
            self._write(log, step, planes, step.weights)
        return verdict, step

    def _stair(self) -> float:
        """The most that φ falls along the variables without slope, which may be unused or on a stair."""
        sampler, axes = self._sampler, np.eye(self._flat.size)[self._flat]
        points = [sampler.move(self.point.x, t * axis) for axis in axes for t in STAIR_STEPS]
        drops = [self._merit(self.point) - self._merit(sampler.evaluate(x)) for x in points]
        return float(np.nanmax([0.0, *drops]))

    def _noise(self) -> float:
        """Of the Lagrangian. What is lost between a point and its cut counts too, as far as `ftol` allows."""
        f = abs(self.point.f)
        lost = min(
            RESOLUTION * self._scaling.objective_scale, self._judge.objective_tolerance(f, np.inf, False)
        )
        return float(self._weights @ self._source.noise) + max(lost, 20 * EPS * f) / DECREASE_NOISE_FACTOR

    def _band(self) -> float:
        """The paper's 2ε_R, with each row's multiplier in place of π: what the noise hides of a change."""
        return 2 * float(self._weights @ self._source.noise)

    def _threshold(self) -> float:
        noisy = bool(self._source.noise.any())
        return self._judge.decrease_threshold(
            self.point.f, self._scaling.objective_scale, noisy, self._noise()
        )

    def _feasible(self) -> bool:
        allowed = self._judge.feasibility_tolerance(
            self._merit.constraint_scale, self._source.noise[1:] / VIOLATION_NOISE_FACTOR
        )
        return all_true(self.point.c <= allowed)

    def _combine(self, planes: CuttingPlanes, Z: Array, reach: float, radius: float) -> BundleStep | None:
        """The polyhedron stands for the linear rows that are met."""
        sampler, (penalty, rows) = self._sampler, self._merit
        kept = sampler.linear[1:] & (self.point.c <= MET * rows)
        price = STEERING * penalty / rows * ~kept
        return solve_bundle_subproblem(planes, price, sampler.polyhedron(self.point.x, radius), Z, reach)

    def _write(self, log: IterationHistory, step: BundleStep, planes: CuttingPlanes, weights: Array) -> None:
        """Each row's gradient is recorded as the mean of its planes' gradients, with these weights."""
        sampler, (x, f, c, *_), weights = self._sampler, self.point, weights + 1e-100
        jacobian = np.einsum("ki,kij->ij", weights / weights.sum(axis=0), planes.gradients) / sampler.size
        iterate = Iterate(x, f, c, jacobian, None, NoiseBounds(0.0, 0 * c), False, sampler.size, sampler.size)
        multipliers = step.weights.sum(axis=0)
        multipliers[sampler.linear] += step.normal_weights[: np.count_nonzero(sampler.linear)]
        log.record(iterate, sampler.domain.merge_equality_multipliers(multipliers[1:]), self._merit)


def _values(stacked: Array) -> NoiseBounds:
    """(f, c) as a pair."""
    return NoiseBounds(float(stacked[0]), stacked[1:])
