"""The fit's two ways to a verdict: from its posterior, or from a survey where that will not do."""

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

SLOPE_SHARE, OWN_VARIANCES = 0.1, 30  # the variance of Jᵀλ may be this share of ‖g‖², plus so many of g's
MISS, MISS_SHARE = 6, 1e-3  # a supplied gradient may miss the fit's by so many deviations, plus this share


class Certifier:
    """`scale` is always the objective's: its slope, or its curvature if that is more."""

    def __init__(
        self,
        judge: TerminationTest,
        samples: NoisyProblem,
        derivatives: DerivativeOracle,
        oracle: SurrogateBuilder,
        scaling: Scaling,
    ) -> None:
        self._judge, self._samples, self._derivatives = judge, samples, derivatives
        self._oracle, self._scaling = oracle, scaling

    def by_posterior(
        self, model: SurrogateModel, step: SurrogateStep, gain: float, noise: float, scale: float
    ) -> Stop:
        """The posterior allows this gain at most, under this noise of the Lagrangian."""
        if not (step.solved and multipliers_are_reliable(model, step, self._scaling)):
            return Stop(Termination.STALLED, np.inf, DECREASE_NOISE_FACTOR * noise)
        return self._verdict(self._restore(model, step), gain, noise, scale)

    def by_second_order_check(
        self, model: SurrogateModel, step: SurrogateStep, scale: float
    ) -> Stop | tuple[SurrogateModel, bool]:
        """Values alone decide. Without a verdict: the next model, and whether it is at a better point."""
        samples, oracle, table = self._samples, self._oracle, self._samples.functions.store
        model = self._restore(model, step)
        survey = SecondOrderCheck(
            self._judge, samples, self._derivatives, make_candidate(model, step, self._scaling, scale)
        )
        before = table.count
        gain, point, fell, kinked = survey.run()
        add_evaluations(samples, oracle, model.iterate, *table.latest(table.count - before)[:2])
        if kinked:
            return Stop(Termination.STALLED, gain, survey.threshold, Criterion.KINK)
        if point is None or fell or not multipliers_are_reliable(model, step, self._scaling):
            return oracle.move(model, oracle.accept(point) if point and fell else None), fell
        if survey.lagrangian_change(point) < -survey.lagrangian_noise:
            model = self._restore(oracle.move(model, oracle.accept(point)), step)
        stop = self._verdict(model, gain, survey.lagrangian_noise, scale)
        doubted = stop.success and survey.saw_nonquadratic_saddle and not oracle.noise_has_dominated
        return (
            stop._replace(criterion=Criterion.KINK) if doubted else stop
        )  # it stands unless the planes do better

    def _restore(self, model: SurrogateModel, step: SurrogateStep) -> SurrogateModel:
        return restore_feasibility(self._judge, self._oracle, model, step, self._scaling)

    def _verdict(self, model: SurrogateModel, gain: float, noise: float, scale: float) -> Stop:
        return self._judge.decide(make_certificate(model, self._scaling, gain, noise, scale))


def multipliers_are_reliable(model: SurrogateModel, step: SurrogateStep, scaling: Scaling) -> bool:
    """Multipliers that are made of errors can balance any gradient, and so can a wrong derivative."""
    return not (_swamped(model, step) or _cancelling(model, step, scaling) or _contradicted(model))


def _swamped(model: SurrogateModel, step: SurrogateStep) -> bool:
    """Whether the error of Jᵀλ outweighs the gradient that it is to balance."""
    if not step.multipliers.any():
        return False
    free = step.bound_multipliers == 0
    rows = model.gradient_variance(np.append(0.0, step.multipliers))[free].sum()
    own = model.gradient_variance(np.eye(1, model.value.size)[0])[free].sum()
    return bool(rows > SLOPE_SHARE * (model.jacobian[0] ** 2)[free].sum() + OWN_VARIANCES * own)


def _cancelling(model: SurrogateModel, step: SurrogateStep, scaling: Scaling) -> bool:
    """Whether huge multipliers belong to rows that only their errors set apart."""
    if (
        step.multipliers.dot(scaling.constraint_scale)
        <= CANCELLING_MULTIPLIER_RATIO * scaling.objective_scale
    ):
        return False
    active, free = step.multipliers > 0, step.bound_multipliers == 0
    U, values, _ = np.linalg.svd(model.jacobian[1:][active][:, free] / scaling.constraint_scale[active, None])
    weights = np.zeros(model.value.size)
    weights[1:][active] = U[:, -1] / scaling.constraint_scale[active]
    return bool(
        values.size == len(U) and values[-1] < 2 * model.gradient_variance(weights)[free].sum() ** 0.5
    )


def _contradicted(model: SurrogateModel) -> bool:
    """Whether a supplied gradient misses the fitted one."""
    fit, supplied = model.regression, ~model.has_fitted_gradient
    for row in supplied.nonzero()[0]:
        stated = model.iterate.output_jacobian[row] * model.coordinates.x_scale
        miss = stated - fit.jacobian[row]
        miss = miss if fit.basis is None else fit.basis @ (fit.basis.T @ miss)
        alone = model._replace(has_fitted_gradient=np.arange(supplied.size) == row)
        error = alone.gradient_variance(np.ones(model.value.size), 1.0) ** 0.5
        if (np.abs(miss) > MISS * error + MISS_SHARE * max_or_zero(np.abs(stated))).any():
            return True
    return False
