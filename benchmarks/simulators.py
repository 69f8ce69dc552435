"""Compare rsqp with five peers on five real simulators, by the truth at the point that each returns.

    pip install ".[simulators]"                     on Python 3.11 to 3.13
    python benchmarks/simulators.py --budget 10     with 10·(n+1) runs of the simulator
    python benchmarks/simulators.py                 until each solver stops, or for 50·(n+1) runs
    python benchmarks/simulators.py --solvers rsqp --only Chance --options '{"confidence": 0.95}'

harness/simulations.py has the problems and credits the makers of the simulators. The peers are SciPy's SLSQP,
COBYLA and COBYQA, NOMAD 4 (Audet, Le Digabel, Rochon Montplaisir and Tribes), and Py-BOBYQA (Cartis, Fiala,
Marteau and Roberts), which takes only bounds and so only San.

rsqp gets each problem in its own units, with no option but the budget; rsqp-fit adds diff_scheme="fit". The
peers get it scaled by hand: the box is -2.5 to 2.5, each margin is over its limit, and the objective is over
the gain that is possible. Each peer runs with all its settings below, and on each simulator the one with the
most good runs is kept, in hindsight. Its other options stay at their defaults.

    SLSQP       a difference step of 0.001, 0.03 or 0.3. On a budget, its last accepted iterate is its answer
    COBYLA      a first radius of 1 or 0.3
    COBYQA      a first radius of 1 or 0.3, and a last one of 1e-4, as COBYLA's is
    NOMAD       progressive barriers, a first frame of 1, and a least mesh of 1e-4
    Py-BOBYQA   a first radius of 1, with and without objfun_has_noise

    share           of the possible gain: (f(x0) - f(x)) / (f(x0) - best)
    good            a share of at least 0.95 (on a budget, 0.9), and no limit missed by over 1% (Chance: 20%)
    strictly good   a share of at least 0.9, and every true limit met with no allowance
    false success   success=True with a share under 0.8, or five times the allowed violation
    runs            of the simulator: one for each distinct x, as with a user's cache; the median. COBYQA is
                    charged only where it calls the objective

Runs are stored in benchmarks/results/. The peers' are reused, and --rerun with no name reuses those of rsqp
too. A fault of rsqp makes the exit status 1.
"""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import harness  # noqa: F401  (before NumPy)
import numpy as np
from harness import command, output
from harness.simulations import SIMULATIONS, Simulation
from harness.solvers import LIMIT, OBJECTIVE_ONLY, OURS, OverBudget, slsqp_watcher
from harness.store import stored_map
from scipy.optimize import Bounds, minimize

from rsqp_scipy import rsqp

LEAST_RADIUS = 1e-4
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "rsqp": [{}],
    "rsqp-fit": [{"diff_scheme": "fit"}],
    "SLSQP": [{"eps": step} for step in (0.001, 0.03, 0.3)],
    "COBYLA": [{"rhobeg": radius} for radius in (1.0, 0.3)],
    "COBYQA": [{"initial_tr_radius": radius, "final_tr_radius": LEAST_RADIUS} for radius in (1.0, 0.3)],
    "NOMAD": [{"INITIAL_FRAME_SIZE": "* 1", "MIN_MESH_SIZE": f"* {LEAST_RADIUS}"}],
    "Py-BOBYQA": [{"rhobeg": 1.0, "objfun_has_noise": noisy} for noisy in (False, True)],
}
MODULES = {"NOMAD": "PyNomad", "Py-BOBYQA": "pybobyqa"}
FULL = {"solvers": tuple(SETTINGS), "only": tuple(SIMULATIONS), "seeds": 5}
QUICK = {"solvers": ("rsqp", "COBYLA"), "only": ("Pid", "Chance"), "seeds": 1}  # these need SciPy alone
CAP = 50  # runs / (n + 1) without a budget
HALF_BOX = 2.5
GOOD, GOOD_ON_A_BUDGET, FALSE_SHARE, FALSE_VIOLATION = 0.95, 0.9, 0.8, 5
SECONDS = 300


class Job(NamedTuple):
    simulation: str
    solver: str
    options: str  # JSON
    budget: int | None
    cap: int
    seed: int

    @property
    def key(self) -> str:
        return f"{self.simulation} {self.options} {self.budget} {self.cap} {self.seed}"


@dataclass
class Run:
    share: float = -np.inf
    violation: float = np.inf  # in the scales of the margins
    success: bool = False
    runs: float = np.inf  # over n + 1
    fault: str = ""


Runs = dict[Job, Run]


class Task:
    """A simulation as a solver sees it: behind a cache, and scaled by hand if `gain` is given."""

    def __init__(self, simulation: Simulation, most_runs: int, gain: float | None) -> None:
        self.simulation, self.most_runs = simulation, most_runs
        self.paid: list[bytes] = []  # each x that counts as a run
        self._cache: dict[bytes, np.ndarray] = {}
        lower, upper = simulation.lower, simulation.upper
        self._middle, self._unit, self._scales = 0.0, 1.0, 1.0
        if gain is not None:
            self._middle, self._unit = (lower + upper) / 2, (upper - lower) / (2 * HALF_BOX)
            self._scales = np.array([gain, *simulation.scales])
        self.lower, self.u0, self.upper = (
            (x - self._middle) / self._unit for x in (lower, simulation.x0, upper)
        )

    def x(self, u: np.ndarray) -> np.ndarray:
        """COBYLA may leave the bounds."""
        return np.clip(
            self._middle + self._unit * np.asarray(u), self.simulation.lower, self.simulation.upper
        )

    def outputs(self, u: np.ndarray, free: bool = False) -> np.ndarray:
        if (key := self.x(u).tobytes()) not in self.paid and not free:
            self.paid.append(key)
            if len(self.paid) > self.most_runs + self.simulation.n:  # room for SLSQP's last gradient
                raise OverBudget
        if key not in self._cache:
            self._cache[key] = self.simulation.simulate(self.x(u)) / self._scales
        return self._cache[key]

    def minimize(
        self, method: Any, options: dict[str, Any], *more_constraints: Any
    ) -> tuple[np.ndarray, bool]:
        margins = {"type": "ineq", "fun": lambda u: self.outputs(u, free=method in OBJECTIVE_ONLY)[1:]}
        result = minimize(
            lambda u: self.outputs(u)[0],
            self.u0,
            method=method,
            bounds=Bounds(self.lower, self.upper),
            constraints=[margins] * bool(self.simulation.scales) + list(more_constraints),
            options=options,
        )
        return result.x, bool(result.success)


def by_slsqp(task: Task, options: dict[str, Any]) -> tuple[np.ndarray, bool]:
    iterates = [task.u0]
    with suppress(OverBudget):
        answer = task.minimize("SLSQP", options | {"maxiter": task.most_runs}, slsqp_watcher(iterates.append))
        if len(task.paid) <= task.most_runs:
            return answer
    paid = task.paid[: task.most_runs]
    return next(u for u in reversed(iterates) if task.x(u).tobytes() in paid), False


def by_nomad(task: Task, options: dict[str, Any]) -> tuple[np.ndarray, bool]:
    import PyNomad

    def blackbox(point: Any) -> int:
        outputs = task.outputs([point.get_coord(i) for i in range(point.size())])
        point.setBBO(" ".join(map(str, [outputs[0], *-outputs[1:]])).encode())
        return 1

    kinds = "OBJ" + " PB" * len(task.simulation.scales)
    options = options | {"BB_OUTPUT_TYPE": kinds, "MAX_BB_EVAL": task.most_runs, "DISPLAY_DEGREE": 0}
    lines = [f"{name} {value}" for name, value in options.items()]
    result = PyNomad.optimize(blackbox, task.u0.tolist(), task.lower.tolist(), task.upper.tolist(), lines)
    return np.array(result["x_single_best"]), result["run_flag"] == 1


def by_bobyqa(task: Task, options: dict[str, Any]) -> tuple[np.ndarray, bool]:
    import pybobyqa

    np.random.seed(0)  # for its restarts
    limits = {"bounds": (task.lower, task.upper), "maxfun": task.most_runs, "rhoend": LEAST_RADIUS}
    result = pybobyqa.solve(lambda u: task.outputs(u)[0], task.u0, **limits, **options)
    return result.x, result.flag == result.EXIT_SUCCESS


def solve(job: Job) -> Run:
    simulation, options = SIMULATIONS[job.simulation](job.seed), json.loads(job.options)
    first, ours = simulation.truth(simulation.x0)[0], job.solver in OURS
    gain = first - simulation.best
    task = Task(simulation, (job.budget or job.cap) * (simulation.n + 1), None if ours else gain)
    if job.solver in LIMIT:
        u, success = task.minimize(
            rsqp if ours else job.solver, options | {LIMIT[job.solver]: task.most_runs}
        )
    else:
        u, success = {"SLSQP": by_slsqp, "NOMAD": by_nomad, "Py-BOBYQA": by_bobyqa}[job.solver](task, options)
    if len(task.paid) > task.most_runs and job.solver != "SLSQP":
        return Run(fault=f"{len(task.paid)} runs on a budget of {task.most_runs}")
    last = simulation.truth(task.x(u))
    violation = float(np.max(-last[1:] / simulation.scales, initial=0.0))
    runs = min(len(task.paid), task.most_runs) / (simulation.n + 1)
    return Run(float((first - last[0]) / gain), violation, success, runs)


def good(job: Job, run: Run) -> bool:
    least = GOOD_ON_A_BUDGET if job.budget else GOOD
    return run.share >= least and run.violation <= SIMULATIONS[job.simulation].allowed


def false_success(job: Job, run: Run) -> bool:
    far_outside = run.violation > FALSE_VIOLATION * SIMULATIONS[job.simulation].allowed
    return run.success and (run.share < FALSE_SHARE or far_outside)


def merit(runs: Runs) -> tuple[float, ...]:
    """Of a setting: the most good runs, then the fewest false successes, then the greatest share."""
    counts = sum(map(good, runs, runs.values())), -sum(map(false_success, runs, runs.values()))
    return *counts, np.median([run.share for run in runs.values()])


def best_settings(runs: Runs) -> dict[tuple[str, str], Runs]:
    """For each simulation and solver, the runs of its best setting."""
    settings: dict[tuple[str, str], dict[str, Runs]] = defaultdict(lambda: defaultdict(dict))
    for job, run in runs.items():
        settings[job.simulation, job.solver][job.options][job] = run
    return {label: max(tried.values(), key=merit) for label, tried in settings.items()}


def summary(runs: Runs) -> dict[str, Any]:
    found = runs.values()
    return {
        "good": f"{sum(map(good, runs, found))} of {len(runs)}",
        "false successes": sum(map(false_success, runs, found)),
        "good without success": sum(good(job, run) and not run.success for job, run in runs.items()),
        "true limits met": sum(run.violation == 0 for run in found),
        "strictly good": sum(run.violation == 0 and run.share >= GOOD_ON_A_BUDGET for run in found),
        "median share": output.median((run.share for run in found), ".3f"),
        "runs/(n+1)": output.median(run.runs for run in found),
        "faults": sum(bool(run.fault) for run in found),
    }


def print_tables(groups: dict[tuple[str, str], Runs]) -> None:
    totals: dict[str, Runs] = defaultdict(dict)
    rows = []
    for (simulation, solver), runs in groups.items():
        totals[solver] |= runs
        setting = ", ".join(f"{name}={value}" for name, value in json.loads(next(iter(runs)).options).items())
        rows.append({"simulator": simulation, "solver": solver} | summary(runs) | {"options": setting})
    output.print_table("By simulator", rows)
    output.print_table("In all", [{"solver": solver} | summary(runs) for solver, runs in totals.items()])


def json_object(word: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(options := json.loads(word), dict):
            return options
    raise argparse.ArgumentTypeError(f'must be a JSON object, such as {{"refine": 100}}, not {word}')


def arguments() -> argparse.Namespace:
    parser = command.new_parser(__doc__, problems=False)
    parser.add_argument("--solvers", nargs="+", choices=SETTINGS, metavar="SOLVER", help=", ".join(SETTINGS))
    parser.add_argument("--only", nargs="+", choices=SIMULATIONS, metavar="NAME", help=", ".join(SIMULATIONS))
    parser.add_argument(
        "--seeds", type=command.positive, help=f"for each simulator (default {FULL['seeds']})"
    )
    parser.add_argument("--first-seed", type=int, default=0, help="for other runs than the published ones")
    limit = parser.add_mutually_exclusive_group()
    limit.add_argument("--budget", type=command.budget, metavar="K", help="K·(n+1) runs of the simulator")
    limit.add_argument(
        "--cap", type=command.budget, default=CAP, metavar="K", help="the same, without a budget"
    )
    parser.add_argument(
        "--options", type=json_object, default={}, metavar="JSON", help="more options for rsqp"
    )
    command.add_jobs(parser)
    command.add_rerun(parser, list(SETTINGS))
    return parser.parse_args()


def main() -> int:
    args = arguments()
    command.apply_form(args, QUICK if args.quick else FULL)
    jobs = [
        Job(name, solver, json.dumps(setting | more), args.budget, args.cap, args.first_seed + seed)
        for name in args.only
        for solver in args.solvers
        if solver != "Py-BOBYQA" or not SIMULATIONS[name].scales
        for more in [args.options if solver in OURS else {}]
        for setting in SETTINGS[solver]
        for seed in range(args.seeds)
    ]
    if not jobs:
        raise SystemExit("Py-BOBYQA takes no constraints, so it needs San.")
    try:
        for name in args.only:  # here, so that the processes share the imports
            (simulation := SIMULATIONS[name](0)).simulate(simulation.x0)
        for solver in MODULES.keys() & args.solvers:
            import_module(MODULES[solver])
    except ImportError as error:
        raise SystemExit(f"{error}. Is the `simulators` extra installed?") from None
    output.print_versions()
    limit = f"A budget of {args.budget}" if args.budget else f"No budget, but at most {args.cap}"
    print(f"{limit}·(n+1) runs; {args.seeds} seeds from {args.first_seed}.\n")
    runs = stored_map(solve, jobs, Run, "simulators", args, SECONDS)
    print_tables(best_settings(runs))
    faults = [{"solver": job.solver, "run": job.key, "fault": r.fault} for job, r in runs.items() if r.fault]
    output.print_table("Faults", faults)
    return 1 if any(fault["solver"] in OURS for fault in faults) else 0


if __name__ == "__main__":
    raise SystemExit(main())
