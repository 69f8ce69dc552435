"""The stopping rule, which the paper leaves open. It proposes candidates, and the judge decides.

A run pauses when its step promises little, or when it is stuck. If it is feasible, the judge then has the
curvature measured, and grants success or hands back a better point. If not, the run tries its remedies.
"""

import numpy as np

from .._arrays import EPS, Array, every
from .._derivatives.diagnostics import EDGES, Diagnostics
from .._derivatives.oracle import Oracle
from .._judge.directions import Candidate
from .._judge.judge import Judge, violated
from .._judge.restoration import RESTORABLE
from .._judge.survey import Survey
from .._samples.points import Iterate, Point
from .._samples.samples import Samples
from .._sqp.merit import Merit
from .._sqp.multipliers import row_weights
from .._sqp.presets import Parts
from .._sqp.record import Logbook
from .._sqp.scaling import AutomaticScaling
from .._sqp.step import Step
from .._sqp.verdict import KINK, Finding, Handover, Stop, Termination
from .appeal import appeal
from .progress import Progress
from .remedies import Remedies

EARLY = 200  # in tolerances: a survey may begin at this gain, as its own Newton step takes the rest
BACK_OFF = 0.1  # a refusal ends that, and each later one asks for this share of the gain again
PATIENCE = 8  # idle steps that make a run stagnant
STALLS = 20  # after this many, no more remedies are tried
FRUITLESS = 3  # refusals in a row that may leave φ where it was
INACCURATE, ACCURATE = 3, 100  # a step's worth over its error: below, central differences; above, forward
OUT_OF_REACH = 1e-7  # of min(v, 1): a relaxed step that gains no more feasibility is stagnant
CUT_BACK = 0.2  # a step with a smaller α has met something that its slope did not promise
FIRST_STEPS, CURVED = 2, 100  # within so many steps, a curvature of so many slopes becomes the scale of f


class Rule:
    alpha = 1.0

    def __init__(
        self,
        judge: Judge,
        samples: Samples,
        oracle: Oracle,
        diagnostics: Diagnostics,
        parts: Parts,
        first: Iterate,
        log: Logbook,
        kinks: bool,
    ) -> None:
        """`kinks` says whether a stage for them can follow."""
        self._kinks = kinks
        self._judge, self._samples, self._oracle, self._diagnostics = judge, samples, oracle, diagnostics
        scaling, self._hessian, self._subproblems, _, self._search = parts
        assert isinstance(scaling, AutomaticScaling)
        self._scaling = scaling
        self._log, self._progress = log, Progress(first)
        self._remedies = Remedies(samples, oracle, diagnostics, parts, self._progress)
        self._first_scale = max(self._scaling.objective, EPS)  # a saddle has none
        self._early, self._fruitless = float(EARLY), 0
        self._too_soon = -1  # the step at which a candidate was still too far from its rows
        self._refused: Iterate | None = None  # the last candidate that the judge had a better point for
        self._verdict: Stop | None = None  # once reached, while its point is still to be recorded
        if first.x is samples.first.x and self._raise_scale(diagnostics.first_curvature):
            self._remedies.reset_hessian(first, None)

    def test(self, iterate: Iterate, step: Step) -> Finding | Stop | None:
        if self._verdict is not None:
            return self._verdict
        judge, oracle, progress, scaling = self._judge, self._oracle, self._progress, self._scaling
        if (runaway := judge.unbounded(iterate.f, scaling.size, self._first_scale)) and self._feasible(
            iterate
        ):
            return runaway
        # The gain that the model promises, and how much of it the noise of values and slopes could fake.
        forces, noisy = np.abs(step.multipliers), iterate.noisy
        gain, noise = abs(step.slope) + float(forces.dot(np.abs(iterate.c))), 0.0
        if noisy:
            noise = iterate.noise.f + float(forces.dot(iterate.noise.c))
        if self._samples.calls > judge.most_calls:
            return Stop(Termination.STALLED, gain, 0.0)
        slope_error = 0.0 if iterate.error is None else _slope_error(iterate.error, forces, step.d)
        tolerance = judge.tolerance(iterate.f, scaling.objective, noisy)
        self._gain, self._threshold = gain, tolerance + 3 * noise + slope_error
        self._accuracy = (step.curvature + gain) / (slope_error + 1e-300)
        if noisy and oracle.can_use_central and self._accuracy < INACCURATE:
            return Finding.INACCURATE
        small = gain <= self._threshold + (self._early - 1) * tolerance
        if small and progress.steps != self._too_soon and self._feasible(iterate, RESTORABLE):
            return Finding.CANDIDATE
        run_away = scaling.size.max(initial=0.0) > judge.far  # there the rows always seem within reach
        out_of_reach = step.relaxation > 0 and (
            run_away or step.psi_v <= OUT_OF_REACH * min(step.violation, 1.0)
        )
        if progress.idle >= PATIENCE or (out_of_reach and not self._feasible(iterate)):
            return Finding.STAGNANT
        return None

    def moved(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> Stop | None:
        self._judge.note(new.x, new.f, new.size)
        self._progress.moved(new, step, merit, alpha)
        self._progress.visit(new, merit)
        self._raise_scale(self._search.curvature)
        if new.noisy and self._accuracy > ACCURATE and alpha > CUT_BACK and not self._progress.idle:
            self._oracle.use_central(False)
        self._diagnostics.moved(old, new, alpha < CUT_BACK)
        if (
            self._diagnostics.edges >= EDGES
            and self._kinks
            and not (self._oracle.noisy or self._diagnostics.noisy_at)
        ):
            return Stop(Termination.STALLED, np.inf, measure=KINK)
        return self._handover()

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: Finding) -> Iterate | Stop:
        """In turn: a look at the noise, the judge, and the remedies. Without any of those, the run ends."""
        oracle, weights = self._oracle, row_weights(iterate, step, merit.penalty, self._scaling)
        self._progress.paused(finding)
        if finding is Finding.INACCURATE:
            oracle.use_central(True)
            return oracle.difference(iterate, weights)
        stuck, survey = finding is not Finding.CANDIDATE, self._survey(iterate, step)
        if survey and not (stuck or survey.on_the_rows):
            self._too_soon = self._progress.steps
            return iterate
        may_try = bool(iterate.x.size) and self._progress.stalls <= STALLS
        # Without any sign of noise, a survey by values is itself the probe for it.
        probed = (
            survey and survey.has_directions and iterate.g.any() and not (oracle.supplied or iterate.noisy)
        )
        if (stuck or not probed) and (may_try or (stuck and not iterate.x.size)):
            if outcome := self._remeasure(
                iterate, weights, doubted=stuck and bool(oracle.supplied or not survey)
            ):
                return outcome
            if self._samples.noise is not iterate.noise:
                survey = self._survey(iterate := oracle.refresh(iterate), step)
        doubt = Stop(Termination.STALLED, self._gain, self._threshold)
        if survey and not oracle.uses_wrong_derivative:
            outcome = self._appeal(survey, iterate, merit, weights)
            if not (isinstance(outcome, Stop) and outcome.termination is Termination.STALLED):
                return outcome
            doubt, self._too_soon, self._fruitless = outcome, self._progress.steps, self._fruitless + 1
        if (
            may_try
            and self._fruitless <= FRUITLESS
            and (outcome := self._remedy(iterate, merit, weights, doubt))
        ):
            return outcome
        return doubt if self._feasible(iterate) else self._infeasible(iterate, step)

    def _survey(self, iterate: Iterate, step: Step) -> Survey | None:
        if not self._feasible(iterate, RESTORABLE):
            return None
        sloped = not self._diagnostics.contradicts(iterate)
        candidate = Candidate(
            iterate, step.multipliers, step.held, self._hessian.Z, self._scaling.scales, sloped
        )
        return Survey(self._judge, self._samples, self._oracle, candidate)

    def _appeal(self, survey: Survey, old: Iterate, merit: Merit, weights: Array) -> Iterate | Stop:
        """The judge's point, to be recorded or to go on from with the measured curvature. Or a stall."""
        stop, new = appeal(self._judge, self._oracle, survey, old, self._scaling.scales[1:], weights)
        limit, self._early = self._log.limit(), min(self._early * BACK_OFF, 1.0)
        if new is None:
            assert stop is not None
            return stop
        if new is not old and limit is None:
            self._log.accept(Point(new.x, new.f, new.c, new.raw), 1.0)
        if stop is not None:
            self._verdict = stop
            return new
        if survey.sharp and self._kinks and self._oracle.differenced and not (old.noisy or limit):
            return Stop(Termination.STALLED, np.inf, survey.threshold, KINK)  # surveys would crawl along it
        last, self._refused = self._refused, old
        gained = last is None or merit(old) < merit(last) - survey.threshold
        self._fruitless = 0 if gained else self._fruitless + 1
        if limit or self._fruitless > FRUITLESS:
            return limit or Stop(Termination.STALLED, np.inf, survey.threshold)
        self._judge.note(new.x, new.f, new.size)
        self._progress.reset_references(new)
        self._scaling.update(old, new)
        self._hessian.adopt(survey.Z)
        return (survey.misled and self._remedies.sharpen(new, weights)) or new

    def _remedy(self, iterate: Iterate, merit: Merit, weights: Array, doubt: Stop) -> Iterate | Stop | None:
        self._progress.paused(Finding.STAGNANT)
        if outcome := self._remeasure(iterate, weights, doubted=True):
            return outcome
        if doubt.measure == KINK:  # other derivatives or another H would only crawl along it
            return None
        if new := self._remedies.sharpen(iterate, weights) or self._remedies.restart(
            iterate, weights, merit, self._threshold
        ):
            return new
        return None if self._feasible(iterate) else self._remedies.relocate(iterate, weights, merit)

    def _remeasure(self, iterate: Iterate, weights: Array, doubted: bool) -> Iterate | Stop | None:
        return self._remedies.remeasure(iterate, weights, doubted) or self._handover()

    def _infeasible(self, iterate: Iterate, step: Step) -> Stop:
        refuted = self._oracle.uses_wrong_derivative or self._feasible(self._progress.least_violated)
        excess = step.violation - 2 * self._scaling.violation(iterate.noise.c)
        stuck = not refuted and self._judge.infeasible(
            excess, lambda radius: self._subproblems.least_violation(iterate, radius)[0]
        )
        allowed = self._judge.allowance(self._scaling.scales[1:], iterate.noise.c)
        return violated(Termination.INFEASIBLE if stuck else Termination.STALLED, iterate.c, allowed)

    def _feasible(self, iterate: Iterate, share: float | None = None) -> bool:
        share = share and max(share, self._judge.ctol)
        return every(iterate.c <= self._judge.allowance(self._scaling.scales[1:], iterate.noise.c, share))

    def _handover(self) -> Stop | None:
        return (at := self._diagnostics.noisy_at) and Stop(Handover.NOISE, at=at)

    def _raise_scale(self, curvature: float) -> bool:
        """A start at the solution has no slope to take a scale from, only the curvature seen first."""
        if (
            seen := self._progress.steps <= FIRST_STEPS
            and CURVED * self._scaling.objective < curvature < np.inf
        ):
            self._scaling.raise_objective(curvature)
        return seen


def _slope_error(error: Array, forces: Array, d: Array) -> float:
    """What the error of ∇L can fake along the step."""
    spread = (error[0] + forces.dot(error[1:])) * d
    return float(spread.dot(spread)) ** 0.5
