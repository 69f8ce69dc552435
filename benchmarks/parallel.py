"""Speed-up from 8 workers at n = 16, with a slow objective and slow constraints, beside SLSQP's.

    python benchmarks/parallel.py
    python benchmarks/parallel.py --rounds     only the count of rounds, which needs no sleeping

The functions sleep, so the machine needs no 8 cores. Times are by the wall clock, for the whole call of
minimize: those with processes include starting and stopping them. The time without workers is the sum of the
sleeps, counted in a run that skips them, which leaves out the solver's own time and so errs against the
workers. The ceiling is the speed-up if workers cost nothing: single points, such as those of the line search,
cannot be shared out. The exit status is 1 if workers change an answer of rsqp.

A round is the wait for one run of a simulator that serves all functions: a single point, or up to 8 that the
workers share. Rounds are counted up to the verdict at n = 15, with noise of 1e-4 that is a fixed function of
x, as the median over 10 starts. The script also runs on releases that have no `batch`, and leaves it out.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize
from tqdm import tqdm

from rsqp_scipy import rsqp

N, WORKERS = 16, 8
X0 = np.full(N, 0.2)
ROUNDS_N, STARTS = 15, 10
NOISE = {"smooth": 0.0, "noisy": 1e-4}


def solve(
    method: Any, noise: float, pause: Callable[[np.ndarray], Any], x0: np.ndarray = X0, **options: Any
) -> OptimizeResult:
    weights = np.linspace(1, 3, x0.size)

    def ripple(x: np.ndarray) -> float:  # repeatable, so that every run takes the same path
        return noise * np.sin(1e7 * (np.sqrt(weights) @ x))

    def fun(x: np.ndarray) -> float:
        pause(x)
        return weights @ (x - 1) ** 2 + ripple(x)

    def limits(x: np.ndarray) -> np.ndarray:
        pause(x)
        return np.array([4 - x @ x, 0.1 - x[0] * x[1]]) + ripple(2 * x)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unknown solver options: workers", OptimizeWarning)  # SciPy < 1.16
        constraints = {"type": "ineq", "fun": limits}
        return minimize(fun, x0, method=method, constraints=constraints, options=options)


def count(method: Any, noise: float) -> tuple[OptimizeResult, int, float]:
    """The result, the sleeps, and the sleeps one after another if workers share out each batch."""
    sleeps, saved = [], []

    def counting_map(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        before = len(sleeps)
        results = list(map(function, items))
        saved.append((len(sleeps) - before) * (1 - math.ceil(len(results) / WORKERS) / len(results)))
        return results

    result = solve(method, noise, lambda _: sleeps.append(None), workers=counting_map)
    return result, len(sleeps), len(sleeps) - sum(saved)


def rounds(x0: np.ndarray, **options: Any) -> tuple[OptimizeResult, int, int]:
    """The result, the runs of the simulator, and the rounds."""
    points: set[bytes] = set()
    saved = []

    def counting_map(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        before = len(points)
        results = list(map(function, items))
        saved.append((new := len(points) - before) - math.ceil(new / WORKERS))
        return results

    result = solve(
        rsqp, NOISE["noisy"], lambda x: points.add(x.tobytes()), x0, workers=counting_map, **options
    )
    return result, len(points), len(points) - sum(saved)


def count_rounds(options: dict[str, int], starts: int) -> dict[str, Any]:
    found = []
    for x0 in np.random.default_rng(0).uniform(0, 0.4, (starts, ROUNDS_N)):
        result, runs, waits = rounds(x0, **options)
        gap = solve(rsqp, 0.0, lambda _: None, x0).fun - result.fun
        found.append((result.success, abs(gap) / NOISE["noisy"], runs, waits))
    successes, gaps, runs, waits = zip(*found)
    return {
        "batch": options.get("batch", "default"),
        "successes": f"{sum(successes)} of {starts}",
        "error of fun / noise": output.median(gaps),
        "runs": output.median(runs),
        "rounds": output.median(waits),
        "range": f"{min(waits)} to {max(waits)}",
    }


def measure(solver: str, problem: str, kind: str, seconds: float) -> dict[str, Any]:
    method, noise = rsqp if solver == "rsqp" else solver, NOISE[problem]
    expected, sleeps, least = count(method, noise)
    with ThreadPoolExecutor(WORKERS) as threads:
        workers = WORKERS if kind == "processes" else threads.map
        start = time.perf_counter()
        result = solve(method, noise, lambda _: time.sleep(seconds), workers=workers)
        elapsed = time.perf_counter() - start
    return {
        "solver": solver,
        "problem": problem,
        "workers": kind,
        "nfev": result.nfev,
        "alone, s": f"{sleeps * seconds:.1f}",
        "with workers, s": f"{elapsed:.1f}",
        "speed-up": f"{sleeps * seconds / elapsed:.2f}",
        "ceiling": f"{sleeps / least:.2f}",
        "same answer": bool(np.array_equal(result.x, expected.x)),
    }


def main() -> int:
    parser = command.new_parser(__doc__, problems=False)
    parser.add_argument("--sleep", type=float, metavar="SECONDS", help="for each call (default 0.25)")
    parser.add_argument("--rounds", action="store_true", help="count the rounds, and time nothing")
    args = parser.parse_args()
    output.print_versions()
    settings = [{}, {"batch": WORKERS}] if "batch :" in rsqp.__doc__ else [{}]
    rows = [count_rounds(options, 2 if args.quick else STARTS) for options in settings]
    output.print_table(f"Rounds to the verdict: {WORKERS} workers, n = {ROUNDS_N}, noisy", rows)
    if args.rounds:
        return 0
    seconds = args.sleep or (0.02 if args.quick else 0.25)
    cases = [("rsqp", problem, kind) for problem in NOISE for kind in ("processes", "threads")]
    cases.append(("SLSQP", "smooth", "threads"))  # its own processes cannot take closures
    rows = [measure(*case, seconds) for case in tqdm(cases, "timing")]
    output.print_table(f"{WORKERS} workers, n = {N}, {seconds:g} s for each call", rows)
    return 0 if all(row["same answer"] for row in rows if row["solver"] == "rsqp") else 1


if __name__ == "__main__":
    raise SystemExit(main())
