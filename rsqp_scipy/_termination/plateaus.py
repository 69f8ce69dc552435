"""Functions that are flat around the answer. A gradient of zero says nothing there, so a verdict needs more.

The search polls ever wider circles. It hands a point with a slope back to Algorithm 1, or says what it saw.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, Mask, all_true, max_or_zero
from .._noise.failed_evaluations import MIN_SENTINEL
from .._noise.line_estimate import half_grid_spacing, rounding_unit
from .._oracle.derivatives import DerivativeOracle
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import NoiseBounds, Point
from .._sqp.history import IterationHistory, IterationRecord
from .._sqp.status import ModelSwitch, Stop, Termination

FLAT = 1e-3  # in typical sizes: a value that comes back from this far is no accident of rounding
BESIDE = FLAT / 10  # and of the points this near, at least half must have that value too
WIDE, NEAR = 0.05, 0.5  # a step that is no fine structure, and the reach of a row that says no
GRID_LEVELS = 4  # the lowest values of f that are tested for lying on a grid, as rounded output does
TWO_VALUED = 5  # a row says only yes or no if more samples than this show no third value
SURE_CODE = 1e3 * MIN_SENTINEL  # a flat |f| from this size is taken for the code of a failed run
TINY_STEP = 1e-6  # of the way to the best point: the step that shows whether f has a slope
WIDEST = 20.0  # in typical sizes: the last radius of the poll
RADII = 0.1, 0.2, 0.45, 0.9, 2.0, 5.0, WIDEST
BOX = 1e3  # in typical sizes: between narrower bounds, the radii are scaled to the box
AXES, RANDOM = 10, 3  # the most variables that are polled alone at one radius, and further directions
MOVES = 20  # from one flat cell to a better one, for each variable
BISECTIONS = 12
VERDICTS = Termination.CONVERGED, Termination.NOISE_FLOOR, Termination.STALLED, Termination.INFEASIBLE


def search_plateau(
    stop: Stop,
    best: IterationRecord,
    may_exit: bool,
    samples: NoisyProblem,
    oracle: DerivativeOracle,
    log: IterationHistory,
) -> Stop | None:
    """None if no function is flat at the best point. Otherwise a point with a slope, or what was seen."""
    if not best.x.size or stop.termination not in (*VERDICTS, Termination.ITERATION_LIMIT):
        return None
    stepped, limited = _stepped_rows(stop, best, samples, oracle), stop.termination not in VERDICTS
    if limited and not stepped.any():  # else more iterations would not help
        return None
    if not (stepped.any() or _is_flat(best, samples)):
        return None
    search = Search(stop, best, samples, stepped, may_exit and not limited, 0 in oracle.supplied_adapters)
    try:
        ending = search.along_rows() if stepped.any() else search.along_objective()
    finally:
        point = search.point
        log.keep_only(best if point.x is best.x else best.moved_to(point.x, point.f, point.c))
    if ending.restart_point is not None:
        log.accept_step(
            Point(
                ending.restart_point.x,
                ending.restart_point.f,
                ending.restart_point.c,
                ending.restart_point.outputs,
            ),
            1.0,
        )
    return ending


def _is_flat(best: IterationRecord, samples: NoisyProblem) -> bool:
    noisy = samples.noise_estimator.is_noisy[0]
    if best.g.any() and not noisy:
        return False
    x, values, _ = samples.functions.store.latest()
    levels = np.unique(values[np.isfinite(values[:, 0]), 0])
    if best.f == 0 and (noisy or levels[0] == 0 < samples.start.f):  # the floor of a loss
        return False
    distance, same = (
        np.abs((x - best.x) / samples.variable_scales.at(best.x)).max(axis=1),
        values[:, 0] == best.f,
    )
    width, beside = distance[same].max(initial=0.0), (distance > 0) & (distance < BESIDE)
    if not noisy or width <= WIDE:
        return bool(width > FLAT and not noisy and 2 * same[beside].sum() >= beside.sum() > 0)
    # Wide steps pass for noise, but only those of rounded output are.
    lowest = levels[:GRID_LEVELS]
    return (
        levels.size > 2 and not rounding_unit(np.array([best.f]))[0] and np.isnan(half_grid_spacing(lowest))
    )


def _stepped_rows(stop: Stop, best: IterationRecord, samples: NoisyProblem, oracle: DerivativeOracle) -> Mask:
    """The rows of c that may have decided the verdict, though they have only ever said yes or no."""
    rows = samples.constraint_map
    tolerance, source = best.feasibility_tolerance(NoiseBounds(0.0, 0 * best.c)), rows.output_index[1:]
    stuck = stop.termination in (Termination.STALLED, Termination.INFEASIBLE)
    suspect = (best.c > tolerance) | (samples.noise.c > 0) | stuck
    # Any other row without a derivative may have too, if it says no right beside x.
    reach, stepped = np.where(suspect, NEAR, WIDE), suspect | bool(oracle.differenced_adapters)
    # A multiplier shows that it has, from however far: the fit made a slope of the jump.
    reach[(np.abs(best.multipliers) > 0) | stuck] = np.inf
    if (stepped := stepped & (source < samples.functions.n_outputs)).any():
        x, values, _ = samples.functions.store.latest()
        c = (rows.sign[1:] * (values[:, source * stepped] - rows.limit[1:]))[:, stepped]
        extreme = (c == np.nanmin(c, axis=0)) | (c == np.nanmax(c, axis=0))
        near = (
            np.abs((x - best.x) / samples.variable_scales.at(best.x)).max(axis=1)[:, None] <= reach[stepped]
        )
        two_valued = (extreme | np.isnan(c)).all(axis=0) & (extreme.sum(axis=0) > TWO_VALUED)
        stepped[stepped] = two_valued & (near & (c > tolerance[stepped])).any(axis=0)
    return stepped


class Search:
    """`point` is the best so far: the least violated, and of those the lowest."""

    def __init__(
        self,
        stop: Stop,
        best: IterationRecord,
        samples: NoisyProblem,
        stepped: Mask,
        may_exit: bool,
        supplied: bool,
    ) -> None:
        self.stop, self.best, self.samples, self.stepped = stop, best, samples, stepped
        self.functions, self.may_exit, self._supplied = samples.functions, may_exit, supplied
        self._exit: Point | None = None  # a better point, from which Algorithm 1 can go on
        self.allowed = self.best.feasibility_tolerance(NoiseBounds(0.0, samples.noise.c * ~stepped))
        self.point = Point(self.best.x, self.best.f, self.best.c, np.empty(0))

    def along_objective(self) -> Stop:
        functions, coded = self.functions, abs(self.point.f) >= SURE_CODE
        # A constant that the user wrote, to ask for a feasible point, gets only a glance.
        asked = bool(self.point.c.size) and not coded and not self._others().size
        if not (asked and self._supplied):
            for _ in range(MOVES * self.point.x.size):
                if not self._lower(0 if asked and not self._others().size else AXES):
                    break
        if self._exit is not None:
            return Stop(ModelSwitch.NEW_START, restart_point=self._exit)
        f, others = self.point.f, self._others()
        if not others.size:
            seen = f"fun is flat: it was {f:.6g} at all {functions.calls} points, near x and far"
            if asked:
                return (
                    self.stop._replace(cause=f"{seen}, so x is merely feasible.")
                    if self.stop.success
                    else self.stop
                )
            return Stop(Termination.STALLED, cause=f"{seen}. Start where it varies.")
        if self.point.x is self.best.x and not coded and self._slopes(others[0]):
            return self.stop  # the flat bottom of a continuous function
        return Stop(
            Termination.STALLED,
            cause="fun is flat around x and changes in jumps, as a step function or a tree model does. No "
            "point tried is lower. Smooth it, or use a method for discontinuous functions.",
        )

    def along_rows(self) -> Stop:
        samples, end = self.samples, self.point
        name = samples.constraint_map.describe(int(np.argmax(np.where(self.stepped, end.c, -np.inf))))
        for x, values in zip(*self.functions.store.latest()[:2]):
            self._take(samples.make_point(x, values))
        if self._violation(self.point) > 0:
            feasible = any(
                self._take(samples.evaluate(x)) and not self._violation(self.point) for x in self._poll(AXES)
            )
            if feasible and self.may_exit:
                return Stop(ModelSwitch.NEW_START, restart_point=self.point)
        if not self._violation(self.point):
            beyond = end.x
            for _ in range(BISECTIONS if end.f < self.point.f else 0):
                middle = samples.evaluate((self.point.x + beyond) / 2)
                beyond = beyond if self._take(middle) else middle.x
            seen = "jumps between two values and is flat otherwise. x is the best feasible point seen"
        else:
            seen = "is violated, and flat around x. No point tried, near or far, is feasible"
        cause = f"{name} {seen}. Return how far x is from the limit, and not only on which side."
        stands = self.stop.termination is Termination.INFEASIBLE and self._violation(self.point)
        return self.stop._replace(cause=cause) if stands else Stop(Termination.STALLED, cause=cause)

    def _lower(self, axes: int) -> bool:
        """Move to a lower point. The constraints are asked only there."""
        points, values, _ = self.functions.store.latest()
        known = points[values[:, 0] < self.point.f][np.argsort(values[values[:, 0] < self.point.f, 0])][:1]
        fresh = (x for x in self._poll(axes) if self._objective(x) < self.point.f)
        for x in (x for source in (known, fresh) for x in source):
            if (point := self.samples.evaluate(x)).f < self.point.f:
                if self.may_exit and self._slopes(x, point.f):
                    self._exit = point
                    return False
                if self._take(point):
                    return True
        return False

    def _poll(self, axes: int) -> Iterator[Array]:
        """Along x itself, along some variables and at random, to both sides, at one radius after another."""
        samples, x, n = self.samples, self.point.x, self.point.x.size
        size, width, seen = (
            samples.variable_scales.wide_at(x),
            samples.variable_scales.bound_width,
            {x.tobytes()},
        )
        for radius in RADII:
            chosen = np.equal.outer(samples.rng.permutation(n)[:axes], np.arange(n))
            random = samples.rng.uniform(-1, 1, (RANDOM if axes else 1, n))
            D = np.concatenate(([np.where(x > 0, -1.0, 1.0)], chosen, random))
            # Between bounds, the last radii are shares of the box.
            reach = np.where(
                width < BOX * size, np.clip(radius * size, width * radius / WIDEST, width / 2), radius * size
            )
            for point in samples.project_samples(x, x + np.concatenate((D, -D)) * reach):
                if point.tobytes() not in seen:
                    seen.add(point.tobytes())
                    yield point

    def _others(self) -> Array:
        """The points at which f was seen to differ, the nearest first."""
        x, values, _ = self.functions.store.latest()
        x = x[np.isfinite(values[:, 0]) & (values[:, 0] != self.point.f)]
        return x[
            np.argsort(np.abs((x - self.point.x) / self.samples.variable_scales.at(self.point.x)).max(axis=1))
        ]

    def _slopes(self, x: Array, f: float | None = None) -> bool:
        """Whether f changes beside x."""
        return self._objective(x + TINY_STEP * (self.point.x - x)) != (self._objective(x) if f is None else f)

    def _objective(self, x: Array) -> float:
        return float(self.functions.values(x[None], (0,))[0, 0])

    def _violation(self, point: Point) -> float:
        return max_or_zero((point.c - self.allowed) / (self.best.constraint_scale + 1e-300))

    def _take(self, point: Point) -> bool:
        better = (self._violation(point), point.f) < (self._violation(self.point), self.point.f)
        if better := better and all_true(np.isfinite(point.outputs)):
            self.point = point
        return better
