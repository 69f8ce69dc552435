"""How often `x_error`, `fun_error` and `confidence` are right, and how much `refine` reduces the error.

The problems have regular minima, and are from Hock and Schittkowski, "Test Examples for Nonlinear Programming
Codes" (1981). The seed determines the noise and a random shift of the starting point.
"""

import numpy as np
from harness.cutest_runner import Case, run_solver
from harness.jobs import Job, select
from harness.report import median, percent, table
from problems import cutest

JOBS_PER_PROCESS = 10
TIME_LIMIT = 60

SEED_COUNT = 10
NOISE_LEVEL = 1e-3

# Each variable of the starting point is shifted by at most this much.
MAX_START_SHIFT = 0.1

# An inequality counts as active if its slack at the solution is below this.
MAX_ACTIVE_SLACK = 1e-5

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

# The options of rsqp in each case.
CASES = {
    "defaults": {},
    "confidence=0.95": {"confidence": 0.95},
    "refine=100": {"refine": 100},
    "refine=1000": {"refine": 1000},
}

prepare = cutest.prepare


def jobs(quick):
    names = ["HS12"] if quick else SOLUTIONS
    seeds = range(1 if quick else SEED_COUNT)
    return [Job(case, name, "rsqp", seed) for case in CASES for name in names for seed in seeds]


def solve(job):
    problem = cutest.Problem(job.problem, NOISE_LEVEL)
    model = problem.model
    solution = np.array(SOLUTIONS[job.problem], float)
    shift = np.random.default_rng(job.seed).uniform(-MAX_START_SHIFT, MAX_START_SHIFT, solution.size)
    problem.x0 = np.clip(model.x0 + shift, model.xl, model.xu)
    result = run_solver(job, problem, Case(noise_level=NOISE_LEVEL), CASES[job.case])

    # Only the variables that are at no bound in the solution are scored, and only the active inequalities.
    is_free = (model.xl < solution) & (solution < model.xu)
    is_inequality = np.tile(model.cl < model.cu, 2)
    is_active = is_inequality & (problem.constraint_slacks(solution) < MAX_ACTIVE_SLACK)
    return {
        "error": problem.error(result.x),
        "missed": not result.success,
        "true_x_error": np.abs(result.x - solution)[is_free],
        "x_error": result.x_error[is_free],
        "fun_covered": abs(result.fun - problem.f(result.x)) <= result.fun_error,
        "constraints_hold": problem.constraint_slacks(result.x)[is_active] >= 0,
        "evaluations": result.evaluations,
    }


def report(records):
    lines = []
    for case in CASES:
        of_case = select(records, case=case)
        if of_case:
            lines.append(_table_line(case, of_case))
    return table(lines)


def _table_line(case, records):
    finished = [record for record in records if "fault" not in record]
    distances = [np.linalg.norm(record["true_x_error"]) for record in finished]
    constraints_hold = [holds for record in finished for holds in record["constraints_hold"]]
    x_covered = []
    overestimates = []
    for record in finished:
        for true_error, error_bar in zip(record["true_x_error"], record["x_error"]):
            x_covered.append(true_error <= error_bar < np.inf)
            if true_error != 0 and error_bar >= 0:  # an error bar of NaN is left out
                overestimates.append(error_bar / true_error)
    return {
        "Option": f"`{case}`" if CASES[case] else f"None ({len(records)} solves)",
        "Success %": percent((not record["missed"] for record in records), ".0f"),
        "Distance from the solution": median(distances, ".1e"),
        "Within `x_error` %": percent(x_covered, ".0f"),
        "`x_error` over true error": median(overestimates),
        "Within `fun_error` %": percent((record["fun_covered"] for record in finished), ".0f"),
        "Constraints that hold %": percent(constraints_hold, ".0f"),
        "Evaluations": median((record["evaluations"] for record in finished), ".0f"),
    }
