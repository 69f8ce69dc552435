"""Stages in sequence."""

import numpy as np
from problems import solve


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
