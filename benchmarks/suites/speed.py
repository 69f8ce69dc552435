"""The solvers' own time on a smooth, dense problem with derivatives, bounds and n/4 nonlinear rows."""

import numpy as np
from harness.jobs import Job
from harness.report import COLOURS, table
from harness.solvers import Meter
from scipy.optimize import Bounds, NonlinearConstraint

TOGETHER, SECONDS, PICTURE, TIMED = 1, 300, "speed", True
SIZES, SOLVERS = (2, 10, 50, 200, 500, 1000), ("rsqp", "SLSQP")
REPEAT_FOR = 0.3  # seconds


def jobs(quick):
    return [Job("exact", str(n), solver) for n in (SIZES[:2] if quick else SIZES) for solver in SOLVERS]


def prepare(size):
    pass


def solve(job):
    n, rng, times = int(job.problem), np.random.default_rng(job.seed), []
    a = rng.normal(size=(max(n // 4, 1), n)) / n**0.5
    target, weight = rng.normal(size=n), np.linspace(1, 10, n)
    rows = NonlinearConstraint(
        lambda x: a @ x + 0.5 * (a @ x) ** 2, -np.inf, 0.1, jac=lambda x: (1 + a @ x)[:, None] * a
    )
    while sum(times) < REPEAT_FOR:
        result = Meter(job.solver).solve(
            lambda x: 0.5 * weight @ (x - target) ** 2 + 0.1 * np.sum(x**4),
            np.zeros(n),
            [rows],
            {},
            jac=lambda x: weight * (x - target) + 0.4 * x**3,
            bounds=Bounds(-np.ones(n), np.ones(n)),
        )
        times.append(result.seconds)
    missed = not (result.success and rows.fun(result.x).max() <= rows.ub + 1e-6)
    return {"ms": 1000 * np.median(times), "objective": result.fun, "missed": missed}


def report(runs):
    rows = {}
    for job, run in runs.items():
        row = rows.setdefault(job.problem, {"n": job.problem})
        row[f"{job.solver}, ms"] = run.get("fault") or f"{run['ms']:.1f}" + " (no success)" * run["missed"]
        row[f"{job.solver}, objective"] = f"{run.get('objective', np.nan):.6g}"
    return table(list(rows.values()))


def draw(runs, figure):
    axes = figure.subplots()
    for solver in SOLVERS:
        times = {int(job.problem): run.get("ms", np.nan) for job, run in runs.items() if job.solver == solver}
        axes.loglog(list(times), list(times.values()), "o-", color=COLOURS[solver], label=solver)
    axes.set(xlabel="variables", ylabel="milliseconds for a solve")
    axes.legend(frameon=False)
