"""The text of a journal: a header that identifies the problem, then one line for each call of a function.

Each line is an object in strict JSON. docs/journal.md specifies the fields. Files of earlier releases must
stay readable, so unknown fields are ignored. Here n is the number of variables, including the fixed ones.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .adapters import Adapter, Constraint

# The header's fields "format" and "version".
JOURNAL_FORMAT_NAME = "rsqp-scipy journal"
JOURNAL_FORMAT_VERSION = 1

# Strict JSON has no such numbers, so they are written as these strings.
_NON_FINITE_NUMBERS = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False)


class JournalEntry(NamedTuple):
    """The content of a line after the header. It has a value, a derivative, or both."""

    adapter: int  # the index of the function that was called
    x: Array  # the point, with shape (n,)
    sample: int  # how many times the solve had already requested this value or derivative at x
    value: Array | None  # with shape (n_outputs,)
    derivative: Array | None  # with shape (n_outputs, n)
    path: int | None  # the number of the line's path (see `journal`), or None for a closing call
    asked: Array | None = None  # with ask and tell, the point that this evaluation answers


class DamagedLine(Exception):
    """A line is JSON, but not an evaluation of this problem. The message says why."""


def describe(
    objective: Adapter, x0: Array, lower: Array, upper: Array, constraints: Sequence[Constraint]
) -> dict[str, Any]:
    """The fields of the header that identify a problem without evaluating it.

    The options are left out, because they may change between solves that use one journal.
    """
    return {
        "n": x0.size,
        "x0": _encode_vector(x0),
        "bounds": {"lower": _encode_vector(lower), "upper": _encode_vector(upper)},
        "args": _data_digest(objective),
        "constraints": [
            {
                "linear": not isinstance(constraint.function, Adapter),
                "lower": _encode_vector(constraint.lower),
                "upper": _encode_vector(constraint.upper),
                "data": _data_digest(constraint.function),
            }
            for constraint in constraints
        ],
    }


def to_json(fields: dict[str, Any]) -> bytes:
    """The text of one line, without the newline."""
    return _ENCODER.encode(fields).encode()


def encode_entry(entry: JournalEntry, adapters: Sequence[Adapter]) -> bytes:
    """The line for one call, without the newline. Path 0 is the default, and is not written."""
    fields: dict[str, Any] = {
        "function": adapters[entry.adapter].name,
        "x": _encode_vector(entry.x),
        "sample": entry.sample,
    }
    if entry.path is None:
        fields["closing"] = True
    elif entry.path > 0:
        fields["path"] = entry.path
    if entry.asked is not None:
        fields["asked"] = _encode_vector(entry.asked)
    if entry.value is not None:
        fields["value"] = _encode_vector(entry.value)
    if entry.derivative is not None:
        fields["derivative"] = [_encode_vector(row) for row in entry.derivative]
    return to_json(fields)


def decode_entry(fields: Any, adapter_indices: dict[str, int], n: int) -> JournalEntry:
    """Convert a parsed line to an entry, or raise DamagedLine.

    `adapter_indices` maps the name of each function to its index. The caller must still call `check_shape`.
    """
    try:
        adapter = adapter_indices[fields["function"]]
        x = decode_vector(fields["x"])
        sample = fields["sample"]
        value = decode_vector(fields["value"]) if "value" in fields else None
        asked = _decode_asked(fields, n)
        derivative = None
        if value is None or "derivative" in fields:
            derivative = np.array([decode_vector(row) for row in fields["derivative"]]).reshape(-1, n)
    except KeyError as error:
        raise DamagedLine(f"{error} is missing or out of place") from None
    except (TypeError, ValueError, OverflowError):
        raise DamagedLine("it is not an evaluation") from None
    return JournalEntry(
        adapter=adapter,
        x=x,
        sample=sample,
        value=value,
        derivative=derivative,
        path=_decode_path(fields),
        asked=asked,
    )


def check_shape(entry: JournalEntry, n: int, n_outputs: dict[int, int]) -> None:
    """Raise DamagedLine unless the entry fits n variables and the number of outputs of its function.

    `n_outputs` has that number by the function's index. A missing one is added from this entry.
    """
    lengths = [len(array) for array in (entry.value, entry.derivative) if array is not None]
    expected = n_outputs.setdefault(entry.adapter, lengths[0])
    outputs_fit = all(length == expected for length in lengths)
    if entry.x.size != n or type(entry.sample) is not int or not outputs_fit:
        raise DamagedLine("its shape does not fit the problem")


def _decode_path(fields: dict[str, Any]) -> int | None:
    """None for a closing call. Otherwise the field "path" if it is a positive integer, and else 0."""
    if fields.get("closing") is True:
        return None
    path = fields.get("path")
    if type(path) is int and path > 0:
        return path
    return 0


def _decode_asked(fields: dict[str, Any], n: int) -> Array | None:
    """The field "asked" if it is a point. Anything else under that name is ignored, like an unknown field."""
    try:
        asked = decode_vector(fields["asked"])
    except (KeyError, TypeError, OverflowError):
        return None
    return asked if asked.size == n else None


def _encode_vector(vector: Array) -> list[float | str]:
    # For NaN and ±inf, json.dumps gives the keys of _NON_FINITE_NUMBERS.
    return [number if math.isfinite(number) else json.dumps(number) for number in vector.tolist()]


def decode_vector(items: Any) -> Array:
    """The inverse of `_encode_vector`."""
    if type(items) is not list:
        raise TypeError
    numbers = [item if type(item) in (float, int) else _NON_FINITE_NUMBERS[item] for item in items]
    return np.array(numbers, dtype=float)


def _data_digest(function: Adapter | Array) -> str | None:
    """The SHA-256 of a constraint matrix, or of the numbers and numeric arrays in a function's `args`.

    It is None if there are no numbers. Other arguments, such as file names, may change between solves.
    """
    items = function.args if isinstance(function, Adapter) else (function,)
    arrays = [np.asarray(item) for item in items if isinstance(item, (int, float, np.generic, np.ndarray))]
    encoded = [array.astype("<f8").tobytes() for array in arrays if array.dtype.kind in "fiu"]
    if not encoded:
        return None
    return hashlib.sha256(b"".join(encoded)).hexdigest()


def first_difference(found: Any, expected: Any, name: str = "") -> str | None:
    """Describe the first field in which the header of a file differs from the expected one, if any does.

    The function recurses into objects and lists. `name` is the field being compared, such as "bounds.lower".
    Fields that only `found` has are ignored.
    """
    if isinstance(expected, dict) and isinstance(found, dict):
        members = [(found.get(key), item, f"{name}.{key}".lstrip(".")) for key, item in expected.items()]
    elif isinstance(expected, list) and isinstance(found, list):
        if len(found) != len(expected):
            return f"{name} has {len(found)} entries in the file and {len(expected)} in this solve"
        members = [(found[i], item, f"{name}[{i}]") for i, item in enumerate(expected)]
    else:
        return _value_difference(found, expected, name)
    for found_member, expected_member, member_name in members:
        difference = first_difference(found_member, expected_member, member_name)
        if difference is not None:
            return difference
    return None


def _value_difference(found: Any, expected: Any, name: str) -> str | None:
    if found == expected:
        return None
    is_digest = name.endswith(("args", "data"))
    if is_digest:
        return f"the numbers in {name.removesuffix('.data')} differ"
    return f"{name} is {found!r:.60} in the file and {expected!r:.60} in this solve"
