"""Checks for the value of a single option.

A check is called with the option's name and a value other than None. It returns the value in the form that
the solver uses, or raises a TypeError or ValueError that names the option.
"""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._evaluation.adapters import real_array

Check = Callable[[str, Any], Any]

# SLSQP's default for the difference step, the square root of the machine precision.
SLSQP_DEFAULT_STEP = np.finfo(float).eps ** 0.5
# Larger counts and tolerances, inf included, are replaced by this number, which fits a 64-bit integer.
MAX_OPTION_VALUE = 2**62


def number_check(requirement: str, is_allowed: Callable[[float], bool], integer: bool = False) -> Check:
    """A check for one real number, not a bool, that satisfies `is_allowed`.

    `requirement` completes the error message "<name> must be ...". With `integer`, the number must have no
    fractional part and is returned as an int.
    """

    def check(name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be {requirement}, not {value!r:.80}")
        number = float(value)
        has_fractional_part = number % 1 > 0  # false for inf
        if not is_allowed(number) or (integer and has_fractional_part):
            raise ValueError(f"{name} must be {requirement}, not {value!r}")
        return int(min(number, MAX_OPTION_VALUE)) if integer else number

    return check


def choice_check(*choices: str) -> Check:
    """A check for one of these strings."""

    def check(name: str, value: Any) -> str:
        if not (isinstance(value, str) and value in choices):
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.80}")
        return value

    return check


noise_level = number_check("a finite number, at least 0", lambda value: 0 <= value < np.inf)
positive_number = number_check("a positive, finite number", lambda value: 0 < value < np.inf)
any_number = number_check("a number", lambda value: not np.isnan(value))
fraction = number_check("a number between 0 and 1", lambda value: 0 < value < 1)
confidence = number_check(
    "a probability from 0.5 up to, but not including, 1", lambda value: 0.5 <= value < 1
)
seconds = number_check("a number of seconds, at least 0", lambda value: value >= 0)
nonnegative_integer = number_check("an integer, at least 0", lambda value: 0 <= value < np.inf, integer=True)
positive_integer = number_check("an integer, at least 1", lambda value: 1 <= value < np.inf, integer=True)
positive_integer_or_inf = number_check("an integer, at least 1", lambda value: value >= 1, integer=True)
_worker_count = number_check(
    "-1, a positive integer or a map-like callable",
    lambda value: value == -1 or 1 <= value < np.inf,
    integer=True,
)


def flag(name: str, value: Any) -> bool:
    """A bool, or an integer that stands for one."""
    if not isinstance(value, (numbers.Integral, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}")
    return bool(value)


def path(name: str, value: Any) -> str:
    if not isinstance(value, (str, bytes, os.PathLike)):
        raise TypeError(f"{name} must be a path, not {value!r:.80}")
    return os.fsdecode(value)


def evaluations(name: str, value: Any) -> str | tuple[Any, Any, Any]:
    """A path, or X, f and c. Their shapes are checked once the problem is known."""
    if isinstance(value, (str, bytes, os.PathLike)):
        return os.fsdecode(value)
    if not isinstance(value, (tuple, list)):
        raise TypeError(f"{name} must be a tuple (X, f, c) or the path of a journal, not {value!r:.80}")
    if len(value) not in (2, 3):
        raise ValueError(f"{name} must be a tuple (X, f, c), but has {len(value)} items")
    return value[0], value[1], value[2] if len(value) == 3 else None


def variable_scales(name: str, value: Any) -> Array | None:
    """A vector of positive numbers. As in `least_squares`, "jac" leaves the scales to the solver."""
    if isinstance(value, str) and value == "jac":
        return None
    scales = real_array(value, name)
    if scales.ndim > 1 or not ((scales > 0) & (scales < np.inf)).all():
        raise ValueError(f"{name} must be positive, finite numbers, not {value!r:.80}")
    return scales.ravel()


def random_generator(name: str, value: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a seed or a numpy.random.Generator, not {value!r:.80}") from None


def workers(name: str, value: Any) -> Any:
    """A map-like callable, a number of processes, or None for a serial solve."""
    if isinstance(value, numbers.Integral) and value in (0, 1):  # False and True too, as in SLSQP
        return None
    return value if callable(value) else _worker_count(name, value)


def constraint_noise_levels(name: str, value: Any) -> float | list[Array]:
    """One noise level for all constraints, or a list with a vector of levels for each item of the value."""
    if isinstance(value, (list, tuple)) or np.ndim(value) > 0:
        return [_component_noise_levels(f"{name}[{i}]", item) for i, item in enumerate(value)]
    return float(noise_level(name, value))


def _component_noise_levels(name: str, value: Any) -> Array:
    """One level, or one for each component, as a vector. None, which asks for an estimate, becomes NaN."""
    if value is None:
        return np.array([np.nan])
    levels = real_array(value, name)
    if levels.ndim > 1 or not ((levels >= 0) & (levels < np.inf)).all():
        raise ValueError(
            f"{name} must be one noise level or one for each component, each finite and at least 0, "
            f"not {value!r:.80}"
        )
    return levels.ravel()


# The remaining checks are for SLSQP's own options. They accept whatever SLSQP accepts, such as a bool or a
# negative number, so that a working call of SLSQP does not raise an error with rsqp.


def slsqp_flag(name: str, value: Any) -> bool:
    """The truth value of any object."""
    return bool(value)


def slsqp_count(name: str, value: Any) -> int:
    """Any number, rounded down to an integer of at least 0."""
    return int(min(max(_one_number(name, value), 0), MAX_OPTION_VALUE))


def slsqp_tolerance(name: str, value: Any) -> float:
    """Any number, without its sign."""
    return min(abs(_one_number(name, value)), MAX_OPTION_VALUE)


def slsqp_difference_steps(name: str, value: Any) -> Array | None:
    """A vector of positive steps, or None for the default if all entries are zero.

    A zero among other entries becomes SLSQP's default step. Signs are dropped, because the solver chooses the
    side of each difference itself.
    """
    steps = np.abs(real_array(value, name).ravel())
    if steps.size == 0 or not np.isfinite(steps).all():
        raise ValueError(f"{name} must be finite, not {value!r:.80}")
    if not steps.any():
        return None
    return np.where(steps > 0, steps, SLSQP_DEFAULT_STEP)


def _one_number(name: str, value: Any) -> float:
    """Any real scalar or array of size 1, except NaN."""
    number = real_array(value, name)
    if number.size != 1 or np.isnan(number).any():
        raise ValueError(f"{name} must be a number, not {value!r:.80}")
    return number.item()
