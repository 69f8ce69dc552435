"""Quasi-Newton approximations H to the Hessian of the Lagrangian L = f + λᵀc.

H is stored as a square factor M of its inverse, H⁻¹ = M·Mᵀ (`inverse_factor`). An update then costs O(n²) and
cannot lose positive definiteness, and the QP needs no factorization.

An update uses the step s = x_new − x_old and the change y = ∇L(x_new, λ) − ∇L(x_old, λ). It is computed in
the coordinates in which H is the identity. There the step is u = M⁻¹s and the change is z = Mᵀy, so that

    sᵀHs = uᵀu  (the model curvature)   and   yᵀs = zᵀu  (the observed curvature).

For the BFGS and SR1 formulas and for Powell's damping, see Nocedal and Wright, "Numerical Optimization".
"""

import numpy as np

from .._arrays import Array, max_or_zero
from .._problem.points import Domain, Iterate
from .multipliers import least_squares_multipliers
from .scaling import Scaling
from .step import Step

# The paper skips an update unless yᵀs is at least this fraction of sᵀHs.
BFGS_SKIP_THRESHOLD = 1e-3

# An update is skipped if uᵀu or zᵀz is outside this range, where its products could underflow or overflow.
MIN_UPDATE_SQUARED_NORM = 1e-280
MAX_UPDATE_SQUARED_NORM = 1e280

# The remaining values are for `DampedBFGS`, and were chosen by trial on the benchmarks.

# The initial H is based on the scaled gradient only if that exceeds this fraction of the objective scale.
INITIAL_HESSIAN_MIN_GRADIENT = 0.01
# An unmeasured diagonal entry of the initial H is this fraction of the geometric mean of the measured ones.
UNMEASURED_DIAGONAL_FRACTION = 0.1

# L counts as quadratic along s if |L(x + s) − L(x) − ∇Lᵀs − yᵀs/2| is at most this fraction of yᵀs.
QUADRATIC_TOLERANCE = 0.01

# The range of the self-scaling factor τ at the first update of an H that was not measured.
MIN_FIRST_SELF_SCALING = 0.01
MAX_FIRST_SELF_SCALING = 1e8
# At other updates τ is between this value and 1.
MIN_SELF_SCALING = 0.5

# Damping raises yᵀs to this fraction of sᵀHs.
DAMPING_THRESHOLD = 0.01
# This fraction takes its place if yᵀs does not exceed its own error.
NOISY_DAMPING_THRESHOLD = 0.1

# The SR1 update divides by vᵀu, where v = z − u. It is used only if |vᵀu| exceeds this many times the error
# of yᵀs ...
SR1_NOISE_MARGIN = 10
# ... plus this fraction of ‖v‖·‖u‖.
SR1_MIN_COSINE = 0.01
# The factor by which the SR1 update multiplies the curvature along v must lie in this range.
SR1_MIN_EIGENVALUE = 0.005
SR1_MAX_EIGENVALUE = 1e9

# If gᵀH⁻¹g exceeds this many times the objective scale, the singular values of the scaled M are clipped.
MAX_RELATIVE_NEWTON_DECREASE = 1e8
# They are clipped to this range.
MIN_FACTOR_SINGULAR_VALUE = 1e-6
MAX_FACTOR_SINGULAR_VALUE = 1e3


def bfgs_update(M: Array, u: Array, z: Array) -> Array:
    """The BFGS update in product form, M + M·u·(u/(‖u‖·√(zᵀu)) − z/(zᵀu))ᵀ. It is M unless zᵀu > 0."""
    curvature = float(z.dot(u))
    if not curvature > 0:
        return M
    u_norm = float(u.dot(u)) ** 0.5
    row = u / (u_norm * curvature**0.5) - z / curvature
    return M + M.dot(u)[:, None] * row


def is_quadratic_along_step(nonlinear_change: float, curvature: float) -> bool:
    """Whether L(x + s) − L(x) − ∇L(x)ᵀs is close to yᵀs/2, as it is for a quadratic. `curvature` is yᵀs."""
    return abs(nonlinear_change - curvature / 2) <= QUADRATIC_TOLERANCE * curvature


def clip_singular_values(M: Array, smallest: float, largest: float) -> Array:
    """A factor with the left singular vectors of M, and with its singular values clipped to this range.

    Along a direction in which L is linear, H shrinks with every update, until rounding errors dominate the
    QP. This bounds the eigenvalues of H. The right singular vectors do not affect M·Mᵀ, and are dropped.
    """
    left_vectors, singular_values, _ = np.linalg.svd(M)
    return left_vectors * np.clip(singular_values, smallest, largest)


class SkippingBFGS:
    """The paper's approximation: BFGS from H = I, with least-squares multipliers and two skipping rules."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.inverse_factor: Array = np.eye(domain.lower.size)  # M

    def reset(self, iterate: Iterate, scaling: Scaling, hessian_diagonal: Array | None) -> None:
        """Return to H = I. The paper makes no use of a measured diagonal."""
        self.inverse_factor = np.eye(iterate.x.size)

    def set_inverse_factor(self, inverse_factor: Array) -> None:
        """Replace H by a Hessian that was measured, given as its factor M."""
        self.inverse_factor = inverse_factor

    def update(self, old: Iterate, new: Iterate, step: Step, u: Array) -> bool:
        """Update H for the move s = M·u from `old` to `new`. Return False if the update is skipped.

        `step` is the QP's solution at `old`. The update is made only if yᵀs ≥ BFGS_SKIP_THRESHOLD·sᵀHs > 0
        and yᵀs ≥ (ε_g + ‖λ‖∞·ε_J)·‖s‖. Here ε_g bounds the 2-norm of the error of the gradient, and ε_J
        bounds the 1-norm of the error of any row of the Jacobian.
        """
        multipliers = least_squares_multipliers(
            new, step, self.domain.n_equalities, step.model.scaling.x_scale
        )
        z = self._transformed_gradient_change(old, new, multipliers)
        curvature = float(z.dot(u))
        curvature_error = 0.0
        if new.jacobian_error is not None:
            epsilon_g = np.linalg.norm(new.jacobian_error[0])
            epsilon_j = new.jacobian_error[1:].sum(axis=1).max(initial=0.0)
            gradient_error = epsilon_g + max_or_zero(np.abs(multipliers)) * epsilon_j
            curvature_error = gradient_error * np.linalg.norm(new.x - old.x)
        is_sufficiently_positive = curvature >= BFGS_SKIP_THRESHOLD * u.dot(u) > 0
        if not (is_sufficiently_positive and curvature >= curvature_error):
            return False
        self.inverse_factor = bfgs_update(self.inverse_factor, u, z)
        return True

    def _transformed_gradient_change(self, old: Iterate, new: Iterate, multipliers: Array) -> Array:
        """z = Mᵀy."""
        jacobian_change = new.jacobian - old.jacobian
        y = jacobian_change[0] + multipliers.dot(jacobian_change[1:])
        return y.dot(self.inverse_factor)


class DampedBFGS(SkippingBFGS):
    """The default approximation: self-scaled BFGS with Powell's damping, and SR1 where L is quadratic.

    The initial H respects the scales of the problem. An update that the paper would skip is usually damped
    instead. λ is taken from the QP, which costs nothing and solves as many of the benchmark problems as
    least-squares multipliers do.
    """

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self._is_guess = True  # whether H is still without any measured or observed curvature
        self._n_updates = 0  # since the last reset

    def reset(self, iterate: Iterate, scaling: Scaling, hessian_diagonal: Array | None) -> None:
        """Start again from a diagonal H, with H_jj = D_j/x_scale_j².

        `hessian_diagonal` has estimates of |∂²L/∂x_j²|, with zero where none was measured. If any is
        positive, the positive ones become the H_jj, and the other D_j are a fraction of the geometric mean
        of the measured D_j. Otherwise every D_j is max_k |g_k|·x_scale_k, so that the step d = −H⁻¹g has
        ‖d/x_scale‖∞ = 1. If that norm of g is very small, the objective scale takes its place.
        """
        x_scale = scaling.x_scale
        measured = np.zeros(x_scale.size) if hessian_diagonal is None else hessian_diagonal * x_scale**2
        is_measured = measured > 0
        self._is_guess = not is_measured.any()
        self._n_updates = 0

        scaled_diagonal: Array | float
        gradient_norm = max_or_zero(np.abs(iterate.g * x_scale))
        if not self._is_guess:
            geometric_mean = np.exp(np.log(measured[is_measured]).mean())
            scaled_diagonal = np.where(is_measured, measured, UNMEASURED_DIAGONAL_FRACTION * geometric_mean)
        elif gradient_norm > INITIAL_HESSIAN_MIN_GRADIENT * scaling.objective_scale:
            scaled_diagonal = gradient_norm
        else:
            scaled_diagonal = scaling.objective_scale
        self.inverse_factor = np.diag(x_scale / np.sqrt(scaled_diagonal))

    def set_inverse_factor(self, inverse_factor: Array) -> None:
        super().set_inverse_factor(inverse_factor)
        self._is_guess = False

    def update(self, old: Iterate, new: Iterate, step: Step, u: Array) -> bool:
        """Update H for the move s = M·u from `old` to `new`. Return False if the update is skipped.

        `step` is the QP's solution at `old`. H is first multiplied by a self-scaling factor τ. Then it gets a
        damped BFGS update if yᵀs is small or negative, an SR1 update if L is quadratic along s and that
        update is safe, and otherwise a plain BFGS update.
        """
        multipliers = step.multipliers
        s = new.x - old.x
        z = self._transformed_gradient_change(old, new, multipliers)
        curvature = float(z.dot(u))
        model_curvature = float(u.dot(u))
        curvature_error = _curvature_error(old, new, multipliers, s)

        # Even a yᵀs below its error is informative if sᵀHs is above that error: it shows that H is too large.
        is_informative = max(curvature, model_curvature) > curvature_error
        step_is_in_range = MIN_UPDATE_SQUARED_NORM < model_curvature < MAX_UPDATE_SQUARED_NORM
        if not (is_informative and step_is_in_range and z.dot(z) < MAX_UPDATE_SQUARED_NORM):
            return False

        is_quadratic = is_quadratic_along_step(_nonlinear_change(old, new, multipliers, s), curvature)
        tau = self._self_scaling_factor(curvature, model_curvature, curvature_error, is_quadratic)
        self._is_guess = False
        self._n_updates += 1
        if tau != 1:  # H ← τ·H, which also changes the coordinates of u and z
            sqrt_tau = tau**0.5
            self.inverse_factor = self.inverse_factor / sqrt_tau
            u = u * sqrt_tau
            z = z / sqrt_tau
            model_curvature = model_curvature * tau

        threshold = DAMPING_THRESHOLD if curvature > curvature_error else NOISY_DAMPING_THRESHOLD
        min_curvature = threshold * model_curvature
        if curvature < min_curvature:
            # Powell's damping replaces y by θ·y + (1 − θ)·H·s, whose product with s is `min_curvature`.
            theta = (model_curvature - min_curvature) / (model_curvature - curvature)
            self.inverse_factor = bfgs_update(self.inverse_factor, u, theta * z + (1 - theta) * u)
        elif is_quadratic and self._n_updates > 1 and _sr1_is_safe(u, z, curvature_error):
            self._sr1_update(u, z)
        else:
            self.inverse_factor = bfgs_update(self.inverse_factor, u, z)
        self._bound_eigenvalues(new.g, step.model.scaling)
        return True

    def _self_scaling_factor(
        self, curvature: float, model_curvature: float, curvature_error: float, is_quadratic: bool
    ) -> float:
        """Oren and Luenberger's factor τ = yᵀs/sᵀHs, with yᵀs raised to its error, and with safeguards.

        The first update may correct a guessed H by a large factor in either direction. Later ones only shrink
        H, because BFGS corrects too small an H quickly and too large an H slowly. Where L is quadratic they
        leave H as it is, which preserves the secant equations of earlier steps.
        """
        ratio = max(curvature, curvature_error) / model_curvature
        if self._is_guess and curvature > curvature_error:
            return min(max(ratio, MIN_FIRST_SELF_SCALING), MAX_FIRST_SELF_SCALING)
        if is_quadratic:
            return 1.0
        return min(max(ratio, MIN_SELF_SCALING), 1.0)

    def _sr1_update(self, u: Array, z: Array) -> None:
        """The SR1 update, which in the transformed coordinates takes I to I + v·vᵀ/vᵀu, with v = z − u.

        That matrix has the eigenvalue e = 1 + vᵀv/vᵀu along v, so M ← M·(I + (e^(−1/2) − 1)·v·vᵀ/vᵀv). On a
        quadratic, SR1 preserves the secant equations of earlier steps, so it is exact after n independent
        steps. BFGS has this property only with exact line searches.
        """
        v = z - u
        squared_norm = float(v.dot(v))
        eigenvalue = 1 + squared_norm / float(v.dot(u))
        row = v * ((eigenvalue**-0.5 - 1) / squared_norm)
        self.inverse_factor = self.inverse_factor + self.inverse_factor.dot(v)[:, None] * row

    def _bound_eigenvalues(self, g: Array, scaling: Scaling) -> None:
        """Clip the singular values of √(objective scale)·diag(x_scale)⁻¹·M if gᵀH⁻¹g has become huge."""
        transformed_g = g.dot(self.inverse_factor)
        if MAX_RELATIVE_NEWTON_DECREASE * scaling.objective_scale < transformed_g.dot(transformed_g) < np.inf:
            unit = scaling.x_scale[:, None] / scaling.objective_scale**0.5
            self.inverse_factor = unit * clip_singular_values(
                self.inverse_factor / unit, MIN_FACTOR_SINGULAR_VALUE, MAX_FACTOR_SINGULAR_VALUE
            )


def _curvature_error(old: Iterate, new: Iterate, multipliers: Array, s: Array) -> float:
    """An estimate of the error of yᵀs: √Σ_j (e_j·s_j)², where e_j bounds the error of ∂L/∂x_j.

    Each entry of the Jacobian gets the larger of its error bounds at the two iterates. The result is zero if
    `new` has no error bounds.
    """
    if new.jacobian_error is None:
        return 0.0
    jacobian_error = new.jacobian_error
    if old.jacobian_error is not None:
        jacobian_error = np.maximum(jacobian_error, old.jacobian_error)
    gradient_error = jacobian_error[0] + np.abs(multipliers).dot(jacobian_error[1:])
    return float(np.linalg.norm(gradient_error * s))


def _nonlinear_change(old: Iterate, new: Iterate, multipliers: Array, s: Array) -> float:
    """L(x + s) − L(x) − ∇L(x)ᵀs."""
    lagrangian_change = new.f - old.f + multipliers.dot(new.c - old.c)
    return lagrangian_change - (old.g + multipliers.dot(old.J)).dot(s)


def _sr1_is_safe(u: Array, z: Array, curvature_error: float) -> bool:
    """Whether the SR1 update has a reliable denominator vᵀu and keeps H safely positive definite."""
    v = z - u
    denominator = float(v.dot(u))
    squared_norm = float(v.dot(v))
    norm_product = (squared_norm * float(u.dot(u))) ** 0.5
    if not abs(denominator) > SR1_NOISE_MARGIN * curvature_error + SR1_MIN_COSINE * norm_product:
        return False
    eigenvalue = 1 + squared_norm / denominator
    return SR1_MIN_EIGENVALUE < eigenvalue < SR1_MAX_EIGENVALUE and squared_norm > 0
