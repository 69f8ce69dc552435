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
    n = draw(st.integers(1, 5))
    m = draw(st.integers(1, 6))
    rng = np.random.default_rng(draw(seeds))
    x = rng.uniform(-2, 2, n)
    normals = rng.normal(size=(m, n))
    curvatures = rng.uniform(0, 0.5, m)
    normals *= np.sign(normals @ rng.normal(size=n))[:, None]  # so that the feasible set has an interior
    active = rng.random(m) < 0.5
    root = rng.normal(size=(n, n))
    slack = rng.uniform(0.1, 2, m) * ~active
    multipliers = rng.uniform(0.1, 2, m) * active
    gradient = multipliers @ normals
    hessian = root @ root.T / n + 0.2 * np.eye(n)
    return Problem(
        lambda y: gradient @ (y - x) + (y - x) @ hessian @ (y - x) + 0.1 * np.sum((y - x) ** 4),
        x + rng.uniform(-3, 3, n),
        0.0,
        ineq=lambda y: slack + normals @ (y - x) - curvatures * ((y - x) @ (y - x)),
        x=x,
    )


@st.composite
def wavy_problems(draw):
    """A nonconvex problem in a box, which may well be infeasible. Some variables are fixed or nearly so."""
    n = draw(st.integers(1, 4))
    m = draw(st.integers(1, 3))
    rng = np.random.default_rng(draw(seeds))
    frequencies = rng.normal(size=(m + 2, n))
    linear_terms = rng.normal(size=(m + 2, n))
    shifts = rng.normal(size=m + 2)
    lower = rng.uniform(-3, 0, n)
    widths = rng.choice([0, 1e-9, 1, 4, 4, 4, 4, 4], n)

    def outputs(x):
        return np.sin(frequencies @ x) + linear_terms @ x + shifts

    return Problem(
        lambda x: outputs(x)[0] + 0.2 * x @ x,
        rng.uniform(-3, 3, n),
        np.nan,
        eq=(lambda x: outputs(x)[1:2]) if draw(st.booleans()) else None,
        ineq=lambda x: outputs(x)[2:] + 1,
        bounds=np.column_stack([lower, lower + widths]),
    )


@given(convex_problems(), st.booleans())
def test_convex_problems_are_solved(problem, derivatives):
    problem.check(problem.solve(derivatives))


@given(convex_problems(), st.sampled_from([1e-8, 1e-5, 1e-3]))
def test_noisy_convex_problems_are_solved_to_the_noise_floor(problem, level):
    problem.check(problem.solve(noise=level), ftol=50 * level, ctol=5 * level)


@given(convex_problems(), st.booleans(), seeds)
def test_rescaling_changes_no_answer(problem, derivatives, seed):
    rng = np.random.default_rng(seed)
    sizes = 1, len(problem.ineq(problem.x)), len(problem.x)
    objective, constraints, variables = (10 ** rng.uniform(-8, 8, size) for size in sizes)
    problem.check(problem.in_units(objective[0], constraints, variables).solve(derivatives), units=variables)


@given(convex_problems(), st.booleans(), st.data())
def test_reordering_and_duplicating_constraints_changes_no_answer(problem, derivatives, data):
    indices = list(range(len(problem.ineq(problem.x))))
    order = data.draw(st.permutations(indices + data.draw(st.lists(st.sampled_from(indices), max_size=4))))
    problem.check(replace(problem, ineq=lambda x: problem.ineq(x)[order]).solve(derivatives))


@given(wavy_problems(), st.sampled_from([0, 1e-6, 1e-1]), st.booleans())
def test_no_call_outside_the_bounds(problem, level, derivatives):
    spies = [Spy(noisy(function, level)) for function in (problem.fun, problem.ineq, derivative(problem.fun))]
    fun, ineq, jac = spies
    result = solve(
        fun, problem.x0, jac=jac if derivatives else None, bounds=problem.bounds, constraints=inequality(ineq)
    )
    assert within([result.x, *(x for spy in spies for x in spy.points)], problem.bounds)


@given(wavy_problems(), st.booleans())
def test_success_implies_the_kkt_conditions(problem, derivatives):
    result = problem.solve(derivatives)
    x = result.x
    lower, upper = problem.bounds.T
    identity = np.eye(x.size)
    if not result.success:
        assert problem.violation(x) > 1e-6, f"a failure at a feasible point: {result.message}"
        return
    assert problem.violation(x) <= 1e-6
    # ∇f must be a nonnegative combination of the inward normals of the active constraints and bounds.
    normals = [np.zeros((1, x.size)), identity[x - lower < 1e-5], -identity[upper - x < 1e-5]]
    normals.append(derivative(problem.ineq)(x)[problem.ineq(x) < 1e-5])
    if problem.eq:
        normals += [derivative(problem.eq)(x), -derivative(problem.eq)(x)]
    assert nnls(np.vstack(normals).T, derivative(problem.fun)(x))[1] < 1e-2
