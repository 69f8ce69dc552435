"""How good a point is, by the true, noise-free functions.

A point's error is the larger of its violation over ε and its objective gap over ε·(1 + ‖λ*‖₁), where ε is
the noise level: 1 is what the noise of one evaluation hides. Without noise ε is 1e-6, relative to |f*| too.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from .trial import Trial

AT_FLOOR, SOLVED, FAR_OFF = 1, 10, 1000  # limits on the error
EXACT_UNIT = 1e-6


def violation(trial: Trial, x: np.ndarray) -> float:
    return float(np.maximum(0.0, -_slack(trial, x).min()))


def error(trial: Trial, x: np.ndarray) -> float:
    worst = np.maximum(violation(trial, x) / (trial.level or EXACT_UNIT), _gap(trial, x))
    return float(np.nan_to_num(worst, nan=np.inf))


def stationary(trial: Trial, x: np.ndarray) -> bool:
    """Whether x is a KKT point, if not the reference one: another minimum, or a saddle."""
    g, jacobian, identity = trial.true.gradient(x), trial.true.jacobian(x), np.eye(x.size)
    normals = np.vstack([jacobian, -jacobian, identity, -identity])
    slack, near = _slack(trial, x), SOLVED * (trial.level or EXACT_UNIT)
    if not (np.isfinite(g).all() and np.isfinite(normals).all() and slack.min() >= -near):
        return False
    active = np.vstack([normals[slack <= near], np.zeros(x.size)])
    return bool(nnls(active.T, g, maxiter=10_000)[1] <= near**0.5 * max(np.linalg.norm(g), 1e-2) / 10)


def row_slack(trial: Trial, x: np.ndarray) -> np.ndarray:
    """How far each row is inside its nearer limit."""
    c = trial.true.c(x)
    return np.minimum(c - trial.model.cl, trial.model.cu - c)


def _slack(trial: Trial, x: np.ndarray) -> np.ndarray:
    model, c = trial.model, trial.true.c(x)
    return np.concatenate([c - model.cl, model.cu - c, x - model.xl, model.xu - x])


def _gap(trial: Trial, x: np.ndarray) -> float:
    f_star, level = trial.problem.f_star, trial.level
    weight = trial.problem.multiplier_norm if trial.condition.noisy_constraints else 0.0
    unit = (level or EXACT_UNIT) * (1 + weight) + (1e-9 if level else EXACT_UNIT) * abs(f_star)
    return (trial.true.f(x) - f_star) / unit
