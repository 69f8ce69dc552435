"""A problem as a CasADi expression, and its functions as fast NumPy callables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

Function = Callable[[np.ndarray], Any]


class Functions(NamedTuple):
    f: Function
    gradient: Function
    c: Function
    jacobian: Function


class Model(NamedTuple):
    """min f(x) subject to cl ≤ c(x) ≤ cu and xl ≤ x ≤ xu."""

    x0: np.ndarray
    xl: np.ndarray
    xu: np.ndarray
    cl: np.ndarray
    cu: np.ndarray
    expression: ca.Function  # from x to (f, c)

    def functions(self) -> Functions:
        x = ca.SX.sym("x", self.x0.size)
        f, c = self.expression(x)
        value, jacobian = _numeric(x, f), _numeric(x, ca.jacobian(c, x).T)
        shape = (self.cl.size, self.x0.size)
        return Functions(
            lambda z: float(value(z)[0]),
            _numeric(x, ca.gradient(f, x)),
            _numeric(x, c),
            lambda z: jacobian(z).reshape(shape),
        )


def _numeric(x: ca.SX, expression: ca.SX) -> Function:
    if not expression.numel():
        return lambda z: np.zeros(0)
    function = ca.Function("f", [x], [ca.densify(expression)])
    buffer, evaluate = function.buffer()
    argument, result = np.zeros(x.numel()), np.zeros(expression.numel())
    buffer.set_arg(0, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def call(z: np.ndarray, _keep_alive: Any = (function, buffer)) -> np.ndarray:
        argument[:] = z
        evaluate()
        return result.copy()

    return call
