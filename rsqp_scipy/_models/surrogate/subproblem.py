"""Steps 2 and 3 on a fitted model: the same LP and QP, repeated along its curvature at no evaluation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from ..._arrays import Array, Mask, max_or_zero
from ..._linalg.projection import project
from ..._linalg.qr import complete_qr
from ..._sqp.penalty import AdaptivePenalty
from ..._sqp.relaxation import RelaxationLP
from ..._sqp.scaling import Scaling
from .model import SurrogateModel

INSIDE, MOST_INSIDE = 0.3, 0.005  # of a row's violation, and at most of its scale
PASSES = 8  # at most; most steps take two or three
SETTLED = 0.003  # the share of the gain so far, and of the noise, below which a further pass is pointless
NEGLIGIBLE = 0.02  # a pass that moves s by less than this share of its length is the last too
REACH_GROWTH = 2  # after backtracking, each pass may go so many times as far as the one before
INTERIOR = 0.05  # the share of the LP's gain that is given up, so that the QP has an interior
LEAST_RELAXATION = 1e-9  # of the violation, for the same end where the LP meets the rows
SLACK, LOOSE_SLACK = 1e-14, 1e-9  # of the QP's rows: the second is for when quadprog refuses the first
NEGATIVE = 0.3  # negative curvature counts as this share of its size, so that steps along it are long
MIN_RELATIVE_CURVATURE = 1e-7  # of the slope over the radius: H must be definite
THETA1, THETA2 = 0.1, 0.01  # the paper's θ₁ and θ₂, for the passes
BACKTRACKING = (1.0, 0.5, 0.2, 0.05, 0.01, 0.001)
ON_BOUND = 1e-9  # in radii: a side of the box within this of a bound is that bound
RELAXED = 1e3  # the most for ‖λ‖ over the slope, in a step that cannot meet the rows
SPURIOUS = 0.3  # multipliers that fall to this share when the rows get room for their noise were made of it
CANCELLING_MULTIPLIER_RATIO, NOISY_ROWS = (
    20.0,
    0.003,
)  # ‖λ‖ over the slope, and λ·ε over the gain, from which that is tried
NOISE_EXPLAINED_VIOLATION = 2  # and the most for r, in noise levels, that noise may explain


class SurrogateStep(NamedTuple):
    s: Array
    multipliers: Array  # of the rows of c, none negative: an equality's is on one of its two rows
    bound_multipliers: Array  # positive where an upper bound holds a variable, negative for a lower one
    value: Array  # the model's (f, c) at s
    relaxation: float  # r, in the rows' scales
    relative_length: float  # ‖s‖∞ over the radius
    solved: bool = True  # if not, quadprog failed, and s says nothing of where the model's solution is


class SurrogateSubproblem:
    """min f(s) subject to c(s) ≤ r, the bounds and ‖s‖∞ ≤ radius, where r is the least that is possible."""

    def __init__(self, scaling: Scaling, check_time: Callable[[], None] = lambda: None) -> None:
        self.scaling, self._lp, self._check_time = scaling, RelaxationLP(), check_time
        self._multipliers: Array = np.zeros(scaling.constraint_scale.size)

    def solve(self, model: SurrogateModel, radius: float) -> SurrogateStep:
        # A step that lands just beyond a limit again and again leaves no feasible point to return. So from
        # there it aims a little inside.
        inequalities, over = (
            slice(1 + model.domain.n_equalities, 1 + model.domain.n_distinct),
            0 * model.value,
        )
        over[inequalities] = (
            INSIDE * np.maximum((model.value - model.noise) * (model.sign != 0), 0)[inequalities]
        )
        over[1:] = np.minimum(over[1:], MOST_INSIDE * self.scaling.constraint_scale)
        if (
            over.any()
            and not (step := self._solve(model._replace(value=model.value + over), radius)).relaxation
        ):
            return step._replace(value=step.value - over)
        return self._solve(model, radius)

    def _solve(self, model: SurrogateModel, radius: float) -> SurrogateStep:
        noise, scaling = model.noise[1:], self.scaling
        step = self._passes(model, radius, self._multipliers, None)
        if (
            not step.solved and model.hidden_constraint is not None
        ):  # it is only a guess, and gives way to the rows
            return self._solve(model._replace(hidden_constraint=None), radius)
        band = step.multipliers.dot(noise)
        cancelling = (
            step.multipliers.dot(scaling.constraint_scale)
            > CANCELLING_MULTIPLIER_RATIO * scaling.objective_scale
        )
        doubtful = (
            band > NOISY_ROWS * scaling.objective_scale * radius
            or cancelling
            or step.relaxation > 0
            or not step.solved
        )
        if doubtful and step.relaxation < NOISE_EXPLAINED_VIOLATION * scaling.violation(noise):
            # Rows that only their noise sets apart pin s to where it crosses, with huge multipliers.
            roomy = self._passes(model, radius, 0 * noise, noise)
            step = roomy if not step.solved or roomy.multipliers.dot(noise) < SPURIOUS * band else step
        self._multipliers = step.multipliers
        return step

    def _passes(
        self, model: SurrogateModel, radius: float, multipliers: Array, room: Array | None
    ) -> SurrogateStep:
        rows, unit, n = self.scaling.constraint_scale, self.scaling.objective_scale, model.coordinates.x.size
        lower, upper = np.maximum(model.domain.lower, -radius), np.minimum(model.domain.upper, radius)
        shift, box = 0 * rows if room is None else room, np.concatenate((np.eye(n), -np.eye(n)))
        wall, distance = (
            (np.zeros((0, n)), 0.0)
            if model.hidden_constraint is None
            else (model.hidden_constraint[0][None], model.hidden_constraint[1])
        )

        def trial(s: Array, value: Array) -> _Trial:
            return _Trial(s, value, (value[1:] - shift) / rows)

        duals: Array = np.concatenate((multipliers * rows, np.zeros(2 * n + len(wall))))
        here, jacobian, m = trial(0 * lower, model.value), model.jacobian, rows.size
        first, relaxation, reach, solved = max_or_zero(here.c), 0.0, np.inf, False
        rule = AdaptivePenalty(self.scaling, THETA1, None)
        for _ in range(PASSES):
            self._check_time()
            s, c = here.s, here.c
            g, J, H = jacobian[0], jacobian[1:] / rows[:, None], model.hessian(s, duals[:m] / rows)
            normals = np.concatenate((J, box, wall))
            limits = np.maximum(np.concatenate((s - upper, lower - s)), -reach)
            limits = np.concatenate((limits, wall @ s - distance))
            least = MIN_RELATIVE_CURVATURE * (unit + duals[:m].sum()) / radius
            Z = convexified_inverse_factor(H, normals[duals > 0], least)
            qp = _QP(Z, g.dot(Z), normals.dot(Z), limits, model, relaxation, room is None and not relaxation)
            if (solution := qp.solve(c)) is None:
                relaxation = self._relaxation(c, J, limits[n : 2 * n], -limits[:n])
                qp = qp._replace(relaxation=relaxation, with_equalities=False)
                if (solution := qp.solve(c) or qp.solve(c, LOOSE_SLACK)) is None:
                    break
            (d, duals), solved = solution, True
            change = J.dot(d)
            psi_v, psi_o = max_or_zero(c) - max_or_zero(c + change), -g.dot(d) - max(d.dot(H).dot(d), 0) / 2
            penalty = rule.update(psi_o, psi_v, duals[:m] / rows)
            if relaxation > 0:  # the multipliers answer to H, and H to them
                duals = duals / max(duals[:m].sum() / (RELAXED * unit), 1.0)
            decrease = psi_o + penalty * psi_v
            found = _backtrack(lambda s: trial(s, model.value_at(s)), here, qp, d, change, penalty, decrease)
            if found is None:
                break
            alpha, there = found
            here = there._replace(s=np.minimum(np.maximum(there.s, lower), upper))
            moved, length = max_or_zero(np.abs(d)), max_or_zero(np.abs(here.s))
            reach = REACH_GROWTH * (reach if alpha == 1 else alpha * moved)
            gained = model.value[0] - here.value[0] + penalty * (first - max_or_zero(here.c))
            band = model.noise[0] + duals[:m].dot(model.noise[1:] / rows)
            if moved < NEGLIGIBLE * length or decrease < SETTLED * (gained + band):
                break
            jacobian = model.jacobian_at(here.s)
        s, held = _onto_bounds(model, here.s, duals[m : m + 2 * n], radius)
        return SurrogateStep(
            s, duals[:m] / rows, held, here.value, relaxation, max_or_zero(np.abs(s)) / radius, solved
        )

    def _relaxation(self, c: Array, J: Array, lower: Array, upper: Array) -> float:
        """Step 2: r is a little above the LP's optimum."""
        rho, violation = self._lp.solve(c, J, lower, upper)[0], max_or_zero(c)
        least = LEAST_RELAXATION * violation
        return rho + (INTERIOR * (violation - rho) if rho > least else least)


class _Trial(NamedTuple):
    s: Array
    value: Array  # the model's (f, c)
    c: Array  # in the rows' scales, and less any room for their noise

    def merit(self, penalty: float) -> float:
        return self.value[0] + penalty * max_or_zero(self.c)


class _QP(NamedTuple):
    """One pass, in the coordinates in which H is I."""

    Z: Array  # from those coordinates to steps
    target: Array
    normals: Array  # of the rows of c, and then of the box
    limits: Array  # of the box and any wall
    model: SurrogateModel
    relaxation: float
    with_equalities: bool  # if not, each is two rows

    def solve(self, c: Array, slack: float = SLACK) -> tuple[Array, Array] | None:
        """The step d with c + J·d ≤ r, and the multipliers of the rows and the box."""
        solution = self._project(c - self.relaxation, slack)
        return None if solution is None else (-self.Z.dot(solution[0]), solution[1])

    def _project(self, c: Array, slack: float) -> tuple[Array, Array] | None:
        limits, domain = np.concatenate((c, self.limits)), self.model.domain
        count, distinct = domain.n_equalities, domain.n_distinct
        if not (self.with_equalities and count):
            return project(self.target, self.normals.copy(), limits, 0, None, slack)
        kept: Mask = np.ones(limits.size, dtype=bool)
        kept[distinct : c.size] = False
        if (solution := project(self.target, self.normals[kept], limits[kept], count, None, slack)) is None:
            return None
        duals = np.zeros(limits.size)
        duals[kept], duals[~kept] = solution[1], -solution[1][:count]
        return solution[0], np.maximum(duals, 0)


def _backtrack(
    at: Callable[[Array], _Trial],
    here: _Trial,
    qp: _QP,
    d: Array,
    change: Array,
    penalty: float,
    decrease: float,
) -> tuple[float, _Trial] | None:
    """Step 5 on the model: the first α at which φ falls enough, and the trial there. `change` is J·d."""
    merit, correction = here.merit(penalty), None
    for alpha in (1.0, *BACKTRACKING):
        there = at(here.s + alpha * d if correction is None else here.s + alpha * d + alpha**2 * correction)
        if there.merit(penalty) <= merit - THETA2 * alpha * decrease:
            return alpha, there
        if correction is None:  # of second order, for the curvature of the rows
            bent = qp.solve(there.c - change) if change.size else None
            correction = 0 * d if bent is None else bent[0] - d
    return None


def _onto_bounds(model: SurrogateModel, s: Array, duals: Array, radius: float) -> tuple[Array, Array]:
    """s, exactly on the bounds that hold it, and their multipliers. `duals` are those of the whole box."""
    lower, upper = model.domain.lower, model.domain.upper
    held = duals.reshape(2, s.size) * (np.abs(s - (upper, lower)) < ON_BOUND * radius)
    return np.where(held[0] > 0, upper, np.where(held[1] > 0, lower, s)), held[0] - held[1]


def convexified_inverse_factor(H: Array, active: Array, least: float) -> Array:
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
    Q = np.ascontiguousarray(complete_qr(active.T)[0])
    across, along = Q[:, : len(active)], Q[:, len(active) :]
    Z = along @ mended(along.T @ H @ along)[0]
    coupling = Z.T @ H @ across
    schur = across.T @ H @ across - coupling.T @ coupling
    return np.concatenate((Z, (across - Z @ coupling) @ mended(schur)[0]), axis=1)
