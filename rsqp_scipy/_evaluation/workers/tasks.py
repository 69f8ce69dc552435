"""The unit of work: all the wanted functions at one point."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

from ..._arrays import Array
from ..adapters import Adapter, Call
from .streams import Stream

Keep = Callable[[int, Call, Array], None]  # takes a task's index, one of its calls, and the result


class Task:
    """Neither a tuple nor a dataclass, which Dask would take apart in search of its own objects."""

    def __init__(self, index: int, x: Array, calls: Sequence[Call], deadline: float) -> None:
        self.index, self.x, self.calls = index, x, calls
        self.deadline = deadline  # by the wall clock, the only one that machines share
        self.streams: Sequence[Stream] = ()

    def perform(self, adapters: Sequence[Adapter], keep: Keep) -> None:
        """Hand over each result as it comes. A task that would start after the deadline does nothing."""
        if time.time() < self.deadline:
            for call in self.calls:
                adapter = adapters[call[0]]
                keep(self.index, call, adapter.derivative(self.x) if call[1] else adapter.value(self.x))
