"""The surrogate model of (f, c) around an iterate, and the coordinates in which it is expressed.

The regression fits the outputs F, the stacked values of the user's objective and nonlinear constraint
functions. The method works on the functions (f, c), with the constraints in the form c ≤ 0. Function i is
signᵢ·(Fₖ − limitᵢ) for some output k, unless it is a linear constraint. Its model at the scaled step s is

    mᵢ(s) = valueᵢ + jacobianᵢ·s + signᵢ·zₖ(s),

where zₖ is the nonlinear part of the regression, with terms of degree 2 to 4. Function 0 is the objective.

The limit is the user's lb or ub, and 0 for the objective. The noise level ε is twice the standard deviation
of the noise. c lists the equalities, then the inequalities up to the index `n_distinct`, and then the
equalities again with the opposite sign.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Indices, Mask
from ..._problem.inequalities import Inequalities
from ..._problem.points import Domain, Iterate
from .hidden_constraint import Hyperplane
from .posterior import Posterior
from .regression import Regression
from .transform import Transform

# A sample step covers at most this fraction of the distance to a bound, as many functions are singular on
# their bounds. Chosen by trial on the benchmarks.
SAMPLE_FRACTION_TO_BOUND = 0.7


class Coordinates(NamedTuple):
    """Scaled steps from x. The step to a point p is sᵢ = (pᵢ − xᵢ)/x_scaleᵢ, or else sᵢ = log(pᵢ/xᵢ)."""

    x: Array  # the iterate
    x_scale: Array  # the variable scales. That of a logarithmic variable is xᵢ
    is_logarithmic: Mask | None = None  # the variables with logarithmic steps, or None if there are none

    def to_steps(self, points: Array) -> Array:
        """The step to one point, or to each row of a matrix of points."""
        S = (points - self.x) / self.x_scale
        if self.is_logarithmic is None:
            return S
        return np.where(self.is_logarithmic, np.log(points / self.x), S)

    def to_points(self, S: Array) -> Array:
        """The inverse of `to_steps`."""
        if self.is_logarithmic is not None:
            S = np.where(self.is_logarithmic, np.expm1(S), S)
        return self.x + self.x_scale * S


class SurrogateModel(NamedTuple):
    """The models mᵢ(s). Derivatives are with respect to s, except in `iterate`.

    The gradient of a linear constraint, and an exact supplied gradient, enter `jacobian` as they are. For an
    output with such a supplied gradient, only the value and the nonlinear part come from the regression.
    """

    iterate: Iterate  # with the evaluated f and c, not the fitted ones, and in the user's units
    coordinates: Coordinates
    domain: Domain  # with the bounds on s

    # One entry, or one row, for each function of (f, c).
    value: Array  # mᵢ(0): the fitted value plus the margin
    jacobian: Array  # ∇mᵢ(0)
    noise: Array  # the noise levels ε_f and ε_c
    noisy: Mask  # whether a measurement has shown more noise than rounding errors

    regression: Regression  # of the transformed outputs
    output_index: Indices  # for each function, its output k. It is 0 for a linear constraint
    sign: Array  # for each function, ±1. It is 0 for a linear constraint
    has_fitted_gradient: Mask  # for each output, whether its gradient comes from the regression
    transform: Transform  # from F to the values that the regression was given
    margins: Array  # for each function, the tightening that the option `confidence` asks for
    hidden_constraint: Hyperplane | None = None  # evaluations seem to fail beyond it

    def value_at(self, S: Array) -> Array:
        """m(s), with shape (functions,) for one step, or (steps, functions) for several."""
        nonlinear_part = self.regression.nonlinear_part(S).take(self.output_index, -1)
        return self.value + S.dot(self.jacobian.T) + self.sign * nonlinear_part

    def jacobian_at(self, s: Array) -> Array:
        """∇m(s), with shape (functions, n)."""
        nonlinear_jacobian = self.regression.nonlinear_jacobian(s).take(self.output_index, 0)
        return self.jacobian + self.sign[:, None] * nonlinear_jacobian

    def hessian(self, s: Array, multipliers: Array) -> Array:
        """The Hessian of the Lagrangian, ∇²m₀(s) + Σᵢ λᵢ·∇²mᵢ(s)."""
        weights = np.concatenate(([1.0], multipliers)) * self.sign
        return self.regression.hessian(s, self.weights_on_outputs(weights))

    @property
    def objective_curvature(self) -> float:
        """The magnitude of the objective's second derivatives, min(√a, ‖∇²m₀(0)‖∞).

        a is the amplitude of the objective's prior. It may be due to terms of higher degree, and √a is then
        far above the Hessian. The result is 0 if the sample points determine only a linear model.
        """
        regression = self.regression
        if regression.dof == 0:
            return 0.0
        hessian_norm = float(np.abs(regression.objective_hessian).sum(axis=1).max())
        return min(float(regression.amplitude[0]) ** 0.5, hessian_norm)

    def weights_on_outputs(self, weights: Array) -> Array:
        """For each output, the sum of the weights of its functions.

        The weights must already include `sign` or its magnitude, or else those of the linear constraints
        would go to output 0.
        """
        return np.bincount(self.output_index, weights, self.has_fitted_gradient.size).astype(float)

    def posterior(self, weights: Array, curvature: float = 0.0) -> Posterior:
        """The error of Σᵢ wᵢ·mᵢ, to which only outputs with a fitted gradient contribute.

        The |wᵢ| of functions with the same output add up. `Posterior` explains `curvature`.
        """
        output_weights = self.weights_on_outputs(np.abs(weights * self.sign)) * self.has_fitted_gradient
        return Posterior(self.regression, output_weights, curvature)

    def gradient_variance(self, weights: Array, curvature: float = 0.0) -> Array:
        """The posterior variance of each entry of Σᵢ wᵢ·∇mᵢ(0)."""
        return self.posterior(weights, curvature).affine_covariance.diagonal()[1:]

    def output_posterior(self, weights: Array) -> Posterior:
        """The error of a weighted sum of the fitted outputs, including those with supplied gradients."""
        return Posterior(self.regression, weights)

    def clip_steps(self, S: Array) -> Array:
        """The rows of S, changed so that they stay short of the bounds and inside the linear constraints.

        Without linear constraints each entry is clipped. With them each step is shortened as a whole, since
        a clipped step may violate a linear constraint that the step itself satisfies.
        """
        lower = SAMPLE_FRACTION_TO_BOUND * self.domain.lower
        upper = SAMPLE_FRACTION_TO_BOUND * self.domain.upper
        is_linear = self.sign == 0
        if is_linear.any():
            feasible = Inequalities.linearized(self.value[is_linear], self.jacobian[is_linear], lower, upper)
            S = S * np.minimum(feasible.max_multiple(S), 1.0)[:, None]
        return np.minimum(np.maximum(S, lower), upper)
