"""Runs are kept in benchmarks/results/, one file for each solver, so that one solver can run again alone."""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import scipy

from .isolation import isolated_map
from .output import RESULTS

GROUPS, MOST_TOGETHER = 10, 50  # enough groups of jobs for each process to share the work out evenly

Job = TypeVar("Job")  # has a `solver`, and a `key` that names everything else that the run depends on
Run = TypeVar("Run")  # a dataclass with a field `fault`, and defaults for all others


def stored_map(
    function: Callable[[Job], Run],
    jobs: Sequence[Job],
    kind: type[Run],
    name: str,
    args: argparse.Namespace,
    seconds: int,
) -> dict[Job, Run]:
    """Each job's run. Those of the solvers in `args.rerun` are made anew, and others only if not stored.

    A run is appended as it ends, so an interrupted script resumes. `args.quick` neither reads nor writes.
    """
    folder = RESULTS / f"{name}-scipy-{scipy.__version__}"
    folder.mkdir(parents=True, exist_ok=True)
    files = {} if args.quick else {job.solver: folder / f"{job.solver}.jsonl" for job in jobs}

    def write(job: Job, fields: dict[str, Any] | None) -> None:
        if files:
            with files[job.solver].open("a") as file:
                file.write(json.dumps([job.key, fields]) + "\n")

    for job in jobs:
        if job.solver in args.rerun:  # struck out first, so that an interruption cannot mix old and new runs
            write(job, None)
    saved = {solver: _read(path) for solver, path in files.items()}
    runs = {job: kind(**fields) for job in jobs if (fields := saved.get(job.solver, {}).get(job.key))}
    if runs:
        solvers = ", ".join(dict.fromkeys(job.solver for job in runs))
        print(f"Reusing {len(runs)} stored runs, times included, of {solvers}; --rerun repeats them.\n")
    new = [job for job in jobs if job not in runs]
    together = 1 + min(len(new) // (GROUPS * args.jobs), MOST_TOGETHER)
    for job, run in isolated_map(function, new, args.jobs, seconds, "solving", together):
        runs[job] = run or kind(fault=f"crashed, or no answer in {seconds} s")
        write(job, asdict(runs[job]))
    return {job: runs[job] for job in jobs}


def _read(path: Path) -> dict[str, Any]:
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}
