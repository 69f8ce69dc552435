"""CUTEst problems with constraints other than bounds."""

from harness import cutest_runner
from harness.cutest_runner import Comparison
from harness.report import percent
from harness.solvers import ALL_SOLVERS, SQP_SOLVERS
from problems import cutest

JOBS_PER_PROCESS = 12
TIME_LIMIT = 120

QUICK_PROBLEMS = ("HS12", "HS35")

# COBYLA and COBYQA are too slow for the larger problems, so they are compared only on those with n ≤ 8.
SMALL_NOISY = Comparison("Noisy", case="noisy", max_n=8, solvers=ALL_SOLVERS)
SMALL_EXACT = Comparison("Exact, no derivatives", case="exact-fd", max_n=8, solvers=ALL_SOLVERS)
COMPARISONS = (
    SMALL_NOISY,
    Comparison("Noisy", case="noisy", max_n=15, solvers=SQP_SOLVERS),
    Comparison("Noisy, in 5·(n+1) evaluations", case="noisy-5", max_n=8, solvers=ALL_SOLVERS),
    Comparison("Noisy, in 10·(n+1) evaluations", case="noisy-10", max_n=8, solvers=ALL_SOLVERS),
    SMALL_EXACT,
    Comparison("Exact, no derivatives", case="exact-fd", max_n=100, solvers=SQP_SOLVERS),
    Comparison("Exact, with derivatives", case="exact", max_n=100, solvers=SQP_SOLVERS),
)

prepare = cutest.prepare
solve = cutest_runner.solve


def jobs(quick):
    names = QUICK_PROBLEMS if quick else cutest.CONSTRAINED
    return cutest_runner.jobs(cutest.CONSTRAINED, COMPARISONS, names)


def report(records):
    return cutest_runner.report(records, cutest.CONSTRAINED, COMPARISONS)


def headline(records):
    comparisons = {"Noisy CUTEst": SMALL_NOISY, "Exact CUTEst without derivatives": SMALL_EXACT}
    lines = []
    for title, comparison in comparisons.items():
        solved = {"In percent": f"{title}, n ≤ {comparison.max_n}: solved"}
        false_successes = {"In percent": "… false successes"}
        for solver in ALL_SOLVERS:
            scored = cutest_runner.scored_records(records, cutest.CONSTRAINED, comparison, solver)
            solved[solver] = percent((not record["missed"] for record in scored), ".0f")
            false_successes[solver] = percent(record.get("false_success") for record in scored)
        lines += [solved, false_successes]
    return lines
