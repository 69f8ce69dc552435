"""Properties of the public method, on random problems."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from problems import Problem, Spy, derivative, inequality, noisy, solve, within
from scipy.optimize import nnls

seeds = st.integers(0, 2**32 - 1)


@st.composite
def convex_problems(draw):
    """A strictly convex problem, built around a chosen solution and chosen multipliers."""
    n, m, rng = draw(st.integers(1, 5)), draw(st.integers(1, 6)), np.random.default_rng(draw(seeds))
    x, normals, bends = rng.uniform(-2, 2, n), rng.normal(size=(m, n)), rng.uniform(0, 0.5, m)
    normals *= np.sign(normals @ rng.normal(size=n))[:, None]  # so that some direction leads inside
    active, root = rng.random(m) < 0.5, rng.normal(size=(n, n))
    slack, slope = rng.uniform(0.1, 2, m) * ~active, (rng.uniform(0.1, 2, m) * active) @ normals
    hessian = root @ root.T / n + 0.2 * np.eye(n)
    return Problem(
        lambda y: slope @ (y - x) + (y - x) @ hessian @ (y - x) + 0.1 * np.sum((y - x) ** 4),
        x + rng.uniform(-3, 3, n),
        0.0,
        ineq=lambda y: slack + normals @ (y - x) - bends * ((y - x) @ (y - x)),
        x=x,
    )


@st.composite
def wavy_problems(draw):
    """A nonconvex problem in a box, which may well be infeasible. Some variables are fixed or nearly so."""
    n, m, rng = draw(st.integers(1, 4)), draw(st.integers(1, 3)), np.random.default_rng(draw(seeds))
    waves, slopes, shifts = rng.normal(size=(m + 2, n)), rng.normal(size=(m + 2, n)), rng.normal(size=m + 2)
    lower, widths = rng.uniform(-3, 0, n), rng.choice([0, 1e-9, 1, 4, 4, 4, 4, 4], n)

    def rows(x):
        return np.sin(waves @ x) + slopes @ x + shifts

    return Problem(
        lambda x: rows(x)[0] + 0.2 * x @ x,
        rng.uniform(-3, 3, n),
        np.nan,
        eq=(lambda x: rows(x)[1:2]) if draw(st.booleans()) else None,
        ineq=lambda x: rows(x)[2:] + 1,
        bounds=np.column_stack([lower, lower + widths]),
    )


@given(convex_problems(), st.booleans())
def test_convex_problems_are_solved(problem, derivatives):
    problem.check(problem.solve(derivatives))


@given(convex_problems(), st.sampled_from([1e-8, 1e-5, 1e-3]))
def test_noisy_convex_problems_are_solved_to_the_floor(problem, level):
    problem.check(problem.solve(noise=level), ftol=50 * level, ctol=5 * level)


@given(convex_problems(), st.booleans(), seeds)
def test_rescaling_changes_no_answer(problem, derivatives, seed):
    rng = np.random.default_rng(seed)
    sizes = 1, len(problem.ineq(problem.x)), len(problem.x)
    objective, rows, variables = (10 ** rng.uniform(-8, 8, size) for size in sizes)
    problem.check(problem.in_units(objective[0], rows, variables).solve(derivatives), units=variables)


@given(convex_problems(), st.booleans(), st.data())
def test_reordering_and_duplicating_rows_changes_no_answer(problem, derivatives, data):
    rows = list(range(len(problem.ineq(problem.x))))
    order = data.draw(st.permutations(rows + data.draw(st.lists(st.sampled_from(rows), max_size=4))))
    problem.check(replace(problem, ineq=lambda x: problem.ineq(x)[order]).solve(derivatives))


@given(wavy_problems(), st.sampled_from([0, 1e-6, 1e-1]), st.booleans())
def test_no_call_outside_the_bounds(problem, level, derivatives):
    spies = fun, rows, jac = [
        Spy(noisy(function, level)) for function in (problem.fun, problem.ineq, derivative(problem.fun))
    ]
    result = solve(
        fun, problem.x0, jac=jac if derivatives else None, bounds=problem.bounds, constraints=inequality(rows)
    )
    assert within([result.x, *(x for spy in spies for x in spy.points)], problem.bounds)


@given(wavy_problems(), st.booleans())
def test_success_implies_the_kkt_conditions(problem, derivatives):
    result = problem.solve(derivatives)
    x, (lower, upper), identity = result.x, problem.bounds.T, np.eye(result.x.size)
    if not result.success:
        assert problem.violation(x) > 1e-6, f"a failure at a feasible point: {result.message}"
        return
    assert problem.violation(x) <= 1e-6
    # ∇f must be a nonnegative sum of the inward normals of what is active.
    normals = [np.zeros((1, x.size)), identity[x - lower < 1e-5], -identity[upper - x < 1e-5]]
    normals.append(derivative(problem.ineq)(x)[problem.ineq(x) < 1e-5])
    if problem.eq:
        normals += [derivative(problem.eq)(x), -derivative(problem.eq)(x)]
    assert nnls(np.vstack(normals).T, derivative(problem.fun)(x))[1] < 1e-2
