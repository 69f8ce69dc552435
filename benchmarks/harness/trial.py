"""A CUTEst problem as a solver sees it, and the scores that the suites with and without rows share."""

import zlib
from typing import NamedTuple

import numpy as np
from problems.cutest import FAR_OFF, SOLVED, Problem
from scipy.optimize import Bounds, NonlinearConstraint

from .jobs import Job
from .report import median, percent, table
from .solvers import Meter


class Case(NamedTuple):
    level: float = 0.0  # uniform noise, fresh at each call; in a derivative, its square root
    derivatives: bool = False
    budget: int = 0  # in runs for each n + 1
    sheared: bool = False  # the variables are mixed, so that valleys are narrow and run along no axis


class Comparison(NamedTuple):
    """Some lines of a table."""

    title: str
    case: str
    max_n: int
    solvers: tuple[str, ...]


CASES = {
    "exact": Case(derivatives=True),
    "exact-fd": Case(),
    "sheared": Case(sheared=True),
    "noisy": Case(1e-4),
    "noisy-5": Case(1e-4, budget=5),
    "noisy-10": Case(1e-4, budget=10),
}


def attempt(job, problem, case, options, callback=None):
    """The solver's result, with `x` in the problem's own variables and the count of `runs`."""
    model, x0, n, mix = problem.model, problem.x0.copy(), problem.x0.size, None
    rng = np.random.default_rng([job.seed, zlib.crc32(job.problem.encode())])
    meter = Meter(job.solver, case.budget * (n + 1))
    if case.sheared:
        left, right = np.linalg.qr(np.random.default_rng([job.seed, n]).normal(size=(2, n, n)))[0]
        mix = left * np.logspace(0, 3, n) @ right
        x0 = np.linalg.solve(mix, x0)

    def noisy(function, level):
        def call(x):
            if ((x < model.xl) | (x > model.xu)).any() and job.solver == "rsqp":  # equal cost for all
                raise RuntimeError("evaluated outside the bounds")
            value = function(mix @ x if case.sheared else x)
            return value + rng.uniform(-level, level, np.shape(value)) if level else value

        return call

    jacobian = noisy(problem.jacobian, case.level**0.5) if case.derivatives else "2-point"
    rows = NonlinearConstraint(meter.rows(noisy(problem.c, case.level)), model.cl, model.cu, jacobian)
    result = meter.solve(
        meter.objective(noisy(problem.f, case.level)),
        x0,
        [rows] if model.cl.size else [],
        options,
        jac=noisy(problem.gradient, case.level**0.5) if case.derivatives else None,
        bounds=Bounds(model.xl, model.xu),
        callback=callback,
    )
    result.x, result.runs = mix @ result.x if case.sheared else result.x, meter.runs
    return result


def solve(job):
    case = CASES[job.case]
    problem, level = Problem(job.problem, case.level), case.level
    bounded = np.isfinite([problem.model.xl, problem.model.xu]).any()
    if problem.error(problem.x0) <= SOLVED or (case.sheared and bounded):
        return {"left_out": True, "missed": False}
    n = problem.x0.size
    options = {
        "SLSQP": {"maxiter": 100 if level else 1000},
        # What an expert who knows the noise level would type.
        "tuned SLSQP": {
            "maxiter": 100 if level else 1000,
            "ftol": level or 1e-10,
            "eps": (level or 1e-16) ** 0.5,
        },
        "COBYLA": {"maxiter": 500 * n},
        "COBYQA": {"maxfev": 500 * n},
    }
    result = attempt(job, problem, case, options.get(job.solver, {}))
    error = problem.error(result.x)
    return {
        "n": n,
        "error": error,
        "success": bool(result.success),
        "missed": error > SOLVED,
        "false_success": result.success and error > FAR_OFF and not problem.stationary(result.x),
        "runs": result.runs,
        "seconds": result.seconds,
    }


def jobs(entries, comparisons, quick):
    found = (
        Job(line.case, name, solver)
        for line in comparisons
        for solver in line.solvers
        for name, entry in entries.items()
        if entry.n <= line.max_n and (not quick or name in quick)
    )
    return list(dict.fromkeys(found))


def counted(runs, entries, line, solver):
    return [
        run
        for job, run in runs.items()
        if (job.case, job.solver) == (line.case, solver)
        and entries[job.problem].n <= line.max_n
        and "left_out" not in run
    ]


def report(runs, entries, comparisons):
    rows = []
    for line in comparisons:
        groups = [
            (solver, found) for solver in line.solvers if (found := counted(runs, entries, line, solver))
        ]
        for index, (solver, found) in enumerate(groups):
            solved = [run for run in found if not run["missed"]]
            rows.append(
                {
                    "Problems": "" if index else f"{line.title}, n ≤ {line.max_n} ({len(found)})",
                    "Solver": solver,
                    "Solved %": percent(not run["missed"] for run in found),
                    "False success %": percent(run.get("false_success") for run in found),
                    "Faults": sum("fault" in run for run in found),
                    "Runs/(n+1)": median(run["runs"] / (run["n"] + 1) for run in solved),
                    "Time, ms": median(1000 * run["seconds"] for run in solved),
                }
            )
    return table(rows)
