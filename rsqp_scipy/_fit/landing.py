"""Restoration on a fitted model. Each step is evaluated, and the model fitted again."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, every
from .._judge.directions import Candidate
from .._judge.judge import Evidence, Judge
from .._judge.restoration import STEPS, Restoration, Rows
from .._samples.points import Noise
from .._sqp.record import NEARLY_FEASIBLE
from .._sqp.scaling import Scaling
from .model import Model
from .oracle import FittedOracle
from .step import LEAST_CURVATURE, ModelStep, inverse_factor
from .uncertainty import NEAR, directions

ON_ROW = 0.35  # the fitted violation that the steps aim below, in noise levels
AIM = 0.03  # and that of a row without noise, as a share of what the judge allows
PRICE = 5.0  # the factor on what the multipliers and the noise explain
OVERSHOOT = 1.15  # a step aims at so many margins, lest the next fit find it just short


def best_values(model: Model) -> Array:
    """c at the iterate: the fit's value where it averages noise, but never far from the sample."""
    sample, noise = model.iterate.c + model.margins[1:], model.noise[1:]
    return np.where(model.noisy[1:], np.clip(model.value[1:], sample - 2 * noise, sample + 2 * noise), sample)


def is_restorable(model: Model, scaling: Scaling) -> bool:
    """Whether the violation is slight enough to be left to `restore`."""
    return every(
        best_values(model) <= ON_ROW * (model.noisy * model.noise)[1:] + NEARLY_FEASIBLE * scaling.rows
    )


def restore(
    judge: Judge,
    oracle: FittedOracle,
    model: Model,
    step: ModelStep,
    scaling: Scaling,
    margins: Callable[[Model], Array] | None = None,
    steps: int = STEPS,
) -> Model:
    """The model at a feasible point nearby, if there is one. `margins` tighten the rows.

    Without them, f may rise by no more than the multipliers and the noise explain: at a degenerate row,
    feasibility can be bought with a long step.
    """
    weights = np.append(1.0, step.multipliers)
    rows = slice(model.domain.distinct)
    equalities = model.domain.equalities
    price = weights @ (model.noise + np.append(0.0, np.maximum(model.value[1:], 0)))
    most = np.inf if margins else model.value[0] + PRICE * (price + judge.ctol * scaling.objective)
    scales = scaling.rows[rows]

    def read(model: Model) -> Rows:
        noisy = model.noisy[1:]
        margin, noise = 0.0 if margins is None else margins(model), noisy * model.noise[1:]
        highest = np.where(
            margin > 0, (OVERSHOOT - 1) * margin, ON_ROW * noise + AIM * judge.ctol * scaling.rows
        )
        lowest = np.where(np.arange(highest.size) < equalities, -highest, -np.inf)
        c = best_values(model) + OVERSHOOT * margin
        J = model.jacobian[1:][rows] * (step.bound_multipliers == 0) / scales[:, None]
        c, noise, lowest, highest = (values[rows] / scales for values in (c, noise, lowest, highest))
        return Rows(c, J, noise, lowest, highest, np.array(model.domain[:2]))

    def move(model: Model, s: Array) -> Model | None:
        if model.at(s)[0] > most:
            return None
        trial = oracle.evaluate(model, s[None])
        return oracle.move(model, None if np.isnan(trial.f) else oracle.accept(trial))

    near = model.value[1:] > -NEAR * scaling.rows  # here, and not only at the step's end
    active = directions(model, step, scaling).active & near
    return Restoration(read, move).run(model, active[rows], steps)


def candidate(model: Model, step: ModelStep, scaling: Scaling, scale: float) -> Candidate:
    """The iterate, for a survey. Its noise is what was measured, and the fit suggests the axes."""
    held = step.bound_multipliers.nonzero()[0]
    active = step.multipliers > 0
    noise = model.noisy * model.noise
    normals = np.concatenate((model.jacobian[1:][active], np.eye(step.s.size)[held]))
    Z = inverse_factor(model.hessian(0 * step.s, step.multipliers), normals, LEAST_CURVATURE * scale)
    iterate = model.iterate._replace(noise=Noise(float(noise[0]), noise[1:]), noisy=bool(noise.any()))
    scales = np.append(scale, scaling.rows)
    return Candidate(
        iterate, model.domain.signed(step.multipliers), held, model.frame.size[:, None] * Z, scales
    )


def evidence(model: Model, scaling: Scaling, gain: float, noise: float, scale: float) -> Evidence:
    """For the judge. The fit's values have a third of a sample's noise, or less."""
    noisy = model.noisy
    c, row_noise = best_values(model), ON_ROW * (noisy * model.noise)[1:]
    return Evidence(float(model.value[0]), c, gain, noise, row_noise, scale, scaling.rows, bool(noisy.any()))
