"""The journal: evaluations in a JSON Lines file, for a later run to replay. See docs/journal.md.

Each line belongs to a numbered path. A run that asks for a new point, while lines of its path are still
unused, has left that path. It starts the next one, and inherits the unused lines of all earlier ones as data.
Its resumption inherits the same lines at the same request: the first to meet a line of the new path.
"""

from __future__ import annotations

import codecs
import contextlib
import errno
import hashlib
import io
import json
import math
import os
import sys
import time
import warnings
import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from .._arrays import Array
from .adapters import Adapter, Call, Constraint

FORMAT, VERSION = "rsqp-scipy journal", 1
SYNC_SECONDS = 1.0  # slow evaluations each reach the disk; fast ones are cheaper to repeat than to sync
_WORDS = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}  # strict JSON has no such numbers
_dumps = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
_files: weakref.WeakSet[io.FileIO] = weakref.WeakSet()

Key = tuple[Call, bytes]  # a digest stands for the point, to keep long runs small in memory


class _Line(NamedTuple):
    result: Array
    path: int | None  # None for a closing call, which lies on no path
    offset: int  # in the file, where its point can be read again


def describe(
    objective: Adapter, x0: Array, lower: Array, upper: Array, constraints: Sequence[Constraint]
) -> dict[str, Any]:
    """What tells one problem from another without an evaluation. Options may change between runs."""
    return {
        "n": x0.size,
        "x0": _encode(x0),
        "bounds": {"lower": _encode(lower), "upper": _encode(upper)},
        "args": _data(objective),
        "constraints": [
            {
                "linear": not isinstance(item.function, Adapter),
                "lower": _encode(item.lower),
                "upper": _encode(item.upper),
                "data": _data(item.function),
            }
            for item in constraints
        ],
    }


class Journal:
    """Opening it locks and reads the file. Nothing is written to a file that is refused."""

    def __init__(self, path: str, problem: dict[str, Any], adapters: Sequence[Adapter]) -> None:
        self._path, self._adapters, self._n = path, adapters, problem["n"]
        self._index = {adapter.name: i for i, adapter in enumerate(adapters)}
        self._rows = {0: 1}
        self._stored: dict[tuple[Key, int], _Line] = {}  # those that the run has not asked for
        self._requests: Counter[Key] = Counter()
        self._unused: Counter[int] = Counter()  # how many of them each path has, and each path is a key
        self._on = self._inherited = 0  # the run's path, and the first that it has not inherited
        self._synced = time.monotonic()
        self._file = io.FileIO(path, "a+")
        _files.add(self._file)
        try:
            self._lock()
            self._load({"format": FORMAT, "version": VERSION, **problem})
        except BaseException:
            self.close()
            raise

    def request(self, x: Array, call: Call, closing: bool = False) -> tuple[int, Array | None]:
        """Number this sample among the run's samples of a function at x. Return its result too, if stored.

        The number is given on request, as workers may finish two samples at one point in either order.
        """
        key = _key(x, call)
        sample = self._requests[key]
        self._requests[key] += 1
        if (line := self._stored.pop((key, sample), None)) is None:
            return sample, None
        if line.path is not None:
            self._unused[line.path] -= 1
            self._on = self._on if closing else max(self._on, line.path)
        return sample, line.result

    def branch(self) -> None:
        """The run needs new points. It starts a new path, unless it is at the end of the latest."""
        if any(count for path, count in self._unused.items() if path >= self._on):
            self._on = max(self._unused) + 1

    def inherit(self, most: int) -> list[tuple[Array, list[Array]]]:
        """Points of earlier paths that the run has not had yet, each with the values of all adapters.

        They are the latest, sorted by x, as workers write them in any order.
        """
        paths, self._inherited = range(self._inherited, self._on), self._on
        points: dict[tuple[bytes, int], dict[int, _Line]] = {}
        for (((i, derivative), digest), sample), line in self._stored.items() if paths else ():
            if not derivative and line.path is not None and line.path in paths:
                points.setdefault((digest, sample), {})[i] = line
        whole = [(key[1], lines) for key, lines in points.items() if len(lines) == len(self._adapters)]
        found = [(self._point(lines[0]), sample, lines) for sample, lines in whole[-most:]]
        found.sort(key=lambda item: (item[0].tolist(), item[1]))
        return [(x, [lines[i].result[: self._rows[i]] for i in sorted(lines)]) for x, _, lines in found]

    def append(self, x: Array, call: Call, sample: int, result: Array, closing: bool = False) -> None:
        adapter = self._adapters[call[0]]
        entry: dict[str, Any] = {"function": adapter.name, "x": _encode(x), "sample": sample}
        if closing:
            entry["closing"] = True
        elif self._on:
            entry["path"] = self._on
        if call[1]:
            entry["derivative"] = [_encode(row) for row in result]
        elif adapter.joint:
            entry["value"], entry["derivative"] = _encode(result[:1]), [_encode(result[1:])]
        else:
            entry["value"] = _encode(result)
        self._write(_dumps(entry).encode() + b"\n")
        if time.monotonic() - self._synced > SYNC_SECONDS:
            with contextlib.suppress(OSError):  # not every file system can
                os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()

    def _point(self, line: _Line) -> Array:
        with open(self._file.fileno(), "rb", closefd=False) as lines:
            lines.seek(line.offset)
            return _decode(json.loads(lines.readline())["x"])

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            message = f"cannot write to the journal ({error.strerror}). What it holds can be resumed"
            raise OSError(error.errno, message, self._path) from None

    def _lock(self) -> None:
        """The system's own locks end with the process, however that ends."""
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(2**40)  # a byte far past the end, as a locked one cannot be read by others
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise self._refusal(
                    "is in use by another run", "Wait for it, or choose another path"
                ) from None
            message = f"journal '{self._path}' cannot be locked ({error}). Let only one run use it at a time."
            warnings.warn(message, OptimizeWarning, stacklevel=6)

    def _load(self, header: dict[str, Any]) -> None:
        first = _dumps(header).encode()
        end = good = 0  # the offsets after the last line, and after the last sound one
        torn, closed = 0, True
        self._file.seek(0)
        with open(self._file.fileno(), "rb", closefd=False) as lines:
            for number, line in enumerate(lines, 1):
                end += len(line)
                text = line.removeprefix(codecs.BOM_UTF8).strip()
                if not text:
                    continue
                if torn:
                    raise self._damaged(torn, "it is not JSON")
                try:
                    entry = json.loads(text.decode())
                except (ValueError, RecursionError):
                    if not good and not first.startswith(text):  # else our own header, cut short
                        self._check_header(text, header)
                    torn = number
                    continue
                if good:
                    self._store(entry, number, end - len(line))
                else:
                    self._check_header(entry, header)
                good, closed = end, line.endswith(b"\n")
        self._unused.update(line.path for line in self._stored.values() if line.path is not None)
        if good < end and (torn or not good):
            self._file.truncate(good)
        self._file.seek(0, os.SEEK_END)
        self._write(first + b"\n" if not good else b"" if closed else b"\n")

    def _check_header(self, found: Any, header: dict[str, Any]) -> None:
        if isinstance(found, bytes) and found.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise self._refusal("is not a journal in UTF-8", "Save it as UTF-8, or choose another path")
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise self._refusal("is not a journal of rsqp", "Choose another path")
        if found.get("version") != VERSION:
            raise self._refusal(
                f"has format version {found.get('version')!r}, but this release reads version {VERSION}",
                "Upgrade rsqp-scipy, or choose another path",
            )
        if difference := _difference(found, header, ""):
            raise self._refusal(
                f"belongs to another problem: {difference}",
                "Repeat the call that wrote it, or choose another path",
            )

    def _store(self, entry: Any, number: int, offset: int) -> None:
        try:
            i, x, sample = self._index[entry["function"]], _decode(entry["x"]), entry["sample"]
            value = _decode(entry["value"]) if "value" in entry else None
            derivative = None
            if value is None or "derivative" in entry:
                derivative = np.array([_decode(row) for row in entry["derivative"]]).reshape(-1, self._n)
        except KeyError as error:
            raise self._damaged(number, f"{error} is missing or out of place") from None
        except (TypeError, ValueError, OverflowError):
            raise self._damaged(number, "it is not an evaluation") from None
        parts = [part for part in (value, derivative) if part is not None]
        rows = self._rows.setdefault(i, len(parts[0]))
        if x.size != self._n or type(sample) is not int or any(len(part) != rows for part in parts):
            raise self._damaged(number, "its shape does not fit the problem")
        path = entry["path"] if type(entry.get("path")) is int and entry["path"] > 0 else 0
        line = _Line(parts[0], None if entry.get("closing") is True else path, offset)
        if not self._adapters[i].joint:
            self._stored[_key(x, (i, value is None)), sample] = line
        elif len(parts) == 2:
            self._stored[_key(x, (i, False)), sample] = line._replace(result=np.append(parts[0], parts[1]))

    def _damaged(self, number: int, why: str) -> ValueError:
        return self._refusal(f"is damaged at line {number}: {why}", "Delete that line to keep the others")

    def _refusal(self, fault: str, advice: str) -> ValueError:
        return ValueError(f"journal '{self._path}' {fault}. The file is unchanged. {advice}.")


def _key(x: Array, call: Call) -> Key:
    return call, hashlib.blake2b(x.tobytes(), digest_size=16).digest()


def _encode(vector: Array) -> list[float | str]:
    return [number if math.isfinite(number) else json.dumps(number) for number in vector.tolist()]


def _decode(items: Any) -> Array:
    if type(items) is not list:
        raise TypeError
    return np.array([item if type(item) in (float, int) else _WORDS[item] for item in items], dtype=float)


def _data(function: Adapter | Array) -> str | None:
    """A digest of a matrix, or of the numbers among a function's args. Others, such as paths, may vary."""
    items = function.args if isinstance(function, Adapter) else (function,)
    arrays = [np.asarray(item) for item in items if isinstance(item, (int, float, np.generic, np.ndarray))]
    numbers = [array.astype("<f8").tobytes() for array in arrays if array.dtype.kind in "fiu"]
    return hashlib.sha256(b"".join(numbers)).hexdigest() if numbers else None


def _difference(found: Any, wanted: Any, name: str) -> str | None:
    """The first place where a header differs from ours, in words. Fields that we do not know are ignored."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        parts = [(found.get(key), item, f"{name}.{key}".lstrip(".")) for key, item in wanted.items()]
    elif isinstance(wanted, list) and isinstance(found, list):
        if len(found) != len(wanted):
            return f"{name} has {len(found)} entries there and {len(wanted)} here"
        parts = [(found[i], item, f"{name}[{i}]") for i, item in enumerate(wanted)]
    elif found == wanted:
        return None
    elif name.endswith(("args", "data")):
        return f"the numbers in {name.removesuffix('.data')} differ"
    else:
        return f"{name} is {found!r:.60} there and {wanted!r:.60} here"
    return next(filter(None, (_difference(*part) for part in parts)), None)


def _close_in_child() -> None:
    """A forked worker would otherwise hold the lock on after the run was killed."""
    for file in list(_files):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_in_child)
