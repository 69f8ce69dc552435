"""The fit's two ways to a verdict: from its posterior, or from a survey where that will not do."""

import numpy as np

from .._arrays import largest
from .._derivatives.oracle import Oracle
from .._judge.judge import GAIN_NOISE, Judge
from .._judge.survey import Survey
from .._samples.samples import Samples
from .._sqp.scaling import Scaling
from .._sqp.verdict import KINK, Stop, Termination
from .landing import candidate, evidence, restore
from .model import Model
from .oracle import FittedOracle
from .start import adopt
from .step import CANCELLING, ModelStep

SLOPE_SHARE, OWN_VARIANCES = 0.1, 30  # the variance of Jᵀλ may be this share of ‖g‖², plus so many of g's
MISS, MISS_SHARE = 6, 1e-3  # a supplied gradient may miss the fit's by so many deviations, plus this share


class Appeal:
    """`scale` is always the objective's: its slope, or its curvature if that is more."""

    def __init__(
        self, judge: Judge, samples: Samples, derivatives: Oracle, oracle: FittedOracle, scaling: Scaling
    ) -> None:
        self._judge, self._samples, self._derivatives = judge, samples, derivatives
        self._oracle, self._scaling = oracle, scaling

    def by_posterior(self, model: Model, step: ModelStep, gain: float, noise: float, scale: float) -> Stop:
        """The posterior allows this gain at most, under this noise of the Lagrangian."""
        if not (step.solved and is_sound(model, step, self._scaling)):
            return Stop(Termination.STALLED, np.inf, GAIN_NOISE * noise)
        return self._verdict(self._restore(model, step), gain, noise, scale)

    def by_survey(self, model: Model, step: ModelStep, scale: float) -> Stop | tuple[Model, bool]:
        """Values alone decide. Without a verdict: the next model, and whether it is at a better point."""
        samples, oracle, table = self._samples, self._oracle, self._samples.functions.table
        model = self._restore(model, step)
        survey = Survey(self._judge, samples, self._derivatives, candidate(model, step, self._scaling, scale))
        before = table.count
        gain, point, fell, kinked = survey.run()
        adopt(samples, oracle, model.iterate, *table.latest(table.count - before)[:2])
        if kinked:
            return Stop(Termination.STALLED, gain, survey.threshold, KINK)
        if point is None or fell or not is_sound(model, step, self._scaling):
            return oracle.move(model, oracle.accept(point) if point and fell else None), fell
        if survey.change(point) < -survey.noise:
            model = self._restore(oracle.move(model, oracle.accept(point)), step)
        stop = self._verdict(model, gain, survey.noise, scale)
        doubted = stop.success and survey.twisted and not oracle.was_heavy
        return stop._replace(measure=KINK) if doubted else stop  # it stands unless the planes do better

    def _restore(self, model: Model, step: ModelStep) -> Model:
        return restore(self._judge, self._oracle, model, step, self._scaling)

    def _verdict(self, model: Model, gain: float, noise: float, scale: float) -> Stop:
        return self._judge.verdict(evidence(model, self._scaling, gain, noise, scale))


def is_sound(model: Model, step: ModelStep, scaling: Scaling) -> bool:
    """Multipliers that are made of errors can balance any gradient, and so can a wrong derivative."""
    return not (_swamped(model, step) or _cancelling(model, step, scaling) or _contradicted(model))


def _swamped(model: Model, step: ModelStep) -> bool:
    """Whether the error of Jᵀλ outweighs the gradient that it is to balance."""
    if not step.multipliers.any():
        return False
    free = step.bound_multipliers == 0
    rows = model.slope_variance(np.append(0.0, step.multipliers))[free].sum()
    own = model.slope_variance(np.eye(1, model.value.size)[0])[free].sum()
    return bool(rows > SLOPE_SHARE * (model.jacobian[0] ** 2)[free].sum() + OWN_VARIANCES * own)


def _cancelling(model: Model, step: ModelStep, scaling: Scaling) -> bool:
    """Whether huge multipliers belong to rows that only their errors set apart."""
    if step.multipliers.dot(scaling.rows) <= CANCELLING * scaling.objective:
        return False
    active, free = step.multipliers > 0, step.bound_multipliers == 0
    U, values, _ = np.linalg.svd(model.jacobian[1:][active][:, free] / scaling.rows[active, None])
    weights = np.zeros(model.value.size)
    weights[1:][active] = U[:, -1] / scaling.rows[active]
    return bool(values.size == len(U) and values[-1] < 2 * model.slope_variance(weights)[free].sum() ** 0.5)


def _contradicted(model: Model) -> bool:
    """Whether a supplied gradient misses the fitted one."""
    fit, supplied = model.fit, ~model.fitted
    for row in supplied.nonzero()[0]:
        stated = model.iterate.raw_jacobian[row] * model.frame.size
        miss = stated - fit.jacobian[row]
        miss = miss if fit.basis is None else fit.basis @ (fit.basis.T @ miss)
        alone = model._replace(fitted=np.arange(supplied.size) == row)
        error = alone.slope_variance(np.ones(model.value.size), 1.0) ** 0.5
        if (np.abs(miss) > MISS * error + MISS_SHARE * largest(np.abs(stated))).any():
            return True
    return False
