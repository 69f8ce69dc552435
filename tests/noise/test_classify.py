"""The classifier that tells noise, jumps and kinks from smooth functions, on functions of known kind."""

from collections import Counter

import numpy as np
import pytest
from problems import Spy

from rsqp_scipy._noise.classify import (
    KINK_TEST_RATIOS,
    MAX_BISECTIONS,
    Behaviour,
    classify_line,
    classify_step,
    second_differences_show_kink,
)
from rsqp_scipy._noise.line_estimate import NODES

DISCONTINUOUS = Behaviour.JUMP, Behaviour.ROUNDED, Behaviour.STOCHASTIC
NOT_NOISE = Behaviour.SMOOTH, Behaviour.KINK


def classify_one(sample, values, level):
    """The behaviour of a single output, which has these values at NODES."""
    behaviour, _ = classify_line(lambda t: sample(t)[:, None], NODES, values[:, None], np.array([level]), 0)
    return behaviour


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

    assert (classify_one(sample, sample(NODES), 0.5) in DISCONTINUOUS) == expected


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
    assert (classify_step(fun, fun(ends), derivatives) is Behaviour.SMOOTH) is expected


def stochastic(rng):
    return lambda t: rng.uniform(-1, 1, t.shape)


def periodic(shape, lowest, highest):
    """A family of errors with this shape of period 1, a random phase, and a random number of periods."""

    def draw(rng):
        frequency = rng.uniform(lowest, highest)
        phase = rng.random()
        return lambda t: shape(frequency * t + phase)

    return draw


def wave(u):
    return np.sin(2 * np.pi * u)


# For each behaviour, a family of errors of size about 1.
FAMILIES = {
    Behaviour.SMOOTH: periodic(wave, 1, 2),
    Behaviour.KINK: periodic(lambda u: 4 * np.abs(u % 1 - 0.5), 1, 4),
    Behaviour.OSCILLATION: periodic(wave, 50, 200),
    Behaviour.JUMP: periodic(lambda u: 2 * (u % 1), 2, 8),
    Behaviour.STOCHASTIC: stochastic,
}
N_LINES = 100


def random_function(behaviour, rng):
    """A quadratic with an error of this behaviour, whose level is about 1."""
    coefficients = rng.uniform(-1, 1, 3) + [0, 10, 0]
    if behaviour is Behaviour.ROUNDED:
        return lambda t: 2 * np.round(np.polyval(coefficients, t) / 2)
    error = FAMILIES[behaviour](rng)
    return lambda t: np.polyval(coefficients, t) + error(t)


def classify_random_line(behaviour, seed, unit):
    """The class of a random function in this unit, and the number of evaluations beyond those at NODES."""
    function = random_function(behaviour, np.random.default_rng(seed))
    sample = Spy(lambda t: unit * function(t))
    found = classify_one(sample, unit * function(NODES), unit)
    return found, sum(t.size for t in sample.points)


# For each behaviour: the fraction of lines on which it must be recognized, and what it may be mistaken for.
# A kink is missed if the interval that is tested lies between two kinks. An oscillation passes for jumps if
# its derivative is by chance nearly equal at both ends of two intervals in succession.
RECOGNITION = {
    Behaviour.SMOOTH: (0.85, {Behaviour.KINK}),
    Behaviour.KINK: (0.45, {Behaviour.SMOOTH}),
    Behaviour.OSCILLATION: (0.5, {Behaviour.JUMP, Behaviour.KINK}),
    Behaviour.JUMP: (0.95, set()),
    Behaviour.ROUNDED: (0.95, set()),
    Behaviour.STOCHASTIC: (0.95, set()),
}


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("behaviour", Behaviour)
def test_each_behaviour_is_recognized_at_its_rate(behaviour, unit):
    rate, confusions = RECOGNITION[behaviour]
    found, costs = zip(*(classify_random_line(behaviour, seed, unit) for seed in range(N_LINES)))
    counts = Counter(found)
    assert counts[behaviour] >= rate * N_LINES, counts
    assert sum(counts[other] for other in {behaviour, *confusions}) >= 0.95 * N_LINES, counts
    assert sum((other in NOT_NOISE) == (behaviour in NOT_NOISE) for other in found) >= 0.9 * N_LINES, counts
    # Up to two intervals are probed. Then each bisection and each test for stochastic noise takes two values.
    assert max(costs) <= 4 + 4 * MAX_BISECTIONS


@pytest.mark.parametrize("lead", [Behaviour.JUMP, Behaviour.ROUNDED, Behaviour.STOCHASTIC])
@pytest.mark.parametrize("other", NOT_NOISE)
def test_the_noise_of_one_output_confirms_that_of_its_copy_but_not_an_exact_output(lead, other):
    confirmed = []
    for seed in range(N_LINES):
        rng = np.random.default_rng(seed)
        noisy, exact = random_function(lead, rng), random_function(other, rng)

        def sample(t, noisy=noisy, exact=exact):
            return np.column_stack((noisy(t), 3 * noisy(t), exact(t)))

        behaviour, shows_same = classify_line(sample, NODES, sample(NODES), np.array([1.0, 3.0, 1.0]), 0)
        confirmed.append(shows_same & behaviour.is_noise)
    lead_rate, copy_rate, exact_rate = np.mean(confirmed, axis=0)
    assert min(lead_rate, copy_rate) >= 0.9 and exact_rate <= 0.02


def test_rounding_is_recognized_where_a_difference_step_crosses_some_of_its_steps():
    found = []
    for slope in np.random.default_rng(0).uniform(1e6, 1e7, N_LINES):

        def sample(t, slope=slope):
            return np.round(slope * t)

        found.append(classify_one(sample, sample(NODES), 0.5))
    assert found.count(Behaviour.KINK) + found.count(Behaviour.SMOOTH) <= 0.03 * N_LINES, Counter(found)


def classify_between_0_and_1(sample):
    ends = np.array([0.0, 1.0])
    values = sample.function(ends)
    return classify_step(sample, values, (sample.function(ends + 1e-7) - values) / 1e-7)


def test_a_smooth_step_costs_two_evaluations():
    sample = Spy(np.exp)
    assert classify_between_0_and_1(sample) is Behaviour.SMOOTH
    assert sum(t.size for t in sample.points) == 2


@pytest.mark.parametrize(("shape", "behaviour"), [(np.abs, Behaviour.KINK), (np.sign, Behaviour.JUMP)])
def test_a_kink_or_jump_is_recognized_almost_anywhere_on_a_step(shape, behaviour):
    positions = np.random.default_rng(0).uniform(0.01, 0.99, N_LINES)
    found = [classify_between_0_and_1(Spy(lambda t, at=at: t + shape(t - at))) for at in positions]
    assert found.count(behaviour) >= 0.9 * N_LINES, Counter(found)


@pytest.mark.parametrize("rate", [-6, -3, 2, 4, 6])
def test_a_sharp_bend_on_a_step_is_smooth(rate):
    assert classify_between_0_and_1(Spy(lambda t: np.exp(rate * t))) is Behaviour.SMOOTH


def kink_rate(kink, noise, unit=1.0, curvature=1.0):
    """How often y = a + b·t + c·t² ± kink·|t| shows a kink, for random a, b, c and uniform noise.

    Each output is one such function, and |c| ≤ `curvature`.
    """
    rng = np.random.default_rng(0)
    n_outputs = 1000
    t = np.concatenate(([0.0], KINK_TEST_RATIOS, -KINK_TEST_RATIOS))[:, None]
    a, b, c = rng.uniform(-1, 1, (3, n_outputs))
    sign = rng.choice([-1, 1], n_outputs)
    y = a + b * t + curvature * c * t**2 + sign * kink * np.abs(t)
    y += noise * rng.uniform(-1, 1, y.shape)
    return second_differences_show_kink(unit * y[0], unit * y[1:], np.full(n_outputs, unit * noise)).mean()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("noise", [0.0, 1e-3, 1.0])
def test_a_line_or_parabola_shows_no_kink(noise, curvature, unit):
    assert kink_rate(0.0, noise, unit, curvature) == 0


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_a_convex_or_concave_kink_well_above_the_noise_shows(noise, unit):
    assert kink_rate(2.0, noise, unit) == 1


def test_a_kink_below_the_noise_does_not_show():
    assert kink_rate(1e-3, 1e-3, curvature=0.0) < 0.01


def test_each_output_is_tested_for_a_kink_with_its_own_level():
    t = np.concatenate((KINK_TEST_RATIOS, -KINK_TEST_RATIOS))
    values = np.column_stack((np.abs(t), np.abs(t), t**2, t**4, np.cosh(t) - 1, t != 0))
    levels = np.array([0.0, 1.0, 0.0, 0.0, 0.0, 0.0])
    assert second_differences_show_kink(np.zeros(6), values, levels).tolist() == [True] + [False] * 5
