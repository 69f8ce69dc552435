"""Decides where each task runs, and collects what comes back."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ..adapters import Adapter
from .maps import Map
from .streams import Watch
from .tasks import Keep, Task

if TYPE_CHECKING:
    from .processes import Processes


class Workers:
    """Batches go to the workers. A single point runs in the calling process, which would only wait for it."""

    def __init__(self, workers: int | Callable[..., Any], adapters: Sequence[Adapter]) -> None:
        self._adapters, self._warned = adapters, False
        self._watch = Watch(adapters)
        self._pool: Map | Processes
        if callable(workers):
            self._pool = Map(workers, adapters, np.geterr())
        else:
            from loky import cpu_count

            from . import processes

            self._pool = processes.Processes(cpu_count() if workers == -1 else workers, adapters, np.geterr())

    def run(self, tasks: Sequence[Task], keep: Keep, salvage: bool) -> None:
        """With `salvage`, the tasks under way may finish before another one's exception is raised."""
        waiting = deque(tasks)
        while len(waiting) == 1 or not all(map(self._watch.knows, waiting)):
            task = waiting.popleft()
            task.perform(self._adapters, keep)
            self._watch.ran(task)
        if not waiting:
            return
        for task in waiting:
            task.streams = self._watch.streams(task)
        error, same_draws = None, False
        with closing(self._pool.run(waiting, keep)) as replies:
            for reply in replies:
                for result in reply.results:
                    keep(*result)
                same_draws |= reply.same_draws
                error = reply.error if error is None else error
                if error is not None and not salvage:
                    break
        if error is not None:
            raise error
        if same_draws and not self._warned:
            self._warned = True
            warnings.warn(
                "workers: the functions draw from a seeded random generator that cannot be reseeded in the "
                "workers, so its copies repeat each other's draws and the noise is misjudged. Draw directly "
                "from a numpy.random.Generator, or create an unseeded one in each call.",
                OptimizeWarning,
                stacklevel=2,
            )

    def close(self) -> None:
        self._pool.close()
