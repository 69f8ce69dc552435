"""When the fit has its noise measured: before a level ends the run, and when steps keep failing."""

import numpy as np

from ..._arrays import Array, all_true, max_or_zero
from ..._oracle.noisy_problem import NoisyProblem
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .noise_levels import fit_agrees_with_measurement
from .noise_measurement import measure_on_line, replicate

RADIUS, GAIN = 0.1, 20  # a level holds within so many typical sizes, and so many levels of f
HEAVY_RADIUS = 0.5  # the same under heavy noise, where the iterates scatter widely
REPLICATES = 3, 6  # for a measurement of light noise, and of heavy noise, whose level matters more
UNMEASURED = 0.1  # of the noise band: more noise that no measurement bears out calls for a line


class NoiseSchedule:
    def __init__(self, samples: NoisyProblem, oracle: SurrogateBuilder) -> None:
        self._samples, self._levels, self._oracle = samples, samples.noise_estimator, oracle
        self._replicated: SurrogateModel | None = None  # where the noise was last measured up close
        self._lined: SurrogateModel | None = None  # and on a line

    def measure(
        self, model: SurrogateModel, weights: Array, tolerance: float, doubts: int
    ) -> SurrogateModel | None:
        """The model after a measurement, or None if the last ones still hold.

        `weights` say how much each row matters. Failing steps raise `doubts`: one is enough for replicates,
        and two for a line. Without any, only noise that matters is measured.
        """
        oracle, levels, band = self._oracle, self._levels, float(weights @ model.noise)
        if not (doubts or band > tolerance / 2):  # `ftol` may be met before any noise matters
            return None
        if not self._holds(model, self._replicated, band):
            self._replicated = model
            return replicate(self._samples, oracle, model, REPLICATES[oracle.noise_dominates])
        unknown = (
            model.regression.sigma
            * ~levels.is_stochastic
            * ~fit_agrees_with_measurement(levels, model.regression)
        )
        matters = model.weights_on_outputs(np.abs(weights * model.sign)) @ unknown > UNMEASURED * (
            band + tolerance
        )
        if (
            (matters or doubts > 1)
            and not all_true(levels.is_stochastic)
            and not self._holds(model, self._lined, band)
        ):
            self._lined = model
            return measure_on_line(self._samples, oracle, model)
        return None

    def _holds(self, model: SurrogateModel, there: SurrogateModel | None, band: float) -> bool:
        """Whether a level measured there holds here. Noise often shrinks with f or its excess."""
        if there is None:
            return False
        change = abs(model.value[0] - there.value[0])
        distance = max_or_zero(np.abs(model.coordinates.to_steps(there.coordinates.x)))
        near = distance <= (HEAVY_RADIUS if self._oracle.noise_dominates else RADIUS)
        return distance == 0 or (near and change < min(GAIN * band, band + abs(model.value[0]) / 2))
