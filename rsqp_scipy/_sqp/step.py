"""The result of steps 2 and 3 of Algorithm 1: the solution d of the QP, and the reductions that it predicts.

The QP minimizes gᵀd + dᵀHd/2 subject to c + J·d ≤ r·w and the bounds, where r is the relaxation and w is the
vector of constraint scales. l_v(d) = max(0, max_i (c + J·d)_i/w_i) is the linear model of the violation v,
and q(d) = f + gᵀd + dᵀHd/2 + π·l_v(d) is the quadratic model of the merit function. Its predicted reduction
is q(0) − q(d) = ψ_o + π·ψ_v.

c lists the equalities, then the inequalities, and then the equalities again with the opposite sign. So the QP
may impose an equality as such, or as two inequalities.
"""

from typing import NamedTuple

from .._arrays import Array, Indices
from .._linalg.projection import DEFAULT_PERTURBATION
from .._problem.points import Iterate
from .scaling import Scaling


class QuadraticModel(NamedTuple):
    """The data of steps 2 and 3 at one iterate."""

    iterate: Iterate  # f, c, g and J
    scaling: Scaling
    inverse_factor: Array  # M, where H⁻¹ = M·Mᵀ


class QPFormulation(NamedTuple):
    """How the constraints of a QP were posed, so that a second-order correction can pose them again."""

    constraints: Indices | slice  # the entries of c that the QP includes
    n_equalities: int  # how many of those, from the first, are imposed as equalities
    relaxation: float = 0.0  # r
    noise_slack: Array | None = None  # an allowance for noise that is added to r·w, in the units of c
    perturbation: float = DEFAULT_PERTURBATION  # the safeguard of `project` against cycling


class Step(NamedTuple):
    """The solution of the QP at an iterate x."""

    model: QuadraticModel  # from which the step was computed
    d: Array  # the search direction, in the user's units
    u: Array  # M⁻¹d, where H⁻¹ = M·Mᵀ
    multipliers: Array  # λ, for each entry of c; an equality has one signed multiplier, in its first entry
    bound_multipliers: Array  # for each variable: positive at an active upper bound, negative at a lower one
    formulation: QPFormulation
    scaled_length: float  # the scaled length max_j |d_j|/x_scale_j
    violation: float  # v(x) = l_v(0)
    psi_v: float  # ψ_v = l_v(0) − l_v(d). The paper's ψ_v has the LP's step in place of d
    directional_derivative: float  # gᵀd
    curvature: float  # dᵀHd
    solves_qp: bool = True  # False if every QP has failed, so that d is the LP's step

    @property
    def active_bounds(self) -> Indices:
        """The variables whose bound has a nonzero multiplier."""
        return self.bound_multipliers.nonzero()[0]

    @property
    def psi_o(self) -> float:
        """ψ_o = −(gᵀd + dᵀHd/2), the predicted reduction of f. It may be negative if x is infeasible."""
        return -self.directional_derivative - 0.5 * self.curvature

    @property
    def relaxation(self) -> float:
        """r, which is zero if the QP imposed the linearized constraints as they are."""
        return self.formulation.relaxation
