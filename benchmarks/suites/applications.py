"""Libraries that call SLSQP themselves. Each problem is solved as it is, and inside `instead_of_slsqp()`."""

import contextlib
import io
import os
import tempfile
import time
from importlib import import_module

from harness.jobs import Job
from harness.report import table
from problems.applications import APPLICATIONS

from rsqp_scipy import instead_of_slsqp

JOBS_PER_PROCESS = 1
TIME_LIMIT = 300

# A solve misses unless it reports success at a point whose largest violation is at most this.
FEASIBILITY_TOLERANCE = 1e-4


def jobs(quick):
    names = ["qiskit_vqe"] if quick else APPLICATIONS
    return [Job("as-is", name, solver) for name in names for solver in ("rsqp", "SLSQP")]


def prepare(name):
    os.environ.setdefault("OPENMDAO_REPORTS", "0")
    import_module(APPLICATIONS[name].slowest_import)


def solve(job):
    solver_context = instead_of_slsqp() if job.solver == "rsqp" else contextlib.nullcontext()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()), solver_context:
        # The libraries leave files in the working directory. No other job runs in this process.
        os.chdir(folder)
        start = time.process_time()
        outcome = APPLICATIONS[job.problem].solve()
        seconds = time.process_time() - start
    solved = outcome.success and outcome.violation <= FEASIBILITY_TOLERANCE
    return outcome._asdict() | {"seconds": seconds, "missed": not solved}


def report(records):
    return table([_table_line(job, record) for job, record in records.items()])


def _table_line(job, record):
    line = {"Application": f"`{job.problem}`", "Solver": job.solver}
    if "fault" in record:
        line["Objective"] = record["fault"]
        return line | dict.fromkeys(("Violation", "Success", "Evaluations", "Time, s"), "-")
    return line | {
        "Objective": f"{record['objective']:.6g}",
        "Violation": f"{record['violation']:.0e}",
        "Success": "yes" if record["success"] else "no",
        "Evaluations": record["evaluations"],
        "Time, s": f"{record['seconds']:.1f}",
    }
