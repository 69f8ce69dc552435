"""Stages in sequence."""

import numpy as np
import pytest
from problems import DISC, ROSENBROCK, inequality, noisy, solve
from scipy.special import ndtr

from rsqp_scipy._linalg import projection as _projection
from rsqp_scipy._sqp.status import Stop, Termination
from rsqp_scipy._stages import solver as stages
from rsqp_scipy._termination import criteria as judge


def test_later_stages_continue_the_history():
    """This run leaves a plateau, descends on differences, and ends along a kink."""
    seen = []
    result = solve(
        lambda x: min(abs(x[0] - 1) + (x[1] - 1) ** 2, 1.0),
        [2.0, 2.0],
        callback=lambda x: seen.append(x),
        options={"history": True},
    )
    assert result.success and np.allclose(result.x, 1, atol=1e-2)
    assert [record["nit"] for record in result.history] == list(range(1, result.nit + 1))
    assert np.array_equal(seen, [record["x"] for record in result.history])


def test_a_stage_that_is_cut_short_does_not_trade_the_fit_for_a_violation():
    """A cantilever's chance of yield, counted in samples. The fit often stalls, and differences go on."""
    samples, limit = 20_000, 0.01

    def chance(x):
        a, b = 600 / (x[0] * x[1] ** 2), 600 / (x[0] ** 2 * x[1])
        return ndtr((1000 * a + 500 * b - 4e4) / np.sqrt(1e4 * (a * a + b * b) + 4e6))

    def answer(rng):
        margin = inequality(lambda x: limit - rng.binomial(samples, chance(x)) / samples)
        options = {"diff_scheme": "fit", "maxfev": 130}
        return solve(np.prod, [4.0, 4.0], bounds=[(1, 5)] * 2, constraints=margin, options=options).x

    answers = np.array([answer(np.random.default_rng(seed)) for seed in range(12)])
    assert chance(answers.T).mean() < limit + 3 * np.sqrt(limit / samples)
    assert answers.prod(axis=1).mean() < 9.5  # from 16, and the least is 9.1


@pytest.mark.parametrize("ending", [None, Stop(Termination.STALLED)], ids=["nothing to add", "a stall"])
def test_a_later_stage_cannot_spoil_a_success(ending, monkeypatch):
    """The stage for kinks is replaced by one that wanders off, and leaves a record there."""
    entered = []

    def wander(last, x, final, constants, samples, oracle, judge, log):
        entered.append(last.success)
        log.record(oracle.iterate_at(x + 1, None), log.records[-1].multipliers, log.merit)
        return ending

    monkeypatch.setattr(stages, "run_bundle_method", wander)
    result = solve(noisy(lambda x: (x - 1) @ (x - 1), 1e-4), [3.0, -2.0])
    assert entered == [True] and result.success and np.allclose(result.x, 1, atol=0.02)


@pytest.mark.parametrize("scheme", ["auto", "fit"])
@pytest.mark.parametrize("supplied", [False, True])
def test_a_point_that_fails_when_it_is_evaluated_again_does_no_harm(supplied, scheme):
    """A stage begins by evaluating the best point so far. Here every repeated evaluation fails."""
    seen = set()

    def cost(x):
        repeated = x.tobytes() in seen
        seen.add(x.tobytes())
        return np.nan if repeated else 1 + abs(x[0] - x[1] ** 2) + (x[1] - 1) ** 2

    def gradient(x):
        return np.sign(x[0] - x[1] ** 2) * np.array([1, -2 * x[1]]) + [0, 2 * (x[1] - 1)]

    result = solve(cost, [3.0, -1.0], jac=gradient if supplied else None, options={"diff_scheme": scheme})
    assert result.fun == pytest.approx(1, abs=1e-3), result.message


def test_a_failed_factorization_ends_the_solve_at_its_best_point(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError("SVD did not converge")

    result = ROSENBROCK.solve(
        bounds=[(-5, 5)] * 2, callback=lambda x: monkeypatch.setattr(_projection, "_solve", fail)
    )
    assert result.termination == "stalled"
    assert "SVD did not converge" in result.message
    assert result.fun == ROSENBROCK.fun(result.x) < ROSENBROCK.fun(np.array(ROSENBROCK.x0))


@pytest.mark.parametrize("culprit", ["fun", "callback"])
@pytest.mark.parametrize("workers", [None, map])
def test_a_failed_factorization_of_the_user_passes_through(culprit, workers):
    def invert(x):
        return DISC.fun(x) if np.array_equal(x, DISC.x0) else np.linalg.inv(np.zeros((2, 2)))

    with pytest.raises(np.linalg.LinAlgError):
        DISC.solve(**{culprit: invert}, options={"workers": workers})


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_the_solvers_own_limit_on_calls_is_named(noise, monkeypatch):
    monkeypatch.setattr(judge, "MAX_CALLS_PER_DIMENSION", 10)
    result = ROSENBROCK.solve(noise=noise)
    assert result.termination == "stalled"
    assert "after 30 calls" in result.message
    assert "kink" not in result.message


def test_the_paper_preset_names_its_own_test():
    assert "the step's length" in DISC.solve(True, options={"preset": "paper"}).message
