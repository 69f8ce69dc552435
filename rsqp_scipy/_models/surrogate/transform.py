"""A logarithmic transformation for constraint outputs that grow very fast beyond their limit.

Delays, stresses and probabilities are positive quantities q with a limit q̄, and log(q/q̄) is far nearer to a
polynomial than q is. The user may return only v = q − q̄, so q̄ is unknown. But the slack q̄ − q is below q̄,
and we estimate q̄ from the largest slack seen. The regression then fits, in place of the output v,

    T(v) = limit + factor·scale·log(1 + (v − limit)/scale),

where |scale| is the estimate of q̄. T is increasing and T(limit) = limit, so the feasible set is unchanged.
The factor makes T(v) = v at the iterate too. As with Box and Cox's transformations, the likelihood decides
which outputs are transformed.

An output is one of the values F that the user's functions return. Its *limit* is its lb or ub, and its
*slack* is the distance from the limit on the feasible side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Indices, Mask
from .regression import Regression

# These four were chosen by trial on the benchmarks.

# |scale| over the largest slack. It is above 1, so that the logarithm is finite at that slack.
LOG_SCALE_PER_SLACK = 1.2
# The logarithm is tried once a violation exceeds this many times the largest slack. Over a narrower range it
# changes little.
MIN_VIOLATION_TO_TRY_LOG = 2
# With a violation of over this many times the largest slack, the logarithm is used unless the likelihood is
# clearly against it. There may be too few sample points to show that it is better.
MIN_VIOLATION_TO_PRESUME_LOG = 20.0
# The difference in the deviance, −2·log(likelihood), that counts as clear.
SIGNIFICANT_DEVIANCE_DIFFERENCE = 4.0

# If the iterate is within this fraction of the largest slack from the limit, the formula for the factor is
# nearly 0/0, and we use its limiting value of 1.
UNIT_FACTOR_TOLERANCE = 1e-6
# The least value for the largest slack, which keeps the scale from being zero.
MIN_TRANSFORM_SLACK = 1e-100


class Transform(NamedTuple):
    """T for some outputs, and the identity for the others. Each field has one entry for each of the first."""

    output_index: Indices  # their positions in F
    limit: Array
    scale: Array  # positive for an upper limit, and negative for a lower one
    factor: Array

    def __call__(self, values: Array) -> Array:
        """Transform F, which is the last axis of `values`."""
        if not self.output_index.size:
            return values
        logarithm = np.log(self._log_argument(values))
        values = values.copy()
        values[..., self.output_index] = self.limit + self.factor * self.scale * logarithm
        return values

    def log_derivative(self, values: Array) -> Array:
        """log T′(v), for the transformed outputs only."""
        return np.log(self.factor / self._log_argument(values))

    def _log_argument(self, values: Array) -> Array:
        """1 + (v − limit)/scale, but no less than its value at the largest slack that set the scale."""
        argument = 1 + (values[..., self.output_index] - self.limit) / self.scale
        return np.maximum(argument, 1 - 1 / LOG_SCALE_PER_SLACK)


class TransformSelector:
    """Decides which outputs are transformed, and remembers that from one regression to the next.

    The candidates are the constraint outputs that have exactly one limit and no supplied derivative.
    """

    def __init__(self, output_index: Indices, limit: Array, sign: Array, is_supplied: Mask) -> None:
        """Function i of (f, c) is sign[i]·(F[output_index[i]] − limit[i]).

        An index beyond the end of F belongs to a linear constraint. `is_supplied` marks the outputs that have
        a supplied derivative.
        """
        n_outputs = is_supplied.size
        n_limits = np.bincount(output_index, minlength=n_outputs)[:n_outputs]
        is_candidate = (n_limits == 1) & ~is_supplied
        is_candidate[0] = False  # the objective
        functions = np.isin(output_index, is_candidate.nonzero()[0]).nonzero()[0]
        # These have one entry for each candidate.
        self._output_index = output_index[functions]
        self._limit = limit[functions]
        self._sign = sign[functions]
        self._is_selected = np.zeros(functions.size, dtype=bool)

    def transform_at(self, iterate_values: Array, all_values: Array) -> Transform:
        """The transform of the selected outputs. The arguments are F at the iterate and the sample points."""
        return self._make_transform(iterate_values, all_values, self._is_selected)

    def select(
        self,
        iterate_values: Array,
        all_values: Array,
        window_values: Array,
        regress: Callable[[Array, Indices], Regression],
    ) -> None:
        """Update the selection, by fitting `window_values` with and without the logarithm.

        `window_values` has F at the sample points of the regression. `regress(columns, output_index)` fits
        columns of values at those points, and `output_index` says from which output each column comes.

        With D for the deviance, the advantage of the logarithm is D(v) − D(T(v)) + 2·dof·mean(log T′(v)). The
        last term is the Jacobian of the change of variables. An output is selected if its advantage is
        clearly positive, and stays selected while it is positive. An output with a very large violation is
        selected unless its advantage is clearly negative.
        """
        max_slack = (self._sign * (self._limit - all_values[:, self._output_index])).max(axis=0, initial=0.0)
        max_violation = (self._sign * (window_values[:, self._output_index] - self._limit)).max(axis=0)
        has_wide_range = (max_violation > MIN_VIOLATION_TO_TRY_LOG * max_slack) & (max_slack > 0)
        is_tried = self._is_selected | has_wide_range
        if not is_tried.any():
            return

        transform = self._make_transform(iterate_values, all_values, is_tried)
        outputs = transform.output_index
        columns = np.column_stack((window_values[:, outputs], transform(window_values)[:, outputs]))
        regression = regress(columns, np.tile(outputs, 2))
        plain_deviance, log_deviance = regression.deviance.reshape(2, -1)
        jacobian_term = 2 * regression.dof * transform.log_derivative(window_values).mean(axis=0)
        advantage = plain_deviance - log_deviance + jacobian_term

        threshold = np.where(self._is_selected, 0.0, SIGNIFICANT_DEVIANCE_DIFFERENCE)
        threshold[max_violation > MIN_VIOLATION_TO_PRESUME_LOG * max_slack] = -SIGNIFICANT_DEVIANCE_DIFFERENCE
        self._is_selected[is_tried] = advantage > threshold[is_tried]

    def _make_transform(self, iterate_values: Array, all_values: Array, which: Mask) -> Transform:
        """The transform of these candidates, with the factors that leave `iterate_values` unchanged."""
        outputs = self._output_index[which]
        if not outputs.size:
            empty = np.empty(0)
            return Transform(output_index=outputs, limit=empty, scale=empty, factor=empty)
        limit = self._limit[which]
        sign = self._sign[which]
        max_slack = (sign * (limit - all_values[:, outputs])).max(axis=0, initial=MIN_TRANSFORM_SLACK)
        scale = LOG_SCALE_PER_SLACK * sign * max_slack
        unit_transform = Transform(
            output_index=outputs, limit=limit, scale=scale, factor=np.ones(outputs.size)
        )
        excess = iterate_values[outputs] - limit
        transformed_excess = unit_transform(iterate_values)[outputs] - limit
        is_off_limit = np.abs(excess) > UNIT_FACTOR_TOLERANCE * max_slack
        return unit_transform._replace(factor=np.where(is_off_limit, excess / transformed_excess, 1.0))
