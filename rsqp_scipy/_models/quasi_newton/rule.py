"""The stopping rule, which the paper leaves open. It proposes candidates, and the judge decides.

A run pauses when its step promises little, or when it is stuck. If it is feasible, the judge then has the
curvature measured, and grants success or hands back a better point. If not, the run tries its remedies.
"""

import numpy as np

from ..._arrays import EPS, Array, all_true
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, Point
from ..._sqp.history import IterationHistory
from ..._sqp.merit import Merit
from ..._sqp.multipliers import constraint_weights
from ..._sqp.presets import Components
from ..._sqp.restoration import RESTORABLE_VIOLATION
from ..._sqp.scaling import AutomaticScaling
from ..._sqp.status import Criterion, ModelSwitch, NoStepReason, Stop, Termination
from ..._sqp.step import Step
from ..._termination.active_set import Candidate
from ..._termination.criteria import TerminationTest, stop_for_violation
from ..._termination.second_order_check import SecondOrderCheck
from .certify import certify_iterate
from .diagnostics import EDGES, Diagnostics
from .progress import Progress
from .recovery import Recovery

EARLY = 200  # in tolerances: a survey may begin at this gain, as its own Newton step takes the rest
BACK_OFF = 0.1  # a refusal ends that, and each later one asks for this share of the gain again
PATIENCE = 8  # idle steps that make a run stagnant
STALLS = 20  # after this many, no more remedies are tried
FRUITLESS = 3  # refusals in a row that may leave φ where it was
INACCURATE, ACCURATE = 3, 100  # a step's worth over its error: below, central differences; above, forward
OUT_OF_REACH = 1e-7  # of min(v, 1): a relaxed step that gains no more feasibility is stagnant
CUT_BACK = 0.2  # a step with a smaller α has met something that its slope did not promise
FIRST_STEPS, CURVED = 2, 100  # within so many steps, a curvature of so many slopes becomes the scale of f


class QuasiNewtonRule:
    alpha = 1.0

    def __init__(
        self,
        judge: TerminationTest,
        samples: NoisyProblem,
        oracle: DerivativeOracle,
        diagnostics: Diagnostics,
        parts: Components,
        first: Iterate,
        log: IterationHistory,
        kinks: bool,
    ) -> None:
        """`kinks` says whether a stage for them can follow."""
        self._kinks = kinks
        self._judge, self._samples, self._oracle, self._diagnostics = judge, samples, oracle, diagnostics
        scaling, self._hessian, self._subproblems, _, self._search = parts
        assert isinstance(scaling, AutomaticScaling)
        self._scaling = scaling
        self._log, self._progress = log, Progress(first)
        self._remedies = Recovery(samples, oracle, diagnostics, parts, self._progress)
        self._first_scale = max(self._scaling.objective_scale, EPS)  # a saddle has none
        self._early, self._fruitless = float(EARLY), 0
        self._too_soon = -1  # the step at which a candidate was still too far from its rows
        self._refused: Iterate | None = None  # the last candidate that the judge had a better point for
        self._verdict: Stop | None = None  # once reached, while its point is still to be recorded
        if first.x is samples.start.x and self._raise_scale(diagnostics.first_curvature):
            self._remedies.reset_hessian(first, None)

    def test(self, iterate: Iterate, step: Step) -> NoStepReason | Stop | None:
        if self._verdict is not None:
            return self._verdict
        judge, oracle, progress, scaling = self._judge, self._oracle, self._progress, self._scaling
        if (
            runaway := judge.check_unbounded(iterate.f, scaling.x_scale, self._first_scale)
        ) and self._feasible(iterate):
            return runaway
        # The gain that the model promises, and how much of it the noise of values and slopes could fake.
        forces, noisy = np.abs(step.multipliers), iterate.noisy
        gain, noise = abs(step.directional_derivative) + float(forces.dot(np.abs(iterate.c))), 0.0
        if noisy:
            noise = iterate.noise.f + float(forces.dot(iterate.noise.c))
        if self._samples.calls > judge.max_calls:
            return Stop(Termination.STALLED, gain, 0.0)
        slope_error = (
            0.0 if iterate.jacobian_error is None else _slope_error(iterate.jacobian_error, forces, step.d)
        )
        tolerance = judge.objective_tolerance(iterate.f, scaling.objective_scale, noisy)
        self._gain, self._threshold = gain, tolerance + 3 * noise + slope_error
        self._accuracy = (step.curvature + gain) / (slope_error + 1e-300)
        if noisy and oracle.can_use_central and self._accuracy < INACCURATE:
            return NoStepReason.INACCURATE_GRADIENT
        small = gain <= self._threshold + (self._early - 1) * tolerance
        if small and progress.steps != self._too_soon and self._feasible(iterate, RESTORABLE_VIOLATION):
            return NoStepReason.SMALL_PREDICTED_REDUCTION
        run_away = (
            scaling.x_scale.max(initial=0.0) > judge.divergence_limit
        )  # there the rows always seem within reach
        out_of_reach = step.relaxation > 0 and (
            run_away or step.psi_v <= OUT_OF_REACH * min(step.violation, 1.0)
        )
        if progress.idle >= PATIENCE or (out_of_reach and not self._feasible(iterate)):
            return NoStepReason.NO_PROGRESS
        return None

    def after_step(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> Stop | None:
        self._judge.record_iterate(new.x, new.f, new.x_scale)
        self._progress.moved(new, step, merit, alpha)
        self._progress.visit(new, merit)
        self._raise_scale(self._search.observed_curvature)
        if new.noisy and self._accuracy > ACCURATE and alpha > CUT_BACK and not self._progress.idle:
            self._oracle.use_central(False)
        self._diagnostics.moved(old, new, alpha < CUT_BACK)
        if (
            self._diagnostics.edges >= EDGES
            and self._kinks
            and not (self._oracle.noisy or self._diagnostics.noisy_at)
        ):
            return Stop(Termination.STALLED, np.inf, criterion=Criterion.KINK)
        return self._handover()

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, finding: NoStepReason) -> Iterate | Stop:
        """In turn: a look at the noise, the judge, and the remedies. Without any of those, the run ends."""
        oracle, weights = self._oracle, constraint_weights(iterate, step, merit.penalty, self._scaling)
        self._progress.paused(finding)
        if finding is NoStepReason.INACCURATE_GRADIENT:
            oracle.use_central(True)
            return oracle.differentiate(iterate, weights)
        stuck, survey = finding is not NoStepReason.SMALL_PREDICTED_REDUCTION, self._survey(iterate, step)
        if survey and not (stuck or survey.is_on_active_constraints):
            self._too_soon = self._progress.steps
            return iterate
        may_try = bool(iterate.x.size) and self._progress.stalls <= STALLS
        # Without any sign of noise, a survey by values is itself the probe for it.
        probed = (
            survey
            and survey.has_null_space
            and iterate.g.any()
            and not (oracle.supplied_adapters or iterate.noisy)
        )
        if (stuck or not probed) and (may_try or (stuck and not iterate.x.size)):
            if outcome := self._remeasure(
                iterate, weights, doubted=stuck and bool(oracle.supplied_adapters or not survey)
            ):
                return outcome
            if self._samples.noise is not iterate.noise:
                survey = self._survey(iterate := oracle.with_current_estimates(iterate), step)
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

    def _survey(self, iterate: Iterate, step: Step) -> SecondOrderCheck | None:
        if not self._feasible(iterate, RESTORABLE_VIOLATION):
            return None
        sloped = not self._diagnostics.contradicts(iterate)
        candidate = Candidate(
            iterate,
            step.multipliers,
            step.active_bounds,
            self._hessian.inverse_factor,
            self._scaling.function_scales,
            sloped,
        )
        return SecondOrderCheck(self._judge, self._samples, self._oracle, candidate)

    def _appeal(self, survey: SecondOrderCheck, old: Iterate, merit: Merit, weights: Array) -> Iterate | Stop:
        """The judge's point, to be recorded or to go on from with the measured curvature. Or a stall."""
        stop, new = certify_iterate(
            self._judge, self._oracle, survey, old, self._scaling.function_scales[1:], weights
        )
        limit, self._early = self._log.check_iteration_limit(), min(self._early * BACK_OFF, 1.0)
        if new is None:
            assert stop is not None
            return stop
        if new is not old and limit is None:
            self._log.accept_step(Point(new.x, new.f, new.c, new.outputs), 1.0)
        if stop is not None:
            self._verdict = stop
            return new
        if survey.saw_kink and self._kinks and self._oracle.differenced_adapters and not (old.noisy or limit):
            return Stop(
                Termination.STALLED, np.inf, survey.threshold, Criterion.KINK
            )  # surveys would crawl along it
        last, self._refused = self._refused, old
        gained = last is None or merit(old) < merit(last) - survey.threshold
        self._fruitless = 0 if gained else self._fruitless + 1
        if limit or self._fruitless > FRUITLESS:
            return limit or Stop(Termination.STALLED, np.inf, survey.threshold)
        self._judge.record_iterate(new.x, new.f, new.x_scale)
        self._progress.reset_references(new)
        self._scaling.update(old, new)
        self._hessian.set_inverse_factor(survey.inverse_factor)
        return (survey.gradient_was_inaccurate and self._remedies.sharpen(new, weights)) or new

    def _remedy(self, iterate: Iterate, merit: Merit, weights: Array, doubt: Stop) -> Iterate | Stop | None:
        self._progress.paused(NoStepReason.NO_PROGRESS)
        if outcome := self._remeasure(iterate, weights, doubted=True):
            return outcome
        if doubt.criterion is Criterion.KINK:  # other derivatives or another H would only crawl along it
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
        stuck = not refuted and self._judge.is_locally_infeasible(
            excess, lambda radius: self._subproblems.solve_relaxation_lp(iterate, radius)[0]
        )
        allowed = self._judge.feasibility_tolerance(self._scaling.function_scales[1:], iterate.noise.c)
        return stop_for_violation(
            Termination.INFEASIBLE if stuck else Termination.STALLED, iterate.c, allowed
        )

    def _feasible(self, iterate: Iterate, share: float | None = None) -> bool:
        share = share and max(share, self._judge.ctol)
        return all_true(
            iterate.c
            <= self._judge.feasibility_tolerance(self._scaling.function_scales[1:], iterate.noise.c, share)
        )

    def _handover(self) -> Stop | None:
        return (at := self._diagnostics.noisy_at) and Stop(ModelSwitch.NOISE_FOUND, restart_point=at)

    def _raise_scale(self, curvature: float) -> bool:
        """A start at the solution has no slope to take a scale from, only the curvature seen first."""
        if (
            seen := self._progress.steps <= FIRST_STEPS
            and CURVED * self._scaling.objective_scale < curvature < np.inf
        ):
            self._scaling.raise_objective_scale(curvature)
        return seen


def _slope_error(error: Array, forces: Array, d: Array) -> float:
    """What the error of ∇L can fake along the step."""
    spread = (error[0] + forces.dot(error[1:])) * d
    return float(spread.dot(spread)) ** 0.5
