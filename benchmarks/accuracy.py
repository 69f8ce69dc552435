"""How far `refine` goes below the noise floor, and whether `x_error`, `fun_error` and `confidence` are true.

    python benchmarks/accuracy.py
    python benchmarks/accuracy.py --refine --by-problem     error bars and margins alone, for each problem
    python benchmarks/accuracy.py --refine 100 1000 10000 --seeds 2 --noises blackbox

Ten problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981), with regular
minima, get noise of 1e-3 in the objective and in every row. Each has 20 seeds, which also move the start by
up to 0.1, so every line of the tables is over 200 runs. rsqp is told nothing about the noise.

    error            as in harness/scoring.py: 1 is what the noise of one evaluation hides
    tenth            runs with an error of at most 0.1
    x covered        variables whose solution is within `x_error` of x. NaN is a miss. Variables that a bound
                     holds at the solution are left out
    x finite         variables with a finite `x_error`: an infinite one covers, but says nothing
    x_error / rms    the median of `x_error` over the root mean square of that variable's true error across
                     the seeds. An exact 95% interval for a normal error has 1.96
    fun covered      runs whose true objective at x is within `fun_error` of `fun`
    rows hold        inequality rows, active at the solution, whose true value meets the limit at x
    ms               processor time, with functions that take microseconds; the median
    slope            of the logarithm of a median against that of N, from the least N to the greatest
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output, problems, scoring
from harness.conditions import CONDITIONS
from harness.output import median, percent
from harness.store import stored_map
from harness.trial import Trial

from rsqp_scipy import rsqp

SOLUTIONS = {
    "HS7": (0, 3**0.5),
    "HS10": (0, 1),
    "HS12": (2, 3),
    "HS22": (1, 1),
    "HS35": (4 / 3, 7 / 9, 4 / 9),
    "HS42": (2, 2, 0.6 * 2**0.5, 0.8 * 2**0.5),
    "HS43": (0, 1, 2, -1),
    "HS65": (3.6504617, 3.6504617, 4.6204176),
    "HS71": (1, 4.7429996, 3.8211500, 1.3794083),
    "HS76": (3 / 11, 23 / 11, 0, 6 / 11),
}
NOISES = {"blackbox": "uniform", "gaussian": "Gaussian", "frozen": "frozen"}
FULL = {"noises": tuple(NOISES), "seeds": 20, "refine": (100, 1000), "only": tuple(SOLUTIONS)}
QUICK = {"noises": ("blackbox",), "seeds": 2, "refine": (30, 100), "only": ("HS12", "HS35")}
CONFIDENCE, MOVED_START, TENTH = 0.95, 0.1, 0.1
DIGITS = 1e-5  # to which the solutions above fix a slack
SECONDS = 60


class Job(NamedTuple):
    noise: str
    refine: int
    confidence: float | None
    level: float
    problem: problems.Problem
    seed: int
    solver: str = "rsqp"

    @property
    def key(self) -> str:
        return f"{self.noise} {self.refine} {self.confidence} {self.level!r} {self.problem.name} {self.seed}"


@dataclass
class Run:
    error: float = np.inf
    success: bool = False
    x_off: list[float] = field(default_factory=list)  # of the variables that no bound holds
    x_error: list[float] = field(default_factory=list)
    fun_covered: bool = False
    rows_hold: list[bool] = field(default_factory=list)
    calls: int = 0
    seconds: float = 0.0
    fault: str = ""


Runs = dict[Job, Run]


def solve(job: Job) -> Run:
    trial = Trial(job.problem, CONDITIONS[job.noise], job.level, job.seed, moved_start=MOVED_START)
    model, solution = trial.model, np.array(SOLUTIONS[job.problem.name], float)
    if scoring.violation(trial, solution) > DIGITS or not np.isclose(
        trial.true.f(solution), job.problem.f_star
    ):
        raise ValueError(f"the solution listed for {job.problem.name} is wrong")
    result = trial.solve(rsqp, {"refine": job.refine, "confidence": job.confidence}, derivatives=False)
    free = (model.xl < solution) & (solution < model.xu)
    active = (model.cl < model.cu) & (scoring.row_slack(trial, solution) < DIGITS)
    return Run(
        error=scoring.error(trial, result.x),
        success=bool(result.success),
        x_off=np.abs(result.x - solution)[free].tolist(),
        x_error=result.x_error[free].tolist(),
        fun_covered=bool(abs(result.fun - trial.true.f(result.x)) <= result.fun_error),
        rows_hold=(scoring.row_slack(trial, result.x) >= 0)[active].tolist(),
        calls=trial.calls,
        seconds=trial.seconds,
    )


def widths(runs: Runs) -> list[float]:
    """Each `x_error` over the root mean square of the true error of its variable."""
    ratios = []
    for problem in {job.problem for job in runs}:
        if same := [run for job, run in runs.items() if job.problem == problem and not run.fault]:
            rms = np.sqrt(np.mean([np.square(run.x_off) for run in same], axis=0))
            ratios += [ratio for run in same for ratio in run.x_error / rms if not np.isnan(ratio)]
    return ratios


def summary(runs: Runs) -> dict[str, Any]:
    found = runs.values()
    return {
        "runs": len(runs),
        "success %": percent(run.success for run in found),
        "tenth %": percent(run.error <= TENTH for run in found),
        "error": median((run.error for run in found), ".3f"),
        "x covered %": percent(off <= bar for run in found for off, bar in zip(run.x_off, run.x_error)),
        "x finite %": percent(np.isfinite(bar) for run in found for bar in run.x_error),
        "x_error / rms": median(widths(runs)),
        "fun covered %": percent(run.fun_covered for run in found),
        "rows hold %": percent(holds for run in found for holds in run.rows_hold),
        "calls": median((run.calls for run in found), ".0f"),
        "ms": median((1000 * run.seconds for run in found), ".0f"),
    }


def table(runs: Runs, by_problem: bool) -> list[dict[str, Any]]:
    groups: dict[tuple, Runs] = defaultdict(dict)
    for job, run in runs.items():
        group = job.problem.name if by_problem else NOISES[job.noise]
        groups[job.refine, job.confidence or "-", group][job] = run
    heads = ("refine", "confidence", "problem" if by_problem else "noise")
    return [dict(zip(heads, label)) | summary(group) for label, group in groups.items()]


def slopes(runs: Runs, noise: str, least: int, most: int) -> dict[str, Any]:
    plain, first, last = (
        [run for job, run in runs.items() if (job.noise, job.refine, job.confidence) == (noise, points, None)]
        for points in (0, least, most)
    )
    measures = {
        "error": lambda run, _: run.error,
        "distance from the solution": lambda run, _: np.inf if run.fault else np.linalg.norm(run.x_off),
        "time added by refine": lambda run, without: run.seconds - without.seconds,
    }
    row = {"noise": NOISES[noise]}
    for name, measure in measures.items():
        before, after = (np.median(list(map(measure, group, plain))) for group in (first, last))
        row[name] = f"{np.log(after / before) / np.log(most / least):.2f}"
    return row


def arguments() -> argparse.Namespace:
    parser = command.new_parser(__doc__, problems=False)
    parser.add_argument("--noises", nargs="+", choices=NOISES, help="blackbox is uniform noise")
    parser.add_argument("--only", nargs="+", choices=SOLUTIONS, metavar="NAME", help="only these problems")
    parser.add_argument("--seeds", type=command.positive, help="for each problem (default 20)")
    parser.add_argument("--first-seed", type=int, default=0, help="for other runs than the published ones")
    parser.add_argument("--level", type=command.noise_level, default=1e-3, help="of the noise")
    parser.add_argument("--refine", nargs="*", type=command.positive, metavar="N", help="default 100 1000")
    parser.add_argument(
        "--margins-with", type=command.positive, metavar="N", help="add confidence with refine=N"
    )
    parser.add_argument("--by-problem", action="store_true", help="also a table for each problem")
    command.add_jobs(parser)
    command.add_rerun(parser, ["rsqp"])
    return parser.parse_args()


def main() -> int:
    args = arguments()
    command.apply_form(args, QUICK if args.quick else FULL)
    chosen, ladder = problems.select(0, 1, args.only, args.jobs), sorted(set(args.refine))
    settings = [(0, None), (0, CONFIDENCE), *((points, None) for points in ladder)]
    settings += [(args.margins_with, CONFIDENCE)] if args.margins_with else []
    jobs = [
        Job(noise, *setting, args.level, problem, args.first_seed + seed)
        for setting in settings
        for noise in args.noises
        for problem in chosen
        for seed in range(args.seeds)
    ]
    output.print_versions()
    runs = stored_map(solve, jobs, Run, "accuracy", args, SECONDS)
    output.print_table(f"Noise of {args.level:g}", table(runs, by_problem=False))
    if len(ladder) > 1:
        rows = [slopes(runs, noise, ladder[0], ladder[-1]) for noise in args.noises]
        output.print_table(f"Slopes from refine={ladder[0]} to refine={ladder[-1]}", rows)
    if args.by_problem:
        output.print_table("By problem", table(runs, by_problem=True))
    faults = [{"run": job.key, "fault": run.fault} for job, run in runs.items() if run.fault]
    output.print_table("Faults", faults)
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
