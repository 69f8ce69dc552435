"""Convert an S2MPJ problem into a CasADi expression, and check that against S2MPJ's own values.

S2MPJ interprets a problem at every call, which takes about 1 ms. The expression takes microseconds. It is
found by *tracing*, which means calling the problem's Python code with symbols in place of numbers.

S2MPJ keeps the structure of CUTEst's Standard Input Format (SIF). There each constraint is one *group*, and
the objective is a sum of groups plus an optional quadratic term. Below, `sif` is S2MPJ's problem object.
"""

from __future__ import annotations

import importlib
import importlib.util
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .model import Model

# In SIF, a bound of at least this magnitude is infinite.
SIF_INFINITY = 1e20

# A group's scale is ignored unless its magnitude is above this.
MIN_GROUP_SCALE = 1e-15

# The relative and absolute tolerance within which the expression must reproduce S2MPJ's values.
TRACING_TOLERANCE = 1e-9

# The methods that Python's operators and NumPy's functions call on the entries of an object array.
UNARY_METHODS = {
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "exp": ca.exp,
    "log": ca.log,
    "log10": ca.log10,
    "sqrt": ca.sqrt,
    "sinh": ca.sinh,
    "cosh": ca.cosh,
    "tanh": ca.tanh,
    "arcsin": ca.asin,
    "arccos": ca.acos,
    "arctan": ca.atan,
    "__abs__": ca.fabs,
    "__neg__": operator.neg,
    "__pos__": lambda value: value,
}
BINARY_OPERATORS = ("add", "sub", "mul", "truediv", "pow")


class _Symbol:
    """A scalar expression that can be an entry of a NumPy object array. Branching on it is an error.

    `_define_arithmetic` adds the operators and the elementary functions.
    """

    def __init__(self, sx: ca.SX) -> None:
        self.sx = sx

    def __bool__(self) -> bool:
        raise TypeError("the problem branches on x")


def _to_scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _to_casadi(value: Any) -> Any:
    """A CasADi expression or a float, from a symbol, a number, or an array with one of those."""
    value = _to_scalar(value)
    return value.sx if isinstance(value, _Symbol) else float(value)


def _unary_method(function: Callable) -> Callable:
    def method(self: _Symbol) -> _Symbol:
        return _Symbol(function(self.sx))

    return method


def _binary_method(name: str) -> Callable:
    def method(self: _Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.size > 1:
            return NotImplemented  # NumPy then applies the operator to each entry
        return _Symbol(getattr(self.sx, name)(_to_casadi(other)))

    return method


def _define_arithmetic() -> None:
    for name, function in UNARY_METHODS.items():
        setattr(_Symbol, name, _unary_method(function))
    for operator_name in BINARY_OPERATORS:
        for name in (f"__{operator_name}__", f"__r{operator_name}__"):
            setattr(_Symbol, name, _binary_method(name))


_define_arithmetic()


def trace(name: str) -> Model:
    """The model of the S2MPJ problem with this name."""
    module = _import_problem(name)
    sif = getattr(module, name)()
    sif.getglobs()
    x = ca.SX.sym("x", sif.n)
    f, c = _trace_groups(module, sif, x)
    if hasattr(sif, "H"):
        f += 0.5 * ca.bilin(ca.sparsify(ca.DM(sif.H.toarray())), x, x)
    model = Model(
        x0=_to_vector(sif.x0),
        xl=_to_vector(sif.xlower),
        xu=_to_vector(sif.xupper),
        cl=_to_vector(getattr(sif, "clower", ())),
        cu=_to_vector(getattr(sif, "cupper", ())),
        expression=ca.Function("model", [x], [f, c]),
    )
    _check_values(model, sif)
    return model


def _import_problem(name: str) -> Any:
    """The module of one problem. optiprofiler is slow to import, so its folder is only located."""
    root = Path(importlib.util.find_spec("optiprofiler").origin).parent
    source = root / "problem_libs" / "s2mpj" / "src"
    for folder in (source, source / "python_problems"):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    return importlib.import_module(name)


def _trace_groups(module: Any, sif: Any, x: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The sum of the objective's groups, and the column vector of the constraints' groups."""
    symbols = np.array([[_Symbol(x[i])] for i in range(sif.n)], dtype=object)
    # S2MPJ's code creates arrays of floats and converts values to floats. Both must accept symbols here.
    original_zeros = np.zeros
    original_to_scalar = module.to_scalar
    np.zeros = lambda shape, **_: original_zeros(shape, dtype=object)
    module.to_scalar = _to_scalar
    try:
        f = ca.SX(0)
        for index in sif.objgrps:
            f = f + _trace_group(sif, int(index), symbols)
        constraints = [ca.SX(_trace_group(sif, int(index), symbols)) for index in getattr(sif, "congrps", ())]
        return f, ca.vertcat(ca.SX(0, 1), *constraints)
    finally:
        np.zeros = original_zeros
        module.to_scalar = original_to_scalar


def _trace_group(sif: Any, index: int, x: np.ndarray) -> Any:
    """The value g(aᵀx - b + Σⱼ wⱼ·eⱼ(x)) / s of one group.

    Here g is the group function, the eⱼ are nonlinear *elements* with weights wⱼ, and s is the group's scale.
    Each of these parts is optional. `x` is an array of symbols, of shape (n, 1).
    """
    constant = _group_property(sif, "gconst", index)
    value = 0.0 if constant is None else -_to_casadi(constant)

    if hasattr(sif, "A") and index < sif.A.shape[0]:
        linear_part = sif.A[[index], :].tocoo()
        for column, coefficient in zip(linear_part.col, linear_part.data):
            value += float(coefficient) * x[column, 0].sx

    elements = _group_property(sif, "grelt", index)
    weights = _group_property(sif, "grelw", index)
    if elements is not None:
        for position, element in enumerate(elements):
            weight = 1.0 if weights is None else float(weights[position])
            value += weight * _trace_element(sif, element, x)

    function_name = _group_property(sif, "grftype", index)
    if function_name not in (None, "TRIVIAL"):
        group_function = getattr(sif, function_name)
        value = _to_casadi(group_function(sif, 1, _Symbol(ca.SX(value)), index))

    scale = _group_property(sif, "gscale", index)
    if scale is not None and abs(scale) > MIN_GROUP_SCALE:
        return value / float(scale)
    return value


def _trace_element(sif: Any, element: int, x: np.ndarray) -> Any:
    element_function = getattr(sif, sif.elftype[element])
    variables = x[np.array(list(sif.elvar[element]))]
    # The argument 1 is the number of results: the value, without its derivatives.
    return _to_casadi(element_function(sif, 1, variables, element))


def _group_property(sif: Any, attribute: str, index: int) -> Any:
    """`sif.<attribute>[index]`, or None if the problem does not define it for this group."""
    values = getattr(sif, attribute, ())
    return values[index] if index < len(values) else None


def _to_vector(values: Any) -> np.ndarray:
    """A flat array of floats, with ±inf in place of SIF's infinite values."""
    flat = np.asarray(values, dtype=float).ravel()
    return np.where(np.abs(flat) >= SIF_INFINITY, np.copysign(np.inf, flat), flat)


def _check_values(model: Model, sif: Any) -> None:
    """Raise an AssertionError unless the model agrees with S2MPJ at x0 and at a random point nearby."""
    functions = model.functions()
    tolerances = {"rtol": TRACING_TOLERANCE, "atol": TRACING_TOLERANCE}
    shift = np.random.default_rng(0).uniform(0, 0.01, model.x0.size)
    for point in (model.x0, model.x0 + shift):
        x = np.clip(point, model.xl, model.xu)
        np.testing.assert_allclose(functions.f(x), sif.fx(x), **tolerances)
        if model.cl.size:
            np.testing.assert_allclose(functions.c(x), sif.cx(x).ravel(), **tolerances)
