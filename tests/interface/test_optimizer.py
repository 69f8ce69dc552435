"""Ask and tell, against known solutions."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import solve
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import pdist

from rsqp_scipy import Optimizer

# The nearest point to (2, 1, 0.5) in the unit ball.
CENTRE = np.array([2.0, 1.0, 0.5])
SOLUTION = CENTRE / np.linalg.norm(CENTRE)
BEST = (np.linalg.norm(CENTRE) - 1) ** 2
BALL = {"x0": [-0.4, 0.3, 0.6], "bounds": [(-2, 2)] * 3, "constraint_bounds": ([None], [1])}


def measure(X, rng=None, noise=1e-3):
    """f and c at the rows of X, with Gaussian noise if there is a generator."""
    values = np.column_stack((((X - CENTRE) ** 2).sum(axis=1), (X**2).sum(axis=1)))
    if rng is not None:
        values += noise * rng.normal(size=values.shape)
    return values[:, 0], values[:, 1:]


def run(optimizer, rng=None, use=lambda X: X, experiment=measure):
    """Complete the campaign, and return its rounds as they were told."""
    rounds = []
    while not optimizer.done:
        rounds.append(use(optimizer.ask()))
        optimizer.tell(rounds[-1], *experiment(rounds[-1], rng))
    return rounds


def error(result):
    f, c = measure(result.x[None])
    return max(f[0] - BEST, c[0, 0] - 1)


@pytest.mark.parametrize("batch", [1, 4])
def test_noisy_campaigns_reach_the_noise_floor_without_tiny_steps(batch):
    sizes = []
    for seed in range(5):
        optimizer = Optimizer(**BALL, batch=batch)
        rounds = run(optimizer, np.random.default_rng(seed))
        result = optimizer.result
        assert result.termination == "noise_floor" and error(result) < 0.01
        X = np.vstack(rounds)
        assert result.nfev == result.ncev == len(X) < 150
        distances = pdist(X)
        assert distances[distances > 0].min() > 1e-6
        sizes += map(len, rounds)
    assert set(sizes) == {batch}


def test_a_campaign_without_noise_converges():
    optimizer = Optimizer(**BALL)
    run(optimizer)
    assert optimizer.result.termination == "converged"
    assert optimizer.result.x == pytest.approx(SOLUTION, abs=1e-3)
    assert optimizer.ask().shape == (0, 3)
    with pytest.raises(ValueError, match="done"):
        optimizer.tell(SOLUTION, 0.0, [1.0])


def test_the_order_and_the_grouping_of_the_tells_change_nothing():
    whole = Optimizer(**BALL, batch=4, maxfev=24)
    piecemeal = Optimizer(**BALL, batch=4, maxfev=24)
    for X in run(whole):
        for k in reversed(range(len(X))):
            assert np.array_equal(piecemeal.ask(), X[: k + 1])
            assert np.array_equal(piecemeal.ask(), X[: k + 1])
            f, c = measure(X[[k]])
            piecemeal.tell(X[k], f[0], c[0])
    assert piecemeal.done and np.array_equal(piecemeal.result.x, whole.result.x)


def test_the_result_counts_every_told_point_at_any_time():
    optimizer = Optimizer([0.0, 0.0, 0.0], batch=4, maxfev=14, history=True)
    assert optimizer.result is None
    told = []
    while not optimizer.done:
        x = optimizer.ask()[-1]
        told.append(measure(x[None])[0][0])
        optimizer.tell(x, told[-1])
        result = optimizer.result
        assert result.nfev == len(told) and sorted(result.evaluations[1]) == sorted(told)
        assert result.fun == pytest.approx(min(told), abs=1e-6)
        assert optimizer.done or (not result.success and "waiting" in result.message)
    assert len(told) <= 14


@pytest.mark.parametrize("decimals", [1, 2])
def test_rounded_settings_are_used_where_they_lie(decimals):
    errors = []
    for seed in range(5):
        optimizer = Optimizer(**BALL, batch=2, maxfev=50)
        rounds = run(optimizer, np.random.default_rng(seed), lambda X: X.round(decimals))
        assert (np.vstack(rounds) == optimizer.result.x).all(axis=1).any()
        errors.append(error(optimizer.result))
    assert np.median(errors) < 3 * 10.0**-decimals


def test_a_variable_whose_first_step_is_rounded_away_still_moves():
    gaps = []
    for x0 in ([1, 3], [2, 2], [1, 1], [2, 9], [3, 1], [0, 2]):
        optimizer = Optimizer(x0, bounds=[(0, 10)] * 2, maxfev=30)
        run(optimizer, use=np.round, experiment=lambda X, rng: (((X - 6.3) ** 2).sum(axis=1),))
        gaps.append(optimizer.result.fun)
    assert max(gaps) < 2


def test_a_value_from_outside_the_bounds_is_not_reported_for_a_point_inside():
    optimizer = Optimizer([2.0, 2.0], bounds=[(0.44, 5)] * 2, f_target=0.85, maxfev=30)
    run(optimizer, use=lambda X: X.round(1), experiment=lambda X, rng: (X.sum(axis=1),))
    result = optimizer.result
    assert result.termination != "target" and result.fun == pytest.approx(result.x.sum()) and result.fun < 1.5


def test_rounding_does_not_spoil_a_linear_equality():
    mixture = LinearConstraint([1, 1, 1], 1, 1)
    optimizer = Optimizer([0.2, 0.3, 0.5], bounds=[(0, 1)] * 3, constraints=mixture, maxfev=20)
    run(
        optimizer,
        use=lambda X: X.round(3),
        experiment=lambda X, rng: (((X - [0.5, 0.4, 0.1]) ** 2).sum(axis=1),),
    )
    assert optimizer.result.x == pytest.approx([0.5, 0.4, 0.1], abs=0.01)
    with pytest.raises(ValueError, match="linear constraints"):
        Optimizer([0.2, 0.3, 0.5], constraints=mixture).tell([50, 50, 50], 0.0)


@pytest.mark.parametrize("batch", [1, 3])
def test_failed_experiments_are_left_out_even_at_the_start(batch):
    def unreliable(X, rng):
        f, c = measure(X, rng)
        f[(rng.random(len(X)) < 0.1) | (BALL["x0"] == X).all(axis=1)] = np.nan
        return f, c

    errors = []
    for seed in range(5):
        optimizer = Optimizer(**BALL, batch=batch, maxfev=60)
        assert len(np.vstack(run(optimizer, np.random.default_rng(seed), experiment=unreliable))) <= 60
        errors.append(error(optimizer.result))
    assert np.sort(errors)[-2] < 0.02


def test_a_campaign_in_which_everything_fails_ends():
    optimizer = Optimizer([1.0, 1.0])
    rounds = run(optimizer, experiment=lambda X, rng: (np.full(len(X), np.nan), None))
    assert optimizer.result.termination == "not_finite" and optimizer.result.nfev == len(rounds) <= 10


def test_linear_constraints_and_fixed_variables_hold_at_every_point():
    optimizer = Optimizer(
        [0.2, 0.3, 0.5],
        bounds=[(0, 1), (0, 1), (0.5, 0.5)],
        constraints=LinearConstraint([1, 1, 1], ub=2),
        batch=3,
    )
    X = np.vstack(run(optimizer, np.random.default_rng(0), experiment=lambda X, rng: measure(X, rng)[:1]))
    assert (X.sum(axis=1) <= 2 + 1e-9).all() and (X[:, 2] == 0.5).all() and (X >= 0).all() and (X <= 1).all()
    assert optimizer.result.x == pytest.approx([1, 0.5, 0.5], abs=0.01)


def test_earlier_data_save_experiments_and_are_not_repeated():
    rng = np.random.default_rng(0)
    X = np.vstack((BALL["x0"], rng.uniform(-1.5, 1.5, (30, 3))))
    optimizer = Optimizer(**BALL, evaluations=(X, *measure(X, rng)), maxfev=8)
    asked = np.vstack(run(optimizer, rng))
    assert len(asked) <= 8 and not (asked == BALL["x0"]).all(axis=1).any()
    assert error(optimizer.result) < 0.02


BAD_TELLS = {
    "X must have shape": lambda X, f, c: (X[:, :2], f, c),
    "X must be finite": lambda X, f, c: (X * np.nan, f, c),
    "f must have shape": lambda X, f, c: (X, f[:1], c),
    "f must be real": lambda X, f, c: (X, ["high", "low"], c),
    r"c must have shape \(2, 1\).*None": lambda X, f, c: (X, f),
    r"c must have shape \(2, 1\).*\(2, 2\)": lambda X, f, c: (X, f, np.hstack((c, c))),
    "booleans": lambda X, f, c: (X, f, c < 1),
    "only 2": lambda X, f, c: (np.vstack((X, X)), np.append(f, f), np.vstack((c, c))),
    "outside its bounds": lambda X, f, c: (X + 10, f, c),
}


@pytest.mark.parametrize("message", BAD_TELLS)
def test_a_bad_tell_changes_nothing(message, tmp_path):
    journal = tmp_path / "study.jsonl"
    optimizer = Optimizer(**BALL, batch=2, journal=journal)
    optimizer.tell(optimizer.ask(), *measure(optimizer.ask()))
    X = optimizer.ask()
    before = journal.read_bytes()
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.tell(*BAD_TELLS[message](X, *measure(X)))
    assert (
        np.array_equal(optimizer.ask(), X) and optimizer.result.nfev == 2 and journal.read_bytes() == before
    )
    f, c = measure(X)
    optimizer.tell(pd.DataFrame(X), pd.Series(f), c.tolist())
    assert optimizer.result.nfev == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 2}, "workers"),
        ({"maxtime": 10}, "maxtime"),
        ({"maxtime": 0}, "maxtime"),
        ({"diff_scheme": "3-point"}, "diff_scheme"),
        ({"constraints": NonlinearConstraint(sum, 0, 1)}, "LinearConstraint"),
        ({"constraint_bounds": [0, 1, 2]}, "constraint_bounds"),
        ({"constraint_bounds": (1, 0)}, "constraint_bounds"),
        ({"evaluations": ([[0, 0, 0]], [1], [[1, 2]])}, "evaluations"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Optimizer(**BALL | arguments)


ONE_ROUND = """
import json, sys, threading
sys.path[:0] = sys.argv[2:]
import numpy as np
from test_optimizer import BALL, Optimizer, measure
optimizer = Optimizer(**BALL, batch=4, maxfev=16, journal=sys.argv[1])
X = optimizer.ask()
optimizer.tell(X.round(3), *measure(X.round(3)))
print(json.dumps([X.round(3).tolist(), optimizer.done, threading.active_count()]))
"""


def test_a_campaign_is_resumed_in_a_new_process_at_every_round(tmp_path):
    journal = tmp_path / "study.jsonl"
    uninterrupted = Optimizer(**BALL, batch=4, maxfev=16)
    rounds = run(uninterrupted, use=lambda X: X.round(3))
    here = Path(__file__).parent
    for k, expected in enumerate(rounds, 1):
        output = subprocess.check_output(
            [sys.executable, "-c", ONE_ROUND, journal, here, here.parent], text=True
        )
        assert json.loads(output) == [expected.tolist(), k == len(rounds), 1]
    resumed = Optimizer(**BALL, batch=4, maxfev=16, journal=journal)
    assert resumed.done and np.array_equal(resumed.result.x, uninterrupted.result.x)


def test_a_new_optimizer_goes_on_in_the_middle_of_a_round_and_with_a_larger_budget(tmp_path):
    threads = threading.active_count()
    expected = np.vstack(run(Optimizer(**BALL, batch=3, maxfev=18)))
    asked = []
    for maxfev in (10, 18):
        while not (optimizer := Optimizer(**BALL, batch=3, maxfev=maxfev, journal=tmp_path / "j")).done:
            asked.append(optimizer.ask()[0])
            optimizer.tell(asked[-1], *measure(asked[-1][None]))
    assert np.array_equal(asked, expected) and threading.active_count() == threads


def test_other_options_keep_the_told_points_as_data_and_within_the_budget(tmp_path):
    journal = tmp_path / "study.jsonl"
    first = np.vstack(run(Optimizer(**BALL, batch=4, maxfev=12, journal=journal)))
    arguments = BALL | {"batch": 1, "maxfev": 20, "journal": journal, "history": True}
    assert Optimizer(**arguments).result.nfev == 12
    later = np.vstack(run(Optimizer(**arguments)))
    result = Optimizer(**arguments).result
    assert result.nfev == len(result.evaluations[0]) == len(first) + len(later) <= 20
    assert error(result) < 0.01


def test_a_stale_optimizer_does_not_write_over_another(tmp_path):
    one, other = (Optimizer(**BALL, journal=tmp_path / "j") for _ in range(2))
    one.tell(one.ask(), *measure(one.ask()))
    with pytest.raises(ValueError, match="has changed"):
        other.tell(other.ask(), *measure(other.ask()))


def test_a_tell_that_a_crash_has_cut_short_is_asked_for_again(tmp_path):
    journal = tmp_path / "study.jsonl"
    rounds = run(Optimizer(**BALL, maxfev=6, journal=journal))
    journal.write_bytes(journal.read_bytes()[:-20])
    assert np.array_equal(run(Optimizer(**BALL, maxfev=6, journal=journal)), rounds[-1:])
    assert Optimizer(**BALL, maxfev=6, journal=journal).done


def test_minimize_and_optimizer_read_each_others_journals(tmp_path):
    journal = tmp_path / "study.jsonl"
    problem = {
        "fun": lambda x: measure(x[None])[0],
        "x0": BALL["x0"],
        "bounds": BALL["bounds"],
        "constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
    }
    solve(**problem, options={"journal": journal, "diff_scheme": "fit", "maxfev": 12})
    optimizer = Optimizer(**BALL, journal=journal, maxfev=6)
    run(optimizer)
    assert error(optimizer.result) < 1e-3
    assert error(solve(**problem, options={"evaluations": journal, "maxfev": 1})) < 1e-3


def test_the_summary_is_printed_once_and_a_generator_is_not_used_up(capsys):
    results = []
    rng = np.random.default_rng(3)
    for _ in range(2):
        optimizer = Optimizer(**BALL, maxfev=15, disp=True, rng=rng)
        run(optimizer, np.random.default_rng(0))
        results.append(optimizer.result.x)
        assert capsys.readouterr().out.count("Exit mode") == 1
    assert np.array_equal(*results)
