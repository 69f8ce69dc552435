"""Quasi-Newton approximations H to the Hessian of the Lagrangian.

H is kept as a factor Z of its inverse, H⁻¹ = Z·Zᵀ. An update then costs O(n²) and cannot lose definiteness,
and the QP needs no factorization. In the coordinates u = Z⁻¹d, H is I, s is Z⁻¹s and y is Zᵀy.
"""

import numpy as np

from .._arrays import Array, max_or_zero
from .._problem.points import Domain, Iterate
from .multipliers import least_squares_multipliers
from .scaling import Scaling
from .step import Step

LEAST_CURVATURE = 1e-3  # the paper skips an update whose yᵀs is below this share of sᵀHs
DAMPING_THRESHOLD, NOISY_DAMPING = (
    0.01,
    0.1,
)  # we raise yᵀs to this share instead; to more if it is lost in the noise
QUADRATIC_TOLERANCE = (
    0.01  # L counts as quadratic along s if it leaves its parabola by less than this share of yᵀs
)
LEAST_SLOPE = 0.01  # of the objective's scale: the first H comes from a larger slope, or else from the scale
OTHER_ENTRY = 0.1  # of the geometric mean of the measured curvatures, for the entries of H that have none
LEAST_FIRST_FACTOR, MOST_FIRST_FACTOR = 0.01, 1e8  # of the self-scaling that corrects a guessed H
LEAST_FACTOR = 0.5  # of any other self-scaling
SR1_NOISE, SR1_COSINE = 10, 0.01  # SR1 needs |vᵀs| above so many errors of yᵀs, plus this share of ‖v‖·‖s‖
LEAST_EIGENVALUE, MOST_EIGENVALUE = 0.005, 1e9  # of the SR1 update along v
MOST_GAIN = 1e8  # gᵀH⁻¹g over the objective's scale, beyond which the singular values of Z are clipped
SINGULAR_VALUES = 1e-6, 1e3  # to this range, in typical sizes over the root of that scale


class SkippingBFGS:
    """The paper's: BFGS from I, with least-squares multipliers and two rules for skipping an update."""

    def __init__(self, domain: Domain, scaling: Scaling, first: Iterate, curvature: Array | None) -> None:
        self.domain, self.scaling = domain, scaling
        self.reset(first, curvature)

    def reset(self, iterate: Iterate, curvature: Array | None) -> None:
        self.inverse_factor: Array = np.eye(iterate.x.size)

    def set_inverse_factor(self, Z: Array) -> None:
        """Take over curvature that was measured."""
        self.inverse_factor, self._guessed = Z, False

    def update(self, old: Iterate, new: Iterate, step: Step, u: Array) -> bool:
        """Learn from the move from `old` to `new`, which is Z·u. Return False if the update is skipped."""
        multipliers = least_squares_multipliers(new, step, self.domain.n_equalities, self.scaling.x_scale)
        y = self._gradient_change(old, new, multipliers)
        curvature, noise = float(y.dot(u)), 0.0
        if new.jacobian_error is not None:
            # ε_g bounds a 2-norm and ε_J a row's 1-norm.
            epsilon_g, epsilon_j = (
                np.linalg.norm(new.jacobian_error[0]),
                new.jacobian_error[1:].sum(axis=1).max(initial=0.0),
            )
            noise = (epsilon_g + max_or_zero(np.abs(multipliers)) * epsilon_j) * np.linalg.norm(new.x - old.x)
        if usable := bool(curvature >= LEAST_CURVATURE * u.dot(u) > 0 and curvature >= noise):
            self._bfgs(u, y)
        return usable

    def _gradient_change(self, old: Iterate, new: Iterate, multipliers: Array) -> Array:
        """Zᵀy."""
        change = new.jacobian - old.jacobian
        return (change[0] + multipliers.dot(change[1:])).dot(self.inverse_factor)

    def _bfgs(self, s: Array, y: Array) -> None:
        curvature = float(y.dot(s))
        if curvature > 0:  # damping promises it, but for rounding
            self.inverse_factor += self.inverse_factor.dot(s)[:, None] * (
                s / (float(s.dot(s)) ** 0.5 * curvature**0.5) - y / curvature
            )


class DampedBFGS(SkippingBFGS):
    """Starts in the problem's own units, and damps an update (Powell) where the paper skips it.

    It takes the QP's multipliers, which cost nothing and solve as many problems.
    """

    def reset(self, iterate: Iterate, curvature: Array | None) -> None:
        """A diagonal H: the measured curvature if there is any, else one whose step is a typical size."""
        size, scale = self.scaling.x_scale, self.scaling.objective_scale
        slope = max_or_zero(np.abs(iterate.g * size))
        diagonal: Array | float = slope if slope > LEAST_SLOPE * scale else scale  # per typical size squared
        known = None if curvature is None else curvature * size**2
        self._guessed, self._updates = known is None or not (known > 0).any(), 0
        if known is not None and not self._guessed:
            typical = np.exp(np.log(known[known > 0]).mean())
            diagonal = np.where(known > 0, known, OTHER_ENTRY * typical)
        self.inverse_factor = np.diag(size / np.sqrt(diagonal))

    def update(self, old: Iterate, new: Iterate, step: Step, u: Array) -> bool:
        multipliers, s = step.multipliers, new.x - old.x
        y = self._gradient_change(old, new, multipliers)
        curvature, expected, noise = float(y.dot(u)), float(u.dot(u)), 0.0  # yᵀs, sᵀHs and the error of yᵀs
        if new.jacobian_error is not None:
            error = (
                new.jacobian_error
                if old.jacobian_error is None
                else np.maximum(new.jacobian_error, old.jacobian_error)
            )
            noise = float(np.linalg.norm((error[0] + np.abs(multipliers).dot(error[1:])) * s))
        # A yᵀs that is lost in the noise still shows an H that is too large.
        if not (max(curvature, expected) > noise and 1e-280 < expected < 1e280 and y.dot(y) < 1e280):
            return False
        # Along a parabola, L changes by its first slope and half of yᵀs.
        change = new.f - old.f + multipliers.dot(new.c - old.c) - (old.g + multipliers.dot(old.J)).dot(s)
        quadratic = abs(change - curvature / 2) <= QUADRATIC_TOLERANCE * curvature
        # Self-scaling (Oren and Luenberger). The first pair corrects a guess. Later ones only shrink H, as
        # BFGS is quick to learn that H is too small and slow to learn that it is too large.
        factor = max(curvature, noise) / expected
        if self._guessed and curvature > noise:
            factor = min(max(factor, LEAST_FIRST_FACTOR), MOST_FIRST_FACTOR)
        else:
            factor = 1.0 if quadratic else min(max(factor, LEAST_FACTOR), 1.0)
        self._guessed, self._updates = False, self._updates + 1
        if factor != 1:
            root = factor**0.5
            self.inverse_factor /= root
            u, y, expected = u * root, y / root, expected * factor
        least = (DAMPING_THRESHOLD if curvature > noise else NOISY_DAMPING) * expected
        if curvature < least:
            theta = (expected - least) / (expected - curvature)
            self._bfgs(u, theta * y + (1 - theta) * u)
        elif not (quadratic and self._updates > 1 and self._rank_one(u, y, noise)):
            self._bfgs(u, y)
        self._limit(new.g)
        return True

    def _rank_one(self, s: Array, y: Array, noise: float) -> bool:
        """The SR1 update, I + v·vᵀ/vᵀs with v = y − s, if it is well defined and safely definite.

        Unlike BFGS it keeps what earlier steps showed, so it is exact on a quadratic after n of them.
        """
        v = y - s
        along, squared = float(v.dot(s)), float(v.dot(v))
        if not abs(along) > SR1_NOISE * noise + SR1_COSINE * (squared * float(s.dot(s))) ** 0.5:
            return False
        eigenvalue = 1 + squared / along
        if not (LEAST_EIGENVALUE < eigenvalue < MOST_EIGENVALUE and squared > 0):
            return False
        self.inverse_factor += self.inverse_factor.dot(v)[:, None] * (v * ((eigenvalue**-0.5 - 1) / squared))
        return True

    def _limit(self, g: Array) -> None:
        """Along straight directions H shrinks without end, and the QP would drown in its own rounding."""
        slope = g.dot(self.inverse_factor)
        if MOST_GAIN * self.scaling.objective_scale < slope.dot(slope) < np.inf:
            unit = self.scaling.x_scale[:, None] / self.scaling.objective_scale**0.5
            directions, lengths, _ = np.linalg.svd(self.inverse_factor / unit)
            self.inverse_factor = unit * directions * np.clip(lengths, *SINGULAR_VALUES)
