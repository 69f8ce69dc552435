"""The experiment of section 4 of Oztoprak and Byrd's paper, with the defaults beside `preset="paper"`.

The values have uniform noise of ±ε and the derivatives of ±√ε, and the solver is told those levels.
"""

import numpy as np
from harness.jobs import Job, pick
from harness.report import COLOURS, median, percent, table
from harness.trial import Case, attempt
from problems import cutest

TOGETHER, SECONDS, PICTURE = 8, 120, "paper-errors"
MAX_N = 4  # the preset has no stopping test under noise, so each run takes a thousand iterations
LEVELS = (0, 1e-6, 1e-4, 1e-2)
CASES = {
    f"{preset or 'defaults'}-{level:g}": (preset, level) for preset in ("paper", None) for level in LEVELS
}
prepare = cutest.prepare


def jobs(quick):
    names = [name for name, entry in cutest.ROWS.items() if entry.paper_set and entry.n <= MAX_N]
    return [Job(case, name, "rsqp") for name in (["HS12"] if quick else names) for case in CASES]


def solve(job):
    (preset, level), path = CASES[job.case], []
    problem = cutest.Problem(job.problem, level)
    options = {"noise_f": level, "noise_c": level, "noise_g": level**0.5, "noise_jac": level**0.5}
    options |= {"preset": preset, "maxiter": 1000}
    case = Case(level, derivatives=True)
    end = attempt(job, problem, case, options, lambda intermediate_result: path.append(intermediate_result))
    near = (s.nit for s in path if s.fun <= end.fun + 2 * level and s.maxcv <= end.maxcv + 2 * level)
    return {
        "missed": problem.error(end.x) > cutest.SOLVED,
        "violation": problem.violation(end.x),
        "objective_error": abs(problem.f(end.x) - problem.entry.f_star),
        "iterations": end.nit,
        "arrival": next(near, end.nit),  # the returned values may be a later sample than any reported
        "skips": end.hessian_skips,
    }


def report(runs):
    columns = {
        "Violation": ("violation", ".0e"),
        "Objective error": ("objective_error", ".0e"),
        "Iterations": ("iterations", ".0f"),
        "First within 2ε of the end": ("arrival", ".0f"),
        "Skipped updates": ("skips", ".0f"),
    }

    def row(preset, level, found):
        title = ('`preset="paper"`' if preset else "Defaults") + f", n ≤ {MAX_N} ({len(found)})"
        solved = percent((not run["missed"] for run in found), ".0f")
        return {
            "Settings": "" if level else title,
            "ε": f"{level:.0e}" if level else 0,
            "Solved %": solved,
        } | {
            head: median((run[key] for run in found if key in run), style)
            for head, (key, style) in columns.items()
        }

    return table([row(*CASES[case], found) for case in CASES if (found := pick(runs, case=case))])


def draw(runs, figure):
    for axes, preset in zip(figure.subplots(1, 2, sharey=True), ("paper", None)):
        found = [pick(runs, case=case) for case, (its, level) in CASES.items() if its == preset and level]
        errors = np.maximum([[run.get("objective_error", np.nan) for run in its] for its in found], 1e-12)
        axes.loglog(LEVELS[1:], errors, color="0.8", linewidth=0.6)
        axes.loglog(LEVELS[1:], np.nanmedian(errors, axis=1), "o-", color=COLOURS["rsqp"], label="median")
        axes.loglog(LEVELS[1:], LEVELS[1:], "k--", label="ε")
        axes.set(title='preset="paper"' if preset else "defaults", xlabel="noise level ε")
    figure.axes[0].set_ylabel("objective error")
    figure.axes[1].legend(frameon=False)
