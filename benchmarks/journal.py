"""What the journal costs, how replay scales with its length, and what a kill repeats.

    python benchmarks/journal.py

The problem has 10 variables and cheap functions, and preset="paper" keeps it going until maxfev. An
evaluation is one call of one function, and one line of the journal. Times are by the wall clock, the least of
several runs, with the journal in the temporary folder. Replay times are those of all of minimize.

The kills come at random moments of a run with functions that sleep. An evaluation is finished once its
function has returned. One that returns in the instant before a kill, too late to be written, is counted as
repeated. The exit status is 1 if a resumed run ends anywhere but where an unbroken one does.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output
from scipy.optimize import minimize
from tqdm import tqdm

from rsqp_scipy import rsqp

N = 10
VICTIM = """
import sys, time
import numpy as np
from scipy.optimize import minimize
from rsqp_scipy import rsqp

folder, workers = sys.argv[1], int(sys.argv[2])

def finish(name, x, value):
    with open(f"{folder}/finished", "ab", buffering=0) as file:
        time.sleep(0.02)
        file.write(f"{name} {x.tobytes().hex()}\\n".encode())
    return value + 1e-4 * np.sin(1e7 * (np.sqrt(np.arange(2, 12)) @ x))

result = minimize(
    lambda x: finish("fun", x, np.sum((x - 1) ** 2)),
    np.linspace(-1, 1, 10),
    method=rsqp,
    constraints={"type": "ineq", "fun": lambda x: finish("ball", x, 1 - x @ x)},
    options={"journal": f"{folder}/run.jsonl", "workers": workers, "maxfev": int(sys.argv[3])},
)
print(result.x.tolist(), result.nfev)
"""


def timed(maxfev: int, journal: Path | None) -> tuple[float, int]:
    """The seconds and the evaluations of one run."""

    def ripple(x: np.ndarray) -> float:
        return 1e-2 * np.sin(1e7 * x.sum())

    options = {"preset": "paper", "noise_f": 1e-2, "noise_c": 1e-2, "maxiter": 10**9, "maxfev": maxfev}
    start = time.perf_counter()
    result = minimize(
        lambda x: np.sum((x - 1) ** 2) + ripple(x),
        np.linspace(-1, 1, N),
        method=rsqp,
        constraints={"type": "ineq", "fun": lambda x: 1 - x @ x + ripple(2 * x)},
        options={**options, "journal": journal},
    )
    return time.perf_counter() - start, result.nfev + result.ncev


def costs(folder: Path, maxfev: int, repeats: int) -> dict[str, Any]:
    times = []
    for repeat in range(repeats):
        path = folder / f"{maxfev}-{repeat}.jsonl"
        (plain, evaluations), (writing, _), (replay, _) = (timed(maxfev, to) for to in (None, path, path))
        times.append((plain, writing, replay))
    plain, writing, replay = np.min(times, axis=0)
    return {
        "evaluations": evaluations,
        "bytes each": path.stat().st_size // evaluations,
        "no journal, s": round(plain, 3),
        "writing, s": round(writing, 3),
        "cost each, ms": round(1e3 * (writing - plain) / evaluations, 3),
        "replay, s": round(replay, 3),
    }


def kills(folder: Path, workers: int, count: int) -> dict[str, Any]:
    def start(name: str) -> subprocess.Popen[str]:
        (folder / name).mkdir(parents=True, exist_ok=True)
        arguments = [str(folder / name), str(workers), str(15 * count)]
        return subprocess.Popen([sys.executable, "-c", VICTIM, *arguments], stdout=subprocess.PIPE, text=True)

    def finished(name: str) -> list[str]:
        log = folder / name / "finished"
        return log.read_text().splitlines() if log.exists() else []

    expected = start("unbroken").communicate()[0]
    rng, killed, late = np.random.default_rng(0), 0, Counter[str]()
    for moment in np.sort(rng.integers(1, len(finished("unbroken")), count)):
        run, before = start("broken"), len(finished("broken"))
        while run.poll() is None and len(finished("broken")) <= max(moment, before):
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.04))
        run.kill()
        at_the_kill = len(finished("broken"))
        killed += not run.communicate()[0]
        late.update(finished("broken")[at_the_kill:])  # a worker ends the call that it is in
    answer = start("broken").communicate()[0]
    repeated = Counter(finished("broken")) - late - Counter(finished("unbroken"))
    return {
        "workers": workers,
        "kills": killed,
        "evaluations": len(finished("unbroken")),
        "finished and repeated": repeated.total(),
        "same answer": answer == expected != "",
    }


def main() -> int:
    quick = command.new_parser(__doc__, problems=False).parse_args().quick
    maxfev, repeats, count = (300, 2, 2) if quick else (2500, 5, 20)
    output.print_versions()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short, long = (costs(folder, calls, repeats) for calls in tqdm((maxfev, 10 * maxfev), "timing"))
        resumed = [kills(folder / str(workers), workers, count) for workers in tqdm((1, 3), "killing")]
    output.print_table(f"Cost at n = {N}", [short, long])
    length, replay = (long[key] / short[key] for key in ("evaluations", "replay, s"))
    print(f"A journal {length:.1f} times as long takes {replay:.1f} times as long to replay.\n")
    output.print_table("Kills", resumed)
    return 0 if all(row["same answer"] for row in resumed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
