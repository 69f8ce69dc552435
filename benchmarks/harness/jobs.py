"""Jobs, run in child processes so that a hang or a crash costs one run, and cached on disk. Needs `fork`."""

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

RESULTS = Path(__file__).parents[1] / "results"  # ignored by git
PACKAGE = Path(rsqp_scipy.__file__).parent


class Job(NamedTuple):
    case: str
    problem: str
    solver: str
    seed: int = 0


def pick(runs, **fields):
    """The runs whose jobs have these fields."""
    return [run for job, run in runs.items() if all(getattr(job, k) == v for k, v in fields.items())]


def measure(suite, jobs, processes, fresh):
    """Each job's run. The solvers in `fresh` are run again even where the cache has their results."""
    name, timed = suite.__name__.rpartition(".")[2], getattr(suite, "TIMED", False)
    RESULTS.mkdir(exist_ok=True)
    with (RESULTS / f"{name}.jsonl").open("a+") as file:
        file.seek(0)
        known = dict(json.loads(line) for line in file if line.endswith("\n") and not timed)
        new = [job for job in jobs if _key(job) not in known or job.solver in fresh]
        for problem in dict.fromkeys(job.problem for job in new):
            suite.prepare(problem)
        groups = [new[start : start + suite.TOGETHER] for start in range(0, len(new), suite.TOGETHER)]
        with get_context("fork").Pool(1 if timed else processes) as pool:
            answers = chain.from_iterable(pool.imap(partial(_isolated, suite.solve, suite.SECONDS), groups))
            for run, job in zip(tqdm(answers, name, len(new), smoothing=0, disable=None), new):
                known[_key(job)] = run
                if not timed:
                    print(json.dumps([_key(job), run]), file=file, flush=True)
    return {job: known[_key(job)] for job in jobs}


def _key(job):
    return " ".join(map(str, [*job, _code(job.solver == "rsqp")]))


@cache
def _code(ours):
    """What a cached run depends on: the versions of SciPy and NumPy and, for rsqp, its source."""
    source = b"".join(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")) if ours)
    return f"{version('scipy')} {version('numpy')} {hashlib.sha256(source).hexdigest()[:12]}"


def _isolated(solve, seconds, jobs):
    if not jobs:
        return []
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            warnings.simplefilter("ignore")
            with os.fdopen(writer, "w") as pipe:
                for job in jobs:
                    signal.alarm(seconds)  # a timer on processor time would coarsen that clock
                    try:
                        run = solve(job)
                    except Exception as error:
                        run = {"fault": f"{type(error).__name__}: {error}"[:200], "missed": True}
                    print(json.dumps(run, default=lambda array: array.tolist()), file=pipe, flush=True)
        finally:
            os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        runs = [json.loads(line) for line in pipe if line.endswith("\n")]
    os.waitpid(child, 0)
    if len(runs) < len(jobs):
        runs.append({"fault": f"a crash, or no answer in {seconds} s", "missed": True})
    return runs + _isolated(solve, seconds, jobs[len(runs) :])
