"""Check evaluations that the user gives as arrays X, f and c, in the option `evaluations` or to `tell`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._evaluation.adapters import Adapter, Constraint, has_booleans, real_array
from .._evaluation.journal_data import read_evaluations
from .._evaluation.log import Evaluations


def read_table(X: Any, f: Any, c: Any, n: int, m: int | None, prefix: str = "") -> Evaluations:
    """The evaluations of n variables and m constraint values, where None stands for any positive m.

    A single point may be given as a vector. Messages name the arguments with this prefix.
    """
    x = _read_numbers(X, f"{prefix}X")
    if x.ndim == 1 and (n == 1 or x.size in (0, n)):
        x = x.reshape(-1, n)
    if x.shape[1:] != (n,):
        raise ValueError(f"{prefix}X must have shape (k, {n}), with a row for each point, not {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(f"{prefix}X must be finite. To mark a failed evaluation, put NaN in f")
    k = len(x)
    objective = _read_numbers(f, f"{prefix}f")
    if objective.size != k or objective.squeeze().ndim > 1:
        raise ValueError(f"{prefix}f must have shape ({k},), as X has {k} rows, not {objective.shape}")
    return Evaluations(
        x, np.column_stack((objective.ravel(), _read_constraint_values(c, k, m, f"{prefix}c")))
    )


def _read_constraint_values(c: Any, k: int, m: int | None, name: str) -> Array:
    if has_booleans(c):
        raise TypeError(f"{name} must be the values of the constraint functions, not booleans")
    values = np.empty((k, 0)) if c is None else _read_numbers(c, name)
    if m == 0 and values.size:
        raise ValueError(f"{name} must be None, as there are no nonlinear constraints")
    if 0 in (m, k):
        return np.empty((k, m or 0))
    # A vector is the row of a single point, or else the column of a single constraint.
    matrix = values.reshape((1, -1) if k == 1 else (-1, 1)) if values.ndim < 2 else values
    if matrix.shape != (k, m or max(matrix.shape[1], 1)):
        given = None if c is None else values.shape
        raise ValueError(
            f"{name} must have shape ({k}, {m or 'm'}), with the values of the nonlinear constraint "
            f"functions at each point, not {given}"
        )
    return matrix


def _read_numbers(value: Any, name: str) -> Array:
    """As `real_array`, but rows of different lengths are refused, and missing values become NaN."""
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # a pandas object
        value = np.where(value.isna(), np.nan, value.to_numpy(dtype=object))
    if isinstance(value, (list, tuple)) and len({np.size(row) for row in value}) > 1:
        raise ValueError(f"the rows of {name} must all have the same length")
    if isinstance(value, (list, tuple)):
        entries = np.array(value, dtype=object)
        value = np.where(np.equal(entries, np.array(None)), np.nan, entries)
    return real_array(value, name)


def read_earlier(
    option: str | tuple[Any, Any, Any] | None, journal: str | None, problem: dict[str, Any], m: int | None
) -> Evaluations | None:
    """The data of the option `evaluations`, or None if there are none. `problem` comes from `describe`."""
    if option is None:
        return None
    if not isinstance(option, str):
        table = read_table(*option, problem["n"], m, "evaluations: ")
        return table if len(table.x) else None
    if journal is not None and os.path.realpath(option) == os.path.realpath(journal):
        raise ValueError("evaluations and journal must be different files. To resume, give journal alone")
    stored = read_evaluations(option, problem)
    if stored is None:
        return None
    return read_table(stored.x, stored.values[:, 0], stored.values[:, 1:], problem["n"], m, "evaluations: ")


def declared_constraint_values(constraints: Sequence[Constraint]) -> int | None:
    """The number of nonlinear constraint values, or None if some limits do not show it."""
    sizes = [
        max(item.lower.size, item.upper.size) for item in constraints if isinstance(item.function, Adapter)
    ]
    return None if 1 in sizes else sum(sizes)
