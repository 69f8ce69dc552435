"""Time and peak memory of rsqp beside SLSQP, from 2 to 1000 variables.

    python benchmarks/speed.py
    python benchmarks/speed.py --noisy     time for each point beside COBYLA, under noise, up to 15 variables

The problem is smooth and dense, with exact derivatives, bounds and n/4 nonlinear inequalities. Its functions
are cheap, so the time is the solver's own: processor time on one thread, the median of the solves that fit
into a second, or of one. The memory is what the first solve adds to the peak resident size of a process of
its own, so it includes compiled code's allocations. The exit status is 1 if an answer of rsqp is not right:
successful, feasible to 1e-6, and within 1e-6 (relative) of SLSQP's objective or below it.

--noisy takes the CUTEst problems of compare.py, with random noise of 1e-4 and no derivatives. A solver's time
for a point is its processor time over its net calls, of which the functions take some microseconds. Both
stop at 20·(n+1) calls, and always run anew, as times from different sittings do not compare.
"""

from __future__ import annotations

import resource
import sys
import time
from typing import Any, NamedTuple

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output, problems, runs
from harness.isolation import isolated_map
from matplotlib.figure import Figure
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from rsqp_scipy import rsqp

FULL = {"sizes": (2, 5, 10, 20, 50, 100, 200, 500, 1000)}
QUICK = {"sizes": (2, 10, 100)}
NOISY_SIZES = ((1, 4), (5, 8), (9, 15))
NOISY_EVERY, NOISY_BUDGET = 4, 20  # one problem in so many, and calls / (n + 1)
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


def draw(sizes: list[int], timed: dict[str, list[Run]]) -> Figure:
    figure, ((seconds, memory),) = output.panels(1, 2, (8, 3), sharex=True)
    for (solver, found), colour in zip(timed.items(), (output.BLUE, output.RED)):
        seconds.loglog(sizes, [run.seconds for run in found], "o-", color=colour, label=solver)
        memory.semilogx(sizes, [run.megabytes for run in found], "o-", color=colour)
    seconds.set(xlabel="variables", ylabel="seconds for a solve")
    memory.set(xlabel="variables", ylabel="peak memory added, MB")
    seconds.xaxis.set_major_formatter("{x:g}")
    seconds.legend(frameon=False)
    return figure


def time_per_point(every: int) -> int:
    chosen = problems.select(NOISY_SIZES[-1][1], every, None, 1)
    jobs = [
        runs.Job("blackbox", solver, 1e-4, problem, 0, NOISY_BUDGET, False)
        for problem in chosen
        for solver in ("rsqp", "COBYLA")
    ]
    # In one process, so that only the first solve of each loads code.
    scores = []
    for job, score in isolated_map(runs.score, jobs, 1, runs.SECONDS, "timing", len(jobs)):
        if score is None:
            raise SystemExit(f"{job.solver} gave no answer on {job.problem.name}.")
        if score.fault:
            print(f"{job.solver} on {job.problem.name}: {score.fault}")
        scores.append(score)
    times = np.reshape([1000 * score.seconds / score.net_calls for score in scores], (-1, 2))
    rows = []
    for least, most in (*NOISY_SIZES, (1, NOISY_SIZES[-1][1])):
        ours, theirs = times[[least <= problem.n <= most for problem in chosen]].T
        medians = {"rsqp ms": ours, "COBYLA ms": theirs, "ratio": ours / theirs}
        label = {"n": f"{least} to {most}", "problems": len(ours)}
        rows.append(label | {name: output.median(values, ".2f") for name, values in medians.items()})
    output.print_table("Time for each point under noise (medians)", rows)
    return 1 if any(score.fault for score in scores[::2]) else 0


def main() -> int:
    parser = command.new_parser(__doc__, problems=False)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--noisy", action="store_true", help="time for each point beside COBYLA")
    form.add_argument("--sizes", nargs="+", type=command.positive, metavar="N", help="numbers of variables")
    args = parser.parse_args()
    output.print_versions()
    if args.noisy:
        return time_per_point(NOISY_EVERY * (8 if args.quick else 1))
    publish = command.apply_form(args, QUICK if args.quick else FULL)
    jobs = [Job(n, solver, 0.1 if args.quick else 1.0) for n in args.sizes for solver in METHODS]
    timed: dict[str, list[Run]] = {solver: [] for solver in METHODS}
    for job, run in isolated_map(measure, jobs, 1, 3600, "timing"):
        if run is None:
            raise SystemExit(f"{job.solver} gave no answer at n = {job.n}.")
        timed[job.solver].append(run)
    rows = [row(*found) for found in zip(args.sizes, timed["rsqp"], timed["SLSQP"])]
    output.print_table("Time and memory", rows)
    output.save(draw(args.sizes, timed), "speed", publish)
    return 0 if all(found["rsqp right"] for found in rows) else 1


if __name__ == "__main__":
    raise SystemExit(main())
