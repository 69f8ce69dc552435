"""The noise levels in force, and the probes that keep them and the supplied derivatives honest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import EPS, Array, Mask
from . import noise
from .functions import Functions
from .sizes import Sizes

FAR_TOO_SMALL = 10.0  # a measured level must be this many times the stated one to overrule it
CHANGED = 4.0  # two estimates of one level seldom differ by this factor
NEGLIGIBLE = 300 * EPS  # noise below this share of a row's magnitude is ordinary rounding
_CHECK = noise.NODES[[1, 3]]


class Levels:
    """Bounds on the noise of each row of F and of each entry of its supplied derivatives.

    In the stated levels, NaN stands for "estimate it".
    """

    def __init__(
        self, functions: Functions, sizes: Sizes, values: Array, derivatives: Array, rng: np.random.Generator
    ) -> None:
        self.functions, self.sizes, self.rng = functions, sizes, rng
        self.stated, self.stated_derivatives = values, derivatives
        self.values = np.fmax(values, 0.0)
        self.derivatives = np.fmax(derivatives, 0.0)[:, None]  # (rows, 1), or (rows, n) once measured
        self.rough = self.values > 0  # the rows with more noise than rounding explains
        self.understated: dict[tuple[int, bool], tuple[float, float]] = {}  # (adapter, is its derivative)
        self.magnitude = np.zeros(functions.rows)
        self._span = noise.SPAN
        self._line: noise.Line | None = None
        self._checked: Array | None = None

    def line(self, x: Array) -> noise.Line:
        if self._line is None or self._line.x is not x:
            self._line = noise.Line(x, self.sizes.at(x), self.functions.lower, self.functions.upper, self.rng)
            self._checked = None
        return self._line

    def looks_smooth(self, x: Array, values: Array, jacobian: Array, error: Array, differenced: bool) -> bool:
        """Whether the Jacobian predicts the values nearby: one call, or two if it comes from differences."""
        line = self.line(x)
        terms = np.abs(jacobian) @ self.sizes.at(x)
        self.magnitude = np.maximum(self.magnitude, np.abs(values) + terms)
        rounding = 20 * EPS * (np.abs(values) + terms) + 4 * self.values
        if not differenced:
            point = line.points(1e-7, noise.NODES[-1:])
            miss = (
                self.functions.values(point, self.functions.everyone)[0] - values - jacobian @ (point[0] - x)
            )
            allowed = rounding + 1e-11 * terms + 1e-13 * self.magnitude + error @ np.abs(point[0] - x)
            return bool((np.abs(miss) <= allowed).all())
        # Tiny differences cannot see noise that is smooth up close, so these points lie far wider apart.
        self._checked = self.functions.values(line.points(noise.SPAN, _CHECK), self.functions.everyone)
        (a, b), offset = _CHECK, line.offset(noise.SPAN)
        near, far = (self._checked - values) / _CHECK[:, None]
        bend = (far - near) / (b - a)  # the parabola through the three values has slope near − a·bend at x
        miss = near - a * bend - jacobian @ offset
        allowed = 0.02 * np.abs(bend) + 2e-7 * terms + rounding / a + error @ np.abs(offset)
        flat = (near == 0) & (far == 0)
        return bool((np.abs(miss) <= allowed).all() and not flat.any())

    def measure(self, x: Array, values: Array, supplied: Sequence[int], span: float | None = None) -> bool:
        """Estimate the levels near x, and return whether they changed enough to matter.

        With a `span`, look for coarser noise than was seen so far: the levels can only rise.
        """
        functions, line = self.functions, self.line(x)
        jacobians: list[Array] = []

        def sample(span: float, nodes: Array) -> Array:
            if span == noise.SPAN and nodes is noise.NODES and self._checked is not None and not supplied:
                table, new = np.empty((nodes.size, functions.rows)), ~np.isin(nodes, _CHECK)
                table[~new] = self._checked
                table[new] = functions.values(line.points(span, nodes[new]), functions.everyone)
                return table
            wanted = () if jacobians else supplied
            table, derivatives = functions.sample(line.points(span, nodes), functions.everyone, wanted)
            jacobians.append(derivatives)
            return table

        found, needed = noise.estimate(sample, values, span or self._span, line.longest)
        if span is None:
            self._span = min(needed, 6 * noise.SPAN)
        else:
            found = np.where(found > CHANGED * self.values, found, np.nan)
        self.magnitude = np.maximum(self.magnitude, np.abs(values))
        old, was_rough = self.values, self.rough
        self.values = self._merge(old, found, self.stated, False)
        self.rough = (self.values > NEGLIGIBLE * self.magnitude) | (self.stated > 0)
        changed = _differ(old, self.values)[self.rough | was_rough].any()
        if supplied and span is None:
            changed |= self._measure_derivatives(jacobians[0])
        return bool(changed)

    def _measure_derivatives(self, jacobians: Array) -> bool:
        finite = np.isfinite(jacobians).all(axis=(1, 2))
        if finite.sum() < noise.POINTS - 2:
            return False
        table = jacobians[finite].reshape(finite.sum(), -1)
        sigma, shown = noise.deviation(noise.NODES[finite], table)
        # An entry that only looks rough beside its own smooth change is left alone: a narrower line would
        # cost as many derivative calls again.
        shown &= sigma > 1e-9 * np.abs(table).max(axis=0)
        found = np.where(shown, noise.BOUND * sigma, 0.0).reshape(jacobians.shape[1:])
        old = self.derivatives
        self.derivatives = self._merge(old, found, self.stated_derivatives[:, None], True)
        return bool(_differ(old.mean(axis=1), self.derivatives.mean(axis=1)).any())

    def _merge(self, old: Array, found: Array, stated: Array, derivative: bool) -> Array:
        """Pool estimates that agree, and take the new one otherwise. A stated level stands unless refuted."""
        merged = np.where(_differ(old, found), found, np.hypot(old, found) / 2**0.5)
        merged = np.where(np.isnan(found), old, merged)
        floor = 0.0 if derivative else NEGLIGIBLE * self.magnitude
        refuted = (merged > FAR_TOO_SMALL * stated) & (merged > floor)
        rows: Mask = refuted.reshape(len(refuted), -1).any(axis=1)
        for i in self.functions.owners(rows):
            block = self.functions.slices[i]
            self.understated[i, derivative] = (stated[block][rows[block]].max(), merged[block].max())
        return np.where(refuted | ~(stated > 0), merged, stated)

    def wrong_derivatives(
        self, x: Array, values: Array, jacobian: Array, supplied: Sequence[int]
    ) -> list[int]:
        """The adapters whose supplied derivative, integrated along a line, plainly misses their change."""
        line = self.line(x)
        span = 10 * noise.SPAN if self.rough.any() else noise.SPAN
        table, jacobians = self.functions.sample(line.points(span, np.array([0.5, 1])), supplied, supplied)
        offset = line.offset(span)
        start, middle, end = jacobian @ offset, *(jacobians @ offset)
        simpson, trapezoid = (start + 4 * middle + end) / 6, (start + end) / 2
        change = table[1] - values
        allowed = (
            3 * np.abs(simpson - trapezoid)
            + 1e-3 * (np.abs(change) + np.abs(simpson))
            + 6 * self.values
            + 2 * (self.derivatives * np.abs(offset)).sum(axis=1)
            + NEGLIGIBLE * self.magnitude
        )
        return self.functions.owners(self.functions.mask(supplied) & (np.abs(change - simpson) > allowed))


def _differ(old: Array, new: Array) -> Mask:
    return (new > CHANGED * old) | (old > CHANGED * new)
