"""A pool of worker processes, for ``workers=<int>``.

Each worker has its own pipe, in place of the common queues of an executor. So a result comes back as soon as
its function returns, the death of one worker loses no result of another, and an idle worker ends when its
pipe is closed.

The calling process sends a worker one `_FirstMessage`, then one `Task` at a time, and finally None. For each
task, the worker sends a `CallResult` for each call, and then a `TaskReply`.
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
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Pipe, wait
from typing import Any, NamedTuple

import numpy as np

from ..adapters import Adapter
from . import reaper
from .copies import PickledFunctions, TaskReply
from .generator_search import is_library_module
from .launch import CallerSettings, cpu_count, start_process
from .tasks import CallResult, ResultHandler, Task

# How long to wait for a process to exit. An idle worker that takes longer is killed.
PROCESS_EXIT_SECONDS = 2.0

# While no message arrives, we test at this interval whether the busy workers are still alive.
WORKER_LIVENESS_SECONDS = 2.0

# Windows waits on at most 63 handles at a time, of which Python needs some itself.
MAX_PIPES_PER_WAIT = 60

# With more pipes than that, we wait on each group of them in turn for this long.
SECONDS_PER_PIPE_GROUP = 0.005


class _FirstMessage(NamedTuple):
    """A worker's first task, with the state that it needs for all tasks.

    The global generators are included because a function may take common random numbers from them.
    """

    task: Task
    functions: PickledFunctions
    numpy_bit_generator: np.random.BitGenerator  # behind the functions of `numpy.random`
    python_random_state: tuple[Any, ...]  # of the module `random`


class ProcessPool:
    """The worker processes of one solve, and a reaper process that kills them if the calling process dies."""

    def __init__(self, n_workers: int, adapters: Sequence[Adapter], errstate: Any) -> None:
        """Start the processes, so that they do their imports while the calling process evaluates x0.

        `n_workers` is -1 for one process on each CPU. `errstate` is the user's NumPy error state.
        """
        self._adapters = adapters
        self._errstate = errstate
        # If the functions cannot be pickled, this raises the error before any evaluation.
        self._functions = PickledFunctions(adapters, errstate)
        self._workers: list[_Worker] = []
        self._reaper: Any = None
        self._imported_user_module = False  # whether any worker has
        try:
            for _ in range(cpu_count() if n_workers == -1 else n_workers):
                self._workers.append(_Worker(self._functions.modules))
            worker_pids = [worker.process.pid for worker in self._workers]
            self._reaper = start_process(reaper.reap, os.getpid(), worker_pids)
        except BaseException:
            self.close()
            raise

    def execute(self, tasks: Sequence[Task], on_result: ResultHandler) -> Generator[TaskReply, None, None]:
        """Pass each result to `on_result`, and yield a reply for each task that was started.

        No task is started after one has failed.
        """
        if not any(worker.has_functions for worker in self._workers):
            self._pickle_current_functions()
        pending = deque(tasks)
        while True:
            busy_workers = self._assign_tasks(pending)
            if not busy_workers:
                return
            for message in _next_messages(busy_workers):
                if isinstance(message, CallResult):
                    on_result(message)
                    continue
                if message.imported_user_module:
                    self._imported_user_module = True
                if message.error is not None:
                    pending.clear()
                yield message

    def functions_may_differ(self, is_final: bool) -> bool:
        """Whether the workers may compute other values than the calling process.

        These workers have the caller's files and environment. Unless they have imported a module of the
        user's, the pickle therefore determines the functions. It remains possible that the caller's functions
        have changed since they were sent. That test takes another pickle, so it waits for the end of the
        solve (`is_final`).
        """
        if self._imported_user_module:
            return True
        if not is_final:
            return False
        try:
            return PickledFunctions(self._adapters, self._errstate).pickled != self._functions.pickled
        except TypeError:
            return True

    def close(self) -> None:
        """Let the idle workers exit, and then kill all that remain, with every process that they launched."""
        started = [worker.process for worker in self._workers]
        if self._reaper is not None:
            started.append(self._reaper)
        # The descendants are listed now, because they cannot be found from a parent that has exited.
        to_kill = [process for worker in self._workers for process in worker.processes_at_start]
        to_kill += reaper.with_descendants([process.pid for process in started if process.is_alive()])
        try:
            self._let_idle_workers_exit()
        finally:
            reaper.kill(to_kill)
        for process in started:
            process.join(PROCESS_EXIT_SECONDS)

    def _pickle_current_functions(self) -> None:
        """Pickle the functions again, to include any state that their first calls have set up.

        If that state cannot be pickled, as with an open file, the pickle from before those calls is used.
        """
        with contextlib.suppress(TypeError):
            self._functions = PickledFunctions(self._adapters, self._errstate)
        self._functions.n_outputs = [adapter.n_outputs for adapter in self._adapters]

    def _assign_tasks(self, pending: deque[Task]) -> list[_Worker]:
        """Give pending tasks to the workers that have none. Return all workers that now have one."""
        for worker in self._workers:
            if pending and worker.task is None:
                worker.send(self._functions, pending.popleft())
        return [worker for worker in self._workers if worker.task is not None]

    def _let_idle_workers_exit(self) -> None:
        """Close all pipes, and wait for the idle workers. A normal exit flushes what the user printed."""
        for worker in self._workers:
            with worker.pipe, contextlib.suppress(OSError):
                if worker.is_idle:
                    worker.pipe.send(None)
        for worker in self._workers:
            if worker.is_idle:
                worker.process.join(PROCESS_EXIT_SECONDS)


class _Worker:
    """The calling process's handle on one worker."""

    def __init__(self, modules: Sequence[str]) -> None:
        self.pipe, worker_end = Pipe()
        with worker_end:
            self.process = start_process(_worker_main, worker_end, modules, CallerSettings.of_this_process())
        # After a crash the worker can no longer be looked up, but its process group must still be killed.
        self.processes_at_start = reaper.with_descendants([self.process.pid])
        self.task: Task | None = None  # the task in progress
        self.has_functions = False  # whether the `_FirstMessage` has been sent

    @property
    def is_idle(self) -> bool:
        """Whether the worker has finished a task and waits for another."""
        return self.has_functions and self.task is None

    def send(self, functions: PickledFunctions, task: Task) -> None:
        message: Task | _FirstMessage = task
        if not self.has_functions:
            message = _FirstMessage(
                task=task,
                functions=functions,
                numpy_bit_generator=np.random.mtrand.get_bit_generator(),
                python_random_state=random.getstate(),
            )
        self.task = task
        self.has_functions = True
        with contextlib.suppress(OSError):  # If the worker has died, `receive` will report it.
            self.pipe.send(message)

    def receive(self) -> CallResult | TaskReply:
        """The next message of a worker whose pipe is ready or that has died. A death gives a failed reply."""
        assert self.task is not None
        message = None
        with contextlib.suppress(EOFError, OSError):
            if self.pipe.poll():
                message = self.pipe.recv()
        if message is None:
            self.process.join(PROCESS_EXIT_SECONDS)
            error = RuntimeError(
                f"workers: a worker process died (exit code {self.process.exitcode}) while it evaluated "
                f"x = {self.task.x}. Likely causes: a crash in compiled code, or too little memory. "
                "Repeat the solve without workers to debug it."
            )
            message = TaskReply(error=error)
        if isinstance(message, TaskReply):
            self.task = None
        return message


def _next_messages(busy_workers: Sequence[_Worker]) -> Iterator[CallResult | TaskReply]:
    """Wait for a limited time, and then yield one message from each worker that has sent one or has died."""
    ready_pipes = wait_for_any([worker.pipe for worker in busy_workers], WORKER_LIVENESS_SECONDS)
    for worker in busy_workers:
        if worker.pipe in ready_pipes or not worker.process.is_alive():
            yield worker.receive()


def wait_for_any(pipes: Sequence[Any], seconds: float) -> list[Any]:
    """As `multiprocessing.connection.wait`, but for any number of pipes.

    Returns those that have something to read, or an empty list if none has after this many seconds.
    """
    if len(pipes) <= MAX_PIPES_PER_WAIT:
        return wait(pipes, seconds)
    groups = [pipes[start : start + MAX_PIPES_PER_WAIT] for start in range(0, len(pipes), MAX_PIPES_PER_WAIT)]
    deadline = time.monotonic() + seconds
    while True:
        ready = [pipe for group in groups for pipe in wait(group, SECONDS_PER_PIPE_GROUP)]
        if ready or time.monotonic() >= deadline:
            return ready


def _worker_main(pipe: Any, modules: Sequence[str], settings: CallerSettings) -> None:
    """The program of a worker: import `modules`, and then execute the tasks that come through the pipe."""
    reaper.start_process_group()
    settings.apply()
    modules_at_start = set(sys.modules)
    try:
        for name in modules:
            with contextlib.suppress(Exception):  # If the module is needed, the first task reports the error.
                importlib.import_module(name)
        # The caller waits for our exit, which is faster if the garbage collector skips all these modules.
        gc.freeze()
        first_message = pipe.recv()
        np.random.mtrand.set_bit_generator(first_message.numpy_bit_generator)
        random.setstate(first_message.python_random_state)
        task = first_message.task
        while task is not None:
            reply = first_message.functions(task, pipe.send, main_module=sys.modules["__main__"])
            new_modules = sys.modules.keys() - modules_at_start
            reply.imported_user_module = not all(map(is_library_module, new_modules))
            pipe.send(reply)
            task = pipe.recv()
    except (EOFError, OSError, KeyboardInterrupt):  # The caller has died, or has abandoned this task.
        descendants = reaper.with_descendants([os.getpid()])[1:]
        reaper.kill(descendants)
