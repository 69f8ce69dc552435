"""The logarithmic transformation of constraint outputs that grow very fast beyond their limit."""

import numpy as np
import pytest
from problems import inequality, noisy, solve

from rsqp_scipy._models.surrogate.regression import Regression
from rsqp_scipy._models.surrogate.transform import TransformSelector
from rsqp_scipy._noise.estimate import NoiseDeviation

S = np.random.default_rng(0).uniform(-1, 1, (20, 2))


def selected_transform(c, sign):
    """The transform around S[0], and the outputs F, for the constraint sign·(F₁ − 1) = c ≤ 0."""
    values = np.column_stack((S[:, 0], 1 + sign * c))
    selector = TransformSelector(np.arange(2), np.array([0.0, 1.0]), np.array([1.0, sign]), np.zeros(2, bool))

    def regress(columns, output_index):
        measured = NoiseDeviation(sigma=np.zeros(output_index.size), dof=np.zeros(output_index.size))
        return Regression(S - S[0], columns, np.ones(len(S)), measured, (0.5, 3.0, 100.0), None)

    selector.select(values[0], values, values, regress)
    return selector.transform_at(values[0], values), values


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exponential_constraint_gets_the_logarithm_and_keeps_its_feasible_set(sign):
    transform, values = selected_transform(np.expm1(5 * S[:, 0] + 2 * S[:, 1]), sign)
    assert transform.output_index.tolist() == [1]
    transformed = transform(values)
    assert transformed[0] == pytest.approx(values[0]) and np.array_equal(transformed[:, 0], values[:, 0])
    assert np.array_equal(np.sign(transformed[:, 1] - 1), np.sign(values[:, 1] - 1))
    assert np.array_equal(np.argsort(transformed[:, 1]), np.argsort(values[:, 1]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quadratic_constraint_is_not_transformed(sign):
    transform, _ = selected_transform((S**2).sum(axis=1) - 0.3, sign)
    assert not transform.output_index.size


@pytest.mark.parametrize("seed", range(3))
def test_an_arrhenius_constraint_is_satisfied_on_a_small_budget(seed):
    def delay(x):
        return np.exp(12 * (1 / x[0] - 1)) / x[1]

    slack = noisy(lambda x: 1 - delay(x), 1e-4, seed)
    arguments = {"bounds": [(0.5, 2), (0.2, 1)], "constraints": inequality(slack), "options": {"maxfev": 30}}
    result = solve(lambda x: x[0], [1.6, 0.8], **arguments)
    assert result.x == pytest.approx([1, 1], abs=0.01) and delay(result.x) < 1.001
