"""The scales of the functions."""

import numpy as np
import pytest

from rsqp_scipy._problem.points import NoiseBounds
from rsqp_scipy._sqp.scaling import MIN_SCALE_PER_VALUE, Scaling

NO_NOISE = NoiseBounds(f=0.0, c=np.zeros(2))


def scaling(variation, f, c, noise=NO_NOISE):
    values = NoiseBounds(f=f, c=np.array(c, float))  # any pair of f and c serves
    return Scaling.from_variation(np.ones(1), np.array(variation, float), values, noise)


@pytest.mark.parametrize("gradient", [0.0, 1e-9, 2.0])
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_violation_does_not_depend_on_the_unit_of_a_constraint(gradient, unit):
    c = np.array([3.0, 0.5])
    units = np.array([unit, 1.0])
    converted = scaling([1, unit * gradient, 1], 0.0, units * c)
    assert converted.violation(units * c) == pytest.approx(scaling([1, gradient, 1], 0.0, c).violation(c))


def test_a_constant_in_the_objective_does_not_change_its_scale():
    assert scaling([2, 1, 1], 1e9, [0, 0]).objective_scale == 2


def test_functions_without_a_gradient_take_their_scales_from_their_values_or_else_have_1():
    flat = scaling([0, 0, 1e-200], -7.0, [5, 0])
    assert flat.objective_scale == 7
    assert flat.constraint_scale == pytest.approx([5 * MIN_SCALE_PER_VALUE, 1])
    assert not flat.variation.any()
    assert scaling([0, 0, 0], 0.0, [0, 0]).objective_scale == 1


def test_no_scale_is_below_the_noise_level():
    noisy = scaling([1e-6, 1e-6, 4], 0.0, [0, 0], NoiseBounds(f=0.1, c=np.array([0.2, 0.3])))
    assert noisy.objective_scale == 0.1
    assert noisy.constraint_scale == pytest.approx([0.2, 4])
