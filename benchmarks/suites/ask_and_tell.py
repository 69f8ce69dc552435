"""`Optimizer` on the real simulators, beside `minimize` with ``diff_scheme="fit"``.

An answer is *good* as in the suite of simulators on a budget. Each campaign is scored at several numbers of
evaluations, by the result that it has at the end of the first round which reaches that number.
"""

import numpy as np
from harness.jobs import Job, select
from harness.report import median, percent, table
from problems.simulators import SIMULATIONS
from scipy.optimize import Bounds, minimize
from scipy.stats import qmc

from rsqp_scipy import Optimizer, Simulation, rsqp
from suites import simulators

JOBS_PER_PROCESS = 10
TIME_LIMIT = 300

# The numbers of evaluations at which a campaign is scored, and those of its earlier data, divided by n + 1.
BUDGETS = (2, 5, 10)
EARLIER_POINTS = 5

TITLES = {
    "fit": '`minimize`, `diff_scheme="fit"`',
    "batch-1": "`Optimizer`, `batch=1`",
    "batch-4": "`Optimizer`, `batch=4`",
    "earlier": "`Optimizer`, `batch=1`, with earlier data",
}

prepare = simulators.prepare


def jobs(quick):
    names = simulators.QUICK_PROBLEMS if quick else SIMULATIONS
    seeds = range(1 if quick else simulators.SEED_COUNT)
    return [Job(case, name, "rsqp", seed) for case in TITLES for name in names for seed in seeds]


def solve(job):
    simulation = SIMULATIONS[job.problem](job.seed)
    if job.case == "fit":
        results = {BUDGETS[-1]: _minimize(simulation)}
        round_sizes = []
    else:
        results, round_sizes = _run_campaign(job, simulation)
    scores = {
        budget: simulators.score(job.problem, simulation, result, simulators.CASES["budget-10"])
        for budget, result in results.items()
    }
    return {
        **{f"good_{budget}": not score["missed"] for budget, score in scores.items()},
        **scores[BUDGETS[-1]],
        "rounds_per_n_plus_1": (len(round_sizes) or results[BUDGETS[-1]].nfev) / (simulation.n + 1),
        "short_rounds": sum(size < max(round_sizes) for size in round_sizes[:-1]),
    }


def _constraint_limits(simulation):
    """The equalities come first, and the inequalities are cᵢ ≥ 0."""
    count = len(simulation.constraint_scales)
    return np.zeros(count), np.where(np.arange(count) < simulation.equality_count, 0.0, np.inf)


def _minimize(simulation):
    def function(x):
        outputs = simulation.simulate(x)
        return outputs[0], outputs[1:]

    split = Simulation(function)
    return minimize(
        split.objective,
        simulation.x0,
        method=rsqp,
        bounds=Bounds(simulation.lower, simulation.upper),
        constraints=split.constraint(*_constraint_limits(simulation)) if simulation.constraint_scales else (),
        options={"diff_scheme": "fit", "maxfev": BUDGETS[-1] * (simulation.n + 1)},
    )


def _evaluate(simulation, X):
    outputs = np.array([simulation.simulate(x) for x in X])
    return X, outputs[:, 0], outputs[:, 1:] if simulation.constraint_scales else None


def _run_campaign(job, simulation):
    """The result at each budget, and the number of points in each round."""
    unit = simulation.n + 1
    earlier = None
    if job.case == "earlier":
        sample = qmc.LatinHypercube(simulation.n, seed=job.seed).random(EARLIER_POINTS * unit)
        earlier = _evaluate(simulation, qmc.scale(sample, simulation.lower, simulation.upper))
    optimizer = Optimizer(
        simulation.x0,
        bounds=Bounds(simulation.lower, simulation.upper),
        constraint_bounds=_constraint_limits(simulation) if simulation.constraint_scales else None,
        batch=4 if job.case == "batch-4" else 1,
        evaluations=earlier,
        maxfev=BUDGETS[-1] * unit,
    )
    results = {}
    round_sizes = []
    for budget in BUDGETS:
        while not optimizer.done and sum(round_sizes) < budget * unit:
            X = optimizer.ask()
            optimizer.tell(*_evaluate(simulation, X))
            round_sizes.append(len(X))
        results[budget] = optimizer.result
    return results, round_sizes


def _percent_good(records, budget):
    key = f"good_{budget}"
    is_scored = any(key in record for record in records)
    return percent((record.get(key, False) for record in records), ".0f") if is_scored else "-"


def report(records):
    lines = []
    for case, title in TITLES.items():
        selected = select(records, case=case)
        finished = [record for record in selected if "fault" not in record]
        if selected:
            lines.append(
                {
                    "Interface": f"{title} ({len(selected)})",
                    **{f"Good % at {budget}·(n+1)": _percent_good(selected, budget) for budget in BUDGETS},
                    "False success %": percent((record["false_success"] for record in finished), ".0f"),
                    "Faults": len(selected) - len(finished),
                    "Rounds/(n+1)": median((record["rounds_per_n_plus_1"] for record in finished), ".1f"),
                    "Short rounds": sum(record["short_rounds"] for record in finished),
                }
            )
    by_problem = [
        {
            "Problem": name,
            **{case: _percent_good(select(records, case=case, problem=name), BUDGETS[-1]) for case in TITLES},
        }
        for name in dict.fromkeys(job.problem for job in records)
    ]
    legend = f"For each problem, the percentage of good answers at {BUDGETS[-1]}·(n+1) evaluations:"
    return f"{table(lines)}\n\n{legend}\n\n{table(by_problem)}"
