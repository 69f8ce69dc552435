"""CUTEst problems with at most 100 variables, from S2MPJ (Gratton and Toint) as shipped in `optiprofiler`.

constrained.csv lists the problems with constraints, and unconstrained.csv those with at most bounds. The
reference optima f* came from IPOPT with exact Hessians, and no script here repeats those solves. They need
not be global minima.
"""

import csv
import os
import pickle
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from .model import Model
from .tracing import trace

MODEL_CACHE = Path(__file__).parents[1] / "results" / "cutest"

# The accuracy ε that is asked for on a problem without noise. With noise, ε is the noise level.
NOISE_FREE_ACCURACY = 1e-6

# With noise, the accuracy relative to |f*| that is asked for in the objective; see `Problem.error`.
NOISY_RELATIVE_ACCURACY = 1e-9

# A problem is solved if `Problem.error` is at most this.
SOLVED_ERROR = 10

# A success is false if `Problem.error` is above this, and the point is not stationary.
FALSE_SUCCESS_ERROR = 1000

# Without constraints, a point is stationary if IPOPT lowers the objective by at most this multiple of ε.
MAX_FURTHER_DECREASE = 100

# The KKT residual is measured relative to ‖∇f‖, or to this value if the gradient is smaller.
MIN_GRADIENT_NORM = 1e-2


class Entry(NamedTuple):
    """One line of a CSV file."""

    n: int  # the number of variables
    m: int  # the number of constraints other than bounds
    paper_set: bool  # whether the problem has no equality or range constraints, like those of the paper
    f_star: float  # the reference optimum
    multiplier_norm: float  # ‖λ*‖₁, where λ* are the multipliers at the reference optimum


def _read_catalogue(file_name):
    """A dict from the name of each problem to its entry."""
    lines = Path(__file__).with_name(file_name).read_text().splitlines()
    return {
        line["name"]: Entry(
            n=int(line["n"]),
            m=int(line["m"]),
            paper_set=line["paper_set"] == "1",
            f_star=float(line["f_star"]),
            multiplier_norm=float(line["multiplier_norm"]),
        )
        for line in csv.DictReader(lines)
    }


CONSTRAINED = _read_catalogue("constrained.csv")
UNCONSTRAINED = _read_catalogue("unconstrained.csv")


def prepare(name):
    """Trace the problem into a `Model` and store that on disk, unless it is there already."""
    path = MODEL_CACHE / f"{name}.pickle"
    if path.exists():
        return
    MODEL_CACHE.mkdir(parents=True, exist_ok=True)
    # The file gets its name only when it is complete, so that no other process reads a part of it.
    temporary = path.with_suffix(f".{os.getpid()}")
    temporary.write_bytes(pickle.dumps(trace(name)._asdict()))
    temporary.replace(path)


class Problem:
    """A problem's noise-free functions, and the quality of a point relative to a noise level.

    `prepare` must have been called for the problem.
    """

    def __init__(self, name, noise_level):
        self.entry = CONSTRAINED[name] if name in CONSTRAINED else UNCONSTRAINED[name]
        self.is_noisy = noise_level > 0
        self.accuracy = noise_level if self.is_noisy else NOISE_FREE_ACCURACY  # ε
        self.model = Model(**pickle.loads((MODEL_CACHE / f"{name}.pickle").read_bytes()))
        functions = self.model.functions()
        self.f = functions.f
        self.gradient = functions.gradient
        self.c = functions.c
        self.jacobian = functions.jacobian
        self.x0 = np.clip(self.model.x0, self.model.xl, self.model.xu)

    def constraint_slacks(self, x):
        """The vector (c(x) - cl, cu - c(x)), of shape (2m,)."""
        c = self.c(x)
        return np.concatenate([c - self.model.cl, self.model.cu - c])

    def slacks(self, x):
        """The vector (c(x) - cl, cu - c(x), x - xl, xu - x), which is nonnegative where x is feasible."""
        return np.concatenate([self.constraint_slacks(x), x - self.model.xl, self.model.xu - x])

    def violation(self, x):
        return np.maximum(0.0, -self.slacks(x).min())

    def error(self, x):
        """max(violation/ε, (f(x) - f*) / (ε·(1 + ‖λ*‖₁) + δ·|f*|)), or inf if that is NaN.

        To first order, errors of ε in f and c change the optimal value by up to ε·(1 + ‖λ*‖₁). So the noise
        of one evaluation can hide an error of 1. The relative accuracy δ matters only where |f*| is large.
        """
        f_star = self.entry.f_star
        relative_accuracy = NOISY_RELATIVE_ACCURACY if self.is_noisy else NOISE_FREE_ACCURACY
        f_accuracy = self.accuracy * (1 + self.entry.multiplier_norm) + relative_accuracy * abs(f_star)
        error = np.maximum(self.violation(x) / self.accuracy, (self.f(x) - f_star) / f_accuracy)
        return np.inf if np.isnan(error) else error

    def is_stationary(self, x):
        """Whether x is close to a KKT point. That may be another minimum than the reference, or a saddle."""
        if self.entry.m > 0:
            return self._satisfies_kkt_conditions(x)
        # In a narrow valley the size of the gradient does not show how much decrease remains.
        f = self.f(x)
        tolerance = MAX_FURTHER_DECREASE * self.accuracy
        if not self.is_noisy:
            tolerance *= 1 + abs(f)
        return f - self._ipopt_minimum(x) <= tolerance

    def _satisfies_kkt_conditions(self, x):
        """Whether x is feasible to within t = SOLVED_ERROR·ε, and has a small KKT residual.

        The residual is the minimum of ‖∇f - Aᵀ·λ‖ over λ ≥ 0, where the rows of A are the gradients of the
        slacks that are at most t. It is small if it is at most √t·max(‖∇f‖, MIN_GRADIENT_NORM)/10.
        """
        tolerance = SOLVED_ERROR * self.accuracy
        gradient = self.gradient(x)
        jacobian = self.jacobian(x)
        identity = np.eye(x.size)
        slack_gradients = np.vstack([jacobian, -jacobian, identity, -identity])
        slacks = self.slacks(x)
        is_finite = np.isfinite(gradient).all() and np.isfinite(slack_gradients).all()
        is_feasible = slacks.min() >= -tolerance
        if not (is_finite and is_feasible):
            return False
        # The row of zeros keeps the matrix from being empty where no constraint is active.
        A = np.vstack([slack_gradients[slacks <= tolerance], np.zeros(x.size)])
        _, residual = nnls(A.T, gradient, maxiter=10_000)
        return residual <= tolerance**0.5 * max(np.linalg.norm(gradient), MIN_GRADIENT_NORM) / 10

    def _ipopt_minimum(self, start):
        """The objective that IPOPT reaches from `start` within the bounds, with exact Hessians."""
        x = ca.SX.sym("x", start.size)
        f, _ = self.model.expression(x)
        ipopt_options = {
            "print_level": 0,
            "sb": "yes",  # suppress the banner
            "tol": 1e-10,
            "max_iter": 300,
            "bound_relax_factor": 0,
            # These three keep IPOPT from moving the starting point away from the bounds.
            "mu_init": 1e-9,
            "bound_push": 1e-9,
            "bound_frac": 1e-9,
        }
        options = {"ipopt": ipopt_options, "print_time": False, "show_eval_warnings": False}
        solver = ca.nlpsol("polish", "ipopt", {"x": x, "f": f}, options)
        return float(solver(x0=start, lbx=self.model.xl, ubx=self.model.xu)["f"])
