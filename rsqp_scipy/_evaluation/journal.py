"""The journal: a file of all calls of the user's functions, which a later solve can replay.

docs/journal.md describes it for users. `journal_format` defines the lines, and `journal_file` reads and
writes them. This module decides which stored results a solve gets, in these terms:

- The *sample number* of a request counts the solve's earlier requests for the same call at the same point.
  A stored result is *replayed* if its call, point and sample number all match, so replicates stay distinct.
- A *path* is the sequence of requests that a solve makes. Solves with different options may follow different
  paths. The paths in a file are numbered from 0, and each line carries the number of its path. A solve is on
  the highest path from which it has replayed a line.
- A solve has left its path if it needs a new call while a line of that path or a higher one is still unused.
  It then starts a new path, and may *inherit* the unused lines of all lower paths as data for the surrogate
  model. If it is interrupted and resumed, it reaches the first line of the new path at the same request, and
  so inherits the same lines at the same moment.
- A *closing call* only leaves the user's model at the returned point. A longer solve would not make it, so it
  belongs to no path.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .adapters import Adapter, Call
from .journal_file import JournalFile
from .journal_format import JournalEntry, check_shape, decode_entry, decode_vector, encode_entry
from .journal_format import describe as describe

# In memory a point is represented by a hash of this length, so that long solves with many variables stay
# small. At 128 bits, a collision is negligible.
POINT_DIGEST_BYTES = 16


class InheritedPoint(NamedTuple):
    """An evaluation of all functions that a solve on another path made."""

    x: Array  # includes the fixed variables
    sample: int  # its sample number
    values: list[Array]  # the outputs of each adapter


class _Request(NamedTuple):
    """What must match for a stored result to be replayed."""

    call: Call
    point_digest: bytes
    sample: int


class _StoredResult(NamedTuple):
    result: Array  # as `Adapter.value` or `Adapter.derivative` returns it
    path: int | None  # None for a closing call
    offset: int  # of its line in the file, from which the point can be read again


class Journal:
    """The stored results that one solve can replay, and the file to which it appends new ones."""

    def __init__(self, filename: str, problem: dict[str, Any], adapters: Sequence[Adapter]) -> None:
        """Lock and read the file. `problem` comes from `describe`.

        Raises a ValueError, and leaves the file unchanged, if the file cannot be used for this problem.
        """
        self._adapters = adapters
        self._adapter_indices = {adapter.name: i for i, adapter in enumerate(adapters)}
        self._n_variables = problem["n"]
        # The number of outputs of each adapter. That of a constraint is taken from its first line.
        self._n_outputs = {0: 1}
        self._unused: dict[_Request, _StoredResult] = {}  # the results that this solve has not requested
        self._n_unused_by_path: Counter[int] = Counter()  # A path remains a key when its count reaches zero.
        self._n_requests: Counter[tuple[Call, bytes]] = Counter()  # for each call and point digest
        self._current_path = 0
        self._first_uninherited_path = 0
        self._file = JournalFile(filename)
        try:
            self._file.lock()
            self._file.load(problem, self._add_line)
        except BaseException:
            self.close()
            raise
        self._n_unused_by_path.update(
            stored.path for stored in self._unused.values() if stored.path is not None
        )

    def request(self, x: Array, call: Call, is_closing: bool = False) -> tuple[int, Array | None]:
        """Register a request for a call at x. Return its sample number, and its stored result or None.

        The number is assigned now and not when the result arrives, because workers may finish two replicates
        in either order.
        """
        digest = _point_digest(x)
        sample = self._n_requests[call, digest]
        self._n_requests[call, digest] += 1
        stored = self._unused.pop(_Request(call=call, point_digest=digest, sample=sample), None)
        if stored is None:
            return sample, None
        if stored.path is not None:
            self._n_unused_by_path[stored.path] -= 1
            if not is_closing:
                self._current_path = max(self._current_path, stored.path)
        return sample, stored.result

    def choose_path_for_new_calls(self) -> None:
        """Before calls that cannot be replayed, start a new path if the solve has left its current one."""
        has_left_path = any(
            count > 0 for path, count in self._n_unused_by_path.items() if path >= self._current_path
        )
        if has_left_path:
            self._current_path = max(self._n_unused_by_path) + 1

    def inherit(self, max_points: int) -> list[InheritedPoint]:
        """The unused evaluations of the paths below the current one. Each path is offered only once.

        Only points with the values of all adapters count, and of those the last `max_points` in the file.
        They are sorted by x, because workers write the lines of a batch in any order.
        """
        paths = range(self._first_uninherited_path, self._current_path)
        self._first_uninherited_path = self._current_path
        if not paths:
            return []
        inherited = []
        n_adapters = len(self._adapters)
        for sample, by_adapter in self._complete_evaluations(paths)[-max_points:]:
            x = decode_vector(self._file.read_line_at(by_adapter[0].offset)["x"])
            # The slice removes the gradient that follows the value of a joint objective.
            values = [by_adapter[i].result[: self._n_outputs[i]] for i in range(n_adapters)]
            inherited.append(InheritedPoint(x=x, sample=sample, values=values))
        return sorted(inherited, key=lambda point: (point.x.tolist(), point.sample))

    def append(self, x: Array, call: Call, sample: int, result: Array, is_closing: bool = False) -> None:
        """Write the result of a new call, under the sample number that `request` gave it."""
        value = None
        derivative = None
        if call.is_derivative:
            derivative = result
        elif self._adapters[call.adapter].joint:
            value = result[:1]
            derivative = result[None, 1:]
        else:
            value = result
        path = None if is_closing else self._current_path
        entry = JournalEntry(
            adapter=call.adapter, x=x, sample=sample, value=value, derivative=derivative, path=path
        )
        self._file.append(encode_entry(entry, self._adapters))

    def close(self) -> None:
        self._file.close()

    def _complete_evaluations(self, paths: range) -> list[tuple[int, dict[int, _StoredResult]]]:
        """The evaluations on these paths at which the value of every adapter is unused, in file order.

        Each is given as its sample number and a dictionary from the adapter's index to its result.
        """
        evaluations: dict[tuple[bytes, int], dict[int, _StoredResult]] = {}
        for request, stored in self._unused.items():
            is_on_paths = stored.path is not None and stored.path in paths
            if is_on_paths and not request.call.is_derivative:
                by_adapter = evaluations.setdefault((request.point_digest, request.sample), {})
                by_adapter[request.call.adapter] = stored
        return [
            (sample, by_adapter)
            for (_, sample), by_adapter in evaluations.items()
            if len(by_adapter) == len(self._adapters)
        ]

    def _add_line(self, fields: Any, offset: int) -> None:
        """Make one parsed line of the file available for replay, or raise DamagedLine."""
        entry = decode_entry(fields, self._adapter_indices, self._n_variables)
        check_shape(entry, self._n_variables, self._n_outputs)
        if self._adapters[entry.adapter].joint:
            # With jac=True every call returns both, so a line with only one of them cannot stand in for it.
            if entry.value is None or entry.derivative is None:
                return
            result = np.append(entry.value, entry.derivative)
        elif entry.value is not None:
            result = entry.value
        else:
            assert entry.derivative is not None
            result = entry.derivative
        call = Call(adapter=entry.adapter, is_derivative=entry.value is None)
        request = _Request(call=call, point_digest=_point_digest(entry.x), sample=entry.sample)
        self._unused[request] = _StoredResult(result=result, path=entry.path, offset=offset)


def _point_digest(x: Array) -> bytes:
    return hashlib.blake2b(x.tobytes(), digest_size=POINT_DIGEST_BYTES).digest()
