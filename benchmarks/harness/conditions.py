"""The conditions that a problem is solved under: the kind of noise, and what the solver is given."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .problems import Problem

LEVELS = (1e-2, 1e-4, 1e-6)  # the paper's; noise in a supplied derivative is their square root
FAILURE_RATE = 0.05


def uniform(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """Fresh at each call."""
    return value + rng.uniform(-level, level, np.shape(value))


def frozen(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """Uniform, but a fixed function of x."""
    return _hashed(value, np.asarray(x, float).tobytes() + np.asarray(value).tobytes(), level)


def rounded(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """As if read from a file with few digits."""
    return np.round(value / (2 * level)) * (2 * level)


def sawtooth(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """A ramp with jumps: smooth up close, noise from afar."""
    phase = 1e4 * (np.sqrt(np.arange(2, len(x) + 2)) @ x) + 0.37 * np.arange(np.size(value))
    return value + level * (2 * (phase % 1) - 1).reshape(np.shape(value))


def gaussian(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """Unbounded: the level is two standard deviations."""
    return value + rng.normal(0, level / 2, np.shape(value))


def sines(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """Two smooth ripples of high frequency."""
    direction, row = np.cos(np.arange(len(x)) * 2.1 + 1) + 1.3, np.arange(np.size(value))
    ripple = 0.6 * np.sin(3e3 * (direction @ x) + row) + 0.4 * np.sin(7.7e3 * (direction[::-1] @ x) + 2 * row)
    return value + level * ripple.reshape(np.shape(value))


def mesh(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """Constant in each cell of a grid of width 1/300, as when a simulation changes its mesh."""
    return _hashed(value, np.floor(x * 300 + 0.3).tobytes() + str(np.size(value)).encode(), level)


def varying(value: Any, x: np.ndarray, level: float, rng: Generator) -> Any:
    """Uniform, with a bound that moves between 0.3 and 1 times the level."""
    return value + level * rng.uniform(-1, 1, np.shape(value)) * (0.3 + 0.7 * np.cos(np.sum(x)) ** 2)


def _hashed(value: Any, key: bytes, level: float) -> Any:
    words = np.frombuffer(hashlib.shake_128(key).digest(4 * np.size(value)), np.int32)
    return value + level * words.reshape(np.shape(value)) / 2**31


def fails_at(x: np.ndarray) -> bool:
    """At one point in twenty, with no pattern, but the same at each call."""
    return _lot(x) < FAILURE_RATE


def holes(value: Any, x: np.ndarray, bad: Any) -> Any:
    return value * np.nan


def sentinel(value: Any, x: np.ndarray, bad: Any) -> Any:
    """`bad` is the sign that makes each entry look bad."""
    return 0 * value + 1e10 * bad


def spikes(value: Any, x: np.ndarray, bad: Any) -> Any:
    """As from an inner solve that did not converge: off by up to half of 1 + |value|, either way."""
    return value + (1 + np.abs(value)) * (_lot(x + 1) - 0.5)


def _lot(x: np.ndarray) -> float:
    return int.from_bytes(hashlib.shake_128(np.asarray(x, float).tobytes()).digest(4), "little") / 2**32


class Condition(NamedTuple):
    description: str
    noise: Callable[[Any, np.ndarray, float, Generator], Any] | None = None
    derivatives: bool = False  # supplied to the solver
    stated: bool = False  # rsqp is told the noise levels
    noisy_constraints: bool = True
    odd_units: bool = False  # f times 10^±8, each row times 10^±4, each variable times 10^±2
    failure: Callable[[Any, np.ndarray, Any], Any] | None = None  # of all functions at once, but never at x0
    worst_row: bool = False  # the rows are given as one, their largest violation, which has kinks

    def suits(self, problem: Problem) -> bool:
        """The worst of one row has no kink, and that of an equality has no feasible side."""
        return not self.worst_row or (problem.paper_set and problem.m > 1)


STANDARD = {
    "exact": Condition("no noise, derivatives given", derivatives=True),
    "exact-fd": Condition("no noise, no derivatives"),
    "units": Condition("no noise, odd units", odd_units=True),
    "stated": Condition("noisy derivatives, levels given", uniform, derivatives=True, stated=True),
    "unstated": Condition("noisy derivatives, no levels", uniform, derivatives=True),
    "blackbox": Condition("random noise", uniform),
    "frozen": Condition("repeatable noise", frozen),
    "rounded": Condition("rounded values", rounded),
    "sawtooth": Condition("ramps with jumps", sawtooth),
}
FURTHER = {
    "gaussian": Condition("Gaussian noise", gaussian),
    "sines": Condition("fast ripples", sines),
    "mesh": Condition("piecewise-constant noise", mesh),
    "objective-only": Condition("exact constraints", uniform, noisy_constraints=False),
    "varying": Condition("a level that varies with x", varying),
}
FAILURES = {
    "holes": Condition("NaN at one point in twenty", frozen, failure=holes),
    "sentinel": Condition("1e10 at one point in twenty", frozen, failure=sentinel),
    "spikes": Condition("one point in twenty far off", frozen, failure=spikes),
    "worst-row": Condition("only the largest violation", frozen, worst_row=True),
}
CONDITIONS = STANDARD | FAILURES | FURTHER
