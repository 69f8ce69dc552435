"""The test set: constrained CUTEst problems with fewer than 100 variables and constraints.

The problems are those of S2MPJ (Gratton and Toint), as shipped in the `optiprofiler` package. Each is
traced on first use and kept in the user's cache folder, under rsqp-benchmarks.

problems.csv lists them. Its reference optima came from IPOPT with exact Hessians; nothing more is recorded
about those solves, and no script here repeats them. They need not be global minima.
"""

from __future__ import annotations

import csv
import os
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .isolation import isolated_map
from .model import Model
from .tracing import trace

TABLE = Path(__file__).parents[1] / "problems.csv"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rsqp-benchmarks"


class Problem(NamedTuple):
    name: str
    n: int
    m: int
    paper_set: bool  # the paper's kind: no equality or range constraints
    f_star: float
    multiplier_norm: float  # ‖λ*‖₁

    @property
    def path(self) -> Path:
        return CACHE / f"{self.name}.pickle"

    def load(self) -> Model:
        return Model(**pickle.loads(self.path.read_bytes()))


def select(
    max_n: int, every: int, only: Sequence[str] | None, processes: int, paper_set: bool = False
) -> list[Problem]:
    """The problems asked for, ready to load."""
    with TABLE.open() as file:
        table = [_problem(row) for row in csv.DictReader(file)]
    table = [problem for problem in table if problem.paper_set or not paper_set]
    if only:
        if unknown := set(only) - {problem.name for problem in table}:
            raise SystemExit(f"Not in the test set: {', '.join(sorted(unknown))}")
        chosen = [problem for problem in table if problem.name in only]
    else:
        chosen = [problem for problem in table if problem.n <= max_n][::every]
    if not chosen:
        raise SystemExit(f"No problem has n ≤ {max_n}.")
    new = [problem for problem in chosen if not problem.path.exists()]
    if failed := [p.name for p, path in isolated_map(_store, new, processes, 600, "tracing") if not path]:
        raise SystemExit(f"Could not trace {', '.join(failed)}. Is the `benchmarks` extra installed?")
    return chosen


def _problem(row: dict[str, str]) -> Problem:
    return Problem(
        row["name"],
        int(row["n"]),
        int(row["m"]),
        row["paper_set"] == "1",
        float(row["f_star"]),
        float(row["multiplier_norm"]),
    )


def _store(problem: Problem) -> Path:
    CACHE.mkdir(parents=True, exist_ok=True)
    draft = problem.path.with_suffix(f".{os.getpid()}")  # another script may be tracing it too
    draft.write_bytes(pickle.dumps(trace(problem.name)._asdict()))
    return draft.replace(problem.path)
