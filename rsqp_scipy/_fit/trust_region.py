"""Steps 4 and 5 on a fitted model. A rejected point is not wasted, so the radius takes the place of α."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._samples.points import Point
from .._sqp.merit import Merit
from .._sqp.penalty import FollowingPenalty, Penalty
from .._sqp.presets import Constants
from .._sqp.scaling import VALUE_SHARE, Scaling
from .model import Model
from .step import WITHIN_NOISE, ModelStep, ModelSubproblems

FIRST_RADIUS, RESTART_RADIUS, LARGEST_RADIUS = 0.3, 0.03, 3.0  # in typical sizes
POOR, GOOD = 0.1, 0.6  # shares of the predicted gain
EDGE, SHORT = 0.9, 0.3  # shares of the radius
RESIZE = 2  # the factor on the radius after a good step to the edge, and its divisor after a short one
CUT, CUTS = 0.75, (0.2, 0.5)  # after a poor step it is this share of the step, but within these of itself
SLOPED = 10  # a row's first scale to be kept has a slope of so many times the least that a scale may be
HYSTERESIS = 4.0  # a row keeps its scale while that is within this factor, or φ could fall round a circle
SCALE_GROWTH = 2.0  # the most that it grows with one move
LEAST_PENALTY = 0.3  # of the objective's scale: a row that the model takes for inactive may prove not to be
RELAXED_PENALTY = 30.0  # the same for a step that cannot meet the rows, which is judged mostly by them


class ModelScaling(Scaling):
    """The scale of a row is how much it changes when each variable moves by its typical size."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.frame.size, 1.0, np.ones(model.value.size - 1))
        self._sloped, self._x = np.zeros(self.rows.size, dtype=bool), model.frame.x
        self.follow(model)

    def follow(self, model: Model) -> None:
        slopes, least = np.abs(model.jacobian).sum(axis=1), VALUE_SHARE * np.abs(model.value) + model.noise
        scales = np.where(slopes + least > 1e-100, np.maximum(slopes, least), 1.0)
        self.objective, rows = float(scales[0]), scales[1:]
        # A point beyond a cliff steepens the fit, which must not make the next such point look mild.
        growth = SCALE_GROWTH if model.frame.x is not self._x else 1.0
        lowest = np.minimum(rows / HYSTERESIS, growth * self.rows)
        kept = np.minimum(np.maximum(self.rows, lowest), rows * HYSTERESIS)
        self.rows = np.where(self._sloped, kept, rows)
        self._sloped, self._x = self._sloped | (slopes > SLOPED * least)[1:], model.frame.x


class Prediction(NamedTuple):
    """What the model expects of a step. The violation counts only beyond each row's own noise."""

    merit: Merit
    noise: Array  # ε_c, less any margin: what a sample may exceed its limit by
    start: float  # φ at the iterate
    gain: float  # the decrease of φ
    band: float  # ε_R: what the noise hides of it
    feasible: bool
    blocked: bool  # whether the step can neither meet the rows nor get visibly nearer to them

    @property
    def within_noise(self) -> bool:
        return self.feasible and abs(self.gain) < self.band

    def achieved(self, trial: Point) -> float:
        gain = self.start - trial.f - self.merit.penalty * self.merit.violation(trial.c - self.noise)
        return -np.inf if np.isnan(gain) else gain


def predict(model: Model, step: ModelStep, penalty: Penalty, tolerance: float) -> Prediction:
    """Step 4. A change of φ below `tolerance` is of no interest, as if it were noise."""
    rows, noise = penalty.scaling.rows, model.noise[1:]
    violation = largest((model.value[1:] - noise) / rows)
    psi_o, psi_v = model.value[0] - step.value[0], violation - largest((step.value[1:] - noise) / rows)
    # The multipliers of a relaxed step answer to the box and the LP's margin, not to the problem.
    pi = penalty.update(psi_o, psi_v, step.multipliers * (not step.relaxation))
    if step.relaxation:
        pi = max(pi, RELAXED_PENALTY * penalty.scaling.objective)
    band = model.noise[0] + min(step.multipliers.dot(noise), pi * largest(noise / rows)) + tolerance
    start = model.value[0] + pi * violation
    blocked = step.relaxation > 0 and psi_v < WITHIN_NOISE * largest(noise / rows) < violation
    gain, feasible = psi_o + pi * psi_v, pi * violation <= band
    return Prediction(Merit(pi, rows), noise - model.margins[1:], start, gain, band, feasible, blocked)


class TrustRegion:
    def __init__(self, theta2: float) -> None:
        self.theta2, self.radius = theta2, FIRST_RADIUS
        self.failures = 0  # steps in a row that gained far less than predicted
        self._may_widen = True

    def widen(self, step: ModelStep, prediction: Prediction) -> bool:
        """A step that reaches the edge, yet is too short to be judged, calls for a wider look."""
        if wider := self._may_widen and prediction.within_noise and step.length > EDGE:
            self.radius, self._may_widen = min(RESIZE * self.radius, LARGEST_RADIUS), False
        return wider

    def restart(self, radius: float | None = None) -> None:
        self.radius, self.failures = radius or max(self.radius, RESTART_RADIUS), 0

    def reopen(self) -> None:
        """Points far out have joined the model, so earlier failures no longer speak against a wider look."""
        self._may_widen = True

    def accepts(self, prediction: Prediction, gain: float) -> bool:
        """The paper's test: φ(x) − φ(x + s) ≥ θ₂·(the model's decrease) − 2ε_R."""
        return gain >= self.theta2 * prediction.gain - 2 * prediction.band

    def update(self, step: ModelStep, prediction: Prediction, gain: float) -> None:
        """The radius follows the ratio of the gain to its prediction, unless the noise hides both."""
        slack = 2 * prediction.band
        ratio = (gain + slack) / (abs(prediction.gain) + slack + 1e-300)
        judged = prediction.gain >= prediction.band or gain < -slack
        self.failures = self.failures + 1 if judged and ratio < POOR else 0
        self._may_widen = not self.failures
        if self.failures:
            self.radius *= max(min(CUT * step.length, CUTS[1]), CUTS[0])
        elif judged and ratio > GOOD and step.length > EDGE:
            self.radius = min(RESIZE * self.radius, LARGEST_RADIUS)
        elif judged and step.length < SHORT:
            self.radius /= RESIZE


class ModelParts(NamedTuple):
    scaling: ModelScaling
    subproblems: ModelSubproblems
    penalty: Penalty
    region: TrustRegion


def model_parts(model: Model, constants: Constants, check_time: Callable[[], None]) -> ModelParts:
    scaling = ModelScaling(model)
    penalty = FollowingPenalty(scaling, constants.theta1, constants.penalty0, LEAST_PENALTY)
    return ModelParts(scaling, ModelSubproblems(scaling, check_time), penalty, TrustRegion(constants.theta2))
