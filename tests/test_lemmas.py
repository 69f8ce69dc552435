"""The paper's lemmas, as properties of single steps on random noisy problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import make_oracle, make_parts
from problems import derivative, noisy
from scipy.optimize import NonlinearConstraint

from rsqp_scipy._sqp.line_search import Merit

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
        return a @ x + 0.1 * (a @ x) ** 2 + b

    jacobian = noisy(derivative(rows), level**0.5, seed)
    constraint = NonlinearConstraint(
        disturb(rows, level), [0, 0, -1, 0, -np.inf], [0, 0, 1, np.inf, 0], jacobian
    )
    stated = {"noise_f": level, "noise_c": level, "noise_g": level**0.5, "noise_jac": level**0.5}
    gradient = noisy(derivative(fun), level**0.5, seed + 1)
    return make_oracle(
        disturb(fun, level), rng.uniform(-1, 1, 3), gradient, constraint, [(-1, 1)] * 3, **stated
    )


@given(seeds, levels, st.sampled_from([0.01, 1.0, 1e3]))
def test_the_qp_is_feasible_whatever_the_noise(seed, level, delta):
    parts = make_parts(random_oracle(seed, level), "paper", delta)
    iterate, step = parts.iterate, parts.subproblems.solve(parts.iterate)
    rho = parts.subproblems.least_violation(iterate, delta)[0]
    # d does at least as well as the LP's step, but for the 1% that gives the QP an interior.
    assert step.psi_v >= 0.989 * (step.violation - rho) - 1e-9
    assert (iterate.c + iterate.J @ step.d <= step.relaxation + 1e-9).all()
    assert (np.abs(iterate.x + step.d) <= 1 + 1e-9).all()


@given(seeds, levels)
def test_the_step_is_stationary_for_the_qp(seed, level):
    parts = make_parts(random_oracle(seed, level), "paper")
    iterate, step = parts.iterate, parts.subproblems.solve(parts.iterate)
    residual = iterate.g + step.d + step.multipliers @ iterate.J  # H is I at the start
    tolerance = 1e-8 * (1 + np.abs(step.multipliers).sum())
    assert np.delete(residual, step.held) == pytest.approx(0, abs=tolerance)
    assert (residual * (iterate.x + step.d) <= tolerance)[step.held].all()  # it pushes against the bound


@given(seeds, levels, st.floats(-3, 3))
def test_the_penalty_grows_no_further_than_its_test_asks(seed, level, exponent):
    parts = make_parts(random_oracle(seed, level), "paper")
    step = parts.subproblems.solve(parts.iterate)
    old = parts.penalty.value = 10.0**exponent
    new = parts.penalty.update(step)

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
    step = parts.subproblems.solve(parts.iterate)
    merit = Merit(parts.penalty.update(step), parts.scaling)
    move = parts.search(parts.iterate, step, merit, 1.0)
    assert move is not None or preset is None  # ours gives up early, and leaves the rest to a second look
    assert oracle.functions.evaluator.calls[0] < 35
    if preset == "paper":
        decrease = step.psi_o + merit.penalty * step.psi_v
        relaxation = 2 * level * (1 + merit.penalty)
        assert merit(parts.iterate) - merit(move.point) >= 0.01 * move.alpha * decrease - relaxation
