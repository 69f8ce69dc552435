"""The logarithmic scale for rows that blow up."""

import numpy as np
import pytest
from problems import inequality, noisy, solve

from rsqp_scipy._models.surrogate.regression import NoiseDeviation, Regression
from rsqp_scipy._models.surrogate.transform import Transforms

S = np.random.default_rng(0).uniform(-1, 1, (20, 2))


def chosen(row, sign):
    """The transform for the row sign·(F − 1) ≤ 0 around the first of S, and the values of F."""
    values = np.column_stack((S[:, 0], 1 + sign * row))
    transforms = Transforms(np.arange(2), np.array([0.0, 1.0]), np.array([1.0, sign]), np.zeros(2, bool))

    def regress(y, rows):
        level = NoiseDeviation(np.zeros(rows.size), np.zeros(rows.size))
        return Regression(S - S[0], y, np.ones(len(S)), level, (0.5, 3.0, 100.0), None)

    transforms.choose(values[0], values, values, regress)
    return transforms.at(values[0], values), values


@pytest.mark.parametrize("sign", [1, -1])
def test_an_exponential_row_gets_the_logarithm_and_keeps_its_feasible_set(sign):
    transform, values = chosen(np.expm1(5 * S[:, 0] + 2 * S[:, 1]), sign)
    assert transform.rows.tolist() == [1]
    changed = transform(values)
    assert changed[0] == pytest.approx(values[0]) and np.array_equal(changed[:, 0], values[:, 0])
    assert np.array_equal(np.sign(changed[:, 1] - 1), np.sign(values[:, 1] - 1))
    assert np.array_equal(np.argsort(changed[:, 1]), np.argsort(values[:, 1]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_quadratic_row_is_left_alone(sign):
    assert not chosen((S**2).sum(axis=1) - 0.3, sign)[0].rows.size


@pytest.mark.parametrize("seed", range(3))
def test_an_arrhenius_limit_is_met_on_a_small_budget(seed):
    def delay(x):
        return np.exp(12 * (1 / x[0] - 1)) / x[1]

    row = noisy(lambda x: 1 - delay(x), 1e-4, seed)
    arguments = {"bounds": [(0.5, 2), (0.2, 1)], "constraints": inequality(row), "options": {"maxfev": 30}}
    result = solve(lambda x: x[0], [1.6, 0.8], **arguments)
    assert result.x == pytest.approx([1, 1], abs=0.01) and delay(result.x) < 1.001
