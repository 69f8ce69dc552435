"""A journal as a list of whole evaluations: for the option `evaluations`, and for ask and tell.

A line holds one call of one function. An evaluation is *complete* if the file has the values of all functions
for one point and sample number. The others, and all derivatives, are passed over.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .adapters import Adapter
from .journal_file import JournalFile
from .journal_format import (
    JournalEntry,
    check_shape,
    decode_entry,
    encode_entry,
    first_difference,
)
from .log import Evaluations
from .told import Told


class CompleteEvaluation(NamedTuple):
    x: Array
    values: Array  # of all functions, with the objective first
    asked: Array | None  # None unless it was told to an `Optimizer`
    path: int


class EvaluationCollector:
    """Gathers the lines of a file into evaluations."""

    def __init__(self, names: Sequence[str], n: int) -> None:
        """`names` are those of the functions in the file, and n is the number of variables."""
        self._indices = {name: i for i, name in enumerate(names)}
        self._n = n
        self._n_outputs = {0: 1}  # of each function. That of a constraint is taken from its first line
        self._entries: dict[tuple[bytes, int], dict[int, JournalEntry]] = {}

    def add_line(self, fields: Any, offset: int) -> None:
        """A `LineHandler`."""
        entry = decode_entry(fields, self._indices, self._n)
        if entry.value is None:
            return
        check_shape(entry, self._n, self._n_outputs)
        self._entries.setdefault((entry.x.tobytes(), entry.sample), {})[entry.adapter] = entry

    def complete_evaluations(self) -> list[CompleteEvaluation]:
        """In the order of their first lines."""
        evaluations = []
        for by_function in self._entries.values():
            if len(by_function) == len(self._indices):
                values = np.hstack([np.asarray(by_function[i].value) for i in range(len(by_function))])
                objective = by_function[0]
                evaluations.append(
                    CompleteEvaluation(objective.x, values, objective.asked, objective.path or 0)
                )
        return evaluations


def as_table(evaluations: Sequence[CompleteEvaluation | Told]) -> Evaluations | None:
    """The evaluations as matrices, or None if there are none."""
    if not evaluations:
        return None
    return Evaluations(
        np.array([item.x for item in evaluations]), np.array([item.values for item in evaluations])
    )


def read_evaluations(filename: str, problem: dict[str, Any]) -> Evaluations | None:
    """The complete evaluations of a journal with the functions of `problem`, which comes from `describe`.

    The start, the bounds, the linear constraints and all limits may differ, since the values do not depend on
    them. The file is neither locked nor changed. The rows are sorted by x, because workers write the lines of
    a batch in any order.
    """
    collectors: list[EvaluationCollector] = []  # the one collector, once the header has named the functions
    with closing(JournalFile(filename, read_only=True)) as file:

        def on_header(header: dict[str, Any]) -> None:
            try:
                difference = first_difference(_functions_of(header), _functions_of(problem))
                nonlinear = [i for i, item in enumerate(header["constraints"]) if not item["linear"]]
            except (KeyError, TypeError):
                raise file.refusal("has a damaged header", "Choose another path") from None
            if difference is not None:
                raise file.refusal(
                    f"in evaluations belongs to another problem: {difference}",
                    "Only x0, the bounds, the linear constraints and the limits may differ",
                )
            collectors.append(
                EvaluationCollector(["fun", *(f"constraints[{i}]" for i in nonlinear)], problem["n"])
            )

        file.read(on_header, lambda fields, offset: collectors[0].add_line(fields, offset))
    evaluations = collectors[0].complete_evaluations() if collectors else []
    return as_table(sorted(evaluations, key=lambda evaluation: evaluation.x.tolist()))


def _functions_of(header: dict[str, Any]) -> dict[str, Any]:
    """The fields of a header on which the values depend."""
    digests = [item["data"] for item in header["constraints"] if not item["linear"] and item["data"]]
    return {"n": header["n"], "args": header["args"], "constraints.args": "".join(digests)}


def encode_told(
    told: Sequence[Told], stored: Sequence[CompleteEvaluation], adapters: Sequence[Adapter]
) -> list[bytes]:
    """The lines for these evaluations, in a file that already has the `stored` ones."""
    n_samples = Counter(evaluation.x.tobytes() for evaluation in stored)
    lines = []
    for evaluation in told:
        sample = n_samples[evaluation.x.tobytes()]
        n_samples[evaluation.x.tobytes()] += 1
        for i, value in zip(range(len(adapters)), (evaluation.values[:1], evaluation.values[1:])):
            entry = JournalEntry(i, evaluation.x, sample, value, None, evaluation.path, evaluation.asked)
            lines.append(encode_entry(entry, adapters))
    return lines
