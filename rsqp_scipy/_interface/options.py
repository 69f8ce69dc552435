"""The options: their names, defaults and checks."""

from __future__ import annotations

import difflib
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._arrays import Array, Indices
from .._evaluation.adapters import Adapter, Constraint, real_array
from .._evaluation.functions import Functions
from .._noise.estimator import NoiseEstimator
from .._oracle.differences import DifferenceOptions
from .._oracle.noisy_problem import NoisyProblem
from .._problem.constraints import ConstraintMap, broadcast_to_components
from .._sqp.presets import PRESETS, AlgorithmParameters, Settings

SLSQP_STEP = np.finfo(float).eps ** 0.5
MOST_REFINED = 1000  # variables: the planning of a round then takes about a gigabyte
MAX_COUNT = 2**62  # stands for inf

Check = Callable[[str, Any], Any]  # from an option's name and value to the value to use


def _number(condition: str, holds: Callable[[float], bool], whole: bool = False) -> Check:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be {condition}, not {value!r:.80}")
        number = float(value)
        if not holds(number) or (whole and number % 1 > 0):
            raise ValueError(f"{name} must be {condition}, not {value!r}")
        return int(min(number, MAX_COUNT)) if whole else number

    return check


def _choice(*choices: Any) -> Check:
    def check(name: str, value: Any) -> Any:
        if not (isinstance(value, str) and value in choices):
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.80}")
        return value

    return check


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, (numbers.Integral, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}")
    return bool(value)


def _lenient(convert: Callable[[float], Any]) -> Check:
    """For the options of SLSQP, which takes any number, or a bool, and makes something of it."""

    def check(name: str, value: Any) -> Any:
        number = real_array(value, name)
        if number.size != 1 or np.isnan(number).any():
            raise ValueError(f"{name} must be a number, not {value!r:.80}")
        return convert(number.item())

    return check


def _steps(name: str, value: Any) -> Array | None:
    """As in SLSQP, 0 asks for the default. The sign is dropped: we choose the side of each difference."""
    steps = np.abs(real_array(value, name).ravel())
    if not (steps.size and np.isfinite(steps).all()):
        raise ValueError(f"{name} must be finite, not {value!r:.80}")
    return np.where(steps > 0, steps, SLSQP_STEP) if steps.any() else None


def _row_levels(name: str, value: Any) -> Array:
    """One level or one for each row. None, which asks for an estimate, becomes NaN."""
    if value is None:
        return np.array([np.nan])
    levels = real_array(value, name)
    if levels.ndim > 1 or not ((levels >= 0) & (levels < np.inf)).all():
        raise ValueError(f"{name} must be finite and at least 0, one number or one a row, not {value!r:.80}")
    return levels.ravel()


def _constraint_levels(name: str, value: Any) -> float | list[Array]:
    if isinstance(value, (list, tuple)) or np.ndim(value) > 0:
        return [_row_levels(f"{name}[{i}]", item) for i, item in enumerate(value)]
    return float(_level(name, value))


def _workers(name: str, value: Any) -> Any:
    if isinstance(value, numbers.Integral) and value in (0, 1):  # bools too: SLSQP then runs serially
        return None
    return value if callable(value) else _worker_count(name, value)


def _path(name: str, value: Any) -> str:
    if not isinstance(value, (str, bytes, os.PathLike)):
        raise TypeError(f"{name} must be a path, not {value!r:.80}")
    return os.fsdecode(value)


def read_rng(name: str, value: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a seed or a numpy.random.Generator, not {value!r:.80}") from None


_level = _number("a finite number, at least 0", lambda value: 0 <= value < np.inf)
_positive = _number("a positive, finite number", lambda value: 0 < value < np.inf)
_fraction = _number("a number between 0 and 1", lambda value: 0 < value < 1)
_count = _lenient(lambda value: int(min(max(value, 0), MAX_COUNT)))
_tolerance = _lenient(lambda value: min(abs(value), MAX_COUNT))
_worker_count = _number(
    "-1, a positive integer or a map-like callable", lambda v: v == -1 or 1 <= v < np.inf, True
)

# Each option's default and check. None always stands for the default.
OPTIONS: dict[str, tuple[Any, Check]] = {
    "noise_f": (np.nan, _level),
    "noise_c": (np.nan, _constraint_levels),
    "noise_g": (np.nan, _level),
    "noise_jac": (np.nan, _constraint_levels),
    "maxiter": (1000, _count),
    "ftol": (None, _tolerance),
    "tol": (None, _tolerance),
    "eps": (None, _steps),
    "finite_diff_rel_step": (None, _steps),
    "diff_scheme": ("auto", _choice("auto", "fit", "2-point", "3-point")),
    "batch": (None, _number("an integer, at least 1", lambda value: 1 <= value < np.inf, True)),
    "refine": (0, _number("an integer, at least 0", lambda value: 0 <= value < np.inf, True)),
    "confidence": (None, _number("a probability from 0.5 up to, but not, 1", lambda value: 0.5 <= value < 1)),
    "trust_jac": (False, _flag),
    "disp": (False, lambda name, value: bool(value)),
    "iprint": (1, _count),
    "workers": (None, _workers),
    "maxfev": (None, _number("an integer, at least 1", lambda value: value >= 1, True)),
    "maxtime": (None, _number("a number of seconds, at least 0", lambda value: value >= 0)),
    "history": (False, _flag),
    "progress": (False, _flag),
    "journal": (None, _path),
    "rng": (None, read_rng),
    "preset": (None, _choice(*(name for name in PRESETS if name))),
    "theta1": (0.1, _fraction),
    "theta2": (0.01, _fraction),
    "delta": (1e3, _positive),
    "penalty0": (None, _positive),
}
_DEFAULTS = {name: default for name, (default, _) in OPTIONS.items()}


def read_options(given: Mapping[str, Any], n: int, constraints: Sequence[Constraint]) -> dict[str, Any]:
    """Every option, checked as far as that is possible before any evaluation."""
    options = dict(_DEFAULTS)
    for name, value in given.items():
        if name not in OPTIONS:
            nearest = difflib.get_close_matches(name.lower(), OPTIONS, 1, 0.5)
            hint = f". Did you mean {nearest[0]!r}?" if nearest else ""
            warnings.warn(f"Unknown solver option {name!r} is ignored{hint}", OptimizeWarning, stacklevel=4)
        elif value is not None:
            options[name] = OPTIONS[name][1](name, value)
    for name in ("eps", "finite_diff_rel_step"):
        if options[name] is not None and options[name].size not in (1, n):
            raise ValueError(f"{name} must be one number or one for each of the {n} variables")
    for name in ("refine", "confidence"):
        if options[name] and n > MOST_REFINED:
            raise ValueError(
                f"{name} fits a dense model, and has a limit of {MOST_REFINED:,} variables, not {n:,}"
            )
    for name in ("noise_c", "noise_jac"):
        if isinstance(options[name], list):
            options[name] = _one_item_each(name, options[name], constraints)
    return options


def _one_item_each(name: str, items: list[Array], constraints: Sequence[Constraint]) -> list[Array]:
    if len(constraints) == 1 and len(items) > 1 and all(item.size == 1 for item in items):
        items = [np.concatenate(items)]  # with one constraint object, a flat list can only mean its rows
    if len(items) != len(constraints):
        raise ValueError(
            f"{name} has {len(items)} items, but there are {len(constraints)} constraint objects"
        )
    for i, (item, constraint) in enumerate(zip(items, constraints)):
        if (rows := max(constraint.lower.size, constraint.upper.size)) > 1:
            broadcast_to_components(item, rows, f"{name}[{i}]")
    return items


def read_settings(options: Mapping[str, Any]) -> Settings:
    constants = AlgorithmParameters(*(options[name] for name in AlgorithmParameters._fields))
    ftol = options["tol"] if options["ftol"] is None else options["ftol"]
    others = (options[name] for name in ("maxiter", "batch", "refine", "confidence"))
    return Settings(constants, options["preset"], options["diff_scheme"], ftol, *others)


def build_problem(
    options: Mapping[str, Any], constraints: Sequence[Constraint], functions: Functions
) -> NoisyProblem:
    """What is known before the first step: the values at x0, and the stated levels."""
    rows = ConstraintMap(constraints, functions)
    values = _stated_levels(options, "noise_f", "noise_c", rows, functions.n_outputs)
    levels = NoiseEstimator(
        functions, values, _stated_levels(options, "noise_g", "noise_jac", rows, functions.n_outputs)
    )
    return NoisyProblem(functions, rows, levels, options["rng"] or np.random.default_rng(0))


def _stated_levels(
    options: Mapping[str, Any], objective: str, constraint: str, rows: ConstraintMap, count: int
) -> Array:
    """A level for each of the `count` rows of F, from two of the options. Linear rows have no noise."""
    levels, stated = np.empty(count), options[constraint]
    if isinstance(stated, list):
        for i, (item, block) in enumerate(zip(stated, rows.blocks)):
            if isinstance(rows.constraints[i].function, Adapter):
                levels[block] = broadcast_to_components(item, block.stop - block.start, f"{constraint}[{i}]")
    else:
        levels[1:] = stated
    levels[0] = options[objective]
    return levels


def read_difference_options(options: Mapping[str, Any], n: int, free: Indices) -> DifferenceOptions:
    absolute, relative = (
        None if options[name] is None else np.broadcast_to(options[name], n)[free]
        for name in ("eps", "finite_diff_rel_step")
    )
    # As in SLSQP a relative step goes with a named scheme, which minimize does not pass on: it wins if given.
    return DifferenceOptions(options["diff_scheme"], absolute if relative is None else None, relative)
