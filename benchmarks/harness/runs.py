"""Make scored runs, and keep those of the peers for the next time."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import scoring
from .conditions import CONDITIONS
from .isolation import isolated_map
from .problems import Problem
from .solvers import DERIVATIVE_FREE, PEERS, SLOW, method_and_options
from .trial import Trial

CALLS_PER_VARIABLE = 1000  # rsqp may call each function 1000·(n + 1) times; the peers keep their own limits
SECONDS = 60


class Job(NamedTuple):
    condition: str
    solver: str
    level: float
    problem: Problem
    seed: int

    @property
    def key(self) -> str:
        return f"{self.condition} {self.solver} {self.level!r} {self.problem.name} {self.seed}"


@dataclass
class Score:
    start_error: float = np.inf
    error: float = np.inf
    success: bool = False
    stationary: bool = False
    calls: int = 0
    net_calls: int = 0
    derivative_calls: int = 0
    first_solved: float = np.inf
    seconds: float = 0.0
    fault: str = ""

    @property
    def counts(self) -> bool:
        """A problem that is solved at x0 already says nothing about a solver."""
        return self.start_error > scoring.SOLVED

    @property
    def solved(self) -> bool:
        return self.error <= scoring.SOLVED


Runs = dict[Job, Score]


def score(job: Job) -> Score:
    condition = CONDITIONS[job.condition]
    limits = {"budget": CALLS_PER_VARIABLE * (job.problem.n + 1), "confined": True}
    trial = Trial(job.problem, condition, job.level, job.seed, **({} if job.solver in PEERS else limits))
    method, options = method_and_options(job.solver, job.level, condition.stated, job.problem.n)
    found = Score(start_error=scoring.error(trial, np.clip(trial.model.x0, trial.model.xl, trial.model.xu)))
    try:
        for _ in range(1 if job.level or job.solver in SLOW else 2):  # without noise, time a warm solve
            result = trial.solve(method, options, condition.derivatives and job.solver not in DERIVATIVE_FREE)
        found.error, found.success = scoring.error(trial, result.x), bool(result.success)
        found.stationary = not found.solved and scoring.stationary(trial, result.x)
        found.first_solved = scoring.first_solved(trial)
    except Exception as fault:
        found.fault = f"{type(fault).__name__}: {fault}"[:80]
    found.calls, found.net_calls = trial.calls, trial.net_calls
    found.derivative_calls, found.seconds = trial.derivative_calls, trial.seconds
    return found


def run_all(jobs: Sequence[Job], processes: int, store: Path, reuse: bool) -> Runs:
    """A peer's run is appended to `store` as it ends, so an interrupted comparison resumes."""
    lines = store.read_text().splitlines() if reuse and store.exists() else []
    saved = dict(map(json.loads, lines))
    runs = {job: Score(**saved[job.key]) for job in jobs if job.key in saved}
    if runs:
        print(f"Reusing {len(runs)} saved runs of the peers, times included; --fresh repeats them.\n")
    store.parent.mkdir(exist_ok=True)
    for job, found in isolated_map(score, [j for j in jobs if j not in runs], processes, SECONDS, "solving"):
        runs[job] = found or Score(fault=f"crashed, or no answer in {SECONDS} s")
        if job.solver in PEERS:
            with store.open("a") as file:
                file.write(json.dumps([job.key, asdict(runs[job])]) + "\n")
    return {job: runs[job] for job in jobs}
