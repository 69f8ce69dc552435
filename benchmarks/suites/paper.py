"""The experiment of section 4 of Oztoprak and Byrd's paper, with `preset="paper"` and with the defaults.

The values have uniform noise of ±ε and the derivatives of ±√ε, and the solver is told those noise levels.
"""

from typing import NamedTuple

import numpy as np
from harness.cutest_runner import Case, run_solver
from harness.jobs import Job, select
from harness.report import COLOURS, median, percent, table
from problems import cutest

JOBS_PER_PROCESS = 8
TIME_LIMIT = 120
PICTURE_NAME = "paper-errors"

# The paper's limit. The preset has no termination test under noise, so it always takes this many iterations.
MAX_ITERATIONS = 1000

# Those iterations take long, so only the problems with at most this many variables are solved.
MAX_N = 4

# The picture has logarithmic axes, and shows smaller objective errors at this value.
MIN_PLOTTED_ERROR = 1e-12

PRESETS = ("paper", None)
NOISE_LEVELS = (1e-6, 1e-4, 1e-2)


class Settings(NamedTuple):
    preset: str | None
    noise_level: float


def _case_name(preset, noise_level):
    return f"{preset or 'defaults'}-{noise_level:g}"


CASES = {
    _case_name(preset, noise_level): Settings(preset=preset, noise_level=noise_level)
    for preset in PRESETS
    for noise_level in (0, *NOISE_LEVELS)
}

prepare = cutest.prepare


def jobs(quick):
    if quick:
        names = ["HS12"]
    else:
        names = [name for name, entry in cutest.CONSTRAINED.items() if entry.paper_set and entry.n <= MAX_N]
    return [Job(case, name, "rsqp") for name in names for case in CASES]


def solve(job):
    settings = CASES[job.case]
    noise_level = settings.noise_level
    problem = cutest.Problem(job.problem, noise_level)
    options = {
        "noise_f": noise_level,
        "noise_c": noise_level,
        "noise_g": noise_level**0.5,
        "noise_jac": noise_level**0.5,
        "preset": settings.preset,
        "maxiter": MAX_ITERATIONS,
    }
    iterates = []

    def store_iterate(intermediate_result):
        iterates.append(intermediate_result)

    case = Case(noise_level=noise_level, derivatives=True)
    result = run_solver(job, problem, case, options, store_iterate)
    return {
        "missed": problem.error(result.x) > cutest.SOLVED_ERROR,
        "violation": problem.violation(result.x),
        "objective_error": abs(problem.f(result.x) - problem.entry.f_star),
        "iterations": result.nit,
        "first_near_result": _first_iteration_near(result, iterates, tolerance=2 * noise_level),
        "skipped_updates": result.hessian_skips,
    }


def _first_iteration_near(result, iterates, tolerance):
    """The first iteration whose noisy objective and violation exceed the result's by at most `tolerance`."""
    for iterate in iterates:
        if iterate.fun <= result.fun + tolerance and iterate.maxcv <= result.maxcv + tolerance:
            return iterate.nit
    # The values in the result may come from a later evaluation than any that the callback received.
    return result.nit


def report(records):
    lines = []
    for case, settings in CASES.items():
        of_case = select(records, case=case)
        if of_case:
            lines.append(_table_line(settings, of_case))
    return table(lines)


def _table_line(settings, records):
    def median_of(key, format_spec):
        return median((record[key] for record in records if "fault" not in record), format_spec)

    if settings.noise_level == 0:  # the first line for each preset
        name = '`preset="paper"`' if settings.preset else "Defaults"
        title = f"{name}, n ≤ {MAX_N} ({len(records)})"
        noise_level = "0"
    else:
        title = ""
        noise_level = f"{settings.noise_level:.0e}"
    return {
        "Settings": title,
        "ε": noise_level,
        "Solved %": percent((not record["missed"] for record in records), ".0f"),
        "Violation": median_of("violation", ".0e"),
        "Objective error": median_of("objective_error", ".0e"),
        "Iterations": median_of("iterations", ".0f"),
        "First within 2ε of the end": median_of("first_near_result", ".0f"),
        "Skipped updates": median_of("skipped_updates", ".0f"),
    }


def draw(records, figure):
    """Plot the objective error against the noise level, for each problem and as a median."""
    panels = figure.subplots(1, 2, sharey=True)
    for axes, preset in zip(panels, PRESETS):
        errors = []  # of shape (noise levels, problems)
        for noise_level in NOISE_LEVELS:
            of_case = select(records, case=_case_name(preset, noise_level))
            errors.append([record.get("objective_error", np.nan) for record in of_case])
        errors = np.maximum(errors, MIN_PLOTTED_ERROR)
        axes.loglog(NOISE_LEVELS, errors, color="0.8", linewidth=0.6)
        axes.loglog(NOISE_LEVELS, np.nanmedian(errors, axis=1), "o-", color=COLOURS["rsqp"], label="median")
        axes.loglog(NOISE_LEVELS, NOISE_LEVELS, "k--", label="ε")
        axes.set(title='preset="paper"' if preset else "defaults", xlabel="noise level ε")
    panels[0].set_ylabel("objective error")
    panels[1].legend(frameon=False)
