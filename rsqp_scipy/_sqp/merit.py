"""The merit function φ(x) = f(x) + π·v(x), an exact ℓ∞ penalty function.

π is the penalty parameter, and v(x) = max(0, max_i c_i(x)/w_i) is the violation of the constraints c(x) ≤ 0.
w_i is the scale of constraint i, and is 1 in the paper. So v has no unit, and π has the unit of f.
"""

from typing import NamedTuple, Protocol

from .._arrays import Array, max_or_zero


class HasValues(Protocol):
    """Anything with a number f and a vector c: a point, an iterate, a record, or the noise levels."""

    @property
    def f(self) -> float: ...

    @property
    def c(self) -> Array: ...


class Merit(NamedTuple):
    """The merit function for fixed π and constraint scales."""

    penalty: float  # π
    constraint_scale: Array  # w, with the shape of c

    def __call__(self, point: HasValues) -> float:
        """φ at a point.

        Applied to the noise levels (ε_f, ε_c), the same formula gives the noise level of φ, which the paper
        calls ε_R: ε_f + π·max_i ε_c,i/w_i.
        """
        return point.f + self.penalty * max_or_zero(point.c / self.constraint_scale)

    def violation(self, c: Array) -> float:
        """v for the constraint values c."""
        return max_or_zero(c / self.constraint_scale)
