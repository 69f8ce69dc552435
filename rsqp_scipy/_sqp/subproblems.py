"""Steps 2 and 3: the relaxation r and the direction d."""

import numpy as np

from .._arrays import EPS, Array, Indices, max_or_zero
from .._linalg.projection import DEFAULT_PERTURBATION, project
from .._linalg.qr import independent_rows
from .._problem.points import LINEAR_FEASIBILITY_TOLERANCE, Domain, Iterate
from .hessian import SkippingBFGS
from .relaxation import RelaxationLP
from .scaling import Scaling
from .step import QPFormulation, Step

INTERIOR = 0.01  # at r = ρ the QP has no interior, and giving up this share of the gain provides one
CONSISTENT = 1e-9  # a ρ below this share of v is zero, to the LP's accuracy
HELD_ROOM = 1e-11  # in a row's scale: keeps the two halves of a held equality apart
CUT_BACK = 0.1  # a step with a smaller α asked too much of the linearized constraints
LEAST_DELTA, DELTA_GROWTH = 0.01, 4  # how far Δ may then shrink, and how fast it recovers
DELTA_MARGIN = 3  # it shrinks to so many times the step that was taken
SLACKS = (
    DEFAULT_PERTURBATION,
    1e-12,
    1e-10,
    1e-7,
)  # of the relaxed QP's rows, tried in turn while quadprog refuses it
RETRY_RELAXATION = 0.1  # each refusal also moves r this share of the way to v
MOST_ROOM = 0.1  # of v: the most room that a row gets for the error of its gradient along the step
SLOPE_ERRORS = 3  # the size of g includes so many of its error bounds
DEPENDENT_NOISE = 4  # an equality that was left out as dependent may be missed by so many noise levels
MISS_SHARE, MISS_PER_STEP, LEAST_MISS = 0.01, 1e-7, 1e-12  # plus these times v, the step's length and 1


class Subproblems:
    """min gᵀd + dᵀHd/2 subject to c + J·d ≤ r and the bounds.

    The bounds are never relaxed, nor is a linear row that the iterate meets.
    """

    def __init__(
        self, domain: Domain, scaling: Scaling, hessian: SkippingBFGS, delta: float, adaptive: bool
    ) -> None:
        self.domain, self.scaling, self.hessian = domain, scaling, hessian
        self.delta = self._largest_delta = delta
        self._adaptive = adaptive  # whether Δ and r answer to the run and the noise
        self._lp = RelaxationLP()
        self._equalities, self._distinct = domain.n_equalities, domain.n_distinct
        self._plain = QPFormulation(slice(self._distinct), self._equalities)
        above, below = (domain.upper < np.inf).nonzero()[0], (domain.lower > -np.inf).nonzero()[0]
        # Bound k reads sign_k·x[variable_k] ≤ sign_k·limit_k.
        self._variable = np.concatenate((above, below))
        self._sign = np.array([1.0] * above.size + [-1.0] * below.size)
        self._limit = np.concatenate((domain.upper[above], domain.lower[below]))
        self._guess: dict[int, Array] = {}  # the last multipliers, by the number of rows

    def solve(self, iterate: Iterate) -> Step:
        violation = self.scaling.violation(iterate.c)
        step = self._relaxed(iterate, violation)
        if self._adaptive and iterate.noisy and (error := self._multiplier_error(iterate, step)) > 1.0:
            # Rows that only their noise sets apart, such as the two halves of an equality, pin d to where the
            # noise crosses, with huge multipliers. Each row then gets room for its own noise.
            room = iterate.noise.c
            if iterate.jacobian_error is not None:
                along_step = iterate.jacobian_error[1:] @ np.abs(step.d)
                room = room + np.minimum(along_step, MOST_ROOM * violation * self.scaling.constraint_scale)
            form = QPFormulation(slice(None), 0, step.relaxation, room)
            widened = self._quadratic(iterate, iterate.c, violation, form)
            if widened is not None and self._multiplier_error(iterate, widened) < error / 2:
                return widened
        return step

    def second_order_correction(self, iterate: Iterate, c: Array, step: Step) -> Step | None:
        """The same QP with other constraint values: a second-order correction."""
        return self._quadratic(iterate, c, step.violation, step.formulation)

    def solve_relaxation_lp(self, iterate: Iterate, delta: float) -> tuple[float, Array]:
        """The LP's optimum ρ and its step, in the box of radius `delta`."""
        x, size, rows = iterate.x, self.scaling.x_scale, self.scaling.constraint_scale
        lower = np.maximum((self.domain.lower - x) / size, -delta)
        upper = np.minimum((self.domain.upper - x) / size, delta)
        rho, d = self._lp.solve(
            iterate.c / rows, iterate.J * size / rows[:, None], lower, upper, self._held(iterate)
        )
        return rho, d * size

    def _held(self, iterate: Iterate) -> Indices:
        rows = self.domain.linear
        c = iterate.c[rows]
        equal = (rows < self._equalities) | (rows >= self._distinct)
        return rows[
            np.where(equal, np.abs(c), c)
            <= LINEAR_FEASIBILITY_TOLERANCE * self.scaling.constraint_scale[rows]
        ]

    def update_delta(self, step: Step, alpha: float) -> None:
        """Choose the next Δ."""
        if self._adaptive and alpha < CUT_BACK and step.violation > 0:
            self.delta = min(max(DELTA_MARGIN * alpha * step.length, LEAST_DELTA), self._largest_delta)
        else:
            self.delta = min(DELTA_GROWTH * self.delta, self._largest_delta)

    def restart(self, iterate: Iterate, curvature: Array | None) -> None:
        self.hessian.reset(iterate, curvature)
        self.delta = self._largest_delta

    def _relaxed(self, iterate: Iterate, violation: float) -> Step:
        # The QP with r = 0 comes first. If its solution lies in the Δ box, the LP's optimum is 0 too.
        step = self._unrelaxed(iterate, violation)
        if step is not None and (step.length <= self.delta or violation == 0):
            return step
        rho, d = self.solve_relaxation_lp(iterate, self.delta)
        if step is not None and rho <= CONSISTENT * violation:
            return step
        r = rho + INTERIOR * (violation - rho)
        for slack in SLACKS:
            form = QPFormulation(slice(None), 0, r, perturbation=slack)
            if (step := self._quadratic(iterate, iterate.c, violation, form)) is not None:
                return step
            r += RETRY_RELAXATION * (violation - r)
        # The LP's step is feasible for the QP, and so stands in if quadprog refuses everything.
        Z = self.hessian.inverse_factor
        u = np.linalg.lstsq(Z, d, rcond=None)[0] if np.isfinite(Z).all() and d.any() else np.zeros(d.size)
        return self._step(iterate, violation, form, d, u, np.zeros(iterate.c.size), self._variable[:0])

    def _unrelaxed(self, iterate: Iterate, violation: float) -> Step | None:
        # quadprog refuses exactly dependent equalities. It would obey those that only errors set apart.
        exact = iterate.jacobian_error is None or not (self._equalities and self._adaptive)
        if exact:
            step = self._quadratic(iterate, iterate.c, violation, self._plain)
            if step is not None or not self._equalities or not iterate.x.size:
                return step
        kept = self._independent_equalities(iterate)
        if kept.size == self._equalities:
            return None if exact else self._quadratic(iterate, iterate.c, violation, self._plain)
        rows = np.concatenate((kept, np.arange(self._equalities, self._distinct)))
        step = self._quadratic(iterate, iterate.c, violation, QPFormulation(rows, kept.size))
        if step is None:
            return None
        # The rows left out must follow from the others, as far as their errors let anyone tell.
        excused = DEPENDENT_NOISE * iterate.noise.c * self._adaptive + 100 * EPS * ~iterate.J.any(axis=1)
        missed = self.scaling.violation(iterate.c + iterate.J @ step.d - excused)
        return step if missed <= MISS_SHARE * violation + MISS_PER_STEP * step.length + LEAST_MISS else None

    def _independent_equalities(self, iterate: Iterate) -> Indices:
        """Those whose gradients stand out from the span of the others by more than their error."""
        count, size = self._equalities, self.scaling.x_scale
        error = (
            None
            if iterate.jacobian_error is None
            else iterate.jacobian_error[1 : count + 1] * size * self._adaptive
        )
        return independent_rows(iterate.J[:count] * size, error)

    def _multiplier_error(self, iterate: Iterate, step: Step) -> float:
        """The error of Jᵀλ over the size of g. Near 1, the multipliers are made of errors."""
        if iterate.jacobian_error is None:
            return 0.0
        size = self.scaling.x_scale
        error = np.linalg.norm(np.abs(step.multipliers) @ iterate.jacobian_error[1:] * size)
        slope = np.linalg.norm((np.abs(iterate.g) + SLOPE_ERRORS * iterate.jacobian_error[0]) * size)
        return float(
            error / (slope + 1e-6 * self.scaling.objective_scale)
        )  # a constant objective has no slope

    def _quadratic(self, iterate: Iterate, c: Array, violation: float, form: QPFormulation) -> Step | None:
        """With d = Z·u the Hessian is I, and −u is the point of a polyhedron nearest to Zᵀg."""
        Z, variable = self.hessian.inverse_factor, self._variable
        if form.relaxation or form.noise_slack is not None:
            relaxation, held = np.full(c.size, form.relaxation), self._held(iterate)
            relaxation[held] = np.clip(
                c[held] / self.scaling.constraint_scale[held], HELD_ROOM, LINEAR_FEASIBILITY_TOLERANCE
            )
            c = (
                c
                - relaxation * self.scaling.constraint_scale
                - (0 if form.noise_slack is None else form.noise_slack)
            )
        limits, normals = c[form.constraints], iterate.J[form.constraints].dot(Z)
        count = limits.size
        if variable.size:
            room = self._limit - iterate.x[variable]
            normals = np.concatenate((normals, self._sign[:, None] * Z.take(variable, 0)))
            limits = np.concatenate((limits, -self._sign * room))
        target = iterate.g.dot(Z)
        solution = project(
            target, normals, limits, form.n_equalities, self._guess.get(limits.size), form.perturbation
        )
        if solution is None:
            return None
        u, duals = -solution[0], solution[1]
        d, held = Z.dot(u), variable
        self._guess[limits.size] = duals
        if variable.size:  # a step to a bound overshoots by rounding, so that clipping lands on it exactly
            active = duals[count:].nonzero()[0]
            if (held := variable[active]).size:
                d[held] = room[active] * (1 + 4 * EPS)
        multipliers: Array = np.zeros(c.size)
        multipliers[form.constraints] = duals[:count]
        if count > self._distinct:
            multipliers = self.domain.merge_equality_multipliers(multipliers)
        return self._step(iterate, violation, form, d, u, multipliers, held)

    def _step(
        self,
        iterate: Iterate,
        violation: float,
        form: QPFormulation,
        d: Array,
        u: Array,
        duals: Array,
        held: Indices,
    ) -> Step:
        change = iterate.jacobian.dot(d)
        psi_v = violation - self.scaling.violation(iterate.c + change[1:])
        length = max_or_zero(np.abs(d) / self.scaling.x_scale)
        return Step(d, u, duals, held, form, length, violation, psi_v, float(change[0]), float(u.dot(u)))
