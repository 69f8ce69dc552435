"""A user's map-like callable as the workers. It may use threads, processes or a cluster: we cannot tell."""

from __future__ import annotations

import queue
from collections.abc import Callable, Generator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..adapters import Adapter
from .copies import Copy, Reply
from .tasks import Keep, Task


class Map:
    def __init__(self, function: Callable[..., Any], adapters: Sequence[Adapter], errstate: Any) -> None:
        self._map, self.adapters, self.errstate = function, adapters, errstate

    @cached_property
    def copy(self) -> Copy:
        return Copy(self.adapters, self.errstate, by_name=True)

    def run(self, tasks: Sequence[Task], keep: Keep) -> Generator[Reply, None, None]:
        job, futures, count = _Job(self, keep), [], 0
        try:
            for item in self._map(job, list(tasks)):
                count += 1
                if hasattr(item, "add_done_callback"):  # Dask's client.map returns futures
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
            job.stopped = True
            for future in futures:
                if not future.done():
                    future.cancel()

    def close(self) -> None:
        """The pool behind the map is the user's."""


class _Job:
    """What the map applies to each task: the user's own functions here, and their copy once it is pickled."""

    def __init__(self, owner: Map, keep: Keep) -> None:
        self._owner, self._keep = owner, keep
        self.stopped = False

    def __call__(self, task: Task) -> Reply:
        try:
            if not self.stopped:
                with np.errstate(**self._owner.errstate):
                    task.perform(self._owner.adapters, self._keep)
        except BaseException as error:
            self.stopped = True
            return Reply(error=error)
        return Reply()

    def __reduce__(self) -> tuple[Any, ...]:
        return _same, (self._owner.copy,)


def _same(copy: Copy) -> Copy:
    return copy


def _checked(item: Any) -> Reply:
    if not isinstance(item, Reply):
        raise TypeError(f"workers must act like map and return the function's results, not {item!r:.80}")
    return item
