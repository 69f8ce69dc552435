"""Telling discontinuous errors from continuous functions that look like noise on a line."""

import numpy as np
import pytest

from rsqp_scipy._noise.jumps import has_jumps, is_smooth
from rsqp_scipy._noise.line_estimate import NODES

# name: (the error as a function of the position t on the line, whether it has jumps)
ERRORS = {
    "a sawtooth": (lambda t: (7.3 * t + 0.4) % 1 - 0.5, True),
    "stairs": (lambda t: np.round(2.7 * t) - 2.7 * t, True),
    "a zigzag": (lambda t: 2 * np.abs((3.3 * t + 0.4) % 1 - 0.5), False),
    "stochastic noise": (lambda t: np.sin(1e15 * t) / 2, True),
    "a pole": (lambda t: 1e5 / (t + 0.01), False),
    "a wave": (lambda t: np.sin(23 * t) / 2, False),
}


@pytest.mark.parametrize("name", ERRORS)
def test_only_a_discontinuous_error_has_jumps(name):
    error, expected = ERRORS[name]

    def sample(t):
        return 3 + 2 * t + error(t)

    assert has_jumps(sample, NODES, sample(NODES), 0.5) == expected


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda t: t**3 - t, True),
        (np.exp, True),
        (lambda t: abs(t - 0.3), False),
        (lambda t: t + (t > 0.7), False),
    ],
)
def test_a_kink_or_jump_between_two_points_is_detected(fun, expected):
    ends = np.array([0.0, 1.0])
    derivatives = (fun(ends + 1e-7) - fun(ends)) / 1e-7
    assert is_smooth(fun, fun(ends), derivatives) == expected
