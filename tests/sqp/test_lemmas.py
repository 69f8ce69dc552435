"""The paper's lemmas, as properties of single steps on random noisy problems.

The notation is that of `rsqp_scipy/_solver/loop.py`. The components have θ₁ = 0.1 and θ₂ = 0.01.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import AnalyticOracle, make_components, solve_subproblems
from problems import derivative, noisy

from rsqp_scipy._sqp.merit import Merit

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `rsqp` does during a solve
seeds = st.integers(0, 2**32)
levels = st.sampled_from([1e-8, 1e-4, 1e-2, 1.0])
presets = pytest.mark.parametrize("preset", [None, "paper"])


def random_oracle(seed, level, add_noise=noisy):
    """Three variables in a box, and nonlinear constraints of every kind, which are often inconsistent.

    The values have the noise level `level`, and the derivatives have its square root.
    """
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(5, 3))
    b = rng.normal(size=5)
    centre = rng.normal(size=3)

    def fun(x):
        return (x - centre) @ (x - centre)

    def constraints(x):
        y = a @ x + 0.1 * (a @ x) ** 2 + b
        return np.array([y[0], y[1], -1 - y[2], y[2] - 1, -y[3], y[4]])  # two equalities, then a range

    jacobian = noisy(derivative(constraints), level**0.5, seed)
    gradient = noisy(derivative(fun), level**0.5, seed + 1)
    x0 = rng.uniform(-1, 1, 3)
    return AnalyticOracle(
        add_noise(fun, level),
        gradient,
        x0,
        add_noise(constraints, level),
        jacobian,
        2,
        1.0,
        level,
        level**0.5,
    )


@given(seeds, levels, st.sampled_from([0.01, 1.0, 1e3]))
def test_the_qp_is_feasible_whatever_the_noise(seed, level, delta):
    oracle = random_oracle(seed, level)
    components, scaling = make_components(oracle, "paper", delta)
    iterate = oracle.first
    step = solve_subproblems(components, scaling, iterate)
    rho, _ = components.subproblems.solve_relaxation_lp(step.model, delta)
    # d reduces l_v as much as the LP's step does, except for the 1% that gives the QP an interior.
    assert step.psi_v >= 0.989 * (step.violation - rho) - 1e-9
    assert (iterate.c + iterate.J @ step.d <= step.relaxation + 1e-9).all()
    assert (np.abs(iterate.x + step.d) <= 1 + 1e-9).all()


@given(seeds, levels)
def test_the_step_is_stationary_for_the_qp(seed, level):
    oracle = random_oracle(seed, level)
    components, scaling = make_components(oracle, "paper")
    iterate = oracle.first
    step = solve_subproblems(components, scaling, iterate)
    residual = iterate.g + step.d + step.multipliers @ iterate.J  # H is I at the start
    tolerance = 1e-8 * (1 + np.abs(step.multipliers).sum())
    assert np.delete(residual, step.active_bounds) == pytest.approx(0, abs=tolerance)
    # The bounds are ±1, so this says that the multiplier of each active bound has the right sign.
    assert (residual * (iterate.x + step.d) <= tolerance)[step.active_bounds].all()


@given(seeds, levels, st.floats(-3, 3))
def test_the_penalty_grows_no_more_than_step_4_requires(seed, level, exponent):
    oracle = random_oracle(seed, level)
    components, scaling = make_components(oracle, "paper")
    step = solve_subproblems(components, scaling, oracle.first)
    old = 10.0**exponent
    components.penalty.value = old
    new = components.penalty.update(step.psi_o, step.psi_v, step.multipliers, scaling)

    def margin(penalty):
        """q(0) − q(d) − θ₁·π·ψ_v, which step 4 makes nonnegative."""
        return step.psi_o + penalty * step.psi_v - 0.1 * penalty * step.psi_v

    assert margin(new) >= -1e-9
    if margin(old) >= 0:
        assert new == old
    else:
        assert new == pytest.approx(1.1 * old) or (
            new > 1.1 * old and margin(new) == pytest.approx(0, abs=1e-9)
        )
        # The lemma's bound: π = ‖λ‖₁/(1 − θ₁) always satisfies the condition.
        assert new <= max(1.1 * old, np.abs(step.multipliers).sum() / 0.9) * (1 + 1e-9)


def worst_case(function, level):
    """Noise of almost `level` that reduces |value| at the first point, and increases it at all others."""
    x0 = None

    def with_noise(x):
        nonlocal x0
        if x0 is None:
            x0 = x.copy()
        value = np.asarray(function(x))
        direction = -1 if (x == x0).all() else 1
        return value + 0.999 * level * np.sign(value) * direction

    return with_noise


@presets
@pytest.mark.parametrize("add_noise", [noisy, worst_case])
@given(seeds, st.sampled_from([1e-4, 1e-2, 1.0]))
def test_the_line_search_ends_for_any_noise_inside_the_bounds(preset, add_noise, seed, level):
    oracle = random_oracle(seed, level, add_noise)
    components, scaling = make_components(oracle, preset)
    step = solve_subproblems(components, scaling, oracle.first)
    penalty = components.penalty.update(step.psi_o, step.psi_v, step.multipliers, scaling)
    merit = Merit(penalty=penalty, constraint_scale=scaling.constraint_scale)
    accepted = components.line_search.search(oracle, step, merit)
    # The default search may fail early, and the stopping rule then attempts a recovery.
    assert accepted is not None or preset is None
    assert oracle.calls < 35
    if preset == "paper":
        predicted_reduction = step.psi_o + merit.penalty * step.psi_v
        epsilon_r = level * (1 + merit.penalty)
        actual_reduction = merit(oracle.first) - merit(accepted.point)
        assert actual_reduction >= 0.01 * accepted.alpha * predicted_reduction - 2 * epsilon_r
