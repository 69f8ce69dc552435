"""A pool that executes tasks through the user's map-like callable.

We cannot tell whether the map uses threads, processes or a cluster. So the function that we give it, a
`_TaskFunction`, works in all cases. In the calling process it uses the user's own functions. If the map
pickles it, it turns into `PickledFunctions`. The map may return the replies in any order, or futures of them.
"""

from __future__ import annotations

import contextlib
import queue
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..adapters import Adapter
from .copies import PickledFunctions, TaskReply
from .tasks import ResultHandler, Task


class MapPool:
    """The pool for ``workers=<callable>``. `errstate` is the user's NumPy error state."""

    def __init__(
        self,
        map_function: Callable[..., Any],
        adapters: Sequence[Adapter],
        errstate: Any,
        finish_started_tasks: bool,
    ) -> None:
        self._map_function = map_function
        self.adapters = adapters
        self.errstate = errstate
        self._finish_started_tasks = finish_started_tasks
        self._was_pickled = False
        client = _dask_client_of(map_function)
        self._dask = None if client is None else _DaskSubmitter(client)

    @cached_property
    def pickled_functions(self) -> PickledFunctions:
        """The functions are pickled only on demand, since those for threads need not be picklable."""
        self._was_pickled = True
        return PickledFunctions(self.adapters, self.errstate, allow_plain_pickle=True)

    def execute(self, tasks: Sequence[Task], on_result: ResultHandler) -> Generator[TaskReply, None, None]:
        """Yield a reply for each task. Closing the generator cancels the remaining tasks, where possible.

        Threads of this process pass their results straight to `on_result`. Others return them in the reply.
        """
        task_function = _TaskFunction(self, on_result)
        futures = []
        try:
            n_items = 0
            for item in self._apply_map(task_function, tasks):
                n_items += 1
                if hasattr(item, "add_done_callback"):
                    futures.append(item)
                else:
                    yield _checked_reply(item)
            if n_items != len(tasks):
                raise ValueError(
                    f"workers must act like map, but gave {n_items} results for {len(tasks)} items"
                )
            for future in _as_completed(futures):
                yield _checked_reply(future.result())
        finally:
            task_function.stop(wait=self._finish_started_tasks)
            _cancel_unfinished(futures)

    def functions_may_differ(self, is_final: bool) -> bool:
        """Whether the functions were pickled. They may then run anywhere, among other modules and files."""
        return self._was_pickled

    def close(self) -> None:
        """Release a Dask cluster's copy of the functions. The pool behind the map is the user's to close."""
        self._dask = None

    def _apply_map(self, task_function: _TaskFunction, tasks: Sequence[Task]) -> Iterable[Any]:
        if self._dask is not None:
            return self._dask.submit(self._map_function, self.pickled_functions, tasks)
        return self._map_function(task_function, list(tasks))


class _TaskFunction:
    """The function that the map applies to the tasks of one batch."""

    def __init__(self, pool: MapPool, on_result: ResultHandler) -> None:
        self._pool = pool
        self._on_result = on_result
        self._is_stopped = False
        self._n_running = 0  # the number of threads that are inside `__call__`
        self._condition = threading.Condition()  # protects that number, and signals when it falls

    def __call__(self, task: Task) -> TaskReply:
        """Execute a task in this process. After an exception, the remaining tasks are skipped."""
        with self._condition:
            self._n_running += 1
        try:
            if not self._is_stopped:
                with np.errstate(**self._pool.errstate):
                    task.execute(self._pool.adapters, self._on_result)
        except BaseException as error:
            self._is_stopped = True
            return TaskReply(error=error)
        finally:
            with self._condition:
                self._n_running -= 1
                self._condition.notify_all()
        return TaskReply()

    def stop(self, wait: bool) -> None:
        """Start no more tasks. With `wait`, wait for those in progress, which cannot be killed anyway."""
        with self._condition:
            self._is_stopped = True
            if wait:
                self._condition.wait_for(lambda: self._n_running == 0)

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle as the pool's `PickledFunctions`, which is called with a task in the same way."""
        return _identity, (self._pool.pickled_functions,)


class _DaskSubmitter:
    """Adapts the map of a Dask client.

    Used directly, that map would send the functions again with each batch, and would execute the whole batch
    after an exception. So we keep the functions on the cluster, and signal a failure by a Dask event.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        # The functions as the future of a task, which the scheduler can repeat if it loses a worker.
        self._functions_future: Any = None

    def submit(
        self, map_function: Callable[..., Any], functions: PickledFunctions, tasks: Sequence[Task]
    ) -> Iterable[Any]:
        """Return a future of the reply to each task."""
        if self._functions_future is None:
            self._functions_future = self._client.submit(_identity, functions, pure=False)
        failure_event = f"rsqp-failed-{uuid.uuid4().hex}"
        items = [(self._functions_future, task, failure_event) for task in tasks]
        return map_function(_execute_on_dask_worker, items)


def _dask_client_of(map_function: Callable[..., Any]) -> Any:
    """The Dask client of which this is a method, or None. Dask is not imported for the test."""
    owner = getattr(map_function, "__self__", None)
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(owner, distributed.Client):
        return owner
    return None


def _execute_on_dask_worker(item: tuple[PickledFunctions, Task, str]) -> TaskReply:
    """Execute a task, unless another one of its batch has failed. Dask has resolved the future in `item`."""
    from distributed import Event

    functions, task, failure_event = item
    if Event(failure_event).is_set():
        return TaskReply()
    reply = functions(task)
    if reply.error is not None:
        Event(failure_event).set()
    return reply


def _identity(functions: PickledFunctions) -> PickledFunctions:
    return functions


def _as_completed(futures: Sequence[Any]) -> Iterator[Any]:
    """Yield the futures as they finish. They may be of any class that has `add_done_callback`."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        yield finished.get()


def _cancel_unfinished(futures: Sequence[Any]) -> None:
    # An error here, as from a lost cluster, must not replace the exception that led to the cancellation.
    with contextlib.suppress(Exception):
        for future in futures:
            if not future.done():
                future.cancel()


def _checked_reply(item: Any) -> TaskReply:
    if not isinstance(item, TaskReply):
        raise TypeError(f"workers must act like map and return the function's results, not {item!r:.80}")
    return item
