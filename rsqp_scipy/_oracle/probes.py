"""Cheap tests of whether the derivatives tell the truth about the values nearby."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, every
from .._evaluation.functions import Functions
from .differences import ROOT_EPS
from .levels import NEGLIGIBLE, Levels
from .noise import NODES, SPAN, Line
from .points import Iterate
from .sizes import Sizes

_PAIR = [1, 3]  # two of the nodes of a full estimate, which can then reuse them


class Texture(NamedTuple):
    agrees: bool  # if not, there may be noise or a wrong derivative
    flat: bool = False  # some row shows no change, as rounded output does
    wild: bool = False  # some sizes may be far too large
    curvature: float = 0.0  # of the objective, per typical size squared

    @property
    def smooth(self) -> bool:
        return self.agrees and not self.flat


class Probes:
    def __init__(self, functions: Functions, sizes: Sizes, levels: Levels, rng: np.random.Generator) -> None:
        self.functions, self.sizes, self.levels, self.rng = functions, sizes, levels, rng

    def line(self, x: Array) -> Line:
        return Line(x, self.sizes.at(x), self.functions.lower, self.functions.upper, self.rng)

    def texture(self, iterate: Iterate, line: Line, differenced: bool, thorough: bool) -> Texture:
        """Compare the Jacobian with the values on a line: two calls, or one if it is supplied.

        A supplied one gets two more if it fails the first, or with `thorough`.
        """
        functions, levels, values, jacobian = self.functions, self.levels, iterate.raw, iterate.raw_jacobian
        terms = np.abs(jacobian) @ self.sizes.at(iterate.x)
        magnitude = np.abs(values) + terms
        levels.magnitude = np.maximum(levels.magnitude, magnitude)
        rounding = 20 * EPS * magnitude + 4 * levels.values
        if not differenced:
            x = line.points(1e-7, NODES[-1:])[0]
            miss = np.abs(functions.value(x) - values - jacobian @ (x - iterate.x))
            excused = rounding + 1e-11 * terms + 1e-13 * levels.magnitude
            if every(miss <= excused) and not thorough:
                return Texture(agrees=True)
        # Tiny differences cannot see noise that is smooth up close, so these points lie far wider apart.
        nodes, offset = NODES[_PAIR], line.offset(SPAN)
        table = functions.values(line.points(SPAN, nodes), functions.everyone)
        line.known = dict(zip(_PAIR, table))
        near, far = (table - values) / nodes[:, None]
        bend = (far - near) / (nodes[1] - nodes[0])  # the parabola's slope at x is near − node·bend
        slope = jacobian @ offset
        allowed = 0.02 * np.abs(bend) + 2e-7 * terms + rounding / nodes[0]
        if iterate.raw_error is not None:
            allowed += iterate.raw_error @ np.abs(offset)
        misfit = np.abs(near - nodes[0] * bend - slope)
        agrees = misfit <= allowed
        line.up_close = misfit * (ROOT_EPS / SPAN) if differenced else miss
        # Wild: no trend to be seen, on the scale of the value itself, though all is calm up close.
        calm = 1e-7 * terms < 0.01 * np.abs(bend) if differenced else miss < 0.01 * np.abs(bend)
        tame = np.where(agrees, 10 * (np.abs(values) + np.abs(slope)), 0.1 * (np.abs(values) + np.abs(near)))
        wild = bool(((calm & (np.abs(bend) > tame) & (values != 0)) | ~np.isfinite(bend)).any())
        if not differenced:  # a row without slope misses by its curvature and its rounding, even up close
            return Texture(every(agrees & (miss <= excused + 1e-9 * np.abs(bend))), False, wild)
        flat = ((near == 0) & (far == 0)) | ~jacobian.any(axis=1)
        return Texture(every(agrees), bool(flat.any()), wild, abs(float(bend[0])) / SPAN**2)

    def shrink_sizes(self, first: Iterate) -> bool:
        """Shrink the sizes over which a function is far from linear, and return whether there were any.

        Only two kinds of size are in doubt: a guess for a start at zero, and a large start, which may be an
        offset such as a date or a map coordinate.
        """
        functions, sizes, x = self.functions, self.sizes, first.x
        doubtful, shrunk = sizes.guessed | (sizes.start > 30), False
        least = np.where(sizes.guessed, 1e-15, 1.0)
        # Noise too may outweigh a value that happens to be near zero, but not a thousandfold.
        excess = np.where(sizes.guessed, 1e3, 0.01)
        inward = np.where(functions.upper - x >= x - functions.lower, 1.0, -1.0)
        for _ in range(4):
            columns = (doubtful & (sizes.start > 3 * least)).nonzero()[0]
            if not columns.size:
                break
            step = (SPAN * sizes.start * inward)[columns]
            points = x + step[:, None] * np.eye(x.size)[columns]
            change = functions.values(points, functions.everyone) - first.raw
            linear, value = first.raw_jacobian.T[columns] * step[:, None], np.abs(first.raw)
            bend = np.abs(change - linear)
            curved = bend > 0.5 * np.maximum(np.abs(change), np.abs(linear))
            curved &= (bend > excess[columns, None] * value) & (value > 0)
            # The length, in steps, over which the bend catches up with the slope or with the value.
            lengths = np.where(curved, np.maximum(np.abs(linear) / bend, np.sqrt(value / bend)), 0.0)
            length = np.where(lengths.any(axis=1), np.clip(lengths.max(axis=1), 1e-3, 1), 0.0)
            length[~np.isfinite(change).all(axis=1)] = 1
            size = np.zeros(x.size)
            size[columns] = length * np.abs(step)
            doubtful, excess[:] = size > 0, 0.01
            sizes.shrink(doubtful, np.maximum(size, least))
            shrunk |= bool(doubtful.any())
        return shrunk

    def wrong_derivatives(self, line: Line, supplied: Sequence[int]) -> list[int]:
        """The adapters whose supplied derivative, integrated along the line, plainly misses their change.

        The stretch leaves x out, where a jump would make any derivative look wrong.
        """
        levels = self.levels
        span = 20 * SPAN if levels.rough.any() else SPAN
        points = line.points(span, np.array([0.4, 0.7, 1]))
        table, jacobians = self.functions.sample(points, supplied, supplied)
        offset = 0.6 * line.offset(span)
        start, middle, end = jacobians @ offset
        simpson, trapezoid, change = (start + 4 * middle + end) / 6, (start + end) / 2, table[2] - table[0]
        allowed = (
            3 * np.abs(simpson - trapezoid)
            + 1e-3 * (np.abs(change) + np.abs(simpson))
            + 6 * levels.values
            + 2 * (levels.derivatives * np.abs(offset)).sum(axis=1)
            + NEGLIGIBLE * levels.magnitude
        )
        return self.functions.owners(self.functions.mask(supplied) & (np.abs(change - simpson) > allowed))
