"""Restarts of the surrogate model from an earlier sample point, with a smaller trust region.

There are three reasons for a restart.

1. The iterate has been removed from the sample set and counted as a failed evaluation. That happens if a
   constraint proves to be clipped at a constant value there.
2. Many consecutive steps were relaxed, that is, could not satisfy the constraints, in a small trust region.
   A violated constraint may be flat around the iterate.
3. f has drifted upward. The acceptance test allows an increase of up to 2ε_R, and such increases can add up.

The first two restart from the least violated sample point, and the third from the lowest feasible iterate.

ε_R is the paper's bound on the noise of the merit function. A *replicate* is an evaluation at almost the same
point as another.
"""

import numpy as np

from ..._arrays import TINY
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Point
from ..._sqp.feasibility import PointOrder
from ..._sqp.trust_region import TrustRegion
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .prediction import Prediction
from .subproblem import SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

# The radius of the first trust region, in variable scales.
INITIAL_RADIUS = 0.3

# A relaxed step counts toward a restart if it leaves the radius below this value.
RELAXED_STEP_RESTART_RADIUS = INITIAL_RADIUS / 2

# A restart follows more than this many consecutive such steps, plus an allowance for the dimension.
MAX_RELAXED_STEPS = 3

# With n variables, that allowance is n // VARIABLES_PER_RELAXED_STEP.
VARIABLES_PER_RELAXED_STEP = 3

# f has drifted if it exceeds its lowest value by this many ε_R.
MAX_OBJECTIVE_DRIFT = 1.5

# After this many restarts only the first reason counts. Up to then, each restart halves the initial radius.
MAX_RESTARTS_FROM_EARLIER_POINTS = 4


class RestartPolicy:
    """Watches the iterates of one surrogate model, and restarts it when necessary."""

    def __init__(
        self,
        problem: NoisyProblem,
        builder: SurrogateBuilder,
        first_model: SurrogateModel,
    ) -> None:
        self._problem = problem
        self._builder = builder
        self._n_restarts = 0
        self._n_relaxed_steps = 0  # consecutive ones, in a small trust region
        # The lowest feasible iterate so far, and the upper estimate of f there (see `_point_before_drift`).
        self._lowest_model = first_model
        self._lowest_f = np.inf

    def after_step(self, step: SurrogateStep, radius: float) -> None:
        """Take note of a step that was tried, and of the radius that follows it."""
        if step.is_relaxed and radius < RELAXED_STEP_RESTART_RADIUS:
            self._n_relaxed_steps += 1
        else:
            self._n_relaxed_steps = 0

    def restart_if_due(self, model: SurrogateModel, prediction: Prediction) -> TrustRegion | None:
        """If there is a reason to, fit a model at the restart point and return its trust region."""
        point = self._restart_point(model, prediction)
        if point is None:
            return None
        self._n_restarts += 1
        # Distant sample points have flattened the model, so the regression returns to its usual number.
        self._builder.reset_window()
        radius = INITIAL_RADIUS / 2 ** min(self._n_restarts, MAX_RESTARTS_FROM_EARLIER_POINTS)
        self._builder.model_after_step(model, self._builder.accept(point), radius)
        return TrustRegion(radius)

    def _restart_point(self, model: SurrogateModel, prediction: Prediction) -> Point | None:
        """Test the three reasons in their order, and return the point that the first to apply calls for."""
        x = model.coordinates.x
        may_restart = self._n_restarts < MAX_RESTARTS_FROM_EARLIER_POINTS
        iterate_was_removed = len(self._builder.failed_points) > 0 and not self._builder.is_sample_point(x)
        is_stuck = self._n_relaxed_steps > MAX_RELAXED_STEPS + x.size // VARIABLES_PER_RELAXED_STEP
        if iterate_was_removed or (is_stuck and may_restart):
            self._n_relaxed_steps = 0
            return self._least_violated_point(model, avoid_worst_constraint=not iterate_was_removed)
        if prediction.feasible and may_restart:
            return self._point_before_drift(model, prediction.epsilon_r)
        return None

    def _least_violated_point(self, model: SurrogateModel, avoid_worst_constraint: bool) -> Point | None:
        """The sample point with the smallest maximum violation, and among those with the smallest f.

        The violation of a constraint is max(c_i − ε_i, 0), divided by the range of c_i over the sample set.
        The constraint scales are not used, since they may come from a region where a constraint is flat.

        Outliers are excluded. With `avoid_worst_constraint`, so are the points at which the constraint that
        is most violated at the iterate has more than half of that violation, since it may be flat there too.
        The result is None if no point remains.
        """
        sample_set = self._builder.sample_set
        values = self._problem.constraint_map.values_at_points(sample_set.x, sample_set.values)
        c = values[:, 1:]
        order = PointOrder(tolerance=model.noise[1:], constraint_scale=np.ptp(c, axis=0))

        is_candidate = ~sample_set.is_outlier
        if avoid_worst_constraint:
            nearest = np.abs(model.coordinates.to_steps(sample_set.x)).max(axis=1).argmin()
            violations = np.maximum(c - order.tolerance, 0) / (order.constraint_scale + TINY)
            worst = violations[nearest].argmax()
            is_candidate &= violations[:, worst] <= violations[nearest, worst] / 2
        candidates = is_candidate.nonzero()[0]
        if not candidates.size:
            return None
        best = candidates[order.best(values[candidates, 0], c[candidates])]
        return self._problem.make_point(sample_set.x[best], sample_set.values[best])

    def _point_before_drift(self, model: SurrogateModel, epsilon_r: float) -> Point | None:
        """Keep track of the lowest feasible iterate, and return it if f has since drifted upward.

        The evaluation and the model give two estimates of f at an iterate. The lowest iterate is that with
        the smallest upper estimate, and a drift must show in the lower estimate. A mean of replicates is
        accurate enough to serve as both, and replaces an earlier estimate at the same point. A drift counts
        only if the noise has at some time been a large fraction of the objective scale.
        """
        x = model.coordinates.x
        if self._builder.sample_set.count_at(x) > 1:
            lower_f = upper_f = model.iterate.f
        else:
            lower_f, upper_f = sorted((model.iterate.f, model.value[0]))

        lowest = self._lowest_model
        revises_lowest = lower_f == upper_f and np.array_equal(x, lowest.coordinates.x)
        if upper_f < self._lowest_f or revises_lowest:
            self._lowest_model = model
            self._lowest_f = upper_f
            return None
        if self._builder.noise_has_dominated and lower_f > self._lowest_f + MAX_OBJECTIVE_DRIFT * epsilon_r:
            return self._problem.make_point(lowest.coordinates.x, lowest.iterate.outputs)
        return None
