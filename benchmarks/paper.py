"""The experiment of section 4 of Oztoprak and Byrd's paper, with the default settings beside the preset.

    python benchmarks/paper.py

Each problem without equality or range constraints is solved once without noise, and with three seeds at
each noise level ε: uniform noise ±ε in the values and ±√ε in the derivatives, with the levels stated.
The script prints a measurement for each claim of that section, and draws its three figures.

The violation and the objective error are those of the true functions at the returned point. Unlike the
paper, which takes f* from its own run without noise, this takes it from problems.csv. The arrival is the
first iteration k ≥ 1 whose noisy objective and violation are at most 2ε above those returned.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output, problems, scoring
from harness.conditions import CONDITIONS, LEVELS
from harness.isolation import isolated_map
from harness.solvers import stated_noise
from harness.trial import Trial
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from rsqp_scipy import rsqp

FULL = {"max_n": 100, "every": 1, "only": None, "seeds": 3}
QUICK = FULL | {"max_n": 2, "every": 11, "seeds": 1}
SETTINGS = {'preset="paper"': {"preset": "paper"}, "default settings": {}}
NOISY = sorted(LEVELS)
MAXITER = 1000
SECONDS = 120


class Job(NamedTuple):
    settings: str
    problem: problems.Problem
    level: float
    seed: int


class Run(NamedTuple):
    violation: float
    objective_error: float
    penalty: float
    skips: int
    nit: int
    arrival: int
    calls: int
    solved: bool
    optimal: bool  # solved, or at another KKT point


class Panel(NamedTuple):
    field: str  # of Run
    label: str
    least: float  # smaller values are drawn here
    guide: Callable[[float], float] | None = None  # a line to compare with, from the level
    guide_label: str = ""


FIGURES = {
    "paper-errors": (
        Panel("violation", "violation", 1e-12, lambda level: level, "ε"),
        Panel("objective_error", "|f − f*|", 1e-12, lambda level: level, "ε"),
    ),
    "paper-penalty": (Panel("penalty", "final penalty π", 1e-6), Panel("skips", "skipped updates", 0)),
    "paper-arrival": (Panel("arrival", "first iteration within\n2ε of the end", 0, lambda _: 100, "100"),),
}


def measure(job: Job) -> Run:
    trial = Trial(job.problem, CONDITIONS["stated"], job.level, job.seed, confined=True)
    path: list[OptimizeResult] = []
    options = stated_noise(job.level) | SETTINGS[job.settings] | {"maxiter": MAXITER}
    end = trial.solve(rsqp, options, True, lambda intermediate_result: path.append(intermediate_result))
    near = (s.nit for s in path if s.fun <= end.fun + 2 * job.level and s.maxcv <= end.maxcv + 2 * job.level)
    solved = scoring.error(trial, end.x) <= scoring.SOLVED
    return Run(
        violation=scoring.violation(trial, end.x),
        objective_error=abs(trial.true.f(end.x) - job.problem.f_star),
        penalty=end.penalty,
        skips=end.hessian_skips,
        nit=end.nit,
        arrival=next(near, end.nit),  # the returned values may be a later sample than any reported
        calls=trial.calls,
        solved=solved,
        optimal=solved or scoring.stationary(trial, end.x),
    )


class Results:
    """The runs with one of the settings."""

    def __init__(self, runs: dict[Job, Run], settings: str) -> None:
        self._runs = {job: run for job, run in runs.items() if job.settings == settings}
        self._problems = list(dict.fromkeys(job.problem for job in self._runs))

    def at(self, *levels: float) -> list[Run]:
        return [run for job, run in self._runs.items() if job.level in levels]

    def means(self, field: str, levels: Sequence[float]) -> np.ndarray:
        """Over the seeds: a row for each problem, a column for each level."""
        values: dict[tuple[problems.Problem, float], list[float]] = {}
        for job, run in self._runs.items():
            values.setdefault((job.problem, job.level), []).append(getattr(run, field))
        means = [np.mean(values.get((p, level), np.nan)) for p in self._problems for level in levels]
        return np.reshape(means, (-1, len(levels)))

    def medians(self, field: str, levels: Sequence[float] = NOISY) -> str:
        return " / ".join(f"{np.median([getattr(r, field) for r in self.at(level)]):.4g}" for level in levels)

    def slopes(self, field: str) -> str:
        """Of log error against log ε, for the problems with an error at every level. 1 is proportional."""
        means = self.means(field, NOISY)
        means = means[(means > 0).all(axis=1)]
        if not means.size:
            return "-"
        low, middle, high = np.percentile(np.polyfit(np.log(NOISY), np.log(means.T), 1)[0], [25, 50, 75])
        return f"{middle:.2f} ({low:.2f} to {high:.2f}), {len(means)} problems"


def count(flags: Iterable[bool]) -> str:
    found = list(flags)
    return f"{sum(found)} of {len(found)}"


def claims(results: Results) -> dict[str, dict[str, str]]:
    """For each claim of the paper, what is measured and its value."""
    exact, noisy = results.at(0), results.at(*NOISY)
    penalty = results.means("penalty", [0, *NOISY])
    change = penalty[:, 1:] / penalty[:, :1]
    return {
        "Without noise, all but three problems are solved in under 50 iterations": {
            "at a KKT point in under 50": count(run.optimal and run.nit < 50 for run in exact),
            "at a KKT point at the end": count(run.optimal for run in exact),
        },
        "The quality of the solution depends on the noise level": {
            "median violation, by level": results.medians("violation"),
            "median objective error, by level": results.medians("objective_error"),
            "runs solved, by level": " / ".join(count(r.solved for r in results.at(e)) for e in NOISY),
        },
        "The error lines are generally parallel": {
            "slope of the violation: median (quartiles)": results.slopes("violation"),
            "slope of the objective error": results.slopes("objective_error"),
        },
        "π can be larger at small or at large noise": {
            "problems with π over twice as large at the least ε": count(change[:, 0] > 2 * change[:, -1]),
            "at the greatest ε": count(change[:, -1] > 2 * change[:, 0]),
        },
        "For a few problems, π stays smaller with noise than without": {
            "problems with π under half at some level": count((change < 0.5).any(axis=1)),
        },
        "With noise, skips are close to the 1000 iterations in most runs": {
            "runs with at least 900 skips": count(run.skips >= 0.9 * MAXITER for run in noisy),
            "median skips, by level": results.medians("skips"),
        },
        "Without noise there are few skips": {
            "runs with at most 5 skips": count(run.skips <= 5 for run in exact),
            "median skips": results.medians("skips", [0]),
        },
        "The first iteration within 2ε of the end is rarely above 100": {
            "runs in which it is above 100": count(run.arrival > 100 for run in noisy),
            "its median, by level": results.medians("arrival"),
        },
        "A practical method still needs a stopping test": {
            "median iterations, by level": results.medians("nit"),
            "median calls, by level": results.medians("calls"),
        },
    }


def print_claims(results: dict[str, Results]) -> None:
    columns = {settings: claims(found) for settings, found in results.items()}
    rows = [
        {"the paper": "" if index else claim, "measured": name}
        | {settings: column[claim][name] for settings, column in columns.items()}
        for claim, names in next(iter(columns.values())).items()
        for index, name in enumerate(names)
    ]
    output.print_table(f"Section 4 (by level: ε = {' / '.join(f'{e:.0e}' for e in NOISY)})", rows)


def draw(results: dict[str, Results], panels: Sequence[Panel]) -> Figure:
    figure, grid = output.panels(len(panels), 2, (8, 2.3 * len(panels) + 0.9), sharex=True, sharey="row")
    for row, panel in zip(grid, panels):
        levels = NOISY if panel.field == "arrival" else [0, *NOISY]
        ticks = [f"{level:.0e}".replace("e-0", "e-") if level else "none" for level in levels]
        for axes, found, colour in zip(row, results.values(), (output.RED, output.BLUE)):
            means = np.maximum(found.means(panel.field, levels), panel.least)
            axes.plot(ticks, means.T, color="0.75", linewidth=0.6)
            axes.lines[0].set_label("a problem (mean of the seeds)")
            axes.plot(ticks, np.nanmedian(means, axis=0), "o-", color=colour, linewidth=2.4, label="median")
            if panel.guide:
                guide = [panel.guide(level) for level in NOISY]
                axes.plot(ticks[-len(NOISY) :], guide, "k--", linewidth=1.2, label=panel.guide_label)
        clipped = any((found.means(panel.field, levels) < panel.least).any() for found in results.values())
        row[0].set_ylabel(panel.label + (f"\n(clipped at {panel.least:g})" if clipped else ""))
        if panel.least:
            row[0].set_yscale("log")
        else:
            row[0].set_yscale("symlog", linthresh=1, linscale=0.5)
            row[0].set_ylim(-0.3, 1.5 * MAXITER)
            row[0].yaxis.set_major_formatter("{x:g}")
    for top, bottom, settings in zip(grid[0], grid[-1], results):
        top.set_title(settings, fontsize=11)
        bottom.set_xlabel("noise level ε")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def main() -> int:
    parser = command.new_parser(__doc__)
    parser.add_argument("--seeds", type=command.positive, help="how many at each level (default: 3)")
    args = parser.parse_args()
    publish = command.apply_form(args, QUICK if args.quick else FULL)
    chosen = problems.select(args.max_n, args.every, args.only, args.jobs, paper_set=True)
    jobs = [
        Job(settings, problem, level, seed)
        for problem in chosen
        for settings in SETTINGS
        for level in (0.0, *NOISY)
        for seed in range(args.seeds if level else 1)
    ]
    output.print_versions()
    print(f"{command.describe_selection(args, len(chosen))}; seeds at each level: {args.seeds}.\n")
    runs = {job: run for job, run in isolated_map(measure, jobs, args.jobs, SECONDS, "solving") if run}
    faults = [job._asdict() | {"problem": job.problem.name} for job in jobs if job not in runs]
    output.print_table(f"Left out: an exception, a crash, or no answer in {SECONDS} s", faults)
    results = {settings: Results(runs, settings) for settings in SETTINGS}
    print_claims(results)
    for name, panels in FIGURES.items():
        output.save(draw(results, panels), name, publish)
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
