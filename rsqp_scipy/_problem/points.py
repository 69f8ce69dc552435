"""The immutable records through which Algorithm 1 sees the problem.

The problem is min f(x) subject to c(x) ≤ 0 and lower ≤ x ≤ upper. x has the n free variables, which are those
that their bounds do not fix, and c has m entries. The outputs F(x) are the stacked values that the user's
objective and nonlinear constraint functions return, and `ConstraintMap` turns them into (f, c). An adapter is
the wrapper of one user callable. A noise level ε is twice the standard deviation of the noise, and serves as
the paper's error bound.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask

# An iterate satisfies the linear constraint aᵀx ≤ b if aᵀx − b ≤ LINEAR_FEASIBILITY_TOLERANCE·|a|ᵀx_scale.
# The constraint is then unrelaxable: steps and sample points must satisfy it too. Chosen by trial on the
# benchmarks.
LINEAR_FEASIBILITY_TOLERANCE = 1e-7


def is_unrelaxable(residual: Array, is_equality: Mask, scale: Array) -> Mask:
    """Which linear constraints an iterate satisfies, given aᵀx − b and |a|ᵀx_scale for each.

    The two halves of an equality count only together.
    """
    return np.where(is_equality, np.abs(residual), residual) <= LINEAR_FEASIBILITY_TOLERANCE * scale


class Domain(NamedTuple):
    """The bounds on x, and the layout of c.

    An equality h(x) = 0 enters c twice, as h ≤ 0 and as −h ≤ 0. c[:n_equalities] has the equalities,
    c[n_equalities:n_distinct] the inequalities, and c[n_distinct:] is −c[:n_equalities].
    """

    lower: Array  # shape (n,), −inf where there is no bound
    upper: Array  # shape (n,), inf where there is no bound
    n_equalities: int  # each counted once
    n_distinct: int  # the number of equalities and inequalities, so m = n_distinct + n_equalities
    linear: Indices = np.zeros(0, dtype=int)  # the indices in c of the linear constraints that depend on x

    def merge_equality_multipliers(self, multipliers: Array) -> Array:
        """Replace the multipliers λ⁺ and λ⁻ of h ≤ 0 and −h ≤ 0 by λ⁺ − λ⁻ and 0, in a copy of shape (m,)."""
        multipliers = multipliers.copy()
        multipliers[: self.n_equalities] -= multipliers[self.n_distinct :]
        multipliers[self.n_distinct :] = 0
        return multipliers

    def split_equality_multipliers(self, multipliers: Array) -> Array:
        """The inverse of `merge_equality_multipliers`, with λ⁺ = max(λ, 0) and λ⁻ = max(−λ, 0)."""
        signed = np.concatenate((multipliers[: self.n_distinct], -multipliers[: self.n_equalities]))
        return np.maximum(signed, 0)


class NoiseBounds(NamedTuple):
    """The paper's bounds on the errors in the values of f and c."""

    f: float  # ε_f
    c: Array  # ε_c for each constraint, shape (m,)


class Point(NamedTuple):
    """A point with its function values."""

    x: Array  # shape (n,)
    f: float  # NaN marks a failed evaluation
    c: Array  # shape (m,)
    outputs: Array  # F(x)
    # The derivatives of F that the user supplies, with a column for every variable, fixed ones included. The
    # rows of the other outputs are zero. None until the derivatives have been requested at this point.
    supplied_jacobian: Array | None = None


class Iterate(NamedTuple):
    """A point with its function values, derivatives and error bounds."""

    x: Array  # shape (n,)
    f: float
    c: Array  # shape (m,)
    jacobian: Array  # of (f, c), shape (1 + m, n): row 0 is the gradient of the objective
    jacobian_error: Array | None  # a bound on the error of each entry of `jacobian`; None stands for zeros
    noise: NoiseBounds  # of f and c
    noisy: bool  # whether the error of a value or of a supplied derivative exceeds rounding error
    x_scale: Array  # the variable scales at x, from `VariableScales.at`
    wide_x_scale: Array  # from `VariableScales.wide_at`: at least x_scale, and larger after a large x0
    supplied_gradient: Array | None = None  # the user's gradient of f if in use, fixed variables included
    # The remaining fields describe F instead of (f, c). Algorithm 1 does not read them.
    outputs: Array = np.empty(0)  # F(x)
    output_jacobian: Array = np.empty((0, 0))  # of F, shape (n_outputs, n)
    output_jacobian_error: Array | None = None  # as `jacobian_error`, for `output_jacobian`
    supplied_jacobian: Array | None = None  # as in `Point`

    @property
    def g(self) -> Array:
        """The gradient of the objective, shape (n,)."""
        return self.jacobian[0]

    @property
    def J(self) -> Array:
        """The Jacobian of c, shape (m, n). It is the transpose of the paper's J."""
        return self.jacobian[1:]


class FunctionSummary(NamedTuple):
    """What a solve has found out about the user's functions, for the result and its message."""

    noise: Array  # the noise level of each output, or zero if it is only rounding error
    derivative_noise: Array  # for each output, the largest noise level among its supplied derivatives
    has_jumps: bool  # whether some of the noise was traced to jumps
    noisy: bool  # as in `Iterate`
    n_gradients: int  # how many gradients were computed
    wrong_derivatives: list[int]  # the adapters whose supplied derivative disagrees with their values
    trust_jac: bool  # whether such derivatives stayed in use
    # The noise levels that the user stated far too low. The key is (adapter, whether the level is that of its
    # derivative), and the value is (stated level, measured level).
    understated_noise: dict[tuple[int, bool], tuple[float, float]]
    failing_adapter: int | None  # an adapter whose evaluations often fail near the returned point
