"""Make a scored run, and find what its solver would have returned on a budget."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from . import scoring
from .conditions import CONDITIONS
from .problems import Problem
from .solvers import DERIVATIVE_FREE, LIMIT, OURS, SLOW, method_and_options
from .trial import Trial

CALLS_PER_VARIABLE = 1000  # rsqp may call each function 1000·(n + 1) times; the peers keep their own limits
PROFILE = (2, 3, 5, 7, 10, 20, 50, 100)  # the budgets of a data profile, in net calls / (n + 1)
# These may return another point than the last that they report, so each budget takes a run of its own.
# COBYQA picks the point for its callback as it picks its answer.
CHOOSING = (*OURS, "COBYLA")
SECONDS = 60


class Job(NamedTuple):
    condition: str
    solver: str
    level: float
    problem: Problem
    seed: int
    budget: int | None  # in net calls / (n + 1)
    profile: bool

    @property
    def key(self) -> str:
        return f"{self.condition} {self.level!r} {self.problem.name} {self.seed} {self.budget} {self.profile}"


@dataclass
class Score:
    start_error: float = np.inf
    error: float = np.inf
    success: bool = False
    stationary: bool = False
    calls: int = 0
    net_calls: int = 0
    derivative_calls: int = 0
    profile: list[float] = field(default_factory=lambda: [np.inf] * len(PROFILE))  # the errors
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
    trial = _trial(job)
    found = Score(start_error=scoring.error(trial, trial.start))
    try:
        result = _solve(job, trial, job.budget)
        found.error, found.success = scoring.error(trial, result.x), bool(result.success)
        found.stationary = not found.solved and scoring.stationary(trial, result.x)
        if job.profile:
            found.profile = [scoring.error(trial, _answer(job, trial, result, budget)) for budget in PROFILE]
    except Exception as fault:
        found.fault = f"{type(fault).__name__}: {fault}"[:80]
    found.calls, found.net_calls = trial.calls, min(trial.net_calls, _most_calls(job, job.budget))
    found.derivative_calls, found.seconds = trial.derivative_calls, trial.seconds
    return found


def _trial(job: Job) -> Trial:
    limits = (
        {"budget": CALLS_PER_VARIABLE * (job.problem.n + 1), "confined": True} if job.solver in OURS else {}
    )
    return Trial(job.problem, CONDITIONS[job.condition], job.level, job.seed, **limits)


def _most_calls(job: Job, budget: int | None) -> float:
    return budget * (job.problem.n + 1) if budget else np.inf


def _solve(job: Job, trial: Trial, budget: int | None) -> OptimizeResult:
    method, options = method_and_options(job.solver, job.level, trial.condition.stated, job.problem.n)
    derivatives = trial.condition.derivatives and job.solver not in DERIVATIVE_FREE
    calls = _most_calls(job, budget)
    if budget and job.solver in LIMIT:
        result = trial.solve(method, options | {LIMIT[job.solver]: calls}, derivatives)
        if trial.net_calls > calls:
            raise RuntimeError(f"{trial.net_calls} net calls on a budget of {calls}")
        return result
    if (budget or job.profile) and job.solver not in CHOOSING:
        return trial.watch(method, options, derivatives, calls)
    if not (job.level or job.profile or job.solver in SLOW):  # without noise, time a warm solve
        trial.solve(method, options, derivatives)
    return trial.solve(method, options, derivatives)


def _answer(job: Job, whole: Trial, result: OptimizeResult, budget: int) -> np.ndarray:
    if whole.net_calls <= (calls := _most_calls(job, budget)):
        return result.x
    return _solve(job, _trial(job), budget).x if job.solver in CHOOSING else whole.iterate_within(calls)
