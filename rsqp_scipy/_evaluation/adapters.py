"""Adapters: wrappers that call one of the user's functions and check what it returns.

There is one adapter for the objective and one for each nonlinear constraint object. The values that an
adapter returns are its outputs: one for the objective, and one for each component of a constraint. Here n is
the number of variables in the user's problem, including those that the bounds fix.

Worker processes import this module, so it must not import SciPy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array


class Call(NamedTuple):
    """Names one call of a user's function, apart from the point at which it is made."""

    adapter: int  # the adapter's index, which is 0 for the objective
    is_derivative: bool  # whether the adapter's `jac` is called, and not its `fun`


def real_array(value: Any, name: str) -> Array:
    """Convert a value from the user to a new float64 array, or raise a TypeError that calls it `name`.

    Sparse matrices become dense. Masked entries become NaN, which marks a failed evaluation.
    """
    if type(value) is np.ndarray and value.dtype.char == "d":
        return value.copy()
    if hasattr(value, "filled"):
        value = value.astype(float).filled(np.nan)
    try:
        # A sparse matrix is recognized by its method, so that this module need not import SciPy.
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        # NumPy rejects a list that mixes numbers with arrays as ragged. We flatten it.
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


def has_booleans(value: Any) -> bool:
    """Whether the value is a boolean, an array of booleans, or a nested list or tuple that contains one."""
    if isinstance(value, (list, tuple)):
        # Skipping the floats saves a recursive call for each entry of an ordinary list.
        return any(has_booleans(item) for item in value if not isinstance(item, float))
    dtype = getattr(value, "dtype", None)
    return isinstance(value, bool) or getattr(dtype, "kind", "") == "b"


@dataclass
class Adapter:
    """The wrapper of the objective or of one nonlinear constraint object.

    The user's function gets a copy of x and its result is copied, so either side may reuse its arrays.
    """

    name: str  # as the user would write it: "fun" or "constraints[2]"
    fun: Callable[..., Any]  # called as fun(x, *args)
    jac: Callable[..., Any] | None  # the supplied derivative, called as jac(x, *args), if there is one
    args: tuple[Any, ...] = ()
    n_outputs: int | None = None  # for a constraint, None until it has been evaluated at x0
    joint: bool = False  # SciPy's jac=True: `fun` returns (value, gradient), and `jac` is never called
    n_outputs_source: str = "at x0"  # where `n_outputs` comes from, for the error message

    @property
    def jac_name(self) -> str:
        """The name of the supplied derivative in messages."""
        return "jac" if self._is_objective else f"the jac of {self.name}"

    @property
    def _is_objective(self) -> bool:
        return self.name == "fun"

    def value(self, x: Array) -> Array:
        """The outputs at x, with shape (n_outputs,).

        For a joint objective the result is the value followed by the gradient, with shape (1 + n,).
        """
        returned = self.fun(x.copy(), *self.args)
        if not self.joint:
            return self._as_outputs(returned)
        returned_value, returned_gradient = self._split_value_and_gradient(returned)
        value = self._as_outputs(returned_value)
        if not math.isfinite(value[0]):
            # The gradient of a failed evaluation is often a placeholder. It is never used, so it is not
            # checked.
            return np.concatenate((value, x * np.nan))
        gradient = self._as_jacobian(returned_gradient, x.size)[0]
        return np.concatenate((value, gradient))

    def derivative(self, x: Array) -> Array:
        """The supplied Jacobian at x, with shape (n_outputs, n)."""
        assert self.jac is not None
        return self._as_jacobian(self.jac(x.copy(), *self.args), x.size)

    def _split_value_and_gradient(self, returned: Any) -> tuple[Any, Any]:
        try:
            return returned[0], returned[1]
        except (TypeError, LookupError):
            raise TypeError(
                f"with jac=True, {self.name} must return (value, gradient), not {returned!r:.80}"
            ) from None

    def _as_outputs(self, returned: Any) -> Array:
        """Convert what `fun` returned to a vector, and check its length if that is known."""
        if isinstance(returned, float):
            outputs = np.array((returned,))
        elif not self._is_objective and has_booleans(returned):
            raise TypeError(
                f"{self.name} returned a boolean, which does not say how far x is from the boundary of the "
                "constraint. Return the margin: b - a in place of a <= b"
            )
        else:
            outputs = real_array(returned, f"the value of {self.name}").ravel()
        if self.n_outputs is not None and outputs.size != self.n_outputs:
            if outputs.size == 1 and np.isnan(outputs[0]):  # one NaN marks the whole evaluation as failed
                return np.full(self.n_outputs, np.nan)
            expected = (
                "a scalar" if self._is_objective else f"{self.n_outputs} values, as {self.n_outputs_source}"
            )
            raise ValueError(f"{self.name} must return {expected}, but returned {outputs.size} values")
        return outputs

    def _as_jacobian(self, returned: Any, n: int) -> Array:
        """Convert a supplied derivative to shape (n_outputs, n).

        A vector of the right size is reshaped. A matrix of another shape is refused, as it may be the
        transpose.
        """
        assert self.n_outputs is not None
        jacobian = real_array(returned, f"the value of {self.jac_name}")
        shape = (self.n_outputs, n)
        if jacobian.shape == shape:
            return jacobian
        is_vector = jacobian.ndim == 1 or jacobian.squeeze().ndim < 2
        if is_vector and jacobian.size == self.n_outputs * n:
            return jacobian.reshape(shape)
        expected = (n,) if self._is_objective else shape
        raise ValueError(f"{self.jac_name} must return shape {expected}, but returned shape {jacobian.shape}")


@dataclass(frozen=True)
class Constraint:
    """One of the user's constraint objects, in the form lower ≤ function(x) ≤ upper."""

    name: str  # as the user would write it: "constraints[2]"
    function: Adapter | Array  # the adapter of a nonlinear constraint, or the matrix of a linear one
    lower: Array  # one entry for all components, or one for each
    upper: Array  # likewise
