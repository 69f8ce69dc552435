"""What steps 2 and 3 hand to the rest of an iteration."""

from __future__ import annotations

from typing import NamedTuple

from .._arrays import Array, Indices


class Step(NamedTuple):
    """The QP's solution, and what the models say of it."""

    d: Array
    u: Array  # d = Z·u where H⁻¹ = Z·Zᵀ, so dᵀHd = uᵀu
    multipliers: Array  # of the rows of c
    held: Indices  # the variables that a bound holds
    length: float  # max |d_j|/size_j
    violation: float  # v(x) = l_v(0)
    psi_v: float  # l_v(0) − l_v(d)
    slope: float  # gᵀd
    psi_o: float  # −(gᵀd + dᵀHd/2)
    relaxation: float  # r
