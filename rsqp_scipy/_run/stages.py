"""A run is a sequence of stages. Each says why it ended, and `NEXT` says which one follows."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._derivatives.differences import ROOT_EPS
from .._derivatives.oracle import Oracle
from .._descent.stage import descend
from .._evaluation.evaluator import OutOfEvaluations, OutOfTime, is_users
from .._evaluation.functions import NotFinite
from .._fit.accuracy import Accuracy
from .._fit.errors import Errors
from .._fit.stage import Fit
from .._judge.judge import Judge, out_of_calls
from .._judge.plateaus import off_plateau
from .._kinks.stage import along_kinks, can_follow_kinks
from .._samples.points import Iterate, Point, Summary
from .._samples.samples import Samples
from .._sqp.presets import Settings
from .._sqp.record import Logbook, Record
from .._sqp.verdict import GAIN, KINK, Cancelled, Handover, Stop, Termination
from .best import PAPER_WINDOW, best_record, best_sample, name_violation

FIT_LIMIT = 30  # with more variables, the fit saves too few evaluations for the time that it takes
VISITS = 4  # to the plateau stage, at most
RIPPLE = 1e-3  # a noise floor below this share of |f| is slight
REFUTED = 3  # a stage overturns a success only by gaining so many of its thresholds

STALLED, FLOOR = Termination.STALLED, Termination.NOISE_FLOOR
# After a stage and its ending, the stages to try in turn. One that has nothing to add returns None.
# Whatever has no entry, or finds no taker, goes to "plateau". The run is over when that adds nothing.
NEXT: dict[tuple[str, Termination | Handover], tuple[str, ...]] = {
    ("descent", Handover.NOISE): ("fit",),
    ("descent", STALLED): ("exact", "kinks"),
    ("descent", FLOOR): ("exact",),
    ("fit", STALLED): ("exact", "kinks", "differences"),
    ("fit", FLOOR): ("exact", "kinks"),
    ("differences", STALLED): ("exact", "kinks"),
    ("differences", FLOOR): ("exact", "kinks"),
    ("exact", STALLED): ("kinks", "ripple"),
    ("kinks", STALLED): ("differences", "ripple"),
    ("plateau", Handover.SLOPE): ("descent",),
}


class Outcome(NamedTuple):
    stop: Stop
    best: Record
    errors: Errors
    summary: Summary
    nit: int
    hessian_skips: int


class Run:
    def __init__(
        self, samples: Samples, oracle: Oracle, settings: Settings, report: Callable[[Record], None]
    ) -> None:
        self._samples, self._oracle, self._settings = samples, oracle, settings
        x = samples.first.x
        step = largest(oracle.differences.least_step(x, 0 * x) / samples.sizes.at(x)) * bool(
            oracle.differenced
        )
        self._judge = Judge(settings.ftol, samples.first, samples.rows.limit[1:], settings.maxiter, step)
        self._log = Logbook(samples.first, report, settings.maxiter, PAPER_WINDOW if settings.preset else 1)
        self._shared = samples, oracle, self._judge, self._log
        self._fit = Fit(*self._shared, settings)
        self._floor: tuple[Stop, Record, Array] | None = None  # a success to return to, and its noise
        self._visits: Counter[str] = Counter()

    def solve(self) -> Outcome:
        stage, log = "descent", self._log
        stop = self._within_limits(self.descent, Stop(Handover.SLOPE, at=self._samples.first))
        assert stop is not None
        saw_kink = False
        while not self._settings.preset and (following := self._follow(stage, stop)):
            saw_kink |= stop.measure == KINK
            stage, stop = following
        accuracy = Accuracy(self._fit, *self._shared, self._settings)
        if stop.success:
            stop = accuracy.verdict(stop, self._within_limits(accuracy.run, stop))
        if stop.termination is FLOOR and not self._oracle.noisy:  # it proved to be rounding
            stop = stop._replace(termination=Termination.CONVERGED)
        if stop.termination is STALLED and self._samples.calls > self._judge.most_calls:
            stop = out_of_calls(self._judge.most_calls)._replace(measure=KINK if saw_kink else GAIN)
        best = self._best(stop)
        stop = name_violation(stop, best, self._samples.noise, self._judge)
        self._leave_at(best, stop)
        try:
            errors = accuracy.errors(stop, best)
        except np.linalg.LinAlgError:
            errors = Errors(np.full(best.x.size, np.nan), np.nan)
        return Outcome(stop, best, errors, self._oracle.summary(best.x), log.nit, log.hessian_skips)

    def _follow(self, last: str, stop: Stop) -> tuple[str, Stop] | None:
        """The next stage that has something to add, and how it ended."""
        for stage in (*NEXT.get((last, stop.termination), ()), *["plateau"] * (last != "plateau")):
            self._visits[stage] += 1
            success = self._log.records[-1] if stop.success else None
            later = self._within_limits(getattr(self, stage), stop)
            # A stall along a kink says nothing against a success, unless it has found a far better point.
            if success and later and stage == "kinks" and later.termination is STALLED:
                later = later if self._best(later).f < success.f - REFUTED * stop.threshold else None
            if later:
                return stage, later
            if success and self._log.records[-1] is not success:
                self._log.reinstate(success)
        return None

    def descent(self, last: Stop) -> Stop:
        """Algorithm 1 on supplied derivatives or differences, until it ends or finds noise."""
        assert last.at is not None
        fit = {"fit": "always", "auto": "noisy" if last.at.x.size <= FIT_LIMIT else None}.get(
            self._settings.scheme
        )
        return self._descend(last.at, None if self._settings.preset else fit)

    def fit(self, last: Stop) -> Stop:
        assert last.at is not None
        return self._fit.run(last.at)

    def differences(self, last: Stop) -> Stop | None:
        """They get one turn after the fit has stalled."""
        return self._descend(last.at, None) if last.at and self._visits["differences"] == 1 else None

    def exact(self, last: Stop) -> Stop | None:
        """If the noise proves to be continuous, descend again to a minimum of the function as it is."""
        samples, levels = self._samples, self._samples.levels
        if not levels.noisy.any() or self._is_on_kink(last) or levels.are_real():
            return None
        start = self._best(last) if last.success else best_sample(self._log, samples)
        if last.success and last.threshold < RIPPLE * abs(start.f):
            self._floor = last, start, levels.level.sigma * levels.noisy
        levels.forget()
        self._oracle.follow_levels()
        stop = self._descend(samples.evaluate_again(start.x), None)
        return stop if stop.success or stop.measure == KINK else self.ripple(stop) or stop

    def ripple(self, last: Stop) -> Stop | None:
        """If no exact minimum was found, a noise floor that was slight beside f stands."""
        if self._floor is None:
            return None
        (stop, record, sigma), self._floor = self._floor, None
        self._samples.levels.replace(sigma)
        self._oracle.follow_levels()
        self._log.reinstate(record)
        return stop

    def kinks(self, last: Stop) -> Stop | None:
        """The bundle method. If it takes the fit's place and stalls, differences still get their turn."""
        x = self._best(last).x
        if self._is_on_kink(last):
            self._samples.levels.forget()
            self._oracle.follow_levels()
        elif self._oracle.noisy and last.at:
            x = last.at.x
        final = self._visits["differences"] > 0
        stop = along_kinks(last, x, final, self._settings.constants, *self._shared)
        if stop and stop.termination is STALLED and last.at and not self._oracle.noisy:
            return stop._replace(at=self._samples.evaluate_again(self._best(stop).x))
        return stop

    def plateau(self, last: Stop) -> Stop | None:
        return off_plateau(
            last, self._best(last), self._visits["plateau"] < VISITS, self._samples, self._oracle, self._log
        )

    def _is_on_kink(self, last: Stop) -> bool:
        """Whether the run has stalled on one, under noise that the bundle's cuts can see through."""
        stalled = last.termination is STALLED and last.measure == KINK and self._visits["kinks"] <= 1
        return stalled and self._samples.levels.smooth_up_close and can_follow_kinks(self._samples)

    def _descend(self, start: Point | Iterate, fit: str | None) -> Stop:
        return descend(start, *self._shared, self._settings, fit, can_follow_kinks(self._samples))

    def _best(self, stop: Stop) -> Record:
        return best_record(stop, self._log, self._samples, bool(self._settings.preset))

    def _within_limits(self, stage: Callable[[Stop], Stop | None], last: Stop) -> Stop | None:
        """Only these end a stage by an exception."""
        try:
            return stage(last)
        except OutOfEvaluations:
            return Stop(Termination.EVALUATION_LIMIT)
        except OutOfTime:
            return Stop(Termination.TIME_LIMIT)
        except Cancelled:
            return Stop(Termination.CALLBACK)
        except NotFinite as error:
            return Stop(Termination.NOT_FINITE, cause=str(error))
        except np.linalg.LinAlgError as error:
            if is_users(error):
                raise
            return Stop(STALLED, cause=f"a matrix factorization in rsqp failed ({error}). Restart from x.")

    def _leave_at(self, best: Record, stop: Stop) -> None:
        """A last call one difference step from the answer is near enough, however it rounds."""
        if stop.termination is not Termination.TIME_LIMIT:
            near = ROOT_EPS * np.minimum(self._samples.sizes.at(best.x), 1.0) * (1 + 1e-6)
            self._samples.functions.leave_at(best.x, near)
