"""CUTEst problems with at most 100 variables, from S2MPJ (Gratton and Toint) as shipped in `optiprofiler`.

rows.csv lists those with constraints, and no_rows.csv those with bounds at most. The reference optima came
from IPOPT with exact Hessians; no script here repeats those solves. They need not be global minima.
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

CACHE = Path(__file__).parents[1] / "results" / "cutest"
EXACT = 1e-6  # stands for the noise level where there is no noise
SOLVED, FAR_OFF = 10, 1000  # limits on the error


class Entry(NamedTuple):
    n: int
    m: int
    paper_set: bool  # the paper's kind: no equality or range constraints
    f_star: float
    multiplier_norm: float  # ‖λ*‖₁


def _read(name):
    _, *lines = csv.reader(Path(__file__).with_name(name).read_text().splitlines())
    return {key: Entry(int(n), int(m), kind == "1", float(f), float(y)) for key, n, m, kind, f, y in lines}


ROWS, NO_ROWS = _read("rows.csv"), _read("no_rows.csv")


def prepare(name):
    """Trace the problem, unless that is cached."""
    if not (path := CACHE / f"{name}.pickle").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(trace(name)._asdict()))
        draft.replace(path)


class Problem:
    """A prepared problem's true functions, and how good a point is by them at this level of noise."""

    def __init__(self, name, level):
        self.entry, self.level = ROWS.get(name) or NO_ROWS[name], level
        self.model = Model(**pickle.loads((CACHE / f"{name}.pickle").read_bytes()))
        self.f, self.gradient, self.c, self.jacobian = self.model.functions()
        self.x0 = np.clip(self.model.x0, self.model.xl, self.model.xu)

    def slack(self, x):
        """Of the rows' lower limits, their upper limits, and then the bounds."""
        model, c = self.model, self.c(x)
        return np.concatenate([c - model.cl, model.cu - c, x - model.xl, model.xu - x])

    def violation(self, x):
        return np.maximum(0.0, -self.slack(x).min())

    def error(self, x):
        """The larger of the violation and the objective gap, in what the noise of one evaluation hides."""
        unit, f_star = self.level or EXACT, self.entry.f_star
        f_unit = unit * (1 + self.entry.multiplier_norm) + (1e-9 if self.level else EXACT) * abs(f_star)
        worst = np.maximum(self.violation(x) / unit, (self.f(x) - f_star) / f_unit)
        return np.inf if np.isnan(worst) else worst

    def stationary(self, x):
        """Whether x is a KKT point, if not the reference one: another minimum, or a saddle."""
        unit = self.level or EXACT
        if not self.entry.m:  # in a narrow valley no slope tells
            return self.f(x) - self._polished(x) <= 100 * unit * (1 + abs(self.f(x)) * (not self.level))
        g, jacobian, identity = self.gradient(x), self.jacobian(x), np.eye(x.size)
        normals, slack = np.vstack([jacobian, -jacobian, identity, -identity]), self.slack(x)
        near = SOLVED * unit
        if not (np.isfinite(g).all() and np.isfinite(normals).all() and slack.min() >= -near):
            return False
        active = np.vstack([normals[slack <= near], np.zeros(x.size)])
        return nnls(active.T, g, maxiter=10_000)[1] <= near**0.5 * max(np.linalg.norm(g), 1e-2) / 10

    def _polished(self, start):
        """The objective at the minimum that IPOPT, with exact Hessians, reaches from right there."""
        x = ca.SX.sym("x", start.size)
        ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 300, "bound_relax_factor": 0}
        ipopt |= dict.fromkeys(("mu_init", "bound_push", "bound_frac"), 1e-9)
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
        solver = ca.nlpsol("polish", "ipopt", {"x": x, "f": self.model.expression(x)[0]}, options)
        return float(solver(x0=start, lbx=self.model.xl, ubx=self.model.xu)["f"])
