"""Trace an S2MPJ problem into a CasADi expression, and check that against S2MPJ's own values.

S2MPJ interprets a problem at every call, at about 1 ms each. The expression takes microseconds.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .model import Model

INFINITY = 1e20  # SIF's spelling of "no bound"


class _Symbol:
    """A scalar expression that NumPy object arrays can hold. Branching on it is an error."""

    def __init__(self, sx: ca.SX) -> None:
        self.sx = sx

    def __bool__(self) -> bool:
        raise TypeError("the problem branches on x")


def _sx(value: Any) -> Any:
    value = _scalar(value)
    return value.sx if isinstance(value, _Symbol) else float(value)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def _binary(name: str) -> Callable:
    def method(self: _Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.size > 1:
            return NotImplemented
        return _Symbol(getattr(self.sx, name)(_sx(other)))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(_Symbol, _method, _binary(_method))
for _name, _function in {
    **{
        n: getattr(ca, n)
        for n in ("sin", "cos", "tan", "exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh")
    },
    **{"arcsin": ca.asin, "arccos": ca.acos, "arctan": ca.atan, "__abs__": ca.fabs},
    **{"__neg__": lambda a: -a, "__pos__": lambda a: a},
}.items():
    setattr(_Symbol, _name, lambda self, function=_function: _Symbol(function(self.sx)))


def _s2mpj(name: str) -> Any:
    """The module of one problem. optiprofiler itself, which is slow to import, is only located."""
    root = Path(importlib.util.find_spec("optiprofiler").origin).parent
    source = root / "problem_libs" / "s2mpj" / "src"
    for folder in (source, source / "python_problems"):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    return importlib.import_module(name)


def _entry(sif: Any, table: str, index: int) -> Any:
    entries = getattr(sif, table, ())
    return entries[index] if index < len(entries) else None


def _group(sif: Any, index: int, x: np.ndarray) -> Any:
    """One SIF group: an outer function of a linear part plus weighted nonlinear elements."""
    constant = _entry(sif, "gconst", index)
    inner = 0.0 if constant is None else -_sx(constant)
    if hasattr(sif, "A") and index < sif.A.shape[0]:
        row = sif.A[[index], :].tocoo()
        for column, weight in zip(row.col, row.data):
            inner += float(weight) * x[column, 0].sx
    elements, weights = _entry(sif, "grelt", index), _entry(sif, "grelw", index)
    for position, element in enumerate(() if elements is None else elements):
        variables = x[np.array(list(sif.elvar[element]))]
        value = getattr(sif, sif.elftype[element])(sif, 1, variables, element)
        inner += (1.0 if weights is None else float(weights[position])) * _sx(value)
    outer = _entry(sif, "grftype", index)
    if outer not in (None, "TRIVIAL"):
        inner = _sx(getattr(sif, outer)(sif, 1, _Symbol(ca.SX(inner)), index))
    scale = _entry(sif, "gscale", index)
    return inner / float(scale) if scale is not None and abs(scale) > 1e-15 else inner


def trace(name: str) -> Model:
    module = _s2mpj(name)
    sif = getattr(module, name)()
    sif.getglobs()
    x = ca.SX.sym("x", sif.n)
    symbols = np.array([[_Symbol(x[i])] for i in range(sif.n)], dtype=object)
    # S2MPJ's elements must hold symbols where they expect floats.
    zeros, to_scalar = np.zeros, module.to_scalar
    np.zeros, module.to_scalar = lambda shape, **_: zeros(shape, dtype=object), _scalar
    try:
        f = sum((_group(sif, int(i), symbols) for i in sif.objgrps), ca.SX(0))
        c = ca.vertcat(
            ca.SX(0, 1), *(ca.SX(_group(sif, int(i), symbols)) for i in getattr(sif, "congrps", ()))
        )
    finally:
        np.zeros, module.to_scalar = zeros, to_scalar
    if hasattr(sif, "H"):
        f += 0.5 * ca.bilin(ca.sparsify(ca.DM(sif.H.toarray())), x, x)

    def limits(values: np.ndarray) -> np.ndarray:
        flat = np.asarray(values, dtype=float).ravel()
        return np.where(np.abs(flat) >= INFINITY, np.copysign(np.inf, flat), flat)

    arrays = map(
        limits, (sif.x0, sif.xlower, sif.xupper, getattr(sif, "clower", ()), getattr(sif, "cupper", ()))
    )
    model = Model(*arrays, ca.Function("model", [x], [f, c]))
    _check(model, sif)
    return model


def _check(model: Model, sif: Any) -> None:
    f, _, c, _ = model.functions()
    shift = np.random.default_rng(0).uniform(0, 0.01, model.x0.size)
    for x in (model.x0, model.x0 + shift):
        x = np.clip(x, model.xl, model.xu)
        np.testing.assert_allclose(f(x), sif.fx(x), rtol=1e-9, atol=1e-9)
        if model.cl.size:
            np.testing.assert_allclose(c(x), sif.cx(x).ravel(), rtol=1e-9, atol=1e-9)
