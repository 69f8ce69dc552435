"""x0, bounds and constraints, as SciPy's users write them, checked and put into one form."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from .._arrays import Array
from .._evaluation.adapters import Adapter, Constraint, real_array
from .._problem.constraints import refuse_large_jacobian

MAX_VARIABLES = 5000


def read_point(x: Any, name: str) -> Array:
    point = np.atleast_1d(real_array(x, name))
    if point.ndim != 1 or not point.size:
        raise ValueError(f"{name} must be a vector of at least one number, but has shape {point.shape}")
    if not np.isfinite(point).all():
        j = np.argmin(np.isfinite(point))
        raise ValueError(f"{name} must be finite, but {name}[{j}] is {point[j]}")
    return point


def read_start(x0: Any) -> Array:
    x = read_point(x0, "x0")
    if x.size > MAX_VARIABLES:
        raise ValueError(
            f"x0 has {x.size:,} variables, but rsqp is a dense method with a limit of {MAX_VARIABLES:,}"
        )
    return x


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if isinstance(bounds, Bounds):
        lower, upper = _limits(bounds.lb, -np.inf, "bounds.lb"), _limits(bounds.ub, np.inf, "bounds.ub")
        if not {lower.size, upper.size} <= {1, n}:
            raise ValueError(f"bounds has {max(lower.size, upper.size)} entries, but there are {n} variables")
        lower, upper = lower + np.zeros(n), upper + np.zeros(n)
    else:
        try:
            pairs = [] if bounds is None else [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds object or a sequence of (min, max) pairs") from None
        if not pairs:
            return np.full(n, -np.inf), np.full(n, np.inf)
        lower = _limits([low for low, _ in pairs], -np.inf, "bounds")
        upper = _limits([high for _, high in pairs], np.inf, "bounds")
        if len(pairs) == 1:  # minimize broadcasts a single pair for SLSQP
            lower, upper = np.repeat(lower, n), np.repeat(upper, n)
        if lower.size != n or upper.size != n:
            raise ValueError(
                f"bounds must have one pair of numbers for each of {n} variables, not {len(pairs)}"
            )
    _check_order(lower, upper, "bounds", "variable")
    return lower, upper


def read_constraints(constraints: Any, n: int) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, (NonlinearConstraint, LinearConstraint, Mapping)):
        constraints = [] if constraints == {} else [constraints]
    try:
        items = list(constraints)
    except TypeError:
        raise TypeError(
            f"constraints must be a constraint or a sequence of them, not {constraints!r:.80}"
        ) from None
    refuse_large_jacobian(sum(map(_least_rows, items)), n)
    read = []
    for i, item in enumerate(items):
        read.append(_constraint(item, f"constraints[{i}]", n))
        for option, reason in _ignored_options(item):
            warnings.warn(f"{option} of constraints[{i}] is ignored: {reason}", OptimizeWarning, stacklevel=4)
    return read


def _ignored_options(item: Any) -> Iterator[tuple[str, str]]:
    if np.any(getattr(item, "keep_feasible", False)):
        yield "keep_feasible", "rsqp keeps only the bounds at every call"
    if isinstance(item, NonlinearConstraint):
        if item.finite_diff_rel_step is not None:
            yield "finite_diff_rel_step", "give it in options, where it holds for all functions"
        if item.finite_diff_jac_sparsity is not None:
            yield "finite_diff_jac_sparsity", "rsqp takes dense differences"
        if not (item.hess is None or isinstance(item.hess, BFGS)):  # the default is a BFGS object
            yield "hess", "rsqp builds its own quasi-Newton Hessian"


def _least_rows(item: Any) -> int:
    if isinstance(item, LinearConstraint):
        return int(item.A.shape[0])
    if isinstance(item, NonlinearConstraint):  # the limits are not checked yet, and may be ragged
        return max(np.asarray(limits, dtype=object).size for limits in (item.lb, item.ub))
    return 1


def _constraint(item: Any, name: str, n: int) -> Constraint:
    function: Adapter | Array
    if isinstance(item, Mapping):
        kind = item.get("type")
        if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
            raise ValueError(f"the 'type' of {name} must be 'eq' or 'ineq', not {kind!r}")
        if "fun" not in item:
            raise ValueError(f"{name} has no 'fun'")
        args = item.get("args", ())
        args = tuple(args) if isinstance(args, Iterable) and not isinstance(args, (str, Mapping)) else (args,)
        function = read_function(name, item["fun"], item.get("jac"), args)
        return Constraint(name, function, np.zeros(1), np.full(1, 0.0 if kind.lower() == "eq" else np.inf))
    if isinstance(item, NonlinearConstraint):
        function = read_function(name, item.fun, item.jac, ())
    elif isinstance(item, LinearConstraint):
        function = np.atleast_2d(real_array(item.A, f"A of {name}"))
        if function.shape[1:] != (n,):
            raise ValueError(f"A of {name} has shape {function.shape}, but there are {n} variables")
        if not np.isfinite(function).all():
            raise ValueError(f"A of {name} must be finite")
    else:
        raise TypeError(
            f"{name} must be a NonlinearConstraint, a LinearConstraint or a dict, not {item!r:.80}"
        )
    lower, upper = _limits(item.lb, -np.inf, f"lb of {name}"), _limits(item.ub, np.inf, f"ub of {name}")
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"{name} has {lower.size} lower limits but {upper.size} upper limits")
    _check_order(lower, upper, name, "row")
    return Constraint(name, function, lower, upper)


def read_function(name: str, fun: Any, jac: Any, args: tuple[Any, ...]) -> Adapter:
    if not callable(fun):
        raise TypeError(
            f"{name if name == 'fun' else 'the fun of ' + name} must be callable, not {fun!r:.80}"
        )
    adapter = Adapter(name, fun, jac if callable(jac) else None, args)
    if not (
        callable(jac)
        or jac is None
        or jac is False
        or (isinstance(jac, str) and jac in ("2-point", "3-point", "cs"))
    ):
        raise TypeError(
            f"{adapter.jac_name} must be callable, None, '2-point', '3-point' or 'cs', not {jac!r:.80}"
        )
    return adapter


def _limits(limits: Any, missing: float, name: str) -> Array:
    """A vector of limits, in which None means no limit."""
    if isinstance(limits, np.ndarray) and limits.dtype == object:
        limits = limits.ravel().tolist()
    if not isinstance(limits, (list, tuple)):
        return real_array(missing if limits is None else limits, name).ravel()
    if len(limits) == 1:  # perhaps a matrix of one row
        return _limits(limits[0], missing, name)
    entries = [missing if limit is None else limit for limit in limits]
    for entry in entries:
        if not isinstance(entry, (float, int)) and real_array(entry, name).size != 1:
            raise ValueError(f"each limit in {name} must be one number or None, not {entry!r:.80}")
    return real_array(entries, name).ravel()


def _check_order(lower: Array, upper: Array, name: str, entry: str) -> None:
    fine = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not fine.all():
        i = np.argmin(fine)
        low, high = np.broadcast_to(lower, fine.shape)[i], np.broadcast_to(upper, fine.shape)[i]
        raise ValueError(f"{name}: no number lies between the limits {low} and {high} of {entry} {i}")
