"""When the fit steps, when it asks for other points, and when it proposes its iterate to the judge.

The evidence is the posterior: the most that f can fall in each open direction before it is known to rise.
"""

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._noise.estimator import LEVEL_AGREEMENT_FACTOR
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import DECREASE_NOISE_FACTOR, TerminationTest
from .builder import SurrogateBuilder
from .certify import Certifier
from .decrease_bound import bound_decrease, feasible_directions, function_weights
from .design import along_uncertain_directions, around_iterate, around_step, scattered, validation_step
from .initial_model import inherited_model, update_variable_scales
from .model import SurrogateModel
from .noise_schedule import NoiseSchedule
from .restart import RestartPolicy
from .restoration import is_restorable
from .subproblem import SurrogateStep
from .trust_region import Prediction, SurrogateComponents

# The evidence for a verdict. Gains are in units of the noise of the Lagrangian.
RAY_GAIN, STEP_GAIN = 1.25, 0.1  # the most that may be unseen along one ray, and left to the model's step
SETTLING = 4  # steps within the noise that may try to get there
SETTLED = 4  # they also go on while the step changes f by more than the noise band over this
UNSEEN_CURVATURE = 1.0  # in slopes: what a verdict allows for, however straight the data look

# Steps that keep failing.
FAILURES = 3, 6  # poor steps in a row that call for a look at the noise up close, and on a line
KINK_RADIUS, LEAST_RADIUS = 3e-3, 1e-10  # below the first radius two poor steps do, and the second is a stall
UNEXPLAINED = 5  # in noise bands: a predicted gain whose failure is not the noise's doing
TOO_SHORT = 0.05  # a step of less than this share of the radius tells little of the gradient

# When to call for a survey, and when to give up. Points count for each n + 1.
PROGRESS = 2  # in noise bands, the gain that is progress
APPEAL, APPEAL_BASE = 3, 3  # points without progress before a survey; the second is added to n + 1
APPEALS = 2  # the most refusals at one place
PATIENCE, EXTRA_IDLE = 8, 10  # points without progress at an infeasible point, and so many on top
SLOW = 20, 40  # steps in all, before differences get their turn: the least and the most
SLOW_POINTS = 600  # between those it is this many points, as a fit's time grows with n³ and its lead does not
PER_BATCH = 3  # towards SLOW, a batch counts as so many points at most
AVERAGING_GROWTH = 8  # batches grow to this fraction of the points that only average, as each fit gets dearer

# Heavy noise: above this share of the objective's scale. It defeats differences, so the fit is more patient.
HEAVY = 0.02
HEAVY_PROGRESS, HEAVY_APPEAL = 4, 5  # in place of PROGRESS and APPEAL
HEAVY_SLOW = 4  # the factor on SLOW
CARE, MOST_CARE = 0.01, 0.3  # a ray may hide only this share of the gain made, or else this share of a band
CAREFUL = 3  # points for each n + 1 after which the rays make do with the floor


class SurrogateRule:
    def __init__(
        self,
        judge: TerminationTest,
        samples: NoisyProblem,
        derivatives: DerivativeOracle,
        oracle: SurrogateBuilder,
        parts: SurrogateComponents,
        first: SurrogateModel,
        batch: int,
    ) -> None:
        self._judge, self._samples, self._oracle, self._batch = judge, samples, oracle, batch
        self._scaling, self._region = parts.scaling, parts.trust_region
        self._gauge, self._retreat = (
            NoiseSchedule(samples, oracle),
            RestartPolicy(samples, oracle, parts.trust_region, first),
        )
        self._appeal = Certifier(judge, samples, derivatives, oracle, parts.scaling)
        self._unit, self._steps = first.coordinates.x.size + 1, 0
        # Since the last progress: the steps, the points on rays, the steps within the noise, and the surveys.
        self._idle = self._averaged = self._settling = self._appeals = 0
        self._sampled = False  # whether the last evaluations went to improving the model
        self._unexplored = first.coordinates.x is samples.start.x  # until a step gains
        self._scale = self._tolerance = 0.0
        self.step: SurrogateStep | None = None  # the latest

    def tolerance(self, model: SurrogateModel) -> float:
        """What `ftol` allows at this model, which the other methods then get."""
        self._scale = max(self._scaling.objective_scale, model.objective_curvature)
        self._judge.record_iterate(model.coordinates.x, model.iterate.f, model.coordinates.x_scale)
        self._tolerance = self._judge.objective_tolerance(
            model.value[0], self._scale, bool(model.noisy.any())
        )
        return self._tolerance

    def improve(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction
    ) -> SurrogateModel | Stop | None:
        """The end, or a better model to go on from. None if the step is to be tried."""
        self.step, oracle, region = step, self._oracle, self._region
        update_variable_scales(self._samples, model)
        if not step.relaxation:  # else the multipliers say nothing of how much the noise matters
            oracle.set_noise_dominates(bool(prediction.epsilon_r > HEAVY * self._scale and model.noisy.any()))
        if outcome := (
            inherited_model(self._samples, oracle, model)
            or self._retreat.model(model, prediction)
            or self._stall(model, step, prediction)
        ):
            return outcome
        patience = (
            (HEAVY_APPEAL if oracle.noise_dominates else APPEAL)
            * (self._unit + APPEAL_BASE)
            * (self._appeals + 1)
        )
        stuck = self._idle + self._averaged > patience and prediction.feasible and not step.relaxation
        if measured := self._measure(model, step, prediction, stuck):
            return measured
        # A fit that fails at so small a radius, by more than any noise explains, would crawl along a kink.
        unexplained = (
            self._failing_up_close and prediction.predicted_reduction > UNEXPLAINED * prediction.epsilon_r
        )
        if (
            unexplained
            and self._samples.noise_estimator.is_piecewise_smooth
            and model.hidden_constraint is None
        ):
            return Stop(
                Termination.STALLED, prediction.predicted_reduction, prediction.epsilon_r, Criterion.KINK
            )
        if stuck:
            return self._survey(model, step)
        if prediction.within_noise and model.regression.dof > 1:
            return self._at_floor(model, step, prediction)
        if (
            region.failures or step.relative_length < TOO_SHORT or prediction.within_noise
        ) and not self._sampled:
            S = around_iterate(
                model, step, self._scaling, region.radius, prediction.predicted_reduction, self._batch
            )
            return self._sample(model, S) if len(S) else None
        return None

    def batch(self, model: SurrogateModel, step: SurrogateStep) -> Array:
        """The step, and as many points beside it as a batch has room for."""
        if self._batch == 1:
            return step.s[None]
        return around_step(model, step, self._scaling, TOO_SHORT * self._region.radius, self._batch)

    def stepped(self, step: SurrogateStep, prediction: Prediction, gain: float) -> None:
        self._retreat.stepped(step)
        self._sampled, self._steps, self._idle = False, self._steps + 1, self._idle + 1
        if (
            gain > (HEAVY_PROGRESS if self._oracle.noise_dominates else PROGRESS) * prediction.epsilon_r
            and not prediction.blocked
        ):
            self._progressed()

    def _progressed(self) -> None:
        self._idle = self._averaged = self._settling = self._appeals = 0
        self._unexplored = False
        self._oracle.reset_window()

    def _stall(self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction) -> Stop | None:
        gain, band, region = prediction.predicted_reduction, prediction.epsilon_r, self._region
        slow = min(max(SLOW_POINTS, SLOW[0] * self._unit), SLOW[1] * self._unit)
        blocked = step.relaxation or not prediction.feasible  # a feasible run is ended by its appeals
        stalled = (
            self._steps * min(self._batch, PER_BATCH)
            > slow * (HEAVY_SLOW if self._oracle.noise_dominates else 1)
            or (blocked and self._idle > PATIENCE * self._unit + EXTRA_IDLE)
            or self._appeals > APPEALS
            or self._samples.calls > self._judge.max_calls
            or region.radius < LEAST_RADIUS
            or self._judge.may_be_diverging(model.coordinates.x)
            or not np.isfinite(gain + band + step.multipliers.sum())
        )
        return Stop(Termination.STALLED, abs(gain), band) if stalled else None

    @property
    def _failing_up_close(self) -> bool:
        return self._region.failures > 1 and self._region.radius < KINK_RADIUS

    def _measure(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction, stuck: bool
    ) -> SurrogateModel | None:
        doubts = 2 if self._failing_up_close else sum(self._region.failures >= count for count in FAILURES)
        if not (doubts or stuck or prediction.within_noise):
            return None
        weights = function_weights(model, step, self._scaling)
        measured = self._gauge.measure(model, weights, 0.0 if stuck else self._tolerance, doubts)
        if measured and weights @ measured.noise > LEVEL_AGREEMENT_FACTOR * (
            weights @ model.noise + self._tolerance
        ):
            self._region.restart()  # the steps that shrank it had only met the noise
        return measured

    def _at_floor(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction
    ) -> SurrogateModel | Stop | None:
        """The step promises no more than the noise. Close the rays, let x settle, and ask for a verdict."""
        if self._unexplored:  # a start may be a saddle, or a corner of kinks, which no ray would show
            self._unexplored = False
            return self._sample(model, scattered(model, self._samples.rng))
        weights, axes = (
            function_weights(model, step, self._scaling),
            feasible_directions(model, step, self._scaling),
        )
        posterior = model.posterior(weights, UNSEEN_CURVATURE)
        # Only noise that was measured may excuse a gain.
        noise = float(np.linalg.norm(weights * model.noise * model.noisy))
        band = noise + self._tolerance / DECREASE_NOISE_FACTOR
        aim = self._aim(model, band)
        found = bound_decrease(model, step, axes, posterior, band, RAY_GAIN * aim)
        change = model.value - step.value
        gain = abs(change[0] + step.multipliers.dot(change[1:]))
        if not np.isfinite(found.total):
            return Stop(Termination.STALLED, found.total, DECREASE_NOISE_FACTOR * band)
        if max_or_zero(found.decrease) > RAY_GAIN * aim or found.total > DECREASE_NOISE_FACTOR * aim:
            if self._sampled and self._oracle.noise_dominates and gain > STEP_GAIN * band:
                return None
            count = max(self._batch, self._averaged // AVERAGING_GROWTH)
            S = along_uncertain_directions(found, posterior, RAY_GAIN * aim, count, self._samples.rng)
            self._averaged += len(S)
            self._oracle.widen_window(len(S))
            self._region.reopen()
            return self._sample(model, S)
        if not self._averaged and len(axes.null_space):  # so far the slope at x may only be extrapolated
            self._averaged += 1
            return self._sample(model, validation_step(model, axes, band, self._samples.rng))
        settled = gain <= STEP_GAIN * band and abs(change[0]) <= prediction.epsilon_r / SETTLED
        if not (settled and is_restorable(model, self._scaling)) and self._settling < SETTLING:
            self._settling += 1
            return None
        if not model.noisy.any():  # the prior then decides the posterior, and values can do better
            return self._survey(model, step)
        stop = self._appeal.by_posterior(model, step, max(gain, found.total), noise, self._scale)
        # More points may yet mend the multipliers, and more steps a violation.
        self._appeals, self._settling = self._appeals + 1, 0
        return (
            stop
            if stop.success or self._appeals > APPEALS
            else self._sample(self._oracle.model, scattered(model, self._samples.rng))
        )

    def _aim(self, model: SurrogateModel, band: float) -> float:
        """The floor of heavy noise is a large part of the whole gain, so a few more points pay."""
        if not self._oracle.noise_has_dominated or self._averaged >= CAREFUL * (self._unit + APPEAL_BASE):
            return band
        return min(max(CARE * abs(self._samples.start.f - model.value[0]), MOST_CARE * band), band)

    def _survey(self, model: SurrogateModel, step: SurrogateStep) -> SurrogateModel | Stop:
        self._appeals, self._steps = self._appeals + 1, self._steps + APPEAL * self._unit
        if isinstance(outcome := self._appeal.by_second_order_check(model, step, self._scale), Stop):
            return outcome
        model, better = outcome
        if better:
            self._progressed()
            self._region.restart()
        return model

    def _sample(self, model: SurrogateModel, S: Array) -> SurrogateModel:
        self._sampled = True
        self._oracle.evaluate(model, S)
        return self._oracle.move(model, None, self._region.radius)
