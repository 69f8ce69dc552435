"""The table of options, and their conversion into the objects that the solver takes.

The docstring of `rsqp` says what each option means. A component is one entry of a constraint object. The
outputs are the stacked values that the objective and the nonlinear constraint functions return, with the
objective first.
"""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from .._arrays import Array, Indices
from .._evaluation.adapters import Adapter, Constraint
from .._evaluation.functions import Functions
from .._noise.estimator import NoiseEstimator
from .._oracle.differences import DifferenceOptions
from .._oracle.noisy_problem import NoisyProblem
from .._problem.constraints import ConstraintMap, broadcast_to_components
from .._sqp.presets import AlgorithmParameters, Settings
from . import option_checks as checks

# `refine` and `confidence` are refused with more variables. At this limit, choosing the sample points of one
# round of `refine` takes about a gigabyte of memory.
MAX_VARIABLES_FOR_REFINEMENT = 1000
# The warning about an unknown option suggests a name only if difflib's similarity ratio is at least this.
MIN_NAME_SIMILARITY = 0.5
# The seed if `rng` is not given. It is fixed, so that results are repeatable.
DEFAULT_SEED = 0


class Option(NamedTuple):
    """One entry of the table of options."""

    default: Any  # the value if the option is missing or None; for a noise level, NaN asks for an estimate
    check: checks.Check  # validates and converts any other value


OPTIONS = {
    "noise_f": Option(default=np.nan, check=checks.noise_level),
    "noise_c": Option(default=np.nan, check=checks.constraint_noise_levels),
    "noise_g": Option(default=np.nan, check=checks.noise_level),
    "noise_jac": Option(default=np.nan, check=checks.constraint_noise_levels),
    "maxiter": Option(default=1000, check=checks.slsqp_count),
    "ftol": Option(default=None, check=checks.slsqp_tolerance),
    "tol": Option(default=None, check=checks.slsqp_tolerance),
    "f_target": Option(default=None, check=checks.any_number),
    "x_scale": Option(default=None, check=checks.variable_scales),
    "eps": Option(default=None, check=checks.slsqp_difference_steps),
    "finite_diff_rel_step": Option(default=None, check=checks.slsqp_difference_steps),
    "diff_scheme": Option(default="auto", check=checks.choice_check("auto", "fit", "2-point", "3-point")),
    "batch": Option(default=None, check=checks.positive_integer),
    "refine": Option(default=0, check=checks.nonnegative_integer),
    "confidence": Option(default=None, check=checks.confidence),
    "trust_jac": Option(default=False, check=checks.flag),
    "disp": Option(default=False, check=checks.slsqp_flag),
    "iprint": Option(default=1, check=checks.slsqp_count),
    "workers": Option(default=None, check=checks.workers),
    "maxfev": Option(default=None, check=checks.positive_integer_or_inf),
    "maxtime": Option(default=None, check=checks.seconds),
    "history": Option(default=False, check=checks.flag),
    "progress": Option(default=False, check=checks.flag),
    "journal": Option(default=None, check=checks.path),
    "evaluations": Option(default=None, check=checks.evaluations),
    "rng": Option(default=None, check=checks.random_generator),
    "preset": Option(default=None, check=checks.choice_check("paper")),
    "theta1": Option(default=0.1, check=checks.fraction),
    "theta2": Option(default=0.01, check=checks.fraction),
    "delta": Option(default=1e3, check=checks.positive_number),
    "penalty0": Option(default=None, check=checks.positive_number),
}
_DEFAULTS = {name: option.default for name, option in OPTIONS.items()}


def read_options(given: Mapping[str, Any], n: int, constraints: Sequence[Constraint]) -> dict[str, Any]:
    """The value of every option for a problem with n variables, checked as far as no evaluation is needed."""
    options = dict(_DEFAULTS)
    for name, value in given.items():
        if name not in OPTIONS:
            warnings.warn(_unknown_option_message(name), OptimizeWarning, stacklevel=4)
        elif value is not None:
            options[name] = OPTIONS[name].check(name, value)
    _check_against_number_of_variables(options, n)
    for name in ("noise_c", "noise_jac"):
        if isinstance(options[name], list):
            options[name] = _match_levels_to_constraints(name, options[name], constraints)
    return options


def _unknown_option_message(name: str) -> str:
    message = f"Unknown solver option {name!r} is ignored"
    similar = difflib.get_close_matches(name.lower(), OPTIONS, n=1, cutoff=MIN_NAME_SIMILARITY)
    return f"{message}. Did you mean {similar[0]!r}?" if similar else message


def _check_against_number_of_variables(options: Mapping[str, Any], n: int) -> None:
    for name in ("eps", "finite_diff_rel_step", "x_scale"):
        if options[name] is not None and options[name].size not in (1, n):
            raise ValueError(f"{name} must be one number or one for each of the {n} variables")
    for name in ("refine", "confidence"):
        is_requested = options[name] != OPTIONS[name].default
        if is_requested and n > MAX_VARIABLES_FOR_REFINEMENT:
            raise ValueError(
                f"{name} needs a dense surrogate model, which has a limit of "
                f"{MAX_VARIABLES_FOR_REFINEMENT:,} variables, but there are {n:,}"
            )


def _match_levels_to_constraints(
    name: str, levels: list[Array], constraints: Sequence[Constraint]
) -> list[Array]:
    """The list that was given as the option `name`, with exactly one item for each constraint object."""
    is_list_of_numbers = len(levels) > 1 and all(item.size == 1 for item in levels)
    if len(constraints) == 1 and is_list_of_numbers:
        levels = [np.concatenate(levels)]  # the numbers can only be those of the object's components
    if len(levels) != len(constraints):
        raise ValueError(
            f"{name} has {len(levels)} items, but there are {len(constraints)} constraint objects"
        )
    for i, (item, constraint) in enumerate(zip(levels, constraints)):
        n_limits = max(constraint.lower.size, constraint.upper.size)
        # With scalar limits, the number of components is only known after the first evaluation.
        if n_limits > 1:
            broadcast_to_components(item, n_limits, f"{name}[{i}]")  # raises if the sizes disagree
    return levels


def read_settings(options: Mapping[str, Any]) -> Settings:
    """The options that the `Solver` itself reads."""
    parameters = AlgorithmParameters(
        theta1=options["theta1"],
        theta2=options["theta2"],
        delta=options["delta"],
        penalty0=options["penalty0"],
    )
    return Settings(
        parameters=parameters,
        preset=options["preset"],
        diff_scheme=options["diff_scheme"],
        ftol=options["tol"] if options["ftol"] is None else options["ftol"],
        maxiter=options["maxiter"],
        batch=options["batch"],
        refine=options["refine"],
        confidence=options["confidence"],
        f_target=options["f_target"],
    )


def read_difference_options(options: Mapping[str, Any], n: int, free: Indices) -> DifferenceOptions:
    """The options for finite differences. Of the n variables, those in `free` are not fixed by the bounds."""

    def steps_of_free_variables(name: str) -> Array | None:
        return None if options[name] is None else np.broadcast_to(options[name], n)[free]

    # SLSQP uses the relative step if `jac` names a difference scheme, and `eps` otherwise. `minimize` does
    # not pass that name on to a custom method, so here the relative step is used whenever it is given.
    relative = steps_of_free_variables("finite_diff_rel_step")
    absolute = steps_of_free_variables("eps") if relative is None else None
    return DifferenceOptions(scheme=options["diff_scheme"], absolute=absolute, relative=relative)


def build_problem(
    options: Mapping[str, Any], constraints: Sequence[Constraint], functions: Functions
) -> NoisyProblem:
    """The problem as it is known before the first step: the values at x0, and the stated noise levels."""
    constraint_map = ConstraintMap(constraints, functions)
    n_outputs = functions.n_outputs
    value_levels = _stated_noise_levels(options, "noise_f", "noise_c", constraint_map, n_outputs)
    derivative_levels = _stated_noise_levels(options, "noise_g", "noise_jac", constraint_map, n_outputs)
    noise_estimator = NoiseEstimator(functions, value_levels, derivative_levels)
    rng = np.random.default_rng(DEFAULT_SEED) if options["rng"] is None else options["rng"]
    x_scale = options["x_scale"]
    if x_scale is not None:
        x_scale = np.broadcast_to(x_scale, functions.expand(functions.x0).size)[functions.free]
    return NoisyProblem(functions, constraint_map, noise_estimator, rng, x_scale)


def _stated_noise_levels(
    options: Mapping[str, Any],
    objective_option: str,
    constraint_option: str,
    constraint_map: ConstraintMap,
    n_outputs: int,
) -> Array:
    """The noise level that the two named options state for each output, or NaN where they state none.

    A level for a linear constraint is ignored, because its values are exact and are not among the outputs.
    """
    levels = np.empty(n_outputs)
    levels[0] = options[objective_option]
    stated = options[constraint_option]
    if not isinstance(stated, list):
        levels[1:] = stated
        return levels
    for i, (constraint, block) in enumerate(zip(constraint_map.constraints, constraint_map.blocks)):
        if isinstance(constraint.function, Adapter):
            n_components = block.stop - block.start
            levels[block] = broadcast_to_components(stated[i], n_components, f"{constraint_option}[{i}]")
    return levels
