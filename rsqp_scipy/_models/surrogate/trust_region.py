"""Steps 4 and 5 on a fitted model. A rejected point is not wasted, so the radius takes the place of α."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._problem.points import Point
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty, MonotonePenalty
from ..._sqp.presets import AlgorithmParameters
from ..._sqp.scaling import MIN_SCALE_PER_VALUE, Scaling
from .model import SurrogateModel
from .subproblem import NOISE_EXPLAINED_VIOLATION, SurrogateStep, SurrogateSubproblem

INITIAL_RADIUS, RESTART_RADIUS, LARGEST_RADIUS = 0.3, 0.03, 3.0  # in typical sizes
POOR, GOOD = 0.1, 0.6  # shares of the predicted gain
EDGE, SHORT = 0.9, 0.3  # shares of the radius
RESIZE = 2  # the factor on the radius after a good step to the edge, and its divisor after a short one
CUT, CUTS = 0.75, (0.2, 0.5)  # after a poor step it is this share of the step, but within these of itself
SLOPED = 10  # a row's first scale to be kept has a slope of so many times the least that a scale may be
HYSTERESIS = 4.0  # a row keeps its scale while that is within this factor, or φ could fall round a circle
SCALE_GROWTH = 2.0  # the most that it grows with one move
LEAST_PENALTY = 0.3  # of the objective's scale: a row that the model takes for inactive may prove not to be
RELAXED_PENALTY = 30.0  # the same for a step that cannot meet the rows, which is judged mostly by them


class SurrogateScaling(Scaling):
    """The scale of a row is how much it changes when each variable moves by its typical size."""

    def __init__(self, model: SurrogateModel) -> None:
        super().__init__(model.coordinates.x_scale, 1.0, np.ones(model.value.size - 1))
        self._sloped, self._x = np.zeros(self.constraint_scale.size, dtype=bool), model.coordinates.x
        self.update_from(model)

    def update_from(self, model: SurrogateModel) -> None:
        slopes, least = (
            np.abs(model.jacobian).sum(axis=1),
            MIN_SCALE_PER_VALUE * np.abs(model.value) + model.noise,
        )
        scales = np.where(slopes + least > 1e-100, np.maximum(slopes, least), 1.0)
        self.objective_scale, rows = float(scales[0]), scales[1:]
        # A point beyond a cliff steepens the fit, which must not make the next such point look mild.
        growth = SCALE_GROWTH if model.coordinates.x is not self._x else 1.0
        lowest = np.minimum(rows / HYSTERESIS, growth * self.constraint_scale)
        kept = np.minimum(np.maximum(self.constraint_scale, lowest), rows * HYSTERESIS)
        self.constraint_scale = np.where(self._sloped, kept, rows)
        self._sloped, self._x = self._sloped | (slopes > SLOPED * least)[1:], model.coordinates.x


class Prediction(NamedTuple):
    """What the model expects of a step. The violation counts only beyond each row's own noise."""

    merit: Merit
    noise: Array  # ε_c, less any margin: what a sample may exceed its limit by
    merit_at_iterate: float  # φ at the iterate
    predicted_reduction: float  # the decrease of φ
    epsilon_r: float  # ε_R: what the noise hides of it
    feasible: bool
    blocked: bool  # whether the step can neither meet the rows nor get visibly nearer to them

    @property
    def within_noise(self) -> bool:
        return self.feasible and abs(self.predicted_reduction) < self.epsilon_r

    def actual_reduction(self, trial: Point) -> float:
        gain = (
            self.merit_at_iterate - trial.f - self.merit.penalty * self.merit.violation(trial.c - self.noise)
        )
        return -np.inf if np.isnan(gain) else gain


def predict(
    model: SurrogateModel, step: SurrogateStep, penalty: MonotonePenalty, tolerance: float
) -> Prediction:
    """Step 4. A change of φ below `tolerance` is of no interest, as if it were noise."""
    rows, noise = penalty.scaling.constraint_scale, model.noise[1:]
    violation = max_or_zero((model.value[1:] - noise) / rows)
    psi_o, psi_v = model.value[0] - step.value[0], violation - max_or_zero((step.value[1:] - noise) / rows)
    # The multipliers of a relaxed step answer to the box and the LP's margin, not to the problem.
    pi = penalty.update(psi_o, psi_v, step.multipliers * (not step.relaxation))
    if step.relaxation:
        pi = max(pi, RELAXED_PENALTY * penalty.scaling.objective_scale)
    band = model.noise[0] + min(step.multipliers.dot(noise), pi * max_or_zero(noise / rows)) + tolerance
    start = model.value[0] + pi * violation
    blocked = (
        step.relaxation > 0 and psi_v < NOISE_EXPLAINED_VIOLATION * max_or_zero(noise / rows) < violation
    )
    gain, feasible = psi_o + pi * psi_v, pi * violation <= band
    return Prediction(Merit(pi, rows), noise - model.margins[1:], start, gain, band, feasible, blocked)


class TrustRegion:
    def __init__(self, theta2: float) -> None:
        self.theta2, self.radius = theta2, INITIAL_RADIUS
        self.failures = 0  # steps in a row that gained far less than predicted
        self._may_widen = True

    def widen(self, step: SurrogateStep, prediction: Prediction) -> bool:
        """A step that reaches the edge, yet is too short to be judged, calls for a wider look."""
        if wider := self._may_widen and prediction.within_noise and step.relative_length > EDGE:
            self.radius, self._may_widen = min(RESIZE * self.radius, LARGEST_RADIUS), False
        return wider

    def restart(self, radius: float | None = None) -> None:
        self.radius, self.failures = radius or max(self.radius, RESTART_RADIUS), 0

    def reopen(self) -> None:
        """Points far out have joined the model, so earlier failures no longer speak against a wider look."""
        self._may_widen = True

    def accepts(self, prediction: Prediction, gain: float) -> bool:
        """The paper's test: φ(x) − φ(x + s) ≥ θ₂·(the model's decrease) − 2ε_R."""
        return gain >= self.theta2 * prediction.predicted_reduction - 2 * prediction.epsilon_r

    def update(self, step: SurrogateStep, prediction: Prediction, gain: float) -> None:
        """The radius follows the ratio of the gain to its prediction, unless the noise hides both."""
        slack = 2 * prediction.epsilon_r
        ratio = (gain + slack) / (abs(prediction.predicted_reduction) + slack + 1e-300)
        judged = prediction.predicted_reduction >= prediction.epsilon_r or gain < -slack
        self.failures = self.failures + 1 if judged and ratio < POOR else 0
        self._may_widen = not self.failures
        if self.failures:
            self.radius *= max(min(CUT * step.relative_length, CUTS[1]), CUTS[0])
        elif judged and ratio > GOOD and step.relative_length > EDGE:
            self.radius = min(RESIZE * self.radius, LARGEST_RADIUS)
        elif judged and step.relative_length < SHORT:
            self.radius /= RESIZE


class SurrogateComponents(NamedTuple):
    scaling: SurrogateScaling
    subproblems: SurrogateSubproblem
    penalty: MonotonePenalty
    trust_region: TrustRegion


def surrogate_components(
    model: SurrogateModel, constants: AlgorithmParameters, check_time: Callable[[], None]
) -> SurrogateComponents:
    scaling = SurrogateScaling(model)
    penalty = AdaptivePenalty(scaling, constants.theta1, constants.penalty0, LEAST_PENALTY)
    return SurrogateComponents(
        scaling, SurrogateSubproblem(scaling, check_time), penalty, TrustRegion(constants.theta2)
    )
