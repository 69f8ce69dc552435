"""The time that the solvers themselves take, on a smooth, dense problem with cheap functions and derivatives.

    minimize    Σᵢ wᵢ·(xᵢ - tᵢ)²/2 + 0.1·Σᵢ xᵢ⁴
    subject to  A·x + (A·x)²/2 ≤ 0.1 in each of n/4 components,  -1 ≤ x ≤ 1

The matrix A and the target t are random, and the weights w range from 1 to 10. A job's problem is n, as text.
"""

import numpy as np
from harness.jobs import Job
from harness.report import COLOURS, table
from harness.solvers import CountedSolver
from scipy.optimize import Bounds, NonlinearConstraint

JOBS_PER_PROCESS = 1
TIME_LIMIT = 300
PICTURE_NAME = "speed"
MEASURES_TIME = True

DIMENSIONS = (2, 10, 50, 200, 500, 1000)
QUICK_DIMENSIONS = (2, 10)
SOLVERS = ("rsqp", "SLSQP")

# A solve is repeated until the repetitions have taken this many seconds. Their median time is reported.
MIN_TOTAL_SECONDS = 0.3

# A solve misses unless it reports success at a point that violates no constraint by more than this.
FEASIBILITY_TOLERANCE = 1e-6


def jobs(quick):
    dimensions = QUICK_DIMENSIONS if quick else DIMENSIONS
    return [Job("exact", str(n), solver) for n in dimensions for solver in SOLVERS]


def prepare(problem):
    pass


def solve(job):
    n = int(job.problem)
    rng = np.random.default_rng(job.seed)
    A = rng.normal(size=(max(n // 4, 1), n)) / n**0.5
    target = rng.normal(size=n)
    weights = np.linspace(1, 10, n)

    def objective(x):
        return 0.5 * weights @ (x - target) ** 2 + 0.1 * np.sum(x**4)

    def gradient(x):
        return weights * (x - target) + 0.4 * x**3

    def c(x):
        return A @ x + 0.5 * (A @ x) ** 2

    def jacobian(x):
        return (1 + A @ x)[:, None] * A

    constraint = NonlinearConstraint(c, -np.inf, 0.1, jac=jacobian)
    times = []
    while sum(times) < MIN_TOTAL_SECONDS:
        solver = CountedSolver(job.solver)
        bounds = Bounds(-np.ones(n), np.ones(n))
        result = solver.solve(objective, np.zeros(n), [constraint], options={}, jac=gradient, bounds=bounds)
        times.append(result.seconds)
    solved = result.success and c(result.x).max() <= constraint.ub + FEASIBILITY_TOLERANCE
    return {"ms": 1000 * np.median(times), "objective": result.fun, "missed": not solved}


def report(records):
    lines = {}
    for job, record in records.items():
        line = lines.setdefault(job.problem, {"n": job.problem})
        line[f"{job.solver}, ms"] = _time_cell(record)
        line[f"{job.solver}, objective"] = f"{record.get('objective', np.nan):.6g}"
    return table(list(lines.values()))


def _time_cell(record):
    if "fault" in record:
        return record["fault"]
    if record["missed"]:
        return f"{record['ms']:.1f} (no success)"
    return f"{record['ms']:.1f}"


def draw(records, figure):
    axes = figure.subplots()
    for solver in SOLVERS:
        solver_jobs = [job for job in records if job.solver == solver]
        dimensions = [int(job.problem) for job in solver_jobs]
        times = [records[job].get("ms", np.nan) for job in solver_jobs]
        axes.loglog(dimensions, times, "o-", color=COLOURS[solver], label=solver)
    axes.set(xlabel="variables", ylabel="milliseconds for a solve")
    axes.legend(frameon=False)
