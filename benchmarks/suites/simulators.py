"""Real simulators, scored by the truth at the point that a solver returns."""

from functools import cache

import numpy as np
from harness.jobs import Job, pick
from harness.report import COLOURS, median, percent, table
from harness.solvers import Meter
from problems.simulators import SIMULATIONS
from scipy.optimize import Bounds

from suites.rows import ALL

TOGETHER, SECONDS, PICTURE = 10, 120, "headline"
SEEDS = 10
# A title, the most runs for each n + 1, and the share of the possible gain that is good.
CASES = {"budget": ("within 10·(n+1) runs", 10, 0.9), "free": ("without a budget", 300, 0.95)}


def jobs(quick):
    return [
        Job(case, name, solver, seed)
        for case in CASES
        for name in (("Pid", "Chance") if quick else SIMULATIONS)
        for solver in COLOURS
        for seed in range(1 if quick else SEEDS)
    ]


def prepare(name):
    _objective_at(name, tuple(SIMULATIONS[name](0).x0))


@cache
def _objective_at(name, x):
    return SIMULATIONS[name](0).truth(np.array(x))[0]


def solve(job):
    p, (_, budget, enough), cached = SIMULATIONS[job.problem](job.seed), CASES[job.case], {}
    meter, scales = Meter(job.solver, budget * (p.n + 1)), np.array(p.scales, float)
    # rsqp gets the problem in its own units. The peers get it scaled by hand, to a box of ±2.5.
    ours = job.solver == "rsqp"
    middle, unit = (0, 1) if ours else ((p.lower + p.upper) / 2, (p.upper - p.lower) / 5)
    sizes = 1 if ours else np.r_[abs(p.best) if job.solver == "SLSQP" else 1, scales]

    def at(u):
        return np.clip(middle + unit * u, p.lower, p.upper)

    def outputs(u):  # one run serves all functions, as a user's cache would make it
        if (key := at(u).tobytes()) not in cached:
            cached[key] = p.simulate(at(u)) / sizes
        return cached[key].copy()

    def rows(kind, start, stop):
        return [{"type": kind, "fun": meter.rows(lambda u: outputs(u)[1 + start : 1 + stop])}] * (
            stop > start
        )

    result = meter.solve(
        meter.objective(lambda u: outputs(u)[0]),
        (p.x0 - middle) / unit,
        rows("eq", 0, p.equalities) + rows("ineq", p.equalities, scales.size),
        {"maxiter": meter.budget} if job.solver == "SLSQP" else {},
        bounds=Bounds((p.lower - middle) / unit, (p.upper - middle) / unit),
    )
    x = at(result.x)
    first, last = _objective_at(job.problem, tuple(p.x0)), p.truth(x)
    margins = last[1:] / scales
    share, violation = (first - last[0]) / (first - p.best), np.r_[0, -margins, margins[: p.equalities]].max()
    short = share < 0.8 and last[0] - p.best > 5 * np.std([p.simulate(x)[0] for _ in range(8)])
    return {
        "share": share,
        "violation": violation,
        "success": bool(result.success),
        "missed": not (share >= enough and violation <= p.allowed),
        "false_success": result.success and (short or violation > 5 * p.allowed),
        "runs_per_size": min(len(meter.points), meter.budget) / (p.n + 1),
    }


def _good(found):
    return percent((not run["missed"] for run in found), ".0f")


def _false(found):
    return percent((run.get("false_success") for run in found), ".0f")


def _runs(found):
    return median((run["runs_per_size"] for run in found if "fault" not in run), ".0f")


def report(runs):
    totals = [
        {
            "Case": f"{title.capitalize()} ({len(found)})",
            "Solver": solver,
            "Good %": _good(found),
            "False success %": _false(found),
            "Good but no success %": percent((not (r["missed"] or r["success"]) for r in found), ".0f"),
            "Faults": sum("fault" in run for run in found),
            "Runs/(n+1)": _runs(found),
        }
        for case, (title, *_) in CASES.items()
        for solver in COLOURS
        if (found := pick(runs, case=case, solver=solver))
    ]

    def cell(name, solver):
        budget, free = (pick(runs, case=case, problem=name, solver=solver) for case in CASES)
        return f"{_good(budget)} / {_good(free)} ({_runs(free)})"

    names = dict.fromkeys(job.problem for job in runs)
    each = [{"Problem": name} | {solver: cell(name, solver) for solver in COLOURS} for name in names]
    legend = (
        "Good % for each problem, on the budget / without one, and in brackets the runs/(n+1) without one:"
    )
    return f"{table(totals)}\n\n{legend}\n\n{table(each)}"


def headline(runs):
    for case, (title, *_) in CASES.items():
        for label, score in ((f"Real simulators, {title}: good", _good), ("… false successes", _false)):
            yield {"In percent": label} | {s: score(pick(runs, case=case, solver=s)) for s in ALL}


def draw(runs, figure):
    panels = [(f"Good answers\n{title}", case, _good) for case, (title, *_) in CASES.items()]
    panels.append(("False successes\nwithout a budget", "free", _false))
    for axes, (title, case, score) in zip(figure.subplots(1, 3, sharey=True), panels):
        scores = {s: float(score(found)) for s in COLOURS if (found := pick(runs, case=case, solver=s))}
        axes.bar_label(axes.bar(list(scores), list(scores.values()), color=[COLOURS[s] for s in scores]))
        axes.set(title=title, ylim=(0, 108))
        axes.tick_params("x", labelsize=8)
    figure.axes[0].set_ylabel("% of runs on real simulators")
