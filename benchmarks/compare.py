"""Compare rsqp with SciPy's constrained solvers on CUTEst problems, with and without noise.

    python benchmarks/compare.py                 rsqp, SLSQP and tuned SLSQP, up to 25 variables
    python benchmarks/compare.py --all-solvers   all six solvers on a smaller set
    python benchmarks/compare.py --solvers rsqp --max-n 100             rsqp alone on the whole set
    python benchmarks/compare.py --solvers rsqp --conditions blackbox --max-n 15 --levels 1e-4 --misses

Every score comes from the true functions. An error of 1 is what the noise of one evaluation hides (see
harness/scoring.py). Runs that start solved do not count, and shares are of those that do.

    solved          the returned point has an error of at most 10
    at floor        at most 1
    false success   success=True at an error above 1000, and not at a KKT point
    false failure   solved, but success=False
    faults          an exception, a crash or 60 s without an answer; for rsqp also a call outside the
                    bounds, or more than 1000·(n+1) calls. A fault of rsqp makes the exit status 1
    calls           of the objective or the constraints, whichever are more; medians over solved runs
    net calls       the same, but repeated calls of the constraints at one point count once
    data profile    the share of runs that had evaluated the objective at a solved point within a budget of
                    net calls, whether or not they returned it. Calls of supplied derivatives are not counted

The peers' runs are saved in benchmarks/results/ and reused; rsqp always runs again. The two full forms draw
to docs/images/, and any other selection to benchmarks/results/.
"""

from __future__ import annotations

import argparse
import csv
import math
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import harness  # noqa: F401  (before NumPy)
import numpy as np
import scipy
from harness import command, output, problems
from harness.conditions import CONDITIONS, LEVELS, STANDARD
from harness.runs import CALLS_PER_VARIABLE, Job, Runs, Score, run_all
from harness.scoring import AT_FLOOR, FAR_OFF
from harness.solvers import SOLVERS
from matplotlib.figure import Figure

THREE_SOLVERS = {
    "solvers": SOLVERS[:3],
    "conditions": tuple(STANDARD),
    "levels": LEVELS,
    "max_n": 25,
    "every": 1,
    "only": None,
    "seed": 0,
}
# The slow peers get the smallest problems and the middle level, without derivatives, which two cannot use.
ALL_SOLVERS = THREE_SOLVERS | {
    "solvers": SOLVERS,
    "conditions": ("exact-fd", "blackbox", "rounded"),
    "levels": (1e-4,),
    "max_n": 8,
}
QUICK = {"conditions": ("exact-fd", "blackbox"), "levels": (1e-4,), "max_n": 2, "every": 11}
COLOURS = dict(zip(SOLVERS, (output.BLUE, output.RED, output.GREEN, output.GREY, output.PINK, output.ORANGE)))
DASHES = {"SLSQP-tuned": "--", "trust-constr": ":", "COBYLA": "-."}  # lines often lie on one another
BUDGETS = (10, 30, 100, 1000)  # in net calls/(n+1), for the table of the profiles

Groups = dict[tuple[str, str], Runs]  # the runs that count, by condition and solver


def share(flags: Iterable[bool], runs: Runs) -> str:
    return f"{100 * sum(flags) / max(len(runs), 1):.1f}"


def median(values: Iterable[float]) -> str:
    return f"{np.median(found):.1f}" if (found := list(values)) else "-"


def summary(runs: Runs) -> dict[str, Any]:
    scores, solved = runs.values(), {job: score for job, score in runs.items() if score.solved}
    return {
        "runs": len(runs),
        "solved %": share((s.solved for s in scores), runs),
        "at floor %": share((s.error <= AT_FLOOR for s in scores), runs),
        "false success %": share(
            (s.success and s.error > FAR_OFF and not s.stationary for s in scores), runs
        ),
        "false failure %": share((s.solved and not s.success for s in scores), runs),
        "faults": sum(bool(s.fault) for s in scores),
        "calls/(n+1)": median(s.calls / (job.problem.n + 1) for job, s in solved.items()),
        "calls": median(s.calls for s in solved.values()),
        "net calls": median(s.net_calls for s in solved.values()),
        "ms": median(1000 * s.seconds for s in solved.values()),
    }


def ratios(ours: Runs, theirs: Runs, peer: str) -> dict[str, Any]:
    matched = ((score, theirs.get(job._replace(solver=peer), Score())) for job, score in ours.items())
    pairs = [(a, b) for a, b in matched if a.solved and b.solved]

    def mean(cost: Callable[[Score], float]) -> str:
        return f"{np.exp(np.mean([np.log(cost(a) / cost(b)) for a, b in pairs])):.2f}" if pairs else "-"

    return {
        "both solved": len(pairs),
        "calls, derivatives included": mean(lambda s: s.calls + s.derivative_calls),
        "net calls, likewise": mean(lambda s: s.net_calls + s.derivative_calls),
        "time": mean(lambda s: s.seconds),
    }


def profile(runs: Runs, budgets: Iterable[float]) -> list[float]:
    needed = np.array([score.first_solved / (job.problem.n + 1) for job, score in runs.items()])
    return [100 * np.sum(needed <= budget) / max(len(runs), 1) for budget in budgets]


def print_tables(groups: Groups, first: str) -> None:
    scores, costs, profiles = [], [], []
    for (condition, solver), runs in groups.items():
        label = {"condition": condition, "solver": solver}
        scores.append(label | summary(runs))
        profiles.append(label | {f"{b}·(n+1)": f"{s:.1f}" for b, s in zip(BUDGETS, profile(runs, BUDGETS))})
        if solver != first:
            costs.append(label | ratios(groups[condition, first], runs, solver))
    output.print_table("Scores", scores)
    output.print_table(f"Cost of {first} over that of each other solver (geometric means)", costs)
    output.print_table(
        "Data profiles: % that had evaluated a solved point within so many net calls", profiles
    )


def identify(job: Job) -> dict[str, Any]:
    return job._asdict() | {"problem": job.problem.name, "n": job.problem.n}


def print_runs(title: str, runs: Runs) -> None:
    rows = [
        identify(job)
        | {
            "error": f"{s.error:.3g}",
            "success": s.success,
            "KKT": s.stationary,
            "calls": s.calls,
            "fault": s.fault,
        }
        for job, s in runs.items()
    ]
    output.print_table(title, rows)


def write_csv(runs: Runs) -> None:
    rows = [identify(job) | asdict(score) for job, score in runs.items()]
    with (output.RESULTS / "compare.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(rows)


def draw_profiles(groups: Groups, conditions: list[str]) -> Figure:
    columns = min(len(conditions), 3)
    rows = math.ceil(len(conditions) / columns)
    figure, grid = output.panels(rows, columns, (max(3.2 * columns, 8.5), 2.1 * rows + 1.4), sharey=True)
    budgets = np.geomspace(1, CALLS_PER_VARIABLE, 300)
    for (condition, solver), runs in groups.items():
        axes = grid.flat[conditions.index(condition)]
        style = {"linewidth": 2.4, "zorder": 3} if solver == "rsqp" else {"linewidth": 1.6}
        dashes = DASHES.get(solver, "-")
        axes.semilogx(budgets, profile(runs, budgets), dashes, color=COLOURS[solver], label=solver, **style)
        axes.set(xlim=budgets[[0, -1]], ylim=(-2, 102))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_title(f"{condition}: {CONDITIONS[condition].description}", fontsize=10)
    for axes in grid.flat[len(conditions) :]:
        axes.remove()
    figure.supxlabel("budget, in net calls / (n + 1)", fontsize=10)
    figure.supylabel("runs that reached a solved point, %", fontsize=10)
    figure.legend(handles=list(grid[0, 0].lines), loc="outside upper center", ncols=6, frameon=False)
    return figure


def noise_level(word: str) -> float:
    if not 0 < (level := float(word)) < np.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {word}")
    return level


def arguments() -> argparse.Namespace:
    parser = command.new_parser(__doc__)
    parser.add_argument("--all-solvers", action="store_true", help="six solvers on a smaller set")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, metavar="SOLVER", help=", ".join(SOLVERS))
    listing = "\n".join(f"{name}: {condition.description}" for name, condition in CONDITIONS.items())
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, metavar="CONDITION", help=listing)
    parser.add_argument("--levels", nargs="+", type=noise_level, metavar="LEVEL", help="noise levels")
    parser.add_argument("--seed", type=int, help="of the noise and the odd units (default: 0)")
    parser.add_argument("--paper-set", action="store_true", help="no equality or range constraints")
    parser.add_argument("--misses", action="store_true", help="list the first solver's unsolved runs")
    parser.add_argument("--fresh", action="store_true", help="run the peers again")
    return parser.parse_args()


def main() -> int:
    args = arguments()
    form = (ALL_SOLVERS if args.all_solvers else THREE_SOLVERS) | (QUICK if args.quick else {})
    publish = command.apply_form(args, form) and not args.paper_set
    chosen = problems.select(args.max_n, args.every, args.only, args.jobs, args.paper_set)
    conditions, first = list(dict.fromkeys(args.conditions)), args.solvers[0]
    jobs = [
        Job(condition, solver, level, problem, args.seed)
        for problem in chosen
        for condition in conditions
        for solver in args.solvers
        for level in (args.levels if CONDITIONS[condition].noise else [0.0])
    ]
    output.print_versions()
    levels = ", ".join(f"{level:.3g}" for level in args.levels)
    print(f"{command.describe_selection(args, len(chosen))}; noise levels {levels}; seed {args.seed}.\n")
    store = output.RESULTS / f"peers-scipy-{scipy.__version__}.jsonl"
    runs = run_all(jobs, args.jobs, store, reuse=not (args.fresh or args.quick))
    write_csv(runs)

    groups: Groups = {(condition, solver): {} for condition in conditions for solver in args.solvers}
    for job, score in runs.items():
        if score.counts:
            groups[job.condition, job.solver][job] = score
    print_tables(groups, first)
    if args.misses:
        print_runs("Misses", {job: s for job, s in runs.items() if job.solver == first and not s.solved})
    faults = {job: score for job, score in runs.items() if job.solver == "rsqp" and score.fault}
    print_runs("Faults of rsqp", faults)
    name = "profiles-all-solvers" if args.all_solvers else "profiles"
    output.save(draw_profiles(groups, conditions), name, publish)
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
