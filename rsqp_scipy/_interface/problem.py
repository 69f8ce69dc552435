"""Check x0, the objective, the bounds and the constraints, and convert each from SciPy's forms into one.

The bounds become two vectors, with ∓inf where there is no bound. A constraint object becomes a `Constraint`,
lower ≤ function(x) ≤ upper. Its function is a matrix if it is linear, and otherwise an `Adapter`, which wraps
the user's callable. A component is one entry of such a function. None of the user's functions is called here.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from .._arrays import Array
from .._evaluation.adapters import Adapter, Constraint, real_array
from .._problem.constraints import refuse_large_jacobian

# Larger problems are refused, because the method stores dense n × n matrices, each of 200 MB at this size.
MAX_VARIABLES = 5000
# The strings that SciPy accepts as `jac`. Here they only say that no derivative is supplied.
SCIPY_DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")


def read_point(x: Any, name: str) -> Array:
    """The argument `name` as a new, finite vector with at least one entry."""
    point = np.atleast_1d(real_array(x, name))
    if point.ndim != 1 or point.size == 0:
        raise ValueError(f"{name} must be a vector of at least one number, but has shape {point.shape}")
    if not np.isfinite(point).all():
        j = np.argmin(np.isfinite(point))
        raise ValueError(f"{name} must be finite, but {name}[{j}] is {point[j]}")
    return point


def read_start(x0: Any) -> Array:
    """The starting point, which is not yet clipped into the bounds."""
    x = read_point(x0, "x0")
    if x.size > MAX_VARIABLES:
        raise ValueError(
            f"x0 has {x.size:,} variables, but rsqp is a dense method with a limit of {MAX_VARIABLES:,}"
        )
    return x


def read_args(args: Any) -> tuple[Any, ...]:
    """The extra arguments of the objective. As in `minimize`, anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def read_function(name: str, fun: Any, jac: Any, args: tuple[Any, ...]) -> Adapter:
    """The adapter of a function and its derivative, if any. `name` is "fun" or "constraints[i]"."""
    if not callable(fun):
        fun_name = name if name == "fun" else f"the fun of {name}"
        raise TypeError(f"{fun_name} must be callable, not {fun!r:.80}")
    adapter = Adapter(name=name, fun=fun, jac=jac if callable(jac) else None, args=args)
    names_a_scheme = isinstance(jac, str) and jac in SCIPY_DIFFERENCE_SCHEMES
    asks_for_differences = jac is None or jac is False or names_a_scheme
    if not (callable(jac) or asks_for_differences):
        raise TypeError(
            f"{adapter.jac_name} must be callable, None, '2-point', '3-point' or 'cs', not {jac!r:.80}"
        )
    return adapter


def read_objective(fun: Any, jac: Any, args: Any) -> Adapter:
    """The adapter of the objective, from the arguments that `minimize` passes to a custom method."""
    # With jac=True, `minimize` wraps the user's function in a cache of the last point, and passes a method of
    # that cache as `jac`. The cache would hide calls from `maxfev` and the journal, and would mix up the
    # points of two threads. So the adapter calls the wrapped function itself.
    returns_gradient = getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac"
    if returns_gradient:
        fun = fun.fun
        jac = fun
    objective = read_function("fun", fun, jac, read_args(args))
    objective.n_outputs = 1
    objective.joint = returns_gradient
    return objective


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """The lower and upper bounds, each of shape (n,), from a `Bounds` object, a sequence of pairs or None."""
    if isinstance(bounds, Bounds):
        lower, upper = _read_bounds_object(bounds, n)
    else:
        lower, upper = _read_bound_pairs(bounds, n)
    _check_limits_are_satisfiable(lower, upper, "bounds", "variable")
    return lower, upper


def _read_bounds_object(bounds: Bounds, n: int) -> tuple[Array, Array]:
    lower = _read_limits(bounds.lb, -np.inf, "bounds.lb")
    upper = _read_limits(bounds.ub, np.inf, "bounds.ub")
    if lower.size not in (1, n) or upper.size not in (1, n):
        raise ValueError(f"bounds has {max(lower.size, upper.size)} entries, but there are {n} variables")
    return lower + np.zeros(n), upper + np.zeros(n)


def _read_bound_pairs(bounds: Any, n: int) -> tuple[Array, Array]:
    try:
        pairs = [] if bounds is None else [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError("bounds must be a Bounds object or a sequence of (min, max) pairs") from None
    if not pairs:
        return np.full(n, -np.inf), np.full(n, np.inf)
    lower = _read_limits([low for low, _ in pairs], -np.inf, "bounds")
    upper = _read_limits([high for _, high in pairs], np.inf, "bounds")
    if len(pairs) == 1:  # for SLSQP, `minimize` applies a single pair to every variable
        lower = np.repeat(lower, n)
        upper = np.repeat(upper, n)
    if lower.size != n or upper.size != n:
        raise ValueError(f"bounds must have one pair of numbers for each of {n} variables, not {len(pairs)}")
    return lower, upper


def read_constraints(constraints: Any, n: int) -> list[Constraint]:
    """The constraint objects in the user's order, from None, a single object or an iterable of them."""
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
    # This comes first, so that a huge sparse matrix is refused before it is made dense.
    refuse_large_jacobian(sum(map(_declared_number_of_components, items)), n)
    converted = []
    for i, item in enumerate(items):
        name = f"constraints[{i}]"
        converted.append(read_constraint(item, name, n))
        for option, reason in _ignored_options(item):
            warnings.warn(f"{option} of {name} is ignored: {reason}", OptimizeWarning, stacklevel=4)
    return converted


def _declared_number_of_components(item: Any) -> int:
    """The number of components that the matrix or the limits imply. The function may return more."""
    if isinstance(item, LinearConstraint):
        return int(item.A.shape[0])
    if isinstance(item, NonlinearConstraint):  # the limits are not checked yet, and may be ragged
        return max(np.asarray(limits, dtype=object).size for limits in (item.lb, item.ub))
    return 1


def _ignored_options(item: Any) -> Iterator[tuple[str, str]]:
    """The name of each option of a constraint object that is set and has no effect, with the reason."""
    if np.any(getattr(item, "keep_feasible", False)):
        yield "keep_feasible", "only the bounds are sure to hold at every evaluation"
    if isinstance(item, NonlinearConstraint):
        if item.finite_diff_rel_step is not None:
            yield "finite_diff_rel_step", "give it in options, where it applies to all functions"
        if item.finite_diff_jac_sparsity is not None:
            yield "finite_diff_jac_sparsity", "rsqp treats every Jacobian as dense"
        if not (item.hess is None or isinstance(item.hess, BFGS)):  # SciPy's default is a BFGS object
            yield "hess", "rsqp builds its own approximation of the Hessian"


def read_constraint(item: Any, name: str, n: int) -> Constraint:
    """One constraint object. Each of its two limits keeps a single entry if the user gave only one."""
    if isinstance(item, Mapping):
        return _read_constraint_dict(item, name)
    function: Adapter | Array
    if isinstance(item, NonlinearConstraint):
        function = read_function(name, item.fun, item.jac, ())
    elif isinstance(item, LinearConstraint):
        function = _read_constraint_matrix(item.A, name, n)
    else:
        raise TypeError(
            f"{name} must be a NonlinearConstraint, a LinearConstraint or a dict, not {item!r:.80}"
        )
    lower = _read_limits(item.lb, -np.inf, f"lb of {name}")
    upper = _read_limits(item.ub, np.inf, f"ub of {name}")
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"{name} has {lower.size} lower limits but {upper.size} upper limits")
    _check_limits_are_satisfiable(lower, upper, name, "component")
    return Constraint(name=name, function=function, lower=lower, upper=upper)


def _read_constraint_dict(item: Mapping[str, Any], name: str) -> Constraint:
    """SLSQP's form, in which the type "eq" means fun(x) = 0 and "ineq" means fun(x) ≥ 0."""
    kind = item.get("type")
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"the 'type' of {name} must be 'eq' or 'ineq', not {kind!r}")
    if "fun" not in item:
        raise ValueError(f"{name} has no 'fun'")
    args = item.get("args", ())
    is_sequence_of_args = isinstance(args, Iterable) and not isinstance(args, (str, Mapping))
    args = tuple(args) if is_sequence_of_args else (args,)
    function = read_function(name, item["fun"], item.get("jac"), args)
    upper = 0.0 if kind.lower() == "eq" else np.inf
    return Constraint(name=name, function=function, lower=np.zeros(1), upper=np.full(1, upper))


def _read_constraint_matrix(A: Any, name: str, n: int) -> Array:
    """The matrix of a `LinearConstraint`, dense and with n columns."""
    matrix = np.atleast_2d(real_array(A, f"A of {name}"))
    if matrix.shape[1:] != (n,):
        raise ValueError(f"A of {name} has shape {matrix.shape}, but there are {n} variables")
    if not np.isfinite(matrix).all():
        raise ValueError(f"A of {name} must be finite")
    return matrix


def _read_limits(limits: Any, no_limit: float, name: str) -> Array:
    """The lower or the upper limits as a vector. Each None is replaced by `no_limit`, which is ∓inf."""
    if isinstance(limits, np.ndarray) and limits.dtype == object:
        limits = limits.ravel().tolist()
    if not isinstance(limits, (list, tuple)):
        return real_array(no_limit if limits is None else limits, name).ravel()
    if len(limits) == 1:  # it may be a matrix with one row
        return _read_limits(limits[0], no_limit, name)
    entries = [no_limit if limit is None else limit for limit in limits]
    for entry in entries:
        if not isinstance(entry, (float, int)) and real_array(entry, name).size != 1:
            raise ValueError(f"each limit in {name} must be one number or None, not {entry!r:.80}")
    return real_array(entries, name).ravel()


def _check_limits_are_satisfiable(lower: Array, upper: Array, name: str, entry_noun: str) -> None:
    """Raise ValueError unless a finite number lies between each pair of limits. NaN fails the test."""
    is_satisfiable = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not is_satisfiable.all():
        i = np.argmin(is_satisfiable)
        low = np.broadcast_to(lower, is_satisfiable.shape)[i]
        high = np.broadcast_to(upper, is_satisfiable.shape)[i]
        raise ValueError(f"{name}: no number lies between the limits {low} and {high} of {entry_noun} {i}")
