"""The evaluator of ask and tell, which answers a solve from the evaluations that the user has told.

The solver is deterministic. So when it runs again, it repeats its requests, until it reaches one that has no
answer yet. That ends the solve as a budget would, and leaves the points to ask for.

A *round* is a group of points that the user evaluates together. A larger request is split into rounds, and a
smaller one is filled with *spare points*, whose results the surrogate model inherits. Points include the
fixed variables.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .adapters import Adapter
from .evaluator import Budget, Evaluator, OutOfEvaluations, Points
from .journal import InheritedPoint
from .log import Evaluations


class Told(NamedTuple):
    """One evaluation that the user has told."""

    asked: Array  # the point that it answers
    x: Array  # the settings that were really used
    values: Array  # the objective, followed by the constraint values
    path: int  # the number of the solve that asked, which rises whenever the requests have changed


# spare_points(centre, known, count) gives up to `count` new points near `centre`. `known` has those so far.
SparePoints = Callable[[Array, Array, int], Array]


class ToldEvaluator(Evaluator):
    """Never calls a function. Each evaluation has all outputs, so it counts as a call of every adapter."""

    takes_short_steps = False

    def __init__(
        self,
        adapters: Sequence[Adapter],
        budget: Budget,
        told: Sequence[Told],
        batch: int,
        spare_points: SparePoints,
    ) -> None:
        super().__init__(adapters, budget)
        self._batch = batch
        self._spare_points = spare_points
        self._answers: dict[bytes, list[Told]] = {}  # those not yet requested, by the point that they answer
        self._n_told = 0
        self.update(told)
        self._known_points = np.empty((0, 0))
        self._spare: list[InheritedPoint] = []  # those that have not been inherited yet
        self.pending: list[Array] = []  # the points of the first incomplete round that have no answer

    def update(self, told: Sequence[Told]) -> None:
        """Take the list of all answers, which begins with those that were given before."""
        for evaluation in told[self._n_told :]:
            self._answers.setdefault(evaluation.asked.tobytes(), []).append(evaluation)
        self._n_told = len(told)

    @property
    def n_unrequested_answers(self) -> int:
        return sum(map(len, self._answers.values()))

    def inherit(self, max_points: int) -> list[InheritedPoint]:
        spare, self._spare = self._spare, []
        return spare[-max_points:]

    def evaluate_serially(
        self,
        points: Points,
        value_adapters: Sequence[int],
        derivative_adapters: Sequence[int],
        maxtime: float | None,
    ) -> list[list[Array]]:
        """Raise OutOfEvaluations if an answer is missing, and at every later request."""
        # There is no model whose state a closing call would have to restore.
        if self.is_closing or self.pending:
            raise OutOfEvaluations
        if not len(points):
            return []
        answers: list[Told] = []
        for start in range(0, len(points), self._batch):
            answers += self._answer_round(list(points[start : start + self._batch]))
        self.calls[:] = [count + len(answers) for count in self.calls]

        requested = slice(len(points))
        spare = slice(len(points), None)
        x = self._known_points[-len(answers) :]
        values = np.array([answer.values for answer in answers])
        self._spare += [
            InheritedPoint(point, 0, [outputs]) for point, outputs in zip(x[spare], values[spare])
        ]
        self.substituted_batch = Evaluations(x, values)
        return [[outputs[1:] if i else outputs[:1] for i in value_adapters] for outputs in values[requested]]

    def _answer_round(self, points: list[Array]) -> list[Told]:
        """The answers to these points, and then to the spare points that fill their round."""
        size = self._batch
        if self.budget.maxfev is not None:
            size = min(size, self.budget.maxfev - len(self._known_points))
        if len(points) < size:
            known = np.array([*self._known_points, *points])
            points = points + list(self._spare_points(points[-1], known, size - len(points)))
        answers = []
        for x in points:
            queue = self._answers.pop(x.tobytes(), [])
            if queue:
                answers.append(queue[0])
            else:
                self.pending.append(x.copy())
            if len(queue) > 1:
                self._answers[x.tobytes()] = queue[1:]
        if self.pending:
            raise OutOfEvaluations("The solve is waiting for evaluations.")
        self._known_points = np.array([*self._known_points, *(answer.x for answer in answers)])
        return answers
