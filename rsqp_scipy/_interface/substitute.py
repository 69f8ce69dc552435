"""rsqp in place of SLSQP inside code that cannot be changed. The only module that touches SciPy's insides.

Libraries hold `minimize` itself, so we exchange its code. A patch of the SLSQP driver behind it would come
too late: by then `minimize` has called the constraints to convert them, hidden which are linear, removed the
fixed variables and wrapped the callback.
"""

from __future__ import annotations

import contextlib
import contextvars
import importlib
import inspect
import threading
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .method import rsqp

_OUTRANKED_BY = {"tol": "ftol", "eps": "finite_diff_rel_step"}


@dataclass(eq=False)
class _Block:
    options: dict[str, Any]


_lock = threading.Lock()
_open: list[_Block] = []  # in all threads, the newest last
_own: contextvars.ContextVar[tuple[_Block, ...]] = contextvars.ContextVar("instead_of_slsqp", default=())
_patches = contextlib.ExitStack()
_original: Any = None  # minimize with its own code


@contextlib.contextmanager
def instead_of_slsqp(**options: Any) -> Iterator[None]:
    """Run `rsqp` wherever ``scipy.optimize.minimize`` or ``fmin_slsqp`` would run SLSQP, inside the block.

    It is for libraries that hard-code ``method="SLSQP"``, however they imported ``minimize``. Other methods
    run as before. The block holds for all threads of this process. Blocks nest, and all is put back on exit.

    Parameters
    ----------
    **options
        Options of `rsqp`, laid over those of the call and of any enclosing block.

    Examples
    --------
    >>> with instead_of_slsqp(maxfev=500):  # doctest: +SKIP
    ...     problem.run_driver()
    """
    with _lock:
        if not _open:
            _patch()
        outer = [block for block in _own.get() if block in _open]
        block = _Block(_laid_over(outer[-1].options if outer else {}, options))
        _open.append(block)
    _own.set((*outer, block))
    try:
        yield
    finally:
        with _lock:
            _open.remove(block)
            if not _open:
                _patches.close()


def _patch() -> None:
    global _original
    try:
        minimize = importlib.import_module("scipy.optimize._minimize").minimize
        slsqp = importlib.import_module("scipy.optimize._slsqp_py")
        inspect.getattr_static(slsqp, "_minimize_slsqp")
        copy = types.FunctionType(minimize.__code__, minimize.__globals__, "minimize", minimize.__defaults__)
    except (ImportError, AttributeError, TypeError) as error:
        raise RuntimeError(
            f"instead_of_slsqp does not work with this version of SciPy ({error}). Upgrade rsqp-scipy, or "
            "pass method=rsqp to minimize."
        ) from error
    copy.__kwdefaults__, _original = minimize.__kwdefaults__, copy
    _set(slsqp, "_minimize_slsqp", _fmin_slsqp)
    _set(minimize, "__signature__", inspect.signature(copy))
    _set(minimize, "__kwdefaults__", {**(copy.__kwdefaults__ or {}), "_target": _minimize})
    _set(minimize, "__code__", _relay.__code__)


def _set(owner: Any, name: str, value: Any) -> None:
    """Set an attribute until the last block ends."""
    if hasattr(owner, name):
        _patches.callback(setattr, owner, name, getattr(owner, name))
    else:
        _patches.callback(delattr, owner, name)
    setattr(owner, name, value)


def _relay(*args: Any, _target: Any, **kwargs: Any) -> OptimizeResult:
    """This code runs among SciPy's globals, where it can name nothing of ours."""
    return _target(*args, **kwargs)


def _minimize(*args: Any, **kwargs: Any) -> OptimizeResult:
    call = inspect.signature(_original).bind(*args, **kwargs).arguments
    method, block = call.get("method"), _current()
    if method is None and call.get("constraints"):
        method = "SLSQP"
    if block is not None and isinstance(method, str) and method.lower() == "slsqp":
        options = dict(call.get("options") or {})
        if isinstance(call.get("jac"), str) and call["jac"] == "3-point":  # a custom method is not told
            options.setdefault("diff_scheme", "3-point")
        call.update(method=rsqp, options=_laid_over(options, block.options))
    return _original(**call)


def _fmin_slsqp(fun: Any, x0: Any, args: Any, *, callback: Any = None, **given: Any) -> OptimizeResult:
    """Stands for the driver, as `fmin_slsqp` calls it."""

    def unwrapped(intermediate_result: OptimizeResult) -> None:
        callback(intermediate_result)

    problem = {name: given.pop(name) for name in ("jac", "bounds", "constraints")}
    problem["callback"] = unwrapped if hasattr(callback, "stop_iteration") else callback  # newer SciPy wraps
    return _minimize(fun, np.ravel(x0), tuple(args), "SLSQP", options=given, **problem)


def _current() -> _Block | None:
    """This thread's innermost block. A thread without one, such as a library's own, takes the newest."""
    with _lock:
        blocks = [block for block in _own.get() if block in _open] or _open
        return blocks[-1] if blocks else None


def _laid_over(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    outranking = {_OUTRANKED_BY.get(name) for name in above}
    return {name: value for name, value in below.items() if name not in outranking} | dict(above)
