"""Run the jobs of a suite in child processes, and cache their records on disk. This needs `fork`.

A *job* names one solve. Its *record* is the dict of scores that the suite's `solve` returns. A job that
raises an exception, crashes or exceeds the suite's time limit has a *fault*, and the other jobs still run.
"""

import hashlib
import json
import os
import signal
import warnings
from functools import cache, partial
from importlib.metadata import version
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

import rsqp_scipy

RESULTS_FOLDER = Path(__file__).parents[1] / "results"  # ignored by git
PACKAGE_FOLDER = Path(rsqp_scipy.__file__).parent

# The message of an exception is cut to this many characters in a record.
MAX_FAULT_LENGTH = 200


class Job(NamedTuple):
    case: str  # the name of the settings within the suite, such as a noise level and a budget
    problem: str
    solver: str
    seed: int = 0


def select(records, **fields):
    """The list of the records whose jobs have the given fields. `records` is a dict from job to record."""
    return [
        record
        for job, record in records.items()
        if all(getattr(job, name) == value for name, value in fields.items())
    ]


def measure(suite, jobs, processes, solvers_to_repeat):
    """A dict from each job to its record. Cached records are used, except for `solvers_to_repeat`."""
    name = suite.__name__.removeprefix("suites.")
    RESULTS_FOLDER.mkdir(exist_ok=True)
    if getattr(suite, "MEASURES_TIME", False):
        return dict(_run_jobs(suite, name, jobs, processes=1))

    # Each line of the file is [key, record]. A later line overrides an earlier one with the same key.
    with (RESULTS_FOLDER / f"{name}.jsonl").open("a+") as file:
        file.seek(0)
        cached = dict(_read_json_lines(file))
        pending = [job for job in jobs if _cache_key(job) not in cached or job.solver in solvers_to_repeat]
        for job, record in _run_jobs(suite, name, pending, processes):
            cached[_cache_key(job)] = record
            print(json.dumps([_cache_key(job), record]), file=file, flush=True)
    return {job: cached[_cache_key(job)] for job in jobs}


def _read_json_lines(file):
    """The values on the complete lines. A process that was killed may have left an incomplete last line."""
    return [json.loads(line) for line in file if line.endswith("\n")]


def _cache_key(job):
    fingerprint = _code_fingerprint(include_rsqp=job.solver == "rsqp")
    return f"{job.case} {job.problem} {job.solver} {job.seed} {fingerprint}"


@cache
def _code_fingerprint(include_rsqp):
    """The versions of SciPy and NumPy, and a hash of the source of rsqp if that is included."""
    source = hashlib.sha256()
    if include_rsqp:
        for path in sorted(PACKAGE_FOLDER.rglob("*.py")):
            source.update(path.read_bytes())
    return f"{version('scipy')} {version('numpy')} {source.hexdigest()[:12]}"


def _run_jobs(suite, name, jobs, processes):
    """Yield (job, record) in the order of `jobs`, and show a progress bar with this name."""
    for problem in dict.fromkeys(job.problem for job in jobs):
        suite.prepare(problem)
    group_size = suite.JOBS_PER_PROCESS
    groups = [jobs[start : start + group_size] for start in range(0, len(jobs), group_size)]
    run_group = partial(_run_group, suite.solve, suite.TIME_LIMIT)
    with get_context("fork").Pool(processes) as pool:
        records = chain.from_iterable(pool.imap(run_group, groups))
        progress = tqdm(records, desc=name, total=len(jobs), smoothing=0, disable=None)
        for record, job in zip(progress, jobs):
            yield job, record


def _run_group(solve, time_limit, jobs):
    """The records of these jobs. If a job ends the child process, a new child takes the remaining jobs."""
    records = []
    while len(records) < len(jobs):
        records += _run_in_child(solve, time_limit, jobs[len(records) :])
        if len(records) < len(jobs):
            records.append(_fault_record(f"a crash, or no answer in {time_limit} s"))
    return records


def _run_in_child(solve, time_limit, jobs):
    """Run the jobs in order in one child process. Return the records that it sent before it ended."""
    reader, writer = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            _solve_and_send(solve, time_limit, jobs, writer)
        finally:
            os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        records = _read_json_lines(pipe)
    os.waitpid(child, 0)
    return records


def _solve_and_send(solve, time_limit, jobs, writer):
    """Write each job's record as a line of JSON to the file descriptor `writer`."""
    warnings.simplefilter("ignore")
    with os.fdopen(writer, "w") as pipe:
        for job in jobs:
            # The alarm ends this process. It counts elapsed time, because a timer on processor time would
            # lower the resolution of `time.process_time`, with which the solves are timed.
            signal.alarm(time_limit)
            try:
                record = solve(job)
            except Exception as error:
                record = _fault_record(f"{type(error).__name__}: {error}"[:MAX_FAULT_LENGTH])
            print(json.dumps(record, default=lambda array: array.tolist()), file=pipe, flush=True)


def _fault_record(message):
    return {"fault": message, "missed": True}
