"""The test for the option `f_target`: whether an iterate is feasible and its objective is low enough.

An iterate that seems to reach the target may owe that to its noise, since many are tried. So the decision
rests on k fresh replicates, with the means f̄ and c̄. The noise level ε of each function is that of the noise
estimate, or twice the standard deviation of the values at the iterate if that is more. The conditions are

    f̄ + ε_f ≤ f_target,    c̄ᵢ ≤ feasibility tolerance without noise + εᵢ/√k.

With the option `confidence`, an inequality has a margin of the normal quantile times εᵢ/2 in place of εᵢ/√k.
"""

import numpy as np
from scipy.special import ndtri

from .._arrays import Array, all_true
from .._noise.line_estimate import SIGMAS_PER_LEVEL
from .._oracle.noisy_problem import NoisyProblem
from .._sqp.history import IterationRecord
from .._sqp.status import Criterion, Stop, Termination
from .criteria import TerminationTest

# k, unless the functions have shown no noise so far. With it, ε_f is 3.5 standard deviations of f̄.
TARGET_REPLICATES = 3
# Otherwise k = 1. Two values can agree by chance, so their standard deviation is then multiplied by this.
SINGLE_REPLICATE_FACTOR = 100


class TargetTest:
    """Tests iterates. After a success, `record` is the point to return."""

    def __init__(
        self,
        f_target: float,
        confidence: float | None,
        problem: NoisyProblem,
        termination_test: TerminationTest,
    ) -> None:
        self._f_target = f_target
        self._problem = problem
        self._termination_test = termination_test
        domain = problem.domain
        self._margin_per_level = np.zeros(problem.start.c.size)
        if confidence is not None:
            self._margin_per_level[domain.n_equalities : domain.n_distinct] = (
                ndtri(confidence) / SIGMAS_PER_LEVEL
            )
        self._tested_x: Array | None = None
        self.record: IterationRecord | None = None
        self.f_deviation = 0.0  # the standard deviation of its f

    def test(self, record: IterationRecord) -> Stop | None:
        """A success if the iterate reaches the target. Nothing is evaluated unless its own values do."""
        problem = self._problem
        own = np.append(record.f, record.c)
        known_levels = np.append(problem.noise.f, problem.noise.c)
        is_tested = self._tested_x is not None and np.array_equal(record.x, self._tested_x)
        if is_tested or not self._holds(own, known_levels, record, TARGET_REPLICATES):
            return None

        # Before the first step, and after an iterate has failed here, the lack of known noise says little.
        seems_exact = not known_levels.any() and record.nit > 0 and self._tested_x is None
        count = 1 if seems_exact else TARGET_REPLICATES
        self._tested_x = record.x
        fresh = self._replicates(record.x, count)
        if len(fresh) < (count + 1) // 2:
            return None
        mean = fresh.mean(axis=0)
        levels = np.maximum(known_levels, SIGMAS_PER_LEVEL * np.vstack((own, fresh)).std(axis=0, ddof=1))
        if seems_exact:
            levels[0] *= SINGLE_REPLICATE_FACTOR
        if not self._holds(mean, levels, record, len(fresh)):
            return None

        values = np.where(known_levels > 0, mean, own)
        self.record = record._replace(f=float(values[0]), c=values[1:])
        self.f_deviation = levels[0] / SIGMAS_PER_LEVEL / len(fresh) ** 0.5 if known_levels[0] > 0 else 0.0
        return Stop(Termination.TARGET, mean[0] + levels[0], self._f_target, Criterion.TARGET)

    def _holds(self, values: Array, levels: Array, record: IterationRecord, count: int) -> bool:
        """The conditions above, for the values and the noise levels of (f, c)."""
        tolerance = self._termination_test.feasibility_tolerance(record.constraint_scale, 0 * record.c)
        allowance = np.where(self._margin_per_level > 0, -self._margin_per_level, count**-0.5) * levels[1:]
        return bool(values[0] + levels[0] <= self._f_target) and all_true(values[1:] <= tolerance + allowance)

    def _replicates(self, x: Array, count: int) -> Array:
        """(f, c) at `count` replicates, with a row for each that succeeds."""
        problem = self._problem
        steps = problem.replicate_offsets(count) * np.minimum(problem.variable_scales.at(x), 1.0)
        points = problem.project_samples(x, x + steps)
        values = problem.constraint_map.values_at_points(points, problem.outputs_at(points))
        return values[np.isfinite(values).all(axis=1)]
