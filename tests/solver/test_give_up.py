"""The rule for giving up: its filter, its limit on calls, and both through `minimize`."""

from types import SimpleNamespace

import numpy as np
import pytest
from problems import ROSENBROCK

from rsqp_scipy._evaluation.evaluator import Evaluator
from rsqp_scipy._models.protocol import Proposal
from rsqp_scipy._noise.classify import KINK_TEST_RATIOS
from rsqp_scipy._problem.points import NoiseBounds
from rsqp_scipy._solver import give_up
from rsqp_scipy._solver import solve as solver
from rsqp_scipy._solver.diagnosis import KINK_TEST_LINES, diagnose
from rsqp_scipy._solver.give_up import (
    FILTER_LENGTH,
    FILTER_MIN_VIOLATION,
    FILTER_RESTORATION_FRACTION,
    FILTER_VIOLATION_FRACTION,
    MAX_CALLS_PER_DIMENSION,
    PATIENCE_PER_DIMENSION,
    Improvements,
    ProgressMonitor,
    call_limit_without_improvement,
    is_improvement,
)
from rsqp_scipy._sqp.merit import Merit
from rsqp_scipy._sqp.status import Termination

N = 3
PATIENCE = PATIENCE_PER_DIMENSION * (N + 2)


def proposal(f, c=-1.0, resolution=0.0, noise_c=0.0, penalty=1.0, constraint_scale=1.0, multiplier=0.0):
    """A proposal at an iterate with one constraint."""
    iterate = SimpleNamespace(f=f, c=np.array([c]), noise=NoiseBounds(f=0.0, c=np.array([noise_c])))
    merit = Merit(penalty, np.array([constraint_scale]))
    return Proposal(
        iterate=iterate, step=None, multipliers=np.array([multiplier]), merit=merit, resolution=resolution
    )


def filter_of(*pairs):
    return Improvements(filter=tuple((f, np.array([c])) for f, c in pairs))


def test_the_first_iterate_is_an_improvement():
    assert is_improvement(Improvements(), proposal(1e9, 1e9))


@pytest.mark.parametrize(("f", "expected"), [(0.89, True), (0.91, False), (1.0, False), (2.0, False)])
def test_the_objective_must_fall_by_more_than_the_resolution(f, expected):
    assert is_improvement(filter_of((1.0, -1.0)), proposal(f, resolution=0.1)) == expected


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(("factor", "expected"), [(0.99, True), (1.01, False)])
def test_the_violation_must_fall_by_a_fraction_beyond_its_noise(factor, expected, noise):
    c = factor * FILTER_VIOLATION_FRACTION * (1 - 2 * noise)
    assert is_improvement(filter_of((1.0, 1.0)), proposal(5.0, c, noise_c=noise)) == expected


@pytest.mark.parametrize(("factor", "expected"), [(0.99, False), (1.01, True)])
def test_a_decrease_must_outweigh_a_part_of_the_cost_of_the_violation(factor, expected):
    f = -factor * FILTER_RESTORATION_FRACTION * 3.0 * 2.0
    assert is_improvement(filter_of((0.0, 2.0)), proposal(f, 2.0, multiplier=3.0)) == expected


def test_more_slack_in_a_satisfied_constraint_is_no_improvement():
    assert not is_improvement(filter_of((1.0, -1.0)), proposal(1.0, -5.0))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("c", "expected"), [(FILTER_MIN_VIOLATION, False), (10 * FILTER_MIN_VIOLATION, True)]
)
def test_removing_a_violation_of_the_size_of_rounding_is_no_improvement(c, expected, unit):
    assert is_improvement(filter_of((1.0, c * unit)), proposal(1.0, 0.0, constraint_scale=unit)) == expected


@pytest.mark.parametrize("penalty", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("f", "c", "expected"),
    [(2.0, 0.1, True), (0.0, 9.0, True), (2.0, 1.0, False), (4.0, 0.0, False), (3.0, 0.1, False)],
)
def test_an_improvement_is_dominated_by_no_entry_whatever_the_penalty(f, c, expected, penalty):
    assert is_improvement(filter_of((1.0, 1.0), (3.0, 0.0)), proposal(f, c, penalty=penalty)) == expected


@pytest.mark.parametrize(
    ("calls", "limit"),
    [(0, PATIENCE), (7, 7 + PATIENCE), (PATIENCE, 2 * PATIENCE), (6 * PATIENCE, 9 * PATIENCE)],
)
def test_the_limit_adds_the_patience_or_half_the_calls_so_far_if_that_is_more(calls, limit):
    assert call_limit_without_improvement(Improvements(calls=calls), N) == limit


class Monitored:
    """A ProgressMonitor, with this object as its evaluator."""

    def __init__(self, maxiter=1000, enabled=True):
        self.calls = [0]
        self.limit = None
        self.monitor = ProgressMonitor(self, N, maxiter, enabled)

    def limit_calls(self, limit):
        self.limit = limit

    def limit_after(self, calls, *values):
        """The limit after an iterate with these values of f and c, and so many calls in all."""
        self.calls[0] = calls
        self.monitor.observe(proposal(*values))
        return self.limit


def test_only_an_improvement_extends_the_limit():
    monitored = Monitored()
    limits = [
        monitored.limit_after(calls, f) for calls, f in [(1, 5.0), (2, 4.0), (3, 4.0), (4, 4.5), (5, 3.0)]
    ]
    assert limits == [calls + PATIENCE for calls in (1, 2, 2, 2, 5)]
    monitored.monitor.lift_limit()
    assert monitored.limit is None


def test_a_cycle_that_fits_into_the_filter_extends_the_limit_only_once():
    monitored = Monitored()
    cycle = [(float(k), (0.9 * FILTER_VIOLATION_FRACTION) ** k) for k in range(FILTER_LENGTH)]
    limits = [monitored.limit_after(calls, *values) for calls, values in enumerate(3 * cycle, 1)]
    assert set(limits[FILTER_LENGTH - 1 :]) == {FILTER_LENGTH + PATIENCE}


@pytest.mark.parametrize(("maxiter", "factor"), [(10, 1), (1000, 1), (3000, 3)])
def test_the_limit_has_a_maximum_that_grows_with_maxiter(maxiter, factor):
    maximum = factor * MAX_CALLS_PER_DIMENSION * (N + 1)
    monitored = Monitored(maxiter)
    assert monitored.limit_after(maximum - 1, 1.0) == maximum
    monitored.calls[0] = maximum
    stop = monitored.monitor.stop()
    assert stop.termination is Termination.STALLED and f"after {maximum} calls" in stop.cause


def test_the_stop_counts_the_calls_since_the_last_improvement():
    monitored = Monitored()
    monitored.calls[0] = monitored.limit_after(7, 1.0)
    stop = monitored.monitor.stop()
    assert stop.termination is Termination.STALLED and f"the last {PATIENCE} calls" in stop.cause


def test_a_new_model_has_some_patience_of_its_own():
    monitored = Monitored()
    limit = monitored.limit_after(7, 1.0)
    monitored.monitor.start_model()
    assert monitored.limit == limit == 7 + PATIENCE
    monitored.calls[0] = limit
    monitored.monitor.start_model()
    assert monitored.limit == limit + PATIENCE


def test_the_models_that_take_over_share_that_patience():
    monitored = Monitored()
    last_call = monitored.limit_after(7, 1.0) + PATIENCE
    monitored.calls[0] = last_call - 1
    monitored.monitor.start_model()
    assert monitored.limit == last_call and not monitored.monitor.is_exhausted
    monitored.calls[0] = last_call
    assert monitored.monitor.is_exhausted


def test_a_disabled_rule_sets_no_limit():
    assert Monitored(enabled=False).limit_after(7, 1.0) is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_the_calls_after_the_last_improvement_are_bounded(noise, seed, monkeypatch):
    """The start is the solution, and the patience is too short for the termination test.

    A batch that begins below the limit for a second model is completed. After it, only the diagnosis
    evaluates, within a limit of its own, and one more call returns to x.
    """
    n = 8
    patience = 10
    improvements = []
    batches = []  # the calls of the objective before and after each batch
    diagnosis_calls = []
    evaluate = Evaluator.evaluate

    def record_improvement(progress, n):
        improvements.append(progress)
        return call_limit_without_improvement(progress, n)

    def record_batch(evaluator, *arguments):
        before = evaluator.calls[0]
        values = evaluate(evaluator, *arguments)
        batches.append((before, evaluator.calls[0]))
        return values

    def record_diagnosis(ending, context, may_leave_plateau):
        before = context.problem.calls
        findings = diagnose(ending, context, may_leave_plateau)
        diagnosis_calls.append(context.problem.calls - before)
        return findings

    monkeypatch.setattr(give_up, "_patience", lambda n: patience)
    monkeypatch.setattr(give_up, "call_limit_without_improvement", record_improvement)
    monkeypatch.setattr(Evaluator, "evaluate", record_batch)
    monkeypatch.setattr(solver, "diagnose", record_diagnosis)
    result = ROSENBROCK.solve(noise=noise, seed=seed, x0=np.ones(n), options={"rng": seed})

    limit = call_limit_without_improvement(improvements[-1], n)
    calls = max(after for before, after in batches if before < limit + patience)
    assert limit <= calls <= result.nfev <= calls + sum(diagnosis_calls) + 1
    assert max(diagnosis_calls) <= 2 * KINK_TEST_RATIOS.size * KINK_TEST_LINES
    assert result.termination == "stalled" and "kink" not in result.message
    assert "calls of fun brought no significant improvement" in result.message


def test_the_paper_preset_does_not_give_up(monkeypatch):
    monkeypatch.setattr(give_up, "MAX_CALLS_PER_DIMENSION", 1)
    assert ROSENBROCK.solve(True).termination == "stalled"
    assert ROSENBROCK.solve(True, options={"preset": "paper", "maxiter": 10}).termination == "iteration_limit"
