"""The two ways in which the surrogate model makes a certificate.

The estimate of the remaining decrease of f comes either from the posterior of the surrogate model, or from a
second-order check, which measures the reduced Hessian with new evaluations. Both ways restore feasibility
first, and neither gives an estimate unless the multipliers λ are reliable.

Gradients are with respect to the scaled step. The *free variables* are those without an active bound.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import max_or_zero
from ..._termination.criteria import Basis, Certificate, no_certificate
from ..._termination.reduced_quadratic import MAX_AXIS_LENGTH
from ..._termination.second_order_check import SecondOrderCheck
from ..protocol import SolveContext
from .builder import SurrogateBuilder
from .decrease_bound import function_weights
from .initial_model import add_evaluations
from .model import SurrogateModel
from .noise_levels import confirmed_sigma
from .restoration import make_candidate, make_certificate, restore_feasibility
from .subproblem import CANCELLING_MULTIPLIER_RATIO, SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

# A kink is suspected if the regression's σ is above this multiple of the measured one. On smooth functions
# the ratio is seldom above 2.
KINK_MISFIT_RATIO = 3.0

# The total variance of Jᵀλ may be this fraction of ‖g‖², plus the next term.
MAX_VARIANCE_PER_SQUARED_GRADIENT = 0.1

# That term is this multiple of the total variance of g.
MAX_VARIANCE_PER_GRADIENT_VARIANCE = 30

# A singular value of the active Jacobian may be zero if it is below this many of its standard deviations.
SINGULAR_VALUE_SIGMAS = 2

# An entry of a supplied gradient may differ from the fitted one by this many posterior standard deviations,
# plus the next term.
SUPPLIED_GRADIENT_SIGMAS = 6

# That term is this fraction of the largest entry of the supplied gradient.
SUPPLIED_GRADIENT_RELATIVE_TOLERANCE = 1e-3


class CheckOutcome(NamedTuple):
    """What a second-order check has given. The builder has the model to go on from."""

    certificate: Certificate | None = None
    found_better_point: bool = False


class Certifier:
    """Makes the certificates of the builder's models.

    The methods take `objective_scale` as an argument because it may exceed that of the step's
    scaling: it also allows for the curvature of f.
    """

    def __init__(self, context: SolveContext, builder: SurrogateBuilder) -> None:
        self._context = context
        self._builder = builder

    def by_posterior(
        self,
        model: SurrogateModel,
        step: SurrogateStep,
        remaining_decrease: float,
        radius: float,
        objective_scale: float,
    ) -> Certificate:
        """The certificate for a `remaining_decrease` that the caller has bounded over this radius."""
        if not (step.solved and multipliers_are_reliable(model, step)):
            return no_certificate(model.iterate, objective_scale, step.scaling.constraint_scale)
        weights = function_weights(model, step)[1:]
        model = self._restore(model, step)
        certificate = make_certificate(
            model, step.scaling, objective_scale, weights, remaining_decrease, radius, Basis.POSTERIOR
        )
        shows_kink = self.misfit_exceeds_noise(model, step)
        self.share_noise_levels(model)
        return certificate._replace(suspects_kink=shows_kink, shows_kink=shows_kink)

    def by_second_order_check(
        self, model: SurrogateModel, step: SurrogateStep, objective_scale: float
    ) -> CheckOutcome:
        """Measure the remaining decrease with a second-order check, whose evaluations join the sample set."""
        builder = self._builder
        context = self._context
        model = self._restore(model, step)
        candidate = make_candidate(model, step, objective_scale)
        check = SecondOrderCheck(context.termination_test, context.problem, context.derivatives, candidate)

        store = context.problem.functions.store
        count_before = store.count
        result = check.perform()
        evaluations = store.latest(store.count - count_before)
        add_evaluations(context.problem, builder, model.iterate, evaluations.x, evaluations.values)

        if result.found_kink:
            unknown = no_certificate(model.iterate, objective_scale, step.scaling.constraint_scale)
            return CheckOutcome(unknown._replace(suspects_kink=True))
        if result.point is not None and result.has_restart_point:
            builder.model_after_step(model, builder.accept(result.point))
            return CheckOutcome(found_better_point=True)
        if result.point is None or not multipliers_are_reliable(model, step):
            builder.model_after_step(model, None)
            return CheckOutcome()

        # The point is now the end of the check's Newton step. It is taken if it lowers the Lagrangian.
        if check.lagrangian_change(result.point) < -check.lagrangian_noise:
            model = builder.model_after_step(model, builder.accept(result.point))
            model = self._restore(model, step)
        weights = np.abs(check.multipliers)
        certificate = make_certificate(
            model,
            step.scaling,
            objective_scale,
            weights,
            result.remaining_decrease,
            MAX_AXIS_LENGTH,
            Basis.SAMPLED,
        )
        # Unless the noise is large, negative curvature that no quadratic fits suggests that kinks meet here.
        is_unexplained_saddle = check.saw_nonquadratic_saddle and not builder.noise_has_dominated
        shows_kink = self.misfit_exceeds_noise(model, step)
        certificate = certificate._replace(
            resolution=check.resolution,
            suspects_kink=is_unexplained_saddle or shows_kink,
            shows_kink=shows_kink,
        )
        self.share_noise_levels(model)
        return CheckOutcome(certificate)

    def share_noise_levels(self, model: SurrogateModel) -> None:
        """Give the noise estimate the regression's σ, as far as measurements confirm it."""
        estimator = self._context.problem.noise_estimator
        estimator.set_sigma(confirmed_sigma(estimator.current, model.regression))
        self._context.derivatives.reset_steps()

    def _restore(self, model: SurrogateModel, step: SurrogateStep) -> SurrogateModel:
        return restore_feasibility(self._context.termination_test, self._builder, model, step)

    def misfit_exceeds_noise(self, model: SurrogateModel, step: SurrogateStep) -> bool:
        """Whether the model misses its data by far more than the measured noise, as it does across a kink.

        The outputs with stochastic noise are compared, each with its weight in the Lagrangian. Dominant noise
        and wrong values cause such a misfit too, so it then says nothing.
        """
        if self._builder.noise_dominates or self._builder.has_frequent_outliers:
            return False
        noise_estimate = self._context.problem.noise_estimate
        weights = model.weights_on_outputs(np.abs(np.append(1.0, step.multipliers) * model.sign))
        weights = weights * noise_estimate.is_stochastic
        fitted = np.linalg.norm(weights * model.regression.sigma)
        measured = np.linalg.norm(weights * noise_estimate.deviation.sigma)
        return bool(fitted > KINK_MISFIT_RATIO * measured)


def multipliers_are_reliable(model: SurrogateModel, step: SurrogateStep) -> bool:
    """Whether g + Jᵀλ ≈ 0 in the model is evidence of a KKT point.

    It is not if errors in J, or a wrong supplied derivative, could produce that balance for any g.
    """
    return not (
        _jacobian_error_dominates(model, step)
        or _active_gradients_may_be_dependent(model, step)
        or _supplied_gradient_disagrees(model)
    )


def _jacobian_error_dominates(model: SurrogateModel, step: SurrogateStep) -> bool:
    """Whether the posterior variance of Jᵀλ is large compared with ‖g‖² and with the variance of g.

    All three are sums over the free variables.
    """
    if not step.multipliers.any():
        return False
    is_free = step.bound_multipliers == 0
    constraint_weights = np.append(0.0, step.multipliers)
    objective_weights = np.eye(1, model.value.size)[0]
    constraint_variance = model.gradient_variance(constraint_weights)[is_free].sum()
    objective_variance = model.gradient_variance(objective_weights)[is_free].sum()
    squared_gradient = (model.jacobian[0] ** 2)[is_free].sum()
    max_variance = (
        MAX_VARIANCE_PER_SQUARED_GRADIENT * squared_gradient
        + MAX_VARIANCE_PER_GRADIENT_VARIANCE * objective_variance
    )
    return bool(constraint_variance > max_variance)


def _active_gradients_may_be_dependent(model: SurrogateModel, step: SurrogateStep) -> bool:
    """Whether the multipliers are huge and the active Jacobian is rank deficient to within its error.

    A is the Jacobian of the scaled active constraints in the free variables. Its smallest singular value is
    ‖Aᵀu‖ for a left singular vector u, and is compared with the posterior standard deviation of Aᵀu. The
    result is False if A has more rows than columns.
    """
    constraint_scale = step.scaling.constraint_scale
    if step.multipliers.dot(constraint_scale) <= CANCELLING_MULTIPLIER_RATIO * step.scaling.objective_scale:
        return False
    active = step.multipliers > 0
    is_free = step.bound_multipliers == 0
    A = model.jacobian[1:][active][:, is_free] / constraint_scale[active, None]
    U, singular_values, _ = np.linalg.svd(A)
    if singular_values.size < len(A):
        return False
    weights = np.zeros(model.value.size)
    weights[1:][active] = U[:, -1] / constraint_scale[active]
    deviation = model.gradient_variance(weights)[is_free].sum() ** 0.5
    return bool(singular_values[-1] < SINGULAR_VALUE_SIGMAS * deviation)


def _supplied_gradient_disagrees(model: SurrogateModel) -> bool:
    """Whether the supplied gradient of some output differs significantly from that fitted to its values."""
    regression = model.regression
    is_supplied = ~model.has_fitted_gradient
    for output in is_supplied.nonzero()[0]:
        supplied = model.iterate.output_jacobian[output] * model.coordinates.x_scale
        difference = supplied - regression.jacobian[output]
        if regression.basis is not None:
            # The regression knows the gradient only in the null space of the linear equalities.
            difference = regression.basis @ (regression.basis.T @ difference)

        # The posterior covers the outputs with fitted gradients, so this output is marked as the only one.
        # The second argument allows for curvature as large as the gradient, which the data may not show.
        single_output = model._replace(has_fitted_gradient=np.arange(is_supplied.size) == output)
        deviation = single_output.gradient_variance(np.ones(model.value.size), 1.0) ** 0.5
        largest_entry = max_or_zero(np.abs(supplied))
        tolerance = (
            SUPPLIED_GRADIENT_SIGMAS * deviation + SUPPLIED_GRADIENT_RELATIVE_TOLERANCE * largest_entry
        )
        if (np.abs(difference) > tolerance).any():
            return True
    return False
