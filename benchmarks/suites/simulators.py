"""Real simulators, scored by the noise-free functions at the point x that a solver returns.

The *progress* at x is (f(x0) - f(x)) / (f(x0) - f*), which is the fraction of the possible reduction that was
achieved. The *violation* is the largest violation of a constraint, in units of its constraint scale. An
answer is *good* if its progress is at least the case's minimum, and its violation is within the problem's
tolerance.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from harness.jobs import Job, select
from harness.report import COLOURS, median, percent, table
from harness.solvers import ALL_SOLVERS, CountedSolver
from problems.simulators import SIMULATIONS
from scipy.optimize import Bounds

JOBS_PER_PROCESS = 10
TIME_LIMIT = 120
PICTURE_NAME = "headline"

SOLVERS = ("rsqp", "SLSQP", "COBYLA", "COBYQA")
QUICK_PROBLEMS = ("Pid", "Chance")  # these two need only SciPy
SEED_COUNT = 10

# The solvers other than rsqp get variables that are scaled to an interval of this width around zero.
SCALED_BOX_WIDTH = 5

# A success is false if the progress is below this, unless the noise explains the gap f(x) - f*.
FALSE_SUCCESS_PROGRESS = 0.8

# The noise explains a gap of up to this many standard deviations of the simulated objective at x.
MAX_GAP_IN_DEVIATIONS = 5

# That standard deviation is estimated from this many replicates.
REPLICATE_COUNT = 8

# A success is also false if the violation exceeds this multiple of the problem's tolerance.
FALSE_SUCCESS_VIOLATION_FACTOR = 5


class Case(NamedTuple):
    title: str
    budget: int  # the solver is stopped after budget·(n+1) evaluations
    min_progress: float  # of a good answer


CASES = {
    "budget-10": Case(title="within 10·(n+1) evaluations", budget=10, min_progress=0.9),
    "no-budget": Case(title="without a budget", budget=300, min_progress=0.95),
}


class ScaledSimulation:
    """A simulation in the units that one solver gets: x = centre + x_scale·u, and outputs / output_scales.

    rsqp gets the problem in its own units. The other solvers get it scaled by hand: the variables by their
    bounds, the constraints by their scales and, for SLSQP, the objective by |f*|.
    """

    def __init__(self, simulation, solver_name):
        self._simulation = simulation
        self._outputs_by_point = {}
        if solver_name == "rsqp":
            self._centre = 0
            self._x_scale = 1
            self._output_scales = 1
        else:
            self._centre = (simulation.lower + simulation.upper) / 2
            self._x_scale = (simulation.upper - simulation.lower) / SCALED_BOX_WIDTH
            objective_scale = abs(simulation.f_star) if solver_name == "SLSQP" else 1
            self._output_scales = np.array([objective_scale, *simulation.constraint_scales], float)

    def to_scaled(self, x):
        return (x - self._centre) / self._x_scale

    def to_original(self, u):
        return np.clip(self._centre + self._x_scale * u, self._simulation.lower, self._simulation.upper)

    def objective(self, u):
        return self._outputs(u)[0]

    def equalities(self, u):
        return self._outputs(u)[1 : 1 + self._simulation.equality_count]

    def inequalities(self, u):
        return self._outputs(u)[1 + self._simulation.equality_count :]

    def _outputs(self, u):
        """Each point is simulated only once for all the functions, as it would be with a user's cache."""
        x = self.to_original(u)
        key = x.tobytes()
        if key not in self._outputs_by_point:
            self._outputs_by_point[key] = self._simulation.simulate(x) / self._output_scales
        return self._outputs_by_point[key].copy()


def jobs(quick):
    names = QUICK_PROBLEMS if quick else SIMULATIONS
    seeds = range(1 if quick else SEED_COUNT)
    return [
        Job(case, name, solver, seed)
        for case in CASES
        for name in names
        for solver in SOLVERS
        for seed in seeds
    ]


def prepare(name):
    """Import the problem's library and cache f(x0), so that the child processes inherit both."""
    _true_objective(name, tuple(SIMULATIONS[name](seed=0).x0))


@cache
def _true_objective(name, x):
    return SIMULATIONS[name](seed=0).truth(np.array(x))[0]


def solve(job):
    case = CASES[job.case]
    simulation = SIMULATIONS[job.problem](job.seed)
    solver = CountedSolver(job.solver, budget=case.budget * (simulation.n + 1))
    scores = score(job.problem, simulation, _run_solver(solver, simulation), case)
    # A repeated point costs nothing here, because its outputs come from the cache.
    evaluations = min(len(solver.points), solver.budget)
    return {**scores, "evaluations_per_n_plus_1": evaluations / (simulation.n + 1)}


def score(name, simulation, result, case):
    """How good `result.x` is, and whether `result.success` is false."""
    x = result.x
    success = bool(result.success)
    f0 = _true_objective(name, tuple(simulation.x0))
    true_outputs = simulation.truth(x)
    f = true_outputs[0]
    progress = (f0 - f) / (f0 - simulation.f_star)
    violation = _scaled_violation(simulation, true_outputs[1:])
    is_good = progress >= case.min_progress and violation <= simulation.feasibility_tolerance
    is_far_from_optimal = progress < FALSE_SUCCESS_PROGRESS and _gap_exceeds_noise(simulation, x, f)
    is_far_from_feasible = violation > FALSE_SUCCESS_VIOLATION_FACTOR * simulation.feasibility_tolerance
    return {
        "progress": progress,
        "violation": violation,
        "success": success,
        "missed": not is_good,
        "false_success": success and (is_far_from_optimal or is_far_from_feasible),
    }


def _run_solver(solver, simulation):
    """The solver's result, with x in the problem's own units."""
    scaled = ScaledSimulation(simulation, solver.name)
    constraints = []
    if simulation.equality_count > 0:
        constraints.append({"type": "eq", "fun": solver.count_constraints(scaled.equalities)})
    if len(simulation.constraint_scales) > simulation.equality_count:
        constraints.append({"type": "ineq", "fun": solver.count_constraints(scaled.inequalities)})
    # SLSQP's default limit on the iterations must not stop it before the budget does.
    options = {"maxiter": solver.budget} if solver.name == "SLSQP" else {}
    result = solver.solve(
        solver.count_objective(scaled.objective),
        scaled.to_scaled(simulation.x0),
        constraints,
        options,
        bounds=Bounds(scaled.to_scaled(simulation.lower), scaled.to_scaled(simulation.upper)),
    )
    result.x = scaled.to_original(result.x)
    return result


def _scaled_violation(simulation, c):
    """The largest of |cᵢ| over the equalities, -cᵢ over the inequalities and 0, after scaling c."""
    scaled = c / np.array(simulation.constraint_scales, float)
    equalities = scaled[: simulation.equality_count]
    return np.r_[0, -scaled, equalities].max()


def _gap_exceeds_noise(simulation, x, f):
    """Whether the gap between the noise-free objective f at x and f* is too large to be due to noise."""
    replicates = [simulation.simulate(x)[0] for _ in range(REPLICATE_COUNT)]
    return f - simulation.f_star > MAX_GAP_IN_DEVIATIONS * np.std(replicates)


def _percent_good(records):
    return percent((not record["missed"] for record in records), ".0f")


def _percent_false_success(records):
    return percent((record.get("false_success") for record in records), ".0f")


def _median_evaluations(records):
    return median((record["evaluations_per_n_plus_1"] for record in records if "fault" not in record), ".0f")


def report(records):
    legend = (
        "For each problem, a cell gives the percentage of good answers on the budget / without one. "
        "In brackets are the evaluations/(n+1) without a budget."
    )
    return f"{_table_of_totals(records)}\n\n{legend}\n\n{_table_by_problem(records)}"


def _table_of_totals(records):
    lines = []
    for case_name, case in CASES.items():
        for solver in SOLVERS:
            selected = select(records, case=case_name, solver=solver)
            if not selected:
                continue
            good_without_success = [not record["missed"] and not record["success"] for record in selected]
            lines.append(
                {
                    "Case": f"{case.title.capitalize()} ({len(selected)})",
                    "Solver": solver,
                    "Good %": _percent_good(selected),
                    "False success %": _percent_false_success(selected),
                    "Good but no success %": percent(good_without_success, ".0f"),
                    "Faults": sum("fault" in record for record in selected),
                    "Evaluations/(n+1)": _median_evaluations(selected),
                }
            )
    return table(lines)


def _table_by_problem(records):
    lines = []
    for name in dict.fromkeys(job.problem for job in records):
        line = {"Problem": name}
        for solver in SOLVERS:
            on_budget = select(records, case="budget-10", problem=name, solver=solver)
            no_budget = select(records, case="no-budget", problem=name, solver=solver)
            good = f"{_percent_good(on_budget)} / {_percent_good(no_budget)}"
            line[solver] = f"{good} ({_median_evaluations(no_budget)})"
        lines.append(line)
    return table(lines)


def headline(records):
    lines = []
    for case_name, case in CASES.items():
        good = {"In percent": f"Real simulators, {case.title}: good"}
        false_successes = {"In percent": "… false successes"}
        for solver in ALL_SOLVERS:  # the README's table also has a column for tuned SLSQP
            selected = select(records, case=case_name, solver=solver)
            good[solver] = _percent_good(selected)
            false_successes[solver] = _percent_false_success(selected)
        lines += [good, false_successes]
    return lines


def draw(records, figure):
    left, middle, right = figure.subplots(1, 3, sharey=True)
    _draw_bars(left, records, "budget-10", "Good answers", _percent_good)
    _draw_bars(middle, records, "no-budget", "Good answers", _percent_good)
    _draw_bars(right, records, "no-budget", "False successes", _percent_false_success)
    left.set_ylabel("% of solves on real simulators")


def _draw_bars(axes, records, case_name, label, score):
    """Draw one bar for each solver. Its height is `score` of the solver's records in this case."""
    heights = {}
    for solver in SOLVERS:
        selected = select(records, case=case_name, solver=solver)
        if selected:
            heights[solver] = float(score(selected))
    bars = axes.bar(list(heights), list(heights.values()), color=[COLOURS[solver] for solver in heights])
    axes.bar_label(bars)
    axes.set(title=f"{label}\n{CASES[case_name].title}", ylim=(0, 108))
    axes.tick_params("x", labelsize=8)
