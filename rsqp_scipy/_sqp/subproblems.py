"""Steps 2 and 3 of Algorithm 1: the relaxation r, and the search direction d.

Let g be the gradient of f, J the Jacobian of the constraints c ≤ 0, and w the vector of constraint scales.
l_v(d) = max(0, max_i (c + J·d)_i/w_i) is the linear model of the violation v = l_v(0). The subproblems are

    LP:  ρ = min l_v(d)               subject to  |d_j| ≤ Δ·x_scale_j  and the bounds on x + d,
    QP:  minimize gᵀd + dᵀHd/2        subject to  c + J·d ≤ r·w        and the bounds on x + d.

With r ≥ ρ the QP is feasible whatever the noise, since the LP's step satisfies its constraints. Δ does not
bound the QP's step. The differences from the paper are:

- The QP with r = 0 is tried first, and the LP is solved only if that fails or its step leaves the Δ box.
- The paper has r = ρ. Here r is slightly larger, so that the QP's feasible set has an interior.
- The *unrelaxable constraints* are not relaxed: the bounds, and the linear constraints that x satisfies.
- There may be equalities. c lists the equalities, the inequalities, and the equalities again with the other
  sign. The QP with r = 0 imposes the first two groups, the first as equalities. A relaxed QP imposes all
  three as inequalities.

H is given by a factor M of its inverse, H⁻¹ = M·Mᵀ. λ is the vector of the QP's multipliers.
"""

import numpy as np

from .._arrays import EPS, Array, Indices, max_or_zero
from .._linalg.projection import RETRY_PERTURBATIONS, project
from .._linalg.qr import independent_rows
from .._problem.points import LINEAR_FEASIBILITY_TOLERANCE, Domain, is_unrelaxable
from .relaxation import RelaxationLP
from .step import QPFormulation, QuadraticModel, Step

# A step to an active bound is lengthened by this factor, so that x + d passes the bound in spite of rounding,
# and clipping then puts the variable exactly on it.
ACTIVE_BOUND_OVERSHOOT = 1 + 4 * EPS

# The remaining values were chosen by trial on the benchmarks.

# A ρ up to this fraction of v is zero to within the accuracy of the LP.
NEGLIGIBLE_RHO_FRACTION = 1e-9
# r = ρ + (this fraction)·(v − ρ). At r = ρ the feasible set has no interior, and the QP solver may fail.
RELAXATION_INTERIOR_FRACTION = 0.01
# After each failure of the relaxed QP, its perturbation (see `project`) grows, and r moves this fraction of
# the way to v.
RELAXATION_RETRY_FRACTION = 0.1
# In a relaxed QP even an unrelaxable constraint gets this relaxation, so that the two inequalities of a
# linear equality have points strictly between them.
MIN_UNRELAXABLE_RELAXATION = 1e-11

# An accepted step length α below this, at an infeasible point, reduces Δ.
DELTA_SHRINK_ALPHA = 0.1
# Δ then becomes this many times the scaled length of the step that was taken ...
DELTA_PER_ACCEPTED_LENGTH = 3
# ... but not less than this.
MIN_DELTA = 0.01
# After any other step Δ grows by this factor, up to its initial value.
DELTA_GROWTH = 4

# The multipliers are unreliable if the relative error of Jᵀλ exceeds this. The QP is then given noise slacks.
MAX_MULTIPLIER_TERM_ERROR = 1.0
# The QP with noise slacks is preferred if it reduces that error to less than this fraction.
NOISE_SLACK_ERROR_REDUCTION = 0.5
# The part of a noise slack that covers the error of J·d is at most this fraction of v·w_i.
MAX_JACOBIAN_SLACK_FRACTION = 0.1
# The error of Jᵀλ is relative to |g| plus this many times the error bound of g ...
REFERENCE_GRADIENT_ERROR_FACTOR = 3
# ... plus this fraction of the objective scale, because a constant objective has g = 0.
MIN_REFERENCE_GRADIENT = 1e-6

# When dependent equalities are dropped from the QP, its step must still nearly satisfy all linearized
# constraints. Each may be violated by this many noise levels ...
DROPPED_EQUALITY_NOISE_FACTOR = 4
# ... and, if its gradient is zero, by this much for rounding errors.
ZERO_GRADIENT_ROUNDING_ALLOWANCE = 100 * EPS
# The remaining scaled violation may be this fraction of v ...
DROPPED_EQUALITY_VIOLATION_FRACTION = 0.01
# ... plus this fraction of the scaled length of the step ...
DROPPED_EQUALITY_STEP_FRACTION = 1e-7
# ... plus this.
DROPPED_EQUALITY_MIN_TOLERANCE = 1e-12


class Subproblems:
    """Solves the LP and the QP at each iterate, and keeps Δ.

    If `adaptive` is false, as for the paper's preset, Δ stays at `delta`, and the constraints are posed
    without regard to their noise.
    """

    def __init__(self, domain: Domain, delta: float, adaptive: bool) -> None:
        self.domain = domain
        self.delta = delta  # Δ
        self._max_delta = delta
        self._adaptive = adaptive
        # The factor on the noise levels and error bounds in the tests for dependent equalities.
        self._noise_weight = 1.0 if adaptive else 0.0
        self._lp = RelaxationLP()
        self._unrelaxed_formulation = QPFormulation(
            constraints=slice(domain.n_distinct), n_equalities=domain.n_equalities
        )
        # The k-th finite bound reads sign[k]·x[variable[k]] ≤ sign[k]·value[k]. Upper bounds come first.
        bounded_above = (domain.upper < np.inf).nonzero()[0]
        bounded_below = (domain.lower > -np.inf).nonzero()[0]
        self._bound_variable = np.concatenate((bounded_above, bounded_below))
        self._bound_sign = np.array([1.0] * bounded_above.size + [-1.0] * bounded_below.size)
        self._bound_value = np.concatenate((domain.upper[bounded_above], domain.lower[bounded_below]))
        # For warm starts: the multipliers of the last QP with each number of constraints, bounds included.
        self._previous_multipliers: dict[int, Array] = {}

    def solve(self, model: QuadraticModel) -> Step:
        """Steps 2 and 3 at the iterate. There is always a result, though its d may be zero.

        Constraints that would be dependent without noise, such as two opposite inequalities, confine d to
        where their noisy linearizations happen to intersect, and have huge multipliers. When the multipliers
        show this, the QP is solved again with a slack for the noise of each constraint.
        """
        iterate = model.iterate
        violation = model.scaling.violation(iterate.c)
        step = self._solve_with_relaxation(model, violation)
        if not (self._adaptive and iterate.noisy):
            return step
        error = self._multiplier_term_error(model, step)
        if error > MAX_MULTIPLIER_TERM_ERROR:
            step_with_slack = self._solve_with_noise_slack(model, step)
            if step_with_slack is not None:
                error_with_slack = self._multiplier_term_error(model, step_with_slack)
                if error_with_slack < NOISE_SLACK_ERROR_REDUCTION * error:
                    return step_with_slack
        return step

    def second_order_correction(self, step: Step, corrected_c: Array) -> Step | None:
        """Solve the QP that gave `step` again, with `corrected_c` in place of c. Return None if it fails."""
        return self._solve_qp(step.model, corrected_c, step.violation, step.formulation)

    def solve_relaxation_lp(self, model: QuadraticModel, delta: float) -> tuple[float, Array]:
        """The LP's optimum ρ for Δ = `delta`, and its step d in the user's units."""
        iterate = model.iterate
        x_scale = model.scaling.x_scale
        constraint_scale = model.scaling.constraint_scale
        scaled_c = iterate.c / constraint_scale
        scaled_J = iterate.J * x_scale / constraint_scale[:, None]
        lower = np.maximum((self.domain.lower - iterate.x) / x_scale, -delta)
        upper = np.minimum((self.domain.upper - iterate.x) / x_scale, delta)
        rho, scaled_d = self._lp.solve(scaled_c, scaled_J, lower, upper, self._unrelaxable(model))
        return rho, scaled_d * x_scale

    def update_delta(self, step: Step, alpha: float) -> None:
        """Choose the next Δ, after the line search has accepted the step length `alpha`.

        Nearly inconsistent linearized constraints require a very long step, which the line search then cuts
        back. A smaller Δ makes the next LP relax them instead.
        """
        if self._adaptive and alpha < DELTA_SHRINK_ALPHA and step.violation > 0:
            delta = max(DELTA_PER_ACCEPTED_LENGTH * alpha * step.scaled_length, MIN_DELTA)
        else:
            delta = DELTA_GROWTH * self.delta
        self.delta = min(delta, self._max_delta)

    def reset_delta(self) -> None:
        """Return to the initial Δ."""
        self.delta = self._max_delta

    def _solve_with_relaxation(self, model: QuadraticModel, violation: float) -> Step:
        """Solve the QP with r = 0 if ρ is zero, and otherwise with an r slightly above ρ."""
        # If x is feasible, or the solution for r = 0 lies in the Δ box, then ρ = 0 is known without the LP.
        step = self._solve_unrelaxed(model, violation)
        if step is not None and (step.scaled_length <= self.delta or violation == 0):
            return step
        rho, lp_step = self.solve_relaxation_lp(model, self.delta)
        if step is not None and rho <= NEGLIGIBLE_RHO_FRACTION * violation:
            return step

        r = rho + RELAXATION_INTERIOR_FRACTION * (violation - rho)
        for perturbation in RETRY_PERTURBATIONS:
            formulation = QPFormulation(
                constraints=slice(None), n_equalities=0, relaxation=r, perturbation=perturbation
            )
            step = self._solve_qp(model, model.iterate.c, violation, formulation)
            if step is not None:
                return step
            r += RELAXATION_RETRY_FRACTION * (violation - r)
        return self._step_from_lp(model, violation, formulation, lp_step)

    def _step_from_lp(
        self, model: QuadraticModel, violation: float, formulation: QPFormulation, d: Array
    ) -> Step:
        """The LP's step d with zero multipliers. It is feasible for the QP, and is used if every QP fails."""
        M = model.inverse_factor
        u: Array = np.zeros(d.size)
        if np.isfinite(M).all() and d.any():
            u = np.linalg.lstsq(M, d, rcond=None)[0]
        multipliers = np.zeros(model.iterate.c.size)
        step = self._make_step(model, violation, formulation, d, u, multipliers, np.zeros(d.size))
        return step._replace(solves_qp=False)

    def _solve_unrelaxed(self, model: QuadraticModel, violation: float) -> Step | None:
        """Solve the QP with r = 0, without linearly dependent equalities. Return None if it has no solution.

        Exactly dependent equalities can make the QP solver fail, so with an exact Jacobian the rank test is
        needed only after a failure. Equalities that are independent only through the errors of J cause no
        failure but a meaningless step, so with an inexact Jacobian the rank test comes first.
        """
        iterate = model.iterate
        n_equalities = self.domain.n_equalities
        test_rank_first = self._adaptive and n_equalities > 0 and iterate.jacobian_error is not None
        if not test_rank_first:
            step = self._solve_qp(model, iterate.c, violation, self._unrelaxed_formulation)
            if step is not None or n_equalities == 0 or iterate.x.size == 0:
                return step
        independent = self._independent_equalities(model)
        if independent.size < n_equalities:
            return self._solve_with_equality_subset(model, violation, independent)
        if test_rank_first:
            return self._solve_qp(model, iterate.c, violation, self._unrelaxed_formulation)
        return None

    def _independent_equalities(self, model: QuadraticModel) -> Indices:
        """A subset of the equalities whose scaled gradients are independent by more than their errors."""
        iterate = model.iterate
        n_equalities = self.domain.n_equalities
        x_scale = model.scaling.x_scale
        entry_errors = None
        if iterate.jacobian_error is not None:
            entry_errors = iterate.jacobian_error[1 : n_equalities + 1] * x_scale * self._noise_weight
        return independent_rows(iterate.J[:n_equalities] * x_scale, entry_errors)

    def _solve_with_equality_subset(
        self, model: QuadraticModel, violation: float, equalities: Indices
    ) -> Step | None:
        """Solve the QP with r = 0, all the inequalities, and only the given equalities.

        Return None if it fails, or if its step violates the dropped equalities by more than their errors can
        explain. They are then inconsistent with the others, and the QP must be relaxed.
        """
        iterate = model.iterate
        inequalities = np.arange(self.domain.n_equalities, self.domain.n_distinct)
        formulation = QPFormulation(
            constraints=np.concatenate((equalities, inequalities)), n_equalities=equalities.size
        )
        step = self._solve_qp(model, iterate.c, violation, formulation)
        if step is None:
            return None
        has_zero_gradient = ~iterate.J.any(axis=1)
        noise_allowance = DROPPED_EQUALITY_NOISE_FACTOR * iterate.noise.c * self._noise_weight
        allowance = noise_allowance + ZERO_GRADIENT_ROUNDING_ALLOWANCE * has_zero_gradient
        remaining_violation = model.scaling.violation(iterate.c + iterate.J @ step.d - allowance)
        tolerance = (
            DROPPED_EQUALITY_VIOLATION_FRACTION * violation
            + DROPPED_EQUALITY_STEP_FRACTION * step.scaled_length
            + DROPPED_EQUALITY_MIN_TOLERANCE
        )
        return step if remaining_violation <= tolerance else None

    def _solve_with_noise_slack(self, model: QuadraticModel, step: Step) -> Step | None:
        """Solve the QP with the r of `step`, and with each constraint loosened by the error of c + J·d.

        That slack is ε_c + min(E·|d|, MAX_JACOBIAN_SLACK_FRACTION·v·w), where ε_c is the noise level of c,
        E bounds the error of each entry of J, and d is the direction of `step`.
        """
        iterate = model.iterate
        noise_slack = iterate.noise.c
        if iterate.jacobian_error is not None:
            jacobian_slack = iterate.jacobian_error[1:] @ np.abs(step.d)
            max_jacobian_slack = MAX_JACOBIAN_SLACK_FRACTION * step.violation * model.scaling.constraint_scale
            noise_slack = noise_slack + np.minimum(jacobian_slack, max_jacobian_slack)
        formulation = QPFormulation(
            constraints=slice(None), n_equalities=0, relaxation=step.relaxation, noise_slack=noise_slack
        )
        return self._solve_qp(model, iterate.c, step.violation, formulation)

    def _multiplier_term_error(self, model: QuadraticModel, step: Step) -> float:
        """The error bound of Jᵀλ relative to the magnitude of g, both in the scaled 2-norm.

        At a value of 1 or more, the errors of J alone could cancel g, so the multipliers are meaningless.
        """
        iterate = model.iterate
        if iterate.jacobian_error is None:
            return 0.0
        x_scale = model.scaling.x_scale
        error = np.linalg.norm((np.abs(step.multipliers) @ iterate.jacobian_error[1:]) * x_scale)
        gradient_bound = np.abs(iterate.g) + REFERENCE_GRADIENT_ERROR_FACTOR * iterate.jacobian_error[0]
        gradient_norm = np.linalg.norm(gradient_bound * x_scale)
        return float(error / (gradient_norm + MIN_REFERENCE_GRADIENT * model.scaling.objective_scale))

    def _unrelaxable(self, model: QuadraticModel) -> Indices:
        """The indices in c of the linear constraints that the iterate satisfies to within a tolerance."""
        linear = self.domain.linear
        c = model.iterate.c[linear]
        is_equality = (linear < self.domain.n_equalities) | (linear >= self.domain.n_distinct)
        return linear[is_unrelaxable(c, is_equality, model.scaling.constraint_scale[linear])]

    def _relaxed_values(self, model: QuadraticModel, c: Array, formulation: QPFormulation) -> Array:
        """c − r·w − noise_slack, the constant terms of the QP's constraints.

        For an unrelaxable constraint, r is replaced by c_i/w_i, clipped to a range of tiny positive numbers.
        So the step need not remove a violation within the tolerance, but may not add to it.
        """
        if formulation.relaxation == 0 and formulation.noise_slack is None:
            return c
        constraint_scale = model.scaling.constraint_scale
        unrelaxable = self._unrelaxable(model)
        relaxation = np.full(c.size, formulation.relaxation)
        relaxation[unrelaxable] = np.clip(
            c[unrelaxable] / constraint_scale[unrelaxable],
            MIN_UNRELAXABLE_RELAXATION,
            LINEAR_FEASIBILITY_TOLERANCE,
        )
        relaxed_c = c - relaxation * constraint_scale
        if formulation.noise_slack is None:
            return relaxed_c
        return relaxed_c - formulation.noise_slack

    def _solve_qp(
        self, model: QuadraticModel, c: Array, violation: float, formulation: QPFormulation
    ) -> Step | None:
        """Solve one QP with the constraint values c, as a projection. Return None if that fails.

        With d = M·u and p = −u, the objective gᵀd + dᵀHd/2 is ‖p − Mᵀg‖²/2 plus a constant. The constraints
        become J·M·p ≥ c − r·w, and the bounds have the same form. So p is the projection of Mᵀg onto a
        polyhedron, and the multipliers of the projection are those of the QP.
        """
        iterate = model.iterate
        M = model.inverse_factor
        rhs = self._relaxed_values(model, c, formulation)[formulation.constraints]
        normals = iterate.J[formulation.constraints].dot(M)
        n_constraints = rhs.size
        has_bounds = self._bound_variable.size > 0
        if has_bounds:
            step_to_bound = self._bound_value - iterate.x[self._bound_variable]
            normals = np.concatenate((normals, self._bound_sign[:, None] * M.take(self._bound_variable, 0)))
            rhs = np.concatenate((rhs, -self._bound_sign * step_to_bound))

        guess = self._previous_multipliers.get(rhs.size)
        target = iterate.g.dot(M)
        solution = project(target, normals, rhs, formulation.n_equalities, guess, formulation.perturbation)
        if solution is None:
            return None
        p, all_multipliers = solution
        self._previous_multipliers[rhs.size] = all_multipliers
        u = -p
        d = M.dot(u)

        bound_multipliers = np.zeros(d.size)
        active = all_multipliers[n_constraints:].nonzero()[0]
        if active.size:
            variables = self._bound_variable[active]
            d[variables] = step_to_bound[active] * ACTIVE_BOUND_OVERSHOOT
            bound_multipliers[variables] = self._bound_sign[active] * all_multipliers[n_constraints + active]
        multipliers: Array = np.zeros(c.size)
        multipliers[formulation.constraints] = all_multipliers[:n_constraints]
        if n_constraints > self.domain.n_distinct:  # each equality was imposed as two inequalities
            multipliers = self.domain.merge_equality_multipliers(multipliers)
        return self._make_step(model, violation, formulation, d, u, multipliers, bound_multipliers)

    def _make_step(
        self,
        model: QuadraticModel,
        violation: float,
        formulation: QPFormulation,
        d: Array,
        u: Array,
        multipliers: Array,
        bound_multipliers: Array,
    ) -> Step:
        """The `Step` for d = M·u, with the predictions of the models at the iterate."""
        iterate = model.iterate
        linear_change = iterate.jacobian.dot(d)  # gᵀd, and then J·d
        return Step(
            model=model,
            d=d,
            u=u,
            multipliers=multipliers,
            bound_multipliers=bound_multipliers,
            formulation=formulation,
            scaled_length=max_or_zero(np.abs(d) / model.scaling.x_scale),
            violation=violation,
            psi_v=violation - model.scaling.violation(iterate.c + linear_change[1:]),
            directional_derivative=float(linear_change[0]),
            curvature=float(u.dot(u)),
        )
