"""Worker processes for ``workers=<int>``.

loky starts them, which needs no ``__main__`` guard in the user's script. Each has a pipe of its own rather
than an executor's shared queues. So a result comes back as soon as its function returns, one death loses no
other result, and a worker ends when the pipe does, even if the calling process was killed.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import wait
from typing import Any

from loky.backend import get_context
from loky.backend.utils import kill_process_tree

from ..adapters import Adapter
from .copies import Copy, Reply
from .tasks import Keep, Task

PATIENCE = 2.0  # seconds for an idle worker to leave, and between looks at whether the busy ones live


class Processes:
    """They start at once, and do their imports while the calling process evaluates x0."""

    def __init__(self, count: int, adapters: Sequence[Adapter], errstate: Any) -> None:
        self._adapters, self._errstate = adapters, errstate
        self._copy = Copy(adapters, errstate)  # refuses what cannot be sent, before any evaluation
        self._workers: list[_Worker] = []
        try:
            for _ in range(count):
                self._workers.append(_Worker(self._copy.modules))
        except BaseException:
            self.close()
            raise

    def run(self, tasks: Sequence[Task], keep: Keep) -> Generator[Reply, None, None]:
        """A reply for each task that was started. None starts after a failure."""
        if not any(worker.used for worker in self._workers):
            # What the first calls set up goes along, unless it is something like an open file.
            with contextlib.suppress(TypeError):
                self._copy = Copy(self._adapters, self._errstate)
            self._copy.rows = [adapter.rows for adapter in self._adapters]
        waiting = deque(tasks)
        while True:
            for worker in self._workers:
                if waiting and worker.task is None:
                    worker.send(self._copy, waiting.popleft())
            busy = [worker for worker in self._workers if worker.task is not None]
            if not busy:
                return
            ready = wait([worker.pipe for worker in busy], PATIENCE)
            for worker in busy:
                if worker.pipe in ready or not worker.process.is_alive():
                    message = worker.receive()
                    if isinstance(message, Reply):
                        if message.error is not None:
                            waiting.clear()
                        yield message
                    else:
                        keep(*message)

    def close(self) -> None:
        for worker in self._workers:
            worker.pipe.close()  # an idle worker leaves by itself, and flushes what the user printed
            if not worker.used:
                worker.process.terminate()
        for worker in self._workers:
            if worker.task is None:
                worker.process.join(PATIENCE)
            if worker.process.is_alive():
                kill_process_tree(worker.process)  # with any simulation that it launched


class _Worker:
    def __init__(self, modules: Sequence[str]) -> None:
        context = get_context("loky")
        self.pipe, theirs = context.Pipe()
        with theirs:
            self.process = context.Process(target=_serve, args=(theirs, modules))
            self.process.start()
        self.task: Task | None = None
        self.used = False

    def send(self, copy: Copy, task: Task) -> None:
        message = None if self.used else copy, task
        self.task, self.used = task, True
        with contextlib.suppress(OSError):  # `receive` reports a death
            self.pipe.send(message)

    def receive(self) -> Any:
        """A result or a reply."""
        assert self.task is not None
        message = None
        with contextlib.suppress(EOFError, OSError):
            if self.pipe.poll():
                message = self.pipe.recv()
        if message is None:
            self.process.join(PATIENCE)
            message = Reply(
                error=RuntimeError(
                    f"workers: a worker process died (exit code {self.process.exitcode}) while it evaluated "
                    f"x = {self.task.x}. Likely causes: a crash in compiled code, or too little memory. "
                    "Run without workers to debug it."
                )
            )
        if isinstance(message, Reply):
            self.task = None
        return message


def _serve(pipe: Any, modules: Sequence[str]) -> None:
    with contextlib.suppress(EOFError, OSError, KeyboardInterrupt):  # the run is over
        for name in modules:
            with contextlib.suppress(Exception):  # if it matters, the first task will say so
                importlib.import_module(name)
        gc.freeze()  # the exit, which the caller waits for, then need not sweep all these modules
        copy, task = pipe.recv()
        while True:
            pipe.send(copy(task, lambda *result: pipe.send(result)))
            task = pipe.recv()[1]
