"""The model that the fitted oracle hands out, and its coordinates. Both are immutable."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Indices, Mask
from ..._problem.points import Domain, Iterate
from .posterior import Posterior
from .regression import Regression
from .transform import Transform

BOUNDARY_SHARE = 0.7  # a sample goes at most this far toward a bound, on which many functions are singular
PARALLEL = 1e-9  # a step that crosses a linear row by this share of its length runs along it


class Coordinates(NamedTuple):
    """Steps s from x: in typical sizes or, for the variables in `log`, in the logarithm."""

    x: Array
    x_scale: Array
    is_logarithmic: Mask | None = None

    def to_steps(self, points: Array) -> Array:
        S = (points - self.x) / self.x_scale
        return S if self.is_logarithmic is None else np.where(self.is_logarithmic, np.log(points / self.x), S)

    def to_points(self, S: Array) -> Array:
        return self.x + self.x_scale * (
            S if self.is_logarithmic is None else np.where(self.is_logarithmic, np.expm1(S), S)
        )


class SurrogateModel(NamedTuple):
    """(f, c) as functions of the step s. Row 0 is the objective's.

    Supplied derivatives and linear rows are in `jacobian` as they are, and only the curvature is fitted.
    """

    iterate: Iterate  # with the sampled values, in the user's units
    coordinates: Coordinates
    domain: Domain  # with the bounds on s
    value: Array
    jacobian: Array
    noise: Array  # ε_f and ε_c
    noisy: Mask  # the rows in which a measurement has shown more than rounding
    regression: Regression
    output_index: Indices  # the row of `fit` behind each row
    sign: Array  # its factor, and zero for a linear row
    has_fitted_gradient: Mask  # the rows of `fit` whose gradients come from it
    transform: Transform  # from F to what `fit` was given
    margins: Array  # by which `value` is above the fit, for the rows that are to hold with some confidence
    hidden_constraint: tuple[Array, float] | None = None  # a and b, where runs seem to fail beyond a·s = b

    def value_at(self, S: Array) -> Array:
        return (
            self.value
            + S.dot(self.jacobian.T)
            + self.sign * self.regression.nonlinear_part(S).take(self.output_index, -1)
        )

    def jacobian_at(self, s: Array) -> Array:
        return self.jacobian + self.sign[:, None] * self.regression.nonlinear_jacobian(s).take(
            self.output_index, 0
        )

    def hessian(self, s: Array, multipliers: Array) -> Array:
        """Of the Lagrangian."""
        return self.regression.hessian(
            s, self.weights_on_outputs(np.concatenate(([1.0], multipliers)) * self.sign)
        )

    @property
    def objective_curvature(self) -> float:
        """The objective's. The amplitude alone may stand for terms of higher degree, and be far above."""
        fit = self.regression
        if not fit.dof:
            return 0.0
        return min(float(fit.amplitude[0]) ** 0.5, float(np.abs(fit.objective_hessian).sum(axis=1).max()))

    def weights_on_outputs(self, weights: Array) -> Array:
        return np.bincount(self.output_index, weights, self.has_fitted_gradient.size).astype(float)

    def posterior(self, weights: Array, curvature: float = 0.0) -> Posterior:
        """The error of the sum of the rows with these weights, but for rows with supplied derivatives."""
        return Posterior(
            self.regression,
            self.weights_on_outputs(np.abs(weights * self.sign)) * self.has_fitted_gradient,
            curvature,
        )

    def gradient_variance(self, weights: Array, curvature: float = 0.0) -> Array:
        """Of each entry of that sum's gradient."""
        return self.posterior(weights, curvature).affine_covariance.diagonal()[1:]

    def output_posterior(self, weights: Array) -> Posterior:
        """The same for weights on the rows of `fit`, whatever their derivatives."""
        return Posterior(self.regression, weights)

    def clip_steps(self, S: Array) -> Array:
        """These steps, cut short of the bounds and the linear rows."""
        lower, upper = BOUNDARY_SHARE * self.domain.lower, BOUNDARY_SHARE * self.domain.upper
        if (linear := (self.sign == 0).nonzero()[0]).size:  # clipping would leave them, so steps only shorten
            J, identity = self.jacobian[linear], np.eye(lower.size)
            length = np.linalg.norm(J, axis=1) + 1e-300
            room = np.concatenate((np.maximum(-self.value[linear], 0) / length, upper, -lower))
            rise = S @ np.concatenate((J / length[:, None], identity, -identity)).T
            blocked = rise > room + PARALLEL * np.abs(S).max(axis=1, keepdims=True)
            S = S * np.where(blocked, room / rise, 1.0).min(axis=1, keepdims=True)
        return np.minimum(np.maximum(S, lower), upper)
