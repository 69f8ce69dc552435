"""A user's map-like callable as the workers. It may use threads, processes or a cluster: we cannot tell."""

from __future__ import annotations

import contextlib
import queue
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..adapters import Adapter
from .copies import Copy, Reply
from .tasks import Keep, Task


class Map:
    def __init__(
        self, function: Callable[..., Any], adapters: Sequence[Adapter], errstate: Any, salvage: bool
    ) -> None:
        self._map, self.adapters, self.errstate, self._salvage = function, adapters, errstate, salvage
        self._copied = False
        owner, distributed = getattr(function, "__self__", None), sys.modules.get("distributed")
        self._dask = _Dask(owner) if distributed and isinstance(owner, distributed.Client) else None

    @cached_property
    def copy(self) -> Copy:
        self._copied = True
        return Copy(self.adapters, self.errstate, by_name=True)

    def run(self, tasks: Sequence[Task], keep: Keep) -> Generator[Reply, None, None]:
        job, futures, count = _Job(self, keep), [], 0
        try:
            items = self._dask.map(self._map, self.copy, tasks) if self._dask else self._map(job, list(tasks))
            for item in items:
                count += 1
                if hasattr(item, "add_done_callback"):
                    futures.append(item)
                else:
                    yield _checked(item)
            if count != len(tasks):
                raise ValueError(
                    f"workers must act like map, but gave {count} results for {len(tasks)} items"
                )
            done: queue.SimpleQueue[Any] = queue.SimpleQueue()
            for future in futures:
                future.add_done_callback(done.put)
            for _ in futures:
                yield _checked(done.get().result())
        finally:
            job.stop(wait=self._salvage)
            with contextlib.suppress(Exception):  # a lost cluster must not hide why we are here
                for future in futures:
                    if not future.done():
                        future.cancel()

    def may_differ(self, final: bool) -> bool:
        """Once the functions were pickled they may run anywhere, among other modules and files."""
        return self._copied

    def close(self) -> None:
        """The pool behind the map is the user's."""
        self._dask = None  # releases the cluster's copy


class _Job:
    """What the map applies to each task: the user's own functions here, and their copy once it is pickled."""

    def __init__(self, owner: Map, keep: Keep) -> None:
        self._owner, self._keep = owner, keep
        self._stopped, self._running, self._changed = False, 0, threading.Condition()

    def __call__(self, task: Task) -> Reply:
        with self._changed:
            self._running += 1
        try:
            if not self._stopped:
                with np.errstate(**self._owner.errstate):
                    task.perform(self._owner.adapters, self._keep)
        except BaseException as error:
            self._stopped = True
            return Reply(error=error)
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()
        return Reply()

    def stop(self, wait: bool) -> None:
        """Start no more tasks. Threads cannot be killed, so what they finish may as well be waited for."""
        with self._changed:
            self._stopped = True
            self._changed.wait_for(lambda: not (wait and self._running))

    def __reduce__(self) -> tuple[Any, ...]:
        return _same, (self._owner.copy,)


class _Dask:
    """A client's map would send the functions with each batch, and run all of a batch after an exception."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._copy: Any = None  # a future, which the scheduler can restore when it loses a worker

    def map(self, function: Callable[..., Any], copy: Copy, tasks: Sequence[Task]) -> Iterable[Any]:
        if self._copy is None:
            self._copy = self._client.submit(_same, copy, pure=False)
        event = f"rsqp-failed-{uuid.uuid4().hex}"
        return function(_on_dask, [(self._copy, task, event) for task in tasks])


def _on_dask(item: tuple[Copy, Task, str]) -> Reply:
    from distributed import Event

    copy, task, event = item
    if Event(event).is_set():
        return Reply()
    reply = copy(task)
    if reply.error is not None:
        Event(event).set()
    return reply


def _same(copy: Copy) -> Copy:
    return copy


def _checked(item: Any) -> Reply:
    if not isinstance(item, Reply):
        raise TypeError(f"workers must act like map and return the function's results, not {item!r:.80}")
    return item
