"""CUTEst problems with constraints."""

from harness import trial
from harness.report import percent
from harness.trial import Comparison
from problems import cutest

TOGETHER, SECONDS = 12, 120
prepare, solve = cutest.prepare, trial.solve

SQP = ("rsqp", "SLSQP", "tuned SLSQP")
ALL = (*SQP, "COBYLA", "COBYQA")  # the last two are too slow for the larger problems
NOISY, EXACT = Comparison("Noisy", "noisy", 8, ALL), Comparison("Exact, no derivatives", "exact-fd", 8, ALL)
COMPARISONS = (
    NOISY,
    NOISY._replace(max_n=15, solvers=SQP),
    Comparison("Noisy, in 5·(n+1) runs", "noisy-5", 8, ALL),
    Comparison("Noisy, in 10·(n+1) runs", "noisy-10", 8, ALL),
    EXACT,
    EXACT._replace(max_n=100, solvers=SQP),
    Comparison("Exact, with derivatives", "exact", 100, SQP),
)


def jobs(quick):
    return trial.jobs(cutest.ROWS, COMPARISONS, quick and ("HS12", "HS35"))


def report(runs):
    return trial.report(runs, cutest.ROWS, COMPARISONS)


def headline(runs):
    for title, line in (("Noisy CUTEst", NOISY), ("Exact CUTEst without derivatives", EXACT)):
        found = {solver: trial.counted(runs, cutest.ROWS, line, solver) for solver in ALL}
        yield {"In percent": f"{title}, n ≤ {line.max_n}: solved"} | {
            solver: percent((not run["missed"] for run in its), ".0f") for solver, its in found.items()
        }
        yield {"In percent": "… false successes"} | {
            solver: percent(run.get("false_success") for run in its) for solver, its in found.items()
        }
