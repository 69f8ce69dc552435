"""Feasibility restoration on a fitted model: Newton steps across the active rows."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Mask, every, largest
from ..._oracle.fit.model import Model
from ..._oracle.fit.oracle import FittedOracle
from ..._sqp.model_step import ModelStep
from ..._sqp.scaling import Scaling
from .uncertainty import DEPENDENT, directions

ON_ROW = 0.35  # the fitted violation allowed, in noise levels
LEEWAY = 3.0  # the factor on that, once the steps have failed to get there
STEPS, LONGEST = 8, 0.3  # the most steps, and their length in typical sizes
PARALLEL = 0.05  # the relative singular value below which rows may differ by their noise alone
PRICE = 5.0  # the factor on what the multipliers and the noise explain
OVERSHOOT = 1.15  # a step aims at so many margins, lest the next fit find it just short


def excess(model: Model, noisy: Mask, scaling: Scaling, ctol: float, leeway: float = 1.0) -> Array:
    """Each row's violation beyond what is allowed. A row without noise is judged by its sample."""
    c = np.where(noisy, model.value[1:] - leeway * ON_ROW * model.noise[1:], model.iterate.c)
    return c - ctol * scaling.rows * (leeway / LEEWAY) ** 2


def restore(
    oracle: FittedOracle,
    model: Model,
    step: ModelStep,
    scaling: Scaling,
    ctol: float,
    margins: Callable[[Model], Array] | None = None,
    last_call: float = np.inf,
) -> Model | None:
    """The model at a feasible point nearby, or None if there is none. `margins` tighten the rows.

    Without them, f may rise by no more than the multipliers and the noise explain: at a degenerate row,
    feasibility can be bought with a long step.
    """
    weights = np.append(1.0, step.multipliers)
    price = (
        weights @ (model.noise + np.append(0.0, np.maximum(model.value[1:], 0))) + ctol * scaling.objective
    )
    most = np.inf if margins else model.value[0] + PRICE * price
    active = directions(model, step, scaling).active
    for remaining in range(STEPS, -1, -1):
        noisy, margin = (
            oracle.noisy_rows(model)[1:],
            np.zeros(active.size) if margins is None else margins(model),
        )
        over = excess(model, noisy, scaling, ctol, 1.0 if remaining else LEEWAY)
        if every(np.where(margin > 0, model.value[1:] + margin, over) <= 0):
            return model
        c = np.where(noisy, model.value[1:], model.iterate.c) + OVERSHOOT * margin
        rows = active = active | (c > 0)
        rows[model.domain.distinct :] = False
        J, scale = model.jacobian[1:][rows] * (step.bound_multipliers == 0), scaling.rows[rows]
        s = _newton(J / scale[:, None], c[rows] / scale, (noisy * model.noise[1:])[rows] / scale)
        spent = oracle.functions.evaluator.calls[0] >= last_call
        if spent or not remaining or not 0 < largest(np.abs(s)) <= LONGEST or model.at(s)[0] > most:
            return None if margins or largest(excess(model, noisy, scaling, ctol, LEEWAY)) > 0 else model
        trial = oracle.evaluate(model, s[None])
        model = oracle.move(model, None if np.isnan(trial.f) else oracle.accept(trial))
    return None


def _newton(J: Array, c: Array, noise: Array) -> Array:
    """The shortest s with J·s = −c. It does not go far to settle what only noise sets the rows apart by."""
    U, values, Vt = np.linalg.svd(J, full_matrices=False)
    miss = U.T @ c
    kept = values > largest(values) * np.where(np.abs(miss) < noise @ np.abs(U), PARALLEL, DEPENDENT)
    return -(miss[kept] / values[kept]) @ Vt[kept]
