"""What the oracle hands out. Each is immutable, and the method knows the oracle by these alone."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices

LINEAR_FEASIBILITY_TOLERANCE = 1e-7  # a linear row that is met to this share of its scale is not left again


class Domain(NamedTuple):
    """The bounds of the free variables, and the order of the rows of c (see `Rows`)."""

    lower: Array
    upper: Array
    n_equalities: int
    n_distinct: int
    linear: Indices = np.zeros(0, dtype=int)  # the rows of a LinearConstraint

    def merge_equality_multipliers(self, multipliers: Array) -> Array:
        """The multipliers with both rows of each equality in one."""
        multipliers = multipliers.copy()
        multipliers[: self.n_equalities] -= multipliers[self.n_distinct :]
        multipliers[self.n_distinct :] = 0
        return multipliers


class NoiseBounds(NamedTuple):
    """ε_f, and ε_c for each row: bounds on the errors of the values."""

    f: float
    c: Array


class Point(NamedTuple):
    """The values at x."""

    x: Array
    f: float
    c: Array
    outputs: Array  # F, in the user's form
    supplied_jacobian: Array | None = (
        None  # the supplied derivatives as they came, once the point is accepted
    )


class Iterate(NamedTuple):
    """A point with its derivatives and error bounds. Row 0 of `jacobian` and `error` is the objective's."""

    x: Array
    f: float
    c: Array
    jacobian: Array
    jacobian_error: Array | None  # bounds each entry of `jacobian`; None spares the arithmetic on zeros
    noise: NoiseBounds
    noisy: bool  # whether a value or a supplied derivative errs by more than rounding
    x_scale: Array  # the variables' typical sizes: `Sizes.at`
    wide_x_scale: Array  # `Sizes.widest`
    supplied_gradient: Array | None = None  # the supplied gradient if it is in use, fixed variables included
    # For the oracle itself: the same in the user's form.
    outputs: Array = np.empty(0)
    output_jacobian: Array = np.empty((0, 0))
    output_jacobian_error: Array | None = None
    supplied_jacobian: Array | None = None

    @property
    def g(self) -> Array:
        return self.jacobian[0]

    @property
    def J(self) -> Array:
        return self.jacobian[1:]


class FunctionSummary(NamedTuple):
    """What a run has learnt of the user's functions. Integers are the indices of adapters."""

    noise: Array  # the level in force for each row of F, and zero for mere rounding
    derivative_noise: Array  # the same for the row's supplied derivatives
    noisy: bool
    n_gradients: int  # how many were formed
    wrong_derivatives: list[int]  # those whose supplied derivative disagrees with their values
    trust_jac: bool  # whether such derivatives stayed in use
    understated_noise: dict[
        tuple[int, bool], tuple[float, float]
    ]  # (adapter, derivative?): (stated, measured)
    failing_adapter: int | None  # one whose runs keep failing beside the answer
