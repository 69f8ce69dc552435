"""The two ways in which the surrogate stage submits its iterate to the termination test.

The test needs an estimate of the remaining decrease of f. That comes either from the posterior of the
surrogate model, or from a second-order check, which measures the reduced Hessian with new evaluations. Both
ways restore feasibility first, and neither succeeds unless the multipliers λ are reliable.

Gradients are with respect to the scaled step. The *free variables* are those without an active bound.
"""

import numpy as np

from ..._arrays import max_or_zero
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import DECREASE_NOISE_FACTOR, TerminationTest
from ..._termination.second_order_check import SecondOrderCheck
from .builder import SurrogateBuilder
from .initial_model import add_evaluations
from .model import SurrogateModel
from .restoration import make_candidate, make_certificate, restore_feasibility
from .subproblem import CANCELLING_MULTIPLIER_RATIO, SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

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


class Certifier:
    """Applies the termination test to the iterate of a surrogate model.

    The methods take `objective_scale` as an argument because it may exceed that of `scaling`: it also allows
    for the curvature of f.
    """

    def __init__(
        self,
        termination_test: TerminationTest,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        builder: SurrogateBuilder,
        scaling: Scaling,
    ) -> None:
        self._termination_test = termination_test
        self._problem = problem
        self._derivatives = derivatives
        self._builder = builder
        self._scaling = scaling

    def by_posterior(
        self,
        model: SurrogateModel,
        step: SurrogateStep,
        remaining_decrease: float,
        lagrangian_noise: float,
        objective_scale: float,
    ) -> Stop:
        """The result of the test, for a `remaining_decrease` that the caller has bounded by the posterior."""
        if not (step.solved and multipliers_are_reliable(model, step, self._scaling)):
            threshold = DECREASE_NOISE_FACTOR * lagrangian_noise
            return Stop(Termination.STALLED, measured=np.inf, threshold=threshold)
        model = self._restore(model, step)
        return self._decide(model, remaining_decrease, lagrangian_noise, objective_scale)

    def by_second_order_check(
        self, model: SurrogateModel, step: SurrogateStep, objective_scale: float
    ) -> Stop | tuple[SurrogateModel, bool]:
        """Measure the remaining decrease with a second-order check, whose evaluations join the sample set.

        Return a `Stop` if the check finds a kink or the termination test can be applied. Otherwise return the
        model to continue from, and whether the check has found a significantly lower point.
        """
        builder = self._builder
        model = self._restore(model, step)
        candidate = make_candidate(model, step, self._scaling, objective_scale)
        check = SecondOrderCheck(self._termination_test, self._problem, self._derivatives, candidate)

        store = self._problem.functions.store
        count_before = store.count
        result = check.perform()
        evaluations = store.latest(store.count - count_before)
        add_evaluations(self._problem, builder, model.iterate, evaluations.x, evaluations.values)

        if result.found_kink:
            return Stop(
                Termination.STALLED,
                measured=result.remaining_decrease,
                threshold=check.threshold,
                criterion=Criterion.KINK,
            )
        if result.point is None:
            return builder.model_after_step(model, None), result.has_restart_point
        if result.has_restart_point:
            return builder.model_after_step(model, builder.accept(result.point)), True
        if not multipliers_are_reliable(model, step, self._scaling):
            return builder.model_after_step(model, None), False

        # The point is now the end of the check's Newton step. It is taken if it lowers the Lagrangian.
        if check.lagrangian_change(result.point) < -check.lagrangian_noise:
            model = builder.model_after_step(model, builder.accept(result.point))
            model = self._restore(model, step)
        stop = self._decide(model, result.remaining_decrease, check.lagrangian_noise, objective_scale)

        # Negative curvature that no quadratic fits suggests that kinks meet here, unless large noise explains
        # it. The criterion lets the bundle method try, and the success stands if that finds nothing better.
        if stop.success and check.saw_nonquadratic_saddle and not builder.noise_has_dominated:
            return stop._replace(criterion=Criterion.KINK)
        return stop

    def _restore(self, model: SurrogateModel, step: SurrogateStep) -> SurrogateModel:
        return restore_feasibility(self._termination_test, self._builder, model, step, self._scaling)

    def _decide(
        self,
        model: SurrogateModel,
        remaining_decrease: float,
        lagrangian_noise: float,
        objective_scale: float,
    ) -> Stop:
        certificate = make_certificate(
            model, self._scaling, remaining_decrease, lagrangian_noise, objective_scale
        )
        return self._termination_test.decide(certificate)


def multipliers_are_reliable(model: SurrogateModel, step: SurrogateStep, scaling: Scaling) -> bool:
    """Whether g + Jᵀλ ≈ 0 in the model is evidence of a KKT point.

    It is not if errors in J, or a wrong supplied derivative, could produce that balance for any g.
    """
    return not (
        _jacobian_error_dominates(model, step)
        or _active_gradients_may_be_dependent(model, step, scaling)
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


def _active_gradients_may_be_dependent(model: SurrogateModel, step: SurrogateStep, scaling: Scaling) -> bool:
    """Whether the multipliers are huge and the active Jacobian is rank deficient to within its error.

    A is the Jacobian of the scaled active constraints in the free variables. Its smallest singular value is
    ‖Aᵀu‖ for a left singular vector u, and is compared with the posterior standard deviation of Aᵀu. The
    result is False if A has more rows than columns.
    """
    constraint_scale = scaling.constraint_scale
    if step.multipliers.dot(constraint_scale) <= CANCELLING_MULTIPLIER_RATIO * scaling.objective_scale:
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
