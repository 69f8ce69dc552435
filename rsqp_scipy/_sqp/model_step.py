"""Steps 2 and 3 on a fitted model: the same LP and QP, repeated along its curvature at no evaluation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from .._arrays import Array, Mask, largest
from .._oracle.fit.model import Model
from .._projection import project
from .relaxation import Relaxation
from .scaling import Scaling

PASSES = 8  # at most; most steps take two or three
SETTLED = 0.003  # the share of the gain so far, and of the noise, below which a further pass is pointless
INTERIOR = 0.05  # the share of the LP's gain that is given up, so that the QP has an interior
NEGATIVE = 0.3  # negative curvature counts as this share of its size, so that steps along it are long
LEAST_CURVATURE = 1e-7  # of the slope over the radius: H must be definite
BACKTRACKING = (1.0, 0.5, 0.2, 0.05, 0.01, 0.001)
RELAXED = 1e3  # the most for ‖λ‖ over the slope, in a step that cannot meet the rows
SPURIOUS = 0.3  # multipliers that fall to this share when the rows get room for their noise were made of it
CANCELLING, NOISY_ROWS = 20.0, 0.003  # ‖λ‖ over the slope, and λ·ε over the gain, from which that is tried


class ModelStep(NamedTuple):
    s: Array
    multipliers: Array  # of the rows of c, none negative: an equality's is on one of its two rows
    bound_multipliers: Array  # positive where an upper bound holds a variable, negative for a lower one
    value: Array  # the model's (f, c) at s
    relaxation: float  # r, in the rows' scales
    length: float  # ‖s‖∞ over the radius
    solved: bool = True  # if not, quadprog failed, and s says nothing of where the model's solution is


class ModelSubproblems:
    """min f(s) subject to c(s) ≤ r, the bounds and ‖s‖∞ ≤ radius, where r is the least that is possible."""

    def __init__(self, scaling: Scaling) -> None:
        self.scaling, self._lp = scaling, Relaxation()
        self._multipliers: Array = np.zeros(scaling.rows.size)

    def solve(self, model: Model, radius: float) -> ModelStep:
        noise, scaling = model.noise[1:], self.scaling
        step = self._passes(model, radius, self._multipliers, None)
        band = step.multipliers.dot(noise)
        doubtful = band > NOISY_ROWS * scaling.objective * radius or step.relaxation > 0
        doubtful = doubtful or step.multipliers.dot(scaling.rows) > CANCELLING * scaling.objective
        if (not step.solved or (doubtful and band > 0)) and step.relaxation < 2 * scaling.violation(noise):
            # Rows that only their noise sets apart pin s to where it crosses, with huge multipliers.
            roomy = self._passes(model, radius, 0 * noise, noise)
            step = roomy if not step.solved or roomy.multipliers.dot(noise) < SPURIOUS * band else step
        self._multipliers = step.multipliers
        return step

    def _passes(self, model: Model, radius: float, multipliers: Array, room: Array | None) -> ModelStep:
        rows, unit, n = self.scaling.rows, self.scaling.objective, model.frame.x.size
        lower, upper = np.maximum(model.domain.lower, -radius), np.minimum(model.domain.upper, radius)
        shift, box = 0 * rows if room is None else room, np.concatenate((np.eye(n), -np.eye(n)))
        duals: Array = np.concatenate((multipliers * rows, np.zeros(2 * n)))
        s: Array = 0 * lower
        value, jacobian = model.value, model.jacobian
        c: Array = (value[1:] - shift) / rows
        first, relaxation, penalty, reach = largest(c), 0.0, 0.0, np.inf
        solved = False
        for _ in range(PASSES):
            J, H, violation = (
                jacobian[1:] / rows[:, None],
                model.hessian(s, duals[: c.size] / rows),
                largest(c),
            )
            normals, limits = (
                np.concatenate((J, box)),
                np.maximum(np.concatenate((s - upper, lower - s)), -reach),
            )
            least = LEAST_CURVATURE * (unit + duals[: c.size].sum()) / max(radius, 1e-3)
            Z = inverse_factor(H, normals[duals > 0], least)
            qp = _QP(jacobian[0].dot(Z), normals.dot(Z), limits, model, room is None and not relaxation)
            if (solution := qp.solve(c - relaxation)) is None:
                rho = self._lp.solve(c, J, limits[n:], -limits[:n])[0]
                relaxation = rho + (
                    INTERIOR * (violation - rho) if rho > 1e-9 * violation else 1e-9 * violation
                )
                qp = qp._replace(with_equalities=False)
                if (solution := qp.solve(c - relaxation) or qp.solve(c - relaxation, 1e-9)) is None:
                    break
            d, duals, solved = -Z.dot(solution[0]), solution[1], True
            change = J.dot(d)
            psi_v, psi_o = violation - largest(c + change), -jacobian[0].dot(d) - max(d.dot(H).dot(d), 0) / 2
            penalty = max(1.5 * duals[: c.size].sum(), 0.3 * penalty, 1e-6 * unit)
            penalty = max(penalty, -psi_o / (0.9 * psi_v)) if psi_v > 1e-13 else penalty
            if relaxation > 0:  # the multipliers answer to H, and H to them
                duals = duals / max(duals[: c.size].sum() / (RELAXED * unit), 1.0)
            decrease, merit, correction = psi_o + penalty * psi_v, value[0] + penalty * violation, None
            for alpha in (1.0, *BACKTRACKING):
                trial = s + alpha * d if correction is None else s + alpha * d + alpha**2 * correction
                there = model.at(trial)
                c_there = (there[1:] - shift) / rows
                if there[0] + penalty * largest(c_there) <= merit - 0.01 * alpha * decrease:
                    break
                if correction is None:  # of second order, for the curvature of the rows
                    bent = qp.solve(c_there - change - relaxation) if c.size else None
                    correction = 0 * d if bent is None else -Z.dot(bent[0]) - d
            else:
                break
            s, value, c = np.minimum(np.maximum(trial, lower), upper), there, c_there
            moved, length = largest(np.abs(d)), largest(np.abs(s))
            reach = 2 * (reach if alpha == 1 else alpha * moved)
            gained = model.value[0] - value[0] + penalty * (first - largest(c))
            band = model.noise[0] + duals[: c.size].dot(model.noise[1:] / rows)
            met = relaxation > 0 or largest(c - 0.05 * model.noise[1:] / rows) <= 1e-3 * length**2
            if moved < 0.02 * length or (decrease < SETTLED * (gained + band) and met):
                break
            jacobian = model.jacobian_at(s)
        held = duals[c.size :].reshape(2, n) * (
            np.abs(s - (model.domain.upper, model.domain.lower)) < 1e-9 * radius
        )
        s = np.where(held[0] > 0, model.domain.upper, np.where(held[1] > 0, model.domain.lower, s))
        return ModelStep(
            s,
            duals[: c.size] / rows,
            held[0] - held[1],
            value,
            relaxation,
            largest(np.abs(s)) / radius,
            solved,
        )


class _QP(NamedTuple):
    """One pass, in the coordinates in which H is I."""

    target: Array
    normals: Array  # of the rows of c, and then of the box
    limits: Array  # of the box
    model: Model
    with_equalities: bool  # if not, each is two rows

    def solve(self, c: Array, slack: float = 1e-14) -> tuple[Array, Array] | None:
        limits, domain = np.concatenate((c, self.limits)), self.model.domain
        count, distinct = domain.equalities, domain.distinct
        if not (self.with_equalities and count):
            return project(self.target, self.normals.copy(), limits, 0, None, slack)
        kept: Mask = np.ones(limits.size, dtype=bool)
        kept[distinct : c.size] = False
        if (solution := project(self.target, self.normals[kept], limits[kept], count, None, slack)) is None:
            return None
        duals = np.zeros(limits.size)
        duals[kept], duals[~kept] = solution[1], -solution[1][:count]
        return solution[0], np.maximum(duals, 0)


def inverse_factor(H: Array, active: Array, least: float) -> Array:
    """Z, where (Z·Zᵀ)⁻¹ is H made definite.

    At a solution H need only be definite along the active rows. So that block is mended first, and then
    its Schur complement, which leaves Newton's step on those rows as it is.
    """

    def mended(M: Array) -> tuple[Array, float]:
        values, vectors, _ = dsyevd(M)
        return vectors / np.sqrt(np.maximum(np.maximum(values, -NEGATIVE * values), least)), values[0]

    Z, lowest = mended(H)
    if lowest >= -least or not 0 < len(active) < len(H):
        return Z
    Q = np.linalg.qr(active.T, mode="complete")[0]
    across, along = Q[:, : len(active)], Q[:, len(active) :]
    Z = along @ mended(along.T @ H @ along)[0]
    coupling = Z.T @ H @ across
    schur = across.T @ H @ across - coupling.T @ coupling
    return np.concatenate((Z, (across - Z @ coupling) @ mended(schur)[0]), axis=1)
