"""Time and peak memory of rsqp beside SLSQP, from 2 to 1000 variables.

    python benchmarks/speed.py

The problem is smooth and dense, with exact derivatives, bounds and n/4 nonlinear inequalities. Its functions
are cheap, so the time is the solver's own: processor time on one thread, the median of the solves that fit
into a second, or of one. The memory is what the first solve adds to the peak resident size of a process of
its own, so it includes compiled code's allocations. The exit status is 1 if an answer of rsqp is not right:
successful, feasible to 1e-6, and within 1e-6 (relative) of SLSQP's objective or below it.
"""

from __future__ import annotations

import resource
import sys
import time
from typing import Any, NamedTuple

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output
from harness.isolation import isolated_map
from matplotlib.figure import Figure
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from rsqp_scipy import rsqp

FULL = {"sizes": (2, 5, 10, 20, 50, 100, 200, 500, 1000)}
QUICK = {"sizes": (2, 10, 100)}
METHODS = {"rsqp": rsqp, "SLSQP": "SLSQP"}
TOLERANCE = 1e-6


class Job(NamedTuple):
    n: int
    solver: str
    seconds: float  # to spend on repeats


class Run(NamedTuple):
    seconds: float
    megabytes: float
    nit: int
    fun: float
    feasible_success: bool


def problem(n: int) -> dict[str, Any]:
    """The arguments of `minimize`."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(max(n // 4, 1), n)) / n**0.5
    target, weight = rng.normal(size=n), np.linspace(1, 10, n)
    return {
        "fun": lambda x: 0.5 * weight @ (x - target) ** 2 + 0.1 * np.sum(x**4),
        "x0": np.zeros(n),
        "jac": lambda x: weight * (x - target) + 0.4 * x**3,
        "bounds": Bounds(-np.ones(n), np.ones(n)),
        "constraints": NonlinearConstraint(
            lambda x: a @ x + 0.5 * (a @ x) ** 2, -np.inf, 0.1, jac=lambda x: (1 + a @ x)[:, None] * a
        ),
    }


def peak_megabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )


def measure(job: Job) -> Run:
    method, arguments = METHODS[job.solver], problem(job.n)
    minimize(**problem(8), method=method)  # loads the solver's code
    before, times = peak_megabytes(), []
    while sum(times) < job.seconds:
        start = time.process_time()
        result = minimize(**arguments, method=method)
        times.append(time.process_time() - start)
        if len(times) == 1:
            megabytes = peak_megabytes() - before
    limits = arguments["constraints"]
    feasible = np.max(limits.fun(result.x) - limits.ub) <= TOLERANCE
    return Run(float(np.median(times)), megabytes, result.nit, result.fun, bool(result.success and feasible))


def row(n: int, ours: Run, theirs: Run) -> dict[str, Any]:
    right = ours.feasible_success and ours.fun <= theirs.fun + TOLERANCE * abs(theirs.fun)
    return {
        "n": n,
        "rsqp ms": f"{1000 * ours.seconds:.1f}",
        "SLSQP ms": f"{1000 * theirs.seconds:.1f}",
        "time ratio": f"{ours.seconds / theirs.seconds:.2f}",
        "rsqp MB": f"{ours.megabytes:.0f}",
        "SLSQP MB": f"{theirs.megabytes:.0f}",
        "rsqp iterations": ours.nit,
        "SLSQP iterations": theirs.nit,
        "SLSQP succeeded": theirs.feasible_success,
        "rsqp right": right,
    }


def draw(sizes: list[int], runs: dict[str, list[Run]]) -> Figure:
    figure, ((seconds, memory),) = output.panels(1, 2, (8, 3), sharex=True)
    for (solver, found), colour in zip(runs.items(), (output.BLUE, output.RED)):
        seconds.loglog(sizes, [run.seconds for run in found], "o-", color=colour, label=solver)
        memory.semilogx(sizes, [run.megabytes for run in found], "o-", color=colour)
    seconds.set(xlabel="variables", ylabel="seconds for a solve")
    memory.set(xlabel="variables", ylabel="peak memory added, MB")
    seconds.xaxis.set_major_formatter("{x:g}")
    seconds.legend(frameon=False)
    return figure


def main() -> int:
    parser = command.new_parser(__doc__, problems=False)
    parser.add_argument("--sizes", nargs="+", type=command.positive, metavar="N", help="numbers of variables")
    args = parser.parse_args()
    publish = command.apply_form(args, QUICK if args.quick else FULL)
    jobs = [Job(n, solver, 0.1 if args.quick else 1.0) for n in args.sizes for solver in METHODS]
    output.print_versions()
    runs: dict[str, list[Run]] = {solver: [] for solver in METHODS}
    for job, run in isolated_map(measure, jobs, 1, 3600, "timing"):
        if run is None:
            raise SystemExit(f"{job.solver} gave no answer at n = {job.n}.")
        runs[job.solver].append(run)
    rows = [row(*found) for found in zip(args.sizes, runs["rsqp"], runs["SLSQP"])]
    output.print_table("Time and memory", rows)
    output.save(draw(args.sizes, runs), "speed", publish)
    return 0 if all(found["rsqp right"] for found in rows) else 1


if __name__ == "__main__":
    raise SystemExit(main())
