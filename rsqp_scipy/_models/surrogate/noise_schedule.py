"""When the surrogate model measures the noise: before it relies on a noise level, and after failing steps.

The regression estimates the noise too, but it cannot tell noise from its own lack of fit. There are two
direct measurements. Replicates, which are evaluations at nearly the same point, show stochastic noise. Points
on a line also show piecewise smooth noise and rounded output, but cost more.

ε_L = Σ w_i·ε_i is the noise level of the Lagrangian, for weights w on (f, c). The noise *dominates* if it is
a large fraction of the objective scale, which the builder records.

A noise level is twice the standard deviation of the noise. The regression fits the outputs, the values that
the user's functions return. Each entry of (f, c) is `model.sign` times an output, plus a constant. The sign
is 0 for a linear constraint.
"""

import numpy as np

from ..._arrays import Array, all_true
from ..._noise.validity import MEASUREMENT_VALIDITY_RADIUS, MeasurementSite, still_holds
from ..._oracle.noisy_problem import NoisyProblem
from ..._termination.criteria import DECREASE_NOISE_FACTOR
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .noise_levels import fit_agrees_with_measurement
from .noise_measurement import measure_on_line, replicate

# The values in this module were chosen by trial on the benchmarks.


# Where the noise dominates, the iterates scatter widely, and a measurement holds up to this scaled distance.
DOMINANT_NOISE_VALIDITY_RADIUS = 0.5


# The number of replicates in one measurement.
MEASUREMENT_REPLICATES = 3

# The same where the noise dominates, since its level then matters more.
DOMINANT_NOISE_REPLICATES = 6

# A line is needed if the fitted noise that no measurement confirms exceeds this fraction of ε_L + tolerance.
MAX_UNCONFIRMED_NOISE_FRACTION = 0.1


class NoiseSchedule:
    """Remembers where the noise was last measured, and measures it again when that is out of date."""

    def __init__(self, problem: NoisyProblem, builder: SurrogateBuilder) -> None:
        self._problem = problem
        self._noise_estimator = problem.noise_estimator
        self._builder = builder
        # Where the two kinds of measurement were last made.
        self._last_replicated: MeasurementSite | None = None
        self._last_measured_on_line: MeasurementSite | None = None

    def measure(
        self, model: SurrogateModel, weights: Array, tolerance: float, failure_severity: int
    ) -> SurrogateModel | None:
        """Make one measurement if one is due, and return the new model. Otherwise return None.

        `weights` are w, and `tolerance` is the remaining decrease that `ftol` allows. `failure_severity` says
        how badly recent steps have failed. At 0, the noise is measured only if it is large enough to affect
        the termination test. At 1, replicates are taken regardless, and at 2 a line is too. Replicates come
        first, and no measurement is repeated while it is still valid.
        """
        lagrangian_noise = float(weights @ model.noise)
        affects_termination = lagrangian_noise > tolerance / DECREASE_NOISE_FACTOR
        if failure_severity == 0 and not affects_termination:
            return None

        here = MeasurementSite(model.coordinates.x, float(model.value[0]))
        radius = (
            DOMINANT_NOISE_VALIDITY_RADIUS if self._builder.noise_dominates else MEASUREMENT_VALIDITY_RADIUS
        )

        def holds(site: MeasurementSite | None) -> bool:
            return still_holds(site, here, model.coordinates.x_scale, lagrangian_noise, radius)

        if not holds(self._last_replicated):
            self._last_replicated = here
            count = DOMINANT_NOISE_REPLICATES if self._builder.noise_dominates else MEASUREMENT_REPLICATES
            return replicate(self._problem, self._builder, model, count)

        if all_true(self._noise_estimator.current.is_stochastic):
            return None
        max_unconfirmed = MAX_UNCONFIRMED_NOISE_FRACTION * (lagrangian_noise + tolerance)
        needs_line = failure_severity > 1 or self._unconfirmed_noise(model, weights) > max_unconfirmed
        if needs_line and not holds(self._last_measured_on_line):
            self._last_measured_on_line = here
            return measure_on_line(self._problem, self._builder, model)
        return None

    def _unconfirmed_noise(self, model: SurrogateModel, weights: Array) -> float:
        """The weighted sum of the regression's σ over the outputs in which no measurement confirms it.

        Those are the outputs without stochastic noise whose σ does not agree with the measured one.
        """
        regression = model.regression
        agrees = fit_agrees_with_measurement(self._noise_estimator.current, regression)
        is_unconfirmed = ~self._noise_estimator.current.is_stochastic & ~agrees
        output_weights = model.weights_on_outputs(np.abs(weights * model.sign))
        return float(output_weights @ (regression.sigma * is_unconfirmed))
