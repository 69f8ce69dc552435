"""What steps 2 and 3 hand to the rest of an iteration."""

from typing import NamedTuple

from .._arrays import Array, Indices
from .._linalg.projection import DEFAULT_PERTURBATION


class QPFormulation(NamedTuple):
    """How the QP's constraints were posed."""

    constraints: Indices | slice  # of c
    n_equalities: int  # how many of them, from the first, hold with equality
    relaxation: float = 0.0  # r, in the rows' scales
    noise_slack: Array | None = None  # added to r for each row, in the user's units
    perturbation: float = DEFAULT_PERTURBATION


class Step(NamedTuple):
    """The QP's solution, and what the models say of it."""

    d: Array
    u: Array  # d = Z·u, where H⁻¹ = Z·Zᵀ
    multipliers: Array  # of the rows of c
    active_bounds: Indices  # the variables that a bound holds
    formulation: QPFormulation
    length: float  # max |d_j|/size_j
    violation: float  # v(x) = l_v(0)
    psi_v: float  # l_v(0) − l_v(d)
    directional_derivative: float  # gᵀd
    curvature: float  # dᵀHd

    @property
    def psi_o(self) -> float:
        """The decrease in the objective's model."""
        return -self.directional_derivative - 0.5 * self.curvature

    @property
    def relaxation(self) -> float:
        return self.formulation.relaxation
