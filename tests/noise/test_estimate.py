"""The noise estimate as a value: pooling, clearing, and what counts as noise."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from rsqp_scipy._noise.classify import Behaviour
from rsqp_scipy._noise.estimate import LEVEL_AGREEMENT_FACTOR, RELATIVE_ROUNDING_LEVEL, NoiseEstimate

BOTH = np.array([True, True])
SECOND = np.array([False, True])


def measured(sigma, dof=4.0, stated=(np.nan, np.nan)):
    estimate = NoiseEstimate.from_stated_levels(np.array(stated), np.full(2, np.nan))
    return estimate.pooled(np.array(sigma), dof, BOTH)


def test_variances_are_pooled_with_at_most_half_the_weight_on_the_old_one():
    pooled = measured([1.0, 1.0]).pooled(np.array([2.0, 2.0]), 4.0, SECOND)
    assert pooled.deviation.sigma == pytest.approx([1, np.sqrt((2 * 1 + 4 * 4) / 6)])
    assert pooled.value_levels == pytest.approx(2 * pooled.deviation.sigma)


@pytest.mark.parametrize("factor", [2 * LEVEL_AGREEMENT_FACTOR, 0.5 / LEVEL_AGREEMENT_FACTOR])
def test_a_level_that_disagrees_replaces_the_old_one(factor):
    assert measured([1.0, 1.0]).pooled(np.full(2, factor), 4.0, BOTH).deviation.sigma == pytest.approx(factor)


def test_a_stated_level_survives_pooling_and_clearing():
    estimate = measured([3.0, 3.0], stated=(1.0, np.nan))
    assert estimate.value_levels == pytest.approx([1, 6])
    assert estimate.without(BOTH).value_levels == pytest.approx([1, 0])


def test_clearing_one_output_does_not_turn_the_rounding_error_of_another_into_noise():
    estimate = replace(measured([1e-15, 1.0]), magnitude=np.ones(2))
    assert estimate.is_noisy.tolist() == [False, True]
    assert not estimate.without(SECOND).has_noisy_values


def test_clearing_one_output_leaves_the_other():
    estimate = measured([1.0, 1.0]).classified(BOTH, Behaviour.JUMP, np.full(2, 2.0)).without(SECOND)
    assert estimate.is_noisy.tolist() == estimate.has_jumps.tolist() == [True, False]


def test_rounding_error_is_not_noise():
    magnitude = np.array([1, 4]) / RELATIVE_ROUNDING_LEVEL
    assert replace(measured([1.0, 1.0]), magnitude=magnitude).is_noisy.tolist() == [True, False]


@pytest.mark.parametrize("behaviour", [Behaviour.JUMP, Behaviour.ROUNDED, Behaviour.OSCILLATION])
def test_only_jumps_leave_short_differences_accurate(behaviour):
    estimate = measured([1.0, 1.0]).classified(SECOND, behaviour, np.full(2, 2.0))
    assert estimate.is_piecewise_smooth == (behaviour is Behaviour.JUMP)


def test_an_estimate_never_changes():
    estimate = measured([1.0, 2.0])
    estimate.pooled(np.ones(2), 4.0, BOTH)
    estimate.with_sigma(np.zeros(2))
    estimate.without(BOTH)
    assert estimate.deviation.sigma == pytest.approx([1, 2])
    with pytest.raises(FrozenInstanceError):
        estimate.magnitude = np.ones(2)
