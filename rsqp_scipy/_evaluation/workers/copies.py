"""Pickles the user's functions for another process, and their results and exceptions for the way back."""

from __future__ import annotations

import io
import pickle
import sys
import threading
import traceback
import types
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np

from ..adapters import Adapter
from .tasks import CallResult, ResultHandler, Task

# In a worker, the adapters that were last unpickled and the token of their pickle. Each thread has its own
# copy, because a user's cache of the last point is seldom thread-safe.
_unpickled = threading.local()


@dataclass
class TaskReply:
    """What a worker returns at the end of a task."""

    results: list[CallResult] = field(default_factory=list)  # those that were not reported as they arrived
    error: BaseException | None = None  # the exception that ended the task, if any
    reseeding_failed: bool = False  # whether a random generator could not be reseeded
    imported_user_module: bool = False  # whether the worker has imported a module that may contain settings

    def __reduce__(self) -> tuple[Any, ...]:
        """An exception is pickled separately, and its traceback is sent as text."""
        if self.error is None:
            return TaskReply, (self.results, None, self.reseeding_failed, self.imported_user_module)
        pickled_error = _pickle_exception(self.error)
        traceback_text = "".join(traceback.format_exception(self.error))
        return _restore_failed_reply, (self.results, pickled_error, traceback_text)


class PickledFunctions:
    """The user's functions in pickled form. A worker calls this object to execute a task."""

    def __init__(self, adapters: Sequence[Adapter], errstate: Any, allow_plain_pickle: bool = False) -> None:
        """Pickle the adapters, or raise a TypeError. `errstate` is the user's NumPy error state.

        With `allow_plain_pickle`, the standard pickle is tried if cloudpickle fails. It refers to the
        functions of a script by name, so it does not need to pickle the globals that they use.
        """
        self._token = uuid.uuid4().hex  # lets a worker recognize a pickle that it has already loaded
        self._errstate = errstate
        # Kept outside the pickle, which may be made before the first evaluation has determined them.
        self.n_outputs = [adapter.n_outputs for adapter in adapters]
        pickler = _FunctionPickler()
        try:
            self.pickled = _pickle_adapters(adapters, pickler, allow_plain_pickle)
        except Exception as error:
            raise TypeError(
                f"workers: the functions or their args cannot be sent to other processes ({error}). Create "
                "that object inside the function, or use threads: workers=ThreadPoolExecutor().map"
            ) from error
        self.modules = sorted(pickler.modules - {"__main__"})  # those that unpickling will import

    def __call__(
        self, task: Task, on_result: ResultHandler | None = None, main_module: types.ModuleType | None = None
    ) -> TaskReply:
        """Execute a task on this thread's copy of the functions. An exception is returned in the reply.

        Each result goes to `on_result` if that is given, and otherwise into the reply.

        If `main_module` is given, the functions and classes of the user's script are defined in it. A user's
        function needs that in order to pass them to processes of its own, as pickle looks them up by name.
        """
        reply = TaskReply()
        if on_result is None:
            on_result = reply.results.append
        try:
            adapters = self._load(main_module)
            for stream in task.streams:
                is_independent = stream.reseed(adapters)
                if not is_independent:
                    reply.reseeding_failed = True
            with np.errstate(**self._errstate):
                task.execute(adapters, on_result)
        except BaseException as error:
            reply.error = error
        return reply

    def _load(self, main_module: types.ModuleType | None) -> Sequence[Adapter]:
        """This thread's copy of the adapters. It is reused, so the functions keep their state."""
        if getattr(_unpickled, "token", None) == self._token:
            return _unpickled.adapters
        try:
            unpickler = pickle.Unpickler(io.BytesIO(self.pickled))
            adapters = unpickler.load()
            if main_module is not None:
                vars(main_module).update(unpickler.load())
        except Exception as error:
            raise RuntimeError(f"workers: a worker cannot load the functions ({error!r})") from error
        for adapter, n_outputs in zip(adapters, self.n_outputs):
            adapter.n_outputs = n_outputs
        _unpickled.adapters = adapters
        _unpickled.token = self._token
        return adapters


class _FunctionPickler(cloudpickle.Pickler):
    """A cloudpickle pickler that records which modules and which objects of the script it encounters."""

    def __init__(self) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer)
        self.modules: set[str] = set()  # A worker can import these while it waits for its first task.
        self.script_objects: dict[str, Any] = {}  # the functions and classes of `__main__`, by name

    def reducer_override(self, item: Any) -> Any:
        is_class_or_function = isinstance(item, (type, types.FunctionType))
        if is_class_or_function and item.__module__ == "__main__":
            name = item.__name__
            if vars(sys.modules["__main__"]).get(name) is item:
                self.script_objects[name] = item
        reduced = super().reducer_override(item)
        if isinstance(item, types.ModuleType):
            self.modules.add(item.__name__)
        elif is_class_or_function and reduced is NotImplemented:  # It is pickled as a reference by name.
            self.modules.add(item.__module__)
        return reduced


def _pickle_adapters(
    adapters: Sequence[Adapter], pickler: _FunctionPickler, allow_plain_pickle: bool
) -> bytes:
    """Two pickles in a row: the adapters, and the script's objects. Plain pickle gives only the first."""
    try:
        pickler.dump(adapters)
        # The pickler's memo persists, so the second pickle refers to the same objects as the first.
        pickler.dump(dict(pickler.script_objects))
        return pickler.buffer.getvalue()
    except Exception:
        if not allow_plain_pickle:
            raise
        return pickle.dumps(adapters)


class WorkerTraceback(Exception):
    """Shown as the cause of an exception that was raised in a worker. Its message is the traceback there."""


def _restore_failed_reply(results: list[CallResult], pickled_error: bytes, traceback_text: str) -> TaskReply:
    error = pickle.loads(pickled_error)
    error.__cause__ = WorkerTraceback(f"\n{traceback_text}")
    return TaskReply(results=results, error=error)


def _pickle_exception(error: BaseException) -> bytes:
    """Pickle as much of an exception as can be restored.

    An exception with its own __init__ often cannot be unpickled, or comes back with another message. We then
    try its type with its arguments and attributes, and its type with its message. A RuntimeError with the
    name of the type and the message is the last resort.
    """
    error_type = type(error)
    with_attributes = _ExceptionParts(error_type=error_type, args=error.args, attributes=vars(error))
    message_only = _ExceptionParts(error_type=error_type, args=(str(error),), attributes={})
    for candidate in (error, with_attributes, message_only):
        try:
            pickled = cloudpickle.dumps(candidate)
            keeps_message = str(pickle.loads(pickled)) == str(error)
        except Exception:
            continue
        if keeps_message or isinstance(candidate, _ExceptionParts):
            return pickled
    return pickle.dumps(RuntimeError(f"{error_type.__name__}: {error}"))


@dataclass
class _ExceptionParts:
    """Unpickles as an exception with these `args` and attributes, without a call of its __init__."""

    error_type: type[BaseException]
    args: tuple[Any, ...]
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble_exception, (self.error_type, self.args, self.attributes)


def _assemble_exception(
    error_type: type[BaseException], args: tuple[Any, ...], attributes: dict[str, Any]
) -> BaseException:
    error = error_type.__new__(error_type)
    error.args = args
    vars(error).update(attributes)
    return error
