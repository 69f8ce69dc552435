"""Worker processes for ``workers=<int>``.

Each has a pipe of its own rather than an executor's shared queues. So a result comes back as soon as its
function returns, one death loses no other result, and an idle worker ends when the pipe does.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import random
import sys
import time
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Pipe, wait
from typing import Any

import numpy as np

from ..adapters import Adapter
from . import reaper
from .copies import Copy, Reply
from .launch import CallerSettings, cpu_count, start_process
from .streams import in_library
from .tasks import Keep, Task

PATIENCE = 2.0  # seconds for an idle worker to leave, and between looks at whether the busy ones live
PIPES_PER_WAIT = 60  # Windows waits on at most 63 handles at a time, of which Python needs some itself
SECONDS_PER_WAIT = 0.005  # for each such group of pipes, if there are several


class Processes:
    """They start at once, and do their imports while the calling process evaluates x0."""

    def __init__(self, count: int, adapters: Sequence[Adapter], errstate: Any) -> None:
        self._adapters, self._errstate = adapters, errstate
        self._copy = Copy(adapters, errstate)  # refuses what cannot be sent, before any evaluation
        self._workers: list[_Worker] = []
        self._reaper: Any = None
        self._imported = False
        try:
            for _ in range(cpu_count() if count == -1 else count):
                self._workers.append(_Worker(self._copy.modules))
            self._reaper = start_process(
                reaper.reap, os.getpid(), [worker.process.pid for worker in self._workers]
            )
        except BaseException:
            self.close()
            raise

    def run(self, tasks: Sequence[Task], keep: Keep) -> Generator[Reply, None, None]:
        """A reply for each task that was started. None starts after a failure."""
        if not any(worker.used for worker in self._workers):
            # What the first calls set up goes along, unless it is something like an open file.
            with contextlib.suppress(TypeError):
                self._copy = Copy(self._adapters, self._errstate)
            self._copy.rows = [adapter.n_outputs for adapter in self._adapters]
        waiting = deque(tasks)
        while True:
            for worker in self._workers:
                if waiting and worker.task is None:
                    worker.send(self._copy, waiting.popleft())
            busy = [worker for worker in self._workers if worker.task is not None]
            if not busy:
                return
            ready = wait_for_any([worker.pipe for worker in busy], PATIENCE)
            for worker in busy:
                if worker.pipe in ready or not worker.process.is_alive():
                    message = worker.receive()
                    if isinstance(message, Reply):
                        self._imported |= message.imported
                        if message.error is not None:
                            waiting.clear()
                        yield message
                    else:
                        keep(*message)

    def may_differ(self, final: bool) -> bool:
        """Ours share the caller's files and environment, so a pickle that needs no module of the user's is
        all there is to the functions. Whether they have changed since is asked once, as it takes a pickle.
        """
        if self._imported or not final:
            return self._imported
        try:
            return Copy(self._adapters, self._errstate).pickled != self._copy.pickled
        except TypeError:
            return True

    def close(self) -> None:
        started = [worker.process for worker in self._workers] + [self._reaper] * (self._reaper is not None)
        doomed = [process for worker in self._workers for process in worker.found]
        doomed += reaper.find([process.pid for process in started if process.is_alive()])
        try:
            for worker in self._workers:
                with worker.pipe, contextlib.suppress(OSError):
                    if worker.used and worker.task is None:
                        worker.pipe.send(None)  # it leaves by itself, and flushes what the user printed
            for worker in self._workers:
                if worker.used and worker.task is None:
                    worker.process.join(PATIENCE)
        finally:
            reaper.kill(doomed)
        for process in started:
            process.join(PATIENCE)


class _Worker:
    def __init__(self, modules: Sequence[str]) -> None:
        self.pipe, theirs = Pipe()
        with theirs:
            self.process = start_process(_serve, theirs, modules, CallerSettings.of_this_process())
        self.found = reaper.find([self.process.pid])  # now, as a crash may leave only its group
        self.task: Task | None = None
        self.used = False

    def send(self, copy: Copy, task: Task) -> None:
        message = task if self.used else (task, copy, np.random.mtrand.get_bit_generator(), random.getstate())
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


def wait_for_any(pipes: Sequence[Any], seconds: float) -> list[Any]:
    """Pipes that have something to read, or none after so many seconds. There may be any number of them."""
    if len(pipes) <= PIPES_PER_WAIT:
        return wait(pipes, seconds)
    groups = [pipes[start : start + PIPES_PER_WAIT] for start in range(0, len(pipes), PIPES_PER_WAIT)]
    deadline = time.monotonic() + seconds
    while True:
        ready = [pipe for group in groups for pipe in wait(group, SECONDS_PER_WAIT)]
        if ready or time.monotonic() >= deadline:
            return ready


def _serve(pipe: Any, modules: Sequence[str], settings: CallerSettings) -> None:
    reaper.lead_group()
    settings.apply()
    ours = set(sys.modules)
    try:
        for name in modules:
            with contextlib.suppress(Exception):  # if it matters, the first task will say so
                importlib.import_module(name)
        gc.freeze()  # the exit, which the caller waits for, then need not sweep all these modules
        task, copy, bits, state = pipe.recv()
        np.random.mtrand.set_bit_generator(bits)  # common random numbers may come from these two
        random.setstate(state)
        while task is not None:
            reply = copy(task, lambda *result: pipe.send(result), main=sys.modules["__main__"])
            reply.imported = not all(map(in_library, sys.modules.keys() - ours))
            pipe.send(reply)
            task = pipe.recv()
    except (EOFError, OSError, KeyboardInterrupt):  # the caller is gone, or has given up on this task
        reaper.kill(reaper.find([os.getpid()])[1:])
