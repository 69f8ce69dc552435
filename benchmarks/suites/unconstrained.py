"""CUTEst problems with no constraints other than bounds.

Many are fits to data, among them NIST's reference regressions.
"""

from harness import cutest_runner
from harness.cutest_runner import Comparison
from problems import cutest

JOBS_PER_PROCESS = 12
TIME_LIMIT = 120

QUICK_PROBLEMS = ("BARD", "BEALE")
SOLVERS = ("rsqp", "SLSQP", "tuned SLSQP", "L-BFGS-B")
COMPARISONS = (
    Comparison("Exact, with derivatives", case="exact", max_n=100, solvers=SOLVERS),
    Comparison("Exact, no derivatives", case="exact-fd", max_n=100, solvers=SOLVERS),
    Comparison("Sheared, no derivatives", case="sheared", max_n=100, solvers=SOLVERS),
)

prepare = cutest.prepare
solve = cutest_runner.solve


def jobs(quick):
    names = QUICK_PROBLEMS if quick else cutest.UNCONSTRAINED
    return cutest_runner.jobs(cutest.UNCONSTRAINED, COMPARISONS, names)


def report(records):
    return cutest_runner.report(records, cutest.UNCONSTRAINED, COMPARISONS)
