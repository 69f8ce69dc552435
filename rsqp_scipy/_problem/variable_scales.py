"""The variable scales, x_scale: the unit in which each variable's steps and tolerances are measured.

Unless the user states them, they are guessed. The *initial scale* of a variable is |x0|, or 1 if x0 is zero,
and at most the distance between its bounds. At a point x the scale is, entry by entry,

    x_scale(x) = min(max(min(|x − origin|, |x|), min_scale), upper − lower).

At first, origin = 0 and min_scale = min(initial scale, 1). So the scale follows |x|, but does not vanish as
x passes through zero. `VariableScales` is an immutable value. Its methods return one with another initial
scale, origin or min_scale, for when evaluations show that they are far off.

A stated scale is never corrected. It serves as min_scale, with origin = x0, and the first argument of the max
is multiplied by STATED_SCALE_PER_DISTANCE. So it holds until x is far from both x0 and zero.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, Mask

# These thresholds were chosen by trial on the benchmarks.

# A variable with |x0| up to this starts at zero, so x0 says nothing about its scale.
ZERO_START_TOLERANCE = 1e-100
# The result of `wide_at` is at most this multiple of x_scale.
MAX_WIDE_SCALE_RATIO = 100
# An initial scale counts as enlarged if it exceeds this multiple of |x0|.
ENLARGED_SCALE_RATIO = 3
# In `following_effects`, a variable's minimum scale is halved if its relative effect is above this.
DOMINANT_RELATIVE_EFFECT = 0.6
# It is doubled if the relative effect is at most this.
WEAK_RELATIVE_EFFECT = 0.2
# Bounds that are less than this many variable scales apart indicate how far the variable may have to move.
INFORMATIVE_BOUND_WIDTH = 200
# Steps are a few scales long, so a scale must grow with the distance covered if x is to go far or diverge.
STATED_SCALE_PER_DISTANCE = 0.1
# With a smaller scale relative to |x|, a difference step would be lost in the rounding of x.
MIN_STATED_RELATIVE_SCALE = 1e-6


class VariableScales(NamedTuple):
    """The scales of the n free variables. All vectors have shape (n,)."""

    x0: Array
    bound_width: Array
    origin: Array  # x0 for a variable whose start is an offset, as a date is, and otherwise zero
    initial: Array
    min_scale: Array
    are_stated: bool = False

    @classmethod
    def stated(cls, x0: Array, lower: Array, upper: Array, x_scale: Array) -> "VariableScales":
        """The user's scales."""
        width = upper - lower
        x_scale = np.minimum(x_scale, width)
        return cls(x0, width, origin=x0, initial=x_scale, min_scale=x_scale, are_stated=True)

    @classmethod
    def from_start(cls, x0: Array, lower: Array, upper: Array) -> "VariableScales":
        """The scales before any evaluation."""
        width = upper - lower
        initial = np.minimum(np.where(np.abs(x0) <= ZERO_START_TOLERANCE, 1.0, np.abs(x0)), width)
        return cls(x0, width, origin=np.zeros(x0.size), initial=initial, min_scale=np.minimum(initial, 1.0))

    @property
    def default(self) -> Array:
        """The initial scale of a variable that starts at zero."""
        return self.initial if self.are_stated else np.minimum(self.bound_width, 1.0)

    @property
    def is_guessed(self) -> Mask:
        """The variables that start at zero."""
        return np.abs(self.x0) <= ZERO_START_TOLERANCE

    def _with_initial(self, initial: Array, min_scale: Array | float = 1.0) -> "VariableScales":
        """New initial scales, up to the width of the bounds, and new minimum scales, up to those."""
        if self.are_stated:
            return self
        initial = np.minimum(initial, self.bound_width)
        return self._replace(initial=initial, min_scale=np.minimum(initial, min_scale))

    def at(self, x: Array) -> Array:
        """x_scale(x). A large |x0| has no lasting effect on it, since x0 may only have been a poor guess."""
        magnitude = np.minimum(np.abs(x - self.origin), np.abs(x))
        if self.are_stated:
            magnitude = np.maximum(
                STATED_SCALE_PER_DISTANCE * magnitude, MIN_STATED_RELATIVE_SCALE * np.abs(x)
            )
        return np.minimum(np.maximum(magnitude, self.min_scale), self.bound_width)

    def for_sampling(self, x: Array) -> Array:
        """x_scale(x) or, for a guessed scale between narrow bounds, its geometric mean with their width."""
        x_scale = self.at(x)
        is_narrow = self.bound_width < INFORMATIVE_BOUND_WIDTH * np.maximum(x_scale, self.initial)
        return np.where(is_narrow & (not self.are_stated), np.sqrt(x_scale * self.bound_width), x_scale)

    def wide_at(self, x: Array) -> Array:
        """The initial scales, clipped to between x_scale(x) and MAX_WIDE_SCALE_RATIO·x_scale(x)."""
        x_scale = self.at(x)
        return np.maximum(x_scale, np.minimum(self.initial, MAX_WIDE_SCALE_RATIO * x_scale))

    def enlarged_by_influence(self, values: Array, abs_jacobian: Array) -> "VariableScales":
        """Enlarge the initial scales that are too small to affect any function.

        A user may start a variable at 1e-8, say, only to avoid zero. `values` has the values y of some
        functions, and `abs_jacobian` has |∂y_i/∂x_j|. With the initial scales s, the magnitude of function i
        is M_i = max(|y_i|, max_j s_j·|∂y_i/∂x_j|). s_j is raised to min_i M_i/|∂y_i/∂x_j|, the distance over
        which x_j changes some function by its magnitude, but not beyond the default scale. All minimum
        scales are reset to min(s, 1).
        """
        magnitudes = np.maximum(np.abs(values), (abs_jacobian * self.initial).max(axis=1))
        influence = (abs_jacobian / np.where(magnitudes > 0, magnitudes, 1.0)[:, None]).max(axis=0)
        enlarged = np.maximum(self.initial, np.minimum(1 / influence, self.default))
        return self._with_initial(enlarged)

    @property
    def may_be_too_small(self) -> bool:
        """Whether some initial scale is below its default, so that `enlarged_by_influence` could raise it."""
        return bool((self.initial < self.default).any())

    @property
    def is_enlarged(self) -> Mask:
        """The variables with a nonzero start whose initial scale has been raised well above |x0|."""
        return ~self.is_guessed & (self.initial > ENLARGED_SCALE_RATIO * np.abs(self.x0))

    def shrunk(self, variables: Mask, new_scale: Array, from_start: bool = True) -> "VariableScales":
        """Lower the initial scale of these variables to `new_scale`, and reset all minimum scales.

        With `from_start`, their origin moves to x0. Otherwise x_scale(x) would still be at least |x|.
        """
        origin = np.where(variables & from_start, self.x0, self.origin)
        return self._replace(origin=origin)._with_initial(np.where(variables, new_scale, self.initial))

    def following_effects(self, x: Array, effects: Array) -> "VariableScales":
        """Adapt the minimum scales so that no variable's effect becomes small enough for noise to hide it.

        That could happen when a variable with a large scale passes through zero and its scale follows |x|.
        effects[i, j] ≥ 0 is the change of output i when x_j changes by its scale. The relative effect of x_j
        is max_i (effects[i, j] / max_k effects[i, k]). The minimum scale becomes x_scale(x), halved if the
        relative effect is dominant and doubled if it is weak. It stays between min(its old value, 1) and the
        initial scale.
        """
        relative_effect = (effects / (effects.max(axis=1, keepdims=True) + TINY)).max(axis=0)
        is_dominant = relative_effect > DOMINANT_RELATIVE_EFFECT
        is_weak = relative_effect <= WEAK_RELATIVE_EFFECT
        target = self.at(x) * np.where(is_dominant, 0.5, np.where(is_weak, 2.0, 1.0))
        return self._with_initial(self.initial, np.maximum(target, np.minimum(self.min_scale, 1.0)))

    def widened(self, x: Array, new_scale: Array) -> "VariableScales":
        """Set the initial and the minimum scale to `new_scale` where that exceeds `wide_at(x)`.

        The caller has found that noise hides the change of the functions over shorter distances.
        """
        wider = new_scale > self.wide_at(x)
        return self._with_initial(
            np.where(wider, new_scale, self.initial), np.where(wider, new_scale, self.min_scale)
        )
