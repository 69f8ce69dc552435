"""The solvers, the options that each is run with, and how each is held to a budget."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rsqp_scipy import rsqp

OURS = ("rsqp", "rsqp-fit", "rsqp-3-point")
SOLVERS = (*OURS, "SLSQP", "SLSQP-tuned", "trust-constr", "COBYLA", "COBYQA")
DERIVATIVE_FREE = ("COBYLA", "COBYQA")
SLOW = ("trust-constr", *DERIVATIVE_FREE)
# COBYQA calls the constraints several times a step, mostly at or near old points. It is not charged for that.
OBJECTIVE_ONLY = ("COBYQA",)
LIMIT = dict.fromkeys(OURS, "maxfev") | {"COBYLA": "maxiter", "COBYQA": "maxfev"}  # on the calls


class OverBudget(RuntimeError):
    """Raised by a function, to end a solver that has no limit of its own."""


def stated_noise(level: float) -> dict[str, Any]:
    return {"noise_f": level, "noise_c": level, "noise_g": level**0.5, "noise_jac": level**0.5}


def method_and_options(solver: str, level: float, stated: bool, n: int) -> tuple[Any, dict[str, Any]]:
    told = stated_noise(level) if stated else {}
    return {
        "rsqp": (rsqp, told),
        "rsqp-fit": (rsqp, told | {"diff_scheme": "fit"}),
        "rsqp-3-point": (rsqp, told | {"diff_scheme": "3-point"}),
        "SLSQP": ("SLSQP", {"maxiter": 100 if level else 1000}),
        # What an expert who knows the noise level would type.
        "SLSQP-tuned": ("SLSQP", {"maxiter": 100, "ftol": level or 1e-10, "eps": (level or 1e-16) ** 0.5}),
        "trust-constr": ("trust-constr", {"maxiter": 300}),
        "COBYLA": ("COBYLA", {"maxiter": 500 * n}),
        "COBYQA": ("COBYQA", {"maxfev": 500 * n}),
    }[solver]


def slsqp_watcher(accepted: Callable[[np.ndarray], None]) -> dict[str, Any]:
    """A constraint that always holds. SLSQP asks for its Jacobian at each iterate that it accepts.

    SLSQP's callback will not do: it gets the first point of each line search, which may yet be rejected.
    """

    def jacobian(x: np.ndarray) -> np.ndarray:
        accepted(x.copy())
        return np.zeros(x.size)

    return {"type": "ineq", "fun": lambda x: 1.0, "jac": jacobian}
