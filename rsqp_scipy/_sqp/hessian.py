"""Quasi-Newton approximations H to the Hessian of the Lagrangian.

H is kept as a factor Z of its inverse, H⁻¹ = Z·Zᵀ. An update then costs O(n²) and cannot lose definiteness,
and the QP needs no factorization. In the coordinates u = Z⁻¹d, H is I, s is Z⁻¹s and y is Zᵀy.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate
from .multipliers import least_squares_multipliers
from .scaling import Scaling
from .step import Step


class SkippingBFGS:
    """The paper's: BFGS from I, with least-squares multipliers and two rules for skipping an update."""

    def __init__(self, oracle: Oracle, iterate: Iterate, scaling: Scaling) -> None:
        self.oracle, self.scaling = oracle, scaling
        self.skips = self.updates = 0
        self.reset(iterate, None)

    def reset(self, iterate: Iterate, weights: Array | None) -> None:
        self.Z = np.eye(iterate.x.size)

    def update(self, old: Iterate, new: Iterate, step: Step, u: Array) -> None:
        """Learn from the move from `old` to `new`, which is Z·u."""
        multipliers = least_squares_multipliers(new, step, self.oracle.rows.equalities, self.scaling.size)
        y = self._gradient_change(old, new, multipliers)
        curvature, noise = float(y.dot(u)), 0.0
        if new.error is not None:
            # ε_g bounds a 2-norm and ε_J a row's 1-norm.
            epsilon_g, epsilon_j = np.linalg.norm(new.error[0]), new.error[1:].sum(axis=1).max(initial=0.0)
            noise = (epsilon_g + np.abs(multipliers).max(initial=0.0) * epsilon_j) * np.linalg.norm(
                new.x - old.x
            )
        if curvature >= 1e-3 * (u.dot(u)) > 0 and curvature >= noise:
            self._bfgs(u, y)
        else:
            self.skips += 1

    def _gradient_change(self, old: Iterate, new: Iterate, multipliers: Array) -> Array:
        """Zᵀy."""
        change = new.jacobian - old.jacobian
        return (change[0] + multipliers.dot(change[1:])).dot(self.Z)

    def _bfgs(self, s: Array, y: Array) -> None:
        curvature = float(y.dot(s))
        self.Z += self.Z.dot(s)[:, None] * (s / (float(s.dot(s)) ** 0.5 * curvature**0.5) - y / curvature)


class DampedBFGS(SkippingBFGS):
    """Starts in the problem's own units, and damps an update (Powell) where the paper skips it."""

    def reset(self, iterate: Iterate, weights: Array | None) -> None:
        size = self.scaling.size
        if 10 > 1 and size.size:
            # Sizes of the same order most likely share a unit, and then say nothing about curvature.
            centre = np.exp(np.log(size).sum() / size.size)
            size = np.minimum(np.maximum(centre, size / 10), size * 10)
        # The first step moves some variable by its size.
        scale = float(np.abs(iterate.g * size).max(initial=0.0))
        if not scale > 1e-2 * self.scaling.objective:
            scale = self.scaling.objective
        if iterate.error is not None and weights is None:
            scale = max(scale, 1e-4 * abs(iterate.f) * 1)
        diagonal = 1.0 * scale / size**2
        known = self.oracle.curvature(np.zeros(iterate.c.size) if weights is None else weights)
        self._rescale = True
        if known is not None and 1 and (weights is not None or 1):
            scaled = known * size**2
            curved = scaled > 0
            if curved.any():
                typical = np.exp(np.log(scaled[curved]).mean())
                diagonal = np.where(curved, np.maximum(scaled, 1e-4 * typical), 0.1 * typical) / size**2
                self._rescale = 0
        self.Z = np.diag(diagonal**-0.5)
        self.updates = 0

    def update(self, old: Iterate, new: Iterate, step: Step, u: Array) -> None:
        self._learn(old, new, step, u)
        # Along straight directions H shrinks without end, and the QP would drown in its own rounding.
        pull = new.g.dot(self.Z)
        if pull.dot(pull) > 1e8 * self.scaling.objective:
            unit = self.scaling.size[:, None] / self.scaling.objective**0.5
            directions, lengths, _ = np.linalg.svd(self.Z / unit)
            self.Z = unit * directions * np.clip(lengths, 1e-6, 1e3)

    def _learn(self, old: Iterate, new: Iterate, step: Step, u: Array) -> None:
        multipliers = step.multipliers
        if 0 == 1 or (0 == 2 and (step.relaxation > 0 or u.dot(u) < 0.9 * (step.u @ step.u))):
            multipliers = least_squares_multipliers(new, step, self.oracle.rows.equalities, self.scaling.size)
        y = self._gradient_change(old, new, multipliers)
        curvature, expected, noise = float(y.dot(u)), float(u.dot(u)), 0.0
        if new.error is not None:
            error = new.error if old.error is None else np.maximum(new.error, old.error)
            error = error[0] + np.abs(multipliers) @ error[1:]
            noise = 1.0 * float(np.linalg.norm(error * (new.x - old.x)))
        if not (max(curvature, expected) > noise and expected > 1e-250 and float(y.dot(y)) < 1e250):
            self.skips += 1
            return
        self.updates += 1
        ratio = max(curvature, noise) / expected
        # On a quadratic, L changes by its mean slope times the step.
        slope = (old.g + multipliers.dot(old.J)).dot(new.x - old.x)
        change = new.f - old.f + multipliers.dot(new.c - old.c)
        quadratic = abs(change - slope - curvature / 2) <= 1e-2 * curvature
        if self._rescale and curvature > noise:
            # The first pair shows the scale of H (Oren and Luenberger).
            factor = min(max(ratio, 1e-2), 1e8)
        else:
            factor = min(max(ratio, 0.5), 1.0) if not quadratic else 1.0
        self._rescale = False
        if factor != 1:
            root = factor**0.5
            self.Z /= root
            u, y, expected = u * root, y / root, expected * factor
        damp = 0.1 if curvature <= noise else 0.01
        if curvature < damp * expected:
            theta = (1 - damp) * expected / (expected - curvature)
            y = theta * y + (1 - theta) * u
            across = y - damp * u
            excess = float(across @ across) / (damp * expected) / 1e30
            if excess > 1:
                y = damp * u + across / excess**0.5
        elif 1 and quadratic and self.updates > 1 and self._rank_one(u, y, noise):
            return
        self._bfgs(u, y)

    def _rank_one(self, s: Array, y: Array, noise: float) -> bool:
        """The SR1 update, I + v·vᵀ/vᵀs with v = y − s, if it is well defined and safely definite.

        Unlike BFGS it keeps what earlier steps showed, so it is exact on a quadratic after n of them.
        """
        v = y - s
        along, squared = float(v.dot(s)), float(v.dot(v))
        if not abs(along) > 10 * noise + 1e-2 * (squared * float(s.dot(s))) ** 0.5:
            return False
        eigenvalue = 1 + squared / along
        if not 0.005 < eigenvalue < 1e9:
            return False
        self.Z += self.Z.dot(v)[:, None] * (v * ((eigenvalue**-0.5 - 1) / squared))
        return True
