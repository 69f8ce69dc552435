"""One record for each iterate. It feeds the log, the callback, the progress bar, the history and the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .line_search import Merit


class Record(NamedTuple):
    """Everything is in the user's units. What a run had no time to find out is NaN."""

    nit: int
    x: Array  # the free variables
    f: float
    c: Array
    g: Array
    supplied_g: Array | None  # the supplied gradient, fixed variables included
    multipliers: Array
    residual: Array  # ∇L, bounds aside
    penalty: float
    alpha: float  # of the step that led here
    step: float  # its 2-norm
    noise_f: float
    noise_c: Array

    @property
    def maxcv(self) -> float:
        return float(self.c.max(initial=0.0))


def best_by_merit(records: Sequence[Record], merit: Merit, noise: float) -> Record:
    """The latest record that the noise cannot tell from the one with the least φ: not the luckiest one."""
    values = np.array([record.f + merit.penalty * merit.scaling.violation(record.c) for record in records])
    return records[(values <= values.min() + 2 * noise).nonzero()[0][-1]]


def least_violated(records: Sequence[Record], merit: Merit, noise: float) -> Record:
    """The paper's choice: the least noisy violation in the last 100 iterations, and of those the latest."""
    return min(reversed(records[-100:]), key=lambda record: record.maxcv)
