"""Feasibility restoration on a surrogate model, and the records that the termination test needs afterwards.

Restoration takes least-norm Newton steps on the active and the violated constraints. Each step is evaluated,
and the model is then fitted again. ε denotes the noise levels. A function is *noisy* if a measurement has
shown more than rounding error in it, and the *measured noise* is ε for those functions and zero for the rest.
"""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, all_true
from ..._problem.points import NoiseBounds
from ..._sqp.feasibility import LOOSE_FEASIBILITY_TOLERANCE
from ..._sqp.restoration import MAX_RESTORATION_STEPS, LinearizedConstraints, Restoration
from ..._sqp.scaling import Scaling
from ..._sqp.working_set import WorkingSet
from ..._termination.active_set import Candidate
from ..._termination.criteria import Basis, Certificate, TerminationTest
from .builder import SurrogateBuilder
from .convexify import MIN_RELATIVE_CURVATURE, convexified_inverse_factor
from .decrease_bound import NEARLY_ACTIVE_FRACTION
from .model import SurrogateModel
from .subproblem import SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

# The noise level of a fitted constraint value, as a fraction of the noise level of one evaluation. The
# regression averages several evaluations.
FITTED_VALUE_NOISE_FRACTION = 0.35

# The estimate of a noisy constraint differs from its evaluation at the iterate by at most this many ε.
MAX_SMOOTHING_NOISE_LEVELS = 2


# Restoration may increase f by this many times the amount that the multipliers and the noise explain.
RESTORATION_COST_FACTOR = 5.0

# A step aims at c_i + MARGIN_OVERSHOOT·margin_i = 0, so that c_i + margin_i ≤ 0 holds in the next model.
MARGIN_OVERSHOOT = 1.15


def estimated_constraints(model: SurrogateModel) -> Array:
    """The best estimate of c at the iterate, including any confidence margins that the model has.

    For a noisy constraint it is the model's value, clipped to an interval around the evaluation. For the
    others it is the evaluation itself.
    """
    evaluated = model.iterate.c + model.margins[1:]
    max_difference = MAX_SMOOTHING_NOISE_LEVELS * model.noise[1:]
    smoothed = np.clip(model.value[1:], evaluated - max_difference, evaluated + max_difference)
    return np.where(model.noisy[1:], smoothed, evaluated)


def is_restorable(model: SurrogateModel, scaling: Scaling) -> bool:
    """Whether the violation at the iterate is small enough to be left to `restore_feasibility`."""
    max_violation = _fitted_constraint_noise(model) + LOOSE_FEASIBILITY_TOLERANCE * scaling.constraint_scale
    return all_true(estimated_constraints(model) <= max_violation)


def restore_feasibility(
    termination_test: TerminationTest,
    builder: SurrogateBuilder,
    model: SurrogateModel,
    step: SurrogateStep,
    margins_at: Callable[[SurrogateModel], Array] | None = None,
    max_steps: int = MAX_RESTORATION_STEPS,
) -> SurrogateModel:
    """The model at the last point of the restoration. The caller must test whether that point is feasible.

    `step` gives the multipliers and the active set. `margins_at` returns a margin for each entry of c, and
    the aim is then c + margin ≤ 0. The steps aim a little further, at a zero of c + MARGIN_OVERSHOOT·margin.

    Without `margins_at`, the increase of f is limited by `_max_objective`, because near a degenerate
    constraint a small reduction of the violation may take a long step.
    """
    constraint_scale = step.scaling.constraint_scale
    max_objective = _max_objective(model, step, termination_test.ctol) if margins_at is None else np.inf

    def linearize(current: SurrogateModel) -> LinearizedConstraints:
        margins = 0.0 if margins_at is None else margins_at(current)
        noise = _measured_noise(current)[1:]
        target = termination_test.restoration_target(constraint_scale, noise)
        return LinearizedConstraints(
            c=estimated_constraints(current) + MARGIN_OVERSHOOT * margins,
            J=current.jacobian[1:],
            noise=noise,
            upper_target=np.where(margins > 0, (MARGIN_OVERSHOOT - 1) * margins, target),
            lower_target=-np.inf,
            step_bounds=np.array((current.domain.lower, current.domain.upper)),
        )

    def take_step(current: SurrogateModel, s: Array) -> SurrogateModel | None:
        if current.value_at(s)[0] > max_objective:
            return None
        trial = builder.evaluate_steps(current, s[None])
        accepted = None if np.isnan(trial.f) else builder.accept(trial)
        return builder.model_after_step(current, accepted)

    # A constraint that is active at the end of `step` may still be far from active at the iterate.
    active = (step.multipliers > 0) & (model.value[1:] > -NEARLY_ACTIVE_FRACTION * constraint_scale)
    active_bounds = step.bound_multipliers.nonzero()[0]
    restoration = Restoration(linearize, take_step, model.domain, constraint_scale, active_bounds)
    return restoration.restore(model, active, max_steps)


def _max_objective(model: SurrogateModel, step: SurrogateStep, ctol: float) -> float:
    """f + RESTORATION_COST_FACTOR·(ε_f + λᵀ(ε_c + max(c, 0)) + ctol·objective_scale), at the iterate."""
    lagrangian_weights = np.append(1.0, step.multipliers)
    violations = np.append(0.0, np.maximum(model.value[1:], 0))
    explained_increase = lagrangian_weights @ (model.noise + violations)
    return model.value[0] + RESTORATION_COST_FACTOR * (
        explained_increase + ctol * step.scaling.objective_scale
    )


def make_candidate(model: SurrogateModel, step: SurrogateStep, objective_scale: float) -> Candidate:
    """The iterate, with its measured noise, as the input of a second-order check.

    The check takes its first sampling directions from the model's convexified Hessian of the Lagrangian. The
    factor of its inverse is converted from scaled steps to the user's variables.
    """
    active_normals = WorkingSet.of(
        model.jacobian[1:], step.multipliers, step.bound_multipliers, model.domain
    ).normals
    H = model.hessian(0 * step.s, step.multipliers)
    inverse_factor = convexified_inverse_factor(H, active_normals, MIN_RELATIVE_CURVATURE * objective_scale)

    noise = _measured_noise(model)
    noise_bounds = NoiseBounds(f=float(noise[0]), c=noise[1:])
    return Candidate(
        iterate=model.iterate._replace(noise=noise_bounds, noisy=bool(noise.any())),
        multipliers=model.domain.merge_equality_multipliers(step.multipliers),
        bound_multipliers=step.bound_multipliers,
        inverse_factor=model.coordinates.x_scale[:, None] * inverse_factor,
        function_scales=np.append(objective_scale, step.scaling.constraint_scale),
    )


def make_certificate(
    model: SurrogateModel,
    scaling: Scaling,
    objective_scale: float,
    constraint_weights: Array,
    remaining_decrease: float,
    radius: float,
    basis: Basis,
) -> Certificate:
    """The certificate of the model's iterate, with the model's estimates of f and c."""
    return Certificate(
        point=model.iterate,
        f=float(model.value[0]),
        c=estimated_constraints(model),
        constraint_weights=constraint_weights,
        remaining_decrease=remaining_decrease,
        radius=radius,
        basis=basis,
        objective_scale=objective_scale,
        constraint_scale=scaling.constraint_scale,
        constraint_noise_fraction=FITTED_VALUE_NOISE_FRACTION,
    )


def _measured_noise(model: SurrogateModel) -> Array:
    """The measured noise of each entry of (f, c)."""
    return model.noisy * model.noise


def _fitted_constraint_noise(model: SurrogateModel) -> Array:
    """The noise level of each entry of `estimated_constraints`."""
    return FITTED_VALUE_NOISE_FRACTION * _measured_noise(model)[1:]
