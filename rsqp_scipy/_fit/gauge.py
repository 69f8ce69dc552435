"""When the fit has its noise measured: before a level ends the run, and when steps keep failing."""

import numpy as np

from .._arrays import Array, every, largest
from .._samples.samples import Samples
from .measure import measure_on_line, replicate
from .model import Model
from .noise import borne_out
from .oracle import FittedOracle

RADIUS, GAIN = 0.1, 20  # a level holds within so many typical sizes, and so many levels of f
HEAVY_RADIUS = 0.5  # the same under heavy noise, where the iterates scatter widely
REPLICATES = 3, 6  # for a measurement of light noise, and of heavy noise, whose level matters more
UNMEASURED = 0.1  # of the noise band: more noise that no measurement bears out calls for a line


class Gauge:
    def __init__(self, samples: Samples, oracle: FittedOracle) -> None:
        self._samples, self._levels, self._oracle = samples, samples.levels, oracle
        self._replicated: Model | None = None  # where the noise was last measured up close
        self._lined: Model | None = None  # and on a line

    def measure(self, model: Model, weights: Array, tolerance: float, doubts: int) -> Model | None:
        """The model after a measurement, or None if the last ones still hold.

        `weights` say how much each row matters. Failing steps raise `doubts`: one is enough for replicates,
        and two for a line. Without any, only noise that matters is measured.
        """
        oracle, levels, band = self._oracle, self._levels, float(weights @ model.noise)
        if not (doubts or band > tolerance / 2):  # `ftol` may be met before any noise matters
            return None
        if not self._holds(model, self._replicated, band):
            self._replicated = model
            return replicate(self._samples, oracle, model, REPLICATES[oracle.heavy])
        unknown = model.fit.sigma * ~levels.rough * ~borne_out(levels, model.fit)
        matters = model.gather(np.abs(weights * model.sign)) @ unknown > UNMEASURED * (band + tolerance)
        if (matters or doubts > 1) and not every(levels.rough) and not self._holds(model, self._lined, band):
            self._lined = model
            return measure_on_line(self._samples, oracle, model)
        return None

    def _holds(self, model: Model, there: Model | None, band: float) -> bool:
        """Whether a level measured there holds here. Noise often shrinks with f or its excess."""
        if there is None:
            return False
        change = abs(model.value[0] - there.value[0])
        distance = largest(np.abs(model.frame.steps(there.frame.x)))
        near = distance <= (HEAVY_RADIUS if self._oracle.heavy else RADIUS)
        return distance == 0 or (near and change < min(GAIN * band, band + abs(model.value[0]) / 2))
