"""When the fit steps, when it asks for other points, and when it proposes its iterate to the judge.

The evidence is the posterior: the most that f can fall in each open direction before it is known to rise.
"""

import numpy as np

from .._arrays import Array, every, largest
from .._derivatives.oracle import Oracle
from .._judge.judge import GAIN_NOISE, Judge
from .._judge.restoration import RESTORABLE
from .._judge.survey import Survey
from .._samples.levels import AGREE
from .._samples.samples import Samples
from .._sqp.verdict import KINK, Stop, Termination
from .design import along_rays, around_iterate, around_step, scattered
from .landing import best_values, candidate, evidence, restore
from .measure import measure_on_line, replicate
from .model import Model
from .noise import borne_out
from .oracle import FittedOracle
from .start import adopt, inherited_model, recall_sizes
from .step import CANCELLING, ModelStep
from .trust_region import FIRST_RADIUS, ModelParts, Prediction
from .uncertainty import bracket, directions, row_weights

# The evidence for a verdict. Gains are in units of the noise of the Lagrangian.
RAY_GAIN, STEP_GAIN = 1.25, 0.1  # the most that may be unseen along one ray, and left to the model's step
SETTLING = 4  # steps within the noise that may try to get there
SETTLED = 4  # they also go on while the step changes f by more than the noise band over this
UNSEEN_CURVATURE = 1.0  # in slopes: what a verdict allows for, however straight the data look
SLOPE_SHARE, OWN_VARIANCES = 0.1, 30  # the variance of Jᵀλ may be this share of ‖g‖², plus so many of g's
MISS, MISS_SHARE = 6, 1e-3  # a supplied gradient may miss the fit's by so many deviations, plus this share

# When the noise is measured.
MEASURED_RADIUS, MEASURED_GAIN = 0.1, 20  # a level holds within so many sizes, and so many levels of f
REPLICATES = 3, 6  # for a measurement of light noise, and of heavy noise, whose level matters more
UNMEASURED = 0.1  # of the noise band: more noise that no measurement bears out calls for a line
FAILURES = 3, 6  # poor steps in a row that call for a look at the noise up close, and on a line
KINK_RADIUS, LEAST_RADIUS = 3e-3, 1e-10  # below the first radius two poor steps do, and the second is a stall
UNEXPLAINED = 5  # in noise bands: a predicted gain whose failure is not the noise's doing
TOO_SHORT = 0.05  # a step of less than this share of the radius tells little of the gradient

# When to call for a survey, and when to give up. Points count for each n + 1.
PROGRESS = 2  # in noise bands, the gain that is progress
APPEAL, APPEAL_BASE = 3, 3  # points without progress before a survey; the second is added to n + 1
APPEALS, REFUSALS = 2, 8  # the most surveys at one place, and the most that find a better one
PATIENCE, EXTRA_IDLE = 8, 10  # points without progress at an infeasible point, and so many on top
SLOW = 20, 40  # steps in all, before differences get their turn: the least and the most
SLOW_POINTS = 600  # between those it is this many points, as a fit's time grows with n³ and its lead does not
PER_BATCH = 3  # towards SLOW, a batch counts as so many points at most
AVERAGING_GROWTH = 8  # batches grow to this fraction of the points that only average, as each fit gets dearer

# Returns to an earlier point.
RETURN_STEPS = 3  # short steps in a row that cannot meet the rows call for one
DRIFT = 1.5  # and so does a rise of so many noise bands, which no luck explains
RETURNS, RETURN_SHARE = 4, 0.5  # the most of them, and the factor on the radius

# Heavy noise: above this share of the objective's scale. It defeats differences, so the fit is more patient.
HEAVY = 0.02
HEAVY_PROGRESS, HEAVY_APPEAL = 4, 5  # in place of PROGRESS and APPEAL
HEAVY_RADIUS, HEAVY_SLOW = 5, 4  # the factors on MEASURED_RADIUS and SLOW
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
        self.oracle, self.scaling, self.region = oracle, parts.scaling, parts.region
        self._judge, self._samples, self._levels = judge, samples, samples.levels
        self._derivatives, self._appeals, self._refusals = derivatives, 0, 0
        self._batch = batch
        self._first_f = samples.first.f
        self._unit = first.frame.x.size + 1
        self._replicated: Model | None = None  # where the noise was last measured up close
        self._lined: Model | None = None  # and on a line
        self._steps = self._idle = self._averaged = self._settling = self._blocked = self._returns = 0
        self._sampled = False  # whether the last evaluations went to improving the model
        self._scale = 0.0
        self._lowest = np.inf, first  # of the feasible iterates, by sample and fit alike
        self._unexplored = first.frame.x is samples.first.x  # until a step gains
        self._tolerated: Model | None = None
        self._tolerance, self.heavy, self._was_heavy = 0.0, False, False
        self.step: ModelStep | None = None  # the latest

    @property
    def may_hand_over(self) -> bool:
        """Differences are defeated by heavy noise, and by failed runs that return plausible values."""
        return not (self.heavy or self.oracle.often_wrong)

    def tolerance(self, model: Model) -> float:
        """What `ftol` allows."""
        if model is not self._tolerated:
            self._tolerated, self._scale = model, max(self.scaling.objective, _curvature(model))
            self._judge.note(model.frame.x, model.iterate.f, model.frame.size)
            self._tolerance = self._judge.tolerance(model.value[0], self._scale, self._noisy(model))
        return self._tolerance

    def improve(self, model: Model, step: ModelStep, prediction: Prediction) -> Model | Stop | None:
        """The end, or a better model to go on from. None if the step is to be tried."""
        self.step, region = step, self.region
        if inherited := inherited_model(self._samples, self.oracle, model):
            return inherited
        recall_sizes(self._samples, model)
        if not step.relaxation:  # else the multipliers say nothing of how much the noise matters
            self.heavy = prediction.band > HEAVY * self._scale and self._noisy(model)
            self.oracle.expect_bends(self.heavy)
        lost = bool(len(self.oracle.walls)) and not self.oracle.is_site(model.frame.x)
        if (lost or self._blocked > RETURN_STEPS + self._unit // 3) and (
            earlier := self._go_back(model, lost)
        ):
            return earlier
        if prediction.feasible and (earlier := self._undo_drift(model, prediction.band)):
            return earlier
        if self._is_on_kink(model, prediction):
            return Stop(Termination.STALLED, abs(prediction.gain), prediction.band, KINK)
        if self._is_stalled(model, step, prediction):
            return Stop(Termination.STALLED, abs(prediction.gain), prediction.band)
        if measured := self._measure(model, step, prediction.within_noise):
            if np.append(1, step.multipliers) @ measured.noise > AGREE * prediction.band:
                region.restart()  # the steps that shrank it had only met the noise
            return measured
        patience = (HEAVY_APPEAL if self.heavy else APPEAL) * (self._unit + APPEAL_BASE) * (self._appeals + 1)
        if self._idle + self._averaged > patience and prediction.feasible and not step.relaxation:
            return self._appeal(model, step)
        if prediction.within_noise and model.fit.freedom > 1:
            return self._at_floor(model, step, prediction)
        if (region.failures or step.length < TOO_SHORT or prediction.within_noise) and not self._sampled:
            S = around_iterate(model, step, self.scaling, region.radius, prediction.gain, self._batch)
            return self._sample(model, S) if len(S) else None
        return None

    def batch(self, model: Model, step: ModelStep) -> Array:
        """The step, and as many points beside it as a batch has room for."""
        if self._batch == 1:
            return step.s[None]
        return around_step(model, step, self.scaling, TOO_SHORT * self.region.radius, self._batch)

    def stepped(self, prediction: Prediction, gain: float) -> None:
        self._blocked = (self._blocked + 1) * bool(
            self.step and self.step.relaxation and self.region.radius < FIRST_RADIUS / 2
        )
        self._sampled, self._steps, self._idle = False, self._steps + 1, self._idle + 1
        if gain > (HEAVY_PROGRESS if self.heavy else PROGRESS) * prediction.band and not prediction.blocked:
            self._idle = self._averaged = self._settling = self._appeals = 0
            self._unexplored = False
            self.oracle.reset_window()

    def _is_stalled(self, model: Model, step: ModelStep, prediction: Prediction) -> bool:
        slow = min(max(SLOW_POINTS, SLOW[0] * self._unit), SLOW[1] * self._unit)
        idle = max(self._idle, self._averaged / 2)  # a feasible run is ended by its appeals
        return bool(
            self._steps * min(self._batch, PER_BATCH) > slow * (HEAVY_SLOW if self.heavy else 1)
            or (idle > PATIENCE * self._unit + EXTRA_IDLE and (step.relaxation or not prediction.feasible))
            or self._appeals > APPEALS
            or self._refusals > REFUSALS
            or self.region.radius < LEAST_RADIUS
            or (self._idle > 2 and not (step.solved or step.length or prediction.within_noise))
            or self._judge.has_run_away(model.frame.x)
            or not np.isfinite(prediction.gain + prediction.band + step.multipliers.sum())
        )

    def _go_back(self, model: Model, lost: bool) -> Model | None:
        """A row that has gone flat teaches nothing. Return to the least violated site, with a smaller radius.

        The iterate is `lost` if it has proved to lie on such a flat.
        """
        sites, self._blocked = self.oracle.sites, 0
        c = self._samples.rows.table(sites.x, sites.values)[:, 1:] - model.noise[1:]
        # Scales that were taken here may be those of the flat rows, so each row counts by its own range.
        c = np.maximum(c, 0) / (np.ptp(c, axis=0) + 1e-300)
        here = c[np.abs(model.frame.steps(sites.x)).max(axis=1).argmin()]
        stuck = False if lost or not here.size else c[:, here.argmax()] > here.max() / 2
        violation = np.where(sites.outlier | stuck, np.inf, c.max(axis=1, initial=0.0))
        k = np.lexsort((sites.values[:, 0], violation))[0]
        if not lost and (self._returns >= RETURNS or violation[k] == np.inf):
            return None
        self._returns += 1
        self.region.restart(RETURN_SHARE ** min(self._returns, RETURNS) * FIRST_RADIUS)
        return self.oracle.move(
            model, self.oracle.accept(self._samples.point(sites.x[k], sites.values[k])), self.region.radius
        )

    def _undo_drift(self, model: Model, band: float) -> Model | None:
        """Steps that each rise within heavy noise can add up. Then return to the lowest iterate."""
        (low, high), (least, lowest) = sorted((model.iterate.f, model.value[0])), self._lowest
        if self.oracle.sites.count_at(model.frame.x) > REPLICATES[0]:  # a mean needs no fit to confirm it
            low = high = model.iterate.f
        self._was_heavy |= self.heavy
        if high < least or (low == high and np.array_equal(model.frame.x, lowest.frame.x)):
            self._lowest = high, model
        elif self._was_heavy and low > least + DRIFT * band and self._returns < RETURNS:
            self._returns += 1
            self.oracle.reset_window()  # far points have flattened the fit
            self.region.restart(RETURN_SHARE * FIRST_RADIUS)
            point = self._samples.point(lowest.frame.x, lowest.iterate.raw)
            return self.oracle.move(model, self.oracle.accept(point), self.region.radius)
        return None

    def _is_on_kink(self, model: Model, prediction: Prediction) -> bool:
        """A fit that fails at so small a radius, by more than any noise explains, would crawl along one."""
        failing = self.region.radius < KINK_RADIUS and self.region.failures > 1 and model.wall is None
        if not self._noisy(model):
            return failing and self._is_near(model, self._lined)
        repeatable = self._lined is not None and self._levels.smooth_up_close
        return failing and repeatable and prediction.gain > UNEXPLAINED * prediction.band

    def _at_floor(self, model: Model, step: ModelStep, prediction: Prediction) -> Model | Stop | None:
        if self._unexplored:  # a start may be a saddle, or a corner of kinks, which no ray would show
            self._unexplored = False
            return self._sample(model, scattered(model, self._samples.rng))
        weights, axes = row_weights(model, step, self.scaling), directions(model, step, self.scaling)
        posterior = model.posterior(weights, UNSEEN_CURVATURE)
        noise = float(np.linalg.norm(weights * model.noise))
        band = noise + self.tolerance(model) / GAIN_NOISE
        # The floor of heavy noise is a large part of the whole gain, so a few more points pay.
        made, fresh = (
            abs(self._first_f - model.value[0]),
            self._averaged < CAREFUL * (self._unit + APPEAL_BASE),
        )
        aim = band * (min(max(CARE * made / band, MOST_CARE), 1.0) if self._was_heavy and fresh else 1.0)
        found = bracket(model, step, axes, posterior, band, RAY_GAIN * aim)
        change = model.value - step.value
        gain = abs(change[0] + step.multipliers.dot(change[1:]))
        if not np.isfinite(found.total):
            return Stop(Termination.STALLED, found.total, GAIN_NOISE * band)
        if largest(found.gain) > RAY_GAIN * aim or found.total > GAIN_NOISE * aim:
            if self._sampled and (gain > found.total or (self.heavy and gain > STEP_GAIN * band)):
                return None
            count = max(self._batch, self._averaged // AVERAGING_GROWTH)
            S = along_rays(found, posterior, RAY_GAIN * aim, count, self._samples.rng)
            self._averaged += len(S)
            self.oracle.widen_window(len(S))
            self.region.reopen()
            return self._sample(model, S)
        noisy = self.oracle.noisy_rows(model)
        violated = (
            largest(
                best_values(model, noisy[1:])
                - (noisy * model.noise)[1:] / 3
                - RESTORABLE * self.scaling.rows / 9
            )
            > 0
        )
        unsettled = gain > STEP_GAIN * band or abs(change[0]) > prediction.band / SETTLED or violated
        if unsettled and self._settling < SETTLING:
            self._settling += 1
            return None
        # Only noise that was measured may excuse a gain.
        if np.linalg.norm(weights * model.noise * ~noisy) > band / 2 + self.tolerance(model):
            noise = float(np.linalg.norm(weights * model.noise * noisy))
        if not (step.solved and self._sound(model, step)):
            return Stop(Termination.STALLED, np.inf, GAIN_NOISE * band)
        last = restore(self._judge, self.oracle, model, step, self.scaling)
        gain = max(gain, found.total)
        return self._judge.verdict(evidence(self.oracle, last, self.scaling, gain, noise, self._scale))

    def _appeal(self, model: Model, step: ModelStep) -> Model | Stop:
        """Where the posterior will not close the rays, or the steps keep failing, values alone decide."""
        samples, oracle, self._appeals = self._samples, self.oracle, self._appeals + 1
        if measured := self._measure(model, step, True, True):
            self._appeals -= 1
            return measured
        model = restore(self._judge, oracle, model, step, self.scaling)
        survey = Survey(
            self._judge, samples, self._derivatives, candidate(oracle, model, step, self.scaling, self._scale)
        )
        before = samples.functions.table.count
        gain, point, fell, kinked = survey.run()
        adopt(
            samples,
            oracle,
            model.iterate,
            *samples.functions.table.latest(samples.functions.table.count - before)[:2],
        )
        if kinked:
            return Stop(Termination.STALLED, gain, survey.threshold, KINK)
        if point is not None and not fell and self._sound(model, step):
            if survey.change(point) < -survey.noise and (accepted := oracle.accept(point)):
                model = restore(self._judge, oracle, oracle.move(model, accepted), step, self.scaling)
            stop = self._judge.verdict(evidence(oracle, model, self.scaling, gain, survey.noise, self._scale))
            doubted = stop.success and survey.twisted and not self._was_heavy
            return stop._replace(measure=KINK) if doubted else stop  # it stands unless the planes do better
        if fell:
            self._idle = self._averaged = self._settling = self._appeals = 0
            self._refusals += 1
            self.region.restart()
            oracle.reset_window()
        return oracle.move(model, oracle.accept(point) if point and fell else None, self.region.radius)

    def _sound(self, model: Model, step: ModelStep) -> bool:
        """Multipliers that are made of errors can balance any gradient, and so can a wrong derivative."""
        fit, supplied = model.fit, ~model.fitted
        if step.multipliers.any():
            errors = model.posterior(np.concatenate(([0.0], step.multipliers))).plane_covariance.diagonal()[
                1:
            ]
            own = model.posterior(np.eye(1, model.value.size)[0]).plane_covariance.diagonal()[1:]
            free = step.bound_multipliers == 0
            allowed = SLOPE_SHARE * (model.jacobian[0] ** 2)[free].sum() + OWN_VARIANCES * own[free].sum()
            if errors[free].sum() > allowed:
                return False
        if step.multipliers.dot(self.scaling.rows) > CANCELLING * self.scaling.objective:
            active, free = step.multipliers > 0, step.bound_multipliers == 0
            U, values, _ = np.linalg.svd(
                model.jacobian[1:][active][:, free] / self.scaling.rows[active, None]
            )
            weights = np.zeros(model.value.size)
            weights[1:][active] = U[:, -1] / self.scaling.rows[active]
            error = model.posterior(weights).plane_covariance.diagonal()[1:][free].sum() ** 0.5
            if values.size == len(U) and values[-1] < 2 * error:  # only their errors set these rows apart
                return False
        for row in supplied.nonzero()[0]:
            stated = model.iterate.raw_jacobian[row] * model.frame.size
            miss = stated - fit.jacobian[row]
            miss = miss if fit.basis is None else fit.basis @ (fit.basis.T @ miss)
            alone = model._replace(fitted=np.arange(supplied.size) == row)
            error = alone.posterior(np.ones(model.value.size), 1.0).plane_covariance.diagonal()[1:] ** 0.5
            if (np.abs(miss) > MISS * error + MISS_SHARE * largest(np.abs(stated))).any():
                return False
        return True

    def _measure(self, model: Model, step: ModelStep, ending: bool, appealing: bool = False) -> Model | None:
        """Measure the noise before it ends the run, and when steps keep failing."""
        noise, failures = self._levels, self.region.failures
        failing = failures >= FAILURES[1] or (
            failures > 1 and self.region.radius < KINK_RADIUS and not noise.rough.any()
        )
        doubted = failing or failures >= FAILURES[0]
        if not (ending or doubted):
            return None
        weights = row_weights(model, step, self.scaling)
        # `ftol` may be met before any noise matters.
        limiting = appealing or (ending and weights.dot(model.noise) > self.tolerance(model) / 2)
        if (limiting or doubted) and not self._is_near(model, self._replicated):
            self._replicated = model
            return replicate(self._samples, self.oracle, model, REPLICATES[bool(self.heavy)])
        unknown = model.fit.sigma * ~noise.rough * ~borne_out(noise, model.fit)
        negligible = UNMEASURED * (weights.dot(model.noise) + self.tolerance(model))
        matters = limiting and model.gather(np.abs(weights * model.sign)) @ unknown > negligible
        if (matters or failing) and not every(noise.rough) and not self._is_near(model, self._lined):
            self._lined = model
            return measure_on_line(self._samples, self.oracle, model, not self._noisy(model))
        return None

    def _is_near(self, model: Model, other: Model | None) -> bool:
        """Whether a level measured there holds here. Noise often shrinks with f or its excess."""
        if other is None or self.step is None:
            return False
        change = abs(model.value[0] - other.value[0])
        noise = float(np.append(1, self.step.multipliers) @ model.noise)
        distance = largest(np.abs(model.frame.steps(other.frame.x)))
        near = distance <= MEASURED_RADIUS * (HEAVY_RADIUS if self.heavy else 1)
        return distance == 0 or (
            near and change < min(MEASURED_GAIN * noise, noise + abs(model.value[0]) / 2)
        )

    def _sample(self, model: Model, S: Array) -> Model:
        self._sampled = True
        self.oracle.evaluate(model, S)
        return self.oracle.move(model, None, self.region.radius)

    def _noisy(self, model: Model) -> bool:
        return bool(self.oracle.noisy_rows(model).any())


def _curvature(model: Model) -> float:
    """The objective's. With a long ℓ the amplitude may stand for terms of higher degree, and be far above."""
    fit = model.fit
    if not fit.freedom:
        return 0.0
    H = fit.hessian(0 * model.frame.x, np.eye(1, fit.value.size)[0])
    return min(float(fit.amplitude[0]) ** 0.5, float(np.abs(H).sum(axis=1).max()))
