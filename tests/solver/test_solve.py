"""The sequence of models in a solve, and the ways in which it may end."""

import numpy as np
import pytest
from problems import DISC, ROSENBROCK, inequality, noisy, solve
from scipy.special import ndtr

from rsqp_scipy._linalg import projection
from rsqp_scipy._models.protocol import ModelFailure, ModelKind, Symptom
from rsqp_scipy._solver import give_up
from rsqp_scipy._solver import solve as solver
from rsqp_scipy._solver.policy import ModelChange
from rsqp_scipy._sqp.status import Stop, Termination
from rsqp_scipy._termination.criteria import TerminationTest


def test_later_models_continue_the_history():
    """This solve leaves a plateau, descends on differences, and ends with the bundle model."""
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


def test_an_interrupted_model_does_not_replace_the_surrogates_point_by_a_violated_one():
    """The constraint is a Monte Carlo estimate of the probability that a cantilever yields.

    The surrogate model often stalls on it, and finite differences then use up the budget.
    """
    n_draws = 20_000
    limit = 0.01

    def probability(x):
        a = 600 / (x[0] * x[1] ** 2)
        b = 600 / (x[0] ** 2 * x[1])
        return ndtr((1000 * a + 500 * b - 4e4) / np.sqrt(1e4 * (a * a + b * b) + 4e6))

    def answer(rng):
        margin = inequality(lambda x: limit - rng.binomial(n_draws, probability(x)) / n_draws)
        options = {"diff_scheme": "fit", "maxfev": 130}
        return solve(np.prod, [4.0, 4.0], bounds=[(1, 5)] * 2, constraints=margin, options=options).x

    answers = np.array([answer(np.random.default_rng(seed)) for seed in range(12)])
    assert probability(answers.T).mean() < limit + 3 * np.sqrt(limit / n_draws)
    assert answers.prod(axis=1).mean() < 9.5  # the start has 16, and the minimum is 9.1


@pytest.fixture
def decisions(monkeypatch):
    """The list of (certificate, stop) for each application of the termination test."""
    decisions = []
    decide = TerminationTest.decide

    def record_decision(termination_test, certificate, noise, noisy):
        decisions.append((certificate, decide(termination_test, certificate, noise, noisy)))
        return decisions[-1][1]

    monkeypatch.setattr(TerminationTest, "decide", record_decision)
    return decisions


# For each model and option that can end a solve, a solve with a given seed.
SOLVES = {
    "quasi-Newton": lambda seed: DISC.solve(options={"rng": seed}),
    "noisy differences": lambda seed: DISC.solve(noise=1e-5, seed=seed, options={"diff_scheme": "3-point"}),
    "surrogate": lambda seed: DISC.solve(noise=1e-4, seed=seed),
    "bundle": lambda seed: solve(lambda x: abs(x[0] - 1) + 3 * abs(x[1]), [-1.3, 0.4], options={"rng": seed}),
    "paper": lambda seed: DISC.solve(True, options={"preset": "paper", "rng": seed}),
    "refine": lambda seed: DISC.solve(noise=1e-4, seed=seed, options={"refine": 40}),
    "confidence": lambda seed: DISC.solve(noise=1e-4, seed=seed, options={"confidence": 0.95}),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_success_has_a_certificate_of_the_returned_point(name, decisions):
    n_successes = 0
    for seed in range(4):
        decisions.clear()
        result = SOLVES[name](seed)
        certified = [certificate.point.x.tolist() for certificate, stop in decisions if stop.success]
        assert not result.success or result.x.tolist() in certified
        n_successes += result.success
    assert n_successes >= 3


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_success_is_not_reinstated_after_a_change_of_model(noise, decisions, monkeypatch):
    """After a success, the policy is made to choose a model that moves away from the solution and stalls."""
    changes = [ModelChange(ModelKind.BUNDLE, "the test asks for it")]
    entered = []

    def change_after_success(current, diagnosis, available, earlier_symptoms):
        return changes.pop() if changes else None

    def move_away(context, start):
        entered.append(decisions[-1][1].success)
        history = context.history
        iterate = context.derivatives.iterate_at(start.x + 1, None)
        history.accept_step(iterate, 1.0)
        history.record(iterate, history.records[-1].multipliers, history.merit)
        raise ModelFailure(Symptom.NO_PROGRESS, Stop(Termination.STALLED), iterate)

    monkeypatch.setattr(solver, "choose_model", change_after_success)
    monkeypatch.setattr(solver, "start_bundle_model", move_away)
    result = solve(noisy(lambda x: (x - 1) @ (x - 1), noise), [3.0, -2.0])
    assert entered == [True] and result.termination == "stalled"
    assert np.allclose(result.x, 1, atol=0.02)  # the best point is returned all the same


@pytest.mark.parametrize("scheme", ["auto", "fit"])
@pytest.mark.parametrize("supplied", [False, True])
def test_a_point_that_fails_when_it_is_evaluated_again_does_no_harm(supplied, scheme):
    """A model may begin by evaluating the best point so far. Here every repeated evaluation fails."""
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
        bounds=[(-5, 5)] * 2, callback=lambda x: monkeypatch.setattr(projection, "_solve", fail)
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
    monkeypatch.setattr(give_up, "MAX_CALLS_PER_DIMENSION", 10)
    result = ROSENBROCK.solve(noise=noise)
    assert result.termination == "stalled"
    assert "after 30 calls" in result.message
    assert "kink" not in result.message


def test_the_paper_preset_names_its_own_test():
    assert "the step's length" in DISC.solve(True, options={"preset": "paper"}).message
