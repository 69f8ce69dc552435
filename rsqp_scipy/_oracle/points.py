"""What the oracle hands out. Each is immutable."""

from __future__ import annotations

from typing import NamedTuple

from .._arrays import Array


class Point(NamedTuple):
    """Values at x: those of the paper, f and c, and `raw`, which is F in the user's form."""

    x: Array
    f: float
    c: Array
    raw: Array


class Iterate(NamedTuple):
    """A point with its derivatives. Row 0 of `jacobian` and `error` is the objective's."""

    x: Array
    f: float
    c: Array
    raw: Array
    jacobian: Array
    error: Array | None  # bounds each entry of `jacobian`; None if all are exact
    raw_jacobian: Array
    raw_error: Array | None
    supplied: Array | None  # the supplied derivatives as they came, fixed variables included

    @property
    def g(self) -> Array:
        return self.jacobian[0]

    @property
    def J(self) -> Array:
        return self.jacobian[1:]

    @property
    def point(self) -> Point:
        return Point(self.x, self.f, self.c, self.raw)
