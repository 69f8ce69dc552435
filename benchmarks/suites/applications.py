"""Other people's libraries, which call SLSQP themselves: as they are, and inside `instead_of_slsqp()`."""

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

TOGETHER, SECONDS = 1, 300
FEASIBLE = 1e-4


def jobs(quick):
    names = ["qiskit_vqe"] if quick else APPLICATIONS
    return [Job("as-is", name, solver) for name in names for solver in ("rsqp", "SLSQP")]


def prepare(name):
    os.environ.setdefault("OPENMDAO_REPORTS", "0")
    import_module(APPLICATIONS[name][1])


def solve(job):
    block = instead_of_slsqp() if job.solver == "rsqp" else contextlib.nullcontext()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()), block:
        os.chdir(folder)  # the libraries leave files behind, and the job has its own process
        start = time.process_time()
        outcome = APPLICATIONS[job.problem][0]()
        seconds = time.process_time() - start
    missed = not (outcome.success and outcome.violation <= FEASIBLE)
    return outcome._asdict() | {"seconds": seconds, "missed": missed}


def report(runs):
    def row(job, run):
        cells = [run.get("fault"), *"----"]
        if "fault" not in run:
            cells = [f"{run['objective']:.6g}", f"{run['violation']:.0e}", "yes" if run["success"] else "no"]
            cells += [run["evaluations"], f"{run['seconds']:.1f}"]
        heads = ("Objective", "Violation", "Success", "Evaluations", "Time, s")
        return {"Application": f"`{job.problem}`", "Solver": job.solver} | dict(zip(heads, cells))

    return table([row(job, run) for job, run in runs.items()])
