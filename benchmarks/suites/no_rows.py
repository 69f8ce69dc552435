"""CUTEst problems with bounds at most. Many are fits to data, among them NIST's reference regressions."""

from harness import trial
from harness.trial import Comparison
from problems import cutest

TOGETHER, SECONDS = 12, 120
prepare, solve = cutest.prepare, trial.solve

SOLVERS = ("rsqp", "SLSQP", "tuned SLSQP", "L-BFGS-B")
COMPARISONS = (
    Comparison("Exact, with derivatives", "exact", 100, SOLVERS),
    Comparison("Exact, no derivatives", "exact-fd", 100, SOLVERS),
    Comparison("Sheared, no derivatives", "sheared", 100, SOLVERS),
)


def jobs(quick):
    return trial.jobs(cutest.NO_ROWS, COMPARISONS, quick and ("BARD", "BEALE"))


def report(runs):
    return trial.report(runs, cutest.NO_ROWS, COMPARISONS)
