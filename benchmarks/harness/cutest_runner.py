"""Solve CUTEst problems with added noise or a change of variables, and score and tabulate the results.

All the suites on CUTEst problems call `run_solver`. The other functions make up the suites `constrained` and
`unconstrained`, which differ only in their problems and their comparisons.
"""

import zlib
from typing import NamedTuple

import numpy as np
from problems.cutest import FALSE_SUCCESS_ERROR, SOLVED_ERROR, Problem
from scipy.optimize import Bounds, NonlinearConstraint

from .jobs import Job
from .report import median, percent, table
from .solvers import CountedSolver


class Case(NamedTuple):
    """The form in which a solver gets a problem."""

    noise_level: float = 0.0  # ε: each call adds uniform noise of ±ε to a value, and of ±√ε to a derivative
    derivatives: bool = False  # whether the gradient and the Jacobian are supplied
    budget: int | None = None  # the solver may spend budget·(n+1) evaluations
    sheared: bool = False  # whether the solver's variables are u, with x = S·u; see `_shear_matrix`


class Comparison(NamedTuple):
    """A group of lines in a table, with one line for each solver."""

    title: str
    case: str  # a key of CASES
    max_n: int  # the problems with more variables are left out
    solvers: tuple[str, ...]


CASES = {
    "exact": Case(derivatives=True),
    "exact-fd": Case(),
    "sheared": Case(sheared=True),
    "noisy": Case(noise_level=1e-4),
    "noisy-5": Case(noise_level=1e-4, budget=5),
    "noisy-10": Case(noise_level=1e-4, budget=10),
}


def _shear_matrix(seed, n):
    """A random matrix S of shape (n, n), whose singular values range from 1 to 1,000.

    In the variables u = S⁻¹·x, the valleys of the objective are narrow and parallel to no axis.
    """
    rng = np.random.default_rng([seed, n])
    (left, right), _ = np.linalg.qr(rng.normal(size=(2, n, n)))
    singular_values = np.logspace(0, 3, n)
    return (left * singular_values) @ right


def run_solver(job, problem, case, options, callback=None):
    """The result of the job's solver, with `x` in the problem's variables and the field `evaluations`."""
    model = problem.model
    x0 = problem.x0.copy()
    n = x0.size
    rng = np.random.default_rng([job.seed, zlib.crc32(job.problem.encode())])
    budget = None if case.budget is None else case.budget * (n + 1)
    solver = CountedSolver(job.solver, budget)
    if case.sheared:
        shear = _shear_matrix(job.seed, n)
        x0 = np.linalg.solve(shear, x0)

    def with_noise(function, noise_level):
        def call(x):
            # The test is made for every solver, so that it adds the same time to each.
            outside_bounds = ((x < model.xl) | (x > model.xu)).any()
            if outside_bounds and job.solver == "rsqp":
                raise RuntimeError("evaluated outside the bounds")
            if case.sheared:
                x = shear @ x
            value = function(x)
            if noise_level == 0:
                return value
            return value + rng.uniform(-noise_level, noise_level, np.shape(value))

        return call

    if case.derivatives:
        gradient = with_noise(problem.gradient, case.noise_level**0.5)
        jacobian = with_noise(problem.jacobian, case.noise_level**0.5)
    else:
        gradient = None
        jacobian = "2-point"
    objective = solver.count_objective(with_noise(problem.f, case.noise_level))
    constraints = []
    if model.cl.size:
        c = solver.count_constraints(with_noise(problem.c, case.noise_level))
        constraints.append(NonlinearConstraint(c, model.cl, model.cu, jac=jacobian))

    bounds = Bounds(model.xl, model.xu)
    result = solver.solve(objective, x0, constraints, options, jac=gradient, bounds=bounds, callback=callback)
    if case.sheared:
        result.x = shear @ result.x
    result.evaluations = solver.evaluations
    return result


def _solver_options(solver, n, noise_level):
    slsqp_iterations = 100 if noise_level > 0 else 1000
    if solver == "SLSQP":
        return {"maxiter": slsqp_iterations}
    if solver == "tuned SLSQP":
        # The settings of an expert who knows the noise level ε: a tolerance of ε and a difference step of √ε.
        if noise_level > 0:
            return {"maxiter": slsqp_iterations, "ftol": noise_level, "eps": noise_level**0.5}
        return {"maxiter": slsqp_iterations, "ftol": 1e-10, "eps": 1e-8}
    if solver == "COBYLA":
        return {"maxiter": 500 * n}
    if solver == "COBYQA":
        return {"maxfev": 500 * n}
    return {}


def solve(job):
    """The job's record. It has only `left_out` and `missed` if the problem does not suit the case."""
    case = CASES[job.case]
    problem = Problem(job.problem, case.noise_level)
    starts_solved = problem.error(problem.x0) <= SOLVED_ERROR
    # A bound on x is no longer a bound in the sheared variables.
    has_bounds = np.isfinite([problem.model.xl, problem.model.xu]).any()
    if starts_solved or (case.sheared and has_bounds):
        return {"left_out": True, "missed": False}

    n = problem.x0.size
    result = run_solver(job, problem, case, _solver_options(job.solver, n, case.noise_level))
    error = problem.error(result.x)
    false_success = result.success and error > FALSE_SUCCESS_ERROR and not problem.is_stationary(result.x)
    return {
        "n": n,
        "error": error,
        "success": bool(result.success),
        "missed": error > SOLVED_ERROR,
        "false_success": false_success,
        "evaluations": result.evaluations,
        "seconds": result.seconds,
    }


def jobs(catalogue, comparisons, names):
    """The jobs that the comparisons need on the named problems, each job once."""
    needed = [
        Job(comparison.case, name, solver)
        for comparison in comparisons
        for solver in comparison.solvers
        for name in names
        if catalogue[name].n <= comparison.max_n
    ]
    return list(dict.fromkeys(needed))


def scored_records(records, catalogue, comparison, solver):
    """The records that enter one solver's line of a comparison."""
    return [
        record
        for job, record in records.items()
        if job.case == comparison.case
        and job.solver == solver
        and catalogue[job.problem].n <= comparison.max_n
        and "left_out" not in record
    ]


def report(records, catalogue, comparisons):
    lines = []
    for comparison in comparisons:
        is_first_line = True
        for solver in comparison.solvers:
            scored = scored_records(records, catalogue, comparison, solver)
            if not scored:
                continue
            title = f"{comparison.title}, n ≤ {comparison.max_n} ({len(scored)})" if is_first_line else ""
            lines.append(_table_line(title, solver, scored))
            is_first_line = False
    return table(lines)


def _table_line(title, solver, records):
    solved = [record for record in records if not record["missed"]]
    return {
        "Problems": title,
        "Solver": solver,
        "Solved %": percent(not record["missed"] for record in records),
        "False success %": percent(record.get("false_success") for record in records),
        "Faults": sum("fault" in record for record in records),
        "Evaluations/(n+1)": median(record["evaluations"] / (record["n"] + 1) for record in solved),
        "Time, ms": median(1000 * record["seconds"] for record in solved),
    }
