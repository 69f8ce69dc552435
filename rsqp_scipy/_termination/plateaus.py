"""A direct search for functions that are locally constant at the point where a model has ended.

On such a *plateau* the gradient is zero, and says nothing about optimality. Two cases are recognized from
the stored evaluations:

- The objective is *flat*: it has exactly the same value at points some distance apart.
- A constraint is *two-valued*: it has returned no more than two values, as a test for pass or fail does.

The search then polls points at increasing distances. It either finds a point from which a new model can
start, or ends the solve with a message that describes what it saw. Distances are ‖Δx/x_scale‖∞.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from .._arrays import Array, Mask, all_true
from .._noise.failed_evaluations import MIN_SENTINEL
from .._noise.line_estimate import half_grid_spacing, rounding_unit
from .._oracle.derivatives import DerivativeOracle
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import NoiseBounds, Point
from .._sqp.history import IterationHistory, IterationRecord
from .._sqp.status import Stop, Termination

# The outcomes that a plateau can have caused, and after which the search may start a new model.
RESTARTABLE_TERMINATIONS = (
    Termination.CONVERGED,
    Termination.NOISE_FLOOR,
    Termination.STALLED,
    Termination.INFEASIBLE,
)

# The remaining constants were chosen by trial on the benchmarks.

# Without noise, f is flat if its value recurs beyond this distance, which rounding does not explain, ...
MIN_PLATEAU_WIDTH = 1e-3
# ... and at least half of the other points within this distance have that value too.
PLATEAU_NEIGHBOUR_DISTANCE = MIN_PLATEAU_WIDTH / 10
# If f seems noisy, its value must recur beyond this distance. Narrower steps count as noise.
MIN_NOISY_PLATEAU_WIDTH = 0.05
# This many of the lowest values of f are tested for lying on a grid, as the values of rounded output do.
N_ROUNDED_OUTPUT_VALUES = 4
# A flat f of at least this magnitude is taken to be the sentinel value of a failed evaluation.
MIN_PLATEAU_SENTINEL = 1e3 * MIN_SENTINEL

# A constraint counts as two-valued once this many evaluations have shown no third value.
MIN_TWO_VALUED_EVALUATIONS = 6
# A two-valued constraint matters if it is violated within this distance of x, ...
TWO_VALUED_DISTANCE = 0.05
# ... or within this distance if it seems noisy or is violated at x.
SUSPECT_TWO_VALUED_DISTANCE = 0.5
# The number of bisections towards the place where a two-valued constraint jumps.
N_JUMP_BISECTIONS = 12

# The distances at which points are polled, in turn.
POLL_RADII = (0.1, 0.2, 0.45, 0.9, 2.0, 5.0, 20.0)
# If the bounds of a variable are less than this many variable scales apart, its radii depend on them too.
MAX_POLL_BOX_WIDTH = 1e3
# The largest number of coordinate directions that are polled at one radius.
MAX_POLL_COORDINATES = 10
# The number of random directions that are polled at one radius.
N_RANDOM_POLL_DIRECTIONS = 3
# The search moves from one plateau to a lower one at most this many times for each variable.
MAX_PLATEAU_MOVES_PER_VARIABLE = 20
# To test whether f varies at a point, it is evaluated this fraction of the way towards the best point.
VARIATION_TEST_FRACTION = 1e-6


def search_plateau(
    stop: Stop,
    best: IterationRecord,
    may_restart: bool,
    problem: NoisyProblem,
    derivatives: DerivativeOracle,
    history: IterationHistory,
) -> Stop | Point | None:
    """Search around the best point of a model that ended with `stop`. Return None if there is no plateau.

    Otherwise return the `Stop` that replaces `stop` or, if `may_restart`, a point to go on from. The best
    point of the search becomes the only record in `history`, even if an exception interrupts the search.
    """
    at_iteration_limit = stop.termination is Termination.ITERATION_LIMIT
    if not best.x.size or not (at_iteration_limit or stop.termination in RESTARTABLE_TERMINATIONS):
        return None
    two_valued = _two_valued_constraints(stop, best, problem, derivatives)
    # The iteration limit is overruled only for a two-valued constraint, where more iterations would not help.
    if not two_valued.any() and (at_iteration_limit or not _objective_is_flat(best, problem)):
        return None

    search = _PlateauSearch(stop, best, problem, two_valued, may_restart and not at_iteration_limit)
    try:
        if two_valued.any():
            found = search.for_two_valued_constraints()
        else:
            found = search.for_flat_objective(has_supplied_gradient=0 in derivatives.supplied_adapters)
    finally:
        point = search.point
        history.keep_only(best.moved_to(point.x, point.f, point.c) if search.has_moved else best)

    if isinstance(found, Point):
        history.accept_step(found, 1.0)
    return found


def _distances(points: Array, x: Array, problem: NoisyProblem) -> Array:
    """The distance from x to each row of `points`."""
    return np.abs((points - x) / problem.variable_scales.at(x)).max(axis=1)


def _objective_is_flat(best: IterationRecord, problem: NoisyProblem) -> bool:
    """Whether the stored evaluations show that f is constant around the best point."""
    noisy = problem.noise_estimate.is_noisy[0]
    if best.g.any() and not noisy:
        return False
    stored = problem.functions.store.latest()
    f = stored.values[:, 0]
    distinct_values = np.unique(f[np.isfinite(f)])
    # Zero is taken to be the minimum of a loss function if f is noisy, or fell to zero and never below.
    if best.f == 0 and (noisy or distinct_values[0] == 0 < problem.start.f):
        return False

    distances = _distances(stored.x, best.x, problem)
    has_same_value = f == best.f
    width = distances[has_same_value].max(initial=0.0)
    if noisy:
        # The jumps of a step function are measured as noise. That is correct only for rounded output.
        if width <= MIN_NOISY_PLATEAU_WIDTH or distinct_values.size <= 2:
            return False
        return not _is_rounded_output(best.f, distinct_values)

    is_neighbour = (distances > 0) & (distances < PLATEAU_NEIGHBOUR_DISTANCE)
    neighbours_agree = 2 * has_same_value[is_neighbour].sum() >= is_neighbour.sum() > 0
    return bool(width > MIN_PLATEAU_WIDTH and neighbours_agree)


def _is_rounded_output(f: float, sorted_values: Array) -> bool:
    """Whether f has few significant digits, or the lowest of the objective's values lie on a uniform grid."""
    if rounding_unit(np.array([f]))[0] != 0:
        return True
    return not np.isnan(half_grid_spacing(sorted_values[:N_ROUNDED_OUTPUT_VALUES]))


def _two_valued_constraints(
    stop: Stop, best: IterationRecord, problem: NoisyProblem, derivatives: DerivativeOracle
) -> Mask:
    """The two-valued constraints that are violated near enough to the best point to have caused `stop`."""
    constraint_map = problem.constraint_map
    output_index = constraint_map.output_index[1:]
    tolerance = best.order(NoiseBounds(f=0.0, c=0 * best.c)).tolerance
    model_failed = stop.termination in (Termination.STALLED, Termination.INFEASIBLE)

    # If all derivatives are supplied, only the suspect constraints are examined. Linear ones never are.
    is_suspect = (best.c > tolerance) | (problem.noise.c > 0) | model_failed
    is_nonlinear = output_index < problem.functions.n_outputs
    examined = is_nonlinear if derivatives.differenced_adapters else is_nonlinear & is_suspect
    two_valued = np.zeros(best.c.size, dtype=bool)
    if not examined.any():
        return two_valued

    # A constraint with a multiplier has influenced the result from any distance, because a surrogate model
    # turns a jump into a gradient.
    max_distance = np.where(is_suspect, SUSPECT_TWO_VALUED_DISTANCE, TWO_VALUED_DISTANCE)
    max_distance[(np.abs(best.multipliers) > 0) | model_failed] = np.inf

    # These arrays have one row for each stored evaluation and one column for each examined constraint.
    stored = problem.functions.store.latest()
    outputs = stored.values[:, output_index[examined]]
    c = constraint_map.sign[1:][examined] * (outputs - constraint_map.limit[1:][examined])
    is_extreme = (c == np.nanmin(c, axis=0)) | (c == np.nanmax(c, axis=0))
    is_near = _distances(stored.x, best.x, problem)[:, None] <= max_distance[examined]

    has_no_third_value = (is_extreme | np.isnan(c)).all(axis=0)
    has_enough_values = is_extreme.sum(axis=0) >= MIN_TWO_VALUED_EVALUATIONS
    is_violated_nearby = (is_near & (c > tolerance[examined])).any(axis=0)
    two_valued[examined] = has_no_third_value & has_enough_values & is_violated_nearby
    return two_valued


class _PlateauSearch:
    """The state of one search."""

    def __init__(
        self, stop: Stop, best: IterationRecord, problem: NoisyProblem, two_valued: Mask, may_restart: bool
    ) -> None:
        self._stop = stop
        self._problem = problem
        self._two_valued = two_valued
        self._may_restart = may_restart
        # The noise level of a two-valued constraint comes from its jump, and must not excuse a violation.
        order = best.order(NoiseBounds(f=0.0, c=problem.noise.c * ~two_valued))
        self._order = order._replace(weights=0.0, margin=0.0)
        self._restart_point: Point | None = None  # a point with a lower f, at which f is not flat
        self.point = Point(x=best.x, f=best.f, c=best.c, outputs=np.empty(0))  # the best point so far
        self.has_moved = False  # whether `point` has been replaced

    def for_flat_objective(self, has_supplied_gradient: bool) -> Stop | Point:
        """Move to lower plateaus until f varies at a lower point, or until the poll finds no better point."""
        is_sentinel = abs(self.point.f) >= MIN_PLATEAU_SENTINEL
        # A user who only wants a feasible point passes a constant objective. That case gets a short poll, or
        # none if the gradient is supplied.
        is_feasibility_problem = self.point.c.size > 0 and not is_sentinel and self._objective_is_constant()
        if not (is_feasibility_problem and has_supplied_gradient):
            for _ in range(MAX_PLATEAU_MOVES_PER_VARIABLE * self.point.x.size):
                short_poll = is_feasibility_problem and self._objective_is_constant()
                if not self._move_to_lower_plateau(short_poll):
                    break
        if self._restart_point is not None:
            return self._restart_point

        other_points = self._points_with_other_values()
        if not other_points.size:
            return self._stop_for_constant_objective(is_feasibility_problem)
        # If f varies continuously next to the plateau and is nowhere lower, the plateau is a set of minima.
        if not self.has_moved and not is_sentinel and self._objective_varies_at(other_points[0]):
            return self._stop
        return Stop(
            Termination.STALLED,
            cause="fun is flat around x and changes in jumps, as a step function or a tree model does. No "
            "point tried is lower. Smooth it, or use a method for discontinuous functions.",
        )

    def _stop_for_constant_objective(self, is_feasibility_problem: bool) -> Stop:
        calls = self._problem.functions.calls
        finding = f"fun is flat: it was {self.point.f:.6g} at all {calls} points, near x and far"
        if not is_feasibility_problem:
            return Stop(Termination.STALLED, cause=f"{finding}. Start where it varies.")
        if self._stop.success:
            return self._stop._replace(cause=f"{finding}, so x is merely feasible.")
        return self._stop

    def _move_to_lower_plateau(self, short_poll: bool) -> bool:
        """Try the lowest stored point, and then the poll. Return whether the best point was replaced.

        The poll evaluates the constraints only where f is lower. If f varies at such a point and a new model
        may start, it becomes the restart point instead.
        """
        stored = self._problem.functions.store.latest()
        stored_f = stored.values[:, 0]
        is_lower = stored_f < self.point.f
        lowest_stored = stored.x[is_lower][np.argsort(stored_f[is_lower])][:1]
        lower_polled = (x for x in self._poll_points(short_poll) if self._objective(x) < self.point.f)
        for x in chain(lowest_stored, lower_polled):
            point = self._problem.evaluate(x)
            if not point.f < self.point.f:
                continue
            if self._may_restart and self._objective_varies_at(x, point.f):
                self._restart_point = point
                return False
            if self._keep_if_better(point):
                return True
        return False

    def for_two_valued_constraints(self) -> Stop | Point:
        """Find the best feasible point among the stored ones, or poll for one if there is none.

        A feasible point from the poll starts a new model if that is allowed. Otherwise the solve ends, with a
        message that names the two-valued constraint which is largest at the model's point.
        """
        problem = self._problem
        model_point = self.point
        largest = int(np.argmax(np.where(self._two_valued, model_point.c, -np.inf)))
        name = problem.constraint_map.describe(largest)
        stored = problem.functions.store.latest()
        for x, outputs in zip(stored.x, stored.values):
            self._keep_if_better(problem.make_point(x, outputs))
        if self._violation(self.point) > 0:
            found_feasible_point = self._poll_for_feasible_point()
            if found_feasible_point and self._may_restart:
                return self.point

        if self._violation(self.point) == 0:
            if model_point.f < self.point.f:
                self._bisect_towards(model_point.x)
            finding = "jumps between two values and is flat otherwise. x is the best feasible point seen"
        else:
            finding = "is violated, and flat around x. No point tried, near or far, is feasible"
        cause = f"{name} {finding}. Return how far x is from the limit, and not only on which side."
        if self._stop.termination is Termination.INFEASIBLE and self._violation(self.point) != 0:
            return self._stop._replace(cause=cause)
        return Stop(Termination.STALLED, cause=cause)

    def _poll_for_feasible_point(self) -> bool:
        """Poll until the best point is feasible. Return whether it is."""
        for x in self._poll_points(short_poll=False):
            is_better = self._keep_if_better(self._problem.evaluate(x))
            if is_better and self._violation(self.point) == 0:
                return True
        return False

    def _bisect_towards(self, infeasible_x: Array) -> None:
        """Move the best point, which is feasible, by bisection towards an infeasible point with a lower f."""
        for _ in range(N_JUMP_BISECTIONS):
            midpoint = self._problem.evaluate((self.point.x + infeasible_x) / 2)
            if not self._keep_if_better(midpoint):
                infeasible_x = midpoint.x

    def _poll_points(self, short_poll: bool) -> Iterator[Array]:
        """The distinct points x ± radius·x_scale·d, projected onto the unrelaxable constraints.

        x is the best point when the poll begins. At each radius, the directions d are −sign(x), some
        coordinate directions and some random ones. A short poll has only the first and one random direction.
        """
        problem = self._problem
        x = self.point.x
        n = x.size
        x_scale = problem.variable_scales.wide_at(x)
        width = problem.variable_scales.bound_width
        n_coordinates = 0 if short_poll else MAX_POLL_COORDINATES
        n_random = 1 if short_poll else N_RANDOM_POLL_DIRECTIONS
        towards_origin = np.where(x > 0, -1.0, 1.0)
        seen = {x.tobytes()}
        for radius in POLL_RADII:
            coordinate_directions = np.equal.outer(problem.rng.permutation(n)[:n_coordinates], np.arange(n))
            random_directions = problem.rng.uniform(-1, 1, (n_random, n))
            directions = np.concatenate(([towards_origin], coordinate_directions, random_directions))
            # Between bounds, a step is at least radius/20 of their distance and at most half of it.
            step_in_box = np.clip(radius * x_scale, width * radius / POLL_RADII[-1], width / 2)
            step = np.where(width < MAX_POLL_BOX_WIDTH * x_scale, step_in_box, radius * x_scale)
            for point in problem.project_samples(x, x + np.concatenate((directions, -directions)) * step):
                if point.tobytes() not in seen:
                    seen.add(point.tobytes())
                    yield point

    def _points_with_other_values(self) -> Array:
        """The stored points at which f differs from its value at the best point, the nearest first."""
        stored = self._problem.functions.store.latest()
        f = stored.values[:, 0]
        points = stored.x[np.isfinite(f) & (f != self.point.f)]
        return points[np.argsort(_distances(points, self.point.x, self._problem))]

    def _objective_is_constant(self) -> bool:
        """Whether f has the same value at all stored points."""
        return self._points_with_other_values().size == 0

    def _objective_varies_at(self, x: Array, f: float | None = None) -> bool:
        """Whether f changes over a very short step from x. `f` is its value at x, if that is known."""
        nearby_f = self._objective(x + VARIATION_TEST_FRACTION * (self.point.x - x))
        if f is None:
            f = self._objective(x)
        return nearby_f != f

    def _objective(self, x: Array) -> float:
        """Evaluate only the objective, which is adapter 0."""
        return float(self._problem.functions.values(x[None], (0,))[0, 0])

    def _violation(self, point: Point) -> float:
        """The largest violation beyond the feasibility tolerance, in constraint scales."""
        return float(self._order.violation(point.c))

    def _keep_if_better(self, point: Point) -> bool:
        """Make this the best point if it is better and has not failed. Return whether it was kept."""
        if not (all_true(np.isfinite(point.outputs)) and self._order.prefers(point, self.point)):
            return False
        self.point = point
        self.has_moved = True
        return True
