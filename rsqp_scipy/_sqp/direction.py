"""Steps 2 and 3: the relaxation r and the direction d."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgeqp3

from .._arrays import EPS, Array, Indices
from .._oracle.oracle import Iterate, Oracle
from .hessian import SkippingBFGS
from .projection import SLACK, project
from .relaxation import Relaxation
from .scaling import Scaling
from .step import Step


class Subproblems:
    """min gᵀd + dᵀHd/2 subject to c + J·d ≤ r and the bounds, which are never relaxed."""

    def __init__(self, oracle: Oracle, scaling: Scaling, hessian: SkippingBFGS, delta: float) -> None:
        self.scaling, self.hessian, self.delta = scaling, hessian, delta
        self._oracle, self._lp = oracle, Relaxation()
        self._equalities, self._distinct = oracle.rows.equalities, oracle.rows.distinct
        above, below = (oracle.upper < np.inf).nonzero()[0], (oracle.lower > -np.inf).nonzero()[0]
        # Bound k reads sign_k·x[variable_k] ≤ limit_k.
        self._variable = np.concatenate((above, below))
        self._sign = np.concatenate((np.ones(above.size), -np.ones(below.size)))
        self._limit = np.concatenate((oracle.upper[above], oracle.lower[below]))
        self._guess: dict[int, Indices] = {}  # the last active set, by the number of rows
        self._posed: tuple[Indices | slice, int, float, float] = slice(0), 0, 0.0, SLACK

    def solve(self, iterate: Iterate) -> Step:
        step = self._solve(iterate)
        # A step that misses its own constraints shows an H too ill-conditioned to use.
        promised = step.violation - step.relaxation
        if (
            step.psi_v
            < 0.5 * promised - 1e-9 * step.length - 1e-13 - 4 * self.scaling.violation(self._oracle.noise_c)
            and self.hessian.updates
            and 1
        ):
            self.hessian.reset(iterate, np.abs(step.multipliers))
            step = self._solve(iterate)
        return step

    def _solve(self, iterate: Iterate) -> Step:
        c, violation = iterate.c, self.scaling.violation(iterate.c)
        # The QP with r = 0 comes first. If its solution lies in the Δ box, the LP's optimum is 0 too.
        step = self._unrelaxed(iterate, violation)
        if step is not None and (step.length <= 1.6 * self.delta or violation == 0):
            return step
        rho, d = self.least_violation(iterate, self.delta)
        if step is not None and rho <= 1e-9 * violation:
            return step
        # At r = ρ the QP has no interior. Giving up 1% of the gain in feasibility provides one.
        r = rho + 0.01 * (violation - rho) if rho > 1e-9 * violation else 1e-8 * violation
        for slack in (SLACK, 1e-12, 1e-10, 1e-7):
            self._posed = slice(c.size), 0, r, slack
            step = self._quadratic(iterate, c, violation)
            if step is not None:
                return step
            r += 0.1 * (violation - r)
        # The LP's step is feasible for the QP, and so stands in if quadprog refuses everything.
        Z = self.hessian.Z
        u = np.linalg.lstsq(Z, d, rcond=None)[0] if np.isfinite(Z).all() else np.zeros(d.size)
        return self._step(iterate, violation, d, u, np.zeros(c.size), self._variable[:0], rho)

    def correct(self, iterate: Iterate, c: Array, step: Step) -> Step | None:
        """The last QP again with other constraint values: a second-order correction."""
        return self._quadratic(iterate, c, step.violation)

    def normal(self, iterate: Iterate, c: Array, step: Step) -> Step | None:
        """The same for the gradient g + H·d, which the active rows balance: a step along their normals."""
        return self._quadratic(iterate, c, step.violation, step.u)

    def least_violation(self, iterate: Iterate, delta: float) -> tuple[float, Array]:
        """The LP's optimum ρ and its step, in the box of radius `delta`."""
        x, size, weights = iterate.x, self.scaling.size, self.scaling.weights
        lower = np.maximum((self._oracle.lower - x) / size, -delta)
        upper = np.minimum((self._oracle.upper - x) / size, delta)
        rho, d = self._lp.solve(weights * iterate.c, weights[:, None] * iterate.J * size, lower, upper)
        return rho, d * size

    def _unrelaxed(self, iterate: Iterate, violation: float) -> Step | None:
        self._posed = slice(self._distinct), self._equalities, 0.0, SLACK
        # quadprog refuses exactly dependent equalities. It would obey those that only errors set apart.
        if iterate.error is None or self._equalities < 2:
            step = self._quadratic(iterate, iterate.c, violation)
            if step is not None or self._equalities < 2:
                return step
        kept = self._independent_equalities(iterate)
        if kept.size == self._equalities:
            return None if iterate.error is None else self._quadratic(iterate, iterate.c, violation)
        self._posed = (
            np.concatenate((kept, np.arange(self._equalities, self._distinct))),
            kept.size,
            0.0,
            SLACK,
        )
        step = self._quadratic(iterate, iterate.c, violation)
        if step is None:
            return None
        # The rows left out must follow from the others, as far as their errors let anyone tell.
        missed = iterate.c + iterate.J @ step.d - 4 * self._oracle.noise_c
        return (
            step if self.scaling.violation(missed) <= 0.1 * violation + 1e-7 * step.length + 1e-12 else None
        )

    def _independent_equalities(self, iterate: Iterate) -> Indices:
        """Those whose gradients stand out from the span of the others by more than their error."""
        rows = iterate.J[: self._equalities] * self.scaling.size
        error = (1e-12 if iterate.error is None else 1e-7) * np.abs(rows).sum(axis=1)
        if iterate.error is not None:
            error += 1.0 * np.linalg.norm(iterate.error[1 : self._equalities + 1] * self.scaling.size, axis=1)
        factor, order = dgeqp3(rows.T / np.maximum(error, 1e-300))[:2]
        return np.sort(order[: np.count_nonzero(np.abs(factor.diagonal()) > 1)] - 1)

    def _quadratic(
        self, iterate: Iterate, c: Array, violation: float, pull: Array | float = 0.0
    ) -> Step | None:
        """With d = Z·u the Hessian is I, and −u is the point of a polyhedron nearest to Zᵀg."""
        rows, equalities, r, slack = self._posed
        Z = self.hessian.Z
        variable, sign = self._variable, self._sign
        room = self._limit - iterate.x[self._variable]
        if 0 and self.delta < 10:
            n = iterate.x.size
            variable, sign = np.tile(np.arange(n), 2), np.repeat([1.0, -1.0], n)
            radius = 1.5 * self.delta * self.scaling.size
            room = np.concatenate(
                (
                    np.minimum(self._oracle.upper - iterate.x, radius),
                    np.maximum(self._oracle.lower - iterate.x, -radius),
                )
            )
        limits = (c - r * self.scaling.rows if r else c)[rows]
        count = limits.size
        normals = np.concatenate((iterate.J[rows] @ Z, sign[:, None] * Z[variable]))
        limits = np.concatenate((limits, -sign * room))
        solution = project(
            iterate.g @ Z + pull, normals, limits, equalities, self._guess.get(limits.size), slack
        )
        if solution is None:
            return None
        u = -solution[0]
        d = Z @ u
        self._guess[limits.size] = solution[1].nonzero()[0]
        # A step to a bound overshoots by a rounding error, so that clipping lands on the bound exactly.
        active = solution[1][count:].nonzero()[0]
        held = variable[active]
        d[held] = room[active] * (1 + 4 * EPS)
        multipliers = np.zeros(c.size)
        multipliers[rows] = solution[1][:count]
        if count > self._distinct:  # an equality's two rows share one signed multiplier
            multipliers[: self._equalities] -= multipliers[self._distinct :]
            multipliers[self._distinct :] = 0
        step = self._step(iterate, violation, d, u, multipliers, held, r)
        return step

    def _step(
        self,
        iterate: Iterate,
        violation: float,
        d: Array,
        u: Array,
        multipliers: Array,
        held: Indices,
        r: float,
    ) -> Step:
        change = iterate.jacobian @ d
        slope = float(change[0])
        psi_v = violation - self.scaling.violation(iterate.c + change[1:])
        length = float((np.abs(d) / self.scaling.size).max(initial=0.0))
        return Step(d, u, multipliers, held, length, violation, psi_v, slope, -slope - 0.5 * float(u @ u), r)
