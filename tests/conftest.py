"""Settings for the whole suite."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

pytest.register_assert_rewrite("problems")

# Hypothesis draws the same examples every time, and no outcome depends on the speed of the machine.
settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],  # problems are drawn from seeds, which shrinking cannot simplify
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture
def silent_numpy():
    """Silence NumPy's floating-point warnings as a solve does, for tests that call internal code directly."""
    with np.errstate(all="ignore"):
        yield
