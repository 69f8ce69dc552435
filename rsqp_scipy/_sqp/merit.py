"""The merit function."""

from typing import NamedTuple, Protocol

from .._arrays import Array, max_or_zero


class HasValues(Protocol):
    """A point, an iterate, a record or the noise levels."""

    @property
    def f(self) -> float: ...

    @property
    def c(self) -> Array: ...


class Merit(NamedTuple):
    """φ = f + π·v, where the violation is v = max_i c_i⁺/rows_i."""

    penalty: float
    constraint_scale: Array

    def __call__(self, point: HasValues) -> float:
        """φ at a point. At the noise levels, the same formula gives ε_R = ε_f + π·ε_c."""
        return point.f + self.penalty * max_or_zero(point.c / self.constraint_scale)

    def violation(self, c: Array) -> float:
        return max_or_zero(c / self.constraint_scale)
