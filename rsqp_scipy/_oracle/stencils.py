"""Evaluates the outputs F on finite-difference stencils, within the bounds and despite failed evaluations.

F stacks the m values that the user's functions return. A stencil consists of the *base point* x and of one or
two points x + a·v_j on each of the n *axes* v_j. By default v_j is the unit vector e_j. The number a is the
point's *offset*, and x_j + a is its *position*, which on a default axis is simply its coordinate j.

An evaluation can fail in two ways. If it returns NaN or inf, the point is moved and evaluated again. If it
returns a wrong number, that shows as an implausibly large change F(x + a·v_j) − F(x). One to three *check
points* at the offsets θ·a, with |θ| < 1, then tell whether the stencil point has failed (see
`is_wrong_change`). If the evaluation at the base point has failed, the change is almost the same at all
points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask
from .._evaluation.functions import Functions, NotFinite
from .._noise.replicates import FAILURE_RATIO, is_wrong_change, retry_factors

# The values of these constants were chosen by trial on the benchmarks.

# A stencil that has to be shortened covers at most this fraction of the distance to a bound, because many
# functions fail on the bound itself.
MAX_STENCIL_FRACTION_TO_BOUND = 0.9
# A stencil stays two-sided as long as the nearer bound is further away than the step divided by this.
MAX_TWO_SIDED_SHORTENING = 3
# A point of a forward difference is reused for a central one if the offsets agree to this relative tolerance.
OFFSET_REUSE_TOLERANCE = 1e-3
# How often one stencil point may be replaced by a check point. A limit is needed because two outputs can jump
# on opposite sides of x, and then a point on either side makes a point on the other look like a failure.
MAX_STENCIL_POINT_REPLACEMENTS = 3
# The base point has failed if most of the other points agree with each other, and at least this many do.
MIN_POINTS_AGAINST_BASE_POINT = 3


class BasePointFailure(Exception):
    """The evaluation at the base point has failed. The one at `nearby_x` agrees with most of the stencil."""

    def __init__(self, nearby_x: Array) -> None:
        super().__init__(nearby_x)
        self.nearby_x = nearby_x


class DifferenceRequest(NamedTuple):
    """The point at which to take differences, and what is known about the outputs there.

    `outputs`, `noise_levels` and `weights` are zero for the outputs that are not differenced.
    """

    x: Array  # the base point
    outputs: Array  # F(x)
    adapters: Sequence[int]  # the indices of the user's functions to difference
    noisy: bool  # whether any of their outputs has more noise than rounding error
    noise_levels: Array  # ε, the bound on the noise of each output
    weights: Array  # the weight of each output in the Lagrangian
    x_scale: Array  # the variable scales at x
    max_plausible_change: Array  # of each output over one variable scale; a faster change gets check points
    check_base_point: bool  # whether the evaluation at x may have failed, so that BasePointFailure is raised
    axes: Array | None = None  # the v_j as columns, or None for the e_j; a zero column is not evaluated
    position_bounds: tuple[Array, Array] | None = None  # lower and upper, or None for the bounds on x


class Parabolas(NamedTuple):
    """For each output and each of k axes, the parabola that interpolates F at the offsets 0, a and b."""

    step: Array  # the requested step h, shape (k,); away from bounds and failures, a = h and b = −h
    a: Array  # shape (k,)
    b: Array  # shape (k,)
    derivative: Array  # the first derivative at the offset 0, shape (m, k)
    curvature: Array  # the second derivative, shape (m, k)

    def replace_axes(self, axis_indices: Indices, other: Parabolas) -> None:
        """Overwrite the parabolas on these axes, in place, with those of `other`."""
        self.step[axis_indices] = other.step
        self.a[axis_indices] = other.a
        self.b[axis_indices] = other.b
        self.derivative[:, axis_indices] = other.derivative
        self.curvature[:, axis_indices] = other.curvature

    @property
    def noise_amplification(self) -> Array:
        """The largest error of `derivative` if each value errs by at most 1. For offsets ±h it is 1/h.

        It is the sum of the absolute weights in the three-point formula
        F′(0) ≈ b/(a·(b − a))·F(a) + a/(b·(a − b))·F(b) − (1/a + 1/b)·F(0).
        """
        a, b = self.a, self.b
        return (np.abs(b / a) + np.abs(a / b)) / np.abs(a - b) + np.abs(1 / a + 1 / b)


class _ForwardStencil(NamedTuple):
    """The points of a forward difference, one on each axis."""

    request: DifferenceRequest
    offsets: Array  # shape (n,)
    outputs: Array  # F at the points, shape (m, n)

    def is_reusable(self, request: DifferenceRequest, offsets: Array) -> bool:
        """Whether these points can serve as the points at `offsets` for another request."""
        # The identity tests only guard a cache. Requests for the same iterate hold the same array x.
        return (
            self.request.x is request.x
            and self.request.axes is request.axes
            and self.request.adapters == request.adapters
            and self.offsets.shape == offsets.shape
            and np.allclose(self.offsets, offsets, rtol=OFFSET_REUSE_TOLERANCE, atol=0)
        )


class _StencilPoints(NamedTuple):
    """k stencil points. When one of them is moved, `positions` and `outputs` are updated in place."""

    axis_indices: Indices  # the axis j of each point
    base_positions: Array  # x_j for each point
    lower: Array  # the lower bound on each position
    upper: Array  # the upper bound on each position
    positions: Array  # x_j + offset for each point
    outputs: Array  # F at the points, shape (m, k)

    def unusable(self) -> Mask:
        """The points at which F is not finite, or which rounding or a bound has put on the base point."""
        is_finite = np.isfinite(self.outputs).all(axis=0)
        return ~is_finite | (self.positions == self.base_positions)


class Stencils:
    """Places and evaluates the points of difference formulas. The caller chooses the steps."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        # The last forward stencil, whose points a central difference at the same x can reuse.
        self._last_forward: _ForwardStencil | None = None
        # The point that `evaluate_first_point` has evaluated ahead of its stencil, and F there.
        self._first_point: tuple[Array, Array] | None = None

    def evaluate_first_point(self, x: Array, step: float, adapters: Sequence[int]) -> tuple[Array, Array]:
        """The point of a forward difference along e₀, and F there. The next stencil reuses the evaluation."""
        functions = self._functions
        first_axis = np.zeros(1, dtype=np.intp)
        offset, _ = self._offsets(x, None, np.full(1, step), first_axis)
        point = x.copy()
        point[0] = np.clip(x + offset, functions.lower, functions.upper)[0]
        outputs = functions.values(point[None], adapters)[0]
        self._first_point = point, outputs
        return point, outputs

    def difference_quotients(self, request: DifferenceRequest, step: Array) -> tuple[Array, Array]:
        """The offsets a, one on each axis, and the quotients (F(x + a_j·v_j) − F(x))/a_j, of shape (m, n)."""
        all_axes = np.arange(step.size)
        offsets, _ = self._offsets(request.x, request.position_bounds, step, all_axes)
        offsets, outputs = self._evaluate_offsets(request, all_axes, offsets)
        self._last_forward = _ForwardStencil(request=request, offsets=offsets, outputs=outputs)
        return offsets, (outputs - request.outputs[:, None]) / offsets

    def parabolas(self, request: DifferenceRequest, axis_indices: Indices, step: Array) -> Parabolas:
        """Interpolate F at x and at two more points on each of these axes. `step` has an entry for each.

        With the difference quotients q_a and q_b of the two points, the second derivative is
        κ = 2·(q_a − q_b)/(a − b), and the first is q_a − κ·a/2.
        """
        a, b = self._offsets(request.x, request.position_bounds, step, axis_indices)
        forward = self._last_forward
        self._last_forward = None
        if forward is not None and forward.is_reusable(request, a):
            a = forward.offsets
            outputs_a = forward.outputs
            b, outputs_b = self._evaluate_offsets(request, axis_indices, b)
        else:
            each_axis_twice = np.tile(axis_indices, 2)
            offsets, outputs = self._evaluate_offsets(request, each_axis_twice, np.concatenate((a, b)))
            a, b = np.split(offsets, 2)
            outputs_a, outputs_b = np.split(outputs, 2, axis=1)

        quotient_a = (outputs_a - request.outputs[:, None]) / a
        quotient_b = (outputs_b - request.outputs[:, None]) / b
        # The two points coincide if only one other float lies within the bounds. Avoid dividing by zero then.
        b = np.where(a == b, -a, b)
        curvature = 2 * (quotient_a - quotient_b) / (a - b)
        derivative = quotient_a - curvature * (a / 2)
        return Parabolas(step=step.copy(), a=a.copy(), b=b, derivative=derivative, curvature=curvature)

    def _bounds(self, position_bounds: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """The lower and upper bounds on the positions, which by default are the bounds on x."""
        if position_bounds is None:
            return self._functions.lower, self._functions.upper
        return position_bounds

    def _offsets(
        self, x: Array, position_bounds: tuple[Array, Array] | None, step: Array, axis_indices: Indices
    ) -> tuple[Array, Array]:
        """Two offsets a and b within the bounds, on each of these axes. A forward difference uses only a.

        They are h and −h for the step h, unless a bound is nearer than h. Then a points away from that bound,
        and b either stops short of it or, if it is very near, is 2a.
        """
        lower, upper = self._bounds(position_bounds)
        to_upper = (upper - x)[axis_indices]
        to_lower = (x - lower)[axis_indices]
        to_nearer = np.minimum(to_upper, to_lower)
        is_near_bound = to_nearer < step
        if not is_near_bound.any():
            return step, -step

        to_further = np.maximum(to_upper, to_lower)
        inward = np.where(to_upper >= to_lower, 1.0, -1.0)
        is_two_sided = to_nearer > step / MAX_TWO_SIDED_SHORTENING
        max_fraction = MAX_STENCIL_FRACTION_TO_BOUND
        a = inward * np.minimum(step, np.where(is_two_sided, max_fraction, max_fraction / 2) * to_further)
        b = np.where(is_two_sided, -max_fraction * inward * to_nearer, 2 * a)
        return np.where(is_near_bound, a, step), np.where(is_near_bound, b, -step)

    def _evaluate_offsets(
        self, request: DifferenceRequest, axis_indices: Indices, offsets: Array
    ) -> tuple[Array, Array]:
        """Evaluate F at k points, given the axis and the offset of each, and move those that fail.

        Return the offsets at which the points ended up, and F there, with shape (m, k). Raises NotFinite if
        F is still not finite at some point after all retries.
        """
        lower, upper = self._bounds(request.position_bounds)
        lower, upper = lower[axis_indices], upper[axis_indices]
        base_positions = request.x[axis_indices]
        positions = np.minimum(np.maximum(base_positions + offsets, lower), upper)
        stencil = _StencilPoints(
            axis_indices=axis_indices,
            base_positions=base_positions,
            lower=lower,
            upper=upper,
            positions=positions,
            outputs=self._evaluate_positions(request, axis_indices, positions),
        )
        self._replace_failed_points(request, stencil)

        for factor in retry_factors():
            unusable = stencil.unusable().nonzero()[0]
            if not unusable.size:
                return stencil.positions - base_positions, stencil.outputs
            self._move_points(request, stencil, unusable, factor * offsets[unusable])

        self._require_finite(stencil)
        # A point that could not be moved off the base point keeps its nominal offset, which is not zero.
        is_at_base = stencil.positions == base_positions
        return np.where(is_at_base, offsets, stencil.positions - base_positions), stencil.outputs

    def _move_points(
        self, request: DifferenceRequest, stencil: _StencilPoints, indices: Indices, offsets: Array
    ) -> None:
        """Move these points to new offsets and evaluate them, except where the new position is not valid."""
        base_positions = stencil.base_positions[indices]
        positions = base_positions + offsets
        is_within_bounds = (stencil.lower[indices] <= positions) & (positions <= stencil.upper[indices])
        is_valid = is_within_bounds & (positions != base_positions)
        if not is_valid.any():
            return
        moved = indices[is_valid]
        positions = positions[is_valid]
        stencil.positions[moved] = positions
        stencil.outputs[:, moved] = self._evaluate_positions(request, stencil.axis_indices[moved], positions)
        self._replace_failed_points(request, stencil)

    def _require_finite(self, stencil: _StencilPoints) -> None:
        """Raise NotFinite unless F is finite at all points."""
        not_finite = ~np.isfinite(stencil.outputs)
        if not_finite.any():
            functions = self._functions
            name = functions.adapters[functions.adapters_of(not_finite)[0]].name
            variable = functions.free[stencil.axis_indices[stencil.unusable().argmax()]]
            raise NotFinite(f"{name} is NaN or inf on every side of x along x[{variable}]")

    def _replace_failed_points(self, request: DifferenceRequest, stencil: _StencilPoints) -> None:
        """Replace the points at which a failed evaluation has returned finite numbers.

        The change of an output at the offset a is implausible if it exceeds
        max_plausible_change·|a|/x_scale + FAILURE_RATIO·ε. The point that exceeds this by the largest factor
        is checked first. The search ends at the first point that the check does not show to have failed.
        """
        n_replacements = np.zeros(stencil.axis_indices.size, dtype=int)
        x_scale = request.x_scale[stencil.axis_indices]
        while True:
            changes = stencil.outputs - request.outputs[:, None]
            scaled_offsets = np.abs(stencil.positions - stencil.base_positions) / x_scale
            max_changes = request.max_plausible_change[:, None] * scaled_offsets
            max_changes += FAILURE_RATIO * request.noise_levels[:, None]
            is_implausible = (np.abs(changes) > max_changes) & np.isfinite(changes)
            if not is_implausible.any():
                return
            excess = np.where(is_implausible, np.abs(changes) / max_changes, 0.0)
            k = int(np.argsort(-excess.max(axis=0))[0])
            output = int(excess[:, k].argmax())
            replaced = self._check_point(request, stencil, k, output)
            if not replaced:
                return
            n_replacements[k] += 1
            if n_replacements[k] == MAX_STENCIL_POINT_REPLACEMENTS:
                return

    def _check_point(self, request: DifferenceRequest, stencil: _StencilPoints, k: int, output: int) -> bool:
        """Evaluate check points for point k, at which this output has changed implausibly.

        If point k has failed, the last check point replaces it. Return whether this happened.
        """
        stencil_changes = stencil.outputs[output] - request.outputs[output]
        axis = stencil.axis_indices[[k]]
        base_position = stencil.base_positions[k]
        positions: list[float] = []  # of the check points
        outputs: list[Array] = []  # F there

        def change_at(factor: float) -> float:
            position = base_position + factor * (stencil.positions[k] - base_position)
            if position == base_position or not stencil.lower[k] <= position <= stencil.upper[k]:
                return np.nan
            positions.append(position)
            outputs.append(self._evaluate_positions(request, axis, np.array([position]))[:, 0])
            return outputs[-1][output] - request.outputs[output]

        def points_at(on_axis: list[float]) -> Array:
            return self._points_at(request, axis.repeat(len(on_axis)), np.array(on_axis))

        if is_wrong_change(stencil_changes[k], change_at) and positions:
            # The earlier check points did not contradict point k, so they may have failed as it did.
            self._functions.discard(points_at([stencil.positions[k], *positions[:-1]]))
            stencil.positions[k] = positions[-1]
            stencil.outputs[:, k] = outputs[-1]
            return True
        if request.check_base_point and positions:
            check_changes = np.array(outputs)[:, output] - request.outputs[output]
            _raise_if_base_point_failed(stencil_changes, points_at(positions), check_changes)
        return False

    def _points_at(self, request: DifferenceRequest, axis_indices: Indices, positions: Array) -> Array:
        """The points with these axes and positions, with shape (k, n)."""
        if request.axes is not None:
            steps = (request.axes[:, axis_indices] * (positions - request.x[axis_indices])).T
            return np.clip(request.x + steps, self._functions.lower, self._functions.upper)
        points = np.repeat(request.x[None], axis_indices.size, axis=0)
        points[np.arange(axis_indices.size), axis_indices] = positions
        return points

    def _evaluate_positions(
        self, request: DifferenceRequest, axis_indices: Indices, positions: Array
    ) -> Array:
        """F at the points with these axes and positions, with shape (m, k)."""
        points = self._points_at(request, axis_indices, positions)
        if request.axes is not None:
            # A point on a zero axis is the base point, where F is known.
            outputs = np.tile(request.outputs, (axis_indices.size, 1))
            has_axis = request.axes[:, axis_indices].any(axis=0)
            if has_axis.any():
                outputs[has_axis] = self._functions.values(points[has_axis], request.adapters)
            return outputs.T

        if self._first_point is not None:
            first_x, first_outputs = self._first_point
            self._first_point = None
            if np.array_equal(first_x, points[0]):
                blocks = [first_outputs[None]]
                if len(points) > 1:
                    blocks.append(self._functions.values(points[1:], request.adapters))
                return np.concatenate(blocks).T
        return self._functions.values(points, request.adapters).T


def _raise_if_base_point_failed(stencil_changes: Array, check_points: Array, check_changes: Array) -> None:
    """Raise BasePointFailure if one output has almost the same change at a check point and at most points.

    Two changes agree if they differ by less than the check point's change divided by FAILURE_RATIO.
    """
    all_changes = np.append(stencil_changes, check_changes)
    for point, change in zip(check_points, check_changes):
        n_agreeing = np.count_nonzero(FAILURE_RATIO * np.abs(all_changes - change) < abs(change))
        if n_agreeing > all_changes.size / 2 and n_agreeing >= MIN_POINTS_AGAINST_BASE_POINT:
            raise BasePointFailure(point)
