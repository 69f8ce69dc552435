"""The one gateway for evaluations: it counts them, keeps to the budgets, and uses the journal and workers."""

from __future__ import annotations

import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._arrays import Array, all_true
from .adapters import Adapter, Call
from .workers.tasks import Task

if TYPE_CHECKING:
    from .journal import Journal
    from .workers.dispatch import Workers

Points = Sequence[Array] | Array
Result = TypeVar("Result")


class OutOfEvaluations(Exception):
    """The next batch does not fit into `maxfev`."""


class OutOfTime(Exception):
    """`maxtime` has passed."""


class UserCode:
    """The context in which the user's functions and callback run: under the user's own NumPy error state."""

    def __init__(self) -> None:
        self._errstate = np.geterr()

    def call(self, function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
        with np.errstate(**self._errstate):
            return function(*args, **kwargs)


def came_from_user_code(error: BaseException) -> bool:
    """Whether an exception came out of the user's code. Such a one must reach the user unchanged."""
    return any(frame.f_code is UserCode.call.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


@dataclass(frozen=True)
class Budget:
    maxfev: int | None = None
    maxtime: float | None = None


class Evaluator:
    """Evaluates batches of points. Adapter 0 is the objective."""

    def __init__(
        self,
        adapters: Sequence[Adapter],
        budget: Budget,
        journal: Journal | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.adapters = adapters
        self.budget = budget
        self.calls = [0] * len(adapters)
        self.derivative_calls = [0] * len(adapters)
        self._journal, self._workers = journal, workers
        self._started, self._closing = time.monotonic(), False
        self._replayed = False  # whether the journal held all of the last batch
        self._user_code = UserCode()
        # A joint objective's last single point, and its gradient there.
        self._gradient: tuple[bytes, Array] = b"", np.empty(0)
        # For each adapter, the corners of a box around its last single point and the batches since.
        self._latest: list[tuple[Array, Array] | None] = [None] * len(adapters)

    def last_call_is_near(self, i: int, x: Array, radius: Array | float) -> bool:
        """Whether adapter i last ran near x in this process, whichever points of a batch went to workers."""
        box = self._latest[i]
        return box is not None and all_true(np.maximum(x - box[0], box[1] - x) <= radius)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining_evaluations(self) -> int | None:
        """The points that `maxfev` still allows."""
        return self.budget.maxfev and self.budget.maxfev - max(self.calls)

    def check_time(self) -> None:
        """For long work between evaluations. A replay takes no time from the budget."""
        maxtime, replaying = self.budget.maxtime, self._journal is not None and self._replayed
        if maxtime is not None and not replaying and self.seconds >= maxtime:
            raise OutOfTime

    @contextmanager
    def closing(self) -> Iterator[None]:
        """For calls that only return to the answer. They lie on no path, and a budget may forbid them."""
        self._closing = True
        with suppress(OutOfEvaluations, OutOfTime):
            yield
        self._closing = False

    def inherit(self, most: int) -> list[tuple[Array, list[Array]]]:
        """The points that runs along other paths left in the journal, with their values. Each comes once."""
        return [] if self._journal is None else self._journal.inherit(most)

    def evaluate(
        self, points: Points, values: Sequence[int], derivatives: Sequence[int] = ()
    ) -> list[list[Array]]:
        """For each point, the values of some adapters and then the supplied derivatives of some.

        All functions are called at one point before the next, as users often cache one simulation a point.
        """
        if self.adapters[0].joint and (0 in values or 0 in derivatives):
            return self._jointly(points, values, derivatives)
        return self._batch(points, values, derivatives)

    def check_workers(self) -> None:
        """At the end of a run, raise an error if the workers compute other functions than the caller.

        The calls that this takes are neither counted nor journaled, so that the result does not depend on the
        workers. They use only what the run left of the budgets.
        """
        if self._workers is not None:
            spare = np.inf if self.remaining_evaluations is None else self.remaining_evaluations
            self._workers.check(spare, self._deadline(self.budget.maxtime), final=True)

    def _deadline(self, maxtime: float | None) -> float:
        return np.inf if maxtime is None else time.time() + (maxtime - self.seconds)

    def _jointly(
        self, points: Points, values: Sequence[int], derivatives: Sequence[int]
    ) -> list[list[Array]]:
        """With jac=True a gradient comes with each value, and at any other point costs an objective call."""
        others = [i for i in derivatives if i]
        single = points[0].tobytes() if len(points) == 1 else None
        if 0 not in values and single == self._gradient[0]:
            outcomes = self._batch(points, values, others) if values or others else [[]]
            gradients = [self._gradient[1].copy()]
        else:
            if 0 in values:
                outcomes, k = self._batch(points, values, others), values.index(0)
                gradients = [outcome[k][None, 1:] for outcome in outcomes]
                for outcome in outcomes:
                    outcome[k] = outcome[k][:1]
            else:
                outcomes = self._batch(points, (0, *values), others)
                gradients = [outcome.pop(0)[None, 1:] for outcome in outcomes]
            if single is not None:
                self._gradient = single, gradients[0]
        if 0 in derivatives:
            self.derivative_calls[0] += len(points)
            for outcome, gradient in zip(outcomes, gradients):
                outcome.insert(len(values) + derivatives.index(0), gradient)
        return outcomes

    def _batch(self, points: Points, values: Sequence[int], derivatives: Sequence[int]) -> list[list[Array]]:
        maxfev, maxtime = self.budget.maxfev, self.budget.maxtime
        if maxfev is not None:
            spent = [self.calls[i] for i in values] + [self.derivative_calls[i] for i in derivatives]
            if max(spent, default=0) + len(points) > maxfev:
                raise OutOfEvaluations
        self._note(points, values)
        if not self.calls[0]:
            maxtime = None  # a result needs the values at x0
        if self._journal is not None or self._workers is not None:
            calls = [(i, False) for i in values] + [(i, True) for i in derivatives]
            return self._user_code.call(self._as_tasks, points, calls, maxtime)
        return self._user_code.call(self._serially, points, values, derivatives, maxtime)

    def _serially(
        self, points: Points, values: Sequence[int], derivatives: Sequence[int], maxtime: float | None
    ) -> list[list[Array]]:
        outcomes = []
        for x in points:
            if maxtime is not None and self.seconds >= maxtime:
                raise OutOfTime
            outcome = []
            for i in values:
                self.calls[i] += 1
                outcome.append(self.adapters[i].value(x))
            for i in derivatives:
                self.derivative_calls[i] += 1
                outcome.append(self.adapters[i].derivative(x))
            outcomes.append(outcome)
        return outcomes

    def _note(self, points: Points, values: Sequence[int]) -> None:
        if len(points) == 1:
            for i in values:
                self._latest[i] = points[0], points[0]
        elif len(points):
            low, high = np.min(points, axis=0), np.max(points, axis=0)
            for i in values:
                if (box := self._latest[i]) is not None:
                    self._latest[i] = np.minimum(box[0], low), np.maximum(box[1], high)

    def _as_tasks(self, points: Points, calls: list[Call], maxtime: float | None) -> list[list[Array]]:
        """Replay what the journal holds, which is free of `maxtime`, and make tasks of the rest."""
        journal, lock = self._journal, threading.Lock()
        results: list[dict[Call, Array]] = [{} for _ in points]
        samples: dict[tuple[int, Call], int] = {}

        def keep(k: int, call: Call, result: Array, fresh: bool = True) -> None:
            with lock:  # the threads of a user's map report their own results
                if fresh and journal is not None:
                    journal.append(points[k], call, samples[k, call], result, self._closing)
                results[k][call] = result
                (self.derivative_calls if call[1] else self.calls)[call[0]] += 1

        deadline = self._deadline(maxtime)
        tasks = []
        for k, x in enumerate(points):
            if journal is not None:
                for call in calls:
                    samples[k, call], stored = journal.request(x, call, self._closing)
                    if stored is not None:
                        keep(k, call, stored, fresh=False)
            if missing := [call for call in calls if call not in results[k]]:
                tasks.append(Task(k, x, missing, deadline))
        self._replayed = not tasks
        if tasks and journal is not None and not self._closing:
            journal.branch()
        if self._workers is not None:
            self._workers.run(tasks, keep)
            if self.budget.maxfev is None:  # else what is spare is known only at the end
                self._workers.check(np.inf, deadline, final=False)
        else:
            for task in tasks:
                task.perform(self.adapters, keep)
        if any(len(result) < len(calls) for result in results):
            raise OutOfTime
        return [[result[call] for call in calls] for result in results]
