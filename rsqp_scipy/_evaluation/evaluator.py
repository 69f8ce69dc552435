"""Evaluates the user's functions at batches of points, counts the calls, and enforces maxfev and maxtime.

Functions are named by the indices of their adapters, and adapter 0 is the objective. Points include the fixed
variables, so they have the n entries that the user's functions expect.

Without a journal or workers, the functions are called in a plain loop. Otherwise each point becomes a task:
what the journal has stored is replayed, and the remaining calls are made and then appended to the journal.
Replayed calls are counted like real ones.
"""

from __future__ import annotations

import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, all_true
from .adapters import Adapter, Call
from .log import Evaluations
from .workers.tasks import CallResult, ResultHandler, Task

if TYPE_CHECKING:
    from .journal import InheritedPoint, Journal
    from .workers.dispatch import Workers

Points = Sequence[Array] | Array
Result = TypeVar("Result")


class OutOfEvaluations(Exception):
    """The next batch does not fit into `maxfev`. If there is another reason, the message states it."""


class CallLimitReached(Exception):
    """The solver has made as many calls as its own rule for giving up allows."""


class OutOfTime(Exception):
    """`maxtime` has passed."""


class UserCode:
    """Calls the user's functions or callback under the NumPy error state that the user had set.

    The solver itself ignores floating-point errors, so this object must be created before it starts.
    """

    def __init__(self) -> None:
        self._errstate = np.geterr()

    def call(self, function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
        with np.errstate(**self._errstate):
            return function(*args, **kwargs)


def came_from_user_code(error: BaseException) -> bool:
    """Whether an exception was raised inside `UserCode.call`. If so, it must reach the user unchanged."""
    return any(frame.f_code is UserCode.call.__code__ for frame, _ in traceback.walk_tb(error.__traceback__))


@dataclass(frozen=True)
class Budget:
    """The user's budgets for one solve. None stands for no limit."""

    maxfev: int | None = None  # applies separately to each `fun` and to each `jac`
    maxtime: float | None = None  # in seconds


class _BoundingBox(NamedTuple):
    """The componentwise minimum and maximum of some points."""

    lower: Array
    upper: Array


class _CachedGradient(NamedTuple):
    """A gradient that a joint objective returned with its value."""

    point_bytes: bytes  # x.tobytes()
    gradient: Array  # with shape (1, n)


class Evaluator:
    """Makes all calls of the user's functions during one solve."""

    # Whether points as close together as those of a finite difference can be evaluated. Experiments cannot.
    takes_short_steps = True
    # None if a batch is evaluated exactly as requested. Otherwise all evaluations that the last batch has
    # led to: the requested ones and then any further ones, at the points that were really used.
    substituted_batch: Evaluations | None = None

    def __init__(
        self,
        adapters: Sequence[Adapter],
        budget: Budget,
        journal: Journal | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.adapters = adapters
        self.budget = budget
        self.calls = [0] * len(adapters)  # the number of calls of each adapter's `fun`
        self.derivative_calls = [0] * len(adapters)  # and of its `jac`
        self._journal = journal
        self._workers = workers
        self._start_time = time.monotonic()
        self.is_closing = False  # whether we are inside `closing_calls`
        self._last_batch_was_replayed = False  # whether the journal supplied all of it
        self._call_limit: int | None = None
        self._user_code = UserCode()
        # For a joint objective, the gradient at the last point that was evaluated as a batch of one.
        self._cached_gradient = _CachedGradient(point_bytes=b"", gradient=np.empty(0))
        # For each adapter, a box around its last batch of one point and around all its batches since. A
        # single point is always evaluated in this process, and a point of a larger batch may be. So the box
        # contains the last point at which this process called the adapter, with or without workers.
        self._last_call_boxes: list[_BoundingBox | None] = [None] * len(adapters)

    @property
    def seconds(self) -> float:
        """The time since the start of the solve."""
        return time.monotonic() - self._start_time

    @property
    def remaining_evaluations(self) -> int | None:
        """The number of points at which `maxfev` still allows all values, or None without `maxfev`."""
        if self.budget.maxfev is None:
            return None
        return self.budget.maxfev - max(self.calls)

    def limit_calls(self, limit: int | None) -> None:
        """Refuse any further batch once the objective has been called this often. None lifts the limit."""
        self._call_limit = limit

    def check_time(self) -> None:
        """Raise OutOfTime if `maxtime` has passed. Long computations between evaluations call this.

        A solve that is replaying the journal is not stopped.
        """
        maxtime = self.budget.maxtime
        is_replaying = self._journal is not None and self._last_batch_was_replayed
        if maxtime is not None and not is_replaying and self.seconds >= maxtime:
            raise OutOfTime

    def evaluate(
        self, points: Points, value_adapters: Sequence[int], derivative_adapters: Sequence[int] = ()
    ) -> list[list[Array]]:
        """Evaluate the values of some adapters and the supplied derivatives of some, at a batch of points.

        The result has one list for each point. It contains a vector of outputs for each of `value_adapters`,
        followed by a Jacobian for each of `derivative_adapters`. All functions are called at one point before
        the next, because users often cache one simulation for the objective and the constraints.

        Raises OutOfEvaluations, before any call, if the whole batch does not fit into `maxfev`. Raises
        OutOfTime if a point would start after `maxtime`.
        """
        if self.adapters[0].joint and (0 in value_adapters or 0 in derivative_adapters):
            return self._evaluate_with_joint_objective(points, value_adapters, derivative_adapters)
        return self._evaluate_batch(points, value_adapters, derivative_adapters)

    def last_call_is_near(self, adapter: int, x: Array, radius: Array | float) -> bool:
        """Whether the adapter's last call in this process was surely at a point y with |y − x| ≤ radius.

        The comparison is componentwise. The answer does not depend on which points went to workers.
        """
        box = self._last_call_boxes[adapter]
        if box is None:
            return False
        return all_true(np.maximum(x - box.lower, box.upper - x) <= radius)

    @contextmanager
    def closing_calls(self) -> Iterator[None]:
        """A context for calls whose only purpose is to leave the user's model at the returned point.

        The journal marks them, since a longer solve would not make them. If a budget forbids them, the block
        ends without an exception.
        """
        self.is_closing = True
        with suppress(OutOfEvaluations, OutOfTime):
            yield
        self.is_closing = False

    def inherit(self, max_points: int) -> list[InheritedPoint]:
        """Evaluations in the journal that this solve has not requested. See `Journal.inherit`."""
        if self._journal is None:
            return []
        return self._journal.inherit(max_points)

    def check_workers(self) -> None:
        """At the end of a solve, raise a RuntimeError if the functions differ between workers and caller.

        The calls that this takes are neither counted nor written to the journal, so that the result does not
        depend on the workers. They use only what the solve has left of the budgets.
        """
        if self._workers is None:
            return
        remaining = self.remaining_evaluations
        max_evaluations = np.inf if remaining is None else remaining
        self._workers.check_agreement(max_evaluations, self._deadline(self.budget.maxtime), is_final=True)

    def _deadline(self, maxtime: float | None) -> float:
        """The value of `time.time()` at which the solve will have taken `maxtime` seconds."""
        if maxtime is None:
            return np.inf
        return time.time() + (maxtime - self.seconds)

    def _evaluate_with_joint_objective(
        self, points: Points, value_adapters: Sequence[int], derivative_adapters: Sequence[int]
    ) -> list[list[Array]]:
        """`evaluate` for jac=True, where one call of the objective returns its value and its gradient.

        A request for the gradient without the value costs such a call too, unless the gradient is cached.
        """
        constraint_derivatives = [i for i in derivative_adapters if i != 0]
        point_bytes = points[0].tobytes() if len(points) == 1 else None
        if 0 not in value_adapters and point_bytes == self._cached_gradient.point_bytes:
            results: list[list[Array]] = [[]]
            if value_adapters or constraint_derivatives:
                results = self._evaluate_batch(points, value_adapters, constraint_derivatives)
            gradients = [self._cached_gradient.gradient.copy()]
        else:
            results, gradients = self._call_joint_objective(points, value_adapters, constraint_derivatives)
            if point_bytes is not None:
                self._cached_gradient = _CachedGradient(point_bytes=point_bytes, gradient=gradients[0])
        if 0 in derivative_adapters:
            self.derivative_calls[0] += len(points)
            position = len(value_adapters) + derivative_adapters.index(0)
            for at_point, gradient in zip(results, gradients):
                at_point.insert(position, gradient)
        return results

    def _call_joint_objective(
        self, points: Points, value_adapters: Sequence[int], constraint_derivatives: Sequence[int]
    ) -> tuple[list[list[Array]], list[Array]]:
        """Evaluate a batch and call the joint objective at each point, whether or not its value is wanted.

        Returns the requested results, as `evaluate` does, and separately the gradients, with shape (1, n).
        """
        if 0 in value_adapters:
            results = self._evaluate_batch(points, value_adapters, constraint_derivatives)
            position = value_adapters.index(0)
            joint_results = [at_point[position] for at_point in results]
            for at_point, value_and_gradient in zip(results, joint_results):
                at_point[position] = value_and_gradient[:1]
        else:
            results = self._evaluate_batch(points, (0, *value_adapters), constraint_derivatives)
            joint_results = [at_point.pop(0) for at_point in results]
        return results, [value_and_gradient[None, 1:] for value_and_gradient in joint_results]

    def _evaluate_batch(
        self, points: Points, value_adapters: Sequence[int], derivative_adapters: Sequence[int]
    ) -> list[list[Array]]:
        """As `evaluate`, except that the value of a joint objective still has the gradient appended."""
        if self.budget.maxfev is not None:
            counts = [self.calls[i] for i in value_adapters]
            counts += [self.derivative_calls[i] for i in derivative_adapters]
            if max(counts, default=0) + len(points) > self.budget.maxfev:
                raise OutOfEvaluations
        if self._call_limit is not None and self.calls[0] >= self._call_limit:
            raise CallLimitReached
        self._update_last_call_boxes(points, value_adapters)
        # The first evaluation is exempt from maxtime, because every result needs the values at x0.
        maxtime = self.budget.maxtime if self.calls[0] > 0 else None
        if self._journal is None and self._workers is None:
            return self._user_code.call(
                self.evaluate_serially, points, value_adapters, derivative_adapters, maxtime
            )
        calls = [Call(adapter=i, is_derivative=False) for i in value_adapters]
        calls += [Call(adapter=i, is_derivative=True) for i in derivative_adapters]
        return self._user_code.call(self._evaluate_as_tasks, points, calls, maxtime)

    def _update_last_call_boxes(self, points: Points, value_adapters: Sequence[int]) -> None:
        """A single point resets the boxes of these adapters, and a larger batch enlarges them."""
        if len(points) == 1:
            point_box = _BoundingBox(lower=points[0], upper=points[0])
            for i in value_adapters:
                self._last_call_boxes[i] = point_box
        elif len(points) > 1:
            batch_lower = np.min(points, axis=0)
            batch_upper = np.max(points, axis=0)
            for i in value_adapters:
                box = self._last_call_boxes[i]
                if box is not None:
                    self._last_call_boxes[i] = _BoundingBox(
                        lower=np.minimum(box.lower, batch_lower), upper=np.maximum(box.upper, batch_upper)
                    )

    def evaluate_serially(
        self,
        points: Points,
        value_adapters: Sequence[int],
        derivative_adapters: Sequence[int],
        maxtime: float | None,
    ) -> list[list[Array]]:
        """Make and count the calls of `evaluate` in a plain loop. A subclass may obtain them otherwise."""
        results = []
        for x in points:
            if maxtime is not None and self.seconds >= maxtime:
                raise OutOfTime
            at_point = []
            for i in value_adapters:
                self.calls[i] += 1
                at_point.append(self.adapters[i].value(x))
            for i in derivative_adapters:
                self.derivative_calls[i] += 1
                at_point.append(self.adapters[i].derivative(x))
            results.append(at_point)
        return results

    def _evaluate_as_tasks(
        self, points: Points, calls: list[Call], maxtime: float | None
    ) -> list[list[Array]]:
        """Make these calls at each point. Results in the journal are replayed, even after `maxtime`."""
        deadline = self._deadline(maxtime)
        results: list[dict[Call, Array]] = [{} for _ in points]
        sample_numbers: list[dict[Call, int]] = []
        tasks = []
        for k, x in enumerate(points):
            sample_numbers.append(self._replay(x, calls, results[k]))
            missing = [call for call in calls if call not in results[k]]
            if missing:
                tasks.append(Task(point_index=k, x=x, calls=missing, deadline=deadline))
        self._last_batch_was_replayed = not tasks
        if tasks and self._journal is not None and not self.is_closing:
            self._journal.choose_path_for_new_calls()

        lock = threading.Lock()  # The threads of a user's map call `on_result` concurrently.

        def on_result(result: CallResult) -> None:
            k = result.point_index
            with lock:
                if self._journal is not None:
                    sample = sample_numbers[k][result.call]
                    self._journal.append(points[k], result.call, sample, result.value, self.is_closing)
                results[k][result.call] = result.value
                self._count(result.call)

        self._execute(tasks, on_result, deadline)
        # A task that would start after the deadline makes none of its calls.
        if any(len(at_point) < len(calls) for at_point in results):
            raise OutOfTime
        return [[at_point[call] for call in calls] for at_point in results]

    def _replay(self, x: Array, calls: list[Call], results: dict[Call, Array]) -> dict[Call, int]:
        """Request these calls at x from the journal, if there is one, and add what it has to `results`.

        Returns the sample number of each call, under which a new result is to be appended to the journal.
        """
        sample_numbers = {}
        if self._journal is not None:
            for call in calls:
                sample, stored = self._journal.request(x, call, self.is_closing)
                sample_numbers[call] = sample
                if stored is not None:
                    results[call] = stored
                    self._count(call)
        return sample_numbers

    def _execute(self, tasks: Sequence[Task], on_result: ResultHandler, deadline: float) -> None:
        if self._workers is None:
            for task in tasks:
                task.execute(self.adapters, on_result)
            return
        self._workers.execute(tasks, on_result)
        # With maxfev the check waits for `check_workers`, since only then is the unused budget known.
        if self.budget.maxfev is None:
            self._workers.check_agreement(np.inf, deadline, is_final=False)

    def _count(self, call: Call) -> None:
        counts = self.derivative_calls if call.is_derivative else self.calls
        counts[call.adapter] += 1
