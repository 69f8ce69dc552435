"""The solvers, and the options that each is run with."""

from __future__ import annotations

from typing import Any

from rsqp_scipy import rsqp

PEERS = ("SLSQP", "SLSQP-tuned", "trust-constr", "COBYLA", "COBYQA")
SOLVERS = ("rsqp", *PEERS)
DERIVATIVE_FREE = ("COBYLA", "COBYQA")
SLOW = ("trust-constr", *DERIVATIVE_FREE)


def stated_noise(level: float) -> dict[str, Any]:
    return {"noise_f": level, "noise_c": level, "noise_g": level**0.5, "noise_jac": level**0.5}


def method_and_options(solver: str, level: float, stated: bool, n: int) -> tuple[Any, dict[str, Any]]:
    return {
        "rsqp": (rsqp, stated_noise(level) if stated else {}),
        "SLSQP": ("SLSQP", {"maxiter": 100 if level else 1000}),
        # What an expert who knows the noise level would type.
        "SLSQP-tuned": ("SLSQP", {"maxiter": 100, "ftol": level or 1e-10, "eps": (level or 1e-16) ** 0.5}),
        "trust-constr": ("trust-constr", {"maxiter": 300}),
        "COBYLA": ("COBYLA", {"maxiter": 500 * n}),
        "COBYQA": ("COBYQA", {"maxfev": 500 * n}),
    }[solver]
