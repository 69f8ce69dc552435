"""`instead_of_slsqp`, which redirects calls of SLSQP to rsqp by patching SciPy's private code.

A *block* is one active ``with instead_of_slsqp(...)`` statement. While any block is open there are two
patches:

- The code object of `minimize` is replaced. Rebinding the name would not do, because libraries have already
  imported the function. Nor would a patch of the SLSQP driver, `_minimize_slsqp`: before `minimize` calls the
  driver, it has called the constraints to convert them, dropped the information which of them are linear,
  removed the fixed variables and wrapped the callback.
- The driver is replaced in its own module, for `fmin_slsqp`, which does not go through `minimize`.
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

# In rsqp, each key is an option that has no effect if the option named by its value is also given.
_OVERRIDDEN_BY = {"tol": "ftol", "eps": "finite_diff_rel_step"}


@dataclass(eq=False)
class _Block:
    """An open block. Blocks are compared by identity, since two may have equal options."""

    options: dict[str, Any]  # merged with those of the enclosing blocks


# Guards `_open_blocks` and the patches.
_lock = threading.Lock()
# The open blocks of all threads, the newest last.
_open_blocks: list[_Block] = []
# The blocks that the current thread or task has entered, the innermost last. Some may have ended since.
_entered_blocks: contextvars.ContextVar[tuple[_Block, ...]] = contextvars.ContextVar(
    "instead_of_slsqp", default=()
)
# Closing this stack undoes the patches.
_patches = contextlib.ExitStack()
# A copy of SciPy's `minimize` that keeps the original code.
_original_minimize: Any = None


@contextlib.contextmanager
def instead_of_slsqp(**options: Any) -> Iterator[None]:
    """Inside the block, use `rsqp` wherever ``scipy.optimize.minimize`` or ``fmin_slsqp`` would use SLSQP.

    It is for libraries that hard-code ``method="SLSQP"``, however they have imported ``minimize``. Other
    methods work as before. A block applies to all threads of this process, and blocks may be nested. SciPy is
    restored when the last block ends.

    Parameters
    ----------
    **options
        Options of `rsqp`. They override those of the call and of any enclosing block.

    Raises
    ------
    RuntimeError
        If this version of SciPy cannot be patched.

    Examples
    --------
    >>> with instead_of_slsqp(maxfev=500):  # doctest: +SKIP
    ...     problem.run_driver()
    """
    with _lock:
        if not _open_blocks:
            _patch_scipy()
        enclosing = _own_open_blocks()
        enclosing_options = enclosing[-1].options if enclosing else {}
        block = _Block(options=_merge_options(enclosing_options, options))
        _open_blocks.append(block)
    _entered_blocks.set((*enclosing, block))
    try:
        yield
    finally:
        with _lock:
            _open_blocks.remove(block)
            if not _open_blocks:
                _patches.close()


def _own_open_blocks() -> list[_Block]:
    """The open blocks that the current thread has entered, the innermost last. The caller holds the lock."""
    return [block for block in _entered_blocks.get() if block in _open_blocks]


def _current_block() -> _Block | None:
    """The innermost block of this thread or, if it has none, the newest open block of any thread.

    The second case covers the threads that a library starts inside a block.
    """
    with _lock:
        own_blocks = _own_open_blocks()
        if own_blocks:
            return own_blocks[-1]
        return _open_blocks[-1] if _open_blocks else None


def _merge_options(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`base` updated with `overrides`, without the options of `base` that would make an override ineffective.

    For example, if `overrides` has `tol`, then the `ftol` of `base` is dropped.
    """
    dropped = {_OVERRIDDEN_BY[name] for name in overrides if name in _OVERRIDDEN_BY}
    kept = {name: value for name, value in base.items() if name not in dropped}
    return kept | dict(overrides)


def _patch_scipy() -> None:
    """Apply both patches, or raise a RuntimeError before anything is changed."""
    global _original_minimize
    try:
        minimize = importlib.import_module("scipy.optimize._minimize").minimize
        slsqp_module = importlib.import_module("scipy.optimize._slsqp_py")
        inspect.getattr_static(slsqp_module, "_minimize_slsqp")  # raises if the driver is not there
        copy = types.FunctionType(minimize.__code__, minimize.__globals__, "minimize", minimize.__defaults__)
    except (ImportError, AttributeError, TypeError) as error:
        raise RuntimeError(
            f"instead_of_slsqp does not work with this version of SciPy ({error}). Upgrade rsqp-scipy, or "
            "pass method=rsqp to minimize."
        ) from error
    copy.__kwdefaults__ = minimize.__kwdefaults__
    _original_minimize = copy
    keyword_defaults = {} if copy.__kwdefaults__ is None else copy.__kwdefaults__
    _patch_attribute(slsqp_module, "_minimize_slsqp", _patched_slsqp_driver)
    _patch_attribute(minimize, "__signature__", inspect.signature(copy))
    _patch_attribute(minimize, "__kwdefaults__", {**keyword_defaults, "_target": _patched_minimize})
    _patch_attribute(minimize, "__code__", _call_target.__code__)


def _patch_attribute(owner: Any, name: str, value: Any) -> None:
    """Set an attribute until the last block ends."""
    if hasattr(owner, name):
        _patches.callback(setattr, owner, name, getattr(owner, name))
    else:
        _patches.callback(delattr, owner, name)
    setattr(owner, name, value)


def _call_target(*args: Any, _target: Any, **kwargs: Any) -> OptimizeResult:
    """The code that `minimize` is given.

    There it executes with SciPy's globals and cannot refer to a name of this module. So it receives
    `_patched_minimize` as the default value of `_target`.
    """
    return _target(*args, **kwargs)


def _patched_minimize(*args: Any, **kwargs: Any) -> OptimizeResult:
    """Call the original `minimize`, with rsqp and the block's options if the call would have used SLSQP."""
    arguments = inspect.signature(_original_minimize).bind(*args, **kwargs).arguments
    block = _current_block()
    if _selects_slsqp(arguments) and block is not None:
        given_options = arguments.get("options")
        options = dict(given_options) if given_options else {}
        jac = arguments.get("jac")
        if isinstance(jac, str) and jac == "3-point":  # `minimize` does not pass this on to a custom method
            options.setdefault("diff_scheme", "3-point")
        arguments.update(method=rsqp, options=_merge_options(options, block.options))
    return _original_minimize(**arguments)


def _selects_slsqp(arguments: Mapping[str, Any]) -> bool:
    """Whether `minimize` would use SLSQP with these arguments. It is the default if there are constraints."""
    method = arguments.get("method")
    if method is None:
        return bool(arguments.get("constraints"))
    return isinstance(method, str) and method.lower() == "slsqp"


def _patched_slsqp_driver(
    fun: Any, x0: Any, args: Any, *, callback: Any = None, **keywords: Any
) -> OptimizeResult:
    """Turn the call that `fmin_slsqp` makes of `_minimize_slsqp` into a call of `minimize`."""

    def call_wrapped_callback(intermediate_result: OptimizeResult) -> None:
        callback(intermediate_result)

    # Newer versions of `fmin_slsqp` wrap the user's callback in a function that takes an OptimizeResult and
    # has this attribute. rsqp passes an OptimizeResult only to a parameter named `intermediate_result`.
    is_wrapped = hasattr(callback, "stop_iteration")
    problem_arguments = {name: keywords.pop(name) for name in ("jac", "bounds", "constraints")}
    return _patched_minimize(
        fun,
        np.ravel(x0),
        tuple(args),
        "SLSQP",
        callback=call_wrapped_callback if is_wrapped else callback,
        options=keywords,
        **problem_arguments,
    )
