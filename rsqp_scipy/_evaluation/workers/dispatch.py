"""Decides whether a task is executed in the calling process or by a worker, and collects the results.

A task is the set of calls to make at one point. The tasks of a batch go to the workers, with two exceptions.
A single task stays in the calling process, which would otherwise only wait for it. So do the first calls of
each function, from which `GeneratorTracker` learns which random generators the function draws from.
"""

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
from .agreement import AgreementTest
from .maps import MapPool
from .streams import GeneratorTracker
from .tasks import CallResult, ResultHandler, Task

if TYPE_CHECKING:
    from .processes import ProcessPool

TaskExecutor = Callable[[Sequence[Task], ResultHandler], None]


class Workers:
    """Executes the tasks of one solve."""

    def __init__(
        self, workers: int | Callable[..., Any], adapters: Sequence[Adapter], finish_started_tasks: bool
    ) -> None:
        """`workers` is the user's option: a number of processes, or a map-like callable.

        With `finish_started_tasks`, an exception in one task is raised only after the tasks in progress have
        finished, so that the journal gets their results.
        """
        self._adapters = adapters
        self._finish_started_tasks = finish_started_tasks
        self._generator_tracker = GeneratorTracker(adapters)
        self._has_warned_of_repeated_draws = False
        self._agreement_test = AgreementTest(adapters)
        self._has_checked_agreement = False
        self._pool: MapPool | ProcessPool
        if not callable(workers) and multiprocessing.current_process().daemon:
            warnings.warn(
                "workers is ignored: this is a daemon process, such as one of a multiprocessing.Pool, and "
                "may not start other processes. Threads work here: workers=ThreadPoolExecutor().map",
                OptimizeWarning,
                stacklevel=4,
            )
            workers = map
        if callable(workers):
            self._pool = MapPool(workers, adapters, np.geterr(), finish_started_tasks)
        else:
            from . import processes  # This loads loky and psutil, which a map does not need.

            self._pool = processes.ProcessPool(workers, adapters, np.geterr())

    def execute(self, tasks: Sequence[Task], on_result: ResultHandler) -> None:
        """Execute the tasks of one batch, and pass each result to `on_result`, in any order."""
        for task in tasks:
            self._agreement_test.record_point(task.x)
        if len(tasks) == 1:
            self._execute_in_caller(tasks, partial(self._handle_single_point_result, tasks[0].x, on_result))
            return
        pending = deque(tasks)
        while len(pending) == 1 or not self._generators_are_known(pending):
            self._execute_in_caller([pending.popleft()], on_result)
        if pending:
            self._execute_in_workers(pending, on_result)

    def check_agreement(self, max_evaluations: float, deadline: float, is_final: bool) -> None:
        """Raise a RuntimeError if the functions differ between the workers and the calling process.

        The comparison is made at most once in a solve, and only if the pool may have other functions. It
        waits for a point far from the start, unless the solve has ended (`is_final`). It makes at most
        `max_evaluations` evaluations, and starts none after `deadline`.
        """
        test = self._agreement_test
        if self._has_checked_agreement or not test.sent_adapters:
            return
        is_due = is_final or test.has_distant_values
        if not is_due or not self._pool.functions_may_differ(is_final):
            return
        self._has_checked_agreement = True
        sampler = _ComparisonSampler(
            self._execute_in_caller, self._execute_in_workers, max_evaluations, deadline
        )
        test.check(sampler.in_caller, sampler.in_worker)
        if is_final and sampler.has_used_caller and test.last_single_point is not None:
            # Put the user's model back at the point where the solve left it.
            sampler.in_caller(test.last_single_point, range(len(self._adapters)))

    def close(self) -> None:
        self._pool.close()

    def _generators_are_known(self, tasks: Sequence[Task]) -> bool:
        return all(self._generator_tracker.has_observed(task.calls) for task in tasks)

    def _handle_single_point_result(self, x: Array, on_result: ResultHandler, result: CallResult) -> None:
        """Pass a result on, and keep a value for the agreement test, which then need not compute it again."""
        on_result(result)
        if not result.call.is_derivative:
            self._agreement_test.record_value(x, result.call.adapter, result.value)

    def _execute_in_caller(self, tasks: Sequence[Task], on_result: ResultHandler) -> None:
        for task in tasks:
            task.execute(self._adapters, on_result)
            self._generator_tracker.record_task(task.calls)

    def _execute_in_workers(self, tasks: Sequence[Task], on_result: ResultHandler) -> None:
        """Execute tasks in the pool. If any of them fail, raise the first exception that was reported."""
        for task in tasks:
            task.streams = self._generator_tracker.streams_for_task(task.x)
        first_error = None
        reseeding_failed = False
        with closing(self._pool.execute(tasks, on_result)) as replies:
            for reply in replies:
                for result in reply.results:
                    on_result(result)
                if reply.reseeding_failed:
                    reseeding_failed = True
                if first_error is None:
                    first_error = reply.error
                if first_error is not None and not self._finish_started_tasks:
                    break
        if first_error is not None:
            raise first_error
        self._agreement_test.sent_adapters.update(call.adapter for task in tasks for call in task.calls)
        if reseeding_failed:
            self._warn_of_repeated_draws()

    def _warn_of_repeated_draws(self) -> None:
        if self._has_warned_of_repeated_draws:
            return
        self._has_warned_of_repeated_draws = True
        warnings.warn(
            "workers: the functions draw from a seeded random generator that cannot be reseeded in the "
            "workers, so its copies repeat each other's draws and the noise level is estimated wrongly. Draw "
            "directly from a numpy.random.Generator, or create an unseeded one in each call.",
            OptimizeWarning,
            stacklevel=3,
        )


class _ComparisonSampler:
    """Makes the evaluations of the agreement test, within one budget for the caller and the workers."""

    def __init__(
        self,
        execute_in_caller: TaskExecutor,
        execute_in_workers: TaskExecutor,
        max_evaluations: float,
        deadline: float,
    ) -> None:
        self._execute_in_caller = execute_in_caller
        self._execute_in_workers = execute_in_workers
        self._remaining_evaluations = max_evaluations
        self._deadline = deadline
        self.has_used_caller = False  # whether the calling process was given a task

    def in_caller(self, x: Array, adapters: Sequence[int]) -> Array | None:
        if self._remaining_evaluations >= 1:
            self.has_used_caller = True
        return self._sample(self._execute_in_caller, x, adapters)

    def in_worker(self, x: Array, adapters: Sequence[int]) -> Array | None:
        return self._sample(self._execute_in_workers, x, adapters)

    def _sample(self, execute: TaskExecutor, x: Array, adapters: Sequence[int]) -> Array | None:
        """The stacked values of these adapters at x, or None if the evaluations or the time are spent."""
        if self._remaining_evaluations < 1:
            return None
        self._remaining_evaluations -= 1
        calls = [Call(adapter=i, is_derivative=False) for i in adapters]
        results: list[CallResult] = []
        execute([Task(point_index=0, x=x, calls=calls, deadline=self._deadline)], results.append)
        if not results:
            return None
        return np.concatenate([result.value for result in results])
