"""A problem as a CasADi expression, and its functions and derivatives as fast NumPy callables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

Function = Callable[[np.ndarray], Any]


class Functions(NamedTuple):
    """The functions of a problem with n variables and m constraints."""

    f: Function  # returns a float
    gradient: Function  # returns shape (n,)
    c: Function  # returns shape (m,)
    jacobian: Function  # returns shape (m, n)


class Model(NamedTuple):
    """The problem min f(x) subject to cl ≤ c(x) ≤ cu and xl ≤ x ≤ xu, with the starting point x0."""

    x0: np.ndarray
    xl: np.ndarray
    xu: np.ndarray
    cl: np.ndarray
    cu: np.ndarray
    expression: ca.Function  # maps x to (f, c)

    def functions(self) -> Functions:
        x = ca.SX.sym("x", self.x0.size)
        f, c = self.expression(x)
        objective = _numpy_function(x, f)
        # CasADi stores a matrix by columns, so the transpose gives the Jacobian's entries row by row.
        flat_jacobian = _numpy_function(x, ca.jacobian(c, x).T)
        jacobian_shape = (self.cl.size, self.x0.size)
        return Functions(
            f=lambda point: float(objective(point)[0]),
            gradient=_numpy_function(x, ca.gradient(f, x)),
            c=_numpy_function(x, c),
            jacobian=lambda point: flat_jacobian(point).reshape(jacobian_shape),
        )


def _numpy_function(x: ca.SX, expression: ca.SX) -> Function:
    """A function that takes a value of x, and returns the entries of the expression as a flat array."""
    if expression.numel() == 0:
        return lambda point: np.zeros(0)
    function = ca.Function("f", [x], [ca.densify(expression)])
    buffer, evaluate = function.buffer()
    argument = np.zeros(x.numel())
    result = np.zeros(expression.numel())
    buffer.set_arg(0, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    # `evaluate` needs the function and the buffer. The default argument keeps them from being freed.
    def call(point: np.ndarray, _keep_alive: Any = (function, buffer)) -> np.ndarray:
        argument[:] = point
        evaluate()
        return result.copy()

    return call
