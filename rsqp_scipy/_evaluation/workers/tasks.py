"""The unit of parallel work: all the requested calls of the user's functions at one point."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._arrays import Array
from ..adapters import Adapter, Call
from .streams import Stream


class CallResult(NamedTuple):
    """The result of one of a task's calls."""

    point_index: int  # the position of the task's point in its batch
    call: Call
    value: Array  # what `Adapter.value` or `Adapter.derivative` returned


ResultHandler = Callable[[CallResult], None]


class Task:
    """The calls to make at one point, which includes the fixed variables.

    This is a plain class because Dask takes tuples and dataclasses apart in search of its own objects.
    """

    def __init__(self, point_index: int, x: Array, calls: Sequence[Call], deadline: float) -> None:
        self.point_index = point_index
        self.x = x
        self.calls = calls
        self.deadline = deadline  # in terms of `time.time()`, the only clock that is common to all machines
        self.streams: Sequence[Stream] = ()  # the generators to reseed first in a copy of the functions

    def execute(self, adapters: Sequence[Adapter], on_result: ResultHandler) -> None:
        """Make the calls and report each result at once. After the deadline, make none of them."""
        if time.time() < self.deadline:
            for call in self.calls:
                adapter = adapters[call.adapter]
                value = adapter.derivative(self.x) if call.is_derivative else adapter.value(self.x)
                on_result(CallResult(point_index=self.point_index, call=call, value=value))
