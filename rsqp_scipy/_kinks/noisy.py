"""Along kinks under noise, where no difference is both accurate and clear of them.

The planes come from a fit of scattered values, and a trust region takes the place of the metric.
"""

import numpy as np

from .._arrays import Array, every, largest
from .._derivatives.oracle import Oracle
from .._judge.judge import Evidence, Judge
from .._samples.failures import may_be_code
from .._samples.noise import BOUND
from .._samples.points import Point
from .._samples.samples import Samples
from .._sqp.merit import Merit
from .._sqp.record import Logbook
from .._sqp.verdict import Stop, Termination
from .method import LEAST_PENALTY, MARGIN, PENALTY_GROWTH, write_record
from .model import Combination, Planes, combine
from .pieces import fit_pieces
from .sampling import Sampler, stacked

SPANS = 0.002, 0.008, 0.032  # of the test for a kink, in typical sizes
VISIBLE, SHARP = 5.0, 0.4  # what a parabola may miss of a bend: so many noise levels, and this share
LINES = 3
FIRST_RADIUS, LARGEST_RADIUS = 0.03, 0.5
POINTS, MOST_POINTS = 8, 24  # in a fit, for each n + 1
CALLS, PATIENCE = 450, 12  # in all, for each n + 1; and steps without a gain above the noise
CURVATURE = 0.1  # of the model, over the objective's slope: low, so that no step looks short
POOR, GOOD = 0.1, 0.5  # shares of the predicted gain
RAISES = 7  # of π, in one step
WIDER = 4.0  # a verdict needs a look at so many times the radius
FITTING = 3.0  # and planes that miss the values by no more than so many noise bands
MET_NOISE, MET = 1.5, 1e-9  # and rows met to so many noise levels, plus this share of their scale
LEAST_NOISE = 1e-9  # of the largest value, in the test for a kink
EDGE, SHORT = 0.9, 0.3  # shares of the radius
FIT_RADIUS = 1.01  # in radii: a fit takes the points on the edge too
LEAST_SIGMA = 1e-4  # of the deviation of a row's values: a misfit that is allowed even without noise
LARGE_PENALTY = 1e3  # the step for so many times π shows the least violation that is possible
SHORTFALL, NOISE_SHORTFALL = 0.1, 0.1  # π suffices within these shares of the possible fall and of the noise
REACH = 10  # the QP's `reach`, over radius·(slope + π), which is about the most that a step can gain


def shows_kink(sampler: Sampler, point: Point, noise: Array, nearby: bool) -> bool:
    """Whether a row of (f, c) bends too much up close for a parabola, on a few lines through the point.

    With `nearby` too little counts as well, as beside a kink. Steep smooth functions may pass for that.
    """
    x = point.x
    for _ in range(LINES):
        d = sampler.two_sided_step(x, SPANS[-1])
        values = sampler.values(sampler.move(x, np.outer(np.outer((1, -1), SPANS) / SPANS[-1], d)))
        if may_be_code(values, stacked(point)).any():  # the edge of where runs fail is no kink
            continue
        bends = values.reshape(2, len(SPANS), -1).sum(axis=0) - 2 * stacked(point)
        noise = np.maximum(noise, LEAST_NOISE * np.abs(values).max(axis=0))
        miss = bends[:-1] - bends[1:] / 16  # a parabola bends 16 times as much over four times the span
        allowed = VISIBLE * noise + SHARP * np.abs(bends[:-1])
        if (((np.abs(miss) if nearby else miss) > allowed) & (bends[1:] > bends[:-1])).any():
            return True
    return False


class NoisyBundle:
    def __init__(self, judge: Judge, samples: Samples, oracle: Oracle, point: Point, noise: Array) -> None:
        """`noise` has the levels of (f, c)."""
        self._judge, self._samples, self._oracle = judge, samples, oracle
        self.point, self.noise, self.radius = point, noise, FIRST_RADIUS
        self._x, self._values = point.x[None], stacked(point)[None]
        self._pieces: list[Array | None] = [None] * noise.size  # in the user's units, about the origin
        self.merit: Merit | None = None
        self.gained = False  # more than the noise

    def run(self, log: Logbook) -> Stop:
        samples, unit = self._samples, self.point.x.size + 1
        last_call = min(samples.calls + CALLS * unit, self._judge.most_calls)
        idle, settled, record = 0, 0.0, self.point
        while True:
            sampler = Sampler(samples, self._oracle, self.point.x)
            planes, misfit = self._fit(sampler)
            merit, step = self._step(sampler, planes)
            if step is None:
                return Stop(Termination.STALLED, np.inf, self.noise[0])
            write_record(log, sampler, self.point, step, planes, merit)
            weights = step.weights.sum(axis=0)
            band, length = float(weights @ self.noise), largest(np.abs(step.d)) / self.radius
            small = step.gain < band and every(self.point.c <= MET_NOISE * self.noise[1:] + MET * merit.rows)
            if idle > PATIENCE or samples.calls > last_call:
                return Stop(Termination.STALLED, max(step.gain, weights @ misfit), band)
            if limit := log.limit():
                return limit
            if small and settled and settled <= self.radius < WIDER * settled:
                known = step.gain, band, self.noise[1:], self._slope(planes), merit.rows, True
                return self._judge.verdict(Evidence(self.point.f, self.point.c, *known))
            if small and weights @ misfit < FITTING * band:
                # Within a smaller radius than this, the noise hides a slope that is worth a long step.
                resolved = self.radius**2 * self._slope(planes) > CURVATURE * band
                settled, idle = self.radius * resolved, idle + 1
                self.radius = min(WIDER * self.radius, LARGEST_RADIUS)
                continue
            gain, slack = self._try(sampler, planes, step, merit, log), merit.penalty / merit.rows
            if gain > GOOD * step.gain and length > EDGE:
                self.radius = min(2 * self.radius, LARGEST_RADIUS)
            elif gain + band < POOR * step.gain or length < SHORT or small:
                self.radius /= 2
            idle += 1
            if merit(self.point) < merit(record) - 2 * (self.noise[0] + largest(slack * self.noise[1:])):
                idle, settled, record, self.gained = 0, 0.0, self.point, True

    def _try(self, sampler: Sampler, planes: Planes, step: Combination, merit: Merit, log: Logbook) -> float:
        """Move to the step's end, or to a second-order correction of it, if φ falls. Return its fall."""
        x, start = self.point.x, merit(self.point)
        trial = self._evaluate(sampler.move(x, step.d))
        model = planes.values - planes.errors + planes.gradients @ step.d
        if start - merit(trial) < GOOD * step.gain and not np.isnan(trial.f):
            # Lift the planes by what they missed there.
            lifted = planes._replace(values=planes.values + stacked(trial) - model.max(axis=0))
            if (again := self._combine(sampler, lifted, merit)) is not None and not np.allclose(
                again.d, step.d
            ):
                trial = min(trial, self._evaluate(sampler.move(x, again.d)), key=lambda point: merit(point))
        if (gain := start - merit(trial)) > 0:
            self.point = trial
            log.accept(trial, 1.0)
        return -np.inf if np.isnan(gain) else gain

    def _evaluate(self, x: Array) -> Point:
        if not np.isnan((point := self._samples.evaluate(x)).f):
            self._x, self._values = np.vstack((self._x, x)), np.vstack((self._values, stacked(point)))
        return point

    def _fit(self, sampler: Sampler) -> tuple[Planes, Array]:
        """The planes of all rows from the points within the radius, and each row's misfit."""
        x, unit, n = self.point.x, self.radius * sampler.size, self.point.x.size
        inside = int(np.count_nonzero(np.abs((self._x - x) / unit).max(axis=1) <= 1))
        count = max(POINTS * (n + 1) - inside, 2 * (n + 1))
        points = self._samples.inside(x, x + unit * self._samples.rng.uniform(-1, 1, (count, n)))
        values = sampler.values(points)
        finite = np.isfinite(values).all(axis=1)
        self._x, self._values = (
            np.vstack((self._x, points[finite])),
            np.vstack((self._values, values[finite])),
        )
        near = (np.abs((self._x - x) / unit).max(axis=1) <= FIT_RADIUS).nonzero()[0][-MOST_POINTS * (n + 1) :]
        S, found, misfit = (self._x[near] - x) / unit, [], np.zeros(self.noise.size)
        for row, (values, old) in enumerate(zip(self._values[near].T, self._pieces)):
            if old is not None:
                old = np.column_stack((old[:, 0] + old[:, 1:] @ x, old[:, 1:] * unit))
            idle = row and values.max() < -np.ptp(values)  # one plane will do, far from the limit
            sigma = np.inf if idle else self.noise[row] / BOUND + LEAST_SIGMA * values.std()
            pieces, misfit[row] = fit_pieces(S, values, sigma, old)
            slopes = pieces[:, 1:] / unit
            self._pieces[row] = np.column_stack((pieces[:, 0] - slopes @ x, slopes))
            found.append(pieces)
        table = np.stack([np.resize(pieces, (max(map(len, found)), n + 1)) for pieces in found], axis=1)
        heights = table[:, :, 0]
        return Planes(
            stacked(self.point), heights.max(axis=0) - heights, table[:, :, 1:] / self.radius
        ), misfit

    def _step(self, sampler: Sampler, planes: Planes) -> tuple[Merit, Combination | None]:
        """π starts from twice the last multipliers, and rises while that makes the step more feasible."""
        slopes = np.abs(planes.gradients).sum(axis=2).max(axis=0) + self.noise + 1e-100
        merit = self.merit or Merit(float(slopes[0]), slopes[1:])
        best = self._combine(sampler, planes, merit._replace(penalty=LARGE_PENALTY * merit.penalty))
        least = 0.0 if best is None else best.violation / (LARGE_PENALTY * merit.penalty)
        for remaining in range(RAISES, -1, -1):
            if (step := self._combine(sampler, planes, merit)) is None:
                return merit, None
            now, left = merit.violation(self.point.c), step.violation / merit.penalty
            enough = least + SHORTFALL * (now - least) + NOISE_SHORTFALL * merit.violation(self.noise[1:])
            if not remaining or left <= enough:
                break
            merit = merit._replace(penalty=PENALTY_GROWTH * merit.penalty)
        assert step is not None
        needed = MARGIN * float(step.weights.sum(axis=0)[1:] @ merit.rows) + LEAST_PENALTY * slopes[0]
        self.merit = merit._replace(penalty=max(needed, merit.penalty / 2))
        return merit, step

    def _combine(self, sampler: Sampler, planes: Planes, merit: Merit) -> Combination | None:
        (normals, room), n = sampler.polyhedron(self.point.x), self.point.x.size
        box = np.concatenate((normals, np.eye(n), -np.eye(n))), np.append(room, np.full(2 * n, self.radius))
        slope = self._slope(planes)
        Z, price = np.eye(n) * (CURVATURE * slope) ** -0.5, merit.penalty / merit.rows
        return combine(planes, price, box, Z, REACH * self.radius * (slope + merit.penalty))

    def _slope(self, planes: Planes) -> float:
        return float(np.abs(planes.gradients[:, 0]).sum(axis=1).max() + self.noise[0]) + 1e-100
