"""Compare rsqp with SciPy's constrained solvers on CUTEst problems, with and without noise.

    python benchmarks/compare.py                 rsqp, SLSQP and tuned SLSQP, up to 25 variables
    python benchmarks/compare.py --profiles      data profiles of six solvers, up to 8 variables
    python benchmarks/compare.py --failures      simulators that fail, and kinks, up to 8 variables
    python benchmarks/compare.py --solvers rsqp --max-n 100             rsqp alone on the whole set
    python benchmarks/compare.py --solvers rsqp COBYLA --conditions blackbox --max-n 8 --budget 10 --misses

rsqp-fit and rsqp-3-point are rsqp with that diff_scheme. SLSQP-tuned is told the noise level ε: eps is √ε
and ftol is ε.

Every score comes from the true functions. An error of 1 is what the noise of one evaluation hides (see
harness/scoring.py). Runs that start solved do not count, and shares are of those that do.

    solved          the returned point has an error of at most 10
    at floor        at most 1
    false success   success=True at an error above 1000, and not at a KKT point
    false failure   solved, but success=False
    faults          an exception, a crash or 60 s without an answer; for rsqp also a call outside the
                    bounds, or more than 1000·(n+1) calls. A fault of rsqp makes the exit status 1
    calls           of the objective or the constraints, whichever are more; medians over solved runs
    net calls       runs of a simulator that serves all functions: the distinct points, or the calls of the
                    objective if those are more. Supplied derivatives are free, and so are COBYQA's many
                    further calls of the constraints
    data profile    the share of runs solved by the point that the solver returns on a budget of net calls

On a budget, rsqp and COBYLA run anew with it as their limit, and so does COBYQA with --budget. In a profile,
COBYQA is scored at the best point that it has reported to its callback. SLSQP and trust-constr have no limit
on calls, and are scored at their last accepted iterate. A run that ends sooner keeps its answer.

In SciPy 1.17, COBYLA and COBYQA call the constraints without the variables that the bounds fix. That is an
exception on three problems with n ≤ 8, which count as not solved.

Runs are stored in benchmarks/results/. The peers' are reused, and --rerun with no name reuses those of rsqp
too. --profiles, unchanged, draws to docs/images/, and with any other selection to benchmarks/results/.
"""

from __future__ import annotations

import argparse
import csv
import math
from collections.abc import Callable
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output, problems
from harness.conditions import CONDITIONS, FAILURES, STANDARD
from harness.output import median, percent
from harness.runs import PROFILE, SECONDS, Job, Runs, Score, score
from harness.scoring import AT_FLOOR, FAR_OFF, SOLVED
from harness.solvers import OURS, SOLVERS
from harness.store import stored_map
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BESIDE_SLSQP = {
    "solvers": ("rsqp", "SLSQP", "SLSQP-tuned"),
    "conditions": tuple(STANDARD),
    "levels": (1e-4,),
    "max_n": 25,
    "every": 1,
    "only": None,
    "seed": 0,
}
# COBYLA and COBYQA are slow, so they get the smallest problems. They cannot use derivatives.
PROFILES = BESIDE_SLSQP | {
    "solvers": ("rsqp", "rsqp-fit", "SLSQP", "SLSQP-tuned", "COBYLA", "COBYQA"),
    "conditions": ("exact-fd", "blackbox"),
    "max_n": 8,
}
FAILING = PROFILES | {"solvers": ("rsqp", "SLSQP-tuned", "COBYLA"), "conditions": tuple(FAILURES)}
QUICK = {"max_n": 2, "every": 11}
STYLES = {  # lines often lie on one another, so their dashes differ too
    "rsqp": ("rsqp", output.BLUE, "-"),
    "rsqp-fit": ('rsqp, diff_scheme="fit"', output.SKY, "--"),
    "rsqp-3-point": ('rsqp, diff_scheme="3-point"', output.SKY, ":"),
    "SLSQP": ("SLSQP", output.RED, "-"),
    "SLSQP-tuned": ("SLSQP, told the noise", output.GREEN, "--"),
    "trust-constr": ("trust-constr", output.GREY, ":"),
    "COBYLA": ("COBYLA", output.PINK, "-."),
    "COBYQA": ("COBYQA", output.ORANGE, "-"),
}
SIZES = (0, 8, 15, 30, 100)  # the edges of the groups of --by-size
HEADLINE = "blackbox"  # the condition that gets a picture of its own
LABEL_GAP = 6.0  # between the names at the ends of its lines, in percent

Groups = dict[tuple[str, str], Runs]  # the runs that count, by condition and solver


def summary(runs: Runs) -> dict[str, Any]:
    scores, solved = runs.values(), {job: s for job, s in runs.items() if s.solved}
    return {
        "runs": len(runs),
        "solved %": percent(s.solved for s in scores),
        "at floor %": percent(s.error <= AT_FLOOR for s in scores),
        "false success %": percent(s.success and s.error > FAR_OFF and not s.stationary for s in scores),
        "false failure %": percent(s.solved and not s.success for s in scores),
        "faults": sum(bool(s.fault) for s in scores),
        "calls/(n+1)": median(s.calls / (job.problem.n + 1) for job, s in solved.items()),
        "calls": median(s.calls for s in solved.values()),
        "net calls": median(s.net_calls for s in solved.values()),
        "ms": median(1000 * s.seconds for s in solved.values()),
    }


def ratios(ours: Runs, theirs: Runs, peer: str) -> dict[str, Any]:
    matched = ((s, theirs.get(job._replace(solver=peer), Score())) for job, s in ours.items())
    pairs = [(a, b) for a, b in matched if a.solved and b.solved]

    def mean(cost: Callable[[Score], float]) -> str:
        return f"{np.exp(np.mean([np.log(cost(a) / cost(b)) for a, b in pairs])):.2f}" if pairs else "-"

    return {
        "both solved": len(pairs),
        "calls, derivatives included": mean(lambda s: s.calls + s.derivative_calls),
        "net calls, likewise": mean(lambda s: s.net_calls + s.derivative_calls),
        "time": mean(lambda s: s.seconds),
    }


def profile(runs: Runs) -> np.ndarray:
    errors = np.reshape([s.profile for s in runs.values()], (-1, len(PROFILE)))
    return 100 * np.sum(errors <= SOLVED, axis=0) / max(len(runs), 1)


def print_tables(groups: Groups, first: str, with_profiles: bool) -> None:
    scores, costs, profiles = [], [], []
    for (condition, solver), runs in groups.items():
        label = {"condition": condition, "solver": solver}
        scores.append(label | summary(runs))
        profiles.append(label | {f"{b}·(n+1)": f"{s:.1f}" for b, s in zip(PROFILE, profile(runs))})
        if solver != first:
            costs.append(label | ratios(groups[condition, first], runs, solver))
    output.print_table("Scores", scores)
    output.print_table(f"Cost of {first} over that of each other solver (geometric means)", costs)
    if with_profiles:
        output.print_table("Data profiles: % solved by the point returned on a budget of net calls", profiles)


def print_by_size(groups: Groups) -> None:
    rows = [
        {"condition": condition, "n": f"{low + 1} to {high}", "solver": solver} | summary(sized)
        for low, high in pairwise(SIZES)
        for (condition, solver), runs in groups.items()
        if (sized := {job: s for job, s in runs.items() if low < job.problem.n <= high})
    ]
    output.print_table("By size", rows)


def identify(job: Job) -> dict[str, Any]:
    names = {name: getattr(job, name) for name in ("condition", "solver", "level", "seed")}
    return names | {"problem": job.problem.name, "n": job.problem.n}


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
    rows = [identify(job) | asdict(s) for job, s in runs.items()]
    with (output.RESULTS / "compare.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(rows)


def draw_profile(axes: Axes, solver: str, runs: Runs) -> None:
    name, colour, dashes = STYLES[solver]
    style = {"linewidth": 2.8, "zorder": 3} if solver == "rsqp" else {"linewidth": 1.7}
    axes.semilogx(PROFILE, profile(runs), dashes, color=colour, label=name, clip_on=False, **style)
    axes.set(xlim=(PROFILE[0], PROFILE[-1]), ylim=(-2, 104))
    axes.set_xticks(PROFILE, map(str, PROFILE))
    axes.minorticks_off()


def draw_profiles(groups: Groups, conditions: list[str]) -> Figure:
    columns = min(len(conditions), 3)
    rows = math.ceil(len(conditions) / columns)
    figure, grid = output.panels(rows, columns, (9.6, 2.1 * rows + 1.4), sharey=True)
    for (condition, solver), runs in groups.items():
        axes = grid.flat[conditions.index(condition)]
        draw_profile(axes, solver, runs)
        axes.set_title(f"{condition}: {CONDITIONS[condition].description}", fontsize=10)
    for axes in grid.flat[len(conditions) :]:
        axes.remove()
    figure.supxlabel("budget, in net calls / (n + 1)", fontsize=10)
    figure.supylabel("runs solved, %", fontsize=10)
    figure.legend(handles=list(grid[0, 0].lines), loc="outside upper center", ncols=6, frameon=False)
    return figure


def draw_headline(groups: Groups, caption: str) -> Figure:
    """The profiles under random noise, each named at its end."""
    figure, ((axes,),) = output.panels(1, 1, (7.6, 3.7))
    shown = {solver: runs for (c, solver), runs in groups.items() if c == HEADLINE and solver != "rsqp-fit"}
    height = np.inf
    for solver in sorted(shown, key=lambda solver: -profile(shown[solver])[-1]):
        draw_profile(axes, solver, shown[solver])
        (name, colour, _), height = STYLES[solver], min(profile(shown[solver])[-1], height - LABEL_GAP)
        weight = "bold" if solver == "rsqp" else "normal"
        axes.text(1.05 * PROFILE[-1], height, name, color=colour, weight=weight, va="center", fontsize=11)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_xlabel("budget of simulator runs, in multiples of n + 1")
    axes.set_title(caption, loc="left", fontsize=11, pad=10)
    return figure


def arguments() -> argparse.Namespace:
    parser = command.new_parser(__doc__)
    parser.add_argument("--failures", action="store_true", help=f"the conditions {', '.join(FAILURES)}")
    limit = parser.add_mutually_exclusive_group()
    limit.add_argument("--profiles", action="store_true", help="also score each run on budgets of 2 to 100")
    limit.add_argument("--budget", type=command.budget, metavar="K", help="score what K·(n+1) net calls give")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, metavar="SOLVER", help=", ".join(SOLVERS))
    listing = "\n".join(f"{name}: {condition.description}" for name, condition in CONDITIONS.items())
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, metavar="CONDITION", help=listing)
    parser.add_argument(
        "--levels", nargs="+", type=command.noise_level, metavar="LEVEL", help="default: 1e-4"
    )
    parser.add_argument("--seed", type=int, help="of the noise and the odd units (default: 0)")
    parser.add_argument("--paper-set", action="store_true", help="no equality or range constraints")
    parser.add_argument("--by-size", action="store_true", help="also score groups of similar n apart")
    parser.add_argument("--misses", action="store_true", help="list the first solver's unsolved runs")
    command.add_rerun(parser, SOLVERS)
    return parser.parse_args()


def main() -> int:
    args = arguments()
    form = FAILING if args.failures else PROFILES if args.profiles else BESIDE_SLSQP
    publish = command.apply_form(args, form | (QUICK if args.quick else {}))
    publish = publish and not (args.paper_set or args.failures)
    chosen = problems.select(args.max_n, args.every, args.only, args.jobs, args.paper_set)
    conditions, first = list(dict.fromkeys(args.conditions)), args.solvers[0]
    jobs = [
        Job(condition, solver, level, problem, args.seed, args.budget, args.profiles)
        for condition in conditions
        for problem in chosen
        if CONDITIONS[condition].suits(problem)
        for solver in args.solvers
        for level in (args.levels if CONDITIONS[condition].noise else [0.0])
    ]
    if not jobs:
        raise SystemExit("worst-row needs a problem with several inequalities and no equality.")
    output.print_versions()
    selection, levels = (
        command.describe_selection(args, len(chosen)),
        ", ".join(f"{e:g}" for e in args.levels),
    )
    limit = f"; a budget of {args.budget}·(n+1)" if args.budget else ""
    print(f"{selection}; noise levels {levels}; seed {args.seed}{limit}.\n")
    runs = stored_map(score, jobs, Score, "compare", args, SECONDS)
    write_csv(runs)

    groups: Groups = {(condition, solver): {} for condition in conditions for solver in args.solvers}
    for job, s in runs.items():
        if s.counts:
            groups[job.condition, job.solver][job] = s
    print_tables(groups, first, args.profiles)
    if args.by_size:
        print_by_size(groups)
    if args.misses:
        print_runs("Misses", {job: s for job, s in runs.items() if job.solver == first and not s.solved})
    faults = {job: s for job, s in runs.items() if job.solver in OURS and s.fault}
    print_runs("Faults of rsqp", faults)
    if args.profiles:
        output.save(draw_profiles(groups, conditions), "profiles", publish)
    if args.profiles and HEADLINE in conditions:
        count, most = len({job.problem for job in groups[HEADLINE, first]}), max(p.n for p in chosen)
        caption = f"Solved, of {count} constrained problems with random noise (n ≤ {most}, ±{levels})"
        output.save(draw_headline(groups, caption), "headline", publish)
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
