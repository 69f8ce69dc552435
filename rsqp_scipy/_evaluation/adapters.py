"""One adapter for each of the user's functions: it calls the function and checks what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array

Call = tuple[int, bool]  # an adapter's index, and whether its supplied derivative is meant


def real_array(value: Any, name: str) -> Array:
    """A new float64 array. `name` says in an error what the value is."""
    if type(value) is np.ndarray and value.dtype.char == "d":
        return value.copy()
    if hasattr(value, "filled"):  # a masked entry is a failed one
        value = value.astype(float).filled(np.nan)
    try:
        # Sparse input is told by its method, so that worker processes need not import SciPy.
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        # A list that mixes numbers with size-1 arrays is ragged to NumPy, but its meaning is plain.
        return np.concatenate([real_array(item, name).ravel() for item in value])
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    if array.dtype.kind in "fiub":
        return array.astype(float)
    if array.dtype.kind == "O":
        try:
            return np.array([float(item) for item in array.ravel()]).reshape(array.shape)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must be real numbers, not {value!r:.80}")


def _has_booleans(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(not isinstance(item, float) and _has_booleans(item) for item in value)
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


@dataclass
class Adapter:
    """The objective or one nonlinear constraint object."""

    name: str  # as the user would write it: "fun" or "constraints[2]"
    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...] = ()
    n_outputs: int | None = None  # a constraint's first value settles it
    joint: bool = False  # jac=True: `fun` returns the value and the gradient, and `jac` is never called

    @property
    def jac_name(self) -> str:
        return "jac" if self.name == "fun" else f"the jac of {self.name}"

    def value(self, x: Array) -> Array:
        """The function at x, with shape (rows,). Copies go both ways: either side may reuse its array.

        The gradient of a joint objective follows its value, in shape (1 + n,).
        """
        value = self.fun(x.copy(), *self.args)
        if self.joint:
            value, gradient = self._pair(value)
        if isinstance(value, float):
            value = np.array((value,))
        elif self.name != "fun" and _has_booleans(value):
            raise TypeError(
                f"{self.name} returned a boolean, which does not say how far x is from the limit. "
                "Return the margin: b - a in place of a <= b"
            )
        else:
            value = real_array(value, f"the value of {self.name}").ravel()
        if value.size != self.n_outputs and self.n_outputs is not None:
            wanted = "a scalar" if self.name == "fun" else f"{self.n_outputs} values, as at x0"
            raise ValueError(f"{self.name} must return {wanted}, but returned {value.size} values")
        if self.joint:
            # Where the value fails, the gradient beside it is often a placeholder, and is never used.
            gradient = self._shaped(gradient, x.size)[0] if math.isfinite(value[0]) else x * np.nan
            return np.concatenate((value, gradient))
        return value

    def derivative(self, x: Array) -> Array:
        """The supplied derivative at x, with shape (rows, n)."""
        assert self.jac is not None
        return self._shaped(self.jac(x.copy(), *self.args), x.size)

    def _pair(self, returned: Any) -> tuple[Any, Any]:
        try:
            return returned[0], returned[1]
        except (TypeError, LookupError):
            raise TypeError(
                f"with jac=True, {self.name} must return (value, gradient), not {returned!r:.80}"
            ) from None

    def _shaped(self, derivative: Any, n: int) -> Array:
        assert self.n_outputs is not None
        value = real_array(derivative, f"the value of {self.jac_name}")
        shape = (self.n_outputs, n)
        if value.shape == shape:
            return value
        if value.size == self.n_outputs * n and (value.ndim == 1 or value.squeeze().ndim < 2):
            return value.reshape(shape)
        wanted = (n,) if self.name == "fun" else shape
        raise ValueError(f"{self.jac_name} must return shape {wanted}, but returned shape {value.shape}")


@dataclass(frozen=True)
class Constraint:
    """One constraint object: an adapter or a matrix, with limits for all rows or for each."""

    name: str
    function: Adapter | Array
    lower: Array
    upper: Array
