"""The rule that tells a failed evaluation by replicates, and how long a noise measurement holds."""

import numpy as np
import pytest

from rsqp_scipy._noise.replicates import (
    MAX_REPLICATES,
    consistent_replicates,
    is_wrong_change,
    is_wrong_value,
    retry_factors,
)
from rsqp_scipy._noise.validity import MeasurementSite, still_holds


@pytest.mark.parametrize(
    ("replicates", "may_be_noise", "is_wrong"),
    [
        pytest.param([99.0], False, False, id="a steep function"),
        pytest.param([3.0], False, True, id="not confirmed"),
        pytest.param([np.nan, 100.0], False, False, id="a replicate fails"),
        pytest.param([np.nan] * MAX_REPLICATES, True, True, id="all replicates fail"),
        pytest.param([1.001], True, True, id="the replicate is as expected"),
        pytest.param([7.0, 7.001], True, True, id="two replicates agree"),
        pytest.param([-60.0, 30.0, -20.0], True, False, id="all values scatter"),
    ],
)
def test_a_surprising_value_is_judged_by_as_few_replicates_as_possible(replicates, may_be_noise, is_wrong):
    used = []

    def replicate(k):
        used.append(replicates[k])
        return replicates[k]

    assert is_wrong_value(100.0, 1.0, replicate, may_be_noise) == is_wrong
    assert len(used) == len(replicates)


def test_pure_noise_is_seldom_called_a_failure():
    rng = np.random.default_rng(0)
    verdicts = [is_wrong_value(rng.normal(), 0.0, lambda k: rng.normal(), True) for _ in range(2000)]
    assert np.mean(verdicts) < 0.02


def test_a_large_change_is_right_if_it_is_linear_along_the_step():
    assert not is_wrong_change(1e9, lambda fraction: 1e9 * fraction)
    assert is_wrong_change(1e9, lambda fraction: 2 * fraction)


def test_retries_approach_the_start_and_can_keep_to_one_side():
    assert (np.diff(np.abs(retry_factors())) < 0).all()
    assert min(retry_factors()) < 0 < 0.1 <= min(retry_factors(min_magnitude=0.1, may_reverse=False))


@pytest.mark.parametrize("sigma", [0.0, 1.0, 1e6], ids=["unknown", "right", "inflated"])
def test_failed_replicates_stand_out_whatever_the_estimate_of_the_noise(sigma):
    values = np.random.default_rng(0).normal(size=(12, 2))
    values[3, 1] = 1e4
    values[7, 0] = np.nan
    assert (~consistent_replicates(values, sigma)).nonzero()[0].tolist() == [3, 7]


@pytest.mark.parametrize(
    ("x", "f", "noise", "holds"),
    [
        pytest.param(0.0, 99.0, 1e-3, True, id="the same point"),
        pytest.param(0.5, 10.01, 1e-3, True, id="near"),
        pytest.param(5.0, 10.0, 1e-3, False, id="far"),
        pytest.param(0.5, 9.0, 1e-3, False, id="f has fallen by many noise levels"),
        pytest.param(0.5, 9.0, 0.0, True, id="no noise, and f has the same size"),
        pytest.param(0.5, 1.0, 0.0, False, id="no noise, and f is far smaller"),
    ],
)
def test_a_measurement_holds_while_neither_x_nor_f_has_changed_much(x, f, noise, holds):
    site = MeasurementSite(np.zeros(1), 10.0)
    now = MeasurementSite(np.array([x]), f)
    assert still_holds(site, now, np.array([10.0]), noise) == holds
    assert not still_holds(None, now, np.array([10.0]), noise)
