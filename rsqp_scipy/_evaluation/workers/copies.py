"""The user's functions on their way to another process, and their results and exceptions on the way back."""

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

from ..._arrays import Array
from ..adapters import Adapter, Call
from .tasks import Keep, Task

_loaded = threading.local()  # a copy for each thread, since a user's one-point cache is seldom thread-safe


@dataclass
class Reply:
    """The end of a task, with the results that were not handed over on the way."""

    results: list[tuple[int, Call, Array]] = field(default_factory=list)
    error: BaseException | None = None
    same_draws: bool = False  # a generator could not be reseeded
    imported: bool = False  # the worker has imported a module that may hold the user's settings

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Reply, (self.results, None, self.same_draws, self.imported)
        return _failed, (
            self.results,
            _dump_error(self.error),
            "".join(traceback.format_exception(self.error)),
        )


class Copy:
    """The pickled functions. Called with a task in a worker, it unpickles them once for the whole run."""

    def __init__(self, adapters: Sequence[Adapter], errstate: Any, by_name: bool = False) -> None:
        """With `by_name`, plain pickle is the second choice: it leaves behind the globals of a script."""
        self._token, self._errstate = uuid.uuid4().hex, errstate
        self.rows = [adapter.n_outputs for adapter in adapters]
        file = io.BytesIO()
        pickler = _Pickler(file)
        try:
            try:
                pickler.dump(adapters)
                pickler.dump(dict(pickler.script_objects))  # the same objects, as the memo is shared
                self.pickled = file.getvalue()
            except Exception:
                if not by_name:
                    raise
                self.pickled = pickle.dumps(adapters)
        except Exception as error:
            raise TypeError(
                f"workers: the functions or their args cannot be sent to other processes ({error}). Create "
                "that object inside the function, or use threads: workers=ThreadPoolExecutor().map"
            ) from error
        self.modules = sorted(pickler.modules - {"__main__"})

    def __call__(self, task: Task, keep: Keep | None = None, main: types.ModuleType | None = None) -> Reply:
        """The functions and classes of the user's script are entered in the module `main`, if it is given.

        A function that hands them to processes of its own needs that, as pickle looks them up by name.
        """
        reply = Reply()
        try:
            adapters = self._load(main)
            reply.same_draws = not all([stream.start(adapters) for stream in task.streams])  # noqa: C419
            with np.errstate(**self._errstate):
                task.perform(adapters, keep or (lambda *result: reply.results.append(result)))
        except BaseException as error:
            reply.error = error
        return reply

    def _load(self, main: types.ModuleType | None) -> Sequence[Adapter]:
        if getattr(_loaded, "token", None) != self._token:
            try:
                unpickler = pickle.Unpickler(io.BytesIO(self.pickled))
                adapters = unpickler.load()
                if main is not None:
                    vars(main).update(unpickler.load())
            except Exception as error:
                raise RuntimeError(f"workers: a worker cannot load the functions ({error!r})") from error
            for adapter, rows in zip(adapters, self.rows):
                adapter.rows = rows
            _loaded.adapters, _loaded.token = adapters, self._token
        return _loaded.adapters


class _Pickler(cloudpickle.Pickler):
    """Notes the modules that the pickle needs, so that a worker can import them while it waits."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()
        self.script_objects: dict[str, Any] = {}  # the functions and classes of `__main__`, by name

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, (type, types.FunctionType)) and item.__module__ == "__main__":
            name = item.__name__
            if vars(sys.modules["__main__"]).get(name) is item:
                self.script_objects[name] = item
        reduced = super().reducer_override(item)
        if isinstance(item, types.ModuleType):
            self.modules.add(item.__name__)
        elif reduced is NotImplemented and isinstance(item, (type, types.FunctionType)):
            self.modules.add(item.__module__)
        return reduced


class WorkerTraceback(Exception):
    """Shown as the cause of an exception that was raised in a worker."""


def _failed(results: list[tuple[int, Call, Array]], pickled: bytes, trace: str) -> Reply:
    error = pickle.loads(pickled)
    error.__cause__ = WorkerTraceback(f"\n{trace}")
    return Reply(results, error)


def _dump_error(error: BaseException) -> bytes:
    """As much of the exception as survives pickling. One with its own __init__ often does not."""
    kind = type(error)
    for form in (error, _Bare(kind, error.args, vars(error)), _Bare(kind, (str(error),), {})):
        try:
            pickled = cloudpickle.dumps(form)
            if str(pickle.loads(pickled)) == str(error) or form is not error:
                return pickled
        except Exception:
            continue
    return pickle.dumps(RuntimeError(f"{kind.__name__}: {error}"))


@dataclass
class _Bare:
    """Unpickles as an exception, without a call of its __init__."""

    kind: type[BaseException]
    args: tuple[Any, ...]
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare_error, (self.kind, self.args, self.attributes)


def _bare_error(
    kind: type[BaseException], args: tuple[Any, ...], attributes: dict[str, Any]
) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error
