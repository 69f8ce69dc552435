"""Starts processes through loky, which needs no ``__main__`` guard in the user's script.

loky changes the state of `multiprocessing`, both in the process that imports it and in those that it starts.
This module undoes those changes, so that the user's own use of `multiprocessing` and joblib goes on working.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import sys
import types
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from multiprocessing import context, synchronize
from typing import Any, NamedTuple


@contextlib.contextmanager
def _multiprocessing_preserved() -> Iterator[None]:
    """Restore what importing loky replaces: joblib's registered contexts, and the naming of semaphores."""
    registered = context._concrete_contexts  # type: ignore[attr-defined]
    original_contexts = dict(registered)
    original_semaphore_naming = vars(synchronize.SemLock)["_make_name"]
    try:
        yield
    finally:
        registered.update(original_contexts)
        synchronize.SemLock._make_name = original_semaphore_naming  # type: ignore[attr-defined]


with _multiprocessing_preserved():
    from loky import cpu_count as cpu_count
    from loky.backend.process import LokyProcess


def start_process(target: Callable[..., None], *args: Any) -> Any:
    """Start a process that calls `target(*args)`, and return it."""
    process = LokyProcess(target=target, args=args)
    process.start()
    return process


class CallerSettings(NamedTuple):
    """Settings of the calling process that a worker needs if the user's function starts processes itself."""

    start_method: str | None  # None if the caller has not chosen one
    main_file: str | None  # the script, which the start methods "spawn" and "forkserver" import in a child
    main_name: str | None  # the script's module name, if Python was started with -m

    @classmethod
    def of_this_process(cls) -> CallerSettings:
        main = sys.modules["__main__"]
        return cls(
            start_method=multiprocessing.get_start_method(allow_none=True),
            main_file=getattr(main, "__file__", None),
            main_name=getattr(getattr(main, "__spec__", None), "name", None),
        )

    def apply(self) -> None:
        """Give a worker these settings, in place of loky's start method and main module."""
        multiprocessing.set_start_method(self.start_method, force=True)
        main = types.ModuleType("__main__")
        if self.main_file is not None:
            main.__file__ = self.main_file
        if self.main_name is not None:
            main.__spec__ = ModuleSpec(self.main_name, loader=None)
        sys.modules["__main__"] = sys.modules["__mp_main__"] = main
