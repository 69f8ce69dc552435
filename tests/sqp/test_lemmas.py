"""The paper's lemmas, as properties of single steps on random noisy problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import Formulas, make_parts
from problems import derivative, noisy

from rsqp_scipy._sqp.merit import Merit

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # `rsqp` silences NumPy around its parts
seeds = st.integers(0, 2**32)
levels = st.sampled_from([1e-8, 1e-4, 1e-2, 1.0])
presets = pytest.mark.parametrize("preset", [None, "paper"])


def random_oracle(seed, level, disturb=noisy):
    """Three variables in a box, and five curved rows: of every kind, and often inconsistent."""
    rng = np.random.default_rng(seed)
    a, b, centre = rng.normal(size=(5, 3)), rng.normal(size=5), rng.normal(size=3)

    def fun(x):
        return (x - centre) @ (x - centre)

    def rows(x):
        y = a @ x + 0.1 * (a @ x) ** 2 + b
        return np.array([y[0], y[1], -1 - y[2], y[2] - 1, -y[3], y[4]])  # two equalities, then a range

    jacobian = noisy(derivative(rows), level**0.5, seed)
    gradient, x0 = noisy(derivative(fun), level**0.5, seed + 1), rng.uniform(-1, 1, 3)
    return Formulas(
        disturb(fun, level), gradient, x0, disturb(rows, level), jacobian, 2, 1.0, level, level**0.5
    )


@given(seeds, levels, st.sampled_from([0.01, 1.0, 1e3]))
def test_the_qp_is_feasible_whatever_the_noise(seed, level, delta):
    parts = make_parts(oracle := random_oracle(seed, level), "paper", delta)
    iterate, step = oracle.first, parts.subproblems.solve(oracle.first)
    rho = parts.subproblems.solve_relaxation_lp(iterate, delta)[0]
    # d does at least as well as the LP's step, but for the 1% that gives the QP an interior.
    assert step.psi_v >= 0.989 * (step.violation - rho) - 1e-9
    assert (iterate.c + iterate.J @ step.d <= step.relaxation + 1e-9).all()
    assert (np.abs(iterate.x + step.d) <= 1 + 1e-9).all()


@given(seeds, levels)
def test_the_step_is_stationary_for_the_qp(seed, level):
    parts = make_parts(oracle := random_oracle(seed, level), "paper")
    iterate, step = oracle.first, parts.subproblems.solve(oracle.first)
    residual = iterate.g + step.d + step.multipliers @ iterate.J  # H is I at the start
    tolerance = 1e-8 * (1 + np.abs(step.multipliers).sum())
    assert np.delete(residual, step.active_bounds) == pytest.approx(0, abs=tolerance)
    assert (residual * (iterate.x + step.d) <= tolerance)[
        step.active_bounds
    ].all()  # it pushes against the bound


@given(seeds, levels, st.floats(-3, 3))
def test_the_penalty_grows_no_further_than_its_test_asks(seed, level, exponent):
    parts = make_parts(oracle := random_oracle(seed, level), "paper")
    step = parts.subproblems.solve(oracle.first)
    old = parts.penalty.value = 10.0**exponent
    new = parts.penalty.update(step.psi_o, step.psi_v, step.multipliers)

    def margin(penalty):
        return step.psi_o + penalty * step.psi_v - 0.1 * penalty * step.psi_v

    assert margin(new) >= -1e-9
    if margin(old) >= 0:
        assert new == old
    else:
        assert new == pytest.approx(1.1 * old) or (
            new > 1.1 * old and margin(new) == pytest.approx(0, abs=1e-9)
        )
        # The lemma's bound: π = ‖λ‖₁/(1 − θ₁) always passes.
        assert new <= max(1.1 * old, np.abs(step.multipliers).sum() / 0.9) * (1 + 1e-9)


def worst_case(function, level):
    """Noise that flatters the start and slanders every other point, at the edge of its bound."""
    start = []

    def disturbed(x):
        value = np.asarray(function(x))
        start.append(start[0] if start else x.copy())
        return value + 0.999 * level * np.sign(value) * (-1 if (x == start[0]).all() else 1)

    return disturbed


@presets
@pytest.mark.parametrize("disturb", [noisy, worst_case])
@given(seeds, st.sampled_from([1e-4, 1e-2, 1.0]))
def test_the_line_search_ends_for_any_noise_inside_the_bounds(preset, disturb, seed, level):
    oracle = random_oracle(seed, level, disturb)
    parts = make_parts(oracle, preset)
    step = parts.subproblems.solve(oracle.first)
    merit = Merit(
        parts.penalty.update(step.psi_o, step.psi_v, step.multipliers), parts.scaling.constraint_scale
    )
    move = parts.line_search.line_search(oracle, oracle.first, step, merit, 1.0)
    assert move is not None or preset is None  # ours gives up early, and leaves the rest to the remedies
    assert oracle.calls < 35
    if preset == "paper":
        decrease = step.psi_o + merit.penalty * step.psi_v
        relaxation = 2 * level * (1 + merit.penalty)
        assert merit(oracle.first) - merit(move.point) >= 0.01 * move.alpha * decrease - relaxation
