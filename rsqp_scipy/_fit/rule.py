"""When the fit steps, when it asks for other points, and when it proposes its iterate to the judge.

The evidence is the posterior: the most that f can fall in each open direction before it is known to rise.
"""

import numpy as np

from .._arrays import Array, largest
from .._derivatives.oracle import Oracle
from .._judge.judge import GAIN_NOISE, Judge
from .._samples.levels import AGREE
from .._samples.samples import Samples
from .._sqp.verdict import KINK, Stop, Termination
from .design import along_rays, around_iterate, around_step, challenge, scattered
from .gauge import Gauge
from .landing import is_restorable
from .model import Model
from .oracle import FittedOracle
from .retreat import Retreat
from .start import follow_sizes, inherited_model
from .step import ModelStep
from .trust_region import ModelParts, Prediction
from .uncertainty import bracket, directions, row_weights
from .verdict import Appeal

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


class FitRule:
    def __init__(
        self,
        judge: Judge,
        samples: Samples,
        derivatives: Oracle,
        oracle: FittedOracle,
        parts: ModelParts,
        first: Model,
        batch: int,
    ) -> None:
        self._judge, self._samples, self._oracle, self._batch = judge, samples, oracle, batch
        self._scaling, self._region = parts.scaling, parts.region
        self._gauge, self._retreat = Gauge(samples, oracle), Retreat(samples, oracle, parts.region, first)
        self._appeal = Appeal(judge, samples, derivatives, oracle, parts.scaling)
        self._unit, self._steps = first.frame.x.size + 1, 0
        # Since the last progress: the steps, the points on rays, the steps within the noise, and the surveys.
        self._idle = self._averaged = self._settling = self._appeals = 0
        self._sampled = False  # whether the last evaluations went to improving the model
        self._unexplored = first.frame.x is samples.first.x  # until a step gains
        self._scale = self._tolerance = 0.0
        self.step: ModelStep | None = None  # the latest

    def tolerance(self, model: Model) -> float:
        """What `ftol` allows at this model, which the other methods then get."""
        self._scale = max(self._scaling.objective, model.curvature)
        self._judge.note(model.frame.x, model.iterate.f, model.frame.size)
        self._tolerance = self._judge.tolerance(model.value[0], self._scale, bool(model.noisy.any()))
        return self._tolerance

    def improve(self, model: Model, step: ModelStep, prediction: Prediction) -> Model | Stop | None:
        """The end, or a better model to go on from. None if the step is to be tried."""
        self.step, oracle, region = step, self._oracle, self._region
        follow_sizes(self._samples, model)
        if not step.relaxation:  # else the multipliers say nothing of how much the noise matters
            oracle.note_heavy(bool(prediction.band > HEAVY * self._scale and model.noisy.any()))
        if outcome := (
            inherited_model(self._samples, oracle, model)
            or self._retreat.model(model, prediction)
            or self._stall(model, step, prediction)
        ):
            return outcome
        patience = (
            (HEAVY_APPEAL if oracle.heavy else APPEAL) * (self._unit + APPEAL_BASE) * (self._appeals + 1)
        )
        stuck = self._idle + self._averaged > patience and prediction.feasible and not step.relaxation
        if measured := self._measure(model, step, prediction, stuck):
            return measured
        # A fit that fails at so small a radius, by more than any noise explains, would crawl along a kink.
        unexplained = self._failing_up_close and prediction.gain > UNEXPLAINED * prediction.band
        if unexplained and self._samples.levels.smooth_up_close and model.wall is None:
            return Stop(Termination.STALLED, prediction.gain, prediction.band, KINK)
        if stuck:
            return self._survey(model, step)
        if prediction.within_noise and model.fit.freedom > 1:
            return self._at_floor(model, step, prediction)
        if (region.failures or step.length < TOO_SHORT or prediction.within_noise) and not self._sampled:
            S = around_iterate(model, step, self._scaling, region.radius, prediction.gain, self._batch)
            return self._sample(model, S) if len(S) else None
        return None

    def batch(self, model: Model, step: ModelStep) -> Array:
        """The step, and as many points beside it as a batch has room for."""
        if self._batch == 1:
            return step.s[None]
        return around_step(model, step, self._scaling, TOO_SHORT * self._region.radius, self._batch)

    def stepped(self, step: ModelStep, prediction: Prediction, gain: float) -> None:
        self._retreat.stepped(step)
        self._sampled, self._steps, self._idle = False, self._steps + 1, self._idle + 1
        if (
            gain > (HEAVY_PROGRESS if self._oracle.heavy else PROGRESS) * prediction.band
            and not prediction.blocked
        ):
            self._progressed()

    def _progressed(self) -> None:
        self._idle = self._averaged = self._settling = self._appeals = 0
        self._unexplored = False
        self._oracle.reset_window()

    def _stall(self, model: Model, step: ModelStep, prediction: Prediction) -> Stop | None:
        gain, band, region = prediction.gain, prediction.band, self._region
        slow = min(max(SLOW_POINTS, SLOW[0] * self._unit), SLOW[1] * self._unit)
        blocked = step.relaxation or not prediction.feasible  # a feasible run is ended by its appeals
        stalled = (
            self._steps * min(self._batch, PER_BATCH) > slow * (HEAVY_SLOW if self._oracle.heavy else 1)
            or (blocked and self._idle > PATIENCE * self._unit + EXTRA_IDLE)
            or self._appeals > APPEALS
            or self._samples.calls > self._judge.most_calls
            or region.radius < LEAST_RADIUS
            or self._judge.has_run_away(model.frame.x)
            or not np.isfinite(gain + band + step.multipliers.sum())
        )
        return Stop(Termination.STALLED, abs(gain), band) if stalled else None

    @property
    def _failing_up_close(self) -> bool:
        return self._region.failures > 1 and self._region.radius < KINK_RADIUS

    def _measure(self, model: Model, step: ModelStep, prediction: Prediction, stuck: bool) -> Model | None:
        doubts = 2 if self._failing_up_close else sum(self._region.failures >= count for count in FAILURES)
        if not (doubts or stuck or prediction.within_noise):
            return None
        weights = row_weights(model, step, self._scaling)
        measured = self._gauge.measure(model, weights, 0.0 if stuck else self._tolerance, doubts)
        if measured and weights @ measured.noise > AGREE * (weights @ model.noise + self._tolerance):
            self._region.restart()  # the steps that shrank it had only met the noise
        return measured

    def _at_floor(self, model: Model, step: ModelStep, prediction: Prediction) -> Model | Stop | None:
        """The step promises no more than the noise. Close the rays, let x settle, and ask for a verdict."""
        if self._unexplored:  # a start may be a saddle, or a corner of kinks, which no ray would show
            self._unexplored = False
            return self._sample(model, scattered(model, self._samples.rng))
        weights, axes = row_weights(model, step, self._scaling), directions(model, step, self._scaling)
        posterior = model.posterior(weights, UNSEEN_CURVATURE)
        # Only noise that was measured may excuse a gain.
        noise = float(np.linalg.norm(weights * model.noise * model.noisy))
        band = noise + self._tolerance / GAIN_NOISE
        aim = self._aim(model, band)
        found = bracket(model, step, axes, posterior, band, RAY_GAIN * aim)
        change = model.value - step.value
        gain = abs(change[0] + step.multipliers.dot(change[1:]))
        if not np.isfinite(found.total):
            return Stop(Termination.STALLED, found.total, GAIN_NOISE * band)
        if largest(found.gain) > RAY_GAIN * aim or found.total > GAIN_NOISE * aim:
            if self._sampled and self._oracle.heavy and gain > STEP_GAIN * band:
                return None
            count = max(self._batch, self._averaged // AVERAGING_GROWTH)
            S = along_rays(found, posterior, RAY_GAIN * aim, count, self._samples.rng)
            self._averaged += len(S)
            self._oracle.widen_window(len(S))
            self._region.reopen()
            return self._sample(model, S)
        if not self._averaged and len(axes.tangents):  # so far the slope at x may only be extrapolated
            self._averaged += 1
            return self._sample(model, challenge(model, axes, band, self._samples.rng))
        settled = gain <= STEP_GAIN * band and abs(change[0]) <= prediction.band / SETTLED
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

    def _aim(self, model: Model, band: float) -> float:
        """The floor of heavy noise is a large part of the whole gain, so a few more points pay."""
        if not self._oracle.was_heavy or self._averaged >= CAREFUL * (self._unit + APPEAL_BASE):
            return band
        return min(max(CARE * abs(self._samples.first.f - model.value[0]), MOST_CARE * band), band)

    def _survey(self, model: Model, step: ModelStep) -> Model | Stop:
        self._appeals, self._steps = self._appeals + 1, self._steps + APPEAL * self._unit
        if isinstance(outcome := self._appeal.by_survey(model, step, self._scale), Stop):
            return outcome
        model, better = outcome
        if better:
            self._progressed()
            self._region.restart()
        return model

    def _sample(self, model: Model, S: Array) -> Model:
        self._sampled = True
        self._oracle.evaluate(model, S)
        return self._oracle.move(model, None, self._region.radius)
