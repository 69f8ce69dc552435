"""Whether `x_error`, `fun_error` and `confidence` are true, and how far `refine` goes below the noise.

The problems have regular minima, and are from Hock and Schittkowski, "Test Examples for Nonlinear Programming
Codes" (1981). Each seed also moves the start by up to 0.1.
"""

import numpy as np
from harness.jobs import Job, pick
from harness.report import median, percent, table
from harness.trial import Case, attempt
from problems import cutest

TOGETHER, SECONDS = 10, 60
SEEDS, LEVEL = 10, 1e-3
prepare = cutest.prepare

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
CASES = {
    "defaults": {},
    "confidence=0.95": {"confidence": 0.95},
    "refine=100": {"refine": 100},
    "refine=1000": {"refine": 1000},
}


def jobs(quick):
    names, seeds = (["HS12"], 1) if quick else (SOLUTIONS, SEEDS)
    return [Job(case, name, "rsqp", seed) for case in CASES for name in names for seed in range(seeds)]


def solve(job):
    problem, solution = cutest.Problem(job.problem, LEVEL), np.array(SOLUTIONS[job.problem], float)
    model, shift = problem.model, np.random.default_rng(job.seed).uniform(-0.1, 0.1, solution.size)
    problem.x0 = np.clip(model.x0 + shift, model.xl, model.xu)
    result = attempt(job, problem, Case(LEVEL), CASES[job.case])
    free, sides = (model.xl < solution) & (solution < model.xu), 2 * model.cl.size
    active = np.tile(model.cl < model.cu, 2) & (problem.slack(solution)[:sides] < 1e-5)
    return {
        "error": problem.error(result.x),
        "missed": not result.success,
        "x_off": np.abs(result.x - solution)[free],
        "x_error": result.x_error[free],
        "fun_covered": abs(result.fun - problem.f(result.x)) <= result.fun_error,
        "rows_hold": (problem.slack(result.x)[:sides] >= 0)[active],
        "runs": result.runs,
    }


def report(runs):
    def row(case, everything):
        found = [run for run in everything if "fault" not in run]
        pairs = [pair for run in found for pair in zip(run["x_off"], run["x_error"])]
        return {
            "Option": f"`{case}`" if CASES[case] else f"None ({len(everything)} runs)",
            "Success %": percent((not run["missed"] for run in everything), ".0f"),
            "Distance from the solution": median((np.linalg.norm(run["x_off"]) for run in found), ".1e"),
            "Within `x_error` %": percent((off <= bar < np.inf for off, bar in pairs), ".0f"),
            "`x_error` over true error": median(bar / off for off, bar in pairs if off and bar >= 0),
            "Within `fun_error` %": percent((run["fun_covered"] for run in found), ".0f"),
            "Rows that hold %": percent((holds for run in found for holds in run["rows_hold"]), ".0f"),
            "Runs": median((run["runs"] for run in found), ".0f"),
        }

    return table([row(case, found) for case in CASES if (found := pick(runs, case=case))])
