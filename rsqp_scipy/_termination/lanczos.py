"""Measure the reduced Lagrangian on a Krylov subspace, from products of its Hessian with vectors.

Vectors here are coordinates in a set of axes (see `reduced_quadratic`), so that p stands for the reduced step
axes·p. In these coordinates the reduced Lagrangian ℓ has the gradient g and the Hessian B. With P the
orthonormal basis of the subspace so far, each iteration computes

    PᵀBP = V·diag(κ)·Vᵀ                     the Ritz values κ and Ritz vectors P·V,
    wᵢ = −(VᵀPᵀg)ᵢ / max(|κᵢ|, 2ρ/30)       a modified Newton step, for the target increase ρ,
    r = (I − P·Pᵀ)·(g + B·P·V·w)            the gradient after that step, outside the subspace,

and adds the direction −r to P. For exact products and no constraints, this is the Lanczos method with full
reorthogonalization. It ends once r is too small to allow a decrease that matters.

A subspace that is generated from g has every symmetry of the start of the solve, and can miss the negative
curvature of a saddle point. So a few more iterations then start from a step that breaks those symmetries.

The *unrelaxable constraints* are the bounds and the linear constraints, which no sample point may violate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .reduced_lagrangian import ReducedLagrangian
from .reduced_quadratic import (
    MAX_AXIS_LENGTH,
    MIN_NEW_DIRECTION_FRACTION,
    ReducedQuadratic,
    cannot_be_doubled,
    negligible_curvature,
)

# These constants were chosen by trial on the benchmarks.

# The largest dimension of the subspace. Each dimension costs one product.
MAX_LANCZOS_STEPS = 100
# From this dimension on, the iteration also ends if the Newton step already predicts a decrease above ρ.
MIN_LANCZOS_STEPS_TO_REJECT = 12
# The largest number of directions that are added to break symmetries.
MAX_SYMMETRY_BREAKING_STEPS = 12


class HessianProduct(NamedTuple):
    """A measured product of B with a vector."""

    step: Array  # p: the vector that was asked for, or a fraction of it if an evaluation failed
    product: Array  # B·p


class _Subspace:
    """The basis P, and the quantities of the module's docstring that follow from it."""

    def __init__(self, gradient: Array, min_curvature: float) -> None:
        self._gradient = gradient  # g
        self._min_curvature = min_curvature  # the lower limit on the denominator of wᵢ
        self.basis = np.zeros((gradient.size, 0))  # P
        self.products = np.zeros((gradient.size, 0))  # B·P
        self.ritz_values = np.zeros(0)  # κ
        self.eigenvectors = np.zeros((0, 0))  # V
        self.ritz_gradient = np.zeros(0)  # VᵀPᵀg
        self.newton_step = np.zeros(0)  # w
        self.residual = gradient  # r

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    @property
    def predicted_reduction(self) -> float:
        """Σ (VᵀPᵀg)ᵢ² / (2·max(|κᵢ|, 2ρ/30)), the decrease that the modified Newton step predicts."""
        return float(-self.ritz_gradient @ self.newton_step) / 2

    def orthogonal_part(self, vector: Array) -> Array:
        """(I − P·Pᵀ)·vector."""
        return vector - self.basis @ (vector @ self.basis)

    def is_new_direction(self, vector: Array) -> bool:
        """Whether the vector is nonzero, and far enough from the subspace to extend it."""
        min_norm = MIN_NEW_DIRECTION_FRACTION * np.linalg.norm(vector)
        return bool(np.linalg.norm(self.orthogonal_part(vector)) > min_norm > 0)

    def extend(self, measured: HessianProduct) -> None:
        """Add the measured step to P by Gram-Schmidt, and update κ, V, w and r."""
        coefficients = measured.step @ self.basis
        direction = measured.step - self.basis @ coefficients
        product = measured.product - self.products @ coefficients
        norm = np.linalg.norm(direction)
        self.basis = np.column_stack((self.basis, direction / norm))
        self.products = np.column_stack((self.products, product / norm))

        # The products have errors, so PᵀBP must be made symmetric.
        projected_hessian = (self.basis.T @ self.products + self.products.T @ self.basis) / 2
        self.ritz_values, self.eigenvectors = np.linalg.eigh(projected_hessian)
        self.ritz_gradient = self._gradient @ self.basis @ self.eigenvectors
        self.newton_step = -self.ritz_gradient / np.maximum(np.abs(self.ritz_values), self._min_curvature)
        gradient_after_step = self._gradient + self.products @ (self.eigenvectors @ self.newton_step)
        self.residual = self.orthogonal_part(gradient_after_step)

    def unmeasured_decrease(self, gradient_error: Array, max_multiple: Array) -> float:
        """An estimate of the decrease that r allows if ℓ has no curvature outside the subspace.

        It is the 2-norm of max(|rⱼ| − eⱼ·(1 + 2‖w‖₁), 0)·tⱼ, where eⱼ is the error of gⱼ and axis j may be
        multiplied by up to tⱼ. The factor of eⱼ counts g once, and each product as two gradients.
        """
        residual_error = gradient_error * (1 + 2 * np.abs(self.newton_step).sum())
        significant_residual = np.maximum(np.abs(self.residual) - residual_error, 0)
        return float(np.linalg.norm(significant_residual * max_multiple))


def lanczos_model(
    lagrangian: ReducedLagrangian,
    axes: Array,
    gradient: Array,
    gradient_error: Array,
    multiply: Callable[[Array], HessianProduct | None],
    target_increase: float,
    negligible_decrease: float,
) -> ReducedQuadratic | None:
    """The model of ℓ whose axes are the Ritz vectors, or None if a product cannot be measured.

    `gradient` is g, and `gradient_error` has the error of each entry. `multiply(p)` measures B·p for a p that
    satisfies the unrelaxable constraints. r is small enough once the decrease that it allows is at most
    `negligible_decrease`. The shape of the model is left to the caller.
    """
    unrelaxable = lagrangian.unrelaxable.in_basis(axes)
    max_multiple = MAX_AXIS_LENGTH / np.linalg.norm(lagrangian.scaled_steps(axes), axis=0)
    subspace = _Subspace(gradient, negligible_curvature(target_increase))
    unmeasured_decrease = np.inf
    n_symmetry_steps = 0

    while subspace.dimension < min(gradient.size, MAX_LANCZOS_STEPS):
        unmeasured_decrease = subspace.unmeasured_decrease(gradient_error, max_multiple)
        if (
            subspace.dimension >= MIN_LANCZOS_STEPS_TO_REJECT
            and subspace.predicted_reduction > target_increase
        ):
            break

        if unmeasured_decrease <= negligible_decrease:
            direction = _symmetry_breaking_direction(lagrangian, axes, subspace, n_symmetry_steps)
            if direction is None:
                break
            n_symmetry_steps += 1
        else:
            direction = -subspace.residual

        step = unrelaxable.project_either_sign(direction / np.linalg.norm(direction))
        if not subspace.is_new_direction(step):
            unmeasured_decrease = 0.0  # the unrelaxable constraints block the remaining direction
            break
        measured = multiply(step)
        if measured is None:
            return None
        subspace.extend(measured)

    if subspace.dimension == gradient.size:
        # No direction is left. An estimate that was not finite becomes NaN, which fails every later test.
        unmeasured_decrease *= 0.0
    ritz_axes = axes @ (subspace.basis @ subspace.eigenvectors)
    return ReducedQuadratic(
        axes=ritz_axes,
        gradient=subspace.ritz_gradient,
        curvature=subspace.ritz_values,
        at_max_length=cannot_be_doubled(lagrangian, ritz_axes),
        unmeasured_decrease=unmeasured_decrease,
    )


def _symmetry_breaking_direction(
    lagrangian: ReducedLagrangian, axes: Array, subspace: _Subspace, n_taken: int
) -> Array | None:
    """The next direction of the Krylov sequence that starts at a symmetry-breaking step.

    `n_taken` directions of it are in the subspace already. Return None if that is enough, or if the next one
    adds nothing to the subspace.
    """
    if n_taken >= MAX_SYMMETRY_BREAKING_STEPS:
        return None
    vector = lagrangian.symmetry_breaking_step(axes) if n_taken == 0 else subspace.products[:, -1]
    if not subspace.is_new_direction(vector):
        return None
    return subspace.orthogonal_part(vector)
