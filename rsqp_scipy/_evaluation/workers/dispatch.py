"""Decides where each task runs, and collects what comes back."""

from __future__ import annotations

import multiprocessing
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ..._arrays import Array
from ..adapters import Adapter, Call
from .agreement import Agreement
from .maps import Map
from .streams import GeneratorTracker
from .tasks import Keep, Task

if TYPE_CHECKING:
    from .processes import Processes


class Workers:
    """Batches go to the workers. A single point runs in the calling process, which would only wait for it."""

    def __init__(self, workers: int | Callable[..., Any], adapters: Sequence[Adapter], salvage: bool) -> None:
        """With `salvage`, the tasks under way may finish before an exception is raised."""
        self._adapters, self._salvage = adapters, salvage
        self._generators, self._warned = GeneratorTracker(adapters), False
        self._agreement, self._checked = Agreement(adapters), False
        self._pool: Map | Processes
        if not callable(workers) and multiprocessing.current_process().daemon:
            warnings.warn(
                "workers is ignored: this is a daemon process, such as one of a multiprocessing.Pool, and "
                "may start no others. Threads work here: workers=ThreadPoolExecutor().map",
                OptimizeWarning,
                stacklevel=4,
            )
            workers = map
        if callable(workers):
            self._pool = Map(workers, adapters, np.geterr(), salvage)
        else:
            from . import processes  # it loads loky and psutil

            self._pool = processes.Processes(workers, adapters, np.geterr())

    def run(self, tasks: Sequence[Task], keep: Keep) -> None:
        waiting = deque(tasks)
        for task in tasks:
            self._agreement.note_point(task.x)
        while len(waiting) == 1 or not all(self._generators.knows(task.calls) for task in waiting):
            task = waiting.popleft()
            self._run_here([task], partial(self._note, task.x, keep) if len(tasks) == 1 else keep)
        if waiting:
            self._run_there(waiting, keep)

    def check(self, spare: float, deadline: float, final: bool) -> None:
        """Once a run, compare the workers' functions with the caller's, in at most `spare` evaluations."""

        def sample(run: Callable[..., None], x: Array, which: Sequence[int]) -> Array | None:
            nonlocal spare
            values: list[Array] = []
            if (spare := spare - 1) >= 0:
                task = Task(0, x, [(i, False) for i in which], deadline)
                run([task], lambda index, call, value: values.append(value))
            return np.concatenate(values) if values else None

        def run_here(tasks: Sequence[Task], keep: Keep) -> None:
            moved.extend(tasks)
            self._run_here(tasks, keep)

        moved: list[Task] = []
        due = self._agreement.sent and (final or self._agreement.ready)
        if due and not self._checked and self._pool.may_differ(final):
            self._checked = True
            answer = self._agreement.last_point
            self._agreement.check(partial(sample, run_here), partial(sample, self._run_there))
            if final and moved and answer is not None:  # leave the model where the run left it
                sample(self._run_here, answer, range(len(self._adapters)))

    def close(self) -> None:
        self._pool.close()

    def _note(self, x: Array, keep: Keep, index: int, call: Call, result: Array) -> None:
        keep(index, call, result)
        if not call[1]:
            self._agreement.note_value(x, call[0], result)

    def _run_here(self, tasks: Sequence[Task], keep: Keep) -> None:
        for task in tasks:
            task.perform(self._adapters, keep)
            self._generators.ran(task.calls)

    def _run_there(self, tasks: Sequence[Task], keep: Keep) -> None:
        for task in tasks:
            task.streams = self._generators.streams(task.x)
        error, same_draws = None, False
        with closing(self._pool.run(tasks, keep)) as replies:
            for reply in replies:
                for result in reply.results:
                    keep(*result)
                same_draws |= reply.same_draws
                error = reply.error if error is None else error
                if error is not None and not self._salvage:
                    break
        if error is not None:
            raise error
        self._agreement.sent.update(call[0] for task in tasks for call in task.calls)
        if same_draws and not self._warned:
            self._warned = True
            warnings.warn(
                "workers: the functions draw from a seeded random generator that cannot be reseeded in the "
                "workers, so its copies repeat each other's draws and the noise is misjudged. Draw directly "
                "from a numpy.random.Generator, or create an unseeded one in each call.",
                OptimizeWarning,
                stacklevel=2,
            )
