"""One function for the objective and the constraints."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import Spy, inequality, solve
from scipy.optimize import minimize

from rsqp_scipy import Simulation

SOLUTION = [1.0, 1.0]


def model(x):
    """The least x·x with x₀ + x₁ ≥ 2 and x₀ − x₁ ≤ 5."""
    return x @ x, np.array([x[0] + x[1], x[0] - x[1]])


def solve_simulation(function, **options):
    simulation = Simulation(function)
    constraint = simulation.constraint([2, -np.inf], [np.inf, 5])
    return solve(simulation.objective, [3.0, 0.5], constraints=constraint, options=options)


def noisy_model(seed):
    rng = np.random.default_rng(seed)

    def function(x):
        f, c = model(x)
        return f + 1e-3 * rng.normal(), c + 1e-3 * rng.normal(size=2)

    return function


@pytest.mark.parametrize("options", [{}, {"maxfev": 12}, {"diff_scheme": "3-point"}, {"refine": 50}], ids=str)
@pytest.mark.parametrize("is_noisy", [False, True])
def test_each_point_costs_one_call(is_noisy, options):
    function = Spy(noisy_model(0) if is_noisy else model)
    result = solve_simulation(function, **options)
    assert function.calls == result.nfev <= options.get("maxfev", 500)
    assert "maxfev" in options or result.x == pytest.approx(SOLUTION, abs=0.05)


def test_a_replicate_is_a_fresh_call_in_either_order():
    function = Spy(noisy_model(0))
    simulation = Simulation(function)
    constraints = simulation.constraint(0, 1).fun, simulation.constraint(0, 2).fun
    values = [simulation.objective([1, 2]), *(c([1, 2])[0] for c in constraints)]
    assert function.calls == 1 and values[1] == values[2]
    again = constraints[0]([1, 2])[0], simulation.objective([1, 2])
    assert function.calls == 2 and again[0] != values[1] and again[1] != values[0]


def test_threads_do_not_mix_up_their_points():
    def slow(x):
        time.sleep(0.001)
        return model(x)

    function = Spy(slow)
    with ThreadPoolExecutor(4) as pool:
        result = solve_simulation(function, workers=pool.map, diff_scheme="fit", batch=4)
    assert len(function.points) == result.nfev
    assert np.array_equal(result.x, solve_simulation(model, diff_scheme="fit", batch=4).x)


def test_worker_processes_make_one_call_for_each_point_and_draw_their_own_noise(tmp_path):
    log = tmp_path / "calls"
    noisy_function = noisy_model(0)

    def function(x):
        with log.open("a") as file:
            file.write(".")
        return noisy_function(x)

    result = solve_simulation(function, workers=2, batch=2, maxfev=24)
    assert result.nfev <= len(log.read_text()) <= 24
    assert result.x == pytest.approx(SOLUTION, abs=0.1) and result.noise["noise_f"] > 2e-4


def test_a_journal_replays_the_calls(tmp_path):
    first = solve_simulation(noisy_model(0), journal=tmp_path / "j")
    function = Spy(noisy_model(1))
    assert np.array_equal(solve_simulation(function, journal=tmp_path / "j").x, first.x)
    assert function.calls == 0


@pytest.mark.parametrize("failure", [np.nan, (np.nan, np.nan), (np.nan, [0, 0]), (1.0, [np.nan, 0])], ids=str)
def test_nan_in_any_place_marks_a_failed_call(failure):
    function = Spy(lambda x: failure if function.calls in (4, 9) else model(x))
    result = solve_simulation(function)
    assert result.x == pytest.approx(SOLUTION, abs=1e-4) and "2 of" in result.message


def test_the_function_may_reuse_its_arrays_and_other_constraints_may_join():
    buffer = np.empty(2)

    def function(x):
        f, buffer[:] = model(x)
        x[:] = 0
        return f, buffer

    simulation = Simulation(function)
    constraints = [inequality(lambda x: x[0] - 1.5), simulation.constraint([2, -9], np.inf)]
    for result in (
        solve(simulation.objective, [3.0, 0.5], constraints=constraints),
        minimize(simulation.objective, [3.0, 0.5], method="SLSQP", constraints=constraints),
    ):
        assert result.x == pytest.approx([1.5, 0.5], abs=1e-4)


def test_a_copy_starts_without_the_last_result():
    simulation = Simulation(model)
    simulation.objective([1.0, 2.0])
    assert pickle.loads(pickle.dumps(simulation)).objective([1.0, 2.0]) == 5


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="callable"):
        Simulation(3)
    with pytest.raises(TypeError, match=r"must return \(f, c\)"):
        solve_simulation(lambda x: x @ x)
    with pytest.raises(TypeError, match="partial"):
        solve(Simulation(model).objective, [1.0, 1.0], args=(2,))
